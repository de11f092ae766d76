"""Small linear models, each with its matrix S, mismatch d and weights built independently.

The controls that matter are of size 1, and ‖S‖² is about 0.1.
"""

from functools import partial

import mbcontrol as mb
from mpi4py import MPI
import numpy as np
import oracles
import ufl
from dolfinx import fem, mesh

HALVES = (lambda x: x[0] <= 0.5, lambda x: x[0] >= 0.5)


def wavy(x, t=0.0):
    return 0.3 * np.sin(7 * x[0] + 4 * t) + 0.2 * np.cos(5 * x[1] - 9 * t)


def rod(cells, components=1):
    shape = () if components == 1 else (components,)
    return fem.functionspace(
        mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 1, shape)
    )


def target_for(V):
    if V.dofmap.index_map_bs == 1:
        return wavy
    return lambda x, t=0.0: np.array([wavy(x, t), 0.7 * wavy(1 - x, -t)])


def actuator_matrix(V, m):
    return np.column_stack(
        [oracles.mass(V, oracles.tagged(V, half)).sum(axis=1) for half in HALVES[:m]]
    )


def elliptic(m):
    V = oracles.square(4, () if m == 1 else (m,))
    a, target = mb.diffusion(V, 0.05, reaction=2.0), target_for(V)
    bcs = [mb.dirichlet(V, lambda x: np.isclose(x[0], 1))]
    return mb.Elliptic(a, target=target, bcs=bcs), *oracles.elliptic(V, a, target, bcs)


def _with_matrix(V, control, B, weights):
    a, R = mb.diffusion(V, 0.02, reaction=2.0), oracles.root(oracles.mass(V))
    S = R @ np.linalg.solve(oracles.dense(a), B)
    return mb.Elliptic(a, target=wavy, control=control), S, R @ oracles.nodal(V, wavy), weights


def elliptic_actuators(m):
    V = oracles.square(4)
    return _with_matrix(V, mb.Actuators(HALVES[:m]), actuator_matrix(V, m), np.ones(1))


def elliptic_strips(m):
    V = oracles.square(6)
    y, v = ufl.SpatialCoordinate(V.mesh)[1], ufl.TestFunction(V)
    grid = np.array([0, 1, 2, 4, 6]) / 6
    hats = [fem.Function(V) for _ in grid]
    for hat, row in zip(hats, np.eye(len(grid)), strict=True):
        hat.interpolate(lambda x, row=row: np.interp(x[1], grid, row))
    parts = [(1, oracles.tagged(V, HALVES[0])), (1 + y, ufl.dx)][:m]
    B = np.column_stack(
        [
            fem.assemble_vector(fem.form(factor * hat * v * measure)).array
            for hat in hats
            for factor, measure in parts
        ]
    )
    strips = mb.Strips([HALVES[0], 1 + y][:m], grid, axis=1)
    return _with_matrix(V, strips, B, np.array([1, 2, 3, 4, 2]) / 12)


def _parabolic(V, control, B, weights, scheme, steps):
    """With drift, a source, an initial state, a heat capacity and a Dirichlet value."""
    theta, tau = (1.0 if scheme == "backward-euler" else 0.5), 1 / steps
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = mb.diffusion(V, 0.05) + 0.3 * ufl.inner(y.dx(0), v) * ufl.dx
    capacity = (1 + ufl.SpatialCoordinate(V.mesh)[0]) * ufl.inner(y, v) * ufl.dx
    field, seen = target_for(V), oracles.tagged(V, lambda x: x[0] >= 0.2)
    bc = mb.dirichlet(V, lambda x: np.isclose(x[0], 0), lambda x: field(x) / 2)
    model = mb.Parabolic(
        a,
        target=field,
        end_time=1.0,
        steps=steps,
        scheme=scheme,
        mass=capacity,
        initial=lambda x: field(x) / 2,
        source=lambda x, t: field(x, 2 * t),
        bcs=[bc],
        control=control,
        observation=seen,
    )
    A, C, M, R = (
        oracles.dense(a),
        oracles.dense(capacity),
        oracles.mass(V),
        oracles.root(oracles.mass(V, seen)),
    )
    fixed = bc.dof_indices()[0]
    left, right = C + theta * tau * A, C - (1 - theta) * tau * A
    left[fixed] = right[fixed] = np.eye(len(A))[fixed]
    at = lambda t: oracles.nodal(V, lambda x: field(x, t))  # noqa: E731

    def misfit(u):
        states = [at(0) / 2]
        for n, amplitudes in enumerate(u.reshape(steps, -1)):
            source = theta * at(2 * (n + 1) * tau) + (1 - theta) * at(2 * n * tau)
            load = tau * (M @ source + B @ amplitudes)
            load[fixed] = 0
            states.append(np.linalg.solve(left, right @ states[-1] + load))
        rule = tau * np.array([1 - theta, *[1] * (steps - 1), theta])
        return np.concatenate(
            [rule[n] ** 0.5 * R @ (states[n] - at(n * tau)) for n in range(steps + 1)]
        )

    units = np.eye(steps * B.shape[1])
    d = -misfit(0 * units[0])
    return (
        model,
        np.column_stack([misfit(unit) + d for unit in units]),
        d,
        np.tile(tau * weights, steps),
    )


