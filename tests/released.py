"""The runs behind the sample files in tests/data. Each release with a new format writes its own:

    python tests/released.py tests/data/format-N [case ...]

It adds the cases that the folder lacks. Files that a release wrote are never written again,
and their cases never change.
"""

import json
import sys
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import skbv

SEARCHES = "minimize", "least_squares"
DEFAULTS = {"budget": 240, "random_state": 1}
POINT, ROWS = [1.0, 2.0], [[1.0, 2.0], [0.5, -1.0], [2.0, 0.25]]
TIMES = np.linspace(0, 2, 6)
TABLE = np.arange(68).reshape(34, 2) / 32


def noisy(x, seed):
    return np.sin(x).sum() + np.random.default_rng(seed).normal(0, 0.05)


def paired(x, seed):
    return np.sin(x).sum() * np.random.default_rng(seed).normal(1, 0.2)


def exact(x, seed):
    return np.sin(x).sum()


def vectorized(x, seed):
    return np.sin(x).sum(axis=1) + np.random.default_rng(seed).normal(0, 0.05, len(x))


def fenced(x, seed):
    return noisy(x, seed) if np.abs(x - POINT).max() < 0.6 else np.nan


def flaky(x, seed):
    return noisy(x, seed) if seed % 20 else np.nan


def both(x, seed):
    return {"sum": noisy(x, seed), "first": x[0]}


def decay(x, seed):
    return x[0] * np.exp(-x[1] * TIMES) + np.random.default_rng(seed).normal(0, 0.01, len(TIMES))


@dataclass(frozen=True)
class Case:
    """The mean of every oracle's first output has the gradient cos(x), but for `decay`."""

    estimator: str = "AdaptiveFD"
    oracle: object = noisy
    params: dict = field(default_factory=dict)
    stop: int | None = None  # the evaluations made before the run was cut off
    x: object = tuple(POINT)
    is_study: bool = False
    mistypes: bool = False  # the study's first value is told wrongly, and then corrected
    n_warm: int = 0  # the points of a loop before x

    def make(self, oracle, **changes):
        return getattr(skbv, self.estimator)(oracle, **DEFAULTS | self.params | changes)

    def run(self, oracle, **changes):
        if self.estimator == "minimize":
            return skbv.minimize(oracle, self.x, **DEFAULTS | self.params | changes)
        if self.estimator == "least_squares":
            observed, params = 2 * np.exp(-TIMES), DEFAULTS | self.params | changes
            return skbv.least_squares(oracle, self.x, observed=observed, **params)
        if self.n_warm:
            estimator = self.make(self.oracle).fit(self.x)
            for i in range(self.n_warm):
                estimator.estimate(np.add(self.x, 0.01 * (1 + i)))
            return estimator.set_params(oracle=oracle, **changes).estimate()
        return self.make(oracle, **changes).fit(self.x).estimate()


