"""The Indicator kernel by search in a sorted sample."""

import functools

import jax.numpy as jnp
import numpy as np

from npri_jax._numerics.arrays import cumsum, pad_last, piecewise, segment_sum, sum_from
from npri_jax._numerics.backend import Array, frozen, iterate, like, namespace, on_host
from npri_jax._numerics.elementary import share
from npri_jax._sums.sample import Sample, each_row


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


def _rows(c: Array, x: Array, masses: Array | None) -> Array:
    xp, n = namespace(x), len(x)
    # Position i passes the test with the run that starts at first[i]. Where that is i itself, the run
    # starts one later, so that a lone huge value is not added to the rest only to be subtracted.
    first = _first_partner(frozen(x), c)
    first += first == xp.arange(n)

    def over_partners(values: Array) -> Array:
        """Summed over the run that i passes with, and over the positions whose run holds i."""
        result = cumsum(segment_sum(values, first, n + 1))[..., :n]
        result += pad_last(sum_from(values), 0, 1)[..., first]
        return result

    amounts = x if masses is None else masses * x
    partner_amounts = over_partners(amounts)
    partner_masses = over_partners(xp.broadcast_to(like(1, x), x.shape) if masses is None else masses)

    def rows(span: slice) -> Array:
        with_itself = 2 * amounts[..., span] * (first[span] < xp.arange(span.start, span.stop))
        return (partner_masses[..., span] * x[span] + partner_amounts[..., span]) / 2 - with_itself

    return piecewise(rows, x)


def threshold_rows(c: Array, sample: Sample) -> Array:
    return each_row(functools.partial(_rows, c), sample)
