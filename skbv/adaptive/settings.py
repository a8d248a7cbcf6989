"""The tuning constants for choosing finite-difference steps from the data, with their reasons.

They trade one kind of problem against another, so run the benchmarks after changing one. Each class
is a group of constants, and its docstring names the code that uses them and defines its own terms.
These terms are common to all:

- The *oracle* is the user's simulator. It is *exact* if it returns the same value whenever it is
  repeated.
- A *step* is how far an input moves from the point x. A *run* is the few evaluations that give one
  difference quotient, and a *round* is the runs that are made before the next choice of steps.
- A *direction* is an input's axis, or a *mixed* direction for an off-diagonal entry of a Hessian. A
  *slice* is one output along one direction, and a *contrast* is a measured difference of its values
  at one step.
- A *slope* is a first derivative, and a *curvature* a second. A *deviation* is a standard
  deviation.
- An input's *size* is its `x_scale`, or else a guess at that such as ``abs(x)``. Its *length* is
  the distance over which the function bends, and its *reach* is the furthest that it may move.
- *Roughness*, or *grain*, is fine detail that repeats exactly, such as rounding. A *staircase*
  moves in jumps. A *tread*, or *plateau*, is the stretch between two jumps, and the *trend* is the
  smooth function beneath them. A *tie* is a pair of equal values.
- The *step model* is the Bayesian model in `adaptive.model`. It averages over *hypotheses*, each of
  which is a Gaussian process with a *shape* (such as a polynomial or a wave), a length and an
  amplitude.

===========  ======================================================================================
`LADDER`     Extrapolation for exact oracles
`PILOTED`    Many points x that take their steps from a few of them
`EVIDENCE`   What counts as a signal, a staircase or a reason to warn
`NOISE`      The variance of a run
`LENGTH`     The prior for the length scale, and its grid
`PRIOR`      The rest of the Gaussian process's prior
`POSTERIOR`  The average over hypotheses, and its summary
`GRID`       The steps that are allowed
`SEARCH`     The next steps along a direction
`DIRECT`     Oracles that return a biased estimate themselves
`ROUNDS`     How the budget is spread over rounds and inputs
`JOINT`      The model and the design of runs that move many inputs
===========  ======================================================================================

Three tables of constants are not here but beside the formulas that give them their meaning:
`model.shapes.SHAPES`, and the spectra and the rates in `joint_runs.attenuation`. So are guards
against overflow and limits on memory.
"""

from typing import ClassVar

import numpy as np


