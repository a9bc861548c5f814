"""The stretch of a sample over which a slope at one of its quantiles is read.

The error of a quantile, and that of a concentration curve, hold a slope at the cut. The
delta method and the jackknife would take it from the one or two observations there, and
never settle. Woodruff (1952) takes it across the confidence interval for the fraction
of the population that lies below the cut.
"""

from __future__ import annotations

from jaxtyping import Float

from npri_jax._base.arrays.library import Array, namespace, stop_gradient
from npri_jax._core.samples.sample import Sample, effective_size

_NORMAL_QUANTILE = 1.959963984540054
"""For 95%, whatever the level of an interval, so that one standard error serves all."""


def woodruff_window(
    sample: Sample, fractions: Float[Array, "..."], times: float = 1
) -> tuple[Float[Array, "... points"], Float[Array, "... points"]]:
    """p ∓ 1.96 √(p (1 - p) / n) for each fraction p, but no farther than 0 and 1.

    `times` multiplies its width.
    """
    xp = namespace(sample.x)
    # At 0 and 1 the root's slope is infinite.
    deviation = stop_gradient(xp.sqrt(fractions * (1 - fractions)))
    half = times * _NORMAL_QUANTILE * deviation / xp.sqrt(effective_size(sample))
    return xp.maximum(fractions - half, 0), xp.minimum(fractions + half, 1)
