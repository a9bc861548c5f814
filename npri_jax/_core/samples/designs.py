"""How a sample was drawn: in strata of units, or as its replicate weights tell."""

from __future__ import annotations

import dataclasses
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Integer, Num, Shaped

from npri_jax._base.arrays.last_axis import matmul, pad_last, segment_sum, stable_order
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_traced,
    known_all,
    known_none,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.spans import spans
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.samples.sample import Sample
from npri_jax._stored import stored

Lonely: TypeAlias = Literal["raise", "certainty", "adjust"]

_GLANCE = 256
"""The rows of a host matrix of replicate weights that a check reads at a time. The
first ones nearly always decide."""
_ROUNDED_FACTORS = 0.05
"""Published weights are rounded, so one unit's factors may differ by this fraction of
their range over the replicates. Those of two units differ by about all of it."""


class Strata(NamedTuple):
    """By stratum, in the sample's float type."""

    filled: Float[Array, "*#batch strata"]
    """The units that hold an observation. In a domain, the others count as zeros."""
    size: Float[Array, "*#batch strata"]
    """All its units. An adjusted lone unit gets an empty twin, to centre it on zero."""
    unsampled: Float[Array, "*#batch strata"]
    """The finite-population correction: the fraction that was not drawn."""
    is_lone: Bool[Array, "*#batch strata"]

    @property
    def gain(self) -> Float[Array, "*batch strata"]:
        """n_h / (n_h - 1)."""
        return self.size / or_one(self.size - 1)

    @property
    def df(self) -> Float[Array, "*batch"]:
        """The rank of the variance estimator. For a whole survey, units less strata."""
        xp = namespace(self.size)
        # A stratum's rank is n_h - 1, or its filled units if a domain misses some.
        ranks = xp.clip(self.size - 1, 0, self.filled) * (self.unsampled > 0)
        # The effects sum to zero, which binds the filled units once.
        most = self.filled.sum(-1) - 1
        return xp.maximum(xp.minimum(ranks.sum(-1), most), 1)

    @property
    def lacks_variance(self) -> Bool[Array, "*batch"]:
        """Whether a lone unit was drawn by chance, or fewer than two are filled."""
        is_bare = (self.size == 1) & (self.filled > 0) & (self.unsampled > 0)
        return is_bare.any(-1) | (self.filled.sum(-1) < 2)


