"""Choose a device and a precision by what the hardware can do."""

import torch

from gir_hf.core.errors import GIRError, first_line

DTYPES = ("auto", "fp32", "bf16", "int8")


def pick_device(name: str | torch.device = "auto") -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise GIRError(f"Device '{name}' cannot be used here ({first_line(error)}). Try --device cpu.") from None


def has_fast_bf16(device: torch.device) -> bool:
    """Without matrix instructions for it, bf16 is emulated, and up to 100 times slower than fp32."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    found = torch.cpu.get_capabilities()
    return device.type == "cpu" and any(found.get(name) for name in ("avx512_bf16", "amx_bf16", "bf16"))


def pick_dtype(name: object, device: torch.device, width: int) -> str:
    """The precision of a model's encoder. `auto` is bf16 where that is fast and the model is wide enough to gain."""
    name = {torch.float32: "fp32", torch.bfloat16: "bf16", torch.int8: "int8"}.get(name, name)  # type: ignore[call-overload]
    if name not in DTYPES:
        raise GIRError(f"The dtype must be one of {', '.join(DTYPES)}, not {name}.")
    if name == "int8" and device.type != "cpu":
        raise GIRError("int8 runs on the CPU only. Choose bf16, or --device cpu.")
    if name == "auto":
        return "bf16" if width >= 256 and has_fast_bf16(device) else "fp32"
    return str(name)


def processor_name(device: torch.device) -> str:
    """The hardware, with the matrix instructions that decide its speed."""
    if device.type != "cpu":
        return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    found = torch.cpu.get_capabilities()
    names = ("avx2", "avx512_f", "avx512_bf16", "avx512_vnni", "amx_bf16", "amx_int8", "neon", "bf16", "i8mm")
    return f"{found.get('cpu_name', 'CPU')} ({', '.join(name for name in names if found.get(name))})"
