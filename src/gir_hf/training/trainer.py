"""Set a run up, or pick it up where it stopped, and finish it."""

import logging
import pkgutil
from importlib.util import find_spec
from pathlib import Path

import torch
from accelerate import Accelerator

from gir_hf.codecs.base import Codec
from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError, option
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.locks import locked
from gir_hf.core.processes import start_processes
from gir_hf.data.batches import Mix
from gir_hf.hub.publishing import Destination, TrainingPublisher
from gir_hf.inference.resynthesizer import codec_for
from gir_hf.models.base import ResynthesisModel
from gir_hf.training import suiting
from gir_hf.training.advice import next_command, verdict
from gir_hf.training.budget import Budget, Stopwatch
from gir_hf.training.checkpoints import Run
from gir_hf.training.loop import Loop, gather_with_gradient, training_dtype
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.page import PAGE_NAME, write_page
from gir_hf.training.phases import PHASES
from gir_hf.training.phases.base import Phase
from gir_hf.training.records import RunRecord, State
from gir_hf.training.resuming import check_changes, differences
from gir_hf.training.settings import Settings, Values, resolve
from gir_hf.training.sound_check import SoundCheck, describe
from gir_hf.training.starting import check_codec_of_corpus, earlier_model, new_model, open_corpora, with_dropout

log = logging.getLogger(__name__)


def train(values: Values, output: Path, *, allow_changes: bool = False, hub: HubOptions | None = None) -> bool:
    """Train in the folder `output`, or go on with the run there.

    Args:
        values (`dict`): The settings that were chosen. A resumed run keeps the others as they began.
        output (`Path`): The run's folder.
        allow_changes (`bool`, *optional*): Resume although the data or the settings differ.
        hub (`HubOptions`, *optional*): How to reach the Hub.

    Returns:
        `bool`: True at the end of the run, and False if a signal stopped it after a save.
    """
    settings = resolve(values)
    for tracker in settings.report_to:
        if find_spec(tracker) is None:
            raise GIRError(
                f"The tracker {tracker} is not installed. Run `pip install {tracker}`, "
                f"or leave out {option('report_to')}."
            )
    accelerator = start_processes(settings.device, log_with=list(settings.report_to) or None, project_dir=output)
    with locked(output, main_process=accelerator.is_main_process):
        accelerator.wait_for_everyone()
        finished = Trainer(values, Run(output), accelerator, hub or {}).train(allow_changes=allow_changes)
        accelerator.wait_for_everyone()
    return finished


