"""The Bloch equation without relaxation, dM/dt = M × B, for several isochromats.

A Crank–Nicolson step is the rotation Rₙ = (I − [g])⁻¹ (I + [g]) with g = −τ Bₙ / 2, where [g] is
the matrix of g × ·. Changing g by δg turns Rₙ further by the angle 2 (δg + g × δg) / (1 + |g|²).
Carried to the final time by the later steps, that angle is aₙ = Wₙ δg, and

    δM(T) = Σₙ aₙ × M(T),    δ²M(T) = 2 Σ_{n ≥ k} aₙ × (aₖ × M(T)) + the change of Wₙ,

with half weight for n = k. So the derivatives need only running sums, and the products of the
rotations come from a parallel scan: no loop runs over steps or isochromats.
"""

from dataclasses import dataclass

from mpi4py import MPI
import numpy as np
from numpy.typing import ArrayLike

from ..basics.checks import Array, count, positive, real_array
from ..basics.parallel import require
from ..basics.runtime import memory
from ..controls.layout import ControlLayout
from ..errors import InputError
from ..objectives.error_norms import ErrorNorms
from .abilities import Solution
from .base import Model, timed


@dataclass(frozen=True)
class _Flow:
    """Arrays with the axes (step, isochromat, ...) for one pulse."""

    pulse: Array
    g: Array
    turns: Array  # the product of the rotations up to each time
    levers: Array  # Wₙ, for the two components of the pulse
    final: Array


class Bloch(Model):
    """Steer each isochromat's magnetisation to its target: F = ½ Σⱼ |Mⱼ(T) − targetⱼ|².

    The field is Bⱼ = (gain · u₁, gain · u₂, offsetⱼ), and the pulse u is constant on each step.
    The result's state has the shape (steps + 1, isochromats, 3).

    Args:
        offsets: The offset frequency of each isochromat.
        targets: One vector for all, or one for each.
        end_time, steps: T, and the number of equal steps.
        gain: The angular frequency of a unit pulse.
        initial: M(0): one vector for all, or one for each.
        comm: Its rank 0 does the work, and every rank gets the result.
    """

    linear = False

    @timed
    def __init__(
        self,
        offsets: ArrayLike,
        targets: ArrayLike,
        *,
        end_time: float,
        steps: int,
        gain: float = 1.0,
        initial: ArrayLike = (0.0, 0.0, 1.0),
        comm: MPI.Intracomm = MPI.COMM_WORLD,
    ) -> None:
        frequencies = np.atleast_1d(real_array(offsets, "offsets"))
        if frequencies.ndim != 1 or len(frequencies) == 0:
            raise InputError("offsets must be a list of at least one frequency")
        self._tau = positive(end_time, "end_time") / count(steps, "steps")
        fits = 1000 * steps * len(frequencies) <= memory() or comm.rank > 0
        require(comm, fits, "that many steps and isochromats need more memory than the machine has")
        self._scale = -self._tau / 2 * positive(gain, "gain")
        self._all_targets = _vectors(targets, len(frequencies), "targets")
        mine = slice(None if comm.rank == 0 else 0)
        self._offsets, self._targets = frequencies[mine], self._all_targets[mine]
        self._initial = _vectors(initial, len(frequencies), "initial")[mine]
        times = np.linspace(0, end_time, steps + 1)
        self.control_layout = ControlLayout(times=times, names=["u1", "u2"], comm=comm)
        self._last: _Flow | None = None

    def _flow(self, u: Array) -> _Flow:
        if self._last is not None and np.array_equal(self._last.pulse, u):
            return self._last
        g = np.empty((len(u), len(self._offsets), 3))
        g[..., :2], g[..., 2] = self._scale * u[:, None], -self._tau / 2 * self._offsets
        skew = np.cross(np.eye(3), g[..., None, :])
        rate = 2 / (1 + (g**2).sum(axis=2))[..., None, None] * (np.eye(3) + skew)
        turns = np.empty((len(u) + 1, *skew.shape[1:]))
        turns[0], turns[1:] = np.eye(3), np.eye(3) + rate @ skew
        reach = 1
        while reach < len(turns):
            turns[reach:] = turns[reach:] @ turns[:-reach]
            reach *= 2
        levers = turns[-1] @ turns[1:].swapaxes(2, 3) @ (self._scale * rate[..., :2])
        final = np.einsum("jab,jb->ja", turns[-1], self._initial)
        self._last = _Flow(u.copy(), g, turns, levers, final)
        return self._last

    def residual(self, u: Array) -> Array:
        return self._flow(u).final - self._targets

    def tangent(self, u: Array, direction: Array) -> Array:
        flow = self._flow(u)
        return np.cross(np.tensordot(flow.levers, direction, ([0, 3], [0, 1])), flow.final)

    def adjoint(self, u: Array, r: Array) -> Array:
        flow = self._flow(u)
        return np.tensordot(flow.levers, np.cross(flow.final, r), ([1, 2], [0, 1])) / self._tau

    def hessian(self, u: Array, direction: Array) -> Array:
        flow = self._flow(u)
        M, r = flow.final, flow.final - self._targets
        angles = np.einsum("njac,nc->nja", flow.levers, direction)
        whole = angles.sum(axis=0)
        earlier = angles.cumsum(axis=0) - angles / 2
        torques = np.cross(M, np.cross(whole, M) + np.cross(r, whole - earlier))
        torques += np.cross(np.cross(earlier, M), r)
        product = np.einsum("njac,nja->nc", flow.levers, torques)
        # The change of Wₙ, whose symmetric part comes from the factor 1 / (1 + |g|²).
        slopes = np.einsum("njac,ja->njc", flow.levers, np.cross(M, r))
        rotation = self._scale * flow.g[..., :2] / (1 + (flow.g**2).sum(axis=2, keepdims=True))
        mixed = np.einsum("njc,njd->ncd", slopes, rotation)
        product -= np.einsum("ncd,nd->nc", mixed + mixed.swapaxes(1, 2), direction)
        return product / self._tau

    def solution_for(self, u: Array) -> Solution:
        flow, r = self._flow(u), self.residual(u)
        state = np.einsum("njab,jb->nja", flow.turns, self._initial)
        adjoint = np.einsum("njab,jcb,jc->nja", flow.turns, flow.turns[-1], -r)
        shown = self.comm.bcast(state), self.comm.bcast(adjoint), self._all_targets.copy()
        norms = ErrorNorms(self.comm, 3, self.inner, np.ones(3, bool), len(self._all_targets))
        return Solution(*shown, misfit=r, error_norms=[norms])


def _vectors(values: ArrayLike, number: int, name: str) -> Array:
    vectors = real_array(values, name)
    if vectors.shape not in ((3,), (number, 3)):
        raise InputError(f"{name} must be one vector in R³, or {number}: one for each offset")
    return np.broadcast_to(vectors, (number, 3)).copy()
