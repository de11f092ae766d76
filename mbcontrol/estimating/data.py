"""A model's data before interpolation, as Functions that are much more accurate than its own."""

import functools
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array
from ..basics.parallel import largest, shared_errors
from ..fem.clock import Clock, terminals_in
from ..fem.fourier import FourierSeries, Harmonics
from ..fem.interpolants import Interpolant
from ..fem.interpolation import as_field, interpolator
from ..fem.nodes import nodal_function, owned_cells
from ..fem.quadrature import positive_degree
from ..fem.series import series_interpolator, takes_time
from ..fem.symbolic import assign
from ..fem.trajectory import Trajectory
from ..objectives.sampling import is_on_facets

type Series = Callable[[Any], Array]  # of a time, or of the row of a Fourier coefficient
type Values = MutableMapping[str, Any]  # of the variables of terms

_ABRUPT = 0.5  # the share of their range by which data change between the points of one cell


class Data:
    """Its Functions follow the time, or else the Fourier coefficients. Collective.

    Args:
        degree: That of the enriched state.

    Attributes:
        rule: The degree of the quadrature in cells, at whose points the data are sampled.
        variables: The Functions that change, by the names under which `at` gives their values.
        unresolved: The names of the data that change abruptly within a cell.
    """

    def __init__(self, mesh: Any, degree: int, clock: Clock, harmonics: Harmonics | None) -> None:
        self.mesh, self.clock, self._degree, self._harmonics = mesh, clock, degree, harmonics
        self.rule = positive_degree(mesh.basix_cell(), 2 * degree)
        self.variables: dict[str, Any] = {}
        self.unresolved: list[str] = []
        self._series: dict[str, Series] = {}
        self._formulas: list[tuple[Any, Series]] = []
        self._spaces: dict[Any, Any] = {}
        self._shown: float | None = None

    def space(self, shape: tuple[int, ...], *, at_nodes: bool = False) -> Any:
        """Quadrature points; or, for facets, the nodes of a still higher degree."""
        if (shape, at_nodes) not in self._spaces:
            cell = self.mesh.basix_cell()
            element = basix.ufl.element("P", cell, self._degree + 1, shape=shape or None)
            if not at_nodes:
                points, weights = basix.make_quadrature(cell, self.rule)
                element = basix.ufl.quadrature_element(cell, shape, points=points, weights=weights)
            self._spaces[shape, at_nodes] = fem.functionspace(self.mesh, element)
        return self._spaces[shape, at_nodes]

    def exact(self, field: Any, shape: tuple[int, ...], name: str, *, at_nodes: bool) -> Any:
        """UFL for a field in any of its forms."""
        field = self.with_formulas(as_field(field), at_nodes=at_nodes)
        if is_on_facets(field):
            return field
        function = self.interpolated(field, self.space(shape, at_nodes=at_nodes), name)
        if not at_nodes:
            self.check_resolution(function, name)
        return function

    def interpolated(self, field: Any, V: Any, name: str) -> Any:
        if isinstance(field, Mapping):
            return self.following(V, self._coefficients(field, V, name), name)
        if isinstance(field, (Trajectory, FourierSeries)):
            evaluate = series_interpolator(functools.partial(interpolator, V), field, name)
            return self.following(V, self.series(evaluate, is_timed=True), name)
        once, of_time = interpolator(V, field, name), takes_time(field)
        is_timed = of_time or self.is_timed(field)
        if not (is_timed or self._harmonics):
            return nodal_function(V, once(), name)
        series = self.series(once if of_time else lambda _: once(), is_timed=is_timed)
        return self.following(V, series, name)

    def following(self, V: Any, series: Series, name: str) -> Any:
        """A Function that takes those values, and has the first of them now."""
        key = f"{name} {len(self.variables)}"
        self._series[key] = series = functools.lru_cache(3)(series)
        self.variables[key] = nodal_function(V, series(0), name)
        return self.variables[key]

    def is_timed(self, field: Any) -> bool:
        """A callable may read the Constant of the clock."""
        if isinstance(field, (ufl.Form, ufl.core.expr.Expr, list, tuple)):
            own = {id(function) for function, _ in self._formulas}
            return self.clock.runs_in(field) or any(id(each) in own for each in terminals_in(field))
        return callable(field) and bool(self.clock)

    def series(self, evaluate: Series, *, is_timed: bool) -> Series:
        """From a function of t, during which the clock shows t."""

        def at(t: float) -> Array:
            self.show(t)
            return evaluate(t)

        if self._harmonics is None:
            return at if is_timed else functools.partial(_constant, at(0.0))
        times = self._harmonics.sampling_times() if is_timed else np.zeros(1)
        weights = self._harmonics.of_samples(np.eye(len(times)))
        if not is_timed:
            weights[:, 0] = [label == (0, "cos") for label in self._harmonics.labels]
        rows = sum(np.outer(own, at(t)) for own, t in zip(weights.T, times.tolist(), strict=True))
        return np.asarray(rows).__getitem__

    def with_formulas(self, given: Any, *, at_nodes: bool = False) -> Any:
        """UFL or a form, with each `Interpolant` in it read from its formulas."""
        stand_ins = {}
        for coarse in dict.fromkeys(terminals_in(given)):
            if isinstance(coarse, Interpolant):
                on_cells = coarse.pieces[0][0].dimension == self.mesh.topology.dim
                V = self.space(coarse.ufl_shape, at_nodes=at_nodes or not on_cells)
                sample = functools.partial(_sampled, self.mesh.comm, coarse.sampler(V))
                stand_ins[coarse] = fine = nodal_function(V, sample(self._shown or 0.0), "formula")
                self._formulas += [(fine, sample)] * (coarse in self.clock)
        return ufl.replace(given, stand_ins) if stand_ins else given

    def show(self, t: float) -> None:
        """Set the clock."""
        if t != self._shown:
            self._shown = t
            self.clock.show(t)
            for function, sample in self._formulas:
                assign(function, sample(t))

    def at(self, when: float) -> Values:
        """The values of the variables, each of which is evaluated when it is first read."""
        if self._harmonics is None:
            self.show(when)
        return _Values(self._series, when)

    def _coefficients(self, field: Mapping[int, Any], V: Any, name: str) -> Series:
        assert self._harmonics is not None
        entries = (
            field.get(k, (0, 0))[part == "sin"] if k else field.get(0, 0)
            for k, part in self._harmonics.labels
        )
        return [interpolator(V, entry, name)() for entry in entries].__getitem__

    def check_resolution(self, function: Any, name: str) -> None:
        comm, V = self.mesh.comm, function.function_space
        values = function.x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[owned_cells(self.mesh)].T]
        highest, lowest = values.max(axis=0), values.min(axis=0)
        top, bottom = largest(comm, highest), -largest(comm, -lowest)
        if largest(comm, highest - lowest) > _ABRUPT * (top - bottom) + 1e-9 * abs(top):
            self.unresolved.append(name)


class _Values(dict[str, Array]):
    def __init__(self, series: Mapping[str, Series], when: float) -> None:
        super().__init__()
        self._series, self._when = series, when

    def __missing__(self, name: str) -> Array:
        return self._series[name](self._when)


def _constant(values: Array, _: Any) -> Array:
    return values


def _sampled(comm: Any, sample: Series, t: float) -> Array:
    with shared_errors(comm, "a formula cannot be evaluated between the nodes"):
        values = sample(t)
    return values
