"""Checks of the single values that users pass as parameters, such as a budget or a flag.

Most take the parameter's `name` and its `value`. They return the value as a plain Python type, or
raise an error that states the rule and the bad value.
"""

import difflib
import math
import secrets
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from skbv._typing import RandomStateLike

MAX_BUDGET = 10**8


def is_number(value: Any) -> bool:
    """Return whether the value is a finite real number, and no boolean."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """Return a finite number above 0, or with `or_zero` one that is not below it."""
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        rule = "a finite number, 0 or above" if or_zero else "a finite number above 0"
        raise ValueError(f"{name} must be {rule}; got {name}={value!r}.")
    return float(value)


def check_count(name: str, value: Any, *, least: int = 1) -> int:
    """Return a whole number that is not below `least`. A float such as 1e4 counts as one."""
    if not is_number(value) or value != int(value) or value < least:
        raise ValueError(f"{name} must be a whole number, {least} or above; got {name}={value!r}.")
    return int(value)


def check_budget(value: Any, name: str = "budget") -> int:
    """Return a number of evaluations, from 1 to `MAX_BUDGET`."""
    budget = check_count(name, value)
    if budget > MAX_BUDGET:
        raise ValueError(
            f"{name}={value!r} is above the limit of {MAX_BUDGET:,}. Lower it; for more "
            "precision, average several simulations inside the oracle."
        )
    return budget


def check_flag(name: str, value: Any) -> bool:
    """Return True or False. Other values are refused, even if they are truthy."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {name}={value!r}.")
    return bool(value)


def check_limit(
    count: int, most: int, what: str, remedy: str, error: type[Exception] = ValueError
) -> None:
    """Raise the `error` if there are more than `most` of the things that `what` names."""
    if count > most:
        raise error(f"{count:,} {what} are above the limit of {most:,}. {remedy}")


def check_level(level: Any) -> float:
    """Return a confidence level, which lies strictly between 0 and 1."""
    if not is_number(level) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got level={level!r}.")
    return float(level)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return one of the `choices`. The error for any other value suggests the closest."""
    if isinstance(value, str) and value in choices:
        return value
    closest = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {closest[0]!r}?" if closest else ""
    raise ValueError(
        f"{name} must be one of {', '.join(map(repr, choices))}; got {name}={value!r}.{hint}"
    )


def draw_seed(random_state: RandomStateLike) -> int:
    """Return the seed from which all the randomness of one call is derived.

    An int is its own seed. A generator supplies 128 random bits, and for None the system does.
    """
    if isinstance(random_state, (int, Integral)) and random_state >= 0:
        return int(random_state)
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(16), "little")
    if random_state is None:
        return secrets.randbits(128)
    raise ValueError(
        "random_state must be an int (0 or above), a numpy Generator or RandomState, or None; "
        f"got random_state={random_state!r}."
    )
