"""One measurement in a process of its own: `measure.py '["NAME", ARGUMENT, ...]'` prints JSON.

Times are wall times of the model's set-up and the solve. Imports, meshing and the first
compilation of forms are left out.
"""

import io
import json
import re
import runpy
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path

DEMOS = Path(__file__).resolve().parent.parent / "demos"
sys.path.insert(0, str(DEMOS))

import mbcontrol as mb
import common
import elasticity
import numpy as np
import problems
from dolfinx import fem, mesh


def figures(result):
    steps = [count for entry in result.history for count in entry["krylov"]]
    return {
        "seconds": sum(result.seconds.values()),
        "objective": result.objective,
        "steps": result.details.get("iterations", len(steps)),
        "krylov": sum(steps),
        "most": max(steps, default=0),
    }


def timed(work):
    began = time.perf_counter()
    work()
    return {"seconds": time.perf_counter() - began}


def block(method, vertices, case="concentric"):
    values, alpha = elasticity.CASES[case]
    penalty = mb.Multibang(values, alpha)
    rtol, optimum = 1e-8, 2.5e-5 if case == "attainable" else 0.048
    mb.solve(elasticity.build_model(case, 5), penalty, solver="reduced", verbose=False)

    def build(cells):
        return elasticity.build_model(case, cells + 1)

    if method in mb.Elliptic.solvers:
        options = {"solver": method, "rtol": rtol, "verbose": False}
        return figures(common.solve_nested(build, penalty, vertices - 1, **options))
    import rivals

    if method == "clarabel":
        return rivals.clarabel(build(vertices - 1), penalty, rtol * optimum)
    if method == "recipe":
        return rivals.papers_recipe(build(vertices - 1), penalty, rtol)
    return rivals.forward(build(vertices - 1))


