"""The size of each equation's terms, against which its residual is measured.

With the size Y of each component of the state, row i has the size Σⱼ |Aᵢⱼ| Y(j). The residual over
that is Oettli and Prager's backward error, taken by components: it depends on the units of neither
the fields nor the equations.
"""

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..basics.parallel import largest
from ..fem.space import Space
from ..linalg.matrices import Matrix


class Scaling:
    """For the operator that is the sum of the terms (factor, matrix). Collective."""

    def __init__(self, space: Space, *terms: tuple[float, Matrix]) -> None:
        components = space.components
        self._row_sums = np.zeros((len(components), space.size))
        for factor, matrix in terms:
            with matrix.mapped(np.abs) as sizes:
                self._row_sums += factor * np.array(
                    [sizes @ one for one in components.indicators()]
                )
        self._blocks = components.sums(self._row_sums * space.free).T

    def resolved(self, sizes: Array) -> Array:
        """Those of the components, each raised to where it matches the other terms of its equation.

        Otherwise one that vanishes, such as a velocity at rest, would be held to its own round-off.
        """
        return _resolved(self._blocks, sizes)

    def rows(self, sizes: Array) -> Array:
        """For a state whose components have these sizes."""
        return self.resolved(sizes) @ self._row_sums


def _resolved(blocks: Array, sizes: Array) -> Array:
    """From the sizes of the couplings between the components, in one step or in each of many."""
    own = blocks.diagonal(axis1=-2, axis2=-1)[..., None, :]
    # Eliminating the other components gives a pivot also to a pressure, which has none.
    through = np.divide(blocks * blocks.mT, own, where=own > 0, out=0 * blocks)
    pivots = through.sum(axis=-1)
    for _ in range(min(blocks.shape[-1] - 1, 2)):
        terms = (blocks @ sizes[..., None])[..., 0]
        sizes = np.maximum(sizes, np.divide(terms, pivots, where=pivots > 0, out=0 * terms))
    return sizes


def block_scales(blocks: Array, sizes: Array) -> Array:
    """`Scaling.rows` for each of these dense matrices, whose unknowns are components."""
    entries = np.abs(blocks)
    return (entries @ _resolved(entries, sizes)[..., None])[..., 0]


def largest_ratio(comm: MPI.Comm, residual: Array, scales: Array) -> float:
    """At most 1, which it is also for a residual that is not finite."""
    sizes = np.abs(residual)
    is_within = sizes < scales
    return largest(comm, np.divide(sizes, scales, where=is_within, out=1.0 * (sizes != 0)))
