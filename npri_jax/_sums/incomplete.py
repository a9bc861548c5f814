"""The incomplete U-statistic: an average over tuples drawn at random."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, like, rowwise
from npri_jax._run.thresholds import random_tuple_block
from npri_jax._samples.sample import Sample
from npri_jax._sums import generating


def _draw(key: Array, terms: Array, m: int, size: Array, distinct: bool) -> Array:
    """Uniform m-tuples of observation numbers, of shape (m, terms). Floyd's method
    keeps them distinct."""

    def add(chosen: jax.Array, k: Array) -> tuple[jax.Array, None]:
        bound = size - (m - 1) + k if distinct else size
        pick = random.integer(key, k, terms, bound)
        if distinct:
            pick = jnp.where((chosen == pick).any(0), bound - 1, pick)
        return chosen.at[k].set(pick), None

    unset = jnp.full((m, len(terms)), 2**32 - 1, np.uint32)
    return lax.scan(add, unset, jnp.arange(m, dtype=np.uint32), unroll=m <= 4)[0]


def incomplete_average(
    kernel: Callable[..., Array], m: int, sample: Sample, key: Array, n_terms: int
) -> Array:
    """Its expectation over the draws is the complete average. Needs sorted JAX
    input."""
    key = random.derive(key, random.Stream.SUBSETS)
    block = min(
        n_terms, random_tuple_block(m, math.prod(sample.x.shape[:-1]), sample.budget)
    )

    def row(x: Array, counts: Array | None, weights: Array | None) -> Array:
        running = (
            None
            if counts is None
            else jnp.cumsum(counts.astype(np.uint32), dtype=np.uint32)
        )
        size = jnp.uint32(len(x)) if running is None else running[-1]

        @jax.checkpoint
        def visit(first: Array) -> Array:
            terms = first + jnp.arange(block, dtype=np.uint32)
            members = _draw(key, terms, m, size, sample.unbiased)
            if running is not None and sample.repeats:
                members = jnp.searchsorted(
                    running, members, side="right", method="scan_unrolled"
                )
            values = kernel(*x[members])
            values = values if weights is None else values * weights[members].prod(0)
            return jnp.where(terms < np.uint32(n_terms), values, 0).sum()

        return lax.map(
            visit, jnp.arange(0, n_terms, block, dtype=np.uint32)
        ).sum() / like(n_terms, x)

    if sample.weights is None:
        return rowwise(functools.partial(row, weights=None), sample.x, sample.counts)
    equal = Sample(
        sample.x, sample.counts, unbiased=sample.unbiased, repeats=sample.repeats
    )
    relative = sample.weights * (sample.n / sample.total_mass)
    correction = generating.tuple_weight(equal, m) / generating.tuple_weight(sample, m)
    return rowwise(row, sample.x, sample.counts, relative) * correction
