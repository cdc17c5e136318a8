"""Find a clip's voice prompt among the other recordings of its speaker."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from pathlib import PurePosixPath
from typing import NamedTuple

import torch
from torch import Tensor

from gir_hf.core.errors import GIRError

CACHED_RECORDINGS = 256


class NoPrompt(GIRError):
    """A clip has no voice prompt, so a system that needs one leaves it out."""


class Recording(NamedTuple):
    """A file, or a row of a corpus. The rows of one file share its name."""

    name: str
    speaker: str | None


def speaker_of(name: str) -> str | None:
    """From a path within a set: its top folder, and the file name up to the first - or _. None if it has neither."""
    path = PurePosixPath(name)
    folder = path.parts[0] if len(path.parts) > 1 else ""
    prefix, *rest = re.split(r"[-_]", path.stem)
    if not folder and not rest:
        return None
    return f"{folder}/{prefix if rest else ''}"


class Prompts:
    """The voice prompts of one set.

    Args:
        list_recordings: Gives the set's recordings. It is called only if a prompt is asked for.
        read_codes: From a recording's index and a number of frames, gives up to that many of its first
            frames, as (1, codebooks, frames).
        frame_rate: The codec's frames in a second.
    """

    def __init__(
        self,
        list_recordings: Callable[[], Sequence[Recording]],
        read_codes: Callable[[int, int], Tensor],
        frame_rate: float,
    ) -> None:
        self._list_recordings = list_recordings
        self._read_codes = lru_cache(CACHED_RECORDINGS)(read_codes)
        self._frame_rate = frame_rate

    @cached_property
    def _recordings(self) -> Sequence[Recording]:
        return self._list_recordings()

    @cached_property
    def _by_speaker(self) -> dict[str | None, list[int]]:
        indices = defaultdict(list)
        for index, recording in enumerate(self._recordings):
            indices[recording.speaker].append(index)
        return indices

    def find(self, index: int, seconds: float) -> Tensor:
        """Codes of `seconds` from the speaker's next recordings after this one, going round to the first."""
        own = self._recordings[index]
        if own.speaker is None:
            raise NoPrompt(f"{own.name} names no speaker. Name files SPEAKER-NUMBER, or give each speaker a folder.")
        siblings = self._by_speaker[own.speaker]
        position = siblings.index(index)
        num_frames = max(1, math.ceil(seconds * self._frame_rate))
        pieces = []
        for other in siblings[position:] + siblings[:position]:
            if self._recordings[other].name != own.name:
                pieces.append(self._read_codes(other, num_frames))
                if sum(piece.shape[2] for piece in pieces) >= num_frames:
                    return torch.cat(pieces, dim=2)[:, :, :num_frames]
        raise NoPrompt(
            f"The speaker of {own.name} has less than {seconds:g} s in other recordings. "
            "Add recordings, or ask for a shorter prompt."
        )
