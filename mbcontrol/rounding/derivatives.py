"""The Hessian, and the gradients of the constraints, with respect to groups of rows."""

from collections.abc import Iterator

import numpy as np

from ..basics.checks import Array
from ..basics.signals import stop_if_signalled
from ..models.abilities import HasDenseHessian
from ..models.dense_hessian import DenseHessian
from ..penalties.modes import Indices
from .dense.constraints import Constraints
from .grouping import Grouping
from .merit import Merits

_MOST_ENTRIES, _MOST_ROWS = 3e7, 30_000  # of the constraints' gradients
_MOST_ADJOINTS = 48  # for further gradients in each model, if each takes a solve
_PROBES = 8  # products that measure what a sketch has missed
_PRICED = 60  # rows, at most, that are active from the start for their multipliers


class Derivatives:
    """At one control. Collective.

    Args:
        rank: The products from which to approximate the Hessian, or None to take all.

    Attributes:
        hessian: Positive semidefinite. Only rank 0 is sure to have it.
    """

    def __init__(self, merits: Merits, grouping: Grouping, at: Array, rank: int | None) -> None:
        self._merits, self._grouping, self._at = merits, grouping, at
        problem, model = merits.problem, merits.problem.model
        dense = model.dense_hessian() if isinstance(model, HasDenseHessian) else None
        is_whole = grouping.size == problem.control_count
        self._dense: DenseHessian | None = dense if dense and dense.is_cheap and is_whole else None
        self.is_sketched = rank is not None and rank + _PROBES < grouping.size
        self.is_exact = model.linear and (self._dense is not None or not self.is_sketched)
        if self._dense is not None:
            self.hessian = self._dense.matrix()
        else:
            self.hessian = self._sketch(rank) if rank and self.is_sketched else self._by_columns()
        self._ids, self._rows = np.zeros(0, dtype=np.int64), np.zeros((0, grouping.size))
        self._is_active = np.zeros(0, dtype=bool)

    def _direction(self, values: Array) -> Array:
        stop_if_signalled(self._merits.problem.model.comm)
        return self._grouping.spread(values, np.zeros_like(self._at))

    def _by_columns(self) -> Array:
        model, grouping = self._merits.problem.model, self._grouping
        units = (np.eye(1, grouping.size, column) for column in range(grouping.size))
        images = (model.hessian(self._at, self._direction(unit)) for unit in units)
        matrix = np.array([grouping.integrals(image).ravel() for image in images])
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return (vectors * np.maximum(values, 0)) @ vectors.T

    def _sketch(self, rank: int) -> Array:
        """Nyström's approximation, and the rest of the trace on the diagonal."""
        problem, grouping = self._merits.problem, self._grouping

        def product(values: Array) -> Array:
            direction = self._direction(values)
            if not problem.has_target:
                return grouping.integrals(problem.model.hessian(self._at, direction)).ravel()
            image = problem.model.adjoint(self._at, problem.model.tangent(self._at, direction))
            return grouping.integrals(image).ravel()

        weights = np.repeat(grouping.weights, problem.model.components)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (rank + _PROBES, grouping.size))
        tests = signs / np.sqrt(weights)
        images = np.array([product(test) for test in tests])
        values, vectors = np.linalg.eigh(images[:rank] @ tests[:rank].T)
        # Negative eigenvalues tell how small a positive one can be trusted.
        kept = values > max(1e-9 * values[-1], -3 * values[0], 0)
        root = (vectors[:, kept] / np.sqrt(values[kept])).T @ images[:rank]
        rest = np.vdot(tests[rank:], images[rank:]) - np.sum((root @ tests[rank:].T) ** 2)
        matrix = root.T @ root
        matrix[np.diag_indices_from(matrix)] += weights * max(rest, 0) / signs[rank:].size
        return matrix

    def constraints(self, at: Array, other: Array) -> Constraints:
        """Linearised with their values at a control. Further rows are taken up by how close it
        and another bring them to their bounds.
        """
        merits, grouping, problem = self._merits, self._grouping, self._merits.problem
        if (own := problem.constraints) is None:
            return Constraints(self._rows, np.zeros(0), np.zeros(0), np.zeros(0), self._is_active)
        values = [problem.constrained.at(u).values for u in (at, other)]
        excess = np.max([np.maximum(v - own.upper, own.lower - v) for v in values], axis=0)
        urgency = np.where(own.is_budget, np.inf, np.round(excess / merits.sizes, 7))
        scaled = np.array([own.lower - values[0], own.upper - values[0]]) / merits.sizes
        table = np.vstack([*scaled, merits.multipliers * merits.sizes, urgency])
        ids, table = (np.hstack(problem.model.comm.allgather(each)) for each in (own.ids, table))
        ids, table = ids[order := np.argsort(ids)], table[:, order]
        by_urgency = ids[np.argsort(-table[3], kind="stable")]
        self._take_up(by_urgency[~np.isin(by_urgency, self._ids)])
        lower, upper, multipliers, urgency = table[:, np.searchsorted(ids, self._ids)]
        dearest = np.argsort(-np.abs(multipliers), kind="stable")[:_PRICED]
        dearest = dearest[np.abs(multipliers[dearest]) > 1e-4 * np.abs(multipliers).max()]
        self._is_active[dearest] = self._is_active[urgency == np.inf] = True
        multipliers = np.where(np.isin(np.arange(len(lower)), dearest), multipliers, 0)
        offsets = self._rows @ grouping.means(at).ravel()
        return Constraints(
            self._rows, lower + offsets, upper + offsets, multipliers, self._is_active
        )

    def _take_up(self, ids: Indices) -> None:
        """The gradients of the first of those rows: by a solve for each group, or for each row."""
        problem, grouping = self._merits.problem, self._grouping
        own = problem.constraints
        assert own is not None
        count = _MOST_ADJOINTS
        if not (self.is_sketched or len(self._ids)):
            count = min(int(_MOST_ENTRIES / grouping.size), _MOST_ROWS)
        elif self._dense is not None:
            count = 10 * _MOST_ADJOINTS
        ids = ids[:count]
        by_columns = len(ids) > min(grouping.size, _MOST_ADJOINTS)
        here = np.flatnonzero(np.isin(own.ids, ids))
        places = (order := np.argsort(ids))[np.searchsorted(ids[order], own.ids[here])]
        rows, scales = np.zeros((len(ids), grouping.size)), 1 / self._merits.sizes
        if by_columns:
            for column, values in enumerate(self._columns()):
                rows[places, column] = (scales * values)[here]
            rows = problem.model.comm.allreduce(rows)
        elif len(ids):
            like = problem.model.residual(self._at)
            for row, each in zip(rows, ids, strict=True):
                slope = problem.constrained.slope(self._at, scales * (own.ids == each), like)
                row[:] = grouping.integrals(slope).ravel()
        self._ids, self._rows = np.append(self._ids, ids), np.vstack([self._rows, rows])
        self._is_active = np.append(self._is_active, np.zeros(len(ids), dtype=bool))

    def _columns(self) -> Iterator[Array]:
        """How a unit of each group's control changes this rank's rows of the constraints."""
        problem, size = self._merits.problem, self._grouping.size
        assert problem.constraints is not None
        for column in range(size):
            direction = self._direction(np.eye(1, size, column))
            states = None if self._dense is None else self._dense.states(column)
            if states is None:
                yield problem.constrained.tangent(self._at, direction).values
            else:
                yield problem.constraints.values(states, direction)