class LADDER:
    """For `adaptive.ladder`, which extrapolates the quotients of an exact oracle to a step of 0.

    The *ladder* is a geometric sequence of steps, and a *rung* is one of them. It goes down until
    the quotients converge, and up to look for a staircase. The *misfit* of two neighbouring rungs
    is the gap between the parabolas through their points. An input's size is its `x_scale`, its
    spread over the points x, or ``abs(x)``.
    """

    # Neighbouring rungs have this ratio. No low power of it is an integer, so a periodic function
    # cannot look the same at all of them.
    ratio = 6.91
    # A new rung must differ from the last by this ratio, or it would tell nothing new.
    least_ratio = 1.3
    # A round adds up to this many rungs. The first two are placed so that one such round arrives at
    # the step `near`.
    rungs_at_once = 4
    # Ties need no extrapolation, so a direction that is flat at its first two rungs skips ahead.
    # Its next steps are the wider of those two times `ratio` to these powers.
    rungs_if_flat = 2, 4, 5, 6
    # The ladder goes up to this share of the input's size. Jumps within that distance, on both
    # sides of x, make a function a staircase even if it has a slope between them.
    near = 0.05
    # The narrowest step is this many units in the last place of x. Finer detail is taken as
    # computational noise.
    least_ulps = 4096
    # Where x's last digit sets no limit, the narrowest step is this share of the size.
    deepest = 1e-30
    # An input's size is at least this share of its reach. A smaller input is as likely to be 0 as
    # to be in tiny units.
    least_size = 1e-12
    # A function's length is taken to be about this many times its best step.
    length_per_step = 300.0

    # A short calculation may have an error of this many times the value's last digit.
    rounding = 64.0
    # A misfit below this share of a rung's change is taken as lost digits, not as a feature.
    clean = 1e-8
    # A long calculation is taken to have an error of at most this many times the last digit.
    lost_digits = 1e5
    # Grain up to this many times float32's last digit is put down to floating-point arithmetic.
    single_precision = 16.0
    # This many pairs of rungs measure the grain. Wider ones would measure the curvature.
    n_for_grain = 3
    # Lepski's rule accepts a pair of rungs only if its interval meets those of all narrower pairs.
    # An interval reaches this many times the estimated error to each side.
    agreement = 4.0
    # If two rungs' quotients differ by more than this many times their rounding error, the next
    # difference must be larger, as a bias would be. Otherwise the pair is not used.
    ragged = 16.0
    # A direction whose relative error stays above this is left to the step model.
    converged = 1e-3
    # In single precision this relative error is allowed, since a small slope has few digits there.
    converged_if_single = 0.1
    # The ladder stops seeking a better step at these relative errors, for a slope and a curvature.
    precise = 1e-9, 1e-7
    # This replaces `clean` and `precise` if a pilot at other points x has found no staircase.
    piloted = 1e-6

    # A departure from the parabola near x is ignored below this share of the change, since a jump
    # of that size could hardly alter the trend.
    departure = 0.01
    # The search for a jump cuts an interval into four and keeps one part, at least and at most this
    # many times. So a ramp that is narrower than a part of the third cut passes for a jump.
    fewest_cuts, most_cuts = 3, 6
    # That search follows the function's departure from the parabola that fits it close to x. Unless
    # the function is flat there, a part is passed over if the departure grows across it by less
    # than this share of its growth across the whole first interval. That interval holds only a few
    # jumps, so none of them is so small.
    vanished = 1 / 30
    # Treads of this share of the input's size or more are too few for the step model to fit a
    # trend. The trend is taken from the jumps at the edges of x's own tread instead.
    wide_tread = 0.1
    # That trend has the first relative error if both edges are found, and the second if one is.
    tread_error = 0.25, 0.5
    # A tread whose width and edge are this near to those of `int` or `round` gets a warning.
    as_if_rounded = 0.1


class PILOTED:
    """For `adaptive.piloted`, which differentiates at many points x, the *rows* of a table.

    Steps are searched for at only a few *pilot rows*. They give each input a *main step*, and every
    row then makes its runs at fixed multiples of that.
    """

    # Under noise, a row takes these multiples of the main step. The widest shows the bias, and the
    # narrowest shows whether the row bends far sooner than the pilot rows. They have no simple
    # ratio, so a periodic function cannot look the same at all of them.
    steps = 0.13, 1.0, 1.85
    # Those steps get these shares of the runs.
    shares = 0.03, 0.8, 0.17
    # With fewer runs than this for each input, the narrowest step is left out.
    fewest_for_narrowest = 6
    # Without noise only a new step averages the grain, so each run has its own step. These span
    # this range of multiples of the main step, and there are at most this many.
    distinct_steps, most_distinct = (0.6, 1.4), 10
    # The step model knows little of the curvature from one row, and so chooses cautious steps. The
    # main step is therefore between these multiples of the pilot rows' steps.
    narrowing, widening = 0.5, 2.5
    # Within that range, it is this share of a row's length scale, times the cube root of the
    # relative error of its slope.
    in_lengths = 0.8
    # An input's main step is this quantile of the steps that suit the pilot rows.
    step_quantile = 0.3
    # A step is not widened if it found a staircase's trend to this relative error.
    close = 0.03
    # If an input's slope is significant in at least this share of the pilot rows, only those rows
    # set its step.
    fewest_showing = 0.25
    # A one-sided strategy has a larger bias, so its step is divided by this.
    one_sided_narrowing = 2.0
    # A run that moves up by a and down by b has a bias with terms in ``a - b`` and
    # ``a² - a b + b²``. Each pair holds the prior deviations of these two terms, in standard errors
    # of the plain mean quotient. The estimate uses the first pair. The check of its bias uses the
    # second, or the third if a and b differ, since the two terms cannot then be told apart.
    usual_bias, any_bias, any_lopsided_bias = (0.5, 0.3), (1e5, 1e5), (1e5, 0.6)
    # A bias of more than this many standard errors is subtracted, in part if it is not much more.
    corrected_beyond = 2.0
    # The terms that this correction leaves out get a standard error of this share of the
    # correction.
    next_term = 0.1
    # Where the quotients at the two widest steps differ by the first share of their size, those
    # terms are taken to be as large as that gap. They are at most the second multiple of the gap.
    diverging, most_gaps = 0.35, 2.0
    # A row gets its own search for steps if its runs' lack of fit has a p-value below this.
    unlike = 1e-3
    # A row is spared that search if its relative error is below this anyway.
    negligible = 1e-6


