"""Block-diagonal norms diag(P₁, P₂) for the Newton system [[M, Aᵀ], [A, −G]].

Let E = K + f C be the size of A. By Zulehner's criterion the system is uniformly well conditioned
if P₁ ≳ M, P₂ ≳ G and P₁ P₂ ≈ M G + E². Each norm gives the factors of K, C, M and G in P₁ and P₂.
"""

from typing import NamedTuple

import numpy as np

from ...basics.checks import Array
from ...basics.parallel import largest, total
from ...linalg.matrices import Matrix
from ...models.saddle import Saddle


class Weights(NamedTuple):
    stiffness: float
    coupling: float
    observation: float = 0.0
    control: float = 0.0


class Sizes:
    """Scalar sizes of the matrices, from which the norms take their scales. Collective.

    Attributes:
        observed, coupling: The sums of the entries of M and of C.
        ratio: M / K where the state is observed, for the most oscillating functions.
    """

    def __init__(self, saddle: Saddle, observation: Matrix, energy: Matrix) -> None:
        control, space = saddle.control, saddle.control.space
        self.comm, self.observes_gradient = space.comm, saddle.tracking.of_gradient
        ones, seen = np.ones(space.size), observation.diagonal()
        self._loads = control.reach**2 / control.layout.place_weights[:, None]
        self.observed, self.coupling, seen_trace, stiffness_trace = total(
            self.comm,
            saddle.tracking.lumped().sum(),
            0 if saddle.coupling is None else (saddle.coupling @ ones).sum(),
            seen.sum(),
            energy.diagonal()[seen > 0].sum(),
        )
        self.ratio = seen_trace / stiffness_trace if seen_trace else 1.0

    def control_block(self, derivative: Array) -> float:
        """The size of G on constants, averaged over the parts of a mode."""
        return total(self.comm, np.einsum("rnii,ni->", derivative, self._loads))[0] / len(
            derivative
        )


def robust(sizes: Sizes, frequency: float, derivative: Array) -> tuple[Weights, Weights]:
    """diag(M + s E, G + E/s) with s² = M / G, which grows as fewer points can move."""
    G = sizes.control_block(derivative)
    if sizes.observes_gradient:
        return _robust_for_gradients(sizes, frequency, G)
    # With G = 0 any large s serves; this one exceeds ‖K⁻¹M‖ on meshes of up to 10⁴ cells across.
    s = 1e8 * sizes.ratio
    if G > 0:
        s = min(s, np.sqrt(sizes.observed / G))
    if frequency == 0:  # while s stays on one rung, P₁ needs no new coarse matrices
        s = sizes.ratio * 2.0 ** round(np.log2(s / sizes.ratio))
    return Weights(s, s * frequency, observation=1), Weights(1 / s, frequency / s, control=1)


def _robust_for_gradients(sizes: Sizes, frequency: float, G: float) -> tuple[Weights, Weights]:
    """Here M = K/ν, so s = 1/ν at any cost, and C needs a scale of its own in P₁.

    P₁ = K/ν + (f C)² / (ν f C + G) and P₂ = G + ν E satisfy the criterion for all f, ν and G.
    """
    s, damping = sizes.ratio, frequency * sizes.coupling
    t = damping / (damping / s + G) if damping > 0 else 0.0
    return Weights(s / 2, t * frequency, observation=0.5), Weights(1 / s, frequency / s, control=1)


def paper_12(sizes: Sizes, frequency: float, derivative: Array) -> tuple[Weights, Weights]:
    """Kollmann and Kolmbauer's (12): diag(D, D/λ) with D = √λ E + M."""
    steepest = largest(sizes.comm, derivative)
    s = steepest**-0.5 if steepest > 0 else 1.0
    return Weights(s, s * frequency, 1), Weights(1 / s, frequency / s, 1 / s**2)


def paper_20(sizes: Sizes, frequency: float, derivative: Array) -> tuple[Weights, Weights]:
    """Their (20): diag(E, E), which suffers from a small cost λ."""
    return Weights(1, frequency), Weights(1, frequency)


NORMS = {"robust": robust, "paper-12": paper_12, "paper-20": paper_20}