def beam(method, cells):
    problems.beam(2)
    if method == "forward":
        import rivals

        return rivals.forward(problems.beam(cells))
    penalty = mb.Multibang(2 * np.vstack([np.eye(3), -np.eye(3), np.zeros(3)]), 1e-3)
    model, coarser = problems.beam(cells), map(problems.beam, (cells // 4, cells // 2))
    found = ours(model, penalty, start=coarser, solver=method)
    return found | {"unknowns": 2 * model.state_unknowns()}


def solid_ceiling(method, cells):
    """From a mesh that is half as fine."""
    problems.solid_poisson(2)
    model, bounds = problems.solid_poisson(cells), mb.StateBounds(upper=0.4)
    if method == "forward":
        import rivals

        return rivals.forward(model)
    options = {"start": [problems.solid_poisson(cells // 2)], "constraints": bounds, "rtol": 1e-6}
    return ours(model, mb.Multibang(problems.SOLID_VALUES, 1e-5), solver=method, **options)


def solid_cubic(cells):
    def solve(cells):
        coarser = map(problems.solid_cubic, (cells // 4, cells // 2))
        return ours(
            problems.solid_cubic(cells), mb.Multibang(problems.SOLID_VALUES, 1e-5), start=coarser
        )

    return warm(solve, 8, cells)


def heat(method, cells, steps, alpha):
    """Distributed control in space and time; with `alpha` null, of an attainable target."""
    V = fem.functionspace(mesh.create_unit_square(common.COMM, cells, cells), ("Lagrange", 1))
    setting = {"a": mb.diffusion(V), "end_time": 1.0, "steps": steps, "bcs": [mb.dirichlet(V)]}
    driven = mb.Parabolic(
        **setting, target=0, source=lambda x, t: 0.5 + 0.3 * np.sin(3 * x[0] + 6 * t)
    )

    def waves(x, t):
        return np.sin(np.pi * t) * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * x[1]

    target = waves if alpha else driven.simulate()
    penalty = mb.Multibang([-40, -20, 0, 20, 40] if alpha else [0, 0.5, 1], alpha or 1e-6)
    result = mb.solve(mb.Parabolic(**setting, target=target), penalty, verbose=False)
    if method != "clarabel":
        return figures(result)
    import rivals

    return rivals.clarabel_in_time(V, setting["bcs"][0], result, penalty)


def periodic_values(cost):
    import periodic

    periodic.build_model("multibang", 2)
    penalty = periodic.build_penalty("multibang", cost)
    return figures(mb.solve(periodic.build_model("multibang", 5), penalty, verbose=False))


def cubic(method, cells, alpha):
    """From zero on one mesh, or as the demo does it, from coarser ones."""
    import semilinear

    def build(cells):
        return semilinear.build_model(cells, alpha)

    penalty = mb.Quadratic(alpha, -1, 1)
    mb.taylor_test(build(4))
    if method == "lbfgs":
        import rivals

        return rivals.lbfgs(build(cells), penalty)
    coarser = [cells // 4] if method == "nested" else []
    return figures(mb.solve(build(cells), penalty, start=map(build, coarser), verbose=False))


def ceiling(method, cells, kind):
    """Poisson's equation, whose target rises well above a bound on the state."""
    V = fem.functionspace(mesh.create_unit_square(common.COMM, cells, cells), ("Lagrange", 1))

    def hill(x):
        return 2 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]) * x[1]

    model = mb.Elliptic(mb.diffusion(V), target=hill, bcs=mb.dirichlet(V))
    penalty = (
        mb.Multibang([-80, -40, 0, 40, 80], 1e-5) if kind == "multibang" else mb.Quadratic(1e-5)
    )
    if method != "clarabel":
        bounds = mb.StateBounds(upper=0.4)
        return figures(mb.solve(model, penalty, constraints=bounds, verbose=False))
    import rivals

    return rivals.clarabel(model, penalty, 1e-8 * 0.023, ceiling=0.4)


def warm(solve, small, size):
    """A small run first compiles the forms and loads the libraries."""
    solve(small)
    return solve(size)


def ours(model, penalty, **options):
    result = mb.solve(model, penalty, verbose=False, **options)
    return figures(result) | {"solve_seconds": result.seconds["solve"]}


def nearly_linear(coefficient, cells):
    """A cubic term that is too small to change the optimum, but makes the model nonlinear."""
    penalty, bounds = mb.Multibang(problems.VALUES, 1e-4), mb.StateBounds(upper=problems.CEILING)

    def solve(cells):
        model = problems.reaction(problems.scalars(cells), coefficient)
        return ours(model, penalty, constraints=bounds)

    return warm(solve, 4, cells)


def bounded_variation(method, cells):
    penalty, bounds = mb.Multibang(problems.VALUES, 1e-4), mb.StateBounds(upper=problems.CEILING)
    beta, rtol, optimum = 1e-5, 1e-6, 0.04

    def solve(cells):
        model = problems.poisson(problems.scalars(cells))
        if method != "clarabel":
            return ours(model, penalty, constraints=bounds, total_variation=beta, rtol=rtol)
        import rivals

        return rivals.clarabel_with_variation(
            model, penalty, beta, problems.CEILING, rtol * optimum
        )

    return warm(solve, 4, cells)


def bounded_semilinear(method, cells):
    penalty, coefficient = mb.Quadratic(1e-4, -20, 20), 100

    def solve(cells):
        V, bounds = problems.scalars(cells), mb.StateBounds(upper=problems.CEILING)
        if method != "ipopt":
            return ours(problems.reaction(V, coefficient), penalty, constraints=bounds)
        import newton_rivals

        return newton_rivals.ipopt_reaction(V, coefficient, penalty)

    return warm(solve, 4, cells)


def tanks(method, steps):
    def solve(steps):
        if method != "ipopt":
            return ours(problems.tanks(steps), mb.Multibang(np.eye(3), 1.0, costs=[0, 0, 0]))
        import newton_rivals

        return newton_rivals.ipopt_tanks(steps)

    return warm(solve, 6, steps)


def flow(method, cells):
    alpha = 1e-5

    def solve(cells):
        if method != "newton":
            return ours(problems.Flow(cells).model(), mb.Quadratic(alpha))
        import newton_rivals

        return newton_rivals.newton_flow(problems.Flow(cells), alpha)

    return warm(solve, 4, cells)


class TimedLog(io.TextIOBase):
    """Takes the lines of progress, and keeps the time, objective and violation of each."""

    def __init__(self):
        self.began, self.entries = time.perf_counter(), []

    def write(self, text):
        if found := re.search(r"objective (\S+).* violation (\S+)", text):
            self.entries.append((time.perf_counter() - self.began, *map(float, found.groups())))
        return len(text)


def heat_sink(cells, seconds):
    """Also the best objective that keeps the budget within that time, converged or not."""
    fraction = 0.4

    def solve(cells):
        model, budget = problems.heat_sink(cells, fraction), mb.Budget(upper=fraction)
        with redirect_stdout(TimedLog()) as log:
            try:
                result = mb.solve(model, mb.Quadratic(0, 0, 1), constraints=budget)
            except mb.NotConverged as stop:
                result = stop.result
        entries = [*log.entries, (result.seconds["solve"], result.objective, result.violation)]
        left = seconds - result.seconds["setup"]
        early = [value for at, value, violation in entries if at <= left and violation <= 1e-6]
        found = {"converged": int(result.status == "converged"), "violation": result.violation}
        return figures(result) | found | {"best_in_time": min(early, default=np.inf)}

    return warm(solve, 4, cells)


def strangers(count):
    import strangers

    return strangers.survey(range(count))


def demo(name, *arguments):
    names = runpy.run_path(str(DEMOS / f"{name}.py"))
    if name == "bloch":
        return figures(mb.solve(*names["build"](*arguments), verbose=False))
    if name == "wave":
        setting = names["experiment"]()
        model = mb.Wave(**setting, target=names["measure"](setting))
        penalty = mb.Multibang(names["VALUES"], names["ALPHA"])
        return figures(mb.solve(model, penalty, total_variation=names["BETA"], verbose=False))
    make = {"switching_heat": mb.Switching, "multiswitching": mb.MultiSwitching}.get(name)
    penalty = (make or names["build_penalty"])(*arguments)
    names["build_model"]()
    return figures(mb.solve(names["build_model"](), penalty, solver="reduced", verbose=False))


def pointwise(gamma):
    q = np.random.default_rng(0).normal(scale=3e-3 + gamma, size=(10**6, 2))
    penalty = mb.Multibang(mb.concentric_set(), 1e-3)
    return timed(lambda: penalty.yosida(q, gamma))


def choices(count):
    """Against enumeration, on the tests' tiny cases."""
    sys.path.insert(0, str(DEMOS.parent / "tests"))
    from tiny_choices import Case

    ratios, proved, solving, rounding = [], 0, 0.0, 0.0
    for case in map(Case, range(count)):
        relaxed, best = mb.solve(case.model, case.penalty, verbose=False), case.best()
        rounded = relaxed.round(**case.options)
        ratios.append(rounded.objective / best)
        proved += relaxed.round(**case.options, time_limit=10).gap <= 1e-6 * best
        solving, rounding = solving + relaxed.seconds["solve"], rounding + rounded.seconds["solve"]
    optimal = int(np.count_nonzero(np.array(ratios) <= 1 + 1e-6))
    found = {"optimal": optimal, "proved": int(proved), "worst_ppm": 1e6 * (max(ratios) - 1)}
    return found | {"seconds": rounding, "percent_of_solve": 100 * rounding / solving}


def limited_choices(count):
    """Likewise, with relays and bounds on the state."""
    sys.path.insert(0, str(DEMOS.parent / "tests"))
    from tiny_limits import LimitedCase

    ratios, proved, began = [], 0, time.perf_counter()
    for case in map(LimitedCase, range(count)):
        options = {"constraints": case.constraints, "verbose": False}
        relaxed, best = mb.solve(case.model, case.penalty, **options), case.best()
        if np.isfinite(best):
            rounded = relaxed.round(**case.options)
            ratios.append(rounded.objective / best if rounded.status == "converged" else np.inf)
            proved += relaxed.round(**case.options, time_limit=10).gap <= 1e-6 * best
    found = {"feasible": len(ratios), "optimal": int(np.sum(np.array(ratios) <= 1 + 1e-6))}
    found |= {"proved": int(proved), "worst_ppm": 1e6 * (max(ratios) - 1)}
    return found | {"seconds": time.perf_counter() - began}


def many_relays(relays, steps, has_bound):
    """Along a rod, of which a third may be on, each for five steps at least."""
    V = fem.functionspace(mesh.create_unit_interval(common.COMM, 10 * relays), ("Lagrange", 1))
    heaters = [lambda x, k=k: abs(relays * x[0] - k - 0.5) < 0.31 for k in range(relays)]
    model = mb.Parabolic(
        mb.diffusion(V, 0.005, reaction=1.0),
        target=lambda x, t: 0.18 + 0.15 * np.sin(7 * x[0] - t),
        end_time=10,
        steps=steps,
        control=mb.Actuators(heaters),
    )
    penalty, bounds = mb.Relays(1, 1e-5, most_on=relays // 3), [mb.StateBounds(upper=0.3)]
    relaxed = mb.solve(model, penalty, constraints=bounds * has_bound, rtol=1e-4, verbose=False)
    rounded = relaxed.round(dwell_time=50 / steps)
    found = {"seconds": rounded.seconds["solve"], "objective": rounded.objective}
    found |= {"solve_seconds": relaxed.seconds["solve"], "violation": rounded.violation}
    return found | {"over_relaxed": rounded.objective / relaxed.objective}


def switches(most):
    import fishing

    relaxed = mb.solve(fishing.Fishing(), mb.Multibang([0, 1], 0), verbose=False)
    rounded = relaxed.round(max_switches=most)
    return {"seconds": rounded.seconds["solve"], "objective": rounded.objective}


def long_schedule(steps):
    """All of `round`, for eight values and a dwell time of ten steps."""
    V = fem.functionspace(mesh.create_unit_interval(common.COMM, 20), ("Lagrange", 1))
    setting = {"end_time": 60, "steps": steps, "control": mb.Actuators([lambda x: x[0] <= 0.5])}
    model = mb.Parabolic(
        mb.diffusion(V, reaction=1.0), target=lambda x, t: 0.2 * np.sin(t) ** 2, **setting
    )
    relaxed = mb.solve(model, mb.Multibang(np.linspace(0, 1, 8), 1e-2), rtol=1e-3, verbose=False)
    rounded = relaxed.round(dwell_time=600 / steps)
    return {"seconds": rounded.seconds["solve"], "objective": rounded.objective}


def mesh_error(task, *arguments):
    import mesh_error

    return getattr(mesh_error, task)(*arguments)


def messages(vertices):
    """PETSc's own counts for a whole solve, for the estimate of what limits a large run."""
    from petsc4py import PETSc

    PETSc.Log.begin()
    outcome = block("minres", vertices)
    counts = PETSc.Log.Event("KSPSolve").getPerfInfo()
    return outcome | {"messages": counts["numMessages"], "reductions": counts["numReductions"]}


def peak_megabytes():
    status = Path("/proc/self/status").read_text().split()
    return int(status[status.index("VmHWM:") + 1]) / 1024


if __name__ == "__main__":
    name, *arguments = json.loads(sys.argv[1])
    outcome = globals()[name](*arguments)
    outcome["megabytes"] = common.COMM.allreduce(peak_megabytes())
    common.say(json.dumps(outcome))
