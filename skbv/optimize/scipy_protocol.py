"""What `scipy.optimize.minimize` hands to a method of one's own, and expects of it."""

import difflib
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeWarning

from skbv._typing import Oracle

# Options of SciPy's own methods that are spelt much like one of ours, and are no slip.
_SCIPY_OPTIONS = ("atol", "ftol", "gtol", "rtol", "xtol", "stepmx", "scale", "xrtol")
STOPPED_BY_CALLBACK = 99  # the status
_CLOSE = 0.75  # difflib's ratio: one letter wrong in four


def check_unused(ignored: dict[str, Any], function: Callable[..., Any]) -> None:
    known = [name for name in inspect.signature(function).parameters if name != "ignored"]
    for name in (name for name in ignored if name not in _SCIPY_OPTIONS):
        for meant in difflib.get_close_matches(name.lower(), known, n=1, cutoff=_CLOSE):
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}. "
                f"Did you mean {meant!r}?"
            )
    unused = [name for name, value in ignored.items() if value is not None and value is not False]
    if unused:
        message = f"skbv.{function.__name__} does not use {', '.join(unused)}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)


def takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # built-ins may have no signature
        return False


def values_only(fun: Oracle, jac: Any) -> Oracle:
    """Under ``jac=True`` the objective returns its gradient too.

    SciPy then passes a cache in its place, with one of the cache's methods as `jac`. That would
    hide the ``rng`` parameter, and answer every repeat of a point with the same noise.
    """
    if getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy."):
        return _First(getattr(fun, "fun"))  # noqa: B009 (an Oracle has no such attribute)
    return _First(fun) if jac is True else fun


@dataclass(frozen=True)
class _First:
    function: Oracle

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)[0]
