"""What each ingredient of the step model earns: the same problems, with one left out at a time.

The problems are those of trust.py, and the random ones of gradients.py and many_inputs.py. Each is
run once, with the same seed under every variant. `error` and `score` are geometric means of ratios
to the whole model's. The score is the 95% interval's half-width plus 20 times the distance by which
it misses (Gneiting and Raftery, JASA 102, 2007, section 6.2), so that neither a wide interval nor a
wrong one pays. `z` is the mean log ratio of scores over its standard error.

An ingredient shows if, without it, z is large over all problems or in one kind, or there are more
silent misses than chance allows. One that does not show may still matter on other problems.
"""

import argparse
import contextlib
import functools
import pkgutil
from unittest import mock

import drawn_problems
import gradient_problems
import numpy as np
import paired_problems
import pandas as pd
import trust
import trust_problems
from joblib import Parallel, delayed
from scipy import stats

import skbv
from skbv.adaptive.model import shapes
from skbv.adaptive.model.kernels import Roughness
from skbv.adaptive.settings import PRIOR

ADAPTIVE, MODEL, SETTINGS = "skbv.adaptive", "skbv.adaptive.model", "skbv.adaptive.settings"
WHOLE = "nothing"
CLEAR_OVERALL, CLEAR_IN_A_KIND = 2.0, 3.0  # values of z; there are many kinds to choose from
BUDGETS = 60, 300, 2000


def without_shapes(chosen):
    if not np.any(chosen):
        raise LookupError("The model has no such shape any more.")
    priors = np.where(chosen, 1e-100, shapes.EACH.prior)
    return {
        f"{MODEL}.hypotheses.EACH": lambda each: each._replace(prior=priors),
        f"{MODEL}.hypotheses._layout": lambda layout: functools.cache(layout.__wrapped__),
    }


def without(detail):
    with mock.patch.object(PRIOR, detail, 0):
        features = [[shapes._given_target(one, d)[0] for one in shapes.SHAPES] for d in (1, 2)]
    return {f"{MODEL}.shapes._FEATURES": lambda _: np.array(features)}


def without_roughness(kind):
    def wrap(roughness):
        def others(contrasts):
            found = roughness(contrasts)
            found[-1] *= found[0] != kind
            return found

        return others

    return {f"{MODEL}.hypotheses.roughness": wrap}


def zero(*names):
    return dict.fromkeys(names, lambda value: 0 * value)


# For each ingredient, the names to patch, and how each new value follows from the old.
INGREDIENTS = {
    WHOLE: {},
    "waves": without_shapes(np.arange(len(shapes.SHAPES)) == shapes.WAVE),
    "peaks": without_shapes(shapes.EACH.order == -1),
    "levelling shapes": without_shapes(shapes.EACH.is_real & ~shapes.EACH.is_ramp & ~shapes.IS_LAW),
    "symmetric shape": without_shapes(shapes.EACH.is_symmetric),
    "ramps": without_shapes(shapes.EACH.is_ramp),
    "power laws": without_shapes(shapes.IS_LAW),
    "details": without("detail"),
    "tempering": {f"{SETTINGS}.POSTERIOR.tempering": lambda _: 1.0},
    "kinks": zero(f"{SETTINGS}.PRIOR.kink_density"),
    "white roughness": without_roughness(Roughness.WHITE),
    "Brownian roughness": without_roughness(Roughness.BROWNIAN),
    "Brownian slope": without_roughness(Roughness.BROWNIAN_SLOPE),
    "roughness under noise": zero(f"{SETTINGS}.PRIOR.rough_if_noisy"),
    "descent": {f"{SETTINGS}.SEARCH.strong_signal": lambda _: np.inf},
    "refutation": {f"{SETTINGS}.SEARCH.refuted": lambda _: 1e-16},
    "coarse grain": zero(f"{SETTINGS}.EVIDENCE.coarse"),
    "narrow bump": without("second_bump_height"),
    "windows": zero(f"{SETTINGS}.PRIOR.hazard", f"{SETTINGS}.PRIOR.ending_share"),
    "dying away": {f"{SETTINGS}.PRIOR.dies_away": lambda _: 1e-300},
    "another shape": {f"{SETTINGS}.PRIOR.another_shape": lambda _: 1e-300},
    "prior against weak signals": zero(
        f"{SETTINGS}.PRIOR.weakest_share", f"{SETTINGS}.PRIOR.weakest_score"
    ),
    "pooling of lengths": {
        f"{MODEL}.lengths.Population.given": lambda _: lambda population, *_: population.alone
    },
    "tilting": zero(f"{SETTINGS}.POSTERIOR.loss_power"),
    "unseen jump": {
        f"{ADAPTIVE}.evidence.reduction.difference_variances": lambda own: (
            lambda moments, distance, powers, jump: own(moments, distance, powers, 0 * jump)
        )
    },
    "rare-event search": {f"{SETTINGS}.SEARCH.rare_events": lambda _: [(0, 0)] * 2},
    "near steps without a signal": {f"{SETTINGS}.ROUNDS.near_parts": lambda _: 10**9},
    "stop at the turning step": {f"{ADAPTIVE}.search.slices.Search._turning": lambda _: np.inf},
}


