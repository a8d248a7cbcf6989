"""Converting results to plain JSON and back, so that a file can hold them without pickle.

A result is a dataclass whose fields hold arrays, containers and other dataclasses. Each value that
JSON lacks becomes a dict whose keys say what it was, such as ``{"tuple": [...]}``; docs/format.md
lists them. A dataclass is stored under the keys of its `schema`, which `skbv._schema.stored`
declares, so that its fields can be renamed without breaking old files.
"""

import base64
import typing
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import cache
from typing import Any

import numpy as np

_hints = cache(typing.get_type_hints)


def encode(value: Any) -> Any:
    """Return JSON for dataclasses, arrays, mappings with text keys, lists, tuples and scalars."""
    match value:
        case np.ndarray() if value.dtype.kind in "biuf":
            dtype = value.dtype.newbyteorder("<")
            text = base64.b64encode(value.astype(dtype).tobytes()).decode()
            return {"array": text, "dtype": dtype.str, "shape": value.shape}
        case np.ndarray():
            return {"objects": encode(value.ravel().tolist()), "shape": value.shape}
        case np.generic():
            return value.item()
        case Mapping():
            return {"mapping": {key: encode(item) for key, item in value.items()}}
        case tuple():
            return {"tuple": [encode(item) for item in value]}
        case list():
            return [encode(item) for item in value]
        case _ if is_dataclass(value):
            schema = value.schema  # type: ignore[union-attr]
            return {"fields": {key: encode(getattr(value, name)) for key, name in schema.items()}}
    return value


def decode(data: Any, hint: Any) -> Any:
    """Return the value that `encode` was given. `hint` is the value's declared type.

    The class of a dataclass is taken from `hint`, so that no name of a class is stored. A field
    that is absent or cannot be decoded takes its default, and TypeError is raised if it has none.
    """
    match data:
        case list():
            return [decode(item, hint) for item in data]
        case {"array": text, "dtype": dtype, "shape": shape}:
            return np.frombuffer(base64.b64decode(text), dtype).reshape(shape)
        case {"objects": items, "shape": shape}:
            return np.array(decode(items, hint), dtype=object).reshape(shape)
        case {"mapping": items}:
            return {key: decode(item, hint) for key, item in items.items()}
        case {"tuple": items}:
            return tuple(decode(items, hint))
        case {"fields": stored} if cls := next(_dataclasses_in(hint), None):
            fields = {}
            for key, name in cls.schema.items():
                with suppress(KeyError, TypeError):  # The field then takes its default.
                    fields[name] = decode(stored[key], _hints(cls)[name])
            return cls(**fields)
        case dict():
            raise TypeError(f"The keys {list(data)} stand for nothing that {hint} can hold.")
    return data


def _dataclasses_in(hint: Any) -> Iterator[Any]:
    """Yield the dataclasses that a type such as ``list[Part | None]`` names."""
    if is_dataclass(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from _dataclasses_in(part)
