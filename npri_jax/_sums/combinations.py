"""The definition, for any kernel and any m, in bounded memory.

A tuple is a prefix of m - 1 positions and a later last position. Prefixes are unranked
a block at a time in colexicographic order, so those of one block end near the same
place, and each block meets the positions after that place in dense tiles. The cost of
unranking and gathering is spread over the tiles.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._errors import InputError
from npri_jax._numerics.arrays import matmul, pad_last
from npri_jax._numerics.backend import Array, T, if_any, rowwise
from npri_jax._numerics.elementary import or_one
from npri_jax._run.thresholds import tuple_tile
from npri_jax._samples.sample import Sample
from npri_jax._sums import Parts, generating

MAX_EVALUATIONS = 2**35
"""About 3.4e10 kernel evaluations: tens of seconds on a CPU."""

_MAX_RANK = 2**31 - 2**12


def tuple_count(n: int, m: int, repeated: bool) -> int:
    """Subsets of m positions out of n, or multisets if positions can repeat."""
    return math.comb(n + m - 1 if repeated else n, m)


def check_work(n: int, m: int, repeated: bool, passes: int = 1) -> None:
    """Refuse a direct sum that visits each tuple `passes` times, if that is too
    much."""
    tuples = tuple_count(n, m, repeated)
    if (
        tuples * passes <= MAX_EVALUATIONS
        and tuple_count(n - 1 + repeated, m - 1, repeated) <= _MAX_RANK
    ):
        return
    times = (
        f", each visited {passes:,} times (for resamples and argument orders)"
        if passes > 1
        else ""
    )
    smooth = (
        ", or declare a smooth kernel with Custom(..., smooth=True)" if m == 2 else ""
    )
    raise InputError(
        f"n = {n:,} observations give {Decimal(tuples):.2e} tuples of {m}{times}: "
        f"past the limit of {MAX_EVALUATIONS:.1e} kernel evaluations, and of "
        f"{_MAX_RANK:.1e} tuples of {m - 1}. Use "
        'estimate(..., method="incomplete", n_terms=...), an unbiased average over '
        f"random tuples{smooth}."
    )


def _unrank(ranks: Array, length: int, n: int, repeated: bool) -> list[Array]:
    """The ascending positions of the tuples of this length with these colexicographic
    ranks."""
    positions = []
    for k in range(length, 1, -1):
        binomials = np.array(
            [min(math.comb(j, k), 2**31 - 1) for j in range(n + length)], np.int32
        )
        slot = (
            jnp.searchsorted(
                binomials, ranks, side="right", method="scan_unrolled"
            ).astype(np.int32)
            - 1
        )
        ranks = ranks - jnp.asarray(binomials)[slot]
        positions.append(slot - (k - 1) * repeated)
    return [ranks, *reversed(positions)]


def _sum_row(
    sums_of: "CombinationSums",
    sample: Sample,
    deleting: bool | None,
    x: Array,
    counts: Array,
    weights: Array,
) -> tuple[Array, Array]:
    """For one row of `sample`: the weighted sum over all tuples and, unless `deleting`
    is None, each part in it."""
    kernel = sums_of.kernel
    m = sums_of.order
    n = len(x)
    repeated = sample.pairs_with_itself
    prefixes = tuple_count(n - 1 + repeated, m - 1, repeated)
    tile, block = tuple_tile(
        n,
        prefixes,
        math.prod(sample.total_mass.shape[:-1] or sample.x.shape[:-1]),
        sample.budget,
    )
    extent = jnp.where(counts > 0, jnp.arange(1, n + 1, dtype=np.int32), 0).max()
    tiled = [pad_last(a, 0, -n % tile).reshape(-1, tile) for a in (x, counts * weights)]
    starts = jnp.arange(0, n, tile, dtype=np.int32)
    wants_parts = deleting is not None
    zero = jnp.zeros((), x.dtype)

    def unless_idle(
        needed: Array, then: Callable[[], T], otherwise: Callable[[], T]
    ) -> T:
        """Idle steps add nothing. A CPU skips them; an accelerator would wait on the
        host to ask."""
        return if_any(needed, then, otherwise) if sample.budget is None else then()

    def factor(position: Array, run: Array) -> Array:
        """What one more member at `position` multiplies the weight by, after `run`
        others there."""
        return (
            weights[position] * (counts[position] - sample.unbiased * run) / (run + 1)
        )

    def is_given(position: Array, run: Array) -> Array:
        """The chance that this member is one given observation (for deletion: its first
        occurrence)."""
        chance = 1 / or_one(counts[position])
        return (
            chance * (1 - chance) ** run if deleting and not sample.unbiased else chance
        )

    def visit(first_rank: Array) -> tuple[Array, Array]:
        ranks = first_rank + jnp.arange(block, dtype=np.int32)
        positions = _unrank(jnp.minimum(ranks, prefixes - 1), m - 1, n, repeated)
        runs = [jnp.zeros(block, x.dtype)]
        for k in range(1, m - 1):
            runs.append(jnp.where(positions[k] == positions[k - 1], runs[-1] + 1, 0))
        weight = math.prod(
            map(factor, positions, runs), start=(ranks < prefixes).astype(x.dtype)
        )
        values = [x[position] for position in positions]
        top = positions[-1]

        def meet(start: Array, last: Array, mass: Array) -> tuple[Array, Array]:
            later = (start + jnp.arange(tile, dtype=np.int32))[:, None] > top
            terms = jnp.where(
                later, kernel(*(v[None, :] for v in values), last[:, None]), 0
            )
            return matmul(mass, terms), matmul(
                terms, weight
            ) * mass if wants_parts else zero

        def step(sums: jax.Array, item: tuple[Array, ...]) -> tuple[jax.Array, Array]:
            nothing = (
                jnp.zeros_like(sums),
                jnp.zeros(tile, x.dtype) if wants_parts else zero,
            )
            needed = (item[0] + tile > top[0]) & (item[0] < extent)
            more, by_last = jax.checkpoint(
                lambda: unless_idle(needed, lambda: meet(*item), lambda: nothing)
            )()
            return sums + more, by_last

        sums, by_last = lax.scan(step, jnp.zeros(block, x.dtype), (starts, *tiled))
        again = (
            factor(top, runs[-1] + 1) * kernel(*values, values[-1]) * weight
            if repeated
            else zero
        )
        sums = sums * weight + again
        if not wants_parts:
            return sums.sum(), zero
        parts = jnp.divide(by_last.reshape(-1)[:n], or_one(counts))
        for position, run in zip(positions, runs, strict=True):
            parts = parts.at[position].add(sums * is_given(position, run))
        return sums.sum(), parts.at[top].add(again * is_given(top, runs[-1] + 1))

    no_parts = jnp.zeros(n, x.dtype) if wants_parts else zero

    @jax.checkpoint
    def visit_if_present(first_rank: Array) -> tuple[Array, Array]:
        present = _unrank(first_rank, m - 1, n, repeated)[-1] < extent
        return unless_idle(present, lambda: visit(first_rank), lambda: (zero, no_parts))

    def next_block(parts: jax.Array, first_rank: Array) -> tuple[jax.Array, Array]:
        total, more = visit_if_present(first_rank)
        return parts + more, total

    parts, totals = lax.scan(
        next_block, no_parts, jnp.arange(0, prefixes, block, dtype=np.int32)
    )
    return totals.sum(), parts


@dataclasses.dataclass(frozen=True)
class CombinationSums:
    """Needs JAX input."""

    kernel: Callable[..., Array]
    order: int

    def average(self, sample: Sample) -> Array:
        return self._sum(sample, None)[0] / generating.tuple_weight(sample, self.order)

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        total, parts = self._sum(sample, deleting)
        weight = generating.tuple_weight(sample, self.order)
        inclusion = generating.inclusion(sample, self.order, deleting)
        return Parts(total / weight, parts / weight[..., None], inclusion)

    def _sum(self, sample: Sample, deleting: bool | None) -> tuple[Array, Array]:
        counts = (
            jnp.ones(sample.length, sample.x.dtype)
            if sample.float_counts is None
            else sample.float_counts
        )
        weights = generating.scaled_weights(sample, self.order)
        return rowwise(
            functools.partial(_sum_row, self, sample, deleting),
            sample.x,
            counts,
            weights,
        )
