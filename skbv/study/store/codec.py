"""Results as plain JSON, by the keys that `skbv._schema` declares."""

import base64
import dataclasses
import typing
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np


def encode(value: Any) -> Any:
    """For dataclasses, arrays, mappings with text keys, lists, tuples and JSON's own values."""
    if dataclasses.is_dataclass(value):
        schema = value.schema  # type: ignore[union-attr]
        return {"fields": {key: encode(getattr(value, name)) for key, name in schema.items()}}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        dtype = value.dtype.newbyteorder("<")
        data = base64.b64encode(value.astype(dtype).tobytes()).decode()
        return {"array": data, "dtype": dtype.str, "shape": value.shape}
    if isinstance(value, np.ndarray):
        return {"objects": encode(value.ravel().tolist()), "shape": value.shape}
    if isinstance(value, Mapping):
        return {"mapping": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": list(map(encode, value))}
    if isinstance(value, list):
        return list(map(encode, value))
    return value.item() if isinstance(value, np.generic) else value


def decode(data: Any, hint: Any, **given: Any) -> Any:
    """A dataclass is found in the type `hint`, so that no name of a class is stored.

    `given` are fields to take as they are. Raises TypeError if one without a default is lacking.
    """
    if isinstance(data, list):
        return [decode(item, hint) for item in data]
    if not isinstance(data, dict):
        return data
    if "array" in data:
        return np.frombuffer(base64.b64decode(data["array"]), data["dtype"]).reshape(data["shape"])
    if "objects" in data:
        return np.array(decode(data["objects"], hint), dtype=object).reshape(data["shape"])
    if "mapping" in data:
        return {key: decode(item, hint) for key, item in data["mapping"].items()}
    if "tuple" in data:
        return tuple(decode(data["tuple"], hint))
    for cls in _dataclasses_in(hint):
        fields = {}
        for key, name in cls.schema.items():
            with suppress(KeyError, TypeError):  # the field then takes its default, if it has one
                fields[name] = decode(data["fields"][key], _hints(cls)[name])
        return cls(**fields | given)
    raise TypeError(f"{hint} holds no dataclass.")


_hints = cache(typing.get_type_hints)


def _dataclasses_in(hint: Any) -> Iterator[Any]:
    if dataclasses.is_dataclass(hint):
        yield hint
    for part in typing.get_args(hint):
        yield from _dataclasses_in(part)