TWO_DECAY, BASELINE = "TwoDecayWeightedFD", "BaselineFD"
SPSA, CRN, VECTORIZED = {"strategy": "spsa"}, {"crn": True}, {"vectorized": True}
PILOTED, WARM = {"budget": 60, "pilot_rows": 2}, {"warm_start": True}
CAPPED = {"objective": "sum", "constraints": [skbv.OutputConstraint("first", lb=-1.5)]}
FORWARD_COUNT = {"strategy": "forward", "integrality": [False, True]}
CASES = {
    "adaptive-centre": Case(stop=3),
    "adaptive-early": Case(stop=21),
    "adaptive-middle": Case(stop=121),
    "adaptive-late": Case(stop=229),
    "adaptive-done": Case(),
    "adaptive-exact-done": Case(oracle=exact, params={"budget": 2000}),
    "adaptive-rtol-done": Case(params={"budget": 5000, "rtol": 0.2}),
    "adaptive-fenced": Case(oracle=fenced, stop=150),
    "adaptive-paired": Case(oracle=paired, params=CRN, stop=101),
    "adaptive-paired-done": Case(oracle=paired, params=CRN),
    "adaptive-spsa": Case(params=SPSA, stop=151),
    "adaptive-spsa-done": Case(params=SPSA),
    "adaptive-vectorized": Case(oracle=vectorized, params=VECTORIZED | CRN, stop=100),
    "adaptive-rows": Case(params={"budget": 120}, x=ROWS, stop=171),
    "adaptive-study": Case(stop=61, is_study=True),
    "adaptive-rows-study": Case("AdaptiveFD", paired, CRN, 45, ROWS, True),
    "auto-pilot": Case(TWO_DECAY, stop=41),
    "auto-runs": Case(TWO_DECAY, stop=151),
    "auto-done": Case(TWO_DECAY),
    "auto-exact-done": Case("RecursiveFD", exact, {"budget": 600}),
    "auto-baseline": Case(BASELINE, stop=151, x=1.0),
    "auto-paired": Case(TWO_DECAY, paired, CRN | {"bounds": (1, None)}, stop=151),
    "auto-gaussian": Case("AveragedFD", params={"strategy": "gaussian"}, stop=151),
    "auto-study": Case(TWO_DECAY, params=SPSA, stop=151, is_study=True),
    "numeric-done": Case(TWO_DECAY, params={"d": 0.3}),
    "numeric-flaky": Case(BASELINE, flaky, {"d": 0.5, "on_failure": "skip"}, stop=101),
    "numeric-spsa": Case("RecursiveFD", params=SPSA | {"d": 0.5}, stop=101),
    "numeric-vectorized": Case(TWO_DECAY, vectorized, VECTORIZED | CRN | {"d": 0.3}, stop=100),
    "numeric-rows": Case("AveragedFD", params={"d": 0.5, "budget": 62}, x=ROWS, stop=81),
    "numeric-rows-study": Case(BASELINE, paired, CRN | {"d": 0.5, "budget": 62}, 81, ROWS, True),
    # From format 2 on.
    "corrected-study": Case(TWO_DECAY, params={"d": 0.3}, stop=101, is_study=True, mistypes=True),
    "minimize-middle": Case("minimize", stop=101, x=(-1.0, -2.0)),
    "minimize-done": Case("minimize", x=(-1.0, -2.0)),
    "numeric-count": Case(BASELINE, params=FORWARD_COUNT | {"d": 0.3}, stop=101),
    # Enough rows for format 3 to keep them in blocks.
    "numeric-table": Case("RecursiveFD", params={"d": 0.3, "budget": 12}, x=TABLE, stop=203),
    # From format 3 on.
    "numeric-near-bound": Case(TWO_DECAY, params={"d": 0.3, "bounds": (0.99, None)}, stop=101),
    "adaptive-piloted": Case(params={"budget": 60, "pilot_rows": 2}, x=TABLE, stop=700),
    "auto-schedule": Case(TWO_DECAY, params={"budget": 600, "min_step": 0.01}, stop=401),
    "adaptive-exact": Case(oracle=exact, params={"budget": 2000}, stop=15),
    "adaptive-exact-rows": Case(oracle=exact, params={"budget": 600}, x=ROWS, stop=70),
    "adaptive-outputs-done": Case(oracle=both),
    "adaptive-in-pilot": Case(params=PILOTED, x=TABLE[::8], stop=80),
    "adaptive-piloted-done": Case(params=PILOTED, x=TABLE[::8]),
    "auto-piloted": Case(TWO_DECAY, params=PILOTED | {"budget": 120}, x=TABLE[::8], stop=500),
    "adaptive-warm": Case(params=WARM, stop=101, n_warm=2),
    "adaptive-warm-fixed": Case(params=WARM, stop=101, n_warm=4),
    "adaptive-warm-done": Case(params=WARM, n_warm=2),
    "minimize-capped": Case("minimize", both, CAPPED, 101, (-1.0, -2.0)),
    "minimize-capped-done": Case("minimize", both, CAPPED, x=(-1.0, -2.0)),
    "least-squares-middle": Case("least_squares", decay, stop=101, x=(1.5, 0.7)),
    "least-squares-done": Case("least_squares", decay, x=(1.5, 0.7)),
}


class Counting:
    """Keeps each point and seed, and raises Ctrl-C rather than pass `stop` evaluations."""

    def __init__(self, oracle, stop=None):
        self.oracle, self.stop, self.calls = oracle, stop, []

    def __call__(self, x, seed):
        points = x if np.ndim(x) == 2 else [np.atleast_1d(x)]
        if self.stop is not None and len(self.calls) + len(points) > self.stop:
            raise KeyboardInterrupt
        self.calls += [(*point, seed) for point in points]
        return self.oracle(x, seed)


def answer(oracle, asked):
    return {i: oracle(row[:-1], int(row[-1])) for i, row in zip(asked.index, asked.to_numpy())}


def write(case, path):
    """Returns what was evaluated, what was still out, and the result of an unbroken run."""
    asked, result = {}, None
    if case.is_study:
        study = case.make(None).study(case.x)
        if case.mistypes:
            first = study.ask(1)
            study.tell({first.index[0]: 999.0})
            study.tell(answer(case.oracle, first), replace=True)
        while (n_left := case.stop - len(study.evaluations())) > 0:
            study.tell(answer(case.oracle, study.ask(n_left)))
        study.save(path)
        asked = study.ask().to_dict("split")
    else:
        with suppress(KeyboardInterrupt):
            result = case.run(Counting(case.oracle, case.stop), checkpoint=path)
    result = case.run(case.oracle) if result is None else result
    is_minimum = case.estimator in SEARCHES
    # Format 3 has only its pilot's file until the pilot ends.
    told = skbv.Study.load(path if path.exists() else f"{path}.pilot").evaluations()
    return {
        "ids": told.index.tolist(),
        "sums": told.sum().tolist(),
        "asked": asked,
        "result": result.x.tolist() if is_minimum else result.to_frame().to_dict("list"),
        "n_evaluations": result.nfev if is_minimum else result.n_evaluations,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", skbv.exceptions.SkbvWarning)
    folder = Path(sys.argv[1])
    folder.mkdir(exist_ok=True)
    listing = folder / "expected.json"
    expected = json.loads(listing.read_text()) if listing.exists() else {}
    for name in sys.argv[2:] or CASES:
        if name not in expected:
            expected[name] = write(CASES[name], folder / f"{name}.db")
    lines = [f"{json.dumps(name)}: {json.dumps(one)}" for name, one in expected.items()]
    listing.write_text("{\n" + ",\n".join(lines) + "\n}\n")
