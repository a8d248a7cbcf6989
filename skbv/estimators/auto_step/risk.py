"""The mean squared error that a weighted sum of difference quotients would have along each slice.

For weights w_j on the quotients at the steps h_j,

    risk = E (sum(w_j bias(h_j)))² + sum(w_j² variance(h_j)) + sum(|w_j| grain(h_j)²).

The biases are predicted by kriging at a few nodes, under each of a sample of hypotheses, and are
interpolated between the nodes.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from skbv._typing import Array
from skbv.adaptive.model.contrasts import Contrasts
from skbv.adaptive.model.kriging import Kriging, reach
from skbv.adaptive.model.posterior import Posterior
from skbv.stats.matrices import diagonals

# As shares of the widest step allowed, these are the nodes, and the candidates for the widest run.
NODES = 2.0 ** -np.array([7, 5.5, 4.2, 3.3, 2.6, 2, 1.5, 1.1, 0.7, 0.35, 0])
DEPTHS = 2.0 ** -np.concatenate([np.arange(0, 3, 0.125), np.arange(3, 7, 0.25), np.arange(7, 30)])
# As a heuristic, the risks of this many hypotheses are averaged to this power. Their plain mean
# would heed only the most pessimistic, under which no design does well.
RISK_POWER = -0.3
N_DRAWS = 16


class Profile(NamedTuple):
    """A schedule, summarized as a few stretches of runs that have nearly one step."""

    steps: Array  # as shares of the widest
    weights: Array  # summed
    squared_weights: Array


@dataclass(frozen=True)
class Candidates:
    """Each of v profiles at each of the `DEPTHS`, for a bias of this order in the step."""

    profiles: Profile  # (v, stretches) arrays
    order: int
    _loadings: dict[tuple[int, float], Array] = field(default_factory=dict)

    def log_risks(self, contrasts: Contrasts, posterior: Posterior, nodes: Array) -> Array:
        """Return the ``(b, v, depths)`` log risks, for the nodes' ``(b, NODES, 2)`` offsets."""
        planned, own = contrasts.planned(nodes), posterior.hypotheses
        sample = posterior.sample(N_DRAWS, np.minimum(reach(posterior), own.length))
        squares = _bias_products(contrasts, planned, sample)
        # Past the end of its window a hypothesis promises nothing.
        size = np.abs(posterior.summary.value) + posterior.summary.deviation
        is_beyond = planned.distance[:, None] > reach(sample)[..., None]
        diagonals(squares)[:] += is_beyond * size[:, None, None] ** 2
        on_nodes = self._on_nodes(0, 0.0)
        bias2 = np.einsum("bmcn,cn->bmc", on_nodes @ squares, on_nodes).clip(0)

        terms = planned.terms[..., 0]
        powers = (contrasts.noise_power - 2 * contrasts.degree).tolist()
        variance = planned.run_variance / terms**2
        noise = np.array([self._on_nodes(1, q) @ row for q, row in zip(powers, variance)])
        floor = planned.floor + posterior.quantile(own.rough_at(own.length))[:, None] ** 2
        noise += floor / terms**2 @ self._on_nodes(2, -2.0 * contrasts.degree).T
        risks = ((bias2 + noise[:, None]) ** RISK_POWER).mean(axis=1)
        return np.log(risks).reshape(len(risks), -1, len(DEPTHS)) / RISK_POWER

    def _on_nodes(self, kind: int, power: float) -> Array:
        """Move the weights (kind 0), their squares (1) or their sizes (2) to the nodes.

        The result is ``(v * depths, NODES)``. What the weights multiply is the step to this power,
        times a factor that is linear in the leading bias. The bias itself is 0 at step 0.
        """
        if (kind, power) not in self._loadings:
            steps, weights, squares = self.profiles
            steps = steps[:, None] * DEPTHS[:, None]
            knots, hats = np.append(0, NODES) ** self.order, np.eye(len(NODES) + 1)[1:]
            hats[0, 0] = kind > 0
            shares = np.array([np.interp(steps**self.order, knots, hat) for hat in hats])
            amounts = (weights, squares, np.abs(weights))[kind][:, None] * steps**power
            moved = (shares * amounts).sum(axis=3).reshape(len(NODES), -1).T
            self._loadings[kind, power] = moved / NODES**power
        return self._loadings[kind, power]


def _bias_products(contrasts: Contrasts, planned: Contrasts, sample: Posterior) -> Array:
    """Return the ``(b, m, c, c)`` expected products of the planned quotients' biases."""
    both, places = contrasts.joined(replace(planned, noise=np.ones_like(planned.noise)))
    kriging = Kriging(both, sample, made=both.count > 0)
    columns = 2 * places[:, None, None, contrasts.count.shape[1] :]
    links = np.take_along_axis(kriging.covariance, columns, axis=3)
    weights, solved = kriging.solve(links)
    # Under a warp the target adds more or less to a contrast than its quotient allows for.
    terms = planned.terms[:, None, :, 0]
    excess = np.take_along_axis(kriging.terms, columns[:, :, 0], axis=2) - terms
    predictor = solved + weights[..., None] * excess[:, :, None]
    mean = kriging.values[:, :, None] @ predictor
    transposed = predictor.swapaxes(2, 3)
    covariance = np.take_along_axis(links, columns.swapaxes(2, 3), axis=2)
    cross = transposed @ links
    covariance += transposed @ kriging.system @ predictor - cross - cross.swapaxes(2, 3)
    return (covariance + mean * mean.swapaxes(2, 3)) / (terms[..., None] * terms[:, :, None])
