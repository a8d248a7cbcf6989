"""Giving a worker's modules the values that they have in the caller.

A pickle holds a module's function by name alone, so a worker gets the module as its own import
leaves it, without what the caller has set since. Both sides therefore take a checksum of each
variable of the user's modules, and the caller sends those that differ. Whatever this misses, such
as a cache or a library's options, shows when a point is replayed in the caller.
"""

from __future__ import annotations

import hashlib
import importlib
import os
import pickle
import sys
import sysconfig
from collections.abc import Iterable, Mapping
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from skbv.evaluation.shared_noise import GENERATORS

Address = tuple[str, ...]  # a module's name, and the attributes or keys from there on
Checksums = dict[Address, bytes | None]  # None for a value that cannot travel
Pickles = dict[Address, bytes]

_SETTINGS = (int, float, str)  # Only these count in an installed package.
_FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__", "__wrapped__")
_DEEPEST = 5  # The code of a decorated method has an address of this length.
_MOST_PARTS = 200  # A larger dict is data, and not settings.
_LARGEST_PRIVATE = 2**20  # bytes; a larger private variable is taken for a process's own cache
_LIBRARY = sysconfig.get_path("stdlib") + os.sep

_set_by_oracle: set[Address] = set()  # in the caller: flags that say what a process has set up
_as_imported: dict[str, Checksums] = {}  # in a worker: each module when it was first seen


def _origin(module: Any) -> str | None:
    """Whether it is the "user"'s or "installed". Python's, skbv's and the script are neither."""
    if not issubclass(type(module), ModuleType):
        return None
    space = object.__getattribute__(module, "__dict__")  # This wakes no lazy module.
    name, file = space.get("__name__", ""), str(space.get("__file__") or _LIBRARY)
    if "site-packages" in file or "dist-packages" in file:
        return "installed"
    is_ours = name.partition(".")[0] in ("skbv", "__main__", "__mp_main__")
    return None if is_ours or file.startswith(_LIBRARY) else "user"


def users_modules() -> dict[str, Any]:
    """What identifies the present version of each module that the user may edit."""
    versions = {}
    for name, module in sys.modules.copy().items():
        if _origin(module) == "user":
            # A reload replaces the spec. It is kept, so that no other object takes its id.
            with suppress(OSError):
                edited = os.stat(str(module.__file__)).st_mtime_ns
                versions[name] = module.__spec__, id(module.__spec__), edited
    return versions


def names_in(value: Any) -> Iterable[str]:
    """The names by which a part of a pickle may refer to a module, as an import in code does."""
    if isinstance(value, CodeType):
        return value.co_names
    if isinstance(value, ModuleType):
        return [value.__name__]
    return [str(getattr(value, "__module__", None))] if callable(value) else []


class _Checksum(cloudpickle.Pickler):
    """It leaves out how far a generator has got, and where code stands in its file."""

    def __init__(self, names: set[str], most: float) -> None:
        self.hash, self._names, self._room = hashlib.sha256(), names, most
        super().__init__(self)

    def write(self, data: Any) -> None:
        data = pickle.PickleBuffer(data).raw()
        self._room -= len(data)
        if self._room < 0:
            raise OverflowError
        self.hash.update(data)

    def reducer_override(self, value: Any) -> Any:
        if (reduced := super().reducer_override(value)) is NotImplemented:
            self._names.update(names_in(value))
        if isinstance(value, (*GENERATORS, np.memmap)):
            return str, (getattr(value, "filename", ""),)
        if isinstance(value, CodeType):
            inner = [part for part in value.co_consts if isinstance(part, CodeType)]
            constants = [_in_order(part) for part in value.co_consts if part not in inner]
            return str, (repr((value.co_code, value.co_names, constants)), inner)
        return reduced


def _in_order(value: Any) -> Any:
    """Each process has its own order for a set of strings."""
    return sorted(map(repr, value)) if isinstance(value, set | frozenset) else value


def _checksum(name: str, value: Any, names: set[str]) -> bytes | None:
    pickler = _Checksum(names, _LARGEST_PRIVATE if name.startswith("_") else np.inf)
    try:
        pickler.dump(None if name == "__wrapped__" else _in_order(value))
    except Exception:  # A value's own `__reduce__` may raise anything.
        return None
    return pickler.hash.digest()


