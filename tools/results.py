"""The figures of docs/results.md: restoring, prompts, lost frames and messages, beside a second model.

    python -m tools.results mimi --baseline OLD_MODEL --speech TEST_SPEECH -o WORK

Scores are kept in WORK by condition and clip, so a second run does only what is new. A model's conditions are known by
its weights and configuration. After a change to the code that restores or judges, use a new WORK.
"""

import argparse
import hashlib
import subprocess
import zlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cache, partial
from itertools import groupby
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from gir_hf.audio import resample, to_pcm16
from gir_hf.codecs.base import Codec
from gir_hf.core.files import atomic, read_json, write_json
from gir_hf.core.tables import Table, as_text, figure
from gir_hf.evaluation.clips import FEWEST_GROUPS, EvaluationSet, Excerpt, NoPrompt
from gir_hf.evaluation.contest import lose_frames
from gir_hf.evaluation.report import Summaries
from gir_hf.evaluation.scoring import ClipId, Hearing, Scores
from gir_hf.evaluation.systems import System, open_systems, play_plain
from gir_hf.inference.messages import decode_message, encode_message
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, LEVEL, METRICS, choose_judges

PROMPT_SECONDS = 3
MOST_GIVEN_WITH_PROMPT = 2
LOST_SHARE = 0.15
BURSTS = {"at random": 1, "in bursts": 4}  # frames that are lost together
MESSAGE_SECONDS = 15
SHORTEST_MESSAGE = 10  # seconds; a speaker with less is left out
VOICE_SECONDS = 2
UNSCORED_SECONDS = 5  # at a message's start, which holds the frames that carry its voice
CODEC2_RATE = 8000

ALL = (*JUDGES, LEVEL)
FOR_LOSS = ("zimtohrli", "wer")
FOR_MESSAGES = ("distill_mos", "speaker_similarity")
FULL = "full decode"
Message = tuple[np.ndarray, float]  # the sound that arrives, and the bytes that were sent


@dataclass
class Condition:
    """One row of the tables."""

    name: str
    play: Callable
    metrics: Sequence[str] = ALL
    start: str | None = None  # where the gap to the full decode starts
    rivals: Sequence[str] = ()  # others that it is paired with
    version: str = ""  # of the model that it uses


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _version(system: System) -> str:
    model = system.gir.model
    return _digest(f"{model.digest()} {model.config.waveform_defaults} {system.usage} {system.gir.dtype}".encode())


def _damaged(clip: Excerpt, burst: int) -> Tensor:
    """Every condition loses the same frames of a clip."""
    num_frames = clip.codes.shape[2]
    draws = torch.rand(num_frames, generator=torch.Generator().manual_seed(zlib.crc32(clip.name.encode())))
    return lose_frames(clip.codes, (draws < LOST_SHARE).repeat_interleave(burst)[:num_frames])


def _streamed(system: System, codes: Tensor) -> np.ndarray:
    """With no look-ahead but what the codec's decoder needs."""
    codec = system.gir.codec
    stream = system.gir.stream(look_ahead=codec.delay(1) / codec.frame_rate)
    return torch.cat([stream.push(codes), stream.flush()], dim=1)[0].numpy()


def restoring_conditions(systems: dict[str, System], keep: Sequence[int]) -> Iterator[Condition]:
    """From few codebooks, with and without a prompt."""
    yield Condition("original", lambda clip: clip.original)
    yield Condition(FULL, lambda clip: clip.full)
    for count in keep:
        plain = f"from {count}: plain"
        yield Condition(plain, lambda clip, count=count: play_plain(clip.codec, clip.codes[:, :count]))
        for role, system in systems.items():
            name, version = f"from {count}: {role}", _version(system)
            rivals = [f"from {count}: baseline"] if role == "model" else []
            yield Condition(name, partial(system.sound, num_given=count), ALL, plain, rivals, version)
            if count <= MOST_GIVEN_WITH_PROMPT:
                prompted = replace(system, usage=replace(system.usage, prompt_seconds=PROMPT_SECONDS))
                metrics = ALL if role == "model" else [name for name in ALL if name != "wer"]  # the slowest judge
                rivals = [*rivals, *(f"{rival}, prompt" for rival in rivals)]
                yield Condition(
                    f"{name}, prompt", partial(prompted.sound, num_given=count), metrics, plain, rivals, version
                )


