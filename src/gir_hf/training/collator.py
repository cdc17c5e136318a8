"""Batches of a corpus's rows, for `transformers.Trainer` or a `DataLoader`."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError
from gir_hf.models.configuration_gir import ResynthesisConfig

log = logging.getLogger(__name__)
IGNORED_LABEL = -100


@dataclass
class DataCollatorForCodecResynthesis:
    """Crops rows of codes to the model's window, and pads them into a batch.

    A row is one of a corpus that `gir tokenize` made, or any mapping whose `codes` are shaped
    `(codebooks, frames)`. Codebooks beyond the model's are dropped. Give `Trainer` the argument
    `remove_unused_columns=False`, or it removes `codes` before the collator sees it.

    Args:
        config (`GIRConfig`, or another model's configuration):
            It gives the number of codebooks, and the frames in a crop (`window`).
        random_crops (`bool`, *optional*, defaults to `True`):
            Crop at a place drawn from torch's generator. If not, crop the middle of each row.

    Example:

    ```python
    >>> import gir_hf
    >>> collator = gir_hf.DataCollatorForCodecResynthesis(gir_hf.GIRConfig(num_codebooks=2))
    >>> batch = collator([{"codes": [[5, 6], [7, 8]]}, {"codes": [[1], [2]]}])
    >>> batch["labels"].tolist()
    [[[5, 6], [7, 8]], [[1, -100], [2, -100]]]
    ```
    """

    config: ResynthesisConfig
    random_crops: bool = True

    def __post_init__(self) -> None:
        if getattr(self.config, "voice_size", 0):
            log.warning(
                "Training on these batches leaves the model's refiner and waveform defaults fitted to its old weights. "
                "Save the result, then fit both again: gir train --init SAVED --data CORPUS -o NEW_RUN"
            )
        elif self.config.waveform_defaults:
            log.warning(
                "Training on these batches leaves the model's waveform defaults as they were chosen for its old "
                "weights. Save the result, then choose them again: gir calibrate SAVED --data VALIDATION_AUDIO"
            )

    def __call__(self, features: Sequence[Mapping[str, ArrayLike]]) -> dict[str, Tensor]:
        """Make `audio_codes` and `labels` of shape `(batch, codebooks, frames)`, and their `attention_mask`."""
        crops = [self._crop(self._codes_of(row)).T for row in features]
        return {
            "audio_codes": pad_sequence(crops, batch_first=True).mT.contiguous(),
            "attention_mask": pad_sequence([torch.ones_like(crop[:, 0]) for crop in crops], batch_first=True),
            "labels": pad_sequence(crops, batch_first=True, padding_value=IGNORED_LABEL).mT.contiguous(),
        }

    def _codes_of(self, row: Mapping[str, ArrayLike]) -> np.ndarray:
        if "codes" not in row:
            raise GIRError("A row has no `codes`. With Trainer, pass remove_unused_columns=False to its arguments.")
        codes = as_integers(row["codes"])
        num_frames = np.asarray(row.get("frames", 0)).item()
        if codes.ndim == 1 and num_frames > 0 and codes.size % num_frames == 0:  # stored frame after frame
            codes = codes.reshape(num_frames, -1).T
        if codes.ndim != 2 or len(codes) < self.config.num_codebooks or not codes.size:
            raise GIRError(
                f"A row's codes are shaped {codes.shape}. Give (codebooks, frames), or a corpus's flat `codes` "
                f"with `frames`, and at least the model's {self.config.num_codebooks} codebooks."
            )
        return codes[: self.config.num_codebooks]

    def _crop(self, codes: np.ndarray) -> Tensor:
        spare = max(0, codes.shape[1] - self.config.window)
        start = int(torch.randint(spare + 1, ())) if self.random_crops else spare // 2
        return torch.from_numpy(codes[:, start : start + self.config.window].astype(np.int64))
