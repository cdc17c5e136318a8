"""The figures of learned voices in docs/results.md: each reader is learned by one command, and scored beside a prompt.

    python -m tools.voice_results READER_FOLDER... --other-day FOLDER -o WORK

A reader's folder is a chapter of LibriSpeech. Its last six recordings are scored, and the others are learned from.
Runs and scores are kept in WORK, so a second run does only what is new.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
import torch

from gir_hf import Resynthesizer
from gir_hf.audio import resample
from gir_hf.cli import main as gir
from gir_hf.codecs.base import Codec
from gir_hf.core.tables import as_text
from gir_hf.evaluation.clips import Excerpt
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, choose_judges
from tools.results import FULL, Condition, Ledger, remember_codes, tables

SCORED_RECORDINGS = 6
PROMPT_SECONDS = 59
Player = Callable[[torch.Tensor], torch.Tensor]  # from codes to sound


def _read(path: Path, rate: int) -> np.ndarray:
    samples, own_rate = soundfile.read(path, dtype="float32")
    return resample(samples[None], own_rate, rate)[0]


def _reader_of(name: str) -> str:
    return name.split("-")[0]


class Reader:
    """One chapter's recordings, at the codec's rate."""

    def __init__(self, folder: Path, rate: int) -> None:
        recordings = sorted(folder.glob("*.flac"))
        self.name = _reader_of(recordings[0].name)
        self.scored = recordings[-SCORED_RECORDINGS:]
        self.speech = np.concatenate([_read(path, rate) for path in recordings[:-SCORED_RECORDINGS]])
        self.rate = rate

    def learn(self, model: str, seconds: int, seed: int, work: Path) -> Resynthesizer:
        """Learn the voice from the first `seconds`, by the manual's command."""
        audio = work / f"{self.name}-{seconds}.flac"
        run = work / f"{self.name}-{seconds}-seed-{seed}"
        if not audio.exists():
            soundfile.write(audio, self.speech[: seconds * self.rate], self.rate)
        options = ["--max-core-minutes", "1", "--seed", str(seed)]
        if status := gir(["train", "--init", model, "--data", str(audio), "-o", str(run), *options]):
            raise SystemExit(status)
        return Resynthesizer.from_pretrained(run)


def excerpt(path: Path, codec: Codec, num_codebooks: int) -> Excerpt:
    """A whole recording, with its chapter's text if that lies beside it. It counts as a group of its own."""
    lines = (line for table in path.parent.glob("*.trans.txt") for line in table.read_text("utf-8").splitlines())
    text = dict(line.split(" ", 1) for line in lines).get(path.stem)
    sound = _read(path, codec.sampling_rate)
    codes = codec.encode(torch.from_numpy(sound[None]), num_codebooks=num_codebooks)
    return Excerpt(path.stem, path.stem, codec, codes, 1.0, lambda _: codes, sound, text)


def _play(players: dict[str, Player], count: int, clip: Excerpt) -> np.ndarray:
    return players[_reader_of(clip.name)](clip.codes[:, :count])[0].numpy()


def conditions(prompted: dict[str, Player], learned: dict[int, dict[str, Player]], seed: int) -> Iterator[Condition]:
    """Each learned voice is paired with the prompt."""
    yield Condition(FULL, lambda clip: clip.full, JUDGES)
    for count in (1, 2, 4):
        prompt = f"from {count}: prompt of {PROMPT_SECONDS} s"
        yield Condition(prompt, partial(_play, prompted, count), JUDGES)
        for seconds, players in learned.items():
            name = f"from {count}: learned from {seconds} s"
            yield Condition(name, partial(_play, players, count), JUDGES, prompt, version=f"seed {seed}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Learn and score what is lacking, and print all that is known."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("readers", type=Path, nargs="+", metavar="READER_FOLDER")
    add("-o", "--output", type=Path, required=True, metavar="WORK", help="use a new one for another model")
    add("--model", default="mimi", help="the model to start from (default: mimi)")
    add("--other-day", type=Path, metavar="FOLDER", help="holds recordings of these readers from other chapters")
    add("--seconds", type=int, nargs="+", default=[30, 120, 420], help="of speech to learn from")
    add("--seed", type=int, default=42)
    add("--judges", nargs="+", default=["all"], metavar="NAME")
    add("--only", nargs="+", default=["*"], metavar="PATTERN", help="score only these conditions, as in 'from 1*'")
    options = parser.parse_args(arguments)

    start = Resynthesizer.from_pretrained(options.model)
    rate = start.sampling_rate
    readers = [Reader(folder, rate) for folder in options.readers]
    prompted: dict[str, Player] = {
        one.name: partial(start.decode, prompt=(one.speech[: PROMPT_SECONDS * rate], rate)) for one in readers
    }
    options.output.mkdir(parents=True, exist_ok=True)
    learned: dict[int, dict[str, Player]] = {
        seconds: {one.name: one.learn(options.model, seconds, options.seed, options.output).decode for one in readers}
        for seconds in options.seconds
    }
    sets = {"The last recordings": [path for one in readers for path in one.scored]}
    if options.other_day:
        sets["Other chapters"] = [path for one in readers for path in options.other_day.glob(f"{one.name}-*.flac")]

    panel = Panel(choose_judges(options.judges), language="en")
    rows = list(conditions(prompted, learned, options.seed))
    coder = Resynthesizer.from_pretrained(options.model).codec
    remember_codes(coder, options.output / "codes")
    for title, paths in sets.items():
        ledger = Ledger(options.output / "scores", panel, options.only)
        ledger.score([excerpt(path, coder, start.num_codebooks) for path in paths], rows)
        scores, differences, _ = tables(ledger.scores, f"{title}, with intervals over recordings", rows, FULL)
        print(as_text(scores), as_text(differences), sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main()