def voice_scale(clips: list[Excerpt]) -> Iterator[Condition]:
    """How like a clip the speaker's own other speech is. It is repeated or cut to the clip's length."""

    def prompt(clip: Excerpt) -> np.ndarray:
        return np.resize(play_plain(clip.codec, clip.prompt(PROMPT_SECONDS)), len(clip.reference))

    def another(clip: Excerpt) -> np.ndarray:
        others = [other for other in clips if other.group == clip.group and other.name != clip.name]
        if not others:
            raise NoPrompt(f"The speaker of {clip.name} has no other clip.")
        return np.resize(others[0].reference, len(clip.reference))

    yield Condition("scale: the prompt itself", prompt, ["speaker_similarity"])
    yield Condition("scale: another recording", another, ["speaker_similarity"])


def loss_conditions(system: System) -> Iterator[Condition]:
    """All the codebooks, with frames lost. The gap runs from repeating the last frame to no loss."""
    players = {"repeat": partial(play_plain, system.gir.codec), "model": system.restore}
    players["model, stream"] = partial(_streamed, system)
    for kind, burst in BURSTS.items():
        repeat = f"lost {kind}: repeat"
        for label, play in players.items():
            yield Condition(
                f"lost {kind}: {label}",
                lambda clip, play=play, burst=burst: play(_damaged(clip, burst)),
                FOR_LOSS,
                start=None if label == "repeat" else repeat,
                version="" if label == "repeat" else _version(system),
            )


def _plain_message(count: int | None, clip: Excerpt) -> Message:
    """Its bytes are those of the bare codes."""
    codes = clip.codes[:, :count]
    return play_plain(clip.codec, codes), codes.numel() * np.log2(clip.codec.codebooks.size) / 8


def _our_message(system: System, clip: Excerpt) -> Message:
    message = encode_message(system.gir, (clip.original, clip.codec.sampling_rate), keep=1, voice=VOICE_SECONDS)
    return decode_message(system.gir, message)[0][0].numpy(), len(message)


def _codec2_message(mode: str, clip: Excerpt) -> Message:
    def through(program: str, data: bytes) -> bytes:
        return subprocess.run([program, mode, "-", "-"], input=data, capture_output=True, check=True).stdout

    rate = clip.codec.sampling_rate
    sent = through("c2enc", to_pcm16(resample(clip.reference[None], rate, CODEC2_RATE)).tobytes())
    heard = np.frombuffer(through("c2dec", sent), np.int16).astype(np.float32) / 32768
    bits_per_second = int(mode.removesuffix("C"))  # c2enc pads each frame to whole bytes, which a radio does not
    return resample(heard[None], CODEC2_RATE, rate)[0], bits_per_second / 8 * len(clip.reference) / rate


def message_conditions(systems: dict[str, System]) -> Iterator[Condition]:
    """A message that carries its voice, beside plain codes and Codec2."""
    plain = "message: plain, 1 codebook"
    yield Condition(f"message: {FULL}", partial(_plain_message, None), FOR_MESSAGES)
    yield Condition(plain, partial(_plain_message, 1), FOR_MESSAGES)
    for role, system in systems.items():
        rivals = ["message: baseline"] if role == "model" else []
        yield Condition(
            f"message: {role}", partial(_our_message, system), FOR_MESSAGES, plain, rivals, _version(system)
        )
    for mode in ("450", "700C"):
        yield Condition(f"message: Codec2 {mode}", partial(_codec2_message, mode), FOR_MESSAGES, plain)


def join_messages(clips: list[Excerpt]) -> Iterator[Excerpt]:
    """One for each speaker who has enough speech."""
    for speaker, own in groupby(sorted(clips, key=lambda clip: clip.group), key=lambda clip: clip.group):
        first, *others = own
        rate = first.codec.sampling_rate
        sound = np.concatenate([clip.reference for clip in (first, *others)])[: MESSAGE_SECONDS * rate]
        if len(sound) >= SHORTEST_MESSAGE * rate:
            codes = first.codec.encode(torch.from_numpy(sound[None]), num_codebooks=first.codes.shape[1])
            yield replace(first, name=f"message of {speaker}", codes=codes, original=sound, text=None)


