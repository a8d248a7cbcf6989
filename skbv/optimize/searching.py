"""Running a checked call of `minimize` or `least_squares`, which is called a *plan*.

`search` evaluates the simulator round by round until the search ends, and calls the user's callback
after each round. `search_study` instead returns an ask/tell `Study`, for a user who runs the
simulator.
"""

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any, cast

from scipy.optimize import OptimizeResult

from skbv._checks import draw_seed
from skbv.exceptions import OracleError, OracleOutputError
from skbv.optimize.plan import SearchPlan
from skbv.optimize.scipy_protocol import STOPPED_BY_CALLBACK, takes_result
from skbv.study.plan import Conclusion
from skbv.study.study import Study


def search(plan: SearchPlan, args: Any, callback: Callable[..., Any] | None) -> Any:
    """Run the plan and return its result. `args` are further arguments for the simulator.

    If an exception or Ctrl-C ends the search, the best point so far and the history are attached to
    the exception as its ``result``.
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function or None; got callback={callback!r}.")
    run = plan.run(args=args if isinstance(args, tuple) else (args,))

    def so_far() -> Conclusion:
        """Return the conclusion from the evaluations that have arrived."""
        return run.jobs[0].so_far(run.outputs.width)

    try:
        with closing(run.rounds()) as rounds:
            for _ in rounds:
                if callback and _asks_to_stop(callback, run.plan, so_far()):
                    message = "The callback raised StopIteration."
                    return _stopped(run.so_far(), message, STOPPED_BY_CALLBACK)
    except (Exception, KeyboardInterrupt) as error:
        # The error may have come from the objective itself. Summarizing would then raise it again,
        # and the first error is passed on without a result.
        with suppress(OracleOutputError):
            if run.jobs:
                reason = f"Failed: {error}" if isinstance(error, Exception) else "Interrupted."
                result = cast(SearchPlan, run.plan).summarize(so_far())
                vars(error)["result"] = _stopped(result, reason)
                if isinstance(error, OracleError | KeyboardInterrupt):
                    error.add_note(
                        "The best point so far, and the history, are in this error's result."
                    )
        raise
    return run.so_far()


def search_study(plan: SearchPlan) -> Study:
    """Return the plan as a study that has run nothing yet."""
    plan.seed = draw_seed(plan.estimator.random_state)
    return Study._new(plan)


def _asks_to_stop(callback: Callable[..., Any], plan: Any, so_far: Conclusion) -> bool:
    """Call the callback as SciPy would, and return whether it raised StopIteration."""
    best = plan.best(so_far)
    try:
        if takes_result(callback):
            callback(intermediate_result=best)
        else:
            callback(best.x)
    except StopIteration:
        return True
    return False


def _stopped(result: OptimizeResult, message: str, status: int = 1) -> OptimizeResult:
    """Return the result, marked as that of a search that was cut short."""
    result.update(success=False, status=status, message=message)
    return result
