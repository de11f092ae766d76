"""Nyström's approximation of the Hessian, as a preconditioner where nothing better is known.

Where the control lies far from what is observed, or is a table, the Hessian's eigenvalues fall
fast. Its products with a few hundred random controls then give H ≈ F Fᵀ W, from below.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...basics.checks import Array
from ...basics.parallel import largest
from ...basics.signals import stop_if_signalled
from ..problem import Problem
from .derivative_factor import DerivativeFactor

_MOST_RANK, _MOST_ENTRIES = 800, 2e7


class Sketch:
    """Collective."""

    def __init__(self, problem: Problem, hessian: Callable[[Array], Array]) -> None:
        comm, layout, shape = problem.model.comm, problem.layout, problem.idle.shape
        controls = layout.places * layout.rounds * shape[1]
        rank = int(min(_MOST_RANK, controls, _MOST_ENTRIES / largest(comm, problem.idle.size)))
        self._comm, roots = comm, np.sqrt(problem.model.weights)[:, None]
        probes = np.random.default_rng(comm.rank).normal(size=(max(rank, 1), *shape))
        images = np.empty_like(probes)
        for probe, image in zip(probes, images, strict=True):
            stop_if_signalled(comm)
            image[:] = hessian(probe / roots)
        values, vectors = linalg.eigh(
            comm.allreduce(np.tensordot(probes, images * roots, ((1, 2), (1, 2))))
        )
        kept = values > 1e-11 * values[-1]
        self._factors = np.tensordot(
            comm.bcast(vectors[:, kept] / np.sqrt(values[kept])), images, (0, 0)
        )

    def preconditioner(self, roots: DerivativeFactor) -> Callable[[Array], Array]:
        """The inverse of I + Lᵀ F Fᵀ L, by Woodbury's formula."""
        rows = np.array([roots.reduce(factor) for factor in self._factors])
        system = self._comm.allreduce(rows @ rows.T)
        # The shift keeps the result definite where rounding error has swallowed the identity.
        system[np.diag_indices_from(system)] += 1 + 1e-13 * system.trace()
        factor = linalg.cho_factor(system, check_finite=False)

        def apply(v: Array) -> Array:
            return (
                v
                - linalg.cho_solve(factor, self._comm.allreduce(rows @ v), check_finite=False)
                @ rows
            )

        return apply