class Variables:
    """The values and checksums of the variables of the modules that `names` refer to.

    With `follow`, the modules that those refer to in turn are included.
    """

    def __init__(self, names: Iterable[str], *, follow: bool = False) -> None:
        self.values: dict[Address, Any] = {}
        self.checksums: Checksums = {}
        self.modules: set[str] = set()
        self._names = set(names)
        # A relative import has only the last part of a module's name.
        users = users_modules() if follow else {}
        while True:
            named = {name for name in users if name.rpartition(".")[2] in self._names}
            named |= {name for name in self._names if _origin(sys.modules.get(name))}
            if named <= self.modules or (self.modules and not follow):
                return
            for name in named - self.modules:
                parts = vars(sys.modules[name])
                if _origin(sys.modules[name]) == "installed":
                    parts = {k: v for k, v in parts.items() if type(v) in _SETTINGS and k[0] != "_"}
                self._walk((name,), parts)
            self.modules |= named

    def _walk(self, holder: Address, parts: Mapping[Any, Any]) -> None:
        """Go into the module's own classes and functions, and into what cannot travel whole."""
        for name, value in list(parts.items()):
            is_code = name in _FUNCTION_PARTS or isinstance(value, FunctionType)
            if not isinstance(name, str) or (name.startswith("__") and not is_code):
                continue
            address = (*holder, name)
            self.values[address] = value
            self.checksums[address] = _checksum(name, value, self._names)
            is_own = callable(value) and getattr(value, "__module__", None) == holder[0]
            inner = {}
            if is_own and not isinstance(value, type):
                inner = {key: getattr(value, key) for key in _FUNCTION_PARTS if hasattr(value, key)}
            elif is_own or self.checksums[address] is None:
                inner = value if isinstance(value, dict) else getattr(value, "__dict__", {})
            if len(address) < _DEEPEST and len(inner) <= _MOST_PARTS:
                self._walk(address, inner)

    def per_process(self, one: Checksums, other: Checksums) -> set[Address]:
        """What differs between two workers' imports and is no data, such as a scratch folder."""
        unlike = (at for at in one.keys() & other.keys() if one[at] != other[at])
        return {at for at in unlike if not isinstance(self.values.get(at), float | np.ndarray)}

    def unlike(self, held: Checksums) -> list[Address]:
        """The variables that differ in a worker with these checksums, or that it lacks."""
        modules = {address[0] for address in held}
        ours = self.checksums.items()
        return [at for at, checksum in ours if at[0] in modules and checksum != held.get(at, b"")]

    def changes(self, held: Checksums, kept: set[Address]) -> tuple[Pickles, list[Address]]:
        """What to send to a worker, except what it `kept`, and what it needs but cannot be sent."""
        unlike = [at for at in self.unlike(held) if at not in kept and at not in _set_by_oracle]
        stuck = [address for address in unlike if self.checksums[address] is None]
        # Where the caller has opened a connection or loaded a large model, the module's flags and
        # private names say so, and would be untrue of the worker.
        set_up, pickles = {address[0] for address in stuck}, {}
        for address in unlike:
            if address not in stuck and not (self._is_flag(address) and address[0] in set_up):
                pickles[address] = cloudpickle.dumps(self.values[address])
        return pickles, [at for at in stuck if held.get(at) not in _BLANKS and not _is_private(at)]

    def note_replay(self) -> None:
        """A flag that the oracle has just set here must not tell a worker that it is set up too."""
        _set_by_oracle.update(filter(self._is_flag, self.unlike(Variables(self.modules).checksums)))

    def _is_flag(self, address: Address) -> bool:
        return _is_private(address) or isinstance(self.values[address], bool)

    def settings_unlike(self, as_imported: Checksums, now: Checksums) -> list[Address]:
        """The code and plain public variables that a cluster's worker has never had as they are."""
        plain = (CodeType, dict, list, tuple, *_SETTINGS)
        unlike = set(self.unlike(as_imported)) & set(self.unlike(now))
        return [at for at in unlike if isinstance(self.values[at], plain) and not _is_private(at)]


def _is_private(address: Address) -> bool:
    return address[-1].startswith("_") and address[-1] not in _FUNCTION_PARTS


_BLANKS = {
    None,
    *(_checksum("", blank, set()) for blank in list[Any]((None, {}, []))),
}  # as a cache starts


def survey(modules: Iterable[str]) -> Checksums:
    """In a worker, the checksums of these modules as they were when first imported."""
    for name in set(modules) - _as_imported.keys():
        with suppress(ImportError):
            importlib.import_module(name)
            _as_imported[name] = Variables([name]).checksums
    return {at: own for name in modules for at, own in _as_imported.get(name, {}).items()}


def assign(pickles: Pickles) -> list[Address]:
    """In a worker, set these variables. Return those that could not be set."""
    failed = []
    for address, pickled in pickles.items():
        try:
            holder: Any = sys.modules[address[0]]
            for name in address[1:-1]:
                holder = holder[name] if isinstance(holder, dict) else getattr(holder, name)
            put: Any = dict.__setitem__ if isinstance(holder, dict) else setattr
            put(holder, address[-1], pickle.loads(pickled))
        except Exception:  # Unpickling runs the user's code.
            failed.append(address)
    return failed
