"""The distance of a state from its target."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import ufl

from ..basics.checks import Array
from ..basics.parallel import total
from ..fem.regions import Where, as_region
from ..fem.space import Space
from ..linalg.matrices import Matrix


@dataclass(frozen=True)
class Tracking:
    """The norm Σₙ cₙ rₙᵀ M rₙ of a misfit with a row for each time step or Fourier coefficient.

    Its methods are collective.

    Attributes:
        matrix: M, without Dirichlet conditions.
        quadrature: The weights cₙ.
        of_gradient: Whether it is the H¹ seminorm.
    """

    space: Space
    matrix: Matrix
    quadrature: Array
    of_gradient: bool = False

    @classmethod
    def over(
        cls, space: Space, where: Where, quadrature: Array, *, of_gradient: bool = False
    ) -> Self:
        """The integral over a model's `observation`."""
        region = as_region(space.mesh, where, "the observed region")
        y, v = ufl.TrialFunction(space.V), ufl.TestFunction(space.V)
        product = ufl.inner(ufl.grad(y), ufl.grad(v)) if of_gradient else ufl.inner(y, v)
        matrix = space.matrix(region.integral(product), "the observation")
        return cls(space, matrix, quadrature, of_gradient)

    def inner(self, r: Array, s: Array) -> float:
        products = np.einsum("ri,ri->r", self.rows(r), self.matrix.each(self.rows(s)))
        return total(self.space.comm, self.quadrature @ products)[0]

    def norm(self, r: Array) -> float:
        return float(np.sqrt(max(self.inner(r, r), 0.0)))

    def pull(self, r: Array) -> Array:
        """The right-hand side of the adjoint equation for the misfit r."""
        return -self.space.free * self.matrix.each(self.rows(r))

    def lumped(self) -> Array:
        """A diagonal that can stand for M in a preconditioner; zero for the seminorm."""
        return np.abs(self.matrix @ np.ones(self.space.size)) * (not self.of_gradient)

    def rows(self, r: Array) -> Array:
        return r.reshape(len(self.quadrature), self.space.size)
