"""Many small matrices at once."""

import numpy as np

from ..basics.checks import Array


def square_roots(blocks: Array) -> Array:
    """The symmetric roots of semidefinite matrices, which fill the last two axes."""
    if blocks.shape[-1] == 1:
        return np.sqrt(blocks)
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)
