"""The matrices that a model hands to the solvers."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..controls.loading import CollocatedLoading, Loading
from ..fem.fourier import Mode
from ..linalg.hierarchy import Hierarchy
from ..linalg.matrices import Matrix
from ..linalg.refinement import Equation
from ..objectives.tracking import Tracking
from ..operators.mode_solver import ModeSolver
from ..operators.sweeps import Sweeps
from ..operators.time_steps import TimeSteps


@dataclass(frozen=True)
class Saddle:
    """min ½‖C y − d‖² + ∫ g(u) subject to A y = B u, with zero Dirichlet values.

    Attributes:
        equation: A, for residuals that keep their digits.
        stiffness: K, with the Dirichlet conditions applied.
        mismatch: d, with one row for each row of the state.
        coupling: The mass, zero in the Dirichlet rows and columns, if any mode has two rows.
        resists_multigrid: Says whether factors should take the place of V-cycles for K.
        transposed: Kᵀ, which may be the same object.
        is_definite: Whether K is symmetric and positive, and so can serve in a norm.
        hierarchy: Gives the levels of the state's solver, which the caller destroys.
    """

    control: Loading
    equation: Equation
    stiffness: Matrix
    tracking: Tracking
    mismatch: Array
    modes: tuple[Mode, ...] = (Mode(slice(0, 1)),)
    coupling: Matrix | None = None
    resists_multigrid: Callable[[], bool] | None = None
    transposed: Matrix = field(kw_only=True)
    is_definite: bool = field(kw_only=True)
    hierarchy: Callable[[], Hierarchy] = field(kw_only=True)

    @property
    def durations(self) -> Array:
        """The weight in time of each row of the equation."""
        return self.tracking.quadrature


@dataclass(frozen=True)
class Evolution:
    """The same problem, where A steps through time and a state has one row more than a load."""

    control: Loading
    equation: TimeSteps
    tracking: Tracking
    mismatch: Array

    @property
    def durations(self) -> Array:
        return np.full(len(self.tracking.quadrature) - 1, self.equation.tau)


@dataclass(frozen=True)
class Cycle:
    """The same problem, where A acts on modes and the control's values in time couple them."""

    control: CollocatedLoading
    equation: ModeSolver
    tracking: Tracking
    mismatch: Array

    @property
    def durations(self) -> Array:
        return self.tracking.quadrature


class Surrogate(NamedTuple):
    """Exact sweeps through steps of length τ, one for each round of the control.

    Their equation need only be like the model's, since it serves as a preconditioner.

    Attributes:
        seen: The lumped observation in each step, or one row for all.
    """

    control: Loading
    seen: Array
    sweeps: Sweeps
    tau: float
