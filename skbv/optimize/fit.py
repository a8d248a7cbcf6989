"""`Fit`, the result of `least_squares`, and its table of parameters with confidence intervals.

A parameter's variance is the sum of two parts: one from the errors in the observed data, and one
from the simulator's noise. `least_squares_plan` fills in the fields.
"""

from __future__ import annotations

import textwrap

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import OptimizeResult

from skbv._checks import check_level


class Fit(OptimizeResult):
    """What `least_squares` returns: SciPy's result, which prints as a table of parameters."""

    # `to_frame` uses four private fields. `_names` has the parameters' labels. `_form` is the
    # structure of x0 if that is not a plain vector, and otherwise None. `_logged` marks the
    # parameters in `log_scale`. If the data's variance was estimated from the residual sum of
    # squares (the misfit), `_dof` has its degrees of freedom, and otherwise it is 0.

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """The parameters, with their errors and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The intervals' level. They are Student's where the misfit has scaled the errors, and
            symmetric in the logarithm for a parameter in ``log_scale``.

        Returns
        -------
        DataFrame
            A row for each parameter: ``value``, ``stderr``, ``low`` and ``high``, and the parts of
            the standard error that come ``from_data`` and ``from_simulation``.
        """
        x, stderr, data, simulation = (
            np.ravel(form.flatten(self[name]) if (form := self["_form"]) else self[name])
            for name in ("x", "x_stderr", "x_stderr_data", "x_stderr_simulation")
        )
        with np.errstate(all="ignore"):
            # The degrees of freedom are Satterthwaite's, for a sum of two variances of which the
            # data's is estimated and the simulation's is taken as known.
            dof = np.fmax(self["_dof"] * (stderr / data) ** 4, 1) if self["_dof"] else np.inf
            half_width = special.stdtrit(dof, (1 + check_level(level)) / 2) * stderr
            low, high = (
                np.where(self["_logged"], x * np.exp(sign * half_width / x), x + sign * half_width)
                for sign in (-1, 1)
            )
        columns = {"value": x, "stderr": stderr, "low": low, "high": high}
        return pd.DataFrame(
            columns | {"from_data": data, "from_simulation": simulation}, self["_names"]
        )

    def __repr__(self) -> str:
        table = self.to_frame().rename(columns={"low": "2.5%", "high": "97.5%"})
        totals = f"cost {self.cost:.4g}, {self.nfev:,} evaluations, success {self.success}"
        text = table.to_string(float_format="{:.5g}".format)
        return "\n".join([text, totals, textwrap.fill(self.message, 100)])
