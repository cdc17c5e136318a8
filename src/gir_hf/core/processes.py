"""Start Accelerate, and make sure that processes launched together really are connected."""

import atexit
import os
from datetime import timedelta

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
