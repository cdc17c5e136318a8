"""The table of metrics. To add one, give it an entry here, and a scorer in `signals.FORMULAS` or `judges.LOADERS`."""

from collections.abc import Iterable
from dataclasses import dataclass

from gir_hf.core.errors import GIRError, option

CLOSER = ("closer to {reference}", "further from {reference}")


@dataclass(frozen=True)
class Metric:
    """How a metric is named, shown and weighed."""

    name: str  # its key in reports and on the command line
    label: str
    meaning: str  # for a reader who does not know it
    margin: float  # the least change that matters, which is also its unit when metrics are weighed together
    words: tuple[str, str] = CLOSER  # what a sound is when it scores better, and worse
    digits: int = 2
    higher_is_better: bool = True
    speech_only: bool = False
    is_judge: bool = False  # whether it stands in for listeners, and so decides
    package: str | None = None  # the one that it needs,
    install: str | None = None  # and what to give pip for it, if not just its name

    @property
    def heading(self) -> str:
        """The label with an arrow that points to better. The level is best at zero."""
        return self.label if self.name == LEVEL else f"{self.label} {'↑' if self.higher_is_better else '↓'}"

    def gain(self, difference: float) -> float:
        """A difference of two scores, signed so that above zero is better."""
        return difference if self.higher_is_better else -difference


LEVEL = "level"
_ENTRIES = [
    Metric(
        "distill_mos",
        "Distill-MOS",
        "the quality that listeners are predicted to give speech, from 1 to 5; it needs no reference",
        margin=0.1,
        words=("cleaner", "rougher"),
        speech_only=True,
        is_judge=True,
        package="distillmos",
        install="distillmos==0.9.1",
    ),
    Metric(
        "zimtohrli",
        "Zimtohrli",
        "how like the reference it sounds to a model of the ear, from 1 to 5",
        margin=0.05,
        is_judge=True,
        package="zimtohrli",
    ),
    Metric(
        "speaker_similarity",
        "Speaker similarity",
        "how like the reference's voice it is, from 0 to 1, by Resemblyzer's speaker encoder",
        margin=0.02,
        words=("closer to the voice of {reference}", "further from the voice of {reference}"),
        digits=3,
        speech_only=True,
        is_judge=True,
        package="resemblyzer",
        install="--no-deps resemblyzer==0.1.4",
    ),
    Metric(
        "wer",
        "Word error rate",
        "the share of words that a recogniser gets wrong, from 0 to 1",
        margin=0.03,
        words=("easier to understand", "harder to understand"),
        package="unicode_rbnf",
        install="rapidfuzz unicode-rbnf",
        digits=3,
        higher_is_better=False,
        speech_only=True,
        is_judge=True,
    ),
    Metric(LEVEL, "Level (dB)", "how much louder it is than the reference, by their root mean squares", 1, digits=1),
    Metric(
        "lsd",
        "LSD",
        "log-spectral distance, in dB",
        margin=0.3,
        words=("closer in spectrum", "further off in spectrum"),
        higher_is_better=False,
    ),
    Metric(
        "si_sdr",
        "SI-SDR",
        "the waveform's scale-invariant ratio of signal to distortion, in dB",
        margin=1,
        words=("closer in waveform", "further off in waveform"),
    ),
    Metric(
        "stoi",
        "STOI",
        "the predicted intelligibility of speech, from 0 to 1",
        margin=0.01,
        digits=3,
        speech_only=True,
        package="pystoi",
    ),
    Metric(
        "pesq",
        "PESQ",
        "the telephone industry's score of speech quality, from 1 to 4.6",
        margin=0.1,
        speech_only=True,
        package="pesq",
    ),
]
METRICS = {metric.name: metric for metric in _ENTRIES}
JUDGES = tuple(metric.name for metric in _ENTRIES if metric.is_judge)
SIGNAL_METRICS = tuple(name for name in METRICS if name not in (*JUDGES, LEVEL))


def choose_judges(names: Iterable[str]) -> list[str]:
    """The judges that a user named, in the table's order. "all" and "none" are understood too."""
    wanted = set(names)
    if unknown := sorted(wanted - {*JUDGES, "all", "none"}):
        raise GIRError(f"{option('judges')} has no judge {unknown[0]!r}. Choose from {', '.join(JUDGES)}, all or none.")
    return [name for name in JUDGES if wanted & {name, "all"}]
