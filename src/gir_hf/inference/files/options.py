"""The options that concern files. How to restore is a `Request`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class FileOptions:
    """How to read the inputs and write the outputs.

    Attributes:
        keep: How many codebooks to start from. `None` means one of audio, and all of a token file.
        layout: The generator whose raw output a token file or a pipe holds.
        axes: The order of a token file's axes, where its shape could be read in two ways.
        key: The entry with the codes, in a token file that has several.
        item: One item of a batch. Without it, the batch becomes the channels.
        look_ahead: Milliseconds of later frames that a live pipe may wait for.
        overwrite: Whether to replace outputs that exist. An input is never replaced.
    """

    keep: int | None = None
    layout: str | None = None
    axes: str | None = None
    key: str | None = None
    item: int | None = None
    look_ahead: float = 320
    overwrite: bool = False
