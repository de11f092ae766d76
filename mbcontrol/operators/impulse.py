"""The Hessian of a time-invariant model with few controls, from their impulse responses.

If a unit control on the first step gives the states Y₁, Y₂, …, then yₙ = Σ_{j<n} Y_{n−j} uⱼ, and

    H[i, j] = Σₙ cₙ Y_{n−i}ᵀ M Y_{n−j}

is a running sum along the diagonals of the responses' Gram matrix.
"""

from collections.abc import Callable

from mpi4py import MPI
import numpy as np

from ..basics.checks import Array
from ..linalg.matrices import Matrix

_MOST_CONTROLS = 6000  # the Hessian then takes 290 MB
_MOST_ENTRIES = 5 * 10**7  # of the stored responses, which take 16 bytes each


def is_affordable(steps: int, columns: int, observed: int) -> bool:
    return columns <= 64 and steps * columns <= min(
        _MOST_CONTROLS, _MOST_ENTRIES / max(observed, 1)
    )


def impulse_hessian(
    comm: MPI.Intracomm,
    respond: Callable[[int], Array],
    columns: int,
    mass: Matrix,
    quadrature: Array,
) -> Array:
    """H on rank 0, and an empty matrix elsewhere.

    Args:
        respond: Gives the rows Y₁, Y₂, … for one column of the control operator.
        quadrature: The weights cₙ, equal except for the last.
    """
    steps, observed = len(quadrature), mass.diagonal() > 0
    states, weighted = np.empty((2, steps, columns, observed.sum()))
    for column in range(columns):
        response = respond(column)
        states[:, column], weighted[:, column] = (
            response[:, observed],
            mass.each(response)[:, observed],
        )
    size = steps * columns
    gram = states.reshape(size, observed.sum()) @ weighted.reshape(size, observed.sum()).T
    if comm.rank > 0:
        comm.Reduce(gram, None)
        return np.zeros((0, 0))
    comm.Reduce(MPI.IN_PLACE, gram)
    blocks = gram.reshape(steps, columns, steps, columns)
    running = np.zeros_like(blocks[0])
    for lag in range(steps):
        earlier = np.zeros_like(running)
        earlier[:, 1:] = running[:, :-1]
        running = earlier + blocks[lag]
        blocks[lag] = quadrature[0] * earlier + quadrature[-1] * blocks[lag]
    return blocks[::-1, :, ::-1].reshape(size, size)
