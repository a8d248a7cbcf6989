"""The optimizer's constants, each with its reason.

A *radius* is measured in the sampling ellipsoid, where a typical point has radius 1. A *width* is
the root mean square move of one input. The *growth* of a variance is the power of the radius with
which it grows: 0 for steady noise, 2 or 3 under common random numbers, and 6 for lack of fit.
"""

import numpy as np

# Evidence. A name that starts with Z is a number of standard errors or standard deviations.
CONFIDENCE = 0.95  # The level of every bound that a result states.
Z_CLEAR = 3.0  # An effect counts once it stands out by this many standard errors.
Z_OUTLIER = 6.0  # Normal noise never reaches this many standard deviations.
ZERO_VARIANCE = 1e-60  # This variance stands for zero, and its powers stay finite.

# Calculations that run no simulation.
DIFFERENCE_STEP = np.finfo(float).eps ** 0.25  # This relative step suits second differences too.
MOST_ITERATIONS = 50  # SLSQP and Newton's projections converge long before this, or never.
RANK_TOLERANCE = 1e-6  # Differences cannot tell normals apart whose angle is less than this.
MILP_NODES = 20_000  # The search for an integer start gives up after a few seconds.
CONSTRAINT_TOLERANCE = 1e-12  # As a share of a constraint's terms, this is well above rounding.
TRIAL_DISTANCES = np.geomspace(0.03, 300, 24)  # In first widths; linearity is tested at each.

# How many inputs each part of the model can afford.
ALWAYS_ALL_PRODUCTS = 20  # Up to here the polynomial has every product of two inputs.
MOST_FOR_PRODUCTS = 40  # Up to here it has them once the rows suffice; beyond, they are too slow.
MOST_TO_ROTATE = 80  # Beyond, the ellipsoid's matrices would take longer than the fit.
MOST_FOR_CUBICS = 200  # Beyond, too few rows fit in memory to determine the cubic terms.
N_SECANTS = 3  # Without all products, the curvature is learned along this many past steps.
MOST_TO_ENUMERATE = 6  # The 3**6 neighbours of this many integers take little time.

# The rows of the regression.
N_CELLS = 8  # The repeats of a point are averaged down to this many, so that a row has one size.
LEAST_WINDOW = 600  # Large rounds repeat their points, so this many rows hold most evaluations.
MOST_WINDOW = 2000  # The time of a fit grows as the cube of its rows or terms, whichever are fewer.
NEAR_RADIUS = 1.5  # Points are drawn within this radius.
FAR_RADIUS = 12.0  # Beyond this radius a row's weight is too small to matter.
BANDWIDTH = 1.8  # Lack of fit that the noise hides is still a bias, so weights halve here.
TAPER_POWER = 10  # Beyond the bandwidth, weights fall faster than the highest term grows.

# Fitting the surface. Variances are in squares of a typical value.
FIRST_VARIANCE = 0.01  # The first pass needs a guess of the noise and of the lack of fit.
FLAT_PRIOR = 1e4  # A coefficient with this prior variance is not shrunk.
LEAST_ERROR = 1e-5  # A smaller standard deviation would make the normal equations singular.
N_PASSES = 4  # Weights and priors have settled after this many passes.
MANY_TERMS = 250  # From this many terms, half as many passes must do.
STILL_FALLING = 0.5  # The passes go on while the variance falls below this share, as if exact.
EXTRA_PASSES = 4  # They then stop at this multiple of their usual number.
MOST_PRIMAL_TERMS = 1000  # With more terms, and fewer rows than terms, the dual form is faster.
N_VARIANCE_STEPS = 8  # The variance components have settled after this many updates.
MISFIT_GROWTH = 6  # A quadratic misses a smooth function by the cube of the radius.
PLAIN_GROWTH = 3  # Noise is plain if it grows no faster than that of common random numbers.
MOST_RELATIVE_VARIANCE = 4.0  # Without a limit, a height that is only noise explains any variance.
NOISE_LEVEL = 0.995  # Repeats put an upper confidence limit of this level on steady noise.
CHANCE_DEVIANCE = 2.0  # Variance components that are absent explain about this much by chance.
LEAST_BIAS = 0.4  # The first term that is not fitted is at least this share of the cubic.
LEAST_SPREAD = 0.1  # Whitening a component with less of an output's spread magnifies rounding.

