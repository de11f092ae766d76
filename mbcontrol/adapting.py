"""Solve, estimate and refine, until the error of the mesh and the steps is small."""

import inspect
import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from dolfinx.mesh import Mesh

from .basics.checks import count, file_path, positive
from .basics.signals import stop_if_signalled
from .errors import InputError
from .estimating.marking import markings, plan_for
from .fem.handles import compiled_part
from .fem.time_grid import TimeGrid
from .meshes.adaptive import AdaptiveMesh
from .meshes.curvature import Projection, has_curved_boundary
from .meshes.meshfile import MeshFile
from .models.abilities import HasFormulation
from .models.base import Model
from .objectives.constraints import Constraint
from .output.refinements import Refinements
from .penalties.base import Penalty
from .result import Result
from .solvers.estimate import Estimate
from .solving import solve

type Constraints = Constraint | Sequence[Constraint]

_MOST_LEVELS = 60


def adapt(
    build: Callable[..., Model],
    mesh: Mesh | MeshFile,
    penalty: Penalty | Sequence[Penalty] | None,
    rtol: float = 1e-3,
    constraints: Constraints | Callable[[Any], Constraints] | None = None,
    verbose: bool = True,
    *,
    max_unknowns: int = 1_000_000,
    boundary: Projection | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    solve_options: dict[str, Any] | None = None,
) -> Result:
    """Refine the mesh and the steps until the objective's estimated error is small. Collective.

    The result is that on the last mesh, with its estimate. `details["adaptation"]` has the
    `corrected_objective`, whether `rtol` was `reached`, and the figures of all `levels`.

    Args:
        build: Makes the model from a mesh. Regions and MeshTags of the first mesh hold on the later
            ones. If it has a parameter `steps` with a default, it is told when to take more.
        mesh: The first one. If it comes from `read_mesh`, the later ones have its groups.
        penalty: As for `solve`. Bounds that are fields must be callables.
        rtol: For the sum of the sizes of all cells' and steps' errors, relative to the objective.
        constraints: As for `solve`, or a function that makes them from a mesh.
        verbose: Print a line for each mesh, from rank 0.
        max_unknowns: Of the state, over all steps. It warns if it has to stop there.
        boundary: For a curved boundary, a function that takes points x near it, of shape (3, n),
            and gives the nearest ones on it. By default the first mesh's polygon is solved on.
        checkpoint: A file for each solve. The refinements go beside it, with the suffix .meshes.
        resume: Continue from those files, on any number of ranks.
        solve_options: Further arguments of `solve`, such as `solver` or its own `rtol`.

    Raises:
        InputError: An argument is not valid, or the model's error cannot be estimated.
        NotConverged: A solve has failed. It carries the best result on that mesh.
    """
    rtol, max_unknowns = positive(rtol, "rtol"), count(max_unknowns, "max_unknowns")
    options = _checked(build, mesh, solve_options or {}, resume and checkpoint is None)
    first = mesh.mesh if isinstance(mesh, MeshFile) else mesh
    comm, meshes = first.comm, AdaptiveMesh(first, boundary)
    path = None if checkpoint is None else file_path(checkpoint, "checkpoint")
    run = Refinements(path, comm, first.topology.index_map(first.topology.dim).size_global)
    run.begin(resume=resume)
    if boundary is None and has_curved_boundary(first):
        warnings.warn(
            "the boundary seems to be curved, but the polygon of the first mesh is what is solved "
            "on. Give `boundary`, so that new vertices move onto the curve",
            stacklevel=2,
        )
    if run.marks:
        for marked in run.marks:
            meshes.prepare(marked)
        meshes.advance(len(run.marks))
    start, result = options.pop("start", None), None
    while True:
        given = mesh if meshes.mesh is first else meshes.mesh
        given = mesh.on(given) if isinstance(mesh, MeshFile) and given is not mesh else given
        model = _built(build, given, meshes.mesh, run.steps)
        own = constraints(given) if callable(constraints) else constraints
        try:
            found = solve(
                model,
                penalty,
                constraints=own or (),
                start=result or start,
                checkpoint=path,
                resume=resume and run.has_solve(),
                verbose=False,
                **options,
            )
        finally:
            if result is not None:
                result.problem.model.close()
        result, resume = found, False
        estimate, goal = result.estimate(boundary=boundary), rtol * abs(result.objective)
        level = _figures(result, model, estimate)
        if verbose and comm.rank == 0:
            print(_line(level), flush=True)
        is_reached = estimate.absolute_space + estimate.absolute_time <= goal
        if is_reached or not _refined(meshes, run, model, estimate, goal, max_unknowns, level):
            break
        stop_if_signalled(comm)
    run.save(is_finished=True)
    result.details["adaptation"] = {
        "rtol": rtol,
        "reached": is_reached,
        "corrected_objective": estimate.corrected,
        "levels": [*run.levels, level],
    }
    if not is_reached:
        warnings.warn(
            f"the estimated error has not fallen to rtol = {rtol:g}, within {_MOST_LEVELS} "
            f"refinements and max_unknowns = {max_unknowns:,}",
            stacklevel=2,
        )
    return result


