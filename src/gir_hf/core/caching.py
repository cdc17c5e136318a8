"""Keep what is computed from tensors for as long as those tensors stay the same."""

from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

from torch import Tensor

Value = TypeVar("Value")


class TensorCache(Generic[Value]):
    """Results by key, each of which is computed again once its source tensors have changed."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[object, Value]] = {}

    def __getstate__(self) -> dict[str, object]:
        return {"_entries": {}}  # a copy has other tensors, and the results may not be picklable

    def get(self, key: Hashable, sources: Iterable[Tensor], compute: Callable[[], Value]) -> Value:
        """The result under `key`, from `compute` if there is none for these `sources` as they are now."""
        # These change when a tensor is written to, cast or moved.
        versions = [(tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version) for tensor in sources]
        entry = self._entries.get(key)
        if entry is None or entry[0] != versions:
            entry = self._entries[key] = (versions, compute())
        return entry[1]

    def clear(self) -> None:
        """Forget every result."""
        self._entries.clear()
