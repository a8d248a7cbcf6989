"""The evidence of a staircase: a jump where the function leaves its course close to x.

Between x and the first point off that course, the interval is cut in four, again and again, each
time keeping the part over which the departure grows most. At a kink or a bend that growth shrinks
with the interval, and at a jump it stays.
"""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.ladder.climbing import Findings
from skbv.adaptive.ladder.lines import Lines, Work
from skbv.adaptive.settings import LADDER

_SECTIONS = np.linspace(0, 1, 5)[:, None]


def find_staircases(lines: Lines, findings: Findings) -> Work[Array]:
    """``(k, n)``: whether the slope close to x is only that of one tread.

    Beside a flat stretch, one jump within reach is enough. A function with a slope of its own must
    jump close by on both sides, since one jump ahead leaves that slope the right answer.
    """
    distances, is_flat = np.abs(findings.ends), findings.is_flat
    is_close = (distances < LADDER.least_ratio * LADDER.near * lines.size).all(axis=0)
    is_suspect = findings.is_settled & np.where(is_flat, (distances > 0).any(axis=0), is_close)
    is_staircase = np.zeros(is_flat.shape, bool)
    for side in (0, 1):
        line, output = np.nonzero((is_suspect & (distances[side] > 0)).T)
        if len(line):
            flat = is_flat[output, line]
            jumps = yield from _jumps(lines.take(line), findings, side, line, output)
            is_staircase[output, line] = jumps
            is_suspect[output, line] = jumps != flat  # or else the other side cannot change it
    return is_staircase


def _jumps(lines: Lines, findings: Findings, side: int, line: Array, output: Array) -> Work[Array]:
    """For each of these curves, whether it jumps. If that cannot be told, a flat one may."""
    (slope, curvature), is_flat = findings.parabola[:, output, line], findings.is_flat[output, line]
    end, end_rise = findings.ends[side, output, line], findings.end_rises[side, output, line]
    offsets, rises = _SECTIONS * end, _SECTIONS * end_rise
    first = growth = np.abs(end_rise - slope * end - curvature / 2 * end**2)
    # A flat stretch may end in many small jumps, so it is followed for as long as any is.
    vanished = np.where(is_flat, 0, LADDER.vanished * first)
    is_open, jumps, each = np.ones(len(line), bool), is_flat.copy(), np.arange(len(line))
    for _ in range(LADDER.n_sections):
        found = yield from lines.rises(np.where(is_open, offsets[1:-1], np.nan))
        rises[1:-1] = found[:, output, each]
        growths = np.abs(np.diff(rises - slope * offsets - curvature / 2 * offsets**2, axis=0))
        part, before, growth = growths.argmax(axis=0), growth, growths.max(axis=0)
        is_known = is_open & ~np.isnan(growth)
        jumps = np.where(is_open, np.where(is_known, growth > before / 2, is_flat), jumps)
        is_open = is_known & (growth > vanished)
        jumps &= is_open | ~is_known
        if not is_open.any():
            break
        offsets, rises = (
            old[part, each] + _SECTIONS * (old[part + 1, each] - old[part, each])
            for old in (offsets, rises)
        )
    return jumps
