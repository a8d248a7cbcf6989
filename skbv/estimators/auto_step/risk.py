"""The mean squared error that a weighted sum of difference quotients would have along each slice.

For weights w_j on the quotients at the steps h_j,

    risk = E (sum(w_j bias(h_j)))² + sum(w_j² variance(h_j)) + sum(|w_j| grain(h_j)²).

Bias, variance and grain are predicted at a few steps, the *nodes*, and are interpolated between
them. The biases come from kriging, under each of a sample of the pilot's hypotheses.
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

# As shares of the widest step allowed, these are the nodes, and the candidates for the widest run.
NODES = 2.0 ** -np.array([7, 5.5, 4.2, 3.3, 2.6, 2, 1.5, 1.1, 0.7, 0.35, 0])
DEPTHS = 2.0 ** -np.concatenate([np.arange(0, 3, 0.125), np.arange(3, 7, 0.25), np.arange(7, 30)])
# As a heuristic, the risks of this many hypotheses are averaged to this power. Their plain mean
# would heed only the most pessimistic, under which no design does well.
N_DRAWS, RISK_POWER = 16, -0.3


class Candidates:
    """Each of v schedules at each of the `DEPTHS`, for a bias of this `order` in the step.

    `profiles` holds ``(v, groups)`` arrays. The attribute `steps` is ``(v, depths, groups)``.
    """

    def __init__(self, profiles: Profile, order: int) -> None:
        self.steps = profiles.steps[:, None] * DEPTHS[:, None]
        on_nodes = partial(_on_nodes, self.steps, order)
        self._for_bias = on_nodes(profiles.weights, 0, vanishes_at_zero=True)
        # These two take the power of the step to which the variance is proportional.
        self._for_noise = cache(partial(on_nodes, profiles.squared_weights))
        self._for_grain = cache(partial(on_nodes, np.abs(profiles.weights)))

    def log_risks(self, contrasts: Contrasts, posterior: Posterior, nodes: Array) -> Array:
        """Return b slices' ``(b, v, depths)`` log risks. `nodes` are ``(b, NODES, 2)`` offsets."""
        planned, own = contrasts.planned(nodes), posterior.hypotheses
        sample = posterior.sample(N_DRAWS, np.minimum(reach(posterior), own.length))
        products = _bias_products(contrasts, planned, sample)
        # Past the end of its window a hypothesis promises nothing, and the bias may be the slope.
        size = np.abs(posterior.summary.value) + posterior.summary.deviation
        is_beyond = planned.distance[:, None] > reach(sample)[..., None]
        diagonals(products)[:] += is_beyond * size[:, None, None] ** 2
        bias2 = np.einsum("bmcn,cn->bmc", self._for_bias @ products, self._for_bias).clip(0)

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
    """Return ``(v * depths, NODES)`` weights on the nodes that stand for these on the `steps`.

    What they multiply is taken to be ``step ** power`` times a factor that is piecewise linear in
    ``step ** order``. Below the first node that factor is constant, or else falls to 0.
    """
    knots, hats = np.append(0, NODES) ** order, np.eye(len(NODES) + 1)[1:]
    hats[0, 0] = not vanishes_at_zero
    shares = [np.interp(steps**order, knots, hat) for hat in hats]
    moved = np.einsum("nvdg,vg,vdg->vdn", shares, weights, steps**power)
    return np.vstack(moved) / NODES**power


def _bias_products(contrasts: Contrasts, planned: Contrasts, sample: Posterior) -> Array:
    """Return the ``(b, draws, c, c)`` expected products of the c planned quotients' biases.

    A planned contrast's bias is what it holds beyond the target's term. Kriging predicts that by
    ``P' y`` from the contrasts y that were made. With their covariance S, the planned ones' K, and
    the covariance C between the two, the error of that prediction has the covariance

        K - P' C - C' P + P' S P.
    """
    both, places = contrasts.joined(replace(planned, noise=np.ones_like(planned.noise)))
    kriging = Kriging(both, sample, made=both.count > 0)
    columns = 2 * places[:, None, None, contrasts.count.shape[1] :]
    links = np.take_along_axis(kriging.covariance, columns, axis=3)
    weights, solved = kriging.solve(links)
    # Under a warp the target adds more or less to a contrast than its quotient allows for.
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
