"""The ratio of two quantiles."""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_traced,
    namespace,
)
from npri_jax._base.arrays.parameters import checked_above
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.elementary import in_quadrature, or_one
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.enclosures import BinMoments, Enclosure, HasEnclosure
from npri_jax._core.protocol.functional import Facts, UnderLaw
from npri_jax._core.protocol.optional import (
    Distances,
    HasCaveat,
    MovesInSteps,
    ReadsQuantiles,
    Steps,
)
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.quantiles import Quantiles
from npri_jax._core.samples.sample import Sample, effective_size
from npri_jax._indices.base import Index
from npri_jax._indices.quantiles.uncertain import Leeway, UncertainQuantiles
from npri_jax._populations import Law

_FAILURE = (
    "The quantile in the denominator is zero or negative, in the sample or in one of "
    "its resamples. Take a higher quantile there, or leave the zeros out."
)
_FEW_BEYOND = 2
"""With fewer observations beyond a quantile, intervals cover too rarely."""

_KINKED = 1.1
"""Times the usual window. Beside two heaps, errors that would cancel can only add."""

_QUANTILE_ROUNDING = 1e-9
"""Of a fraction. A weighted quantile lets its running sum fall short by 2.3e-10."""


def _quantile_within(moments: BinMoments, fraction: Real) -> Enclosure:
    """By Cantelli's inequality, the quantile at t of a bin lies at most √((1 - t) / t)
    deviations below its mean, and √(t / (1 - t)) above it."""
    span = moments.around(fraction, _QUANTILE_ROUNDING)
    means = moments.means[span]
    deviations = moments.deviations[span]
    low_part = moments.part_below(fraction - _QUANTILE_ROUNDING, span)
    high_part = moments.part_below(fraction + _QUANTILE_ROUNDING, span)
    lows = means - deviations * np.sqrt((1 - low_part) / low_part)
    highs = means + deviations * np.sqrt(high_part / (1 - high_part))
    # These pass over the NaN of 0 × ∞, which comes from tied values.
    low = np.fmax(lows, moments.lower_edges[span]).min()
    high = np.fmin(highs, moments.upper_edges[span]).max()
    return Enclosure(low, high)


