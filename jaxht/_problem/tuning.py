"""The inventory of the constants that tune the termination test and the default methods.

Those that choose or size a back end are in `_kkt/`, and the tuners' own are beside them.
"""

# Rounding
ULPS = 8  # by which x, a gap or a sum of terms may be off
FEW_ULPS = 4  # by which a constraint or a pivot may be off, and a gap is kept open
VALUE_ULPS = 16  # a smaller change in the objective says nothing of descent
STALL_ULPS = 100  # of the objective: a fall that takes several steps, each under VALUE_ULPS
CURVATURE_ULPS = 64  # of the largest curvature, below which another is lost
RESIDUAL_ULPS = 0.25  # of a residual's terms: a typical error, not the worst
NEGLIGIBLE = 0.75  # as a power of eps: above rounding, and below any tolerance
DIFFERENCE_STEP = 1 / 3  # as a power of eps: best for a parabola, and safe for a noisy gradient
OVERFLOW = 0.45  # a size beyond this power of the largest float cannot be squared
NOISE = 1e-3  # the most that an adaptive solver may be off, in x and in the objective

# Scaling
MEMORY = 0.1  # of its largest size so far, which a variable keeps as it goes to zero
MOST_INFLATION = 1e3  # of a scale over a known size, since a variable may be weak only here
EVEN = 10  # sizes within this factor of each other are of one order
FAR = 100  # times its first scale, from which a variable or a gap may be running off
INFINITY = 1e30  # no problem's units reach it; IPOPT takes 1e20
SCALING_ROUNDS = 3  # sizes spread from known variables to their neighbours, and then to the rest
RUIZ_SWEEPS = 8  # each halves the decades between the rows and between the columns
STABLE = 4  # a change of scale up to this factor is not worth a tuner's restart
ZOOMS = 4  # enough to come from 1e24 to 1, or from 1e12 in float32

# Termination
LOOSEST_TOL = 1e-3  # however large a `tol` is, a point must be this near to converged
LEAST_SCALE = 1e-3  # of its scale, which a variable keeps when all of x goes to zero
NEWTON_LEEWAY = 30  # times the tolerance, for the way that Newton's step has still to go
MOST_TERMS = 100  # times a typical term; larger multipliers come from dependent constraints
WEAKLY_ACTIVE = 1e-2  # min(gap, multiplier) falls only as √μ, so it counts for this much
AIM = 1e-2  # of an equality's tolerance, so that its residual does not drive the objective
CLEAR_CURVATURE = 1e-4  # of the objective's scale, over a step of one scale
ENDLESS_FALL = 100  # times all else in the objective, which no sum of squares can fall by
FIRST_CHECK = 128  # a long solve is checked after this many steps, and each time they double
# Steps without progress before a solve gives up: on a box, with constraints, and near a solution.
BOX_PATIENCE, PATIENCE, LAST_PATIENCE = 8, 20, 2
LINEAR_PATIENCE = 4  # times these, for an iteration that converges only linearly

# Searches
ARMIJO, WOLFE = 1e-4, 0.9  # the usual shares of the first slope (Nocedal and Wright, 3.6)
BACKTRACKS = 30  # enough to shorten a step to rounding
EXTENSION = 4  # the factor by which a step is lengthened, or shortened when far off
LONGEST_STEP = 100  # scales, where nothing else ends a ray
# Probes go both ways, each pair an eighth as long: down to 3e-5, or for BACKTRACKS at a saddle.
PROBES = 12
NUDGE = 1e-2  # of each variable's size: near the start, yet clear of its singularity
# Conjugate gradients look for negative curvature until their residual has fallen to less than a
# generic vector has of any direction. These products do that up to a condition number of 1e4.
SADDLE_REDUCTION, KRYLOV_PRODUCTS = 1e-4, 500
FACE_REDUCTION = 1e-2  # of the residual for a step on a box, whose face may still change
ACTIVE_SET_ROUNDS = 4  # the active set may cycle, and the caller checks descent anyway

