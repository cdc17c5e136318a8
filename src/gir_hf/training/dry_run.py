"""Take a few real steps of each phase, and work out what the whole run will need. Nothing is written."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from gir_hf.core.costs import Forecast, clocks, timed
from gir_hf.core.locations import HubOptions
from gir_hf.core.runs import State
from gir_hf.data.corpus import CodeRows, Corpus
from gir_hf.data.forecast import forecast_tokenizing
from gir_hf.data.format import Options
from gir_hf.data.opening import is_corpus, open_corpus
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.checkpoints import Run
from gir_hf.training.loop import Loop
from gir_hf.training.reporting import Reporter
from gir_hf.training.settings import Job, Values
from gir_hf.training.sound_check import SoundCheck
from gir_hf.training.stages import Stage, stages_of
from gir_hf.training.starting import Materials
from gir_hf.training.trainer import Trainer

TIMED_SECONDS = 2.0  # of each phase's steps
TIMED_STEPS = (2, 30)  # the least and the most
MOST_REPEATS = 100  # of the sample that stands for all the audio
SOUNDS_IN_CALIBRATION = 6  # for each clip and number of given codebooks, as a rule


@dataclass
class Rehearsal:
    """A run that is only tried, and what its stages would have written."""

    forecast: Forecast
    model: ResynthesisModel | None = None
    corpora: dict[Path, Corpus] = field(default_factory=dict)  # by the folder that each would have


class _UnwrittenMaterials(Materials):
    """Stands in for what a real run would have put on disk: an earlier stage's model, and tokenised audio."""

    def __init__(
        self, rehearsal: Rehearsal, job: Job, model_source: str | Path | None, run: Run, hub: HubOptions
    ) -> None:
        self.rehearsal = rehearsal
        super().__init__(job, model_source, run, hub)

    def load_model(self, source: str | Path) -> ResynthesisModel:
        return self.rehearsal.model or super().load_model(source)

    def corpus_of(self, sources: list[str], folder: Path, options: Options) -> Corpus:
        if is_corpus(folder):
            return open_corpus(str(folder))
        if folder not in self.rehearsal.corpora:
            self.rehearsal.corpora[folder] = self._sample(sources, options)
        return self.rehearsal.corpora[folder]

    def _sample(self, sources: list[str], options: Options) -> Corpus:
        """The first seconds, repeated to the length of the whole, so that as much is held out."""
        codec = self.find_codec()
        began = clocks()
        rows, num_frames = forecast_tokenizing(self.rehearsal.forecast, sources, codec, options, self.hub)
        self.rehearsal.forecast.add("Starting", began - clocks())  # the real run encodes no sample
        repeats = min(math.ceil(num_frames / rows["frames"].to_numpy().sum()), MOST_REPEATS)
        record = {"codec": codec.name, "codec_revision": codec.revision, "frame_rate": codec.frame_rate}
        return Corpus(
            "", codec.codebooks, record, {"train": CodeRows(pa.concat_tables([rows] * repeats), options.codebooks)}
        )


def _bytes(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() * tensor.element_size() for tensor in tensors)


def _time_phase(loop: Loop, phase: str) -> tuple[np.ndarray, np.ndarray]:
    """The clocks of one step, and of one validation. The first step, which is slower, is left out."""
    loop.phase = phase
    first = timed(loop.step_in_phase)
    seconds = loop.accelerator.reduce(torch.tensor(first[0], dtype=torch.float32, device=loop.model.device), "mean")
    count = int(np.clip(TIMED_SECONDS / float(seconds), *TIMED_STEPS))  # all processes must take as many
    step = np.mean([timed(loop.step_in_phase) for _ in range(count)], axis=0)
    return step, timed(partial(loop.validate, num_batches=1)) * loop.settings.validation_batches


