"""Influence values and standard errors."""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Float

from npri_jax._api.calls.batches import evaluate
from npri_jax._api.calls.call import Verb
from npri_jax._api.calls.decorators import array_verb, each_domain
from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._backends.runner.execute import execute
from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._base.arrays.parameters import LAST_AXIS, Data
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.errors import warn
from npri_jax._base.options import Estimator
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import Survey
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, require_index
from npri_jax._inference.deviations import estimate_and_spread
from npri_jax._inference.doubts import warn_of_empty_replicates
from npri_jax._inference.estimates import effects_in_place
from npri_jax._inference.figures import figures_with_errors
from npri_jax._inference.results import Part
from npri_jax._inference.summaries.summary import Summary
from npri_jax._inference.ways import (
    ErrorMethod,
    Way,
    choose_way,
    error_work,
    is_jackknife,
    plain_way,
    takes_deletions,
)
from npri_jax._input.arguments import Given
from npri_jax._input.request import Request, read
from npri_jax._input.rules import NanPolicy, OnInvalid, Rules, Use
from npri_jax._input.screening import missing_positions
from npri_jax._input.surveys import Design, ReplicateDesign

ERROR_RULES = Rules(1, "a standard error of ")


def _standard_error(
    functional: Functional, sample: Sample, design: Survey | None, way: Way
) -> Float[Array, "*batch"]:
    return estimate_and_spread(functional, sample, design, way)[1].standard_error


def _chosen_way(request: Request, jackknife: bool) -> Way:
    way = choose_way(request, jackknife)
    if way == "linearized jackknife":
        warn(
            f"Estimating {request.label} again without each sampling unit would take "
            "too long, so the jackknife is linearized: the observations' effects are "
            "totalled by unit. That is too small only if a few units hold "
            'much of the weight. method="delta" linearizes with no warning.'
        )
    return way


def _errors(jackknife: bool, request: Request) -> Float[Array, "*batch"]:
    way = _chosen_way(request, jackknife)
    work = error_work(with_options(_standard_error, way), request, way)
    if request.design is None:
        work = work._replace(plain_error=way)
    errors = execute(work, request, request.design)[0]
    warn_of_empty_replicates(request, way)
    return errors


def several_figures(
    request: Request, jackknife: bool
) -> tuple[Part, Float[Array, "*batch"], Way]:
    """Their estimates and errors, what each sample was divided by, and the way."""
    way = _chosen_way(request, jackknife)
    work = error_work(with_options(figures_with_errors, way), request, way)
    # A design is put in the order of the sorted sample, which each row has its own of.
    work = work._replace(by_row=request.design is not None)
    figures, scale = execute(work, request, request.design)
    warn_of_empty_replicates(request, way)
    return figures, scale, way


def _influence(
    functional: Functional, sample: Sample, shared: None, jackknife: bool
) -> Float[Array, "*batch length"]:
    effects = effects_in_place(functional, sample, jackknife).values
    # An effect is the influence times the observation's share of the weight.
    return effects * (sample.total_mass / in_span(sample.weights, slice(None)))


@array_verb
@takes_foreign_arrays
def influence(
    index: Index,
    x: Data,
    *,
    axis: int | None = LAST_AXIS,
    rank_by: Data | None = None,
    counts: Data | None = None,
    weights: Data | None = None,
    estimator: Estimator | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    allow_negative: bool = False,
    method: ErrorMethod = "delta",
) -> Float[Array, "*shape"]:
    """Each observation's empirical influence on the estimate, in the shape of `x`.

    With "delta" it is ∇h · (m (ϑ(x) - U), x - mean), where h(u, v) = u / (m C v) and ϑ
    is the kernel's Hoeffding projection: the derivative of the estimate in the
    observation's share of the total weight. The kernel's linear part, which only shifts
    the index, is taken out first; the Gini and SCV have none. With "jackknife" it is (n
    - 1) (Î - Î without the observation), times the mean weight over its own weight. For
    unweighted data, the standard deviation of these values over √n is the standard
    error.

    An omitted value gets NaN, and one of zero weight or count, or outside the domain,
    gets 0. Other arguments are as in `estimate`.

    Args:
        index: An index, such as `Gini()`.
        x: The observations.
        method: "delta" or "jackknife".

    Returns:
        An array in the shape of `x`.

    Examples:
        >>> import npri_jax as npri
        >>> npri.influence(npri.Gini(), [1, 2, 3, 10]).round(3)
        array([ 0.271, -0.042, -0.188, -0.042])

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.

        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.
    """
    jackknife = is_jackknife(method)
    rules = ERROR_RULES if jackknife else Rules(0, "")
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
        estimator=estimator,
    )
    use = Use(method=method, narrows=False, keeps_positions=True)
    request = read(require_index(index), x, rules, given, use)
    request.functional.require_feasible(request.sample, deleting=jackknife)
    way = plain_way(request.functional, request.sample.length, jackknife)
    if way == "linearized jackknife":
        warn(
            f"Estimating {index} again without each of {request.sample.length:,} "
            "observations would take too long, so the jackknife is linearized. "
            'method="delta" gives the same values with no warning.'
        )
    deletes = takes_deletions(request.functional, way)
    values, _ = execute(Work(with_options(_influence, deletes)), request)
    xp = namespace(values)
    if nan_policy == "omit":
        with numpy_rules():
            is_omitted = missing_positions(request.raw)
            values = xp.where(is_omitted, np.nan, values[..., : request.raw.length])
    values = values[..., : request.input_length]  # without any padding
    return request.output.restore(xp.moveaxis(values, -1, request.axis))


@array_verb
@takes_foreign_arrays
@each_domain
def standard_error(
    index: Index,
    x: Data | Summary,
    *,
    method: ErrorMethod = "jackknife",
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
) -> Float[Array, "*batch"]:
    """The standard error of `estimate`, at about the cost of the estimate. It needs m +
    1 observations.

    Other arguments are as in `estimate`.

    Args:
        index: An index, such as `Gini()`.
        x: The observations, or their `Summary`.
        method: "jackknife" is the exact delete-one jackknife. Under a design it deletes
            each cluster, or each row if there are none, as R's JK1 and JKn do. Under a
            `ReplicateDesign` it uses the replicates. "delta" is the paper's delta
            method, and under a design the linearization of R's survey package. For a
            `QuantileRatio`, Woodruff's linearization takes the place of both.
        clusters: A label for each observation. Clusters nest in strata, and count as
            drawn with replacement.
        strata: A label for each observation; variances are summed over strata.
        design: A `Design` or `ReplicateDesign`, in place of `weights`, `clusters` and
            `strata`.
        domain: A mask of the rows to estimate on. The others still count in the design.
        groups: As in `estimate`. With a `design`, `clusters`, `strata` or a `domain`,
            each group is a domain. Otherwise it is a sample of its own.

    Returns:
        The standard error, or an array of them for a batch.

    Warns:
        RuntimeWarning: If there are too many units to delete each, so that the
            jackknife is linearized; and if a replicate weight leaves too few
            observations for an estimate, so that it is left out.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.standard_error(npri.Gini(), [1, 2, 3, 10]).round(4))
        0.2389

    References:
        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.

        Lumley (2010), *Complex Surveys*.
    """
    jackknife = is_jackknife(method)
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
    use = Use(method=method, with_design=True)
    verb = Verb(ERROR_RULES, use, functools.partial(_errors, jackknife))
    return evaluate(verb, require_index(index), x, given)
