"""Finding a coordinate's scale: the step at which the function begins to bend."""

import math
from bisect import bisect_left

import numpy as np
from scipy import special

from skbv._adaptive.ladder import Ladder
from skbv._adaptive.observations import Readings
from skbv._adaptive.tally import Table

STRIDE = 3  # rungs; an irrational ratio, so that a periodic function cannot hide
_LEVEL = 2e-3
_STRICT_LEVEL = 1e-6
_RESOLVED = 0.02  # the share of the change that the next polynomial term may leave unexplained
_NOISE_CHANGE = 30.0  # a variance that moves this much marks a change of regime, like a bend
_LOUD = 5.0  # a variance over that at x, past which steps are widened no further
_STRAIGHT_LIMIT = 30.0  # in natural scales: further out, a straight function has little to give
_NEAR_BOUND = 0.2  # in natural scales
_QUIET = 6.0  # unpaired noise would differ by 50 times or more between the steps compared
_ENOUGH_TO_LEAVE = 80  # evaluations
_EXPLOSION = 1e4
_MOST_DESCENTS = 8


class Search:
    """Proposes rungs until the data bracket the scale. It is asked again as the data grow."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder = ladder
        self._flat_ascents = self._descents = 0
        self._sloped_at: int | None = None
        self._featureless = self._dwelt = self._dwelt_inside = self._held_inside = False
        self.wants_many = False  # whether the rung just proposed needs many repeats
        self.loud = math.inf  # the lowest rung at which the noise is far above that at x
        self.bend = ladder.first  # the lowest rung that shows a bend, or else the highest tried

    def next_rung(self, table: Table) -> int | None:
        self.wants_many = False
        self._limit_sides(table)
        self.loud = _first_loud_rung(table)
        self._stop_short_of_explosions(table)
        rungs = sorted({probe.rung for probe in table.probes if self._ladder.allows(probe)})
        if self._bends_among(table, rungs):
            self._featureless = False
            return self._descend(table, rungs)
        self.bend = rungs[-1]
        return self._ascend(table, rungs)

    @property
    def modest_step(self) -> float:
        """As far as there is a reason to go: the natural scale, or where the slope first showed."""
        sloped = self._ladder.step(self.bend if self._sloped_at is None else self._sloped_at)
        return max(self._ladder.natural_scale / 2, sloped)

    def give_up(self) -> None:
        """If nothing at all has shown, the features may be faint, not far: stay near x."""
        if self._featureless:
            self._ladder.cap(self._ladder.rung_below(self._ladder.natural_scale / 2))

    def _bends_among(self, table: Table, rungs: list[int]) -> bool:
        # Far below the natural scale a false alarm would be ruinous, and one more probe is cheap.
        far_below = self._ladder.step(rungs[-1] + 4 * STRIDE) < self._ladder.natural_scale
        return _bends(_over(table, rungs), _STRICT_LEVEL if far_below else _LEVEL)

    def _stop_short_of_explosions(self, table: Table) -> None:
        """Paired quotients can grow so noisy, far out, that no bend would ever show among them."""
        if table.paired_squares is None:
            return
        rungs = np.array([probe.rung for probe in table.probes])
        is_far = self._ladder.step(rungs) > self._ladder.natural_scale
        usual = table.paired_squares[~is_far].max(axis=0, initial=0)
        exploded = ((table.paired_squares > _EXPLOSION * usual) & (usual > 0)).any(axis=1)
        if exploded.any():
            self._ladder.cap(int(rungs[exploded].min()) - 1)

    def _limit_sides(self, table: Table) -> None:
        """Switch sides for more room only while the preferred side shows too little."""
        ladder = self._ladder
        top = ladder.preferred_top
        ladder.ceiling, self._held_inside = math.inf, False
        if top is None:
            return
        span = [ladder.bottom, top]
        inside = _over(table, span)
        near = ladder.step(top) < _NEAR_BOUND * ladder.natural_scale
        sloped, noisy = _slopes(inside), not _is_exact(table)
        # Far from a bound, only many runs that show nothing are a reason to step past it.
        n_inside = max((readings.count.sum() for readings in inside), default=0)
        is_flat = not sloped and self._dwelt and (n_inside >= _ENOUGH_TO_LEAVE or not noisy)
        if self._bends_among(table, span) or not (near or is_flat):
            ladder.ceiling = top
        elif noisy and near and not self._dwelt_inside:
            ladder.ceiling, self._held_inside = top, True
        elif noisy and _pairing_suffices(table, top, sloped=sloped):
            ladder.ceiling = top

    def _ascend(self, table: Table, rungs: list[int]) -> int | None:
        ladder, top = self._ladder, rungs[-1]
        natural = ladder.rung_below(ladder.natural_scale)
        self._featureless = not _slopes(_over(table, rungs))
        self._dwelt |= _is_exact(table)
        if self._held_inside and top >= ladder.top:
            # A small rate acts on its own scale. Look hard for that before stepping far past it.
            self._dwelt_inside = self.wants_many = True
            return top
        if self._featureless and not self._dwelt and top >= min(natural - 1, ladder.top):
            # Faint features are likelier than far ones: look hard here before going further.
            self._dwelt = self.wants_many = True
            return top
        if not self._featureless:
            self._sloped_at = top if self._sloped_at is None else self._sloped_at
            limit = ladder.rung_below(_STRAIGHT_LIMIT * ladder.step(max(natural, self._sloped_at)))
            ladder.cap(max(limit, top))
            rung = top + STRIDE
        elif natural - 4 * STRIDE <= top < natural + STRIDE:
            rung = top + STRIDE + (top < natural - 2 * STRIDE)
            rung = rung if self._dwelt else min(rung, natural)
        else:
            self._flat_ascents += 1
            rung = top + STRIDE * 2 ** min(self._flat_ascents, 5 if top < natural else 1)
            rung = min(rung, natural - 2 * STRIDE) if top < natural else rung
        if min(rung, ladder.top) > top:
            return min(rung, ladder.top)
        self.give_up()
        # One rung alone may be too few to show a bend.
        return top - STRIDE if len(rungs) == 1 else None

    def _descend(self, table: Table, rungs: list[int]) -> int | None:
        n_straight = bisect_left(
            range(len(rungs) - 1), True, key=lambda n: self._bends_among(table, rungs[: n + 1])
        )
        self.bend = rungs[n_straight]
        rung = max(self.bend - STRIDE - max(0, self._descents - 1), self._ladder.bottom)
        if n_straight:
            below = rungs[n_straight - 1]
            if self.bend - below <= STRIDE + 1:
                return None
            rung = max(rung, (self.bend + below) // 2)
        elif len(rungs) > 1 and _resolved(table, rungs):
            self.bend = min(rungs[0] + STRIDE, rungs[-1])
            return None
        if self._descents >= _MOST_DESCENTS or rung in rungs:
            return None
        self._descents += 1
        return rung


def _over(table: Table, rungs: list[int]) -> list[Readings]:
    """Each output's readings at the centre and from the first of these rungs to the last."""
    rows = ((table.rungs >= rungs[0]) & (table.rungs <= rungs[-1])) | np.isinf(table.rungs)
    subsets = (readings[rows & (readings.count > 0)] for readings in table.outputs)
    return [readings for readings in subsets if readings.offsets.any()]


