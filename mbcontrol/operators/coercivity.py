"""Checks that an operator can be inverted, before a solver finds out the hard way."""

from collections.abc import Callable, Iterable

import numpy as np
from petsc4py import PETSc

from ..basics.checks import Array
from ..basics.parallel import largest, total
from ..errors import Breakdown, InputError
from ..fem.space import Space
from ..fem.terms import Term, Values
from ..linalg.inverse import Inverse
from ..linalg.matrices import Matrix
from .scaling import largest_ratio

_NO_ENERGY = 1e-14  # relative to the diagonal; round-off gives about 1e-16
_ROW_ROUND_OFF = 1e-11  # of a row's sum, relative to its terms, also far from the origin
_NOT_HELD = "hold it with a Dirichlet condition, a reaction term or a Robin condition"


def seems_definite(space: Space, operator: Matrix) -> bool:
    """By the cheap signs of a constrained operator. One that leaves a motion free is refused."""
    diagonal = operator.diagonal()
    if not (space.is_nodal and operator.is_symmetric()) or largest(space.comm, -diagonal) >= 0:
        return False
    modes = space.rigid_motions()
    # A motion that a Dirichlet condition stops keeps energy in the rows of that condition.
    energies = space.comm.allreduce(modes @ np.array([operator @ mode for mode in modes]).T)
    scale = total(space.comm, diagonal.sum())[0] / space.global_size
    lowest = np.linalg.eigvalsh(energies)[0] / scale
    if -1e-10 <= lowest < _NO_ENERGY:
        raise not_held(space)
    return bool(lowest > 0)


def not_held(space: Space) -> InputError:
    motion = "a rigid motion" if space.shape and space.is_nodal else "a constant"
    return InputError(f"nothing holds the body: {motion} takes no energy; {_NOT_HELD}")


def free_motions(
    space: Space, equation: Term, motions: Iterable[Array], points: Iterable[Values]
) -> list[Array]:
    """Those that no Dirichlet condition stops, and that change the residual at none of the points.

    A point at which the derivative is not finite has no say.
    """
    slope, is_known = equation.derivative("state"), False
    assert slope is not None
    found = [one for one in motions if largest(space.comm, np.abs(one) * (1 - space.free)) <= 0]
    for values in points:
        if not found:
            break
        with slope.matrix(values) as jacobian, jacobian.mapped(np.abs) as sizes:
            if np.isfinite(jacobian.mat.norm()):
                is_known, found = True, [m for m in found if _vanishes(space, jacobian, sizes, m)]
    return found * is_known


def _vanishes(space: Space, operator: Matrix, sizes: Matrix, motion: Array) -> bool:
    scales = sizes @ np.abs(motion)
    # A row that touches the motion only by round-off has no size of its own.
    scales += 1e-2 * space.components.largest(space.free * scales)[space.components.labels]
    return largest_ratio(space.comm, space.free * (operator @ motion), scales) <= _ROW_ROUND_OFF


def proves_definite(space: Space, operator: Matrix, inverse: Inverse) -> bool:
    """Find loose parts and negative energy with one rough solve for a load that moves them all."""
    diagonal = operator.diagonal()
    rhs = diagonal * np.random.default_rng(space.comm.rank).random(space.size)
    x, reason = inverse.probe(rhs)
    energy, size = total(space.comm, x @ (operator @ x), x @ (diagonal * x))
    broke_down = reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    return not broke_down and energy > _NO_ENERGY * size


def not_coercive(name: str) -> InputError:
    return InputError(
        f"{name} is not coercive: a coefficient is zero or has the wrong sign, or nothing holds "
        f"some part of the body; {_NOT_HELD}"
    )


def is_invertible(operator: Matrix, solve: Callable[[Array], Array]) -> bool:
    """A load that is not in the range of a singular matrix gives a huge solution, or none."""
    roots = np.sqrt(operator.pivot_sizes())
    random = np.random.default_rng(operator.comm.rank).random(len(roots))
    try:
        x = solve(roots * random)
        growth = largest(operator.comm, np.nan_to_num(np.abs(roots * x), nan=np.inf, posinf=np.inf))
        if growth < 1 / _NO_ENERGY:
            return True
        if not np.isfinite(growth):
            return False
        # Fields in different units do that too, but not with a load of the size of their terms.
        with operator.mapped(np.abs) as sizes:
            terms = np.maximum(sizes @ np.abs(x), _fill_in(operator) * np.abs(x))
            amplified = sizes @ np.abs(solve(terms * random))
        return largest_ratio(operator.comm, _NO_ENERGY * amplified, terms) < 1
    except Breakdown:
        return False


def _fill_in(operator: Matrix) -> Array:
    """Σⱼ |Aᵢⱼ Aⱼᵢ / Aⱼⱼ|, which shows in any units that a diagonal has cancelled to round-off."""
    diagonal = np.abs(np.concatenate(operator.comm.allgather(operator.diagonal())))
    with operator.transpose() as transposed:
        products = abs(operator.rows().multiply(transposed.rows()))
    return products @ np.divide(1, diagonal, where=diagonal > 0, out=0 * diagonal)


def check_invertible(operator: Matrix, solve: Callable[[Array], Array], name: str) -> None:
    if is_invertible(operator, solve):
        return
    raise InputError(
        f"{name} is singular: a coefficient is zero, it is at resonance, its elements are no "
        f"stable pair, or nothing holds some part of the body; {_NOT_HELD}"
    )
