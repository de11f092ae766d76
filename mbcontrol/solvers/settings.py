"""The tuned numbers of the interior point method and of the strategy, each with its reason."""

# The interior point loop.
TO_BOUNDARY = 0.99  # the part of the way to a bound that a step may go
PREDICTOR_RTOL, CORRECTOR_RTOL = 1e-1, 1e-2  # the predictor only chooses μ
MOST_CORRECTORS = 8  # of Gondzio's, which pay where a solve is cheap beside its factorisation
CHEAP_SOLVE = 2  # Krylov iterations
SHORT_STEP = 0.1
MOST_CONE_ENTRIES = 3 * 10**7  # variables on one rank; a dozen arrays of them are held

# As a phase between two values of γ. Newton's method finishes in a few steps from a centre whose
# gap is this multiple of the tolerance, and would be slow at a γ below the one given here.
PHASE_STEPS, PHASE_SHORT_STEPS = 60, 5
PHASE_HANDOVER = 3.0
HANDOVER_GAMMA = 3e7  # γ ‖u‖², in units of the gap

# With all terms.
STALL_STEPS = 8  # short steps in a row are a stall, and so are twice as many that gain little
HANDOVER = 0.2  # times the tolerance; it leaves room for what the crossover adds to the gap
NEAR = 100  # times the tolerance; from there the crossover may finish a path that has stalled
PRIMAL_REGULARISATION = 1e-6  # of the energy; it keeps D within the reach of double precision
OVER_REGULARISED = 5  # the estimate over the complementarity, at which that is lessened
ELASTIC = 1e-8  # the dual regularisation with which the least violation is sought
CROSSOVER_REGULARISATION = 1e-8  # the least dual one that semismooth Newton meets
PROJECTIONS = 1e0, 1e2, 1e4  # the crossover's γ, in units of ‖p‖ / ‖u‖
LAST_RESORT = 1e-3  # times the tolerance; from there an iterate is returned without a crossover

# Nonlinear models. The shifts of the Hessian are relative to its size.
# A shift that makes up for the negative curvature of rough controls would halt the smooth ones. So
# a wrong inertia first takes the Hessian towards Gauss–Newton's. Each step tries one level back.
EXACTNESS = 1.0, 0.9, 0.5, 0.0
FIRST_SHIFT, LARGEST_SHIFT = 1e-6, 1e12  # beyond the largest, the equation itself is singular
SHIFT_GROWTH, SHIFT_DECAY = 8, 4  # after a wrong inertia, and after a step that was not cut
MOST_HALVINGS = 25
LEAST_FIRST_GAP = 1e-6  # of the energy; even a perfect guess comes without its multipliers
CENTRING_GAMMA = 10  # times the curvature, so that the first iterate stays near the guess
STATE_ERROR = 1e-12  # the relative error of a nonlinear solve
# μ stays above this part of what the nonlinearity has added to the error. Otherwise the iterate
# would reach the bounds before it is known which of them are active.
LEAST_MU = 0.1

# The strategy.
MINRES_PATIENCE = 120  # iterations in one step, beyond which a factorisation is cheaper
# CG on the reduced Hessian gives way to factorisations once it has cost about as much as they will.
# That is this many iterations for each unknown of the widest front, with kinks and without.
CG_PATIENCE, SMOOTH_CG_PATIENCE, LEAST_CG_PATIENCE = 3.0, 0.5, 60
NEWTON_PATIENCE = 40  # steps
NARROW_FRONT = 200  # up to which a problem with budgets is not tried with CG first
SPLITTING_FRONT = 500  # beyond which splitting is the faster, unless the state is bounded

# A KKT matrix of all steps is factorised by default if that takes up to about ten seconds. The work
# is the square of its front's width times the state's unknowns.
MOST_KKT_UNKNOWNS, MOST_KKT_WORK = 500_000, 4e10
# The states are eliminated for this many controls per unknown of the front, within these limits.
DENSE_ADVANTAGE, DENSE_CONTROLS = 3, (100, 600)
BANDED_STATE = 30  # unknowns of a step, up to which the matrix is a narrow band as it stands
MOST_SENSITIVITIES = 3e7  # numbers, which each rank holds
