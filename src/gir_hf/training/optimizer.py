"""The optimisers and their schedule."""

import math
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor, nn

from gir_hf.core.devices import has_fast_bf16
from gir_hf.core.errors import GIRError
from gir_hf.training.settings import Settings

QUINTIC = (3.4445, -4.7750, 2.0315)  # Keller Jordan's coefficients, as in torch
ITERATIONS = 5
MUON_MIN_SIDE = 32  # narrower matrices, such as the head, stay with AdamW
MUON_STATE = {"momentum_buffer"}
ADAMW_STATE = {"step", "exp_avg", "exp_avg_sq"}


def orthogonalised(matrix: Tensor) -> Tensor:
    """Bring the singular values close to 1, by Newton-Schulz iterations."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    first, third, fifth = QUINTIC
    matrix = matrix / matrix.norm().clamp(min=1e-7)
    for _ in range(ITERATIONS):
        gram = matrix @ matrix.T
        matrix = matrix.addmm(gram.addmm(gram, gram, beta=third, alpha=fifth), matrix, beta=first)
    return matrix


class Muon(torch.optim.Optimizer):
    """Muon in a chosen precision: torch's always multiplies in bf16, which many processors only emulate.

    Its steps have AdamW's size, so that the two can share a learning rate.
    """

    def __init__(
        self, matrices: Iterable[Tensor], *, lr: float, weight_decay: float, momentum: float, dtype: torch.dtype
    ) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay, "momentum": momentum})
        self.dtype = dtype

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        """Update each matrix that has a gradient."""
        for group in self.param_groups:
            for weight in (weight for weight in group["params"] if weight.grad is not None):
                if "momentum_buffer" not in self.state[weight]:
                    self.state[weight]["momentum_buffer"] = torch.zeros_like(weight)
                average = self.state[weight]["momentum_buffer"]
                average.lerp_(weight.grad, 1 - group["momentum"])
                direction = orthogonalised(weight.grad.lerp(average, group["momentum"]).to(self.dtype))
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(direction, alpha=group["lr"] * 0.2 * math.sqrt(max(weight.shape)))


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
        peak = self.settings.learning_rate
        final = self.settings.final_learning_rate
        warmup_steps = self.settings.warmup_steps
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
