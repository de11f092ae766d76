"""The Taylor test, which checks a model's derivatives against its values."""

from typing import Any

import numpy as np

from .basics.checks import Array, positive
from .basics.parallel import total
from .models.base import Model, gradient_of, layout_of, value_of


def taylor_test(
    model: Model,
    control: Array | float = 0.0,
    direction: Array | None = None,
    *,
    step: float = 0.1,
) -> dict[str, Any]:
    """The orders at which the remainders of F's expansions fall as the step halves. Collective.

    Args:
        model: The model to check.
        control: This rank's (n, m) values at which to expand, or one number for all.
        direction: Likewise; by default seeded random numbers between 0 and 1.
        step: The largest of five steps.

    Returns:
        "gradient" is near 2 if `adjoint` is right, and "hessian" near 3 if `hessian` is exact. An
        order is infinite if its remainder is mere round-off, as the second is for a linear
        model. "steps" and "remainders" hold the figures behind them.
    """
    layout_of(model)  # refuses a model that is closed or ill-formed
    u = np.zeros((len(model.weights), model.components)) + control
    v = np.random.default_rng(model.comm.rank).random(u.shape) if direction is None else direction

    slope, curvature = total(
        model.comm,
        model.weights @ (gradient_of(model, u) * v).sum(axis=1),
        model.weights @ (model.hessian(u, v) * v).sum(axis=1),
    )
    steps = positive(step, "step") / 2 ** np.arange(5)
    value, values = value_of(model, u), np.array([value_of(model, u + h * v) for h in steps])
    first = values - value - steps * slope
    remainders = {"gradient": np.abs(first), "hessian": np.abs(first - steps**2 / 2 * curvature)}
    noise = 1e-13 * np.abs(values).max() + 1e-9 * np.abs(values - value)
    orders = {name: _order(sizes, noise) for name, sizes in remainders.items()}
    return {**orders, "steps": steps, "remainders": remainders}


def _order(remainders: Array, noise: Array) -> float:
    clear = np.flatnonzero((remainders > noise)[:-1] & (remainders > noise)[1:])
    return (
        float(np.log2(remainders[clear[-1]] / remainders[clear[-1] + 1])) if len(clear) else np.inf
    )
