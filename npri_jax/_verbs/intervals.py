"""`confidence_interval`."""

import dataclasses
from typing import Any, Literal, TypeAlias, get_args

import jax
import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._estimators import GAMMA_ESTIMATORS, Estimator
from npri_jax._indices import Index, require_index
from npri_jax._input.checks import NO_GAMMA_ZEROS, NanPolicy, Rules
from npri_jax._input.domains import each_domain
from npri_jax._input.request import Given, Request, read
from npri_jax._input.surveys import Design, ReplicateDesign, parsed_of
from npri_jax._numerics.backend import Array, host_scope
from npri_jax._numerics.parameters import (
    LAST_AXIS,
    Data,
    Key,
    key_words,
    one_of,
    whole_number,
)
from npri_jax._samples.designs import Units
from npri_jax._verbs.errors import choose_way, error_work, warn_of_empty_replicates
from npri_jax._verbs.execute import execute, with_options
from npri_jax._verbs.limits import (
    Alternative,
    Recipe,
    bootstrap_interval,
    gamma_interval,
    t_interval,
    tail_interval,
)
from npri_jax._verbs.results import ConfidenceInterval
from npri_jax._verbs.traced import Work

BOOTSTRAP_METHODS = ("studentized", "percentile", "basic", "bca")
GAMMA_METHODS = ("parametric", "gamma-exact")
IntervalMethod: TypeAlias = Literal[
    "studentized",
    "percentile",
    "basic",
    "bca",
    "delta",
    "jackknife",
    "parametric",
    "gamma-exact",
    "pareto-tail",
]
METHODS: tuple[IntervalMethod, ...] = get_args(IntervalMethod)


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


def check_resamples(request: Request, count: int, is_weighted: bool = False) -> None:
    """A design's resamples have weights of their own."""
    sample = request.sample
    request.functional.check(
        dataclasses.replace(sample, weights=sample.x)
        if request.design or is_weighted
        else sample,
        count,
        True,
    )


def warn_of_doubts(request: Request, estimate: Array, error: Array) -> None:
    """Where no method covers. Traced values cannot be seen."""
    functional, sample, design = request.functional, request.sample, request.design
    if not request.output.on_host or not request.valid.size:
        return
    with host_scope():
        doubt, is_sampled = functional.caveat(sample), np.ones((), bool)
        if isinstance(design, Units) and (
            design.is_clustered or design.fpc is not None
        ):
            masses = design.by_unit(np.ones_like(sample.x), sample.masses)
            is_sampled = np.asarray(
                design.counted(1.0 * (masses > 0)).unsampled.any(-1)
            )
            if np.any(
                (2 * masses.max(-1) > masses.sum(-1))
                & ((masses > 0).sum(-1) > 4)
                & design.is_clustered
            ):
                doubt = doubt or (
                    "One cluster holds over half of the weight, so the others say "
                    "little of its error."
                )
        # A design's replicates that move nothing still round otherwise than the full
        # sample does.
        rounding = 64 * np.finfo(float).eps * np.abs(estimate) * (design is not None)
        is_point = (
            (error <= rounding)
            & is_sampled
            & (functional.range[0] < functional.range[1])
        )
        if not doubt and np.any(is_point) and np.any(is_point & ~sample.is_constant):
            doubt = (
                "The values differ, yet no deletion moves the estimate, so its "
                "standard error is zero."
            )
    if doubt:
        where = (
            f"some samples of {request.name}"
            if request.valid.size > 1
            else request.name
        )
        warn(
            f"Intervals and tests for {request.label} on {where.rstrip(',')} claim "
            f"too much, by any method. {doubt}"
        )


def goes_with(method: str, estimator: object) -> bool:
    """Whether a method gives intervals for this estimator. Those that rest on the gamma
    fit serve only some."""
    if method == "parametric":
        return estimator in (None, "gamma-mle")
    return method != "gamma-exact" or estimator != "plug-in"


def _refuse_for_gamma(method: str, given: Given) -> None:
    refused = [
        name
        for name in ("weights", "clusters", "strata", "design")
        if getattr(given, name) is not None
    ]
    refused += ["unbiased=False"] * (not given.unbiased) + ["allow_negative"] * bool(
        given.allow_negative
    )
    refused += [f"estimator={given.estimator!r}"] * (
        not goes_with(method, given.estimator)
    )
    if refused:
        raise InputError(
            f"method={method!r} rests on independent gamma draws and the fitted "
            f"shape, so {refused[0]} has no "
            'meaning with it. Use "studentized" or "jackknife".'
        )


