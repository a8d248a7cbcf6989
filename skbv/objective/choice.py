"""Reading the user's choice of an output, or of a function of the outputs' means."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np

from skbv._typing import Array
from skbv.exceptions import OracleOutputError
from skbv.inputs.outputs import Outputs
from skbv.study.store.functions_in_files import describe


def check_choice_of_output(name: str, choice: Any) -> None:
    """Raise a TypeError if `choice` can be neither a label, a position nor a function."""
    if isinstance(choice, bool | list | dict | set | np.ndarray):
        raise TypeError(
            f"{name} must be the label or position of one output, or a function of the outputs' "
            f"means; got {choice!r}."
        )


def read_function(name: str, choice: Any, outputs: Outputs) -> Callable[[Array], float]:
    """Return the user's function as one of the ``(k,)`` means, with NaN where it is undefined."""

    def function(means: Array) -> float:
        try:
            with np.errstate(all="ignore"):
                value = choice(outputs.present(means))
        except (ArithmeticError, ValueError):  # It is outside its domain, as math.log is at -1.
            return np.nan
        except (LookupError, TypeError, AttributeError) as error:
            raise OracleOutputError(
                f"{name} raised {error!r}. It is given the means of {outputs}, in the form that "
                "the simulator returns them, with a Series for a dict."
            ) from error
        if (number := np.asarray(value)).size != 1 or number.dtype.kind not in "iuf":
            raise OracleOutputError(f"{name} must return one number; got {value!r}.")
        return float(number.item()) if np.isfinite(number) else np.nan

    function(np.linspace(0.3, 0.6, outputs.width))  # A slip then shows at the first evaluation.
    return function


def read_position(name: str, choice: Any, outputs: Outputs) -> int:
    """Return the chosen output's position.

    An integer is first tried as a label. Labels are compared in the form that a file keeps.
    """
    labels = [describe(label) for label in outputs.columns]
    if describe(choice) in labels:
        return labels.index(describe(choice))
    if isinstance(choice, Integral) and -outputs.width <= int(choice) < outputs.width:
        return int(choice) % outputs.width
    raise OracleOutputError(
        f"{name} is {choice!r}, but the simulator returned {outputs}. Give the label or position "
        "of one output, or a function of their means."
    )
