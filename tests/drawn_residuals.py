"""Small, well-posed problems for `Stationary` and `Transient`, drawn from a grammar.

Each term is written for quantities of size one, and the units are put around it. Every number is
a Constant, so that seeds with the same terms use the same compiled forms. The mesh fills the unit
cube, with the tag 1 on its side x = 0, the tag 2 on x = 1, and both among its cells.
"""

from dataclasses import dataclass

from mpi4py import MPI
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import avg, div, dot, grad, inner, jump

RULES = {
    "default": {},
    "1": {"degree": 1},
    "2": {"degree": 2},
    "4": {"degree": 4},
    "vertex": {"scheme": "vertex", "degree": 1},
}
FULL_RULES = ("default", "4")  # they leave no mode of any element here without energy
ELEMENTS = {
    "P1": [("P", 1)],
    "P2": [("P", 2)],
    "DG1": [("DG", 1)],
    "CR": [("CR", 1)],
    "vector-P1": [("P", 1)],
    "P1xP1": [("P", 1), ("P", 1)],
    "P2xP1": [("P", 2), ("P", 1)],
}


@dataclass
class Condition:
    """Dirichlet values in UFL, for a space or a part of one."""

    part: fem.FunctionSpace
    facets: np.ndarray
    value: ufl.core.expr.Expr
    is_native: bool  # whether the model gets them as DOLFINx's own condition


@dataclass
class Problem:
    """A draw, in terms of DOLFINx alone.

    Attributes:
        stepping, goal: Keyword arguments of the model; no `stepping` if it is stationary.
        units: The size of each unknown of y.
        control, direction: A row of u's unknowns for each step, or one for all.
        alpha, bounds: Of a quadratic cost.
    """

    F: ufl.Form
    y: fem.Function
    u: fem.Function
    stepping: dict
    goal: dict
    dirichlet: list[Condition]
    units: np.ndarray
    control: np.ndarray
    direction: np.ndarray
    alpha: float
    bounds: tuple
    is_affine: bool
    description: str


@dataclass
class Field:
    """A part of the state in its own unit, and its test function times its equation's unit."""

    space: fem.FunctionSpace
    family: str
    degree: int
    unit: float
    is_linear: bool
    y: ufl.core.expr.Expr
    trial: ufl.core.expr.Expr
    v: ufl.core.expr.Expr
    axis: ufl.core.expr.Expr  # along which scalar terms act on a vector

    @property
    def s(self):
        return inner(self.y, self.axis)

    @property
    def w(self):
        return inner(self.v, self.axis)


def draw(seed):
    return Grammar(seed).problem()


def whole(part):
    """A space, or a part of a mixed one as a space of its own."""
    return part.collapse()[0] if len(part.component()) else part


def unknowns_of(part):
    """Those of a space, or those of a part within its mixed space."""
    if len(part.component()):
        return np.ravel(part.collapse()[1])
    return np.arange(part.dofmap.index_map.size_local * part.dofmap.index_map_bs)


