"""Read, resample and write audio, piece by piece. Waveforms are float32 arrays of (channels, samples)."""

from gir_hf.audio.io import (
    SUFFIXES,
    WRITABLE,
    AudioReader,
    as_waveform,
    check_channels,
    check_format,
    find_files,
    limit_blocks,
    resample,
    resample_blocks,
    to_pcm16,
    write_audio,
    write_pipe,
)

__all__ = [
    "SUFFIXES",
    "WRITABLE",
    "AudioReader",
    "as_waveform",
    "check_channels",
    "check_format",
    "find_files",
    "limit_blocks",
    "resample",
    "resample_blocks",
    "to_pcm16",
    "write_audio",
    "write_pipe",
]
