"""The errors of many points of one curve, on one host sample.

The plain path makes several passes over the sample for each point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends.jobs import Purpose
from npri_jax._backends.numpy.figure_sums import variance_from_sums
from npri_jax._base.arrays.last_axis import pad_last, sum_before
from npri_jax._base.arrays.library import Array, Real
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.dominant import dominance
from npri_jax._core.samples.sample import Sample, running_masses
from npri_jax._indices.lorenz.curve import LorenzCurve
from npri_jax._indices.lorenz.points import (
    Cut,
    LorenzPoints,
    OfSpan,
    PointsOfCurve,
    RunningSums,
)


class _NearTheCut:
    """The part of a Lorenz curve that one cut can move over, as observations go.

    Without an observation of weight w that lay above it, the cut moves down by p w.
    Without one that lay below, it moves up by (1 - p) w, and that one's amount goes.
    """

    def __init__(self, curve: LorenzCurve, heaviest: float, fraction: float) -> None:
        self.fraction = fraction
        cut = fraction * curve.mass[0]
        reach = cut - fraction * heaviest, cut + (1 - fraction) * heaviest
        first, last = np.searchsorted(curve.upto, reach)
        window = slice(first, last + 1)
        masses = np.broadcast_to(curve.masses, curve.x.shape)[window]
        # Both sums start anew in the window, so that they keep the digits of one move.
        start = (curve.upto[first - 1] if first else 0) - cut
        self._moves = start + pad_last(np.cumsum(masses), 1, 0)
        amounts = pad_last(np.cumsum(masses * curve.x[window]), 1, 0)
        self._gains = amounts - np.interp(0, self._moves, amounts)

    def loss_if_above(self, weight: Real) -> Any:
        """The amount that the cut passes on its way down."""
        return -np.interp(-self.fraction * weight, self._moves, self._gains)

    def gain_if_below(self, weight: Real) -> Any:
        """The amount that the cut passes on its way up."""
        return np.interp((1 - self.fraction) * weight, self._moves, self._gains)


class _WindowedPoints(LorenzPoints):
    def falls_of(self, curve: LorenzCurve) -> Callable[[Cut], OfSpan]:
        heaviest = np.max(curve.weight)
        weights = curve.weight if np.ndim(curve.weight) else None
        amounts = curve.weight * curve.x

        def below(cut: Cut) -> OfSpan:
            near = _NearTheCut(curve, heaviest, float(cut.fraction[0]))

            def over(span: slice) -> Float[Array, "..."]:
                weight = in_span(weights, span)
                if span.start > cut.start[0]:
                    return near.loss_if_above(weight)
                if_below = amounts[span] - near.gain_if_below(weight)
                if span.stop <= cut.start[0]:
                    return if_below
                # The case that holds is always the smaller.
                return np.minimum(if_below, near.loss_if_above(weight))

            return over

        return below


def falls_near_the_cut(
    points: LorenzPoints, sample: Sample, purpose: Purpose
) -> LorenzPoints | None:
    """A deletion moves a cut only a little, so a short table gives what it passes."""
    if sample.x.ndim > 1:
        return None
    return _WindowedPoints(points.fractions, points.generalized, facts=points.facts)


class _Stretches(NamedTuple):
    """Sums over the stretches of positions between all the cuts.

    Each position has a factor u, and an effect of u × a line in x that is the same for
    its whole stretch. Centred sums keep a nearly level line from cancelling.
    """

    starts: Integer[np.ndarray, "*stretches"]
    centres: Float[np.ndarray, "*stretches"]
    """The means of x, weighted by u²."""
    squares: Float[np.ndarray, "*stretches"]
    """Σ u²."""
    spreads: Float[np.ndarray, "*stretches"]
    """Σ u² (x - centre)²."""
    factors: Float[np.ndarray, "*stretches"]
    """Σ u."""
    leanings: Float[np.ndarray, "*stretches"]
    """Σ u (x - centre)."""

    @classmethod
    def of(
        cls, sample: Sample, factors: Float[Array, " length"], cuts: Cut
    ) -> "_Stretches":
        edges = np.unique(np.concatenate([[0], cuts.start, cuts.stop]))
        starts = edges[edges < sample.length]
        counted = factors * in_span(sample.float_counts, slice(None))
        squared = counted * factors

        def totals(values: Float[Array, " length"]) -> Float[np.ndarray, " stretches"]:
            return np.add.reduceat(values, starts)

        squares = totals(squared)
        centres = totals(squared * sample.x) / or_one(squares)
        deviations = sample.x - centres.repeat(np.diff(starts, append=sample.length))
        spreads = totals(squared * deviations**2)
        leanings = totals(counted * deviations)
        return cls(starts, centres, squares, spreads, totals(counted), leanings)

    def at(self, places: Integer[np.ndarray, " points"] | slice) -> "_Stretches":
        return _Stretches(*(field[places] for field in self))

    def before_each(self) -> "_Stretches":
        """For each stretch, all the earlier ones taken as one.

        Joining two adds a term to their spreads, so no difference of squares is taken.
        """
        offsets = self.centres - self.centres[np.argmax(self.squares > 0)]
        squares = sum_before(self.squares)
        centres = sum_before(self.squares * offsets) / or_one(squares)
        joint = squares * self.squares / or_one(squares + self.squares)
        spreads = sum_before(self.spreads + joint * (offsets - centres) ** 2)
        factors = sum_before(self.factors)
        leanings = (
            sum_before(self.leanings + self.factors * offsets) - factors * centres
        )
        centres += self.centres - offsets
        sums = map(np.asarray, (centres, squares, spreads, factors, leanings))
        return _Stretches(self.starts, *sums)

    def around(self, cuts: Cut) -> "_Stretches":
        """By (part, point): all below the cut, the run that is cut, and all above."""
        places = np.searchsorted(self.starts, np.asarray(cuts.start), "right") - 1
        backwards = slice(None, None, -1)
        after_each = self.at(backwards).before_each().at(backwards)
        parts = [part.at(places) for part in (self.before_each(), self, after_each)]
        return _Stretches(*map(np.stack, zip(*parts, strict=True)))

    def variances(
        self,
        levels: Float[Array, "parts points"],
        slopes: Float[Array, "parts points"],
        sample: Sample,
    ) -> Float[Array, " points"]:
        """From each point's lines on those three parts. `levels` are at the centres."""
        total = (levels * self.factors + slopes * self.leanings).sum(0)
        squares = (levels**2 * self.squares + slopes**2 * self.spreads).sum(0)
        return variance_from_sums(total, squares, sample)


