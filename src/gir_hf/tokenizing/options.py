"""The options that shape a corpus."""

from dataclasses import dataclass

from gir_hf.core.errors import GIRError, option

MAX_COPIES = (1 << 15) - 1  # a row's variant has 16 bits


@dataclass(frozen=True)
class Options:
    """How to tokenise. A job resumes only with the options that it began with.

    Attributes:
        codebooks: How many to store. `None` means the codec's usual number.
        validation: The share of the groups that is held out.
        seed: Of the split and of the augmented copies.
        split_by: What makes a group: `file`, `folder`, `prefix`, or a data set's column.
        normalize: Whether to bring each recording to -16 LUFS first.
        augment: How many altered copies of each recording to add.
        column: A data set's audio column.
        subset: A data set's configuration.
        split: A data set's split.
    """

    codebooks: int | None = None
    validation: float = 0.1
    seed: int = 42
    split_by: str = "file"
    normalize: bool = False
    augment: int = 0
    column: str = "audio"
    subset: str | None = None
    split: str = "train"

    def __post_init__(self) -> None:
        if not 0 <= self.validation < 1:
            raise GIRError(
                f"{option('validation')} is a share from 0 to below 1, such as 0.1, and not {self.validation}.",
            )
        if not 0 <= self.augment <= MAX_COPIES:
            raise GIRError(f"{option('augment')} is from 0 to {MAX_COPIES}, and not {self.augment}.")
