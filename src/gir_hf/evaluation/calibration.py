"""Choose, on validation clips, how a checkpoint restores by default from each number of given codebooks.

A default stands until a test overturns it. The judges vote together, so that no single one decides. Judging is slow, so
a few clips rank the candidates, only the leaders meet all the clips, and a test ends once its outcome is plain.
"""

import json
import logging
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Literal

import numpy as np

from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.statistics import Mean
from gir_hf.evaluation.clips import EvaluationSet, NoPrompt
from gir_hf.evaluation.report import FULL, ORIGINAL
from gir_hf.evaluation.scoring import Condition, Hearing, Scores, hearings
from gir_hf.evaluation.systems import System, Usage, play_plain
from gir_hf.evaluation.verdict import WORSE, counted, direction, listed, word_verdict
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, METRICS, choose_judges
from gir_hf.models.configuration import WaveformDefault as Entry

log = logging.getLogger(__name__)
MIN_CLIPS = 4  # of each set; with fewer, nothing could be shown
PRICE_OF_A_VOICE = 2  # margins of quality and words that a closer voice may cost, since a prompt asks for it
FIRST_LOOK = 8  # the clips that rank the candidates; a test also looks at its outcome after every so many
EARLY_CAUTION = 1.5  # there are many early looks, so each must clear its interval by this factor
FINALISTS = 2
VOTERS = (*JUDGES, "lsd")  # on a set, those of them that scored it
SLOW_JUDGE = "wer"  # only the finalists meet it
PROMPT_SECONDS = 3

Finding = Literal["better", "unclear", "off", "untested"]
SENTENCES: dict[Finding, str] = {
    "better": "the judges prefer the model to the plain decode",
    "unclear": "the model is not clearly better or worse than the plain decode, and restores by default",
    "off": "nothing that was tried beat the plain decode, so by default it predicts nothing",
    "untested": "there was no time for a test, so the defaults were left as they were",
}


@dataclass
class Calibration:
    """The config's new `waveform_defaults`, and what was found for each number of given codebooks."""

    defaults: dict[str, Entry]
    findings: dict[int, Finding] = field(default_factory=dict)

    @property
    def helps(self) -> bool:
        """Whether the model was shown to beat the plain decode from any number."""
        return "better" in self.findings.values()

    @property
    def untested(self) -> list[int]:
        """The numbers that no test reached."""
        return [count for count, finding in self.findings.items() if finding == "untested"]

    @property
    def summary(self) -> str:
        """A sentence for each kind of finding."""
        sentences = []
        for kind, words in SENTENCES.items():
            if counts := [str(count) for count, finding in self.findings.items() if finding == kind]:
                sentences.append(f"From {listed(counts)} codebook{'' if counts == ['1'] else 's'}, {words}.")
        return " ".join(sentences)


def _sign(merit: Mean, caution: float = 1.0) -> int:
    """1 or -1 if it lies beyond its interval, and else 0."""
    if merit.mean is None or merit.interval is None or abs(merit.mean) <= caution * merit.interval:
        return 0
    return 1 if merit.mean > 0 else -1


class _Jury:
    """The clips of all the sets, and all that was scored on them."""

    def __init__(self, sets: Sequence[EvaluationSet], panel: Panel, out_of_time: Callable[[], bool]) -> None:
        self.out_of_time = out_of_time
        self.scores = Scores()
        self.voters: dict[str, list[str]] = {}  # by set
        by_set = [self._open(clip_set, panel) for clip_set in sets]
        self.hearings = [one for turn in zip_longest(*by_set) for one in turn if one]  # the sets take turns

    def _open(self, clip_set: EvaluationSet, panel: Panel) -> list[Hearing]:
        """In a seeded order, so that the first few are not all of one speaker."""
        name = clip_set.name
        found = list(hearings(clip_set, panel))
        for warning in clip_set.warnings():
            log.warning("%s", warning)
        if len(found) < MIN_CLIPS:
            raise GIRError(
                f"{name} gives {counted(len(found), 'clip')} with sound: too few to decide. "
                f"Give at least {MIN_CLIPS}, with more audio or a larger {option('clips')}."
            )
        judges = [metric for metric in found[0].metrics if metric in JUDGES]
        self.voters[name] = judges if len(judges) > 1 else [*judges, "lsd"]  # one judge never decides alone
        labels = listed([METRICS[metric].label for metric in self.voters[name]])
        if judges:
            log.info("%s is judged against the %s by %s.", name, FULL if clip_set.corpus else ORIGINAL, labels)
        else:
            log.warning("No judge is at hand for %s, so LSD decides, though it follows the ear poorly.", name)
        return [found[index] for index in np.random.default_rng(0).permutation(len(found))]


