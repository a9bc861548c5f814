"""Smooth functions of a positive number, interpolated in its logarithm."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.last_axis import matmul
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    stop_gradient,
)
from npri_jax._base.numerics.elementary import horner, log
from npri_jax._base.numerics.quadrature import chebyshev_rule

# A table covers log x from -33 to 7, which is x from 5e-15 to 1,100. It has a
# polynomial for each of 64 equal panels.
_LOW = -33.0
_HIGH = 7.0
_PANELS = 64
_NODES = 14
_WIDTH = (_HIGH - _LOW) / _PANELS

Function = Callable[[Array], Array]


def tabulate_curve(
    function: Function, reference: Float[Array, "..."]
) -> Float[Array, "degree panel"]:
    """Each panel's polynomial in t from -1 to 1, lowest power first.

    A panel that its polynomial fits badly is NaN.
    """
    xp = namespace(reference)
    nodes, to_coefficients, to_powers = chebyshev_rule(_NODES)
    log_x = _LOW + _WIDTH * (np.arange(_PANELS) + (nodes[:, None] + 1) / 2)
    values = function(cast_like(np.exp(log_x), reference))

    is_finite = xp.isfinite(values).all(0)
    series = matmul(cast_like(to_coefficients, values), xp.where(is_finite, values, 0))
    # The last Chebyshev coefficient is about the error, and the first about the value.
    tolerance = 1e-10 if is_double(values) else 1e-4
    fits = abs(series[-1]) <= tolerance * xp.maximum(abs(series[0]), 0.01)
    powers = matmul(cast_like(to_powers, values), series)
    return xp.where(is_finite & fits, powers, np.nan)


def read_curve(
    table: Float[Array, "degree panel"], x: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The tabulated function. It is NaN outside the table, and in a panel that is."""
    xp = namespace(table, x)
    place = (log(x) - _LOW) * (1 / _WIDTH)
    panel = xp.clip(xp.floor(stop_gradient(place)), 0, _PANELS - 1)
    coefficients = [
        xp.take(row, panel.astype(np.int32), mode="clip") for row in xp.asarray(table)
    ]
    # NaN is put back last, so that it stays out of the gradient.
    finite_coefficients = [xp.nan_to_num(one) for one in coefficients]
    value = horner(finite_coefficients, 2 * (place - panel) - 1)
    is_known = (place >= 0) & (place <= _PANELS) & ~xp.isnan(coefficients[0])
    return xp.where(is_known, value, np.nan)


def interpolated_by_row(
    function: Function, x: Float[Array, "*batch length"], count: int = 24
) -> Float[Array, "*batch length"]:
    """A costly function of each row's values, from `count` evaluations for the row.

    This suits the deletions of a jackknife, which lie close together but for the least.
    That one is therefore evaluated, and the others are interpolated.
    """
    xp = namespace(x)
    if x.shape[-1] <= count:
        return function(x)

    logs = xp.log(x)
    least = x.min(-1, keepdims=True)
    is_least = x == least
    # The margin keeps the range from being empty if all the others are equal.
    margin = 1e-3
    high = stop_gradient(logs.max(-1, keepdims=True)) + margin
    low = stop_gradient(xp.where(is_least, high, logs).min(-1, keepdims=True)) - margin

    nodes, to_coefficients, _ = (
        cast_like(part, x) for part in chebyshev_rule(count - 1)
    )
    x_at_nodes = xp.exp(low + (high - low) * (nodes + 1) / 2)
    values = function(xp.concatenate([least, x_at_nodes], -1))
    at_least = values[..., :1]
    at_first_node = values[..., 1:2]
    # Differences from one value are fitted, since they are what a jackknife needs.
    series = matmul(values[..., 1:] - at_first_node, to_coefficients.T)

    t = xp.clip(2 * (logs - low) / (high - low) - 1, -1, 1)
    return xp.where(is_least, at_least, at_first_node + _chebyshev_sum(series, t))


def _chebyshev_sum(
    series: Float[Array, "*batch terms"], t: Float[Array, "*batch length"]
) -> Float[Array, "*batch length"]:
    """Σ series[k] T_k(t), by Clenshaw's recurrence."""
    current = previous = namespace(t).zeros_like(t)
    for k in range(series.shape[-1] - 1, 0, -1):
        following = series[..., k, None] + 2 * t * current - previous
        previous = current
        current = following
    return series[..., :1] + t * current - previous
