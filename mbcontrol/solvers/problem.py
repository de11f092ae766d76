"""A model and a penalty together: the objective, and how far it is from stationary."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..basics.checks import EPSILON, Array
from ..basics.parallel import largest, total
from ..controls.layout import ControlLayout
from ..controls.variation import Variation
from ..errors import unless_model_fails
from ..models.abilities import Evaluation, HasGuess, HasSaddle
from ..models.base import Model, functional_of, gradient_of, value_of
from ..objectives.constraint_rows import ConstraintRows
from ..penalties.abilities import HasProgram, restricted
from ..penalties.base import Penalty
from ..penalties.programs import Program
from . import settings
from .constrained_model import ConstrainedModel
from .no_penalty import NoPenalty

ROUND_OFF = 8 * EPSILON
_INSTANT = 1e-100  # a proximal step so short that, in any units, only the domain acts


@dataclass(frozen=True)
class Problem:
    """min J(u) = F(u) + Σ wᵢ g(uᵢ) + β TV(u), within the constraints. Collective."""

    model: Model
    penalty: Penalty
    layout: ControlLayout
    beta: float = 0.0
    variation: Variation | None = None
    constraints: ConstraintRows | None = None
    guess: Array | None = None  # in place of the model's own
    revision: int = 0  # that of the model's data

    @property
    def is_unpenalised(self) -> bool:
        return isinstance(self.penalty, NoPenalty)

    @property
    def has_gap(self) -> bool:
        """Whether weak duality bounds its minimum."""
        return self.model.linear and not self.is_unpenalised

    @property
    def has_saddle(self) -> bool:
        """Whether it is convex with fixed matrices, which the full-space systems need."""
        return self.has_gap and isinstance(self.model, HasSaddle)

    @property
    def has_state_bounds(self) -> bool:
        return self.constraints is not None and self.constraints.needs_states

    @cached_property
    def has_target(self) -> bool:
        return bool(self.model.comm.allreduce(self.idle_residual.size))

    @property
    def has_cone(self) -> bool:
        """Whether the interior point method can take its penalty."""
        return self.is_unpenalised or not self.penalty.has_kinks or self.program is not None

    @cached_property
    def program(self) -> Program | None:
        """That of a penalty with kinks, if it has one that fits into memory."""
        if not (isinstance(self.penalty, HasProgram) and self.penalty.has_kinks):
            return None
        program = self.penalty.quadratic_program(self.model.components)
        entries = largest(self.model.comm, program.width * len(self.model.weights))
        return program if 1 < entries <= settings.MOST_CONE_ENTRIES else None

    @property
    def control_count(self) -> int:
        return self.layout.places * self.layout.rounds * self.model.components

    @cached_property
    def constrained(self) -> ConstrainedModel:
        return ConstrainedModel(self.model, self.constraints)

    def integrate(self, *densities: Array) -> list[float]:
        return total(self.model.comm, *(self.model.weights @ density for density in densities))

    def pair(self, u: Array, v: Array) -> float:
        return self.integrate(dots(u, v))[0]

    def norm(self, r: Array) -> float:
        return float(np.sqrt(max(self.model.inner(r, r), 0.0)))

    def zero(self) -> Array:
        return np.zeros((len(self.model.weights), self.model.components))

    def nearest_feasible(self, u: Array) -> Array:
        """Nearly the projection onto the penalty's domain."""
        moved, outside = u.copy(), np.flatnonzero(~np.isfinite(self.penalty.envelope(u)))
        moved[outside] = restricted(self.penalty, outside).prox(u[outside], _INSTANT)
        return moved

    def cost(self, u: Array) -> float:
        return self.integrate(self.penalty.envelope(u))[0]

    def control_terms(self, u: Array) -> float:
        """J − F."""
        return self.cost(u) + self._variation_terms(u)[0]

    def objective(self, u: Array) -> float:
        return value_of(self.model, u) + self.control_terms(u)

    def objective_or_infinity(self, u: Array) -> float:
        """For a trial control, at which the state equation may have no solution."""
        objective = unless_model_fails(self.objective, u)
        return np.inf if objective is None else objective

    def value_noise(self, value: float) -> float:
        """The error with which a nonlinear model's objective of that size is known."""
        size = np.sqrt(abs(value) * (abs(value) + self.idle_tracking))
        return float(ROUND_OFF * abs(value) + settings.STATE_ERROR * size)

    def off_set(self, u: Array) -> int:
        return int(self.model.comm.allreduce(int((self.penalty.classify(u) < 0).sum())))

    def fenchel(self, u: Array, p: Array) -> tuple[float, float, float]:
        """∫ g(u), the excess ∫ g(u) + g*(p) − p·u ≥ 0, and the round-off in that excess.

        Without a penalty, the excess is what −p can gain within a natural distance from u.
        """
        if self.is_unpenalised:
            slope, size = np.sqrt(self.integrate(dots(p, p), dots(u, u)))
            return 0.0, slope * (size + slope / self._idle_curvature), 0.0
        cost, pairing = self.penalty.envelope(u), dots(p, u)
        excess = cost + self.penalty.conjugate(p) - pairing
        cost_sum, excess_sum, size = self.integrate(cost, excess, np.abs(cost) + np.abs(pairing))
        return cost_sum, max(excess_sum, 0.0), ROUND_OFF * size

    def optimality(self, u: Array, at: Evaluation, flux: Array | None = None) -> list[float]:
        """J(u), the error in the optimality conditions, and the round-off in that.

        For any estimates r of the residual and ψ of the flux, |ψ| ≤ β, let p = −S′* r − ∇*ψ. The
        error is ∫ g(u) + g*(p) − p·u + ½‖S(u) − z − r‖² + ∫ β|∇u| − ψ·∇u. If S is affine, weak
        duality makes it a bound on J(u) − min J.
        """
        cost, excess, noise = self.fenchel(u, self.dual_of(at, flux))
        variation, paired = self._variation_terms(u, flux)
        lag = self.norm(at.residual - at.dual)
        error = excess + max(lag**2 / 2 + variation - paired, 0.0)
        objective = (
            self.norm(at.residual) ** 2 / 2 + functional_of(self.model, u) + cost + variation
        )
        return [objective, error, noise + ROUND_OFF * variation]

    def roughly(self, u: Array, residual: Array, r: Array | None = None) -> Evaluation:
        """With a plain solve, whose error is not known. r is the residual itself by default."""
        r = residual if r is None else r
        return Evaluation(residual, r, -gradient_of(self.model, u, r))

    def dual_of(self, at: Evaluation, flux: Array | None) -> Array:
        """The penalty's p."""
        if flux is None or self.variation is None:
            return at.descent
        return at.descent - self.variation.adjoint(flux)

    def _variation_terms(self, u: Array, flux: Array | None = None) -> list[float]:
        """∫ β|∇u| and ∫ ψ·∇u."""
        if self.variation is None:
            return [0.0, 0.0]
        slopes, weights = self.variation.apply(u), self.variation.weights
        paired = 0.0 if flux is None else weights @ dots(flux, slopes)
        return total(self.model.comm, self.beta * weights @ np.sqrt(dots(slopes, slopes)), paired)

    @cached_property
    def idle(self) -> Array:
        """The control nearest to zero, or to the guess. Models see none outside the domain."""
        return self.nearest_feasible(self._origin)

    @cached_property
    def _idle_curvature(self) -> float:
        return self.curvature(self.idle, gradient_of(self.model, self.idle))

    def condition(self) -> float:
        """About that of the reduced Hessian at the start, for a penalty without kinks."""
        steepest = largest(self.model.comm, self.penalty.derivative(self.zero(), 0.0))
        return float(1 + steepest * self._idle_curvature)

    @cached_property
    def _origin(self) -> Array:
        if self.model.linear or not isinstance(self.model, HasGuess):
            return self.zero()
        return self.model.first_control() if self.guess is None else self.guess

    @cached_property
    def idle_residual(self) -> Array:
        return self.model.residual(self.idle)

    @cached_property
    def idle_tracking(self) -> float:
        """The size of F at the idle control."""
        return abs(self._idle_value)

    @cached_property
    def _idle_value(self) -> float:
        r = self.idle_residual
        return self.model.inner(r, r) / 2 + functional_of(self.model, self.idle)

    @cached_property
    def objective_at_zero(self) -> float:
        """Infinite if zero is not allowed, or the model starts elsewhere."""
        if self.model.comm.allreduce(bool(self._origin.any())):
            return np.inf
        rows = self.constraints
        if rows is not None and rows.violations(self.constrained.at(self.idle).values).any():
            return np.inf
        return self._idle_value + self.cost(self.zero())

    @cached_property
    def noise_floor(self) -> float:
        """The tracking term of mere round-off in a control that mixes admissible values."""
        far = np.full_like(self.idle, _INSTANT**-0.5)
        sizes = np.abs(self.nearest_feasible(far)) + np.abs(self.nearest_feasible(-far))
        image = self.model.tangent(self.idle, np.where(sizes < 1e-3 * far, sizes, 0))
        return (ROUND_OFF * self.norm(image)) ** 2

    @cached_property
    def least_cost(self) -> float:
        """∫ min g, below which no objective lies."""
        return -self.integrate(self.penalty.conjugate(self.zero()))[0]

    def warm_gamma(self, u: Array, p: Array) -> float:
        """The γ that suits a good guess u, with p = −∇F(u); 0 if there is no telling.

        The points that are wrong would move by δ at γ = 0, and gain the excess. The quotient is the
        γ at which they just get there, and a level may lie a tenth below the last.
        """
        _, excess, noise = self.fenchel(u, p)
        size, slope = self.integrate(dots(u, u), dots(p, p))
        if not (size > 0 and slope > 0):
            return 0.0
        tiny = 1e-9 * np.sqrt(slope / size)
        shift = self.penalty.yosida(p + tiny * u, tiny) - u
        squared = self.pair(shift, shift)
        return max(tiny, 0.1 * excess / squared if excess > noise and squared > 0 else 0.0)

    def curvature(self, u: Array, direction: Array) -> float:
        """‖S′v‖² / ‖v‖² for a smooth direction v, or else |F″|: the natural unit of γ."""
        for v in (direction, np.ones_like(direction)):
            size = self.pair(v, v)
            if size > 0:
                image = self.model.tangent(u, v)
                if (quotient := self.model.inner(image, image) / size) > 0:
                    return quotient
                if functional_of(self.model, u):
                    return self._curvature_of_functional(u, v / np.sqrt(size))
        return 1.0

    def _curvature_of_functional(self, u: Array, unit: Array) -> float:
        """A linear one has none, and gets that at which a gradient step is as long as u."""
        image, slope = self.model.hessian(u, unit), gradient_of(self.model, u)
        of_image, of_slope, size = self.integrate(
            dots(image, image), dots(slope, slope), dots(u, u)
        )
        return float(np.sqrt(of_image or of_slope / (size or 1.0))) or 1.0


def dots(u: Array, v: Array) -> Array:
    """The inner products of corresponding rows."""
    return np.einsum("nm,nm->n", u, v)


def blockwise(blocks: Array, v: Array) -> Array:
    """Apply one small matrix to each row."""
    return np.einsum("nij,nj->ni", blocks, v)
