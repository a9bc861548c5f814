"""The Indicator kernel by search in a sorted sample."""

import functools

import jax.numpy as jnp
import numpy as np

from npri_jax._families.threshold import at_most
from npri_jax._numerics.arrays import cumsum, pad_last, segment_sum, sum_from
from npri_jax._numerics.backend import Array, namespace, on_host, stop_gradient
from npri_jax._numerics.control import iterate
from npri_jax._numerics.spans import build_by_spans, sum_over_spans
from npri_jax._samples.sample import Sample, each_row, weighted_sum
from npri_jax._sums.pairs import Wanted


def _bisect(
    x: Array, queries: Array, c: Array, low: Array, high: Array, steps: int
) -> Array:
    xp = namespace(x)

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = low + (high - low) // 2
        holds = at_most(queries, x[xp.minimum(middle, len(x) - 1)], c) | (low == high)
        return xp.where(holds, low, middle + 1), xp.where(holds, middle, high)

    return iterate(halve, (low, high), steps)[0]


def first_partners(x: Array, c: Array) -> Array:
    """For each i, the first j other than i from which on x_i / (x_i + x_j) ≤ c.

    Leaving i out here spares a lone huge value from being added to the rest only to be
    subtracted.
    """
    n = len(x)
    if not on_host(x):
        first = _bisect(
            x, x, c, jnp.zeros(n, np.int32), jnp.full(n, n, np.int32), n.bit_length()
        )
        return first + (first == jnp.arange(n))

    def search(span: slice) -> Array:
        queries = x[span]
        target = queries * ((1 - c) / c)
        start, stop = np.searchsorted(x, target[[0, -1]]) if c < 1 else (0, 0)
        first = start + np.searchsorted(x[start:stop], target)
        too_late = (first > 0) & at_most(queries, x[first - 1], c)
        too_soon = (first < n) & ~at_most(queries, x[np.minimum(first, n - 1)], c)
        wrong = np.flatnonzero(too_late | too_soon)
        if len(wrong):
            first[wrong] = _bisect(
                x, queries[wrong], c, 0 * wrong, 0 * wrong + n, n.bit_length()
            )
        return first + (first == np.arange(span.start, span.stop))

    return build_by_spans(search, x)


def _run_sums(values: Array) -> Array:
    """From each position on; the last entry, for an empty run, is zero."""
    if not on_host(values):
        return pad_last(sum_from(values), 0, 1)
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def _sums(
    c: Array, known: Array | None, want_rows: bool, x: Array, masses: Array | None
) -> Array:
    """Position i passes the test with the run of positions from first[i] on, and is in
    the runs of others."""
    xp = namespace(x)
    n = len(x)
    first = first_partners(stop_gradient(x), c) if known is None else known
    amounts = x if masses is None else masses * x
    run_amounts = _run_sums(amounts)
    run_masses = None if masses is None else _run_sums(masses)

    def over_run(span: slice) -> Array:
        start = first[span]
        with_itself = (
            (4 if want_rows else 2)
            * amounts[..., span]
            * (start < xp.arange(span.start, span.stop))
        )
        partners = n - start if run_masses is None else run_masses[..., start]
        return partners * x[span] + run_amounts[..., start] - with_itself

    if not want_rows:
        return sum_over_spans(
            lambda span: weighted_sum(
                over_run(span), None if masses is None else masses[..., span]
            ),
            x,
        )

    def holders(values: Array) -> Array:
        """Summed over the positions whose run holds each position."""
        starting = segment_sum(values, first, n + 1)[..., :n]
        return (
            np.cumsum(starting, axis=-1, out=starting)
            if isinstance(starting, np.ndarray)
            else cumsum(starting)
        )

    held_amounts = holders(amounts)
    is_plain = masses is None and xp is np
    held_masses = (
        _host_holder_counts(first)
        if is_plain
        else holders(xp.ones_like(x) if masses is None else masses)
    )

    def rows(span: slice) -> Array:
        return (
            over_run(span) + held_masses[..., span] * x[span] + held_amounts[..., span]
        ) / 2

    return build_by_spans(rows, x, reuse=held_amounts)


def _host_holder_counts(first: Array) -> np.ndarray:
    counts = np.bincount(first, minlength=len(first))
    return np.cumsum(counts, out=counts)


def thresholded(c: Array, first: Array | None, sample: Sample, wanted: Wanted) -> Array:
    """Row sums, or their weighted total. Resamples share their `first_partners`."""
    return each_row(functools.partial(_sums, c, first, wanted == "rows"), sample)
