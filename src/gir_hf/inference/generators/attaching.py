"""Make a generator's own `generate` return restored sound, for one user and no other.

A generator is shared, and so are the methods that we patch on it. A `with` block belongs to the thread or the asyncio
task that entered it. So a patch runs a block's stand-in only if the generator itself calls it, from within that block.
"""

import copy
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from gir_hf.inference.generators.hooks import Hook, Order, Plug

_patching = threading.RLock()
_blocks: ContextVar[tuple["Block", ...]] = ContextVar("attached_blocks", default=())


class _Patch:
    """Takes the place of one object's method, for as long as anyone needs it."""

    def __init__(self, hook: Hook) -> None:
        self.hook = hook
        self.__wrapped__ = getattr(hook.owner, hook.name)  # under this name, `inspect` finds its signature
        self.was_own = hook.name in vars(hook.owner)
        self.users = 0

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        """Run a shared stand-in, or that of the caller's own block, or else the stock method."""
        if self.hook.is_shared:
            return self.hook.stand_in(self.__wrapped__, *arguments, **options)
        block = block_of(sys._getframe(1).f_locals.get("self"))
        if block is not None:
            for hook in block.plug.hooks:  # its own, since generators of two kinds may share a codec
                if hook.owner is self.hook.owner and hook.name == self.hook.name:
                    return hook.stand_in(block.order, self.__wrapped__, *arguments, **options)
        return self.__wrapped__(*arguments, **options)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.__wrapped__, memo)  # a copy of the owner gets its own stock method


@contextmanager
def patched(hook: Hook) -> Iterator[None]:
    """The first user puts the patch in, and the last puts back exactly what the object had."""
    attributes = vars(hook.owner)
    with _patching:
        if not isinstance(attributes.get(hook.name), _Patch):
            attributes[hook.name] = _Patch(hook)
        patch: _Patch = attributes[hook.name]
        patch.users += 1
    try:
        yield
    finally:
        with _patching:
            patch.users -= 1
            if patch.users == 0 and patch is attributes.get(hook.name):
                attributes[hook.name] = patch.__wrapped__
                if not patch.was_own:
                    del attributes[hook.name]


@dataclass(eq=False)
class Block:
    """One `with gir.attach(...)`."""

    plug: Plug
    order: Order
    is_open: bool = True

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Serve this thread or task. A streamer enters its block again, in the thread that generates."""
        own = Block(self.plug, self.order)
        with ExitStack() as patches:
            for hook in self.plug.hooks:
                patches.enter_context(patched(hook))
            _blocks.set((own, *open_blocks()))
            try:
                yield
            finally:
                own.is_open = False  # also where the context was copied, or is left from another thread
                _blocks.set(open_blocks())


def open_blocks() -> tuple[Block, ...]:
    """The blocks that this thread or task is in, the innermost first."""
    return tuple(block for block in _blocks.get() if block.is_open)


def block_of(generator: object) -> Block | None:
    """The block in which this thread or task has attached that generator."""
    return next((block for block in open_blocks() if block.plug.generator is generator), None)
