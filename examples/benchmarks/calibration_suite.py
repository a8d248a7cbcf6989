"""`least_squares` on Moré and Wild's problems with noise, beside DFO-LS and tranquilo.

Install skbv's extra `peers`, whose optimagic has the problems. The aim is the least sum
of squares of the mean residuals, and a score is the share of its starting gap that is left. A case
is the median of three seeds.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS
from optimizers import peer_scores

import skbv

NAMES = [
    *(
        f"{name}_good_start"
        for name in (
            "linear_full_rank",
            "rosenbrock",
            "helical_valley",
            "powell_singular",
            "freudenstein_roth",
            "bard",
            "watson_6",
            "brown_dennis",
            "osborne_two",
        )
    ),
    *(
        "kowalik_osborne",
        "meyer",
        "box_3d",
        "jennrich_sampson",
        "chebyquad_6",
        "cube_5",
        "mancino_8",
    ),
]
# Standard deviations, from the residuals r, their starting size, and the relative distance gone.
# Under uneven noise the least sum of squares of single runs lies elsewhere.
NOISES = {
    "added": lambda r, size, away: 0.1 * size,
    "growing": lambda r, size, away: np.hypot(0.3 * r, 0.01 * size),
    "uneven": lambda r, size, away: size * (0.05 + 0.5 * away / (0.5 + away)),
}
PER_INPUT, PEER_SEEDS = 100, range(3)
LIMITS = 1e-8, 10  # of a case's score


class Task:
    def __init__(self, case, seed):
        name, noise = case.split()
        self._problem, self._noise, self.seed = MORE_WILD_PROBLEMS[name], NOISES[noise], seed
        self.x0 = np.array(self._problem["start_x"], float)
        self.budget, self._rng = PER_INPUT * (len(self.x0) + 1), np.random.default_rng([seed, 7])
        self._size = np.sqrt(np.mean(self._means(self.x0) ** 2))

    def residuals(self, x):
        away = np.linalg.norm(x - self.x0) / (np.linalg.norm(self.x0) or 1)
        means = self._means(x)
        return means + self._noise(means, self._size, away) * self._rng.standard_normal(len(means))

    def share(self, x):
        least = self._problem["solution_criterion"]
        start, end = (np.sum(self._means(point) ** 2) - least for point in (self.x0, x))
        return end / start

    def _means(self, x):
        with np.errstate(all="ignore"):
            means = np.asarray(self._problem["fun"](np.array(x, float)), float)
        return np.nan_to_num(means, nan=1e30).clip(-1e30, 1e30)


def dfo_ls(task, n):
    import dfols

    np.random.seed(task.seed)  # noqa: NPY002 (it draws from the global generator)
    options = {"objfun_has_noise": True, "nsamples": lambda *_: n, "do_logging": False}
    return dfols.solve(task.residuals, task.x0, maxfun=task.budget, **options).x


def tranquilo(task):
    from tranquilo.tranquilo import _tranquilo  # what optimagic's tranquilo_ls calls

    options = {"noisy": True, "seed": task.seed, "stopping_max_criterion_evaluations": task.budget}
    return _tranquilo("least_squares", fun=task.residuals, x=task.x0, **options)["solution_x"]


PEERS = {
    "DFO-LS": partial(dfo_ls, n=1),
    "DFO-LS, means of 5": partial(dfo_ls, n=5),
    "tranquilo": tranquilo,
}


def run_peer(peer, case):
    def share(task):
        try:
            return task.share(PEERS[peer](task))
        except Exception as error:  # the peer keeps its start
            print(f"{peer} failed on {case}: {error!r}")
            return 1.0

    return [share(Task(case, seed)) for seed in PEER_SEEDS]


def run(case, seed):
    task = Task(case, seed)
    fit = skbv.least_squares(task.residuals, task.x0, budget=task.budget, random_state=seed)
    return {"case": case, "score": task.share(fit.x), "success": fit.success}


def report(runs, peers):
    table = peers.map(np.median).assign(skbv=runs.groupby("case").score.median()).clip(*LIMITS)
    logs = np.log(table)
    means = np.exp(logs.groupby(lambda case: case.split()[1]).mean())
    means.loc["all"] = overall = np.exp(logs.mean())
    n_false = (runs.success & (runs.score > 0.5)).sum()
    print(means.to_string(float_format="{:.2g}".format))
    print(
        f"{overall.skbv / overall[list(PEERS)].min():.2g} times the gap of the best peer. Of "
        f"{len(runs)} runs, {runs.success.sum()} succeed, {n_false} of them with over half of the "
        f"gap left, and {(runs.score > 1).sum()} end worse than they began"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 3], metavar=("FIRST", "END"))
    parser.add_argument("--peers", action="store_true", help="run the peers again")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    cases = [f"{name} {noise}" for name in NAMES for noise in NOISES][
        : 1 if options.quick else None
    ]
    runs = pd.DataFrame(run(case, seed) for case in cases for seed in range(*options.seeds))
    report(runs, peer_scores("calibration", PEERS, cases, run_peer, again=options.peers))
