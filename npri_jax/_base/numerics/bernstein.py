"""The average of a function of how many of m draws fall below a point."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.varying import scan
from npri_jax._base.target import compiled_target


class _Partial(NamedTuple):
    """The sum's first terms. Both it and `term` are still to be multiplied by
    2^exponent."""

    total: Float[Array, "..."]
    term: Float[Array, "..."]
    exponent: Integer[Array, "..."]


def draw_average(
    values: Float[Array, " outcomes"],
    lower: Float[Array, "*#shape"],
    upper: Float[Array, "*#shape"],
    size: Real = 1.0,
    step: int = 0,
) -> Float[Array, "*#shape"]:
    """E values[J], where J of m draws come from `lower`, and the rest from `upper`.

    `values` has m + 1 elements, and `size` is lower + upper. With `step` 1 those are
    counts, and the draws are without replacement. With `step` 0 they are masses, and
    the draws are with replacement. Writing a^(j) for a (a - step) (a - 2 step) ⋯, with
    j factors,

        P(J = j) = C(m, j) × lower^(j) × upper^(m - j) / size^(m).

    The sum over j is taken by Horner's scheme in `upper`. No probability is had by
    subtraction, so unlike the textbook alternating sums it is accurate in both tails at
    any m.
    """
    m = len(values) - 1
    xp = namespace(values, lower)
    largest_exponent = np.finfo(lower.dtype).maxexp
    # The terms reach 2^m on the way, which can overflow.
    needs_rescaling = m > 0.4 * largest_exponent

    def advance(partial: _Partial, j: Real, value: Float[Array, "..."]) -> _Partial:
        # From C(m, j) × lower^(j) / size^(j) at j - 1 to the same at j.
        per_size = 1 / (size - step * (j - 1))
        term = partial.term * (lower - step * (j - 1)) * (per_size * (m - j + 1) / j)
        # Every earlier term gains one factor of upper^(m - j).
        upper_factor = xp.maximum(upper - (m - j), 0) if step else upper
        total = partial.total * upper_factor * per_size + value * term
        if not needs_rescaling:
            return _Partial(total, term, partial.exponent)

        # Scaling by a power of two is exact.
        magnitude = stop_gradient(xp.maximum(abs(total), abs(term)))
        _, exponent = xp.frexp(magnitude)
        factor = xp.ldexp(xp.ones_like(term), -exponent)
        return _Partial(total * factor, term * factor, partial.exponent + exponent)

    partial = _Partial(
        total=values[0] + xp.zeros_like(lower),
        term=xp.ones_like(lower),
        exponent=xp.zeros(lower.shape if needs_rescaling else (), np.int32),
    )
    if xp is np or m <= compiled_target().thresholds.UNROLLED_DRAWS:
        for j in range(1, m + 1):
            partial = advance(partial, j, values[j])
    else:
        steps = cast_like(np.arange(1, m + 1), lower), jnp.asarray(values[1:])
        partial, _ = scan(
            lambda current, item: (advance(current, *item), None), partial, steps
        )

    if not needs_rescaling:
        return partial.total
    exponent = xp.minimum(partial.exponent, largest_exponent - 1)
    return partial.total * xp.ldexp(xp.ones_like(lower), exponent)


def draw_average_slope(
    values: Float[Array, " outcomes"],
    lower: Float[Array, "*#shape"],
    upper: Float[Array, "*#shape"],
    size: Real,
    step: int,
) -> Float[Array, "*#shape"]:
    """How `draw_average` rises, for each unit of a block of mass that changes sides.

    The block is what `lower` and `upper` leave of `size`. It first lies above, and then
    below. A difference of the two averages would lose as many digits as `size` has. So
    the same scheme carries each quantity's divided difference D beside its first value,
    by the rule D(f g) = D f × g after the move + f before it × D g.
    """
    m = len(values) - 1
    term: Real = 1
    total: Real = values[0]
    term_slope: Real = 0
    total_slope: Real = 0
    for j in range(1, m + 1):
        per_size = 1 / (size - step * (j - 1))
        growth = per_size * (m - j + 1) / j
        drawn = step * (j - 1)
        term_slope = (term_slope * (size - upper - drawn) + term) * growth
        term = term * (lower - drawn) * growth

        to_come = step * (m - j)
        total_slope = (total_slope * (upper - to_come) - total) * per_size
        total_slope = total_slope + values[j] * term_slope
        total = total * (size - lower - to_come) * per_size + values[j] * term
    return namespace(lower).asarray(total_slope)
