"""The settings of the choice of steps, each with its reason.

They trade one kind of problem against another, so run the benchmarks after changing one.

===========  ======================================================================================
`LADDER`     Oracles that repeat exactly
`PILOTED`    Rows whose steps a pilot has chosen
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

Three tables stand beside the formulas that give them their meaning: `model.shapes.SHAPES`, and the
spectra and rates in `joint_runs.attenuation`. So do guards against overflow and limits on memory.
"""

from typing import ClassVar

import numpy as np


class LADDER:
    """For oracles that repeat exactly. An input's size is its `x_scale`, spread or ``abs(x)``."""

    # Neighbouring rungs have this ratio. No low power of it is an integer, so no period can hide.
    ratio = 6.91
    # A rung that is closer than this ratio to the last tells nothing new.
    least_ratio = 1.3
    # After the first two rungs, one round of this many arrives at `near`.
    rungs_at_once = 4
    # Ties need no extrapolation, so a flat direction skips to these rungs.
    rungs_if_flat = 2, 4, 5, 6
    # Jumps within this share of the size, on both sides, make a sloped function a staircase.
    near = 0.05
    # Detail that is finer than this many of x's last digits is taken as computational noise.
    least_ulps = 4096
    # Where x's last digit sets no limit, the narrowest step is this share of the size.
    deepest = 1e-30
    # An input below this share of the reach is as likely to be 0 as to be in tiny units.
    least_size = 1e-12
    # A function bends over about this many of its best steps.
    length_per_step = 300.0

    # A short calculation may lose this many times the last digit.
    rounding = 64.0
    # A misfit below this share of a rung's change is taken as lost digits, not as a feature.
    clean = 1e-8
    # A long calculation is taken to lose at most this many times the last digit.
    lost_digits = 1e5
    # Grain up to this many times float32's last digit is mere arithmetic.
    single_precision = 16.0
    # This many pairs of rungs measure the grain. Wider ones would measure the curvature.
    n_for_grain = 3
    # In Lepski's rule, the intervals that must meet reach this many errors to each side.
    agreement = 4.0
    # A difference between rungs above this many times the rounding must grow with the step.
    ragged = 16.0
    # A direction with a larger relative error is left to the step model.
    converged = 1e-3
    # Single precision is allowed more, since a small slope has few digits in it.
    converged_if_single = 0.1
    # The climb ends at these relative errors, of a slope and of a curvature.
    precise = 1e-9, 1e-7
    # This replaces `clean` and `precise` once a pilot has found no staircase.
    piloted = 1e-6

    # A jump below this share of the change could hardly alter the trend.
    departure = 0.01
    # The search for a jump cuts an interval into four between this many times. A ramp that is
    # narrower than the third cut passes for a jump.
    fewest_cuts, most_cuts = 3, 6
    # Among so few treads, no single jump is below this share of the first departure.
    vanished = 1 / 30
    # Treads of this share of the size are too few for the step model to fit a trend.
    wide_tread = 0.1
    # The trend then has these relative errors, where both edges are found and where one is.
    tread_error = 0.25, 0.5
    # A tread whose width and edge are this near to those of `int` or `round` gets a warning.
    as_if_rounded = 0.1


class PILOTED:
    """For rows whose steps a pilot has chosen."""

    # Under noise, a row takes these multiples of the main step. The widest shows the bias, and the
    # narrowest a row that bends far sooner. They have no simple ratio, so no period can hide.
    steps = 0.13, 1.0, 1.85
    # Those steps get these shares of the runs.
    shares = 0.03, 0.8, 0.17
    # With fewer runs than this for each input, the narrowest step is left out.
    fewest_for_narrowest = 6
    # Without noise only a new step averages the grain, so each run has its own, in this range and
    # up to this number.
    distinct_steps, most_distinct = (0.6, 1.4), 10
    # One row's model is cautious, so the main step is this multiple of the pilot rows' steps.
    widening = 2.5
    # The model has not been cautious with a trend that it has found to this relative error.
    close = 0.03
    # If a slope is significant in this share of the pilot rows, only those set its step.
    fewest_showing = 0.25
    # A one-sided strategy has a larger bias, so its step is divided by this.
    one_sided_narrowing = 2.0
    # These are the prior deviations of the two terms of the bias, in standard errors of the plain
    # mean quotient. The value uses the first pair, and the check of its bias one of the others.
    usual_bias, any_bias, any_lopsided_bias = (0.5, 0.3), (1e5, 1e5), (1e5, 0.6)
    # A bias of more than this many standard errors is taken off.
    corrected_beyond = 2.0
    # The terms that this correction leaves out get a standard error of this share of it.
    next_term = 0.1
    # A row goes on alone if its misfit has a p-value below this.
    unlike = 1e-3
    # It need not if its relative error is below this anyway.
    negligible = 1e-6