class EVIDENCE:
    """What counts as a signal, a staircase or a reason to warn."""

    # A change is significant at this many standard errors. The threshold is high because there are
    # many contrasts, and the noise is estimated.
    significant = 3.5
    # A change of this many deviations of one value is so far above the noise that roughness or a
    # jump could show beside it.
    high_snr = 30.0
    # Roughness, or a length below all the steps, is acted on once it has this posterior
    # probability.
    suspect = 0.2
    # Fewer plateaus than this within the length scale give only a rough trend.
    fewest_plateaus = 6.0
    # A function that changes by less than this many times its roughness has not been resolved.
    coarse = 5.0
    # The oracle seems to round an input to an integer if more than this share of neighbouring
    # points tie or differ just as they would under rounding.
    as_if_rounded = 0.9
    # For that warning, some tie must also span this distance in the input's own units, since any
    # fine staircase has narrower ties.
    wide_tie = 0.2
    # A change that stays the same over this ratio of steps is a jump at x, since even a rounded
    # straight line would have grown.
    constant_over = 4.0


class NOISE:
    """For `model.noise` and `evidence.reduction`, which estimate the variance of a run.

    Each step's variance borrows from the repeats at other steps. Under common random numbers it
    also allows for a rare jump between a run's points that no run has met yet.
    """

    # The noise may differ on the other side of x, or at a far wider step, so the repeats there have
    # this lower weight.
    unlike_weight = 0.3
    # A sample that never varied may have been lucky, so it keeps this share of the variance at x.
    least_share = 0.05
    # A run counts as evidence against rare jumps at a step only if it is at most this many times as
    # wide. A wider run may have passed over a jump that the step would see.
    exposure_ratio = 4.0
    # If single values have a kurtosis above this, jumps are assumed even if no run has met one.
    jump_kurtosis = 6.0
    # An output has rare events if more repeats than the first number tie, while some others differ.
    # A step with no event in n runs may still have a rate of 3 / n, at 95%. The size of the events
    # seen elsewhere is multiplied by the second number, so that 1.96 standard errors allow for it.
    fewest_ties, rule_of_three = 20, 3 / 1.96


