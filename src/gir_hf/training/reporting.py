"""Tell how a run is going and how it ended: in the log, on its page, in its card, to trackers and on the Hub."""

import logging
import time
from collections.abc import Callable
from contextlib import suppress

from gir_hf.core.errors import GIRError, first_line, option, quoted
from gir_hf.core.runs import PLAIN, State
from gir_hf.evaluation.calibration import Calibration
from gir_hf.hub.cards import write_card
from gir_hf.hub.publishing import OWED, Destination, TrainingPublisher, local_name
from gir_hf.models.auto import load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.loop import Budget
from gir_hf.training.page import write_page
from gir_hf.training.phases.pitch import voice_sample
from gir_hf.training.settings import LIMITS
from gir_hf.training.sound_check import PROMPTED, SoundCheck
from gir_hf.training.stages import Stage

log = logging.getLogger(__name__)
LONGER = 3  # times the limit, for a model that does not help yet
PUSH_SECONDS = 3600  # every upload stays in the repository's history, where it counts as storage
MOST_PUSHES = 10


def _publisher(stage: Stage, model: ResynthesisModel) -> TrainingPublisher:
    settings = stage.settings
    destination = Destination(str(settings.push_to), settings.private, stage.materials.hub.get("token"))
    codec = stage.materials.find_codec()
    return TrainingPublisher(destination, stage.run.top, model, codec, deletes=settings.push_deletes)


def push_finished(stage: Stage) -> None:
    """Upload a finished run's model, if that is asked for and has not succeeded yet."""
    top = stage.run.top
    if stage.settings.push_to and (top / OWED).exists():
        try:
            _publisher(stage, load_model(top)).push_final()
        except GIRError as error:
            raise GIRError(f"{error} The model is safe in {top}, and the same command uploads it.") from None


