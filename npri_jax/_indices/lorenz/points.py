"""Points of a Lorenz curve or of a concentration curve.

Both give the amount that the lowest fraction p of the population holds, over the total.
They are linear between the sample's points, and across each run of tied ranks. A
generalized curve is over the population's size instead, so it ends at the mean.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Integer, PyTree

from npri_jax._base.arrays.control import map_leading
from npri_jax._base.arrays.last_axis import cumsum, pad_last, pick, search
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    namespace,
    recomputed,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import number_text
from npri_jax._base.arrays.spans import build_by_spans, in_span
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.dominant import is_rounding_of, redo_by_value
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Facts, Functional, Needs, Statistic
from npri_jax._core.protocol.optional import EffectsReducer, Figures
from npri_jax._core.samples.covariates import RANK
from npri_jax._core.samples.sample import Sample, running_masses
from npri_jax._core.samples.ties import Ties
from npri_jax._indices.base import Index
from npri_jax._indices.lorenz.curve import LorenzCurve
from npri_jax._indices.quantiles.woodruff import woodruff_window

OfSpan: TypeAlias = Callable[[slice], Array]
"""Gives a value for each position in a span."""


class Cut(NamedTuple):
    """Where some fractions of the population end. The last axis has one for each."""

    fraction: Float[Array, "*#batch points"]
    start: Integer[Array, "*#batch points"]
    """The first position of the run of ties that is cut."""
    stop: Integer[Array, "*#batch points"]
    within: Float[Array, "*#batch points"]
    """The part of that run's mass that lies below the cut."""
    amount: Float[Array, "*#batch points"]
    """All that is held below the cut."""

    def part_below(self, places: Integer[Array, "..."]) -> Float[Array, "..."]:
        """How much of the position at each of these places lies below the cut."""
        xp = namespace(self.within)
        in_run = xp.where(places < self.stop, self.within, 0)
        return xp.where(places < self.start, 1, in_run)

    def on_amount(
        self,
        places: Integer[Array, "..."],
        values: Float[Array, "..."],
        slope: Float[Array, "..."],
    ) -> Float[Array, "..."]:
        """What a unit of weight at each place adds to the amount below the cut.

        It adds its value as far as it lies below. It also moves the cut, by the
        fraction less that part, over values of this `slope`.
        """
        return self.part_below(places) * (values - slope) + self.fraction * slope


class RunningSums:
    """The mass and the amount before each position, and last those of all."""

    def __init__(self, sample: Sample, ties: Ties) -> None:
        self.ties = ties
        amounts = sample.x if sample.masses is None else sample.x * sample.masses
        self.masses = running_masses(sample)
        self.amounts = pad_last(cumsum(amounts), 1, 0)
        self.mass = self.masses[..., -1:]
        self.amount = self.amounts[..., -1:]

    def cut(self, fractions: Float[Array, "... points"]) -> Cut:
        xp = namespace(self.amounts)
        wanted = fractions * self.mass
        # A cut that passes a position only by rounding takes nothing from the next.
        reached = wanted * (1 - 4 * float(np.finfo(wanted.dtype).eps))
        start, stop = self.ties.around(search(self.masses[..., 1:], reached))
        mass_before = pick(self.masses, start)
        within = (wanted - mass_before) / or_one(pick(self.masses, stop) - mass_before)
        is_whole = fractions >= 1
        # A run that is taken whole is taken exactly, and keeps its slope in p.
        exactly_one = 1 + (within - stop_gradient(within))
        within = xp.where((within > 1) | is_whole, exactly_one, within)

        up_to_stop = pick(self.amounts, stop)
        amount = (1 - within) * pick(self.amounts, start) + within * up_to_stop
        # The last masses may be too small to show in their running sum.
        amount = amount + xp.where(is_whole, self.amount - up_to_stop, 0)
        return Cut(fractions, start, stop, within, amount)


