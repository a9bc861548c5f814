"""Zenga's index, ∫ (1 - the mean below p / the mean above p) dp.

With the Lorenz curve L, the integrand is (p - L) / (p (1 - L)). Along the piece of the
curve that has the slope r = x / μ, its partial fractions are

    (shortfall / p + excess / (1 - L)) / (1 + shortfall),

where the shortfall is E max(x - X, 0) / μ and the excess is E max(X - x, 0) / μ. Each
fraction integrates to a logarithm. No term is negative, and none cancels.
"""

from __future__ import annotations

from typing import final

from jaxtyping import Float

from npri_jax._base.arrays.last_axis import (
    cumsum,
    pad_last,
    sum_after,
    sum_before,
    sum_from,
)
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.numerics.elementary import log1p_ratio, or_one
from npri_jax._core.protocol.functional import Facts
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import RISES, Index


class GapBetweenSides(PlugIn):
    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        xp = namespace(sample.x)
        masses = sample.every_mass / sample.total_mass
        mean = sample.mean[..., None]
        amounts = masses * sample.x / mean
        mass_before = sum_before(masses)
        amount_after = sum_after(amounts)

        # Each spacing leads up to its position, and counts for the mass beyond it.
        spacings = pad_last(xp.diff(sample.x, axis=-1), 1, 0) / mean
        shortfall = cumsum(spacings * mass_before)
        excess = sum_after(spacings * sum_from(masses))

        # Where a divisor is zero, so is the shortfall or the excess that it serves.
        of_ranks = xp.log1p(masses / or_one(mass_before))
        # This is log(1 + amount / amount after) / r, which stays finite at r = 0.
        per_amount = 1 / or_one(amount_after)
        of_amounts = masses * per_amount * log1p_ratio(amounts * per_amount)
        pieces = (shortfall * of_ranks + excess * of_amounts) / (1 + shortfall)
        return pieces.sum(-1)


@final
class Zenga(Index):
    """How far the mean below each rank falls short of the mean above it, on average.
    Text form `zenga`.

    It is ∫ (p - L(p)) / (p (1 - L(p))) dp, where L is the Lorenz curve, which is linear
    between the points of the weighted sample. The integral is exact, so tied values and
    counts give the same estimate.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Zenga(), [0, 4]).round(6))  # (1 + log 2) / 2
        0.846574

    References:
        Zenga (2007), *Statistica & Applicazioni* 5.
    """

    _name = "zenga"
    _reading = (
        "How far the mean below each rank falls short of the mean above it. Both ends "
        f"weigh heavily. {RISES}"
    )

    def _functional(self) -> GapBetweenSides:
        facts = Facts(range=(0.0, 1.0), takes_zeros=True, is_monotone=True)
        return GapBetweenSides(facts=facts)