class LENGTH:
    """For `model.lengths` and `model.hypotheses`: the prior for the length, and the lengths to try.

    Lengths, offsets and their deviations are in *octaves*, ``log2(length)``. A *reference* is a
    first guess at a length, such as the input's size. A fit tries a grid of lengths around a
    *centre*.
    """

    # A length has this deviation about a reference, such as the input's own size.
    spread = 1.4
    # Each row is a normal component of the prior: its weight, its offset from the input's size, and
    # its deviation. The wide ones are for dates and positions, whose size is far from their length,
    # and for lines, logarithms and parabolas, which have no length. The weights are relative.
    about_size = np.array([(0.6, 0, spread), (0.15, 0, 4), (0.1, 0, 13), (0.1, 8, 3)])
    # These are the components for a mixed derivative, about the lengths of its two axes. The long
    # ones are there because two inputs often act through a plain product, or do not interact.
    about_axes = np.array([(0.85, 0, 1.2), (0.05, 1, 3), (0.07, 8, 2.5), (0.03, 20, 3)])
    # The component at the user's `x_scale` has this weight, so that it outweighs the rest.
    hint_weight = 4.0
    # The prior's support reaches this far below the least reference and above the largest.
    below, above = 44, 28
    # An input below this size is as likely to be near 0 as to be in tiny units, so a length of
    # about 1 gets more weight.
    looks_like_zero = 1e-3
    # An input below this size is treated as 0, since the square of a step would underflow.
    negligible = 1e-140
    # The inputs' lengths tend to lie at one common offset, from this list, from one common kind of
    # reference. Each such choice is a *family*.
    multiples = np.arange(-9, 10)
    # A member's length has the first number as its deviation about the family's. The second is the
    # probability that an input is a member.
    family_spread, family_share = 0.8, 0.85
    # If a length is more than this far beyond the widest step, the function looks straight.
    in_sight = 2.0

    # A fit tries these offsets from the grid's centre. The far ones need only be able to draw the
    # centre to them.
    octaves = np.array([-5.5, -4.2, -3, -2, -1, 0, 1, 2, 3.3, 5, 7.5, 14])
    # Let gap = max(log2(widest step) - centre - near_centre, 0). Each of the offsets above grows by
    # its share here of that gap, so that the longest lengths stay beyond the steps.
    spreading = np.array([0, 0, 0, 0, 0, 0, 0, 0, 0.3, 0.8, 1, 1])
    # The three shortest lengths move down to these quantiles of the prior's part that lies well
    # below the centre, if those are shorter.
    short_quantiles = np.array([0.15, 0.5, 0.85])
    # Every shape is tried within this distance of the centre.
    near_centre = 2
    # A power law has one length, at this offset from the distance to its pole. With more it is too
    # sure of functions that only resemble a law, such as those that saturate.
    from_pole = 0.4
    # A hypothesis with a kink also has a smooth part. To save time, that part's length is tried at
    # only these two offsets from the centre, which stand for all lengths that are not short.
    beside_kinks = 1, 7.5
    # The grid is recentred when the posterior mass near its centre is less than the first number.
    # The second is the most times that this is done in one fit.
    least_near_centre, most_recentrings = 0.05, 3
    # Long lengths all look alike, so the centre stays within this distance above the widest step.
    # The first number is for a slice without noise, and the second for one with noise.
    centre_beyond = 5, 1
    # Decisions use this posterior quantile of the length. It is below the median, since too short a
    # length costs less than too long a one.
    usual_quantile = 0.4


class PRIOR:
    """For `adaptive.model`: the prior over the Gaussian processes, apart from the length.

    A function may follow a power law in the distance to a *pole*, which is a singularity at a
    bound. A shape is claimed only out to some distance from x, and `model.beyond` gives a vague
    density to the data further out.
    """

    # A shape's power series alone is so smooth that wide steps would seem to fix the derivative. So
    # each shape also has three narrow terms at x: tanh(v), v exp(-v²) and 1 - exp(-v²), in a scaled
    # distance v. Their standard deviation is this share of the shape's amplitude.
    detail = 0.025
    # A curvature is sensitive to narrower details than a slope is. So there is a second bump, with
    # this share of the first one's height, which is this many times narrower.
    second_bump_height, second_bump_narrowing = 0.07, 2.5
    # Beyond this many lengths the wave shape has died down, and white noise stands for an
    # oscillation whose phase is unknown.
    in_phase = 7.0
    # Power laws are tried only if a bound is within this many times the widest step.
    warp_range = 30.0
    # If a bound is within the first share of the narrowest step from x, it cannot be a pole, since
    # the oracle works there. The pole's distance is then the second share of the widest step.
    on_bound, moved_pole = 1e-3, 0.15
    # The data suggest two amplitudes: the function's bend within a length, and its whole change.
    # Those that are tried run from this share of the smaller to this multiple of the larger.
    amplitudes = np.array([0.2, 4])
    # Nobody asks for the slope of a function that the noise would hide at any step. So the
    # amplitude is likely to exceed both this share of one value's deviation, and this many standard
    # errors of the mean of all the evaluations.
    weakest_share, weakest_score = 0.3, 4.0

    # Symmetry about x is no coincidence where x is 0, so the symmetric shape's prior is this many
    # times larger there. This applies only among several inputs, whose pooled evidence would
    # otherwise take an odd function's lack of curvature for proof that it is straight.
    symmetric_at_zero = 300.0
    # An amplitude, or any other size, has this prior mass for each unit of its natural logarithm.
    size_density = 0.08
    # A kink has this prior mass on each side of x, for each unit of the log of its distance.
    kink_density = 0.04
    # These are the prior weights of roughness. Rounding and solvers' tolerances are common in exact
    # oracles, and seldom show through noise.
    rough_if_exact, rough_if_noisy = 0.3, 0.02
    # Roughness is tried at the first row's quantiles of the sizes seen, times the second row's
    # factors. The first factor is low because a smooth part may hide the roughness at all steps so
    # far.
    rough_sizes = np.array([[0, 0.2, 0.5, 0.8], [0.2, 1, 1, 1]])

    # A shape ceases to hold at the rate `hazard` for each unit of log distance. With the
    # probability `ending_share`, it also ceases at about `ending_lengths` lengths from x.
    hazard, ending_share, ending_lengths = 0.01, 0.6, 2.3
    # Where the shape no longer holds, each contrast is extrapolated from the one before. The error
    # e may have any size over a few decades, so its density is this number over ``abs(e)``.
    vague_density = 0.04
    # This share of the changes seen is added to each such error, so that a lucky extrapolation gets
    # limited credit.
    best_extrapolation = 0.01
    # With this probability the function is constant on each side where the shape no longer holds.
    # Without it, the many far steps at which a bump has died away would outvote the few that saw
    # it.
    dies_away = 0.02
    # With this weight, the function beyond the window follows another of the model's shapes. That
    # happens where a narrow wiggle rides on a broad trend.
    another_shape = 0.18
    # Once the steps are near the reach, a length far beyond them keeps only this share of its
    # weight. No step can refute it, so a bend that barely shows would otherwise be taken for a
    # straight line.
    straight = 0.2
    # That discount does not apply to a curvature whose contrast exceeds this many deviations of one
    # value, since a further bend would then have shown.
    clear_curvature = 3.0


