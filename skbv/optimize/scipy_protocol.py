"""SciPy's conventions for a custom method, so that ``method=skbv.minimize`` works.

`scipy.optimize.minimize` passes such a method its own arguments, such as ``jac`` and ``hess``, and
all the user's ``options``, as keywords. This module sorts out the ones that `skbv.minimize` does
not name, and tells which of SciPy's two signatures a callback has.
"""

import difflib
import inspect
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from scipy.optimize import OptimizeWarning

from skbv._typing import Oracle

# These options of SciPy's methods resemble names of ours, but are not refused as misspellings.
_SCIPY_OPTIONS = ("atol", "ftol", "gtol", "rtol", "xtol", "stepmx", "scale", "xrtol", "frtol")
STOPPED_BY_CALLBACK = 99  # SciPy gives this status when a callback raises StopIteration.
# A keyword counts as a misspelling from this ratio of difflib's, which is one wrong letter in four.
_CLOSE = 0.75


def read_scipy_options(call: dict[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """Return the arguments of a call to `function`, after dealing with SciPy's extra keywords.

    `call` maps each parameter to its value, and has the extra keywords under ``"ignored"``. Of
    those, ``fatol`` replaces `tol`, ``xatol`` is passed on, and ``catol`` is dropped. Any other
    raises a TypeError if it looks like a misspelt parameter, and otherwise gives a warning unless
    it is None or False. ``jac=True`` makes the search use only the first of `fun`'s results.
    """
    ignored = dict(call["ignored"])
    call = call | {"tol": ignored.pop("fatol", call["tol"]), "xatol": ignored.pop("xatol", None)}
    ignored.pop("catol", None)  # The answer meets known constraints to rounding.
    # Under jac=True the objective returns its gradient too. SciPy then passes a cache in the
    # objective's place, with one of the cache's methods as jac. The cache is unwrapped here, since
    # it would hide the rng parameter, and answer every repeat of a point with the same noise.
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
