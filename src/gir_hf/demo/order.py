"""What a visitor asks for, checked against the demo's limits."""

import math
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, Field, ValidationError

from gir_hf.audio import AudioReader
from gir_hf.core.errors import GIRError
from gir_hf.tokens.files import SUFFIXES, read_tokens
from gir_hf.tokens.record import Tokens

MAX_SECONDS = 30
AUTO = "auto"


class Order(BaseModel, frozen=True):
    """What to restore, and how. The options mean what those of `gir encode` and `gir restore` do."""

    source: Path
    model: str | None = Field(None, title="Model")
    keep: int = Field(1, ge=1, title="Codebooks to keep")
    voice: float = Field(0, ge=0, le=MAX_SECONDS, title="Seconds of voice to carry")
    lost: float = Field(0, ge=0, le=90, title="Frames to lose (%)")
    prompt: Path | None = Field(None, title="Voice prompt")
    num_codebooks: int | None = Field(None, ge=1, title="Codebooks to end with")
    decoding: Literal["soft", "nearest", "sample"] | None = Field(None, title="Decoding")
    layout: str | None = Field(None, title="Generator")
    axes: str | None = Field(None, title="Axes")
    key: str | None = Field(None, title="Entry")
    item: int | None = Field(None, ge=0, title="Item")

    @classmethod
    def of(cls, **values: object) -> Self:
        """Check a visitor's values. One that is empty or `AUTO` is left to its default."""
        try:
            return cls.model_validate({name: value for name, value in values.items() if value not in (None, "", AUTO)})
        except ValidationError as error:
            fault = error.errors()[0]
            raise GIRError(f"Correct “{CONTROLS[str(fault['loc'][0])]}”. {fault['msg']}.") from None

    @property
    def files(self) -> list[Path]:
        """The source, and the prompt if there is one."""
        return [self.source, self.prompt] if self.prompt else [self.source]

    def read(self) -> Tokens | AudioReader:
        """Open the source. Anything but a token file is taken for audio."""
        if is_token_file(self.source):
            return read_tokens(self.source, key=self.key)
        reader = AudioReader(self.source)
        check_length(self.source, reader.length(limit=2 * MAX_SECONDS * reader.rate) / reader.rate, reader.channels)
        return reader


CONTROLS = {name: field.title or name for name, field in Order.model_fields.items()}  # the page's word for each


def is_token_file(path: Path) -> bool:
    """Whether a file's name says that it holds codes."""
    return path.suffix.lower() in SUFFIXES


def check_length(path: Path, seconds: float, channels: int) -> None:
    """Refuse a source that is past the limit."""
    limit = MAX_SECONDS / max(1, channels / 2)
    if seconds <= limit:
        return
    # Rounded so that the two never read the same.
    lasts = f"more than {2 * MAX_SECONDS}" if seconds > 2 * MAX_SECONDS else math.ceil(seconds * 10) / 10
    takes = f"{math.floor(limit * 10) / 10:g} s" + (f" of {channels} channels" if channels > 2 else "")
    raise GIRError(
        f"{path.name} lasts {lasts} s, and the demo takes at most {takes}. "
        "Cut it, or use the command gir restore, which takes any length."
    )
