"""The indices of rank of all the groups, from one sort by group and then by rank."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from npri_jax._backends.common.groups.cleaning import Grouped, after_cleaning
from npri_jax._backends.common.groups.programs import GroupProgram
from npri_jax._backends.common.groups.segments import ByGroup, sums_before
from npri_jax._backends.common.ranked import (
    Ranked,
    has_rank_formulas,
    pair_slopes,
    part_within,
    quantile_slopes,
    share_slopes,
    sorted_by,
    spacing_slopes,
)
from npri_jax._families.concentration import RankConcentration
from npri_jax._families.quantiles import QuantileQuotient, cut_rounding
from npri_jax._families.shares import Shares
from npri_jax._families.spacings import SpacingKernel
from npri_jax._numerics.arrays import shift_right
from npri_jax._numerics.backend import Array, cast_like
from npri_jax._numerics.bernstein import draw_average
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.spans import in_span
from npri_jax._protocol.functional import Functional
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import sort_key


class _RankedGroups(Ranked):
    def __init__(self, grouped: Grouped, by: str | None = None) -> None:
        rows = grouped.rows
        ranks = rows.x if by is None else rows.covariates[by]
        keys = [grouped.groups.codes, sort_key(ranks)]
        (codes, key), self.order, self.rows = sorted_by(keys, rows)
        self.grouped = grouped
        self.groups = ByGroup(codes, grouped.groups.count)
        self.is_first = codes != jnp.pad(codes[:-1], (1, 0), constant_values=-1)
        self.differs = self.is_first[1:] | (key[1:] != key[:-1])
        self.mass = self.groups.each(grouped.mass)
        self.mean = self.groups.each(grouped.mean)

        masses = self.rows.masses
        if masses is None:
            sizes = jnp.zeros(self.groups.count, np.int32).at[codes].add(1)
            stops = jnp.cumsum(sizes, dtype=np.int32)
            places = jnp.arange(rows.length, dtype=np.int32)
            self.before = cast_like(places - self.groups.each(stops - sizes), rows.x)
            self.after = cast_like(self.groups.each(stops) - 1 - places, rows.x)
        else:
            both_ways = (jnp.stack([a, a[::-1]]) for a in (masses, codes))
            self.before, backwards = sums_before(*both_ways)
            self.after = backwards[::-1]

    def totals(self, *terms: Float[Array, " n"]) -> list[Float[Array, " n"]]:
        return self.groups.totals_by_row(*terms)

    def spacings(self) -> Float[Array, " n"]:
        """From each value down to the one before, or from a group's first to zero."""
        x = self.rows.x
        return x - jnp.where(self.is_first, 0, shift_right(x))

    def over_pairs(self, terms: Float[Array, " n"]) -> Float[Array, " groups"]:
        """The index of a pair kernel, whose sum over ordered pairs these terms are."""
        partners = jnp.broadcast_to(self.partners(), terms.shape)
        total, pairs = self.groups.totals(terms, self.weighted(partners))
        return total / (2 * or_one(pairs) * self.grouped.mean)


def _program(
    functional: Functional,
    value: Callable[[_RankedGroups], Array],
    slopes: Callable[[_RankedGroups], Array],
) -> GroupProgram:
    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        ranked = _RankedGroups(grouped, functional.needs.order_by)
        return value(ranked), lambda: ranked.in_place(slopes(ranked))

    return after_cleaning(functional, estimates)


def spacings_by_segment(kernel: SpacingKernel, raw: Sample) -> GroupProgram | None:
    """Summed over spacings, nothing cancels."""
    c = kernel.coefficients

    def value(ranked: _RankedGroups) -> Float[Array, " groups"]:
        rows = ranked.rows
        from_here = ranked.after + rows.every_mass
        if kernel.order == 2:
            # The kernel is c₀ min + c₁ |x₁ - x₂|. A value is the least in its pairs
            # with later ones, both ways round, and in those at its own position.
            itself = in_span(rows.weights, slice(None)) * int(rows.unbiased)
            no_lower = 2 * ranked.after + (rows.every_mass - itself)
            minima = ranked.weighted(rows.x * no_lower)
            distances = 2 * ranked.spacings() * ranked.before * from_here
            return ranked.over_pairs(c[0] * minima + c[1] * distances)
        step = int(rows.unbiased)
        size = jnp.maximum(ranked.mass, step * kernel.order)
        multiples = draw_average(c, ranked.before, from_here, size, step)
        (average,) = ranked.groups.totals(ranked.spacings() * multiples)
        return average / (kernel.order * ranked.grouped.mean)

    if not has_rank_formulas(kernel, raw):
        return None
    return _program(kernel, value, lambda ranked: spacing_slopes(kernel, ranked))


def shares_by_segment(shares: Shares, raw: Sample) -> GroupProgram:
    def value(ranked: _RankedGroups) -> Float[Array, " groups"]:
        amounts = ranked.weighted(ranked.rows.x)
        held = (
            amounts * part_within(band, ranked.before, ranked.after, ranked.mass)
            for band in (shares.band, shares.base)
        )
        part, base = ranked.groups.totals(*held)
        ratio = shares.ratio(part, base)
        return jnp.where(ranked.grouped.is_constant, shares.at_equality(ratio), ratio)

    return _program(shares, value, lambda ranked: share_slopes(shares, ranked))


def concentrations_by_segment(index: RankConcentration, raw: Sample) -> GroupProgram:
    def value(ranked: _RankedGroups) -> Float[Array, " groups"]:
        below, above = ranked.around_ties()
        # The scores sum to zero, so centring changes nothing but keeps the digits.
        centred = ranked.weighted(ranked.rows.x - ranked.mean)
        values = ranked.over_pairs(2 * centred * (below - above))
        return jnp.where(ranked.grouped.is_constant, 0, values)

    return _program(index, value, lambda ranked: pair_slopes(0, 1, ranked))


def quantiles_by_segment(index: QuantileQuotient, raw: Sample) -> GroupProgram:
    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        # As in `Quantiles.at`: the least values at which the mass reaches each cut.
        ranked = _RankedGroups(grouped)
        through = ranked.before + ranked.rows.every_mass
        whole = ranked.mass * (1 - cut_rounding(ranked.rows))
        negated = (
            jnp.where(through >= fraction * whole, -ranked.rows.x, -np.inf)
            for fraction in (index.numerator, index.denominator)
        )
        top, bottom = (
            jnp.where(grouped.valid, -quantile, 1)
            for quantile in ranked.groups.maxima(*negated)
        )
        groups = grouped.groups

        def slopes() -> Float[Array, " n"]:
            quantiles = groups.each(top), groups.each(bottom)
            return quantile_slopes(grouped.rows, *quantiles, groups.totals_by_row)

        return jnp.where(bottom > 0, top / or_one(bottom), np.nan), slopes

    return after_cleaning(index, estimates)
