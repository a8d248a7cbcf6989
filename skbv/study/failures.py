"""What to tell the user when the oracle fails."""

from skbv._typing import Array
from skbv.evaluation.oracle import Caller, Crash, NotFinite
from skbv.exceptions import OracleError, OracleOutputError
from skbv.inputs.outputs import VECTORIZED_CONTRACT, Outputs

_REMEDY = "Mend it, set bounds that keep it where it works, or set on_failure='skip'."
_FREE_TO_MOVE = (
    " Each input must be free to move alone: if they are tied, as shares that sum to 1 are, have "
    "the oracle rescale them, or work one out from the others."
)


def explain(
    caller: Caller, cause: BaseException, points: Array, outputs: Outputs | None
) -> OracleError:
    """The error for a call that failed at `points`. `outputs` are None if no call has worked."""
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
    remedy = _REMEDY if outputs else _first_call_remedy(caller, cause, points)
    error = OracleError(f"The oracle {event} at {where}. {remedy}")
    error.__cause__ = cause
    return error


def _first_call_remedy(caller: Caller, cause: BaseException, points: Array) -> str:
    """An oracle that has never worked may expect to be called in another way."""
    remedy = _REMEDY
    if isinstance(cause, TypeError | LookupError | AttributeError):
        remedy = caller.describe_call()
    elif isinstance(cause, ValueError | AssertionError) and points.shape[1] > 1:
        remedy += _FREE_TO_MOVE
    return remedy + caller.describe_rows() + f" {VECTORIZED_CONTRACT}" * caller.vectorized


def with_last_failure(error: OracleError, failure: BaseException, *, has_worked: bool) -> None:
    """For an error about too many failures, which were tolerated one by one."""
    error.__cause__ = failure
    if not has_worked:
        error.args = (f"{error} The last failure was {failure!r}.{_FREE_TO_MOVE}",)
