"""The Gini of a traced batch of values on a CPU, and its gradient.

A tile is turned once, so that each sample lies in a lane of the processor's vectors.
It is then checked, scaled, sorted and summed in that layout, where the usual path would
turn it back and forth. Unless they say otherwise, arrays here are (position, lane).

A value's *balance* is the number of smaller values in its sample, less that of larger
ones. It is the slope of the sum of all distances, and is the same for tied values.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer

from npri_jax._backends.cpu import thresholds
from npri_jax._backends.cpu.checked import Checked, bad_as_infinite
from npri_jax._backends.cpu.network import sorted_lanes
from npri_jax._backends.jobs import RawRows
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.library import Array, cast_like, is_double, stop_gradient
from npri_jax._base.arrays.varying import fori_loop
from npri_jax._base.numerics.elementary import integer_type, reinterpret
from npri_jax._base.rounding import power_of_two
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.ginis.family import GiniKernel

_PARTNERS_PER_PASS = 16
"""Positions that all the values meet in one pass over memory."""
_ABOVE_ZERO = 1e-300
"""Added to scaled values. A zero with a position in its last bits would be denormal,
and XLA would flush it to zero and lose that position."""


def _in_lanes(rows: Float[Array, "lanes n"]) -> Float[jax.Array, "n lanes"]:
    # The barrier keeps later loops from reading the rows across the grain.
    return lax.optimization_barrier(bad_as_infinite(rows.T))


def _estimates(
    unbiased: bool, rows: Float[Array, "lanes n"]
) -> tuple[Float[Array, " lanes"], Bool[Array, " lanes"], Float[Array, " lanes"]]:
    ordered = sorted_lanes(_in_lanes(rows))
    n = len(ordered)
    valid, scale, inverse = Checked.of(ordered[-1])
    x = ordered * inverse
    below = np.arange(1, n)[:, None]
    pairs_across = cast_like(below * (n - below), x)
    distances = ((x[1:] - x[:-1]) * pairs_across).sum(0)
    ginis = distances / ((n - unbiased) * x.sum(0))
    return jnp.where(valid, ginis, np.nan), valid, scale


def _count_others(
    x: Float[jax.Array, "n lanes"], holds: Callable[[Array, Array], Array]
) -> Integer[jax.Array, "n lanes"]:
    """For each value, of how many in its lane `holds(other, value)` is true."""
    passes, left_over = divmod(len(x), _PARTNERS_PER_PASS)
    # A comparison gives a mask as wide as the floats, which such integers add directly.
    counter = integer_type(x)

    def with_partners(
        first: int | Integer[Array, ""], count: int, counts: Integer[Array, "n lanes"]
    ) -> Integer[Array, "n lanes"]:
        for i in range(count):
            other = lax.dynamic_slice_in_dim(
                x, first + i, 1, allow_negative_indices=False
            )
            counts = counts + holds(other, x).astype(counter)
        return counts

    def one_pass(
        number: Integer[Array, ""], counts: Integer[Array, "n lanes"]
    ) -> Integer[Array, "n lanes"]:
        return with_partners(number * _PARTNERS_PER_PASS, _PARTNERS_PER_PASS, counts)

    of_the_last = with_partners(
        len(x) - left_over, left_over, jnp.zeros(x.shape, counter)
    )
    return jnp.asarray(fori_loop(passes, one_pass, of_the_last))


def _balances_by_pairs(x: Float[jax.Array, "n lanes"]) -> Float[Array, "n lanes"]:
    """Without ties, the larger values are all the others, and need not be counted."""
    n = len(x)
    smaller = _count_others(x, operator.lt)
    has_ties = smaller.sum(0, dtype=smaller.dtype) < n * (n - 1) // 2
    return if_any(
        has_ties,
        lambda: cast_like(smaller - _count_others(x, operator.gt), x),
        lambda: cast_like(2 * smaller - (n - 1), x),
    )


def _balances_by_network(x: Float[jax.Array, "n lanes"]) -> Float[Array, "n lanes"]:
    """For float64, from a sort in which each value has its position for its last bits.

    Values that differ only in those bits may then be in the wrong order, and so may
    ties. A tile that holds either is rare in continuous data, and takes all the pairs.
    """
    n, lanes = x.shape
    last_bits = power_of_two(n) - 1
    positions = jnp.arange(n, dtype=np.int64)[:, None]
    marked = (reinterpret(x + _ABOVE_ZERO, np.int64) & ~last_bits) | positions
    keys = lax.optimization_barrier(reinterpret(marked, np.float64))
    ordered = reinterpret(sorted_lanes(keys), np.int64)
    is_too_close = (ordered[1:] ^ ordered[:-1]) <= last_bits

    def by_rank() -> Float[Array, "n lanes"]:
        origins = (ordered & last_bits).astype(np.int32)
        places = origins * lanes + jnp.arange(lanes, dtype=np.int32)
        of_ranks = jnp.arange(1 - n, n, 2, dtype=np.int32).repeat(lanes)
        balances = (
            jnp.zeros(n * lanes, np.int32)
            .at[places.ravel()]
            .set(
                of_ranks,
                unique_indices=True,
                mode="promise_in_bounds",
                wrap_negative_indices=False,
            )
        )
        return cast_like(balances.reshape(n, lanes), x)

    def by_pairs() -> Float[Array, "n lanes"]:
        return cast_like(
            _count_others(x, operator.lt) - _count_others(x, operator.gt), x
        )

    return if_any(is_too_close, by_pairs, by_rank)


def _slopes(
    balances_of: Callable[[jax.Array], Array],
    unbiased: bool,
    rows: Float[Array, "lanes n"],
) -> Float[Array, "lanes n"]:
    """With b the balances and S = Σ x, the Gini is Σ b x / ((n - 1) S).

    So its slope in a value is (b - Σ b x / S) / ((n - 1) S).
    """
    raw = _in_lanes(rows)
    n = len(raw)
    valid, _, inverse = Checked.of(stop_gradient(raw).max(0))
    # These stand-ins have no ties, so an invalid lane does not slow its tile down.
    stand_in = cast_like(np.arange(1, n + 1)[:, None], raw)
    x = lax.optimization_barrier(jnp.where(valid, raw * inverse, stand_in))
    balances = lax.optimization_barrier(balances_of(lax.stop_gradient(x)))
    total = x.sum(0)
    centre = (balances * x).sum(0) / total
    factor = jnp.where(valid, inverse / ((n - unbiased) * total), np.nan)
    return ((balances - centre) * factor).T


def _height(raw: Sample, lengths: range) -> int | None:
    """Of a tile, if the batch is large enough and its samples have such a length."""
    rows = raw.x.size // raw.length
    if raw.length not in lengths or not thresholds.fills_lanes(rows, raw.length):
        return None
    return thresholds.lanes(rows, raw.length)


def ginis_by_network(kernel: GiniKernel, raw: Sample) -> RawRows | None:
    height = _height(raw, thresholds.NETWORK_ESTIMATES)
    if height is None:
        return None
    return RawRows(functools.partial(_estimates, raw.unbiased), height)


def slopes_by_network(kernel: GiniKernel, raw: Sample) -> RawRows | None:
    height = _height(raw, thresholds.NETWORK_SLOPES)
    if height is None or not is_double(raw.x):
        return None
    return RawRows(
        functools.partial(_slopes, _balances_by_network, raw.unbiased), height
    )


def slopes_in_lanes(kernel: GiniKernel, raw: Sample) -> RawRows | None:
    height = _height(raw, thresholds.LANE_SLOPES)
    if height is None:
        return None
    return RawRows(functools.partial(_slopes, _balances_by_pairs, raw.unbiased), height)
