"""Confidence intervals."""

import statistics
from typing import Any

import jax
import numpy as np

from npri_jax._indices.base import Index
from npri_jax._input.checks import Rules
from npri_jax._input.design import Design
from npri_jax._input.request import read
from npri_jax._numerics.arrays import pad_last, quantile
from npri_jax._numerics.backend import Array, is_double, like, namespace, scipy_special
from npri_jax._numerics.elementary import positive
from npri_jax._numerics.parameters import Key, key_words, one_of, whole_number
from npri_jax._numerics.special import t_quantile
from npri_jax._sums.ordering import ascending, permuted
from npri_jax._sums.sample import Sample
from npri_jax._verbs.effects import acceleration, sample_effects, spread
from npri_jax._verbs.execute import Task, execute, job_for, require_index
from npri_jax._verbs.gamma_intervals import exact_limits, parametric_replicates
from npri_jax._verbs.resampling import bootstrap, plug_in_value
from npri_jax._verbs.results import ConfidenceInterval
from npri_jax._verbs.variance import estimate_and_spread

BOOTSTRAP_METHODS = ("studentized", "percentile", "basic", "bca")
GAMMA_METHODS = ("parametric", "gamma-exact")
METHODS = (*BOOTSTRAP_METHODS, "delta", "jackknife", *GAMMA_METHODS)

Shared = tuple[Array, Design | None]


def tail_probability(confidence_level: Any) -> float:
    if isinstance(confidence_level, str | jax.core.Tracer) or not 0 < confidence_level < 1:
        raise ValueError(
            f"confidence_level must be a plain number between 0 and 1, such as 0.95; got {confidence_level!r}."
        )
    return (1 - float(confidence_level)) / 2


def _finish(
    index: Index,
    sample: Sample,
    estimate: Array,
    low: Array,
    high: Array,
    error: Array,
    replicates: Array | None = None,
) -> ConfidenceInterval:
    """Keep the limits in the index's range. A constant sample shows no variation at all."""
    xp, constant = namespace(estimate), sample.is_constant
    least, greatest = (like(bound, estimate) for bound in index._range())
    bounds = xp.minimum(least, estimate), xp.maximum(greatest, estimate)  # unequal weights can leave the range
    low, high = (xp.where(constant, estimate, xp.clip(limit, *bounds)) for limit in (low, high))
    return ConfidenceInterval(estimate, low, high, error, replicates)


def _t_interval(
    index: Index, sample: Sample, shared: Shared, method: str, tail: float, count: int
) -> ConfidenceInterval:
    estimate, variation = estimate_and_spread(index, sample, shared[1], method == "jackknife")
    xp, error = namespace(estimate), variation.standard_error
    known_df = sample.counts is None and shared[1] is None  # then SciPy gives the quantile while tracing
    half = like(t_quantile(tail, np.float64(sample.n - 1) if known_df else variation.df), error) * error
    least, greatest = (like(bound, estimate) for bound in index._range())
    # Symmetric on the logit scale of the index's range. At an end of the range there is no such scale.
    rounding = 16 * float(np.finfo(estimate.dtype).eps)
    inside = (estimate > least * (1 + rounding)) & (estimate < greatest * (1 - rounding))
    below, beyond = (xp.where(inside, gap, 1) for gap in (estimate - least, greatest - estimate))
    shrink = xp.exp(-half * (1 / below + 1 / beyond))
    low = least + (below + beyond) * below * shrink / (below * shrink + beyond)
    high = least + (below + beyond) * below / (below + beyond * shrink)
    return _finish(
        index, sample, estimate, xp.where(inside, low, estimate - half), xp.where(inside, high, estimate + half), error
    )


def _bca_levels(deviations: Array, skew: Array, tail: float) -> list[Array]:
    xp, special, count = namespace(deviations), scipy_special(deviations), len(deviations)
    below = (1 - xp.sign(deviations).mean()) / 2
    bias = special.ndtri(xp.clip(below, 0.5 / count, 1 - 0.5 / count))
    scores = [bias + sign * statistics.NormalDist().inv_cdf(tail) for sign in (1, -1)]
    return [special.ndtr(bias + z / xp.maximum(1 - skew * z, 1e-6)) for z in scores]


