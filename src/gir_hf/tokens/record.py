"""What a token file holds, and the schema of the note that we store beside its codes."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from gir_hf.audio.waveforms import MAX_RATE, MIN_RATE
from gir_hf.core.codes import MISSING
from gir_hf.core.errors import GIRError, printable
from gir_hf.core.files import parse_json
from gir_hf.core.schemas import Stored, check_stored

FORMAT_VERSION = 1
USUAL_DAC = "descript/dac_44khz"  # the codec of most .dac files
NOTE = "gir_hf"  # the key of what we record beside the codes
MAX_CODES = 1 << 26  # a day of mono DAC with all nine codebooks
MAX_AXES = 8
MAX_BYTES = 8 * MAX_CODES + (1 << 20)


class Ambiguous(GIRError):
    """A file that could be read in several ways. The remedy names an option, which a prompt does not have."""

    def __str__(self) -> str:
        return printable(" ".join(self.args))


def check_size(shape: Sequence[object], name: object) -> None:
    """Refuse a shape that a file declares, before anything of that size is allocated."""
    sizes = [size for size in shape if type(size) is int and 0 <= size <= MAX_CODES]
    if len(shape) > MAX_AXES or len(sizes) < len(shape) or math.prod(sizes) > MAX_CODES:
        raise GIRError(
            f"{name} declares an array of shape {shape!s:.80}, past the limit of {MAX_CODES} codes. Split it."
        )


class Note(Stored):
    """The stored form of `Origin`, in every token format."""

    NEWEST_VERSION = FORMAT_VERSION

    fingerprint: Annotated[str, Field(pattern="^[0-9a-f]{16}$")] | None
    sampling_rate: Annotated[int, Field(ge=MIN_RATE, le=MAX_RATE)] | None
    length: Annotated[int, Field(gt=0, lt=1 << 48)] | None
    loudness: Annotated[float, Field(gt=-200, lt=100)] | None

    @model_validator(mode="after")
    def _length_has_a_rate(self) -> Self:
        if self.length is not None and self.sampling_rate is None:
            raise ValueError("it has a length and no sampling rate")
        return self


@dataclass(frozen=True)
class Origin:
    """Which codec made the codes, and from what audio. Any of it may be unknown."""

    fingerprint: str | None = None
    sampling_rate: int | None = None
    length: int | None = None  # in samples at `sampling_rate`
    loudness: float | None = None  # in LUFS

    def as_note(self) -> dict[str, object]:
        """Give the values to store."""
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_note(cls, stored: object, name: object) -> Self:
        """Check and read a stored note, as a dictionary or as JSON text. Errors call the file `name`."""
        value = parse_json(stored, name) if isinstance(stored, str) else stored
        note = check_stored(value, Note, name, remedy="Write it again.")
        return cls(note.fingerprint, note.sampling_rate, note.length, note.loudness)

    def checked(self, name: object) -> Self:
        """Hold values that were read from a header to the same schema as a note."""
        return self.from_note(self.as_note(), name)


def check_follows(first: Origin, first_channels: int, later: Origin, later_channels: int, name: object) -> None:
    """Refuse a message that cannot go into one sound with the first."""
    if (later.fingerprint, later_channels) != (first.fingerprint, first_channels):
        trait = "codecs" if later.fingerprint != first.fingerprint else "numbers of channels"
        raise GIRError(f"{name} holds several messages, of different {trait}. Restore each one alone.")


@dataclass(frozen=True)
class Chunks:
    """A .dac file's frames come in chunks that are decoded alone. Unpadded ones overlap."""

    frames: int
    padded: bool


@dataclass(frozen=True)
class Tokens:
    """Codes, and what is known of them."""

    codes: np.ndarray
    origin: Origin = field(default_factory=Origin)
    axes: str | None = "ckt"  # channels, codebooks (k), time; `None` where the file does not say
    chunks: Chunks | None = None
    messages: tuple[tuple[int, Origin], ...] = ()  # the frames and the origin of each, if several were joined

    @classmethod
    def joined(cls, messages: Sequence[Self], name: object) -> Self:
        """Messages one after another, at the first one's rate. Each keeps its own length and loudness in `parts`."""
        if not messages:
            raise GIRError(f"{name} is damaged: its blocks hold no frames. Get it again.")
        first = messages[0]
        if len(messages) == 1:
            return first
        for message in messages:
            check_follows(first.origin, len(first.codes), message.origin, len(message.codes), name)
        shape = (len(first.codes), max(message.codes.shape[1] for message in messages))
        check_size([*shape, sum(message.codes.shape[2] for message in messages)], name)
        spare = [((0, 0), (0, shape[1] - message.codes.shape[1]), (0, 0)) for message in messages]
        codes = [np.pad(one.codes, rows, constant_values=MISSING) for one, rows in zip(messages, spare, strict=True)]
        origin = Origin(first.origin.fingerprint, first.origin.sampling_rate)
        return cls(
            np.concatenate(codes, axis=2), origin, messages=tuple((m.codes.shape[2], m.origin) for m in messages)
        )

    def parts(self) -> list["Tokens"]:
        """Each message that was joined, to be restored alone. Other tokens are one part."""
        if not self.messages:
            return [self]
        counts, origins = zip(*self.messages, strict=True)
        return list(map(Tokens, np.split(self.codes, np.cumsum(counts)[:-1], axis=2), origins))

    @property
    def is_timeline(self) -> bool:
        """Whether each frame follows the one before it, with no joins between chunks."""
        return self.chunks is None or (self.chunks.padded and self.chunks.frames >= self.codes.shape[2])
