"""Which KKT matrix of all steps can be factorised, and at what cost."""

from typing import NamedTuple

import numpy as np

from ...models.abilities import HasLinearisation
from .. import settings
from ..problem import Problem, has_saddle
from .assembly import KKTMatrix
from .elimination import ReducedMatrix


class Factorisation(NamedTuple):
    """The cheapest kind of matrix, and whether it fits.

    Attributes:
        width: About the unknowns in its widest front. A factorisation takes as long as a number of
            CG iterations on the reduced Hessian that is proportional to this.
    """

    kind: type[KKTMatrix]
    width: float
    fits: bool


def factorisation_for(problem: Problem, model: HasLinearisation) -> Factorisation:
    """Collective."""
    grid, layout = model.state_grid(), problem.layout
    size, controls = (
        grid.space.global_size,
        layout.places * layout.rounds * problem.model.components,
    )
    unknowns, width = grid.steps * size, min(size, grid.steps * grid.space.cross_section())
    has_few = controls <= np.clip(settings.DENSE_ADVANTAGE * width, *settings.DENSE_CONTROLS)
    if (
        has_few
        and size > settings.BANDED_STATE
        and unknowns * controls <= settings.MOST_SENSITIVITIES
        and grid.space.suits_factorisation(8)
    ):
        return Factorisation(ReducedMatrix, controls / settings.DENSE_ADVANTAGE, True)
    fits = unknowns <= settings.MOST_KKT_UNKNOWNS and width**2 * unknowns <= settings.MOST_KKT_WORK
    return Factorisation(KKTMatrix, width, fits)


def takes_one_matrix(problem: Problem) -> bool:
    """Whether "direct" means such a matrix, and not the system of state and adjoint alone."""
    has_dense_block = problem.constraints is not None and problem.layout.is_table
    return bool(problem.beta) or has_dense_block or not has_saddle(problem)
