"""What `Stationary` and `Transient` track: the state, or the values of an expression."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from ufl.algorithms.analysis import has_type
from ufl.classes import GeometricQuantity

from ..basics.parallel import largest
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.quadrature import quadrature_element_in
from ..fem.regions import as_region
from ..fem.residuals import Rewriter
from ..fem.scheme import Scheme
from ..fem.space import Space
from ..fem.terms import Term, Values
from ..objectives.goal import Goal
from ..objectives.observed import View
from ..objectives.sampling import Nodes, QuadraturePoints, degree_for, is_on_facets, is_singular
from ..objectives.sensors import Sensors

_AT_THE_END, _AT_THE_START = "observation multiplier", "previous observation multiplier"


class Observation:
    """Collective.

    Args:
        arguments: Those of the `Goal`.
        generic: A point that is not special.

    Attributes:
        views: Empty if the state itself is tracked, and two if what is tracked jumps in time.
        goal: In the space of the tracked values.
    """

    def __init__(
        self,
        space: Space,
        rewriter: Rewriter,
        scheme: Scheme | None,
        observed: Any,
        arguments: Mapping[str, Any],
        clock: Clock,
        generic: Values,
    ) -> None:
        self._space, self._rewriter, self._generic = space, rewriter, generic
        self._needs_facets = any(map(is_on_facets, (observed, *arguments.values())))
        is_algebraic = scheme is not None and scheme.algebraic.any()
        if observed is None and (self._needs_facets or is_algebraic or not space.is_nodal):
            observed = rewriter.state
        self.views: list[View] = []
        seen, grid = space, None if scheme is None else scheme.grid
        if observed is not None:
            sites, term = self._sampled(observed, arguments["observation"])
            seen, self.views = space.keep(sites), self._views(sites, term, observed, scheme)
            if isinstance(sites, QuadraturePoints):
                arguments = {**arguments, "observation": sites.observation}
        self.goal = Goal(seen, grid, clock=clock, jumps=len(self.views) > 1, **arguments)

    def _sampled(self, observed: Any, where: Any) -> tuple[Nodes | QuadraturePoints, Term]:
        """At nodes, unless it has no values there."""
        mesh, shape = self._space.mesh, observed.ufl_shape
        degree, rule = degree_for(observed, self._space.V), quadrature_element_in(observed)
        at_nodes = None
        if rule is None and not self._needs_facets:
            at_nodes = self._with_term(Nodes(mesh, degree, shape), observed)
            if isinstance(where, Sensors) or not self._is_singular(*at_nodes):
                return at_nodes
        if isinstance(where, Sensors):
            raise InputError(
                "sensors can read neither a normal nor a Function in a quadrature space"
            )
        region = as_region(mesh, where, "the observed region")
        if self._needs_facets and region.dimension == mesh.topology.dim:
            raise InputError(
                "what is tracked holds a normal, so observation must be facets, as ds is"
            )
        at_points = self._with_term(QuadraturePoints.of(region, degree, shape, rule), observed)
        return at_nodes if at_nodes is not None and self._is_singular(*at_points) else at_points

    def _with_term[S: (Nodes, QuadraturePoints)](self, sites: S, observed: Any) -> tuple[S, Term]:
        return sites, self._rewriter.observation(sites.sampling(observed))

    def _is_singular(self, sites: Space, term: Term) -> bool:
        return is_singular(sites, term.vector(self._generic))

    def _views(
        self, sites: Nodes | QuadraturePoints, term: Term, observed: Any, scheme: Scheme | None
    ) -> list[View]:
        if not (term.derivative("state") or term.derivative("control")):
            raise InputError("observed depends on neither y nor u")
        self._rewriter.add_variable(_AT_THE_END, sites.V)
        is_pointwise = isinstance(sites, Nodes) and not has_type(observed, GeometricQuantity)
        view = partial(View, is_pointwise=is_pointwise)
        if scheme is None:
            return [view(term, _AT_THE_END, range(1, 2), np.arange(1))]
        count = scheme.grid.steps
        if not self._jumps(term, scheme):
            return [view(term, _AT_THE_END, range(count + 1), np.arange(count + 1))]
        self._rewriter.add_variable(_AT_THE_START, sites.V)
        start = self._rewriter.observation(sites.sampling(observed), at_start=True)
        steps, rows = range(1, count + 1), np.r_[0, count + 1 : 2 * count]
        return [
            view(term, _AT_THE_END, steps, np.array(steps)),
            view(start, _AT_THE_START, steps, rows),
        ]

    def _jumps(self, term: Term, scheme: Scheme) -> bool:
        """Whether the trapezoid rule meets a value that is constant on each step."""
        if scheme.grid.theta == 1:
            return False
        if "control" in term.uses:
            return True
        if not (scheme.algebraic.any() and (slope := term.derivative("state"))):
            return False
        # A gradient vanishes at the generic point, and so would the slope of its square.
        state = self._generic["state"]
        rough = state * (1 + 1e-6 * np.random.default_rng(0).random(len(state)))
        with (
            slope.matrix({**self._generic, "state": rough}) as matrix,
            matrix.mapped(np.abs) as sizes,
        ):
            return (
                largest(self._space.comm, sizes @ scheme.algebraic_unknowns.astype(float) != 0) > 0
            )
