"""Intervals that assume a gamma population.

Both rest on the exact law of the sample's log gap, log(mean x) - mean(log x).
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, UInt

from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.last_axis import running_maximum
from npri_jax._base.arrays.library import Array, cast_like, namespace, scipy_special
from npri_jax._base.numerics import random
from npri_jax._base.numerics.log_gap import cube_root_moments, exceedance, shape_limits
from npri_jax._base.numerics.special import gamma_shape
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._inference.gamma_fit import log_shares
from npri_jax._populations import GammaLaw


def _gap(sample: Sample) -> Float[Array, ""]:
    """With a stand-in for a constant sample, whose interval is a point anyway."""
    _, gap = log_shares(sample)
    return namespace(gap).where(sample.is_constant, 1, gap)


def _at_shapes(
    functional: Functional, shapes: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return functional.under(GammaLaw(shapes)).value()


def exact_limits(
    functional: Functional, sample: Sample, tail: float
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The range of the index over the exact confidence interval for the shape."""
    ends = shape_limits(_gap(sample), sample.n[0], tail)
    if shortcuts.SHAPE_ENDS.find(sample.target, functional):
        values = _at_shapes(functional, ends)
        return values.min(), values.max()
    xp = namespace(ends)
    steps = cast_like(np.linspace(0, 1, 17), ends)
    logs = xp.log(ends[0]) + xp.log(ends[1] / ends[0]) * steps
    values = _at_shapes(functional, xp.exp(logs))
    # A finer grid goes round the least value, and another round the greatest. Each has
    # its centre among its points, so an extreme at an end is kept.
    centres = logs[xp.stack([values.argmin(), values.argmax()])]
    offsets = (logs[1] - logs[0]) * (2 * steps - 1)
    closer = xp.clip(centres[:, None] + offsets, logs[0], logs[-1])
    values = _at_shapes(functional, xp.exp(closer))
    return values.min(), values.max()


def parametric_replicates(
    functional: Functional, sample: Sample, key: UInt[Array, "2"], count: int
) -> tuple[Float[Array, ""], Float[Array, " resamples"]]:
    """The index at the fitted shape, and at those of `count` samples from that fit.

    A refitted shape depends on its sample through the log gap alone. So the gap is
    drawn from its own law, by inversion on a grid, at a cost that does not depend on n.
    """
    xp = namespace(sample.x)
    n = sample.n[0]
    shape = gamma_shape(_gap(sample))
    # The gap's cube root is nearly normal, so its grid spans five deviations each way.
    mean, centre, spread = cube_root_moments(shape, n)
    roots = centre + spread * cast_like(np.linspace(-5, 5, 65), shape)
    gaps = mean * xp.maximum(roots, 0.01) ** 3
    # Each gap's exact normal score. The index is nearly linear in those.
    ndtri = scipy_special(gaps).ndtri
    scores = -ndtri(xp.clip(exceedance(gaps, n)(shape), 1e-6, 1 - 1e-6))
    # Rounding in the far tails must not put them out of order.
    scores = running_maximum(scores)
    values = _at_shapes(functional, xp.concatenate([shape[None], gamma_shape(gaps)]))

    key = random.derive_key(key, random.Stream.RESAMPLE)
    numbers = xp.arange(count, dtype=np.uint32)
    draws = ndtri(random.uniform(key, xp.zeros_like(numbers), numbers, gaps.dtype))
    return values[0], xp.interp(draws, scores, values[1:])
