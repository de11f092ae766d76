"""The errors that the solves and the assembly leave in an affine model that marches by steps."""

from dataclasses import replace

import numpy as np

from ..basics.checks import EPSILON, Array
from ..basics.parallel import total
from ..controls.field import FieldControl
from ..fem.paths import Fields, Path
from ..objectives.observed import Observed
from ..operators.residual_steps import ResidualSteps
from .abilities import Evaluation


def with_errors(
    at: Evaluation,
    steps: ResidualSteps,
    observed: Observed,
    control: FieldControl,
    path: Path,
    carried: Fields,
    multipliers: Array,
) -> Evaluation:
    """As with fixed matrices, twice the next correction counts as a solve's error. Collective.

    Args:
        carried, multipliers: The loads as the adjoint has left them, and its solution.
    """
    norm, still = observed.norm, np.zeros_like(path.controls)
    correction = steps.tangent(path, still, steps.residuals(path))
    stored = EPSILON * (np.abs(observed.target) + np.abs(observed.target + at.residual)) / 2
    left = steps.adjoint_residuals(path, carried, multipliers)
    steps.adjoint(path, left)
    # Each row may be off by half a unit in the last place of its terms.
    round_off = EPSILON / 2 * steps.scales(path)
    shift = observed.image(
        path, steps.tangent(path, still, np.copysign(round_off, path.states[1:]))
    )
    first_order = total(control.space.comm, np.vdot(np.abs(multipliers[1:]), round_off))[0]
    return replace(
        at,
        state_error=2 * norm.norm(observed.image(path, correction)) + norm.norm(stored),
        adjoint_error=2 * control.density(left.controls),
        assembly_error=first_order + norm.inner(shift, shift),
        state_errors=2 * np.abs(correction.states[1:]),
    )
