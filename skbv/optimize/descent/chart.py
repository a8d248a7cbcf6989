"""The coordinates of a search: logarithms where asked, and none that linear equalities fix."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from skbv._typing import Array
from skbv.inputs.domain import Domain
from skbv.optimize.surrogate.figures import DIFFERENCE_STEP


@dataclass(frozen=True)
class Chart:
    """The inputs are ``offset + basis @ v``, and ``v = reader @ inputs``.

    A coordinate is an entry of v, or else the logarithm of its ratio to the start's.
    """

    inputs: Domain
    basis: Array | None  # None without equalities, where v is the inputs
    reader: Array | None
    logged: Array  # for each coordinate

    @classmethod
    def of(cls, inputs: Domain, equalities: Array, logged: Array) -> Chart:
        """The equalities' rows hold at the start. Each is solved for one input.

        Among whole numbers that takes Euclid's algorithm, so that whole coordinates still give
        every whole point.
        """
        if not len(equalities):
            return cls(inputs, None, None, logged)
        basis, reader = np.eye(len(logged)), np.eye(len(logged))
        whole, kept = inputs.is_whole, np.ones(len(logged), bool)
        for equality in equalities:
            least = DIFFERENCE_STEP**3 * np.abs(equality).max()
            while (enters := kept & (np.abs(row := equality @ basis) > least)).any():
                if is_real := (enters & ~whole).any():
                    sizes = np.abs(row) * (enters & ~whole) * np.where(logged, DIFFERENCE_STEP, 1)
                    multiples = row / row[pivot := sizes.argmax()]
                else:
                    pivot = np.where(enters, np.abs(row), np.inf).argmin()
                    multiples = np.round(row / row[pivot])
                multiples = multiples * enters * (np.arange(len(row)) != pivot)
                basis -= np.outer(basis[:, pivot], multiples)
                reader[pivot] += multiples @ reader
                kept[pivot] = not (is_real or enters.sum() == 1)
        return cls(inputs, basis[:, kept], reader[kept], logged[kept])

    @property
    def sources(self) -> Array:
        """For each coordinate the input that it is, or -1 if it combines whole numbers."""
        if self.reader is None:
            return np.arange(len(self.logged))
        return np.where(np.abs(self.reader).sum(axis=1) == 1, self.reader.argmax(axis=1), -1)

    def domain(self) -> Domain:
        """The bounds of inputs that are no coordinate are left to the region."""
        inputs, sources, start = self.inputs, self.sources, self._read(self.inputs.x)
        low, high, x_scale = (
            np.append(np.broadcast_to(part, len(inputs.x)), blank)[sources]
            for part, blank in (
                (inputs.low, -np.inf),
                (inputs.high, np.inf),
                (np.nan if inputs.x_scale is None else inputs.x_scale, np.nan),
            )
        )
        x_scale[self.logged] = np.log1p(x_scale[self.logged] / start[self.logged])
        x, low, high = map(self._log, (start, low, high))
        whole = np.append(inputs.is_whole, True)[sources]
        return replace(inputs, x=x, low=low, high=high, x_scale=x_scale, integrality=whole)

    def steps(self, of_inputs: Array) -> Array:
        """Steps of the coordinates that move no input further than this, near the start."""
        tangents = np.abs(self.tangents(self.domain().x))
        shares = (tangents / of_inputs[:, None]) * (tangents > 0).sum(axis=1, keepdims=True)
        steps = 1 / shares.max(axis=0, initial=0)
        return np.where(self.logged, np.log1p(steps), np.fmax(steps, self.domain().is_whole))

    def to_inputs(self, points: Array) -> Array:
        inputs = self.inputs
        start, values = self._read(inputs.x), np.array(points)
        values[..., self.logged] = start[self.logged] * np.exp(points[..., self.logged])
        if self.basis is not None:
            moved = inputs.x + np.einsum("...j,ij", values - start, self.basis)
            own = self.sources >= 0
            moved[..., self.sources[own]] = values[..., own]
            values = moved
        return values

    def to_coordinates(self, points: Array, known: list[Array]) -> Array:
        """The `known` coordinates are recognized exactly, which a logarithm alone would not do."""
        coordinates = self._log(self._read(points))
        for one in known:
            image = self.to_inputs(one).clip(self.inputs.low, self.inputs.high)
            coordinates[(self._read(points) == self._read(image)).all(axis=-1)] = one
        return coordinates

    def tangents(self, x: Array) -> Array:
        """``(inputs, coordinates)``: the derivative of `to_inputs`."""
        scales = np.where(self.logged, self._read(self.to_inputs(x)), 1)
        return np.diag(scales) if self.basis is None else self.basis * scales

    def _read(self, points: Array) -> Array:
        return points if self.reader is None else np.einsum("...j,ij", points, self.reader)

    def _log(self, values: Array) -> Array:
        ratios = values[..., self.logged] / self._read(self.inputs.x)[self.logged]
        values = np.array(values)
        with np.errstate(divide="ignore"):
            values[..., self.logged] = np.log(ratios.clip(0))
        return values
