"""`compare`."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, cast, get_args

import jax
import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._estimators import Estimator
from npri_jax._indices import Index, arrays_of, require_index
from npri_jax._input.checks import NanPolicy
from npri_jax._input.convert import Output, plain_array, real_array
from npri_jax._input.domains import Members
from npri_jax._input.labels import aligned, warn_of_rows
from npri_jax._input.request import Given, Request, read
from npri_jax._input.surveys import AnyDesign, Design, ReplicateDesign, in_order_of, labels_of, parsed_of
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, host_scope, is_traced, namespace, numpy_rules
from npri_jax._numerics.parameters import LAST_AXIS, Data, Key, key_words, one_of, whole_number
from npri_jax._samples.designs import Replicates
from npri_jax._verbs.differences import Relation, conclude, one_side
from npri_jax._verbs.errors import choose_way, error_work
from npri_jax._verbs.execute import execute, with_options
from npri_jax._verbs.intervals import check_resamples, tail_probability, warn_of_doubts
from npri_jax._verbs.limits import Alternative, Recipe
from npri_jax._verbs.pivots import Drawn
from npri_jax._verbs.results import Comparison
from npri_jax._verbs.traced import Work
from npri_jax._verbs.variance import ERROR_RULES

CompareMethod: TypeAlias = Literal["jackknife", "delta", "studentized"]
_OF_EACH = ("counts", "weights", "clusters", "strata", "design", "domain")
_compiled_conclude = jax.jit(conclude, static_argnums=(4, 5))


def _is_pair(value: Any) -> bool:
    is_two = isinstance(value, tuple | list) and len(value) == 2
    return is_two and not any(np.isscalar(v) or getattr(v, "ndim", 1) == 0 for v in value)


def _relation(given: Given, paired: bool) -> Relation:
    """Two samples are of one survey if they are paired, share a design, or are domains with none of their own."""
    pairs = [name for name in _OF_EACH[:-1] if _is_pair(getattr(given, name))]
    is_joint = paired or isinstance(given.design, AnyDesign) or (given.domain is not None and not pairs)
    if is_joint and "design" in pairs:
        raise InputError("Paired samples are of one survey, so they take one design.")
    if paired and _is_pair(given.domain):
        raise InputError("Two domains are not pairs: leave paired out. Their covariance is allowed for.")
    for name in _OF_EACH * (not is_joint):
        if getattr(given, name) is not None and not _is_pair(getattr(given, name)):
            raise InputError(f"For independent samples, {name} must be a pair: (x's, y's). Either may be None.")
    return "joint" if is_joint else "independent"


def _own(given: Given, relation: Relation, side: int, sample: Any) -> Given:
    """One sample's arguments, with their rows in its order."""
    split = _OF_EACH if relation == "independent" else ["domain"]
    own = {name: getattr(given, name) for name in _OF_EACH}
    own |= {name: own[name][side] for name in split if _is_pair(own[name])}
    design = own.pop("design")
    design = None if design is None else in_order_of(design, sample, given.axis)
    values = aligned(sample, given.axis, **own)
    arrays: list[Any] = [a if a is None or isinstance(a, Members) else plain_array(a) for a in values]
    return given._replace(design=design, **dict(zip(own, arrays, strict=True)))


def _warn_of_shared_clusters(sides: list[Given]) -> None:
    labels: list[Any] = [labels_of(side.design)[:2] if side.design else (side.clusters, side.strata) for side in sides]
    if is_traced(labels) or labels[0][0] is None or labels[1][0] is None:
        return
    width = 1 + all(strata is not None for _, strata in labels)
    first, second = (set(zip(*(np.ravel(a).tolist() for a in own[:width]), strict=False)) for own in labels)
    if shared := len(first & second):
        warn(
            f"x and y are taken as independent, but share {shared:,} cluster labels. If they are parts of one "
            "survey, pass its whole design once, with domain=(x's mask, y's mask). If not, label them apart."
        )


def _omit_pairs(x: Array, y: Array) -> list[Array]:
    """Leave out both members of a pair where either is missing."""
    xp = namespace(x, y)
    missing = (x != x) | (y != y)
    return [xp.where(missing, np.nan, values) for values in (x, y)]


def _requests(index: Index, x: Any, y: Any, given: Given, paired: bool, words: Array | None) -> list[Request]:
    relation = _relation(given, paired)
    once = {name: list(value) for name, value in given._asdict().items() if isinstance(value, Iterator)}
    given = given._replace(**cast(Any, once))  # both samples may read them
    y = aligned(x, given.axis, y=y)[0] if relation == "joint" else y
    sides = [_own(given, relation, i, sample) for i, sample in enumerate((x, x if relation == "joint" else y))]
    warn_of_rows("x", x, given.axis)
    warn_of_rows("y", y, given.axis)
    data, masses = [real_array("x", x), real_array("y", y)], [side[1:3] for side in sides]
    context = words, [(side.clusters, side.strata, side.design, side.domain) for side in sides]
    output = Output.of(
        [x, y], (data, masses, [parsed_of(side.design).weights for side in sides], arrays_of(index)), context
    )
    if relation == "joint" and data[0].shape != data[1].shape:
        raise InputError(
            f"Paired samples, and two of one survey, must have one shape; x has {data[0].shape} and y has "
            f"{data[1].shape}."
        )
    if paired and given.nan_policy == "omit":
        data = _omit_pairs(*(map(np.asarray, data) if output.on_host else data))
    if relation == "joint" and not paired:  # each may miss values of its own, so the rows must be units
        whole = np.ones(data[0].shape[given.axis] if given.axis is not None and data[0].ndim else data[0].size, bool)
        sides = [side._replace(domain=whole) if side.domain is None else side for side in sides]
    options: dict[str, Any] = {
        "output": output,
        "for_variance": True,
        "all_units": relation == "joint" or words is not None,
        "repeat_below": 5000 * (words is not None),
    }
    requests = [read(index, data[i], ERROR_RULES, sides[i], name="xy"[i], **options) for i in (0, 1)]
    batches = [request.raw.x.shape[:-1] for request in requests]
    if any(a != b and 1 not in (a, b) for a, b in zip(*(reversed(batch) for batch in batches), strict=False)):
        raise InputError(f"The batches of x and y must broadcast; they have shapes {batches[0]} and {batches[1]}.")
    if relation == "independent":
        _warn_of_shared_clusters(sides)
    return requests


