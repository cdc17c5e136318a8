"""Make a generator's own `generate` return restored sound, for one user and no other.

A generator is shared, and so are the methods that we patch on it. A `with` block belongs to the thread or the asyncio
task that entered it. So a patch runs a block's stand-in only if the generator itself calls it, from within that block.
"""

import copy
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.generators.hooks import HOOKS, Generator, Hook, Hooks, find_hooks
from gir_hf.inference.given import check_keep
from gir_hf.inference.request import Request
from gir_hf.inference.restoration import Restoration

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
        return self.hook.stand_in(self.__wrapped__, *arguments, **options)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.__wrapped__, memo)  # a copy of the owner gets its own stock method


class _PrivatePatch(_Patch):
    """Runs the stand-in of the caller's own block, or else the stock method."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        caller = sys._getframe(1).f_locals.get("self")
        hooks = (hook for block in open_blocks() if block.hooks.generator is caller for hook in block.private)
        for owner, name, stand_in in hooks:
            if owner is self.hook.owner and name == self.hook.name:
                return stand_in(self.__wrapped__, *arguments, **options)
        return self.__wrapped__(*arguments, **options)


@contextmanager
def patched(hook: Hook, kind: type[_Patch] = _Patch) -> Iterator[None]:
    """The first user puts the patch in, and the last puts back exactly what the object had."""
    attributes = vars(hook.owner)
    with _patching:
        if not isinstance(attributes.get(hook.name), _Patch):
            attributes[hook.name] = kind(hook)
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
    """What one `with gir.attach(...)` asked for."""

    hooks: Hooks
    private: list[Hook]
    keep: int
    request: Request
    is_open: bool = field(default=True, init=False)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Serve this thread or task. A streamer enters its block again, in the thread that generates."""
        own = replace(self)
        with ExitStack() as patches:
            for hook in self.hooks.shared():
                patches.enter_context(patched(hook))
            for hook in self.private:
                patches.enter_context(patched(hook, _PrivatePatch))
            _blocks.set((own, *open_blocks()))
            try:
                yield
            finally:
                own.is_open = False  # also where the context was copied, or is left from another thread
                _blocks.set(open_blocks())


def open_blocks() -> tuple[Block, ...]:
    """The blocks that this thread or task is in, the innermost first."""
    return tuple(block for block in _blocks.get() if block.is_open)


def checked_hooks(generator: Generator, codec: Codec) -> Hooks:
    """A generator's hooks, once it is known to use `codec`."""
    hooks = find_hooks(generator)
    if hooks is None:
        raise GIRError(
            f"gir_hf cannot plug into a {type(generator).__name__}. Give one of: {', '.join(HOOKS)}. For any other "
            f"generator, say how it arranges its codes with {option('layout')}, in decode or in streamer."
        )
    name = type(hooks.generator).__name__
    if hooks.codec_network is None:
        raise GIRError(f"This {name} holds no codec. Load it with its {hooks.codec_attribute}.")
    check_same_codec(
        (f"the {name}", codec.fingerprint_of(hooks.codec_network)),
        (f"the model for {codec.name or 'the given codec'}", codec.codebooks.fingerprint),
    )
    return hooks


@contextmanager
def attached(
    generator: Generator,
    codec: Codec,
    prepare: Callable[[int, Request], Restoration],
    keep: int | None,
    request: Request,
) -> Iterator[None]:
    """Do the work of `Resynthesizer.attach`."""
    hooks = checked_hooks(generator, codec)
    name = type(hooks.generator).__name__
    if any(block.hooks.generator is hooks.generator for block in open_blocks()):
        raise GIRError(f"This {name} is attached already. Leave that `with` block first.")
    if keep is None:
        keep = hooks.num_codebooks
    check_keep(keep, hooks.num_codebooks)
    restoration = prepare(keep, request)  # now, so that a bad option is refused before anything is generated

    def restore(codes: Tensor) -> Tensor:
        if codes.shape[-1] == 0:
            return torch.zeros(len(codes), 0, device=codes.device)
        checked = check_codes(codes, size=codec.codebooks.size, most=codec.codebooks.count, allow_missing=True)
        return torch.cat(list(restoration.sound(torch.from_numpy(checked))), dim=1).to(codes.device)

    with Block(hooks, hooks.private(restore, keep), keep, request).entered():
        yield
