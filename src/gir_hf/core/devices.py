"""Choose a device and a precision by what the hardware can do."""

import math
from contextlib import AbstractContextManager
from functools import partial

import torch
from torch import Tensor, nn

from gir_hf.core.errors import GIRError, first_line, option
from gir_hf.core.windows import Grid

DTYPE_NAMES = {
    "fp32": torch.float32,
    "float32": torch.float32,
    "bf16": torch.bfloat16,
    "bfloat16": torch.bfloat16,
    "fp16": torch.float16,
    "float16": torch.float16,
    "int8": torch.int8,
}
PRECISIONS = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.int8: "int8"}  # of a model's arithmetic
NARROWEST_FOR_BF16 = 256  # a narrower model spends its time outside the matrix products
LONGEST_MPS_CONVOLUTION = 1 << 16  # steps; older macOS refuses more
MATRIX_INSTRUCTIONS = ("avx2", "avx512_f", "avx512_bf16", "avx512_vnni", "amx_bf16", "amx_int8", "neon", "bf16", "i8mm")


def pick_device(name: str | torch.device = "auto") -> torch.device:
    """The named device, or for `auto` an NVIDIA GPU, else an Apple one, else the CPU."""
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        remedy = option("device", "cpu")
        raise GIRError(f"Device '{name}' cannot be used here ({first_line(error)}). Try {remedy}.") from None


def has_fast_bf16(device: torch.device) -> bool:
    """Whether the device has matrix instructions for bf16. Emulated, it is up to 100 times slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    capabilities = torch.cpu.get_capabilities()
    return device.type == "cpu" and any(capabilities.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


def as_dtype(name: str | torch.dtype) -> torch.dtype:
    """`"bf16"`, `"bfloat16"` and `torch.bfloat16` alike, and so for the other types."""
    if isinstance(name, torch.dtype):
        return name
    dtype = DTYPE_NAMES.get(str(name).removeprefix("torch."))
    if dtype is None:
        raise GIRError(f"{option('dtype')} must be auto or one of {', '.join(DTYPE_NAMES)}, not {name}.")
    return dtype


def pick_dtype(name: str | torch.dtype, device: torch.device, width: int) -> str:
    """The precision of a model's arithmetic: `fp32`, `bf16` or `int8`. `auto` is bf16 where that gains."""
    if name == "auto":
        return "bf16" if width >= NARROWEST_FOR_BF16 and has_fast_bf16(device) else "fp32"
    precision = PRECISIONS.get(as_dtype(name))
    if precision is None:
        raise GIRError(f"{option('dtype')} must be one of auto, {', '.join(PRECISIONS.values())}, not {name}.")
    if precision == "int8" and device.type != "cpu":
        raise GIRError(f"int8 runs on the CPU only. Choose bf16, or the CPU with {option('device')}.")
    return precision


def true_fp32(device: torch.device) -> AbstractContextManager[object]:
    """Turn off a caller's autocast, which can change which row is the nearest. TF32 is the process's own choice."""
    return torch.autocast(device.type, enabled=False)


def frames_per_pass(device: torch.device) -> int:
    """How many frames a model takes at once: as many as suit a CPU's caches, or as keep a GPU busy."""
    return 1024 if device.type == "cpu" else 8192


def _convolve_in_windows(module: nn.Conv1d | nn.ConvTranspose1d, signal: Tensor) -> Tensor:
    """The module's own result, from overlapping windows. A frame is one step of its shorter side."""
    stride = module.stride[0]
    takes, gives = (1, stride) if module.transposed else (stride, 1)
    margin = math.ceil(module.kernel_size[0] * module.dilation[0] / stride)
    num_frames = math.ceil(signal.shape[-1] / takes)
    outputs = []
    for window in Grid(margin, LONGEST_MPS_CONVOLUTION // stride - 4 * margin, margin).cover(num_frames):
        output = type(module).forward(module, signal[..., window.start * takes : window.stop * takes])  # type: ignore[arg-type]
        stop = None if window.last == num_frames else (window.last - window.start) * gives
        outputs.append(output[..., (window.first - window.start) * gives : stop])
    return torch.cat(outputs, dim=-1)


def fit_convolutions_to(device: torch.device, network: nn.Module) -> None:
    """On an Apple GPU, make the network's convolutions take a long signal in windows, with the same result."""
    if device.type == "mps":
        for module in network.modules():
            if isinstance(module, nn.Conv1d | nn.ConvTranspose1d):
                vars(module)["forward"] = partial(_convolve_in_windows, module)


def processor_name(device: torch.device) -> str:
    """The hardware, with the matrix instructions that decide its speed."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return device.type
    capabilities = torch.cpu.get_capabilities()
    instructions = [name for name in MATRIX_INSTRUCTIONS if capabilities.get(name)]
    return f"{capabilities.get('cpu_name', 'CPU')} ({', '.join(instructions)})"
