"""The generalized beta law of the second kind and its two best-known cases, which are
fitted to real incomes."""

import functools
import math
from typing import final

import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import Array, Real, frozen, is_traced, like, namespace
from npri_jax._numerics.elementary import exp_excess, horner, or_one
from npri_jax._numerics.parameters import Data, above, number_text
from npri_jax._numerics.quadrature import Panels
from npri_jax._numerics.special import log_rise, log_rise_slope, stirling_remainder
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law, quantile_of

_DROP = 60.0
"""In log density, at the ends of the panels."""


def _drop(p: Array, q: Array, u: Array) -> Array:
    """Of the log density of u = logit B - log(p / q) below its peak, for B ~ Beta(p,
    q). No terms cancel."""
    xp = namespace(p, u)
    share = p / (p + q)
    down = -share * u
    up = (1 - share) * u
    is_near = xp.maximum(down, up) < 10
    near = (1 - share) * exp_excess(xp.where(is_near, down, 0)) + share * exp_excess(
        xp.where(is_near, up, 0)
    )
    return (p + q) * xp.where(
        is_near,
        xp.log1p(near),
        xp.logaddexp(xp.log(q / (p + q)) + down, xp.log(share) + up),
    )


def _log_density(p: Array, q: Array, u: Array) -> Array:
    remainders = (
        stirling_remainder(p + q) - stirling_remainder(p) - stirling_remainder(q)
    )
    return (
        namespace(p).log(p * q / (2 * math.pi * (p + q))) / 2
        + remainders
        - _drop(p, q, u)
    )


def _reach(p: Array, q: Array) -> Array:
    """The u > 0 at which the drop is about _DROP. It is convex, so these secants
    through a near point stay beyond."""
    xp = namespace(p)
    u = (_DROP + (p + q) * xp.log1p(q / p)) / q
    for _ in range(8):
        fall = _drop(p, q, u)
        u = u - (fall - _DROP) * (0.01 * u) / (_drop(p, q, 1.01 * u) - fall)
    return u


def _edges(p: Array, q: Array, count: int) -> Array:
    """In u: evenly spaced near the peak, and in proportion along the exponential
    tails."""
    xp = namespace(p)
    p = frozen(p)
    q = frozen(q)
    width = 2 * xp.minimum(xp.sqrt(1 / p + 1 / q), 1)
    low = -xp.arcsinh(_reach(q, p) / width)
    high = xp.arcsinh(_reach(p, q) / width)
    return width * xp.sinh(low + (high - low) * like(np.linspace(0, 1, count + 1), p))


