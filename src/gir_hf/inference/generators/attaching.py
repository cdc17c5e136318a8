"""Make a generator's own `generate` return restored sound."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from gir_hf.codecs.base import Codec
from gir_hf.core.codebooks import check_same_codec
from gir_hf.core.codes import check_codes
from gir_hf.core.errors import GIRError, option
from gir_hf.inference.generators.bark import BarkHooks
from gir_hf.inference.generators.base import Generator, Hooks
from gir_hf.inference.generators.csm import CsmHooks
from gir_hf.inference.generators.decoding import DiaHooks, MoshiHooks, MusicgenHooks
from gir_hf.inference.restoration import Restoration

# By class name, so that no generator's module is imported for another's sake.
HOOKS: dict[str, type[Hooks]] = {
    "CsmForConditionalGeneration": CsmHooks,
    "BarkModel": BarkHooks,
    "MusicgenForConditionalGeneration": MusicgenHooks,
    "MoshiForConditionalGeneration": MoshiHooks,
    "DiaProcessor": DiaHooks,
}

_attached: set[int] = set()  # the ids of the generators that are attached now


def hooks_for(generator: Generator, codec: Codec) -> Hooks:
    """A generator's hooks, once it is known to use `codec`."""
    name = type(generator).__name__
    known = [HOOKS[kind.__name__] for kind in type(generator).__mro__ if kind.__name__ in HOOKS]
    if not known:
        raise GIRError(
            f"gir_hf cannot plug into a {name}. Give one of: {', '.join(HOOKS)}. For any other "
            f"generator, pass its codes to decode, with {option('layout')}."
        )
    hooks = known[0](generator)
    if hooks.codec_network is None:
        raise GIRError(f"This {name} holds no codec. Load it with its {hooks.codec_attribute}.")
    theirs = Codec.wrap(hooks.codec_network).matched_to(codec.codebooks)
    check_same_codec(
        (f"the {name}", theirs.codebooks.fingerprint),
        (f"the model for {codec.name or 'the given codec'}", codec.codebooks.fingerprint),
    )
    return hooks


@contextmanager
def attached(
    generator: Generator, codec: Codec, prepare: Callable[[int], Restoration], keep: int | None
) -> Iterator[None]:
    """Do the work of `Resynthesizer.attach`. `prepare` takes the number of given codebooks."""
    hooks = hooks_for(generator, codec)
    name = type(generator).__name__
    if id(generator) in _attached:
        raise GIRError(f"This {name} is attached already. Leave that `with` block first.")
    if keep is None:
        keep = hooks.num_codebooks
    if not 1 <= keep <= hooks.num_codebooks:
        raise GIRError(
            f"{keep} codebooks were asked for, and this {name} gives {hooks.num_codebooks}. "
            f"Choose {option('keep')} from 1 to {hooks.num_codebooks}."
        )
    restoration = prepare(keep)  # now, so that a bad option is refused before anything is generated

    def restore(codes: Tensor) -> Tensor:
        if codes.shape[-1] == 0:
            return torch.zeros(len(codes), 0, device=codes.device)
        checked = check_codes(codes, size=codec.codebooks.size, most=codec.codebooks.count)
        return torch.cat(list(restoration.sound(torch.from_numpy(checked))), dim=1).to(codes.device)

    _attached.add(id(generator))
    try:
        with hooks.installed(restore, keep):
            yield
    finally:
        _attached.discard(id(generator))
