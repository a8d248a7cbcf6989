"""Predict the mean squared error of a weighted sum of difference quotients, before it is run.

With ``d="auto"``, a pilot fits a Bayesian model to each *slice*: one output as a function of one
input. `skbv.estimators.auto_step.choice` then compares many candidate steps and weights by the
*risk* that this module predicts from the fit. For weights w_j on the quotients at the steps h_j,

    risk = E (sum(w_j bias(h_j)))² + sum(w_j² variance(h_j)) + sum(|w_j| grain(h_j)²).

Here bias(h) and variance(h) are those of one quotient at the step h, and E is the posterior
expectation. grain(h) is the size of the quotient's error from rounding or other roughness that
repeats exactly, which does not average away. All three are predicted at a few steps, the *nodes*,
and are interpolated between them.

The posterior is a mixture of *hypotheses*, each a Gaussian process for the slice. Their data are
*contrasts*: differences of the oracle's values, such as a quotient's numerator. The risk is
computed under each of a sample of hypotheses, and the result is a power mean of those risks.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kriging import Kriging, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.estimators.auto_step.variants import Profile
from skbv.stats.matrices import diagonals

# Both of these are fractions of the widest step allowed. `NODES` are the steps at which the model
# predicts, and `DEPTHS` are the candidates for the step of the sum's first and widest run.
NODES = 2.0 ** -np.array([7, 5.5, 4.2, 3.3, 2.6, 2, 1.5, 1.1, 0.7, 0.35, 0])
DEPTHS = 2.0 ** -np.concatenate([np.arange(0, 3, 0.125), np.arange(3, 7, 0.25), np.arange(7, 30)])
# The risks under `N_DRAWS` hypotheses are combined as
# ``mean(risk ** RISK_POWER) ** (1 / RISK_POWER)``. This is a heuristic. The plain mean would be
# dominated by the most pessimistic hypothesis, under which no candidate does well.
N_DRAWS, RISK_POWER = 16, -0.3


class Candidates:
    """The sums to be compared: each of v schedules of steps and weights, at each of the `DEPTHS`.

    `profiles` summarizes the schedules in ``(v, groups)`` arrays, where a group is a set of runs
    with nearly one step. A quotient's bias is of this `order` in the step. The attribute `steps`
    holds the ``(v, depths, groups)`` steps, as fractions of the widest allowed.
    """

    def __init__(self, profiles: Profile, order: int) -> None:
        self.steps = profiles.steps[:, None] * DEPTHS[:, None]
        on_nodes = partial(_on_nodes, self.steps, order)
        self._for_bias = on_nodes(profiles.weights, 0, vanishes_at_zero=True)
        # These two are functions, which return the weights on the nodes for a variance that is
        # proportional to a given power of the step.
        self._for_noise = cache(partial(on_nodes, profiles.squared_weights))
        self._for_grain = cache(partial(on_nodes, np.abs(profiles.weights)))

    def log_risks(self, contrasts: Contrasts, posterior: Posterior, nodes: Array) -> Array:
        """Return the ``(b, v, depths)`` logs of the candidates' risks, for b slices.

        `contrasts` and `posterior` are the pilot's data and fit. `nodes` holds the
        ``(b, NODES, 2)`` offsets from x of the two points of a run at each node.
        """
        planned, own = contrasts.planned(nodes), posterior.hypotheses
        sample = posterior.sample(N_DRAWS, np.minimum(reach(posterior), own.length))
        products = _bias_products(contrasts, planned, sample)
        # A hypothesis holds only up to some distance from x. At a node beyond that distance, the
        # bias may be as large as the derivative itself.
        size = np.abs(posterior.summary.value) + posterior.summary.deviation
        is_beyond = planned.distance[:, None] > reach(sample)[..., None]
        diagonals(products)[:] += is_beyond * size[:, None, None] ** 2
        bias2 = np.einsum("bmcn,cn->bmc", self._for_bias @ products, self._for_bias).clip(0)

        # A contrast's variance is multiplied by `to_quotient` to give the variance of its quotient.
        to_quotient, power = planned.terms[..., 0] ** -2, -2 * contrasts.degree
        variances = zip(contrasts.noise_power + power, planned.run_variance * to_quotient)
        noise = np.array([self._for_noise(own_power) @ row for own_power, row in variances])
        grain = planned.floor + posterior.quantile(own.rough_at(own.length))[:, None] ** 2
        noise += grain * to_quotient @ self._for_grain(power).T
        risks = ((bias2 + noise[:, None]) ** RISK_POWER).mean(axis=1)
        return np.log(risks).reshape(-1, *self.steps.shape[:2]) / RISK_POWER


def _on_nodes(
    steps: Array, order: int, weights: Array, power: float, *, vanishes_at_zero: bool = False
) -> Array:
    """Return the weights on the nodes that give the same sum as `weights` give on `steps`.

    `steps` is ``(v, depths, groups)``, `weights` is ``(v, groups)``, and the result is
    ``(v * depths, NODES)``. The quantity that is summed is taken to be ``step ** power`` times a
    factor that is piecewise linear in ``step ** order``. Below the first node that factor is
    constant, or with `vanishes_at_zero` it falls to 0 at a step of 0.
    """
    knots, hats = np.append(0, NODES) ** order, np.eye(len(NODES) + 1)[1:]
    hats[0, 0] = not vanishes_at_zero
    shares = [np.interp(steps**order, knots, hat) for hat in hats]
    moved = np.einsum("nvdg,vg,vdg->vdn", shares, weights, steps**power)
    return np.vstack(moved) / NODES**power


def _bias_products(contrasts: Contrasts, planned: Contrasts, sample: Posterior) -> Array:
    """Return the expected products of the biases of c planned quotients, two at a time.

    The result is ``(b, draws, c, c)``, for b slices and the hypotheses in `sample`. A planned
    contrast's bias is its mean less the part that is due to the true derivative. Kriging predicts
    these biases by ``P' y``, which is linear in the contrasts y that the pilot measured. Let S be
    the covariance of y, K that of the biases, and C the covariance between the two. The
    prediction's error then has the covariance

        K - P' C - C' P + P' S P,

    to which the products of the predictions are added.
    """
    both, places = contrasts.joined(replace(planned, noise=np.ones_like(planned.noise)))
    kriging = Kriging(both, sample, made=both.count > 0)
    columns = 2 * places[:, None, None, contrasts.count.shape[1] :]
    links = np.take_along_axis(kriging.covariance, columns, axis=3)
    weights, solved = kriging.solve(links)
    # Under a hypothesis that the function is a power law, the derivative adds more or less to a
    # contrast than the quotient divides by. That excess is bias too.
    terms = planned.terms[:, None, None, :, 0]
    excess = np.take_along_axis(kriging.terms[:, :, None], columns, axis=3) - terms
    predictor = solved + weights[..., None] * excess
    mean = kriging.values[:, :, None] @ predictor
    cross = _transposed(predictor) @ links
    covariance = np.take_along_axis(links, _transposed(columns), axis=2)
    covariance += _transposed(predictor) @ kriging.system @ predictor - cross - _transposed(cross)
    return (covariance + mean * _transposed(mean)) / (terms * _transposed(terms))


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(2, 3)
