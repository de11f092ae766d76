"""The tracking term of sensors, for a state in the enriched space."""

import functools
from collections import ChainMap
from typing import Any

import numpy as np
import ufl

from ..basics.checks import Array
from ..basics.parallel import total
from ..fem.fourier import FourierSeries
from ..fem.nodes import nodal_function
from ..fem.space import Space
from ..fem.terms import Term
from ..fem.trajectory import Trajectory
from ..linalg.matrices import Owner
from ..models.formulation import Formulation
from ..objectives.sampling import Nodes, degree_for
from ..objectives.sensors import Probes
from .data import Data, Series, Values
from .enrichment import Enrichment
from .slabs import Instant


class Readings(Owner):
    """Rank 0 holds them. Collective."""

    def __init__(
        self,
        formulation: Formulation,
        spaces: Enrichment,
        data: Data,
        observed: Any,
        variables: dict[str, Any],
    ) -> None:
        super().__init__()
        given, space = formulation.arguments | formulation.tables_as_functions(), spaces.fine
        self._data, self._sampling, self._comm = data, None, space.comm
        if observed is not variables["state"] or not space.is_nodal:
            space = self.keep(Nodes(space.mesh, degree_for(observed, space.V), observed.ufl_shape))
            variables["reading"] = nodal_function(space.V, np.zeros(0), "reading")
            form = space.sampling(observed)
            self._sampling = Term(form, space.mesh, variables, "observed")
            self._slope = self._sampling.weighted("reading").derivative("state")
        probes = self._probes = Probes(given["observation"], space, in_time=bool(formulation.time))
        assert formulation.goal is not None
        sources = (probes, space), (formulation.goal.probes, formulation.goal.space)
        self._targets = {
            name: [self._series(given[name], *source) for source in sources]
            for name in ("target", "final_target")
            if given.get(name) is not None
        }
        self._weight, self._block = given["weight"], space.block
        self._final_weight = given.get("final_weight") or 1.0

    def _series(self, target: Any, probes: Any, space: Space) -> Series:
        data = self._data
        if isinstance(target, (ufl.core.expr.Expr, Trajectory, FourierSeries)):
            field = data.interpolated(target, space.V, "the target")
            key = next((key for key, each in data.variables.items() if each is field), None)
            if key is None:
                return functools.partial(_constant, probes.matrix @ field.x.array[: space.size])
            return functools.partial(_read, probes.matrix, data, key)
        return lambda t: probes.readings(target, "the target", np.array([t]), data.clock)[0]

    def _misfits(self, at: Instant, values: Values, *, exact: bool) -> list[tuple[Any, Array]]:
        """Each with its weights."""
        state = values["state"] if self._sampling is None else self._sampling.vector(values)
        seen, found = self._probes.matrix @ state, []
        if "target" in self._targets:
            weights: Any = at.weight
            if self._weight is not None:
                shape, times = self._probes.shape[:1], np.array([at.when])
                own = self._probes.tabulated(self._weight, "the weight", times, shape)
                weights = weights * np.repeat(own, self._block)[: len(seen)]
            found.append((weights, seen - self._targets["target"][not exact](at.when)))
        if "final_target" in self._targets and at.is_final:
            misfit = seen - self._targets["final_target"][not exact](at.when)
            found.append((self._final_weight, misfit))
        return found

    def value(self, at: Instant, values: Values, *, exact: bool) -> float:
        misfits = self._misfits(at, values, exact=exact)
        return total(self._comm, sum((weights * r) @ r for weights, r in misfits) / 2)[0]

    def slope(self, at: Instant, values: Values) -> Array | float:
        if not (misfits := self._misfits(at, values, exact=True)):
            return 0.0
        loads = self._probes.matrix.transposed(np.sum([weights * r for weights, r in misfits], 0))
        if self._sampling is None:
            return loads
        return self._slope.vector(ChainMap({"reading": loads}, values)) if self._slope else 0.0


def _constant(values: Array, _: float) -> Array:
    return values


def _read(matrix: Any, data: Data, key: str, t: float) -> Array:
    return matrix @ data.at(t)[key]
