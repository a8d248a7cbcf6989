"""The user's choice of an output, or of a function of the outputs' means, as a statistic."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.exceptions import OracleOutputError
from skbv.inputs.outputs import Outputs
from skbv.optimize.functions_in_files import describe
from skbv.optimize.surrogate.statistics import FunctionOfMeans, Mean


def check_choice_of_output(name: str, choice: Any) -> None:
    """Refuse what can be no such choice, whatever the outputs are."""
    if isinstance(choice, bool | list | dict | set | np.ndarray):
        raise TypeError(
            f"{name} must be the label or position of one output, or a function of the outputs' "
            f"means; got {choice!r}."
        )


def read_statistic(
    name: str, choice: Any, outputs: Outputs, sign: int = 1
) -> Mean | FunctionOfMeans:
    """A label comes before a position, and labels match as a file keeps them.

    A function is given the flat means, and is NaN where the user's is undefined.
    """

    def function(means: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = choice(outputs.present(means))
        except (ArithmeticError, ValueError):  # It is outside its domain, as math.log is at -1.
            return np.nan
        except (LookupError, TypeError, AttributeError) as error:
            raise OracleOutputError(
                f"{name} raised {error!r}. It is given the means of {outputs}, in the form that "
                "fun returns them, with a Series for a dict."
            ) from error
        if (number := np.asarray(value)).size != 1 or number.dtype.kind not in "iuf":
            raise OracleOutputError(f"{name} must return one number; got {value!r}.")
        return sign * float(number.item()) if np.isfinite(number) else np.nan

    if callable(choice):
        function(np.linspace(0.3, 0.6, outputs.width))  # A slip then shows at the first evaluation.
        return FunctionOfMeans(function)
    labels = [describe(label) for label in outputs.columns]
    if describe(choice) in labels:
        return Mean(labels.index(describe(choice)), sign)
    if isinstance(choice, Integral) and -outputs.width <= int(choice) < outputs.width:
        return Mean(int(choice) % outputs.width, sign)
    raise OracleOutputError(
        f"{name} is {choice!r}, but fun returned {outputs}. Give the label or position of one "
        "output, or a function of their means."
    )
