"""Reading and checking the `constraints` argument of `minimize` and `least_squares`.

Each constraint becomes one of two types, both of which mean ``lb <= value <= ub``:

- A `KnownConstraint` limits an exact, cheap function of the inputs. It is made from SciPy's
  ``LinearConstraint``, ``NonlinearConstraint`` or dict. The function may return a vector, whose
  components are called *rows*.
- An `OutputConstraint`, also called a stochastic constraint, limits the mean of a simulator's
  output or a function of such means. Its value can only be estimated, from noisy evaluations.

`to_json` and `from_json` convert constraints for the header of a checkpoint or a saved study.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from skbv._typing import Array
from skbv.inputs.labels import hashable
from skbv.inputs.points import Points
from skbv.objective.choice import check_choice_of_output
from skbv.study.store.functions_in_files import describe

OUTPUT_NAME = "The output of an OutputConstraint"  # Error messages use this phrase.


@dataclass(frozen=True)
class OutputConstraint:
    """A limit on the mean of an output, which only the simulator can measure.

    For the chance of an event, have the simulator return whether it occurred.

    Parameters
    ----------
    output : label, int or callable
        The label or position of an output, or a function of the outputs' means as
        `Estimate.compose` takes.
    lb, ub : float, optional
        The least and the most that it may be.

    Examples
    --------
    >>> import skbv
    >>> def shop(stock, rng):
    ...     return {"stock": stock, "sold out": rng.normal(100, 10) > stock}
    >>> rarely = skbv.OutputConstraint("sold out", ub=0.1)
    >>> result = skbv.minimize(
    ...     shop, 130.0, objective="stock", constraints=rarely, budget=4000, random_state=0
    ... )
    >>> round(result.x / 5) * 5, result.constraints.index.tolist()
    (115, ['sold out'])
    """

    output: Any
    lb: float = -np.inf
    ub: float = np.inf

    def __post_init__(self) -> None:
        for name, open_end in (("lb", -np.inf), ("ub", np.inf)):
            end = open_end if getattr(self, name) is None else getattr(self, name)
            if not isinstance(end, Real) or np.isnan(float(end)):
                raise ValueError(
                    f"{name} must be one number; got {name}={end!r}. For several outputs, give "
                    "each its own OutputConstraint."
                )
            object.__setattr__(self, name, float(end))
        if not self.lb < self.ub:
            raise ValueError(
                f"lb={self.lb:g} must be below ub={self.ub:g}. A noisy mean can be shown to lie in "
                "a range, never to equal a number; to match one, use skbv.least_squares."
            )
        if np.isinf([self.lb, self.ub]).all():
            raise ValueError(f"The constraint on {self.output!r} limits nothing. Give lb or ub.")


@dataclass(frozen=True)
class KnownConstraint:
    """A constraint ``lb <= values(x) <= ub`` whose function is exact and cheap to evaluate.

    `lb`, `ub` and SciPy's flag `keep_feasible` have an entry for each row.
    """

    name: str
    values: Callable[[Array], Array]  # from (n, inputs) to (n, rows); NaN where it is undefined
    lb: Array
    ub: Array
    keep_feasible: Array
    stored: dict[str, Any]  # A file keeps this description of the matrix or the function.
    matrix: Array | None = None  # (rows, inputs), if it was given as a LinearConstraint

    @property
    def names(self) -> list[str]:
        """The name of each row."""
        n = len(self.lb)
        return [self.name] if n == 1 else [f"{self.name}[{row}]" for row in range(n)]


Constraint = KnownConstraint | OutputConstraint


def as_list(constraints: Any) -> list[Any]:
    """Return the user's argument as a list, whether it has no constraint, one or several."""
    if constraints is None:
        return []
    is_one = isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable)
    return [constraints] if is_one else list(constraints)


def read_constraints(given: list[Any], points: Points) -> list[Constraint]:
    """Return each constraint, checked and converted to a `Constraint`. `points` holds x0."""
    stochastic = [one for one in given if isinstance(one, OutputConstraint)]
    for one in stochastic:
        check_choice_of_output(OUTPUT_NAME, one.output)
    for one, other in itertools.permutations(stochastic, 2):
        if one.output == other.output and one.lb >= other.ub:
            raise ValueError(
                f"The constraints on {one.output!r} contradict each other: one has "
                f"lb={one.lb:g}, and another ub={other.ub:g}. Check their limits."
            )
    return [_read(one, f"constraints[{i}]", points) for i, one in enumerate(given)]


def to_json(constraint: Constraint) -> dict[str, Any]:
    """Return what a file keeps of a constraint.

    A file cannot hold a function. It keeps the function's name instead, and for a known constraint
    also its values at x0, so that a resumed run can notice a different function.
    """
    if isinstance(constraint, OutputConstraint):
        return {"output": describe(constraint.output), "lb": constraint.lb, "ub": constraint.ub}
    ends = {name: getattr(constraint, name).tolist() for name in ("lb", "ub", "keep_feasible")}
    return constraint.stored | ends


def from_json(stored: dict[str, Any]) -> Any:
    """Return the constraint that `to_json` stored, which must hold no function."""
    if "output" in stored:
        return OutputConstraint(hashable(stored["output"]), stored["lb"], stored["ub"])
    return LinearConstraint(**stored)


