"""The multiswitching penalty of Clason, Rund, Kunisch and Barnard."""

import numpy as np

from ..basics.checks import Array, positive
from .base import SINGULAR, Labels, Penalty, diagonal_blocks
from .modes import OneComponent
from .programs import Program, both_ways


class MultiSwitching(Penalty):
    """α|u|₁²/2, the convex envelope of α|u|²/2 on the controls with one active component.

    h_γ keeps the d components of q that are largest in size. With m the mean of those sizes,

        |uⱼ| = m / (dα + γ) + (|qⱼ| − m) / γ,

    and d is the largest number for which all of these are positive. Finding it takes one sort.
    `classify` gives 0 for no active component, j if only the j-th is active, and −1 for several.

    Args:
        alpha: The weight α > 0.
    """

    def __init__(self, alpha: float) -> None:
        self.alpha = positive(alpha, "alpha")

    def yosida(self, q: Array, gamma: float) -> Array:
        q, gamma = self._rows(q), positive(gamma, "gamma")
        sizes = -np.sort(-np.abs(q), axis=1)
        # Sums of differences from the largest size do not cancel at a tiny γ.
        lags = sizes[:, :1] - sizes
        counts, summed = np.arange(1, q.shape[1] + 1), lags.cumsum(axis=1)
        kept = (gamma * sizes > self.alpha * (counts * lags - summed)).sum(axis=1, keepdims=True)
        d = np.maximum(kept, 1)
        mean_lag = np.take_along_axis(summed, d - 1, axis=1) / d
        level = (sizes[:, :1] - mean_lag) / (d * self.alpha + gamma)
        magnitudes = level + (mean_lag - (sizes[:, :1] - np.abs(q))) / gamma
        active = np.abs(q) >= np.take_along_axis(sizes, d - 1, axis=1)
        return np.sign(q) * np.where(active, np.maximum(magnitudes, 0), 0) + 0.0

    def linearise(self, q: Array, gamma: float) -> tuple[Array, Array]:
        u = self.yosida(q, gamma)
        signs = np.sign(u)
        signs[~signs.any(axis=1), 0] = 1  # q = 0 borders on every region
        d = np.abs(signs).sum(axis=1)[:, None, None]
        along = signs[:, :, None] * signs[:, None, :]
        across = diagonal_blocks(np.abs(signs)) - along / d
        return u, across / gamma + along / (d * (d * self.alpha + gamma))

    def envelope(self, u: Array) -> Array:
        return self.alpha / 2 * np.abs(self._rows(u)).sum(axis=1) ** 2

    def conjugate(self, q: Array) -> Array:
        return np.abs(self._rows(q)).max(axis=1) ** 2 / (2 * self.alpha)

    def classify(self, u: Array) -> Labels:
        active = self._rows(u) != 0
        number = active.sum(axis=1)
        return np.where(number > 1, SINGULAR, number * (active.argmax(axis=1) + 1))

    def quadratic_program(self, components: int) -> Program:
        return Program(both_ways(components, {"load": 1.0}), np.zeros(components), self.alpha)

    def rounding_modes(self) -> OneComponent:
        return OneComponent(self.alpha)
