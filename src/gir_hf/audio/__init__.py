"""Read, resample and write audio, block by block. Waveforms are float32 (channels, samples)."""

from gir_hf.audio.folders import SUFFIXES, scan_folder
from gir_hf.audio.reading import Audio, AudioReader, open_audio, read_audio, read_live
from gir_hf.audio.waveforms import (
    as_rate,
    as_waveform,
    limit_blocks,
    mono_blocks,
    resample,
    resample_blocks,
    to_mono,
    with_progress,
)
from gir_hf.audio.writing import WRITABLE, to_pcm16, write_audio

__all__ = [
    "SUFFIXES",
    "WRITABLE",
    "Audio",
    "AudioReader",
    "as_rate",
    "as_waveform",
    "limit_blocks",
    "mono_blocks",
    "open_audio",
    "read_audio",
    "read_live",
    "resample",
    "resample_blocks",
    "scan_folder",
    "to_mono",
    "to_pcm16",
    "with_progress",
    "write_audio",
]
