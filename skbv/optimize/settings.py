"""The constants of `skbv.minimize` and `skbv.least_squares`, each with its reason.

The optimizer works in *rounds*. A round evaluates the simulator (the *oracle*) at the current point
x (the *centre*) and in an ellipsoid around it. A polynomial (the *surface*) is fitted to the latest
rounds, and the centre takes a *step* towards its minimum. A *check* is a round that tests the final
point. `descent.iteration` states the algorithm. The comments below use these terms:

- A *radius* is a distance from the centre, on a scale where a typical sampled point has radius 1.
- A *width* is the root mean square move of one input in the ellipsoid. The *first widths* are
  those with which the search begins.
- A *row* is one observation of the regression, with its repeats. *Misfit* is lack of fit.
- The *growth* of a variance is the power of the radius with which it grows: 0 for steady noise, 2
  or 3 under common random numbers, and 6 for misfit.
- A *gain* is a decrease of the objective. The *resolution* is an upper confidence limit on the
  gain that is still possible near x.
- A *stochastic* constraint is one that only the oracle can measure. A step stays a safety *margin*
  inside it, so that the point is likely to pass the check.
- An *event* is a repeat that differs from the usual value at its point. Outliers are *balanced* if
  they are symmetric about the other values.
"""

import numpy as np

# Evidence. A name that starts with Z is a number of standard errors or standard deviations.
CONFIDENCE = 0.95  # This is the level of every confidence limit that a result states.
Z_CLEAR = 3.0  # An effect counts once it stands out by this many standard errors.
Z_OUTLIER = 6.0  # Normal noise never reaches this many standard deviations.
ZERO_VARIANCE = 1e-60  # This variance stands for zero, and its powers stay finite.

# Calculations that run no simulation.
DIFFERENCE_STEP = np.finfo(float).eps ** 0.25  # This relative step suits second differences too.
MOST_ITERATIONS = 50  # SLSQP and Newton's projections converge long before this, or never.
RANK_TOLERANCE = 1e-6  # Differences cannot tell normals apart whose angle is less than this.
MILP_NODES = 20_000  # The search for an integer start gives up after a few seconds.
CONSTRAINT_TOLERANCE = 1e-12  # As a share of a constraint's terms, this is well above rounding.
# A constraint is tested for linearity at each of these distances, in first widths.
TRIAL_DISTANCES = np.geomspace(0.03, 300, 24)

# How many inputs each part of the model can afford.
ALWAYS_ALL_PRODUCTS = 20  # Up to this many inputs, the surface has every product of two.
MOST_FOR_PRODUCTS = 40  # Up to this many, it has them if the rows suffice; more are too slow.
# With more inputs the ellipsoid stays along the axes, since its matrices would take longer than the
# fit.
MOST_TO_ROTATE = 80
MOST_FOR_CUBICS = 200  # With more, too few rows fit in memory to determine the cubic terms.
N_SECANTS = 3  # Without all products, the curvature is learned along this many past steps.
MOST_TO_ENUMERATE = 6  # The 3**6 neighbours of this many integers take little time.

# The rows of the regression.
N_CELLS = 8  # A row's repeats are averaged in at most this many groups, so its size is fixed.
# A fit may use at least this many rows. Large rounds repeat their points, so these rows hold most
# of the evaluations.
LEAST_WINDOW = 600
# It uses at most this many, since its time grows as the cube of its rows or terms, whichever are
# fewer.
MOST_WINDOW = 2000
NEAR_RADIUS = 1.5  # Points are drawn within this radius.
FAR_RADIUS = 12.0  # Beyond this radius a row's weight is too small to matter.
BANDWIDTH = 1.8  # Misfit that the noise hides is still a bias, so weights halve at this radius.
TAPER_POWER = 10  # Beyond the bandwidth, weights fall faster than the highest term grows.

# Fitting the surface. Variances are in squares of a typical change of the values.
FIRST_VARIANCE = 0.01  # The first pass needs a guess of the noise and of the lack of fit.
FLAT_PRIOR = 1e4  # A coefficient with this prior variance is not shrunk.
LEAST_ERROR = 1e-5  # A smaller standard deviation would make the normal equations singular.
N_PASSES = 4  # Weights and priors have converged after this many passes of the fit.
MANY_TERMS = 250  # From this many terms, half as many passes must do.
# More passes follow while each cuts the variance to below this share, as happens when the oracle
# has no noise.
STILL_FALLING = 0.5
EXTRA_PASSES = 4  # They then stop at this multiple of their usual number.
MOST_PRIMAL_TERMS = 1000  # With more terms, and fewer rows than terms, the dual form is faster.
N_VARIANCE_STEPS = 8  # The variance components have converged after this many updates.
MISFIT_GROWTH = 6  # A quadratic's error grows as the radius cubed, and its square as this power.
PLAIN_GROWTH = 3  # Noise under common random numbers can grow this fast, so only more is suspect.
# The variance of the noise may grow as at most this multiple of the squared fitted height above the
# minimum. Without a limit, a height that is only noise would explain any variance.
MOST_RELATIVE_VARIANCE = 4.0
NOISE_LEVEL = 0.995  # Repeats put an upper confidence limit of this level on steady noise.
CHANCE_DEVIANCE = 2.0  # Absent variance components lower the deviance about this much by chance.
# The first term that the surface omits is taken as at least this share of the cubic term.
LEAST_BIAS = 0.4
# A principal component of the outputs is scaled as if it had at least this share of an output's
# spread, since scaling up a smaller one would magnify rounding.
LEAST_SPREAD = 0.1