@dataclass(frozen=True)
class _Way:
    """An entry in one use. It is a key of the scores."""

    num_given: int
    entry: str | None = None  # as JSON; None is the plain decode
    tokens: bool = False
    prompted: bool = False


@dataclass
class _Search:
    """Looks for the best entry for one use, from one number of given codebooks.

    The waveform and token output must not fall below the plain decode. A prompt aims for the speaker's voice, and must
    cost little in quality and words against no prompt.
    """

    gir: Resynthesizer
    jury: _Jury
    num_given: int
    tokens: bool = False
    prompted: bool = False

    def way(self, entry: Entry) -> _Way:
        """Entries that give the same sound share their scores."""
        count = entry.get("token_codebooks") if self.tokens else entry["num_codebooks"]
        if count == self.num_given and not self.prompted:
            return _Way(self.num_given)
        heard = {name: value for name, value in entry.items() if self.tokens or name != "token_codebooks"}
        heard["gains"] = {
            name: gain for name, gain in entry.get("gains", {}).items() if self.prompted or name == "gain"
        }
        return _Way(self.num_given, json.dumps(heard, sort_keys=True), self.tokens, self.prompted)

    def _floor(self, entry: Entry) -> _Way:
        return replace(self, prompted=False).way(entry) if self.prompted else _Way(self.num_given)

    @property
    def _aims(self) -> Sequence[str]:
        return ["speaker_similarity"] if self.prompted else VOTERS

    @property
    def _guards(self) -> Sequence[str]:
        return ["distill_mos", "wer"] if self.prompted else self._aims

    def _condition(self, way: _Way, hearing: Hearing) -> Condition:
        given = hearing.clip.codes[:, : self.num_given]
        if way.entry is None:
            return partial(play_plain, self.gir.codec, given)
        seconds = PROMPT_SECONDS if way.prompted else None
        system = System(
            "candidate", self.gir, Usage(entry=json.loads(way.entry), tokens=way.tokens, prompt_seconds=seconds)
        )
        return partial(system.restore, given, system.prompt(hearing.clip))

    def _hear(self, ways: list[_Way], *, quick: bool = False) -> Iterator[int]:
        """Score clip after clip, while there is time, and tell how many so far."""
        num_heard = 0
        for hearing in self.jury.hearings:
            if self.jury.out_of_time():
                return
            try:
                conditions: dict[Hashable, Condition] = {way: self._condition(way, hearing) for way in ways}
            except NoPrompt:
                continue
            metrics = [metric for metric in self.jury.voters[hearing.id.set_name] if not quick or metric != SLOW_JUDGE]
            self.jury.scores.add(hearing, conditions, metrics)
            num_heard += 1
            yield num_heard

    def _test(self, entry: Entry, holder: Entry | None = None) -> bool:
        """Score an entry, beside the one that it challenges. False means that too few clips were heard to judge it."""
        way, floor = self.way(entry), self._floor(entry)
        base = floor if holder is None else self.way(holder)
        num_heard = 0
        for num_heard in self._hear([way, floor, base]):
            if num_heard % FIRST_LOOK == 0:
                lead = _sign(self.jury.scores.merit(way, base, self._aims), EARLY_CAUTION)
                only_has_to_stand = holder is None and not self.tokens and not self.prompted
                if lead < 0 or (lead > 0 and only_has_to_stand and len(self.jury.voters) == 1):
                    break
        return num_heard >= min(FIRST_LOOK, len(self.jury.hearings))

    def _falls_short(self, entry: Entry, *, strictly: bool) -> bool:
        """Whether on any set the judges together find it below the floor, or `strictly`, even one of them does."""
        way, floor = self.way(entry), self._floor(entry)
        for scores in map(self.jury.scores.on, self.jury.voters):
            merit = scores.merit(way, floor, self._guards)
            if self.prompted and (merit.mean or 0) > -PRICE_OF_A_VOICE:
                continue
            if _sign(merit) < 0:
                return True
            differences = scores.difference(way, floor)
            if strictly and any(direction(m, differences[m]) == WORSE for m in self._guards if m in differences):
                return True
        return False

    def _finalists(self, candidates: list[Entry], holder: Entry | None) -> list[Entry]:
        """The leaders on a few clips, best first. Ties go to the earlier, which costs less."""
        if len(candidates) < 2:
            return candidates
        floor = self._floor(candidates[0])
        base = floor if holder is None else self.way(holder)
        for num_heard in self._hear([floor, base, *map(self.way, candidates)], quick=True):
            if num_heard == FIRST_LOOK:
                break
        quick_aims = [metric for metric in self._aims if metric != SLOW_JUDGE]
        leads = [self.jury.scores.merit(self.way(entry), base, quick_aims).mean or 0 for entry in candidates]
        ranked = [index for index in np.argsort(np.negative(leads), kind="stable") if leads[index] > 0]
        leaders = [candidates[index] for index in ranked]
        return [entry for entry in leaders if not self._falls_short(entry, strictly=True)][:FINALISTS]

    def run(self, default: Entry, candidates: list[Entry], fallback: Entry | None = None) -> Entry | None:
        """The entry that holds after the tests, or None if there was no test.

        `fallback` takes over from a default that falls short. A candidate takes over if the judges together clearly
        prefer it, and none of them finds it below the floor.
        """
        holder: Entry | None = default
        is_tested = False
        if self.way(default) != self._floor(default):
            if not self._test(default):
                return None
            is_tested = True
            if self._falls_short(default, strictly=self.tokens):
                holder = fallback
        others = [entry for entry in candidates if self.way(entry) != self.way(default)]
        for entry in self._finalists(others, holder):
            if not self._test(entry, holder) or self._falls_short(entry, strictly=True):
                continue
            if holder is None or _sign(self.jury.scores.merit(self.way(entry), self.way(holder), self._aims)) > 0:
                return entry
        return (holder or default) if is_tested or not self.jury.out_of_time() else None

    def tell(self, entry: Entry, choice: str) -> None:
        """Log a choice, and how it compares with the floor."""
        way, floor = self.way(entry), self._floor(entry)
        log.info("From %d: %s.", self.num_given, choice)
        for name in self.jury.voters if way != floor else []:
            scores = self.jury.scores.on(name)
            against = "no prompt" if self.prompted else "the plain decode"
            log.info(
                "  On %s, against %s, it is %s.", name, against, word_verdict(scores.difference(way, floor)).reason
            )


