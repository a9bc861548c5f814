"""Shares of the total, and their ratios. The Lorenz curve is linear between the points
of the weighted sample."""

import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from npri_jax._families.protocol import Effects, Functional, dominance, redo_dominant
from npri_jax._integrals.spacings import LADDER
from npri_jax._numerics.arrays import (
    at,
    cumsum,
    dot,
    pick,
    search,
    shift_right,
    sum_after,
)
from npri_jax._numerics.backend import (
    Array,
    frozen,
    is_traced,
    like,
    namespace,
    numpy_rules,
)
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._populations import Law
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Scheme, is_worth_a_window, outwards
from npri_jax._samples.sorting import by_rank
from npri_jax._schedule import Structure


class Band(NamedTuple):
    """The part of a population between two fractions of it, poorest first."""

    low: Array
    high: Array


@jax.custom_jvp
def _with_end_slopes(amount: Array, band: Band, least: Array, greatest: Array) -> Array:
    """`amount`, with a one-sided slope in an edge of the band that lies at an end of
    the curve.

    `least` and `greatest` are the curve's slopes at those ends. Where two of its pieces
    meet, the slope is their mean, which `clip` gives by halving each. At an end there
    is only one piece, and so it must count whole.
    """
    return amount


@_with_end_slopes.defjvp
def _end_slopes(
    primals: tuple[Any, ...], tangents: tuple[Any, ...]
) -> tuple[Array, Array]:
    (_, band, least, greatest), (on_amount, on_band, *_) = primals, tangents
    with numpy_rules():  # a derivative's rule runs later, under the caller's own
        on_ends = (
            greatest * (band.high == 1) * on_band.high
            - least * (band.low == 0) * on_band.low
        )
        return _with_end_slopes(*primals), on_amount + on_ends


def _still_at_the_ends(band: Band) -> Band:
    """The band, with no gradient in an edge that `_with_end_slopes` takes care of."""
    xp = namespace(*band)
    return Band(
        *(xp.where((edge == 0) | (edge == 1), frozen(edge), edge) for edge in band)
    )


class _Curve:
    """The generalized Lorenz curve of a sorted sample."""

    def __init__(self, sample: Sample) -> None:
        self.xp, self.x, self.weight = (
            namespace(sample.x),
            sample.x,
            at(sample.weights, slice(None)),
        )
        self.masses = like(1.0, sample.x) if sample.masses is None else sample.masses
        ranks = like(self.xp.arange(1, sample.length + 1), sample.x)
        self.upto = ranks if sample.masses is None else cumsum(sample.masses)
        self.mass = self.upto[..., -1:]
        self.rounding = frozen(self.mass) * (4 * float(np.finfo(sample.x.dtype).eps))

    def overlaps(self, band: Band) -> Array:
        """Each position's mass inside the band: all of it or none, but for the two that
        are cut."""
        xp, start, stop = self.xp, band.low * self.mass, band.high * self.mass
        before = shift_right(self.upto)
        smooth = xp.clip(self.upto, start, stop) - xp.clip(before, start, stop)
        is_inside = (xp.minimum(before, self.upto) >= start) & (
            xp.maximum(before, self.upto) <= stop
        )
        exact = xp.where(
            is_inside & ((band.high == 1) | (before < stop)),
            self.masses,
            smooth * (xp.abs(smooth) > self.rounding),
        )
        return exact if xp is np else frozen(exact) + (smooth - frozen(smooth))

    def amount(self, band: Band | None) -> Array:
        if band is None:
            return dot(self.x, self.masses * self.xp.ones_like(self.upto))[..., None]
        if not is_traced(band):
            return dot(self.x, self.overlaps(band))[..., None]
        amount = dot(self.x, self.overlaps(_still_at_the_ends(band)))[..., None]
        has_mass = self.masses != 0
        least = self.xp.where(has_mass, self.x, self.x[..., -1:]).min(-1, keepdims=True)
        greatest = self.xp.where(has_mass, self.x, self.x[..., :1]).max(
            -1, keepdims=True
        )
        return _with_end_slopes(amount, band, least * self.mass, greatest * self.mass)

    def _quantile(self, fraction: Array) -> Array:
        """Between two observations, their midpoint."""
        sides = (
            pick(self.x, search(self.upto, fraction * self.mass + sign * self.rounding))
            for sign in (-1, 1)
        )
        return self.xp.where(
            fraction >= 1,
            self.x[..., -1:],
            self.xp.where(fraction <= 0, self.x[..., :1], sum(sides) / 2),
        )

    def slopes(self, band: Band | None) -> Array:
        """The amount's derivative in the log of each observation's weight."""
        if band is None:
            return self.weight * self.x
        low, high = map(self._quantile, band)
        return self.weight * (
            self.xp.clip(self.x, low, high) - (1 - band.high) * high - band.low * low
        )

    def _fall_below(self, fraction: Array) -> Array:
        """How far the amount below a fraction falls without each observation.

        The cut moves down if the observation lay above it, and else up. The curve's
        bend over that move is summed from the cut outwards, so that nothing cancels as
        n grows.
        """
        xp, x, weight, cut = self.xp, self.x, self.weight, fraction * self.mass
        if xp is np and fraction in (0, 1):
            return weight * x * fraction
        level = pick(x, search(self.upto, cut))
        over, under = xp.maximum(x - level, 0), xp.maximum(level - x, 0)
        up, down = cut + (1 - fraction) * weight, cut - fraction * weight
        top, bottom = search(self.upto, up), search(self.upto, down)
        top = xp.minimum(top, x.shape[-1] - 1)
        rise = pick(shift_right(cumsum(self.masses * over)), top) + (
            up - pick(shift_right(self.upto), top)
        ) * pick(over, top)
        sag = pick(sum_after(self.masses * under), bottom) + (
            pick(self.upto, bottom) - down
        ) * pick(under, bottom)
        fall = xp.minimum(
            fraction * weight * level - sag,
            weight * (x - (1 - fraction) * level) - rise,
        )
        return xp.where(fraction >= 1, weight * x, xp.where(fraction <= 0, 0, fall))

    def falls(self, band: Band | None) -> Array:
        return (
            self.weight * self.x
            if band is None
            else self._fall_below(band.high) - self._fall_below(band.low)
        )


