"""Using a fitted scikit-learn estimator as the oracle, that is, as the function to differentiate.

`Response` wraps a model as a function from m rows of features to k numbers for each row. It picks
the model's method, and passes the columns in the order and the container that the model was fitted
with. `marginal_effects` uses it, and so does any estimator that is given a model as its oracle.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from skbv._checks import check_choice
from skbv._typing import Array

_REGRESSORS = ("regressor", None)  # A model that does not say what it is counts as a regressor.


def is_model(oracle: Any) -> bool:
    """Return whether an oracle is an estimator, and not a function."""
    return hasattr(oracle, "fit") and not callable(oracle)


class Response:
    """A model's response to a table of rows, as scikit-learn's `partial_dependence` defines it.

    For a regressor this is the prediction. For a classifier it is the probability or the decision
    function. With two classes only the second class has a response, and otherwise each class has
    one.
    """

    def __init__(self, model: Any, method: str = "auto") -> None:
        if not is_model(model):
            raise TypeError(f"model must be a fitted scikit-learn estimator; got model={model!r}.")
        check_is_fitted(model)
        self.model = model
        self.classes: Any = getattr(model, "classes_", None)
        self.features = list(getattr(model, "feature_names_in_", []))
        # Only a regressor's `predict` gives numbers. Other models predict labels, which have no
        # slope.
        is_regressor = self.classes is None and get_tags(model).estimator_type in _REGRESSORS
        usual = ["predict"] if is_regressor else ["predict_proba", "decision_function"]
        if not (methods := [name for name in usual if hasattr(model, name)]):
            raise TypeError(
                f"{type(model).__name__} has no {' or '.join(usual)}, so it has no response to "
                "differentiate. Pass a regressor, or a classifier that gives scores."
            )
        check_choice("response_method", method, ["auto", *methods])
        self.method = methods[0] if method == "auto" else method

    @property
    def name(self) -> str:
        """What the response is, for a title."""
        if self.method != "predict_proba":
            return "prediction" if self.method == "predict" else "decision function"
        is_binary = isinstance(self.classes, np.ndarray) and len(self.classes) == 2
        return f"probability of class {self.classes[1]}" if is_binary else "probabilities"

    def __call__(self, X: Any) -> Any:
        """Return the response at m rows: an ``(m,)`` array, or a DataFrame if there are several.

        A DataFrame's columns are matched to the model's by name, and an array's by position.
        """
        if isinstance(X, pd.DataFrame):
            X = X[self.columns_among(X.columns)] if self.takes_frames(True) else X.to_numpy()
        else:
            X = np.reshape(X, (len(X), -1))
            X = pd.DataFrame(X, columns=self.names_for(X.shape[1])) if self.features else X
        values = self.values(X)
        _, k = values.shape
        return values[:, 0] if k == 1 else pd.DataFrame(values, columns=self.outputs(k))

    def values(self, X: Any) -> Array:
        """Return the ``(m, k)`` responses at m rows that the model can take just as they are."""
        values = getattr(self.model, self.method)(X)
        if self.method == "predict_proba":
            # A classifier of several targets gives a list, with the probabilities of each.
            parts = values if isinstance(values, list) else [values]
            values = np.hstack([p[:, 1:] if p.shape[1] == 2 else p for p in map(np.asarray, parts)])
        return np.asarray(values, dtype=float).reshape(len(values), -1)

    def outputs(self, k: int) -> pd.Index:
        """Return the labels of k responses."""
        is_by_class = isinstance(self.classes, np.ndarray) and len(self.classes) == k
        return (
            pd.Index(self.classes, name="class") if is_by_class else pd.RangeIndex(k, name="output")
        )

    def takes_frames(self, has_labels: bool) -> bool:
        """Return whether to give the model a data frame, and not an array.

        It gets one if it was fitted to one. If the model records nothing about its features, it
        gets one if X has column labels, which is what `has_labels` says.
        """
        return bool(self.features) or (has_labels and not hasattr(self.model, "n_features_in_"))

    def names_for(self, n_columns: int) -> list[Any]:
        """Return labels for the columns of an array: the model's features, or else positions."""
        if n_columns != (expected := getattr(self.model, "n_features_in_", n_columns)):
            raise ValueError(
                f"X has {n_columns} columns, but the model was fitted with {expected}."
            )
        return self.features or list(range(n_columns))

    def columns_among(self, labels: pd.Index) -> list[Any]:
        """Return those of X's column labels that the model takes, in the model's order.

        If X has the right number of columns under other names, all are returned, and the model may
        accept or refuse them. Some models, such as LightGBM's, report other names than they were
        given.
        """
        missing = [name for name in self.features if name not in labels]
        if missing and len(labels) != len(self.features):
            raise ValueError(
                f"X lacks the columns {missing}, which the model was fitted with. It has "
                f"{list(labels)}."
            )
        return list(labels) if missing or not self.features else self.features
