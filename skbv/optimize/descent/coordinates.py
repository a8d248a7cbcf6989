"""The coordinates of a search: logarithms where the user asks, and none that equalities fix.

Each linear equality is solved for one input, which leaves a shorter vector v::

    v = reader @ inputs        inputs = x0 + basis @ (v - v0)

A coordinate is an entry of v, or else the logarithm of that entry's ratio to its start.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings


class Coordinates:
    """The map between the free `inputs` and the coordinates.

    Each row of `equalities` has the coefficients of a sum that must keep its value at the start.
    `logged` marks the inputs that are searched on a logarithmic scale.

    Attributes
    ----------
    domain : Domain
        The start and the bounds, in the coordinates.
    logged, sources : arrays with an entry for each coordinate
        Whether it is a logarithm; and which input it stands for, or -1 if it mixes several.
    """

    def __init__(self, inputs: Domain, equalities: Array, logged: Array) -> None:
        self.inputs, self.logged = inputs, logged
        self._basis = self._reader = None
        self.sources = np.arange(len(logged))
        if len(equalities):
            self._basis, self._reader, kept = _eliminated(equalities, inputs.is_whole, logged)
            is_input = np.abs(self._reader).sum(axis=1) == 1
            self.logged, self.sources = logged[kept], np.where(is_input, self._reader.argmax(1), -1)
        self._start = start = self._read(inputs.x)

        # The bounds of inputs that are no coordinate are left to the feasible set.
        scales = np.nan * inputs.x if inputs.x_scale is None else inputs.x_scale
        parts = inputs.low, inputs.high, scales, inputs.is_whole
        low, high, x_scale, is_integer = (
            np.append(part, blank)[self.sources]
            for part, blank in zip(parts, (-np.inf, np.inf, np.nan, True))
        )
        x_scale[self.logged] = np.log1p(x_scale[self.logged] / start[self.logged])
        x, low, high = map(self._log, (start, low, high))
        self.domain = replace(
            inputs, x=x, low=low, high=high, x_scale=x_scale, integrality=is_integer
        )

    def steps(self, of_inputs: Array) -> Array:
        """Return steps of the coordinates that move no input further than its own, near x0."""
        tangents = np.abs(self.tangents(self.domain.x))
        shares = tangents.T / of_inputs * np.count_nonzero(tangents, axis=1)
        with np.errstate(divide="ignore"):
            steps = 1 / shares.max(axis=1, initial=0)
        return np.where(self.logged, np.log1p(steps), np.fmax(steps, self.domain.is_whole))

    def to_inputs(self, points: Array) -> Array:
        """Return the inputs at these coordinates, which lie along the last axis."""
        values = np.array(points)
        values[..., self.logged] = self._start[self.logged] * np.exp(points[..., self.logged])
        if self._basis is None:
            return values
        # einsum sums in one order, so a point has the same image in any batch.
        inputs = self.inputs.x + np.einsum("...j,ij", values - self._start, self._basis)
        is_input = self.sources >= 0
        inputs[..., self.sources[is_input]] = values[..., is_input]
        return inputs

    def within_bounds(self, points: Array) -> Array:
        """Return the same, clipped so that rounding takes no input past its bounds."""
        return self.to_inputs(points).clip(self.inputs.low, self.inputs.high)

    def from_inputs(self, points: Array, known: list[Array]) -> Array:
        """Return the coordinates of these inputs.

        The image of a `known` point comes back as exactly that point, despite any rounding.
        """
        values = self._read(points)
        coordinates = self._log(values)
        for one in known:
            coordinates[(values == self._read(self.within_bounds(one))).all(axis=-1)] = one
        return coordinates

    def tangents(self, x: Array) -> Array:
        """Return the Jacobian of `to_inputs` at x, ``(inputs, coordinates)``."""
        scales = np.where(self.logged, self._read(self.to_inputs(x)), 1)
        return np.diag(scales) if self._basis is None else self._basis * scales

    def _read(self, points: Array) -> Array:
        """Return v for these inputs."""
        return points if self._reader is None else np.einsum("...j,ij", points, self._reader)

    def _log(self, values: Array) -> Array:
        """Return the coordinates for these values of v."""
        values = np.array(values)
        with np.errstate(divide="ignore"):
            ratios = values[..., self.logged] / self._start[self.logged]
            values[..., self.logged] = np.log(ratios.clip(0))
        return values


def _eliminated(equalities: Array, is_integer: Array, logged: Array) -> tuple[Array, Array, Array]:
    """Return the module's `basis` and `reader`, and a mask of the inputs that were not solved for.

    An equality is solved for a real input if it has one. Among integers that takes Euclid's
    algorithm, so that integer coordinates still give every integer point.
    """
    basis, reader, kept = np.eye(len(logged)), np.eye(len(logged)), np.ones_like(logged)
    for equality in equalities:
        least = settings.DIFFERENCE_STEP**3 * np.abs(equality).max()
        while (enters := kept & (np.abs(row := equality @ basis) > least)).any():
            if has_real := (enters & ~is_integer).any():
                # An input on a logarithmic scale should stay a coordinate if it can.
                preference = (enters & ~is_integer) * np.where(logged, settings.DIFFERENCE_STEP, 1)
                pivot = np.argmax(np.abs(row) * preference)
                multiples = row / row[pivot] * enters
            else:
                pivot = np.where(enters, np.abs(row), np.inf).argmin()
                multiples = np.round(row / row[pivot]) * enters
            multiples[pivot] = 0
            basis -= np.outer(basis[:, pivot], multiples)
            reader[pivot] += multiples @ reader
            kept[pivot] = not has_real and enters.sum() > 1
    return basis[:, kept], reader[kept], kept
