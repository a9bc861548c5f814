"""The limits of an interval, by each method."""

from __future__ import annotations

import statistics
from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.last_axis import quantile
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    on_host,
    scipy_special,
)
from npri_jax._base.numerics.elementary import nan_unless_finite
from npri_jax._base.numerics.tails import t_quantile
from npri_jax._core.protocol.functional import Functional, Range
from npri_jax._core.samples.designs import EqualClusters, Replicates, Survey, Units
from npri_jax._core.samples.sample import Sample
from npri_jax._inference.deviations import deviations, estimate_and_spread
from npri_jax._inference.estimates import point_estimate
from npri_jax._inference.gamma_intervals import exact_limits, parametric_replicates
from npri_jax._inference.pareto_tail import tail_replicates
from npri_jax._inference.pivots import Drawn, resampled, studentized
from npri_jax._inference.recipe import Recipe, Shared
from npri_jax._inference.results import ConfidenceInterval, method_code
from npri_jax._inference.spread import Spread, acceleration, design_spread

_UNBOUNDED_PIVOT = 1e6
"""A limit this many errors from the estimate came from a resample with no variation."""
_LISTED_QUANTILES = 4096
"""So many take SciPy a few milliseconds."""


def in_range(
    bounds: Range,
    estimate: Float[Array, "*#batch"],
    low: Float[Array, "*#batch"],
    high: Float[Array, "*#batch"],
    side: str,
) -> tuple[Float[Array, "*#batch"], Float[Array, "*#batch"]]:
    """The limits, cut at the index's range, which also ends a one-sided interval."""
    xp = namespace(estimate)
    # Rounding can take the estimate itself out of the range.
    least = xp.minimum(cast_like(bounds[0], estimate), estimate)
    greatest = xp.maximum(cast_like(bounds[1], estimate), estimate)
    low = least if side == "less" else xp.clip(low, least, greatest)
    high = greatest if side == "greater" else xp.clip(high, least, greatest)
    return low, high


def _finished(
    functional: Functional,
    sample: Sample,
    recipe: Recipe,
    found: ConfidenceInterval,
    code: Float[Array, "*#batch"] | None = None,
) -> ConfidenceInterval:
    """Within the range, and named. `code` is the method's, if it is not as asked."""
    estimate = found.estimate
    xp = namespace(estimate)
    # A constant sample shows no variation.
    is_constant = sample.is_constant
    low = xp.where(is_constant, estimate, found.low)
    high = xp.where(is_constant, estimate, found.high)
    limits = in_range(functional.facts.range, estimate, low, high, recipe.alternative)
    if code is None:
        code = method_code(recipe.method, estimate)
    return ConfidenceInterval(
        estimate, *limits, found.standard_error, found.replicates, code
    )


def t_limits(
    bounds: Range, estimate: Float[Array, "*#batch"], half: Float[Array, "*#batch"]
) -> tuple[Float[Array, "*#batch"], Float[Array, "*#batch"]]:
    """The estimate ± `half`, made symmetric on the logit scale of the index's range.

    With no upper end, that is the log scale. At an end of the range, or with no lower
    end, there is no such scale, and the limits are the plain ones.
    """
    xp = namespace(estimate)
    least, greatest = (cast_like(bound, estimate) for bound in bounds)
    rounding = 16 * float(np.finfo(estimate.dtype).eps)
    has_scale = (
        (estimate > least * (1 + xp.sign(least) * rounding))
        & (estimate < greatest * (1 - rounding))
        & xp.isfinite(least)
    )
    below = xp.where(has_scale, estimate - least, 1)
    beyond = xp.where(has_scale, greatest - estimate, 1)
    odds = below / beyond
    # The logit's slope is 1 / below + 1 / beyond, so the limits' odds are the
    # estimate's times `shrink`, and over it.
    shrink = xp.exp(-half * (1 / below + 1 / beyond))
    # The range's width is written as below × (1 + odds) / odds. The last factor
    # cancels, and so these hold for an infinite width too, where the odds are 0.
    low = least + below * (1 + odds) * shrink / (odds * shrink + 1)
    high = least + below * (1 + odds) / (odds + shrink)
    low = xp.where(has_scale, low, estimate - half)
    high = xp.where(has_scale, high, estimate + half)
    return low, high


