"""Copying the user's module variables to worker processes, so that they match the main process.

Suppose that a script sets ``model.RATE = 2``, and then differentiates ``model.simulate`` with
`n_jobs`. A pickle holds a module's function by name alone, so a worker imports ``model`` afresh and
would use the old rate. To prevent this, the main process (the *caller*) and each worker take a
checksum of every variable in the modules that the user's function (the *oracle*) can reach. The
caller sends the variables whose checksums differ, with these exceptions:

- A variable that differs even between two workers' imports, such as the name of a scratch folder,
  belongs to each process. Floats and arrays are sent all the same, since they are data.
- A variable that cannot be pickled, such as a connection, is not sent. Nor is a private variable
  above 1 MB, such as a cache.
- If a module has such an unsendable variable that differs, its *flags* are not sent either. Flags
  are booleans and private variables. They might tell the worker that the connection or cache is
  already set up.

A worker on a cluster is never changed, and differences there only cause a warning. Whatever this
module misses, such as a library's options, shows when the caller *replays* a point, that is,
evaluates it again and compares the value with the worker's.
"""

from __future__ import annotations

import hashlib
import importlib
import os
import pickle
import sys
import sysconfig
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from skbv.evaluation.shared_noise import GENERATORS

Address = tuple[str, ...]  # a module's name, and the attributes or keys from there to a variable
Checksums = dict[Address, bytes | None]  # None for a value that cannot be sent

_SETTINGS = (int, float, str)  # Only variables of these types count in an installed package.
_FUNCTION_PARTS = ("__code__", "__defaults__", "__kwdefaults__", "__wrapped__")
_DEEPEST = 5  # The code of a decorated method has an address of this length.
_MOST_PARTS = 200  # A larger dict is data, and not settings.
_LARGEST_PRIVATE = 2**20  # bytes
_LIBRARY = sysconfig.get_path("stdlib") + os.sep

# In the caller, these are the flags that the oracle itself changed during a replay. They are never
# sent.
_set_by_oracle: set[Address] = set()
_as_imported: dict[str, Checksums] = {}  # In a worker, these are each module's first checksums.


def _origin(module: Any) -> str | None:
    """Return "user" or "installed" for a module, according to where its file lies.

    The result is None for the standard library, for the main script, for anything that is no
    module, and for skbv itself unless it lies among the installed packages.
    """
    if not issubclass(type(module), ModuleType):
        return None
    # Ordinary attribute access would make a lazy module load itself.
    space = object.__getattribute__(module, "__dict__")
    name, file = space.get("__name__", ""), str(space.get("__file__") or _LIBRARY)
    if "site-packages" in file or "dist-packages" in file:
        return "installed"
    is_ours = name.partition(".")[0] in ("skbv", "__main__", "__mp_main__")
    return None if is_ours or file.startswith(_LIBRARY) else "user"


def users_modules() -> dict[str, Any]:
    """Return for each of the user's modules a version, which an edit or a reload changes."""
    versions = {}
    for name, module in sys.modules.copy().items():
        if _origin(module) == "user":
            # A reload replaces the spec, and so changes its id. The version holds the spec itself
            # too, so that no other object can take that id.
            with suppress(OSError):
                edited = os.stat(module.__file__ or "").st_mtime_ns
                versions[name] = module.__spec__, id(module.__spec__), edited
    return versions


def names_in(value: Any) -> Iterable[str]:
    """Return the names by which a part of a pickle may refer to a module, as an import does."""
    if isinstance(value, CodeType):
        return value.co_names
    if isinstance(value, ModuleType):
        return [value.__name__]
    return [str(getattr(value, "__module__", None))] if callable(value) else []


class _Hasher(cloudpickle.Pickler):
    """Hashes a value's pickle, and adds to `names` any names in it that may refer to modules.

    It raises OverflowError if the pickle exceeds `most` bytes. The hash leaves out the state of
    random generators, the contents of memory-mapped files, and the file names and line numbers of
    code.
    """

    def __init__(self, names: set[str], most: float) -> None:
        self.hash, self._names, self._room = hashlib.sha256(), names, most
        super().__init__(self)

    def write(self, data: Any) -> None:
        """Add a part of the pickle to the hash. The pickler takes this object for its file."""
        data = pickle.PickleBuffer(data).raw()
        self._room -= data.nbytes
        if self._room < 0:
            raise OverflowError
        self.hash.update(data)

    def reducer_override(self, value: Any) -> Any:
        """Return how to pickle a value. The pickler asks this about most objects that it meets."""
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
    """Return a set as a sorted list, since each process has its own order for one."""
    return sorted(map(repr, value)) if isinstance(value, set | frozenset) else value


def _checksum(value: Any, names: set[str], most: float = np.inf) -> bytes | None:
    """Return a value's checksum, or None if it has no pickle of at most `most` bytes."""
    hasher = _Hasher(names, most)
    try:
        hasher.dump(_in_order(value))
    except Exception:  # A value's own `__reduce__` may raise anything.
        return None
    return hasher.hash.digest()


# These are the checksums of an unsendable value, of None and of empty containers. A cache or a
# connection starts as one of these, and a worker will fill in its own.
_BLANKS = {None, *(_checksum(blank, set()) for blank in list[Any]((None, {}, [])))}


