"""The user's penalties as one penalty for a model's control points."""

from collections.abc import Sequence

import numpy as np

from ..basics.checks import EPSILON
from ..basics.parallel import largest, shared_errors
from ..controls.bounds import bound_at
from ..controls.layout import ControlLayout
from ..errors import InputError
from ..models.base import Model, clock_for
from ..penalties.abilities import HasBounds, restricted
from ..penalties.base import Penalty
from ..penalties.grouped import Grouped


def placed(penalties: Sequence[Penalty], model: Model, layout: ControlLayout) -> Penalty:
    """Those that are given do not change, so they can serve other meshes too. Collective."""
    most = layout.rounds if layout.kind == "coefficients" else 1
    if len(penalties) not in (1, most):
        raise InputError(f"this model takes {most} penalties, not {len(penalties)}")
    penalties = [_placed(one, model, layout) for one in penalties]
    if len(penalties) == 1:
        return penalties[0]
    rows = layout.split(np.arange(len(layout.weights)))
    groups = np.repeat(np.arange(most), len(layout.place_weights))
    return Grouped(list(map(restricted, penalties, rows)), groups)


def _placed(penalty: Penalty, model: Model, layout: ControlLayout) -> Penalty:
    if isinstance(penalty, HasBounds):
        bounds = {f"the penalty's {side} bound": b for side, b in penalty.given_bounds().items()}
        lower, upper = (
            bound_at(layout, model.components, data, name, clock_for(model, data, name))
            for name, data in bounds.items()
        )
        sizes = [np.abs(b[np.isfinite(b)]) for b in (lower, upper) if b.ndim == 2]
        noise = 8 * EPSILON * largest(model.comm, np.concatenate([[0.0], *sizes]))
        with shared_errors(model.comm, "the penalty's bounds cannot be used"):
            penalty = penalty.with_bounds(lower, upper, noise)
    if penalty.dimension not in (None, model.components):
        raise InputError(
            f"the penalty's values have dimension {penalty.dimension}, but the control has "
            f"{model.components} component(s) at each point"
        )
    return penalty