class EVIDENCE:
    """What counts as a signal, a staircase or a reason to warn."""

    # A change is significant at this many standard errors. The threshold is high because there are
    # many contrasts, and the noise is estimated.
    significant = 3.5
    # Roughness could show beside a change of this many deviations of one value.
    high_snr = 30.0
    # Trouble with this posterior probability is worth looking into.
    suspect = 0.2
    # Fewer plateaus than this within the length scale give only a rough trend.
    fewest_plateaus = 6.0
    # A function that changes by less than this many times its roughness has not been resolved.
    coarse = 5.0
    # An input looks rounded if this share of neighbouring points tie or differ as they then would.
    as_if_rounded = 0.9
    # Some tie must also span this distance, since any fine staircase has narrower ones.
    wide_tie = 0.2
    # Even a rounded slope grows over this ratio of steps, so a constant change is a jump at x.
    constant_over = 4.0


class NOISE:
    """The variance of a run."""

    # The noise may differ across x, or at a far wider step, so such steps have this lower weight.
    unlike_weight = 0.3
    # A sample that never varied may have been lucky, so it keeps this share of the variance at x.
    least_share = 0.05
    # Steps over this multiple of a step may have passed over a jump that it would see.
    exposure_ratio = 4.0
    # Single values with a higher kurtosis betray jumps, even if no difference has met one.
    jump_kurtosis = 6.0
    # More ties than this suggest rare events. No event in n runs allows a rate of 3 / n at 95%.
    fewest_ties, rule_of_three = 20, 3 / 1.96


class LENGTH:
    """The prior for the length scale, and its grid. Lengths are in octaves, ``log2(length)``."""

    # A length has this deviation about a reference, such as the input's own size.
    spread = 1.4
    # Each row is a normal component: its weight, its offset from the input's size, and its
    # deviation. Dates and positions are far from their scale, and lines, logarithms and parabolas
    # have none.
    about_size = np.array([(0.6, 0, spread), (0.15, 0, 4), (0.1, 0, 13), (0.1, 8, 3)])
    # These are the components for a mixed derivative, about its axes' lengths. Two inputs often act
    # through a plain product, or not through each other at all.
    about_axes = np.array([(0.85, 0, 1.2), (0.05, 1, 3), (0.07, 8, 2.5), (0.03, 20, 3)])
    # The component at the user's `x_scale` has this weight, so that it outweighs the rest.
    hint_weight = 4.0
    # The prior's support reaches this far beyond the references.
    below, above = 44, 28
    # An input this small is as likely to be near 0 as to be in tiny units.
    looks_like_zero = 1e-3
    # An input this small is 0, since the square of a step would underflow.
    negligible = 1e-140
    # The inputs' lengths tend to lie at one of these offsets from one kind of reference.
    multiples = np.arange(-9, 10)
    # They have this deviation about it, and each belongs to the family with this probability.
    family_spread, family_share = 0.8, 0.85
    # Lengths that are further than this beyond the widest step all look straight.
    in_sight = 2.0

    # A fit tries these offsets from the grid's centre. The far ones need only be able to draw the
    # centre to them.
    octaves = np.array([-5.5, -4.2, -3, -2, -1, 0, 1, 2, 3.3, 5, 7.5, 14])
    # The long ones move out by these shares of the way to the widest step.
    spreading = np.array([0, 0, 0, 0, 0, 0, 0, 0, 0.3, 0.8, 1, 1])
    # The three shortest move down to these quantiles of the prior below the centre.
    short_quantiles = np.array([0.15, 0.5, 0.85])
    # Every shape is tried within this distance of the centre.
    near_centre = 2
    # A power law has one length, at this offset from the distance to its pole. With more it is too
    # sure of functions that only resemble a law, such as those that saturate.
    from_pole = 0.4
    # Kinks are tried at these two offsets, which stand for all lengths that are not short.
    beside_kinks = 1, 7.5
    # The grid is recentred when less than this posterior mass lies near its centre, at most this
    # often.
    least_near_centre, most_recentrings = 0.05, 3
    # Longer lengths look alike, so the centre stays within this distance of the widest step,
    # without noise and with it.
    centre_beyond = 5, 1
    # Decisions go by this quantile of the length, since too short costs less than too long.
    usual_quantile = 0.4