def _amount_over(
    distances: Array, numbers: Array, values: Array, masses: Array
) -> tuple[Array, Array]:
    running, needed = np.cumsum(masses, axis=-1), distances[numbers, None]
    return np.diff(np.minimum(running, needed), prepend=0) @ values, running[
        :, -1
    ] >= needed[:, 0]


def _amounts_below(
    curve: _Curve, scheme: Scheme, fractions: list[float]
) -> dict[float, Array]:
    """Under each replicate: the totals below the sample's own cut, and then the way
    from there to the replicate's."""
    x, fractions = curve.x, [fraction for fraction in fractions if fraction > 0]
    starts = [
        len(x) if p == 1 else int(np.searchsorted(curve.upto, p * curve.mass[0]))
        for p in fractions
    ]
    terms = np.zeros((len(starts), 2, len(x)))
    for own, start in zip(terms, starts, strict=True):
        own[0, :start] = np.broadcast_to(curve.masses, len(x))[:start]
        own[1, :start] = own[0, :start] * x[:start]
    totals = terms.sum(-1, keepdims=True) + scheme.changes(
        terms.reshape(-1, len(x))
    ).reshape(len(starts), 2, -1)
    found: dict[float, Array] = {0.0: np.zeros(()), 1.0: totals[-1, 1]}
    for fraction, start, (mass, amount) in zip(
        fractions[:-1], starts, totals, strict=False
    ):
        way = fraction * totals[-1, 0] - mass
        found[fraction] = amount + np.sign(way) * outwards(
            scheme, start, way > 0, functools.partial(_amount_over, np.abs(way))
        )
    return found


def _log_edge(law: Law, fraction: Array, ends: Array) -> Array:
    xp, inside = namespace(ends), (fraction > 0) & (fraction < 1)
    edge = law.log_quantile(-xp.log1p(-xp.where(inside, fraction, 0.5))[None], False)[0]
    return xp.where(inside, edge, xp.where(fraction > 0, ends[-1], ends[0]))