def _refuse_for_tail(given: Given) -> None:
    refused = ["a design with more than weights"] * (
        parsed_of(given.design).survey is not None
    )
    refused += [
        name for name in ("clusters", "strata") if getattr(given, name) is not None
    ]
    refused += ["allow_negative"] * bool(given.allow_negative) + [
        e for e in GAMMA_ESTIMATORS if e == given.estimator
    ]
    if refused:
        raise InputError(
            'method="pareto-tail" reweights independent observations that are not '
            f'negative, so it does not go with {refused[0]}. Use "studentized" or '
            '"jackknife".'
        )


@each_domain
def confidence_interval(
    index: Index,
    x: Data,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "studentized",
    alternative: Alternative = "two-sided",
    n_resamples: int = 4999,
    key: Key = 0,
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    estimator: Estimator | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    allow_negative: bool = False,
) -> ConfidenceInterval:
    """An interval for an index, within the index's range. It needs m + 1 observations.

    Other arguments are as in `estimate`.

    Args:
        index: An index, such as `Gini()`.
        x: The observations.
        confidence_level: The chance that the interval should cover.
        method: One of

            - "studentized": bootstrap-t with jackknife errors. It covers best without a
              model. Where a few units or values decide the error, it cannot be
              studentized, and gives way to "jackknife".
            - "percentile": the paper's; it covers too rarely in small samples.
            - "basic", "bca": like "studentized", centred on the plug-in value.
            - "jackknife", "delta": t quantiles, on the logit scale of the index's
              range. No resampling.
            - "pareto-tail": a Bayesian bootstrap with a Pareto law in place of the √n
              largest values. It covers under heavy tails, and is wider. It takes
              weights, but no other design.
            - "parametric": the paper's parametric bootstrap; the estimate is the index
              at the fitted shape.
            - "gamma-exact": exact at any n if the population is gamma.

            The last two take counts, but no weights, design, zeros or `unbiased=False`.
            Under a `ReplicateDesign`, "studentized" and "jackknife" both give the t
            interval from its replicates.
        alternative: "less" gives an upper limit alone, and "greater" a lower one. The
            range ends the other side.
        n_resamples: For the methods that resample.
        key: A seed or JAX key. All rows of a batch use the same one, as separate calls
            would.
        clusters: As in `standard_error`. The bootstrap then resamples clusters,
            rescaled as by Rao and Wu.
        strata: As in `standard_error`.

    Returns:
        The `estimate`, `low`, `high`, the `method` that was used, and the jackknife's
        `standard_error`; "delta" and "parametric" give their own.

    Warns:
        RuntimeWarning: Where no method covers: for an error of zero on unequal values,
            a handful of pairs behind an `Indicator`, or one cluster with most of the
            weight. Traced input cannot be checked.

    Examples:
        >>> import npri_jax as npri
        >>> interval = npri.confidence_interval(
        ...     npri.Gini(), [1, 2, 3, 10], method="gamma-exact"
        ... )
        >>> float(interval.low.round(3)), float(interval.high.round(3))
        (0.295, 0.821)

    References:
        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.

        Rao and Wu (1988), *Journal of the American Statistical Association* 83.

        Rubin (1981), *Annals of Statistics* 9, and Hill (1975), *Annals of Statistics*
        3, for the parts of "pareto- tail".
    """
    require_index(index)
    one_of("method", method, METHODS)
    tail, count = (
        tail_probability(confidence_level, alternative),
        whole_number("n_resamples", n_resamples, 2),
    )
    given = Given(
        axis,
        counts,
        weights,
        unbiased,
        nan_policy,
        design,
        domain,
        allow_negative,
        clusters,
        strata,
        estimator,
    )
    words, is_gamma = key_words(key), method in GAMMA_METHODS
    if is_gamma:
        _refuse_for_gamma(method, given)
    if is_tail := method == "pareto-tail":
        _refuse_for_tail(given)
    if isinstance(design, ReplicateDesign) and method in BOOTSTRAP_METHODS:
        if method != "studentized":
            raise InputError(
                f"method={method!r} draws resamples, but a ReplicateDesign has its "
                "own. Leave method out."
            )
        method = "jackknife"
    resamples = method in BOOTSTRAP_METHODS
    rules = interval_rules(method)
    request = read(
        index,
        x,
        rules,
        given,
        context=words,
        repeat_below=5000 * resamples,
        repeat_for='method="pareto-tail"' if is_tail else None,
        for_variance=not (is_gamma or is_tail),
        all_units=resamples,
    )
    recipe = Recipe(
        method, choose_way(request, method != "delta"), tail, count, alternative
    )
    if resamples or is_tail:
        check_resamples(request, count, is_tail)
    work = interval_work(recipe)
    result = execute(
        work if work.by_row else error_work(work.core, request, recipe.way),
        request,
        (words, request.design),
    )[0]
    if not is_gamma:
        warn_of_empty_replicates(request, recipe.way)
        warn_of_doubts(request, result.estimate, result.standard_error)
    return request.output.restore(result)
