"""Controls with few degrees of freedom: amplitudes of fixed profiles."""

import numbers
from abc import abstractmethod
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from scipy import sparse

from ..basics.checks import Array, count, real_array
from ..basics.parallel import largest
from ..errors import InputError
from ..fem.clock import Clock
from ..fem.interpolation import interpolator
from ..fem.nodes import nodal_function
from ..fem.regions import Where, as_region
from ..fem.series import needs_time
from ..fem.space import Space
from ..fem.symbolic import assign
from ..fem.time_grid import TimeGrid
from ..linalg.matrices import Matrix
from .layout import ControlLayout
from .loading import Loading, MovingLoading
from .operators import ControlOperator


class Profiles(ControlOperator):
    """Fixed shapes, whose amplitudes are the control."""

    def __init__(
        self,
        profiles: Sequence[ufl.core.expr.Expr | Where],
        directions: ArrayLike | None,
        names: Sequence[str] | None,
    ) -> None:
        if not isinstance(profiles, Sequence) or isinstance(profiles, str) or not profiles:
            raise InputError("profiles must be a list of at least one region or UFL expression")
        self._profiles: list[Any] = list(profiles)
        number = len(profiles)
        self._directions = None if directions is None else real_array(directions, "directions")
        if self._directions is not None and self._directions.shape[:-1] != (number,):
            raise InputError(f"directions must be {number} vectors, one for each profile")
        if names is not None and (isinstance(names, str) or len(names) != number):
            raise InputError(f"names must be a list of {number} names, one for each profile")
        self._names = [str(name) for name in names or (f"u{k + 1}" for k in range(number))]

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {', '.join(self._names)}>"

    @property
    def has_directions(self) -> bool:
        return self._directions is not None

    def ingredients(self) -> list[Any]:
        return self._profiles

    @abstractmethod
    def _assembler(
        self, space: Space, profiles: list[Any]
    ) -> tuple[ControlLayout, Callable[[], Any]]:
        """The layout, and a function that assembles this rank's rows of the operator anew."""

    def loading(self, space: Space) -> Loading:
        if any(map(needs_time, self._profiles)):
            raise InputError("the profiles of this model must not depend on time")
        layout, assemble = self._assembler(space, self._profiles)
        return Loading(space, layout, len(self._names), self._matrix(space, assemble(), layout))

    def loading_in_time(
        self, space: Space, grid: TimeGrid, clock: Clock, *, steady: bool
    ) -> Loading:
        if not (any(map(needs_time, self._profiles)) or clock.runs_in(self._profiles)):
            return super().loading_in_time(space, grid, clock, steady=steady)
        V = space.V if self._directions is None else space.scalar
        moving = {
            k: (
                nodal_function(V, np.zeros(0), name),
                interpolator(V, profile, f"the profile {name!r}"),
            )
            for k, (name, profile) in enumerate(zip(self._names, self._profiles, strict=True))
            if needs_time(profile)
        }
        profiles = [moving[k][0] if k in moving else each for k, each in enumerate(self._profiles)]
        layout, assemble = self._assembler(space, profiles)
        rows = []

        def note(t: float) -> float:
            for function, evaluate in moving.values():
                assign(function, evaluate(t))
            rows.append(sparse.csr_array(assemble()))
            return t

        clock.ticking(note, grid.times, timed=True)
        steps = (grid.theta * after + (1 - grid.theta) * before for before, after in pairwise(rows))
        matrices = [self._matrix(space, each, layout) for each in steps]
        parts = space, layout if steady else layout.over(grid.times), len(self._names)
        return MovingLoading(*parts, matrices[len(matrices) // 2], matrices=matrices, tau=grid.tau)

    def form(self, space: Space, k: int, profile: Any, amplitude: Any) -> Any:
        """The integral of amplitude · profile · test function."""
        where, role = None, f"the profile {self._names[k]!r}"
        if not isinstance(profile, ufl.core.expr.Expr):
            profile, where = fem.Constant(space.mesh, 1.0), profile
        if self._directions is not None and not profile.ufl_shape:
            profile = profile * fem.Constant(space.mesh, self._directions[k])
        if profile.ufl_shape != space.shape:
            raise InputError(
                f"{role} has shape {profile.ufl_shape}, the state {space.shape}; a region or a "
                "scalar profile acts on a vector through `directions`"
            )
        integrand = amplitude * ufl.inner(profile, ufl.TestFunction(space.V))
        return as_region(space.mesh, where, role).integral(integrand)

    def _matrix(self, space: Space, rows: Any, layout: ControlLayout) -> Matrix:
        rows = sparse.diags_array(space.free) @ sparse.csr_array(rows)
        return space.keep(
            Matrix.from_rows(space.comm, rows, len(layout.weights) * len(self._names))
        )


class Actuators(Profiles):
    """N actuators with one amplitude each: the load is Σ uᵢ · profileᵢ.

    Args:
        profiles: For each actuator a UFL expression, or a region of cells or facets, which stands
            for its indicator function. In `Parabolic` it may move: as UFL that contains `time`, or
            as a callable of (x, t), which is interpolated.
        directions: For a vector-valued state, the direction of each scalar profile.
        names: For tables and pictures.
    """

    def __init__(
        self,
        profiles: Sequence[ufl.core.expr.Expr | Where],
        *,
        directions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(profiles, directions, names)

    def _assembler(
        self, space: Space, profiles: list[Any]
    ) -> tuple[ControlLayout, Callable[[], Any]]:
        loads = [
            space.load(self.form(space, k, profile, 1), f"the profile {self._names[k]!r}")
            for k, profile in enumerate(profiles)
        ]
        layout = ControlLayout(names=self._names, comm=space.comm)
        return layout, lambda: sparse.hstack([sparse.csc_array(load()[:, None]) for load in loads])


class Strips(Profiles):
    """N strips whose amplitudes vary along a coordinate s: the load is Σ uᵢ(s) · profileᵢ.

    Each uᵢ is linear between the control points and zero beyond them. The penalty is integrated
    over s by the trapezoid rule. If a profile is a Function in the state's space, its product
    with the amplitude is interpolated in that space too.

    Args:
        profiles: For each strip a UFL expression, or a region of cells or facets.
        points: The increasing values of s, or how many to spread evenly across the mesh. The
            amplitudes are interpolated at the nodes, so points closer than those gain nothing.
        axis: Which coordinate s is: 0, 1 or 2.
        directions: For a vector-valued state, the direction of each scalar profile.
        names: For tables and pictures.
    """

    def __init__(
        self,
        profiles: Sequence[ufl.core.expr.Expr | Where],
        points: int | ArrayLike,
        *,
        axis: int = 0,
        directions: ArrayLike | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        super().__init__(profiles, directions, names)
        self._axis = count(axis, "axis", least=0)
        self._grid: int | Array
        if isinstance(points, numbers.Number):
            self._grid = count(points, "points", least=2)
        else:
            self._grid = grid = real_array(points, "points")
            if grid.ndim != 1 or len(grid) < 2 or (np.diff(grid) <= 0).any():
                raise InputError("points must be at least two numbers in increasing order")

    def _assembler(
        self, space: Space, profiles: list[Any]
    ) -> tuple[ControlLayout, Callable[[], Any]]:
        if self._axis >= space.mesh.geometry.dim:
            raise InputError(f"axis is {self._axis}, but the mesh has no such coordinate")
        s, grid, strips = space.coordinates[:, self._axis], self._grid, len(self._names)
        if isinstance(grid, int):
            grid = np.linspace(-largest(space.comm, -s), largest(space.comm, s), grid)
            if grid[0] == grid[-1]:
                raise InputError(f"axis is {self._axis}, but the mesh does not extend along it")
        owned, hat_rows = len(grid) * (space.comm.rank == 0), _hat_functions(grid, s)
        by_point = np.arange(strips * len(grid)).reshape(strips, -1).T.ravel()

        def assemble() -> Any:
            columns = []
            with Matrix.from_rows(space.comm, hat_rows, owned) as hats:
                for k, profile in enumerate(profiles):
                    with (
                        self._spread(space, k, profile) as spread,
                        Matrix(spread.mat.matMult(hats.mat)) as part,
                    ):
                        columns.append(part.rows())
            return sparse.hstack(columns).tocsc()[:, by_point]

        weights = np.convolve(np.diff(grid), [0.5, 0.5])
        layout = ControlLayout(
            points=grid[:owned], weights=weights[:owned], names=self._names, comm=space.comm
        )
        layout.coordinate_names = "xyz"[self._axis]
        return layout, assemble

    def _spread(self, space: Space, k: int, profile: Any) -> Matrix:
        """The matrix from the nodal values of a strip's amplitude to its load."""
        role = f"the profile {self._names[k]!r}"
        # The element decides, since another numbering of the nodes must not change the load.
        if not (
            isinstance(profile, fem.Function) and profile.ufl_element() == space.V.ufl_element()
        ):
            return space.matrix(self.form(space, k, profile, ufl.TrialFunction(space.scalar)), role)
        nodes, rows = space.V.dofmap.index_map, np.arange(space.size)
        places = rows, nodes.local_range[0] + rows // space.block
        product = sparse.coo_array(
            (space.interpolate(profile, role), places), shape=(space.size, nodes.size_global)
        )
        with space.mass() as mass, Matrix.from_rows(space.comm, product, space.nodes) as nodal:
            return Matrix(mass.mat.matMult(nodal.mat))


def _hat_functions(grid: Array, s: Array) -> Any:
    """The matrix that interpolates linearly from the grid to the places s."""
    cell = np.clip(np.searchsorted(grid, s) - 1, 0, len(grid) - 2)
    widths = np.diff(grid)[cell]
    share = (s - grid[cell]) / widths
    # Far from the origin, the rounding of the coordinates is the larger part.
    inside = np.abs(share - 0.5) <= 0.5 + 1e-10 + 8 * np.spacing(np.abs(grid).max()) / widths
    entries = np.concatenate([(1 - share) * inside, share * inside])
    places = np.tile(np.arange(len(s)), 2), np.concatenate([cell, cell + 1])
    return sparse.coo_array((entries, places), shape=(len(s), len(grid)))
