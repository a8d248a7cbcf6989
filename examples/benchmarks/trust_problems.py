"""Smooth shapes, in random units, seen through the kinds of simulator that users bring."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import optimize, special, stats

SHAPES = {
    "sine": np.sin,
    "tanh": np.tanh,
    "bump": lambda t: np.exp(-t * t / 2),
    "runge": lambda t: 1 / (1 + t * t),
    "hyperbola": lambda t: np.sqrt(1 + t * t),
    "arctan": np.arctan,
    "cubic": lambda t: t + t * t / 3 - t**3 / 6,
}
PARTS = {name: shape for name, shape in SHAPES.items() if name != "cubic"} | {
    "log": lambda t: np.log(1 + t * t),
    "line": lambda t: t,
    "parabola": lambda t: t + t * t / 4,
}


def composed(draw):
    """A name and a function that no list of shapes holds: a feature of size about 1, added to,
    scaled by or applied to a second function that is up to 100 times broader."""
    near, far = draw.choice(list(PARTS), 2)
    width, shift = 10 ** draw.uniform(0, 2), draw.uniform(-1, 1)
    height = draw.choice([-1, 1]) * draw.uniform(0.3, 1)

    def trend(t):
        return height * width * (PARTS[far](t / width + shift) - PARTS[far](shift))

    forms = {
        "plus": lambda t: PARTS[near](t) + trend(t),
        "times": lambda t: PARTS[near](t) * (1 + height * np.tanh(PARTS[far](t / width + shift))),
        "of": lambda t: PARTS[near](trend(t) + shift),
    }
    form = draw.choice(list(forms), p=[0.5, 0.25, 0.25])
    return f"{near} {form} {far}, {width:.3g} wide", forms[form]


@dataclass(frozen=True)
class Case:
    """In the shape's own units."""

    simulate: Callable  # (t, rng) -> one value
    t: float | np.ndarray
    truth: float | np.ndarray
    params: dict = field(default_factory=dict)
    offset: float = 0.0  # of the input's origin, in the shape's lengths
    takes_rng: bool = True
    by_study: bool = False
    bounds: tuple | None = None  # low and high, for all inputs


@dataclass(frozen=True)
class Problem:
    """A case as the user has it: with an input of this `length`, and an output of this `size`."""

    shape: str
    case: Case
    length: float | np.ndarray
    size: float
    origin: float | np.ndarray
    params: dict

    @property
    def x(self):
        return self.origin + self.length * self.case.t

    @property
    def unit(self):
        """Of the derivative."""
        return self.size / self.length ** (2 if self.params.get("strategy") == "second" else 1)

    @property
    def oracle(self):
        return self.simulate if self.case.takes_rng else lambda x: self.simulate(x, None)

    @property
    def bounds(self):
        if self.case.bounds is None:
            return None
        low, high = (self.origin + self.length * end for end in self.case.bounds)
        return list(zip(low, high)) if np.ndim(low) else (low, high)

    def simulate(self, x, rng):
        return self.size * self.case.simulate((x - self.origin) / self.length, rng)


def slope(shape, t):
    return shape(t + 1e-30j).imag / 1e-30


def curvature(shape, t):
    return (slope(shape, t + 1e-5) - slope(shape, t - 1e-5)) / 2e-5


def repeatable(f, t, truth):
    return Case(lambda t, rng: f(t), t, truth, takes_rng=False)


def noisy(shape, t, draw):
    sd = 10 ** draw.uniform(-4, -0.7)
    return Case(lambda t, rng: shape(t) + sd * rng.standard_normal(), t, slope(shape, t))


def exact(shape, t, draw):
    return repeatable(shape, t, slope(shape, t))


def rounded(shape, t, draw):
    """The output is read from a printed report."""
    digits = int(draw.integers(2, 7))
    return repeatable(lambda t: round(float(shape(t)), digits), t, slope(shape, t))


def rounded_input(shape, t, draw):
    """The input is written to a file with few digits."""
    digits = int(draw.integers(3, 7))
    return repeatable(lambda t: shape(round(t, digits)), t, slope(shape, t))


