"""`compare`."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jaxtyping import UInt

from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._api.intervals import check_resamples
from npri_jax._api.variance import ERROR_RULES
from npri_jax._backends.runner.execute import execute
from npri_jax._backends.runner.host import require_finite
from npri_jax._backends.runner.work import with_options
from npri_jax._base import limits as _limits
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import (
    LAST_AXIS,
    Data,
    Key,
    key_words,
    one_of,
    whole_number,
)
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.numerics import random
from npri_jax._base.options import (
    BOOTSTRAP_TEST,
    ONE_SURVEY,
    TESTS,
    CompareMethod,
    Estimator,
)
from npri_jax._indices.base import Index, require_index
from npri_jax._inference.differences import (
    Side,
    conclude,
    one_side,
    pooled_values,
    recipe_to_report,
    resampling_work,
)
from npri_jax._inference.doubts import warn_of_doubts, warn_of_empty_replicates
from npri_jax._inference.pivots import Drawn
from npri_jax._inference.recipe import Alternative, Recipe, tail_probability
from npri_jax._inference.results import Comparison
from npri_jax._inference.ways import Way, choose_way, error_work
from npri_jax._input.arguments import Given, convert
from npri_jax._input.request import Request, build
from npri_jax._input.rules import REPEATED_FOR_RESAMPLES, NanPolicy, OnInvalid, Use
from npri_jax._input.surveys import Design, ReplicateDesign
from npri_jax._input.two_samples import Relation, read_two, relation_of

_compiled_conclude = jax.jit(conclude, static_argnums=(4, 5))


def _is_plain(request: Request) -> bool:
    """Whether the sample is its values alone."""
    return request.design is None and len(jax.tree.leaves(request.raw)) == 1


def _pooled(
    index: Index,
    requests: list[Request],
    given: Given,
    recipe: Recipe,
    words: UInt[Array, "2"],
) -> list[Drawn]:
    """For plain samples, resamples of each one's size from both together.

    A small sample seldom shows the tail that makes its own estimate err, but a large
    one beside it may. Each is first divided by its mean.
    """
    if given.nan_policy == "omit" or not all(map(_is_plain, requests)):
        return []
    samples = [request.raw.x for request in requests]
    both = pooled_values(samples)
    plain = Given(
        unbiased=given.unbiased,
        nan_policy="propagate",
        on_invalid=given.on_invalid,
        allow_negative=given.allow_negative,
        estimator=given.estimator,
    )
    name = "x and y together"
    arrays = convert(name, both, plain)
    request = build(index, arrays, ERROR_RULES, plain, Use(), requests[0].output, name)
    check_resamples(request, recipe.resamples)

    drawn = []
    # The streams 0 and 1 are those of the samples' own resamples.
    for stream, values in enumerate(samples, start=2):
        work = resampling_work(recipe._replace(size=values.shape[-1]))
        key = random.derive_key(words, random.Stream.SIDES, stream)
        drawn.append(execute(work, request, (key, None))[0])
    return drawn


def _side(
    request: Request, recipe: Recipe, relation: Relation, key: UInt[Array, "2"] | None
) -> Side:
    """One sample's part in the comparison."""
    if recipe.method == "studentized":
        work = resampling_work(recipe)
    else:
        work = error_work(with_options(one_side, recipe, relation), request, recipe.way)
    side, _ = execute(work, request, (key, request.design))
    warn_of_empty_replicates(request, recipe.way)
    return side


def _ways(requests: list[Request], relation: Relation, jackknife: bool) -> list[Way]:
    """Joint samples are subtracted unit by unit, so they must take one way.

    Where only the smaller of two domains can afford the exact jackknife, the larger is
    given more time for it.
    """
    ways = [choose_way(request, jackknife) for request in requests]
    if relation == "independent" or ways[0] == ways[1]:
        return ways
    is_exact = all(
        choose_way(request, jackknife, is_patient=True) == "jackknife"
        for request in requests
    )
    way: Way = "jackknife" if is_exact else "linearized jackknife"
    return [way, way]


def _check_on_host(
    requests: list[Request],
    sides: list[Any],
    result: Comparison,
    relation: Relation,
    is_adaptive: bool,
) -> None:
    """Refuse a difference with no finite error. Warn of one that claims too much."""
    valid = requests[0].valid & requests[1].valid
    if relation == "independent":
        for request, (estimate, spread, *_) in zip(requests, sides, strict=True):
            warn_of_doubts(request, estimate, spread.standard_error, is_adaptive)
        return
    # As in `standard_error`, the sample whose own deviations are not finite is named.
    culprit = requests[0] if np.isfinite(sides[1].values[valid]).all() else requests[1]
    require_finite(culprit, result, valid)
    # Where the samples differ only in scale, an error of zero is right.
    # The adaptive test allows for one that comes of a sample's own error of zero.
    is_unwidened = sides[0].least_variance + sides[1].least_variance == 0
    error = np.where((result.pvalue < 1) & is_unwidened, result.standard_error, np.inf)
    for request, side in zip(requests, sides, strict=True):
        warn_of_doubts(request, side.estimate, error, allows_for_no_error=False)


