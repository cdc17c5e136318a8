"""The steps of a run, the same in one process or many."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator
from torch import Tensor
from tqdm.auto import tqdm

from gir_hf.core.errors import GIRError
from gir_hf.data.batches import Mix
from gir_hf.models.base import Gather, no_gather
from gir_hf.training.checkpoints import State
from gir_hf.training.optimizer import Optimizer
from gir_hf.training.settings import Settings

log = logging.getLogger(__name__)


def gather_with_gradient(accelerator: Accelerator) -> Gather:
    """Every process then computes the global batch's loss. DDP averages gradients, so each scales up its own part."""
    world, rank = accelerator.num_processes, accelerator.process_index

    def gather(tensor: Tensor) -> Tensor:
        parts = list(accelerator.gather(tensor.detach().contiguous()).chunk(world))
        if tensor.requires_grad:
            parts[rank] = parts[rank] + (tensor - tensor.detach()) * world
        return torch.cat(parts)

    return gather if world > 1 else no_gather


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """SIGTERM and Ctrl-C set the event, so that the step can end and be saved."""
    event = threading.Event()
    signals = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, lambda *_: event.set()) for number in signals}
    try:
        yield event
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@dataclass
class Loop:
    task: Any  # a `Task`, perhaps inside DDP
    optimizer: Optimizer
    mix: Mix
    settings: Settings
    state: State
    accelerator: Accelerator
    bf16: bool
    num_codebooks: int

    @property
    def progress(self) -> float:
        """How much of the nearest limit is used up."""
        spent = (self.state.step, self.state.seconds / 3600, self.state.core_seconds / 60)
        limits = (self.settings.max_steps, self.settings.max_hours, self.settings.max_core_minutes)
        return max(used / limit for used, limit in zip(spent, limits, strict=True) if limit)

    @property
    def phase(self) -> str:
        share = self.settings.decoder_share
        return "decoder" if share and self.progress >= 1 - share else "tokens"

    def _loss(self, split: str, step: int, batch: int) -> Tensor:
        size, given = self.settings.batch_size // self.accelerator.num_processes, None
        first = batch * self.settings.batch_size + self.accelerator.process_index * size
        codes, mask = self.mix.draw(split, step, range(first, first + size))
        if self.phase == "decoder":  # half of the steps start from one codebook, and the odds fall off from there
            odds = np.arange(1, self.num_codebooks) ** -1.5
            given = 1 + int(
                np.random.default_rng([self.settings.seed, step, batch]).choice(len(odds), p=odds / odds.sum())
            )
        device = self.accelerator.device
        with torch.autocast(device.type, torch.bfloat16, enabled=self.bf16):
            loss: Tensor = self.task(codes.to(device), mask.to(device), given)
        return loss

    def step(self) -> tuple[float, float]:
        """One optimiser step. Returns its loss and its rate."""
        settings, step, total = self.settings, self.state.step, 0.0
        torch.manual_seed(
            np.random.SeedSequence([settings.seed, step, self.accelerator.process_index]).generate_state(1)[0]
        )
        for batch in range(settings.accumulate):
            with self.accelerator.no_sync(self.task) if batch < settings.accumulate - 1 else nullcontext():
                loss = self._loss("train", step, batch) / settings.accumulate
                loss.backward()
            total += loss.item()
        norm = torch.nn.utils.clip_grad_norm_(self.optimizer.parameters.values(), settings.clip_norm or math.inf)
        self._check_finite(total + float(norm), step + 1)
        rate = self.optimizer.rate(step, self.progress)
        self.optimizer.step(rate)
        self.state.step += 1
        return total, rate

    def _check_finite(self, value: float, step: int) -> None:
        if not math.isfinite(value):
            raise GIRError(
                f"The loss or its gradient is not finite at step {step}. Training stopped, and the checkpoints are "
                "untouched. Resume with a lower --learning-rate and --allow-changes."
            )

    @torch.no_grad()
    def validate(self) -> float | None:
        """The loss on the same validation crops each time. Also refuses weights that are not finite."""
        self._check_finite(float(sum(p.abs().max() for p in self.optimizer.parameters.values())), self.state.step)
        if not self.mix.has_validation:
            return None
        self.task.eval()
        loss = float(np.mean([self._loss("validation", i, 0).item() for i in range(self.settings.validation_batches)]))
        self.task.train()
        self._check_finite(loss, self.state.step)
        return loss

    def _tick(self, seconds: float, core_seconds: float, stop: bool) -> bool:
        """Advance the clocks. All processes must agree on them, and on whether to stop."""
        shared = torch.tensor([seconds, core_seconds, stop], device=self.accelerator.device)
        seconds, core_seconds, stops = self.accelerator.reduce(shared, "sum").tolist()
        self.state.seconds += seconds / self.accelerator.num_processes
        self.state.core_seconds += core_seconds
        return bool(stops)

    def run(self, save: Callable[[], None]) -> bool:
        """Train to the limit, and return True; or save and return False when asked to stop."""
        state, settings, main, losses = self.state, self.settings, self.accelerator.is_main_process, []
        layout = "Training {percentage:3.0f}%|{bar}| [{elapsed}<{remaining}{postfix}]"
        bar = tqdm(total=1.0, initial=min(self.progress, 1.0), bar_format=layout, disable=None if main else True)
        with stop_requests() as stop_request, bar:
            while self.progress < 1:
                began, core_began = time.monotonic(), time.process_time()
                loss, rate = self.step()
                losses.append(loss)
                stop = self._tick(time.monotonic() - began, time.process_time() - core_began, stop_request.is_set())
                bar.set_postfix_str(f"step {state.step}, loss {loss:.3f}", refresh=False)
                bar.update(min(self.progress, 1.0) - bar.n)
                if state.step % settings.log_steps == 0:
                    self.accelerator.log({"train/loss": loss, "train/learning_rate": rate}, step=state.step)
                if stop or self.progress >= 1 or state.step % settings.save_steps == 0:
                    mean, validation, losses = float(np.mean(losses)), self.validate(), []
                    entry = {"step": state.step, "phase": self.phase, "loss": mean, "validation_loss": validation}
                    state.history.append(entry)
                    if validation is not None:
                        self.accelerator.log({f"validation/{self.phase}_loss": validation}, step=state.step)
                    if main:
                        shown = "no validation clips" if validation is None else f"validation {validation:.4f}"
                        log.info("Step %d: loss %.4f, %s.", state.step, mean, shown)
                        save()
                    self.accelerator.wait_for_everyone()
                if stop and self.progress < 1:
                    return False
        return True