def solver(shape, t, draw):
    """An inner solver stops at a tolerance."""
    tolerance = 10 ** draw.uniform(-8, -3)

    def solve(t):
        target = np.clip(shape(t), -99, 99)
        return optimize.bisect(lambda y: y - target, -100, 100, xtol=tolerance)

    return repeatable(solve, t, slope(shape, t))


def fixed_seed(shape, t, draw):
    """A Monte Carlo probability whose seed is fixed inside."""
    sample = np.sort(draw.standard_normal(int(10 ** draw.uniform(3.5, 5))))
    return repeatable(lambda t: np.searchsorted(sample, t) / len(sample), t, stats.norm.pdf(t))


def far_origin(shape, t, draw):
    """A date, a position or a wavelength: the input is large beside the scale on which it acts."""
    case = (noisy if draw.random() < 0.5 else exact)(shape, t, draw)
    return replace(case, offset=10 ** draw.uniform(2, 8))


def far_and_exact(shape, t, draw):
    return replace(exact(shape, t, draw), offset=10 ** draw.uniform(1, 7))


def symmetric(shape, t, draw):
    """The middle of a steep step."""
    shape = (np.tanh, np.arctan)[draw.integers(2)]
    case = (noisy if draw.random() < 0.7 else exact)(shape, 0.0, draw)
    return replace(case, offset=10 ** draw.uniform(0, 4))


def dies_away(shape, t, draw):
    """A wiggle on a flat function, which the first steps overshoot."""
    sd, offset = 10 ** draw.uniform(-2.5, -1), 10 ** draw.uniform(1, 2.2)
    return Case(lambda t, rng: rng.normal(t * np.exp(-t * t), sd), 0.0, 1.0, offset=offset)


def on_a_trend(shape, t, draw):
    """The same wiggle on a far broader shape, which the first steps see alone."""
    case, height = dies_away(shape, t, draw), 10 ** draw.uniform(-2, 0)

    def simulate(u, rng):
        return case.simulate(u, rng) + 20 * height * shape(t + u / 20)

    return replace(case, simulate=simulate, truth=1 + height * slope(shape, t))


def peak(shape, t, draw):
    """The curvature at the top of a narrow peak."""
    shape = SHAPES[("bump", "runge")[draw.integers(2)]]
    case = (noisy if draw.random() < 0.7 else exact)(shape, 0.0, draw)
    params, offset = {"strategy": "second"}, 10 ** draw.uniform(0, 4)
    return replace(case, truth=curvature(shape, 0.0), params=params, offset=offset)


def rare(shape, t, draw):
    """A smooth cost, and a rare penalty whose chance moves with the input."""
    rate = 10 ** draw.uniform(-1.7, -1)

    def simulate(t, rng):
        return shape(t) + (rng.random() < rate * special.expit(t)) * 2 / rate

    truth = slope(shape, t) + 2 * stats.logistic.pdf(t)
    return Case(simulate, t, truth, {"budget": 3000})


def rare_by_study(shape, t, draw):
    """The same through ask and tell, where no signature shows that the oracle is random."""
    return replace(rare(shape, t, draw), by_study=True)


def paired_jumps(shape, t, draw):
    """A coin flip, under common random numbers."""
    truth, params = slope(shape, t) * stats.logistic.pdf(shape(t)), {"crn": True, "budget": 3000}
    return Case(lambda t, rng: float(shape(t) > rng.logistic()), t, truth, params)


def skewed(shape, t, draw):
    def simulate(t, rng):
        return shape(t) + 0.05 * (rng.lognormal(0, 1.3) - np.exp(1.3**2 / 2))

    return Case(simulate, t, slope(shape, t))


def rounded_and_noisy(shape, t, draw):
    """Noise that is far fainter than the rounding."""
    digits = int(draw.integers(2, 5))
    sd = 10 ** (-digits - draw.uniform(1.5, 4))
    return Case(lambda t, rng: rng.normal(round(float(shape(t)), digits), sd), t, slope(shape, t))


def fixed_paths(shape, t, draw):
    """An option's gamma, from paths that are drawn once."""
    sample = draw.standard_normal(int(10 ** draw.uniform(3.5, 4.5)))
    case = repeatable(lambda t: np.maximum(t - sample, 0).mean(), t, stats.norm.pdf(t))
    return replace(case, params={"strategy": "second"})


