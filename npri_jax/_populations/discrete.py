"""One of SciPy's discrete distributions, as a list of values and their
probabilities."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Num

from npri_jax._base.arrays.library import DType
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.quadrature import gauss_rule
from npri_jax._populations.empirical import Empirical
from npri_jax._populations.table import StepTable

_LISTED = 2**15
"""Under a tail that falls as a power, this many values are listed one by one. A sum
over the others equals an integral to about 1 part in _LISTED², and is taken by
quadrature."""
_LAST_ASKED = 2.0**30
"""Past this, SciPy's probabilities lose digits, and the power law stands for them."""
_FARTHEST = 2.0**200
"""Where that quadrature ends. The fourth power of a value is still finite."""
_NEGLECTED = 1e-6
"""The most of a moment that may lie beyond the last value."""
_NEVER_DRAWN = 1e-19
"""The chance of a tail that no study is long enough to reach."""

_MOST_VALUES = 1e7
"""The longest list that is made for a lighter tail."""
_POWER_MARGIN = 1e-6
"""A measured power that is this close to another counts as equal to it."""

LogChance = Callable[[np.ndarray], np.ndarray]


class Discrete(Empirical):  # type: ignore[misc]
    """A discrete distribution of SciPy's, as the `Empirical` of its values.

    Its text is its `name`, and no digest of the probabilities. Their last bits vary by
    machine, and a study's draws are named after the text.
    """

    name: str = eqx.field(static=True)
    tail: float = eqx.field(static=True)
    """The power of x at which the chance of passing x falls. It is infinite for a
    lighter tail."""

    def __init__(
        self,
        x: Num[np.ndarray, " values"],
        chances: Float[np.ndarray, " values"],
        name: str,
        tail: float = math.inf,
    ) -> None:
        super().__init__(x, chances)
        self.name = name
        self.tail = tail

    def __str__(self) -> str:
        return self.name

    def require_moment(self, power: float, purpose: str) -> None:
        """Every moment of the list is finite, but those of the distribution need not
        be."""
        if power >= self.tail * (1 - _POWER_MARGIN):
            raise InputError(
                f"{purpose} is undefined: the mean of X^{power:g} is infinite under "
                f"{self.name}."
            )
        if math.isinf(self.tail):
            return
        # Beyond a value x lies about x^(power - tail) of the moment.
        last_value = float(np.asarray(self.x)[-1])
        if last_value ** (power - self.tail) > _NEGLECTED:
            raise InputError(
                f"{purpose} cannot be summed: under {self.name} the mean of "
                f"X^{power:g} is barely finite."
            )

    def without_far_tail(self) -> "Discrete":
        """Without the values that are never drawn. Beside them, the others would
        underflow in float32."""
        if math.isinf(self.tail):
            return self
        x = np.asarray(self.x)
        chances = np.asarray(self.weights)
        from_here_on = np.cumsum(chances[::-1])[::-1]
        is_drawn = from_here_on > _NEVER_DRAWN
        return Discrete(x[is_drawn], chances[is_drawn], self.name, self.tail)

    def _table(self, dtype: DType) -> StepTable:
        return Empirical._table(self.without_far_tail(), dtype)  # noqa: SLF001


def _tail_power(log_chance: LogChance) -> float:
    """The `tail` of `Discrete`.

    It is a power law if the chances fall as the same power over two far stretches.
    """
    stretch = 8.0
    far_values = _LAST_ASKED / stretch ** np.arange(2, -1, -1)
    nearer, farther = -np.diff(log_chance(far_values)) / math.log(stretch)
    is_power_law = farther > 1 and abs(farther - nearer) < 1e-4 * farther
    # The sum of chances that fall as x^-k falls as x^-(k - 1).
    return float(farther - 1) if is_power_law else math.inf


def _power_tail(
    log_chance: LogChance, start: float, tail: float
) -> tuple[Float[np.ndarray, " values"], Float[np.ndarray, " values"]]:
    """Values and chances that stand for the whole numbers above `start`: a Gauss rule
    in log x on each octave."""
    offsets, weights, _ = gauss_rule(8)
    octaves = np.arange(math.log2(_FARTHEST / start))
    x = (start * 2.0 ** (octaves[:, None] + offsets)).ravel()
    widths = x * math.log(2) * np.tile(weights, len(octaves))
    # Between whole numbers, and past the last that is asked for, the log chance is
    # linear in log x.
    below = np.floor(np.minimum(x, _LAST_ASKED))
    at_below = log_chance(below)
    measured_slopes = (log_chance(below + 1) - at_below) / np.log1p(1 / below)
    # Farther out, rounding spoils that difference.
    slopes = np.where(x < 2**20, measured_slopes, -(tail + 1))
    chances = np.exp(at_below + slopes * np.log(x / below) + np.log(widths))
    is_above_underflow = chances > 1e-290
    return x[is_above_underflow], chances[is_above_underflow]


def _unshifted(distribution: Any) -> tuple[Any, float]:
    """The distribution on whole numbers, and its `loc`.

    SciPy finds no chance at k + loc if subtracting loc from that rounds.
    """
    if not hasattr(distribution, "dist"):
        return distribution, 0.0
    shapes = distribution.args[: distribution.dist.numargs]
    after_shapes = distribution.args[len(shapes) :]
    keywords = dict(distribution.kwds)
    loc = keywords.pop("loc", after_shapes[0] if after_shapes else 0)
    return distribution.dist(*shapes, **keywords), float(loc)


def _count_to_list(distribution: Any) -> int | None:
    """How many values hold all but a negligible chance, or None if they are too
    many."""
    first, end = distribution.support()
    # Go well past a far quantile, and then check what is left.
    if hasattr(distribution, "dist"):
        chance_beyond = distribution.sf
        far_enough = 4 * distribution.isf(1e-9) + 50
    else:  # the newer kind cannot always find a quantile
        chance_beyond = distribution.ccdf
        doublings = (first + 2.0**power for power in range(6, 25))
        far_values = (k for k in doublings if k >= end or chance_beyond(k) < 1e-12)
        far_enough = 2 * next(far_values, math.inf)
    last = min(end, far_enough)
    if last < _MOST_VALUES and not chance_beyond(last) > 1e-14:
        return math.ceil(last + 1 - first)
    return None


def discrete_population(distribution: Any, name: str) -> Discrete:
    """For a frozen `rv_discrete`, or one of SciPy's newer discrete random variables."""
    plain, loc = _unshifted(distribution)
    if hasattr(getattr(plain, "dist", None), "xk"):  # it was given its values
        return Discrete(plain.dist.xk + loc, plain.dist.pk, name)
    first = float(plain.support()[0])
    tail = _tail_power(plain.logpmf)
    if tail <= 1 + _POWER_MARGIN:
        raise InputError(f"{name} has no finite mean: its tail falls as x^-{tail:.3g}.")
    # SciPy finds a quantile by summing every chance below it, which a slow tail makes
    # too many.
    count = _count_to_list(distribution) if tail > 3 else None
    if count is not None:
        whole = first + np.arange(count)
        return Discrete(whole + loc, plain.pmf(whole), name, tail)
    if math.isfinite(tail):
        whole = first + np.arange(_LISTED)
        far, far_chances = _power_tail(plain.logpmf, whole[-1] + 0.5, tail)
        chances = np.append(plain.pmf(whole), far_chances)
        if abs(chances.sum() - 1) < 1e-9:
            return Discrete(np.append(whole, far) + loc, chances, name, tail)
    raise InputError(
        f"{name} has too many values to list. Pass an Empirical of those that matter."
    )
