"""Train on audio as it is: tokenise it into the run's folder, and hold some of it out."""

import logging
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from gir_hf.audio import mono_blocks
from gir_hf.codecs.base import Codec
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import start_processes
from gir_hf.data.corpus import CodeRows, Corpus
from gir_hf.data.data_sets import ALL_SPLITS, open_data_set
from gir_hf.data.format import Options, as_table
from gir_hf.data.metadata import SPEAKER_COLUMNS, label
from gir_hf.data.opening import is_corpus, open_corpus
from gir_hf.data.sources import Source, find_parts
from gir_hf.data.tokenizing import WORK, tokenize
from gir_hf.metrics.signals import is_silent

log = logging.getLogger(__name__)
LEAST_SECONDS = 20  # of sound, to learn from and to hold some out
HELD_OUT_SHARE = 0.1
HELD_OUT_SECONDS = (5, 600)  # the least and the most
SHORTEST_CUT_SECONDS = 2


def is_audio(source: str) -> bool:
    """Whether it lies on this disk, and is no corpus, finished or not."""
    path = Path(source)
    return path.exists() and not is_corpus(path) and not (path / WORK).exists()


def name_of(sources: list[str]) -> str:
    """What messages and the run's record call this audio."""
    return sources[0] + (f" and {len(sources) - 1} more" if len(sources) > 1 else "")


def check_enough_sound(sources: list[str], output: Path, hub: HubOptions) -> None:
    """Refuse too little audio. Silence does not count, and reading stops as soon as there is enough."""
    try:
        parts = find_parts(sources, output, Options(codebooks=1), hub)
    except GIRError as error:
        raise GIRError(
            f"{error} For someone else's tokens, name their {option('column')} and {option('codec')}."
        ) from None
    seconds = 0.0
    fault = ""
    for recording in (recording for part in parts for recording in part.recordings()):
        try:
            audio = recording.open()
            for block in mono_blocks(audio):
                tenths = np.array_split(block[0], max(1, 10 * block.shape[1] // audio.rate))
                seconds += sum(len(tenth) for tenth in tenths if not is_silent(tenth)) / audio.rate
                if seconds >= LEAST_SECONDS:
                    return
        except (GIRError, PermissionError) as error:
            fault = fault or f" {error}"
    raise GIRError(
        f"There is too little to learn from: {int(seconds)} s of sound in {name_of(sources)}. Give at least "
        f"{LEAST_SECONDS} s, and better a few minutes. For a voice, a few seconds serve as a prompt: "
        f"gir restore IN -o OUT --prompt RECORDING.{fault}"
    )


def names_several_speakers(sources: list[str], output: Path, hub: HubOptions) -> bool:
    """Whether the audio's tables or metadata say that more than one person speaks."""
    speakers = set()
    for name in sources:
        source = Source(open_data_set(name, hub, streaming=True, without=output))
        for part in source.parts(split=ALL_SPLITS, label=SPEAKER_COLUMNS[0]):
            for recording in part.recordings():
                speakers.add(label(recording.columns, SPEAKER_COLUMNS))
                if len(speakers - {None}) > 1:
                    return True
    return False


def hold_out(corpus: Corpus, seed: int) -> Corpus:
    """Move a share of the frames to validation: whole rows while they fit, and then the middle of one more."""
    rows = corpus.clips("train")
    rate = corpus.record["frame_rate"]
    least, most = (seconds * rate for seconds in HELD_OUT_SECONDS)
    wanted = round(np.clip(HELD_OUT_SHARE * rows.frames.sum(), least, most))
    splits: dict[str, list[dict[str, object]]] = {"train": [], "validation": []}
    by_frame = ["codes", "pitch"] if rows.has_pitch else ["codes"]
    labels = rows.table.drop_columns(by_frame).to_pylist()
    for index in np.random.default_rng(seed).permutation(len(rows)).tolist():
        length = int(rows.frames[index])
        held = min(wanted, length) if wanted >= SHORTEST_CUT_SECONDS * rate else 0
        wanted -= held
        start = (length - held) // 2 if held else 0
        for split, (first, stop) in zip(
            ("train", "validation", "train"), pairwise([0, start, start + held, length]), strict=True
        ):
            if stop > first:
                part = {name: rows.read(index, first, stop - first, column=name) for name in by_frame}
                splits[split].append(labels[index] | part)
    tables = {split: CodeRows(as_table(found), rows.count) for split, found in splits.items()}
    sizes = {split: {"rows": len(found), "frames": int(found.frames.sum())} for split, found in tables.items()}
    return replace(corpus, record=corpus.record | {"splits": sizes}, splits=dict(tables))


def tokenised(sources: list[str], folder: Path, codec: Codec, options: Options, device: str, hub: HubOptions) -> Corpus:
    """Tokenise audio into `folder`, or go on with that."""
    is_new = not is_corpus(folder)
    if is_new:
        log.info("Tokenising %s. That does not count toward the limit.", name_of(sources))
    record = tokenize(sources, folder, codec, options, device=device, hub=hub)
    for problem in record.skipped if record and is_new else []:
        log.warning("skipped: %s", problem.reason)
    start_processes(device).wait_for_everyone()  # the main process assembles the corpus alone
    return open_corpus(str(folder))