def remember_codes(codec: Codec, folder: Path) -> None:
    """Have the codec keep what it encodes on disk, so that a second run starts at once."""
    encode = codec.encode

    def remembered(audio: Tensor, *, num_codebooks: int) -> Tensor:
        path = folder / f"{codec.codebooks.fingerprint}-{num_codebooks}-{_digest(audio.numpy().tobytes())}.npy"
        if not path.exists():
            with atomic(path) as scratch, scratch.open("wb") as file:
                np.save(file, encode(audio, num_codebooks=num_codebooks).cpu().numpy())
        return torch.from_numpy(np.load(path)).to(codec.device)

    folder.mkdir(parents=True, exist_ok=True)
    codec.encode = remembered  # type: ignore[assignment, method-assign]


class Ledger:
    """The scores, with a file for each clip that is written as soon as the clip is done."""

    def __init__(self, folder: Path, panel: Panel, patterns: Sequence[str]) -> None:
        self.folder = folder
        self.panel = panel
        self.patterns = patterns
        self.scores = Scores()
        folder.mkdir(parents=True, exist_ok=True)

    def _score_clip(self, clip: Excerpt, clip_id: ClipId, conditions: list[Condition]) -> None:
        hearing = Hearing(clip, clip_id, self.panel, speech=True)
        for condition in conditions:
            try:
                self.scores.add(hearing, {condition.name: partial(condition.play, clip)}, condition.metrics)
            except NoPrompt:
                continue

    def _score_message(self, clip: Excerpt, clip_id: ClipId, conditions: list[Condition]) -> None:
        """The level is that of the whole message, and the judges hear what follows its start."""
        skip = UNSCORED_SECONDS * clip.codec.sampling_rate
        whole = Hearing(clip, clip_id, self.panel, speech=True)
        rest = Hearing(replace(clip, original=clip.reference[skip:]), clip_id, self.panel, speech=True)
        for condition in conditions:
            send = cache(partial(condition.play, clip))
            if self.scores.add(whole, {condition.name: lambda send=send: send()[0]}, [LEVEL]):
                self.scores.rows[condition.name][clip_id]["bytes"] = float(send()[1])
            self.scores.add(rest, {condition.name: lambda send=send: send()[0][skip:]}, condition.metrics)

    def score(self, clips: list[Excerpt], conditions: list[Condition], *, messages: bool = False) -> None:
        """Take up what is stored, and score what is wanted and still lacking."""
        wanted = [one for one in conditions if any(fnmatch(one.name, pattern) for pattern in self.patterns)]
        for number, clip in enumerate(tqdm(clips, "Messages" if messages else "Clips")):
            clip_id = ClipId("speech", clip.group, number)
            path = self.folder / f"{_digest(clip.reference.tobytes(), repr((clip.name, clip.text)).encode())}.json"
            stored = read_json(path) if path.exists() else {}
            keys = {one.name: f"{one.name} {one.version}".strip() for one in conditions}
            for name, key in keys.items():
                if key in stored:
                    row = {metric: np.nan if score is None else score for metric, score in stored[key].items()}
                    self.scores.rows[name][clip_id] = row
            (self._score_message if messages else self._score_clip)(clip, clip_id, wanted)
            for name, key in keys.items():
                if scores := self.scores.rows[name].get(clip_id):
                    stored[key] = {metric: score if np.isfinite(score) else None for metric, score in scores.items()}
            write_json(path, stored)


def _cells(summaries: Summaries, metrics: Sequence[str], sign: str = "", scale: int = 1) -> list[str]:
    cells = []
    for name in metrics:
        found = summaries[name].model_dump(include={"mean", "interval"}) if name in summaries else {}
        scaled = {part: None if value is None else scale * value for part, value in found.items()}
        cells.append(figure(scaled, METRICS[name].digits if scale == 1 else 0, sign))
    return cells


