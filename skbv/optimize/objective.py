"""The user's choice of an output, or of a function of the outputs' means, as a statistic."""

from typing import Any

from skbv.inputs.outputs import Outputs
from skbv.objective.choice import read_function, read_position
from skbv.optimize.surrogate.statistics import FunctionOfMeans, Mean


def read_statistic(
    name: str, choice: Any, outputs: Outputs, sign: int = 1
) -> Mean | FunctionOfMeans:
    if not callable(choice):
        return Mean(read_position(name, choice, outputs), sign)
    function = read_function(name, choice, outputs)
    return FunctionOfMeans(lambda means: sign * function(means))