class PointsOfCurve(Functional):
    """What the two kinds of curve share."""

    fractions: Float[Array, " points"]
    """A vector."""
    generalized: bool = dataclasses.field(default=False, metadata=STATIC)

    @abc.abstractmethod
    def slopes(
        self, sample: Sample, sums: RunningSums
    ) -> Float[Array, "*batch points"]:
        """By fraction, the value of those whom the cut passes as it moves."""

    @abc.abstractmethod
    def ties(self, sample: Sample) -> Ties:
        """The runs that the curve is straight across."""

    def bind(self, sample: Sample, resampling: bool = False) -> "BoundPoints":
        return BoundPoints(self, self.ties(sample))

    def base(self, sums: RunningSums) -> Float[Array, "*batch 1"]:
        """What the amounts are divided by."""
        return sums.mass if self.generalized else sums.amount

    def on_base(self, sample: Sample) -> Float[Array, "*batch length"]:
        """By position, what one observation adds to that."""
        weight = cast_like(in_span(sample.weights, slice(None)), sample.x)
        if self.generalized:
            return namespace(sample.x).broadcast_to(weight, sample.x.shape)
        return weight * sample.x

    def heights(self, sums: RunningSums, cut: Cut) -> Float[Array, "*batch points"]:
        base = self.base(sums)
        # A resample of zeros alone counts as perfectly equal.
        return namespace(base).where(base > 0, cut.amount / or_one(base), cut.fraction)


class LorenzPoints(PointsOfCurve):
    unit_deletions = "in NumPy"

    def bind(self, sample: Sample, resampling: bool = False) -> BoundPoints:
        return _BoundLorenzPoints(self, self.ties(sample))

    def slopes(
        self, sample: Sample, sums: RunningSums
    ) -> Float[Array, "*batch points"]:
        return LorenzCurve(sample).quantile(self.fractions)

    def falls_of(self, curve: LorenzCurve) -> Callable[[Cut], OfSpan]:
        """By cut, how far the amount below it falls without each observation."""

        def below(cut: Cut) -> OfSpan:
            falls = curve.fall_below(cut.fraction)
            return lambda span: falls[..., span]

        return below

    def ties(self, sample: Sample) -> Ties:
        # Tied values have one slope, so their runs need not be known.
        return Ties()


class ConcentrationPoints(PointsOfCurve):
    """Its effects are Woodruff's, whichever kind is asked for."""

    @property
    def needs(self) -> Needs:
        return Needs(order_by=RANK, covariates=(RANK,), levelled_ties=False)

    def slopes(
        self, sample: Sample, sums: RunningSums
    ) -> Float[Array, "*batch points"]:
        """The mean value near each rank. The one at the cut itself would be noise."""
        low, high = map(sums.cut, woodruff_window(sample, self.fractions))
        width = (high.fraction - low.fraction) * sums.mass
        return (high.amount - low.amount) / or_one(width)

    def ties(self, sample: Sample) -> Ties:
        return Ties.of(sample.covariates[RANK])


def _each_point(function: Callable[..., PyTree], *by_point: PyTree) -> PyTree:
    """Its arguments are these arrays at one point, with a trailing axis of one.

    One point at a time keeps the memory at that of the sample.
    """
    xp = namespace(*jax.tree.leaves(by_point))
    stacked = jax.tree.map(lambda a: xp.moveaxis(a, -1, 0)[..., None], by_point)
    of_point = recomputed(function, xp)
    return map_leading(lambda one: of_point(*one), stacked)


class BoundPoints(Figures):
    """The first axis of its value is that of the fractions."""

    points: PointsOfCurve
    ties: Ties

    def _heights(
        self, fractions: Float[Array, "... points"], sample: Sample
    ) -> Float[Array, " points *batch"]:
        sums = RunningSums(sample, self.ties)
        heights = self.points.heights(sums, sums.cut(fractions))
        return namespace(heights).moveaxis(heights, -1, 0)

    def value(self, sample: Sample) -> Float[Array, " points *batch"]:
        return self._heights(self.points.fractions, sample)

    def map_effects(
        self, sample: Sample, jackknife: bool, summary: EffectsReducer
    ) -> PyTree:
        points = self.points
        sums = RunningSums(sample, self.ties)
        cuts = sums.cut(points.fractions)
        heights = points.heights(sums, cuts)
        effects = self._by_slopes(sample, sums)
        slopes = points.slopes(sample, sums)
        return _each_point(lambda *one: summary(effects(*one)), cuts, heights, slopes)

    def _by_slopes(self, sample: Sample, sums: RunningSums) -> Callable[..., Effects]:
        xp = namespace(sample.x)
        on_base = self.points.on_base(sample)
        per_base = 1 / or_one(self.points.base(sums))
        places = xp.arange(sample.length, dtype=np.int32)

        def of_point(
            cut: Cut, height: Float[Array, "*batch 1"], slope: Float[Array, "*batch 1"]
        ) -> Effects:
            def over(span: slice) -> Float[Array, "*batch span"]:
                added = cut.on_amount(places[span], sample.x[..., span], slope)
                on_amount = in_span(sample.weights, span) * added
                return (on_amount - height * on_base[..., span]) * per_base

            return Effects(height[..., 0], build_by_spans(over, sample.x))

        return of_point


