"""Strategies: which points make up one run, and how their values become a difference quotient.

A *run* is the few evaluations of the user's function that give one biased, noisy estimate of each
derivative. An estimator chooses the steps, asks its strategy for the `points` of the runs,
evaluates them, and asks for their `quotients`. "The paper" below is Lam, Zhang and Zhang (arXiv
1902.04673), whose equation (7) models one run.

Most strategies move one input at a time. They divide by the distance between their points as
stored, so that rounding in ``x + step`` cancels. Those derived from `RandomDirections` move every
input at once. `Direct` moves none, and passes the step to a function that makes the estimate
itself.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from skbv._checks import check_choice, check_flag, check_positive
from skbv._typing import Array

__all__ = [
    "SPSA",
    "Backward",
    "Central",
    "Direct",
    "Forward",
    "Gaussian",
    "Hessian",
    "RandomDirections",
    "Second",
    "Sphere",
    "Strategy",
    "get_strategy",
]


class Strategy(ABC):
    """The base of all strategies. Subclasses are frozen dataclasses.

    Below, ``n`` counts runs, ``e`` evaluations in a run, ``p`` inputs and ``k`` outputs.

    Attributes
    ----------
    q1, q2 : float
        A run's bias is of order ``step ** q1`` and its noise of order ``step ** -q2``, as in the
        paper's equation (7).
    derivative : int
        The order of the derivative that it estimates.
    side : int
        The side that it steps to when no bound is in the way.
    reach : float
        The furthest that an input moves, in steps.
    """

    q1: float = 2
    q2: float = 1
    derivative: ClassVar[int] = 1
    side: ClassVar[int] = 0
    reach: ClassVar[float] = 1.0

    @abstractmethod
    def run_size(self, p: int) -> int:
        """The cost of one run.

        Parameters
        ----------
        p : int
            The number of inputs.

        Returns
        -------
        int
            The number of evaluations in it.
        """

    @abstractmethod
    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        """The points to evaluate.

        Parameters
        ----------
        x : ndarray of shape (p,)
            The point.
        steps : ndarray of shape (n, p)
            Each run's step in each input.
        sides : ndarray of shape (p,)
            0 to step both ways, or +1 or -1 to step one way only.
        rng : numpy.random.Generator
            The source of any random directions.

        Returns
        -------
        ndarray of shape (n, e, p)
            The points of each run.
        """

    @abstractmethod
    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        """Each run's estimate.

        Parameters
        ----------
        x : ndarray of shape (p,)
            The point.
        steps : ndarray of shape (n, p)
            Each run's step in each input.
        sides : ndarray of shape (p,)
            0 to step both ways, or +1 or -1 to step one way only.
        points : ndarray of shape (n, e, p)
            The points that were run.
        values : ndarray of shape (n, e, k)
            The oracle's values at the points.

        Returns
        -------
        ndarray of shape (n, k, p)
            By run, output and input.
        """

    def first_order(self, sides: Array) -> Array:
        """Which inputs lose the cancellation of a symmetric step, so that ``q1`` is 1.

        Parameters
        ----------
        sides : ndarray of shape (p,)
            0 to step both ways, or +1 or -1 to step one way only.

        Returns
        -------
        ndarray of shape (p,)
            True for those inputs.
        """
        return sides != 0


@dataclass(frozen=True)
class Direct(Strategy):
    """``oracle(x, delta)`` returns a biased estimate itself, of anything at all.

    This is the paper's general setting, equation (7).

    The result has the shape of the oracle's output. `bounds` apply to ``x``, which never moves.

    Parameters
    ----------
    q1, q2 : float
        The bias is of order ``delta ** q1`` and the noise of order ``delta ** -q2``. With
        ``q2=0`` the noise does not grow as delta shrinks, as when delta is a time step.
    """

    q1: float = 2
    q2: float = 1

    def __post_init__(self) -> None:
        check_positive("q1", self.q1)
        check_positive("q2", self.q2, or_zero=True)

    # The estimators treat delta as the only input, which steps up from 0.
    side: ClassVar[int] = 1

    def run_size(self, p: int) -> int:
        return 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        return steps[:, None, :]

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        return values[:, 0, :, None]

    def first_order(self, sides: Array) -> Array:
        return np.zeros(len(sides), dtype=bool)


@dataclass(frozen=True)
class Central(Strategy):
    """``(f(x + h) - f(x - h)) / 2h`` for each input: 2p evaluations a run."""

    def run_size(self, p: int) -> int:
        return 2 * p

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        moves = [steps * (sides >= 0), -steps * (sides <= 0)] if sides.any() else [steps, -steps]
        return along_axes(x, moves, centre=False)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (upper, at_upper), (lower, at_lower) = _moved(points, values, 0), _moved(points, values, 1)
        return np.subtract(at_upper, at_lower, order="F") / np.subtract(upper, lower, order="F")


@dataclass(frozen=True)
class Forward(Strategy):
    """``(f(x + h) - f(x)) / h`` for each input: p + 1 evaluations a run."""

    q1 = 1
    side: ClassVar[int] = 1

    def run_size(self, p: int) -> int:
        return p + 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        return along_axes(x, [steps * sides], centre=True)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        return secants(points, values, 0)[1]


@dataclass(frozen=True)
class Backward(Forward):
    """``(f(x) - f(x - h)) / h`` for each input: p + 1 evaluations a run."""

    side: ClassVar[int] = -1


@dataclass(frozen=True)
class Second(Strategy):
    """``(f(x + h) - 2 f(x) + f(x - h)) / h²``, the Hessian's diagonal: 2p + 1 evaluations a run."""

    q2 = 2
    derivative: ClassVar[int] = 2

    def run_size(self, p: int) -> int:
        return 2 * p + 1

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        # A one-sided input takes a whole step and a half step to its side.
        first, second = np.where(sides, sides, 1), np.where(sides, sides / 2, -1)
        return along_axes(x, [steps * first, steps * second], centre=True)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (a, slope_a), (b, slope_b) = (secants(points, values, block) for block in (0, 1))
        return 2 * (slope_a - slope_b) / (a - b)


