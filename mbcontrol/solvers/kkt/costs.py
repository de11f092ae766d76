"""Which KKT matrix of all steps can be factorised, and at what cost."""

from typing import NamedTuple

import numpy as np

from ...models.abilities import HasLinearisation
from .. import settings
from ..problem import Problem
from .assembly import KKTMatrix
from .elimination import ReducedMatrix


class Factorisation(NamedTuple):
    """The model that hands over its blocks, and the cheapest kind of matrix for them.

    Attributes:
        width: About the unknowns in its widest front.
        fits: Whether its factor is affordable.
        suits_sweeps: Whether the matrix itself is, and each step has a field as its own control.
    """

    model: HasLinearisation
    kind: type[KKTMatrix]
    width: float
    fits: bool = True
    suits_sweeps: bool = False
    is_banded: bool = False

    @property
    def iterations(self) -> float:
        """About as many of CG on the reduced Hessian take as long as a few factorisations."""
        return max(settings.CG_PER_FRONT * self.width, settings.LEAST_CG_PATIENCE)


def factorisation_for(problem: Problem) -> Factorisation | None:
    """None if the model has no matrices. Collective."""
    if not isinstance(model := problem.model, HasLinearisation):
        return None
    grid, controls = model.state_grid(), problem.control_count
    size = grid.space.global_size
    if size <= settings.BANDED_STATE:
        return Factorisation(model, KKTMatrix, size, is_banded=True)
    unknowns, width = grid.steps * size, min(size, grid.steps * grid.space.cross_section())
    has_few = controls <= np.clip(settings.DENSE_ADVANTAGE * width, *settings.DENSE_CONTROLS)
    has_room = unknowns * controls <= settings.MOST_SENSITIVITIES
    if has_few and has_room and grid.space.suits_factorisation(8):
        return Factorisation(model, ReducedMatrix, controls / settings.DENSE_ADVANTAGE)
    fits = unknowns <= settings.MOST_KKT_UNKNOWNS and width**2 * unknowns <= settings.MOST_KKT_WORK
    can_be_stored = unknowns <= settings.MOST_STORED_UNKNOWNS * problem.model.comm.size
    is_field = not problem.layout.is_table and problem.layout.rounds == grid.steps
    return Factorisation(model, KKTMatrix, width, fits, can_be_stored and is_field)