# Outliers and rare events.
HALF_WEIGHT = 3.5  # A trimmed fit gives half weight to a value this many deviations out.
Z_ASYMMETRY = 2.5  # Symmetric outliers pass this signed-rank statistic one time in a hundred.
LEAST_SIGN_SHARE = 0.25  # That test is weak on few outliers, so each sign needs this share too.
MOST_OUTLIERS = 100  # The records of outliers and of failed points keep this many.
CONVINCING_OUTLIERS = 30  # A shorter record that looks balanced may yet prove otherwise.
# Outliers count as rare costs if their part of the root mean square residual exceeds this many
# standard deviations of the other values. Skewed noise has less; a lognormal has about 3.
DOMINANT_TAIL = 10.0
SIZE_TREND_LEVEL = 0.01  # This is the level of the test that outliers' sizes depend on x.
# This is the level of the test that rare costs change the slope of the mean. It rejects readily,
# since the mean is what must be minimized.
HAUSMAN_LEVEL = 0.1
FEW_REPEATS = 10  # The scatter of fewer repeats may be far below the noise.
RARE_RATE = 0.25  # If a larger share of repeats are events, every fit sees the noise by itself.
LEAST_EVENT = 1e-9  # A difference below this share of the first round's changes is rounding.
MOST_SUSPECTS = 20  # A check runs this many earlier points again, to see whether they were events.
# If events show once the widths are below this share of the first widths, the search restarts.
NARROW_SHARE = 0.01
# A value counts as a failure if it exceeds that at the centre by this many times the usual change.
PENALTY_FACTOR = 1e4

# The first ellipsoid.

# A first width is this share of the range between the bounds. It is wide, so that the search sees
# the broad shape before the detail.
SHARE_OF_RANGE = 0.2
SHARE_OF_SIZE = 0.3  # Without useful bounds, a first width is this share of the input's size.
LOOSE_BOUNDS = 100.0  # Bounds this many times wider than the start say nothing of its scale.
# An input of unknown scale is tried up to this many powers of ten below and above its start.
DECADES_BELOW, DECADES_ABOVE = 3, 15
MANY_ROUNDS = 10  # With a smaller max_rounds, no round can be spared for that.
# Those trials may take this share of the budget if an input starts far below its first width.
DECADES_SHARE = 0.25
MOST_LOG_FACTOR = 100.0  # One move on a logarithmic scale is limited, since it could overflow.

# Starting from earlier runs.
WARM_STEPS = 8  # Steps that use only the earlier runs have converged after this many.
RUNS_PER_TERM = 1.5  # Meanwhile the ellipsoid holds this many of them for each term of the surface.

# The limits of a width.
INTEGER_WIDTH = 0.8  # At this width most draws still round to a neighbouring integer.
MOST_OF_RANGE = 0.4  # With a width above this share of the range, the bounds would cut most draws.
# An input that has no effect widens no further than this multiple of its first width (or of 1, if
# that is larger), plus its distance from the start.
MOST_WIDENING = 300.0

# The shape and size of the next ellipsoid.

# One round stretches each axis by a factor in this range. It may shrink faster than it grows, since
# too narrow an ellipsoid is the lesser fault.
STRETCHES = 0.25, 2.0
MOST_FACTOR = 4.0  # The whole ellipsoid widens by this factor at most.
# The ellipsoid is multiplied by this factor when it has proved too wide, and divided by it when all
# its values are equal.
SHRINK = 0.5
SLOPE_FLOOR = 0.1  # A curvature below this share of the slope says little about the shape.
BREAK_EVEN = 2.0  # At this growth of the variance, widening leaves the slope's error unchanged.
WIDENING_RATE = 0.3  # The log of the size rises by this for each unit of growth below BREAK_EVEN.
STEP_COVER, ERROR_COVER = 0.5, 2.0  # The ellipsoid spans this much of the step and of its error.
# Widening cures the error of steady noise, but not that of growing noise, and it worsens misfit. So
# the largest factor that the step's error may ask for falls with the growth. It is interpolated
# between the growths in the first tuple and the factors in the second.
MOST_FOR_ERROR = (BREAK_EVEN, 4, 4.5, MISFIT_GROWTH), (1.5, 1.0, 0.75, 0.7)
# To make the slope more precise, the ellipsoid widens by a factor of at most 1 plus this multiple
# of the radius of the step's error.
WIDENING_PER_ERROR = 3.0
LARGE_NOISE = 10.0  # Noise above this many typical changes of the values widens the ellipsoid.
SMALL_ERROR = 0.09  # A step's error of this radius costs little beside a constraint's margin.
EDGE_WIDTHS = 2.5  # A failure within this many widths shows that x lies at an edge of the domain.
# If a larger share of the points fail, the cause is too wide an ellipsoid, and not an edge near x.
MOSTLY_FAILED = 0.6

