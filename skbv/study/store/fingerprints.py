"""Checksums of what a file cannot hold: the oracle, and its extra arguments."""

import hashlib
import inspect
import json
from contextlib import suppress
from functools import partial
from typing import Any

import joblib
import numpy as np
import pandas as pd


def of_arguments(args: tuple[Any, ...]) -> str | None:
    """For plain data it is the same in every process."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.Series | pd.DataFrame):
            return [*(list(map(str, axis)) for axis in value.axes), value.to_numpy()]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else joblib.hash(value)

    if not args:
        return None
    try:
        return _digest(json.dumps(args, default=plain))
    except (TypeError, ValueError):  # keys that JSON lacks, or a cycle
        return _digest(joblib.hash(args))


def of_oracle(oracle: Any) -> str:
    """Of its code, the files that hold it, and the numbers, arrays and fitted models that it reads.

    It only decides whether to replay an evaluation, so a needless change costs little.
    """
    parts: list[Any] = []
    seen, waiting = {}, [oracle]
    while waiting:
        value = waiting.pop()
        if isinstance(value, int | float | str | np.number):
            parts.append(None if isinstance(value, bool) else value)  # flags change as it runs
        elif id(value) not in seen:
            seen[id(value)] = value  # which keeps its id from being used again
            with suppress(Exception):  # what cannot be inspected is left out
                parts.append(_describe(value, waiting))
    return _digest(repr(parts))


def _describe(value: Any, reached: list[Any]) -> Any:
    """What marks one object. Those that it leads to are added to `reached`."""
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series) or hasattr(value, "n_features_in_"):
        return joblib.hash(value)
    if isinstance(value, tuple):  # a list is left out, since it is mostly a record of calls
        reached += value
    elif isinstance(value, partial):
        reached += [value.func, *value.args, *value.keywords.values()]
    elif inspect.ismethod(value):
        reached += [value.__func__, value.__self__]
    elif inspect.iscode(value):
        reached += value.co_consts
        return value.co_code, value.co_names
    elif inspect.isfunction(value):
        used = inspect.getclosurevars(value)
        own = [one for one in used.globals.values() if not _is_imported(one, value.__module__)]
        reached += [value.__code__, *(value.__defaults__ or ()), *used.nonlocals.values(), *own]
        with suppress(OSError, TypeError):  # a notebook is no file
            return inspect.getsource(inspect.getmodule(value))  # type: ignore[arg-type]
    elif isinstance(value, dict):
        # Whole numbers in a dict or on an object are mostly counters, and inf a limit on one.
        reached += [one for one in value.values() if not (isinstance(one, int) or one is np.inf)]
    elif not (inspect.ismodule(value) or inspect.isclass(value)):
        reached += [vars(value), type(value).__call__]
    return None


def _is_imported(value: Any, module: str) -> bool:
    """Whether it is a function of another package, which would lead on into that whole package."""
    own = module.partition(".")[0]
    return inspect.isfunction(value) and own not in ("__main__", value.__module__.partition(".")[0])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
