"""The Indicator's kernel, which counts the pairs that lie past a threshold."""

import numpy as np
from jax.tree_util import Partial

from npri_jax._families.pairs import PairKernel
from npri_jax._integrals.beta import (
    delayed_beta_tail,
    log_odds_distance,
    symmetric_beta_cdf,
)
from npri_jax._numerics.backend import Array, cast_like, namespace, stop_gradient
from npri_jax._numerics.best_unbiased import GammaForm
from npri_jax._populations import Law
from npri_jax._protocol.optional import HasCaveat, HasGammaForm
from npri_jax._samples.sample import Sample


def at_most(a: Array, b: Array, c: Array) -> Array:
    """The kernel's test, a / (a + b) ≤ c, where a pair on the boundary passes however
    it rounds.

    It takes no quotient, whose last bit differs between devices. The search uses these
    very roundings.
    """
    return stop_gradient(a) <= stop_gradient(a + b) * (
        c * (1 + 2 * float(np.finfo(a.dtype).eps))
    )


def _signed_tail(sign: Array, delay: Array, shape: Array) -> Array:
    return sign * delayed_beta_tail(delay, shape)


class ThresholdKernel(PairKernel, HasGammaForm, HasCaveat):
    """x₁ + x₂ where x₁ / (x₁ + x₂) ≤ c, averaged over both ways round."""

    c: Array

    def __call__(self, *x: Array) -> Array:
        xp = namespace(*x)
        half = (x[0] + x[1]) / 2
        return xp.where(at_most(x[0], x[1], self.c), half, 0) + xp.where(
            at_most(x[1], x[0], self.c), half, 0
        )

    def caveat(self, sample: Sample) -> str | None:
        """Only pairs further apart than the threshold move the estimate, and each needs
        a low and a high member."""
        c = np.minimum(self.c, 1 - self.c)
        counts = 1 if sample.counts is None else sample.counts
        x = sample.x
        least = x.min(-1, keepdims=True)
        greatest = x.max(-1, keepdims=True)
        members = np.minimum(
            (at_most(x, greatest, c) * counts).sum(-1),
            (at_most(least, x, c) * counts).sum(-1),
        )
        if not 0 < c < 0.5 or np.all(
            (members >= np.minimum(3, sample.n[..., 0] / 4)) | sample.is_constant
        ):
            return None
        return (
            f"The pairs past its threshold rest on {int(members.min())} "
            "observation(s): too few to tell how often such pairs occur. Choose c "
            "nearer to ½."
        )

    def breaks(self, reference: Array) -> Array:
        return log_odds_distance(self.c)[None]

    def gamma_value(self, law: Law) -> Array:
        return law.map(lambda one: symmetric_beta_cdf(one.reference, self.c))

    def gamma_form(self) -> GammaForm:
        xp = namespace(self.c)
        c = self.c
        delay = -xp.log1p(-((2 * xp.where(c < 1, c, 0.5) - 1) ** 2))
        above = cast_like(c > 0.5, c)
        return GammaForm(
            Partial(_signed_tail, cast_like(c < 1, c) * (1 - 2 * above), delay),
            above,
            delay,
        )
