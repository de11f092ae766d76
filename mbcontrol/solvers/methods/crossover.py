"""From the end of the central path to a control that is exactly admissible off its arcs."""

from dataclasses import replace

import numpy as np

from .. import settings
from ..problem import Problem
from ..stage import Stage, Stages, Start
from ..termination import Termination
from .central_path import Iterate
from .continuation import continuation
from .interior import handover_gamma
from .newton import StepBudget
from .semismooth import DualNewton


def by_newton(
    problem: Problem, termination: Termination, budget: StepBudget, iterate: Iterate, last: Stage
) -> Stages:
    """Semismooth Newton, with the constraints' barrier frozen into its quadratic model."""
    system, box, constraints, u, gamma = (
        iterate.system,
        iterate.box,
        problem.constraints,
        last.control,
        None,
    )
    assert box is not None and constraints is not None
    rows = system.terms["rows"]
    least = settings.CROSSOVER_REGULARISATION / iterate.scales.penalty_parameters()
    rows.derivative, rows.aim = box.linearise(rows.dual) + least, box.held(rows.dual)
    if problem.penalty.has_kinks:
        largest_useful = 0.1 * problem.curvature(u, system.p)
        gamma = 10 * min(handover_gamma(problem, u, 10 * last.estimate) or np.inf, largest_useful)
    for stage in continuation(DualNewton(problem, system, u, termination, budget), Start(u, gamma)):
        violation = float(constraints.violations(system.values(stage.control)["rows"]).max())
        yield replace(stage, notes={"violation": violation}, memory=last.memory)


def by_projection(
    problem: Problem, termination: Termination, iterate: Iterate, last: Stage
) -> Stages:
    """A proximal step u ← h_γ(p + γ u), of the first length after which the result is accepted.

    It takes a point onto a kink if the point's multiplier exceeds γ times its distance. Along the
    path the product of the two is μ, so any moderate γ tells the kinks from the arcs.
    """
    system, u, penalty = iterate.system, last.control, problem.penalty
    size, slope = problem.pair(u, u), problem.pair(system.p, system.p)
    unit = np.sqrt(slope / size) if size > 0 and slope > 0 else problem.curvature(u, system.p)
    gammas = unit * np.array(
        settings.PROJECTIONS if penalty.has_kinks and not problem.is_unpenalised else []
    )
    trials = [penalty.yosida(system.p + gamma * u, gamma) for gamma in gammas]
    # The iterate itself will do once further steps can hardly bring a projection closer.
    is_final = last.estimate < settings.LAST_RESORT * termination.tolerance(last.objective)
    if is_final or not trials or termination.is_near_noise(last.estimate):
        trials.append(u)
    for trial in trials:
        proof = system.certifier(trial, termination.rtol)()
        if termination.accepts(trial, proof, is_at_rest=trial is u):
            yield _converged(termination, last)


def _converged(termination: Termination, last: Stage) -> Stage:
    u, proof = termination.control, termination.proof
    assert u is not None
    notes = {key: value for key, value in last.notes.items() if key != "phase"}
    if "stationarity" in notes:
        notes["stationarity"] = proof.error
    if proof.gap is None and proof.error > termination.tolerance(proof.objective, 2 * proof.floor):
        notes["rounding_floor"] = proof.error
    if proof.violations:
        notes["violation"] = max(proof.violations)
    return replace(last, control=u, krylov=[], certify=lambda: proof, converged=True, notes=notes)
