"""The Indicator kernel by search in a sorted sample.

A value x_i passes the kernel's test with every x_j from some position on. Those
positions are its *run*, and running sums give its total over them.
"""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer

from npri_jax._base.arrays.control import iterate
from npri_jax._base.arrays.last_axis import cumsum, pad_last, segment_sum, sum_from
from npri_jax._base.arrays.library import Array, namespace, on_host, stop_gradient
from npri_jax._base.arrays.spans import build_by_spans, sum_over_spans
from npri_jax._core.samples.sample import Sample, each_row, weighted_sum
from npri_jax._core.sums.pairs import Wanted
from npri_jax._indices.pairs.indicator import at_most


def _bisect(
    x: Float[Array, " length"], queries: Float[Array, " queries"], c: Float[Array, ""]
) -> Integer[Array, " queries"]:
    """For each query, the first position that it passes the test with, or n if none."""
    xp = namespace(x)
    n = len(x)

    def halve(
        bracket: tuple[Integer[Array, " queries"], Integer[Array, " queries"]],
    ) -> tuple[Integer[Array, " queries"], Integer[Array, " queries"]]:
        low, high = bracket
        middle = low + (high - low) // 2
        holds = at_most(queries, x[xp.minimum(middle, n - 1)], c) | (low == high)
        return xp.where(holds, low, middle + 1), xp.where(holds, middle, high)

    position_type = np.intp if xp is np else np.int32
    lowest = xp.zeros(len(queries), position_type)
    highest = xp.full(len(queries), n, position_type)
    first, _ = iterate(halve, (lowest, highest), n.bit_length())
    return first


def first_partners(
    x: Float[Array, " length"], c: Float[Array, ""]
) -> Integer[Array, " length"]:
    """For each i, the first j other than i from which on x_i / (x_i + x_j) ≤ c.

    Leaving i out here spares a lone huge value from being added to the rest only to be
    subtracted.
    """
    n = len(x)
    if not on_host(x):
        first = _bisect(x, x, c)
        return first + (first == jnp.arange(n))

    def search(span: slice) -> Integer[Array, " chosen"]:
        # NumPy's own search is quick, but this product rounds otherwise than the test.
        queries = x[span]
        target = queries * ((1 - c) / c)
        start, stop = np.searchsorted(x, target[[0, -1]]) if c < 1 else (0, 0)
        first = start + np.searchsorted(x[start:stop], target)

        # The few that it puts on the wrong side are sought again by the test itself.
        too_late = (first > 0) & at_most(queries, x[first - 1], c)
        too_soon = (first < n) & ~at_most(queries, x[np.minimum(first, n - 1)], c)
        wrong = np.flatnonzero(too_late | too_soon)
        if len(wrong):
            first[wrong] = _bisect(x, queries[wrong], c)
        return first + (first == np.arange(span.start, span.stop))

    return build_by_spans(search, x)


def _run_sums(values: Float[Array, "*batch length"]) -> Float[Array, "*batch length+1"]:
    """From each position on; the last entry, for an empty run, is zero."""
    if not on_host(values):
        return pad_last(sum_from(values), 0, 1)
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values[..., ::-1], axis=-1, out=sums[..., -2::-1])
    return sums


def _over_holders(
    values: Float[Array, "*batch length"], first: Integer[Array, " length"]
) -> Float[Array, "*batch length"]:
    """For each position, the values' sum over those whose runs hold it."""
    n = len(first)
    starting_here = segment_sum(values, first, n + 1)[..., :n]
    if isinstance(starting_here, np.ndarray):
        return np.cumsum(starting_here, axis=-1, out=starting_here)
    return cumsum(starting_here)


def _sums(
    c: Float[Array, ""],
    known: Integer[Array, " length"] | None,
    want_rows: bool,
    x: Float[Array, " length"],
    masses: Float[Array, "*batch length"] | None,
) -> Float[Array, "..."]:
    """The kernel is (x_i + x_j) / 2 for each way round that the pair passes the test.

    So a position's row has its own run, and the positions whose runs hold it.
    """
    xp = namespace(x)
    n = len(x)
    first = first_partners(stop_gradient(x), c) if known is None else known
    amounts = x if masses is None else masses * x
    run_amounts = _run_sums(amounts)
    run_masses = None if masses is None else _run_sums(masses)
    # A position that lies in its own run adds 2 x there. In a row it adds as much
    # again, as a holder of itself.
    own_multiple = 4 if want_rows else 2

    def over_run(span: slice) -> Float[Array, "*batch chosen"]:
        """Σ mass_j (x_i + x_j) over the run of each i, less its pair with itself."""
        start = first[span]
        is_in_own_run = start < xp.arange(span.start, span.stop)
        with_itself = own_multiple * amounts[..., span] * is_in_own_run
        partners = n - start if run_masses is None else run_masses[..., start]
        return partners * x[span] + run_amounts[..., start] - with_itself

    def total_over(span: slice) -> Float[Array, "*batch"]:
        own_masses = None if masses is None else masses[..., span]
        return weighted_sum(over_run(span), own_masses)

    if not want_rows:
        return sum_over_spans(total_over, x)

    held_amounts = _over_holders(amounts, first)
    held_masses: Array
    if masses is not None:
        held_masses = _over_holders(masses, first)
    elif xp is np:
        held_masses = _host_holder_counts(first)
    else:
        held_masses = _over_holders(xp.ones_like(x), first)

    def rows(span: slice) -> Float[Array, "*batch chosen"]:
        of_own_value = held_masses[..., span] * x[span]
        return (over_run(span) + of_own_value + held_amounts[..., span]) / 2

    return build_by_spans(rows, x, reuse=held_amounts)


def _host_holder_counts(
    first: Integer[Array, " length"],
) -> Integer[np.ndarray, " bins"]:
    """`_over_holders` of ones, which need not be made."""
    counts = np.bincount(first, minlength=len(first))
    return np.cumsum(counts, out=counts)


def thresholded(
    c: Float[Array, ""],
    first: Integer[Array, " length"] | None,
    sample: Sample,
    wanted: Wanted,
) -> Float[Array, "..."]:
    """Row sums, or their weighted total. Resamples share their `first_partners`."""
    return each_row(functools.partial(_sums, c, first, wanted == "rows"), sample)
