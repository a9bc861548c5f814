"""The average of a function of how many of m draws fall below a point."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.backend import Array, Real, frozen, like, namespace

_UNROLLED = 8


def draw_average(
    values: Array, lower: Array, upper: Array, size: Real = 1.0, step: int = 0
) -> Array:
    """E values[J], where J of m = len(values) - 1 draws come from `lower` and the rest
    from `upper`.

    `size` is lower + upper. With `step` 1 these are counts and the draws are without
    replacement (hypergeometric); with 0, masses and with replacement (binomial).
    Horner's scheme adds terms of one sign, so unlike the textbook alternating sums it
    is accurate in both tails at any m.
    """
    m = len(values) - 1
    xp = namespace(values, lower)
    rescale = m > 0.4 * np.finfo(lower.dtype).maxexp  # terms reach 2^m on the way

    def advance(
        state: tuple[Array, Array, Array], j: Real, value: Array
    ) -> tuple[Array, Array, Array]:
        result, term, exponent = state
        scale = 1 / (size - step * (j - 1))
        term = term * (lower - step * (j - 1)) * (scale * (m - j + 1) / j)
        result = (
            result * (xp.maximum(upper - (m - j), 0) if step else upper) * scale
            + value * term
        )
        if not rescale:
            return result, term, exponent
        power = xp.frexp(frozen(xp.maximum(abs(result), abs(term))))[1]
        factor = xp.ldexp(xp.ones_like(term), -power)
        return result * factor, term * factor, exponent + power

    state = (
        values[0] + xp.zeros_like(lower),
        xp.ones_like(lower),
        xp.zeros(lower.shape if rescale else (), np.int32),
    )
    if xp is np or m <= _UNROLLED:
        for j in range(1, m + 1):
            state = advance(state, j, values[j])
    else:
        steps = like(np.arange(1, m + 1), lower), jnp.asarray(values[1:])
        state = lax.scan(
            lambda current, item: (advance(current, *item), None), state, steps
        )[0]
    if not rescale:
        return state[0]
    return state[0] * xp.ldexp(
        xp.ones_like(lower), xp.minimum(state[2], np.finfo(lower.dtype).maxexp - 1)
    )
