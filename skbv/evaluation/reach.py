"""The variables of imported modules that an oracle may read.

A pickle holds a module's function by name alone, so a worker gets it as its own import leaves it.
This finds what could differ from the caller's. It is a heuristic: it follows the names that appear
in the oracle's code, and in the user's functions that those name in turn.
"""

from __future__ import annotations

import dis
import functools
import inspect
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

from skbv.evaluation.pickling import Digest, wraps

Address: TypeAlias = tuple[str, ...]  # a module's name, and the attributes or keys from there on

_SETTINGS = (int, float, str)  # the only variables that count in an installed package
_MOST_PARTS = 100  # a larger dict is data, and not settings


def is_users(module: Any) -> bool:
    """Whether it is a module that the user may edit, as opposed to an installed one."""
    return _origin_of(module) == "user"


def _origin_of(module: Any) -> str | None:
    if not issubclass(type(module), ModuleType):
        return None
    space = object.__getattribute__(module, "__dict__")  # which wakes no lazy module
    name, file = space.get("__name__", ""), space.get("__file__")
    is_ours = name.partition(".")[0] in ("skbv", "__main__", "__mp_main__")
    return None if is_ours or not isinstance(file, str) else _origin(file)


@functools.cache
def _origin(file: str) -> str | None:
    if {"site-packages", "dist-packages"} & set(Path(file).parts):
        return "installed"
    return None if file.startswith(sysconfig.get_path("stdlib") + os.sep) else "user"


def _home(value: Any) -> Any:
    return sys.modules.get(str(getattr(value, "__module__", None)))


class Reach:
    """`code` is what pickling the oracle met."""

    def __init__(self, code: Iterable[Any]) -> None:
        self.values: dict[Address, Any] = {}
        self.digests: dict[Address, Digest] = {}
        self._names: set[str] = set()
        self._assigned: set[str] = set()
        self._spaces: dict[Address, Any] = {}  # modules, and the user's classes
        self._followed: dict[int, Any] = {}
        for part in code:
            self._follow(part)
        while found := sorted(self._unseen(), key=lambda item: not callable(item[1])):
            for address, value in found:
                self._add(address, value)
        for address in [a for a in self.digests if self._is_oracles_own(a)]:
            del self.digests[address]

    def add_parts(self, address: Address) -> None:
        """Those of a value that cannot travel whole."""
        value = self.values[address]
        if isinstance(value, SimpleNamespace) or is_users(_home(type(value))):
            value = getattr(value, "__dict__", None)
        if isinstance(value, dict) and len(value) <= _MOST_PARTS:
            for name, part in value.items():
                if isinstance(name, str) and (*address, name) not in self.values:
                    self._record((*address, name), part)

    def _is_oracles_own(self, address: Address) -> bool:
        """A flag or private name that the oracle assigns says what this process has set up."""
        name = address[-1]
        return name in self._assigned and (name[0] == "_" or isinstance(self.values[address], bool))

    def _unseen(self) -> Iterator[tuple[Address, Any]]:
        for prefix, space in list(self._spaces.items()):
            is_open = isinstance(space, type) or is_users(space)
            for name, value in list(vars(space).items()):
                if name.startswith("__"):
                    counts = isinstance(space, type) and isinstance(value, FunctionType)
                elif isinstance(value, _SETTINGS) and name[0] != "_":
                    counts = is_open or _origin_of(space) is not None
                else:
                    counts = name in self._names and (is_open or _origin_of(value) is not None)
                if counts and (*prefix, name) not in self.values:
                    yield (*prefix, name), value

    def _add(self, address: Address, value: Any) -> None:
        if self._record(address, value):
            for part in self.digests[address].met.code:
                self._follow(part)
        if self._spaces[address[:-1]] is _home(value) or len(address) > 2:
            self._add_code(address, value)

    def _record(self, address: Address, value: Any) -> bool:
        self.values[address] = value
        if not self._is_oracles_own(address):
            self.digests[address] = Digest.of(value)
        return address in self.digests

    def _add_code(self, address: Address, value: Any) -> None:
        """The file may have been edited since it was imported here."""
        if isinstance(value, FunctionType) and "<" not in value.__qualname__:
            self._follow(sys.modules.get(value.__globals__.get("__name__", "")))
            for name in ("__code__", "__defaults__", "__kwdefaults__"):
                self._record((*address, name), getattr(value, name))
                for part in self.digests[*address, name].met.code:
                    self._follow(part)
        for name in ("__wrapped__", "fget", "func"):
            is_wrapper = isinstance(value, property | staticmethod | classmethod) or wraps(value)
            if (is_wrapper or isinstance(value, functools.cached_property)) and hasattr(
                value, name
            ):
                self._add_code((*address, name), getattr(value, name))

    def _follow(self, part: Any) -> None:
        if part is None or id(part) in self._followed:
            return
        self._followed[id(part)] = part
        if isinstance(part, CodeType):
            self._read(part)
        elif isinstance(part, ModuleType):
            if sys.modules.get(part.__name__) is part:
                self._spaces[(part.__name__,)] = part
                self._follow(sys.modules.get(part.__name__.rpartition(".")[0]))
        elif _origin_of(home := _home(part)):
            self._follow(home)
            names = getattr(part, "__qualname__", "").split(".")
            if is_users(home):
                self._names.update(names)
                if isinstance(part, type):
                    self._spaces[home.__name__, *names] = part
                    for base in part.__bases__:
                        self._follow(base)
                elif len(names) > 1:
                    self._follow(vars(home).get(names[0]))

    def _read(self, code: CodeType) -> None:
        texts = {part for part in code.co_consts if isinstance(part, str)}  # as for getattr
        self._names |= {*code.co_names, *texts}
        imported = texts if {"import_module", "__import__"} & set(code.co_names) else set()
        for step in dis.get_instructions(code):
            if step.opname in ("IMPORT_NAME", "IMPORT_FROM"):
                imported.add(step.argval)
            elif step.opname in ("STORE_GLOBAL", "STORE_ATTR") and code.co_name != "__init__":
                self._assigned.add(step.argval)
        endings = tuple(f".{name}" for name in imported)  # an import may be relative
        for name, module in list(sys.modules.items()) if imported else ():
            if name in imported or (name.endswith(endings) and is_users(module)):
                self._follow(module)
        for part in filter(inspect.iscode, code.co_consts):
            self._follow(part)
