"""Confidence intervals."""

import dataclasses
import statistics
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._families.protocol import Functional
from npri_jax._indices import Index, require_index
from npri_jax._input.checks import NO_GAMMA_ZEROS, NanPolicy, Rules
from npri_jax._input.design import Design
from npri_jax._input.request import read
from npri_jax._numerics.arrays import pad_last, quantile
from npri_jax._numerics.backend import Array, Real, is_double, like, namespace, scipy_special
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.parameters import LAST_AXIS, Data, Key, key_words, one_of, whole_number
from npri_jax._numerics.special import t_quantile
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import ascending, permuted
from npri_jax._verbs.effects import acceleration, sample_effects, spread
from npri_jax._verbs.execute import execute, with_options
from npri_jax._verbs.gamma_intervals import exact_limits, parametric_replicates
from npri_jax._verbs.resampling import bootstrap, plug_in_value
from npri_jax._verbs.results import ConfidenceInterval
from npri_jax._verbs.traced import Work
from npri_jax._verbs.variance import estimate_and_spread

BOOTSTRAP_METHODS = ("studentized", "percentile", "basic", "bca")
GAMMA_METHODS = ("parametric", "gamma-exact")
IntervalMethod: TypeAlias = Literal[
    "studentized", "percentile", "basic", "bca", "delta", "jackknife", "parametric", "gamma-exact"
]
METHODS: tuple[IntervalMethod, ...] = get_args(IntervalMethod)

Shared = tuple[Array, Design | None]


def tail_probability(confidence_level: Any) -> float:
    if (
        isinstance(confidence_level, str | jax.core.Tracer | None)
        or np.ndim(confidence_level)
        or not 0 < confidence_level < 1
    ):
        raise InputError(
            f"confidence_level must be one plain number between 0 and 1, such as 0.95; got {confidence_level!r}. "
            "For several levels, call once for each."
        )
    return (1 - float(confidence_level)) / 2


def _finish(functional: Functional, sample: Sample, estimate: Array, *rest: Array) -> ConfidenceInterval:
    """The result's fields, with the limits kept in the index's range. A constant sample shows no variation."""
    xp, constant = namespace(estimate), sample.is_constant
    least, greatest = (like(bound, estimate) for bound in functional.range)
    bounds = xp.minimum(least, estimate), xp.maximum(greatest, estimate)  # unequal weights can leave the range
    low, high = (xp.where(constant, estimate, xp.clip(limit, *bounds)) for limit in rest[:2])
    return ConfidenceInterval(estimate, low, high, *rest[2:])


def _t_interval(functional: Functional, sample: Sample, shared: Shared, method: str, tail: float) -> ConfidenceInterval:
    estimate, variation = estimate_and_spread(functional, sample, shared[1], method == "jackknife")
    xp, error = namespace(estimate), variation.standard_error
    known_df = sample.counts is None and shared[1] is None  # then SciPy gives the quantile while tracing
    half = like(t_quantile(tail, np.array(sample.length - 1.0) if known_df else variation.df), error) * error
    least, greatest = (like(bound, estimate) for bound in functional.range)
    # Symmetric on the logit scale of the index's range. At an end of the range there is no such scale.
    rounding = 16 * float(np.finfo(estimate.dtype).eps)
    inside = (estimate > least * (1 + rounding)) & (estimate < greatest * (1 - rounding))
    inside = inside & xp.isfinite(least)
    below, beyond = (xp.where(inside, distance, 1) for distance in (estimate - least, greatest - estimate))
    odds, shrink = below / beyond, xp.exp(-half * (1 / below + 1 / beyond))  # with no upper end, it is the log scale
    low, high = least + below * (1 + odds) * shrink / (odds * shrink + 1), least + below * (1 + odds) / (odds + shrink)
    low, high = xp.where(inside, low, estimate - half), xp.where(inside, high, estimate + half)
    return _finish(functional, sample, estimate, low, high, error)


def _bca_levels(deviations: Array, skew: Array, tail: float) -> list[Array]:
    xp, special, count = namespace(deviations), scipy_special(deviations), len(deviations)
    below = (1 - xp.sign(deviations).mean()) / 2
    bias = special.ndtri(xp.clip(below, 0.5 / count, 1 - 0.5 / count))
    scores = [bias + sign * statistics.NormalDist().inv_cdf(tail) for sign in (1, -1)]
    return [special.ndtr(bias + z / xp.maximum(1 - skew * z, 1e-6)) for z in scores]