# Damping
LEAST_DAMPING = 1e-6  # of the metric: nearly Newton's step, yet regular
SLIGHT_DAMPING = 1e-3  # under which a step is still about Newton's
DAMPING_FACTOR = 8  # by which it rises for the inertia, as in IPOPT, and falls after an easy step
DAMPING_TRIES = 40  # 8**40 spans every curvature that a finite model can have
EASY_TRIES = 2  # of a line search

# The box method
STEP_OVERHEAD = 8  # gradients that a direct step costs beside its Hessian and its factors
TRUNCATED_ROUND = 100  # gradients that a step by conjugate gradients costs
WORTHWHILE = 0.1  # a costly step must cut the error to this share, or a round follows

# Fits
RADIUS = 0.5  # of each variable's size, so that no one step takes it to zero
GOOD_RATIO = 0.75  # of actual to predicted reduction; under 1 − this it is poor (Moré, 1978)
FIT_ROUND = 16  # steps on a box, after which slow ones may be due to large residuals
SLOW_STEPS = 4  # the same with constraints, counting those that do not halve the error

# Quasi-Newton curvature
PAIRS = 12  # that the limited-memory model keeps
POWELL = 0.2  # of the model's curvature along a step, which an update leaves at least
AGREEMENT = 2  # curvatures within this factor of each other agree
LONGER = 100  # a difference is taken again over a step this much longer, which shows its noise

# The interior method's start, and its restoration
COLD_MARGIN, WARM_MARGIN = 0.03, 1e-3  # inside the bounds; more can leave a steep model's range
CLEAR_GAP = 1e-6  # a feasible start that is this far from its limits stays where it is
FIRST_BARRIER = 0.1  # μ as a share of the gradient, as in IPOPT
FIRST_BARRIER_INFEASIBLE = 0.02  # until x is feasible μ falls slowly, and could outweigh f
WARM_BARRIER = 1e-7  # only so that no multiplier is zero
JUMP = 1.5  # Mehrotra's: times the most by which the first step overshoots a limit
FARTHEST = 10  # scales that a limit counts as away at most, so that a flat one cannot dominate
RESTARTS = 8  # the last jump is four times the size of x
ALIKE = 1e-2  # the share by which the violations at one minimum may differ
HEADWAY = 0.1  # the share of the violation that a full step, or PATIENCE short ones, must remove

# Its barrier parameter μ
STATIONARITY_SHARE = 3e-3  # of the dual error; a smaller μ would make x cling to a constraint
SURE_FALL = 0.2  # to which μ may fall regardless while the steps are Newton's own, as in IPOPT
INFEASIBLE_FALL = 0.5  # the least before x is feasible, which leaves room to get there early
HELD_RESIDUAL = 3e-3  # of μ, in their scales; without an interior, z grows as μ over the residual
MOST_RISE = 3  # in one damped step, toward what the steps gain
GAP_SHARE = 0.1  # of the tolerance for all gaps' costs, and of its product for a far gap
BARRIER_CURVATURE = 100  # times the duality gap: what the barrier may add where no limit is active

# Its steps
CORRECTORS, BAND = 2, 10  # Gondzio's: their number, and how far a product may stray from μ
STRETCH, REACH = 1.5, 0.2  # they aim at a step of 1.5α + 0.2, while α_primal·α_dual < 1/2
PROBE_SOLVES = 4  # of inverse iteration; more while a negative curvature is yet to be found
LEAST_KEPT, MOST_KEPT = 1e-4, 1e-2  # limits on 1 − τ, the share of a gap that a step must leave
KEPT_FOR_BENDS = 0.05  # and the share that a step of one scale leaves, for its corrections
NEARLY_MET = 1e-3  # residuals, in their scales, that the corrections of one step can close
CONTRACTION = 0.8  # of each second-order correction
DRIFT = 0.25  # the share of its predicted value by which a gap may miss it
MOST_OVER_SIZE = 3  # times a variable's largest size, beyond which its scale does not damp it
