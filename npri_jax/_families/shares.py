"""Shares of the total, and their ratios."""

import math
from typing import Any

import numpy as np

from npri_jax._families.dominant import redo_dominant
from npri_jax._families.lorenz import Band, LorenzCurve, with_end_slopes
from npri_jax._integrals.spacings import LADDER
from npri_jax._numerics.backend import (
    Array,
    frozen,
    is_traced,
    like,
    namespace,
)
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._populations import Law
from npri_jax._protocol.effects import Effects
from npri_jax._protocol.functional import Facts, Functional, Statistic, UnderLaw
from npri_jax._samples.sample import Sample

_FAILURE = (
    "A ratio of shares is finite only while the poorest hold a positive amount, "
    "also without any one of them."
)


def _at_equality(band: Band, base: Band | None) -> Array:
    """A base starts at the bottom."""
    return (band.high - band.low) / (1 if base is None else base.high)


def _log_edge(law: Law, fraction: Array, ends: Array) -> Array:
    xp = namespace(ends)
    inside = (fraction > 0) & (fraction < 1)
    edge = law.log_quantile(-xp.log1p(-xp.where(inside, fraction, 0.5))[None], False)[0]
    return xp.where(inside, edge, xp.where(fraction > 0, ends[-1], ends[0]))


class Shares(Functional):
    """The amount that one band holds, over that of another or, with None, of all."""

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

    def at_equality(self, reference: Array) -> Array:
        return like(_at_equality(self.band, self.base), reference)

    def bind(self, sample: Sample, resampling: bool = False) -> "_Statistic":
        return _Statistic(self, resampling)

    def _integrals(
        self, law: Law
    ) -> tuple[Panels, list[tuple[Array, Array]], list[Array]]:
        """Panels that end at each band's edges; those edges, in logs; and each band's
        amount."""
        xp = namespace(law.reference)
        edges = law.edges(112)
        whole = Band(like(0.0, edges), like(1.0, edges))
        cuts = [
            (
                _log_edge(law, like(a, edges), edges),
                _log_edge(law, like(b, edges), edges),
            )
            for a, b in (self.band, self.base or whole)
        ]
        ladders = [edge + like(LADDER[:17], edges) for pair in cuts for edge in pair]
        panels = Panels.between(refine(edges, like(LADDER, edges), *ladders))
        y = panels.nodes
        amounts = xp.exp(y + law.log_density(y))
        held = [
            panels.integral(xp.where((y > a) & (y < b), amounts, 0)) for a, b in cuts
        ]
        if is_traced(self.band):
            # An unbounded law's slope at 1 is infinite, which would spoil the others;
            # the last edge stands for it. e^80 is still finite in float32
            end_logs = xp.minimum(edges[np.array([0, -1])], 80)
            least, greatest = xp.exp(end_logs)
            held[0] = with_end_slopes(held[0], self.band, least, greatest)
        return panels, cuts, held

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self._value(law), lambda: self._variance(law))

    def _value(self, law: Law) -> Array:
        def value(one: Law) -> Array:
            part, base = self._integrals(one)[2]
            return part / base

        return law.map(value)

    def _variance(self, law: Law) -> Array:
        xp = namespace(law.reference)

        def variance(one: Law) -> Array:
            panels, cuts, (part, base) = self._integrals(one)
            y = panels.nodes
            root = one.log_density(panels.nodes) / 2

            def influence(band: Band, low: Array, high: Array) -> Array:
                """Times the root of the density, and before its mean is taken off."""
                level = (1 - band.high) * xp.exp(
                    xp.where(band.high < 1, high, 0)
                ) + band.low * xp.exp(low)
                return xp.exp(xp.clip(y, low, high) + root) - level * xp.exp(root)

            whole = Band(like(0.0, y), like(1.0, y))
            terms = influence(self.band, *cuts[0]) - part / base * influence(
                self.base or whole, *cuts[1]
            )
            return panels.integral((terms / base) ** 2)

        return law.map(variance)


class _Statistic(Statistic):
    shares: Shares
    resampling: bool

    def _ratio(self, part: Array, base: Array, sample: Sample) -> Array:
        """Only zeros count as perfectly equal."""
        xp = namespace(part)
        equal = self.shares.at_equality(part)
        ratio = xp.where(
            base > 0, part / or_one(base), xp.where(part > 0, math.inf, equal)
        )
        if xp is np and self.resampling:
            return ratio
        return xp.where(
            sample.is_constant[..., None], equal + (ratio - frozen(ratio)), ratio
        )

    def value(self, sample: Sample) -> Array:
        curve = LorenzCurve(sample)
        return self._ratio(
            curve.amount(self.shares.band), curve.amount(self.shares.base), sample
        )[..., 0]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        xp = namespace(sample.x)
        curve = LorenzCurve(sample)
        shares = self.shares
        part = curve.amount(shares.band)
        base = curve.amount(shares.base)
        ratio = self._ratio(part, base, sample)
        if not jackknife:
            return Effects(
                ratio[..., 0],
                (curve.slopes(shares.band) - ratio * curve.slopes(shares.base))
                / or_one(base),
            )
        on_part = curve.falls(shares.band)
        on_base = curve.falls(shares.base)
        is_emptied = base - on_base <= 64 * float(np.finfo(base.dtype).eps) * base
        emptied = ratio - (
            shares.at_equality(base) if shares.base is None else math.inf
        )
        values = xp.where(
            is_emptied, emptied, (on_part - ratio * on_base) / or_one(base - on_base)
        )
        values = (
            values if sample.counts is None else xp.where(sample.counts > 0, values, 0)
        )
        effects = Effects(ratio[..., 0], values * (1 - 1 / sample.n))
        if self.resampling:
            return effects
        kept = xp.minimum(1 - on_base / or_one(base), 1 - on_part / or_one(part)) * (
            1 - curve.weight / curve.mass
        )
        return redo_dominant(shares, sample, effects, lambda span: kept[..., span])