@contextlib.contextmanager
def left_out(ingredient):
    """A name that has gone raises AttributeError."""
    with contextlib.ExitStack() as stack:
        for name, change in INGREDIENTS[ingredient].items():
            stack.enter_context(mock.patch(name, change(pkgutil.resolve_name(name))))
        yield


def accuracy_problems(seed, number):
    """Each with its kind, its true gradient and its settings. Costly ones take turns."""
    key, budget = 1000 * seed + number, BUDGETS[number % len(BUDGETS)]
    for name, problem in gradient_problems.random(key).items():
        yield name, problem, problem.slope, {"budget": budget}
    for name, problem in list(paired_problems.random(key).items())[number % 2 :: 2]:
        yield f"paired {name}", problem, problem.slope, {"budget": budget, "crn": True}
    for problem in list(drawn_problems.random(key).values())[number % 4 :: 4]:
        yield "many inputs", problem, problem.gradient, {"budget": 30 * len(problem.x)}


def attempt(ingredient, seed, number, kinds, n_accuracy):
    """A row for each problem, with means over its inputs."""
    with left_out(ingredient):
        tables = [trust.attempt(kind, seed, number) for kind in kinds]
        for kind, problem, truth, params in list(accuracy_problems(seed, number))[:n_accuracy]:
            params |= {"bounds": problem.bounds, "vectorized": True, "random_state": number}
            solve = functools.partial(skbv.gradient, problem.oracle, problem.x, **params)
            tables.append(trust.judged(solve, truth).assign(kind=kind))
    return [
        {
            "ingredient": ingredient,
            "problem": (number, position),
            "kind": table["kind"][0],
            "covered": table["95%"].mean(),
            "silent misses": table["silent miss"].any(),
            "warned": table["warned"].any(),
            # Errors at the level of rounding are all alike.
            "error": np.log(np.hypot(table.error, 1e-10 * table.truth) + 1e-300).mean(),
            "score": np.log(table.width + 20 * (table.error - table.width).clip(0)).mean(),
        }
        for position, table in enumerate(tables)
    ]


def z_of(changes):
    """Student's t, as the normal score that is as rare."""
    t = changes.mean() / (changes.sem() + 1e-3)
    return (
        np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), len(changes) - 1)) if np.isfinite(t) else 0.0
    )


def compared(own, whole):
    scores, errors = own["score"] - whole["score"], own["error"] - whole["error"]
    by_kind = scores.groupby(own["kind"])
    worst = by_kind.apply(z_of).idxmax()
    new, mended = (
        (one["silent misses"] & ~other["silent misses"]).sum()
        for one, other in [(own, whole), (whole, own)]
    )
    z, z_there = z_of(scores), z_of(by_kind.get_group(worst))
    misses_more = new - mended > CLEAR_OVERALL * np.sqrt(new + mended)
    return {
        "covered": own["covered"].mean(),
        "silent misses": own["silent misses"].sum(),
        "warned": own["warned"].sum(),
        "error": np.exp(errors.mean()),
        "score": np.exp(scores.mean()),
        "z": z,
        "clearest kind": worst,
        "its score": np.exp(by_kind.mean()[worst]),
        "its z": z_there,
        "shows": z > CLEAR_OVERALL or z_there > CLEAR_IN_A_KIND or misses_more,
    }


def report(rows):
    tables = dict(list(rows.set_index("problem").groupby("ingredient", sort=False)))
    table = pd.DataFrame([compared(own, tables[WHOLE]) for own in tables.values()], list(tables))
    print(f"Left out, on {len(tables[WHOLE])} problems:")
    print(table.to_string(float_format="{:.3g}".format))
    print("Did not show:", ", ".join(table.index[1:][~table["shows"][1:]]) or "none")


if __name__ == "__main__":
    names, kinds = list(INGREDIENTS)[1:], list(trust_problems.KINDS)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20, help="of each kind")
    parser.add_argument("--seed", type=int, default=1, help="take one that nothing was tuned on")
    parser.add_argument("--ingredients", nargs="+", default=names, choices=names)
    parser.add_argument("--kinds", nargs="+", choices=kinds, help="only these trust problems")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    n_accuracy = 0 if options.kinds else None
    if options.quick:
        options.kinds, options.cases, options.n_jobs, n_accuracy = ["noisy"], 1, 1, 1
    results = Parallel(options.n_jobs)(
        delayed(attempt)(name, options.seed, number, options.kinds or kinds, n_accuracy)
        for name in [WHOLE, *options.ingredients]
        for number in range(options.cases)
    )
    report(pd.DataFrame([row for rows in results for row in rows]))
