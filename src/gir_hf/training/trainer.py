"""Set a run up, or pick it up where it stopped, and finish it."""

import logging
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from accelerate import Accelerator, DistributedDataParallelKwargs

from gir_hf.core.cards import is_hub_id
from gir_hf.core.costs import clocks
from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError, option
from gir_hf.core.files import locked, write_json
from gir_hf.core.locations import HubOptions
from gir_hf.core.processes import gather_with_gradient, start_processes
from gir_hf.core.runs import RunRecord, State
from gir_hf.data.corpus import Mix
from gir_hf.models.auto import load_model
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.loop import Budget, Loop
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.page import PAGE_NAME
from gir_hf.training.phases.base import DecoderPhase, Phase, TokenPhase
from gir_hf.training.phases.pitch import PitchPhase
from gir_hf.training.phases.voice import VoicePhase
from gir_hf.training.reporting import Reporter, push_finished
from gir_hf.training.settings import Job, Settings, Values
from gir_hf.training.stages import Stage, stages_of
from gir_hf.training.starting import Materials, check_codec_of_corpus, new_model

log = logging.getLogger(__name__)
PROJECT = "gir_hf"  # as the trackers know it
PHASE_CLASSES: dict[str, type[Phase]] = {
    "tokens": TokenPhase,
    "decoder": DecoderPhase,
    "voice": VoicePhase,
    "pitch": PitchPhase,
}


def processes_for(chosen: Values | Sequence[Values]) -> Accelerator:
    """Join the processes that are to train with these settings."""
    return start_processes(Job.model_validate(chosen[0] if isinstance(chosen, Sequence) else chosen).device)


def train(
    chosen: Values | Sequence[Values], output: Path, *, allow_changes: bool = False, hub: HubOptions | None = None
) -> bool:
    """Train in `output` with the chosen settings, or each stage's, or resume there. False means a signal stopped it."""
    processes = processes_for(chosen)
    with locked(output, main_process=processes.is_main_process):
        processes.wait_for_everyone()
        for stage in stages_of(chosen, output, partial(Materials, hub=hub or {})):
            finished = Trainer(stage).train(allow_changes=allow_changes)
            processes.wait_for_everyone()
            if not finished:
                break
        if stage.run.stage and processes.is_main_process:
            stage.run.show_at_top()
        if finished and processes.is_main_process:
            push_finished(stage)
    return finished


