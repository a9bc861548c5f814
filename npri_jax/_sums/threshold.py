"""The Indicator kernel by search in a sorted sample."""

import jax.numpy as jnp
import numpy as np

from npri_jax._numerics.arrays import cumsum, pad_last, piecewise, segment_sum, sum_from
from npri_jax._numerics.backend import Array, frozen, iterate, namespace, on_host, rowwise
from npri_jax._numerics.elementary import share
from npri_jax._sums.sample import Sample


def at_most(a: Array, b: Array, c: Array) -> Array:
    """The kernel's test. The search uses these very roundings, so a pair on the boundary agrees."""
    return share(frozen(a), frozen(a + b)) <= c


def _bisect(x: Array, queries: Array, c: Array, low: Array, high: Array, steps: int) -> Array:
    xp = namespace(x)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        holds = at_most(queries, x[xp.minimum(middle, len(x) - 1)], c) | (low == high)
        return xp.where(holds, low, middle + 1), xp.where(holds, middle, high)

    return iterate(halve, (low, high), steps)[0]


def _first_partner(x: Array, c: Array) -> Array:
    """For each i, the first j from which on x_i / (x_i + x_j) ≤ c."""
    n = len(x)
    if not on_host(x):
        return _bisect(x, x, c, jnp.zeros(n, np.int32), jnp.full(n, n, np.int32), n.bit_length())

    def search(span: slice) -> Array:
        queries = x[span]
        target = queries * ((1 - c) / c)
        start, stop = np.searchsorted(x, target[[0, -1]]) if c < 1 else (0, 0)
        first = start + np.searchsorted(x[start:stop], target)
        too_late = (first > 0) & at_most(queries, x[first - 1], c)
        too_soon = (first < n) & ~at_most(queries, x[np.minimum(first, n - 1)], c)
        wrong = np.flatnonzero(too_late | too_soon)
        if len(wrong):
            first[wrong] = _bisect(x, queries[wrong], c, 0 * wrong, 0 * wrong + n, n.bit_length())
        return first

    return piecewise(search, x)


def _rows(c: Array, x: Array, masses: Array) -> Array:
    n = len(x)
    first = _first_partner(frozen(x), c)
    position = namespace(x).arange(n)
    # Each i passes with the run [first, n). Its own position is left out of the run, not subtracted
    # afterwards, where the run starts right at it: a lone huge value would otherwise swamp the rest.
    first = first + (first == position)
    amounts = masses * x

    def partners(values: Array) -> Array:
        result = pad_last(sum_from(values), 0, 1)[..., first]
        result += cumsum(segment_sum(values, first, n + 1))[..., :n]
        return result

    rows = partners(masses) * x
    rows += partners(amounts)
    return rows / 2 - 2 * amounts * (first < position)


def threshold_rows(c: Array, sample: Sample) -> Array:
    x = sample.x
    masses = namespace(x).ones_like(x) if sample.masses is None else sample.masses
    if not on_host(x):
        return rowwise(lambda *row: _rows(c, *row), x, masses)
    if x.ndim == 1:
        return _rows(c, x, masses)
    return np.stack([_rows(c, *row) for row in zip(x, masses, strict=True)])
