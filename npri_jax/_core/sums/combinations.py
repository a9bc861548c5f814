"""The sum over every tuple, for any kernel and any m, in bounded memory.

A tuple is a prefix of m - 1 ascending positions, and a last position after them. The
prefixes are numbered in colexicographic order, which sorts them by their top position.
An outer loop turns a block of those numbers, or ranks, into prefixes. An inner loop
pairs the block with one tile of last positions at a time, as a dense matrix.

The prefixes of a block end near the same position, so little of that matrix is masked.
The cost of unranking and gathering is spread over all the tiles.
"""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, Shaped

from npri_jax._base.arrays.control import if_any, rowwise
from npri_jax._base.arrays.last_axis import matmul, pad_last
from npri_jax._base.arrays.library import Array, T
from npri_jax._base.arrays.varying import scan
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.target import (
    Target,
    compiled_target,
)
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import Parts, generating

MAX_EVALUATIONS = 2**35
"""About 3.4e10 kernel evaluations: tens of seconds on a CPU."""

_LARGEST_INT32 = 2**31 - 1
_MAX_RANK = 2**31 - 2**12
"""Ranks are int32, and the last block runs a little past the last prefix."""


def tuple_count(n: int, m: int, repeated: bool) -> int:
    """Subsets of m positions out of n, or multisets if positions can repeat."""
    return math.comb(n + m - 1 if repeated else n, m)


def _prefix_count(n: int, m: int, repeated: bool) -> int:
    # A prefix can end at the last position only if the tuple may repeat that one.
    positions = n if repeated else n - 1
    return tuple_count(positions, m - 1, repeated)


def check_work(n: int, m: int, repeated: bool, passes: int = 1) -> None:
    """Refuse a direct sum that visits each tuple `passes` times, if that is too
    much."""
    tuples = tuple_count(n, m, repeated)
    is_affordable = tuples * passes <= MAX_EVALUATIONS
    if is_affordable and _prefix_count(n, m, repeated) <= _MAX_RANK:
        return

    visits = ""
    if passes > 1:
        visits = f", each visited {passes:,} times (for resamples and argument orders)"
    smooth = ""
    if m == 2:
        smooth = ", or declare a smooth kernel with Custom(..., smooth=True)"
    # A Decimal, since the count can be too large for a float.
    raise InputError(
        f"n = {n:,} observations give {Decimal(tuples):.2e} tuples of {m}{visits}: "
        f"past the limit of {MAX_EVALUATIONS:.1e} kernel evaluations, and of "
        f"{_MAX_RANK:.1e} tuples of {m - 1}. Use "
        'estimate(..., method="incomplete", n_terms=...), an unbiased average over '
        f"random tuples{smooth}."
    )


def _unrank(
    ranks: Integer[Array, "*shape"], members: int, n: int, repeated: bool
) -> list[Integer[Array, "*shape"]]:
    """The ascending positions of the tuples that have these colexicographic ranks.

    The rank of c₁ < c₂ < ⋯ is Σ C(c_k, k). So the top position is the largest c whose
    binomial fits in the rank, and the rest follow from what is left.
    """
    from_the_top = []
    for k in range(members, 1, -1):
        binomials = np.array(
            [min(math.comb(c, k), _LARGEST_INT32) for c in range(n + members)], np.int32
        )
        fitting = jnp.searchsorted(
            binomials, ranks, side="right", method="scan_unrolled"
        )
        position = fitting.astype(np.int32) - 1
        ranks = ranks - jnp.asarray(binomials)[position]
        # A multiset is ranked as the set in which its k-th member has moved up by k -
        # 1.
        from_the_top.append(position - (k - 1) if repeated else position)
    return [ranks, *reversed(from_the_top)]


class _Prefixes(NamedTuple):
    """A block of prefixes. Each list has an array for each of the m - 1 members."""

    positions: list[Integer[Array, " block"]]
    runs: list[Float[Array, " block"]]
    """How many earlier members have the same position."""
    values: list[Float[Array, " block"]]
    weight: Float[Array, " block"]
    """It is 0 past the last prefix."""


