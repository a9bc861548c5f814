"""Intervals that assume a gamma population. Both rest on the exact law of the sample's
log gap."""

import jax
import numpy as np

from npri_jax._inference.gamma_fit import log_shares
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, like, namespace, scipy_special
from npri_jax._numerics.log_gap import cube_root_moments, exceedance, shape_limits
from npri_jax._numerics.special import gamma_shape
from npri_jax._populations import GammaLaw
from npri_jax._protocol.functional import Functional
from npri_jax._samples.sample import Sample
from npri_jax._shortcuts import catalogue as shortcuts


def _gap(sample: Sample) -> Array:
    """The log gap, with a stand-in for a constant sample, whose interval is a point
    anyway."""
    gap = log_shares(sample)[1]
    return namespace(gap).where(sample.is_constant, 1, gap)


def exact_limits(
    functional: Functional, sample: Sample, tail: float
) -> tuple[Array, Array]:
    """The range of the index over the exact confidence interval for the shape."""
    shapes = shape_limits(_gap(sample), sample.n[0], tail)
    if shortcuts.SHAPE_ENDS.find(functional):
        values = functional.under(GammaLaw(shapes)).value()
        return values.min(), values.max()
    xp = namespace(shapes)
    steps = like(np.linspace(0, 1, 17), shapes)
    logs = xp.log(shapes[0]) + xp.log(shapes[1] / shapes[0]) * steps
    values = functional.under(GammaLaw(xp.exp(logs))).value()
    # Zoom in on the least and on the greatest value; an end point stays among the
    # candidates.
    centres = logs[xp.stack([values.argmin(), values.argmax()])]
    closer = xp.clip(
        centres[:, None] + (logs[1] - logs[0]) * (2 * steps - 1), logs[0], logs[-1]
    )
    values = functional.under(GammaLaw(xp.exp(closer))).value()
    return values.min(), values.max()


def parametric_replicates(
    functional: Functional, sample: Sample, key: Array, count: int
) -> tuple[Array, Array]:
    """The index at the fitted shape, and at the shapes refitted to `count` samples from
    that fit.

    A refitted shape depends on its sample through the log gap alone. So the gap is
    drawn from its own law, by inversion on a grid, at a cost that does not depend on n.
    """
    xp = namespace(sample.x)
    n = sample.n[0]
    shape = gamma_shape(_gap(sample))
    mean, centre, spread = cube_root_moments(shape, n)
    gaps = (
        mean
        * xp.maximum(centre + spread * like(np.linspace(-5, 5, 65), shape), 0.01) ** 3
    )
    ndtri = scipy_special(gaps).ndtri
    scores = -ndtri(xp.clip(exceedance(gaps, n)(shape), 1e-6, 1 - 1e-6))
    scores = np.maximum.accumulate(scores) if xp is np else jax.lax.cummax(scores)
    values = functional.under(
        GammaLaw(xp.concatenate([shape[None], gamma_shape(gaps)]))
    ).value()
    key = random.derive(key, random.Stream.RESAMPLE)
    numbers = xp.arange(count, dtype=np.uint32)
    draws = ndtri(random.uniform(key, xp.zeros_like(numbers), numbers, gaps.dtype))
    return values[0], xp.interp(draws, scores, values[1:])
