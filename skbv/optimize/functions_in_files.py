"""A file holds no code, so it names a search's functions, and this process remembers them."""

import json
import uuid
from typing import Any

from skbv.exceptions import CheckpointError
from skbv.inputs.labels import jsonable
from skbv.study.store.header import Header

_remembered: dict[str, Any] = {}


def describe(choice: Any) -> Any:
    """A function's name, or a label, as plain JSON."""
    if callable(choice):
        return {"function": getattr(choice, "__name__", type(choice).__name__)}
    return json.loads(json.dumps(choice, default=jsonable))


def function_names(settings: Any) -> list[str]:
    if isinstance(settings, dict) and "function" in settings:
        return [settings["function"]]
    parts = settings.values() if isinstance(settings, dict) else settings
    has_parts = isinstance(settings, dict | list)
    return [name for part in parts for name in function_names(part)] if has_parts else []


def remember(header: Header, options: Any) -> Header:
    """With a token, as two searches in one process may differ in their functions alone."""
    token = uuid.uuid4().hex
    _remembered[token] = _remembered[_key(header)] = options
    return header | {"functions": token}


def recall(header: Header, maker: str) -> Any:
    for key in (header.get("functions"), _key(header)):
        if key in _remembered:
            return _remembered[key]
    names = ", ".join(function_names(header["settings"]))
    raise CheckpointError(
        f"This study uses functions ({names}), which a file cannot hold. Call skbv.{maker} with "
        "the same x0, objective and constraints, which runs nothing, and then load it again."
    )


def _key(header: Header) -> str:
    settings = header["settings"]
    return json.dumps([header["x"], settings["descent_objective"], settings["descent_constraints"]])
