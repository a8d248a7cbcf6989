"""Checksums of what a checkpoint cannot hold: the oracle, and the extra arguments passed to it.

The oracle is the user's simulator. Both checksums are stored in the file's header, and compared
when a call resumes from it. Other extra arguments mean another problem, so the file is refused.
Another checksum of the oracle only means that it may have been edited, and `skbv.study.checkpoint`
then repeats some stored evaluations to see whether its values have changed.
"""

import hashlib
import inspect
import json
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd


def of_arguments(args: tuple[Any, ...]) -> str | None:
    """Return a checksum of the extra arguments. For plain data it is the same in every process."""
    if not args:
        return None
    try:
        return _digest(json.dumps(args, default=_plain))
    # The arguments have keys that JSON does not allow, or refer to themselves.
    except (TypeError, ValueError):
        return _digest(joblib.hash(args))


def _plain(value: Any) -> Any:
    """Return a stand-in for a value that JSON cannot hold: its labels and numbers, or its hash."""
    match value:
        case pd.Series() | pd.DataFrame():
            return [*([str(label) for label in axis] for axis in value.axes), value.to_numpy()]
        case np.ndarray() | np.generic():
            return value.tolist()
    return joblib.hash(value)


def of_oracle(oracle: Any) -> str:
    """Return a checksum of the oracle's code, its source files, and the data that it reads.

    It covers the objects that can be reached from the oracle, through its closure, its globals, its
    defaults and its attributes. The checksum only decides whether to repeat a few evaluations, so a
    needless change costs little. Still, it leaves out what tends to change as an oracle runs:
    booleans, integers in dicts and attributes, which are mostly counters, and lists, which are
    mostly records of calls.
    """
    parts: list[Any] = []
    seen, waiting = {}, [oracle]
    while waiting:
        value = waiting.pop()
        if isinstance(value, int | float | str | np.number):
            parts.append(None if isinstance(value, bool) else value)
        elif id(value) not in seen:
            seen[id(value)] = value  # Holding the object keeps its id from being used again.
            with suppress(Exception):  # What cannot be inspected is left out.
                parts.append(_describe(value, waiting))
    return _digest(repr(parts))


def _describe(value: Any, reached: list[Any]) -> Any:
    """Return what one object adds to the checksum, and append those it refers to to `reached`."""
    # An object with `n_features_in_` is a fitted scikit-learn model.
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series) or hasattr(value, "n_features_in_"):
        return joblib.hash(value)
    match value:
        case tuple():
            reached += value
        case partial():
            reached += [value.func, *value.args, *value.keywords.values()]
        case MethodType():
            reached += [value.__func__, value.__self__]
        case CodeType():
            reached += value.co_consts
            return value.co_code, value.co_names
        case FunctionType():
            used = inspect.getclosurevars(value)
            own = [one for one in used.globals.values() if not _is_imported(one, value.__module__)]
            reached += [value.__code__, *(value.__defaults__ or ()), *used.nonlocals.values(), *own]
            with suppress(OSError, TypeError):  # A function from a notebook has no source file.
                return inspect.getsource(inspect.getmodule(value))  # type: ignore[arg-type]
        case dict():
            # Integers in a dict or on an object are mostly counters, and inf is a limit on one.
            reached += [v for v in value.values() if not (isinstance(v, int) or v is np.inf)]
        case ModuleType() | type():
            pass
        case _:
            reached += [vars(value), type(value).__call__]
    return None


def _is_imported(value: Any, module: str) -> bool:
    """Return whether `value` is a function that `module` has imported from another package.

    Such a function is left out, since following it would lead through all of that package. Nothing
    counts as imported if `module` is ``__main__``.
    """
    own = module.partition(".")[0]
    return inspect.isfunction(value) and own not in ("__main__", value.__module__.partition(".")[0])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
