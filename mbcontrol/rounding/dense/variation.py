"""The total variation in a dense model, and the steps that lower it with a linear term."""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from ...basics.checks import Array
from ...penalties.modes import Indices

_CAPACITY = 2**30  # of all of a network's terminal edges, which SciPy takes as 32-bit integers


class TotalVariation:
    """Σ |Σᵢ coefficientsᵢ u(rowsᵢ)| over some cells.

    Args:
        rows: Those that each cell sees, of the model's control and then of the fixed ones.
        coefficients: With the axes (cell, direction, row), and with the cell's weight in them.
        fixed: Further rows of the control, which do not change.
        count, parts: The rows of the model's control, and its points in each.
    """

    def __init__(
        self, rows: Indices, coefficients: Array, fixed: Array, count: int, parts: int
    ) -> None:
        self._rows, self._coefficients, self._fixed = rows, coefficients, fixed
        self._count, self._parts, width = count, parts, fixed.shape[1]
        cells = np.repeat(np.arange(len(rows)), rows.shape[1])
        shape = len(rows), count + len(fixed)
        scalar = [
            sparse.csr_array((own.ravel(), (cells, rows.ravel())), shape)
            for own in coefficients.swapaxes(0, 1)
        ]
        units = np.eye(width)[:, None]
        self._slopes = [sparse.kron(each, unit, "csc") for each in scalar for unit in units]

    def merged(self, blocks: Indices) -> "TotalVariation":
        """For a control that is level in those blocks of rows."""
        count = int(blocks.max()) + 1
        rows = np.append(blocks, count + np.arange(len(self._fixed)))[self._rows]
        kept = rows.min(axis=1) < rows.max(axis=1)
        return TotalVariation(rows[kept], self._coefficients[kept], self._fixed, count, self._parts)

    def __call__(self, u: Array) -> Array:
        """For each row of flat controls."""
        whole = np.hstack([u, np.tile(self._fixed.ravel(), (len(u), 1))]).T
        return np.sqrt(sum((slope @ whole) ** 2 for slope in self._slopes)).sum(axis=0)

    def changes(self, u: Array, steps: Any) -> Array:
        """For each row of a sparse matrix of steps from u."""
        whole = np.append(u, self._fixed)
        images = [steps @ slope[:, : u.size].T for slope in self._slopes]
        moves, cells = sum(abs(image) for image in images).nonzero()  # type: ignore[union-attr]
        if not len(moves):
            return np.zeros(steps.shape[0])
        old = np.array([(slope @ whole)[cells] for slope in self._slopes])
        new = old + [image.tocsr()[moves, cells] for image in images]
        rises = np.linalg.norm(new, axis=0) - np.linalg.norm(old, axis=0)
        return np.bincount(moves, rises, steps.shape[0])

    @cached_property
    def _edges(self) -> tuple[Indices, Indices, Array]:
        """Pairs of points and the weights of their jumps, which approximate the cells' terms.

        That is exact for cells of two rows, and for a triangle between two values.
        """
        c, pairs = self._coefficients, list(combinations(range(self._rows.shape[1]), 2))
        alone = np.linalg.norm(c, axis=1)
        weights = np.array(
            [
                alone[:, i] + alone[:, j] - np.linalg.norm(c[..., i] + c[..., j], axis=1)
                for i, j in pairs
            ]
        ).clip(0)
        weights *= alone.sum(axis=1) / np.maximum(2 * weights.sum(axis=0), 1e-300)
        first, second = (
            (self._parts * self._rows.T[list(ends)][..., None] + np.arange(self._parts)).ravel()
            for ends in zip(*pairs, strict=True)
        )
        return first, second, np.repeat(weights.ravel(), self._parts)

    @cached_property
    def neighbours(self) -> Any:
        """The symmetric matrix of the weights between the model's points."""
        (first, second, weights), points = self._edges, self._count * self._parts
        size = points + len(self._fixed) * self._parts
        matrix = sparse.csr_array((weights, (first, second)), (size, size))[:points, :points]
        return matrix + matrix.T

    @cached_property
    def in_sequence(self) -> Array:
        """Weights with which the jumps from each point to the next bound it from below."""
        is_exact = self._rows.shape[1] == 2 and self._parts == 1
        return np.append(0, self.neighbours.diagonal(1) * is_exact)

    def best_subsets(self, u: Array, other: Array, costs: Array) -> NDArray[np.bool_]:
        """For each row of costs, the points that should take the other value: a minimum cut.

        Along a line that is a shortest path. The network is that of Kolmogorov and Zabih, with a
        copy of the points for each row.
        """
        first, second, weights = self._edges
        fixed = self._fixed.reshape(-1, u.shape[1])
        old, new, points = np.vstack([u, fixed]), np.vstack([other, fixed]), len(u)
        neither, only_second, only_first, both = (
            weights * np.linalg.norm(a[first] - b[second], axis=1)
            for a in (old, new)
            for b in (old, new)
        )
        is_inner = (first < points) & (second < points)
        links = np.maximum(only_first + only_second - neither - both, 0)[is_inner]
        costs = costs + np.bincount(first, only_first - neither, len(old))[:points]
        costs += np.bincount(second, both - only_first, len(old))[:points]
        ends = first[is_inner], second[is_inner]
        # A cost beyond all of a point's links decides alone, and need not take up any digits.
        reach = sum(np.bincount(each, links, points) for each in ends) + 1e-3 * weights.mean()
        costs, every = np.clip(costs, -2 * reach, 2 * reach).ravel(), np.arange(costs.size)
        source, sink, copies = costs.size, costs.size + 1, every[::points, None]
        tails = np.append(ends[0] + copies, np.where(costs > 0, source, every))
        heads = np.append(ends[1] + copies, np.where(costs > 0, every, sink))
        capacities = np.append(np.tile(links, len(copies)), np.abs(costs))
        capacities *= _CAPACITY / (2 * len(copies) * np.sum(reach))
        network = sparse.csr_array((capacities.astype(np.int32), (tails, heads)), [sink + 1] * 2)
        left = network - csgraph.maximum_flow(network, source, sink).flow
        reached = csgraph.breadth_first_order((left > 0).T, sink, return_predecessors=False)
        return np.isin(every, reached).reshape(-1, points)

    def pieces(self, subsets: NDArray[np.bool_]) -> Indices:
        """For each entry that is true, the number of its connected part within its row."""
        links, numbers = self.neighbours.tocoo(), subsets.cumsum().reshape(subsets.shape) - 1
        rows, kept = np.nonzero(subsets[:, links.row] & subsets[:, links.col])
        ends = numbers[rows, links.row[kept]], numbers[rows, links.col[kept]]
        graph = sparse.csr_array((np.ones(len(rows)), ends), [subsets.sum()] * 2)
        return csgraph.connected_components(graph, directed=False)[1]
