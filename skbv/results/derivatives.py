"""The derivatives of a function g from k means to r statistics, by central differences.

g is the function that a user passes to `Estimate.compose`, and the means are those of a simulator's
outputs. `chain_rule` and `nonlinearity` need g's ``(r, k)`` Jacobian J, at the estimated means and
near them.

g has no noise. So each mean's step is the usual one of numerical analysis: the cube root of the
machine's precision, times the size of that mean.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skbv._typing import Array
from skbv.results.inference import Inference
from skbv.stats.limits import EPS

Function = Callable[[Array], Array]  # from (k,) means to (r,) statistics

RELATIVE_STEP = EPS ** (1 / 3)  # It balances a central difference's rounding and bias.


@dataclass(frozen=True)
class Derivatives:
    """The function g near some means, with the step that its differences take in each."""

    function: Function
    means: Array  # (k,)
    steps: Array  # (k,)

    @classmethod
    def around(cls, answer: Inference, function: Function) -> Derivatives:
        """Return the derivatives at an inference's means.

        A mean may be near 0, so its size is taken as the largest of its absolute value, its
        standard error, and its change over the step of any input. If that is 0 or not finite, the
        size is ``max(|mean|, 1)``.
        """
        change = abs(answer.value * answer.step).max(axis=1, initial=0)
        sizes = np.fmax.reduce([abs(answer.level), answer.level_stderr, change])
        sizes = np.where(np.isfinite(sizes) & (sizes > 0), sizes, np.fmax(abs(answer.level), 1))
        return cls(function, answer.level, RELATIVE_STEP * sizes)

    def along(self, directions: Array, move: Array | float = 0, widen: float = 1) -> Array:
        """Return the ``(r, n)`` product ``J(means + move) @ directions``, for g's Jacobian J.

        `directions` is ``(k, n)``. Each column costs one central difference, which is scaled so
        that no mean moves further than `widen` times its step.
        """
        at, lengths = self.means + move, (abs(directions) / self.steps[:, None]).max(axis=0) / widen
        lengths[lengths == 0] = 1
        changes = [self.function(at + h) - self.function(at - h) for h in (directions / lengths).T]
        return np.transpose(changes) * lengths / 2

    def jacobian(self) -> tuple[Array, Array, Array]:
        """Return J, a bound on its error, and a mask of the means that each statistic uses.

        All three are ``(r, k)``. The bound is the change in J when the steps are doubled, plus the
        rounding error of the differences.
        """
        axes = np.eye(len(self.means))
        narrow, wide = self.along(axes), self.along(axes, widen=2)
        rounding = EPS * (abs(self.function(self.means))[:, None] + abs(narrow * self.means))
        is_used = narrow != 0
        error = abs(wide - narrow) + np.where(is_used, rounding / self.steps, 0)
        if not is_used.all():
            # A derivative may be 0 only at these means, as that of x / y in y is at x = 0. So J is
            # taken again with the means shifted by 100 to 1000 steps. The shifts differ, since
            # equal ones would keep a difference of two means at 0.
            is_used |= self.along(axes, np.geomspace(100, 1000, len(axes)) * self.steps) != 0
        return narrow, error, is_used
