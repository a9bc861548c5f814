"""The gamma law of maximum likelihood, and how far a sample lies from it."""

import numpy as np

from npri_jax._inference.results import FitTest
from npri_jax._numerics import random
from npri_jax._numerics.arrays import dot
from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._numerics.elementary import exp_excess
from npri_jax._numerics.special import gamma_shape, gamma_tails
from npri_jax._populations import GammaLaw
from npri_jax._populations.table import look_up, ordered_exponentials
from npri_jax._run.resamples import over_numbers
from npri_jax._samples.sample import Sample, weighted_sum
from npri_jax._samples.sorting import sort


def log_shares(sample: Sample) -> tuple[Array, Array]:
    """log(x / mean), and the gap log(mean x) - mean(log x).

    The gap is summed from positive terms, and corrected for the rounding of the mean,
    so that nearly constant data keep all their digits.
    """
    xp = namespace(sample.x)
    mean = sample.mean[..., None]
    mass = sample.total_mass[..., 0]
    relative = (sample.x - mean) / mean
    near = abs(relative) < 0.5
    logs = xp.where(
        near, xp.log1p(xp.where(near, relative, 0)), xp.log(sample.x / mean)
    )
    rounding = xp.log1p(weighted_sum(relative, sample.masses) / mass)
    return logs - rounding[..., None], weighted_sum(
        exp_excess(logs), sample.masses
    ) / mass - exp_excess(rounding)


def fitted_parameters(
    functional: None, sample: Sample, shared: None
) -> tuple[Array, Array]:
    shape = gamma_shape(log_shares(sample)[1])
    return shape, shape / sample.mean


def _distances(shape: Array, logs: Array, present: Array) -> tuple[Array, Array, Array]:
    """The three statistics for sorted log(x / mean), whose present positions come
    first."""
    xp = namespace(logs)
    size = present.sum()
    log_lower, log_upper = gamma_tails(shape[..., None], logs)
    middles = (like(np.arange(len(present)), logs) + 0.5) / size
    misfit = (xp.exp(log_lower) - middles) * present
    anderson_darling = -2 * dot(
        middles * log_lower + (1 - middles) * log_upper + 0.5, present
    )
    return (
        abs(misfit).max(-1) + 0.5 / size,
        dot(misfit, misfit) + 1 / (12 * size),
        anderson_darling,
    )


def tested_fit(
    functional: None, sample: Sample, key: Array, count: int
) -> tuple[Array, Array, list[FitTest]]:
    xp = namespace(sample.x)
    sample = sort(sample)
    present = (
        xp.ones_like(sample.x) if sample.float_counts is None else sample.float_counts
    )
    size = present.sum()
    key = random.derive(key, random.Stream.RESAMPLE)
    logs, gap = log_shares(sample)
    shape = gamma_shape(gap)
    table = GammaLaw(shape).table(logs.dtype)

    def block(numbers: Array) -> tuple[Array, Array, Array]:
        y = look_up(
            table,
            ordered_exponentials(
                key, numbers, sample.length, logs.dtype, size.astype(np.int32)
            ),
        ).T
        y = y - y[:, -1:]
        y = y - xp.log1p(dot(xp.expm1(y), present) / size)[:, None]
        return _distances(gamma_shape(dot(exp_excess(y), present) / size), y, present)

    pairs = zip(
        _distances(shape, logs, present),
        over_numbers(block, np.arange(count, dtype=np.uint32), sample),
        strict=True,
    )
    tests = [
        FitTest(seen, (1 + like((null >= seen).sum(), seen)) / (count + 1))
        for seen, null in pairs
    ]
    return shape, shape / sample.mean, tests
