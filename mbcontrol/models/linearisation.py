"""The derivatives of a model at one control, as the blocks of its KKT matrix."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..basics.checks import Array
from ..controls.loading import Loading
from ..fem.derivatives import Block, Part
from ..fem.space import Space
from ..linalg.hierarchy import Hierarchy
from ..linalg.matrices import Matrix
from ..objectives.tracking import Tracking


class Linearisation(NamedTuple):
    """The Hessian of the Lagrangian and the Jacobian of the state equation. Collective.

    Attributes:
        space, steps: Of the state, which has one step if it is stationary.
        is_controlled: For each of this rank's columns of a control block, whether it is an entry
            of the control.
        blocks: Of two that mirror each other, one. Each is valid only until the next is drawn.
        predict: Takes a change of the states, from which the model's next solve starts.
        hierarchy: If it is stationary, gives the levels of its Jacobian, which the caller destroys.
    """

    space: Space
    steps: int
    is_controlled: NDArray[np.bool_]
    blocks: Iterable[Block]
    predict: Callable[[Array], None] = lambda _: None
    hierarchy: Callable[[], Hierarchy] | None = None


def of_linear_model(
    loading: Loading,
    tracking: Tracking,
    lags: Sequence[tuple[Matrix, float]],
    steps: int,
    tau: float,
) -> Linearisation:
    """For the equations Σⱼ factorⱼ Aⱼ yₙ₋ⱼ = τ Bₙ u, where `lags` lists each Aⱼ with its factor."""
    rounds = loading.layout.rounds

    def blocks() -> Iterator[Block]:
        for step in range(steps):
            row = Part("adjoint", step)
            for lag, (matrix, factor) in enumerate(lags):
                yield Block(row, Part("state", step - lag), matrix, factor)
            yield Block(row, Part("control", step % rounds), loading.matrix_of(step), -tau)
        yield from tracking.blocks(steps)

    entries = len(loading.layout.place_weights) * loading.components
    return Linearisation(loading.space, steps, np.ones(entries, dtype=bool), blocks())
