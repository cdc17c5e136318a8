"""Choose, on validation clips, how a checkpoint restores by default from each number of given codebooks.

A default stands until a test overturns it. The judges vote together, so that no single one decides. Judging is slow, so
a few clips rank the candidates, only the leaders meet all the clips, and a test ends once its outcome is plain.
"""

import json
import logging
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Literal, NamedTuple

import numpy as np

from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions
from gir_hf.core.statistics import Summary
from gir_hf.evaluation.clips import EvaluationSet, Excerpt
from gir_hf.evaluation.report import FULL, ORIGINAL
from gir_hf.evaluation.scoring import Condition, Hearing, Scores, hearings
from gir_hf.evaluation.systems import System, Usage, play_plain
from gir_hf.evaluation.verdict import counted, listed, word_verdict
from gir_hf.inference.resynthesizer import Resynthesizer
from gir_hf.metrics.panel import Panel
from gir_hf.metrics.registry import JUDGES, METRICS, choose_judges
from gir_hf.models.configuration_gir import WaveformDefault as Entry

log = logging.getLogger(__name__)
MIN_CLIPS = 4  # of each set; with fewer, nothing could be shown
FIRST_LOOK = 8  # the clips that rank the candidates; a test also looks at its outcome after every so many
EARLY_CAUTION = 1.5  # there are many early looks, so each must clear its interval by this factor
FINALISTS = 2
SLOW_JUDGE = "wer"  # only the finalists meet it

Finding = Literal["better", "mixed", "unclear", "worse", "off", "untested"]
SENTENCES: dict[Finding, str] = {
    "better": "the judges prefer the model to the plain decode",
    "mixed": "the judges disagree, but on balance they favour the model, so it restores by default",
    "unclear": "the model is not clearly better or worse than the plain decode, and restores by default",
    "worse": "the judges prefer the plain decode to the paper's rule, which stays the default of the paper's models",
    "off": "restoring did not win the judges' vote against the plain decode, so by default it predicts nothing",
    "untested": "there was no time for a test, so the defaults were left as they were",
}


@dataclass
class Calibration:
    """The config's new `waveform_defaults`, and what was found for each number of given codebooks."""

    defaults: dict[str, Entry]
    findings: dict[int, Finding]
    reasons: dict[int, list[str]] = field(default_factory=dict)  # the scores behind a finding: a sentence for each set

    @property
    def helps(self) -> bool:
        """Whether the model was shown to beat the plain decode from any number, at least on balance."""
        return bool({"better", "mixed"} & set(self.findings.values()))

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


def _sign(merit: Summary, caution: float = 1.0) -> int:
    """1 or -1 if it lies beyond its interval, and else 0."""
    if merit.mean is None or merit.interval is None or abs(merit.mean) <= caution * merit.interval:
        return 0
    return 1 if merit.mean > 0 else -1


class _Way(NamedTuple):
    """An entry in one use. It is a key of the scores."""

    num_given: int
    entry: str | None = None  # as JSON; None is the plain decode
    tokens: bool = False


def _way(num_given: int, entry: Entry, *, tokens: bool = False) -> _Way:
    """Entries that give the same sound share their scores."""
    if (entry["token_codebooks"] if tokens else entry["num_codebooks"]) == num_given:
        return _Way(num_given)
    heard = {name: value for name, value in entry.items() if tokens or name != "token_codebooks"}
    return _Way(num_given, json.dumps(heard, sort_keys=True), tokens)