def tables(scores: Scores, title: str, conditions: list[Condition], goal: Hashable) -> Iterator[Table]:
    """Scores, paired differences, and the shares of the gap to `goal`."""
    scored = [one for one in conditions if scores.rows[one.name]]
    means = {one.name: scores.mean(one.name) for one in scored}
    metrics = [name for name in ALL if any(name in found for found in means.values())]
    judges = [name for name in metrics if name in JUDGES]
    rows = [[name, str(len(scores.rows[name])), *_cells(found, metrics)] for name, found in means.items()]
    yield Table(title, ["Condition", "Clips", *(METRICS[name].heading for name in metrics)], rows)
    pairs = [(one.name, other) for one in scored for other in (one.start, *one.rivals) if other in means]
    rows = [[*pair, *_cells(scores.difference(*pair), metrics, "+")] for pair in pairs]
    yield Table(f"{title}: paired differences", ["Condition", "Less", *(METRICS[m].heading for m in metrics)], rows, 2)
    rows = [[*pair, *_cells(scores.share(*pair, goal), judges, scale=100)] for pair in pairs]
    header = ["Condition", "From", *(METRICS[name].label for name in judges)]
    yield Table(f"{title}: % of the way to the full decode", header, rows, 2)


def message_table(scores: Scores, conditions: list[Condition]) -> Table:
    """The worst case over the messages."""
    rows = []
    for condition in conditions:
        if sent := list(scores.rows[condition.name].values()):
            worst_level = max((row[LEVEL] for row in sent), key=abs)
            rows.append([condition.name, f"{max(row['bytes'] for row in sent):.0f}", f"{worst_level:+.1f}"])
    return Table(f"Messages of up to {MESSAGE_SECONDS} s", ["Condition", "Most bytes", "Worst level (dB)"], rows)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The command's options."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("model", help="a bundled name or a folder")
    add("--baseline", metavar="MODEL", help="a second model, to pair the first with")
    add("--speech", type=Path, required=True, metavar="FOLDER", help="speech that neither was trained or tuned on")
    add("-o", "--output", type=Path, required=True, metavar="WORK", help="keeps the scores, and gets results.txt")
    add("--language", default="en", metavar="CODE", help="default: en")
    add("--keep", type=int, nargs="+", default=[1, 2, 4], metavar="N", help="given codebooks (default: 1 2 4)")
    add("--clips", type=int, default=500, metavar="N", help="at most so many (default: 500)")
    add("--judges", nargs="+", default=["all"], metavar="NAME", help="score with only these; others can follow later")
    add("--only", nargs="+", default=["*"], metavar="PATTERN", help="score only these conditions, as in 'from 1*'")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    """Score what is lacking, and print all that is known."""
    options = parse(arguments)
    opened = open_systems([options.model], None, None, baseline=options.baseline)
    systems = dict(zip(["model", "baseline"], reversed(opened), strict=False))
    gir = systems["model"].gir
    remember_codes(gir.codec, options.output / "codes")
    panel = Panel([*choose_judges(options.judges), LEVEL], language=options.language, device=str(gir.codec.device))
    if panel.missing:
        raise SystemExit(" ".join(panel.missing.values()))
    clip_set = EvaluationSet(
        options.speech, gir.codec, gir.num_codebooks, clips=options.clips, seconds=MESSAGE_SECONDS, text=True
    )
    if clip_set.grouped_by != "speaker":
        raise SystemExit(f"The clips are of fewer than {FEWEST_GROUPS} named speakers. Give more, or raise --clips.")
    clips = list(clip_set.read())

    folder = options.output / f"scores-{gir.codec.codebooks.fingerprint}-{gir.num_codebooks}-{options.language}"
    ledger = Ledger(folder, panel, options.only)
    restoring = [*restoring_conditions(systems, options.keep), *voice_scale(clips)]
    losses = list(loss_conditions(systems["model"]))
    messages = list(message_conditions(systems))
    ledger.score(clips, restoring + losses)
    ledger.score(list(join_messages(clips)), messages, messages=True)

    found = [
        *tables(ledger.scores, "Restoring", restoring, FULL),
        *tables(ledger.scores, f"{LOST_SHARE:.0%} of the frames lost", losses, FULL),
        *tables(ledger.scores, f"Messages, after their first {UNSCORED_SECONDS} s", messages, f"message: {FULL}"),
        message_table(ledger.scores, messages),
    ]
    size = (
        f"{len(clips)} clips, {sum(clip.text is not None for clip in clips)} with true text. "
        f"Student's 95% intervals over {len({clip.group for clip in clips})} speakers."
    )
    text = "\n\n".join([size, *clip_set.warnings(), *(as_text(table) for table in found if table.rows)])
    (options.output / "results.txt").write_text(text + "\n", encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
