"""Which rows of a control a search may change, at about the cost of the solve."""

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
_MOST_CONTROLS = 2500


def products_allowed(relaxed: Record) -> int:
    """Hessian-vector products. A power of two, so that round-off in the solve seldom matters."""
    model, history = relaxed.problem.model, relaxed.history
    steps = [count for entry in history for count in entry["krylov"]]
    spent = sum(steps) // 2 if relaxed.details.get("solver") == "reduced" else len(steps)
    cheap = min(_CHEAP / model.state_unknowns(), 512) if isinstance(model, OnMesh) else 1024
    return 2 ** int(np.log2(max(spent + len(steps), cheap, 1)))


def grouped(
    problem: Problem, rules: Rules | None, relaxed: Array, best: Choice, products: int
) -> tuple[Indices, Rules | None] | None:
    """All rows; or blocks of intervals; or the rows that rounding has changed most. Collective."""
    layout, model = problem.layout, problem.model
    has_matrix = isinstance(model, HasDenseHessian) and model.weighted_hessian_matrix() is not None
    most_rows = (
        min(_MOST_CONTROLS if has_matrix else max(products, _FEW), _MOST_CONTROLS)
        // model.components
    )
    if layout.places * layout.rounds <= most_rows:
        return _ranked(problem, np.ones(len(relaxed)), most_rows), rules
    most_rows = min(products, _MOST_CONTROLS) // model.components
    if rules is None:
        changes = model.weights * dots(best.u - relaxed, best.u - relaxed)
        return (_ranked(problem, changes, most_rows), None) if most_rows > 1 else None
    switches = model.comm.allreduce(int(np.count_nonzero(np.diff(best.modes))))
    if layout.places > 1 or most_rows < max(8, 2 * switches):
        return None
    factor = -(-layout.rounds // most_rows)
    blocks = np.minimum(np.arange(len(relaxed)) // factor, layout.rounds // factor - 1)
    coarse = rules.coarsened(factor)
    return (blocks, coarse) if np.max(coarse.dwell) <= layout.rounds // factor else None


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