class _Jury:
    """The clips of all the sets, and all that was scored on them."""

    def __init__(
        self, gir: Resynthesizer, sets: Sequence[EvaluationSet], panel: Panel, out_of_time: Callable[[], bool]
    ) -> None:
        self.gir = gir
        self.out_of_time = out_of_time
        self.scores = Scores()
        self.voters: dict[str, list[str]] = {}  # by set
        self.references = {clip_set.name: FULL if clip_set.corpus else ORIGINAL for clip_set in sets}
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
            log.info("%s is judged against the %s by %s.", name, self.references[name], labels)
        else:
            log.warning("No judge is at hand for %s, so LSD decides, though it follows the ear poorly.", name)
        return [found[index] for index in np.random.default_rng(0).permutation(len(found))]

    def _condition(self, way: _Way, clip: Excerpt) -> Condition:
        given = clip.codes[:, : way.num_given]
        if way.entry is None:
            return partial(play_plain, self.gir.codec, given)
        system = System("candidate", self.gir, Usage(entry=json.loads(way.entry), tokens=way.tokens))
        return partial(system.restore, given)

    def hear(self, ways: list[_Way], is_settled: Callable[[], bool], *, quick: bool = False) -> bool:
        """Score clip after clip, while there is time and the outcome is open. False means too few to judge by."""
        num_heard = 0
        for hearing in self.hearings:
            if self.out_of_time():
                break
            conditions: dict[Hashable, Condition] = {way: self._condition(way, hearing.clip) for way in ways}
            metrics = [metric for metric in self.voters[hearing.id.set_name] if not quick or metric != SLOW_JUDGE]
            self.scores.add(hearing, conditions, metrics)
            num_heard += 1
            if num_heard % FIRST_LOOK == 0 and is_settled():
                break
        return num_heard >= min(FIRST_LOOK, len(self.hearings))

    def lead(self, way: _Way, base: _Way) -> float:
        """The mean of the votes for one way over another."""
        return self.scores.merit(way, base).mean or 0

    def finding(self, way: _Way) -> Finding:
        """How it stands against the plain decode, on the set where it does worst.

        If a judge finds it worse, it is `mixed` only if another finds it better and the mean vote is for it.
        """
        plain = _Way(way.num_given)
        found = set()
        for scores in map(self.scores.on, self.voters):
            kind = word_verdict(scores.difference(way, plain)).kind
            vote = scores.merit(way, plain)
            if _sign(vote) < 0 or kind == "worse" or (kind == "mixed" and (vote.mean or 0) <= 0):
                return "worse"
            found.add("better" if kind == "same" and _sign(vote) > 0 else kind)
        return "mixed" if "mixed" in found else "better" if "better" in found else "unclear"

    def objects(self, way: _Way, *, strictly: bool) -> bool:
        """Whether the judges find it below the plain decode, or `strictly`, whether even one does."""
        return self.finding(way) in (("worse", "mixed") if strictly else ("worse",))

    def tell(self, way: _Way) -> list[str]:
        """Log how it compares with the plain decode on each set, and give those sentences."""
        sentences = []
        for name in self.voters:
            if differences := self.scores.on(name).difference(way, _Way(way.num_given)):
                verdict = word_verdict(differences, f"the {self.references[name]}")
                sentences.append(f"On {name}, against the plain decode, it is {verdict.reason}.")
                log.info("  %s", sentences[-1])
        return sentences


def _search(jury: _Jury, way: Callable[[Entry], _Way], default: Entry, off: Entry, rivals: list[Entry]) -> Entry | None:
    """The entry that holds after the tests, or None if there was no time for one.

    `off` gives the plain decode, and takes over from a default that the judges object to. A rival takes over if they
    clearly prefer it together. None of them may find it below the plain decode, unless it is a waveform that is to
    take over from the plain decode itself.
    """
    plain, held = way(off), way(default)

    def default_is_settled() -> bool:
        sign = _sign(jury.scores.merit(held, plain), EARLY_CAUTION)
        return sign < 0 or (sign > 0 and not held.tokens and len(jury.voters) == 1)

    rivals = [entry for entry in rivals if way(entry) != held]
    is_tested = held != plain
    if is_tested and not jury.hear([held, plain], default_is_settled):
        return None
    if is_tested and jury.objects(held, strictly=held.tokens):
        default, held = off, plain

    objects = partial(jury.objects, strictly=held != plain or any(way(entry).tokens for entry in rivals))
    if len(rivals) > 1:
        jury.hear([plain, held, *map(way, rivals)], lambda: True, quick=True)
        rivals = [entry for entry in rivals if jury.lead(way(entry), held) > 0 and not objects(way(entry))]
        rivals.sort(key=lambda entry: -jury.lead(way(entry), held))  # ties go to the earlier, which costs less
    for entry in rivals[:FINALISTS]:
        rival = way(entry)
        is_heard = jury.hear([rival, plain, held], lambda: jury.lead(rival, held) <= 0)  # noqa: B023  (called at once)
        if is_heard and _sign(jury.scores.merit(rival, held)) > 0 and not objects(rival):
            return entry
    if held != plain and jury.objects(held, strictly=held.tokens):  # it has met more clips beside its rivals
        return off
    return default if is_tested or not jury.out_of_time() else None


def candidates(gir: Resynthesizer, num_given: int, most_predicted: int | None = None) -> list[Entry]:
    """The ways to make a waveform that are worth a test. The first is where a new model starts."""
    total = gir.num_codebooks
    if gir.model.config.follows_paper and most_predicted is None:
        return [Entry(decoding="nearest", num_codebooks=total)]
    decoding = "soft" if "soft" in gir.model.decodings else "nearest"
    choices = [(decoding, num_given + (most_predicted or 1))]
    if most_predicted is None and gir.model.refiner is None:  # a refiner gives one sound, whatever the total
        choices += [(decoding, num_given + 2), (decoding, total), ("nearest", total)]
    distinct = dict.fromkeys((name, min(count, total)) for name, count in choices)
    return [Entry(decoding=name, num_codebooks=count) for name, count in distinct]