class _RowSum:
    """The weighted sum of the kernel over the tuples of one row.

    Each method that adds up gives a pair: a sum, and the parts of the positions in it.
    Unless the parts are wanted, a scalar zero stands in their place.
    """

    def __init__(
        self,
        sums: "CombinationSums",
        sample: Sample,
        x: Float[Array, " length"],
        counts: Float[Array, " length"],
        weights: Float[Array, " length"],
        *,
        wants_parts: bool,
        deleting: bool,
    ) -> None:
        self.kernel = sums.kernel
        self.m = sums.order
        self.x = x
        self.counts = counts
        self.weights = weights
        self.wants_parts = wants_parts
        self.deleting = deleting
        self.distinct = sample.unbiased
        self.repeated = sample.pairs_with_itself

        self.length = len(x)
        self.prefix_count = _prefix_count(self.length, self.m, self.repeated)
        rows = math.prod(sample.total_mass.shape[:-1] or sample.x.shape[:-1])
        self.tile, self.block = compiled_target().thresholds.tuple_tile(
            self.length, self.prefix_count, rows
        )
        # Every position from this one on is absent, as padding is.
        after_each = jnp.arange(1, self.length + 1, dtype=np.int32)
        self.extent = jnp.where(counts > 0, after_each, 0).max()

        self.tiled_values = self._in_tiles(x)
        self.tiled_masses = self._in_tiles(counts * weights)
        self.tile_starts = jnp.arange(0, self.length, self.tile, dtype=np.int32)
        self.zero = jnp.zeros((), x.dtype)

    def over_all_tuples(self) -> tuple[Float[Array, ""], Float[Array, "..."]]:
        no_parts = self._no_parts(self.length)

        # A gradient would otherwise keep every term in memory.
        @jax.checkpoint
        def visit(
            first_rank: Integer[Array, ""],
        ) -> tuple[Float[Array, ""], Float[Array, "*parts"]]:
            lowest_top = _unrank(first_rank, self.m - 1, self.length, self.repeated)[-1]
            return self._if_needed(
                lowest_top < self.extent,
                lambda: self._over_block(first_rank),
                lambda: (self.zero, no_parts),
            )

        def add_block(
            parts: Float[jax.Array, "*parts"], first_rank: Integer[Array, ""]
        ) -> tuple[Float[jax.Array, "*parts"], Float[Array, ""]]:
            total, more_parts = visit(first_rank)
            return parts + more_parts, total

        first_ranks = jnp.arange(0, self.prefix_count, self.block, dtype=np.int32)
        parts, totals = scan(add_block, no_parts, first_ranks)
        return totals.sum(), parts

    def _over_block(
        self, first_rank: Integer[Array, ""]
    ) -> tuple[Float[Array, ""], Float[Array, "..."]]:
        prefixes = self._prefixes(first_rank)
        by_prefix, by_last = self._over_later_positions(prefixes)

        # The last member may also share the prefix's top position.
        top = prefixes.positions[-1]
        top_run = prefixes.runs[-1] + 1
        repeating_top = self.zero
        if self.repeated:
            terms = self.kernel(*prefixes.values, prefixes.values[-1])
            repeating_top = self._member_weight(top, top_run) * terms * prefixes.weight
        by_prefix = by_prefix * prefixes.weight + repeating_top
        if not self.wants_parts:
            return by_prefix.sum(), self.zero

        parts = jnp.divide(by_last, or_one(self.counts))
        for position, run in zip(prefixes.positions, prefixes.runs, strict=True):
            parts = parts.at[position].add(
                by_prefix * self._chance_of_given(position, run)
            )
        parts = parts.at[top].add(repeating_top * self._chance_of_given(top, top_run))
        return by_prefix.sum(), parts

    def _prefixes(self, first_rank: Integer[Array, ""]) -> _Prefixes:
        ranks = first_rank + jnp.arange(self.block, dtype=np.int32)
        valid_ranks = jnp.minimum(ranks, self.prefix_count - 1)
        positions = _unrank(valid_ranks, self.m - 1, self.length, self.repeated)

        runs = [jnp.zeros(self.block, self.x.dtype)]
        for earlier, later in itertools.pairwise(positions):
            runs.append(jnp.where(later == earlier, runs[-1] + 1, 0))

        exists = (ranks < self.prefix_count).astype(self.x.dtype)
        weight = math.prod(map(self._member_weight, positions, runs), start=exists)
        values = [self.x[position] for position in positions]
        return _Prefixes(positions, list(runs), values, weight)

    def _over_later_positions(
        self, prefixes: _Prefixes
    ) -> tuple[Float[Array, " block"], Float[Array, "..."]]:
        """The sums by prefix, which lack its weight, and those by last position."""
        top = prefixes.positions[-1]

        def over_tile(
            start: Integer[Array, ""],
            values: Float[Array, " tile"],
            masses: Float[Array, " tile"],
        ) -> tuple[Float[Array, " prefixes"], Float[Array, "*parts"]]:
            last = start + jnp.arange(self.tile, dtype=np.int32)
            prefix_values = [member[None, :] for member in prefixes.values]
            terms = self.kernel(*prefix_values, values[:, None])
            terms = jnp.where(last[:, None] > top, terms, 0)
            by_prefix = matmul(masses, terms)
            if not self.wants_parts:
                return by_prefix, self.zero
            return by_prefix, matmul(terms, prefixes.weight) * masses

        def add_tile(
            sums: Float[jax.Array, " prefixes"], tile: tuple[Shaped[Array, "..."], ...]
        ) -> tuple[Float[jax.Array, " prefixes"], Float[Array, "*parts"]]:
            start, values, masses = tile
            nothing = jnp.zeros_like(sums), self._no_parts(self.tile)
            is_needed = (start + self.tile > top[0]) & (start < self.extent)

            @jax.checkpoint
            def visit() -> tuple[Float[Array, " prefixes"], Float[Array, "*parts"]]:
                return self._if_needed(
                    is_needed, lambda: over_tile(start, values, masses), lambda: nothing
                )

            more_sums, by_last = visit()
            return sums + more_sums, by_last

        tiles = self.tile_starts, self.tiled_values, self.tiled_masses
        by_prefix, by_last = scan(add_tile, jnp.zeros(self.block, self.x.dtype), tiles)
        return by_prefix, by_last.reshape(-1)[: self.length]

    def _member_weight(
        self, position: Integer[Array, " block"], run: Float[Array, " block"]
    ) -> Float[Array, " block"]:
        """What a member at `position` multiplies the weight by, after `run` others
        there.

        Over r members these factors make C(c, r) w^r, or (c w)^r / r! with replacement.
        """
        choices = self.counts[position]
        if self.distinct:
            choices = choices - run
        return self.weights[position] * choices / (run + 1)

    def _chance_of_given(
        self, position: Integer[Array, " block"], run: Float[Array, " block"]
    ) -> Float[Array, " block"]:
        """The chance that this member is one given observation of those at
        `position`."""
        chance = 1 / or_one(self.counts[position])
        if self.deleting and not self.distinct:
            # A tuple counts once, so none of the earlier members may be that one.
            return chance * (1 - chance) ** run
        return chance

    def _if_needed(
        self,
        is_needed: Bool[Array, ""],
        then: Callable[[], T],
        otherwise: Callable[[], T],
    ) -> T:
        """Skip a step that would add nothing, if that saves time.

        An accelerator would have to wait for the host at every branch.
        """
        if compiled_target() is Target.ACCELERATOR:
            return then()
        return if_any(is_needed, then, otherwise)

    def _in_tiles(self, values: Float[Array, " length"]) -> Float[Array, "tiles tile"]:
        return pad_last(values, 0, -self.length % self.tile).reshape(-1, self.tile)

    def _no_parts(self, length: int) -> Float[jax.Array, "..."]:
        return jnp.zeros(length, self.x.dtype) if self.wants_parts else self.zero