def candidates(gir: Resynthesizer, num_given: int, most_predicted: int | None = None) -> list[Entry]:
    """The ways to make a waveform that are worth a test. The first is where a new model starts."""
    total = gir.num_codebooks
    decoding = "soft" if "soft" in gir.model.decodings else "nearest"
    choices = [(decoding, num_given + (most_predicted or 1))]
    if most_predicted is None and not gir.model.refines:  # a refiner gives one sound, whatever the total
        choices += [(decoding, num_given + 2), (decoding, total), ("nearest", total)]
    distinct = dict.fromkeys((name, min(count, total)) for name, count in choices)
    return [Entry(decoding=name, num_codebooks=count) for name, count in distinct]


def _with_other_gains(gir: Resynthesizer, entry: Entry, name: str) -> list[Entry]:
    """The entry with each other value of one of the refiner's gains."""
    values = gir.model.gain_choices.get(name, ())
    gains = entry.get("gains", {})
    return [entry | {"gains": gains | {name: value}} for value in values if value != gains.get(name, values[0])]


def _choose_waveform(search: _Search, found: Calibration, most_predicted: int | None) -> None:
    num_given = search.num_given
    choices = candidates(search.gir, num_given, most_predicted)
    stored = found.defaults.get(str(num_given))
    default = stored or choices[0]
    if search.gir.model.refines:
        restoring = default if default["num_codebooks"] > num_given else choices[0]
        choices = [restoring, *_with_other_gains(search.gir, restoring, "gain")]
    off = Entry(decoding=choices[0]["decoding"], num_codebooks=num_given)
    entry = search.run(default, choices, off)
    if entry is None:
        return
    # A count of tokens suits only the waveform that it was tested with.
    found.defaults[str(num_given)] = entry if entry == stored else entry | {"token_codebooks": num_given}
    if entry["num_codebooks"] == num_given:
        found.findings[num_given] = "off"
        search.tell(entry, "nothing beats the plain decode")
    else:
        pair = search.way(entry), _Way(num_given)
        scores = search.jury.scores
        helps = _sign(scores.merit(*pair, VOTERS)) > 0 or word_verdict(scores.difference(*pair)).kind == "better"
        found.findings[num_given] = "better" if helps else "unclear"
        search.tell(entry, f"{entry['decoding']}, to {entry['num_codebooks']}")