def _bootstrap_interval(
    functional: Functional, sample: Sample, shared: Shared, method: str, tail: float, count: int
) -> ConfidenceInterval:
    xp, (key, design) = namespace(sample.x), shared
    permutation = ascending(sample, break_ties=True)
    sample = permuted(sample, permutation)
    if design is not None:
        design = design._replace(units=pad_last(design.units, 0, sample.length - len(design.units))[permutation])
    estimate, effects = sample_effects(functional, sample, jackknife=True)
    error = spread(effects, sample, design).standard_error
    centre = plug_in_value(functional, sample)
    replicates, variances = bootstrap(functional, sample, design, effects, key, count, method == "studentized")

    # Ties with the centre are common in small samples, and rounding must not break them.
    rounding = (1e-13 if is_double(centre) else 1e-6) * xp.abs(centre)
    deviations = xp.where(xp.abs(replicates - centre) <= rounding, 0, replicates - centre)
    levels: Sequence[Real] = [tail, 1 - tail]
    offset, scale = estimate, like(1, estimate)
    if method == "percentile":
        offset, pivots = 0 * estimate, replicates
    elif method == "basic":
        pivots = -deviations
    elif method == "bca":
        pivots, levels = deviations, _bca_levels(deviations, acceleration(effects, sample, design), tail)
    else:
        # A resample with no variation has an unbounded pivot; the index's range then ends the interval.
        errors = xp.maximum(xp.sqrt(variances), 1e-9 * abs(deviations))
        scale, pivots = error, -deviations / or_one(errors)
    pivots = xp.sort(pivots)
    low, high = (offset + scale * quantile(pivots, level) for level in levels)
    if method == "studentized":  # an unbounded pivot, where the range has no end to stop at
        low, high = (xp.where(abs(v - offset) > 1e6 * scale, xp.copysign(np.inf, v - offset), v) for v in (low, high))
    unusable = 0 * (pivots[-1] + error)  # NaN sorts last
    return _finish(functional, sample, estimate, low + unusable, high + unusable, error, replicates)


def _gamma_interval(
    functional: Functional, sample: Sample, shared: Shared, method: str, tail: float, count: int
) -> ConfidenceInterval:
    xp = namespace(sample.x)
    if method == "gamma-exact":
        estimate, variation = estimate_and_spread(functional, sample, None, jackknife=True)
        return _finish(functional, sample, estimate, *exact_limits(functional, sample, tail), variation.standard_error)
    estimate, replicates = (
        xp.where(sample.is_constant, functional.at_equality(sample.x), values)
        for values in parametric_replicates(functional, sample, shared[0], count)
    )
    low, high = (quantile(xp.sort(replicates), level) for level in (tail, 1 - tail))
    return _finish(functional, sample, estimate, low, high, (replicates - estimate).std(ddof=1), replicates)


def interval_rules(method: IntervalMethod) -> Rules:
    return Rules(1, "an interval for ", zeros=NO_GAMMA_ZEROS * (method in GAMMA_METHODS))


def interval_work(method: IntervalMethod, tail: float, count: int) -> Work:
    if method in ("delta", "jackknife"):
        return Work(with_options(_t_interval, method, tail))
    core = with_options(_gamma_interval if method in GAMMA_METHODS else _bootstrap_interval, method, tail, count)
    return Work(core, by_row=True, terms=count, resamples=count * (method in BOOTSTRAP_METHODS))


def confidence_interval(
    index: Index,
    x: Data,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "studentized",
    n_resamples: int = 4999,
    key: Key = 0,
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
) -> ConfidenceInterval:
    """A two-sided interval for an index, within the index's range. It needs m + 1 observations.

    Args:
        method: One of

            - "studentized": bootstrap-t with jackknife errors. It covers best without a model.
            - "percentile": the paper's; it covers too rarely in small samples.
            - "basic", "bca": like "studentized", centred on the plug-in value.
            - "jackknife", "delta": t quantiles, on the logit scale of the index's range. No resampling.
            - "parametric": the paper's parametric bootstrap; the estimate is the index at the fitted shape.
            - "gamma-exact": exact at any n if the population is gamma.

            The last two take counts, but no weights, design, zeros or `unbiased=False`.
        n_resamples: For the methods that resample.
        key: A seed or JAX key. All rows of a batch use the same one, as separate calls would.
        clusters: As in `standard_error`. The bootstrap then resamples clusters, rescaled as by Rao and Wu.
        strata: As in `standard_error`.

    Other arguments are as in `estimate`. The result's `standard_error` is the jackknife's, except for
    "delta" and "parametric", which give their own.

    >>> interval = npri.confidence_interval(npri.Gini(), [1, 2, 3, 10], method="gamma-exact")
    >>> float(interval.low.round(3)), float(interval.high.round(3))
    (0.295, 0.821)
    """
    require_index(index)
    one_of("method", method, METHODS)
    tail, count = tail_probability(confidence_level), whole_number("n_resamples", n_resamples, 2)
    words = key_words(key)
    given = {"weights": weights, "clusters": clusters, "strata": strata, "unbiased=False": None if unbiased else True}
    refused = [name for name, value in given.items() if value is not None]
    if method in GAMMA_METHODS and refused:
        raise InputError(
            f"method={method!r} rests on independent gamma draws and the fitted shape, so {refused[0]} has no "
            'meaning with it. Use "studentized" or "jackknife".'
        )
    resamples = count if method in BOOTSTRAP_METHODS else 0
    rules = interval_rules(method)
    request = read(
        index,
        x,
        rules,
        axis,
        counts,
        weights,
        unbiased,
        nan_policy,
        clusters,
        strata,
        key=words,
        repeat_below=5000 if resamples else 0,
    )
    # A design's resamples have weights of their own.
    weighted = dataclasses.replace(request.sample, weights=request.sample.x)
    request.functional.check(weighted if resamples and request.design else request.sample, resamples, method != "delta")
    work = interval_work(method, tail, count)
    return request.output.restore(execute(work, request, (words, request.design))[0])