@dataclasses.dataclass(frozen=True)
class CombinationSums:
    """The `Sums` of any kernel, by visiting every tuple. It needs JAX input."""

    kernel: Callable[..., Array]
    order: int

    def average(self, sample: Sample) -> Float[Array, "*batch"]:
        total, _ = self._sum(sample, wants_parts=False, deleting=False)
        return total / generating.tuple_weight(sample, self.order)

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        total, parts = self._sum(sample, wants_parts=True, deleting=deleting)
        weight = generating.tuple_weight(sample, self.order)
        inclusion = generating.inclusion(sample, self.order, deleting)
        return Parts(total / weight, parts / weight[..., None], inclusion)

    def _sum(
        self, sample: Sample, *, wants_parts: bool, deleting: bool
    ) -> tuple[Float[Array, "*batch"], Float[Array, "..."]]:
        def of_row(
            x: Float[Array, " length"],
            counts: Float[Array, " length"],
            weights: Float[Array, " length"],
        ) -> tuple[Float[Array, ""], Float[Array, "*parts"]]:
            row = _RowSum(
                self,
                sample,
                x,
                counts,
                weights,
                wants_parts=wants_parts,
                deleting=deleting,
            )
            return row.over_all_tuples()

        counts = sample.float_counts
        if counts is None:
            counts = jnp.ones(sample.length, sample.x.dtype)
        weights = generating.scaled_weights(sample, self.order)
        return rowwise(of_row, sample.x, counts, weights)
