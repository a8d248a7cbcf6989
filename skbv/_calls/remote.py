"""What a worker of any kind does with a task."""

import pickle
import traceback

from skbv._calls.oracle import BeforeCall, Caller, Outcome, Task
from skbv._calls.shared_noise import generator_states


def run_remotely(
    caller: Caller, task: Task, watch: bool, before_call: BeforeCall | None = None
) -> Outcome:
    """With `watch`, the outcome has the states from which the oracle's own generators drew."""
    # An oracle may reseed a generator from `seed`; two tasks then meet in it only under CRN.
    watch = watch and "seed" not in caller.randomness
    before = generator_states(caller.oracle) if watch else []
    outcome = caller(task, before_call, in_worker=True)
    outcome.spent_states = set(before) - set(generator_states(caller.oracle) if watch else [])
    outcome.fatal, outcome.tolerated = _portable(outcome.fatal), _portable(outcome.tolerated)
    return outcome


def _portable(error: BaseException | None) -> BaseException | None:
    """The error in a form that survives the trip home, with its traceback as a note."""
    if error is None:
        return None
    trace = "".join(traceback.format_exception(error))
    try:
        type(error)(*error.args)
        pickle.dumps((error.args, vars(error)))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(f"In the worker:\n{trace}")
    return error
