"""Wording the error that the user gets when a call of the oracle, their simulator, fails.

`skbv.study.evaluator` passes in what went wrong: an exception, a crash, a value that is not finite,
or an output of the wrong form. The message names the point at which it happened, and a remedy.
"""

from skbv._typing import Array
from skbv.evaluation.oracle import Caller, Crash, NotFinite
from skbv.exceptions import OracleError, OracleOutputError
from skbv.inputs.outputs import VECTORIZED_CONTRACT, Outputs

_REMEDY = "Mend it, set bounds that keep it where it works, or set on_failure='skip'."
_FREE_TO_MOVE = (
    "It works at x itself, but each input must be free to move alone. Leave a category out of "
    "inputs=. If inputs are tied, have the oracle rescale them, or work one out from the others."
)
_MANY_AT_ONCE = "If it takes rows of points, as a model's predict does, set vectorized=True."


def explain(
    caller: Caller,
    cause: BaseException,
    points: Array,
    outputs: Outputs | None,
    *,
    works_at_x: bool = False,
) -> OracleError:
    """Return the error for a call that failed with `cause` at the ``(n, inputs)`` `points`.

    `outputs` is the layout of the oracle's outputs, or None if no call has ever worked.
    `works_at_x` says that the oracle does work at the user's own point x, where no input has been
    moved.
    """
    where = caller.describe(points[0])
    if caller.vectorized and len(points) > 1:
        where += f" (the first of {len(points)} points in one call)"
    if isinstance(cause, OracleOutputError):
        return OracleOutputError(f"{cause} It was called at {where}.")
    if isinstance(cause, NotFinite):
        return OracleError(
            f"The oracle returned NaN or inf ({cause.args[0]}) at {where}. {_REMEDY}"
        )
    event = str(cause) if isinstance(cause, Crash) else f"raised {cause!r}"
    remedy = _REMEDY
    if not (outputs or isinstance(cause, Crash)):
        remedy = first_call_advice(caller, works_at_x=works_at_x)
    error = OracleError(f"The oracle {event} at {where}. {remedy}")
    error.__cause__ = cause
    return error


def first_call_advice(caller: Caller, *, works_at_x: bool) -> str:
    """Return advice for an oracle that has so far only raised exceptions.

    If it works at the user's own point x, its inputs probably cannot be moved one at a time. If it
    raises there too, it probably expects its argument in another form.
    """
    if works_at_x:
        return f"{_FREE_TO_MOVE} {_REMEDY}"
    contract = VECTORIZED_CONTRACT if caller.vectorized else _MANY_AT_ONCE
    return f"{caller.describe_call()}{caller.describe_rows()} {contract}"
