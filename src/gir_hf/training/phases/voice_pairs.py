"""Draw a crop together with a prompt of the same speaker that does not overlap it."""

from collections import defaultdict

import numpy as np

from gir_hf.data.corpus import CodeRows

SHORTEST_PART = 12  # frames; a speaker's only recording must hold a crop and a prompt of this length


class SpeakerRows:
    """A corpus's rows, sorted by speaker. A corpus's `group` stands for the speaker."""

    def __init__(self, rows: CodeRows) -> None:
        self.rows = rows
        by_speaker = defaultdict(list)
        for index in range(len(rows)):
            # An augmented copy has another speed, and so a voice of its own.
            is_as_recorded = not rows.field(index, "variant", 0)
            by_speaker[rows.field(index, "group", index) if is_as_recorded else index].append(index)
        self._same_speaker = {index: indices for indices in by_speaker.values() for index in indices}
        has_others = np.array([len(self._same_speaker[index]) > 1 for index in range(len(rows))], dtype=bool)
        self._ends = (rows.frames * (has_others | (rows.frames >= 2 * SHORTEST_PART))).cumsum()

    @property
    def is_usable(self) -> bool:
        """Whether any row can have a prompt."""
        return bool(self._ends.size and self._ends[-1])

    def _crop(self, rng: np.random.Generator, index: int, span: tuple[int, int], num_frames: int) -> np.ndarray:
        start, stop = span
        num_frames = min(num_frames, stop - start)
        return self.rows.read(index, int(rng.integers(start, stop - num_frames + 1)), num_frames)

    def draw(self, rng: np.random.Generator, crop_frames: int, prompt_frames: int) -> tuple[np.ndarray, np.ndarray]:
        """A crop and its prompt, each (codebooks, frames).

        The prompt is from another recording if the speaker has one, and else from another part of this one.
        """
        index = int(self._ends.searchsorted(rng.integers(self._ends[-1]), side="right"))
        length = int(self.rows.frames[index])
        others = [other for other in self._same_speaker[index] if other != index]
        if others:
            prompt_index = others[rng.integers(len(others))]
            spans = [(0, length), (0, int(self.rows.frames[prompt_index]))]
        else:
            prompt_index = index
            margin = min(prompt_frames, length // 2)
            cut = int(rng.integers(margin, length - margin + 1))
            spans = [(0, cut), (cut, length)][:: rng.choice([1, -1])]
        return self._crop(rng, index, spans[0], crop_frames), self._crop(rng, prompt_index, spans[1], prompt_frames)
