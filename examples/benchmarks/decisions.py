"""`minimize` on constrained decisions from operations: its gap, and whether `success` is true."""

import argparse

import pandas as pd
from decision_problems import decisions


def run(name, decision, seed, crn):
    result = decision.solve(seed, crn)
    return {
        "problem": name,
        "crn": crn,
        "gap": decision.gap(result.x),
        "success": result.success,
        "false success": result.success and not decision.is_feasible(result.x),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=[0, 10], metavar=("FIRST", "END"))
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    options = parser.parse_args()
    suite, seeds = list(decisions().items()), range(*options.seeds)
    if options.quick:
        suite, seeds = suite[:1], [0]
    runs = pd.DataFrame(
        run(*one, seed, crn) for one in suite for seed in seeds for crn in (False, True)
    )
    table = runs.pivot_table("gap", "problem", "crn", "median", sort=False).add_prefix("gap, crn=")
    counts = runs.groupby("problem")[["success", "false success"]].sum()
    print(table.join(counts).to_string(float_format="{:.2g}".format))
    print(f"Of {len(runs)} runs:", counts.sum().to_dict())
