"""Smooth functions of a positive number, interpolated in its logarithm."""

from collections.abc import Callable

import numpy as np

from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import Array, frozen, is_double, like, namespace
from npri_jax._numerics.elementary import horner, log
from npri_jax._numerics.quadrature import chebyshev_rule

_LOW = -33.0
_HIGH = 7.0
_PANELS = 64
_NODES = 14
_WIDTH = (_HIGH - _LOW) / _PANELS
Function = Callable[[Array], Array]


def tabulated(function: Function, reference: Array) -> Array:
    """Power coefficients (degree, panel), from exp(-33) to exp(7). A panel that fits
    badly is NaN."""
    xp = namespace(reference)
    nodes, to_coefficients, to_powers = chebyshev_rule(_NODES)
    values = function(
        like(
            np.exp(_LOW + _WIDTH * (np.arange(_PANELS) + (nodes[:, None] + 1) / 2)),
            reference,
        )
    )
    is_finite = xp.isfinite(values).all(0)
    series = matmul(like(to_coefficients, values), xp.where(is_finite, values, 0))
    fits = abs(series[-1]) <= (1e-10 if is_double(values) else 1e-4) * xp.maximum(
        abs(series[0]), 0.01
    )
    return xp.where(is_finite & fits, matmul(like(to_powers, values), series), np.nan)


def from_table(table: Array, x: Array) -> Array:
    """NaN outside the table."""
    xp = namespace(table, x)
    place = (log(x) - _LOW) * (1 / _WIDTH)
    panel = xp.clip(xp.floor(frozen(place)), 0, _PANELS - 1)
    rows = [
        xp.take(row, panel.astype(np.int32), mode="clip") for row in xp.asarray(table)
    ]
    value = horner([xp.nan_to_num(row) for row in rows], 2 * (place - panel) - 1)
    return xp.where(
        (place >= 0) & (place <= _PANELS) & ~xp.isnan(rows[0]), value, np.nan
    )


def at_many(function: Function, x: Array, count: int = 24) -> Array:
    """A costly function along the last axis, from `count` values. Only the least of
    each row may lie far off."""
    xp = namespace(x)
    if x.shape[-1] <= count:
        return function(x)
    nodes, to_coefficients, _ = (like(a, x) for a in chebyshev_rule(count - 1))
    logs = xp.log(x)
    least = x.min(-1, keepdims=True)
    is_least = x == least
    high = frozen(logs.max(-1, keepdims=True)) + 1e-3
    low = frozen(xp.where(is_least, high, logs).min(-1, keepdims=True)) - 1e-3
    values = function(
        xp.concatenate([least, xp.exp(low + (high - low) * (nodes + 1) / 2)], -1)
    )
    series = matmul(values[..., 1:] - values[..., 1:2], to_coefficients.T)
    t = xp.clip(2 * (logs - low) / (high - low) - 1, -1, 1)
    current = 0 * x
    previous = 0 * x
    for k in range(count - 2, 0, -1):  # Clenshaw's recurrence
        current, previous = series[..., k, None] + 2 * t * current - previous, current
    return xp.where(
        is_least,
        values[..., :1],
        values[..., 1:2] + (series[..., :1] + t * current - previous),
    )
