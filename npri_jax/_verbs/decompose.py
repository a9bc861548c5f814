"""`decompose`."""

import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._families.protocol import Functional
from npri_jax._indices import Index, require_index
from npri_jax._input.checks import NanPolicy
from npri_jax._input.design import label_codes, label_vector
from npri_jax._input.labels import aligned
from npri_jax._input.request import Given, Request, read
from npri_jax._input.surveys import Design, ReplicateDesign
from npri_jax._numerics.arrays import pick
from npri_jax._numerics.backend import Array, is_traced, namespace
from npri_jax._numerics.parameters import LAST_AXIS, Data
from npri_jax._samples.designs import Replicates, Survey
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Removals, Scheme, scheme_of
from npri_jax._schedule import deletes_each_unit
from npri_jax._verbs.errors import (
    ErrorMethod,
    Way,
    in_order,
    is_jackknife,
    linear_deviations,
    literally,
    replicate_count,
    scheme_deviations,
    unless_too_small,
    warn_of_empty_replicates,
)
from npri_jax._verbs.execute import execute, with_options
from npri_jax._verbs.results import Decomposition, Part, method_code
from npri_jax._verbs.spread import design_spread, plain_spread
from npri_jax._verbs.traced import Work
from npri_jax._verbs.variance import ERROR_RULES

_COST = 4
"""Of a decomposition, in estimates."""


def _decompose(
    functional: Functional,
    sample: Sample,
    shared: tuple[Array, Survey | None],
    count: int,
    way: Way,
) -> Decomposition:
    xp, splitter = namespace(sample.x), functional.splitter()
    assert splitter is not None
    sample, design, permutation = in_order(functional, sample, shared[1])
    parts = splitter(sample, pick(xp.asarray(shared[0]), permutation), count)
    effects = parts(sample, way == "delta")

    def changes(scheme: Scheme | Removals, replicates: int) -> Array:
        """Of shape (parts, replicates). Too few observations count as perfectly equal,
        so all parts are zero."""

        def value(resample: Sample) -> Array:
            resample, is_too_small = unless_too_small(functional, sample, resample)
            values = resample.unless_in_debt(parts(resample, False).estimate)
            is_equal = is_too_small | (resample.is_constant & ~(resample.mean < 0))
            return xp.where(is_equal, 0, values).T

        return (literally(value, scheme, np.arange(replicates)) - effects.estimate).T

    if design is None:
        values = (
            effects.values
            if way == "delta"
            else changes(Removals(sample), sample.length) * (1 / sample.n - 1)
        )
        spread = plain_spread(values, sample)
    elif way == "delta":
        spread = design_spread(design, linear_deviations(effects, sample, design))
    else:
        scheme = scheme_of(design, sample)
        values = changes(scheme, replicate_count(design))
        spread = design_spread(
            design, scheme_deviations(functional, effects.estimate, values, scheme)
        )
    total, within, between, *rest = [
        Part(*both)
        for both in zip(effects.estimate, spread.standard_error, strict=True)
    ]
    return Decomposition(
        total,
        within,
        between,
        rest[0] if rest else None,
        method_code(way, total.estimate),
    )


def _way(request: Request, jackknife: bool) -> Way:
    design, length = request.design, request.sample.length
    if not jackknife:
        return "delta"
    if isinstance(design, Replicates):
        return "replicate weights"
    units = length if design is None else len(design.strata)
    if deletes_each_unit(units, _COST * length):
        return "jackknife"
    warn(
        f"Decomposing {request.label} again without each of {units:,} units would "
        "take too long, so the errors are "
        'those of the delta method. method="delta" asks for them with no warning.'
    )
    return "delta"


def decompose(
    index: Index,
    x: Data,
    groups: Data,
    *,
    method: ErrorMethod = "jackknife",
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    allow_negative: bool = False,
) -> Decomposition:
    """How much of an index lies within groups, and how much between them.

    The part between is the index that would be left if everyone had their group's mean.
    A generalized entropy is that plus a weighted sum of the groups' own. The Gini has a
    third part, for groups whose values overlap.

    Other arguments are as in `standard_error`.

    Args:
        x: The observations.
        index: `Gini()`, `Theil()`, `MeanLogDeviation()` or a `GeneralizedEntropy`.
        groups: A label for each observation.
        method: As in `standard_error`. The jackknife decomposes again without each
            unit. Where that would take too long, as past 2,048 rows with no clusters,
            the delta method takes its place.

    Returns:
        The `total`, `within`, `between` and `overlap`, each with its `estimate` and
        `standard_error`.

    Warns:
        RuntimeWarning: If the delta method took the jackknife's place, which the
            result's `method` also says.

    Examples:
        >>> import npri_jax as npri
        >>> parts = npri.decompose(npri.Theil(), [1, 2, 3, 4, 10, 16], list("aaabbb"))
        >>> [
        ...     float(part.estimate.round(4))
        ...     for part in (parts.total, parts.within, parts.between)
        ... ]
        [0.3642, 0.1216, 0.2426]

    References:
        Shorrocks (1980), *Econometrica* 48.

        Pyatt (1976), *Economic Journal* 86.
    """
    index, jackknife, (groups,) = (
        require_index(index),
        is_jackknife(method),
        aligned(x, axis, groups=groups),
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
    )
    context = groups if is_traced(groups) else None
    request = read(index, x, ERROR_RULES, given, context=context, for_variance=True)
    if request.functional.splitter() is None:
        raise InputError(
            f"{index} is no sum of parts within and between groups. Decompose gini, "
            "theil, mld or entropy."
        )
    labels = label_vector("groups", groups, request.input_length, request.origins)
    codes, survey = label_codes(labels), request.design
    count = len(codes) if is_traced(codes) else int(codes.max()) + 1
    way = _way(request, jackknife)
    replicates = request.sample.length if survey is None else replicate_count(survey)
    work = Work(
        with_options(_decompose, count, way),
        by_row=True,
        resamples=0 if way == "delta" else replicates,
    )
    result = execute(work, request, (codes, survey))[0]
    warn_of_empty_replicates(request, way)
    return request.output.restore(result)
