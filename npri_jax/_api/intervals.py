"""`confidence_interval`."""

from npri_jax._api.calls.batches import evaluate
from npri_jax._api.calls.call import Verb
from npri_jax._api.calls.decorators import each_domain
from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._api.calls.summarized import allowing_for_bins
from npri_jax._backends.runner.execute import execute
from npri_jax._base import limits as _limits
from npri_jax._base.arrays.parameters import (
    LAST_AXIS,
    Data,
    Key,
    key_words,
    one_of,
    whole_number,
)
from npri_jax._base.options import (
    BOOTSTRAP_METHODS,
    GAMMA_METHODS,
    METHODS,
    Estimator,
    IntervalMethod,
)
from npri_jax._indices.base import Index, require_index
from npri_jax._inference.doubts import warn_of_doubts, warn_of_empty_replicates
from npri_jax._inference.methods import interval_rules, interval_work
from npri_jax._inference.recipe import Alternative, Recipe, tail_probability
from npri_jax._inference.results import ConfidenceInterval
from npri_jax._inference.summaries.summary import Summary
from npri_jax._inference.ways import choose_way, error_work, with_some_weights
from npri_jax._input.arguments import Given
from npri_jax._input.request import Request
from npri_jax._input.rules import REPEATED_FOR_RESAMPLES, NanPolicy, OnInvalid, Use
from npri_jax._input.surveys import Design, ReplicateDesign


def check_resamples(request: Request, count: int, is_weighted: bool = False) -> None:
    """Refuse too many. A design's resamples have weights of their own."""
    sample = request.sample
    if request.design or is_weighted:
        sample = with_some_weights(sample)
    request.functional.require_feasible(sample, count, deleting=True)


@takes_foreign_arrays
@each_domain
def confidence_interval(
    index: Index,
    x: Data | Summary,
    *,
    confidence_level: float = 0.95,
    method: IntervalMethod = "adaptive",
    alternative: Alternative = "two-sided",
    n_resamples: int = 4999,
    key: Key = 0,
    axis: int | None = LAST_AXIS,
    rank_by: Data | None = None,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    estimator: Estimator | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    groups: Data | None = None,
    n_groups: int | None = None,
    allow_negative: bool = False,
) -> ConfidenceInterval:
    """An interval for an index, within the index's range. It needs m + 1 observations.

    Other arguments are as in `estimate`.

    Args:
        index: An index, such as `Gini()`.
        x: The observations, or their `Summary`.
        confidence_level: The chance that the interval should cover.
        method: One of

            - "adaptive": the "jackknife" interval, widened for a heavy tail that the
              sample may hide, and for rounded values under a `QuantileRatio`. It takes
              every design, resamples nothing, and is a point only in a census.
            - "studentized": bootstrap-t with jackknife errors, or the delta method's
              for a `CustomFunctional` of more than a few hundred values. Where a few
              units or values decide the error, it cannot be studentized, and gives way
              to "jackknife". For a `QuantileRatio` it always gives way, to the t
              interval from Woodruff's error.
            - "percentile": the paper's; it covers too rarely in small samples.
            - "basic", "bca": like "studentized", centred on the plug-in value.
            - "jackknife", "delta": t quantiles, on the logit scale of the index's
              range. No resampling.
            - "pareto-tail": a Bayesian bootstrap with a Pareto law in place of the √n
              largest values. It takes weights, but no other design.
            - "parametric": the paper's parametric bootstrap; the estimate is the index
              at the fitted shape.
            - "gamma-exact": exact at any n if the population is gamma.

            The last two take counts, but no weights, design, zeros or `unbiased=False`.
            Under a `ReplicateDesign`, "studentized" and "jackknife" both give the t
            interval from its replicates. A summary cannot be resampled. Its intervals
            also allow for the error of its bins.
        alternative: "less" gives an upper limit alone, and "greater" a lower one. The
            range ends the other side.
        n_resamples: For the methods that resample.
        key: A seed or JAX key. All rows of a batch use the same one, as separate calls
            would.
        clusters: As in `standard_error`. The bootstrap then resamples clusters,
            rescaled as by Rao and Wu.
        strata: As in `standard_error`.
        groups: As in `standard_error`. All groups use the same key.

    Returns:
        The `estimate`, `low`, `high`, the `method` that was used, and the jackknife's
        `standard_error`, which is linearized where that verb's is. "delta" and
        "parametric" give their own, and so does an index that reads a quantile.

    Warns:
        RuntimeWarning: Where no method covers: for a handful of pairs behind an
            `Indicator`, or one cluster with most of the weight. Methods other than
            "adaptive" also warn of an error of zero on unequal values. Traced input
            cannot be checked.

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
        3, for the parts of "pareto-tail" and "adaptive".
    """
    require_index(index)
    one_of("method", method, METHODS)
    tail = tail_probability(confidence_level, alternative)
    count = whole_number("n_resamples", n_resamples, 2, _limits.RESAMPLES)
    given = Given(
        axis=axis,
        rank_by=rank_by,
        counts=counts,
        weights=weights,
        unbiased=unbiased,
        nan_policy=nan_policy,
        on_invalid=on_invalid,
        design=design,
        domain=domain,
        groups=groups,
        n_groups=n_groups,
        allow_negative=allow_negative,
        clusters=clusters,
        strata=strata,
        estimator=estimator,
    )
    words = key_words(key)
    if isinstance(design, ReplicateDesign) and method == "studentized":
        method = "jackknife"  # which is the t interval from the design's own replicates
    is_gamma = method in GAMMA_METHODS
    is_tail = method == "pareto-tail"
    resamples = method in BOOTSTRAP_METHODS
    use = Use(
        method=method,
        with_design=not (is_gamma or is_tail),
        all_units=resamples,
        repeat_below=REPEATED_FOR_RESAMPLES if resamples else 0,
        repeat_for='method="pareto-tail"' if is_tail else None,
    )

    def intervals(request: Request) -> ConfidenceInterval:
        way = choose_way(request, jackknife=method != "delta")
        if resamples or is_tail:
            check_resamples(request, count, is_weighted=is_tail)
        work = interval_work(Recipe(method, way, tail, count, alternative))
        if not work.by_row:
            # A t interval costs what its standard error does.
            work = error_work(work.core, request, way)
        result, _ = execute(work, request, (words, request.design))
        if not is_gamma:
            warn_of_empty_replicates(request, way)
            is_adaptive = method == "adaptive"
            warn_of_doubts(request, result.estimate, result.standard_error, is_adaptive)
        return result

    verb = Verb(interval_rules(method), use, intervals, words)
    interval = evaluate(verb, index, x, given)
    if isinstance(x, Summary):
        return allowing_for_bins(index, x, given, interval, method, alternative)
    return interval
