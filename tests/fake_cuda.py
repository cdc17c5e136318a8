"""A stand-in for CUDA. It computes on the CPU, marks which memory would be the GPU's, and refuses what CUDA refuses.

It cannot see real kernels, NCCL, or the backward pass.
"""

from contextlib import ExitStack, contextmanager
from unittest import mock

import torch
from accelerate.state import AcceleratorState
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

CUDA, CPU = torch.device("cuda", 0), torch.device("cpu")
ANSWERS = {"device": CUDA, "is_cuda": True, "is_cpu": False}
COPIES = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "module_load"}
INDEXING = {"__getitem__", "__setitem__"}  # a tensor on the GPU takes indices and values from the CPU


def on_gpu(value):
    return getattr(value.untyped_storage(), "on_gpu", False)


def tensors_in(*values):
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, torch.Tensor) and not leaf.is_meta]


class Generator(torch.Generator):
    def __new__(cls, device="cpu"):
        generator = super().__new__(cls)
        generator.on_gpu = torch.device(device).type == "cuda"
        return generator

    def __init__(self, device="cpu"):
        pass


class FakeCuda(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.faults = []  # also those that the code under test catches
        self.calls_on_gpu = 0

    def refuse(self, fault):
        self.faults.append(fault)
        raise RuntimeError(fault)

    def move(self, name, tensor, *arguments, **keywords):
        dtype, copy = None, keywords.pop("copy", False)
        if name == "to":
            device, dtype, _, _ = torch._C._nn._parse_to(*arguments, **keywords)
            like = tensors_in(arguments)
        else:
            like = arguments if name == "type_as" else []
            device, dtype = (None, like[0].dtype) if like else (torch.device(name), None)
        if device is not None and device.type == "meta":
            return tensor.to(device, dtype)
        wanted = on_gpu(like[0]) if like else on_gpu(tensor) if device is None else device.type == "cuda"
        moved = tensor.to(dtype or tensor.dtype, copy=copy or wanted != on_gpu(tensor))
        moved.untyped_storage().on_gpu = wanted
        return moved

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        name = function.__self__.__name__ if function.__name__ == "__get__" else function.__name__
        inputs = tensors_in(args, kwargs)
        places = [on_gpu(tensor) for tensor in inputs]
        if name in ("to", "cuda", "cpu", "type_as") and inputs:
            return self.move(name, *args, **kwargs)
        if name in ANSWERS and any(places):
            return ANSWERS[name]
        if name in ("numpy", "__array__") and any(places):
            self.refuse("a tensor on the GPU cannot become an array")
        crosses = name in COPIES or (name in INDEXING and places[:1] == [True])
        if any(places) and not crosses and any(tensor.ndim and not on_gpu(tensor) for tensor in inputs):
            self.refuse(f"{name} got tensors on two devices")

        wanted = places[0] if crosses and places else any(places)
        if kwargs.get("device") is not None and name != "_parse_to":
            wanted = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = CPU if wanted else kwargs["device"]
        if kwargs.get("generator") is not None and getattr(kwargs["generator"], "on_gpu", False) != wanted:
            self.refuse(f"{name} got a generator of the other device")
        result = function(*args, **kwargs)
        if name in ("as_tensor", "asarray") and on_gpu(result) != wanted:
            result = result.clone()  # it may share memory with its source
        if wanted and name != "__set__":
            self.calls_on_gpu += 1
            for tensor in tensors_in(result):
                tensor.untyped_storage().on_gpu = True
        return result


@contextmanager
def fake_cuda():
    """Inside, the device `cuda` exists."""
    start_autocast = torch.autocast.__init__

    def autocast(self, device_type, *arguments, **keywords):
        start_autocast(self, "cpu", *arguments, **keywords)

    with ExitStack() as stack:
        for patch in (
            mock.patch.dict("os.environ"),
            mock.patch("torch.Generator", Generator),
            mock.patch("torch.autocast.__init__", autocast),
            mock.patch("torch.cuda.get_device_name", return_value="a stand-in"),
            mock.patch("torch.cuda.get_device_capability", return_value=(8, 0)),
            mock.patch("torch.cuda.is_bf16_supported", return_value=False),
        ):
            stack.enter_context(patch)
        AcceleratorState._reset_state(reset_partial_state=True)  # it remembers its first device
        stack.callback(AcceleratorState._reset_state, reset_partial_state=True)
        yield stack.enter_context(FakeCuda())