def capacity(shape, t, draw):
    """The slope changes a little to one side."""
    side, change = draw.choice([-1, 1]), draw.choice([-1, 1]) * draw.uniform(0.5, 2)
    gap, sd = 10 ** draw.uniform(-1.3, -0.3), 10 ** draw.uniform(-2.5, -1)

    def simulate(u, rng):
        return rng.normal(shape(u) + change * max(side * (u - t) - gap, 0), sd)

    return Case(simulate, t, slope(shape, t))


def near_bound(shape, t, draw):
    """On a bound, or nearer to it than a good step."""
    case = (noisy if draw.random() < 0.7 else exact)(shape, t, draw)
    near, far = 10 ** draw.uniform(-4, -0.5) * draw.integers(2), draw.choice([2, np.inf])
    return replace(case, bounds=(t - near, t + far) if draw.integers(2) else (t - far, t + near))


def power_law(shape, t, draw):
    """A power of the distance to a bound, at which the slope may be infinite."""
    power, t = draw.choice([-1, 0.3, 0.5, 0.75, 0.9, 1.2, 1.5]), 10 ** draw.uniform(-2, 0)
    sd = t**power * 10 ** draw.uniform(-2, 0)
    truth = power * t ** (power - 1)
    return Case(lambda t, rng: rng.normal(abs(t) ** power, sd), t, truth, bounds=(0, np.inf))


def several_inputs(shape, t, draw):
    """Each acts alone and through a sum of all, in units of its own, and perhaps within a box."""
    p, sd = int(draw.integers(2, 9)), 10 ** draw.uniform(-3, -1)
    t, weights = draw.uniform(-1.5, 1.5, p), draw.normal(0, p**-0.5, p)
    return Case(
        lambda t, rng: rng.normal(shape(t).sum() + np.sin(t @ weights), sd),
        t,
        slope(shape, t) + weights * np.cos(t @ weights),
        {"budget": p * int(draw.choice([30, 150]))},
        bounds=(-2, 2) if draw.integers(2) else None,
    )


def paired_smooth(shape, t, draw):
    """Common random numbers cancel one noise, and leave another that scales the function."""
    sd = 10 ** draw.uniform(-2, -0.3)

    def simulate(t, rng):
        return shape(t) * rng.normal(1, sd) + rng.standard_normal()

    return Case(simulate, t, slope(shape, t), {"crn": True})


def paired_rare(shape, t, draw):
    """A rare penalty under common random numbers, so that few pairs straddle it."""
    threshold, cost = t + draw.uniform(2, 2.6), draw.uniform(10, 50)

    def simulate(t, rng):
        return shape(t) + cost * (t + rng.standard_normal() > threshold)

    truth = slope(shape, t) + cost * stats.norm.pdf(threshold - t)
    return Case(simulate, t, truth, {"crn": True, "budget": 1000})


KINDS = {
    kind.__name__: kind
    for kind in (
        noisy,
        exact,
        rounded,
        rounded_input,
        solver,
        fixed_seed,
        far_origin,
        far_and_exact,
        symmetric,
        dies_away,
        on_a_trend,
        peak,
        rare,
        rare_by_study,
        paired_jumps,
        skewed,
        rounded_and_noisy,
        fixed_paths,
        capacity,
        near_bound,
        power_law,
        several_inputs,
        paired_smooth,
        paired_rare,
    )
}
# The kinds that take any function, and so also a composed one.
COMPOSED = ["noisy", "exact", "far_and_exact", "rounded", "rounded_input", "solver", "far_origin"]
COMPOSED += ["rare", "paired_jumps", "skewed"]


def random(kind, seed, number, is_composed=False):
    """One of an endless series of problems of this kind."""
    draw = np.random.default_rng([seed, *kind.encode(), number])
    shape = str(draw.choice(list(SHAPES)))
    shape, function = composed(draw) if is_composed else (shape, SHAPES[shape])
    case = KINDS[kind](function, draw.uniform(-1.5, 1.5), draw)
    length = 10 ** draw.uniform(-4, 4, np.shape(case.t) or None)
    size = 10 ** draw.uniform(-6, 6)
    origin = length * (case.offset or draw.choice([0, 1, 3, 10]))
    params = {"budget": int(draw.choice([200, 1000]))} | case.params
    return Problem(shape, case, length, size, origin, params)
