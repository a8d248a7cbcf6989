"""One input's probes at many rows, as a pilot's experience chooses them."""

from __future__ import annotations

import numpy as np

from skbv._typing import Array
from skbv.adaptive.acquire import PRECISE, WIDENING, dealt
from skbv.adaptive.beliefs import MOST_STEERING_OUTPUTS
from skbv.adaptive.lines import Setting
from skbv.adaptive.model.experience import ARITHMETIC, N_DRAWS, Facts, unpack
from skbv.adaptive.model.fixed_design import FixedDesign
from skbv.adaptive.model.kernels import Hypotheses
from skbv.adaptive.model.readings import Readings
from skbv.adaptive.model.risk import RISK_POWER
from skbv.stats.limits import TOWARDS_BOUND
from skbv.stats.quantiles import even_levels

# With noise: steps over the widest, and their shares of the runs. The widest shows the bias of the
# next, and the narrowest a row that bends far sooner. In no simple ratio can a period hide.
_STEPS, _RUNS = np.array([0.17, 0.54, 1]), np.array([0.03, 0.8, 0.17])
_CHECKED = 6  # runs that can spare one for the narrowest
_ROUGH_SHARE = 0.25  # of the draws. With so many, a point that looked smooth was on a plateau
_CANDIDATES = 2.0 ** -np.concatenate([np.arange(0, 6, 0.25), np.arange(6, 24)])[::-1]
# The shares of a step that a near bound may leave. Each pair of them has a design of its own.
_SHARES = np.append(0, 2.0 ** (np.arange(-12, 1) / 3))


def is_rough(experience: Array) -> Array:
    """The grain of mere arithmetic does not count, since it is not worth more runs."""
    hypotheses, _, facts = unpack(experience)
    has_grain = hypotheses.rough_at(hypotheses.length) > ARITHMETIC * facts.rounding[..., None]
    return has_grain.mean(axis=-1) >= _ROUGH_SHARE