@takes_foreign_arrays
def compare(
    index: Index,
    x: Data,
    y: Data,
    *,
    paired: bool = False,
    confidence_level: float = 0.95,
    method: CompareMethod = "adaptive",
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
    design: Design
    | ReplicateDesign
    | tuple[Design | ReplicateDesign | None, Design | ReplicateDesign | None]
    | None = None,
    domain: Data | None = None,
    allow_negative: bool = False,
) -> Comparison:
    """The index of `x` minus that of `y`, with an interval and a test.

    Other arguments are as in `estimate`. If paired, "omit" leaves out both members of a
    pair.

    Args:
        index: An index, such as `Gini()`.
        x: The first sample.
        y: The second.
        confidence_level: Of the interval.
        paired: Whether x[i] and y[i] belong to one unit, as incomes before and after
            tax do.
        method: One of

            - "adaptive": the t test of "jackknife", but that the variance of
              independent samples moves towards the pooled one where that is larger. It
              then keeps its level at unequal sizes. Pairs and designs are not pooled.
            - "jackknife", "delta": a t test, with the errors of `standard_error`.
              Independent samples use Welch's degrees of freedom.
            - "studentized": the bootstrap-t, for independent samples. It resamples from
              both together, each over its mean; with counts, weights, a design or
              "omit", each from itself. It gives way to "jackknife" where the interval
              of that name does.
        alternative: "less" tests whether the index of x is below that of y, and
            "greater" whether it is above.
        n_resamples: For "studentized".
        key: For "studentized": a seed or JAX key.
        counts: One array for samples of one survey; for independent ones a pair, (those
            of x, those of y). So too `clusters`, `strata` and `design`.
        weights: The same, but that paired samples may have a pair too, as two waves of
            a panel do. So too `rank_by`.
        design: With one design, x and y are two variables of that survey, or the same
            one twice.
        domain: A mask, or a pair of masks for two parts of one survey. Their covariance
            is allowed for.

    Returns:
        The `difference`, `low`, `high`, `standard_error`, `pvalue` and `method`. The
        standard error is never pooled.

    Raises:
        InputError: If independent samples share cluster labels, as two parts of one
            survey would. Give those as `domain`.

    Warns:
        RuntimeWarning: Where `confidence_interval` warns.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> before = np.array([10.0, 20, 30, 50, 90, 200])
        >>> result = npri.compare(npri.Gini(), before, 0.7 * before + 20, paired=True)
        >>> float(result.difference.round(3)), bool(result.pvalue < 0.05)
        (0.177, True)

    References:
        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.

        Lumley (2010), *Complex Surveys*.
    """
    index = require_index(index)
    tail = tail_probability(confidence_level, alternative)
    count = whole_number("n_resamples", n_resamples, 2, _limits.RESAMPLES)
    resamples = one_of("method", method, TESTS) == "studentized"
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
        allow_negative=allow_negative,
        clusters=clusters,
        strata=strata,
        estimator=estimator,
    )
    relation = relation_of(given, bool(paired))
    words = key_words(key) if resamples else None
    options = {BOOTSTRAP_TEST: 'method="studentized"'} if resamples else {}
    if relation == "joint":
        options[ONE_SURVEY] = ONE_SURVEY
    use = Use(
        options,
        method,
        with_design=True,
        all_units=resamples,
        repeat_below=REPEATED_FOR_RESAMPLES if resamples else 0,
    )
    requests = read_two(index, x, y, ERROR_RULES, given, use, bool(paired), words)
    recipes = [
        Recipe(method, way, tail, count, alternative)
        for way in _ways(requests, relation, method != "delta")
    ]
    pooled = [] if words is None else _pooled(index, requests, given, recipes[0], words)
    sides = []
    for stream, (request, recipe) in enumerate(zip(requests, recipes, strict=True)):
        own_key = None
        if words is not None:
            check_resamples(request, count)
            own_key = random.derive_key(words, random.Stream.SIDES, stream)
        if pooled:
            # The sample then gives only its estimate and its error, so two will do.
            recipe = recipe._replace(resamples=2)
        sides.append(_side(request, recipe, relation, own_key))

    output = requests[0].output
    named = recipe_to_report(recipes)
    survey = requests[0].design if relation == "joint" else None
    arguments: Any = *sides, pooled, survey, named, relation
    if not output.on_host:
        return output.restore(_compiled_conclude(*arguments))
    with host_scope():
        result = conclude(*arguments)
        _check_on_host(requests, sides, result, relation, method == "adaptive")
    return output.restore(result)
