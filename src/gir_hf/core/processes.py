"""Processes that were launched together: joining them, gathering across them, and stopping them."""

import atexit
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
from accelerate import Accelerator, InitProcessGroupKwargs

from gir_hf.core.devices import pick_device
from gir_hf.core.errors import GIRError

PATIENCE = timedelta(hours=24)  # one process may tokenise or calibrate long after the others are done


def start_processes(device: str, **options: object) -> Accelerator:
    """Join the processes that were launched together, if any. `options` go to `Accelerator`."""
    chosen = pick_device(device)
    expected = int(os.environ.get("WORLD_SIZE", "1"))
    if expected == 1 and chosen.type != "cpu":
        os.environ["ACCELERATE_TORCH_DEVICE"] = str(chosen)
    group = InitProcessGroupKwargs(timeout=PATIENCE)
    accelerator = Accelerator(cpu=chosen.type == "cpu", mixed_precision="no", kwargs_handlers=[group], **options)
    if accelerator.num_processes != expected:
        raise GIRError(
            f"{expected} processes were launched, and Accelerate joined {accelerator.num_processes}. "
            "Launch with `accelerate launch --multi_gpu` or with torchrun."
        )
    if expected > 1:
        atexit.register(accelerator.state.destroy_process_group)
    return accelerator


def gather_with_gradient(accelerator: Accelerator, tensor: torch.Tensor) -> torch.Tensor:
    """Join every process's tensor along the batch axis, so that each computes the global batch's loss."""
    if accelerator.num_processes == 1:
        return tensor
    parts = list(accelerator.gather(tensor.detach().contiguous()).chunk(accelerator.num_processes))
    if tensor.requires_grad:  # DDP averages gradients, so each process scales up its own part
        own = accelerator.process_index
        parts[own] = parts[own] + (tensor - tensor.detach()) * accelerator.num_processes
    return torch.cat(parts)


@contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """SIGTERM and Ctrl-C set the event, so that the step can end and be saved."""
    event = threading.Event()
    in_main_thread = threading.current_thread() is threading.main_thread()
    signals = (signal.SIGTERM, signal.SIGINT) if in_main_thread else ()
    previous = {number: signal.signal(number, lambda *_: event.set()) for number in signals}
    try:
        yield event
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