# Outliers and rare events.
HALF_WEIGHT = 3.5  # A trimmed fit gives half weight to a value this many deviations out.
Z_ASYMMETRY = 2.5  # Symmetric outliers pass this signed-rank statistic one time in a hundred.
LEAST_SIGN_SHARE = 0.25  # That test is weak on few outliers, so each sign needs this share too.
MOST_OUTLIERS = 100  # The records of outliers and of failed points keep this many.
CONVINCING_OUTLIERS = 30  # A shorter record that looks balanced may yet prove otherwise.
DOMINANT_TAIL = 10.0  # Skewed noise has a lighter tail than this; a lognormal's is about 3.
SIZE_TREND_LEVEL = 0.01  # The level of the test that the outliers' sizes depend on their place.
HAUSMAN_LEVEL = 0.1  # The test that they tilt the mean is lenient, since the mean is the aim.
FEW_REPEATS = 10  # The scatter of fewer repeats may be far below the noise.
RARE_RATE = 0.25  # If a larger share of repeats differ, every window shows the noise by itself.
LEAST_EVENT = 1e-9  # A difference below this share of the first round's changes is rounding.
MOST_SUSPECTS = 20  # A check runs this many earlier points again, to see whether they were events.
NARROW_SHARE = 0.01  # Below this share of the first widths, newly seen noise forces a restart.
PENALTY_FACTOR = 1e4  # A value this many times further above the centre's than usual is a failure.

# The first ellipsoid.
SHARE_OF_RANGE = 0.2  # It is wide, so that the search sees the broad shape before the detail.
SHARE_OF_SIZE = 0.3  # Without useful bounds, a first width is this share of the input's size.
LOOSE_BOUNDS = 100.0  # Bounds this many times wider than the start say nothing of its scale.
DECADES_BELOW, DECADES_ABOVE = 3, 15  # An input of unknown scale is tried this far from its start.
MANY_ROUNDS = 10  # With a smaller max_rounds, no round can be spared for that.
DECADES_SHARE = 0.25  # A start far below its bounds is worth this much of the budget to try so.
MOST_LOG_FACTOR = 100.0  # One move on a logarithmic scale is limited, since it could overflow.

# Starting from earlier runs.
WARM_STEPS = 8  # The steps on their values alone have settled after this many.
RUNS_PER_TERM = 1.5  # Meanwhile the ellipsoid holds this many of them for each term of the surface.

# The limits of a width.
INTEGER_WIDTH = 0.8  # At this width most draws still round to a neighbouring integer.
MOST_OF_RANGE = 0.4  # With more of the range between the bounds, they would cut off most draws.
MOST_WIDENING = 300.0  # An input that has no effect widens no further than this multiple.

# The shape and size of the next ellipsoid.
STRETCHES = 0.25, 2.0  # One round stretches within these factors; too narrow is the lesser fault.
MOST_FACTOR = 4.0  # The whole ellipsoid widens by this factor at most.
SHRINK = 0.5  # It shrinks so when it has proved too wide, and grows so when it shows nothing.
SLOPE_FLOOR = 0.1  # A curvature below this share of the slope says little about the shape.
BREAK_EVEN = 2.0  # At this growth of the variance, widening leaves the slope's error unchanged.
WIDENING_RATE = 0.3  # The log of the size changes so for each unit of growth below break-even.
STEP_COVER, ERROR_COVER = 0.5, 2.0  # The ellipsoid spans this much of the step and of its error.
# Widening cures the error of steady noise, but not that of growing noise, and it worsens misfit.
# So the factor that the step's error may ask for falls with the growth, through these points.
MOST_FOR_ERROR = (BREAK_EVEN, 4, 4.5, MISFIT_GROWTH), (1.5, 1.0, 0.75, 0.7)
WIDENING_PER_ERROR = 3.0  # For precision alone it widens by at most this many errors of the step.
LARGE_NOISE = 10.0  # Noise of more than this many typical values calls for a wider look.
SMALL_ERROR = 0.09  # A step's error of this radius costs little beside a constraint's margin.
EDGE_WIDTHS = 2.5  # A failure within this many widths shows that x lies at an edge of the domain.
MOSTLY_FAILED = 0.6  # If more points fail, the ellipsoid is too wide, and x is near no edge.

