"""The indices of rank of all the groups, from one sort by group and then by rank."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from npri_jax._backends.common.groups.cleaning import Grouped, after_cleaning
from npri_jax._backends.common.groups.errors import (
    Deletions,
    GroupEffects,
    from_effects,
)
from npri_jax._backends.common.groups.programs import ErrorProgram, GroupProgram
from npri_jax._backends.common.groups.segments import ByGroup
from npri_jax._backends.common.rank_slopes import (
    concentration_slopes,
    quantile_slopes,
    share_slopes,
    spacing_slopes,
)
from npri_jax._backends.common.rank_values import (
    concentration_value,
    share_value,
    spacing_value,
)
from npri_jax._backends.common.ranked import Ranked, has_rank_formulas, sorted_by
from npri_jax._backends.common.runs import sums_around
from npri_jax._base.arrays.last_axis import shift_right
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.quantiles import cut_rounding
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort_key
from npri_jax._indices.concentration.index import RankConcentration
from npri_jax._indices.ginis.family import GiniKernel, SpacingKernel
from npri_jax._indices.kernels import RatioTerms
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.quantiles.ratio import QuantileQuotient
from npri_jax._input.rules import Rules


class _RankedGroups(Ranked):
    def __init__(self, grouped: Grouped, by: str | None = None) -> None:
        rows = grouped.rows
        ranks = rows.x if by is None else rows.covariates[by]
        keys = [grouped.groups.codes, sort_key(ranks)]
        self.keys, self.order, self.rows = sorted_by(keys, rows, by is None)
        codes = self.keys[0]
        self.groups = ByGroup(codes, grouped.groups.n_groups)
        self.mass = self.groups.each(grouped.mass)
        self.means = grouped.mean
        self.is_constant = grouped.is_constant
        x = self.rows.x
        self.spacings = x - jnp.where(codes == shift_right(codes), shift_right(x), 0)

        masses = self.rows.masses
        if masses is None:
            # Whole numbers subtract exactly, so one short running sum is enough.
            sizes = jnp.zeros(self.groups.n_groups, np.int32).at[codes].add(1)
            stops = jnp.cumsum(sizes, dtype=np.int32)
            places = jnp.arange(rows.length, dtype=np.int32)
            self.before = cast_like(places - self.groups.each(stops - sizes), x)
            self.after = cast_like(self.groups.each(stops) - 1 - places, x)
        else:
            self.before, self.after = sums_around(masses, [codes])

    def sums(self, *terms: Float[Array, " n"]) -> list[Array]:
        return self.groups.totals(*terms)

    def each(self, by_sample: Float[Array, " groups"]) -> Float[Array, " n"]:
        return self.groups.each(by_sample)


def _program(
    functional: Functional, value: Callable[..., Array], slopes: Callable[..., Array]
) -> GroupProgram:
    """From the two formulas, each of the functional and a `Ranked`."""

    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        ranked = _RankedGroups(grouped, functional.needs.order_by)
        values = value(functional, ranked)
        return values, lambda: ranked.in_place(slopes(functional, ranked))

    return after_cleaning(functional, estimates)


def spacings_by_segment(kernel: SpacingKernel, raw: Sample) -> GroupProgram | None:
    if not has_rank_formulas(kernel, raw):
        return None
    return _program(kernel, spacing_value, spacing_slopes)


def _distance_sums(ranked: _RankedGroups) -> Float[Array, " n"]:
    """Σ m |x - the row's value| over its group, from spacings, so nothing cancels."""
    labels = [ranked.groups.codes]
    crossed_from_below = ranked.spacings * ranked.before
    crossed_from_above = ranked.spacings * (ranked.after + ranked.rows.every_mass)
    to_lower, _ = sums_around(crossed_from_below, labels)
    _, to_higher = sums_around(crossed_from_above, labels)
    return to_lower + crossed_from_below + to_higher


def gini_errors_by_segment(
    gini: GiniKernel, raw: Sample, rules: Rules, jackknife: bool
) -> ErrorProgram | None:
    # A deletion can leave a group in debt, which the plain path looks out for.
    if rules.signed:
        return None

    def effects(grouped: Grouped) -> GroupEffects:
        ranked = _RankedGroups(grouped)
        grouped = grouped._replace(rows=ranked.rows, groups=ranked.groups)
        weights = grouped.weights
        distances = _distance_sums(ranked)
        partners = jnp.broadcast_to(ranked.partners(), distances.shape)
        total, pairs = ranked.sums(*map(ranked.weighted, (distances, partners)))
        average = total / or_one(pairs)
        # An observation is the first or the second of a pair.
        per_partner = 2 * weights / ranked.each(or_one(pairs))
        if jackknife and not raw.unbiased:
            # Its pair with itself goes only once.
            partners = partners - weights / 2
        own = ranked.rows.x, weights, per_partner * distances, per_partner * partners
        terms = RatioTerms(2, *own, ranked.each(average), ranked.mean, ranked.mass)
        if not jackknife:
            return GroupEffects(grouped, terms.slopes())
        estimates = average / (2 * grouped.mean)
        program = _program(gini, spacing_value, spacing_slopes)
        deletions = Deletions(estimates, program, terms.left())
        return GroupEffects(grouped, terms.falls(ranked.each(estimates)), deletions)

    return from_effects(gini, effects)


def shares_by_segment(shares: Shares, raw: Sample) -> GroupProgram:
    return _program(shares, share_value, share_slopes)


def concentrations_by_segment(index: RankConcentration, raw: Sample) -> GroupProgram:
    return _program(index, concentration_value, concentration_slopes)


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