_Lines: TypeAlias = tuple[Array, Array]
"""By (part, point), a line's level at the part's centre, and its slope in x."""


def _deletion_lines(sample: Sample, cuts: Cut, parts: _Stretches) -> _Lines:
    """How far the amount below each cut falls, where all weights are 1.

    The cut then moves by less than one observation, and so over at most two values.
    """
    p = np.asarray(cuts.fraction)
    whole, within = np.divmod(p * sample.n[0], 1)
    ends = running_masses(sample)[1:]

    def value(step: int) -> Float[np.ndarray, " points"]:
        """Of the observation that lies so many after the one that is cut."""
        ranks = np.clip(whole + step, 0, sample.n[0] - 1)
        return np.asarray(sample.x[np.searchsorted(ends, ranks, "right")])

    own = value(0)
    loss_if_above = p * own + np.maximum(p - within, 0) * (value(-1) - own)
    gain_if_below = (1 - p) * own + np.maximum(within - p, 0) * (value(1) - own)
    below, at_cut, _ = parts.centres - gain_if_below
    # For the position that is cut, the case that holds is the smaller.
    levels = np.stack([below, np.minimum(at_cut, loss_if_above), loss_if_above])
    return levels, np.outer([1.0, 0, 0], np.ones_like(p))


def _slope_lines(
    slopes: Float[Array, " points"], cuts: Cut, parts: _Stretches
) -> _Lines:
    """The slope of the amount below each cut, in an observation's weight."""
    places = np.stack([cuts.start - 1, cuts.start, cuts.stop])
    return cuts.on_amount(places, parts.centres, slopes), cuts.part_below(places)


def variances_by_stretch(
    points: PointsOfCurve, sample: Sample, jackknife: bool
) -> tuple[Float[Array, " points"], Float[Array, " points"]] | None:
    """On each side of a cut, a point's effects are linear in x, so one pass serves all.

    That fails for the jackknife of unequal weights, which move a cut unequally far.
    """
    if sample.x.ndim > 1:
        return None
    if jackknife and sample.weights is not None:
        return None
    sums = RunningSums(sample, points.ties(sample))
    base = points.base(sums)
    if jackknife:
        rest = base - points.on_base(sample)
        # The plain path deletes a dominant observation literally. It also finds one
        # whose deletion leaves no positive mean, which a generalized base would hide.
        left_of_base = rest.min() / base[0]
        left_of_amount = 1 - sample.x[-1] / sums.amount[0]
        if min(left_of_base, left_of_amount) < dominance(rest):
            return None
        factors = (1 - 1 / sample.n) / rest
    else:
        factors = np.broadcast_to(
            in_span(sample.weights, slice(None)) / base, sample.length
        )

    cuts = sums.cut(points.fractions)
    parts = _Stretches.of(sample, factors, cuts).around(cuts)
    if jackknife:
        levels, slopes = _deletion_lines(sample, cuts, parts)
    else:
        levels, slopes = _slope_lines(points.slopes(sample, sums), cuts, parts)
    # What an observation adds to the base counts against the amount, by the height.
    heights = points.heights(sums, cuts)
    if points.generalized:
        levels = levels - heights
    else:
        levels = levels - heights * parts.centres
        slopes = slopes - heights
    return heights, parts.variances(levels, slopes, sample)