def _bootstrap_interval(
    index: Index, sample: Sample, shared: Shared, method: str, tail: float, count: int
) -> ConfidenceInterval:
    xp, (key, design) = namespace(sample.x), shared
    order = ascending(sample, break_ties=True)
    sample = permuted(sample, order)
    if design is not None:
        design = design._replace(units=pad_last(design.units, 0, sample.n - len(design.units))[order])
    estimate, effects = sample_effects(index, sample, jackknife=True)
    error = spread(effects, sample, design).standard_error
    centre = plug_in_value(index, sample)
    replicates, variances = bootstrap(index, sample, design, effects, key, count, method == "studentized")

    # Ties with the centre are common in small samples, and rounding must not break them.
    rounding = (1e-13 if is_double(centre) else 1e-6) * abs(centre)
    deviations = xp.where(abs(replicates - centre) <= rounding, 0, replicates - centre)
    levels = [tail, 1 - tail]
    if method == "percentile":
        offset, scale, pivots = 0, 1, replicates
    elif method == "basic":
        offset, scale, pivots = estimate, 1, -deviations
    elif method == "bca":
        offset, scale, pivots = estimate, 1, deviations
        levels = _bca_levels(deviations, acceleration(effects, sample, design), tail)
    else:
        # A resample with no variation has an unbounded pivot; the index's range then ends the interval.
        errors = xp.maximum(xp.sqrt(variances), 1e-9 * abs(deviations))
        offset, scale, pivots = estimate, error, -deviations / positive(errors)
    pivots = xp.sort(pivots)
    low, high = (offset + scale * quantile(pivots, level) for level in levels)
    unusable = 0 * (pivots[-1] + error)  # NaN sorts last
    return _finish(index, sample, estimate, low + unusable, high + unusable, error, replicates)


def _gamma_interval(
    index: Index, sample: Sample, shared: Shared, method: str, tail: float, count: int
) -> ConfidenceInterval:
    xp = namespace(sample.x)
    if method == "gamma-exact":
        estimate, variation = estimate_and_spread(index, sample, None, jackknife=True)
        return _finish(index, sample, estimate, *exact_limits(index, sample, tail), variation.standard_error)
    estimate, replicates = (
        xp.where(sample.is_constant, index._at_equality(sample.x), values)
        for values in parametric_replicates(index, sample, shared[0], count)
    )
    low, high = (quantile(xp.sort(replicates), level) for level in (tail, 1 - tail))
    return _finish(index, sample, estimate, low, high, (replicates - estimate).std(ddof=1), replicates)


def interval_task(method: str, tail: float, count: int) -> Task:
    if method in ("delta", "jackknife"):
        return Task(_t_interval, (method, tail, 0))
    return Task(_gamma_interval if method in GAMMA_METHODS else _bootstrap_interval, (method, tail, count), by_row=True)


def interval_rules(index: Index, method: str) -> Rules:
    return Rules(index.order + 1, f"an interval for {index}", gamma=method in GAMMA_METHODS)


def confidence_interval(
    index: Index,
    x: Any,
    *,
    confidence_level: float = 0.95,
    method: str = "studentized",
    n_resamples: int = 4999,
    key: Key = 0,
    axis: int | None = -1,
    counts: Any = None,
    weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    unbiased: bool = True,
    nan_policy: str = "raise",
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
    tail, count, words = (
        tail_probability(confidence_level),
        whole_number("n_resamples", n_resamples, 2),
        key_words(key),
    )
    given = {"weights": weights, "clusters": clusters, "strata": strata, "unbiased=False": None if unbiased else True}
    refused = [name for name, value in given.items() if value is not None]
    if method in GAMMA_METHODS and refused:
        raise ValueError(
            f"method={method!r} rests on independent gamma draws and the fitted shape, so {refused[0]} has no "
            'meaning with it. Use "studentized" or "jackknife".'
        )
    resamples = count if method in BOOTSTRAP_METHODS else 0
    request = read(
        x,
        interval_rules(index, method),
        axis=axis,
        counts=counts,
        weights=weights,
        clusters=clusters,
        strata=strata,
        unbiased=unbiased,
        nan_policy=nan_policy,
        parameters=(index, index._closure),
        context=words,
        repeat_below=5000 if resamples else 0,
    )
    job = job_for(request, resamples, deleting=method != "delta")
    index._check(job._replace(weighted=job.weighted or (resamples > 0 and request.design is not None)))
    task = interval_task(method, tail, count)
    compiled = index._prefers_compiled(job) or (task.by_row and job.rows >= 64 and job.n <= 1024)
    return request.output.restore(execute(task, index, request, (words, request.design), compiled)[0])
