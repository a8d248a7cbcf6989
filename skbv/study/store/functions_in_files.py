"""The objective and constraints of a saved study, where these are functions.

A file holds no code, so its header only names them. This process remembers the functions of each
study that it makes, and a loaded study takes those of itself, or else those of the latest study
that has the same point and the same names.
"""

import json
import re
import uuid
from typing import Any

from skbv.exceptions import CheckpointError
from skbv.inputs.labels import jsonable
from skbv.study.plan import Header

_SETTINGS = "objective", "descent_objective", "descent_constraints"  # These may be functions.
_remembered: dict[str, Any] = {}


def describe(choice: Any) -> Any:
    """Return a function's name, or a label, as plain JSON."""
    if callable(choice):
        return {"function": getattr(choice, "__name__", type(choice).__name__)}
    return json.loads(json.dumps(choice, default=jsonable))


def remember(header: Header, functions: Any) -> Header:
    """Remember the functions that a header names, and return it with a token for them.

    The token is needed because two studies may differ in their functions alone.
    """
    key, names = _key_and_names(header)
    if not names:
        return header
    token = uuid.uuid4().hex
    _remembered[token] = _remembered[key] = functions
    return header | {"functions": token}


def recall(header: Header) -> Any:
    """Return what was remembered for this study or an equal one, or None if it needs nothing."""
    key, names = _key_and_names(header)
    functions = _remembered.get(header.get("functions", key), _remembered.get(key))
    if names and not functions:
        call = f"skbv.{header['kind']}_study with the same x0, objective and constraints"
        if header["kind"] == "estimate":
            call = f"{header['estimator']}(None, objective=...).study with the same x and objective"
        raise CheckpointError(
            f"This study uses functions ({', '.join(names)}), which a file cannot hold. Call "
            f"{call}, which runs nothing, and then load it again."
        )
    return functions


def _key_and_names(header: Header) -> tuple[str, list[str]]:
    """Return a text that equal studies share, and the names of the functions in it."""
    parts = [header["settings"].get(name) for name in _SETTINGS]
    key = json.dumps([header["x"], *parts])
    return key, re.findall(r'"function": "(.*?)"', key)
