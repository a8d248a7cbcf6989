"""The settings of the choice of steps, each with its reason.

They trade one kind of problem against another, so run the benchmarks after changing one.
"""


class LADDER:
    """For oracles that repeat exactly."""

    # Steps are shares of an input's size, which is its `x_scale`, its column's spread or `abs(x)`.
    ratio = 6.91  # of two rungs. No low power of it is whole, so that a period cannot hide
    least_ratio = 1.3  # a rung that is closer than this to the last tells nothing new
    rungs_at_once = 4  # with the first two, one such round arrives at `near`
    rungs_if_flat = 2, 4, 5, 6
    near = 0.05  # jumps within this distance on both sides make a sloped function a staircase
    least_ulps = 4096  # of x: detail that is finer still is taken as computational noise
    deepest = 1e-30  # the narrowest step, where no last digit of x sets a limit
    least_size = 1e-12  # of the reach: an input this small is as likely 0 as in tiny units
    negligible = 1e-140  # an input this small is 0, since the square of a step would underflow
    length_per_step = 300.0  # about the length over which a function bends, in its best steps

    rounding = 64.0  # times the last digit: what a short calculation may lose
    clean = 1e-8  # of a rung's change: a smaller misfit is taken as lost digits, not as a feature
    lost_digits = 1e5  # times the last digit: the most that a long calculation is taken to lose
    single_precision = 16.0  # times float32's last digit: grain up to this is mere arithmetic
    n_for_grain = 3  # the pairs of rungs that measure it. Wider ones would measure the bend
    agreement = 4.0  # errors: the half-width of the intervals that must meet in Lepski's rule
    ragged = 16.0  # times the rounding: a difference between rungs that must grow with the step
    converged = 1e-3  # the relative error above which a direction is left to the step model
    converged_if_single = 0.1  # likewise in single precision, where a faint slope has few digits
    precise = 1e-9, 1e-7  # the relative error of a slope, and of a curvature, that ends the climb
    piloted = 1e-6  # stands for `clean` and `precise`, once a pilot has found no staircase

    departure = 0.01  # of the change: a smaller jump could hardly alter the trend
    fewest_cuts, most_cuts = 3, 6  # into four: a ramp narrower than the third passes for a jump
    vanished = 1 / 30  # of the first departure: no single jump among so few treads is smaller
    wide_tread = 0.1  # with treads this wide, there are too few for the step model to fit a slice
    tread_error = 0.25, 0.5  # the relative error of the trend there, with two edges and with one
    as_if_rounded = 0.1  # how near a tread's width and edge must be to those of `int` or `round`


class SEARCH:
    """For the rounds of the step model."""

    repeats_at_x = 4, 32  # the fewest and the most, where the budget allows
    quiet = 3.0  # deviations of one value: a step with no more change than this ends the descent
    descent, descent_at_once = 5.0, 4  # the ratio of its steps, and the most in one round
    direct_descent = 6.0  # the most by which a round may go below the least ``delta`` so far
    refuted = (
        1e-4  # a contrast that a hypothesis gave no more than this probability ends its window
    )
    faint_grain = 2.0  # deviations of one value: grain up to this needs no evidence of a staircase
    rare_kurtosis = 12.0  # the kurtosis of events with a probability of about 1 in 12
    near_share = 0.4  # of an input's size: a step that would resolve a feature of that size
    most_overshoot = 20.0  # of a step over that size. Beyond it, the input is merely near 0
    # An oracle is taken as exact only after this share of the budget, up to so many evaluations.
    # Under common random numbers, the second case, it is known to draw some, and events are rarer.
    rare_events = (0.3, 420), (0.9, 2500)


class PILOTED:
    """For rows whose steps a pilot has chosen."""

    # With noise: the steps over the main one, and their shares of the runs. The widest shows the
    # bias, and the narrowest a row that bends far sooner. In no simple ratio can a period hide.
    steps = 0.13, 1.0, 1.85
    shares = 0.03, 0.8, 0.17
    fewest_for_narrowest = 6  # runs
    # Without noise each run has its own step, since only a new one averages the grain.
    distinct_steps, most_distinct = (0.6, 1.4), 10
    widening = 2.5  # of the step that weighed most at the pilot's rows
    fewest_showing = 0.25  # of those rows: if a slope shows in so many, the others have no say
    one_sided_narrowing = 2.0  # for a one-sided strategy, whose bias is larger
    # The prior deviations of the two terms of the bias, in standard errors of the plain mean
    # quotient. The value uses the first pair, and the check of its bias the second.
    usual_bias, any_bias, any_lopsided_bias = (0.5, 0.3), (1e5, 1e5), (1e5, 0.6)
    corrected_beyond = 2.0  # standard errors: a bias that shows so clearly is taken off
    next_term = 0.1  # of that correction: the standard error for the terms that it leaves out
    unlike = 1e-3  # a row goes on alone if its misfit has no more than this probability
    negligible = 1e-6  # unless its relative error is below this anyway
