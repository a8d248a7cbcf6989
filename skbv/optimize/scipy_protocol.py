"""What `scipy.optimize.minimize` hands to a method of one's own, and expects of it."""

import difflib
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeWarning

from skbv._typing import Oracle

# Options of SciPy's own methods that are spelt much like one of ours, and are no misspelling.
_SCIPY_OPTIONS = ("atol", "ftol", "gtol", "rtol", "xtol", "stepmx", "scale", "xrtol", "frtol")
STOPPED_BY_CALLBACK = 99  # the status
_CLOSE = 0.75  # difflib's ratio: one letter wrong in four


def read_scipy_options(call: dict[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """Return the arguments of a call to `function`, with SciPy's options among them.

    Those options come under ``ignored``. Each is used, warned of, or refused as a misspelling.
    """
    ignored = dict(call["ignored"])
    call = call | {"tol": ignored.pop("fatol", call["tol"]), "xatol": ignored.pop("xatol", None)}
    ignored.pop("catol", None)  # The answer meets known constraints to rounding.
    # Under jac=True the objective returns its gradient too. SciPy then passes a cache in its place,
    # with one of the cache's methods as jac. That would hide the rng parameter, and answer every
    # repeat of a point with the same noise.
    fun, jac = call["fun"], ignored.get("jac")
    is_cache = getattr(jac, "__self__", None) is fun and type(fun).__module__.startswith("scipy.")
    if is_cache or jac is True:
        call["fun"], ignored["jac"] = _First(fun.fun if is_cache else fun), None

    known = inspect.signature(function).parameters.keys() - {"ignored"}
    for name in sorted(ignored.keys() - _SCIPY_OPTIONS):
        if meant := difflib.get_close_matches(name.lower(), known, n=1, cutoff=_CLOSE):
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {name!r}. "
                f"Did you mean {meant[0]!r}?"
            )
    unused = [name for name, value in ignored.items() if value is not None and value is not False]
    if unused:
        message = f"skbv.{function.__name__} does not use {', '.join(unused)}."
        warnings.warn(message, OptimizeWarning, stacklevel=3)
    return call


def takes_result(callback: Callable[..., Any]) -> bool:
    """Return whether SciPy would pass the callback a result, and not only x."""
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):  # A built-in may have no signature.
        return False


@dataclass(frozen=True)
class _First:
    """A function that returns the first of another's results, and has the same signature."""

    function: Oracle

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)[0]
