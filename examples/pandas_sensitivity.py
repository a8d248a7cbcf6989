"""A sensitivity study in pandas: scenarios in, a tidy table of estimates and intervals out."""

import sys

import numpy as np
import pandas as pd

import skbv


def shop(price, stock, rng):
    """A day's trade, for many days at once."""
    sold = np.minimum(rng.gamma(9, 2000 / 9 / price**1.5), stock)
    return {"profit": price * sold - 3 * stock, "sold": sold}


scenarios = pd.DataFrame(
    {"price": [6.0, 8.0, 12.0], "stock": [120.0, 80.0, 40.0]},
    index=pd.Index(["discount", "usual", "premium"], name="scenario"),
)
result = skbv.gradient(
    shop,
    scenarios,
    call_with="keywords",
    vectorized=True,
    crn=True,
    bounds=(0, None),
    budget=1_000 if "--quick" in sys.argv else 50_000,
    random_state=0,
)
print(result.to_frame()[["value", "low", "high"]].round(2), end="\n\n")
print("Percent change for 1% more of each input:", result.elasticities().value.round(2), sep="\n")

variance = skbv.input_uncertainty(result, {"price": 0.25**2, "stock": 5.0**2})
print("\nShares of the variance due to uncertain inputs:", variance.shares.round(2), sep="\n")
