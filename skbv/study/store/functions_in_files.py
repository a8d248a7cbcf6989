"""Finding the objective and the constraints of a saved study again, where these are functions.

A file holds no code, so its *header*, which describes the study in JSON, has only the functions'
names. Instead, this module remembers the functions of every study that the process makes, and puts
a random token for them in the header. A study that is loaded in the same process finds its
functions by that token. In another process it takes those of the latest study that has the same x
and the same names of functions, so the user must first make such a study.
"""

import json
import re
import uuid
from typing import Any

from skbv.exceptions import CheckpointError
from skbv.inputs.labels import jsonable
from skbv.study.plan import Header

# These settings may hold functions.
_SETTINGS = "objective", "descent_objective", "descent_constraints"
_remembered: dict[str, Any] = {}


def describe(choice: Any) -> Any:
    """Return an objective or a constraint as plain JSON. A function is given by its name alone."""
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
    """Return the functions remembered for this header, or None if it names no functions.

    Raise `CheckpointError` if it names some, and this process has made no study that matches it.
    """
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
    """Return a key that is equal for studies that match, and the names of the header's functions.

    The key is the JSON text of x and of the settings that may hold functions.
    """
    parts = [header["settings"].get(name) for name in _SETTINGS]
    key = json.dumps([header["x"], *parts])
    return key, re.findall(r'"function": "(.*?)"', key)