def _half_width(
    spread: Spread, sample: Sample, design: Survey | None, tail: float
) -> Float[Array, "*#batch"]:
    """Of the t interval."""
    error = spread.standard_error
    # A compiled t quantile takes as many kernels as all the rest of an interval. So the
    # host finds it where the degrees of freedom are known, or are one of a few.
    if sample.counts is None and isinstance(design, EqualClusters | None):
        units = sample.length if design is None else len(design.strata)
        return cast_like(t_quantile(tail, np.array(units - 1.0)), error) * error
    is_masked = design is None and not sample.repeats and not on_host(error)
    if is_masked and sample.length <= _LISTED_QUANTILES:
        by_df = cast_like(t_quantile(tail, np.arange(float(sample.length))), error)
        return by_df[spread.df.astype(np.int32)] * error
    return cast_like(t_quantile(tail, spread.df), error) * error


def t_interval_and_spread(
    functional: Functional, sample: Sample, design: Survey | None, recipe: Recipe
) -> tuple[ConfidenceInterval, Spread]:
    """With both limits, which are not yet cut to the range."""
    replicates = None
    if isinstance(design, Replicates) and recipe.way == "replicate weights":
        found = deviations(functional, sample, design, recipe.way)
        estimate = found.estimate
        spread = design_spread(design, found)
        xp = namespace(estimate)
        uncut = estimate
        if functional.can_leave_range(sample):
            uncut = point_estimate(functional, sample)
        replicates = xp.where(found.present > 0, uncut + found.values, np.nan)
    else:
        estimate, spread = estimate_and_spread(functional, sample, design, recipe.way)
    half = _half_width(spread, sample, design, recipe.tail)
    limits = t_limits(functional.facts.range, estimate, half)
    error = spread.standard_error
    return ConfidenceInterval(estimate, *limits, error, replicates), spread


def t_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """From the jackknife's error, the delta method's, or that of replicate weights."""
    _, design = shared
    interval, _ = t_interval_and_spread(functional, sample, design, recipe)
    code = method_code(recipe.way, interval.estimate)
    return _finished(functional, sample, recipe, interval, code)


def _bca_levels(
    moves: Float[Array, " resamples"], skew: Float[Array, ""], tail: float
) -> list[Float[Array, ""]]:
    """Φ(z₀ + z / (1 - a z)), where z = z₀ ± the normal quantile and a is `skew`."""
    xp = namespace(moves)
    special = scipy_special(moves)
    count = len(moves)
    # A tie with the centre counts as half below it.
    below = (1 - xp.sign(moves).mean()) / 2
    bias = special.ndtri(xp.clip(below, 0.5 / count, 1 - 0.5 / count))
    normal = statistics.NormalDist().inv_cdf(tail)
    scores = bias + normal, bias - normal
    # Past the pole at a z = 1 the level would wrap round. The floor holds it at 0 or 1.
    return [special.ndtr(bias + z / xp.maximum(1 - skew * z, 1e-6)) for z in scores]


def _studentized_limits(
    limits: list[Float[Array, ""]],
    drawn: Drawn,
    plain: tuple[Float[Array, ""], Float[Array, ""]],
    gives_way: Bool[Array, ""],
) -> list[Float[Array, ""]]:
    """The bootstrap's limits or, where it `gives_way`, the `plain` ones."""
    xp = namespace(drawn.estimate)

    def chosen(
        limit: Float[Array, "*#batch"], other: Float[Array, "*#batch"]
    ) -> Float[Array, "*#batch"]:
        distance = limit - drawn.estimate
        # The index's range will end such an interval.
        is_unbounded = xp.abs(distance) > _UNBOUNDED_PIVOT * drawn.linear_error
        limit = xp.where(is_unbounded, xp.copysign(np.inf, distance), limit)
        return xp.where(gives_way, other, limit)

    return list(map(chosen, limits, plain))


