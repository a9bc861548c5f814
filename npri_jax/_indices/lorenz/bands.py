"""Shares of the total, and their ratios."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_traced,
    namespace,
    with_slope_of,
)
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.numerics.quadrature import Panels, refine
from npri_jax._core.integrals.order_statistics import LADDER
from npri_jax._core.protocol.dominant import is_rounding_of, redo_dominant
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.enclosures import (
    BIN_ROUNDING,
    BinMoments,
    Enclosure,
    HasEnclosure,
)
from npri_jax._core.protocol.functional import Facts, Functional, Statistic, UnderLaw
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.lorenz.curve import Band, LorenzCurve, with_end_slopes
from npri_jax._populations import Law

_FAILURE = (
    "A ratio of shares is finite only while the poorest hold a positive amount, "
    "also without any one of them."
)


def _at_equality(band: Band, base: Band | None) -> Float[Array, ""]:
    """A base starts at the bottom."""
    return (band.high - band.low) / (1 if base is None else base.high)


def _whole(reference: Float[Array, "..."]) -> Band:
    return Band(cast_like(0.0, reference), cast_like(1.0, reference))


def _log_edge(
    law: Law, fraction: Float[Array, ""], ends: Float[Array, " edges"]
) -> Float[Array, ""]:
    """The log of a quantile. Those at 0 and 1 are the first and last of `ends`."""
    xp = namespace(ends)
    fraction = cast_like(fraction, ends)
    is_inside = (fraction > 0) & (fraction < 1)
    exponential = -xp.log1p(-xp.where(is_inside, fraction, 0.5))
    edge = law.log_quantile(exponential[None], tilted=False)[0]
    return xp.where(is_inside, edge, xp.where(fraction > 0, ends[-1], ends[0]))


def _sag(moments: BinMoments, fraction: Real) -> Enclosure:
    """How far the amount below a fraction can lie under that of the bins' means.

    By Cauchy and Schwarz, the poorest part t of a bin holds at most s √(t (1 - t)) less
    than its share, for each unit of the bin's mass.
    """
    if fraction in (0, 1):
        return Enclosure(0.0, 0.0)
    span = moments.around(fraction, BIN_ROUNDING)
    part = moments.part_below(fraction, span)
    sag = moments.shares[span] @ (moments.deviations[span] * np.sqrt(part * (1 - part)))
    # Rounding moves the cut, and it matters how large the values are that it passes.
    largest = np.maximum(-moments.lower_edges[span], moments.upper_edges[span]).max()
    return Enclosure(0.0, sag).widened(BIN_ROUNDING * largest)


def _amount_within(moments: BinMoments, band: Band | None) -> Enclosure:
    if band is None:
        return Enclosure(moments.mean, moments.mean)
    overlaps = LorenzCurve(moments.sample).overlaps(band)
    of_means = overlaps @ moments.means
    at_start = _sag(moments, band.low)
    at_end = _sag(moments, band.high)
    amount = Enclosure(
        of_means + at_start.low - at_end.high, of_means + at_start.high - at_end.low
    )
    return amount.widened(BIN_ROUNDING * (overlaps @ np.abs(moments.means)))


class Shares(Functional, HasEnclosure):
    """The amount that one band holds, over that of another or, with None, of all."""

    unit_deletions = "in NumPy"

    band: Band
    base: Band | None = None

    @classmethod
    def of(cls, band: Band, base: Band | None = None, **facts: Any) -> "Shares":
        xp = namespace(*band)
        equal = _at_equality(band, base)
        # Debts can push a share past any bound, but not across its value at equality.
        least = xp.where(band.high == 1, equal, -math.inf)
        greatest = xp.where(band.low == 0, equal, math.inf)
        own_facts = Facts(
            range_with_debts=(least, greatest),
            takes_zeros=True,
            effects="closed form",
            failure=_FAILURE,
            **facts,
        )
        return cls(band, base, facts=own_facts)

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(_at_equality(self.band, self.base), reference)

    def ratio(
        self, part: Float[Array, "*#shape"], base: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """The index, from the amounts in its two bands."""
        xp = namespace(part)
        # Zeros alone count as perfectly equal.
        with_no_base = xp.where(part > 0, math.inf, self.at_equality(part))
        return xp.where(base > 0, part / or_one(base), with_no_base)

    def bind(self, sample: Sample, resampling: bool = False) -> "_Statistic":
        return _Statistic(self, resampling)

    def enclosure(self, moments: BinMoments) -> Enclosure:
        return _amount_within(moments, self.band).over(
            _amount_within(moments, self.base)
        )

    def _integrals(
        self, law: Law
    ) -> tuple[
        Panels, list[tuple[Float[Array, ""], Float[Array, ""]]], list[Float[Array, ""]]
    ]:
        """Panels that end at the bands' edges; their logs; and the bands' amounts."""
        xp = namespace(law.reference)
        edges = law.edges(112)
        cuts = [
            (_log_edge(law, low, edges), _log_edge(law, high, edges))
            for low, high in (self.band, self.base or _whole(edges))
        ]
        ladders = [
            edge + cast_like(LADDER[:17], edges) for pair in cuts for edge in pair
        ]
        panels = Panels.between(refine(edges, cast_like(LADDER, edges), *ladders))
        y = panels.nodes
        amounts = xp.exp(y + law.log_density(y))
        held = [
            panels.integral(xp.where((y > a) & (y < b), amounts, 0)) for a, b in cuts
        ]
        if is_traced(self.band):
            # An unbounded law's slope at 1 is infinite, which would spoil the others;
            # the last edge stands for it. In float32, e^80 is still finite.
            end_logs = xp.minimum(edges[np.array([0, -1])], 80)
            least, greatest = xp.exp(end_logs)
            held[0] = with_end_slopes(held[0], self.band, least, greatest)
        return panels, cuts, held

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self._value(law), lambda: self._variance(law))

    def _value(self, law: Law) -> Float[Array, "*shape"]:
        def value(one: Law) -> Float[Array, ""]:
            part, base = self._integrals(one)[2]
            return part / base

        return law.map(value)

    def _variance(self, law: Law) -> Float[Array, "*shape"]:
        xp = namespace(law.reference)

        def variance(one: Law) -> Float[Array, ""]:
            panels, cuts, (part, base) = self._integrals(one)
            y = panels.nodes
            root = one.log_density(panels.nodes) / 2

            def influence(
                band: Band, low: Float[Array, ""], high: Float[Array, ""]
            ) -> Float[Array, "..."]:
                """Times the root of the density, and before its mean is taken off."""
                top = xp.exp(xp.where(band.high < 1, high, 0))
                level = (1 - band.high) * top + band.low * xp.exp(low)
                return xp.exp(xp.clip(y, low, high) + root) - level * xp.exp(root)

            on_part = influence(self.band, *cuts[0])
            on_base = influence(self.base or _whole(y), *cuts[1])
            terms = on_part - part / base * on_base
            return panels.integral((terms / base) ** 2)

        return law.map(variance)


class _Statistic(Statistic):
    shares: Shares
    resampling: bool

    def _ratio(
        self,
        part: Float[Array, "*#batch 1"],
        base: Float[Array, "*#batch 1"],
        sample: Sample,
    ) -> Float[Array, "*#batch 1"]:
        xp = namespace(part)
        equal = self.shares.at_equality(part)
        ratio = self.shares.ratio(part, base)
        if self.resampling:
            return ratio
        # A constant sample gets its value without rounding, and keeps its gradient.
        exact = with_slope_of(equal, ratio)
        return xp.where(sample.is_constant[..., None], exact, ratio)

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        curve = LorenzCurve(sample)
        part = curve.amount(self.shares.band)
        base = curve.amount(self.shares.base)
        return self._ratio(part, base, sample)[..., 0]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        xp = namespace(sample.x)
        curve = LorenzCurve(sample)
        shares = self.shares
        part = curve.amount(shares.band)
        base = curve.amount(shares.base)
        ratio = self._ratio(part, base, sample)
        if not jackknife:
            slopes = curve.slopes(shares.band) - ratio * curve.slopes(shares.base)
            return Effects(ratio[..., 0], slopes / or_one(base))

        on_part = curve.falls(shares.band)
        on_base = curve.falls(shares.base)
        rest = base - on_base
        falls = (on_part - ratio * on_base) / or_one(rest)
        # With nothing left in the base, a share is that of equality. A ratio of shares
        # is infinite.
        if_emptied = shares.at_equality(base) if shares.base is None else math.inf
        falls = xp.where(is_rounding_of(rest, base), ratio - if_emptied, falls)
        if sample.counts is not None:
            falls = xp.where(sample.counts > 0, falls, 0)
        effects = Effects(ratio[..., 0], falls * (1 - 1 / sample.n))
        if self.resampling:
            return effects
        of_amounts = xp.minimum(1 - on_base / or_one(base), 1 - on_part / or_one(part))
        left = of_amounts * (1 - curve.weight / curve.mass)
        return redo_dominant(shares, sample, effects, lambda span: left[..., span])