def _choose_tokens(search: _Search, entry: Entry) -> Entry:
    """Tokens are quantised again, which can cost more than restoring gains. So they start from the given ones alone."""
    num_given = search.num_given
    most = search.gir.codec.codebooks.count
    counts = sorted({min(count, most) for count in (num_given + 1, num_given + 2, search.gir.num_codebooks, most)})
    unchanged = entry | {"token_codebooks": num_given}
    choices = [entry | {"token_codebooks": count} for count in counts if entry["num_codebooks"] > num_given]
    chosen = search.run(unchanged | entry, choices, unchanged)
    if chosen is not None:
        search.tell(chosen, f"token output has {counted(chosen['token_codebooks'], 'codebook')}")
    return chosen or entry


def _choose_prompt_gains(search: _Search, entry: Entry) -> Entry:
    """One gain at a time."""
    for name in search.gir.model.gain_choices:
        if name != "gain":
            chosen = search.run(entry, _with_other_gains(search.gir, entry, name))
            if chosen is None:
                return entry
            entry = chosen
    search.tell(entry, f"with a prompt, the gains are {entry.get('gains') or 'neutral'}")
    return entry


def calibrate(
    gir: Resynthesizer,
    sets: Sequence[EvaluationSet],
    *,
    judges: Iterable[str] = JUDGES,
    language: str | None = None,
    keep: Iterable[int] | None = None,
    most_predicted: int | None = None,
    out_of_time: Callable[[], bool] = lambda: False,
    hub: HubOptions | None = None,
) -> Calibration:
    """Test the model's defaults, and better ones. The model is not changed.

    `keep` names the counts of given codebooks to choose for, and `most_predicted` the only depth to try. Once
    `out_of_time` is true, what has not been tested stays as it is.
    """
    counts = sorted(set(range(1, gir.num_codebooks) if keep is None else keep))
    if counts and not 1 <= counts[0] <= counts[-1] < gir.num_codebooks:
        raise GIRError(f"{option('keep')} takes numbers from 1 to {gir.num_codebooks - 1} for this model.")
    speech = any(clip_set.speech for clip_set in sets)
    metrics = [*choose_judges(judges), "lsd"]
    panel = Panel(metrics, speech=speech, language=language, device=str(gir.codec.device), **hub or {})
    for warning in panel.warnings:
        log.warning("%s", warning)
    jury = _Jury(sets, panel, out_of_time)
    found = Calibration(dict(gir.model.config.waveform_defaults or {}), dict.fromkeys(counts, "untested"))
    for num_given in counts:
        _choose_waveform(_Search(gir, jury, num_given), found, most_predicted)
    tested = {str(count): count for count in counts if count not in found.untested}
    for key, num_given in tested.items():
        found.defaults[key] = _choose_tokens(_Search(gir, jury, num_given, tokens=True), found.defaults[key])
    for key, num_given in tested.items():
        if gir.model.gain_choices and "speaker_similarity" in panel.names and found.findings[num_given] != "off":
            search = _Search(gir, jury, num_given, prompted=True)
            found.defaults[key] = _choose_prompt_gains(search, found.defaults[key])
    return found