@dataclass(frozen=True)
class Hessian(Second):
    """Every second derivative, as a symmetric ``(p, p)`` matrix: 2p² + 1 evaluations a run.

    The diagonal is that of `Second`. A mixed derivative comes from the four corners ``(±h, ±k)``.
    `quotients` has the p (p + 1) / 2 entries of ``np.triu_indices(p)`` on its last axis.
    """

    def run_size(self, p: int) -> int:
        return 2 * p * p + 1

    def first_order(self, sides: Array) -> Array:
        # A one-sided input biases its mixed derivative with every other input, so all of them
        # count.
        return np.full(len(sides), sides.any())

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        first, second = np.triu_indices(len(x), 1)
        # These are each input's moves to its upper and its lower end: (n, 2, p, p).
        ends = np.stack([steps * (sides >= 0), -steps * (sides <= 0)], axis=1)
        moves = ends[..., None] * np.eye(len(x))
        corners = (x + moves)[:, :, None, first] + moves[:, None, :, second]
        on_axes = super().points(x, steps, sides, rng)
        return np.concatenate([on_axes, corners.reshape(len(steps), -1, len(x))], axis=1)

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        (n, _, k), p = values.shape, len(x)
        first, second = np.triu_indices(p, 1)
        pairs, n_on_axes = np.arange(len(first)), 2 * p + 1
        # The corners come in the order upper-upper, upper-lower, lower-upper and lower-lower.
        corners = points[:, n_on_axes:].reshape(n, 4, len(pairs), p)
        diagonals = corners[:, 0] - corners[:, 3]
        areas = diagonals[:, None, pairs, first] * diagonals[:, None, pairs, second]
        uu, ul, lu, ll = values[:, n_on_axes:].reshape(n, 4, len(pairs), k).transpose(1, 0, 3, 2)
        entries, is_pure = np.empty((n, k, p + len(pairs))), np.equal(*np.triu_indices(p))
        entries[..., ~is_pure] = ((uu - ul) - (lu - ll)) / areas
        entries[..., is_pure] = super().quotients(
            x, steps, sides, points[:, :n_on_axes], values[:, :n_on_axes]
        )
        return entries