class POSTERIOR:
    """For `model.posterior` and `model.calibration`: the average over hypotheses, and its summary.

    The posterior is a mixture. Each *component* is a hypothesis with the distance out to which it
    holds.
    """

    # The covariance has an unknown factor, whose prior has the noise variance's degrees of freedom.
    # Without noise it has the first number. It never has more than the second, since each step's
    # variance has an error of its own.
    exact_dof, most_dof = 2.0, 40.0
    # No hypothesis is quite true, so the likelihood is raised to this power (Grünwald and van
    # Ommen, Bayesian Analysis 12, 2017).
    tempering = 0.7
    # Each slice keeps this many components, and costly calculations use this many draws from them.
    n_kept, n_draws = 32, 10
    # Accuracy is judged against what is possible, so the loss is the squared error divided by the
    # component's variance to this power. The variance is floored at this posterior quantile, so
    # that no improbable but very precise component takes over.
    loss_power, precise_quantile = 0.8, np.array([0.02])
    # The slope is estimated and subtracted from a second derivative's contrasts. That uses steps up
    # to this multiple of the step with the most runs, since wider ones are biased.
    slope_within = 2.0
    # Each output weighs the runs that move many inputs a little differently. So the errors of two
    # outputs' slopes keep only this share of the correlation of their noise.
    joint_overlap = 0.95


class GRID:
    """For `step_grid` and its users: the steps that are allowed.

    Steps lie on a geometric grid, so that later rounds can return to them.
    """

    # Neighbouring steps have this ratio. Its square is a little below 2, so a period that divides
    # one step drifts out of phase at the wider ones.
    ratio = 1.41
    # Where x's last digit sets no limit, the narrowest step is this share of the direction's size.
    deepest = 1e-30
    # A one-sided step has more bias, so it is used only if the wanted step is at least this many
    # times the widest central one that the bounds allow.
    well_beyond = 4.0
    # While no step has worked, a failure divides the widest step allowed by this.
    back_off = 30.0
    # If no step has worked and one below this share of the direction's size fails, no step is
    # allowed.
    hopeless = 1e-6
    # If the oracle also fails at random, a step is ruled out only after this many runs all fail.
    failures_if_flaky = 3
    # A direction is fitted to at most this many steps, since the cost is cubic.
    most_steps = 32
    # A direction's first two steps have at least this ratio, so that they can show a bend.
    first_spacing = 2.5
    # Runs that move several inputs go at most this share of the way to a bound, since their models
    # do not allow for a singularity there.
    jointly_towards_bound = 0.7
    # A mixed direction moves each input by at most this many times its usual step, since at wide
    # steps a mixed derivative looks like 0.
    furthest_mixed = 20.0


