"""What is to be tracked, read from a model's arguments."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..basics.checks import Array, positive
from ..basics.parallel import largest, require, total
from ..errors import InputError
from ..fem.clock import STOPPED, Clock
from ..fem.nodes import nodal_function
from ..fem.regions import as_region
from ..fem.series import nodal_series
from ..fem.space import Space
from ..fem.time_grid import TimeGrid
from ..fem.trajectory import Trajectory
from ..linalg.matrices import Matrix
from .error_norms import ErrorNorms
from .sensors import Probes, Sensors
from .shown_observation import Readings, Seen, ShownObservation
from .tracking import Tracking, weighted_masses


class Goal:
    """½ ∫∫ weight |y − z|² + ½ final_weight ∫ |y(T) − z_T|², on a region or at sensors. Collective.

    Args:
        jumps: Whether what is observed jumps between the steps. The trapezoid rule then sees it
            at the start of each step too, in rows that follow those of the times.

    Attributes:
        space: That in which the data are interpolated.
        tracking: The norm of the misfits: one for each row if there is a target, then the final.
        target: A row for each of them.
        probes: The sensors, if any.
    """

    def __init__(
        self,
        space: Space,
        grid: TimeGrid | None,
        *,
        target: Any,
        observation: Any,
        weight: Any = None,
        final_target: Any = None,
        final_weight: Any = None,
        clock: Clock = STOPPED,
        jumps: bool = False,
    ) -> None:
        _check_given(grid, target, weight, final_target, final_weight)
        self.space, self._clock, self._is_timed = space, clock, grid is not None
        self._times = times = np.zeros(1) if grid is None else grid.times
        self._instants = np.arange(len(times))
        quadrature = np.ones(1) if grid is None else grid.quadrature
        if jumps:
            self._instants = np.r_[self._instants, self._instants[1:-1]]
            quadrature = np.full(len(self._instants), quadrature[0])
        self.probes = (
            Probes(observation, space, in_time=self._is_timed)
            if isinstance(observation, Sensors)
            else None
        )
        self._has_final = final_target is not None
        self._where, self._running = observation, len(times) * (target is not None)
        plain = self._plain(quadrature)
        metrics: list[Matrix] = []
        picks, factors, rows = [], [], []
        if target is not None:
            own, scales = (plain.metrics, 1.0) if weight is None else self._weighted(weight, plain)
            metrics += [own[k % len(own)] for k in self._instants.tolist()]
            picks, factors = [plain.picks], [quadrature * scales]
            rows = [self._read(target, "the target", times)[self._instants]]
        if final_target is not None:
            factor = 1.0 if final_weight is None else positive(final_weight, "final_weight")
            metrics += plain.metrics
            picks.append(np.array([len(times) - 1]))
            factors.append(np.array([factor]))
            rows.append(self._read(final_target, "the final target", times[-1:]))
        self.target = np.concatenate(rows)
        self.tracking = replace(
            plain,
            metrics=metrics[:1] if all(each is metrics[0] for each in metrics) else metrics,
            picks=np.concatenate(picks),
            factors=np.concatenate(factors),
        )

    def replace_targets(self, target: Any, final_target: Any) -> None:
        """Those that are not None. The array stays the same object."""
        rows, times = self.target.copy(), self._times
        for name, data, is_there in (
            ("target", target, self._running),
            ("final_target", final_target, self._has_final),
        ):
            if data is not None and not is_there:
                raise InputError(f"the model has no {name}, so it cannot take a new one")
        if target is not None:
            rows[: len(self._instants)] = self._read(target, "the target", times)[self._instants]
        if final_target is not None:
            rows[-1:] = self._read(final_target, "the final target", times[-1:])
        self.target[:] = rows

    def _plain(self, quadrature: Array) -> Tracking:
        if self.probes is None:
            return Tracking.over(self.space, self._where, quadrature)
        metric = self._diagonal(np.ones(len(self.probes.points)))
        picks = np.arange(len(quadrature))
        return Tracking(self.space, quadrature, [metric], picks, quadrature, self.probes.matrix)

    def _diagonal(self, weights: Array) -> Matrix:
        space = self.space
        rows = sparse.diags_array(np.repeat(weights, space.block)).tocsr()
        rows = rows[: rows.shape[0] * (space.comm.rank == 0)]
        return space.keep(Matrix.from_rows(space.comm, rows, rows.shape[0]))

    def _read(self, data: Any, name: str, times: Array) -> Array:
        if self.probes is not None:
            return self.probes.readings(data, name, times, self._clock)
        if not self._is_timed:
            return self.space.interpolate(data, name)[None]
        return nodal_series(self.space, data, name, times, self._clock)

    def _weighted(self, weight: Any, plain: Tracking) -> tuple[list[Matrix], Array]:
        """One metric and a scale for each time if the weight is such a product, or else many."""
        space, comm = self.space, self.space.comm
        if self.probes is None:
            own = space.for_weights(weight)
            rows = nodal_series(own, weight, "the weight", self._times, self._clock)
        else:
            rows = self.probes.tabulated(weight, "the weight", self._times, self.probes.shape[:1])
        require(comm, (rows >= 0).all(), "the weight must not be negative")
        sizes = np.array(total(comm, *rows.sum(axis=1)))
        require(comm, plain.quadrature @ sizes[self._instants] > 0, "the weight is zero everywhere")
        scales, typical = sizes / sizes.max(), rows[sizes.argmax()]
        if largest(comm, np.abs(rows - np.outer(scales, typical))) <= 1e-14 * largest(comm, rows):
            rows = typical[None]
        else:
            scales = np.ones(len(rows))
        if self.probes is not None:
            return [self._diagonal(row) for row in rows], scales[self._instants]
        region = as_region(space.mesh, self._where, "the observed region")
        return weighted_masses(space, region, own, rows), scales[self._instants]

    def error_norms(self) -> list[ErrorNorms]:
        """That of the target, then that of the final target, as far as they are given."""
        spans = [(0, len(self._instants))] * bool(self._running) + [(-1, None)] * self._has_final
        return [ErrorNorms.of(self.tracking, self.space.block, *span) for span in spans]

    def shown(self, rows: Array, name: str) -> Any:
        """Rows like the target's as users see them: over time, or else the last."""
        rows = rows.copy()  # the target may be replaced in place
        if self._is_timed and self._running > 0:
            rows = rows[: self._running]
            if self.probes is not None:
                return self.probes.gathered(rows)
            V, values = self.space.shown(rows)
            return Trajectory(V, self._times, values, name)
        return self._last(rows, name) if self.probes is None else self.probes.gathered(rows)[-1]

    def _last(self, rows: Array, name: str) -> Any:
        V, values = self.space.shown(rows[-1:])
        return nodal_function(V, values[0], name)

    def observation(self, observed: Array, states: Array | None) -> ShownObservation:
        """`observed` is like the target. With the `states`, sensors are read at every time."""
        running, probes = self._running, self.probes
        if probes is None:
            diagonals = [metric.diagonal() for metric in self.tracking.metrics]
            region = Seen.where(self.space, np.sum(diagonals, axis=0))
            final = self._last(self.target, "final") if self._has_final else None
            return ShownObservation(region, None, final, not running)
        if running or states is None:
            rows = observed[: running or None]
        else:
            rows = probes.matrix.each(states)
        achieved, wanted = (
            probes.gathered(each).reshape(len(each), len(probes.names), -1)
            for each in (rows, self.target)
        )
        targets = wanted[:running] if running else None, wanted[-1] if self._has_final else None
        readings = Readings(
            probes.names, probes.points, self._times[-len(rows) :], achieved, *targets
        )
        return ShownObservation(None, readings, None, not running)


def _check_given(
    grid: TimeGrid | None, target: Any, weight: Any, final_target: Any, final_weight: Any
) -> None:
    if target is None and final_target is None:
        raise InputError("give a target" + ", or a final_target" * (grid is not None))
    if target is None and weight is not None:
        raise InputError("weight does not apply without a target; the final one has final_weight")
    if final_target is None and final_weight is not None:
        raise InputError("final_weight does not apply without a final_target")
