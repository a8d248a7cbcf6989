"""Checksums of what a checkpoint cannot hold: the oracle, and the extra arguments passed to it.

The oracle is the user's simulator. Both checksums are stored in the file's header, and compared
when a call resumes from it. Other extra arguments mean another problem, so the file is refused.
Another checksum of the oracle only means that it may have been edited, and `skbv.study.checkpoint`
then repeats some stored evaluations to see whether its values have changed.
"""

import hashlib
import inspect
import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np
import pandas as pd

_PLAIN = int | float | str | np.number
# Pickling an instance puts the first on its class, and the second moves with any edit above it.
_ADDED_BY_PYTHON = "__slotnames__", "__firstlineno__"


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
    needless change costs little. Still, it leaves out what may change as an oracle runs: booleans,
    and the values that `of_integers` covers.
    """
    parts: list[Any] = []
    for value in _reachable(oracle):
        with suppress(Exception):  # What cannot be inspected is left out.
            parts.append(_describe(value))
    return _digest(repr(parts))


def of_integers(oracle: Any) -> str:
    """Return a checksum of the oracle's lists, and of the integers in its dicts and attributes.

    These may be settings, such as a number of servers, or else the oracle's record of its calls.
    Only a caller who sees whether they change during a run can tell which.
    """
    parts: list[Any] = []
    for value in _reachable(oracle):
        if isinstance(value, dict | list):
            items = value.values() if isinstance(value, dict) else value
            parts.append([len(items), *(one for one in items if isinstance(one, _PLAIN))])
    return _digest(repr(parts))


def _reachable(oracle: Any) -> Iterator[Any]:
    """Yield the oracle and all that it leads to. An object comes once, and a number every time."""
    seen, waiting = {}, [oracle]
    while waiting:
        value = waiting.pop()
        if isinstance(value, _PLAIN):
            yield value
        elif id(value) not in seen:
            seen[id(value)] = value  # Holding the object keeps its id from being used again.
            yield value
            with suppress(Exception):  # What cannot be inspected is left out.
                waiting += () if _is_data(value) else _parts_of(value)


def _parts_of(value: Any) -> Iterable[Any]:
    """Return the objects that one object leads to."""
    match value:
        case tuple():
            return value
        case partial():
            return [value.func, *value.args, *value.keywords.values()]
        case MethodType():
            return [value.__func__, value.__self__]
        case CodeType():
            return value.co_consts
        case FunctionType():
            used = inspect.getclosurevars(value)
            own = [one for one in used.globals.values() if not _is_imported(one, value.__module__)]
            return [value.__code__, *(value.__defaults__ or ()), *used.nonlocals.values(), *own]
        case dict():
            # A limit on a counter is often inf, and so goes with the integers.
            return [v for v in value.values() if not (isinstance(v, int) or v is np.inf)]
        case type() if value.__module__ == "__main__":  # A notebook has no source file to check.
            return [{k: v for k, v in vars(value).items() if k not in _ADDED_BY_PYTHON}]
        case ModuleType() | type() | list():
            return ()
    return [vars(value), type(value), type(value).__call__]


def _describe(value: Any) -> Any:
    """Return what marks one object, apart from the objects that it leads to."""
    if _is_data(value):
        return joblib.hash(value)
    if isinstance(value, CodeType):
        return value.co_code, value.co_names
    if isinstance(value, FunctionType):
        return inspect.getsource(inspect.getmodule(value))  # type: ignore[arg-type]
    return value if isinstance(value, _PLAIN) and not isinstance(value, bool) else None


def _is_data(value: Any) -> bool:
    """Return whether it is an array, a table or a fitted model, which is hashed as a whole."""
    is_table = isinstance(value, np.ndarray | pd.DataFrame | pd.Series)
    return is_table or hasattr(value, "n_features_in_")


def _is_imported(value: Any, module: str) -> bool:
    """Return whether `value` is a function that `module` has imported from another package.

    Such a function is left out, since following it would lead through all of that package. Nothing
    counts as imported if `module` is ``__main__``.
    """
    own = module.partition(".")[0]
    return inspect.isfunction(value) and own not in ("__main__", value.__module__.partition(".")[0])


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]
