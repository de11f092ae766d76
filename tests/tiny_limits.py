"""Seeded problems with relays or bounds on the state, of which all controls can be tried."""

from itertools import groupby, product

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import oracles
import ufl
from dolfinx import fem, mesh

KINDS = ("one heater", "three values", "relays in time", "relays", "relays that go on")


def obeys(schedule, dwell, switches, before=()):
    """Earlier runs may have been short, unless they last until the start."""
    runs = [(mode, len(list(run))) for mode, run in groupby([*before, *schedule])]
    runs = runs[max(len(list(groupby(before))) - 1, 0) :]
    is_all_along = len(before) > 0 and len(runs) == 1
    return is_all_along or (all(n >= dwell[mode] for mode, n in runs) and len(runs) <= switches + 1)


class LimitedCase:
    """Its matrices come straight from DOLFINx.

    Attributes:
        controls: All that keep the rules, with their `objectives`, and whether each `is_feasible`.
    """

    def __init__(self, seed):
        rng, self.kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        m, steps = dict(zip(KINDS, [(1, 14), (2, 9), (3, 6), (12, 1), (2, 8)], strict=True))[
            self.kind
        ]
        V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 14), ("Lagrange", 1))
        a = mb.diffusion(V, 10 ** rng.uniform(-2, -0.5), reaction=rng.uniform(0.2, 3))
        K, M, x = oracles.dense(a), oracles.mass(V), ufl.SpatialCoordinate(V.mesh)[0]
        spots = [ufl.exp(-30 * (x - fem.Constant(V.mesh, c)) ** 2) for c in rng.random(m)]
        B = np.column_stack(
            [fem.assemble_vector(fem.form(s * ufl.TestFunction(V) * ufl.dx)).array for s in spots]
        )
        tau, rows = 3 / steps if steps > 1 else 1.0, [np.zeros((len(K), steps * m))]
        for unit in np.eye(steps * m).reshape(steps, m, -1):
            rows.append(np.linalg.solve((steps > 1) * M + tau * K, M @ rows[-1] + tau * B @ unit))
        alpha, self.options = 10 ** rng.uniform(-6, -2.5), {}
        self._list_controls(rng, m, steps, tau, alpha)
        states = np.einsum("tij,kj->kti", rows[1:], self.controls)
        target = 1.2 * states[rng.integers(len(states), size=4)].mean(axis=0) + 0.02
        misfits = np.einsum("kti,ij,ktj->k", states - target, M, states - target)
        self.objectives = tau / 2 * (misfits + alpha * (self.controls**2).sum(axis=1))
        setting = {"control": mb.Actuators(spots), "target": lambda x: target[0]}
        if steps > 1:
            setting |= {"target": lambda x, t: target[round(t / tau) - 1], "end_time": 3}
            self.model = mb.Parabolic(a, steps=steps, **setting)
        else:
            self.model = mb.Elliptic(a, **setting)
        self._draw_limits(rng, states, tau)

    def _list_controls(self, rng, m, steps, tau, alpha):
        values = np.array([[0.0], [1]] if m == 1 else [[0.0, 0], [1, 0], [0, 1]])
        count, dwell, switches = 2 + (self.kind == "three values"), [1, 1, 1], 99
        if steps > 1 and (rng.random() < 0.6 or self.kind == "relays that go on"):
            dwell = rng.integers(1, 4, count).tolist()
            names = ["off", "on"] if "relays" in self.kind else map(tuple, values)
            self.options["dwell_time"] = dict(zip(names, tau * np.array(dwell), strict=True))
        if steps > 1 and rng.random() < 0.4:
            switches = self.options["max_switches"] = int(rng.integers(1, 5))
        every = list(product(range(count), repeat=steps))
        if "relays" not in self.kind:
            self.penalty = mb.Multibang(values, alpha)
            schedules = np.array([s for s in every if obeys(s, dwell, switches)])
            self.controls = values[schedules].reshape(len(schedules), -1)
            return
        levels, most = rng.uniform(0.5, 1.5, m) * rng.choice([1, 1, 1, -1], m), rng.integers(m) + 1
        self.penalty, earlier = mb.Relays(levels, alpha, most_on=most), np.zeros((0, m))
        if self.kind == "relays that go on":
            earlier = np.array([rng.permutation(m) < rng.integers(most + 1) for _ in range(3)]) * 1
            self.options["previous"] = earlier * levels
        own = [[s for s in every if obeys(s, dwell, switches, list(b))] for b in earlier.T]
        modes = np.array(list(product(*own))).swapaxes(1, 2)
        self.controls = (modes * levels)[(modes.sum(axis=2) <= most).all(axis=1)].reshape(
            -1, steps * m
        )

    def _draw_limits(self, rng, states, tau):
        """They cut off the best control; some cut off all."""
        best, self.constraints = states[self.objectives.argmin()], []
        self.is_feasible = np.ones(len(states), dtype=bool)
        if "relays" not in self.kind or rng.random() < 0.7:
            upper = rng.uniform(0.6, 0.99) * max(best.max(), 0.05)
            self.constraints.append(mb.StateBounds(upper=upper))
            self.is_feasible &= states.max(axis=(1, 2)) <= upper
        if rng.random() < 0.3:
            spent = tau * self.controls.sum(axis=1)
            lower = (
                np.quantile(spent[self.is_feasible], 0.7) - 1e-3 if self.is_feasible.any() else 0
            )
            self.constraints.append(mb.Budget(lower=lower))
            self.is_feasible &= spent >= lower

    def best(self):
        return self.objectives[self.is_feasible].min(initial=np.inf)
