"""Take the given codebooks out of what a caller passes."""

import numpy as np

from gir_hf.core.codes import as_integers
from gir_hf.core.errors import GIRError, option


def first_codebooks(codes: object, keep: int | None) -> np.ndarray:
    """The first `keep` codebooks of (..., codebooks, frames) codes, or all of them for `None`."""
    array = as_integers(codes)
    if keep is None or array.ndim < 2:
        return array
    num_codebooks = array.shape[-2]
    if not 1 <= keep <= num_codebooks:
        raise GIRError(f"{option('keep')} is {keep}, and the codes have {num_codebooks}. Choose 1 to {num_codebooks}.")
    return array[..., :keep, :]
