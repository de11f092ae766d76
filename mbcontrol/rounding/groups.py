"""Which rows of a control a search may change, at about the cost of the solve."""

from typing import NamedTuple

import numpy as np

from ..basics.checks import Array
from ..models.abilities import HasDenseHessian, OnMesh
from ..penalties.modes import Indices
from ..solvers.problem import Problem, dots
from ..solvers.record import Record
from .candidates import Choice
from .rules import Rules

_CHEAP = 1e6  # unknowns of the states that the Hessian products may solve for in any case
_FEW = 32  # controls, which are all searched whatever that costs
_MOST_CONTROLS = 4096
_MOST_SKETCHED = 3400  # controls, whose Hessian comes from fewer products than that


class Groups(NamedTuple):
    """Rows that move together.

    Attributes:
        numbers: For each of this rank's rows its group, or −1. They count through all ranks: the
            places of one interval after another.
        rules: For this rank's schedules, in groups.
        rank: The products from which to approximate their Hessian, or None to take all.
    """

    numbers: Indices
    rules: Rules | None
    rank: int | None = None


def products_allowed(relaxed: Record) -> int:
    """Hessian-vector products. A power of two, so that round-off in the solve seldom matters."""
    model, history = relaxed.problem.model, relaxed.history
    steps = [count for entry in history for count in entry["krylov"]]
    spent = sum(steps) // 2 if relaxed.details.get("solver") == "reduced" else len(steps)
    cheap = min(_CHEAP / model.state_unknowns(), 512) if isinstance(model, OnMesh) else 1024
    return 2 ** int(np.log2(max(spent + len(steps), cheap, 1)))


def grouped(
    problem: Problem,
    rules: Rules | None,
    relaxed: Array,
    known: list[Choice],
    products: int,
    *,
    is_needed: bool,
) -> Groups | None:
    """All rows; or blocks of intervals; or the rows that rounding has changed most. Collective.

    Args:
        known: The choices so far, the best first.
        is_needed: Whether they are so poor that many rows deserve a search.
    """
    layout, model, best = problem.layout, problem.model, known[0]
    has_matrix = isinstance(model, HasDenseHessian) and model.weighted_hessian_matrix() is not None
    rows, everything = layout.places * layout.rounds, np.ones(len(relaxed))
    most = _MOST_CONTROLS if has_matrix else min(max(products, _FEW), _MOST_CONTROLS)
    if rows * model.components <= most:
        return Groups(_ranked(problem, everything, rows), rules)
    most = min(products, _MOST_CONTROLS) // model.components
    if rules is not None and layout.places == 1:
        changes = np.diff(best.modes.reshape(layout.rounds, len(best.modes) // layout.rounds).T)
        if most >= max(8, 2 * model.comm.allreduce(int(np.count_nonzero(changes)))):
            factor = -(-layout.rounds // most)
            count = layout.rounds // factor
            blocks = np.minimum(np.arange(len(relaxed)) // factor, count - 1)
            return Groups(blocks, rules.coarsened(factor, count))
    if not is_needed:
        sizes = model.weights * dots(best.u - relaxed, best.u - relaxed)
        return Groups(_ranked(problem, sizes, most), None) if rules is None and most > 1 else None
    sizes, most = everything, _MOST_SKETCHED // model.components
    if rows > most:
        sizes = model.weights * sum(dots(each.u - relaxed, each.u - relaxed) for each in known)
        if problem.variation is not None:  # the rows along an interface may move it
            bends = problem.variation.adjoint(problem.variation.apply(best.u)).any(axis=1)
            sizes += bends * max(model.comm.allgather(sizes.max(initial=0)))
        if rules is not None:
            sizes = np.tile(layout.split(sizes).sum(axis=0), layout.rounds)
            most -= most % layout.rounds
    rank = min(max(products // 2, _FEW), 128)
    return Groups(_ranked(problem, sizes, most), rules, rank) if most else None


def _ranked(problem: Problem, sizes: Array, most: int) -> Indices:
    """Numbers for the rows with the largest positive sizes, by interval and place; else −1."""
    layout, comm = problem.layout, problem.model.comm
    ids, top = layout.ids(), max(comm.allgather(sizes.max(initial=0)))
    units = np.rint(sizes * (2**20 / (top or 1.0)))  # whole numbers break ties alike on any ranks
    own = np.lexsort((ids, -units))[:most]
    units_of, ids_of = (np.concatenate(comm.allgather(each[own])) for each in (units, ids))
    order = np.lexsort((ids_of, -units_of))[:most]
    chosen = ids_of[order[units_of[order] > 0]]
    numbers = dict(
        zip(
            chosen[np.lexsort((chosen, chosen % layout.rounds))].tolist(), range(most), strict=False
        )
    )
    groups = np.full(len(ids), -1)
    groups[own] = [numbers.get(each, -1) for each in ids[own].tolist()]
    return groups
