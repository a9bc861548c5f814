"""The exact law of the gap log(mean x) - mean(log x) in a gamma sample. It depends on α
and n alone.

For T = n × gap, E exp((α - a) T) = exp(Λ(a) - Λ(α)) with Λ(a) = -(n - 1)/2 log a + n
ω(a) - ω(n a), where ω is Stirling's remainder. The tail of T is a contour integral of
that, taken by the midpoint rule along a parabola through the saddle point, with the
pole at a = α accounted for exactly. The saddle depends on the data and not on α, so one
set of nodes serves every α.
"""

import math
from collections.abc import Callable

import numpy as np

from npri_jax._numerics.backend import (
    Array,
    is_double,
    iterate,
    like,
    namespace,
    scipy_special,
)
from npri_jax._numerics.special import (
    gamma_shape,
    log_minus_digamma,
    stirling_remainder,
)

_NODES = 32
_FLOAT32_SIZE = 200
"""Past this n, float32 rounding in n ω(a) outweighs the error of a moment-matched gamma
law."""


def cube_root_moments(shape: Array, n: Array) -> tuple[Array, Array, Array]:
    """The gap's mean, and the centre and spread of (gap / mean)^(1/3), which is close
    to normal."""
    one = log_minus_digamma(shape)
    of_sum = log_minus_digamma(n * shape)
    mean = one[0] - of_sum[0]
    variance = (one[1] - of_sum[1]) / mean / (9 * shape * mean * n)
    return mean, 1 - variance, variance**0.5


def exceedance(gap: Array, n: Array) -> Callable[[Array], Array]:
    """The function from α to P(a sample's gap > `gap`), elementwise. It falls as α
    rises."""
    xp = namespace(gap, n)
    saddle = gamma_shape(gap, n)
    half = (n - 1) / 2
    step = 6 / (_NODES * xp.sqrt(half))
    v = step * like(np.arange(_NODES) + 0.5, gap)

    def exponent(centre: Array, gap: Array, log_ratio: Array, change: Array) -> Array:
        a = centre * xp.exp(log_ratio)
        return (
            n * (gap * centre * change + stirling_remainder(a))
            - stirling_remainder(n * a)
            - half * log_ratio
        )

    change = 2j * v - v * v
    on_contour = exponent(
        saddle[..., None], gap[..., None], xp.log1p(v * v) + 2j * xp.arctan(v), change
    )

    def probability(shape: Array) -> Array:
        log_ratio = xp.log(shape / saddle)
        offset = xp.expm1(log_ratio)
        heights = xp.exp(
            on_contour - exponent(saddle, gap, log_ratio, offset)[..., None]
        )
        contour = (heights * (1 + 1j * v) / (offset[..., None] - change)).real.sum(
            -1
        ) * (2 * step / math.pi)
        exact = contour + (1 - xp.tanh(math.pi * xp.expm1(log_ratio / 2) / step)) / 2
        if is_double(gap):
            return exact
        mean, centre, spread = cube_root_moments(shape, n)
        matched = scipy_special(gap).ndtr((centre - xp.cbrt(gap / mean)) / spread)
        return xp.where(n > _FLOAT32_SIZE, matched, exact)

    return probability


def shape_limits(gap: Array, n: Array, tail: float) -> Array:
    """The two shapes at which the observed gap cuts off probability `tail`,
    ascending."""
    xp = namespace(gap, n)
    probability = exceedance(gap, n)
    targets = like([1 - tail, tail], gap)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = bracket[0] * xp.sqrt(bracket[1] / bracket[0])
        too_small = probability(middle) > targets
        return xp.where(too_small, middle, bracket[0]), xp.where(
            too_small, bracket[1], middle
        )

    centre = gamma_shape(gap, n) * xp.ones_like(targets)
    return iterate(halve, (centre * 1e-12, centre * 100), 48 if is_double(gap) else 28)[
        0
    ]
