"""The generalized beta law of the second kind, and its two best-known cases.

X^a = B / (1 - B) for B ~ Beta(p, q). The work is done in u = logit B - log(p / q),
whose density has its peak at 0 and an exponential tail on each side.
"""

from __future__ import annotations

import functools
import math
from typing import final

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_traced,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import Data, checked_above, number_text
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.elementary import exp_excess, horner, or_one
from npri_jax._base.numerics.quadrature import Panels
from npri_jax._base.numerics.special import log_rise, log_rise_slope, stirling_remainder
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law, quantile_of

_DROP = 60.0
"""The panels end where the log density has fallen this far, which is to 1e-26."""


def _drop(
    p: Float[Array, "*#shape"], q: Float[Array, "*#shape"], u: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """How far the log density of u lies below its peak.

    With s = p / (p + q), that is (p + q) log((1 - s) exp(-s u) + s exp((1 - s) u)).
    """
    xp = namespace(p, u)
    share = p / (p + q)
    down = -share * u
    up = (1 - share) * u
    # The linear terms of the two exponentials cancel. Near the peak they are left out.
    is_near = xp.maximum(down, up) < 10
    excess_down = exp_excess(xp.where(is_near, down, 0))
    excess_up = exp_excess(xp.where(is_near, up, 0))
    near = xp.log1p((1 - share) * excess_down + share * excess_up)
    far = xp.logaddexp(xp.log(q / (p + q)) + down, xp.log(share) + up)
    return (p + q) * xp.where(is_near, near, far)


def _log_density(
    p: Float[Array, "*#shape"], q: Float[Array, "*#shape"], u: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The peak comes from Stirling's formula for B(p, q), so no large terms cancel."""
    remainders = (
        stirling_remainder(p + q) - stirling_remainder(p) - stirling_remainder(q)
    )
    log_peak = namespace(p).log(p * q / (2 * math.pi * (p + q))) / 2 + remainders
    return log_peak - _drop(p, q, u)


def _reach(p: Float[Array, ""], q: Float[Array, ""]) -> Float[Array, ""]:
    """The u > 0 at which the drop is about `_DROP`."""
    xp = namespace(p)
    # Start where the drop's asymptote gets there, which is too far. The drop is convex,
    # so secant steps from that side never overshoot.
    u = (_DROP + (p + q) * xp.log1p(q / p)) / q
    for _ in range(8):
        drop = _drop(p, q, u)
        further_drop = _drop(p, q, 1.01 * u) - drop
        u = u - (drop - _DROP) * (0.01 * u) / further_drop
    return u


def _edges(
    p: Float[Array, ""], q: Float[Array, ""], count: int
) -> Float[Array, " edges"]:
    """Edges in u, evenly spaced near the peak and growing along the tails, as sinh
    does."""
    xp = namespace(p)
    p = stop_gradient(p)
    q = stop_gradient(q)
    # About two standard deviations of u.
    width = 2 * xp.minimum(xp.sqrt(1 / p + 1 / q), 1)
    # Swapping p and q mirrors the density.
    low = -xp.arcsinh(_reach(q, p) / width)
    high = xp.arcsinh(_reach(p, q) / width)
    steps = cast_like(np.linspace(0, 1, count + 1), p)
    return width * xp.sinh(low + (high - low) * steps)


class _GB2Law(Law):
    """y = u / a - offset."""

    a: Float[Array, "..."]
    p: Float[Array, "..."]
    q: Float[Array, "..."]

    @property
    def offset(self) -> Float[Array, "..."]:
        """log E exp(u / a), which gives exp(y) a mean of 1."""
        return log_rise(self.p, 1 / self.a) + log_rise(self.q, -1 / self.a)

    def _tilted(
        self, tilt: Real
    ) -> tuple[
        Float[Array, "*#shape"], Float[Array, "*#shape"], Float[Array, "*#shape"]
    ]:
        """The p and q of the density times X^tilt, and where its peak is in u."""
        xp = namespace(self.a)
        step = tilt / self.a
        peak = xp.log1p(step / self.p) - xp.log1p(-step / self.q)
        return self.p + step, self.q - step, peak

    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        return (-self.a * self.p < power) & (power < self.a * self.q)

    def log_moment_slope(
        self, start: Float[Array, "*#shape"], step: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        p, q, peak = self._tilted(start)
        in_u = (
            log_rise_slope(p, step / self.a) - log_rise_slope(q, -step / self.a) + peak
        )
        return in_u / self.a - self.offset

    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        xp = namespace(self.a)
        # Where that moment is infinite, the mean is the one to resolve.
        finite_tilt = xp.where(self.has_moment(tilt), tilt, cast_like(1, self.a))
        p, q, peak = self._tilted(finite_tilt)
        plain = _edges(self.p, self.q, count)
        tilted = _edges(p, q, count // 2) + peak
        return xp.sort(xp.concatenate([plain, tilted])) / self.a - self.offset

    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        u = (y + self.offset) * self.a
        return _log_density(self.p, self.q, u) + namespace(self.a).log(self.a)

    def tails(
        self, panels: Panels
    ) -> tuple[Float[Array, "panel node"], Float[Array, "panel node"]]:
        """Far out, the density underflows or falls too steeply for a panel.

        There the upper tail is the density of u, over q, times the series 1 + Σ_j (1 -
        B)^(j + 1) Π_{k ≤ j} (p + q + k) / (q + 1 + k).
        """
        xp = namespace(self.a)
        lower, log_upper = super().tails(panels)
        p = self.p
        q = self.q
        u = (panels.nodes + self.offset) * self.a

        # No factor of the product passes `growth`, so each term is at most z times the
        # last. With z below 0.1, 17 terms reach rounding.
        growth = xp.maximum((p + q) / (q + 1), 1)
        one_less_b = xp.exp(-xp.logaddexp(0, u + xp.log(p / q)))
        z = growth * one_less_b
        is_far = z < 0.1
        k = cast_like(np.arange(17), p)
        coefficients = xp.cumprod((p + q + k) / ((q + 1 + k) * growth))
        series = 1 + z * horner(list(coefficients), xp.where(is_far, z, 0))

        far_log_upper = _log_density(p, q, u) + xp.log(or_one(series) / q)
        return lower, xp.where(is_far, far_log_upper, log_upper)

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        p, q, peak = self._tilted(float(tilted))
        u = quantile_of(
            functools.partial(_log_density, p, q), _edges(p, q, 200), exponential
        )
        return (u + peak) / self.a - self.offset


class _BetaPrimePower(Population):
    """A subclass has the field `a`. If it lacks `p` or `q`, that one is 1."""

    def _law(self) -> _GB2Law:
        parameters = vars(self)
        a: Array = parameters["a"]
        one = namespace(a).ones_like(a)[()]
        return _GB2Law(a, parameters.get("p", one), parameters.get("q", one))

    def __check_init__(self) -> None:
        law = self._law()
        if not is_traced(law) and not np.all(law.has_moment(1)):
            tail = "a × q" if "q" in vars(self) else "a"
            raise InputError(
                f"{type(self).__name__} needs {tail} > 1, or its mean is infinite; "
                f"got {self}."
            )

    def _is_valid(self) -> Bool[Array, "..."]:
        return super()._is_valid() & self._law().has_moment(1)

    def _log_mean(self) -> Float[Array, "..."]:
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
        >>> log_logistic = npri.GB2(4, 1, 1)  # whose Gini is 1 / a
        >>> print(f"{npri.population_value(npri.Gini(), log_logistic):.6f}")
        0.250000

    References:
        McDonald (1984), *Econometrica* 52.
    """

    a: Float[Array, "..."]
    p: Float[Array, "..."]
    q: Float[Array, "..."]

    def __init__(self, a: Data, p: Data, q: Data) -> None:
        self.a = checked_above("GB2's a", a, scalar=False)
        self.p = checked_above("GB2's p", p, scalar=False)
        self.q = checked_above("GB2's q", q, scalar=False)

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
        >>> population = npri.SinghMaddala(2.8, 1.7)
        >>> print(f"{npri.population_value(npri.Gini(), population):.6f}")
        0.288714

    References:
        Kleiber and Kotz (2003), *Statistical Size Distributions in Economics and
        Actuarial Sciences*.
    """

    a: Float[Array, "..."]
    q: Float[Array, "..."]

    def __init__(self, a: Data, q: Data) -> None:
        self.a = checked_above("SinghMaddala's a", a, scalar=False)
        self.q = checked_above("SinghMaddala's q", q, scalar=False)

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

    a: Float[Array, "..."]
    p: Float[Array, "..."]

    def __init__(self, a: Data, p: Data) -> None:
        self.a = checked_above("Dagum's a", a, scalar=False)
        self.p = checked_above("Dagum's p", p, scalar=False)

    def __str__(self) -> str:
        return f"dagum:{number_text(self.a, self.p)}"
