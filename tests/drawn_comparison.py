"""How far mbcontrol is from the plain loop on a drawn problem."""

from unittest.mock import patch

import mbcontrol as mb
import numpy as np
from dolfinx import fem, jit
from drawn_residuals import unknowns_of, whole
from plain_loop import PlainLoop

TOLERANCES = {"state": 1e-9, "objective": 1e-9, "gradient": 1e-6, "optimum": 1e-9}
# On a few cells, all the time goes into the C compiler.
UNOPTIMISED = {"cffi_extra_compile_args": (["-O0", "-g0"], "")}


def compare(problem):
    """The relative errors by name, and a list of what is wrong."""
    errors, faults = {}, []
    with patch.dict(jit.DOLFINX_DEFAULT_JIT_OPTIONS, UNOPTIMISED), model_of(problem) as model:
        comparison = Comparison(problem, model)
        for name, tolerance in TOLERANCES.items():
            try:
                errors[name] = float(getattr(comparison, name)())
            except (mb.Error, AssertionError) as error:
                faults.append(f"{name}: {type(error).__name__}: {error}")
            else:
                faults += [] if errors[name] <= tolerance else [f"{name} differs"]
    return errors, faults


def model_of(problem):
    kind = mb.Transient if problem.stepping else mb.Stationary
    bcs = [bc_of(condition) for condition in problem.dirichlet]
    return kind(problem.F, problem.y, problem.u, bcs=bcs, **problem.stepping, **problem.goal)


def bc_of(condition):
    part, W, facets = condition.part, whole(condition.part), condition.facets
    dimension = W.mesh.topology.dim - 1
    if not condition.is_native:
        return mb.dirichlet(part, mb.Region(W.mesh, dimension, facets), condition.value)
    g = fem.Function(W)
    g.interpolate(fem.Expression(condition.value, W.element.interpolation_points, W.mesh.comm))
    return fem.dirichletbc(g, fem.locate_dofs_topological((part, W), dimension, facets), part)


def rows_of(field):
    """A row of unknowns for each time."""
    if isinstance(field, fem.Function):
        return field.x.array[None]
    return field if isinstance(field, np.ndarray) else field.values


class Comparison:
    """Each check returns a relative error."""

    def __init__(self, problem, model):
        self.problem, self.model, self.held = problem, model, problem.u.x.array[None].copy()
        self.oracle = PlainLoop(problem)
        self.penalty = mb.Quadratic(problem.alpha, *problem.bounds)
        self.control = problem.control.reshape(-1, model.components)

    def state(self):
        """The worst of the fields, each against its own size."""
        found = rows_of(self.model.simulate())
        wanted = self.oracle.states(self.held)[-len(found) :]
        V = self.problem.y.function_space
        parts = [V.sub(k) for k in range(V.num_sub_spaces)] if V.ufl_element().is_mixed else [V]
        misses, sizes = np.abs(found - wanted), np.abs(wanted)
        return np.max([misses[:, k].max() / sizes[:, k].max() for k in map(unknowns_of, parts)])

    def objective(self):
        result = mb.evaluate(self.model, self.penalty, self.control)
        return self.error_of(result.objective, self.problem.control)

    def gradient(self):
        """Against the sum of the slope's parts, which may cancel along a random direction."""
        model, u, direction = self.model, self.control, self.problem.direction
        gradient = model.adjoint(u, model.residual(u))
        if hasattr(model, "functional_gradient"):
            gradient = gradient + model.functional_gradient(u)
        parts = model.weights[:, None] * gradient * direction.reshape(u.shape)
        slope = self.oracle.slope(self.problem.control, direction)
        return abs(parts.sum() - slope) / max(np.abs(parts).sum(), abs(slope))

    def optimum(self):
        result = mb.solve(self.model, self.penalty, verbose=False)
        assert result.status == "converged", result.status
        assert (result.gap is not None) == self.problem.is_affine, f"the gap is {result.gap}"
        control = rows_of(result.control).reshape(self.problem.control.shape)
        return self.error_of(result.objective, control)

    def error_of(self, objective, control):
        wanted = self.oracle.objective(control) + self.oracle.cost(control, self.problem.alpha)
        return abs(objective / wanted - 1)
