"""When to fish, so that prey and predators settle: a model of your own.

    python demos/fishing.py --max-switches 4

The Lotka–Volterra problem of the mintOC collection. Minimise ∫ (x₁ − 1)² + (x₂ − 1)² dt over
0 < t < 12, where x₁′ = x₁(1 − x₂ − 0.4u), x₂′ = x₂(x₁ − 1 − 0.2u), x(0) = (0.5, 0.7), and the
fleet is out (u = 1) or in port (u = 0).
"""

import argparse
from typing import BinaryIO

import mbcontrol as mb
from mpi4py import MPI
import common
import numpy as np

CATCH = np.array([0.4, 0.2])
# The classical Runge–Kutta method: how far ahead each stage looks, and its weight.
REACH, SHARES = [0, 0.5, 0.5, 1], np.array([1, 2, 2, 1]) / 6


class Fishing(mb.Model):
    linear = False

    def __init__(self, intervals: int = 120, comm: MPI.Intracomm = common.COMM) -> None:
        # Step 1: say where the control lives. That gives dwell times, tables and pictures.
        # Rank 0 holds its one place, and the other ranks work on arrays without rows.
        self.times = np.linspace(0, 12, intervals + 1)
        self.control_layout = mb.ControlLayout(times=self.times, names=["fishing"], comm=comm)
        self._step = 12 / intervals
        # The method integrates the cost too, which makes it ½ the squared sum over the stages.
        self._scale = np.sqrt(2 * self._step * SHARES)[:, None]
        self._known: np.ndarray | None = None

    def stocks(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both species at each stage of each step, and their derivatives by each value of u."""
        if self._known is None or not np.array_equal(u, self._known):
            self._known, self._stocks = u.copy(), self._integrate(u[:, 0])
        return self._stocks

    def _integrate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The first column is the state, and the others are its derivatives.
        now, stages = np.zeros((2, 1 + len(u))), np.empty((len(u), 4, 2, 1 + len(u)))
        now[:, 0] = 0.5, 0.7
        for n, effort in enumerate(u):
            rate, start = 0 * now, now
            for k in range(4):
                stage = stages[n, k] = start + REACH[k] * self._step * rate
                x = stage[:, 0]
                rate = (np.array([1 - x[1], x[0] - 1]) - CATCH * effort)[:, None] * stage
                rate[:, 1:] += [[-x[0]], [x[1]]] * stage[::-1, 1:]
                rate[:, 1 + n] -= CATCH * x
                now = now + SHARES[k] * self._step * rate
        return stages[..., 0], stages[..., 1:]

    # Step 2: the residual, its derivative, and the adjoint of that.
    def residual(self, u: np.ndarray) -> np.ndarray:
        return self._scale * (self.stocks(u)[0] - 1)

    def tangent(self, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
        return self._scale * (self.stocks(u)[1] @ direction[:, 0])

    def adjoint(self, u: np.ndarray, r: np.ndarray) -> np.ndarray:
        return (np.tensordot(self._scale * r, self.stocks(u)[1], 3) / self.weights)[:, None]


def draw_stocks(model: Fishing, controls: dict[str, np.ndarray], file: BinaryIO) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3 * len(controls)), layout="constrained")
    panels = figure.subplots(len(controls), squeeze=False)[:, 0]
    for axes, (title, u) in zip(panels, controls.items(), strict=True):
        axes.stairs(u[:, 0], model.times, fill=True, color="0.85", label="fishing")
        axes.plot(model.times[:-1], model.stocks(u)[0][:, 0], label=["prey", "predators"])
        axes.set(title=title, xlabel="t")
        axes.legend(loc="lower right")
    figure.savefig(file, format="png", dpi=120)


def main(flags: argparse.Namespace) -> None:
    model = common.checked(Fishing(flags.intervals), flags, "stocks.png")
    # Step 3: both values are free of charge, so the penalty only holds u between them.
    result = mb.solve(model, mb.Multibang([0, 1], 1.0, costs=[0, 0]))
    final, folder = common.rounded_and_saved(result, flags)
    controls = {"Relaxed": result.control} | ({"Rounded": final.control} if flags.round else {})
    common.draw(flags, folder, "stocks.png", lambda file: draw_stocks(model, controls, file))


if __name__ == "__main__":
    parser = common.parser("fishing", __doc__, in_time=True)
    parser.add_argument("--intervals", type=common.at_least(12), default=120)
    common.run(main, parser)