@stored
class Units(Tree):
    """A stratified sample of units: clusters or, without them, single observations."""

    units: Integer[Array, " length"]
    """Each position's unit. The units of one stratum are numbered consecutively."""
    strata: Integer[Array, " units"]
    """Each unit's stratum. Some units may have no observations."""
    sizes: Integer[Array, "*batch strata"]
    """Each stratum's number of units in the whole survey.

    Rows of a batch that give weight zero to different units are different surveys. This
    then has the batch's axes too, and `execute` gives each row its own.
    """
    fpc: Shaped[Array, " strata"] | None = None
    """Each stratum's units in the population or, if none passes 1, the part drawn."""
    lonely: Lonely = dataclasses.field(default="raise", metadata=STATIC)
    is_clustered: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether a unit may hold more than one observation."""

    @property
    def length(self) -> int:
        return len(self.units)

    @property
    def stratum_count(self) -> int:
        return self.sizes.shape[-1]

    @property
    def deletes_observations(self) -> bool:
        """Whether deleting a unit only takes one observation away.

        The rest of its stratum gains its weight. That changes no index only if there is
        no other stratum.
        """
        return not self.is_clustered and self.stratum_count == 1

    @property
    def is_without_replacement(self) -> bool:
        """Whether a stratum may vary less than it would if drawn with replacement."""
        return self.fpc is not None or self.lonely == "certainty"

    def with_sizes(self, sizes: Integer[Array, "*batch strata"]) -> Self:
        """With these sizes of the strata."""
        # The rule for lone units changes how resamples are drawn, so it is dropped
        # where there are known to be none.
        may_be_lone = is_traced(sizes) or bool((sizes == 1).any())
        lonely = self.lonely if may_be_lone else "raise"
        return dataclasses.replace(self, sizes=sizes, lonely=lonely)

    def take(self, positions: Integer[Array, " chosen"]) -> Units:
        """For the sample at these positions, which may run into its padding."""
        return dataclasses.replace(self, units=_taken(self.units, positions))

    def padded(self, length: int) -> Self:
        if length == self.length:
            return self
        units = pad_last(self.units, 0, length - self.length)
        return dataclasses.replace(self, units=units)

    def compacted(self) -> Self:
        """Without the units that a small domain misses, so that its cost is its own."""
        if not on_host(self) or len(self.units) >= len(self.strata):
            return self
        order = stable_order(self.units)
        ranked = self.units[order]
        units = np.empty(self.length, np.int32)
        is_first = np.diff(ranked, prepend=-1) != 0
        units[order] = np.cumsum(is_first) - 1
        strata = self.strata[ranked[is_first]]
        return dataclasses.replace(self, units=units, strata=strata)

    def by_unit(
        self,
        values: Num[Array, "... length"],
        counts: Num[Array, "... length"] | None = None,
    ) -> Num[Array, "... units"]:
        """The units' totals of values by position, each taken `counts` times."""
        values = values if counts is None else values * counts
        units = self.padded(values.shape[-1]).units
        return segment_sum(values, units, len(self.strata))

    def by_stratum(
        self, values: Num[Array, "*batch units"]
    ) -> Num[Array, "*batch strata"]:
        """The strata's totals of values by unit."""
        return segment_sum(values, self.strata, self.stratum_count)

    def present(self, sample: Sample) -> Float[Array, "*batch units"]:
        """By unit, 1 if it holds an observation and otherwise 0."""
        return cast_like(self.by_unit(sample.every_count) > 0, sample.x)

    def counted(self, present: Float[Array, "*batch units"]) -> Strata:
        """The strata, where these units hold an observation."""
        xp = namespace(present)
        filled = self.by_stratum(present)
        size = xp.maximum(cast_like(self.sizes, filled), filled)
        unsampled = xp.ones_like(filled)
        if self.fpc is not None:
            fpc = cast_like(self.fpc, filled)
            are_sizes = (fpc > 1).any()
            sampled = xp.where(are_sizes, size / or_one(fpc), fpc)
            unsampled = xp.maximum(unsampled - sampled, 0)
        is_lone = size == 1
        if self.lonely == "certainty":
            unsampled = xp.where(is_lone, 0, unsampled)
        if self.lonely == "adjust":
            size = xp.where(is_lone, 2, size)
        return Strata(filled, size, unsampled, is_lone)

    def central_sums(
        self,
        totals: Float[Array, "*#batch units"],
        times: Float[Array, "*#batch units"],
        size: Float[Array, "*#batch strata"],
        power: int = 2,
    ) -> Float[Array, "*#batch strata"]:
        """By stratum, Σ (total - mean)^power over `size` units.

        Unit g is taken `times[g]` times, and the rest have a total of zero.
        """
        centre = self.by_stratum(times * totals) / or_one(size)
        deviations = totals - centre[..., self.strata]
        zeros = size - self.by_stratum(times)
        return self.by_stratum(times * deviations**power) + zeros * (-centre) ** power


class EqualClusters(Units):
    """One stratum of clusters that have one size, and lie one after the other."""

    @classmethod
    def of(cls, n: int, size: int) -> Self:
        count = n // size
        units = np.arange(n, dtype=np.int32) // size
        strata = np.zeros(count, np.int32)
        return cls(units, strata, np.array([count], np.int32), is_clustered=size > 1)

    @property
    def size(self) -> int:
        return self.length // len(self.strata)

    def take(self, positions: Integer[Array, " chosen"]) -> Units:
        """In another order, they are units like any others."""
        units = _taken(self.units, positions)
        return Units(units, self.strata, self.sizes, is_clustered=self.is_clustered)


