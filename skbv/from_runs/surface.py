"""The mean and the slopes of one output at a point x among scattered runs, with their errors.

An `Expansion` is fitted to all the runs, and again to those in ever smaller boxes around x. Each
box's variance is the sum of four parts:

1. The posterior variance of its cautious fit, which covers the noise and the fitted terms.
2. An allowance for the next terms of the expansion, which the noise may hide.
3. The slopes of any detail too fine for the fit, which shows as a correlation between neighbours'
   residuals. A smaller box may have too few runs to show it. So it inherits that detail, less the
   amount by which the variance of its own residuals is smaller.
4. Its squared difference from any smaller box, beyond chance (Lepski's rule).

The answer is an average of the boxes, in which those with the smallest variance weigh most.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.spatial.distance import pdist

from skbv._typing import Array
from skbv.from_runs.expansion import Expansion

_FEWEST_RUNS = 8  # A box needs this many times p + 2 runs. Fewer would pass a bend as a plane.
_AGREEMENT = 3.0  # Two boxes agree within so many standard errors of the smaller.
_WEIGHT_POWER = 4  # Boxes share runs and biases, so weights fall faster than inverse variances.
# Residuals are compared among so many of the nearest runs. Pure noise seldom reaches this score.
_NEIGHBOURS, _SIGNIFICANT = 700, 3.5
# Detail of variance 1 whose correlation ends at the distance d has slopes of this variance over d².
_STEEPNESS = 4.0
# These three scale the allowances in `_unfitted_terms`. They were set by the coverage of waves,
# ridges and fronts in 1 to 100 inputs.
_UNSEEN, _DEGREE_OFFSET, _FADING = 4.5, 0.8, 1.75
_ALIASED = 0.15  # A cubic that cannot show may be this share of a slope, as a sine's is to ±1.


class Slopes(NamedTuple):
    """Each field has a row for the mean at x, and then one for the slope in each of p inputs."""

    value: Array
    centre: Array  # of the interval
    error: Array  # the standard error of `centre`
    dof: Array
    noise: Array  # the standard deviation of one run
    half_width: Array  # of the runs, in each input
    scale: Array  # the length over which the surface bends as much as it rises
    influence: Array  # (1 + p, runs): each run's part in the noise of `value`


class Surface:
    """The fit to those of ``(n, p)`` points and ``(n,)`` values that are `inside` a box."""

    def __init__(self, points: Array, values: Array, inside: Array | slice = slice(None)) -> None:
        self._points, self._values, self._inside = points, values, inside
        points, values = points[inside], values[inside]
        self._half_widths = np.ptp(points, axis=0) / 2
        self._middle = points.min(axis=0) + self._half_widths
        self._mean, self._unit = values.mean(), values.std()
        self._z, y = (points - self._middle) / self._half_widths, (values - self._mean) / self._unit
        self._model = model = Expansion(self._z, y)
        leverage = (model.cautious.variance(model.design) / model.noise).clip(max=0.99)
        self._residuals = (y - model.design @ model.cautious.mean.ravel()) / np.sqrt(1 - leverage)
        self._dof = max(np.sum(1 - leverage), 1)

    def slopes(self, x: Array) -> Slopes:
        """Return the average over this surface and those of the smaller boxes around x."""
        found: list[Slopes] = []
        detail, lengths, last_noise = 0.0, self._half_widths, 0.0
        for box in self._boxes(x):
            own = box._own_slopes(x)
            noise = own.noise[0] ** 2
            detail = max(detail - max(last_noise - noise, 0), 0)
            detail, lengths = box._fine_detail(x) or (detail, lengths)
            allowance = detail * np.r_[1, _STEEPNESS / lengths**2]
            found.append(own._replace(error=np.sqrt(own.error**2 + allowance)))
            last_noise = noise
        boxes = Slopes(*map(np.array, zip(*found)))
        widths = boxes.error * special.stdtrit(boxes.dof, 0.975) / special.ndtri(0.975)
        # The first axis is the larger box of a pair, and the second the smaller.
        excess = (boxes.centre[:, None] - boxes.centre) ** 2 - (_AGREEMENT * widths) ** 2
        bias = np.sqrt(np.triu(excess.transpose(2, 0, 1)).max(axis=2).clip(0)).T
        weights = special.softmax(-_WEIGHT_POWER * np.log(np.hypot(widths, bias)), axis=0)
        boxes = boxes._replace(error=np.hypot(boxes.error, bias))
        return Slopes(*(np.einsum("bi,bi...->i...", weights, field) for field in boxes))

    def _boxes(self, x: Array) -> Iterator["Surface"]:
        """Yield this surface, and those of boxes that each at least halve the width and runs."""
        yield self
        distances = near = (abs(self._points - x) / self._half_widths).max(axis=1)
        while True:
            inside = distances <= min(near.max() / 2, np.median(near))
            near, runs = distances[inside], np.c_[self._points, self._values][inside]
            if len(near) < _FEWEST_RUNS * (len(x) + 2) or not np.ptp(runs, axis=0).all():
                return
            yield Surface(self._points, self._values, inside)

    def _own_slopes(self, x: Array) -> Slopes:
        """Return this box's slopes with the first two parts of their variance."""
        model, z = self._model, (x - self._middle) / self._half_widths
        # A complex step gives a polynomial's derivative exactly.
        stepped = model.basis(z + 1e-20j * np.eye(len(z)))
        rows = np.vstack([stepped.real[0], stepped.imag * 1e20])
        widths, origin = np.r_[1, self._half_widths], np.pad([self._mean], (0, len(z)))
        units, fits = self._unit / widths, (model.fit, model.cautious)
        value, centre = (origin + units * (rows @ fit.mean.ravel()) for fit in fits)
        weights, cautious = (rows @ f.root.T @ f.root @ model.design.T / model.noise for f in fits)
        # The noise may be greater in the runs that weigh most, as their residuals then show.
        excess = cautious**2 @ (self._residuals**2 - model.noise)
        variance = model.cautious.variance(rows) + excess.clip(0)
        influence = np.zeros((len(rows), len(self._values)))
        influence[:, self._inside] = units[:, None] * weights * self._residuals
        squares = np.bincount(model.degrees, model.fit.mean.ravel() ** 2) + 1e-300
        scale = widths * np.sqrt(squares[1:].sum() / squares[2:].sum())
        dof, noise = np.outer([self._dof, self._unit * np.sqrt(model.noise)], np.ones(len(rows)))
        error = units * np.sqrt(variance + self._unfitted_terms(rows, squares))
        return Slopes(value, centre, error, dof, noise, widths, scale, influence)

    def _unfitted_terms(self, rows: Array, squares: Array) -> Array:
        """Return the variance to allow for terms beyond those fitted, in the units of z and y.

        `rows` turn the coefficients into the mean and slopes. `squares` are their sums by degree.
        """
        model, (n, p) = self._model, self._z.shape
        # With many inputs, the terms of the next degree outnumber the runs, and none can show. The
        # residuals may then be more of what was seen, whose slopes grow with its degree.
        degrees = np.arange(1, len(squares))
        n_terms = special.comb(p + degrees + 1, p)
        steepness = n_terms / (n_terms + n) * (degrees - _DEGREE_OFFSET) ** 2 / p
        unseen = _UNSEEN * model.noise * np.average(steepness, weights=squares[1:])
        # Where the terms from the third or fourth degree on have moved a slope, those that the
        # noise hides may move it as much again. This fades as the fitted ones dwarf the noise.
        coefficients = model.fit.mean.ravel()
        tails = coefficients * (model.degrees >= [[3], [4]])
        fading = (1 + np.sum(tails**2, axis=1) / model.noise) ** -_FADING
        unfinished = fading @ (tails @ rows.T) ** 2
        aliased = _ALIASED * (rows @ coefficients) * np.r_[False, ~model.shows_cubic]
        return unseen + unfinished + aliased**2

    def _fine_detail(self, x: Array) -> tuple[float, Array] | None:
        """Return the variance and the p lengths of any detail that makes residuals near x alike.

        For the m closest pairs of runs, the products of the residuals have the score
        ``sum(products) / sqrt(sum(products²))``, which is standard normal under any independent
        noise. The m with the best score gives the variance and the length.
        """
        moves = self._z - (x - self._middle) / self._half_widths
        near = np.argsort(np.linalg.norm(moves, axis=1))[:_NEIGHBOURS]
        distances, residuals = pdist(moves[near]), self._residuals[near]
        order = np.argsort(distances)[np.count_nonzero(distances == 0) :]
        if not len(order):  # The nearest runs are all repeats of one point.
            return None
        products = np.outer(residuals, residuals)[np.triu_indices(len(near), 1)][order]
        scores = products.cumsum() / np.sqrt(np.cumsum(products**2))
        last = scores.argmax()
        if scores[last] > _SIGNIFICANT:
            variance = self._unit**2 * products[: last + 1].mean()
            return variance, distances[order[last]] * self._half_widths
        return None
