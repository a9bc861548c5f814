"""The gamma law of maximum likelihood, and how far a sample lies from it."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float, Integer, UInt

from npri_jax._backends.runner.resamples import over_numbers
from npri_jax._base.arrays.last_axis import dot, running_maximum
from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.numerics import random
from npri_jax._base.numerics.elementary import exp_excess
from npri_jax._base.numerics.special import gamma_shape
from npri_jax._base.numerics.tails import gamma_tails
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.samples.sorting import sort
from npri_jax._inference.results import FitTest
from npri_jax._populations import GammaLaw
from npri_jax._populations.table import look_up, ordered_exponentials

_HARMLESS_RUN = 0.25
"""Times √n."""
_HARMLESS_TIES = 0.002
"""What they may add to the Cramér-von Mises statistic, whose 5% point is about 0.13."""


def log_shares(
    sample: Sample,
) -> tuple[Float[Array, "*batch length"], Float[Array, "*batch"]]:
    """log(x / mean), and the gap log(mean x) - mean(log x).

    The gap is summed from positive terms, and corrected for the rounding of the mean,
    so that nearly constant data keep all their digits.
    """
    xp = namespace(sample.x)
    mean = sample.mean[..., None]
    mass = sample.total_mass[..., 0]
    relative = (sample.x - mean) / mean
    # Near the mean, log1p keeps the digits. Far below it, `relative` has lost them.
    is_near = abs(relative) < 0.5
    near_logs = xp.log1p(xp.where(is_near, relative, 0))
    logs = xp.where(is_near, near_logs, xp.log(sample.x / mean))
    rounding = xp.log1p(weighted_sum(relative, sample.masses) / mass)
    # Since exp(logs) averages to 1, -logs and exp(logs) - 1 - logs have one mean.
    gap = weighted_sum(exp_excess(logs), sample.masses) / mass - exp_excess(rounding)
    return logs - rounding[..., None], gap


def fitted_parameters(
    functional: None, sample: Sample, shared: None
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The shape and the rate."""
    _, gap = log_shares(sample)
    shape = gamma_shape(gap)
    return shape, shape / sample.mean


def _distances(
    shape: Float[Array, "*batch"],
    logs: Float[Array, "*batch length"],
    present: Float[Array, " length"],
) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"], Float[Array, "*batch"]]:
    """The statistics of Kolmogorov-Smirnov, Cramér-von Mises and Anderson-Darling.

    `logs` are sorted values of log(x / mean), whose `present` positions come first.
    """
    xp = namespace(logs)
    size = present.sum()
    log_lower, log_upper = gamma_tails(shape[..., None], logs)
    # The middle of each step of the sample's distribution function.
    middles = (cast_like(np.arange(len(present)), logs) + 0.5) / size
    misfit = (xp.exp(log_lower) - middles) * present
    kolmogorov = abs(misfit).max(-1) + 0.5 / size
    cramer = dot(misfit, misfit) + 1 / (12 * size)
    terms = middles * log_lower + (1 - middles) * log_upper + 0.5
    return kolmogorov, cramer, -2 * dot(terms, present)


def _has_too_many_ties(ordered: Sample) -> Bool[Array, ""]:
    """A gamma sample has none, so each makes a sample look farther from its fit.

    A run of t equal values adds about (t - 1) / 2n to the largest distance, which is of
    order 1 / √n, and (t³ - t) / 12n² to the Cramér-von Mises statistic.
    """
    xp = namespace(ordered.x)
    x = ordered.x
    n = ordered.n[0]
    places = cast_like(xp.arange(ordered.length), x)
    is_repeat = (x == xp.roll(x, 1)) & (ordered.every_count > 0)
    # By position, how many equal values come before it.
    earlier = places - running_maximum(xp.where(is_repeat, 0, places))
    added = dot(earlier, earlier + 1) / (4 * n**2)
    has_long_run = earlier.max() > xp.maximum(_HARMLESS_RUN * xp.sqrt(n), 1)
    return has_long_run | (added > _HARMLESS_TIES)


def tested_fit(
    functional: None, sample: Sample, key: UInt[Array, "2"], count: int
) -> tuple[Float[Array, ""], Float[Array, ""], list[FitTest], Float[Array, ""]]:
    """One row's shape and rate, and its tests against `count` samples from that fit.

    Last comes 1 if ties void their p-values, and otherwise 0.
    """
    xp = namespace(sample.x)
    sample = sort(sample)
    present = sample.every_count
    size = present.sum()
    key = random.derive_key(key, random.Stream.RESAMPLE)
    logs, gap = log_shares(sample)
    shape = gamma_shape(gap)
    table = GammaLaw(shape).table(logs.dtype)

    def of_draws(
        numbers: Integer[Array, " draws"],
    ) -> tuple[Float[Array, " draws"], Float[Array, " draws"], Float[Array, " draws"]]:
        """Each simulated sample is held against a fit of its own."""
        exponentials = ordered_exponentials(
            key, numbers, sample.length, logs.dtype, size.astype(np.int32)
        )
        drawn = look_up(table, exponentials).T
        # Over the largest first, so that the mean cannot overflow; then over the mean.
        drawn = drawn - drawn[:, -1:]
        drawn = drawn - xp.log1p(dot(xp.expm1(drawn), present) / size)[:, None]
        own_gap = dot(exp_excess(drawn), present) / size
        return _distances(gamma_shape(own_gap), drawn, present)

    def tested(seen: Float[Array, ""], simulated: Float[Array, " draws"]) -> FitTest:
        # The sample counts as one more draw, so that no p-value is zero.
        as_far = 1 + cast_like((simulated >= seen).sum(), seen)
        return FitTest(seen, as_far / (count + 1))

    observed = _distances(shape, logs, present)
    numbers = np.arange(count, dtype=np.uint32)
    # The incomplete gamma function holds many arrays while it iterates.
    under_fit = over_numbers(of_draws, numbers, sample, bulk=2)
    tests = list(map(tested, observed, under_fit))
    is_void = cast_like(_has_too_many_ties(sample), shape)
    return shape, shape / sample.mean, tests, is_void
