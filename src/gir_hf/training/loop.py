"""The steps of a run and its budget, the same in one process or many."""

import logging
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from statistics import fmean

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor, nn
from tqdm.auto import tqdm

from gir_hf.core.costs import clocks, duration, memory
from gir_hf.core.devices import has_fast_bf16
from gir_hf.core.errors import GIRError, option
from gir_hf.core.processes import stop_requests
from gir_hf.core.runs import State, Validation
from gir_hf.models.base import ResynthesisModel
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.phases.base import BatchRequest, Phase
from gir_hf.training.settings import Settings

log = logging.getLogger(__name__)
BAR_FORMAT = "Training {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
CURVE_POINTS = 20  # of the training loss, between two validations
# Of a limit on time, this much is kept for choosing the waveform defaults.
CALIBRATION_SHARE = 0.12
MIN_CALIBRATION_SECONDS = 20.0
MAX_CALIBRATION_SECONDS = 600.0


class Budget:
    """The limits of a run. Steps, validations, saves and the final calibration all count."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.time = np.array([3600 * (settings.max_hours or math.inf), 60 * (settings.max_core_minutes or math.inf)])
        reserve = np.minimum(CALIBRATION_SHARE * self.time, MAX_CALIBRATION_SECONDS)
        self.training_time = self.time - reserve if settings.calibration_clips else self.time

    def progress(self, state: State) -> float:
        """The share of the nearest limit that is used up. Training ends at 1."""
        of_time = np.array([state.seconds, state.core_seconds]) / self.training_time
        steps = min(self.settings.max_steps or math.inf, self.settings.enough_steps or math.inf)
        return min(1.0, max(float(of_time.max()), state.step / steps))

    def has_stalled(self, state: State) -> bool:
        """Whether the last phase has had `patience` validations since its best one."""
        best = state.best_step
        if not self.settings.patience or best is None or state.history[-1].phase != list(self.settings.shares)[-1]:
            return False
        return sum(step > best for step in state.validation_losses) >= self.settings.patience

    def is_over(self, state: State) -> bool:
        """Whether no step is left to take."""
        return self.progress(state) >= 1 or self.has_stalled(state)

    def calibration_time(self, state: State) -> np.ndarray:
        """The `clocks` that are left for the final calibration."""
        left: np.ndarray = self.time - [state.seconds, state.core_seconds]
        if self.settings.max_steps:  # that names no time, so calibration gets its usual share of what the steps took
            left[1] = min(left[1], max(MIN_CALIBRATION_SECONDS, CALIBRATION_SHARE * state.core_seconds))
        return left

    def calibration_deadline(self, state: State) -> Callable[[], bool]:
        """Make a test of whether the final calibration, begun now, must stop."""
        deadline = clocks() + self.calibration_time(state)
        return lambda: bool((clocks() > deadline).any())

    def phase(self, state: State) -> str:
        """The phase that the run is in. It never goes back to an earlier one when a limit is raised."""
        shares = self.settings.shares
        progress = self.progress(state)
        last_seen = state.history[-1].phase if state.history else None
        start = 1.0
        for name in reversed(shares):
            start -= shares[name]
            if progress >= start or name == last_seen:
                return name
        return next(iter(shares))


def _check_finite(value: float, step: int) -> None:
    if not math.isfinite(value):
        raise GIRError(
            f"The loss or its gradient is not finite at step {step}. Training stopped, and the checkpoints "
            f"are untouched. Resume with a lower {option('learning_rate')} and {option('allow_changes')}."
        )


class Task(nn.Module):
    """The module that DDP wraps, so that every phase goes through one `forward`."""

    def __init__(self, model: ResynthesisModel, phases: dict[str, Phase]) -> None:
        super().__init__()
        self.model = model
        self.phases = phases

    def forward(self, phase: str, batch: object) -> Tensor:
        """The loss of one phase on its batch."""
        return self.phases[phase].loss(batch)


@dataclass
class Loop:
    """Steps through the phases until the budget is spent."""

    model: ResynthesisModel
    phases: dict[str, Phase]
    optimizer: Optimizer
    settings: Settings
    state: State
    accelerator: Accelerator
    stopping: bool = False  # whether a signal has asked any process to stop

    def __post_init__(self) -> None:
        self.budget = Budget(self.settings)
        self.counted_until = clocks()
        self.phase = self.budget.phase(self.state)  # of the newest step
        self.dtype = self.settings.dtype
        if self.dtype == "auto":
            self.dtype = "bf16" if has_fast_bf16(self.accelerator.device) else "fp32"
        self.task = self.accelerator.prepare(Task(self.model, self.phases))

    def _loss(self, split: str, step: int, batch_index: int) -> Tensor:
        batch_size = self.phases[self.phase].batch_size
        own_size = batch_size // self.accelerator.num_processes
        first_row = batch_index * batch_size + self.accelerator.process_index * own_size
        rng = np.random.default_rng([self.settings.seed, step, batch_index])
        batch = self.phases[self.phase].draw(BatchRequest(split, step, range(first_row, first_row + own_size), rng))
        with torch.autocast(self.accelerator.device.type, torch.bfloat16, enabled=self.dtype == "bf16"):
            loss: Tensor = self.task(self.phase, batch)
        return loss

    def step(self) -> float:
        """Take the run's next optimiser step, and return its loss."""
        self.phase = self.budget.phase(self.state)
        return self.step_in_phase()

    def step_in_phase(self) -> float:
        """Take an optimiser step in `phase`, and return its loss."""
        settings = self.settings
        step = self.state.step
        for name, parameter in self.optimizer.parameters.items():
            parameter.requires_grad_(self.phases[self.phase].trains(name))
        seeds = np.random.SeedSequence([settings.seed, step, self.accelerator.process_index])
        torch.manual_seed(seeds.generate_state(1)[0])

        total = 0.0
        for batch_index in range(settings.accumulate):
            is_last = batch_index == settings.accumulate - 1
            with nullcontext() if is_last else self.accelerator.no_sync(self.task):
                loss = self._loss("train", step, batch_index) / settings.accumulate
                loss.backward()
            total += loss.item()
        norm = nn.utils.clip_grad_norm_(self.optimizer.parameters.values(), settings.clip_norm or math.inf)
        _check_finite(total + float(norm), step + 1)

        rate = self.optimizer.rate(step, self.budget.progress(self.state))
        self.optimizer.step(rate)
        self.state.step += 1
        if self.state.step % settings.log_steps == 0:
            self.accelerator.log({"train/loss": total, "train/learning_rate": rate}, step=self.state.step)
        return total

    @torch.no_grad()
    def validate(self, num_batches: int | None = None) -> float | None:
        """The loss on the same validation crops each time. Also refuses weights that are not finite."""
        largest_weights = sum(parameter.abs().max() for parameter in self.optimizer.parameters.values())
        _check_finite(float(largest_weights), self.state.step)
        if not self.phases[self.phase].mix.has_validation:
            return None
        self.task.eval()
        batches = range(num_batches or self.settings.validation_batches)
        loss = fmean(self._loss("validation", index, 0).item() for index in batches)
        self.task.train()
        _check_finite(loss, self.state.step)
        self.accelerator.log({f"validation/{self.phase}_loss": loss}, step=self.state.step)
        return loss

    def _count_time(self, stop: bool) -> None:
        """Advance the clocks. All processes must agree on them, and on whether to stop."""
        before, self.counted_until = self.counted_until, clocks()
        spent = self.counted_until - before
        shared = torch.tensor([*spent, stop], dtype=torch.float32, device=self.accelerator.device)
        seconds, core_seconds, stops = self.accelerator.reduce(shared, "sum").tolist()
        self.state.seconds += seconds / self.accelerator.num_processes
        self.state.core_seconds += core_seconds
        self.stopping = bool(stops)

    def _checkpoint(self, losses: list[float], save: Callable[[], None], *, only_for_signal: bool = False) -> None:
        parts = np.array_split(losses, min(CURVE_POINTS, len(losses))) if losses else []
        entry = Validation(
            step=self.state.step,
            phase=self.phase,
            loss=fmean(losses) if losses else None,
            curve=[float(part.mean()) for part in parts],
            validation_loss=self.validate(),
            only_for_signal=only_for_signal,
        )
        self.state.history.append(entry)
        trained = "" if entry.loss is None else f"loss {entry.loss:.4f}, "
        loss = entry.validation_loss
        log.info(
            "Step %d: %s%s.", entry.step, trained, "no validation clips" if loss is None else f"validation {loss:.4f}"
        )
        save()
        self.accelerator.wait_for_everyone()

    def _log_pace(self, since: State, loss: float) -> None:
        """One line for a log that is followed in a file, where there is no bar. It tells of the steps `since` then."""
        state = self.state
        seconds = state.seconds - since.seconds
        progress = self.budget.progress(state)
        left = seconds * (1 - progress) / max(progress - self.budget.progress(since), 1e-12)
        log.info(
            "Step %d (%.0f%%): loss %.4f, %.3g steps/s, %s left, memory %s.",
            state.step,
            100 * progress,
            loss,
            (state.step - since.step) / seconds,
            duration(left),
            memory(self.accelerator.device),
        )

    def run(self, save: Callable[[], None]) -> bool:
        """Train to the end and return True, or save and return False when asked to stop."""
        state = self.state
        budget = self.budget
        hide_bar = None if self.accelerator.is_main_process else True
        losses: list[float] = []  # since the last checkpoint
        recent: list[float] = []  # since the last line in the log
        last_logged = state.model_copy()
        self.counted_until = clocks()
        bar = tqdm(total=1.0, initial=budget.progress(state), bar_format=BAR_FORMAT, disable=hide_bar)
        with stop_requests() as stop_request, bar:
            if self.settings.patience and not state.history:  # the weights that it begins with may be the best
                self._checkpoint(losses, save)
            while not budget.is_over(state) and not self.stopping:
                losses.append(self.step())
                recent.append(losses[-1])
                self._count_time(stop_request.is_set())
                progress = budget.progress(state)
                bar.set_postfix_str(f"step {state.step}, loss {losses[-1]:.3f}", refresh=False)
                bar.update(progress - bar.n)
                if bar.disable and state.step % self.settings.log_steps == 0:
                    self._log_pace(last_logged, fmean(recent))
                    last_logged, recent = state.model_copy(), []
                ends_phase = progress == 1 or budget.phase(state) != self.phase
                is_due = ends_phase or state.step % self.settings.save_steps == 0
                if is_due or self.stopping:
                    self._checkpoint(losses, save, only_for_signal=not is_due)
                    losses = []
            self._count_time(stop_request.is_set())
        return not self.stopping
