"""The directions in which a Newton step can move the control."""

import numpy as np

from ...basics.checks import Array
from ..problem import blockwise


class DerivativeFactor:
    """L with L Lᵀ = D W⁻¹, by the eigenvectors at each point. Its coordinates are Euclidean.

    A step δu = offset + D δp is offset + L w with w = Lᵀ W δp, however singular or large D is.

    Args:
        shift: A multiple of the identity in the Hessian, which has the same effect as a smaller D.

    Attributes:
        axes, spectrum: The eigenvectors and the eigenvalues of that D.
        lengths: Of the columns of L.
        damping: The factor by which the shift has lessened each eigenvalue.
    """

    def __init__(self, derivative: Array, weights: Array, shift: float = 0.0) -> None:
        self.axes = np.zeros_like(derivative) + np.eye(derivative.shape[1])
        spectrum, is_full = np.einsum("nii->ni", derivative).copy(), derivative != 0
        is_full = is_full.sum(axis=(1, 2)) > np.einsum("nii->ni", is_full).sum(axis=1)
        spectrum[is_full], self.axes[is_full] = np.linalg.eigh(derivative[is_full])
        spectrum[spectrum < 1e-15 * is_full[:, None] * spectrum[:, -1:]] = 0
        self.shift, self.damping = shift, 1 / (1 + shift * spectrum)
        self.spectrum, self._weights = spectrum * self.damping, weights[:, None]
        self.lengths = np.sqrt(self.spectrum / self._weights)

    def blocks(self) -> Array:
        return self.axes * self.lengths[:, None]

    def along_axes(self, v: Array) -> Array:
        return np.einsum("nji,nj->ni", self.axes, v)

    def expand(self, w: Array) -> Array:
        """L w."""
        return blockwise(self.axes, self.lengths * w.reshape(self.lengths.shape))

    def reduce(self, p: Array) -> Array:
        """Lᵀ W p, as a flat array."""
        return (self.along_axes(p) * self.lengths * self._weights).ravel()

    def lift(self, w: Array, near: Array) -> Array:
        """The p whose reduction is w, and that is nearest to the one given."""
        along, sizes = self.along_axes(near), self.lengths * self._weights
        np.divide(w.reshape(sizes.shape), sizes, where=sizes > 0, out=along)
        return blockwise(self.axes, along)
