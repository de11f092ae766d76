"""The tuned numbers of the solvers, each with its reason."""

# The strategy.
MINRES_PATIENCE = 120  # iterations in one step, beyond which a factorisation is cheaper
MULTIGRID_PATIENCE = 300  # iterations, beyond which the coupled V-cycle counts as broken down
LEAST_FOR_MULTIGRID = 3000  # unknowns of a state in 3D; below that no solver is clearly faster
# A few factorisations take as long as this many CG iterations on the reduced Hessian, for each
# unknown of the widest front. With kinks the central path needs several times as many of them.
CG_PER_FRONT, LEAST_CG_PATIENCE, KINKED_PATIENCE = 0.5, 60, 6
NEWTON_PATIENCE = 40  # steps, after which the central path is surer than semismooth Newton
NARROW_FRONT = 200  # up to which a problem with budgets is not tried with CG first
SPLITTING_FRONT = 500  # beyond which splitting is the faster, unless the state is bounded
COARSE_RTOL = 1e-5  # a start from coarser models needs no more

# A KKT matrix of all steps is factorised by default if that takes up to about ten seconds. The work
# is the square of its front's width times the state's unknowns.
MOST_KKT_UNKNOWNS, MOST_KKT_WORK = 500_000, 4e10
MOST_STORED_UNKNOWNS = 600_000  # for each rank; the matrix alone then takes a few gigabytes
# The states are eliminated for this many controls per unknown of the front, within these limits.
DENSE_ADVANTAGE, DENSE_CONTROLS = 4, (100, 600)
MOST_DENSE_FIELD = 3000  # the upper limit for a linear model, whose dense Hessian is built once
BANDED_STATE = 30  # unknowns of a step, up to which the matrix is a narrow band as it stands
MOST_SENSITIVITIES = 3e7  # numbers, which each rank holds

# Krylov solvers. Their tolerances are relative.
FIRST_RTOL = 1e-6  # of the first iterate in the full space, whose error the first step corrects
# A budget's Schur complement cancels. GMRES measures its error in the energy, and so needs less.
BUDGET_RTOL, ROUGH_BUDGET_RTOL = 1e-9, 1e-3
# Along the feasible path, the error of a step must not take the states across their bounds.
REDUCED_RTOL, KRYLOV_RTOL = 1e-3, 1e-4
KRYLOV_PASSES, SETTLED = 6, 1e-3  # of refinement under constraints, until it changes δu by less
LEAST_RESIDUAL = 1e-11  # which GMRES can reach under a barrier
UNSEEN = 1e-4  # the weight in GMRES's norm of unknowns that have no energy
EASY_SOLVE = 15  # CG iterations, up to which no preconditioner pays
MOST_SKETCH_RANK, MOST_SKETCH_ENTRIES = 800, 2e7
SKETCH_PATIENCE = 400  # iterations before the first, which is half of what the largest costs

# The interior point loop.
TO_BOUNDARY = 0.99  # the part of the way to a bound that a step may go
PREDICTOR_RTOL, CORRECTOR_RTOL = 1e-1, 1e-2  # the predictor only chooses μ
MOST_CORRECTORS = 8  # of Gondzio's, which pay where a solve is cheap beside its factorisation
CHEAP_SOLVE, CHEAP_NONLINEAR_SOLVE = 2, 30  # Krylov iterations; beside a new linearisation too
SHORT_STEP = 0.1
MOST_CONE_ENTRIES = 3 * 10**7  # variables on one rank; a dozen arrays of them are held

# As a phase between two values of γ. It pays once a level takes this many steps, early or late in
# a solve, and this part of the points is off the set.
SLOW_LEVEL, LONG_LEVEL, LARGE_ARC = 4, 8, 0.02
PHASE_STEPS, PHASE_SHORT_STEPS = 60, 5
# Newton's method finishes in a few steps from a centre whose gap is this multiple of the tolerance,
# and would be slow at a γ below the one given here.
PHASE_HANDOVER = 3.0
HANDOVER_GAMMA = 3e7  # γ ‖u‖², in units of the gap

