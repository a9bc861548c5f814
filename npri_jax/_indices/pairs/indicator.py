"""The Indicator index, whose kernel counts the pairs that lie past a threshold."""

from __future__ import annotations

from typing import ClassVar, final

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Bool, Float, Inexact

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import checked_above, is_above
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._core.integrals.beta import (
    delayed_beta_tail,
    log_odds_distance,
    symmetric_beta_cdf,
)
from npri_jax._core.protocol.optional import HasCaveat, HasGammaForm
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.pairs.family import PairKernel
from npri_jax._populations import Law


def at_most(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"], c: Float[Array, ""]
) -> Bool[Array, "*#shape"]:
    """The kernel's test, a / (a + b) ≤ c.

    A pair on the boundary passes however it rounds. The test takes no quotient, whose
    last bit differs between devices. The search uses these very roundings.
    """
    generous_c = c * (1 + 2 * float(np.finfo(a.dtype).eps))
    return stop_gradient(a) <= stop_gradient(a + b) * generous_c


def _signed_tail(
    sign: Float[Array, ""], delay: Float[Array, ""], shape: Inexact[Array, "*shape"]
) -> Inexact[Array, "*shape"]:
    return sign * delayed_beta_tail(delay, shape)


class ThresholdKernel(PairKernel, HasGammaForm, HasCaveat):
    """x₁ + x₂ where x₁ / (x₁ + x₂) ≤ c, averaged over both ways round."""

    jumps = True
    kind = "threshold"

    c: Float[Array, ""]

    def __call__(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        a, b = x
        xp = namespace(a, b)
        half = (a + b) / 2
        one_way = xp.where(at_most(a, b, self.c), half, 0)
        other_way = xp.where(at_most(b, a, self.c), half, 0)
        return one_way + other_way

    def caveat(self, sample: Sample) -> str | None:
        """Only pairs that are further apart than the threshold move the estimate.

        Each needs a low member and a high one, so the scarcer kind decides.
        """
        c = np.minimum(self.c, 1 - self.c)
        counts = 1 if sample.counts is None else sample.counts
        x = sample.x
        least = x.min(-1, keepdims=True)
        greatest = x.max(-1, keepdims=True)
        low_members = (at_most(x, greatest, c) * counts).sum(-1)
        high_members = (at_most(least, x, c) * counts).sum(-1)
        members = np.minimum(low_members, high_members)

        # Three are enough, or a quarter of a tiny sample.
        has_enough = members >= np.minimum(3, sample.n[..., 0] / 4)
        if not 0 < c < 0.5 or np.all(has_enough | sample.is_constant):
            return None
        return (
            f"The pairs past its threshold rest on {int(members.min())} "
            "observation(s): too few to tell how often such pairs occur. Choose c "
            "nearer to ½."
        )

    def breaks(self, reference: Float[Array, "..."]) -> Float[Array, "1"]:
        return log_odds_distance(self.c)[None]

    def gamma_value(self, law: Law) -> Float[Array, "*shape"]:
        return law.map(lambda one: symmetric_beta_cdf(one.reference, self.c))

    def gamma_form(self) -> GammaForm:
        """I_c(α, α) is a tail of the beta law below c = ½, and 1 less a tail above it.

        The tail falls with the shape as exp(-delay × α), where delay = -log(4 c (1 -
        c)). From c = 1 on, every pair passes and there is no tail.
        """
        xp = namespace(self.c)
        c = self.c
        has_tail = c < 1
        from_half = 2 * xp.where(has_tail, c, 0.5) - 1
        delay = -xp.log1p(-(from_half**2))
        above = cast_like(c > 0.5, c)
        sign = cast_like(has_tail, c) * (1 - 2 * above)
        return GammaForm(Partial(_signed_tail, sign, delay), above, delay)


@final
class Indicator(Index):
    """g = (x₁ + x₂) if x₁ / (x₁ + x₂) ≤ c and 0 otherwise, for c > 0; C = 1. Under
    gamma, I_c(α, α).

    The kernel is averaged over both permutations of its arguments. An estimate is a
    step function of c, so its gradient in c is zero; the population value is smooth in
    c.

    Args:
        c: The threshold on one member's share of a pair's sum.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Indicator(0.3), [3, 7]))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "indicator"
    _reading = (
        "How often a person holds at most the fraction c of a pair's amount, weighted "
        "by that amount."
    )

    c: Float[Array, ""]
    order: ClassVar[int] = 2
    bound: ClassVar[float] = 1.0

    def __init__(self, c: Real) -> None:
        self.c = checked_above("Indicator's c", c)

    def _functional(self) -> ThresholdKernel:
        low = (self.c >= 0.5).astype(self.c.dtype) / 2
        facts = kernel_facts(
            2,
            range=(low, low + 0.5),
            takes_zeros=True,
            is_valid=is_above(self.c),
            is_monotone=True,
        )
        return ThresholdKernel(self.c, facts=facts)