# The points of a round.
RADII = 0.5, 1.3  # The radii vary, so that a cubic term can be told from the slope.
CENTRE_SHARE = 0.12  # These repeats of the centre tell noise from lack of fit.
COMPOSITE_SHARE = 0.4  # More are needed where the means at the centre set the objective's slope,
CONSTRAINT_SHARE = 0.55  # and more still where they decide a stochastic constraint.
LEAST_DISTINCT = 24  # A large round has this many distinct pairs, and repeats cost the fit nothing.
LEAST_OF_CUT = 0.8  # Moves that a bound cuts short are spread from this share up, not piled up.
PROBE_SCALES = 0.1 ** np.arange(4)  # A check probes each axis at these shares of its first width.

# The size of a round.
LEAST_BUDGET = 20  # This pays for a round that leads to a step, and for one that checks it.
LEAST_ROUND = 8  # A round needs two repeats and three pairs.
LARGEST_ROUND = 0.1  # No round takes more of the budget, so that there are always several steps.
ROUND_GROWTH = 1.25  # Rounds grow by this factor while steps are weak, and shrink while strong.
WEAK_GAIN, STRONG_GAIN = 3.0, 10.0  # These are multiples of the gain that noise alone would show.
SLOW_SHRINKING = 0.75  # An ellipsoid that shrinks faster makes headway without larger rounds.
RESTART_GROWTH = 1.5  # Rounds grow by this factor on a plateau, and at each restart.
CHECK_SHARE = 0.55  # This share of the budget for the final check minimizes a constraint's margin.
ASSURANCE = 0.79  # A higher probability of passing that check would cost a wider margin.
MOST_REPEATS = 120  # Fewer repeats of a converged point would miss an event of one in twenty.
REPEATS_SHARE = 0.05  # They are wasted on an exact function, so they take this share at most.
RANDOM_REPEATS = 600  # An oracle that takes rng or seed gets these, which show one event in 200.

# The step.
STEP_RADII = np.array([0.1, 0.25, 0.5, 1, 1.5, 2.5, 4, 8, 16])  # Steps this long are compared.
LEAST_CURVATURE = 2.0  # With this many errors of the slope, noise moves x by part of a width.
Z_STEP = 0.5  # This many standard errors are added to each step's predicted value.
CLEAR_EFFECT = 30.0  # Inputs are held as idle only while another's effect is this many errors.
APPROACH_SHARE = 0.75  # A bound may hide a pole, so a step covers this share of the way to it,
LANDING_WIDTHS = 0.15  # until it is within this many widths.
RETREAT_RADIUS = 2.0  # After a step has been taken back, the next is no longer than this.
ELASTIC_PRICE = 100.0  # The penalty for breaking a constraint, where all slopes are about 1.

# Stopping, and the claim of success.
LEAST_ROUNDS = 3  # The first rounds may be far too wide to show anything.
MOST_IDLE = 12  # An exact search has stalled after this many rounds without a better value.
# Rounding never ends a search whose minimum is 0. These shares of the gain and first widths do.
SMALL_GAIN, SMALL_STEP = 1e-17, 1e-6
ROUGH_MISFIT = 0.03  # A smooth function's misfit, over its spread, falls below this as x converges.
RESTART_SCALE = 0.1  # A descent that stalled on a kink starts again at this share of first widths.
LOCATED_SHARE = 0.05  # A resolution below this share of the noise and the rise locates a minimum.
Z_GAIN = 1.5  # It takes a gain of this many standard errors to give up x0.
USEFUL_SHARE = 0.1  # A resolution above this share of the gain is too coarse to claim success.
NEGLIGIBLE_SHARE = 1e-6  # A smaller share of the gain is no reason to restart, or to fail.
LARGEST_VALUE = 1e100  # Beyond this value, variances would soon overflow.

# Least squares.
MOST_PARAMETERS = MOST_TO_ROTATE  # Their covariance needs an ellipsoid that rotates.
FIT_LEVEL = 0.001  # The test of the misfit blames a right model this often.
