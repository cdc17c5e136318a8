"""Score a comparison's sounds, and say no more than the scores show.

One restored sound must not be better from audio and worse from a token file. So what is scored, and whether as speech,
follows from the restored sound, and only the original counts as evidence of likeness. A token file's own decode shares
the plain decode's faults, and would mark the model down for mending them.
"""

import math
from typing import NamedTuple

import numpy as np

from gir_hf.demo.comparison import FULL, ORIGINAL, PLAIN, RESTORED, Comparison
from gir_hf.evaluation.verdict import clip_differences, word_verdict
from gir_hf.metrics import Panel
from gir_hf.metrics.registry import JUDGES, METRICS
from gir_hf.metrics.signals import is_silent, sounds_like_speech

CLEANNESS = "distill_mos"  # the one judge that needs no reference
VOICE = "speaker_similarity"
# What each judge checks. Word error rate is left out: it takes seconds, and needs a download.
QUESTIONS = {CLEANNESS: "how clean it is", "zimtohrli": "how like the original it is", VOICE: "whose voice it is"}
SHOWN_METRICS = (*QUESTIONS, "lsd", "si_sdr")
SCORED_SECONDS = 7.5  # each second more costs Distill-MOS as much as these do
LEAST_SECONDS = 1  # beside the frames that carry a voice
SAME_SPEAKER = 0.7  # the least speaker similarity at which a voice passes for the original's

Scores = dict[str, dict[str, float]]  # by sound, then by metric


class Judgement(NamedTuple):
    """`kind` is one of a `Verdict`'s, or "seems-better" or "seems-worse" if a judge is missing."""

    kind: str
    words: str
    scores: Scores


def judge(comparison: Comparison, sounds: dict[str, np.ndarray], rate: int, panel: Panel) -> Judgement:
    """Judge the comparison's sounds, which are given in mono at `rate`."""
    reference = comparison.reference
    if is_silent(sounds[reference or PLAIN]):
        return _no_verdict("the input is silent", {})
    is_restored = comparison.is_restored(np.arange(0.5, len(sounds[RESTORED])) / rate)
    if not is_restored.all() and is_restored.sum() < LEAST_SECONDS * rate:
        return _no_verdict(f"beside the seconds that carry the voice, less than {LEAST_SECONDS} s is left to judge", {})
    places = np.flatnonzero(is_restored)
    places = places[_loudest_stretch(sounds[RESTORED][places], round(SCORED_SECONDS * rate))]
    excerpts = {name: sound[places] for name, sound in sounds.items()}
    is_speech = any(sounds_like_speech(excerpts[name], rate) for name in (ORIGINAL, RESTORED) if name in excerpts)

    against = panel.against(excerpts[reference or RESTORED], sampling_rate=rate, speech=is_speech)
    scores = {}
    for name in (PLAIN, RESTORED, FULL):
        if name in excerpts and name != reference:
            found = against.score(excerpts[name], metrics=None if reference else [CLEANNESS])
            scores[name] = {metric: score for metric, score in found.items() if math.isfinite(score)}
    if comparison.may_be_noise:
        return _no_verdict("these codes may be noise, which a judge cannot tell from a sound", scores)
    if np.array_equal(sounds[PLAIN], sounds[RESTORED]):
        return Judgement("same", f"No change: {comparison.why_unchanged()}.", scores)
    return word_scores(scores, has_original=reference == ORIGINAL, is_speech=is_speech)


def word_scores(scores: Scores, *, has_original: bool, is_speech: bool) -> Judgement:
    """Put scores into words, with what they leave open."""
    evidence = {name: score for name, score in scores[PLAIN].items() if has_original or name == CLEANNESS}
    differences = clip_differences(scores[RESTORED], evidence)
    if not differences:
        lack = "no judge could score it" if has_original else "a token file holds no original to compare with"
        return _no_verdict(f"{lack}, so judge by ear", scores)
    by = "automatic judges find" if differences.keys() & set(JUDGES) else "with no judge at hand, signal measures find"
    unchecked = [
        question
        for name, question in QUESTIONS.items()
        if name not in differences and (is_speech or not METRICS[name].speech_only)
    ]
    # Coming closer to a voice is no gain while it is still another person's.
    similarity = scores[RESTORED][VOICE] if VOICE in differences else 1
    is_another = similarity < SAME_SPEAKER
    if is_another and len(differences) > 1:
        del differences[VOICE]
    verdict = word_verdict(differences, "the original")
    if is_another and verdict.kind == "better":
        verdict = verdict._replace(kind="mixed")
    kind, headline = str(verdict.kind), verdict.headline
    if unchecked and kind in ("better", "worse"):
        kind, headline = f"seems-{kind}", f"Seems {kind}"

    sentences = [f"{headline}: next to the plain decode, {by} the restored sound {verdict.reason}."]
    if is_another:
        sentences.append(
            f"But its voice is not the speaker's (Speaker similarity {similarity:.3f}, under {SAME_SPEAKER})."
        )
    if unchecked:
        cause = "a judge is missing" if has_original else "a token file holds no original"
        sentences.append(f"Not checked, since {cause}: {', and '.join(unchecked)}.")
    if is_speech:
        sentences.append("The words are not checked.")
    return Judgement(kind, " ".join(sentences), scores)


def _no_verdict(reason: str, scores: Scores) -> Judgement:
    return Judgement("unknown", f"No verdict: {reason}.", scores)


def _loudest_stretch(sound: np.ndarray, length: int) -> slice:
    if len(sound) <= length:
        return slice(None)
    energy = np.square(sound, dtype=np.float64).cumsum()
    start = int(np.argmax(energy[length:] - energy[:-length]))
    return slice(start, start + length)
