"""Checks that an operator can be inverted, before a solver finds out the hard way."""

import numpy as np
from petsc4py import PETSc

from ..basics.parallel import require, total
from ..errors import InputError
from ..fem.space import Space
from ..linalg.inverse import Inverse
from ..linalg.matrices import Matrix

_NO_ENERGY = 1e-14  # relative to the diagonal; rounding error gives about 1e-16
_NOT_HELD = "hold it with a Dirichlet condition, a reaction term or a Robin condition"


def check_symmetric_and_held(space: Space, operator: Matrix, name: str) -> None:
    """Refuse a constrained operator that is unsymmetric or leaves a rigid motion free."""
    if not space.is_symmetric(operator):
        raise InputError(f"{name} is not symmetric")
    diagonal = operator.diagonal()
    require(space.comm, (diagonal > 0).all(), _not_coercive(name))
    modes = space.rigid_motions()
    # A motion that a Dirichlet condition stops keeps energy in the rows of that condition.
    energies = space.comm.allreduce(modes @ np.array([operator @ mode for mode in modes]).T)
    scale = total(space.comm, diagonal.sum())[0] / space.global_size
    lowest = np.linalg.eigvalsh(energies)[0] / scale
    if lowest < -1e-10:
        raise InputError(_not_coercive(name))
    if lowest < _NO_ENERGY:
        motion = "a rigid motion" if space.shape else "a constant"
        raise InputError(f"nothing holds the body: {motion} takes no energy; {_NOT_HELD}")


def check_definite(space: Space, operator: Matrix, inverse: Inverse, name: str) -> None:
    """Find loose parts and negative energy with one rough solve for a load that moves them all."""
    diagonal = operator.diagonal()
    rhs = diagonal * np.random.default_rng(space.comm.rank).random(space.size)
    x, reason = inverse.probe(rhs)
    energy, size = total(space.comm, x @ (operator @ x), x @ (diagonal * x))
    broke_down = reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    if broke_down or not energy > _NO_ENERGY * size:
        raise InputError(
            f"{_not_coercive(name)}, or nothing holds some part of the body; {_NOT_HELD}"
        )


def _not_coercive(name: str) -> str:
    return f"{name} is not coercive: a coefficient is zero or has the wrong sign"
