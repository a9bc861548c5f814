"""`compare`."""

from typing import Any, Literal, TypeAlias, get_args

import jax
import numpy as np

from npri_jax._indices import Index, require_index
from npri_jax._inference.differences import conclude, one_side
from npri_jax._inference.doubts import warn_of_doubts, warn_of_empty_replicates
from npri_jax._inference.limits import Alternative, Recipe, tail_probability
from npri_jax._inference.pivots import Drawn
from npri_jax._inference.results import Comparison
from npri_jax._inference.ways import Way, choose_way, error_work
from npri_jax._input.arguments import Given, convert
from npri_jax._input.request import Request, build
from npri_jax._input.rules import REPEATED_FOR_RESAMPLES, NanPolicy, Use
from npri_jax._input.surveys import Design, ReplicateDesign
from npri_jax._input.two_samples import Relation, read_two, relation_of
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, host_scope, namespace, numpy_rules
from npri_jax._numerics.parameters import (
    LAST_AXIS,
    Data,
    Key,
    key_words,
    one_of,
    whole_number,
)
from npri_jax._options import BOOTSTRAP_TEST, ONE_SURVEY, Estimator
from npri_jax._run.execute import execute
from npri_jax._run.host import require_finite
from npri_jax._run.work import Work, with_options
from npri_jax._verbs.intervals import check_resamples
from npri_jax._verbs.variance import ERROR_RULES

CompareMethod: TypeAlias = Literal["jackknife", "delta", "studentized"]
_compiled_conclude = jax.jit(conclude, static_argnums=(4, 5))


def _pooled(
    index: Index, requests: list[Request], given: Given, recipe: Recipe, words: Array
) -> list[Drawn]:
    """For plain samples, resamples of each one's size from both together, each over its
    mean.

    A small sample seldom shows the tail that makes its own estimate err, but a large
    one beside it may.
    """
    raws = [request.raw for request in requests]
    if given.nan_policy == "omit" or any(
        request.design or len(jax.tree.leaves(request.raw)) > 1 for request in requests
    ):
        return []
    xp = namespace(*(raw.x for raw in raws))
    batch = np.broadcast_shapes(*(raw.x.shape[:-1] for raw in raws))
    with numpy_rules(), np.errstate(all="ignore"):
        parts = [raw.x / raw.x.max(-1, keepdims=True) for raw in raws]
        x = xp.concatenate(
            [
                xp.broadcast_to(a / a.mean(-1, keepdims=True), (*batch, a.shape[-1]))
                for a in parts
            ],
            -1,
        )
    plain = Given(
        unbiased=given.unbiased,
        nan_policy="propagate",
        allow_negative=given.allow_negative,
        estimator=given.estimator,
    )
    name = "x and y together"
    arrays = convert(name, x, plain)
    request = build(index, arrays, ERROR_RULES, plain, Use(), requests[0].output, name)
    check_resamples(request, recipe.resamples)
    cores = [
        with_options(one_side, recipe._replace(size=raw.length), "independent")
        for raw in raws
    ]
    works = [
        Work(core, by_row=True, terms=recipe.resamples, resamples=recipe.resamples)
        for core in cores
    ]
    keys = [random.derive(words, random.Stream.SIDES, 2 + number) for number in (0, 1)]
    return [
        execute(work, request, (key, None))[0]
        for work, key in zip(works, keys, strict=True)
    ]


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
    return (
        ["jackknife", "jackknife"]
        if is_exact
        else ["linearized jackknife", "linearized jackknife"]
    )


def _check_on_host(
    requests: list[Request], sides: list[Any], result: Comparison, relation: Relation
) -> None:
    """Refuse a difference with no finite error, and warn of one that claims too
    much."""
    valid = requests[0].valid & requests[1].valid
    if relation == "independent":
        for request, (estimate, spread, *_) in zip(requests, sides, strict=True):
            warn_of_doubts(request, estimate, spread.standard_error)
        return
    # The sample whose own deviations are not finite is named, as `standard_error` would
    # name it.
    culprit = requests[0] if np.isfinite(sides[1].values[valid]).all() else requests[1]
    require_finite(culprit, result, valid)
    # Where the samples differ only in scale, an error of zero is right.
    error = np.where(result.pvalue < 1, result.standard_error, np.inf)
    for request, side in zip(requests, sides, strict=True):
        warn_of_doubts(request, side.estimate, error)


def compare(
    index: Index,
    x: Data,
    y: Data,
    *,
    paired: bool = False,
    confidence_level: float = 0.95,
    method: CompareMethod = "jackknife",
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
        method: "jackknife" or "delta", as in `standard_error`, give a t test;
            independent samples use Welch's degrees of freedom. "studentized" is the
            bootstrap-t for independent samples, which holds its level better when their
            sizes differ. It resamples from both together, each over its mean; with
            counts, weights, a design or "omit", each from itself. It gives way to
            "jackknife" where the interval of that name does.
        alternative: "less" tests whether the index of x is below that of y, and
            "greater" whether it is above.
        n_resamples: For "studentized".
        key: For "studentized": a seed or JAX key.
        counts: One array for samples of one survey; for independent ones a pair, (those
            of x, those of y). So too `clusters`, `strata` and `design`.
        weights: The same, but that paired samples may have a pair too, as two waves of
            a panel do.
        design: With one design, x and y are two variables of that survey, or the same
            one twice.
        domain: A mask, or a pair of masks for two parts of one survey. Their covariance
            is allowed for.

    Returns:
        The `difference`, `low`, `high`, `standard_error`, `pvalue` and `method`.

    Warns:
        RuntimeWarning: If independent samples share cluster labels, and where
            `confidence_interval` warns.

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
    count = whole_number("n_resamples", n_resamples, 2)
    resamples = one_of("method", method, get_args(CompareMethod)) == "studentized"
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
    sides = []
    pooled = [] if words is None else _pooled(index, requests, given, recipes[0], words)
    for number, (request, recipe) in enumerate(zip(requests, recipes, strict=True)):
        work = error_work(with_options(one_side, recipe, relation), request, recipe.way)
        if resamples:
            check_resamples(request, count)
            # Each sample then only gives its estimate and its error.
            own = 2 if pooled else count
            core = with_options(one_side, recipe._replace(resamples=own), relation)
            work = Work(core, by_row=True, terms=own, resamples=own)
        own_key = (
            None if words is None else random.derive(words, random.Stream.SIDES, number)
        )
        sides.append(execute(work, request, (own_key, request.design))[0])
        warn_of_empty_replicates(request, recipe.way)
    output = requests[0].output
    recipe = max(recipes, key=lambda recipe: recipe.way != "jackknife")
    arguments: Any = (
        *sides,
        pooled,
        requests[0].design if relation == "joint" else None,
        recipe,
        relation,
    )
    if not output.on_host:
        return output.restore(_compiled_conclude(*arguments))
    with host_scope():
        result = conclude(*arguments)
        _check_on_host(requests, sides, result, relation)
    return output.restore(result)