class SEARCH:
    """For `adaptive.search`, which chooses the next steps along a direction.

    A slice has a *signal* if some step shows a significant change. Each draw from its posterior has
    a *suitable* step, at which the bias would begin to show through the noise. The *descent* is a
    rule that adds ever narrower steps, whatever the posterior says, so that no fine feature is
    missed.
    """

    # The noise is measured by repeats at x, whose number lies in this range if the budget allows.
    repeats_at_x = 4, 32
    # The descent goes on while a step's change exceeds this many deviations of one value.
    strong_signal = 3.0
    # The descent's steps have this ratio, and a round takes at most this many of them.
    descent, descent_at_once = 5.0, 4
    # A direction that may make `fewest_to_look_close` runs can afford a look close to x. That takes
    # `n_close` steps between the `close_shares` of the input's size, which are so near each other
    # that no feature fits between them.
    fewest_to_look_close, n_close, close_shares = 40, 3, (0.007, 0.08)
    # A hypothesis is ruled out from the first step to which it gives a p-value below this.
    refuted = 1e-4
    # Grain up to this many deviations of one value needs no evidence of a staircase.
    small_grain = 2.0
    # Values with a kurtosis above this are taken to be rare events. An event with a probability of
    # about 1 in 14 gives roughly this kurtosis, and a rarer one gives more.
    rare_kurtosis = 12.0
    # A step of this share of an input's size would resolve a feature of that size. If the noise
    # could hide such a feature, the interval is widened as if the runs had been made at that step.
    near_share = 0.4
    # That widening counts the step as at most this many times the input's size. Beyond that, the
    # input is merely near 0, and its size means little.
    most_overshoot = 20.0
    # An oracle may only seem exact because its random events are rare. Each pair holds the share of
    # the budget that is spent on looking for them, and the most evaluations. The second pair is for
    # common random numbers: the oracle is then known to draw some, and events are rarer.
    rare_events = (0.3, 420), (0.9, 2500)

    # The first steps are this share of lengths that lie between these quantiles of the prior.
    first_share, first_quantiles = 0.45, (0.2, 0.75)
    # A slice with no signal also tries `first_share` of the lengths at these quantiles of the
    # prior, in case all its steps were too wide to see the function's feature.
    short_quantiles = np.array([0.03, 0.12, 0.45])
    # Steps stay within this factor below the narrowest that has shown a change. Further down there
    # is only noise, in which an outlier would pass for a steep slope. The limit does not apply if
    # the noise varies with the step, as under common random numbers.
    below_change = 60.0
    # A round shares its runs among this many steps.
    n_candidates = 12
    # A direction with fewer runs than this cannot afford a third step at the start, and its lack of
    # a signal means little.
    few_runs = 20
    # The search is over once the suitable steps of the posterior's draws lie within this ratio.
    settled = 10.0
    # New steps go up to this factor beyond the widest so far, and down to this factor below the
    # suitable ones.
    widening = 4.0
    # While there is no signal, the factor for wider steps grows up to this.
    no_signal_widening = 64.0
    # Once all the widest quotients exceed this many times the derivative, no step is tried beyond
    # the first of them.
    outgrown = 2.0
    # A step that would get less than this share of a round is left out, since each step slows every
    # later fit.
    least_share = 0.015
    # The step model resolves a bend to about one part in this many. Where the noise is smaller than
    # that, the step is made narrower so that the bend is smaller too.
    resolution = 1e7
    # An exact slice is finished at this relative error.
    precise = 1e-9
    # Brownian roughness hardly averages away, so it gets only this many steps.
    most_if_brownian = 22
    # On a staircase, steps are first tried out to this many times the nearest step that shows a
    # change. Without several steps there, a feature just beyond a tread would pass for grain.
    near_treads = 40.0
    # An exact slice gets up to this many new steps in a round, down to this factor below the
    # narrowest.
    exact_at_once, exact_descent = 10, 100.0
    # An exact slice's budget is made to last at least this many rounds, so that a needless move to
    # narrow steps can be undone.
    exact_rounds = 4
    # `kriging.allocate` makes this many iterations. More would crowd the runs onto fewer steps, and
    # gain nothing.
    n_sweeps = 2
    # At most this many outputs choose the steps, since each costs a fit in every round.
    most_steering_outputs = 6


