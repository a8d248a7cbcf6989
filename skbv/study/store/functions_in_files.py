"""A file holds no code, so it names an objective or a constraint, and this process remembers it."""

import json
import re
import uuid
from typing import Any

from skbv.exceptions import CheckpointError
from skbv.inputs.labels import jsonable
from skbv.study.plan import Header

_SETTINGS = "objective", "descent_objective", "descent_constraints"  # those that may hold functions
_remembered: dict[str, Any] = {}


def describe(choice: Any) -> Any:
    """A function's name, or a label, as plain JSON."""
    if callable(choice):
        return {"function": getattr(choice, "__name__", type(choice).__name__)}
    return json.loads(json.dumps(choice, default=jsonable))


def remember(header: Header, functions: Any) -> Header:
    """The header, with a token if it names functions: two studies may differ in those alone."""
    key, names = _key_and_names(header)
    if not names:
        return header
    token = uuid.uuid4().hex
    _remembered[token] = _remembered[key] = functions
    return header | {"functions": token}


def recall(header: Header) -> Any:
    """What was remembered for this study or for an equal one, or None if it names no function."""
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
    parts = [header["settings"].get(name) for name in _SETTINGS]
    key = json.dumps([header["x"], *parts])
    return key, re.findall(r'"function": "(.*?)"', key)
