"""Which terms of a statement are evaluated for all steps at once: those of a system of ODEs."""

from typing import NamedTuple

from petsc4py import PETSc

from ..fem.batched import BatchedTerm, batched
from ..fem.terms import Term
from ..linalg.options import STATE
from ..objectives.observed import View
from .statement import Statement

# The blocks are dense. And for more states the solvers may eliminate them, one step at a time.
_MOST_STATES, _MOST_CONTROLS = 30, 100


class Terms(NamedTuple):
    equation: Term
    views: list[View]
    functionals: list[tuple[Term, range]]


def terms_of(statement: Statement) -> Terms:
    """If the equation is a `BatchedTerm`, then so is each other term that can be. Collective."""
    views = [] if statement.observation is None else statement.observation.views
    equation = batched(statement.equation) if _may_batch(statement) else statement.equation
    if not isinstance(equation, BatchedTerm):
        return Terms(equation, views, statement.functionals)
    return Terms(
        equation,
        [v._replace(term=batched(v.term, is_sampled=True)) if v.is_pointwise else v for v in views],
        [(batched(term), rows) for term, rows in statement.functionals],
    )


def _may_batch(statement: Statement) -> bool:
    """Options for PETSc's solvers ask for those solvers, even if they only monitor."""
    space, has_options = statement.space, statement.options or PETSc.Options(STATE).getAll()
    return (
        statement.grid is not None
        and statement.imposed is None
        and space.global_size <= _MOST_STATES
        and statement.control.space.global_size <= _MOST_CONTROLS
        and not space.comm.allreduce(bool(has_options) or not space.free.all())
    )
