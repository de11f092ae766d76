"""Four relays keep a wall warm. Each minute the plan is renewed from the measured temperatures.

    python demos/receding_horizon.py --minutes 90

The wall loses more heat than the model knows, and the wanted temperature rises halfway. At most two
heaters are on at a time, and each stays on or off for three minutes, across the plans too.
"""

import argparse
import signal
from collections.abc import Callable

if __name__ == "__main__":  # signals wait until common.run can act on them
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT, signal.SIGTERM])

import mbcontrol as mb
import common
import numpy as np
from dolfinx import fem, mesh

HEATERS, HORIZON, DWELL = 4, 12, 3  # times are in minutes
PENALTY = mb.Relays(4.0, alpha=1e-3, most_on=2)


def wall(V: fem.FunctionSpace, losses: float, minutes: int) -> mb.Parabolic:
    """Its state is the temperature above ambient."""
    strips = [lambda x, k=k: abs(HEATERS * x[0] - k - 0.5) < 0.41 for k in range(HEATERS)]
    a, heaters = mb.diffusion(V, 0.01, reaction=losses), mb.Actuators(strips)
    return mb.Parabolic(a, target=0, end_time=minutes, steps=minutes, control=heaters)


def main(flags: argparse.Namespace) -> None:
    def wanted_from(now: int) -> Callable[[np.ndarray, float], np.ndarray]:
        return lambda x, t: np.full_like(x[0], 10 if now + t < flags.minutes / 2 else 16)

    V = fem.functionspace(mesh.create_unit_interval(common.COMM, 40), ("Lagrange", 1))
    model, plant = wall(V, 0.06, HORIZON), wall(V, 0.07, 1)
    whole = common.checked(wall(V, 0.07, flags.minutes), flags)
    applied, guess = np.zeros((flags.minutes, HEATERS)), None
    for now in range(flags.minutes):
        flags.folder.stop_if_signalled()
        model.update(target=wanted_from(now))
        relaxed = mb.solve(model, PENALTY, start=guess, rtol=1e-4, verbose=False)
        applied[now] = relaxed.round(dwell_time=DWELL, previous=applied[:now]).control[0]
        guess = np.vstack([relaxed.control[1:], relaxed.control[-1:]])
        measured = mb.evaluate(plant, PENALTY, applied[now]).state[1]
        for each in (model, plant):
            each.update(initial=measured)
    whole.update(target=wanted_from(0))
    common.save(mb.evaluate(whole, PENALTY, applied), flags)


if __name__ == "__main__":
    parser = common.parser("receding_horizon", __doc__)
    parser.add_argument("--minutes", type=common.at_least(2), default=90)
    common.run(main, parser)