def _checked(build: Any, mesh: Any, options: Any, lacks_checkpoint: bool) -> dict[str, Any]:
    if not callable(build) or not isinstance(mesh, (Mesh, MeshFile)):
        raise InputError(
            "adapt takes a function that builds the model, and then a mesh, not "
            f"{type(build).__name__} and {type(mesh).__name__}"
        )
    if lacks_checkpoint:
        raise InputError("resume needs the checkpoint to resume from")
    known = set(inspect.signature(solve).parameters)
    known -= {"model", "penalty", "constraints", "checkpoint", "resume", "verbose"}
    if not isinstance(options, dict) or set(options) - known:
        raise InputError(f"solve_options must be a dict with keys among {', '.join(sorted(known))}")
    return dict(options)


def _built(build: Callable[..., Model], given: Any, mesh: Any, steps: int | None) -> Any:
    takes_steps = steps is not None and "steps" in inspect.signature(build).parameters
    model = build(given, steps=steps) if takes_steps else build(given)
    if not isinstance(model, HasFormulation):
        raise InputError(
            "build must return an Elliptic, Parabolic, Periodic, Stationary or Transient, not "
            f"{type(model).__name__}"
        )
    if compiled_part(model.formulation.space.mesh) is not compiled_part(mesh):
        raise InputError("build must state the equation on the mesh that it is given")
    if steps is None or takes_steps:
        return model
    with model:
        return model.formulation.with_steps(steps)


def _refined(
    meshes: AdaptiveMesh,
    run: Refinements,
    model: Any,
    estimate: Estimate,
    goal: float,
    max_unknowns: int,
    level: dict[str, Any],
) -> bool:
    """Take the next mesh and steps, unless they have too many unknowns."""
    time, steps = model.formulation.time, model.formulation.steps
    plan = plan_for(estimate, goal, 1 if isinstance(time, TimeGrid) and time.theta == 1 else 2)
    next_steps = math.ceil(max(steps, 1) * plan.growth) if plan.growth > 1 else steps
    room = max_unknowns / (level["unknowns"] * (next_steps / steps if steps else 1))
    marks = list(markings(meshes, estimate, plan.in_space, room)) if plan.in_space else []
    if room < 1 or (plan.in_space and not marks) or len(run.levels) >= _MOST_LEVELS:
        return False
    if marks:
        meshes.advance(len(marks))
        run.marks += marks
    run.levels.append(level)
    run.steps = next_steps if next_steps != steps else run.steps
    run.advance()
    return True


def _figures(result: Result, model: Any, estimate: Estimate) -> dict[str, Any]:
    topology = model.formulation.space.mesh.topology
    return {
        "cells": topology.index_map(topology.dim).size_global,
        "steps": model.formulation.steps,
        "unknowns": model.state_unknowns(),
        "objective": result.objective,
        "error": estimate.error,
        "absolute_error": estimate.absolute_space + estimate.absolute_time,
    }


def _line(level: dict[str, Any]) -> str:
    steps = f" steps {level['steps']:5,} " * bool(level["steps"])
    return (
        f"cells {level['cells']:9,} {steps} objective {level['objective']:.7e}  corrected "
        f"{level['objective'] + level['error']:.7e}  errors {level['absolute_error']:.1e}"
    )
