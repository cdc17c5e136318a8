"""The optimisers and their schedule."""

import math
from collections import defaultdict

import torch
from torch import Tensor, nn

from gir_hf.core.devices import has_fast_bf16
from gir_hf.core.errors import GIRError
from gir_hf.training.muon import Muon
from gir_hf.training.settings import Settings

MUON_MIN_SIDE = 32  # narrower matrices, such as the head, stay with AdamW
MUON_STATE = {"momentum_buffer"}
ADAMW_STATE = {"step", "exp_avg", "exp_avg_sq"}


def _check_state(name: str, state: dict[str, Tensor], parameter: Tensor | None) -> None:
    if parameter is None or set(state) not in (MUON_STATE, ADAMW_STATE):
        raise GIRError(f"its state for {name!r:.80} does not fit the model")
    for key, value in state.items():
        shape = () if key == "step" else parameter.shape
        if value.shape != shape or value.dtype != torch.float32:
            raise GIRError(f"{name}/{key} has the wrong shape or type")
        if not value.isfinite().all() or (key in ("step", "exp_avg_sq") and (value < 0).any()):
            raise GIRError(f"{name}/{key} holds impossible values")


class Optimizer:
    """AdamW, or Muon for the inner weight matrices with AdamW for the rest."""

    def __init__(self, model: nn.Module, settings: Settings, device: torch.device) -> None:
        self.settings = settings
        self.parameters = dict(model.named_parameters())
        for_muon = set()
        if settings.optimizer == "muon":
            linear_weights = (module.weight for module in model.modules() if isinstance(module, nn.Linear))
            for_muon = {weight for weight in linear_weights if min(weight.shape) >= MUON_MIN_SIDE}

        for_adamw = [weight for weight in self.parameters.values() if weight not in for_muon]
        groups = [
            {"params": [weight for weight in for_adamw if weight.ndim > 1], "weight_decay": settings.weight_decay},
            {"params": [weight for weight in for_adamw if weight.ndim <= 1], "weight_decay": 0.0},
        ]
        self.parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(groups, fused=True)]
        if for_muon:
            matrices = [weight for weight in self.parameters.values() if weight in for_muon]
            dtype = torch.bfloat16 if has_fast_bf16(device) else torch.float32
            self.parts.append(Muon(matrices, lr=0.0, weight_decay=settings.weight_decay, momentum=0.95, dtype=dtype))

    def rate(self, step: int, progress: float) -> float:
        """The learning rate: a linear warm-up, then a cosine that ends when `progress` reaches 1."""
        peak: float = self.settings.learning_rate
        final: float = self.settings.final_learning_rate
        warmup_steps: int = self.settings.warmup_steps
        if step < warmup_steps:
            return peak * (step + 1) / warmup_steps
        progress_at_peak = progress * warmup_steps / max(step, 1)
        descent = min(1.0, (progress - progress_at_peak) / max(1 - progress_at_peak, 1e-9))
        return final + (peak - final) * (1 + math.cos(math.pi * descent)) / 2

    def step(self, rate: float) -> None:
        """Update the parameters that have gradients, and clear those."""
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = rate
            part.step()
            part.zero_grad()

    def state(self) -> dict[str, Tensor]:
        """All the state, under keys of the form `parameter/kind`."""
        states = {weight: state for part in self.parts for weight, state in part.state.items()}
        return {
            f"{name}/{key}": value
            for name, weight in self.parameters.items()
            for key, value in states.get(weight, {}).items()
        }

    def load(self, tensors: dict[str, Tensor]) -> None:
        """Take up what `state` gave. A parameter that has changed its optimiser starts afresh."""
        states: dict[str, dict[str, Tensor]] = defaultdict(dict)
        for path, value in tensors.items():
            name, _, key = path.rpartition("/")
            states[name][key] = value
        if not states:
            raise GIRError("it holds no state")
        owners = {weight: part for part in self.parts for group in part.param_groups for weight in group["params"]}
        for name, state in states.items():
            _check_state(name, state, self.parameters.get(name))
            weight = self.parameters[name]
            if isinstance(owners[weight], Muon) == (set(state) == MUON_STATE):
                owners[weight].state[weight] = {key: value.to(weight.device, copy=True) for key, value in state.items()}
