"""Set a run up, or pick it up where it stopped, and finish it."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from accelerate import DistributedDataParallelKwargs

from gir_hf.codecs.base import Codec
from gir_hf.core.cards import is_hub_id
from gir_hf.core.devices import processor_name
from gir_hf.core.errors import GIRError, option, quoted
from gir_hf.core.files import locked, write_json
from gir_hf.core.locations import HubOptions, for_other_repository
from gir_hf.core.processes import gather_with_gradient, start_processes
from gir_hf.core.runs import RunRecord, State
from gir_hf.data.corpus import Mix
from gir_hf.evaluation.calibration import Calibration
from gir_hf.hub.publishing import Destination, TrainingPublisher, local_name
from gir_hf.inference.resynthesizer import codec_for
from gir_hf.models.base import ResynthesisModel
from gir_hf.models.recipes import RECIPES
from gir_hf.training.checkpoints import Run
from gir_hf.training.loop import Budget, Loop, clocks
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.page import PAGE_NAME, write_page
from gir_hf.training.phases.base import DecoderPhase, Phase, TokenPhase
from gir_hf.training.phases.voice import VoicePhase
from gir_hf.training.presets import preset_values, presets_for
from gir_hf.training.settings import LIMITS, Job, Settings, Values, overlay, resolve
from gir_hf.training.sound_check import SoundCheck
from gir_hf.training.starting import check_codec_of_corpus, earlier_model, new_model, open_corpora

log = logging.getLogger(__name__)
LONGER = 3  # times the limit, for a model that does not help yet
PHASE_CLASSES: dict[str, type[Phase]] = {"tokens": TokenPhase, "decoder": DecoderPhase, "voice": VoicePhase}


def train(
    chosen: Values | Sequence[Values], output: Path, *, allow_changes: bool = False, hub: HubOptions | None = None
) -> bool:
    """Train in `output` with the chosen settings, or each stage's, or resume there. False means a signal stopped it."""
    stages = dict(enumerate(chosen, 1)) if isinstance(chosen, Sequence) else {0: chosen}
    last = max(stages)
    processes = start_processes(Job.model_validate(stages[last]).device)
    with locked(output, main_process=processes.is_main_process):
        processes.wait_for_everyone()
        for stage, values in stages.items():
            run = Run(output, stage)
            finished = Trainer(values, run, hub or {}, is_last_stage=stage == last).train(allow_changes=allow_changes)
            processes.wait_for_everyone()
            if not finished:
                break
        if run.stage and processes.is_main_process:
            run.show_at_top()
    return finished


