"""When a solve is finished, and which control it returns."""

from dataclasses import replace

import numpy as np

from ..basics.checks import Array
from ..objectives.constraint_rows import FEASIBLE
from . import settings
from .certificate import Certificate
from .problem import ROUND_OFF, Problem


def _rank(proof: Certificate) -> tuple[float, float]:
    return max(proof.violations) if proof.infeasibility > FEASIBLE else 0.0, proof.objective


class Termination:
    """Keeps the best certified control, and the best lower bound. Collective.

    Attributes:
        control, proof: The best control so far, feasibility first, and its certificate.
        noise_floor: The problem's, once `look_closer` has been called.
    """

    def __init__(self, problem: Problem, rtol: float) -> None:
        self._problem, self.rtol = problem, rtol
        self.control: Array | None = None
        self.proof = Certificate(np.inf, np.inf)
        self._lower, self._record, self._misses = -np.inf, np.inf, 0.0
        self.noise_floor = 0.0

    def goal(self, objective: float) -> float:
        """The gap that was asked for: relative to the smaller of J and its gain over u = 0."""
        return self.rtol * min(abs(objective), abs(self._problem.objective_at_zero - objective))

    def tolerance(self, objective: float, noise: float = 0.0) -> float:
        """The goal, unless it is below round-off."""
        resolution = ROUND_OFF * self._problem.idle_tracking + self.noise_floor
        is_met = objective - self._problem.least_cost <= resolution
        return max(self.goal(objective), ROUND_OFF * abs(objective), noise, resolution * is_met)

    def is_short_of_goal(self) -> bool:
        return self.proof.gap is not None and self.proof.gap > self.goal(self.proof.objective)

    def is_near_noise(self, estimate: float) -> bool:
        """Whether only a certificate can tell if an iteration still gains anything."""
        return (
            estimate
            <= settings.NEAR_NOISE * ROUND_OFF * self._problem.idle_tracking + self._floor_noise()
        )

    def look_closer(self) -> None:
        """Allow for a target so small that the control's round-off matters, which costs a solve."""
        self.noise_floor = self._problem.noise_floor

    def _floor_noise(self) -> float:
        return settings.NEAR_NOISE * np.sqrt(
            self.noise_floor * (self.noise_floor + self._problem.idle_tracking)
        )

    def consider(self, u: Array, proof: Certificate) -> None:
        """Keep what is better."""
        if self.control is None or _rank(proof) <= _rank(self.proof):
            self.control, self.proof = u, proof
        if proof.gap is not None:
            self._lower = max(self._lower, proof.objective - proof.gap)
            gap = max(self.proof.objective - self._lower, self.proof.floor)
            self.proof = replace(self.proof, gap=gap)

    def accepts(self, u: Array, proof: Certificate, *, is_at_rest: bool = True) -> bool:
        """Whether the gap meets the tolerance, or has come as close as round-off allows.

        An iteration that is not at rest by its own measure gets ten times the patience.
        """
        self.consider(u, proof)
        if proof.infeasibility > FEASIBLE:
            return False
        tolerance, open_part = self.tolerance(proof.objective), proof.error - proof.floor
        if proof.error <= tolerance or open_part <= tolerance / 2:
            self.control, self.proof = u, proof
            return True
        if open_part < self._record / 2:
            self._record, self._misses = open_part, 0.0
        else:
            self._misses += 1 if is_at_rest else 0.1
        scale = max(self._problem.idle_tracking, abs(proof.objective))
        return (
            self._misses >= settings.PATIENCE
            and self._record <= settings.WORST_FLOOR * scale + self._floor_noise()
        )