class QuantileQuotient(PlugIn, HasCaveat, HasEnclosure, MovesInSteps, ReadsQuantiles):
    """The quantile at one fraction of the population, over that at another."""

    numerator: Float[Array, ""]
    denominator: Float[Array, ""]

    @classmethod
    def of(
        cls, numerator: Float[Array, ""], denominator: Float[Array, ""]
    ) -> "QuantileQuotient":
        xp = namespace(numerator, denominator)
        is_above_one = numerator > denominator
        least = xp.where(is_above_one, 1.0, 0.0)
        greatest = xp.where(is_above_one, math.inf, 1.0)
        are_inside = (xp.minimum(numerator, denominator) > 0) & (
            xp.maximum(numerator, denominator) < 1
        )
        facts = Facts(
            range=(least, greatest),
            range_with_debts=(xp.where(is_above_one, 1.0, -math.inf), greatest),
            takes_zeros=True,
            moments=(0.0, 0.0),  # no tail is too heavy for a quantile
            is_valid=are_inside & (numerator != denominator),
            is_monotone=True,
            effects="smoothed",
            failure=_FAILURE,
        )
        return cls(numerator, denominator, facts=facts)

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(1.0, reference)

    def _ratio(
        self, top: Float[Array, "*batch 1"], bottom: Float[Array, "*batch 1"]
    ) -> Float[Array, "*batch"]:
        return namespace(top).where(bottom > 0, top / or_one(bottom), np.nan)[..., 0]

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        quantiles = Quantiles(sample)
        return self._ratio(quantiles.at(self.numerator), quantiles.at(self.denominator))

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        """Woodruff's, whichever kind is asked for."""
        quantiles = UncertainQuantiles(sample)
        top = quantiles.at(self.numerator)
        bottom = quantiles.at(self.denominator)
        ratio = self._ratio(top, bottom)
        on_top = quantiles.influence(self.numerator, top)
        on_bottom = quantiles.influence(self.denominator, bottom)
        influence = (on_top - ratio[..., None] * on_bottom) / or_one(bottom)
        share_of_weight = in_span(sample.weights, slice(None)) / sample.total_mass
        return Effects(ratio, influence * share_of_weight)

    def steps(self, sample: Sample) -> Steps:
        xp = namespace(sample.x)
        quantiles = UncertainQuantiles(sample)
        fractions = self.numerator, self.denominator
        top, bottom = map(quantiles.at, fractions)
        ratio = self._ratio(top, bottom)

        def move(to_top: Array, to_bottom: Array) -> Float[Array, "*batch"]:
            """It is unbounded if the divisor may be zero."""
            distance = xp.abs(to_top / or_one(to_bottom) - ratio[..., None])
            return xp.where(to_bottom > 0, distance, np.inf)[..., 0]

        def together(of_top: Leeway, of_bottom: Leeway) -> Distances:
            return Distances(
                move(of_top.low, of_bottom.high), move(of_top.high, of_bottom.low)
            )

        def independently(of_top: Leeway, of_bottom: Leeway) -> Distances:
            by_top = together(of_top, Leeway(bottom, bottom))
            by_bottom = together(Leeway(top, top), of_bottom)
            return Distances(*map(in_quadrature, by_top, by_bottom))

        top_has_ties, bottom_has_ties = map(quantiles.has_ties_near, fractions)
        top_step, bottom_step = map(quantiles.step, fractions)
        top_window, bottom_window = (quantiles.window(p, _KINKED) for p in fractions)
        # A step may be taken by every other sample, so it adds in full to a window.
        ways = (
            independently(top_window, bottom_window),
            together(top_step, bottom_window),
            together(top_window, bottom_step),
        )
        farthest = (
            xp.stack(on_one_side).max(0) for on_one_side in zip(*ways, strict=True)
        )
        return Steps(
            has_ties=(top_has_ties | bottom_has_ties)[..., 0],
            to_next=together(top_step, bottom_step),
            across_windows=Distances(*farthest),
        )

    def caveat(self, sample: Sample) -> str | None:
        fractions = np.array([self.numerator, self.denominator])
        beyond = np.minimum(fractions, 1 - fractions).min() * effective_size(sample)
        if (beyond.round(6) < _FEW_BEYOND).any():
            return f"Fewer than {_FEW_BEYOND} observations lie beyond a quantile."
        return None

    def enclosure(self, moments: BinMoments) -> Enclosure:
        top = _quantile_within(moments, self.numerator)
        return top.over(_quantile_within(moments, self.denominator))

    def quantile_fractions(self) -> list[Float[Array, ""]]:
        return [self.numerator, self.denominator]

    def _log_quantiles(self, law: Law) -> tuple[Float[Array, "2"], Float[Array, "2"]]:
        """The two fractions, and the logs of one law's quantiles at them."""
        xp = namespace(law.reference)
        fractions = cast_like(
            xp.stack([self.numerator, self.denominator]), law.reference
        )
        return fractions, law.log_quantile(-xp.log1p(-fractions), tilted=False)

    def under(self, law: Law) -> UnderLaw:
        xp = namespace(law.reference)

        def value(one: Law) -> Float[Array, ""]:
            _, logs = self._log_quantiles(one)
            return xp.exp(logs[0] - logs[1])

        def variance(one: Law) -> Float[Array, ""]:
            fractions, logs = self._log_quantiles(one)
            # The log quantiles at p ≤ q have covariance p (1 - q), over the two
            # densities of log X there.
            top, bottom = xp.exp(-one.log_density(logs))
            own = fractions * (1 - fractions)
            shared = fractions.min() * (1 - fractions.max())
            of_log = own[0] * top**2 + own[1] * bottom**2 - 2 * shared * top * bottom
            return xp.exp(2 * (logs[0] - logs[1])) * of_log

        return UnderLaw(lambda: law.map(value), lambda: law.map(variance))


@final
class QuantileRatio(Index):
    """One quantile over another. Text form `quantile-ratio:0.9,0.1`, which is P90/P10.

    A quantile is the least value at which the weighted distribution function reaches
    its fraction. The jackknife is not consistent for it, so Woodruff's linearization
    takes the place of that and of the delta method, and results name it "woodruff".

    Args:
        numerator: The fraction of the population at the quantile that is divided.
        denominator: That at the quantile which divides it, and which must be positive.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.QuantileRatio(0.9, 0.1), np.arange(1, 21)))
        9.0

    References:
        Woodruff (1952), *Journal of the American Statistical Association* 47.
    """

    _name = "quantile-ratio"
    _reading = (
        "The value at one rank, as a multiple of that at another; 0.9,0.1 is P90/P10. "
        "1 is equality."
    )

    numerator: Float[Array, ""]
    denominator: Float[Array, ""]

    def __init__(self, numerator: Real, denominator: Real) -> None:
        self.numerator = checked_above(
            "QuantileRatio's numerator", numerator, -math.inf
        )
        self.denominator = checked_above(
            "QuantileRatio's denominator", denominator, -math.inf
        )
        if is_traced(self.numerator, self.denominator):
            return
        lower, upper = sorted([float(self.numerator), float(self.denominator)])
        if not 0 < lower < upper < 1:
            raise InputError(
                "QuantileRatio needs two different fractions between 0 and 1, such as "
                f"0.9 and 0.1 for P90/P10; got {numerator} and {denominator}."
            )

    def _functional(self) -> QuantileQuotient:
        return QuantileQuotient.of(self.numerator, self.denominator)