class Trainer:
    """One run, or one stage of a run, in one of the processes."""

    def __init__(self, stage: Stage) -> None:
        self.stage = stage
        self.run = stage.run
        self.settings = stage.settings
        self.materials = stage.materials
        self.accelerator = stage.accelerator

    def train(self, *, allow_changes: bool) -> bool:
        """Run to the end and return True, or return False if a signal stopped the run."""
        if self.is_finished(allow_changes):
            return True
        self.run.check_no_later_stage()
        loop = self.set_up()
        record = self._describe(loop)
        reporter = Reporter(self.stage, loop.model) if self.accelerator.is_main_process else None
        if reporter is not None:
            reporter.start_publishing()
        self.accelerator.wait_for_everyone()
        if reporter is not None:
            self.run.write_record(record)
            if reporter.publisher is not None:
                reporter.publisher.owe_final_model()
            self.announce(loop)
            log.info("Each validation rewrites %s.", self.run.folder / PAGE_NAME)
        self._start_trackers()

        try:
            finished = loop.run(lambda: self._save(loop, reporter))
            if reporter is not None and finished:
                self._finish(record, loop, reporter)
        except (Exception, KeyboardInterrupt) as error:
            if reporter is not None:
                reporter.failed(loop.state, error)
            raise
        if reporter is not None and not finished:
            self.run.save_model(loop.model)
            reporter.stopped(loop.state, loop.budget.progress(loop.state))
        if reporter is not None and reporter.publisher is not None:
            reporter.publisher.wait()
        for tracker in self.accelerator.trackers:  # not end_training: a later run needs the processes again
            tracker.finish()
        return finished

    def is_finished(self, allow_changes: bool) -> bool:
        """Whether the run has ended, and these limits leave it no further step. Refuses changes that cannot be made."""
        record = self.stage.record
        if record is None:
            return False
        has_changes = self.run.check_changes(record, self.settings, self.materials.uses, allowed=allow_changes)
        if not record.finished:
            return False
        budget = Budget(self.settings)
        state = self.run.read_state(self.stage.checkpoint) if self.stage.checkpoint else None
        if state and has_changes and not budget.is_over(state):
            return False
        more = ""
        if self.stage.is_last and state and not budget.has_stalled(state):
            more = " A higher limit would train it further."
            if state.step == self.settings.enough_steps:
                more = f" To train for longer, start a new run with a higher {option('enough_steps')}."
        log.info("%s is finished already.%s", self.run.folder, more)
        return True

    def set_up(self) -> Loop:
        """Make the model, its phases and its optimiser, as they were at the last checkpoint if there is one."""
        settings = self.settings
        accelerator = self.accelerator
        for name in ("batch_size", "decoder_batch_size"):
            if (getattr(settings, name) or 0) % accelerator.num_processes:
                raise GIRError(
                    f"{option(name)} {getattr(settings, name)} is the global one, "
                    f"and must divide among {accelerator.num_processes} processes."
                )
        model = self._starting_model().to(accelerator.device).train()
        if accelerator.is_main_process:  # which alone saves it
            self.materials.record_loudness(model.config)
        phases = self._make_phases(model)
        if settings.activation_checkpointing:
            model.activation_checkpointing_enable({"use_reentrant": False})

        optimizer = Optimizer(model, settings, accelerator.device)
        state = State.at_start()
        if self.stage.checkpoint:
            state = self.run.resume(self.stage.checkpoint, optimizer)
            log.info("Resuming %s from step %d.", self.run.folder, state.step)
        # Only a new model's token phase is sure to use every parameter.
        some_unused = bool(list(phases) != ["tokens"] or settings.init or self.stage.earlier_stages)
        accelerator.ddp_handler = DistributedDataParallelKwargs(find_unused_parameters=some_unused)
        return Loop(model, phases, optimizer, settings, state, accelerator)

    def _starting_model(self) -> ResynthesisModel:
        model = self.materials.model
        if model is None:
            return new_model(self.settings, self.materials.corpora)
        if model.config.dropout != self.settings.dropout:  # the layers take theirs when they are built
            model.config.dropout = self.settings.dropout
            weights = model.state_dict()
            model = self.materials.model = type(model)(model.config)
            model.load_state_dict(weights)
        if self.stage.checkpoint and (self.run.top / "config.json").exists():  # calibration writes no checkpoint
            model.config.waveform_defaults = type(model.config).from_pretrained(self.run.top).waveform_defaults
        return model

    def _make_phases(self, model: ResynthesisModel) -> dict[str, Phase]:
        materials = self.materials
        classes = {name: PHASE_CLASSES[name] for name in self.settings.shares}
        holds_codec = model.config.codec is None and (Path(model.name_or_path) / "codec").is_dir()
        if holds_codec or any(phase_class.needs_codec(self.settings) for phase_class in classes.values()):
            materials.find_codec()
        if (codec := materials.codec) is not None:  # the checkpoints must say where it is
            check_codec_of_corpus(f"the codec {codec.name}", codec.codebooks, materials.corpora[0])
            codec.to(model.device)
            model.config.codec = codec.name
            model.config.codec_revision = codec.revision
            model.config.codec_adapter = codec.adapter_name

        weights = [use.weight for use in materials.uses]
        mix = Mix(materials.corpora, weights, self.settings.crop_frames, self.settings.seed)
        if self.settings.patience and not mix.has_validation:
            raise GIRError(
                f"{option('patience')} needs validation clips, and the corpora have none. "
                f"Give {option('patience')} 0, or the audio itself as {option('data')}."
            )
        gather = partial(gather_with_gradient, self.accelerator)
        phases = {name: phase_class(model, codec, mix, self.settings, gather) for name, phase_class in classes.items()}
        for phase in phases.values():
            torch.manual_seed(self.settings.seed)
            phase.prepare_model()
        return phases

    def _describe(self, loop: Loop) -> RunRecord[Settings]:
        return RunRecord[Settings](
            format_version=RunRecord.NEWEST_VERSION,
            settings=self.settings,
            data=self.materials.uses,
            hardware=processor_name(self.accelerator.device),
            processes=self.accelerator.num_processes,
            optimizer=self.settings.optimizer,
            dtype=loop.dtype,
            parameters=loop.model.num_parameters(),
            base_model=self.settings.init if is_hub_id(self.settings.init or "") else None,
            base_weights=self.materials.start_digest,
            earlier_stages=[stage.as_finished_stage() for stage in self.stage.earlier_stages],
            plan=self.stage.plan,
        )

    def _start_trackers(self) -> None:
        name = self.run.top.resolve().name + (f", stage {self.run.stage}" if self.run.stage else "")
        self.accelerator.init_trackers(
            os.environ.get("WANDB_PROJECT") or PROJECT,
            {setting: str(value) for setting, value in self.settings},
            init_kwargs={"wandb": {"name": name, "dir": str(self.run.folder)}},
        )

    def announce(self, loop: Loop) -> None:
        """Log what is to be trained, and how."""
        settings = self.settings
        if self.run.stage:
            log.info("Stage %d.", self.run.stage)
        recipe = f"{settings.recipe}, {'from ' + settings.init if settings.init else settings.size}"
        log.info(
            "%s: %.1fM parameters, %s on %s.", recipe, loop.model.num_parameters() / 1e6, loop.dtype, loop.model.device
        )
        if self.stage.presets:
            log.info("Presets: %s.", "; ".join(self.stage.presets))
        if settings.one_voice:
            log.info(
                "This learns one person's voice, which needs their consent. The model will hold up to a minute of "
                "their speech. If many people speak, start a new run with --no-one-voice."
            )
        log.info("Phases: %s.", ", then ".join(f"{name} {share:.0%}" for name, share in settings.shares.items()))

    def _save(self, loop: Loop, reporter: Reporter | None) -> None:
        """The checkpoint comes first, and after a signal alone: a launcher allows only 30 s."""
        state = loop.state
        if reporter is None:
            return
        checkpoint = self.run.save_checkpoint(loop.model, loop.optimizer, state, self.settings.keep_last)
        if not loop.stopping:
            reporter.validated(state, loop.budget.progress(state))
            write_json(checkpoint / "state.json", state.model_dump())  # now with its scores

    def _finish(self, record: RunRecord[Settings], loop: Loop, reporter: Reporter) -> None:
        state = loop.state
        step = state.step
        if self.settings.patience and state.best_step is not None:
            step = state.best_step
            loop.model.load_state_dict(load_model(self.run.best_checkpoint(state)).state_dict())
        self.run.save_model(loop.model)  # in case Ctrl-C ends the calibration
        calibration = reporter.calibrate(state, step, loop.budget.calibration_deadline(state))
        seconds, core_seconds = (clocks() - loop.counted_until).tolist()
        state.seconds += seconds
        state.core_seconds += core_seconds
        self.run.save_model(loop.model)
        self.run.write_record(record, state)
        reporter.finished(state, step, calibration)
