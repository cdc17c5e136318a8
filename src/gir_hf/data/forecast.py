"""Tell what tokenising will cost, from the lengths of some recordings and from encoding a few of them."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa

from gir_hf.audio.reading import Samples
from gir_hf.codecs.base import Codec
from gir_hf.core.costs import Forecast, clocks, duration
from gir_hf.core.errors import ONCE, GIRError
from gir_hf.core.locations import HubOptions
from gir_hf.data.encoding import MAX_WAITING_SAMPLES, ShardEncoder
from gir_hf.data.files import DownloadError
from gir_hf.data.format import PITCH_VALUES, Options
from gir_hf.data.rows import bytes_a_row
from gir_hf.data.sources import RECORDINGS_PER_SHARD, Part, Recording, find_parts
from gir_hf.data.tokenizing import check_grouping

log = logging.getLogger(__name__)

PARTS_MEASURED = 8  # of each kind: runs of audio files, and tables or tar files
BATCHES_ENCODED = 2
BYTES_A_ROW = 100  # beside its codes


@contextmanager
def _naming_faults() -> Iterator[None]:
    """Go on past a recording that the real job will skip."""
    try:
        yield
    except DownloadError:
        raise
    except (GIRError, PermissionError) as error:
        log.warning("will be skipped: %s", error, extra=ONCE)


def _first_recordings(part: Part) -> Iterator[Recording]:
    return islice(part.recordings(), RECORDINGS_PER_SHARD)


def _seconds(recording: Recording) -> float:
    with _naming_faults():
        audio = recording.open()
        return (audio.rough_length or audio.length()) / audio.rate
    return 0.0


def _size(part: Part) -> int:
    return sum(file.size for file in part.files)


def _measure(part: Part, column: str) -> np.ndarray:
    """About how many recordings it has, and how many seconds."""
    seconds = [_seconds(recording) for recording in _first_recordings(part)]
    count = float(len(seconds))
    if count == RECORDINGS_PER_SHARD:  # there may be more
        file = part.files[0]
        count = sum(1 for _ in part.recordings()) if file.format == "audio" else file.size / bytes_a_row(file, column)
    return np.array([count, count * np.mean(seconds or [0])])


def _extent(parts: list[Part], column: str) -> np.ndarray:
    """The recordings and the seconds of all the parts. Those that are not measured count by their bytes."""
    total = np.zeros(2)
    for is_loose in (True, False):
        alike = [part for part in parts if part.files and (part.files[0].format == "audio") == is_loose]
        measured = alike[:: math.ceil(len(alike) / PARTS_MEASURED) or 1]
        scale = sum(map(_size, alike)) / max(1, sum(map(_size, measured)))
        total += scale * sum((_measure(part, column) for part in measured), np.zeros(2))
    return total


def _encode_sample(parts: list[Part], codec: Codec, options: Options) -> tuple[pa.Table, float]:
    """The rows of a few batches of the first recordings, and the seconds of audio behind them."""
    encoder = ShardEncoder(codec, options)
    wanted = BATCHES_ENCODED * encoder.batch_samples / codec.sampling_rate
    seconds = 0.0
    for recording in (recording for part in parts for recording in _first_recordings(part)):
        with _naming_faults():
            audio = recording.open()
            start = audio.read(wanted * audio.rate)[:, : math.ceil(wanted * audio.rate)]
            encoder.add(Samples(start, audio.rate, audio.name), id=str(audio.name), group=str(audio.name))
            seconds += start.shape[1] / audio.rate
        if seconds * (options.augment + 1) >= wanted:
            break
    if not seconds:
        raise GIRError("No audio could be read. The warnings above give each file's fault.")
    return pa.concat_tables(encoder.finish()), seconds


def _as_much_as_waits(count: float, seconds: float, encoder: ShardEncoder) -> np.ndarray:
    """As many samples as a shard's short recordings hold in memory, while they wait for their batches."""
    each = seconds / max(1, count) * encoder.codec.sampling_rate
    waiting = min(count, RECORDINGS_PER_SHARD) * each * (encoder.options.augment + 1)
    return np.ones(round(min(waiting, MAX_WAITING_SAMPLES)) if 2 * each <= encoder.batch_samples else 0, np.float32)


def forecast_tokenizing(
    forecast: Forecast, sources: list[str], codec: Codec, options: Options, hub: HubOptions, output: Path | None = None
) -> tuple[pa.Table, int]:
    """Add the whole job to `forecast`, on one process. Returns the rows that were encoded, and the frames of all."""
    began = clocks()
    parts = find_parts(sources, output, options, hub)
    check_grouping(parts, options.split_by)
    forecast.add("Starting", clocks() - began)
    count, seconds = _extent(parts, options.column)
    for faulty_row in (recording for part in parts if not part.files for recording in part.recordings()):
        with _naming_faults():
            faulty_row.open()
    codec.to(forecast.device)
    _encode_sample(parts, codec, options)  # the first time is slower
    ballast = _as_much_as_waits(count, seconds, ShardEncoder(codec, options))
    began = clocks()
    rows, sampled = _encode_sample(parts, codec, options)
    del ballast
    forecast.add("Tokenising", (clocks() - began) * max(1, seconds / sampled))
    copies = options.augment + 1
    num_frames = round(copies * max(seconds, sampled) * codec.frame_rate)
    corpus_bytes = (2 * options.codebooks + PITCH_VALUES * options.pitch) * num_frames + BYTES_A_ROW * copies * count
    forecast.disk += 2 * corpus_bytes + codec.codebooks.first(options.codebooks).vectors.nbytes  # twice, at assembly
    forecast.notes.append(
        f"That is for about {count:.0f} recordings with {duration(seconds)} of audio, on one process."
    )
    return rows, num_frames
