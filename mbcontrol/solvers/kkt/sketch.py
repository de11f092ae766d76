"""Nyström's approximation of the Hessian, as a preconditioner where nothing better is known.

Where the control lies far from what is observed, or is a table, the Hessian's eigenvalues fall
fast. Its products with a few hundred random controls then give H ≈ F Fᵀ W, from below.
"""

import numpy as np
from scipy import linalg

from ...basics.checks import Array
from ...basics.parallel import largest
from ...basics.signals import stop_if_signalled
from ...linalg.krylov import Operator
from .. import settings
from ..problem import Problem
from .derivative_factor import DerivativeFactor


def rank_for(problem: Problem) -> int:
    """Collective."""
    room = settings.MOST_SKETCH_ENTRIES / largest(problem.model.comm, problem.idle.size)
    return max(int(min(settings.MOST_SKETCH_RANK, problem.control_count, room)), 1)


class Sketch:
    """Of Gauss–Newton's Hessian at u, with these curvatures in the constraints. Collective."""

    def __init__(self, problem: Problem, u: Array, curvatures: Array | None) -> None:
        comm = self._comm = problem.model.comm
        scales = np.sqrt(problem.model.weights)[:, None]
        probes = np.random.default_rng(comm.rank).normal(size=(rank_for(problem), *u.shape))
        images = np.empty_like(probes)
        for probe, image in zip(probes, images, strict=True):
            stop_if_signalled(comm)
            image[:] = problem.constrained.gauss_newton(u, probe / scales, curvatures)[0]
        core = comm.allreduce(np.tensordot(probes, images * scales, ((1, 2), (1, 2))))
        values, vectors = linalg.eigh(core)
        kept = values > 1e-11 * max(values[-1], 0)
        mixture = comm.bcast(vectors[:, kept] / np.sqrt(values[kept]))
        self._columns = np.tensordot(mixture, images, (0, 0))

    def inverse(self, factor: DerivativeFactor) -> Operator:
        """That of I + Lᵀ F Fᵀ L, by Woodbury's formula."""
        used = factor.lengths.ravel() > 0
        rows = [factor.reduce(column)[used] for column in self._columns]
        F = np.reshape(rows, (len(rows), used.sum()))
        system = self._comm.allreduce(F @ F.T)
        # The shift keeps the result definite where round-off has swallowed the identity.
        system[np.diag_indices_from(system)] += 1 + 1e-13 * system.trace()
        triangle = linalg.cho_factor(system, check_finite=False)

        def apply(v: Array) -> Array:
            x, sums = v.copy(), self._comm.allreduce(F @ v[used])
            x[used] -= linalg.cho_solve(triangle, sums, check_finite=False) @ F
            return x

        return apply