# With all terms.
STALL_STEPS = 8  # short steps in a row are a stall, and so are twice as many that gain little
HANDOVER = 0.2  # times the tolerance; it leaves room for what the crossover adds to the gap
NEAR = 100  # times the tolerance; from there the crossover may finish a path that has stalled
PRIMAL_REGULARISATION = 1e-6  # of the energy; it keeps D within the reach of double precision
OVER_REGULARISED, EASING = (
    1.4,
    30,
)  # estimate / complementarity at which that is divided, and by what
LEAST_DUAL_REGULARISATION = 1e-12  # it keeps the barrier Hessian of an equation finite
ELASTIC = 1e-8  # the dual regularisation with which the least violation is sought
CROSSOVER_REGULARISATION = 1e-8  # the least dual one that semismooth Newton meets
PROJECTIONS = 1e0, 1e2, 1e4  # the crossover's γ, in units of ‖p‖ / ‖u‖
LAST_RESORT = 1e-3  # times the tolerance; from there an iterate is returned without a crossover
FAR = 1e6  # times a control's size: beyond that, no control counts as a way to meet constraints

# Nonlinear models. The shifts of the Hessian are relative to its size.
# A shift that makes up for the negative curvature of rough controls would halt the smooth ones. So
# a wrong inertia first takes the Hessian towards Gauss–Newton's. Each step tries one level back.
EXACTNESS = 1.0, 0.9, 0.5, 0.0
FIRST_SHIFT, LARGEST_SHIFT = 1e-6, 1e12  # beyond the largest, the equation itself is singular
SHIFT_GROWTH, SHIFT_DECAY = 8, 4  # after a wrong inertia, and after a step that was not cut
MOST_HALVINGS = 25
LEAST_FIRST_GAP = 1e-6  # of the energy; even a perfect guess comes without its multipliers
WARM_GAP = 10  # times the error of a guess with multipliers; a smaller μ makes steps short
CENTRING_GAMMA = 10  # times the curvature, so that the first iterate stays near the guess
CENTRING_LIMIT = 300  # times μ / size², beyond which that iterate would cling to the bounds
STATE_ERROR = 1e-12  # the relative error of a nonlinear solve
# μ stays above this part of what the nonlinearity has added to the error. Otherwise the iterate
# would reach the bounds before it is known which of them are active.
LEAST_MU = 0.1

# Semismooth Newton.
MOST_LEVELS, STANDSTILL = 60, 1e-6  # values of γ in which the objective changes by less than that
ENDLESS_LEVEL = 15  # steps of a level, or levels, after which round-off is suspected
LEAST_GAMMA = 1e-13  # of ‖p‖ / ‖u‖; below it, the last digits of p would decide the first of h_γ(p)
LAST_GAMMA = 1e-11  # of ‖S′‖², for a nonlinear model
MOST_INNER_STEPS = 50  # on its convex model
DAMPING_FACTOR = 3  # by which it follows the exact quadratic model, which is cheap to ask
PROJECTING_GAMMA, MOST_PROJECTIONS = 1e-6, 8  # of ‖S′‖², and the halvings of a step on the faces
ACCURATE_MODEL = 0.05  # the relative error of a predicted decrease that calls for no second step

# The method of multipliers. Its penalty parameters are relative to their natural size.
MOST_ROUNDS, FIRST_PENALTY, LARGEST_PENALTY = 80, 10.0, 1e14
# A material layout finds a far better minimum if it may first overspend its budget, and is then
# thinned out. Solving each round well would only waste steps on shapes that do not last.
SOFT_PENALTY, ROUND_STEPS = 0.01, 25

# Splitting.
MOST_RETRIES = 30  # of a step that a nonlinear model does not bear

# Termination.
PATIENCE = 3  # certificates, levels or rounds in a row that gain next to nothing
NEAR_NOISE = 1e3  # times the round-off of J(0), below which estimates are not to be trusted
# Of J(0) with a gap, and of J without: a solve that stands still above these has some other fault.
WORST_FLOOR, WORST_NONCONVEX_FLOOR = 1e-6, 1e-4