def parabolic_actuators(m):
    V = rod(8)
    return _parabolic(
        V, mb.Actuators(HALVES[:m]), actuator_matrix(V, m), np.ones(1), "crank-nicolson", 10
    )


def parabolic_distributed(m):
    V = rod(5, m)
    lumped = oracles.mass(V).sum(axis=1)
    free = V.tabulate_dof_coordinates()[:, 0] > 1e-9
    B = np.diag(lumped)[:, np.repeat(free, m)]
    return _parabolic(V, None, B, lumped[::m][free], "backward-euler", 4)


def _periodic(V, control, B, weights, collocation):
    """σ vanishes on a part. The mean and two modes, each solved as a complex system."""
    period, seen, field = 1.5, oracles.tagged(V, lambda x: x[0] >= 0.2), target_for(V)
    sigma = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.4, 0.7, 0)
    a = mb.diffusion(V, 0.05, reaction=2.0)
    parts = {k: (partial(field, t=k), partial(field, t=-k)) for k in range(3)}
    model = mb.Periodic(
        a,
        target={0: parts[0][0], 1: parts[1], 2: parts[2]},
        period=period,
        modes=2,
        collocation=collocation,
        mass=sigma,
        control=control,
        observation=seen,
    )
    K, R = oracles.dense(a), oracles.root(oracles.mass(V, seen))
    C = oracles.dense(sigma * ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)
    S, d = [], []
    for k in range(3):
        omega, share = 2 * np.pi * k / period, 0.5 if k else 1
        if collocation is None:  # the complex amplitude is cosine − i sine
            amplitude = np.eye(5)[2 * k - 1] - 1j * np.eye(5)[2 * k] if k else np.eye(5)[0]
        else:  # the Fourier integrals over each interval
            ends = np.linspace(0, period, collocation + 1)
            primitive = np.exp(-1j * omega * ends) / (-1j * omega) if k else ends
            amplitude = np.diff(primitive) / (share * period)
        scale = np.sqrt(share * period) * R
        response = scale @ np.linalg.solve(K + 1j * omega * C, np.kron(amplitude, B))
        cosine, sine = (oracles.nodal(V, part) for part in parts[k])
        S += [response.real, -response.imag]
        d += [scale @ cosine, scale @ sine * (k > 0)]
    in_time = np.full(collocation, 1 / collocation) if collocation else [1, 0.5, 0.5, 0.5, 0.5]
    return model, np.vstack(S), np.concatenate(d), period * np.kron(in_time, weights)


def periodic_coefficients(m):
    V = rod(5, m)
    lumped = oracles.mass(V).sum(axis=1)
    return _periodic(V, None, np.diag(lumped), lumped[::m], None)


def periodic_values(m):
    V = rod(5, m)
    lumped = oracles.mass(V).sum(axis=1)
    return _periodic(V, None, np.diag(lumped), lumped[::m], 4)


def periodic_actuator_coefficients(m):
    V = rod(10)
    return _periodic(V, mb.Actuators(HALVES[:m]), actuator_matrix(V, m), np.ones(1), None)


def periodic_actuator_values(m):
    V = rod(10)
    return _periodic(V, mb.Actuators(HALVES[:m]), actuator_matrix(V, m), np.ones(1), 7)


MODELS = [
    *(elliptic, elliptic_actuators, elliptic_strips, parabolic_actuators, parabolic_distributed),
    *(periodic_coefficients, periodic_values),
    *(periodic_actuator_coefficients, periodic_actuator_values),
]
