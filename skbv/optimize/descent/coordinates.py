"""The change of variables between the user's inputs and the coordinates that the optimizer uses.

It removes linear equality constraints, so that every point of the search meets them. It also takes
logarithms of the inputs for which the user has asked for a logarithmic scale.

Each linear equality is solved for one input, which leaves a shorter vector v. With x0 the start and
v0 its value of v, two constant matrices convert between them::

    v = reader @ inputs        inputs = x0 + basis @ (v - v0)

An entry of v is usually one of the inputs, but among integers it may be a combination of several. A
coordinate is either ``v[i]`` itself, or on a logarithmic scale ``log(v[i] / v0[i])``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize import settings


class Coordinates:
    """The map between the `inputs` that the user has not fixed, and the coordinates.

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

        # An input that is not itself a coordinate has its bounds enforced elsewhere, as
        # constraints. A coordinate that mixes inputs has the source -1, and so takes the appended
        # blank: it is an unbounded integer with no scale.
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
        """Convert a step size for each input into a step size for each coordinate.

        To first order at x0, the coordinates' steps together move no input by more than its entry
        in `of_inputs`. An integer coordinate, though, gets a step of at least 1.
        """
        tangents = np.abs(self.tangents(self.domain.x))
        # An input's step is divided equally among the coordinates that move it. `shares` says what
        # part of that allowance a unit step of each coordinate uses up, for each input.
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
        """Return `to_inputs` of the points, clipped so that rounding takes none past a bound."""
        return self.to_inputs(points).clip(self.inputs.low, self.inputs.high)

    def from_inputs(self, points: Array, known: list[Array]) -> Array:
        """Return the coordinates of points that are given as inputs.

        `known` lists points in coordinates. Inputs that were made from one of them convert back to
        exactly that point, despite any rounding, so that repeats can be recognized.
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
    """Return the matrices `basis` and `reader`, and a mask of the inputs that were not solved for.

    An equality is solved for a real input if it has one. If it has only integers, Euclid's
    algorithm reduces its coefficients until one is left, so that integer coordinates still give
    every integer point.

    Both matrices start as the identity, and stay each other's inverse. Each pass picks a `pivot`,
    and subtracts multiples of its column of `basis` from the others, so that those columns no
    longer change the equality's sum. With whole multiples that may take several passes. Once only
    the pivot's column changes the sum, that coordinate cannot move, and is dropped.
    """
    basis, reader, kept = np.eye(len(logged)), np.eye(len(logged)), np.ones_like(logged)
    for equality in equalities:
        # A smaller coefficient is taken for the rounding error of earlier eliminations. The cube
        # of `DIFFERENCE_STEP` serves here only as a number that is a little above rounding.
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