class PRIOR:
    """The Gaussian process's prior, but for the length scale."""

    # A series alone is so smooth that wide steps would vouch for too much. So each shape also has a
    # step, a wiggle and a bump at x, of this size.
    detail = 0.025
    # A curvature feels narrower details than a slope does, so a second bump differs by these
    # factors.
    second_bump_height, second_bump_narrowing = 0.07, 2.5
    # Beyond this many lengths a wave has died down, and white noise stands for what is out of
    # phase.
    in_phase = 7.0
    # A bound that is further off than this many times the widest step warps nothing.
    warp_range = 30.0
    # A bound within the first share of the narrowest step is no pole, since the oracle works there.
    # The pole is then put at the second share of the widest step.
    on_bound, moved_pole = 1e-3, 0.15
    # Amplitudes run from this share of what the curvature suggests to this multiple of the whole
    # rise.
    amplitudes = np.array([0.2, 4])
    # Nobody asks for the slope of a function that the noise would hide at any step. So the
    # amplitude is likely above this share of one run's noise, and this many standard errors of all
    # runs together.
    weakest_share, weakest_score = 0.3, 4.0

    # Symmetry about x is no coincidence where x is 0, so its prior is this many times larger there.
    symmetric_at_zero = 300.0
    # Each e-fold of an amplitude, or of any other size, has this prior mass.
    size_density = 0.08
    # A kink has this prior mass on each side, for each e-fold of distance.
    kink_density = 0.04
    # Rounding and tolerances are common in oracles that repeat exactly, and seldom show through
    # noise.
    rough_if_exact, rough_if_noisy = 0.3, 0.02
    # Roughness is tried at these quantiles of the sizes seen, times these factors. The first is
    # lower because a smooth part may hide the roughness at all steps so far.
    rough_sizes = np.array([[0, 0.2, 0.5, 0.8], [0.2, 1, 1, 1]])

    # A shape ceases to hold at this rate for each e-fold of distance, and also with this
    # probability at about this many lengths.
    hazard, ending_share, ending_lengths = 0.01, 0.6, 2.3
    # Beyond that, an error may have any size over a few decades, so its density is this over its
    # size.
    vague_density = 0.04
    # No extrapolation out there gets credit for an error below this share of the changes seen.
    best_extrapolation = 0.01
    # The function is constant on each side out there with this probability. Without it, the many
    # far steps at which a bump has died away would outvote the few that saw it.
    dies_away = 0.02
    # A change to another shape has this weight, as where a wiggle rides on a trend.
    another_shape = 0.18
    # At the edge of the reach, a length that is out of sight keeps this share of its weight. No
    # step can refute it, so it would otherwise pass a bend that barely shows as a straight line.
    straight = 0.2
    # A curvature whose contrast exceeds this many deviations of one value is exempt, since a bend
    # would then have shown.
    clear_curvature = 3.0