class LearnedLine:
    """Arrays have a leading axis of outputs. `n_at_x` evaluations at x serve all inputs."""

    def __init__(
        self, setting: Setting, line: int, experience: Array, n_runs: int, n_at_x: int
    ) -> None:
        self._setting, self._line, self._n_at_x = setting, line, n_at_x
        hypotheses, draws, facts = unpack(experience)
        self.is_whole, self.is_noisy = setting.domain.is_whole[line], facts.run_deviation.any()
        # Rough draws stand in for the others, and one draw will do for a smooth, exact function.
        rough = is_rough(experience)
        kept = ~rough[:, None] | (hypotheses.rough_size > 0)
        n_draws = N_DRAWS if self.is_noisy or rough.any() else 1
        ranks = even_levels(n_draws) * kept.sum(axis=1, keepdims=True)
        chosen = np.arange(len(kept))[:, None], (kept.cumsum(1)[:, None] < ranks[..., None]).sum(2)
        self._step_unit = facts.widest.max()
        self.unit = np.maximum(np.median(draws.size, axis=1) * self._step_unit, facts.rounding)
        self.facts: Facts = facts
        self.usual_slope = self.unit / self._step_unit
        own = hypotheses.times(1 / self._step_unit, 1 / self.unit[:, None])
        self._hypotheses = Hypotheses(*(part[chosen] for part in own))
        self._reach = np.where(n_draws > 1, draws.reach[chosen], np.inf) / self._step_unit
        self._size = draws.size[chosen] * self._step_unit / self.unit[:, None]
        self._room = np.array([facts.below.min(), facts.above.min()])

        if self.is_noisy and not self.is_whole:
            first = int(n_runs < _CHECKED)
            self._pattern, shares = _STEPS[first:], _RUNS[first:]
        else:  # every run has a step of its own
            self._pattern = np.geomspace(1, _STEPS[1], 1 if self.is_whole else n_runs)[::-1]
            shares = np.ones(len(self._pattern))
        self.counts = 1 + dealt(shares[None], np.array([n_runs - len(shares)]))[0]
        self.widest = 1.0 if self.is_whole else self._best_step()
        self._designs: dict[int, FixedDesign] = {}

    def kinds(self, x: Array) -> Array:
        """For each row, a number for how far the bounds cut its steps short."""
        domain, line = self._setting.domain, self._line
        return self._kinds(x - domain.low[line], domain.high[line] - x, self.widest)

    def offsets(self, kinds: Array, widest: Array | float | None = None) -> Array:
        """``(m, probes, 2)``, above and below x."""
        widest = np.reshape(self.widest if widest is None else widest, (-1, 1, 1))
        shares = _SHARES[np.stack(np.divmod(kinds, len(_SHARES)), 1)]
        pattern = self._pattern[:, None]
        if self.is_whole:
            return (shares[:, None] == 1) * np.array([1.0, -1.0])
        # Noisy runs gain by crowding at the bound, where exact ones would only repeat each other.
        steps = np.minimum(pattern, shares[:, None]) if self.is_noisy else pattern * shares[:, None]
        least = np.minimum(self._setting.domain.least_step[self._line], widest * shares[:, None])
        return np.maximum(widest * steps, least) * [1, -1]

    def design(self, kind: int) -> FixedDesign:
        if kind not in self._designs:
            outputs = np.arange(len(self.unit))
            self._designs[kind] = self._fixed(self.offsets(kind + 0 * outputs), outputs)
        return self._designs[kind]

    def run_variance(self, offsets: Array, outputs: Array) -> Array:
        """Of the first reading of ``(b, probes, 2)`` probes, in `unit`."""
        step, deviation, power = (part[outputs, None] for part in self.facts[2:5])
        growth = (np.ptp(offsets, axis=2) / (2 * step)) ** power
        # Unpaired noise is better known from single values, whatever the pilot's stencil was.
        if not self._setting.domain.crn:
            deviation = np.where(deviation > 0, self.facts.deviation[outputs, None] / 2**0.5, 0)
        return (deviation / self.unit[outputs, None]) ** 2 * growth

    def _kinds(self, below: Array, above: Array, widest: Array | float) -> Array:
        side, reach = self._setting.strategy.side, 1.0 if self.is_whole else TOWARDS_BOUND
        up, down = (
            np.searchsorted(_SHARES, reach * room / widest, "right") - 1 for room in (above, below)
        )
        # A one-sided strategy turns only where the other way has more room.
        keeps = side * (up - down) >= 0
        up *= (side == 0) | (keeps == (side > 0))
        down *= (side == 0) | (keeps == (side < 0))
        return up * len(_SHARES) + down

    def _best_step(self) -> float:
        """For a row with the usual room. Of steps that are precise enough, the narrowest."""
        setting, line = self._setting, self._line
        top = min(WIDENING * self._step_unit, setting.max_step[line], 2 * self._room.max())
        least = setting.domain.least_step[line] / _STEPS[1]
        steps = np.maximum(top * _CANDIDATES, min(least, top))
        outputs = np.flatnonzero((self.facts.run_deviation > 0) == self.is_noisy)
        outputs = outputs[:: -(-len(outputs) // MOST_STEERING_OUTPUTS)]
        offsets = self.offsets(self._kinds(self._room[0], self._room[1], steps), steps)
        offsets, outputs = offsets.repeat(len(outputs), axis=0), np.tile(outputs, len(steps))
        risks = self._fixed(offsets, outputs).risks().clip((PRECISE * self._size[outputs]) ** 2)
        # Without noise the steps can hedge for nothing, so the gloomy hypotheses get more say.
        power = RISK_POWER if self.is_noisy else -RISK_POWER
        risks = np.log((risks**power).mean(axis=1)).reshape(len(steps), -1).mean(axis=1) / power
        return float(steps[risks.argmin()])

    def _fixed(self, offsets: Array, outputs: Array) -> FixedDesign:
        facts, unit, crn = self.facts, self.unit[outputs], self._setting.domain.crn
        variance, of_value = self.run_variance(offsets, outputs), facts.deviation[outputs] / unit
        floor = (facts.rounding[outputs] / unit)[:, None] ** 2 + 0 * variance
        # Halved differences and means. With x itself in an exact pair, the two are one reading.
        has_mean = (offsets.all(axis=2) | (of_value > 0)[:, None]) & (not self.is_whole)
        present = np.stack([has_mean | True, has_mean], axis=2)
        noise = np.stack([variance, of_value[:, None] ** 2 / (2 - crn) + 0 * variance], axis=2)
        reach = np.abs(offsets).max(axis=1)[:, ::-1]
        # A side that is cut short has its bound just beyond.
        room = np.where(reach < reach.max(axis=1, keepdims=True), 0, self._room)
        offsets = offsets / self._step_unit
        order = np.argsort(-np.abs(offsets), axis=2, kind="stable")
        coefficients = np.array([[0.5, -0.5], [0.5, 0.5]]) * present[..., None]
        readings = Readings(
            degree=1,
            offsets=np.take_along_axis(offsets, order, axis=2),
            coefficients=np.take_along_axis(coefficients, order[:, :, None], axis=3),
            mean=0 * noise,
            noise=np.where(present, noise / self.counts[:, None] + floor[..., None], 1),
            shared=present * [0, 1] * of_value[:, None, None] / self._n_at_x**0.5,
            cross=0 * variance,
            count=self.counts + 0 * variance,
            run_variance=variance,
            floor=floor,
            noise_power=facts.noise_power[outputs],
            dof=np.inf + unit,
            deviation=of_value,
            has_slope=unit < 0,
            slope=0 * unit,
            step_unit=self._step_unit + 0 * unit,
            unit=unit,
            room=np.maximum(room, reach / TOWARDS_BOUND) / self._step_unit,
            whole=offsets[:, 0] * self.is_whole,
        )
        hypotheses = Hypotheses(*(part[outputs] for part in self._hypotheses))
        if self.is_whole:  # the quotient is the target
            hypotheses = hypotheses.times(1.0, 0.0)._replace(shape=0 * hypotheses.shape)
        reach = self._reach[outputs] + (np.inf if self.is_whole else 0)
        return FixedDesign(readings, hypotheses, reach, self._size[outputs])