class Variables:
    """The values and checksums of the variables of some modules, by address."""

    def __init__(self, modules: Iterable[str] = ()) -> None:
        self.values: dict[Address, Any] = {}
        self.checksums: Checksums = {}
        self.modules: set[str] = set()
        self.names: set[str] = set()  # names found in the values, which may refer to other modules
        self.add(modules)

    def add(self, modules: Iterable[str]) -> None:
        """Add the variables of these modules, if they are imported."""
        for name in modules:
            if origin := _origin(module := sys.modules.get(name)):
                parts = vars(module)
                if origin == "installed":
                    parts = {k: v for k, v in parts.items() if type(v) in _SETTINGS and k[0] != "_"}
                self.modules.add(name)
                self._walk((name,), parts)

    def _walk(self, holder: Address, parts: Any) -> None:
        """Record the variables in the dict `parts`, which belong to the object at address `holder`.

        The walk descends into the functions and classes that the module itself defines, since a
        pickle holds only their names. It also descends into a value that cannot be pickled whole,
        since some of its parts may be sendable.
        """
        for name, value in list(parts.items()):
            is_code = name in _FUNCTION_PARTS or isinstance(value, FunctionType)
            if not isinstance(name, str) or (name.startswith("__") and not is_code):
                continue
            address, most = (*holder, name), _LARGEST_PRIVATE if name.startswith("_") else np.inf
            checksum = _checksum(None if name == "__wrapped__" else value, self.names, most)
            self.values[address], self.checksums[address] = value, checksum
            is_own = callable(value) and getattr(value, "__module__", None) == holder[0]
            if is_own and not isinstance(value, type):
                inner = {key: getattr(value, key) for key in _FUNCTION_PARTS if hasattr(value, key)}
            elif is_own or not checksum:
                inner = value if isinstance(value, dict) else getattr(value, "__dict__", {})
            else:
                continue
            if len(address) < _DEEPEST and len(inner) <= _MOST_PARTS:
                self._walk(address, inner)

    def unlike(self, held: Checksums) -> list[Address]:
        """Return the variables that a worker lacks, or whose checksums differ from those `held`.

        Modules that the worker has not imported are left out.
        """
        imported = {module for module, *_ in held}
        ours = self.checksums.items()
        return [at for at, checksum in ours if at[0] in imported and checksum != held.get(at, b"")]

    def per_process(self, one: Checksums, other: Checksums) -> set[Address]:
        """Return the variables that each worker should keep as its own.

        These differ between the checksums `one` and `other` of two workers' fresh imports. Floats
        and arrays are left out, since they are data that all workers must share.
        """
        differing = (at for at, checksum in one.items() if checksum != other.get(at, checksum))
        return {at for at in differing if not isinstance(self.values.get(at), float | np.ndarray)}

    def changes(self, held: Checksums, own: set[Address]) -> tuple[Any, list[Address]]:
        """Return the pickles to send to a worker, by address, and the variables to warn about.

        `held` are the worker's checksums, and `own` are the variables from `per_process`, which it
        keeps. A warning is due for a public variable that differs and cannot be sent, unless the
        worker's value is one of the `_BLANKS`.
        """
        unlike = [at for at in self.unlike(held) if at not in own and at not in _set_by_oracle]
        unsendable = [at for at in unlike if not self.checksums[at]]
        set_up = {module for module, *_ in unsendable}
        pickles = {
            at: cloudpickle.dumps(self.values[at])
            for at in unlike
            if self.checksums[at] and not (at[0] in set_up and self._is_flag(at))
        }
        missed = [at for at in unsendable if held.get(at) not in _BLANKS and not _is_private(at)]
        return pickles, missed

    def note_replay(self) -> None:
        """Record the flags that the oracle has just changed in this process, so none is sent."""
        _set_by_oracle.update(filter(self._is_flag, self.unlike(Variables(self.modules).checksums)))

    def settings_unlike(self, as_imported: Checksums, now: Checksums) -> list[Address]:
        """Return the code and the plain public variables that differ in a cluster's worker.

        The arguments are the worker's checksums when it first saw the modules, and at present. A
        variable must differ in both. One that differs only `now` may have been changed by the
        oracle itself, as a counter is.
        """
        plain = (CodeType, dict, list, tuple, *_SETTINGS)
        unlike = set(self.unlike(as_imported)) & set(self.unlike(now))
        return [at for at in unlike if isinstance(self.values[at], plain) and not _is_private(at)]

    def _is_flag(self, address: Address) -> bool:
        """Return whether a variable may record that its module is set up."""
        return _is_private(address) or isinstance(self.values[address], bool)


def _is_private(address: Address) -> bool:
    """Return whether a variable's name begins with an underscore, and is no function's part."""
    return address[-1].startswith("_") and address[-1] not in _FUNCTION_PARTS


def reachable_from(names: set[str]) -> Variables:
    """Return the variables of the modules that these names refer to, directly or indirectly."""
    variables, users, tried = Variables(), users_modules(), set[str]()
    while names := names - tried:
        # A relative import has only the last part of a module's name.
        names |= {name for name in users if name.rpartition(".")[2] in names}
        variables.add(names - tried)
        tried, names = tried | names, variables.names
    return variables


def survey(modules: set[str]) -> Checksums:
    """In a worker, import these modules and return their checksums from the first such call."""
    for name in modules - _as_imported.keys():
        with suppress(ImportError):
            importlib.import_module(name)
            _as_imported[name] = Variables([name]).checksums
    return {at: own for name in modules for at, own in _as_imported.get(name, {}).items()}


def assign(pickles: dict[Address, bytes]) -> list[Address]:
    """In a worker, set these variables, and return those that could not be set."""
    failed = []
    for address, pickled in pickles.items():
        module, *path, last = address
        try:
            holder: Any = sys.modules[module]
            for name in path:
                holder = holder[name] if isinstance(holder, dict) else getattr(holder, name)
            put: Any = dict.__setitem__ if isinstance(holder, dict) else setattr
            put(holder, last, pickle.loads(pickled))
        except Exception:  # Unpickling runs the user's code.
            failed.append(address)
    return failed
