"""Checksums of what a file cannot hold: the oracle, and its extra arguments."""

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
    except (TypeError, ValueError):  # They have keys that JSON lacks, or a cycle.
        return _digest(joblib.hash(args))


def _plain(value: Any) -> Any:
    match value:
        case pd.Series() | pd.DataFrame():
            return [*([str(label) for label in axis] for axis in value.axes), value.to_numpy()]
        case np.ndarray() | np.generic():
            return value.tolist()
    return joblib.hash(value)


def of_oracle(oracle: Any) -> str:
    """Return a checksum of the oracle's code, its source files, and the data that it reads.

    The checksum only decides whether to replay an evaluation, so a needless change costs little.
    Still, what changes as an oracle runs is left out: flags, counters, and lists, which are mostly
    records of calls.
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
    """Return what marks one object, and add the objects that it leads to to `reached`."""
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
            with suppress(OSError, TypeError):  # A notebook is no file.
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
    """Return whether it is another package's function, which would lead into all that package."""
    own = module.partition(".")[0]
    return inspect.isfunction(value) and own not in ("__main__", value.__module__.partition(".")[0])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