class Trainer:
    """One call of `train`, in one of the processes."""

    def __init__(self, values: Values, run: Run, accelerator: Accelerator, hub: HubOptions) -> None:
        self.run = run
        self.accelerator = accelerator
        self.hub = hub
        self.checkpoint = run.last_checkpoint()
        self.earlier_record = run.read_record()
        if self.earlier_record and not (self.checkpoint or self.earlier_record.finished):
            self.earlier_record = None  # it stopped before anything was saved, so it begins again

        begun_with = self.earlier_record.settings.that_shape_weights() if self.earlier_record else None
        self.settings: Settings = resolve(values, begun_with)
        self.codec: Codec | None = None
        if self.settings.codec:
            self.codec = Codec.from_pretrained(self.settings.codec, **for_other_repository(hub, None))
        self.corpora, self.data = open_corpora(self.settings, self.codec, hub)
        self.values = values
        self.sound_check: SoundCheck | None = None
        self.publisher: TrainingPublisher | None = None

    def train(self, *, allow_changes: bool) -> bool:
        """Run to the end and return True, or return False if a signal stopped the run."""
        self._check_changes(allow_changes)
        if self._is_finished():
            log.info("%s is finished already. A higher limit would train it further.", self.run.folder)
            return True
        loop = self._set_up()
        record = self._describe()
        self.accelerator.wait_for_everyone()
        if self.accelerator.is_main_process:
            self.run.write_record(record)
            self._announce(record)
        self.accelerator.init_trackers("logs", {name: str(value) for name, value in self.settings})

        finished = loop.run(lambda: self._save(loop))
        if self.accelerator.is_main_process and finished:
            self._finish(record, loop)
        elif self.accelerator.is_main_process:
            self.run.save_model(self.model)
            log.info("Stopped and saved at step %d. The same command resumes.", loop.state.step)
        for tracker in self.accelerator.trackers:  # not end_training: a study needs the processes again
            tracker.finish()
        return finished

    def _check_changes(self, allowed: bool) -> None:
        if self.earlier_record is not None:
            changes = differences(self.earlier_record, self.settings, self.data)
            check_changes(self.run.folder, self.earlier_record, changes, allowed=allowed)

    def _is_finished(self) -> bool:
        """Whether the run has ended, and this call's limits leave it no further step."""
        if self.earlier_record is None or not self.earlier_record.finished:
            return False
        if not differences(self.earlier_record, self.settings, self.data):
            return True
        if self.checkpoint is None:
            raise GIRError(
                f"{self.run.folder} has no checkpoint left to go on from. "
                f"Choose a new {option('output')}, with {option('init')} {self.run.folder}."
            )
        return Budget(self.settings).progress(self.run.read_state(self.checkpoint)) >= 1

    def _find_codec(self, model: ResynthesisModel | None) -> Codec:
        """Open the codec that the model names or holds, or else the corpus's, unless one is open."""
        if self.codec is None and model is not None:
            self.codec = codec_for(model, Path(model.name_or_path), None, self.hub)
        elif self.codec is None:
            named = self.corpora[0].record
            if named["codec"] is None:
                raise GIRError(f"The corpus does not say where its codec is. Give {option('codec')}.")
            self.codec = Codec.from_pretrained(
                named["codec"], **for_other_repository(self.hub, named["codec_revision"])
            )
        return self.codec

    def _suited_settings(self, init: ResynthesisModel | None) -> Settings:
        """The settings, with the defaults that suit a new run's budget and codec."""
        settings = self.settings
        if self.checkpoint or not suiting.applies_to(settings):
            return settings
        try:
            codec = self._find_codec(init)
        except GIRError as error:
            log.warning("Without its codec the model learns from tokens alone, which sounds worse. %s", error)
            return settings
        if init is not None:
            return resolve(self.values, suiting.for_fine_tuning(init.config, codec))
        size_is_chosen = self.values.get("size") is not None
        defaults = suiting.for_new_model(settings, codec, self.accelerator.device, size_is_chosen=size_is_chosen)
        return resolve(self.values, defaults)

    def _agree_on_dropout(self, init: ResynthesisModel) -> ResynthesisModel:
        """A dropout that was chosen goes into the model. Otherwise the model's goes into the run's record."""
        if self.values.get("dropout") is not None:
            return with_dropout(init, self.settings.dropout)
        self.settings = self.settings.model_copy(update={"dropout": init.config.dropout})
        return init

    def _set_up(self) -> Loop:
        accelerator = self.accelerator
        source = self.checkpoint or self.settings.init
        model = earlier_model(source, self.settings, self.corpora, self.hub) if source else None
        self.settings = self._suited_settings(model)
        if model is not None and not self.checkpoint:
            model = self._agree_on_dropout(model)
        settings = self.settings
        if settings.batch_size % accelerator.num_processes:
            raise GIRError(
                f"{option('batch_size')} {settings.batch_size} is the global one, "
                f"and must divide among {accelerator.num_processes} processes."
            )
        model = model or new_model(settings, self.corpora)
        model.config.waveform_defaults = None  # they were chosen for other weights
        self.model = model.to(accelerator.device).train()
        phases = self._make_phases()
        if settings.activation_checkpointing:
            model.activation_checkpointing_enable({"use_reentrant": False})

        optimizer = Optimizer(model, settings, accelerator.device)
        state = State.at_start()
        if self.checkpoint:
            state = self.run.resume(self.checkpoint, optimizer)
            log.info("Resuming %s from step %d.", self.run.folder, state.step)
        if accelerator.is_main_process:
            self._set_up_reporting()
        return Loop(model, phases, optimizer, settings, state, accelerator)

    def _set_up_reporting(self) -> None:
        if self.settings.push_to:
            destination = Destination(self.settings.push_to, self.settings.private, self.hub.get("token"))
            self.publisher = TrainingPublisher(destination, self.run.folder, self._find_codec(self.model))
        if self.settings.calibration_clips:
            try:
                codec = self._find_codec(self.model).to(self.model.device)
                self.sound_check = SoundCheck(self.model, codec, self.corpora, self.settings, self.hub)
            except GIRError as error:  # the weights can be trained all the same
                log.warning("The model's sound will not be judged. %s", error)

    def _make_phases(self) -> dict[str, Phase]:
        model = self.model
        classes = {name: pkgutil.resolve_name(PHASES[name].phase_class) for name in self.settings.shares}
        holds_codec = model.config.codec is None and (Path(model.name_or_path) / "codec").is_dir()
        if holds_codec or any(phase_class.needs_codec(self.settings) for phase_class in classes.values()):
            self._find_codec(model)
        if self.codec is not None:  # the checkpoints must say where it is
            check_codec_of_corpus(f"the codec {self.codec.name}", self.codec.codebooks, self.corpora[0])
            self.codec.to(model.device)
            model.config.codec = self.codec.name
            model.config.codec_revision = self.codec.revision
            model.config.codec_adapter = self.codec.adapter_name

        mix = Mix(self.corpora, [use.weight for use in self.data], self.settings.crop_frames, self.settings.seed)
        gather = gather_with_gradient(self.accelerator)
        phases = {
            name: phase_class(model, self.codec, mix, self.settings, gather) for name, phase_class in classes.items()
        }
        for phase in phases.values():
            torch.manual_seed(self.settings.seed)
            phase.prepare_model()
        return phases

    def _describe(self) -> RunRecord:
        return RunRecord(
            format_version=RunRecord.NEWEST_VERSION,
            settings=self.settings,
            data=self.data,
            hardware=processor_name(self.accelerator.device),
            processes=self.accelerator.num_processes,
            optimizer=self.settings.optimizer,
            dtype=training_dtype(self.settings, self.accelerator.device),
            parameters=self.model.num_parameters(),
        )

    def _announce(self, record: RunRecord) -> None:
        recipe = f"{self.settings.recipe}, {'from ' + self.settings.init if self.settings.init else self.settings.size}"
        log.info("%s: %.1fM parameters, %s on %s.", recipe, record.parameters / 1e6, record.dtype, self.model.device)
        log.info("Phases: %s.", ", then ".join(f"{name} {share:.0%}" for name, share in self.settings.shares.items()))
        log.info("Each validation rewrites %s.", self.run.folder / PAGE_NAME)

    def _write_page(self, state: State, status: str) -> None:
        examples = self.sound_check.examples if self.sound_check else []
        write_page(self.run.folder, state.history, examples, self.codec.sampling_rate if self.codec else 0, status)

    def _save(self, loop: Loop) -> None:
        state = loop.state
        if self.sound_check is not None:
            scores = state.history[-1].scores = self.sound_check.compare()
            log.info("  Restored against plain, from one codebook: %s.", describe(scores))
            self.accelerator.log(
                {f"validation/{name}": score.restored for name, score in scores.items()}, step=state.step
            )
        path = self.run.save_checkpoint(self.model, loop.optimizer, state, self.settings.keep_last)
        self._write_page(state, f"Step {state.step}, {min(loop.budget.progress(state), 1):.0%} of the run.")
        if self.publisher is not None:
            self.publisher.push(path)

    def _calibrate(self, sound_check: SoundCheck, loop: Loop) -> None:
        stopwatch = Stopwatch()
        try:
            if not sound_check.examples:  # a resumed run that had no step left
                sound_check.compare()
            sound_check.calibrate(loop.budget.calibration_deadline(loop.state, stopwatch))
        except GIRError as error:
            log.warning("%s The last validation's defaults stay; `gir calibrate` can choose them all.", error)
        seconds, core_seconds = stopwatch.read()
        loop.state.seconds += seconds
        loop.state.core_seconds += core_seconds

    def _finish(self, record: RunRecord, loop: Loop) -> None:
        if self.sound_check is not None:
            self.run.save_model(self.model)  # in case Ctrl-C ends the calibration
            self._calibrate(self.sound_check, loop)
        self.run.save_model(self.model)
        summary = f"Finished after {loop.state.step} steps. {verdict(self.model.config)}"
        self._write_page(loop.state, summary)
        self.run.write_record(record, loop.state)
        log.info("%s\nNext: %s", summary, next_command(self.model.config, self.settings, self.run.folder))
        if self.publisher is not None:
            self.publisher.push(self.run.folder)
