"""The limits of an interval, by each method."""

import statistics
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._inference.deviations import deviations, estimate_and_spread
from npri_jax._inference.gamma_intervals import exact_limits, parametric_replicates
from npri_jax._inference.pareto_tail import tail_replicates
from npri_jax._inference.pivots import resampled, studentized
from npri_jax._inference.results import ConfidenceInterval, method_code
from npri_jax._inference.spread import Spread, acceleration, design_spread
from npri_jax._inference.ways import Way
from npri_jax._input.rules import NO_GAMMA_ZEROS, Rules
from npri_jax._numerics.arrays import quantile
from npri_jax._numerics.backend import Array, Real, like, namespace, scipy_special
from npri_jax._numerics.elementary import nan_unless_finite
from npri_jax._numerics.parameters import one_of
from npri_jax._numerics.special import t_quantile
from npri_jax._options import BOOTSTRAP_METHODS, GAMMA_METHODS
from npri_jax._protocol.functional import Functional
from npri_jax._run.work import Work, with_options
from npri_jax._samples.designs import Replicates, Survey, Units
from npri_jax._samples.sample import Sample

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
Shared: TypeAlias = tuple[Array, Survey | None]
"""The key and the design."""


class Recipe(NamedTuple):
    method: str
    way: Way
    """To the standard error."""
    tail: float
    """The probability beyond each limit."""
    resamples: int
    alternative: Alternative = "two-sided"
    size: int = 0
    """Of each resample, if it is less than the sample's."""


def in_range(
    bounds: tuple[Real, Real], estimate: Array, low: Array, high: Array, side: str
) -> tuple[Array, Array]:
    """The limits, cut at the index's range, whose end is also that of a one-sided
    interval."""
    xp = namespace(estimate)
    least, greatest = (like(bound, estimate) for bound in bounds)
    # Unequal weights can leave the range.
    least = xp.minimum(least, estimate)
    greatest = xp.maximum(greatest, estimate)
    low, high = (xp.clip(limit, least, greatest) for limit in (low, high))
    return least if side == "less" else low, greatest if side == "greater" else high


def _result(
    functional: Functional,
    sample: Sample,
    recipe: Recipe,
    found: ConfidenceInterval,
    method: Array | None = None,
) -> ConfidenceInterval:
    """A constant sample shows no variation."""
    estimate = found.estimate
    xp = namespace(found.estimate)
    low, high = (
        xp.where(sample.is_constant, estimate, limit)
        for limit in (found.low, found.high)
    )
    limits = in_range(functional.facts.range, estimate, low, high, recipe.alternative)
    code = method_code(recipe.method, estimate) if method is None else method
    return ConfidenceInterval(
        estimate, *limits, found.standard_error, found.replicates, code
    )


def t_limits(
    bounds: tuple[Real, Real], estimate: Array, half: Array
) -> tuple[Array, Array]:
    """Symmetric on the logit scale of the index's range. At an end of the range there
    is no such scale."""
    xp = namespace(estimate)
    least, greatest = (like(bound, estimate) for bound in bounds)
    rounding = 16 * float(np.finfo(estimate.dtype).eps)
    inside = (
        (estimate > least * (1 + rounding))
        & (estimate < greatest * (1 - rounding))
        & xp.isfinite(least)
    )
    below, beyond = (
        xp.where(inside, distance, 1)
        for distance in (estimate - least, greatest - estimate)
    )
    # With no upper end, it is the log scale.
    odds = below / beyond
    shrink = xp.exp(-half * (1 / below + 1 / beyond))
    low = least + below * (1 + odds) * shrink / (odds * shrink + 1)
    high = least + below * (1 + odds) / (odds + shrink)
    return xp.where(inside, low, estimate - half), xp.where(
        inside, high, estimate + half
    )


def _half_width(
    variation: Spread, sample: Sample, design: Survey | None, tail: float
) -> Array:
    error = variation.standard_error
    known_df = sample.counts is None and design is None
    return (
        like(
            t_quantile(
                tail, np.array(sample.length - 1.0) if known_df else variation.df
            ),
            error,
        )
        * error
    )


def t_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    design = shared[1]
    replicates = None
    if isinstance(design, Replicates) and recipe.way != "delta":
        found = deviations(functional, sample, design, recipe.way)
        estimate = found.estimate
        variation = design_spread(design, found)
        replicates = namespace(estimate).where(
            found.present > 0, estimate + found.values, np.nan
        )
    else:
        estimate, variation = estimate_and_spread(
            functional, sample, design, recipe.way
        )
    limits = t_limits(
        functional.facts.range,
        estimate,
        _half_width(variation, sample, design, recipe.tail),
    )
    interval = ConfidenceInterval(
        estimate, *limits, variation.standard_error, replicates
    )
    return _result(
        functional, sample, recipe, interval, method_code(recipe.way, estimate)
    )


def _bca_levels(moves: Array, skew: Array, tail: float) -> list[Array]:
    xp = namespace(moves)
    special = scipy_special(moves)
    count = len(moves)
    below = (1 - xp.sign(moves).mean()) / 2
    bias = special.ndtri(xp.clip(below, 0.5 / count, 1 - 0.5 / count))
    scores = [bias + sign * statistics.NormalDist().inv_cdf(tail) for sign in (1, -1)]
    return [special.ndtr(bias + z / xp.maximum(1 - skew * z, 1e-6)) for z in scores]