# The points of a round.
RADII = 0.5, 1.3  # The radii vary, so that a cubic term can be told from the slope.
CENTRE_SHARE = 0.12  # This share of a round repeats the centre, to tell noise from misfit.
# A function of several means needs more, since its slope depends on the means at the centre.
COMPOSITE_SHARE = 0.4
CONSTRAINT_SHARE = 0.55  # A stochastic constraint that binds needs more still.
LEAST_DISTINCT = 24  # A large round has this many distinct pairs, and repeats cost the fit nothing.
# A move that a bound cuts short is multiplied by a random factor between this and 1, so that such
# points do not pile up.
LEAST_OF_CUT = 0.8
PROBE_SCALES = 0.1 ** np.arange(4)  # A check probes each axis at these shares of its first width.

# The size of a round.
LEAST_BUDGET = 20  # This pays for a round that leads to a step, and for one that checks it.
LEAST_ROUND = 8  # A round needs two repeats and three pairs.
# A round that leads to a step is held to this share of the budget, so that there are several steps.
# It takes more to reach LEAST_ROUND, to spend the budget within max_rounds, or to use up a
# remainder.
LARGEST_ROUND = 0.1
ROUND_GROWTH = 1.25  # Rounds grow by this factor while steps are weak, and shrink while strong.
# A step is weak or strong if its predicted gain is below or above these multiples of the gain that
# noise alone would show.
WEAK_GAIN, STRONG_GAIN = 3.0, 10.0
SLOW_SHRINKING = 0.75  # An ellipsoid that shrinks faster makes headway without larger rounds.
RESTART_GROWTH = 1.5  # Rounds grow by this factor on a plateau, and at each restart.
# The final check may take this share of the budget, which minimizes a stochastic constraint's
# margin.
CHECK_SHARE = 0.55
# The margin gives this probability of passing that check. A higher one would cost a wider margin.
ASSURANCE = 0.79
MOST_REPEATS = 120  # Fewer repeats of a converged point would miss an event of one in twenty.
REPEATS_SHARE = 0.05  # They are wasted on an exact function, so they take this share at most.
RANDOM_REPEATS = 600  # An oracle that takes rng or seed gets these, which show one event in 200.

# The step.

# Damped Newton steps of up to these radii are compared.
STEP_RADII = np.array([0.1, 0.25, 0.5, 1, 1.5, 2.5, 4, 8, 16])
# A curvature is raised to this many standard errors of the slope, so that noise alone moves x by
# only part of a width.
LEAST_CURVATURE = 2.0
Z_STEP = 0.5  # This many standard errors are added to each step's predicted value.
# Inputs that show no effect are held fixed only if the curvature along some input exceeds this many
# standard errors of its slope.
CLEAR_EFFECT = 30.0
# The objective may be infinite on a bound, so under noise a step covers at most this share of the
# way to it.
APPROACH_SHARE = 0.75
LANDING_WIDTHS = 0.15  # A step may land on a bound that is within this many widths.
RETREAT_RADIUS = 2.0  # After a step has been taken back, the next has at most this radius.
# A step pays this penalty for each unit by which it breaks a stochastic constraint, on a scale
# where all slopes are about 1.
ELASTIC_PRICE = 100.0

# Stopping, and the claim of success.
LEAST_ROUNDS = 3  # The first rounds may be far too wide to show anything.
MOST_IDLE = 12  # Without noise, the search has stalled after this many rounds with no better value.
# If the minimum is 0, what is left to gain never falls below the rounding error of the values. So
# the search also converges once it is below SMALL_GAIN times the gain so far, while the median
# input moves by less than SMALL_STEP times its first width.
SMALL_GAIN, SMALL_STEP = 1e-17, 1e-6
# As x converges, a smooth function's misfit falls below this share of a typical change of its
# values. A larger misfit suggests a kink.
ROUGH_MISFIT = 0.03
RESTART_SCALE = 0.1  # A descent that stalled on a kink starts again at this share of first widths.
# A minimum counts as located if the resolution is below this share of the noise, and of the
# objective's mean rise from x to radius 1.
LOCATED_SHARE = 0.05
Z_GAIN = 1.5  # It takes a gain of this many standard errors to report a point other than the start.
USEFUL_SHARE = 0.1  # A resolution above this share of the gain is too coarse to claim success.
NEGLIGIBLE_SHARE = 1e-6  # A smaller share of the gain is no reason to restart, or to fail.
LARGEST_VALUE = 1e100  # Beyond this value, variances would soon overflow.

# Least squares.
MOST_PARAMETERS = MOST_TO_ROTATE  # The parameters' covariance needs an ellipsoid that rotates.
FIT_LEVEL = 0.001  # The goodness-of-fit test rejects a correct model with this probability.