def along_axes(x: Array, moves: list[Array], *, centre: bool) -> Array:
    """Return the ``(n, e, p)`` points of runs that move one input at a time.

    For each ``(n, p)`` array of moves a run has a *block* of p points, of which the i-th moves
    input i. With `centre`, the run ends with `x` itself.
    """
    n, p = moves[0].shape
    size = len(moves) * p + centre
    points = x[None].repeat(size, axis=0).reshape(1, -1).repeat(n, axis=0)
    for block, move in enumerate(moves):  # NumPy is fastest along the longer axis.
        diagonal = points[:, block * p * p : (block + 1) * p * p : p + 1]
        np.add(diagonal, move, out=diagonal, order="F" if n > p else "C")
    return points.reshape(n, size, p)


def _moved(points: Array, values: Array, block: int) -> tuple[Array, Array]:
    """Return the moved input's position, and the values, at each point of one block.

    Blocks are as in `along_axes`. The results are ``(n, 1, p)`` and ``(n, k, p)``.
    """
    p = points.shape[2]
    rows = slice(block * p, (block + 1) * p)
    return points[:, rows].diagonal(axis1=1, axis2=2)[:, None], values[:, rows].swapaxes(1, 2)


def secants(points: Array, values: Array, block: int) -> tuple[Array, Array]:
    """Return the signed distances and the slopes from x to the points of one block.

    Blocks are as in `along_axes`, and each run must end with x itself. The results are
    ``(n, 1, p)`` and ``(n, k, p)``.
    """
    position, value = _moved(points, values, block)
    distance = position - points[:, -1:]
    return distance, (value - values[:, -1, :, None]) / distance


@dataclass(frozen=True)
class RandomDirections(Strategy):
    """The base of the strategies whose runs cost the same in any dimension.

    An input that must step one way only moves around a centre shifted off the bound.

    Parameters
    ----------
    one_measurement : bool, default=False
        Evaluate ``x + h * direction`` alone, not both ways. The value of the function itself
        then adds to the noise.
    """

    one_measurement: bool = False

    def __post_init__(self) -> None:
        check_flag("one_measurement", self.one_measurement)

    @abstractmethod
    def directions(self, n: int, p: int, rng: np.random.Generator) -> Array:
        """Draw directions: symmetric about 0, uncorrelated, and within `reach`.

        Parameters
        ----------
        n, p : int
            The numbers of runs and of inputs.
        rng : numpy.random.Generator
            The source of any random directions.

        Returns
        -------
        ndarray of shape (n, p)
            One direction for each run.
        """

    def mean_square(self, p: int) -> float:
        """The mean square of one component of a direction.

        Parameters
        ----------
        p : int
            The number of inputs.

        Returns
        -------
        float
            What a run's quotient is divided by.
        """
        return 1.0

    def run_size(self, p: int) -> int:
        return 1 if self.one_measurement else 2

    def first_order(self, sides: Array) -> Array:
        # Shifting the centre in one input biases every slope, through the mixed second derivatives.
        return np.full(len(sides), sides.any())

    def points(self, x: Array, steps: Array, sides: Array, rng: np.random.Generator) -> Array:
        n, p = steps.shape
        centre, steps = self._shifted(x, steps, sides)
        moves = self.directions(n, p, rng)
        moves *= steps
        points = np.empty((n, self.run_size(p), p))
        np.add(centre, moves, out=points[:, 0])
        if not self.one_measurement:
            np.subtract(centre, moves, out=points[:, 1])
        return points

    def quotients(
        self, x: Array, steps: Array, sides: Array, points: Array, values: Array
    ) -> Array:
        centre, steps = self._shifted(x, steps, sides)
        # A quotient is the change along the direction, times direction / step.
        scores = points[:, 0] - centre
        scores /= steps
        scores /= steps
        return scores[:, None, :] * (self.changes(values)[:, :, None] / self.mean_square(len(x)))

    def changes(self, values: Array) -> Array:
        """Each run's change along its direction.

        Parameters
        ----------
        values : ndarray of shape (n, e, k)
            The oracle's values at the points.

        Returns
        -------
        ndarray of shape (n, k)
            By run and output.
        """
        return values[:, 0] if self.one_measurement else (values[:, 0] - values[:, 1]) / 2

    def centre(self, x: Array, steps: Array, sides: Array) -> Array:
        """The point around which each run's evaluations lie.

        Parameters
        ----------
        x : ndarray of shape (p,)
            The point.
        steps : ndarray of shape (n, p)
            Each run's step in each input.
        sides : ndarray of shape (p,)
            0 to step both ways, or +1 or -1 to step one way only.

        Returns
        -------
        ndarray of shape (p,) or (n, p)
            `x` itself, unless a bound is in the way.
        """
        return self._shifted(x, steps, sides)[0]

    def _shifted(self, x: Array, steps: Array, sides: Array) -> tuple[Array, Array]:
        """Return the runs' centres and steps.

        A one-sided input's step is halved, and its centre is moved to that side by its furthest
        possible move, so that it never passes to the other side of x.
        """
        if not sides.any():
            return x, steps
        steps = np.where(sides, steps / 2, steps)
        return x + sides * self.reach * steps, steps