def bootstrap_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    xp = namespace(sample.x)
    key, design = shared
    method, way, tail, count, *_ = recipe
    assert design is None or isinstance(design, Units)
    sample, design, effects, drawn = resampled(
        functional, sample, design, key, count, way, method == "studentized"
    )
    estimate = drawn.estimate
    levels = [tail, 1 - tail]
    offset = estimate
    scale = like(1, estimate)
    probabilities = list[Real](levels)
    if method == "percentile":
        offset = 0 * estimate
        pivots = drawn.replicates
    elif method == "basic":
        pivots = -drawn.moves
    elif method == "bca":
        pivots = drawn.moves
        probabilities = [
            *_bca_levels(drawn.moves, acceleration(effects, sample, design), tail)
        ]
    else:
        scale = drawn.linear_error
        pivots = -studentized(drawn.moves, drawn.variances)
    pivots = xp.sort(pivots)
    error = drawn.spread.standard_error
    code = None
    limits: Sequence[Array] = [
        nan_unless_finite(offset + scale * quantile(pivots, p), pivots[-1] + error)
        for p in probabilities
    ]
    if method == "studentized":
        # A resample with no variation has an unbounded pivot; the index's range then
        # ends the interval.
        limits = [
            xp.where(
                xp.abs(v - offset) > 1e6 * scale, xp.copysign(np.inf, v - offset), v
            )
            for v in limits
        ]
        plain = t_limits(
            functional.facts.range,
            estimate,
            _half_width(drawn.spread, sample, design, tail),
        )
        gives_way = drawn.is_unfit | xp.isnan(pivots[-1])  # NaN sorts last
        limits = [
            xp.where(gives_way, *both) for both in zip(plain, limits, strict=True)
        ]
        code = xp.where(
            gives_way, method_code(way, estimate), method_code(method, estimate)
        )
    interval = ConfidenceInterval(
        estimate, limits[0], limits[1], error, drawn.replicates
    )
    return _result(functional, sample, recipe, interval, code)


def tail_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """The draws' quantiles. Where one tail is well seen, they can end too near the
    estimate on the other side, so they are widened to hold the t interval that leaves
    twice as much beyond each limit."""
    xp = namespace(sample.x)
    estimate, variation = estimate_and_spread(functional, sample, None, recipe.way)
    replicates = tail_replicates(functional, sample, shared[0], recipe.resamples)
    ordered = xp.sort(replicates)
    beyond = round((recipe.resamples - 1) * recipe.tail)
    low, high = t_limits(
        functional.facts.range,
        estimate,
        _half_width(variation, sample, None, min(2 * recipe.tail, 0.45)),
    )
    low = xp.minimum(ordered[beyond], low)
    high = xp.maximum(
        ordered[-1 - beyond], nan_unless_finite(high, xp.minimum(ordered[-1], 0))
    )
    interval = ConfidenceInterval(
        estimate, low, high, variation.standard_error, replicates
    )
    return _result(functional, sample, recipe, interval)


def gamma_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    xp = namespace(sample.x)
    if recipe.method == "gamma-exact":
        estimate, variation = estimate_and_spread(functional, sample, None, recipe.way)
        interval = ConfidenceInterval(
            estimate,
            *exact_limits(functional, sample, recipe.tail),
            variation.standard_error,
        )
        return _result(functional, sample, recipe, interval)
    estimate, replicates = (
        xp.where(sample.is_constant, functional.at_equality(sample.x), values)
        for values in parametric_replicates(
            functional, sample, shared[0], recipe.resamples
        )
    )
    low, high = (
        quantile(xp.sort(replicates), level) for level in (recipe.tail, 1 - recipe.tail)
    )
    interval = ConfidenceInterval(
        estimate, low, high, (replicates - estimate).std(ddof=1), replicates
    )
    return _result(functional, sample, recipe, interval)


def tail_probability(
    confidence_level: Any, alternative: Alternative = "two-sided"
) -> float:
    least = (
        0
        if one_of("alternative", alternative, get_args(Alternative)) == "two-sided"
        else 0.5
    )
    if (
        isinstance(confidence_level, str | jax.core.Tracer | None)
        or np.ndim(confidence_level)
        or not least < confidence_level < 1
    ):
        raise InputError(
            f"confidence_level must be one plain number between {least} and 1, such "
            f"as 0.95; got {confidence_level!r}. For several levels, call once for "
            "each."
        )
    return (1 - float(confidence_level)) / (1 if least else 2)


def interval_rules(method: str) -> Rules:
    return Rules(
        1, "an interval for ", zeros=NO_GAMMA_ZEROS * (method in GAMMA_METHODS)
    )


def interval_work(recipe: Recipe) -> Work:
    if recipe.method in ("delta", "jackknife"):
        return Work(with_options(t_interval, recipe))
    if recipe.method == "pareto-tail":
        return Work(
            with_options(tail_interval, recipe),
            by_row=True,
            terms=recipe.resamples,
            resamples=recipe.resamples,
        )
    core = with_options(
        gamma_interval if recipe.method in GAMMA_METHODS else bootstrap_interval, recipe
    )
    return Work(
        core,
        by_row=True,
        terms=recipe.resamples,
        resamples=recipe.resamples * (recipe.method in BOOTSTRAP_METHODS),
    )