class DIRECT:
    """For a `Direct` oracle, which returns an estimate with a bias of order ``delta ** q1``.

    Its step is ``delta ** q1``. Where delta is too large for that order to hold, the estimate is
    modelled as a power law in the distance to a *pole*, which is a singularity at a negative step.
    """

    # A smaller ``delta`` usually costs more, so a round divides it by at most this.
    descent = 6.0
    # The stated order of the bias is in doubt from the step at which the bias is this share of the
    # value.
    large_bias = 0.15
    # The pole then lies below 0 by this share of that step.
    pole = 0.1
    # Narrower steps are added until ``delta`` is this many times smaller than at the pole's
    # distance.
    below_pole = 2.0
    # Ties at wide steps do not prove that the oracle is exact, since its noise grows as ``delta``
    # falls. So if it seems rough or unresolved, the narrowest three steps get this many runs in
    # all.
    narrow_repeats = 15
    # The interval is widened by this share if the step with the most runs is as large as the pole's
    # distance, and in proportion if it is smaller.
    extrapolation = 1.0


class ROUNDS:
    """For `pace`, `axis_pilot` and `search.round`, which spread the budget over rounds and inputs.

    A *tolerance* is the user's `atol` or `rtol`, which ends the work once it is met. *Joint runs*
    move many inputs at once. The *axis pilot* is the runs along single axes that come before them.
    """

    # A round multiplies the runs so far by at most this, so that a poor choice wastes little.
    most_growth = 6.0
    # With a tolerance the work may end at any time, so a round multiplies them by only this.
    cautious_growth = 1.5
    # A round that would come within this factor of the whole budget takes all that is left.
    last_round = 1.3
    # A few runs can agree by luck, so a tolerance counts as met only once the noise has been
    # measured with this many degrees of freedom.
    least_dof = 20
    # With a tolerance the budget is only a cap, so a direction plans for at most this many
    # evaluations.
    expected_with_tolerance = 1000
    # The oracle is given up on once this many times the usual repeats at x have all failed.
    tries_at_x = 4
    # A round multiplies a direction's runs by at least the first number. But while the best step is
    # still uncertain, a round adds only the second number's share of the runs so far.
    least_growth, search_growth = 4.5, 0.5
    # A new step gets ``sqrt(n / search_divisor)`` runs, up to `most_repeats`, if its direction may
    # make n in all. So the search costs a falling share of the budget.
    search_divisor, most_repeats = 32, 12
    # With few rounds left there is no time to search, so the first round tries more steps. This
    # maps the number of rounds left to the number of steps.
    first_steps: ClassVar = {1: 6, 2: 6, 3: 4, 4: 4}
    # One in this many runs is made near x while all the steps may be too wide to see the function's
    # feature.
    near_parts = 3
    # A Hessian's diagonal entries make this share of their runs first, and the mixed entries then
    # take their steps from them.
    diagonal_first = 0.2

    # The axis pilot makes ``pilot_factor * n ** pilot_power`` runs along an axis that may expect n
    # evaluations in all. So it too costs a falling share of the budget.
    pilot_factor, pilot_power = 0.5, 0.57
    # Inputs share what they learn of their lengths. So with p inputs, more than `few_inputs`, each
    # one's pilot is multiplied by ``(few_inputs / p) ** sharing_power``.
    few_inputs, sharing_power = 5, 0.25
    # With fewer evaluations than this for each input, there is no axis pilot, and joint runs begin
    # from the prior alone. The key says whether the user asked for random directions.
    fewest_for_pilot: ClassVar = {True: 8, False: 5}
    # A few inputs go first, and the others start from the lengths that those have shown. Lengths
    # may depend on sizes, so these few are the inputs at these quantiles of size.
    coordinate_quantiles = np.array([0.15, 0.5, 0.85])
    # Each of the few makes this many runs, if in all that takes at most this share of the budget.
    coordinate_runs, coordinates_share = 4, 0.25