def _is_exact(table: Table) -> bool:
    return all(math.isinf(readings.dof) for readings in table.outputs)


def _pairing_suffices(table: Table, top: int, *, sloped: bool) -> bool:
    """Whether the narrowest step is about as quiet as `top`, so that a wider adds only bias."""
    if table.paired_squares is None:
        return False
    squares = table.paired_squares[[probe.rung <= top for probe in table.probes]]
    if len(squares) < 2:
        return False
    # Narrow steps that show nothing at all may only have missed the jumps.
    return bool((squares[0] <= _QUIET * squares[-1]).all()) and (sloped or squares[0].any())


def _slopes(outputs: list[Readings]) -> bool:
    return any(_chance(readings, 0) < _LEVEL / len(outputs) for readings in outputs)


def _bends(outputs: list[Readings], level: float = _LEVEL) -> bool:
    return any(
        _chance(readings, readings.degrees[-1]) < level / len(outputs) or _noise_changes(readings)
        for readings in outputs
    )


def _first_loud_rung(table: Table) -> float:
    """Where the noise swells, the function changes character, and wider steps only mislead."""
    loud = np.zeros(len(table.rungs), dtype=bool)
    for readings in table.outputs:
        if np.isinf(table.rungs[0]) and 10 <= readings.dof < math.inf:
            loud |= (readings.variance > _LOUD * readings.variance[0]) & (readings.count > 3)
    return table.rungs[loud].min(initial=math.inf)


def _noise_changes(readings: Readings) -> bool:
    levels = (readings.variance + readings.floor)[readings.coefficients.sum(axis=1) != 0]
    comparable = 0 in readings.degrees and 10 <= readings.dof < math.inf
    return comparable and levels.max() > _NOISE_CHANGE * levels.min()


def _chance(readings: Readings, degree: int) -> float:
    """The p-value of a polynomial of this degree, against two more terms or against anything."""
    misfits, rank = readings.misfits(degree + 2)
    free = degree + 1 - readings.degrees.start
    left, beyond = misfits[free], misfits[free] - misfits[-1]
    tests = [(left, len(readings.mean) - free), (beyond, rank - free)]
    dof = min(readings.dof, 1e6)
    return min([1.0, *(special.fdtrc(n, dof, max(x, 0) / n) for x, n in tests if n > 0)])


def _resolved(table: Table, rungs: list[int]) -> bool:
    """Whether Taylor's theorem has taken hold at the lowest rungs."""
    n_rungs = 1 + next((n for n, r in enumerate(rungs) if r >= rungs[0] + STRIDE), len(rungs))
    for readings in _over(table, rungs[:n_rungs]):
        degree = readings.degrees[-1] + 1
        if len(readings.mean) <= degree + 1 - readings.degrees.start:  # a perfect fit shows nothing
            readings = readings if len(rungs) <= n_rungs else _over(table, rungs[: n_rungs + 1])[0]
        misfits, rank = readings.misfits(degree)
        if len(readings.mean) <= rank:
            return False
        small = misfits[-1] < _RESOLVED**2 * misfits[1 - readings.degrees.start]
        if not small and _chance(readings, degree) < _LEVEL:
            return False
    return True
