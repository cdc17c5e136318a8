"""Get a codec's tokens from sound or from a token file, and save them. Speech may keep deeper frames for its voice."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
import torch

from gir_hf.audio import AudioReader, loudness, resample_blocks, with_progress
from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import MISSING, check_keep
from gir_hf.core.errors import GIRError, how_to_train, option
from gir_hf.core.windows import run
from gir_hf.tokens import packed
from gir_hf.tokens.files import arrange, write_tokens
from gir_hf.tokens.layouts import find_layout
from gir_hf.tokens.record import USUAL_DAC, Origin, Tokens

log = logging.getLogger(__name__)

VOICE_CODEBOOKS = 8
STEP_SECONDS = 0.4  # speech is told from silence in steps of this length, and a live message goes out in them
# DAC at 16 and 24 kHz decodes 8 samples short, and its player fails on a short result.
DAC_SPARE_SAMPLES = 10
FRAMES_PER_PIECE = 1024


@torch.no_grad()
def _encode(
    codec: Codec, blocks: Iterable[np.ndarray], rate: int, count: int, step: int | None = None
) -> Iterator[np.ndarray]:
    """Blocks of (channels, samples) -> pieces of (channels, count, frames)."""
    resampled = resample_blocks(blocks, rate, codec.sampling_rate)
    pieces = (torch.from_numpy(np.ascontiguousarray(block)).to(codec.device) for block in resampled)
    for codes in run(codec.encoder(count, step=step), pieces):
        yield codes.cpu().numpy()


def normalized(waveform: np.ndarray, rate: int) -> np.ndarray:
    """(channels, samples) at -16 LUFS, as `gir tokenize --normalize` and DAC's own tool bring them."""
    return waveform * np.float32(loudness.dac_gain(*loudness.measure([waveform], rate)))


class Depths:
    """Gives each frame its depth: `keep` codebooks, and `VOICE_CODEBOOKS` in the first `voice` seconds of speech."""

    def __init__(self, codec: Codec, keep: int, voice: float = 0) -> None:
        most = codec.codebooks.count
        self.keep = check_keep(keep, most)
        if not isinstance(voice, int | float) or not 0 <= voice < math.inf:
            raise GIRError(f"{option('voice')} is {voice!r}. Give seconds, such as 2.")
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


def encode_normalized(codec: Codec, blocks: Iterable[np.ndarray], source: loudness.Meter, depths: Depths) -> Tokens:
    """As `encode_audio`, at -16 LUFS. `source` has heard all the blocks, and its loudness is the one that is noted."""
    gain = np.float32(loudness.dac_gain(source.level, source.peak))
    codes = encode_audio(codec, (block * gain for block in blocks), source.rate, depths).codes
    return Tokens(codes, _origin(codec, source))


def encode_file(
    reader: AudioReader, codec: Codec, depths: Depths, *, normalize: bool = False, as_dac: bool = False
) -> Tokens:
    """As `encode_audio`. `normalize` is the model's `normalized_audio`. A .dac file is normalised in any case."""
    blocks: Iterable[np.ndarray] = with_progress(reader, "Encoding", reader.rough_length, reader.rate)
    if not (normalize or as_dac):
        return encode_audio(codec, blocks, reader.rate, depths)
    if as_dac:
        spare = math.ceil(DAC_SPARE_SAMPLES * reader.rate / codec.sampling_rate)
        blocks = chain(blocks, [np.zeros((reader.channels, spare), np.float32)])
    return encode_normalized(codec, blocks, loudness.Meter(reader.rate, reader), depths)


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


def check_codec(tokens: Tokens, codec: Codec, name: object) -> None:
    """Refuse tokens that say that another codec made them."""
    if fingerprint := tokens.origin.fingerprint:
        check_same_codec((name, fingerprint), (f"the model for {codec.name}", codec.codebooks.fingerprint))
    elif tokens.chunks is not None and codec.family != "dac":
        raise GIRError(
            f"Wrong codec: {name} holds DAC's codes, and the model is for {codec.name}, which would play them as "
            f"noise. Give its audio instead, or use a model for DAC. {how_to_train(USUAL_DAC)}"
        )


def fit_tokens(
    found: Tokens,
    codec: Codec,
    name: object,
    *,
    keep: int | None = None,
    layout: str | None = None,
    axes: str | None = None,
    item: int | None = None,
) -> Tokens:
    """A file's tokens as checked (channels, codebooks, frames) of this codec. The options are `gir restore`'s."""
    check_codec(found, codec, name)
    if layout is not None:
        find_layout(layout).check_codec(codec.family, codec.sampling_rate)
    size, most = codec.codebooks.size, codec.codebooks.count
    tokens = arrange(found, size=size, most=most, keep=keep, layout=layout, axes=axes, item=item, name=name)
    origin = tokens.origin
    if origin.length and origin.sampling_rate and not tokens.chunks:
        num_frames = -(-origin.length * codec.sampling_rate // (origin.sampling_rate * codec.hop))
        if num_frames != tokens.codes.shape[2]:  # frames were added or removed after the length was noted
            return replace(tokens, origin=replace(origin, length=None))
    return tokens


def save_tokens(path: Path, tokens: Tokens, codec: Codec) -> None:
    """Write a token file that names its codec."""
    origin = replace(tokens.origin, fingerprint=codec.codebooks.fingerprint)
    if path.suffix.lower() == ".dac":
        if codec.family != "dac":
            log.warning("%s holds the codes of %s: gir can play it, and DAC cannot.", path, codec.name)
        if not tokens.chunks:
            origin = _as_played(tokens.codes, origin, codec)
    write_tokens(path, replace(tokens, origin=origin), size=codec.codebooks.size, frame_rate=codec.frame_rate)


def _as_played(codes: np.ndarray, origin: Origin, codec: Codec) -> Origin:
    """A .dac file must state a loudness, and a length that DAC can play. For bare codes, those of their own decode."""
    level = origin.loudness
    if level is None:
        pieces = torch.from_numpy(codes).to(codec.device).split(FRAMES_PER_PIECE, dim=2)
        sound = run(codec.decoder(), map(codec.codebooks.latent, pieces))
        level, _ = loudness.measure((piece.cpu().numpy() for piece in sound), codec.sampling_rate)
    rate = origin.sampling_rate or codec.sampling_rate
    playable = max(1, (codes.shape[2] * codec.hop - DAC_SPARE_SAMPLES) * rate // codec.sampling_rate)
    return replace(origin, sampling_rate=rate, length=min(origin.length or playable, playable), loudness=level)
