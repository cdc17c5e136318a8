"""From sound at any rate to a codec's codes: whole or live, and with the first seconds of speech kept deeper."""

import logging
import math
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from gir_hf.audio import AudioReader, loudness, resample_blocks, with_progress
from gir_hf.codecs.base import SAMPLES_PER_CHUNK, Codec
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, option
from gir_hf.core.windows import run
from gir_hf.tokens import packed
from gir_hf.tokens.record import Origin, Tokens

log = logging.getLogger(__name__)

VOICE_CODEBOOKS = 8
STEP_SECONDS = 0.4  # speech is told from silence in steps of this length, and a live message goes out in them
# DAC at 16 and 24 kHz decodes 8 samples short, and its player fails on a short result.
DAC_SPARE_SAMPLES = 10


@torch.no_grad()
def _encode(
    codec: Codec, blocks: Iterable[np.ndarray], rate: int, count: int, step: int | None = None
) -> Iterator[np.ndarray]:
    """Blocks of (channels, samples) -> pieces of (channels, count, frames)."""
    resampled = resample_blocks(blocks, rate, codec.sampling_rate)
    pieces = (torch.from_numpy(np.ascontiguousarray(block)).to(codec.device) for block in resampled)
    for codes in run(codec.encoder(count, step=step), pieces):
        yield codes.cpu().numpy()


def encode_waveform(codec: Codec, waveform: np.ndarray, rate: int, count: int) -> Tensor:
    """(channels, samples) -> (channels, count, frames), on the CPU."""
    blocks = np.split(waveform, range(SAMPLES_PER_CHUNK, waveform.shape[1], SAMPLES_PER_CHUNK), axis=1)
    return torch.from_numpy(np.concatenate(list(_encode(codec, blocks, rate, count)), axis=2))


class Depths:
    """Gives each frame its depth: `keep` codebooks, and `VOICE_CODEBOOKS` in the first `voice` seconds of speech."""

    def __init__(self, codec: Codec, keep: int, voice: float = 0) -> None:
        most = codec.codebooks.count
        if not isinstance(keep, int) or not 1 <= keep <= most:
            raise GIRError(f"{option('keep')} is {keep!r}, and the codec has {most} codebooks. Choose 1 to {most}.")
        if not isinstance(voice, int | float) or not 0 <= voice < math.inf:
            raise GIRError(f"{option('voice')} is {voice!r}. Give seconds, such as 2.")
        self.keep = keep
        self.most = max(keep, min(VOICE_CODEBOOKS, most)) if voice else keep
        self.step = round(STEP_SECONDS * codec.frame_rate)
        self._frame_rate = codec.frame_rate
        self._wanted = self._left = round(voice * codec.frame_rate) if self.most > keep else 0
        self._position = 0

    def cut(self, codes: np.ndarray, meter: loudness.Meter) -> np.ndarray:
        """The next (channels, codebooks, frames), `MISSING` beyond each one's depth. `meter` has heard their sound."""
        is_deep = np.zeros(codes.shape[2], bool)
        is_speech = meter.speech() if self._left else np.zeros(0)
        for start in range(0, len(is_deep), self.step):
            first, last = (round(10 * (self._position + start + n) / self._frame_rate) for n in (0, self.step))
            if is_speech[first:last].sum() > (last - first) / 2:
                count = min(self.step, self._left, len(is_deep) - start)
                is_deep[start : start + count] = True
                self._left -= count
        self._position += len(is_deep)
        return np.where(is_deep | (np.arange(self.most) < self.keep)[:, None], codes[:, : self.most], MISSING)

    def report(self) -> None:
        """Warn if a voice was asked for, and none was kept."""
        if self._wanted and self._left == self._wanted:
            log.warning("No speech stood out from the background, so the message carries no voice.")


def _origin(codec: Codec, meter: loudness.Meter) -> Origin:
    level = float(np.float32(meter.level))  # as a file stores it
    return Origin(codec.codebooks.fingerprint, meter.rate, meter.length, level)


def encode_audio(codec: Codec, blocks: Iterable[np.ndarray], rate: int, depths: Depths) -> Tokens:
    """Encode a whole recording, and note its rate, length and loudness."""
    meter = loudness.Meter(rate)
    codes = np.concatenate(list(_encode(codec, map(meter.add, blocks), rate, depths.most)), axis=2)
    codes = depths.cut(codes, meter)
    depths.report()
    return Tokens(codes, _origin(codec, meter))


def encode_file(reader: AudioReader, codec: Codec, depths: Depths, *, as_dac: bool = False) -> Tokens:
    """As `encode_audio`. For a .dac file the audio is brought to -16 LUFS first, which its player undoes."""
    blocks = with_progress(reader, "Encoding", reader.rough_length, reader.rate)
    if not as_dac:
        return encode_audio(codec, blocks, reader.rate, depths)
    meter = loudness.Meter(reader.rate, reader)
    gain = np.float32(loudness.dac_gain(meter.level, meter.peak))

    def scaled() -> Iterator[np.ndarray]:
        yield from (block * gain for block in blocks)
        spare = math.ceil(DAC_SPARE_SAMPLES * reader.rate / codec.sampling_rate)
        yield np.zeros((reader.channels, spare), np.float32)

    return Tokens(encode_audio(codec, scaled(), reader.rate, depths).codes, _origin(codec, meter))


def encode_live(
    codec: Codec, blocks: Iterable[np.ndarray], rate: int, channels: int, depths: Depths
) -> Iterator[bytes]:
    """A packed message's bytes, each block as soon as its sound has come."""
    meter = loudness.Meter(rate)
    held = np.zeros((channels, depths.most, 0), np.int64)
    origin = Origin(codec.codebooks.fingerprint, rate)
    writer = packed.Writer(held.shape, origin, codec.codebooks.size, codec.frame_rate, depths.step)
    yield writer.header
    for codes in _encode(codec, map(meter.add, blocks), rate, depths.most, depths.step):
        held = np.concatenate([held, codes], axis=2)
        while held.shape[2] >= depths.step:
            block, held = np.split(held, [depths.step], axis=2)
            yield writer.block(depths.cut(block, meter))
    if not meter.length:
        raise GIRError("The live sound ended before its first sample. Check what feeds the pipe.")
    if held.size:
        yield writer.block(depths.cut(held, meter))
    yield writer.closing(_origin(codec, meter))
    depths.report()