class _Simulation:
    """Walks through a stage's budget as `Loop.run` does, with measured times in place of work."""

    def __init__(self, loop: Loop, state: State, count: Callable[[str, np.ndarray], None]) -> None:
        self.loop = loop
        self.state = state
        self.count = count
        self.num_checkpoints = 0

    def spend(self, name: str, spent: np.ndarray) -> None:
        self.count(name, spent)
        self.state.seconds += spent[0]
        self.state.core_seconds += spent[1] * self.loop.accelerator.num_processes

    def train(self, times: dict[str, tuple[np.ndarray, np.ndarray]], sound_check: np.ndarray) -> None:
        state = self.state
        budget = self.loop.budget
        save_steps = self.loop.settings.save_steps
        progress = budget.progress(state)
        phase = budget.phase(state)
        while progress < 1:
            step, validation = times[phase]
            stride = min(1 + state.step // 1000, save_steps - state.step % save_steps)
            state.step += stride
            self.spend(f"Steps of the {phase} phase", stride * step)
            progress = budget.progress(state)
            last_phase, phase = phase, budget.phase(state)
            if progress == 1 or phase != last_phase or state.step % save_steps == 0:
                self.spend("Validations", validation + sound_check)
                self.num_checkpoints += 1


def _rehearse_stage(stage: Stage, forecast: Forecast, name: str, began: np.ndarray) -> ResynthesisModel:
    def count(part: str, spent: np.ndarray) -> None:
        forecast.add(name or (f"Stage {stage.run.stage}: {part}" if stage.run.stage else part), spent)

    settings = stage.settings
    trainer = Trainer(stage)
    loop = trainer.set_up()
    sound_check = Reporter(stage, loop.model).sound_check
    count("Starting", clocks() - began)
    trainer.announce(loop)
    simulation = _Simulation(loop, loop.state.model_copy(), count)
    first_step = loop.state.step
    times = {phase: _time_phase(loop, phase) for phase in settings.shares}

    own_sounds = np.zeros(2)
    if sound_check is not None:  # the rivals are scored once, and the model at each validation
        own_sounds = timed(sound_check.compare) / (1 + len(sound_check.rivals))
        simulation.spend("Validations", own_sounds * (len(sound_check.rivals) + bool(settings.patience)))
    simulation.train(times, own_sounds * (not settings.patience))
    if sound_check is not None:
        count("Calibration", _calibration(sound_check, own_sounds, loop.budget.calibration_time(simulation.state)))

    weights = _bytes(loop.model.state_dict().values())
    kept = min(simulation.num_checkpoints, settings.keep_last + 2)  # with the best, and the one being written
    forecast.disk += kept * (weights + _bytes(loop.optimizer.state().values())) + weights
    forecast.disk += weights * bool(stage.run.stage and stage.is_last)
    who = name or (f"Stage {stage.run.stage}" if stage.run.stage else "The run")
    early = ", or fewer if validation stops improving" if settings.patience else ""
    forecast.notes.append(f"{who} takes about {simulation.state.step - first_step:,} steps{early}.")
    return loop.model


def _calibration(sound_check: SoundCheck, own_sounds: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """The clocks of the calibration, which ends when it has tested everything, or at its deadline."""
    num_clips = sum(clip_set.size for clip_set in sound_check.calibration_sets)
    num_sounds = num_clips * (sound_check.model.codebooks.count - 1) * SOUNDS_IN_CALIBRATION
    whole = own_sounds / len(sound_check.examples) * num_sounds
    return whole * float(np.clip(allowed / np.maximum(whole, 1e-9), 0, 1).min())


def rehearse(
    chosen: Values | Sequence[Values],
    output: Path,
    forecast: Forecast,
    *,
    allow_changes: bool = False,
    hub: HubOptions,
    name: str = "",
) -> None:
    """Add what is left of a run to `forecast`: part by part, or as one under `name`."""
    rehearsal = Rehearsal(forecast)
    began = clocks()
    for stage in stages_of(chosen, output, partial(_UnwrittenMaterials, rehearsal, hub=hub)):
        if not Trainer(stage).is_finished(allow_changes):
            rehearsal.model = _rehearse_stage(stage, forecast, name, began)
        stage.accelerator.free_memory()
        began = clocks()