@stored
class Replicates(Tree):
    """Replicate weights, whose variance is Σ scales[r] (r's estimate - a centre)²."""

    weights: Shaped[Array, "rows replicates"]
    """(rows, replicates). It may be large, and is never copied."""
    base: Float[Array, " rows"]
    """The full-sample weights of those rows, on the scale of the replicates."""
    scales: Float[Array, " replicates"]
    df: Float[Array, ""]
    rows: Integer[Array, " length"] | None = None
    """Each position's row, if they are not the same."""
    mse: bool = dataclasses.field(default=True, metadata=STATIC)
    """Whether the centre is the estimate, and not the replicates' mean."""
    is_jackknife: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the user has said that the replicates delete units."""
    looks_like_jackknife: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether they are of no stated kind, and have the large scales of a jackknife."""

    @property
    def moves_little(self) -> bool:
        """Whether they pass too few values near a quantile to show its error."""
        return self.is_jackknife or self.looks_like_jackknife

    @property
    def length(self) -> int:
        return len(self.base if self.rows is None else self.rows)

    def take(self, positions: Integer[Array, " chosen"]) -> Self:
        rows = self.rows
        if rows is None:
            rows = np.arange(len(self.base), dtype=np.int32)
        return dataclasses.replace(self, rows=_taken(rows, positions))

    def padded(self, length: int) -> Self:
        return self if length == self.length else self.take(np.arange(length))

    def compacted(self) -> Self:
        return self

    def _at(
        self, sample: Sample, positions: Integer[Array, "*shape"]
    ) -> tuple[Float[Array, "*shape replicates"], Float[Array, "*shape"]]:
        """The replicate weights and the full-sample ones, at these positions."""
        xp = namespace(sample.x, positions)
        rows = positions if self.rows is None else _taken(self.rows, positions)
        weights = xp.take(self.weights, rows, axis=0, mode="clip")
        base = xp.take(self.base, rows, axis=0, mode="clip")
        return cast_like(weights, sample.x), cast_like(base, sample.x)

    def has_estimate(
        self, sample: Sample, least: int
    ) -> Bool[Array, "*batch replicates"]:
        """By replicate, whether it keeps `least` observations, not all of them zero."""
        xp = namespace(sample.x)
        size = nonzero = xp.zeros((), sample.x.dtype)
        every_count = sample.every_count
        for span in spans(sample.length, sample.x, _GLANCE):
            weights, _ = self._at(sample, np.arange(span.start, span.stop))
            is_kept = cast_like(weights != 0, sample.x)
            counts = every_count[..., span]
            size = size + matmul(counts, is_kept)
            nonzero = nonzero + matmul(counts * (sample.x[..., span] != 0), is_kept)
            has_estimate = (size >= least) & (nonzero > 0)
            if known_all(has_estimate):
                break
        return has_estimate

    def is_one_unit(self, sample: Sample) -> Bool[Array, "*batch"]:
        """By row, whether each replicate multiplies all its weights by one factor.

        The members of one cluster move together in that way. An index does not see it,
        so its variance would be zero. Factors that never change mark units that were
        sure to be drawn, for which zero is right.
        """
        xp = namespace(sample.x)
        is_present = sample.every_count > 0

        def factors(
            positions: Integer[Array, "*shape"],
        ) -> Float[Array, "*shape replicates"]:
            weights, base = self._at(sample, positions)
            return stop_gradient(weights / or_one(base)[..., None])

        first = factors(xp.argmax(is_present, axis=-1))
        tolerance = _ROUNDED_FACTORS * (first.max(-1) - first.min(-1))
        # So far, whether the first observation's factors change at all.
        is_one = tolerance > _ROUNDED_FACTORS**2 * xp.abs(first).max(-1)
        for span in spans(sample.length, sample.x, _GLANCE):
            others = factors(np.arange(span.start, span.stop))
            gaps = xp.abs(others - first[..., None, :]).max(-1)
            widest = xp.where(is_present[..., span], gaps, 0).max(-1)
            is_one = is_one & (widest <= tolerance)
            if known_none(is_one):
                break
        return is_one


def _taken(
    values: Shaped[Array, " _"], positions: Integer[Array, "*shape"]
) -> Shaped[Array, "*shape"]:
    return namespace(values, positions).take(values, positions, mode="clip")


Survey: TypeAlias = Units | Replicates
