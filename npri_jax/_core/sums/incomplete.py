"""The incomplete U-statistic: an average over tuples drawn at random."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, UInt

from npri_jax._base.arrays.control import rowwise
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.arrays.varying import scan
from npri_jax._base.numerics import random
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import generating

_UNSET = 2**32 - 1
"""No observation has this number."""
_UNROLLED = 4
"""Up to this m, the draws of a tuple's members are written out for XLA to fuse."""


def _draw(
    key: UInt[Array, "2"],
    terms: UInt[Array, " terms"],
    m: int,
    size: UInt[Array, ""],
    distinct: bool,
) -> UInt[Array, "m terms"]:
    """For each term, m observation numbers below `size`, drawn uniformly.

    Floyd's method keeps them distinct. Its bound grows by one at each draw, and a
    number that is already taken gives way to the newest one, which cannot be.
    """

    def add_member(
        chosen: UInt[jax.Array, "m terms"], k: UInt[Array, ""]
    ) -> tuple[UInt[jax.Array, "m terms"], None]:
        bound = size - (m - 1) + k if distinct else size
        member = random.integer(key, k, terms, bound)
        if distinct:
            is_taken = (chosen == member).any(0)
            member = jnp.where(is_taken, bound - 1, member)
        return chosen.at[k].set(member), None

    unset = jnp.full((m, len(terms)), _UNSET, np.uint32)
    steps = jnp.arange(m, dtype=np.uint32)
    chosen, _ = scan(add_member, unset, steps, unroll=m <= _UNROLLED)
    return chosen


def incomplete_average(
    kernel: Callable[..., Array],
    m: int,
    sample: Sample,
    key: UInt[Array, "2"],
    n_terms: int,
) -> Float[Array, "..."]:
    """The kernel's average over `n_terms` random tuples. It needs sorted JAX input.

    Its expectation over the draws is the average over all tuples.
    """
    key = random.derive_key(key, random.Stream.SUBSETS)
    rows = math.prod(sample.x.shape[:-1])
    block = min(n_terms, sample.target.thresholds.random_tuple_block(m, rows))

    def of_row(
        x: Float[Array, " length"],
        counts: Float[Array, " length"] | None,
        weights: Float[Array, " length"] | None,
    ) -> Float[Array, ""]:
        if counts is None:
            running_counts = None
            size = jnp.uint32(len(x))
        else:
            running_counts = jnp.cumsum(counts.astype(np.uint32), dtype=np.uint32)
            size = running_counts[-1]

        # A gradient would otherwise keep every tuple in memory.
        @jax.checkpoint
        def over_block(first_term: UInt[Array, ""]) -> Float[Array, ""]:
            terms = first_term + jnp.arange(block, dtype=np.uint32)
            members = _draw(key, terms, m, size, sample.unbiased)
            # Without repeats, an observation's number is its position, since the absent
            # positions sort last.
            if running_counts is not None and sample.repeats:
                members = jnp.searchsorted(
                    running_counts, members, side="right", method="scan_unrolled"
                )
            values = kernel(*x[members])
            if weights is not None:
                values = values * weights[members].prod(0)
            return jnp.where(terms < np.uint32(n_terms), values, 0).sum()

        first_terms = jnp.arange(0, n_terms, block, dtype=np.uint32)
        return lax.map(over_block, first_terms).sum() / cast_like(n_terms, x)

    if sample.weights is None:
        return rowwise(functools.partial(of_row, weights=None), sample.x, sample.counts)

    # The tuples are drawn with equal chances. Their mean weight is known exactly, and
    # dividing by that, and not by the drawn tuples' own, keeps the average unbiased.
    relative_weights = sample.weights * (sample.n / sample.total_mass)
    unweighted = Sample(
        sample.x, sample.counts, unbiased=sample.unbiased, repeats=sample.repeats
    )
    per_mean_weight = generating.tuple_weight(unweighted, m) / generating.tuple_weight(
        sample, m
    )
    return rowwise(of_row, sample.x, sample.counts, relative_weights) * per_mean_weight
