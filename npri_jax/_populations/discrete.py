"""One of SciPy's discrete distributions, as a list of values and their
probabilities."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import DType
from npri_jax._numerics.quadrature import gauss_rule
from npri_jax._populations.empirical import Empirical
from npri_jax._populations.table import Steps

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

LogChance = Callable[[np.ndarray], np.ndarray]


class Discrete(Empirical):  # type: ignore[misc]
    """Its `name` is for people. Its text stays that of an `Empirical`, after which a
    study's draws are named."""

    name: str = eqx.field(static=True)
    tail: float = eqx.field(static=True)
    """The power of x at which the chance of passing x falls. It is infinite for a
    lighter tail."""

    def __init__(
        self, x: np.ndarray, chances: np.ndarray, name: str, tail: float = math.inf
    ) -> None:
        super().__init__(x, chances)
        self.name = name
        self.tail = tail

    def require_moment(self, power: float, purpose: str) -> None:
        """Every moment of the list is finite, but those of the distribution need not
        be."""
        if power >= self.tail * (1 - 1e-6):
            raise InputError(
                f"{purpose} is undefined: the mean of X^{power:g} is infinite under "
                f"{self.name}."
            )
        if (
            math.isfinite(self.tail)
            and float(np.asarray(self.x)[-1]) ** (power - self.tail) > _NEGLECTED
        ):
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
        is_drawn = np.cumsum(chances[::-1])[::-1] > _NEVER_DRAWN
        return Discrete(x[is_drawn], chances[is_drawn], self.name, self.tail)

    def _table(self, dtype: DType) -> Steps:
        return Empirical._table(self.without_far_tail(), dtype)  # noqa: SLF001


def _tail_power(log_chance: LogChance) -> float:
    """The `tail` of `Discrete`. It is a power law if the chances fall at one rate over
    two far stretches."""
    far = _LAST_ASKED / 8.0 ** np.arange(2, -1, -1)
    nearer, farther = -np.diff(log_chance(far)) / math.log(8)
    return (
        float(farther - 1)
        if farther > 1 and abs(farther - nearer) < 1e-4 * farther
        else math.inf
    )


def _power_tail(
    log_chance: LogChance, start: float, tail: float
) -> tuple[np.ndarray, np.ndarray]:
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


def _unshifted(frozen: Any) -> tuple[Any, float]:
    """The distribution on whole numbers, and its `loc`. SciPy finds no chance at k +
    loc if subtracting loc rounds."""
    if not hasattr(frozen, "dist"):
        return frozen, 0.0
    shapes = frozen.args[: frozen.dist.numargs]
    named = {key: value for key, value in frozen.kwds.items() if key != "loc"}
    loc = frozen.kwds.get("loc", (*frozen.args[len(shapes) :], 0)[0])
    return frozen.dist(*shapes, **named), float(loc)


def _count_to_list(frozen: Any) -> int | None:
    """How many values hold all but a negligible chance, or None if they are too
    many."""
    first, end = frozen.support()
    if hasattr(frozen, "dist"):
        beyond = frozen.sf
        last = min(end, 4 * frozen.isf(1e-9) + 50)
    else:  # the newer kind cannot always find a quantile
        doublings = (first + 2.0**power for power in range(6, 25))
        beyond = frozen.ccdf
        last = min(
            end,
            2 * next((k for k in doublings if k >= end or beyond(k) < 1e-12), math.inf),
        )
    return (
        math.ceil(last + 1 - first) if last < 1e7 and not beyond(last) > 1e-14 else None
    )


def discrete_population(frozen: Any, name: str) -> Discrete:
    """For a frozen `rv_discrete`, or one of SciPy's newer discrete random variables."""
    plain, loc = _unshifted(frozen)
    if hasattr(getattr(plain, "dist", None), "xk"):  # it was given its values
        return Discrete(plain.dist.xk + loc, plain.dist.pk, name)
    first = float(plain.support()[0])
    tail = _tail_power(plain.logpmf)
    if tail <= 1 + 1e-6:
        raise InputError(f"{name} has no finite mean: its tail falls as x^-{tail:.3g}.")
    # SciPy finds a quantile by summing every chance below it, which a slow tail makes
    # too many.
    count = _count_to_list(frozen) if tail > 3 else None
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
