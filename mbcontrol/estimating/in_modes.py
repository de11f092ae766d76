"""The error of a periodic problem's truncated series, by a solve with twice as many terms.

Higher modes are orthogonal to the result's, so that no residual weighted by its adjoint shows them.
"""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace

from ..basics.checks import Array
from ..controls.carrying import from_layout
from ..errors import Error
from ..fem.fourier import FourierSeries
from ..fem.series import takes_time
from ..fem.trajectory import Trajectory
from ..models.formulation import Formulation
from ..objectives.constraint_rows import IntegralConstraint
from ..penalties.grouped import Grouped
from ..solvers import settings
from ..solvers.driver import run
from ..solvers.history import History
from ..solvers.options import Options, checked_problem
from ..solvers.problem import Problem
from ..solvers.record import Record
from ..solvers.stage import Start

_NEGLIGIBLE = 1e-12  # of the objective


def truncation_error(record: Record, formulation: Formulation, *, is_optimal: bool) -> float | None:
    """None if the problem cannot be stated with more terms. Collective."""
    problem = record.problem
    is_collocated, rest = problem.layout.kind == "time", formulation.truncated
    if not (
        is_collocated
        or _may_force_higher_modes(formulation)
        or rest > _NEGLIGIBLE * record.objective
    ):
        return rest
    if isinstance(problem.penalty, Grouped):
        return None
    parts = () if problem.constraints is None else problem.constraints.parts
    budgets = [part.stated for part in parts if isinstance(part, IntegralConstraint)]
    try:
        with formulation.with_steps(max(2 * formulation.steps, 1)) as model:
            finer = checked_problem(model, problem.penalty, problem.beta, budgets)
            rows = from_layout(record.values, problem.layout, finer.layout, model.components)
            u = finer.nearest_feasible(rows.reshape(-1, model.components))
            objective = finer.objective(_optimum(finer, u) if is_optimal else u)
            # Each further coefficient pays the least cost, even for doing nothing.
            objective -= 0 if is_collocated else finer.least_cost - problem.least_cost
            change = objective + model.formulation.truncated - record.objective - rest
    except Error:
        return None
    # Intervals of half the length leave a quarter of their error.
    return rest + change * (4 / 3 if is_collocated and is_optimal else 1)


def _may_force_higher_modes(formulation: Formulation) -> bool:
    source = formulation.arguments["source"]
    if isinstance(source, Mapping):
        return max(source, default=0) > formulation.steps
    is_series = isinstance(source, (Trajectory, FourierSeries))
    return is_series or takes_time(source) or formulation.clock.runs_in(source)


def _optimum(problem: Problem, start: Array) -> Array:
    problem = replace(problem, guess=start)
    options = Options.checked(problem, rtol=settings.COARSE_RTOL)
    with ExitStack() as resources:
        history = History(problem, verbose=False)
        return run(problem, options, Start(start), history, None, resources).control
