"""The exact law of a gamma sample's log gap, log(mean x) - mean(log x).

It depends on the shape α and on n alone. With T = n × gap, and ω for Stirling's
remainder,

    E exp((α - a) T) = exp(Λ(a) - Λ(α)),
    Λ(a) = -(n - 1)/2 × log a + n ω(a) - ω(n a).

The tail of T is a contour integral of that. It is taken by the midpoint rule along a
parabola through the saddle point, a = saddle × (1 + i v)², and the pole at a = α is
accounted for exactly. The saddle depends on the data and not on α, so one set of nodes
serves every α.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from jax import lax
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.control import iterate
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    scipy_special,
)
from npri_jax._base.numerics.special import (
    gamma_shape,
    log_minus_digamma,
    stirling_remainder,
)

_NODES = 32
_REACH = 6
"""The last node lies where the integrand has fallen by about exp(-6²), or 2e-16."""
_FLOAT32_SIZE = 200
"""Past this n, float32 rounding in n ω(a) outweighs the error of a moment-matched gamma
law."""


def cube_root_moments(
    shape: Float[Array, "*#shape"], n: Float[Array, "*#shape"]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    """The gap's mean, and the mean and standard deviation of (gap / mean)^(1/3).

    The gap is close to a gamma variable, and so its cube root is close to normal. With
    v = Var gap / (9 mean²), Wilson and Hilferty's mean is 1 - v and their variance v.
    """
    of_one, slope_of_one = log_minus_digamma(shape)
    of_sum, slope_of_sum = log_minus_digamma(n * shape)
    mean = of_one - of_sum
    # Var gap = (slope_of_one - slope_of_sum) / (n α). Dividing by the mean twice, and
    # not by its square, avoids an underflow.
    variance = (slope_of_one - slope_of_sum) / mean / (9 * shape * mean * n)
    return mean, 1 - variance, variance**0.5


def exceedance(
    gap: Float[Array, "*#shape"], n: Float[Array, "*#shape"]
) -> Callable[[Array], Array]:
    """The function from α to P(a sample's gap > `gap`), elementwise. It falls as α
    rises."""
    xp = namespace(gap, n)
    saddle = gamma_shape(gap, n)
    half_df = (n - 1) / 2
    step = _REACH / (_NODES * xp.sqrt(half_df))
    v = step * cast_like(np.arange(_NODES) + 0.5, gap)

    def exponent(
        saddle: Inexact[Array, "*#shape"],
        gap: Inexact[Array, "*#shape"],
        log_ratio: Inexact[Array, "*#shape"],
        change: Inexact[Array, "*#shape"],
    ) -> Inexact[Array, "*#shape"]:
        """a T + Λ(a), less a constant, from log(a / saddle) and a / saddle - 1."""
        a = saddle * xp.exp(log_ratio)
        return (
            n * (gap * saddle * change + stirling_remainder(a))
            - stirling_remainder(n * a)
            - half_df * log_ratio
        )

    node_changes = 2j * v - v * v
    node_log_ratios = xp.log1p(v * v) + 2j * xp.arctan(v)
    at_nodes = exponent(
        saddle[..., None], gap[..., None], node_log_ratios, node_changes
    )

    def probability(shape: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        log_ratio = xp.log(shape / saddle)
        change = xp.expm1(log_ratio)
        at_shape = exponent(saddle, gap, log_ratio, change)
        heights = xp.exp(at_nodes - at_shape[..., None])
        # The factor 1 + i v is from da, and the divisor is (α - a) / saddle.
        terms = heights * (1 + 1j * v) / (change[..., None] - node_changes)
        from_contour = terms.real.sum(-1) * (2 * step / math.pi)
        # The pole adds 1 on one side of the contour and 0 on the other. With the
        # midpoint rule's error near a pole, that step becomes a tanh.
        pole_distance = xp.expm1(log_ratio / 2)
        from_pole = (1 - xp.tanh(math.pi * pole_distance / step)) / 2
        exact = from_contour + from_pole
        if is_double(gap):
            return exact

        mean, centre, spread = cube_root_moments(shape, n)
        matched = scipy_special(gap).ndtr((centre - xp.cbrt(gap / mean)) / spread)
        return xp.where(n > _FLOAT32_SIZE, matched, exact)

    return probability


def shape_limits(
    gap: Float[Array, ""], n: Float[Array, ""], tail: float
) -> Float[Array, "2"]:
    """The two shapes at which the observed gap cuts off probability `tail`,
    ascending."""
    xp = namespace(gap, n)
    probability = exceedance(gap, n)
    targets = cast_like([1 - tail, tail], gap)

    def excess(shapes: Float[Array, "2"]) -> Float[Array, "2"]:
        return probability(shapes) - targets

    def bisected(
        function: Callable[[Array], Array], estimate: Float[Array, "2"]
    ) -> Float[Array, "2"]:
        def halve(
            bracket: tuple[Float[Array, "2"], Float[Array, "2"]],
        ) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
            low, high = bracket
            middle = low * xp.sqrt(high / low)
            is_small = function(middle) > 0
            return xp.where(is_small, middle, low), xp.where(is_small, high, middle)

        # Bisection in log α. The bracket is 32 wide there, and these many halvings
        # bring it to 1e-13, or to float32's rounding.
        halvings = 48 if is_double(gap) else 28
        low, _ = iterate(halve, (estimate * 1e-12, estimate * 100), halvings)
        return low

    estimate = gamma_shape(gap, n) * xp.ones_like(targets)
    if xp is np:
        return bisected(excess, estimate)
    # The steps of a bisection say nothing of how the root moves, but its equation does.
    return lax.custom_root(
        excess, estimate, bisected, lambda line, y: y / line(xp.ones_like(y))
    )