@dataclass(frozen=True)
class SPSA(RandomDirections):
    """Simultaneous perturbation: each component of the direction is +1 or -1.

    This is the paper's equation (43).

    Parameters
    ----------
    one_measurement : bool, default=False
        Evaluate one way along each direction, and not both.
    """

    def directions(self, n: int, p: int, rng: np.random.Generator) -> Array:
        uniform = rng.random((n, p))
        uniform -= 0.5
        return np.copysign(1.0, uniform, out=uniform)


@dataclass(frozen=True)
class Gaussian(RandomDirections):
    """Gaussian smoothing. Components are clipped at ±4, so that bounds can be kept.

    Parameters
    ----------
    one_measurement : bool, default=False
        Evaluate one way along each direction, and not both.
    """

    reach: ClassVar[float] = 4.0

    def directions(self, n: int, p: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n, p)).clip(-self.reach, self.reach)

    def mean_square(self, p: int) -> float:
        # This is the second moment of a standard normal variable that is clipped at ±reach.
        tails = math.erfc(self.reach / math.sqrt(2))
        density = math.exp(-(self.reach**2) / 2) / math.sqrt(2 * math.pi)
        return 1 + (self.reach**2 - 1) * tails - 2 * self.reach * density


@dataclass(frozen=True)
class Sphere(RandomDirections):
    """Smoothing over a ball: directions are uniform on the unit sphere.

    Parameters
    ----------
    one_measurement : bool, default=False
        Evaluate one way along each direction, and not both.
    """

    def directions(self, n: int, p: int, rng: np.random.Generator) -> Array:
        normal = rng.standard_normal((n, p))
        return normal / np.linalg.norm(normal, axis=1, keepdims=True)

    def mean_square(self, p: int) -> float:
        return 1 / p


_BY_NAME: dict[str, Strategy] = {
    "central": Central(),
    "forward": Forward(),
    "backward": Backward(),
    "second": Second(),
    "hessian": Hessian(),
    "spsa": SPSA(),
    "spsa_one_measurement": SPSA(one_measurement=True),
    "gaussian": Gaussian(),
    "gaussian_one_measurement": Gaussian(one_measurement=True),
    "sphere": Sphere(),
    "sphere_one_measurement": Sphere(one_measurement=True),
    "cfd": Central(),
    "ffd": Forward(),
    "bfd": Backward(),
}


def get_strategy(strategy: str | Strategy) -> Strategy:
    """The strategy with this name, in any letter case. A strategy object is returned as it is.

    Parameters
    ----------
    strategy : str or Strategy
        ``"central"``, ``"forward"``, ``"backward"`` (or ``"cfd"``, ``"ffd"``, ``"bfd"``),
        ``"second"``, ``"hessian"``, ``"spsa"``, ``"gaussian"`` or ``"sphere"``. The last three may
        end in ``"_one_measurement"``.

    Returns
    -------
    Strategy
        The object that an estimator would use.

    Examples
    --------
    >>> get_strategy("CFD")
    Central()
    """
    if isinstance(strategy, Strategy):
        return strategy
    if isinstance(strategy, type) and issubclass(strategy, Strategy):
        raise ValueError(f"strategy got the class {strategy.__name__}; pass {strategy.__name__}().")
    name = strategy.lower() if isinstance(strategy, str) else strategy
    if name == "direct":
        raise ValueError("strategy='direct' needs its orders: pass skbv.strategies.Direct(q1, q2).")
    return _BY_NAME[check_choice("strategy", name, _BY_NAME)]