def _read(given: Any, name: str, points: Points) -> Constraint:
    """Return one of the user's constraints as a `Constraint`. Error messages call it `name`."""
    if isinstance(given, OutputConstraint):
        return given
    matrix, args = None, ()
    if isinstance(given, Mapping):
        given, args = _from_dict(given, name), given.get("args", ())
    if isinstance(given, LinearConstraint):
        matrix = _read_matrix(given.A, name, points)
        values: Callable[[Array], Array] = lambda x: np.einsum("nj,ij->ni", x, matrix)  # noqa: E731
        stored = {"A": matrix.tolist()}
    elif isinstance(given, NonlinearConstraint):
        args = args if isinstance(args, tuple | list | np.ndarray) else (args,)
        values = _batched(given.fun, args, name, points)
        at_start = [f"{value:.9g}" for value in values(points.values)[0]]
        stored = describe(given.fun) | {"at_x0": at_start}
    else:
        raise TypeError(
            f"{name} must be SciPy's LinearConstraint, NonlinearConstraint or dict, or an "
            f"skbv.OutputConstraint; got {given!r}."
        )
    n_rows = values(points.values).shape[1]
    return KnownConstraint(name, values, *_read_ends(given, n_rows, name), stored, matrix)


def _from_dict(given: Mapping[str, Any], name: str) -> NonlinearConstraint:
    """Return SciPy's dict, which means ``fun(x) = 0`` or ``fun(x) >= 0``, as its newer object."""
    kind = str(given.get("type")).lower()
    if kind not in ("eq", "ineq") or set(given) - {"jac", "args"} != {"type", "fun"}:
        raise ValueError(
            f"{name} must have a 'type' of 'eq' or 'ineq' and a 'fun', and may have 'args' and "
            f"'jac'; got {given!r}."
        )
    return NonlinearConstraint(given["fun"], 0, 0 if kind == "eq" else np.inf)


def _read_matrix(given: Any, name: str, points: Points) -> Array:
    """Return a linear constraint's dense ``(rows, inputs)`` matrix."""
    matrix = np.atleast_2d(given.toarray() if sparse.issparse(given) else np.array(given, float))
    if matrix.shape[1:] != (points.size,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"The matrix of {name} must be finite, with a column for each of the {points.size} "
            f"inputs; got shape {matrix.shape} with {np.sum(~np.isfinite(matrix))} NaN or inf."
        )
    return matrix


def _read_ends(given: Any, n_rows: int, name: str) -> tuple[Array, Array, Array]:
    """Return a constraint's `lb`, `ub` and `keep_feasible`, each with an entry for each row."""
    try:
        lb, ub, keep_feasible = (
            np.broadcast_to(np.array(part, float), n_rows)
            for part in (given.lb, given.ub, given.keep_feasible)
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} has {n_rows} values, so lb, ub and keep_feasible need one entry or {n_rows}; "
            f"got lb={given.lb!r}, ub={given.ub!r} and keep_feasible={given.keep_feasible!r}."
        ) from None
    if not (is_sound := (lb <= ub) & (lb < np.inf) & (ub > -np.inf)).all():
        row = is_sound.argmin()
        raise ValueError(
            f"No value meets {name}, which has lb={lb[row]:g} and ub={ub[row]:g}. Give lb <= ub, "
            "and -inf or inf for an open end."
        )
    return lb, ub, keep_feasible != 0


def _batched(function: Any, args: Any, name: str, points: Points) -> Callable[[Array], Array]:
    """Return the user's function as one from ``(n, inputs)`` points to ``(n, rows)`` values.

    The user's function takes one point, but may expect it as a float, in the structure of x0 (such
    as a dict or a matrix), as a flat array, as a Series or as keywords. Those ways that suit x0 are
    tried there in that order, and the first that raises no exception is used from then on.
    """
    if not callable(function):
        raise TypeError(f"{name} needs a function of x; got {function!r}.")
    calls = [lambda x: function(x.copy(), *args)]
    if (form := points.form) is not None:
        calls.insert(0, lambda x: function(form.restore(x.copy()), *args))
        calls.append(lambda x: function(*args, **form.restore(x.copy())))
    elif points.columns is not None:
        calls.append(lambda x: function(pd.Series(x, points.columns), *args))
        calls.append(lambda x: function(*args, **dict(zip(points.names, x.tolist()))))
    if points.scalar:
        calls.insert(0, lambda x: function(float(x[0]), *args))
    errors = []
    for call in calls:
        try:
            with np.errstate(all="ignore"):
                first = call(points.values[0])
            break
        except Exception as error:
            errors.append(error)
    else:
        raise ValueError(
            f"{name} raised {errors[0]!r} at x0. It must take the inputs and return numbers; for "
            "a limit on the simulator's outputs, use skbv.OutputConstraint."
        ) from errors[0]
    if np.asarray(first).dtype.kind not in "iuf" or not (size := np.size(first)):
        raise ValueError(
            f"{name} returned {first!r} at x0. Return numbers that show how far it is from its "
            "limit, such as cap - x.sum()."
        )

    def at(x: Array) -> Array:
        """Return the values at one point, or NaN where the function is undefined."""
        try:
            values = np.ravel(call(x))
        except (ArithmeticError, ValueError):  # x is outside the domain, as -1 is for math.log.
            return np.full(size, np.nan)
        if len(values) != size:
            raise ValueError(f"{name} returned {size} values at x0, but {len(values)} at {x}.")
        return values if values.dtype.kind != "c" else np.full(size, np.nan)

    def values(batch: Array) -> Array:
        """Return the ``(n, rows)`` values at ``(n, inputs)`` points."""
        with np.errstate(all="ignore"):
            return np.array(list(map(at, batch)), float).reshape(len(batch), size)

    if not np.array_equal(values(points.values), values(points.values), equal_nan=True):
        raise ValueError(
            f"{name} gave two different values at x0, but SciPy's constraints must be exact. "
            "Return the noisy figure from the simulator, and limit it with skbv.OutputConstraint."
        )
    return values