class Trainer:
    """One run, or one stage of a run, in one of the processes."""

    def __init__(self, chosen: Values, run: Run, hub: HubOptions, *, is_last_stage: bool) -> None:
        self.run = run
        self.hub = hub
        self.is_last_stage = is_last_stage
        self.earlier_stages = [Run(run.top, stage) for stage in range(1, run.stage)]
        self.earlier_record = run.read_record()
        self.checkpoint = run.last_checkpoint()
        begun_with = self.earlier_record.settings.that_shape_weights() if self.earlier_record else {}

        job = Job.model_validate(overlay(begun_with, chosen))
        self.accelerator = start_processes(job.device, log_with=list(job.report_to) or None, project_dir=run.folder)
        self.codec = Codec.from_pretrained(job.codec, **for_other_repository(hub, None)) if job.codec else None
        self.corpora, self.data = open_corpora(job, self.codec, hub)
        source = self.earlier_stages[-1].folder if self.earlier_stages else job.init
        self.init = earlier_model(source, job, self.corpora, hub) if source and not begun_with else None
        self.presets: list[str] = []
        self.settings = resolve(chosen, begun_with or self._defaults(job, chosen))
        self.sound_check: SoundCheck | None = None
        self.publisher: TrainingPublisher | None = None

    def _defaults(self, job: Job, chosen: Values) -> dict[str, object]:
        """What a new run takes from the model that it starts from, and from the presets."""
        config = self.init.config if self.init else None
        kept: dict[str, object] = {"dropout": config.dropout, "crop_frames": config.window} if config else {}
        is_laid_out = self.run.stage or chosen.get("voice_share")
        if is_laid_out or not RECIPES[job.recipe].suits_budget:
            return kept
        try:
            codec = self._find_codec(self.init) if job.calibration_clips else None
        except GIRError as error:
            log.warning("Without its codec the model learns from tokens alone, which sounds worse. %s", error)
            codec = None
        self.presets = presets_for(job, codec, self.accelerator.device, config)
        return kept | preset_values(self.presets, chosen, codec, config)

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

    def train(self, *, allow_changes: bool) -> bool:
        """Run to the end and return True, or return False if a signal stopped the run."""
        if self._is_finished(allow_changes):
            more = " A higher limit would train it further." if self.is_last_stage else ""
            log.info("%s is finished already.%s", self.run.folder, more)
            return True
        self.run.check_no_later_stage()
        loop = self._set_up()
        record = self._describe(loop.dtype)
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
        if self.publisher is not None:
            self.publisher.wait()
        for tracker in self.accelerator.trackers:  # not end_training: a later run needs the processes again
            tracker.finish()
        return finished

    def _is_finished(self, allow_changes: bool) -> bool:
        """Whether the run has ended, and these limits leave it no further step. Refuses changes that cannot be made."""
        record = self.earlier_record
        if record is None:
            return False
        has_changes = self.run.check_changes(record, self.settings, self.data, allowed=allow_changes)
        if record.finished and has_changes and self.checkpoint:
            return Budget(self.settings).progress(self.run.read_state(self.checkpoint)) >= 1
        return bool(record.finished)

    def _set_up(self) -> Loop:
        settings = self.settings
        accelerator = self.accelerator
        if settings.batch_size % accelerator.num_processes:
            raise GIRError(
                f"{option('batch_size')} {settings.batch_size} is the global one, "
                f"and must divide among {accelerator.num_processes} processes."
            )
        self.model = self._starting_model().to(accelerator.device).train()
        phases = self._make_phases()
        if settings.activation_checkpointing:
            self.model.activation_checkpointing_enable({"use_reentrant": False})

        optimizer = Optimizer(self.model, settings, accelerator.device)
        state = State.at_start()
        if self.checkpoint:
            state = self.run.resume(self.checkpoint, optimizer)
            log.info("Resuming %s from step %d.", self.run.folder, state.step)
        if accelerator.is_main_process:
            self._set_up_reporting()
        # Only a new model's token phase is sure to use every parameter.
        some_unused = bool(list(phases) != ["tokens"] or settings.init or self.earlier_stages)
        accelerator.ddp_handler = DistributedDataParallelKwargs(find_unused_parameters=some_unused)
        return Loop(self.model, phases, optimizer, settings, state, accelerator)

    def _starting_model(self) -> ResynthesisModel:
        if self.checkpoint:
            return earlier_model(self.checkpoint, self.settings, self.corpora, self.hub)
        if self.init is None:
            return new_model(self.settings, self.corpora)
        if self.init.config.dropout != self.settings.dropout:  # the layers take theirs when they are built
            self.init = type(self.init).from_pretrained(self.init.name_or_path, dropout=self.settings.dropout)
        return self.init

    def _set_up_reporting(self) -> None:
        if self.settings.push_to:
            destination = Destination(self.settings.push_to, self.settings.private, self.hub.get("token"))
            self.publisher = TrainingPublisher(destination, self.run.top, self.model, self._find_codec(self.model))
        if self.settings.calibration_clips:
            try:
                codec = self._find_codec(self.model).to(self.model.device)
                self.sound_check = SoundCheck(self.model, codec, self.corpora, self.settings, self.hub)
            except GIRError as error:  # the weights can be trained all the same
                log.warning("The model's sound will not be judged. %s", error)

    def _make_phases(self) -> dict[str, Phase]:
        model = self.model
        classes = {name: PHASE_CLASSES[name] for name in self.settings.shares}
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
        gather = partial(gather_with_gradient, self.accelerator)
        phases = {
            name: phase_class(model, self.codec, mix, self.settings, gather) for name, phase_class in classes.items()
        }
        for phase in phases.values():
            torch.manual_seed(self.settings.seed)
            phase.prepare_model()
        return phases

    def _describe(self, dtype: str) -> RunRecord[Settings]:
        return RunRecord[Settings](
            format_version=RunRecord.NEWEST_VERSION,
            settings=self.settings,
            data=self.data,
            hardware=processor_name(self.accelerator.device),
            processes=self.accelerator.num_processes,
            optimizer=self.settings.optimizer,
            dtype=dtype,
            parameters=self.model.num_parameters(),
            base_model=self.settings.init if is_hub_id(self.settings.init or "") else None,
            earlier_stages=[stage.as_finished_stage() for stage in self.earlier_stages],
        )

    def _announce(self, record: RunRecord[Settings]) -> None:
        if self.run.stage:
            log.info("Stage %d.", self.run.stage)
        recipe = f"{self.settings.recipe}, {'from ' + self.settings.init if self.settings.init else self.settings.size}"
        log.info("%s: %.1fM parameters, %s on %s.", recipe, record.parameters / 1e6, record.dtype, self.model.device)
        if self.presets:
            log.info("Presets: %s.", "; ".join(self.presets))
        log.info("Phases: %s.", ", then ".join(f"{name} {share:.0%}" for name, share in self.settings.shares.items()))
        log.info("Each validation rewrites %s.", self.run.folder / PAGE_NAME)

    def _write_page(self, state: State, status: str) -> None:
        examples = self.sound_check.examples if self.sound_check else []
        write_page(self.run.folder, state.history, examples, self.codec.sampling_rate if self.codec else 0, status)

    def _save(self, loop: Loop) -> None:
        """The checkpoint comes first, and after a signal alone: a launcher allows only 30 s."""
        state = loop.state
        checkpoint = self.run.save_checkpoint(self.model, loop.optimizer, state, self.settings.keep_last)
        if loop.stopping:
            return
        if self.sound_check is not None:
            scores = state.history[-1].scores = self.sound_check.compare()
            write_json(checkpoint / "state.json", state.model_dump())
            log.info("  From one codebook, against the plain decode, it is %s.", self.sound_check.verdict.reason)
            self.accelerator.log(
                {f"validation/{name}": score.restored for name, score in scores.items()}, step=state.step
            )
        self._write_page(state, f"Step {state.step}, {loop.budget.progress(state):.0%} of the run.")
        if self.publisher is not None and loop.budget.progress(state) < 1:
            self.publisher.push(self.run.folder)

    def _calibrate(self, sound_check: SoundCheck, loop: Loop) -> Calibration | None:
        self.run.save_model(self.model)  # in case Ctrl-C ends the calibration
        out_of_time = loop.budget.calibration_deadline(loop.state)
        try:
            if not sound_check.examples:  # a resumed run that had no step left
                sound_check.compare()
            return sound_check.calibrate(out_of_time)
        except GIRError as error:
            log.warning("%s", error)
            return None

    def _finish(self, record: RunRecord[Settings], loop: Loop) -> None:
        calibration = self._calibrate(self.sound_check, loop) if self.sound_check else None
        seconds, core_seconds = (clocks() - loop.counted_until).tolist()
        loop.state.seconds += seconds
        loop.state.core_seconds += core_seconds
        self.run.save_model(self.model)
        verdict, next_step = self._advice(calibration)
        summary = f"Finished after {loop.state.step} steps."
        self._write_page(loop.state, f"{summary} {verdict}")
        self.run.write_record(record, loop.state)
        log.info("%s", f"{summary} {verdict}\nNext: {next_step}" if self.is_last_stage else summary)
        if self.is_last_stage and self.model.refines and loop.phase != "voice":
            log.warning(
                "The refiner no longer fits the weights beneath it. To fit it again: gir train --init %s --data %s "
                "-o NEW_RUN",
                local_name(self.run.top),
                " ".join(map(quoted, self.settings.data)),
            )
        if self.publisher is not None:
            self.publisher.push(self.run.folder, is_final=self.is_last_stage)

    def _advice(self, calibration: Calibration | None) -> tuple[str, str]:
        """Whether the model helps, and what to run next."""
        run = local_name(self.run.top)
        defaults = self.model.config.waveform_defaults
        calibrate = f"gir calibrate {run} --data VALIDATION_AUDIO"
        if calibration is None or calibration.untested == list(calibration.findings):
            left = "has no waveform defaults" if defaults is None else "keeps the defaults of its earlier weights"
            return f"The model's defaults were not tested, so it {left}.", calibrate
        verdict = calibration.summary
        if calibration.helps:
            rest = f"\nTo test the rest: {calibrate}" if calibration.untested else ""
            return verdict, f"gir restore IN -o OUT --model {run}{rest}"
        if self.run.stage:
            return verdict, "the same command, with a higher limit in the last stage"
        limits = {name: limit for name in LIMITS if (limit := getattr(self.settings, name))}
        flags = (f"{option(name)} {LONGER * limit:.10g}" for name, limit in limits.items())
        return verdict, f"the same command with {' '.join(flags)}"