class POSTERIOR:
    """The average over hypotheses, and its summary."""

    # The prior for the covariance's scale has these degrees of freedom: without noise, and at the
    # most, since each step's variance has an error of its own.
    exact_dof, most_dof = 2.0, 40.0
    # No hypothesis is quite true, so the likelihood is raised to this power (Grünwald and van
    # Ommen, Bayesian Analysis 12, 2017).
    tempering = 0.7
    # Each slice keeps this many components, and costly calculations use this many draws from them.
    n_kept, n_draws = 32, 10
    # Accuracy is judged beside what is possible, so the loss is the squared error over a
    # component's variance to this power. The variance is floored at this quantile, so that no freak
    # takes over.
    loss_power, precise_quantile = 0.8, np.array([0.02])
    # The slope that is taken off a second derivative's contrasts comes from steps up to this
    # multiple of the most run one, since wider ones are biased.
    slope_within = 2.0
    # Outputs weigh joint runs a little differently, so their errors keep only this share of the
    # noise's correlation.
    joint_overlap = 0.95


class GRID:
    """The steps that are allowed."""

    # Neighbouring steps have this ratio. No power of it is an integer, so no period can hide.
    ratio = 1.41
    # Where x's last digit sets no limit, the narrowest step is this share of the direction's size.
    deepest = 1e-30
    # A one-sided step has more bias, so it must be this many times the room for a central one.
    well_beyond = 4.0
    # While no step has worked, a failure divides the widest step by this.
    back_off = 30.0
    # An oracle that fails at this share of the direction's size allows no step.
    hopeless = 1e-6
    # If the oracle also fails at random, a step is ruled out only after this many runs all fail.
    failures_if_flaky = 3
    # A direction is fitted to at most this many steps, since the cost is cubic.
    most_steps = 32
    # A direction's first two steps have at least this ratio, so that they can show a bend.
    first_spacing = 2.5
    # Runs that move several inputs go this share of the way to a bound, since their models allow
    # for no pole.
    jointly_towards_bound = 0.7
    # A mixed direction stays within this many usual steps, since far out its derivative looks like
    # 0.
    furthest_mixed = 20.0


class SEARCH:
    """The next steps along a direction."""

    # The noise is measured by between this many repeats at x, where the budget allows.
    repeats_at_x = 4, 32
    # The descent goes on while a step's change exceeds this many deviations of one value.
    strong_signal = 3.0
    # Its steps have this ratio, and a round takes at most this many of them.
    descent, descent_at_once = 5.0, 4
    # A direction with this many runs can afford a close look. That takes this many steps, between
    # these shares of the input's size, so near each other that no feature fits between them.
    fewest_to_look_close, n_close, close_shares = 40, 3, (0.007, 0.08)
    # A hypothesis holds no further than a contrast to which it gave a p-value below this.
    refuted = 1e-4
    # Grain up to this many deviations of one value needs no evidence of a staircase.
    small_grain = 2.0
    # Events with a probability of about 1 in 12 have this kurtosis, and rarer ones more.
    rare_kurtosis = 12.0
    # A step of this share of an input's size would resolve a feature of that size.
    near_share = 0.4
    # If the step is more than this many times that size, the input is merely near 0.
    most_overshoot = 20.0
    # An oracle is taken as exact only after this share of the budget, up to this many evaluations.
    # The second pair is for common random numbers: the oracle is then known to draw some, and
    # events are rarer.
    rare_events = (0.3, 420), (0.9, 2500)

    # The first steps are this share of the lengths between these quantiles of the prior.
    first_share, first_quantiles = 0.45, (0.2, 0.75)
    # A slice with no signal also tries that share of these quantiles, in case it has overshot.
    short_quantiles = np.array([0.03, 0.12, 0.45])
    # Steps stay within this factor below the narrowest that has shown a change. Further down there
    # is only noise, in which an outlier would pass for a steep slope. Paired noise is exempt.
    below_change = 60.0
    # A round shares its runs among this many steps.
    n_candidates = 12
    # Fewer runs of a direction cannot afford a third step at the start, and their lack of a signal
    # means little.
    few_runs = 20
    # The search is over once the suitable steps of the posterior's draws lie within this ratio.
    settled = 10.0
    # New steps reach this factor beyond those so far, or below the suitable ones.
    widening = 4.0
    # While there is no signal, that factor grows up to this.
    no_signal_widening = 64.0
    # No step is tried beyond one whose quotient exceeds this many times the derivative.
    outgrown = 2.0
    # A step that would get less of a round is left out, since each slows every later fit.
    least_share = 0.015
    # The model resolves a bend to about seven digits, so less noise calls for a narrower step.
    resolution = 1e7
    # An exact slice is finished at this relative error.
    precise = 1e-9
    # Brownian roughness hardly averages away, so it gets only this many steps.
    most_if_brownian = 22
    # A staircase is first surveyed out to this many times its nearest change. Without several steps
    # there, a feature just beyond a tread would pass for grain.
    near_treads = 40.0
    # An exact slice gets up to this many new steps in a round, down to this factor below the
    # narrowest.
    exact_at_once, exact_descent = 10, 100.0
    # A small budget must last this many rounds, so that a needless descent can be undone.
    exact_rounds = 4
    # More sweeps of the design algorithm would crowd the runs onto fewer steps, and gain nothing.
    n_sweeps = 2
    # At most this many outputs choose the steps, since each costs a fit in every round.
    most_steering_outputs = 6


