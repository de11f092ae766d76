"""The only place that chooses a method, a KKT solver and a fallback.

A solver's name stands for the linear algebra of its steps. The method follows from the problem:

| Problem | Method |
|---|---|
| convex, without constraints or total variation | semismooth Newton on the dual |
| nonconvex without them; "reduced", or "multigrid" with kinks | that method on the objective |
| any other, if the penalty has a cone | the central path |
| constraints, with any other penalty or with "splitting" | the method of multipliers around it |
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np

from ..basics.checks import Array
from ..errors import Breakdown
from ..fem.space import Space
from ..linalg.krylov import PREFIX
from ..linalg.options import default_options
from ..models.abilities import Factorises, HasLinearisation, HasSaddle
from ..models.saddle import Cycle, Evolution, Saddle
from ..objectives.constraint_rows import FEASIBLE, relative_violation
from . import settings
from .kkt.assembly import KKTMatrix
from .kkt.collocated import CollocatedSystem
from .kkt.conjugate_gradients import ReducedSolver
from .kkt.costs import Factorisation, factorisation_for
from .kkt.elimination import ReducedMatrix
from .kkt.feasible_path import FeasiblePath
from .kkt.full_space import FullSpace, SaddleSolver
from .kkt.krylov_solver import CycleSolver, SweepSolver
from .kkt.multigrid import MultigridSystem
from .kkt.preconditioners import Preconditioners
from .kkt.reduced_space import ReducedSpace
from .kkt.space_time import SteppedSystem
from .kkt.sparse_factor import SparseFactor
from .kkt.stationary import StationarySystem
from .kkt.system import ModelSystem, TermSystem
from .methods import crossover
from .methods.central_path import CentralPath
from .methods.continuation import LevelSolver, continuation, follow
from .methods.multipliers import Multipliers
from .methods.newton import StepBudget
from .methods.semismooth import DualNewton
from .methods.splitting import Splitting
from .methods.sqp import Curvatures, NonconvexNewton, TrustRegion
from .options import ITERATIVE, Options
from .problem import Problem
from .stage import Stages, Start
from .termination import Termination

_WORTH_ANOTHER_TRY = ("linear_solver_failed", "diverged")


def default_solvers(problem: Problem, cost: Factorisation | None) -> tuple[str, ...]:
    """Those to try in turn. Collective."""
    return ("multigrid",) * _suits_multigrid(problem) + _other_solvers(problem, cost)


def _suits_multigrid(problem: Problem) -> bool:
    """Whether it is clearly the fastest: for a field in a solid body, on which V-cycles work."""
    model = problem.model
    if "multigrid" not in model.solvers or problem.layout.is_table or problem.beta:
        return False
    if not (problem.has_target and (problem.has_cone or problem.constraints is None)):
        return False
    saddle = model.saddle() if isinstance(model, HasSaddle) else None
    if not isinstance(saddle, Saddle):
        return isinstance(model, HasLinearisation) and _is_solid(model.state_grid().space)
    if not (_is_solid(saddle.control.space) and model.favoured_solvers[0] == "minres"):
        return False
    return not (saddle.resists_multigrid and saddle.resists_multigrid())


def _is_solid(space: Space) -> bool:
    return space.dimension == 3 and space.global_size >= settings.LEAST_FOR_MULTIGRID


def _other_solvers(problem: Problem, cost: Factorisation | None) -> tuple[str, ...]:
    model, has_bounds = problem.model, problem.has_state_bounds
    cost = cost if problem.has_cone else None
    direct = ("direct",) * (cost is not None and cost.fits)
    favoured = model.favoured_solvers or model.solvers[:1]
    reduced = ("reduced",) if "reduced" in model.solvers else favoured
    if problem.beta:
        is_better = cost is not None and (has_bounds or cost.width <= settings.SPLITTING_FRONT)
        return direct * is_better + ("splitting",)
    if cost is not None and not problem.has_saddle:
        whole = direct or ("minres",) * cost.suits_sweeps
        return (reduced * _suits_cg(problem, cost) + whole) * bool(whole) + reduced
    if problem.constraints is None:
        return reduced if problem.is_unpenalised else favoured
    if not (isinstance(model, HasSaddle) and problem.has_saddle and problem.has_cone):
        return reduced
    if problem.layout.is_table:
        has_many = has_bounds and problem.control_count > settings.MOST_DENSE_FIELD
        return direct * (has_many or (cost is not None and cost.kind is ReducedMatrix)) + reduced
    # A barrier spreads the weights over many orders of magnitude, which only some methods bear.
    if "direct" in favoured:
        return "direct", "reduced"
    if isinstance(model.saddle(), Saddle):
        return favoured
    if favoured[0] == "minres" or cost is None or not direct:
        return "minres", *direct, *reduced
    has_few = problem.control_count <= min(
        settings.DENSE_ADVANTAGE * cost.width, settings.MOST_DENSE_FIELD
    )
    return reduced + direct if has_few and model.comm.size == 1 else direct + reduced


def _suits_cg(problem: Problem, cost: Factorisation) -> bool:
    """Whether the reduced Hessian deserves a try. With a dear control, it needs few iterations."""
    if problem.has_state_bounds or problem.is_unpenalised:
        return not (cost.fits or problem.has_state_bounds)
    if problem.constraints is not None:
        return cost.width > settings.NARROW_FRONT or not problem.has_target
    return problem.penalty.has_kinks or problem.condition() < cost.iterations**2


def stages(
    problem: Problem,
    options: Options,
    termination: Termination,
    start: Start,
    finished: int,
    resources: ExitStack,
) -> Stages:
    """The stages after the first `finished`. What they allocate is freed with the resources.

    If a solver breaks down, or needs far too many iterations, the next goes on from its control.
    """
    cost = factorisation_for(problem)
    solvers = options.solvers or default_solvers(problem, cost)
    budget = StepBudget(options.steps_for(solvers[0], problem))
    for solver, following in zip(solvers, [*solvers[1:], None], strict=True):
        termination.rtol = options.rtol_for(solver, problem)
        attempt = resources.enter_context(_Attempt(solver, problem, cost, options, budget))
        is_surer = following == "direct" or (following == "minres" and not problem.has_saddle)
        is_surer |= solver == "multigrid" and following is not None
        if is_surer and not options.gammas:  # a schedule's steps are solved accurately
            attempt.give_way_if_slow()
        try:
            for stage in _unless_pinned(problem, attempt.stages(termination, start, finished)):
                stage.notes["solver"] = solver
                yield stage
                start, finished = Start(stage.control), finished + 1
        except Breakdown as failure:
            may_help = failure.status == "stalled" and is_surer
            may_help &= solver == "multigrid" or not problem.has_saddle
            if following is None or not (may_help or failure.status in _WORTH_ANOTHER_TRY):
                raise
        attempt.close()


class _Attempt(ExitStack):
    """One solver's go at a problem. It yields stages until one has converged, or breaks down."""

    def __init__(
        self,
        solver: str,
        problem: Problem,
        cost: Factorisation | None,
        options: Options,
        budget: StepBudget,
    ) -> None:
        super().__init__()
        self._solver, self._problem, self._cost = solver, problem, cost
        self._options, self._budget, self._trust = options, budget, TrustRegion()
        self._may_factorise = cost is not None and (cost.fits or solver == "direct")
        budget.limit()

    def give_way_if_slow(self) -> None:
        """From where the next solver's factorisations are cheaper than this one's iterations."""
        problem, iterations = self._problem, float(settings.MINRES_PATIENCE)
        if self._solver == "reduced" and self._options.follows_central_path("reduced", problem):
            return  # the path would start anew, so CG gets the factor instead
        if self._solver == "multigrid":
            iterations = settings.MULTIGRID_PATIENCE
        elif self._cost is not None and not problem.has_saddle:
            iterations = min(self._cost.iterations, np.inf if self._cost.fits else iterations / 4)
            iterations *= settings.KINKED_PATIENCE if problem.penalty.has_kinks else 1
            # Without Gauss–Newton's Hessian, the central path is slow on a material layout.
            if problem.has_target:
                self._budget.limit(settings.NEWTON_PATIENCE, iterations)
        self._may_factorise = False
        self.enter_context(default_options(PREFIX, {"ksp_max_it": int(iterations)}))

    def stages(self, termination: Termination, start: Start, finished: int) -> Stages:
        problem, solver, cost = self._problem, self._solver, self._cost
        if solver not in ITERATIVE and isinstance(problem.model, Factorises):
            self.enter_context(problem.model.repeated_solves())
        multigrid = None
        if solver == "multigrid" and cost is not None:
            multigrid = CycleSolver(problem, cost.model, KKTMatrix)
        factorisation, at_once = cost if self._may_factorise else None, solver == "direct"
        self._preconditioners = self.enter_context(
            Preconditioners(problem, factorisation, at_once=at_once, multigrid=multigrid)
        )
        if self._options.follows_central_path(solver, problem):
            path = self.enter_context(
                CentralPath(problem, self._term_system, termination, self._budget)
            )
            finish = partial(crossover.by_projection, problem, termination)
            if self._saddle_model() is not None:
                finish = partial(crossover.by_newton, problem, termination, self._budget)
            try:
                for stage in path.stages(start, finish):
                    yield stage
                    start = Start(stage.control)
            except Breakdown as failure:
                if solver != "reduced" or failure.status not in _WORTH_ANOTHER_TRY:
                    raise
        if problem.constraints is None:
            yield from self._unconstrained(problem, termination, start, finished=finished)
        else:
            is_smooth = solver == "splitting"
            yield from Multipliers(problem, self._unconstrained, termination, is_smooth).stages(
                start
            )

    def _unconstrained(
        self,
        problem: Problem,
        termination: Termination,
        start: Start,
        curvatures: Curvatures = lambda _: None,
        finished: int = 0,
    ) -> Stages:
        """For the problem itself, or for its augmented Lagrangian with those curvatures."""
        options, budget, u = self._options, self._budget, start.control
        if self._solver == "splitting":
            splitting = Splitting(problem, start, options.step_sizes)
            yield from splitting.stages(termination, options.steps_for(self._solver, problem))
            return
        level: LevelSolver
        if not problem.has_gap:
            level = NonconvexNewton(
                problem, u, termination, budget, self._preconditioners, curvatures, self._trust
            )
        elif self._saddle_model() is None:
            system: ModelSystem = ReducedSpace(problem, self._preconditioners, u)
            level = DualNewton(problem, system, u, termination, budget)
        else:
            level = DualNewton(
                problem, self.enter_context(self._term_system(u)), u, termination, budget
            )
        schedule = options.gammas and (options.gammas[finished:] or options.gammas[-1:])
        for stage in follow(level, schedule) if schedule else continuation(level, start):
            if stage.converged and options.estimate_condition:
                stage.notes["condition_number"] = self._stationary.worst_condition_number()
            yield stage

    def _saddle_model(self) -> HasSaddle | None:
        """The model, if this solver works on its system of state and adjoint alone."""
        problem, model = self._problem, self._problem.model
        if not (isinstance(model, HasSaddle) and problem.has_saddle) or problem.beta:
            return None
        has_own_factor = isinstance(model.saddle(), Saddle) and not problem.layout.is_table
        is_own = self._solver in ITERATIVE or (self._solver == "direct" and has_own_factor)
        return model if is_own else None

    def _term_system(self, u: Array | None) -> TermSystem:
        problem, cost = self._problem, self._cost
        if (model := self._saddle_model()) is not None:
            return FullSpace(problem, model, self._saddle_solver(model), u)
        assert u is not None
        if self._solver == "reduced" or cost is None:
            return FeasiblePath(problem, ReducedSolver(problem, self._preconditioners), u)
        if self._solver == "direct":
            return FeasiblePath(problem, SparseFactor(problem, cost.model, cost.kind), u)
        kind = CycleSolver if self._solver == "multigrid" else SweepSolver
        return FeasiblePath(problem, kind(problem, cost.model, KKTMatrix), u)

    def _saddle_solver(self, model: HasSaddle) -> SaddleSolver:
        match saddle := model.saddle():
            case Evolution():
                return SteppedSystem(saddle)
            case Cycle():
                return CollocatedSystem(saddle)
        if self._solver == "multigrid":
            return MultigridSystem(saddle, has_barrier=self._problem.has_state_bounds)
        self._stationary = StationarySystem(
            saddle,
            self._options.preconditioner,
            direct=self._solver == "direct",
            has_barrier=self._problem.has_state_bounds,
        )
        return self._stationary


def _unless_pinned(problem: Problem, found: Stages) -> Stages:
    """The rows that no control moves are left out of the solve, and judged at its end."""
    for stage in found:
        if stage.converged and (rows := problem.constraints) is not None and rows.needs_states:
            states = problem.constrained.at(stage.control).states
            pinned = rows.pinned_violations(states)
            if relative_violation(pinned, rows.ranges(states, stage.control)) > FEASIBLE:
                yield replace(stage, converged=False)
                raise Breakdown(
                    "infeasible",
                    f"no control meets the constraints: the Dirichlet values violate the state's "
                    f"bounds by {pinned.max():.3g}. Leave their nodes out of the bounds' region",
                )
        yield stage
