"""Block-diagonal norms in which the Newton system [[M, Aᵀ], [A, −G]] is well conditioned.

Each block is a combination of the stiffness K, the coupling C, M and G. If one scalar s satisfies
M ≈ s² G, then diag(M + s E, G + E/s), with E = K + f C, bounds the condition number by a constant.
"""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._parallel import total
from .._petsc import Matrix
from ..models.saddle import Saddle


class Weights(NamedTuple):
    """The factors of K, C, M and G in one block."""

    stiffness: float
    coupling: float
    observation: float = 0.0
    gain: float = 0.0


class Sizes:
    """Scalar sizes of the matrices, from which the norms take their scales. Collective."""

    def __init__(self, saddle: Saddle, observation: Matrix) -> None:
        control, space = saddle.control, saddle.control.space
        ones = np.ones(space.size)
        self._comm = space.comm
        self._reach = control.sample(ones) ** 2 * control.weights[:, None]
        if control.nodes is None:  # a profile may change sign
            magnitudes = abs(control.matrix.rows()).sum(axis=0)
            magnitudes = space.comm.allreduce(magnitudes)[: self._reach.size]
            self._reach = magnitudes.reshape(self._reach.shape) ** 2 / control.weights[:, None]
        self.observes_gradient = saddle.observes_gradient
        observed = observation.diagonal()
        self.observed, self.coupling, self._observed_trace, self._stiffness_trace = total(
            space.comm,
            (saddle.observation @ ones).sum(),
            0 if saddle.coupling is None else (saddle.coupling @ ones).sum(),
            observed.sum(),
            saddle.stiffness.diagonal()[observed > 0].sum(),
        )

    @property
    def compliance(self) -> float:
        """M / K where the state is observed, for the most oscillating functions."""
        return self._observed_trace / self._stiffness_trace if self._observed_trace else 1.0

    def gain(self, derivative: Array) -> tuple[float, float]:
        """The size of G on constants, and the steepest slope of the penalty's h_γ."""
        slopes = np.einsum("rnii->rni", derivative)
        sums = np.array(
            self._comm.allgather([np.vdot(slopes.mean(axis=0), self._reach), slopes.max(initial=0)])
        )
        return float(sums[:, 0].sum()), float(sums[:, 1].max())


def robust(sizes: Sizes, frequency: float, derivative: Array) -> tuple[Weights, Weights]:
    """The default, whose scale follows the share of points where the control can move."""
    gain, _ = sizes.gain(derivative)
    # With G = 0 any large s serves; this one exceeds ‖K⁻¹M‖ on meshes of up to 10⁴ cells across.
    s = 1e8 * sizes.compliance
    if gain > 0:
        s = min(s, np.sqrt(sizes.observed / gain))
    return Weights(s, s * frequency, observation=1), Weights(1 / s, frequency / s, gain=1)


NORMS = {"robust": robust}
