"""Pickling that notes what it meets, and digests that can be compared between processes."""

from __future__ import annotations

import hashlib
import random
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)


class NotingPickler(cloudpickle.Pickler):
    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self.generators: list[Any] = []
        self.copied_classes: list[type] = []  # a script's, which a worker cannot import
        self.code: list[Any] = []  # code objects, modules, and what a worker will import by name

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, GENERATORS):
            self.generators.append(value)
        elif reduced is not NotImplemented:
            self.copied_classes += [value] * isinstance(value, type)
        elif isinstance(value, CodeType | ModuleType | FunctionType | type) or wraps(value):
            self.code.append(value)
        return reduced


def wraps(value: Any) -> bool:
    """Whether it stands for a function, as what `functools.cache` returns does."""
    return callable(value) and "__wrapped__" in getattr(value, "__dict__", ())


@dataclass(frozen=True)
class Digest:
    """Of a value. It leaves out how far generators have got, and where code stands in its file."""

    checksum: bytes | None  # None if the value cannot be pickled
    size: int
    met: NotingPickler

    @classmethod
    def of(cls, value: Any) -> Digest:
        pickler = _DigestPickler(sink := _Checksum())
        try:
            pickler.dump(value if isinstance(value, CodeType) else _in_order(value))
        except Exception:  # whatever the value's own `__reduce__` raises
            return cls(None, sink.size, pickler)
        finally:
            pickler.clear_memo()
        return cls(sink.hash.digest(), sink.size, pickler)


class _Checksum:
    def __init__(self) -> None:
        self.hash, self.size = hashlib.sha256(), 0

    def write(self, data: Any) -> None:
        data = data.raw() if hasattr(data, "raw") else data  # an array's buffer, not copied
        self.hash.update(data)
        self.size += len(data)


class _DigestPickler(NotingPickler):
    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if isinstance(value, GENERATORS):
            return str, (type(value).__name__,)
        if isinstance(value, np.memmap):
            return str, (f"{value.filename} {value.offset} {value.shape}",)
        return (str, (repr(_in_order(value)),)) if isinstance(value, CodeType) else reduced


def _in_order(value: Any) -> Any:
    """Each process has its own order for a set of strings."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [_in_order(part) for part in value.co_consts]
    if isinstance(value, set | frozenset) and all(isinstance(part, str) for part in value):
        return sorted(value)
    return value
