"""Feed gradients to a model: predict what 20% faster service would save at each pair of rates.

The oracle is given whatever reaches the estimator, and no chain rule is applied. After a scaler it
would be run at the scaled points, so put the estimator first.
"""

import sys

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import skbv

queue = skbv.problems.queue()
n_rows = 15 if "--quick" in sys.argv else 150
X = pd.DataFrame(np.random.default_rng(0).uniform(2, 6, (n_rows, 2)), columns=queue.x.index)
saving = queue.mean(X) - queue.mean(X * [1, 1.2])

gradients = skbv.BaselineFD(queue.oracle, d=1.0, vectorized=True, crn=True, random_state=0)
features = {
    "rates alone": FunctionTransformer(),
    "rates and gradients": make_union(FunctionTransformer(), gradients),
}
for name, first_step in features.items():
    model = make_pipeline(first_step, StandardScaler(), LinearRegression())
    print(f"R² from {name}: {cross_val_score(model, X, saving, cv=3).mean():.3f}")
