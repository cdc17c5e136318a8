"""The table of metrics. To add one, write a `Scorer` in a new file and give it an entry here."""

from collections.abc import Iterable
from dataclasses import dataclass

from gir_hf.core.errors import GIRError, option


@dataclass(frozen=True)
class Metric:
    """How a metric is named, shown and computed.

    Args:
        name (`str`): Its key in reports and on the command line.
        label (`str`): Its name in tables and sentences.
        meaning (`str`): What it measures, for a reader who does not know it.
        scorer (`str`): Its `Scorer` class as `module:Class`, imported only when it is used.
        digits (`int`): The decimals to show.
        higher_is_better (`bool`): Its direction.
        speech_only (`bool`): Whether it means nothing on other sound.
        is_judge (`bool`): Whether it stands in for listeners, and so helps to choose defaults.
        is_slow (`bool`): Whether calibration should save it for the leading candidates.
    """

    name: str
    label: str
    meaning: str
    scorer: str
    digits: int = 2
    higher_is_better: bool = True
    speech_only: bool = False
    is_judge: bool = False
    is_slow: bool = False

    @property
    def heading(self) -> str:
        """The label with an arrow that points to better."""
        return f"{self.label} {'↑' if self.higher_is_better else '↓'}"

    def gain(self, difference: float) -> float:
        """A difference of two scores, signed so that above zero is better."""
        return difference if self.higher_is_better else -difference


_ENTRIES = [
    Metric(
        "distill_mos",
        "Distill-MOS",
        "the quality that listeners are predicted to give speech, from 1 to 5; it needs no reference",
        "gir_hf.metrics.judges.distill_mos:DistillMos",
        speech_only=True,
        is_judge=True,
    ),
    Metric(
        "zimtohrli",
        "Zimtohrli",
        "how like the reference it sounds to a model of the ear, from 1 to 5",
        "gir_hf.metrics.judges.likeness:Zimtohrli",
        is_judge=True,
    ),
    Metric(
        "speaker_similarity",
        "Speaker similarity",
        "how like the reference's voice it is, from 0 to 1, by Resemblyzer's speaker encoder",
        "gir_hf.metrics.judges.speaker:SpeakerSimilarity",
        digits=3,
        speech_only=True,
        is_judge=True,
    ),
    Metric(
        "wer",
        "Word error rate",
        "the share of words that whisper-tiny hears otherwise than in the reference, from 0 to 1",
        "gir_hf.metrics.judges.words:WordErrorRate",
        digits=3,
        higher_is_better=False,
        speech_only=True,
        is_judge=True,
        is_slow=True,
    ),
    Metric(
        "lsd",
        "LSD",
        "log-spectral distance, in dB",
        "gir_hf.metrics.signals:LsdScorer",
        higher_is_better=False,
    ),
    Metric(
        "si_sdr",
        "SI-SDR",
        "the waveform's scale-invariant ratio of signal to distortion, in dB",
        "gir_hf.metrics.signals:SiSdrScorer",
    ),
    Metric(
        "stoi",
        "STOI",
        "the predicted intelligibility of speech, from 0 to 1",
        "gir_hf.metrics.signals:StoiScorer",
        digits=3,
        speech_only=True,
    ),
    Metric(
        "pesq",
        "PESQ",
        "the telephone industry's score of speech quality, from 1 to 4.6",
        "gir_hf.metrics.signals:PesqScorer",
        speech_only=True,
    ),
]
METRICS = {metric.name: metric for metric in _ENTRIES}
JUDGES = tuple(metric.name for metric in _ENTRIES if metric.is_judge)
SIGNAL_METRICS = tuple(metric.name for metric in _ENTRIES if not metric.is_judge)


def find_metric(name: str) -> Metric:
    """The entry of that name, or an error that lists the names."""
    if name not in METRICS:
        raise GIRError(f"There is no metric {name!r}. Choose from {', '.join(METRICS)}.")
    return METRICS[name]


def choose_judges(names: Iterable[str]) -> list[str]:
    """The judges that a user named, in the table's order. "all" and "none" are understood too."""
    wanted = set(names)
    if unknown := sorted(wanted - {*JUDGES, "all", "none"}):
        raise GIRError(f"{option('judges')} has no judge {unknown[0]!r}. Choose from {', '.join(JUDGES)}, all or none.")
    return [name for name in JUDGES if wanted & {name, "all"}]
