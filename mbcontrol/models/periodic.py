"""Time-periodic equations, by the multiharmonic method of Kollmann and Kolmbauer."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..basics.checks import Array, count, positive
from ..basics.parallel import largest, require, total
from ..controls.coefficients import CoefficientLayout
from ..controls.layout import ControlLayout
from ..controls.loading import CollocatedLoading
from ..controls.operators import ControlOperator, loading_of
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.conditions import BoundaryConditions
from ..fem.forms import Coefficient, mass_form
from ..fem.fourier import FourierSeries, Harmonics
from ..fem.interpolation import FieldData
from ..fem.regions import Where
from ..fem.series import Loads, check_steady, load_series, nodal_series
from ..fem.space import Space, space_of
from ..linalg.matrices import Owner
from ..objectives.error_norms import ErrorNorms
from ..objectives.tracking import Tracking
from ..operators.mode_solver import ModeSolver
from ..operators.scaling import Scaling
from ..operators.sweeps import suits_factors
from .abilities import Solution
from .base import timed
from .formulation import Arguments, Formulation
from .linear import LinearModel
from .plain import MatrixEquation
from .saddle import Cycle, Saddle, Surrogate


class Periodic(LinearModel):
    """Track a periodic target with σ ∂ₜy − div(ν ∇y) = f + u, y(0) = y(T). Collective.

    The state is a Fourier series, and the objective an integral over one period.

    **Without `collocation`, the penalty acts on each Fourier coefficient of the control**, so a
    bound does not limit u(x, t). **With it, the penalty acts on the values u(x, t)**: the control
    is constant on each of that many equal intervals, so its structure holds at every time.

    Args:
        a: A bilinear UFL form, such as `diffusion(V, nu)`. If it is symmetric it must be coercive.
        target: A dict {k: (cosine, sine)} of coefficients, with one field for k = 0; or a function
            of time as for `Parabolic`, which is transformed.
        period: T.
        modes: The highest mode. By default it is collocation // 2, or else the modes are just those
            of the target's dict.
        collocation: The number of intervals in a period.
        mass: σ ≥ 0 as a number or UFL expression, or a symmetric bilinear form.
        source: f, in any form of the target, or as linear UFL forms that may contain `time`.
        observe_gradient: Track in the H¹ seminorm instead of in L².
        time: A Constant that stands for t in the target and the source.
        bcs, control: As for `Elliptic`.
        observation: A region of cells or facets; by default the whole mesh.

    Attributes:
        coefficients: (k, "cos" or "sin") for each coefficient. Without `collocation`, `solve` also
            takes a list with a penalty for each.
        truncation_error: The relative norm of the part of the target beyond the modes.
    """

    solvers: tuple[str, ...] = ("minres", "reduced", "splitting")
    _equation: ModeSolver

    @timed
    def __init__(
        self,
        a: ufl.Form,
        *,
        target: FieldData | Mapping[int, Any],
        period: float,
        modes: int | None = None,
        collocation: int | None = None,
        mass: Coefficient | ufl.Form = 1.0,
        source: FieldData | Loads | Mapping[int, Any] | None = None,
        time: fem.Constant | None = None,
        bcs: BoundaryConditions = (),
        control: Where | ControlOperator = None,
        observation: Where = None,
        observe_gradient: bool = False,
    ) -> None:
        arguments = Arguments(Periodic, locals())
        space = self._space = Space(space_of(a, "a"), bcs)
        mass = mass_form(space.V, mass)
        given = {"target": target, "source": source}
        coefficients = {name: data for name, data in given.items() if isinstance(data, Mapping)}
        clock = self._clock = Clock.of(time)
        clock.refuse_in(a=a, mass=mass, bcs=bcs, control=control, **coefficients)
        check_steady(bcs, "Periodic")
        numbers = self._mode_numbers(modes, collocation, target, source)
        harmonics = self._harmonics = Harmonics(numbers, positive(period, "period"))
        self.coefficients = harmonics.labels
        self._load_weights = harmonics.weights
        times = np.linspace(0, period, (collocation or min(max(8 * numbers[-1], 24), 128)) + 1)

        spatial = loading_of(space, control)
        if collocation is None:
            layout: ControlLayout = CoefficientLayout(spatial.layout, harmonics, times)
            self._loading = replace(spatial, layout=layout)
        else:
            layout = spatial.layout.over(times, periodic=True)
            self._loading = CollocatedLoading(
                space,
                layout,
                spatial.components,
                spatial.matrix,
                spatial.nodes,
                spatial.imposed,
                harmonics=harmonics,
            )
            self.solvers = ("reduced", "splitting", "minres")
        self._set_up(layout, spatial.components, fields=len(self.coefficients), times=times)
        self._tracking = Tracking.over(
            space, observation, harmonics.weights, of_gradient=bool(observe_gradient)
        )
        self._target, lost = self._transform(target, "the target")
        whole = lost + self._tracking.norm(self._target) ** 2
        self.truncation_error = float(np.sqrt(lost / whole)) if lost else 0.0
        self.formulation = Formulation(arguments, space, None, harmonics, clock, truncated=lost / 2)

        K, C = space.matrix(a, "the form a"), space.matrix(mass, "mass")
        require(self.comm, (C.diagonal() >= 0).all(), "mass must not be negative")
        if not C.is_symmetric():
            raise InputError("mass is not symmetric")
        kept = self._loading.impose(K, C)
        lifted, forcing = np.zeros_like(self._target), np.zeros_like(self._target)
        lifted[0] = space.boundary_values
        if isinstance(source, Mapping):
            with space.mass() as plain:
                forcing += plain.each(self._transform(source, "the source")[0])
        elif source is not None:
            times = harmonics.sampling_times()
            forcing += harmonics.of_samples(load_series(space, source, "the source", times, clock))
        self._scaling = Scaling(space, (1, K), (harmonics.modes[-1].frequency, C))
        self._equation = space.keep(ModeSolver(space, K, C, harmonics.modes))
        self._stiffness = self._equation.exact
        forcing *= kept
        self._set_data(forcing, lifted)
        self._plain = MatrixEquation(self._stiffness, self._loading, forcing, C, harmonics.modes)
        if collocation is None:
            self._choose_stationary_solvers(parts=2, is_definite=self._equation.is_symmetric)
        if self._is_like_stepping() and self._loading.is_matched_by(self._tracking.lumped()):
            self.favoured_solvers = ("minres", "reduced")

    def _mode_numbers(self, modes: Any, collocation: Any, target: Any, source: Any) -> list[int]:
        if collocation is not None:
            self._space.check_memory(count(collocation, "collocation"), "collocation times")
            modes = collocation // 2 if modes is None else modes
        if modes is not None:
            self._space.check_memory(2 * count(modes, "modes", least=0) + 1, "coefficients")
            return list(range(modes + 1))
        if not (isinstance(target, Mapping) and target and isinstance(source or {}, Mapping)):
            raise InputError("give `modes`, unless target and source are dicts of coefficients")
        numbers = {count(k, "a mode number", least=0) for k in (*target, *(source or ()))}
        if largest(self._space.comm, np.abs(self._space.boundary_values)) > 0:
            numbers.add(0)
        return sorted(numbers)

    def _transform(self, data: Any, name: str) -> tuple[Array, float]:
        """The rows of the coefficients, and the squared norm of what they leave out."""
        space, harmonics = self._space, self._harmonics
        if isinstance(data, Mapping):
            given = Harmonics(
                sorted(count(k, "a mode number", least=0) for k in data), harmonics.period
            )
            fields = [self._coefficient(data[k], k, part, name) for k, part in given.labels]
            known = dict(zip(given.labels, fields, strict=True))
            rows = np.array([known.pop(label, np.zeros(space.size)) for label in harmonics.labels])
            lost = sum(self._squared(row) for row in known.values()) * harmonics.period / 2
        else:
            times = harmonics.sampling_times()
            samples = nodal_series(space, data, name, times, self._clock)
            rows = harmonics.of_samples(samples)
            pairs = zip(times, samples, strict=True)
            lost = sum(self._squared(y - harmonics.evaluate(rows, t)) for t, y in pairs) * times[1]
        return rows, max(lost, 0.0)

    def _coefficient(self, entry: Any, k: int, part: str, name: str) -> Array:
        if k > 0:
            if not (isinstance(entry, (tuple, list)) and len(entry) == 2):
                raise InputError(f"mode {k} of {name} must be a pair (cosine, sine)")
            entry = entry[part == "sin"]
        return self._space.interpolate(entry, f"mode {k} of {name}")

    def _squared(self, y: Array) -> float:
        return total(self.comm, y @ (self._tracking.matrix @ y))[0]

    def _field(self, rows: Array, name: str) -> FourierSeries:
        return FourierSeries(self._space.V, name, self._harmonics, rows)

    def saddle(self) -> Saddle | Cycle:
        if isinstance(self._loading, CollocatedLoading):
            return Cycle(self._loading, self._equation, self._tracking, self._mismatch)
        stiffness, coupling = self._equation.terms
        return Saddle(
            self._loading,
            self._equation,
            stiffness,
            self._tracking,
            self._mismatch,
            self._harmonics.modes,
            coupling,
            transposed=self._equation.transposed,
            is_definite=self._equation.is_symmetric,
            hierarchy=self._equation.hierarchy,
        )

    def _is_like_stepping(self) -> bool:
        """Whether the modes resolve the control's intervals, so that steps can stand for them."""
        layout = self._loading.layout
        return layout.periodic and len(self.coefficients) >= layout.rounds

    def stepping_surrogate(self, owner: Owner) -> Surrogate | None:
        layout, is_nodal = self._loading.layout, self._loading.nodes is not None
        if not (
            is_nodal and self._is_like_stepping() and suits_factors(self._space, layout.rounds)
        ):
            return None
        tau = self._harmonics.period / layout.rounds
        sweeps = self._equation.sweeps(tau, layout.rounds, shifted=True, exact=True)
        return Surrogate(self._loading, self._tracking.lumped()[None], owner.keep(sweeps), tau)

    def _factorised(self) -> AbstractContextManager[None]:
        return self._equation.factorised()

    def solution_for(self, u: Array, loads: Array | None = None) -> Solution:
        details = {"truncation_error": self.truncation_error}
        return replace(
            super().solution_for(u, loads), details=details, error_norms=self._error_norms()
        )

    def _error_norms(self) -> list[ErrorNorms]:
        if self._tracking.of_gradient:
            return []
        harmonics, norms = self._harmonics, ErrorNorms.of(self._tracking, self._space.block)

        def samples(rows: Array) -> Iterator[Array]:
            return (harmonics.evaluate(rows, t) for t in harmonics.sampling_times())

        measure = norms.measure * harmonics.period / harmonics.weights.sum()
        return [replace(norms, measure=measure, samples=samples)]