class DIRECT:
    """For a `Direct` oracle. Its direction's variable is ``delta ** q1``."""

    # A smaller ``delta`` usually costs more, so a round divides it by at most this.
    descent = 6.0
    # The bias law is in doubt from the step at which the bias is this share of the value.
    large_bias = 0.15
    # A power law's pole then lies this share of that step behind 0.
    pole = 0.1
    # The descent goes on to a ``delta`` this many times below the pole's distance.
    below_pole = 2.0
    # Ties at wide steps prove nothing, so the narrowest three get this many runs if they look odd.
    narrow_repeats = 15
    # Extrapolation from as far out as the pole widens the interval by this share.
    extrapolation = 1.0


class ROUNDS:
    """How the budget is spread over rounds and inputs."""

    # A round multiplies the runs by at most this, so that a poor choice wastes little.
    most_growth = 6.0
    # They grow by only this where a tolerance may end the work at any time.
    cautious_growth = 1.5
    # A round that would come within this factor of the end takes all that is left.
    last_round = 1.3
    # A few runs can agree by luck, so a tolerance is met only with this many degrees of freedom.
    least_dof = 20
    # With a tolerance the budget is only a cap, so a direction plans for at most this many
    # evaluations.
    expected_with_tolerance = 1000
    # The oracle is given up on once this many batches at x have failed.
    tries_at_x = 4
    # A round multiplies a direction's runs by at least the first. While the step is undecided, it
    # adds only the second share.
    least_growth, search_growth = 4.5, 0.5
    # A new step gets ``sqrt(allowance / search_divisor)`` runs, up to a limit, so that the search
    # costs a falling share of the budget.
    search_divisor, most_repeats = 32, 12
    # With few rounds left there is no time to search, so the first takes this many steps.
    first_steps: ClassVar = {1: 6, 2: 6, 3: 4, 4: 4}
    # One in this many runs stays near x while the steps may have overshot.
    near_parts = 3
    # A Hessian's diagonal makes this share of its runs before the mixed entries take their steps
    # from it.
    diagonal_first = 0.2

    # The axis pilot makes ``pilot_factor * share ** pilot_power`` runs along an axis with that
    # share of the evaluations, so that it too costs a falling share.
    pilot_factor, pilot_power = 0.5, 0.57
    # More inputs than this share what they learn, and each one's pilot falls as this power of their
    # number.
    few_inputs, sharing_power = 5, 0.25
    # With fewer evaluations for each input, joint runs begin from the prior alone. The key says
    # whether the user asked for random directions.
    fewest_for_pilot: ClassVar = {True: 8, False: 5}
    # Sizes may set lengths, so the pilot coordinates are the inputs at these quantiles of size.
    coordinate_quantiles = np.array([0.15, 0.5, 0.85])
    # Each of them makes this many runs first, if in all that takes no more than this share of the
    # budget.
    coordinate_runs, coordinates_share = 4, 0.25


