"""Read a pickle of NumPy arrays and plain values as data. Nothing that it names is imported or called."""

import io
import pickletools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gir_hf.core.errors import GIRError
from gir_hf.tokens.record import check_size

MAX_OPERATIONS = 2_000  # a .dac file takes about 150
CORES = ("numpy.core.multiarray", "numpy._core.multiarray")
ALLOWED = {(core, name) for core in CORES for name in ("_reconstruct", "scalar")}
ALLOWED |= {("numpy", "ndarray"), ("numpy", "dtype")}
LITERAL = re.compile(r"BININT[12]?|LONG1|BINFLOAT|(SHORT_)?BIN(UNICODE|BYTES)8?|BYTEARRAY8")
CONSTANTS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}

Content = dict[str, Any]  # plain values, and a `Call` for each array


@dataclass(eq=False, repr=False)
class Call:
    """A call that the pickle asked for, written down instead of made."""

    name: str
    arguments: Any = None
    state: Any = None


def _named(module: object, name: object, source: object) -> Call:
    if not (isinstance(module, str) and isinstance(name, str)):
        raise ValueError("a class name is not text")
    if (module, name) not in ALLOWED:
        raise GIRError(
            f"{source} holds a foreign class, {f'{module}.{name}'!r:.80}, and was refused. Nothing in it was run. "
            "Save the codes as a plain integer array.",
        )
    return Call(name)


def _load(data: bytes, source: object) -> Any:
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[object, object] = {}

    def take(start: int) -> list[Any]:
        taken = stack[start:]
        del stack[start:]
        return taken

    for number, (operation, argument, _) in enumerate(pickletools.genops(io.BytesIO(data))):
        code = operation.name
        if number > MAX_OPERATIONS:
            raise ValueError("too many operations")
        if LITERAL.fullmatch(code) or code in CONSTANTS:
            stack.append(CONSTANTS.get(code, argument))
        elif code in ("EMPTY_LIST", "EMPTY_DICT"):
            stack.append([] if code == "EMPTY_LIST" else {})
        elif code == "MARK":
            marks.append(len(stack))
        elif code in ("MEMOIZE", "BINPUT", "LONG_BINPUT"):
            memo[len(memo) if code == "MEMOIZE" else argument] = stack[-1]
        elif code in ("BINGET", "LONG_BINGET"):
            stack.append(memo[argument])
        elif code in ("GLOBAL", "STACK_GLOBAL"):
            module, name = str(argument).split(" ", 1) if code == "GLOBAL" else take(-2)
            stack.append(_named(module, name, source))
        elif code.startswith("TUPLE"):
            stack.append(tuple(take(marks.pop() if code == "TUPLE" else -int(code[-1]))))
        elif code in ("APPEND", "APPENDS"):
            items = take(marks.pop() if code == "APPENDS" else -1)
            list.extend(stack[-1], items)
        elif code in ("SETITEM", "SETITEMS"):
            items = take(marks.pop() if code == "SETITEMS" else -2)
            if not all(isinstance(key, str) for key in items[::2]):
                raise ValueError("a key is not text")
            dict.update(stack[-1], zip(items[::2], items[1::2], strict=True))
        elif code in ("REDUCE", "BUILD"):
            call, value = take(-2)
            if not isinstance(call, Call):
                raise ValueError("a call of something that is no class")
            stack.append(Call(call.name, value) if code == "REDUCE" else call)
            stack[-1].state = value if code == "BUILD" else None
        elif code not in ("PROTO", "FRAME", "STOP"):
            raise ValueError(f"unexpected operation {code}")
    return stack[-1]


def load_dictionary(data: bytes, source: object) -> Content:
    """Read the dictionary that `numpy.save` pickles inside an array of no axes.

    Damage raises `ValueError`, `TypeError`, `LookupError` or `AttributeError`.
    """
    *_, items = _load(data, source).state
    if not isinstance(items[0], dict):
        raise ValueError("the pickle holds no dictionary")
    return items[0]


def _numeric_type(call: Call) -> np.dtype:
    kind = call.arguments[0]
    order = call.state[1]
    if not (isinstance(kind, str) and re.fullmatch("[iuf][1248]|b1", kind) and isinstance(order, str)):
        raise ValueError("an array is not numeric")
    return np.dtype(">" + kind if order == ">" else "<" + kind)


def as_array(value: Call | float, source: object) -> np.ndarray:
    """Build a pickled number, NumPy scalar or numeric array from its raw bytes."""
    if isinstance(value, int | float):
        return np.asarray(value)
    if value.name == "scalar":
        return np.frombuffer(value.arguments[1], _numeric_type(value.arguments[0])).reshape(())
    _, shape, dtype, column_major, raw = value.state
    if not isinstance(shape, tuple) or not all(type(n) is int for n in shape):
        raise ValueError("an array has no shape")
    check_size(shape, source)
    flat = np.frombuffer(raw, _numeric_type(dtype))
    return flat.reshape(shape, order="F" if column_major is True else "C")
