"""The Gini of traced groups, from one sort by group and value and sums by segment.

It pads nothing, and compiles one program whatever the groups' sizes may be.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._families.spacings import GiniKernel
from npri_jax._numerics.backend import Array, cast_like, stop_gradient
from npri_jax._numerics.control import rowwise
from npri_jax._numerics.elementary import or_one, reinterpret
from npri_jax._run.thresholds import ceiling_division
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import sort_key
from npri_jax._shortcuts.checked import Checked, bad_as_infinite

_STRETCH = 64
"""The most terms that are added one after another."""


class _Ranks(NamedTuple):
    """The rows, in the order of their groups and then of their values."""

    codes: Integer[jax.Array, " n"]
    keys: Integer[jax.Array, " n"]
    starts: Integer[jax.Array, " groups"]
    """By group. The last group holds the rows that are in none."""
    stops: Integer[jax.Array, " groups"]

    @property
    def positions(self) -> Integer[jax.Array, " n"]:
        return lax.iota(np.int32, len(self.codes))

    @property
    def below(self) -> Integer[jax.Array, " n"]:
        """How many of its group come before each row."""
        return self.positions - self.starts[self.codes]

    @property
    def after(self) -> Integer[jax.Array, " n"]:
        """How many of its group come after it."""
        return self.stops[self.codes] - 1 - self.positions


def _totals(terms: Float[Array, " n"], ranks: _Ranks) -> Float[Array, " groups"]:
    """By group.

    A plain segment sum adds a group's terms in turn, and so leaves a million of them in
    float32 with three digits. Here the rows are cut into stretches, and the part of a
    group that lies in one stretch is summed first. Stretches then merge in levels.
    """
    codes = ranks.codes
    stretch = ranks.positions
    stretches = len(stretch)
    while True:
        stretch = stretch // _STRETCH
        stretches = ceiling_division(stretches, _STRETCH)
        # Both ascend along the rows, so their sum is another number for each part.
        part = codes + stretch
        parts = len(ranks.starts) + stretches - 1
        terms = jnp.zeros(parts, terms.dtype).at[part].add(terms, mode="drop")
        if stretches == 1:
            return terms
        stretch = jnp.zeros(parts, np.int32).at[part].max(stretch, mode="drop")
        codes = lax.iota(np.int32, parts) - stretch


@jax.custom_jvp
def _distances(x: Float[Array, " n"], ranks: _Ranks) -> Float[Array, " groups"]:
    """Σ |x_i - x_j| over each group's pairs. Summed over spacings, nothing cancels."""
    spacings = x - jnp.roll(x, 1)
    # A group's first spacing comes from another group, and has no pair across it.
    pairs_across = cast_like(ranks.below, x) * cast_like(ranks.after + 1, x)
    return _totals(spacings * pairs_across, ranks)


@_distances.defjvp
def _distances_jvp(
    primals: tuple[Float[Array, " n"], _Ranks],
    tangents: tuple[Float[Array, " n"], _Ranks],
) -> tuple[Float[Array, " groups"], Float[Array, " groups"]]:
    """A value's slope is the number of smaller ones less the number of larger ones."""
    x, ranks = primals
    positions = ranks.positions
    starts_tie = (ranks.below == 0) | (ranks.keys != jnp.roll(ranks.keys, 1))
    ends_tie = jnp.roll(starts_tie, -1)
    first_tied = lax.cummax(jnp.where(starts_tie, positions, 0))
    last_tied = lax.cummin(jnp.where(ends_tie, positions, len(x)), reverse=True)
    smaller = ranks.below - (positions - first_tied)
    larger = ranks.after - (last_tied - positions)
    slopes = cast_like(smaller - larger, x)
    return _distances(x, ranks), _totals(slopes * tangents[0], ranks)


def _ranked(
    x: Float[Array, " n"], codes: Integer[Array, " n"], count: int
) -> tuple[_Ranks, Integer[jax.Array, " n"]]:
    """The ranks, and the order of the rows. A bad value is the last of its group."""
    keys = sort_key(bad_as_infinite(x))
    positions = lax.iota(np.int32, len(x))
    operands = jnp.asarray(codes), keys, positions
    codes, keys, order = lax.sort(operands, num_keys=2, is_stable=False)
    sizes = jnp.zeros(count + 1, np.int32).at[codes].add(1)
    stops = jnp.cumsum(sizes, dtype=np.int32)
    return _Ranks(codes, keys, stops - sizes, stops), order


def _of_one_row(
    count: int,
    unbiased: bool,
    is_lenient: bool,
    x: Float[Array, " n"],
    codes: Integer[Array, " n"],
) -> Float[Array, " groups"]:
    ranks, order = _ranked(stop_gradient(x), codes, count)
    n = ranks.stops - ranks.starts
    largest = reinterpret(ranks.keys[jnp.maximum(ranks.stops - 1, 0)], x.dtype)
    checked = Checked.of(largest)
    valid = checked.valid & (n >= 2)

    # Each group is scaled on its own, and an invalid one holds ones.
    ordered = jnp.asarray(x).at[order].get(unique_indices=True)
    scaled = jnp.where(valid[ranks.codes], ordered * checked.inverse[ranks.codes], 1)
    partners = cast_like(n - int(unbiased), x)
    ginis = _distances(scaled, ranks) / or_one(partners * _totals(scaled, ranks))
    ginis = jnp.where(valid, ginis, np.nan)
    if not is_lenient:
        # This adds zero to a valid group, and makes the others' gradients NaN. The last
        # group holds the rows that are in none, whose gradient must stay zero.
        is_harmless = jnp.asarray(valid).at[count].set(True)
        spoiler = jnp.where(is_harmless, cast_like(0, x), np.nan)
        ginis = ginis.at[codes].add(x * spoiler[codes])
    return ginis[:count]


def ginis_by_segment(
    kernel: GiniKernel,
    raw: Sample,
    codes: Integer[Array, " n"],
    count: int,
    omits_nan: bool,
    is_lenient: bool,
) -> Float[Array, "*batch groups"] | None:
    """Of a raw sample that is not negative. It marks what `clean_traced` would."""
    if raw.counts is not None or raw.weights is not None:
        return None
    if omits_nan:
        codes = jnp.where(jnp.isnan(raw.x), count, codes)
    of_one_row = functools.partial(_of_one_row, count, raw.unbiased, is_lenient)
    return rowwise(of_one_row, jnp.asarray(raw.x), codes)
