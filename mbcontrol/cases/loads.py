"""Sources and boundary fluxes, in the form that each model takes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..basics.checks import Array
from ..errors import InputError
from ..fem.fourier import Harmonics
from ..fem.space import Space
from ..fem.trajectory import Trajectory
from ..linalg.inverse import Inverse, suits_factorisation
from .site import Nodal


@dataclass(frozen=True)
class Load:
    """The integral of factor · density · test function over the density's region."""

    density: Nodal
    factor: Any = 1

    def form(self, V: Any) -> Any:
        product = ufl.inner(self.density.function, ufl.TestFunction(V))
        return self.density.region.integral(self.factor * product)


def heat_source(V: Any, loads: list[Load], end_time: float, steps: int) -> Any:
    if not any("t" in load.density.field.variables for load in loads):
        return [load.form(V) for load in loads]
    times = np.linspace(0, end_time, steps + 1)
    return Trajectory(V, times, _densities(V, loads, times, lambda rows: rows), "source")


def periodic_source(V: Any, loads: list[Load], period: float, modes: int) -> dict[int, Any]:
    harmonics = Harmonics(list(range(modes + 1)), period)
    rows = _densities(V, loads, harmonics.sampling_times(), harmonics.of_samples)
    # A model calls these with its owned nodes. Hundreds of Functions would abort a parallel run.
    parts = {
        label: (lambda _, row=row: row) for label, row in zip(harmonics.labels, rows, strict=True)
    }
    return {0: parts[0, "cos"]} | {
        k: (parts[k, "cos"], parts[k, "sin"]) for k in range(1, modes + 1)
    }


def _densities(
    V: Any, loads: list[Load], times: Array, transform: Callable[[Array], Array]
) -> Array:
    """Nodal fields f with M f = the load vector, since formulas in t are no UFL. Collective."""
    with Space(V) as space:
        space.check_memory(len(times), "times")
        assemble, vectors = space.load([load.form(V) for load in loads], "the source"), []
        timed = [load.density for load in loads if "t" in load.density.field.variables]
        for t in times:
            for density in timed:
                try:
                    density.set_time(t)
                except InputError as error:
                    raise InputError(f"{density.field.key}: {error}") from None
            vectors.append(assemble())
        direct = suits_factorisation(space.dimension, space.global_size)
        inverse = space.keep(Inverse(space.mass(), space.dimension, direct=direct))
        return np.array([inverse.solve(row) for row in transform(np.array(vectors))])