def _pooled(index: Index, requests: list[Request], given: Given, recipe: Recipe, words: Array) -> list[Drawn]:
    """For plain samples, resamples of each one's size from both together, each over its mean.

    A small sample seldom shows the tail that makes its own estimate err, but a large one beside it may.
    """
    raws = [request.raw for request in requests]
    if given.nan_policy == "omit" or any(
        request.design or len(jax.tree.leaves(request.raw)) > 1 for request in requests
    ):
        return []
    xp, batch = namespace(*(raw.x for raw in raws)), np.broadcast_shapes(*(raw.x.shape[:-1] for raw in raws))
    with numpy_rules(), np.errstate(all="ignore"):
        parts = [raw.x / raw.x.max(-1, keepdims=True) for raw in raws]
        x = xp.concatenate([xp.broadcast_to(a / a.mean(-1, keepdims=True), (*batch, a.shape[-1])) for a in parts], -1)
    plain = Given(
        unbiased=given.unbiased, nan_policy="propagate", allow_negative=given.allow_negative, estimator=given.estimator
    )
    request = read(index, x, ERROR_RULES, plain, name="x and y together", output=requests[0].output)
    check_resamples(request, recipe.resamples)
    cores = [with_options(one_side, recipe._replace(size=raw.length), "independent") for raw in raws]
    works = [Work(core, by_row=True, terms=recipe.resamples, resamples=recipe.resamples) for core in cores]
    keys = [random.derive(words, random.Stream.SIDES, 2 + number) for number in (0, 1)]
    return [execute(work, request, (key, None))[0] for work, key in zip(works, keys, strict=True)]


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

    Other arguments are as in `estimate`. If paired, "omit" leaves out both members of a pair.

    Args:
        index: An index, such as `Gini()`.
        x: The first sample.
        y: The second.
        confidence_level: Of the interval.
        paired: Whether x[i] and y[i] belong to one unit, as incomes before and after tax do.
        method: "jackknife" or "delta", as in `standard_error`, give a t test; independent samples use Welch's degrees
            of freedom. "studentized" is the bootstrap-t for independent samples, which holds its level better when
            their sizes differ. It resamples from both together, each over its mean; with counts, weights, a design
            or "omit", each from itself. It gives way to "jackknife" where the interval of that name does.
        alternative: "less" tests whether the index of x is below that of y, and "greater" whether it is above.
        n_resamples: For "studentized".
        key: For "studentized": a seed or JAX key.
        counts: One array for samples of one survey; for independent ones a pair, (those of x, those of y).
            So too `weights`, `clusters`, `strata` and `design`.
        design: With one design, x and y are two variables of that survey, or the same one twice.
        domain: A mask, or a pair of masks for two parts of one survey. Their covariance is allowed for.

    Returns:
        The `difference`, `low`, `high`, `standard_error`, `pvalue` and `method`.

    Warns:
        RuntimeWarning: If independent samples share cluster labels, and where `confidence_interval` warns.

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
    index, tail = require_index(index), tail_probability(confidence_level, alternative)
    count, resamples = (
        whole_number("n_resamples", n_resamples, 2),
        one_of("method", method, get_args(CompareMethod)) == "studentized",
    )
    given = Given(
        axis, counts, weights, unbiased, nan_policy, design, domain, allow_negative, clusters, strata, estimator
    )
    relation, words = _relation(given, bool(paired)), key_words(key) if resamples else None
    requests = _requests(index, x, y, given, bool(paired), words)
    if resamples and (relation == "joint" or any(isinstance(request.design, Replicates) for request in requests)):
        raise InputError(
            'method="studentized" resamples independent samples. For pairs, parts of one survey or replicate '
            'weights, use "jackknife".'
        )
    recipes = [Recipe(method, choose_way(one, method != "delta"), tail, count, alternative) for one in requests]
    sides, pooled = [], [] if words is None else _pooled(index, requests, given, recipes[0], words)
    for number, (request, recipe) in enumerate(zip(requests, recipes, strict=True)):
        work = error_work(with_options(one_side, recipe, relation), request, recipe.way)
        if resamples:
            check_resamples(request, count)
            own = 2 if pooled else count  # each sample then only gives its estimate and its error
            core = with_options(one_side, recipe._replace(resamples=own), relation)
            work = Work(core, by_row=True, terms=own, resamples=own)
        own_key = None if words is None else random.derive(words, random.Stream.SIDES, number)
        sides.append(execute(work, request, (own_key, request.design))[0])
        warn_of_doubts(request, sides[-1][1].variance if relation == "independent" else np.ones(()))
    output, recipe = requests[0].output, max(recipes, key=lambda recipe: recipe.way != "jackknife")
    arguments: Any = *sides, pooled, requests[0].design if relation == "joint" else None, recipe, relation
    if not output.on_host:
        return output.restore(_compiled_conclude(*arguments))
    with host_scope():
        result = conclude(*arguments)
    return output.restore(result)
