"""The optimisers and their schedule."""

import math

import torch
from torch import Tensor, nn

from gir_hf.core.devices import has_fast_bf16
from gir_hf.training.muon import Muon
from gir_hf.training.settings import Settings


class Optimizer:
    """AdamW, or Muon for the inner weight matrices with AdamW for the rest. Its state is a flat dict of tensors."""

    def __init__(self, model: nn.Module, settings: Settings, device: torch.device) -> None:
        self.settings, self.parameters = settings, dict(model.named_parameters())
        linears = [module.weight for module in model.modules() if isinstance(module, nn.Linear)]
        inner = {weight for weight in linears if settings.optimizer == "muon" and min(weight.shape) >= 32}
        rest = [p for p in self.parameters.values() if p not in inner]
        groups = [
            {"params": [p for p in rest if p.ndim > 1], "weight_decay": settings.weight_decay},
            {"params": [p for p in rest if p.ndim <= 1], "weight_decay": 0.0},
        ]
        self.parts: list[torch.optim.Optimizer] = [torch.optim.AdamW(groups, fused=True)]
        if inner:
            matrices = [p for p in self.parameters.values() if p in inner]
            dtype = torch.bfloat16 if has_fast_bf16(device) else torch.float32
            self.parts.append(Muon(matrices, lr=0.0, weight_decay=settings.weight_decay, momentum=0.95, dtype=dtype))

    def rate(self, step: int, progress: float) -> float:
        """Linear warm-up, then a cosine that reaches the final rate when `progress` does 1."""
        peak, final, warmup = self.settings.learning_rate, self.settings.final_learning_rate, self.settings.warmup_steps
        if step < warmup:
            return peak * (step + 1) / warmup
        at_warmup = progress * warmup / max(step, 1)
        done = min(1.0, (progress - at_warmup) / max(1 - at_warmup, 1e-9))
        return final + (peak - final) * (1 + math.cos(math.pi * done)) / 2

    def step(self, rate: float) -> None:
        for part in self.parts:
            for group in part.param_groups:
                group["lr"] = rate
            part.step()
            part.zero_grad()

    def state(self) -> dict[str, Tensor]:
        states = {p: state for part in self.parts for p, state in part.state.items()}
        return {f"{name}/{key}": v for name, p in self.parameters.items() for key, v in states.get(p, {}).items()}

    def load(self, tensors: dict[str, Tensor]) -> None:
        """State saved by the other kind of optimiser is left out, and that part starts afresh."""
        owners = {p: part for part in self.parts for group in part.param_groups for p in group["params"]}
        for path, value in tensors.items():
            name, key = path.split("/")
            parameter = self.parameters[name]
            if (key == "momentum_buffer") == isinstance(owners[parameter], Muon):
                owners[parameter].state[parameter][key] = value.to(parameter.device, copy=True)