class _GB2Law(Law):
    """y = u / a - offset."""

    a: Array
    p: Array
    q: Array

    @property
    def offset(self) -> Array:
        return log_rise(self.p, 1 / self.a) + log_rise(self.q, -1 / self.a)

    def _tilted(self, tilt: Real) -> tuple[Array, Array, Array]:
        """The p and q of the density times X^tilt, and where its peak is in u."""
        xp = namespace(self.a)
        step = tilt / self.a
        return (
            self.p + step,
            self.q - step,
            xp.log1p(step / self.p) - xp.log1p(-step / self.q),
        )

    def has_moment(self, power: Real) -> Array:
        return (-self.a * self.p < power) & (power < self.a * self.q)

    def log_moment_slope(self, start: Array, step: Array) -> Array:
        p, q, peak = self._tilted(start)
        return (
            log_rise_slope(p, step / self.a) - log_rise_slope(q, -step / self.a) + peak
        ) / self.a - self.offset

    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        xp = namespace(self.a)
        p, q, peak = self._tilted(
            xp.where(self.has_moment(tilt), tilt, like(1, self.a))
        )
        edges = xp.concatenate(
            [_edges(self.p, self.q, count), _edges(p, q, count // 2) + peak]
        )
        return xp.sort(edges) / self.a - self.offset

    def log_density(self, y: Array) -> Array:
        return _log_density(self.p, self.q, (y + self.offset) * self.a) + namespace(
            self.a
        ).log(self.a)

    def tails(self, panels: Panels) -> tuple[Array, Array]:
        """Far out, where the density underflows or falls steeply across a panel, by the
        incomplete beta's series."""
        xp = namespace(self.a)
        lower, log_upper = super().tails(panels)
        p = self.p
        q = self.q
        u = (panels.nodes + self.offset) * self.a
        growth = xp.maximum((p + q) / (q + 1), 1)
        z = growth * xp.exp(-xp.logaddexp(0, u + xp.log(p / q)))
        k = like(np.arange(17), p)
        is_far = z < 0.1
        series = 1 + z * horner(
            list(xp.cumprod((p + q + k) / ((q + 1 + k) * growth))),
            xp.where(is_far, z, 0),
        )
        return lower, xp.where(
            is_far, _log_density(p, q, u) + xp.log(or_one(series) / q), log_upper
        )

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        p, q, peak = self._tilted(float(tilted))
        u = quantile_of(
            functools.partial(_log_density, p, q), _edges(p, q, 200), exponential
        )
        return (u + peak) / self.a - self.offset


class _BetaPrimePower(Population):
    def _law(self) -> _GB2Law:
        a: Array = vars(self)["a"]
        return _GB2Law(a, *(vars(self).get(name, 0 * a + 1) for name in "pq"))

    def __check_init__(self) -> None:
        law = self._law()
        if not is_traced(law) and not np.all(law.has_moment(1)):
            tail = "a × q" if "q" in vars(self) else "a"
            raise InputError(
                f"{type(self).__name__} needs {tail} > 1, or its mean is infinite; "
                f"got {self}."
            )

    def _is_valid(self) -> Array:
        return super()._is_valid() & self._law().has_moment(1)

    def _log_mean(self) -> Array:
        law = self._law()
        return law.offset + namespace(law.a).log(law.p / law.q) / law.a


@final
class GB2(_BetaPrimePower):
    """The generalized beta law of the second kind, with density ∝ x^(ap - 1) / (1 +
    x^a)^(p + q).

    It has a Pareto tail of exponent a q, which must pass 1. Text form `gb2:2.8,1,1.7`.

    Args:
        a: The power: the larger, the more equal.
        p: The shape of the lower tail.
        q: The shape of the upper tail.

    Examples:
        >>> import npri_jax as npri
        >>> float(
        ...     npri.population_value(npri.Gini(), npri.GB2(4, 1, 1)).round(12)
        ... )  # the log-logistic: 1 / a
        0.25

    References:
        McDonald (1984), *Econometrica* 52.
    """

    a: Array
    p: Array
    q: Array

    def __init__(self, a: Data, p: Data, q: Data) -> None:
        self.a = above("GB2's a", a, scalar=False)
        self.p = above("GB2's p", p, scalar=False)
        self.q = above("GB2's q", q, scalar=False)

    def __str__(self) -> str:
        return f"gb2:{number_text(self.a, self.p, self.q)}"


@final
class SinghMaddala(_BetaPrimePower):
    """The law with P(X > x) = (1 + x^a)^-q, which is `GB2(a, 1, q)` and Burr's XII.
    Text form `singh-maddala:2.8,1.7`.

    Args:
        a: The power.
        q: The shape of the upper tail, whose exponent a q must pass 1.

    Examples:
        >>> import npri_jax as npri
        >>> float(
        ...     npri.population_value(npri.Gini(), npri.SinghMaddala(2.8, 1.7)).round(6)
        ... )
        0.288714

    References:
        Kleiber and Kotz (2003), *Statistical Size Distributions in Economics and
        Actuarial Sciences*.
    """

    a: Array
    q: Array

    def __init__(self, a: Data, q: Data) -> None:
        self.a = above("SinghMaddala's a", a, scalar=False)
        self.q = above("SinghMaddala's q", q, scalar=False)

    def __str__(self) -> str:
        return f"singh-maddala:{number_text(self.a, self.q)}"


@final
class Dagum(_BetaPrimePower):
    """The law with P(X ≤ x) = (1 + x^-a)^-p, which is `GB2(a, p, 1)` and Burr's III.
    Text form `dagum:3,0.8`.

    Args:
        a: The exponent of the upper tail, which must pass 1.
        p: The shape of the lower tail.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.population_value(npri.Gini(), npri.Dagum(3, 0.8)).round(6))
        0.351388

    References:
        Kleiber and Kotz (2003), *Statistical Size Distributions in Economics and
        Actuarial Sciences*.
    """

    a: Array
    p: Array

    def __init__(self, a: Data, p: Data) -> None:
        self.a = above("Dagum's a", a, scalar=False)
        self.p = above("Dagum's p", p, scalar=False)

    def __str__(self) -> str:
        return f"dagum:{number_text(self.a, self.p)}"