class Grammar:
    def __init__(self, seed):
        self.rng, self.words, self.dirichlet = np.random.default_rng(seed), [], []
        self.is_transient, self.is_affine = self.chance(0.7), self.chance(1 / 3)
        self.has_moving_matrices = self.is_transient and self.chance(0.5)
        self.decades = self.pick(0, 3, 6, 6)
        self.say("affine" if self.is_affine else "nonlinear", f"units=1e±{self.decades}")
        self.draw_mesh()
        self.draw_clock()
        self.draw_state()
        self.draw_control()

    def problem(self):
        F, stepping = self.residual(), self.stepping() if self.is_transient else {}
        goal, size = self.goal()
        rounds = 1 if stepping.get("steady_control", True) else stepping["steps"]
        shape, U = (rounds, self.control.x.array.size), self.control_unit
        duration = self.duration if rounds == 1 else 1.0  # a steady control is paid for once
        return Problem(
            F,
            self.state,
            self.control,
            stepping,
            goal,
            self.dirichlet,
            self.units,
            control=U * self.rng.uniform(0.5, 1.5, shape),
            direction=U * self.rng.uniform(-1, 1, shape),
            alpha=10 ** self.rng.uniform(-2, -1) * duration * (size / U) ** 2,
            bounds=self.pick((None, None), (0.0, 2 * U)),
            is_affine=self.is_affine,
            description=" ".join(self.words),
        )

    # Chance

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def say(self, *words):
        self.words += words

    def named(self, *options):
        """A choice that goes into the description."""
        self.say(choice := self.pick(*options))
        return choice

    def unit(self):
        return 10 ** (self.decades * self.rng.uniform(-1, 1))

    def far_apart(self):
        """Two units, of which mostly the first is the large one."""
        decades = self.pick(1, 1, -1) * self.decades * self.rng.uniform(0.5, 1, 2)
        return 10 ** decades[0], 10 ** -decades[1]

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, dtype=float))

    def number(self, low=0.5, high=1.5, shape=()):
        return self.constant(self.rng.uniform(low, high, shape))

    def height_and_slope(self, shape):
        slope = self.number(0, 1 / self.dimension, (*shape, self.dimension))
        return self.number(shape=shape), slope

    def ramp(self, shape=()):
        """Positive, and of degree 1 in x."""
        height, slope = self.height_and_slope(shape)
        return height + dot(slope, self.x)

    def swell(self):
        """Positive, and 1 at the start."""
        return 1 + self.number(0.2, 0.6) * ufl.sin(self.number(1, 4) * self.t)

    def datum(self, shape=()):
        """A ramp that may change with time."""
        changes = self.is_transient and self.chance(0.7)
        return self.swell() * self.ramp(shape) if changes else self.ramp(shape)

    def over(self, name, measure, rules=tuple(RULES)):
        """The measure with a rule of its own, for the term of that name."""
        if self.dimension == 1 and measure.integral_type() != "cell":
            rules = [each for each in rules if each != "vertex"]  # FFCx gives a point no weight
        rule, tag = self.pick(*rules), measure.subdomain_id()
        self.say(name + f"({tag})" * (tag != "everywhere") + f":{rule}" * (rule != "default"))
        return measure(tag, **RULES[rule])

    def cells(self):
        return self.pick(self.dx, self.dx, self.dx, self.dx(1), self.dx(2))

    def facets(self):
        return self.pick(self.ds, self.ds(2))

    # Mesh, time and unknowns

    def draw_mesh(self):
        cell = self.named(*3 * ["interval", "triangle", "quadrilateral"], "triangle", "tetrahedron")
        self.mesh = grid = self.unit_cube(cell)
        self.dimension, self.x = grid.topology.dim, ufl.SpatialCoordinate(grid)
        # Graded along each axis: quadrilaterals stay rectangles, and gradients polynomials.
        grid.geometry.x[:] **= self.rng.uniform(0.7, 1.4, 3)
        top = self.dimension
        grid.topology.create_connectivity(top - 1, top)
        cells = np.arange(grid.topology.index_map(top).size_local, dtype=np.int32)
        parts = mesh.meshtags(grid, top, cells, self.rng.permutation(1 + cells % 2))
        self.left, right = (self.side(at) for at in (0, 1))
        facets = np.union1d(self.left, right)
        sides = mesh.meshtags(grid, top - 1, facets, 1 + np.isin(facets, right).astype(np.int32))
        self.dx = ufl.Measure("dx", grid, subdomain_data=parts)
        self.ds = ufl.Measure("ds", grid, subdomain_data=sides)

    def unit_cube(self, cell):
        if cell == "interval":
            return mesh.create_unit_interval(MPI.COMM_SELF, self.pick(3, 4, 5))
        if cell == "tetrahedron":
            return mesh.create_unit_cube(MPI.COMM_SELF, 2, 1, 1)
        return mesh.create_unit_square(MPI.COMM_SELF, self.pick(2, 3), 2, mesh.CellType[cell])

    def side(self, at):
        top = self.dimension
        return mesh.locate_entities_boundary(self.mesh, top - 1, lambda x: np.isclose(x[0], at))

    def draw_clock(self):
        self.duration = self.unit() if self.is_transient else 1.0
        self.clock = self.constant(0.0)
        self.t = self.clock / self.constant(self.duration)
        self.mass_kind = self.pick("number", "coefficient", "form") if self.is_transient else None

    def draw_state(self):
        cell = self.mesh.basix_cell()
        unfit = {"interval": ("CR", "vector-P1"), "quadrilateral": ("CR",)}.get(cell.name, ())
        name = self.named(*(each for each in ELEMENTS if each not in unfit))
        shape = (self.dimension,) if name == "vector-P1" else None
        parts = [basix.ufl.element(family, cell, k, shape=shape) for family, k in ELEMENTS[name]]
        element = basix.ufl.mixed_element(parts) if len(parts) > 1 else parts[0]
        self.state, self.capacity = fem.Function(fem.functionspace(self.mesh, element)), self.unit()
        self.units = np.ones_like(self.state.x.array)
        self.fields = self.fields_of(self.state.function_space, *ELEMENTS[name])
        degree = 2 * self.fields[0].degree + self.pick(0, 1)  # enough for any term beside it
        self.points = basix.ufl.quadrature_element(cell, degree=degree), degree

    def fields_of(self, V, *elements):
        functions = self.state, ufl.TrialFunction(V), ufl.TestFunction(V)
        if len(elements) == 1:
            return [self.field(V, *elements[0], self.unit(), *functions)]
        fields = [
            self.field(V.sub(i), *elements[i], unit, *(ufl.split(each)[i] for each in functions))
            for i, unit in enumerate(self.far_apart())
        ]
        if self.chance(0.5):  # then Newton's steps settle one field before the other
            fields[0].is_linear = True
        return fields

    def field(self, space, family, degree, unit, y, trial, v):
        equation = self.unit()
        if self.mass_kind in ("number", "coefficient"):  # one for all fields, which ties the units
            equation = self.capacity * unit / self.duration
        self.units[unknowns_of(space)] = unit
        Y, E = self.constant(unit), self.constant(equation)
        axis = self.number(0.4, 0.7, y.ufl_shape) if y.ufl_shape else ufl.as_ufl(1)
        return Field(space, family, degree, unit, self.is_affine, y / Y, trial / Y, E * v, axis)

    def draw_control(self):
        name, cell = self.named("u=DG0", "u=P1", "u=real"), self.mesh.basix_cell()
        element = {"u=DG0": ("DG", 0), "u=P1": ("P", 1)}.get(name)
        element = element or basix.ufl.real_element(cell, self.pick((), (2,)))
        self.control = u = fem.Function(fem.functionspace(self.mesh, element))
        self.control_unit = self.unit()
        u.x.array[:] = self.control_unit * self.rng.uniform(0.5, 1.5, u.x.array.size)
        self.u = u / self.constant(self.control_unit)
        if name == "u=real":  # amplitudes of profiles
            self.u = inner(self.u, self.ramp(u.ufl_shape)) / self.constant(u.x.array.size)

    # The equation

    def residual(self):
        first, last = self.fields[0], self.fields[-1]
        F = sum(self.equation(field) for field in self.fields) + self.actuation(first)
        if last is not first:  # the control reaches both fields
            F -= self.number() * first.y * last.v * self.over("drive", self.dx)
            if self.chance(0.3):
                F += self.number() * last.y * first.v * self.over("feedback", self.dx)
        if not self.is_affine:
            F += self.pick(self.cubic, self.exponential, self.radiation)(last)
        return F

    def equation(self, f):
        terms = [self.reaction, self.robin, self.source, self.sampled]
        if not f.is_linear:
            terms += [self.cubic, self.exponential, self.radiation, self.bilinear]
        count = self.pick(1, 2, 3) // len(self.fields)
        chosen = [terms[k] for k in self.rng.choice(len(terms), count, replace=False)]
        chosen += [self.convection] * self.chance(0.5)
        return self.diffusion(f) + self.support(f) + sum(term(f) for term in chosen)

    def material(self, f, *variables):
        """A name and a positive coefficient, which depends on one of the variables or on none."""
        allowed = {"t": self.has_moving_matrices, "y": not f.is_linear, "u": not self.is_affine}
        variable = self.pick("", *(each for each in 2 * variables if allowed[each]))
        if variable == "t":
            return "[t]", self.number() * self.swell()
        if variable:
            argument = f.s if variable == "y" else self.u
            return f"[{variable}]", self.number() + self.number(0.1, 0.4) * argument**2
        return "", self.number()

    def diffusion(self, f):
        name, k = self.material(f, "y", "u", "t")
        stiffness = inner(grad(f.y), grad(f.v))
        if f.y.ufl_shape:
            stiffness += self.number() * div(f.y) * div(f.v)
        form = k * stiffness * (dx := self.over("diffusion" + name, self.dx))
        has_flat_gradients = f.degree == 1 and self.mesh.ufl_cell().is_simplex
        if not has_flat_gradients and dx.metadata().get("quadrature_degree", 4) < 2 * f.degree:
            form += self.number() * stiffness * self.over("hourglass", self.dx, FULL_RULES)
        return form + self.interior_penalty(f) if f.family == "DG" else form

    def interior_penalty(self, f):
        n = ufl.FacetNormal(self.mesh)
        fluxes = inner(avg(grad(f.y)), jump(f.v, n)) + inner(jump(f.y, n), avg(grad(f.v)))
        penalty = self.number(40, 60) * jump(f.y) * jump(f.v)
        return (penalty - self.number(0.3, 0.5) * fluxes) * self.over("jumps", ufl.dS(self.mesh))

    def support(self, f):
        """What fixes the constants: Dirichlet values, strong or by a penalty, or a reaction."""
        start, moves = self.start(f), self.is_transient and self.chance(0.6)
        value, name = (self.swell() * start, "[t]") if moves else (start, "")
        # With CR the penalty would act on differences of unknowns, and rounding would spoil them.
        kinds = {"DG": ["penalty"], "CR": ["dirichlet"]}.get(f.family, ["dirichlet", "penalty"])
        kind = self.pick(*kinds, kinds[0], "natural")
        if kind == "dirichlet":
            is_native = not moves and self.chance(0.5)
            self.say("dirichletbc" if is_native else kind + name)
            value = self.constant(f.unit) * value
            self.dirichlet.append(Condition(f.space, self.left, value, is_native))
            return 0
        if kind == "penalty":  # likewise with a rule of too few points
            ds = self.over(kind + name, self.ds(1), (*FULL_RULES, "vertex"))
            return self.constant(10 ** self.rng.uniform(10, 30)) * inner(f.y - value, f.v) * ds
        return self.number(1, 2) * inner(f.y - value, f.v) * self.over("anchor" + name, self.dx)

    def start(self, f):
        """A ramp to which y is set, so that it meets its Dirichlet values at the start."""
        height, slope = self.height_and_slope(f.y.ufl_shape)
        if self.is_transient or self.chance(0.5):  # or else the first guess is zero
            points = whole(f.space).tabulate_dof_coordinates()[:, : self.dimension]
            values = height.value + points @ slope.value.T
            self.state.x.array[unknowns_of(f.space)] = f.unit * values.ravel()
        return height + dot(slope, self.x)

    def actuation(self, f):
        name, gain = self.material(f, "t")
        kind, where = ("flux", self.ds(2)) if self.chance(0.15) else ("control", self.cells())
        return -gain * self.u * f.w * self.over(kind + name, where)

    def convection(self, f):
        name, speed = self.material(f, "t")
        wind = speed * self.number(-0.5, 0.5, (self.dimension,))
        return inner(dot(grad(f.y), wind), f.v) * self.over("convection" + name, self.cells())

    def reaction(self, f):
        name, rate = self.material(f, "t")
        return rate * self.ramp() * inner(f.y, f.v) * self.over("reaction" + name, self.cells())

    def robin(self, f):
        name, transfer = self.material(f, "t")
        return transfer * (f.s - self.datum()) * f.w * self.over("robin" + name, self.facets())

    def source(self, f):
        wave = ufl.cos(self.number(1, 3) * self.x[0])
        return -self.datum() * wave * f.w * self.over("source", self.cells())

    def sampled(self, f):
        """A Function in a quadrature space imposes its rule, also on derivatives that lose it."""
        element, degree = self.points
        q = fem.Function(fem.functionspace(self.mesh, element))
        q.x.array[:] = self.rng.uniform(0.5, 1.5, q.x.array.size)
        decay = ufl.exp(-self.number(1, 3) * self.x[0])  # which no rule integrates exactly
        terms = {"reaction": q * f.s - decay * self.u, "source": decay * f.s - q}
        name, is_stated = self.pick(*terms), self.chance(0.3)
        self.say(f"quadrature-{name}" + f":{degree}" * is_stated)
        return terms[name] * f.w * (self.dx(degree=degree) if is_stated else self.dx)

    def cubic(self, f):
        cube = inner(f.y, f.y) * inner(f.y, f.v)
        return self.number() * cube * self.over("cubic", self.cells())

    def exponential(self, f):
        return self.number(0.2, 0.6) * ufl.exp(f.s) * f.w * self.over("exp", self.cells())

    def radiation(self, f):
        flux = self.number(0.1, 0.4) * (f.s**4 - self.datum())
        return flux * f.w * self.over("radiation", self.facets())

    def bilinear(self, f):
        rate = self.number(0.2, 0.6) * self.u**2
        return rate * inner(f.y, f.v) * self.over("reaction[u]", self.cells())

    # Time

    def stepping(self):
        steps, is_steady = self.pick(2, 3, 4), self.chance(0.3)
        self.say(f"steps={steps}", *["steady-control"] * is_steady)
        return {
            "end_time": self.duration,
            "steps": steps,
            "scheme": self.named("backward-euler", "crank-nicolson"),
            "mass": self.mass(),
            "time": self.clock,
            "steady_control": is_steady,
        }

    def mass(self):
        if self.mass_kind == "form":
            return self.constant(self.duration) * sum(self.inertia(f) for f in self.fields)
        if self.mass_kind == "number":
            self.say("mass=number")
            return self.capacity * self.rng.uniform(1, 4)
        name, density = self.material(self.pick(*self.fields), "y", "t")
        self.say("mass=coefficient" + name)
        return self.constant(self.capacity) * density * self.ramp()

    def inertia(self, f):
        name, density = self.material(f, "y", "t")
        rules = FULL_RULES + 2 * ("vertex",) * (f.degree == 1)  # P2 has nodes between the vertices
        return density * inner(f.trial, f.v) * self.over("mass=form" + name, self.dx, rules)

    # The objective

    def goal(self):
        """The model's arguments, and the size of what is squared in them."""
        if not self.is_affine and self.chance(0.25):
            size = self.unit()
            return {"objective": self.constant(size**2) * self.functional()}, size
        goal, size = self.observed()
        shape = goal.get("observed", self.state).ufl_shape
        sizes = self.constant(size)
        if "observed" not in goal and len(self.fields) > 1:
            sizes = ufl.diag(self.constant([f.unit for f in self.fields]))
        has_final = self.is_transient and self.chance(0.35)
        if not has_final or self.chance(0.7):
            goal["target"] = sizes * (2 * self.datum(shape))
            if self.chance(0.35):
                goal["weight"] = self.datum()
        if has_final:
            goal["final_target"] = sizes * (2 * self.ramp(shape))
            goal["final_weight"] = self.duration * self.rng.uniform(0.5, 1.5)
        self.say(*(key for key in ("target", "weight", "final_target") if key in goal))
        if self.chance(0.35):
            regions = {"on=dx(1)": self.dx(1), "on=ds": self.ds, "on=ds(2)": self.ds(2)}
            goal["observation"] = regions[self.named(*regions)]
        return goal, size

    def observed(self):
        f = self.pick(*self.fields)
        options = {"state": None, "gradient": grad(f.y), "y+u": f.s + self.number() * self.u}
        if len(self.fields) > 1:
            options["part"] = f.y
        if not self.is_affine:
            options["square"] = inner(f.y, f.y)
        self.say("observed=" + (name := self.pick("state", *options)))
        if name == "state":
            return {}, max(each.unit for each in self.fields)
        return {"observed": self.constant(f.unit) * options[name]}, f.unit

    def functional(self):
        f = self.pick(*self.fields)
        misfit = f.s + self.number(0, 0.5) * self.u - 2 * self.datum()
        area = ufl.sqrt(1 + inner(grad(f.y), grad(f.y)))
        J = misfit**2 * self.over("J=misfit", self.dx)
        if self.chance(0.5):
            return J + self.number() * area * self.over("J=area", self.cells())
        return J + self.number(0.1, 0.3) * f.s**4 * self.over("J=quartic", self.facets())