class JOINT:
    """For `adaptive.joint_runs`: the model and the design of runs that move many inputs at once.

    The *radius* is a factor on all the inputs' steps, and a *stage* is a set of runs with much the
    same steps. A wide move averages the function, which *attenuates* the slopes by about
    ``exp(-rate * radius**2)``. A *spectrum* is a mixture of such rates. A *trial* is a small stage
    that tests a radius before the remaining runs are spent on it. The *axis pilot* is the runs
    along single axes that come first.
    """

    # For p inputs, the expected rate is ``own_rate + crowded_rate * (p - 1) ** crowding_power``,
    # times the mean square of step / length. The power would be 0 if the function were a sum of
    # terms in single inputs, and 1 if the inputs acted as one.
    own_rate, crowded_rate, crowding_power = 0.6, 1.0, 0.45
    # The inputs' departures from an attenuation are not independent, so the likelihood is raised to
    # this power.
    tempering = 0.7
    # The slopes' prior deviation is tried at this many sizes, from the first factor below the
    # largest quotient to the second above it.
    n_sizes, size_range, above_seen = 11, 200.0, 5.0
    # Each input's slope has its own prior deviation. The logs of these have Student's distribution,
    # with this scale, about a common centre.
    size_spread = 0.8
    # Over one length, slopes likely change the output by this share of one run's noise or more.
    weakest_share = 0.8
    # A forecast of the error allows for unknown terms in the share of the slope that is lost to
    # attenuation, and in the square of that share. Their coefficients have these prior deviations.
    forecast_deviations = np.array([0.7, 0.5])
    # The prior for log2(rate) has the first number as its scale. The second is a mass that is added
    # at far lower rates, for functions that are straight.
    rate_spread, straight_prior = 2.2, 0.04
    # No spectrum has the terms in the rate's square and cube quite right, so these are added with
    # these prior deviations.
    higher_orders = np.array([0.35, 0.3])
    # Runs that are centred off x have a bias of first order, with this deviation.
    shift_bias = 2.0
    # Stages whose steps differ by less than this share have the same bias, and are merged.
    same_steps = 0.15
    # If more than this share of a batch fails, the radius is blamed rather than chance.
    failure_share = 0.6

    # A round may take these radii, where 1 is the widest so far.
    radii = 2.0 ** np.arange(-4.5, 2.1, 0.5)
    # All the remaining runs may be spent at a radius up to this without a trial.
    widest_untried = 2.9
    # These posterior quantiles of the best radius are worth a trial.
    trial_quantiles = 0.25, 0.75
    # The first trial's radius is at most `first_trial`. A later trial is made where the best radius
    # may be narrower or wider than all stages by the factor `new_radius`.
    first_trial, new_radius = 1.42, 1.9
    # Some runs take this share of the radius, since two radii together show the bias.
    inner_radius = 0.5
    # Those runs get one of these shares of all the runs. No share is 0, so that a bias that the
    # model does not expect can show.
    inner_shares = np.array([0.2, 0.5, 0.75, 0.9])
    # A radius is allowed if, once cut to the bounds, its steps keep this share of their size on
    # average.
    least_kept = 0.8
    # For an exact oracle the radius stays above this share of the first one, since narrower steps
    # may lie on a plateau.
    least_radius = 1 / 32

    # An input whose length stays uncertain gets up to this many times the usual runs of the axis
    # pilot.
    longest_pilot = 3
    # The first steps are ``first_radius * length / p ** first_narrowing``. They narrow with the
    # number of inputs p, since the move of each input changes the slopes of the others.
    first_radius, first_narrowing = 0.45, 0.15
    # An input moves to one side only if its length is more than this many times its distance from a
    # bound.
    least_room = 16.0
    # A round multiplies the evaluations by at least this.
    least_growth = 2.2
    # If a tolerance may end the work, the plan covers this many times the evaluations so far.
    horizon = 4
    # Joint runs are chosen only if their forecast log variance is this far below that of runs along
    # the axes. Those runs learn the function's shape as they go, and so beat their forecast.
    margin = 0.5
    # The forecast for the axes is costly, so it uses only this many of them.
    compared_axes = 5
    # Lengths are capped at the first of these quantiles of the prior that the inputs share. The
    # second is for an input with no signal and no bound, which may have a weak, short wave.
    modest_quantiles = np.array([0.6, 0.25])
    # A trial takes the first share of all joint runs. It is made only while at least the second
    # share of them is left.
    trial_share, kept_share = 0.05, 0.55
    # With this many rounds left or fewer, none is spent on a trial.
    hurried = 2
    # Joint runs are not chosen if fewer than this many can be made, since so few cannot both find
    # their radius and gain by it.
    fewest_to_learn = 36
    # If the budget is too small for a stage to tell all the slopes apart, a stage still has at
    # least this many runs.
    fewest_runs = 8
