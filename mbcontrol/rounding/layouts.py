"""Material layouts that hold on a finer mesh.

Elements cannot resolve features of a cell or two: a checkerboard is far stiffer on its own mesh
than in truth. So rounding gives the interfaces a cost, and raises it until those are gone.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..basics.checks import Array
from ..models.abilities import MayBeMaterialLayout
from ..solvers.problem import Problem
from .candidates import Choice

_TINY = 2  # cells of a feature that no mesh of that size resolves
_HARMLESS = 0.005  # the part of the cells that may lie in such features
_SHARES = 0.1, 0.3, 1.0  # of the objective, which the nearest layout's interfaces cost in turn


class Layout:
    """Collective."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._variation = problem, problem.variation or problem.layout.variation()
        self._gather = problem.model.comm.allgather
        self._neighbours = np.concatenate(self._gather(self._variation.stencil().points))

    @classmethod
    def of(cls, problem: Problem) -> "Layout | None":
        model = problem.model
        is_one = isinstance(model, MayBeMaterialLayout) and model.is_material_layout()
        return cls(problem) if is_one else None

    def single_cells(self, choice: Choice) -> int:
        """Those in tiny features, unless they are so few as to be harmless."""
        u, (first, second) = np.concatenate(self._gather(choice.u)), self._neighbours.T
        is_alike = (u[first] == u[second]).all(axis=1)
        links = np.ones(is_alike.sum()), (first[is_alike], second[is_alike])
        labels = csgraph.connected_components(sparse.csr_array(links, [len(u)] * 2), False)[1]
        count = int(np.count_nonzero(np.bincount(labels)[labels] <= _TINY))
        return count if count > _HARMLESS * len(u) else 0

    def interface_costs(self, nearest: Array, objective: float) -> list[float]:
        """Weights of the total variation, to try in turn."""
        unit = replace(self._problem, beta=1.0, variation=self._variation)
        length = unit.control_terms(nearest) - unit.cost(nearest)
        return [share * abs(objective) / length for share in _SHARES] if length > 0 else []
