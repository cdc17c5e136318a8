"""What a token file holds."""

import math
import re
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from gir_hf.audio import check_format
from gir_hf.core.errors import GIRError
from gir_hf.core.files import check_version

FORMAT_VERSION = 1
MAX_CODES = 1 << 26  # a day of mono DAC with all nine codebooks
MAX_BYTES = 8 * MAX_CODES + (1 << 20)
MAX_HEADER = 1 << 16


def check_size(shape: Any, name: object) -> None:
    if (
        len(shape) > 8
        or any(type(n) is not int or not 0 <= n <= MAX_CODES for n in shape)
        or math.prod(shape) > MAX_CODES
    ):
        raise GIRError(
            f"{name} declares an array of shape {shape!s:.80}, past the limit of {MAX_CODES} codes. Split it."
        )


@dataclass(frozen=True)
class Origin:
    """Which codec made the codes, and from what audio. Any of it may be unknown."""

    fingerprint: str | None = None
    sampling_rate: int | None = None
    length: int | None = None  # in samples at `sampling_rate`
    loudness: float | None = None  # in LUFS, if the audio was brought to -16 before encoding

    def check(self, name: object) -> "Origin":
        if self.sampling_rate is not None:
            check_format(self.sampling_rate, 1, name)
        valid = {
            "fingerprint": lambda value: isinstance(value, str) and re.fullmatch("[0-9a-f]{16}", value),
            "length": lambda value: type(value) is int and 0 < value < 1 << 48 and self.sampling_rate,
            "loudness": lambda value: type(value) in (int, float) and -200 < value < 100,
        }
        for key, test in valid.items():
            if (value := getattr(self, key)) is not None and not test(value):
                raise GIRError(f"{name} is damaged: its {key} is {value!r:.40}. Write it again.")
        return self

    def as_note(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **asdict(self)}

    @classmethod
    def from_note(cls, note: Any, name: object) -> "Origin":
        check_version(note.get("format_version") if isinstance(note, dict) else None, FORMAT_VERSION, name)
        return cls(**{key: note.get(key) for key in cls.__dataclass_fields__}).check(name)


@dataclass(frozen=True)
class Chunks:
    """A .dac file's frames come in chunks that are decoded alone. Unpadded ones overlap, so they are no timeline."""

    frames: int
    padded: bool
    channels: int


@dataclass(frozen=True)
class Tokens:
    """`codes` are (channels, codebooks, frames) if `arranged`, and otherwise as they were found."""

    codes: np.ndarray
    origin: Origin = field(default_factory=Origin)
    arranged: bool = True
    chunks: Chunks | None = None

    @property
    def is_timeline(self) -> bool:
        return self.chunks is None or (self.chunks.padded and self.chunks.frames >= self.codes.shape[2])
