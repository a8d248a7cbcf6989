"""Giving a worker's modules the values that they have in the caller."""

from __future__ import annotations

import importlib
import pickle
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeAlias

import cloudpickle

from skbv.evaluation.pickling import Digest
from skbv.evaluation.reach import Address, Reach, is_users

Checksums: TypeAlias = dict[Address, bytes | None]

ABSENT = b"absent"
_EMPTY: list[Any] = [None, {}, []]
_BLANKS = {ABSENT, *(Digest.of(blank).checksum for blank in _EMPTY)}  # an unfilled cache
_DEEPEST = 5  # of an address: a module's variable, and parts three deep
_LARGEST_SETTING = 2**16  # bytes; anything larger that differs on a cluster is taken for a cache


def differing(addresses: Iterable[Address]) -> str:
    names = sorted({".".join(n for n in a if not n.startswith("__")) for a in addresses})
    return (
        f"The workers' {', '.join(names[:5])}{' and more' * (len(names) > 5)} differs from this "
        "process's, so the result may not be that of a serial run. If you edited the module, "
        "reload it here, and restart any cluster. If you set the variable, hand its value to the "
        "oracle instead, as with functools.partial."
    )


class Variables:
    """The caller's side."""

    def __init__(self, code: Iterable[Any]) -> None:
        self._reach = Reach(code)
        self._per_process: set[Address] = set()
        self._pickles: dict[Address, bytes] = {}

    @property
    def checksums(self) -> Checksums:
        digests = self._reach.digests.items()
        return {at: digest.checksum for at, digest in digests if at not in self._per_process}

    @property
    def settings(self) -> Checksums:
        """Those that are worth a warning where they cannot be set."""
        return {
            address: checksum
            for address, checksum in self.checksums.items()
            if checksum and self._reach.digests[address].size <= _LARGEST_SETTING
        }

    def set_aside_per_process(self, *imports: Callable[[list[Address]], Checksums]) -> None:
        """A value that differs at each import, such as a scratch folder, is each worker's own.

        `imports` survey two workers. The second is asked only if the first differs from the caller.
        """
        judged: set[Address] = set()
        while ours := {a: own for a, own in self.checksums.items() if a not in judged}:
            judged |= ours.keys()
            first = imports[0](list(ours))
            suspects = [a for a in first if first[a] != ours[a] and first[a] not in _BLANKS]
            second = imports[1](suspects) if suspects else {}
            self._per_process |= {a for a in second if second[a] not in (first[a], ours[a])}
            for address in first:
                cannot_travel = address in self._per_process or ours[address] is None
                if cannot_travel and first[address] not in _BLANKS and len(address) < _DEEPEST:
                    self._reach.add_parts(address)

    def changes(self, held: Checksums) -> tuple[dict[Address, bytes], list[Address]]:
        """The pickles for a worker that holds these, and what it needs but cannot be sent."""
        ours, pickles, stuck = self.checksums, {}, []
        for address in (
            a for a in ours if a in held and (held[a] != ours[a] or self._may_drift(a))
        ):
            if ours[address] is not None:
                if address not in self._pickles:
                    self._pickles[address] = cloudpickle.dumps(self._reach.values[address])
                pickles[address] = self._pickles[address]
            elif held[address] not in _BLANKS and not any(a[:-1] == address for a in ours):
                stuck.append(address)
        return pickles, stuck

    def _may_drift(self, address: Address) -> bool:
        """An earlier run may have changed the worker's, and a number costs nothing to send."""
        is_number = type(self._reach.values[address]) in (int, float)
        is_public = len(address) == 2 and address[1][0] != "_"
        return is_number and is_public and is_users(sys.modules.get(address[0]))


def digests(addresses: Iterable[Address]) -> dict[Address, Digest | None]:
    """None for a variable that is absent. One whose module cannot be imported is left out."""
    found: dict[Address, Digest | None] = {}
    for address in addresses:
        with suppress(ImportError):
            try:
                found[address] = Digest.of(_look_up(address))
            except (AttributeError, KeyError):
                found[address] = None
    return found


def survey(addresses: Iterable[Address]) -> Checksums:
    return {at: own.checksum if own else ABSENT for at, own in digests(addresses).items()}


def exists(address: Address) -> bool:
    with suppress(ImportError, AttributeError, KeyError):
        _look_up(address)
        return True
    return False


def assign(pickles: Mapping[Address, bytes]) -> list[Address]:
    """Gives those that could not be set."""
    failed = []
    for address, pickled in pickles.items():
        try:
            holder, value = _look_up(address[:-1]), pickle.loads(pickled)
            if isinstance(holder, dict):
                holder[address[-1]] = value
            else:
                setattr(holder, address[-1], value)
        except Exception:  # unpickling runs the user's code
            failed.append(address)
    return failed


def _look_up(address: Address) -> Any:
    value: Any = importlib.import_module(address[0])
    for name in address[1:]:
        if isinstance(value, dict | type):  # a class's `getattr` would bind its descriptors
            value = (value if isinstance(value, dict) else vars(value))[name]
        else:
            value = getattr(value, name)
    return value
