"""What the variables of all programs have in common."""

from abc import ABC, abstractmethod

import numpy as np

from ...basics.checks import Array


def towards_centre(products: Array, mu: Array | float) -> Array:
    """Gondzio's correction, which leaves alone the products within a factor of ten of μ."""
    return np.maximum(np.clip(products, mu / 10, 10 * mu) - products, -10 * mu)


class Chunk(ABC):
    """Some points. Arrays have a column for each, and `PenaltyCone` says what the methods do.

    Attributes:
        slacks, duals: A row for each bound.
        free: The variables without a bound, of which the first is the coupling's multiplier ν.
    """

    _dslacks: Array
    _dduals: Array
    _dfree: Array

    def __init__(self, slacks: Array, free: Array) -> None:
        self.slacks, self.duals, self.free = slacks, np.zeros_like(slacks), free

    @abstractmethod
    def control(self) -> Array: ...

    @abstractmethod
    def fit_duals(self, p: Array) -> None: ...

    @abstractmethod
    def linearise(self, p: Array) -> Array: ...

    @abstractmethod
    def _aimed(self) -> Array:
        """The control after a full step with the present pushes, if p stays."""

    @abstractmethod
    def _changes(self, dp: Array) -> tuple[Array, Array]:
        """Those of the slacks and of the free variables."""

    def products(self, length: float) -> Array:
        if length == 0:
            return np.einsum("kn,kn->n", self.slacks, self.duals)
        slacks, duals = self.slacks + length * self._dslacks, self.duals + length * self._dduals
        return np.einsum("kn,kn->n", slacks, duals)

    def aim(self, mu: float | None) -> Array:
        self._pushes = np.zeros_like(self.slacks)
        if mu is not None:
            self._pushes = (mu - self._dslacks * self._dduals) / self.slacks
        return self._aimed()

    def recentre(self, mu: float, length: float) -> Array:
        if length > 0:
            trial = (self.slacks + length * self._dslacks) * (self.duals + length * self._dduals)
            self._amendment = towards_centre(trial, mu) / self.slacks
        else:
            self._amendment = -self._amendment
        self._pushes = self._pushes + self._amendment
        return self._aimed()

    def move(self, dp: Array) -> float:
        self._dslacks, self._dfree = self._changes(dp)
        growth = self._dslacks / self.slacks
        self._dduals = self._pushes - self.duals * (1 + growth)
        return -float(min(growth.min(initial=0), (self._dduals / self.duals).min(initial=0)))

    def advance(self, length: float) -> None:
        self.slacks += length * self._dslacks
        self.duals += length * self._dduals
        self.free += length * self._dfree


class Coupled:
    """Solves δx = freedom · (pull + gain · value · δp − load · δν) for each variable, together with

    Σ load · δx + misfit = δν / stiffness.
    """

    def __init__(
        self,
        values: Array,
        gain: Array,
        load: Array,
        freedom: Array,
        stiffness: float,
        misfit: Array,
    ) -> None:
        self._values, self._gain, self._load, self._freedom = values, gain, load, freedom
        self._stiffness, self._misfit, self._yield = stiffness, misfit, np.zeros_like(misfit)
        self._mean = np.zeros((values.shape[1], len(misfit)))
        if stiffness:
            self._yield = 1 / ((load**2 * freedom).sum(axis=0) + 1 / stiffness)
            self._mean = values.T @ (gain * load * freedom) * self._yield

    def derivative(self) -> Array:
        """That of u with respect to p."""
        offsets, mean = self._offsets(), self._mean
        spread = np.einsum("ikn,jkn->nij", offsets * self._freedom, offsets)
        return spread + np.einsum("in,jn->nij", mean, mean) / (self._stiffness or np.inf)

    def change(self, pull: Array) -> Array:
        """δu if p stays."""
        change = np.einsum("ikn,kn->ni", self._offsets(), self._freedom * pull)
        return change - (self._mean * self._misfit).T

    def solve(self, pull: Array, dp: Array) -> tuple[Array, Array]:
        """δx and δν."""
        force, misfit = pull + self._gain * (self._values @ dp.T), self._misfit
        dcoupling = np.zeros(len(dp))
        # The freest variable magnifies the rounding error of the first pass.
        for _ in range(2 if self._stiffness else 0):
            more = ((self._load * self._freedom * force).sum(axis=0) + misfit) * self._yield
            force -= self._load * more
            dcoupling += more
            misfit = misfit - more / self._stiffness
        return self._freedom * force, dcoupling

    def _offsets(self) -> Array:
        """The values relative to their mean, since differences of sums would cancel."""
        return self._values.T[:, :, None] * self._gain - self._load * self._mean[:, None]
