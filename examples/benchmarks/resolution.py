"""How often the `resolution` of `minimize` covers the gap that is left, on random problems."""

import argparse

import pandas as pd
from optimizer_problems import drawn

import skbv

PER_INPUT = 50, 150, 400


def run(seed):
    problem = drawn(seed)
    budget = PER_INPUT[seed % len(PER_INPUT)] * (len(problem.x0) + 1)
    options = {"bounds": problem.bounds, "budget": budget, "random_state": seed}
    result = skbv.minimize(problem.oracle, problem.x0, **options)
    return {"ratio": problem.mean(result.x) / result.resolution, "success": result.success}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=[2000, 2200], metavar=("FIRST", "END")
    )
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    runs = pd.DataFrame(map(run, range(*options.seeds)[: 2 if options.quick else None]))
    for name, ratios in {"all": runs.ratio, "successful": runs.ratio[runs.success]}.items():
        print(
            f"{len(ratios)} runs, {name}: covered in {(ratios <= 1).mean():.1%}. The gap over the "
            f"resolution has a median of {ratios.median():.2g}, and is {ratios.max():.2g} at most"
        )