def _test_papers_rule(jury: _Jury, num_given: int, found: Calibration) -> None:
    """The paper's models keep the paper's rule, whatever the judges say of it."""
    total = jury.gir.num_codebooks
    entry = Entry(decoding="nearest", num_codebooks=total, token_codebooks=total)
    pair = _way(num_given, entry), _Way(num_given)
    if jury.hear(list(pair), lambda: _sign(jury.scores.merit(*pair), EARLY_CAUTION) != 0):
        found.defaults[str(num_given)] = entry
        found.findings[num_given] = jury.finding(pair[0])
        log.info("From %d: the paper's rule.", num_given)
        found.reasons[num_given] = jury.tell(pair[0])


def _choose_waveform(jury: _Jury, num_given: int, found: Calibration, most_predicted: int | None) -> None:
    choices = candidates(jury.gir, num_given, most_predicted)
    stored = found.defaults.get(str(num_given))
    default = stored or choices[0]
    if (refiner := jury.gir.model.refiner) is not None:
        restoring = default if default["num_codebooks"] > num_given else choices[0]
        gains = restoring.get("gains", {})
        others = [gain for gain in refiner.gain_choices if gain != gains.get("gain", 1)]
        choices = [restoring, *(restoring | {"gains": gains | {"gain": gain}} for gain in others)]
    off = Entry(decoding=choices[0]["decoding"], num_codebooks=num_given)
    entry = _search(jury, partial(_way, num_given), default, off, choices)
    if entry is None:
        return
    # A count of tokens suits only the waveform that it was tested with.
    found.defaults[str(num_given)] = entry if entry == stored else entry | {"token_codebooks": num_given}
    if entry["num_codebooks"] == num_given:
        found.findings[num_given] = "off"
        entry = (
            default if default["num_codebooks"] > num_given else choices[0]
        )  # the scores are of what was turned down
        log.info("From %d: off. Tried: %s, to %d.", num_given, entry["decoding"], entry["num_codebooks"])
    else:
        found.findings[num_given] = jury.finding(_way(num_given, entry))
        log.info("From %d: %s, to %d.", num_given, entry["decoding"], entry["num_codebooks"])
    found.reasons[num_given] = jury.tell(_way(num_given, entry))


def _choose_tokens(jury: _Jury, num_given: int, entry: Entry) -> Entry:
    """Tokens are quantised again, which can cost more than restoring gains. So they start from the given ones alone."""
    most = jury.gir.codec.codebooks.count
    counts = sorted({min(count, most) for count in (num_given + 1, num_given + 2, jury.gir.num_codebooks, most)})
    off = entry | {"token_codebooks": num_given}
    choices = [entry | {"token_codebooks": count} for count in counts if entry["num_codebooks"] > num_given]
    way = partial(_way, num_given, tokens=True)
    chosen = _search(jury, way, off | entry, off, choices)
    if chosen is None:
        return entry
    log.info("From %d: token output has %s.", num_given, counted(chosen["token_codebooks"], "codebook"))
    jury.tell(way(chosen))
    return chosen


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
    `out_of_time` is true, what has not been tested stays as it is. The paper's models keep the paper's rule, unless
    `most_predicted` asks for another.
    """
    counts = sorted(set(range(1, gir.num_codebooks) if keep is None else keep))
    if counts and not 1 <= counts[0] <= counts[-1] < gir.num_codebooks:
        raise GIRError(f"{option('keep')} takes numbers from 1 to {gir.num_codebooks - 1} for this model.")
    speech = any(clip_set.speech for clip_set in sets)
    metrics = [*choose_judges(judges), "lsd"]
    panel = Panel(metrics, speech=speech, language=language, device=str(gir.codec.device), **hub or {})
    for warning in panel.warnings:
        log.warning("%s", warning)
    jury = _Jury(gir, sets, panel, out_of_time)
    found = Calibration(dict(gir.model.config.waveform_defaults or {}), dict.fromkeys(counts, "untested"))
    if gir.model.config.follows_paper and most_predicted is None:
        for num_given in counts:
            _test_papers_rule(jury, num_given, found)
        return found
    for num_given in counts:
        _choose_waveform(jury, num_given, found, most_predicted)
    tested = {str(count): count for count in counts if count not in found.untested}
    for key, num_given in tested.items():
        found.defaults[key] = _choose_tokens(jury, num_given, found.defaults[key])
    return found