def bootstrap_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """Each method's limits are `offset` + `scale` × two quantiles of its `pivots`."""
    xp = namespace(sample.x)
    key, design = shared
    assert design is None or isinstance(design, Units)
    method = recipe.method
    sample, design, effects, drawn = resampled(functional, sample, design, key, recipe)
    estimate = drawn.estimate

    offset = estimate
    scale = cast_like(1, estimate)
    levels: Sequence[Real] = recipe.tail, 1 - recipe.tail
    if method == "percentile":
        offset = nan_unless_finite(cast_like(0, estimate), estimate)
        pivots = drawn.replicates
    elif method == "basic":
        pivots = -drawn.moves
    elif method == "bca":
        pivots = drawn.moves
        skew = acceleration(effects, sample, design)
        levels = _bca_levels(drawn.moves, skew, recipe.tail)
    else:
        scale = drawn.linear_error
        pivots = -studentized(drawn.moves, drawn.variances)

    pivots = xp.sort(pivots)
    greatest = pivots[-1]  # NaN sorts last, so this shows whether any resample failed
    error = drawn.spread.standard_error
    limits = [
        nan_unless_finite(offset + scale * quantile(pivots, level), greatest + error)
        for level in levels
    ]
    code = method_code(method, estimate)
    if method == "studentized":
        half = _half_width(drawn.spread, sample, design, recipe.tail)
        plain = t_limits(functional.facts.range, estimate, half)
        gives_way = drawn.is_unfit | xp.isnan(greatest)
        limits = _studentized_limits(limits, drawn, plain, gives_way)
        code = xp.where(gives_way, method_code(recipe.way, estimate), code)
    low, high = limits
    interval = ConfidenceInterval(estimate, low, high, error, drawn.replicates)
    return _finished(functional, sample, recipe, interval, code)


def tail_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """The quantiles of the index over laws with a Pareto tail.

    Where one tail is well seen, they can end too near the estimate on the other side.
    So they are widened to hold the t interval that leaves twice as much beyond a limit.
    """
    xp = namespace(sample.x)
    key, _ = shared
    estimate, spread = estimate_and_spread(functional, sample, None, recipe.way)
    half = _half_width(spread, sample, None, min(2 * recipe.tail, 0.45))
    t_low, t_high = t_limits(functional.facts.range, estimate, half)

    replicates = tail_replicates(functional, sample, key, recipe.resamples)
    ordered = xp.sort(replicates)
    # Draws may be infinite, so the quantiles are not interpolated.
    beyond = round((recipe.resamples - 1) * recipe.tail)
    # An infinite draw is no failure, but a NaN is, and NaN sorts last.
    failure = xp.minimum(ordered[-1], 0)
    low = xp.minimum(ordered[beyond], t_low)
    high = xp.maximum(ordered[-1 - beyond], nan_unless_finite(t_high, failure))
    interval = ConfidenceInterval(
        estimate, low, high, spread.standard_error, replicates
    )
    return _finished(functional, sample, recipe, interval)


def exact_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """Exact under gamma. The estimate and its error assume nothing."""
    estimate, spread = estimate_and_spread(functional, sample, None, recipe.way)
    limits = exact_limits(functional, sample, recipe.tail)
    interval = ConfidenceInterval(estimate, *limits, spread.standard_error)
    return _finished(functional, sample, recipe, interval)


def parametric_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """The percentiles of the index over gamma fits to samples from the sample's fit."""
    xp = namespace(sample.x)
    key, _ = shared
    fitted, refitted = parametric_replicates(functional, sample, key, recipe.resamples)
    is_constant = sample.is_constant
    at_equality = functional.at_equality(sample.x)
    estimate = xp.where(is_constant, at_equality, fitted)
    replicates = xp.where(is_constant, at_equality, refitted)
    ordered = xp.sort(replicates)
    low = quantile(ordered, recipe.tail)
    high = quantile(ordered, 1 - recipe.tail)
    # Centred on the estimate first, equal replicates give an error of exactly zero.
    error = (replicates - estimate).std(ddof=1)
    interval = ConfidenceInterval(estimate, low, high, error, replicates)
    return _finished(functional, sample, recipe, interval)