class _BoundLorenzPoints(BoundPoints):
    """They have a jackknife of their own."""

    points: LorenzPoints

    def map_effects(
        self, sample: Sample, jackknife: bool, summary: EffectsReducer
    ) -> PyTree:
        if not jackknife:
            return super().map_effects(sample, jackknife, summary)
        sums = RunningSums(sample, self.ties)
        cuts = sums.cut(self.points.fractions)
        heights = self.points.heights(sums, cuts)
        effects = self._by_deletion(sample, sums)
        return _each_point(lambda *one: summary(effects(*one)), cuts, heights)

    def _by_deletion(self, sample: Sample, sums: RunningSums) -> Callable[..., Effects]:
        xp = namespace(sample.x)
        points = self.points
        curve = LorenzCurve(sample)
        falls_below = points.falls_of(curve)
        base = points.base(sums)
        on_base = points.on_base(sample)
        rest = base - on_base
        # One that leaves nothing is dominant, and so is deleted literally below.
        factor = (1 - 1 / sample.n) / xp.where(is_rounding_of(rest, base), base, rest)
        left = rest / base * (1 - curve.weight / curve.mass)

        def of_point(cut: Cut, height: Float[Array, "*batch 1"]) -> Effects:
            on_amount = falls_below(cut)

            def over(span: slice) -> Float[Array, "*batch span"]:
                fall = on_amount(span) - height * on_base[..., span]
                return fall * factor[..., span]

            def height_of(resample: Sample) -> Float[Array, "*batch"]:
                return self._heights(cut.fraction, resample)[0]

            effects = Effects(height[..., 0], build_by_spans(over, sample.x))
            # One observation can hold nearly all the amount, and another the weight.
            return redo_by_value(
                height_of, sample, effects, lambda span: left[..., span], times=2
            )

        return of_point


class RankShare(Functional):
    """The share of the total that is held between two points of such a curve."""

    ends: ConcentrationPoints

    @property
    def needs(self) -> Needs:
        return self.ends.needs

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(self.ends.fractions[1] - self.ends.fractions[0], reference)

    def bind(self, sample: Sample, resampling: bool = False) -> "_BoundShare":
        return _BoundShare(self.ends.bind(sample))


class _BoundShare(Statistic):
    ends: BoundPoints

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        low, high = self.ends.value(sample)
        return high - low

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        both = self.ends.effects(sample, jackknife)
        return jax.tree.map(lambda pair: pair[1] - pair[0], both)


def _curve_facts(fractions: Float[Array, " points"], is_ranked: bool) -> Facts:
    return Facts(
        range=(0.0, 1.0),
        range_with_debts=(-math.inf, math.inf),
        takes_zeros=True,
        is_valid=namespace(fractions).all((fractions >= 0) & (fractions <= 1)),
        effects="smoothed" if is_ranked else "closed form",
    )


@final
class Curve(Index):
    """What `lorenz` estimates."""

    fractions: Float[Array, " points"]
    generalized: bool = eqx.field(static=True)
    is_ranked: bool = eqx.field(static=True)
    _vectors = ("fractions",)

    def __str__(self) -> str:
        return "the concentration curve" if self.is_ranked else "the Lorenz curve"

    def _functional(self) -> PointsOfCurve:
        family = ConcentrationPoints if self.is_ranked else LorenzPoints
        facts = _curve_facts(self.fractions, self.is_ranked)
        return family(self.fractions, self.generalized, facts=facts)


@final
class ShareByRank(Index):
    """As `Share`, between two fractions of the population in the order of `rank_by`."""

    ends: Float[Array, "2"]
    _vectors = ("ends",)

    def __str__(self) -> str:
        return f"share-by-rank:{number_text(self.ends)}"

    def _functional(self) -> RankShare:
        facts = _curve_facts(self.ends, is_ranked=True)
        return RankShare(ConcentrationPoints(self.ends, facts=facts), facts=facts)
