"""Many small matrices at once."""

import numpy as np

from ..basics.checks import Array


def square_roots(blocks: Array) -> Array:
    """The symmetric roots of semidefinite matrices, which fill the last two axes."""
    if blocks.shape[-1] == 1:
        return np.sqrt(blocks)
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2)


def cholesky(blocks: Array) -> Array:
    """Factors of many small semidefinite matrices at once, by diagonal pivoting."""
    rest, factors = blocks.copy(), np.zeros_like(blocks)
    every = np.arange(len(blocks))
    negligible = 1e-14 * np.einsum("nii->n", blocks)
    for k in range(blocks.shape[1]):
        pivot = np.einsum("nii->ni", rest).argmax(axis=1)
        size = rest[every, pivot, pivot]
        column = rest[every, pivot] / np.sqrt(np.where(size > negligible, size, np.inf))[:, None]
        factors[:, :, k] = column
        rest -= column[:, :, None] * column[:, None, :]
    return factors
