"""What we must know of a kind of generator, and the means to change one for a while."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import ClassVar, TypeAlias

from torch import Tensor, nn
from transformers import PreTrainedModel, ProcessorMixin

Generator: TypeAlias = PreTrainedModel | ProcessorMixin
Restore = Callable[[Tensor], Tensor]  # (batch, codebooks, frames) -> (batch, samples), same device


@contextmanager
def replaced(owner: object, name: str, method: Callable[..., object]) -> Iterator[None]:
    """Give one object another method, and then put back exactly what it had."""
    own_attributes = vars(owner)
    previous = own_attributes.get(name)
    own_attributes[name] = method
    try:
        yield
    finally:
        if previous is None:
            del own_attributes[name]
        else:
            own_attributes[name] = previous


class Hooks:
    """The places where one kind of generator meets its codec."""

    codec_attribute: ClassVar[str]

    def __init__(self, generator: Generator) -> None:
        self.generator = generator

    @property
    def codec_network(self) -> nn.Module | None:
        """The generator's own codec, if it holds one."""
        return getattr(self.generator, self.codec_attribute, None)

    @property
    def num_codebooks(self) -> int:
        """How many codebooks it emits for one channel."""
        raise NotImplementedError

    @property
    def streamed_layout(self) -> str | None:
        """The layout of what its `generate` hands to a streamer, or None if that is not sound."""
        return None

    def installed(self, restore: Restore, keep: int) -> AbstractContextManager[object]:
        """While this is entered, the generator's sound is `restore` of its first `keep` codebooks."""
        raise NotImplementedError
