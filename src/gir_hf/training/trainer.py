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
from gir_hf.evaluation.calibration import calibrate
from gir_hf.evaluation.clips import EvaluationSet
from gir_hf.hub.publishing import Destination, TrainingPublisher
from gir_hf.inference.resynthesizer import Resynthesizer, codec_for
from gir_hf.training.checkpoints import Run
from gir_hf.training.loop import Loop, gather_with_gradient, training_dtype
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.phases import PHASES
from gir_hf.training.phases.base import Phase
from gir_hf.training.records import RunRecord, State
from gir_hf.training.resuming import check_changes, differences
from gir_hf.training.settings import Settings, Values, resolve
from gir_hf.training.starting import build_model, check_codec_of_corpus, earlier_model, new_model, open_corpora

__all__ = ["build_model", "train"]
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

    def train(self, *, allow_changes: bool) -> bool:
        """Run to the end and return True, or return False if a signal stopped the run."""
        if self._is_finished(allow_changes):
            log.info("%s is finished already. A higher limit would train it further.", self.run.folder)
            return True
        loop = self._set_up()
        record = self._describe()
        self.accelerator.wait_for_everyone()
        if self.accelerator.is_main_process:
            self.run.write_record(record)
            plan = ", then ".join(f"{name} {share:.0%}" for name, share in self.settings.shares.items())
            size = f"{record.parameters / 1e6:.1f}M parameters"
            log.info("%s: %s, %s on %s. Phases: %s.", self.settings.recipe, size, record.dtype, self.model.device, plan)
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

    def _is_finished(self, allow_changes: bool) -> bool:
        record = self.earlier_record
        if record is None:
            return False
        changes = differences(record, self.settings, self.data)
        check_changes(self.run.folder, record, changes, allowed=allow_changes)
        if changes and self.checkpoint is None:
            raise GIRError(
                f"{self.run.folder} has no checkpoint left to go on from. "
                f"Choose a new {option('output')}, with {option('init')} {self.run.folder}."
            )
        return bool(record.finished) and not changes

    def _set_up(self) -> Loop:
        settings = self.settings
        accelerator = self.accelerator
        if settings.batch_size % accelerator.num_processes:
            raise GIRError(
                f"{option('batch_size')} {settings.batch_size} is the global one, "
                f"and must divide among {accelerator.num_processes} processes."
            )
        source = self.checkpoint or settings.init
        model = earlier_model(source, settings, self.corpora, self.hub) if source else new_model(settings, self.corpora)
        self.model = model.to(accelerator.device).train()
        phases = self._make_phases()
        if settings.activation_checkpointing:
            model.activation_checkpointing_enable({"use_reentrant": False})

        self.publisher = None
        if settings.push_to and accelerator.is_main_process:
            destination = Destination(settings.push_to, settings.private, self.hub.get("token"))
            self.publisher = TrainingPublisher(destination, self.run.folder, self._find_codec())

        optimizer = Optimizer(model, settings, accelerator.device)
        state = State.at_start()
        if self.checkpoint:
            state = self.run.resume(self.checkpoint, optimizer)
            log.info("Resuming %s from step %d.", self.run.folder, state.step)
        return Loop(model, phases, optimizer, settings, state, accelerator)

    def _find_codec(self) -> Codec:
        """Open the codec that the model names or holds, unless it is open already."""
        return self.codec or codec_for(self.model, Path(self.model.name_or_path), None, self.hub)

    def _make_phases(self) -> dict[str, Phase]:
        model = self.model
        classes = {name: pkgutil.resolve_name(PHASES[name].phase_class) for name in self.settings.shares}
        holds_codec = model.config.codec is None and (Path(model.name_or_path) / "codec").is_dir()
        if holds_codec or any(phase_class.needs_codec for phase_class in classes.values()):
            self.codec = self._find_codec()
        if self.codec is not None:  # the checkpoints must say where it is
            check_codec_of_corpus(f"the codec {self.codec.name}", self.codec.codebooks, self.corpora[0])
            self.codec.to(model.device)
            model.config.codec = self.codec.name
            model.config.codec_revision = self.codec.revision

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

    def _save(self, loop: Loop) -> None:
        path = self.run.save_checkpoint(self.model, loop.optimizer, loop.state, self.settings.keep_last)
        if self.publisher is not None:
            self.publisher.push(path)

    def _calibrate(self) -> None:
        try:
            gir = Resynthesizer(self.model.eval(), self._find_codec(), device=self.model.device)
            corpora = [corpus for corpus in self.corpora if len(corpus.clips("validation"))]
            clips = -(-self.settings.calibration_clips // max(1, len(corpora)))
            sets = [EvaluationSet.from_corpus(corpus, gir.codec, clips=clips, seconds=3.0) for corpus in corpora]
            self.model.config.waveform_defaults = calibrate(gir, sets)
        except GIRError as error:  # the weights matter more: keep them
            log.warning("No waveform defaults were chosen: %s Run `gir calibrate` on the run later.", error)

    def _finish(self, record: RunRecord, loop: Loop) -> None:
        if self.settings.calibration_clips:
            self._calibrate()
        self.run.save_model(self.model)
        self.run.write_record(record, loop.state)
        log.info("Finished after %d steps. Try it: gir restore IN -o OUT --model %s", loop.state.step, self.run.folder)
        if self.publisher is not None:
            self.publisher.push(self.run.folder)
