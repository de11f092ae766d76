"""The matrices that a model hands to the MinRes solver."""

from dataclasses import dataclass
from typing import Protocol

from ..basics.checks import Array
from ..controls.loading import ControlPoints
from ..fem.fourier import Mode
from ..linalg.matrices import Matrix
from ..linalg.refinement import Equation


@dataclass(frozen=True)
class Saddle:
    """min ½‖y − d‖² + ∫ g(u) subject to A y = B u, with zero Dirichlet values.

    Attributes:
        equation: A, for residuals that keep their digits.
        stiffness: K, with the Dirichlet conditions applied.
        observation: The matrix of the norm, without them.
        mismatch: d, with one row for each row of the state.
        coupling: C, zero in the Dirichlet rows and columns, if any mode has two rows.
        observes_gradient: Whether the norm is the H¹ seminorm.
    """

    control: ControlPoints
    equation: Equation
    stiffness: Matrix
    observation: Matrix
    mismatch: Array
    modes: tuple[Mode, ...] = (Mode(slice(0, 1)),)
    coupling: Matrix | None = None
    observes_gradient: bool = False


class SaddleModel(Protocol):
    """What a model adds in order to offer the solver "minres"."""

    def _saddle(self) -> Saddle: ...

    def _costate(self, r: Array) -> Array:
        """The adjoint state −A⁻ᵀ M r."""

    def _suggest(self, state: Array, adjoint: Array) -> None:
        """Offer starting values for the next solves with A and with Aᵀ."""
