"""Samples in order of rank, with the mass on either side of each position.

The formulas of `rank_values` and `rank_slopes` need no more, and so serve the rows of a
batch and the groups of one vector alike.
"""

from __future__ import annotations

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer, Num

from npri_jax._backends.common.runs import sums_around_ties
from npri_jax._backends.common.thresholds import LARGEST_FUSED_ORDER
from npri_jax._base.arrays.library import Array, cast_like, stop_gradient
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import of_sort_key, unpermuted
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.curve import Band


class Ranked(abc.ABC):
    """Samples in the order of their values, or of some other ranks.

    An array here has a place for each position, or broadcasts as if it had.
    """

    rows: Sample
    order: Integer[Array, "*batch length"]
    """Where each position came from."""
    keys: list[Array]
    """Those that it was sorted by. Tied positions agree in all."""
    before: Float[Array, "*#batch length"]
    """The mass of the earlier positions of the same sample."""
    after: Float[Array, "*#batch length"]
    mass: Float[Array, "*#batch #length"]
    spacings: Float[Array, "*batch length"]
    """From each value down to the one before, or from a sample's first to zero."""
    means: Float[Array, "..."]
    """By sample, as the next is."""
    is_constant: Bool[Array, "..."]

    @abc.abstractmethod
    def sums(self, *terms: Float[Array, "*batch length"]) -> list[Array]:
        """By sample."""

    @abc.abstractmethod
    def each(self, by_sample: Float[Array, "..."]) -> Float[Array, "*batch #length"]:
        """For each position, its sample's."""

    def totals(
        self, *terms: Float[Array, "*batch length"]
    ) -> list[Float[Array, "*batch #length"]]:
        """At each position, the sums over its sample."""
        return list(map(self.each, self.sums(*terms)))

    @property
    def mean(self) -> Float[Array, "*batch #length"]:
        return self.each(self.means)

    def weighted(self, terms: Float[Array, "..."]) -> Float[Array, "..."]:
        masses = self.rows.masses
        return terms if masses is None else terms * masses

    def around_ties(
        self,
    ) -> tuple[Float[Array, "*batch length"], Float[Array, "*batch length"]]:
        """The mass of the lower ranks, and that of the higher ones."""
        tied_before, tied_after = sums_around_ties(self.rows.every_mass, self.keys)
        # These differences can round to a little below zero.
        below = jnp.maximum(self.before - tied_before, 0)
        return below, jnp.maximum(self.after - tied_after, 0)

    def partners(self) -> Float[Array, "*#batch #length"]:
        """The mass that an observation is paired with."""
        rows = self.rows
        if not rows.unbiased or rows.weights is None:
            return self.mass - int(rows.unbiased)
        # The whole less its own weight would cancel, if that is nearly all.
        return self.before + self.after + (rows.every_mass - rows.weights)

    def in_place(
        self, values: Float[Array, "*batch length"]
    ) -> Float[Array, "*batch length"]:
        """Back in the order of the input."""
        return unpermuted(values, self.order)


@jax.custom_jvp
def _from_keys(
    gathered: Float[Array, "*shape"], keys: Integer[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The sorted values, read from their keys, so that only a derivative gathers them.

    If nothing else needs the permutation, the sort then does not carry it.
    """
    return of_sort_key(keys, gathered.dtype)


_from_keys.defjvps(lambda tangent, *_: tangent, None)


def sorted_by(
    keys: list[Num[Array, "*batch length"]], sample: Sample, is_by_value: bool
) -> tuple[list[Array], Integer[Array, "*batch length"], Sample]:
    """The keys in their order, the permutation to it, and the sample after that.

    `is_by_value` says that the last key is the `sort_key` of the values.
    """
    places = lax.broadcasted_iota(np.int32, sample.x.shape, sample.x.ndim - 1)
    operands = list(map(jnp.asarray, [*keys, places]))
    *sorted_keys, order = lax.sort(operands, num_keys=len(keys), is_stable=False)

    def moved(values: Num[Array, "... length"] | None) -> Array | None:
        if values is None:
            return None
        whole = jnp.broadcast_to(values, order.shape)
        return jnp.take_along_axis(whole, order, -1, mode="promise_in_bounds")

    x, counts, weights = map(moved, (sample.x, sample.counts, sample.weights))
    assert x is not None
    if is_by_value:
        x = _from_keys(x, sorted_keys[-1])
    rows = Sample(x, counts, weights, unbiased=sample.unbiased, repeats=sample.repeats)
    return list(sorted_keys), order, rows


def has_rank_formulas(kernel: SpacingKernel, sample: Sample) -> bool:
    """Distinct observations of unequal weight have them only for pairs."""
    are_alike = sample.weights is None or not sample.unbiased
    return kernel.order == 2 or (are_alike and kernel.order <= LARGEST_FUSED_ORDER)


def part_within(
    band: Band | None,
    below: Float[Array, "*#shape"],
    above: Float[Array, "*#shape"],
    mass: Float[Array, "*#shape"],
) -> Float[Array, "*#shape"]:
    """Of a block with so much mass on each side, the fraction that lies in a band."""
    if band is None:
        return jnp.ones_like(below)
    start = band.low * mass
    stop = band.high * mass
    through = mass - above
    # The first and last blocks reach past the curve's ends, so that slopes in an edge
    # that lies there are one-sided.
    lower = jnp.where(below > 0, below, -mass)
    upper = jnp.where(above > 0, through, 2 * mass)
    overlap = jnp.clip(upper, start, stop) - jnp.clip(lower, start, stop)
    smooth = overlap / or_one(through - below)

    # That quotient would round away a small mass, so a block wholly inside gives 1. As
    # in `LorenzCurve.overlaps`, a sliver that is only rounding gives 0.
    is_whole = (
        (below >= start) & (through <= stop) & ((band.high == 1) | (below < stop))
    )
    rounding = mass * (4 * float(np.finfo(below.dtype).eps))
    cut = smooth * cast_like(overlap > rounding, smooth)
    exact = jnp.where(is_whole, 1, cut)
    return stop_gradient(exact) + (smooth - stop_gradient(smooth))