class JOINT:
    """The model and the design of runs that move many inputs. A radius scales all their steps."""

    # The expected rate of attenuation is ``own_rate + crowded_rate * (p - 1) ** crowding_power``,
    # times the squared step in lengths. The power would be 0 if the inputs added up, and 1 if they
    # acted as one.
    own_rate, crowded_rate, crowding_power = 0.6, 1.0, 0.45
    # The inputs' departures from an attenuation are not independent, so the likelihood is raised to
    # this power.
    tempering = 0.7
    # The slopes' prior deviation is tried at this many sizes, from the first factor below the
    # largest quotient to the second above it.
    n_sizes, size_range, above_seen = 11, 200.0, 5.0
    # The inputs' log sizes have this scale about their common centre.
    size_spread = 0.8
    # Over one length, slopes likely change the output by this share of one run's noise or more.
    weakest_share = 0.8
    # In a forecast, the shared attenuation and its square have these prior deviations.
    forecast_deviations = np.array([0.7, 0.5])
    # The rate has this prior scale in octaves, and this added mass far below, for straight
    # functions.
    rate_spread, straight_prior = 2.2, 0.04
    # The two next terms, which no spectrum has quite right, have these deviations.
    higher_orders = np.array([0.35, 0.3])
    # Runs that are centred off x have a bias of first order, with this deviation.
    shift_bias = 2.0
    # Stages whose steps differ by less than this share have the same bias, and are merged.
    same_steps = 0.15
    # If more than this share of a batch fails, the radius is to blame, and not bad luck.
    failure_share = 0.6

    # A round may take these radii, where 1 is the widest so far.
    radii = 2.0 ** np.arange(-4.5, 2.1, 0.5)
    # All the runs may be staked on a radius up to this without a trial.
    widest_untried = 2.9
    # These posterior quantiles of the best radius are worth a trial.
    trial_quantiles = 0.25, 0.75
    # The first trial goes no wider than the first, and a later one differs from all stages by the
    # second.
    first_trial, new_radius = 1.42, 1.9
    # Some runs take this share of the radius, since two radii together show the bias.
    inner_radius = 0.5
    # They get one of these shares of the runs. None is 0, so that a bias outside the model shows.
    inner_shares = np.array([0.2, 0.5, 0.75, 0.9])
    # A radius is allowed if the bounds leave this share of its steps on average.
    least_kept = 0.8
    # An exact oracle stays above this share of the first radius, since narrower may be a plateau.
    least_radius = 1 / 32

    # An input whose length stays uncertain gets up to this many times the usual axis pilot.
    longest_pilot = 3
    # The first steps are this share of the lengths, over p to this power, since inputs bend each
    # other.
    first_radius, first_narrowing = 0.45, 0.15
    # An input steps one way only if its length is more than this many times its room.
    least_room = 16.0
    # A round multiplies the evaluations by at least this.
    least_growth = 2.2
    # If a tolerance may end the work, the plan covers this many times the evaluations so far.
    horizon = 4
    # An axis learns its shape as it goes, so it ends this far below its forecast of the log
    # variance.
    margin = 0.5
    # That forecast is costly, so it uses only this many axes.
    compared_axes = 5
    # Lengths are capped at the first quantile of the shared prior. The second is for an input with
    # no signal and no bound, which may have a weak, short wave.
    modest_quantiles = np.array([0.6, 0.25])
    # A trial takes the first share of all joint runs, and begins only while the second is left.
    trial_share, kept_share = 0.05, 0.55
    # With this few rounds left, none is spent on a trial.
    hurried = 2
    # Fewer joint runs than this cannot find their radius and then gain by it.
    fewest_to_learn = 36
    # A stage that cannot tell all the slopes apart still has this many runs.
    fewest_runs = 8