class Shares(Functional):
    """The amount that one band holds, over that of another or, with None, of all."""

    band: Band
    base: Band | None = None
    least_n = 2
    structure: ClassVar[Structure] = "shares"
    failure = (
        "A ratio of shares is finite only while the poorest hold a positive amount, "
        "also without any one of them."
    )

    def at_equality(self, reference: Array) -> Array:
        return like(
            (self.band.high - self.band.low)
            / (1 if self.base is None else self.base.high),
            reference,
        )

    def with_debts(self) -> "Shares":
        """Debts can push a share past any bound, but not across its value at
        equality."""
        xp, equal = namespace(*self.band), self.at_equality(self.band.low)
        least, greatest = (
            xp.where(self.band.high == 1, equal, -math.inf),
            xp.where(self.band.low == 0, equal, math.inf),
        )
        return dataclasses.replace(self, range=(least, greatest))

    def bind(self, sample: Sample, resampling: bool = False) -> "_Statistic":
        return _Statistic(self, resampling)

    def gradient(self, sample: Sample, shared: None = None) -> Array:
        """Without masses, each value's slope follows from its rank."""
        if sample.masses is not None:
            return super().gradient(sample)

        def overlaps(band: Band) -> Array:
            xp, start, stop = (
                namespace(sample.x),
                band.low * sample.length,
                band.high * sample.length,
            )

            def of_rank(rank: Array) -> Array:
                """The first and last ranks reach past the curve's ends, so that slopes
                there are one-sided."""
                lower = like(xp.where(rank == 0, -1, rank), sample.x)
                upper = like(
                    xp.where(rank == sample.length - 1, rank + 2, rank + 1), sample.x
                )
                return xp.clip(upper, start, stop) - xp.clip(lower, start, stop)

            return by_rank(of_rank, sample.x)

        part, base = (
            overlaps(self.band),
            namespace(sample.x).ones_like(sample.x)
            if self.base is None
            else overlaps(self.base),
        )
        amount, whole = (dot(weights, sample.x)[..., None] for weights in (part, base))
        return (part - amount / or_one(whole) * base) * (whole > 0) / or_one(whole)

    def deletes_quickly(self, sample: Sample | None) -> bool:
        return sample is not None

    def replicated(self, sample: Sample, scheme: Scheme) -> Array | None:
        if not is_worth_a_window(sample):
            return None
        curve, bands = (
            _Curve(sample),
            (self.band, self.base or Band(np.zeros(()), np.ones(()))),
        )
        below = _amounts_below(
            curve,
            scheme,
            sorted({float(edge) for band in bands for edge in band} | {1.0}),
        )
        part, base = (below[float(high)] - below[float(low)] for low, high in bands)
        own = [curve.amount(band) for band in (self.band, self.base)]
        is_kept = (
            (part / own[0] > dominance(part))
            & (base / own[1] > dominance(part))
            & (below[1.0] > 0)
        )
        return np.where(is_kept, part / base - own[0] / own[1], np.nan)

    def rank_weights(self, n: int, unbiased: bool = True) -> tuple[Array, Array]:
        curve = _Curve(Sample(np.ones(n)))
        return curve.overlaps(self.band), np.ones(
            n
        ) if self.base is None else curve.overlaps(self.base)

    def _integrals(
        self, law: Law
    ) -> tuple[Panels, list[tuple[Array, Array]], list[Array]]:
        """Panels that end at each band's edges; those edges, in logs; and each band's
        amount."""
        xp, edges = namespace(law.reference), law.edges(112)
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
            held[0] = _with_end_slopes(held[0], self.band, least, greatest)
        return panels, cuts, held

    def population_value(self, law: Law) -> Array:
        def value(one: Law) -> Array:
            part, base = self._integrals(one)[2]
            return part / base

        return law.map(value)

    def asymptotic_variance(self, law: Law) -> Array:
        xp = namespace(law.reference)

        def variance(one: Law) -> Array:
            panels, cuts, (part, base) = self._integrals(one)
            y, root = panels.nodes, one.log_density(panels.nodes) / 2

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


class _Statistic(NamedTuple):
    shares: Shares
    resampling: bool

    def _ratio(self, part: Array, base: Array, sample: Sample) -> Array:
        """Only zeros count as perfectly equal."""
        xp, equal = namespace(part), self.shares.at_equality(part)
        ratio = xp.where(
            base > 0, part / or_one(base), xp.where(part > 0, math.inf, equal)
        )
        if xp is np and self.resampling:
            return ratio
        return xp.where(
            sample.is_constant[..., None], equal + (ratio - frozen(ratio)), ratio
        )

    def value(self, sample: Sample) -> Array:
        curve = _Curve(sample)
        return self._ratio(
            curve.amount(self.shares.band), curve.amount(self.shares.base), sample
        )[..., 0]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        xp, curve, shares = namespace(sample.x), _Curve(sample), self.shares
        part, base = curve.amount(shares.band), curve.amount(shares.base)
        ratio = self._ratio(part, base, sample)
        if not jackknife:
            return Effects(
                ratio[..., 0],
                (curve.slopes(shares.band) - ratio * curve.slopes(shares.base))
                / or_one(base),
            )
        on_part, on_base = curve.falls(shares.band), curve.falls(shares.base)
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