class Reporter:
    """All that the main process does beside training and saving."""

    def __init__(self, stage: Stage, model: ResynthesisModel) -> None:
        self.stage = stage
        self.model = model
        self.run = stage.run
        self.settings = stage.settings
        self.publisher: TrainingPublisher | None = None
        self.sound_check: SoundCheck | None = None
        try:
            if self.settings.calibration_clips:
                self.sound_check = self._make_sound_check()
        except GIRError as error:  # the weights can be trained all the same
            log.warning("The model's sound will not be judged. %s", error)

    def _make_sound_check(self) -> SoundCheck:
        materials = self.stage.materials
        codec = materials.find_codec().to(self.model.device)
        sound_check = SoundCheck(self.model, codec, materials.corpora, self.settings, materials.hub)
        if self.settings.init:
            try:
                prompt = voice_sample(materials.corpora[0]) if self.settings.one_voice else None
                sound_check.add_start(materials.reopen_start(), self.settings.init, prompt)
            except GIRError as error:
                log.warning("The model is compared with the plain decode alone. %s", error)
        return sound_check

    def start_publishing(self) -> None:
        """Make sure that the Hub takes the model, if it is to go there."""
        if self.settings.push_to:
            self.publisher = _publisher(self.stage, self.model)

    def _write_page(self, state: State, status: str, calibration: Calibration | None = None) -> None:
        examples = self.sound_check.examples if self.sound_check else []
        rate = self.sound_check.codec.sampling_rate if self.sound_check else 0
        write_page(self.run.folder, state.history, examples, rate, status, calibration)

    def _compare(self, sound_check: SoundCheck, state: State, step: int) -> None:
        """Score the model, which is that of `step`, into that step's entry of the history."""
        entry = next(entry for entry in state.history if entry.step == step)
        entry.against = sound_check.compare()
        scores = {f"validation/{name}": score.restored for name, score in entry.against[PLAIN].items()}
        self.stage.accelerator.log(scores, step=state.step)

    def validated(self, state: State, progress: float) -> None:
        """Report on a checkpoint. A run with `patience` validates too often for the judges, so they wait."""
        if self.sound_check is not None and not self.settings.patience:
            self._compare(self.sound_check, state, state.step)
            for sentence in self.sound_check.sentences():
                log.info("  %s", sentence)
        self._write_page(
            state, f"Step {state.step}, {progress:.0%} of the run, as of {time.strftime('%Y-%m-%d %H:%M')}."
        )
        if self.publisher is not None and progress < 1:
            minutes = self.settings.push_minutes
            usual = max(PUSH_SECONDS, state.seconds / max(progress, 1e-9) / MOST_PUSHES)
            self.publisher.push_if_due(self.run.folder, usual if minutes is None else 60 * minutes)

    def stopped(self, state: State, progress: float) -> None:
        """Report that a signal ended the run."""
        status = f"Stopped and saved at step {state.step}, {progress:.0%} of the run. The same command resumes."
        self._write_page(state, status)
        write_card(self.model, self.run.folder, self.run.top)
        log.info("%s", status)

    def failed(self, state: State, error: BaseException) -> None:
        """Put the reason for a run's end on its page, if the disk allows."""
        with suppress(OSError):
            self._write_page(state, f"Stopped at step {state.step} by an error: {first_line(error)}")

    def calibrate(self, state: State, step: int, out_of_time: Callable[[], bool]) -> Calibration | None:
        """Judge the final weights, which are those of `step`, and choose their defaults."""
        if self.sound_check is None:
            return None
        try:
            if not self.sound_check.examples:
                self._compare(self.sound_check, state, step)
            if self.settings.one_voice and not self.sound_check.calibration_sets:  # as is usual for a minute of speech
                return None
            return self.sound_check.calibrate(out_of_time)
        except GIRError as error:
            log.warning("%s", error)
            return None

    def finished(self, state: State, step: int, calibration: Calibration | None) -> None:
        """Report the end of a run whose weights are those of `step`."""
        summary = f"Finished after {state.step} steps."
        if step != state.step:
            kept = f"those of step {step}" if step else "those that it began with"
            summary += f" The loss on held-out audio had stopped falling, so the weights are {kept}."
        verdict, next_step = self._advice(calibration, state)
        against_others = self.sound_check.sentences(but=PLAIN) if self.sound_check else []
        verdict = " ".join([*against_others, verdict])
        if self._prompt_serves_better(step):
            found = verdict if step else "It learned nothing of this voice."
            verdict = f"{found} A prompt serves this voice better. A new run on more speech may change that."
            next_step = f"gir restore IN -o OUT --model {quoted(str(self.settings.init))} --prompt RECORDING"
        self._write_page(state, f"{summary} {verdict}", calibration)
        write_card(self.model, self.run.folder, self.run.top)
        log.info("%s", f"{summary} {verdict}\nNext: {next_step}" if self.stage.is_last else summary)
        if self.stage.is_last and self.model.refiner is not None and state.history[-1].phase not in ("voice", "pitch"):
            log.warning(
                "The refiner no longer fits the weights beneath it. To fit it again: gir train --init %s --data %s "
                "-o NEW_RUN",
                local_name(self.run.top),
                " ".join(map(quoted, self.settings.data)),
            )

    def _prompt_serves_better(self, step: int) -> bool:
        """Whether a voice was to be learned, and the run learned nothing, or sounds worse than its prompted start."""
        verdict = self.sound_check.verdicts.get(PROMPTED) if self.sound_check else None
        is_worse = verdict is not None and verdict.kind == "worse"
        return bool(self.settings.one_voice and self.settings.init) and (step == 0 or is_worse)

    def _advice(self, calibration: Calibration | None, state: State) -> tuple[str, str]:
        """Whether the model helps, and what to run next."""
        run = local_name(self.run.top)
        defaults = self.model.config.waveform_defaults
        calibrate = f"gir calibrate {run} --data VALIDATION_AUDIO"
        restore = f"gir restore IN -o OUT --model {run}"
        if calibration is None or calibration.untested == list(calibration.findings):
            if defaults is None and self.model.config.follows_paper:
                return "The model restores by the paper's rule, which was not tested against the plain decode.", restore
            left = "has no waveform defaults" if defaults is None else "keeps the defaults of its earlier weights"
            next_step = restore if defaults and self.settings.one_voice else calibrate
            return f"The model's defaults were not tested, so it {left}.", next_step
        verdict = calibration.summary
        if calibration.helps:
            return verdict, restore + (f"\nTo test the rest: {calibrate}" if calibration.untested else "")
        if Budget(self.settings).has_stalled(state):
            return verdict, "a new run with more audio"
        if self.run.stage:
            return verdict, "the same command, with a higher limit" + ("" if self.stage.plan else " in the last stage")
        limits = {name: limit for name in LIMITS if (limit := getattr(self.settings, name))}
        flags = (f"{option(name)} {LONGER * limit:.10g}" for name, limit in limits.items())
        return verdict, f"the same command with {' '.join(flags)}"
