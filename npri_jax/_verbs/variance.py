"""Influence values and standard errors."""

from typing import Any

import numpy as np

from npri_jax._indices.base import Index
from npri_jax._input.checks import Rules
from npri_jax._input.clean import missing_positions
from npri_jax._input.design import Design
from npri_jax._input.request import Request, read
from npri_jax._numerics.backend import Array, namespace, numpy_rules
from npri_jax._numerics.parameters import one_of
from npri_jax._sums.sample import Sample
from npri_jax._verbs.effects import Spread, effects_in_place, sample_effects, spread
from npri_jax._verbs.estimate import arranged
from npri_jax._verbs.execute import Task, execute, job_for, require_index

METHODS = ("jackknife", "delta")


def estimate_and_spread(index: Index, sample: Sample, design: Design | None, jackknife: bool) -> tuple[Array, Spread]:
    if design is None:
        sample = arranged(index, sample)
    estimate, effects = (sample_effects if design is None else effects_in_place)(index, sample, jackknife)
    return estimate, spread(effects, sample, design)


def _standard_error(index: Index, sample: Sample, design: Design | None, jackknife: bool) -> Array:
    return estimate_and_spread(index, sample, design, jackknife)[1].standard_error


def _influence(index: Index, sample: Sample, shared: None, jackknife: bool) -> Array:
    effects = effects_in_place(index, sample, jackknife).values
    return effects * (sample.mass if sample.weights is None else sample.mass / sample.weights)


def error_rules(index: Index) -> Rules:
    return Rules(index.order + 1, f"a standard error of {index}")


def execute_effects(task: Task, index: Index, request: Request, jackknife: bool) -> Any:
    job = job_for(request, deleting=jackknife)
    index._check(job)
    return execute(task, index, request, request.design, index._prefers_compiled(job))[0]


def influence(
    index: Index,
    x: Any,
    *,
    axis: int | None = -1,
    counts: Any = None,
    weights: Any = None,
    unbiased: bool = True,
    nan_policy: str = "raise",
    method: str = "delta",
) -> Array:
    """Each observation's empirical influence on the estimate, in the shape of `x`.

    With "delta" it is ∇h · (m (ϑ(x) - U), x - mean), where h(u, v) = u / (m C v) and ϑ is the kernel's
    Hoeffding projection: the derivative of the estimate in the observation's share of the total weight.
    The kernel's linear part, which only shifts the index, is taken out first; the Gini and SCV have none.
    With "jackknife" it is (n - 1) (Î - Î without the observation). For unweighted data, the standard
    deviation of these values over √n is the standard error.

    An omitted value gets NaN, and one of zero weight or count gets 0. Other arguments are as in `estimate`.

    >>> npri.influence(npri.Gini(), [1, 2, 3, 10]).round(3)
    array([ 0.271, -0.042, -0.188, -0.042])
    """
    jackknife = one_of("method", method, METHODS) == "jackknife"
    rules = error_rules(require_index(index)) if jackknife else Rules(require_index(index).order, str(index))
    request = read(
        x,
        rules,
        axis=axis,
        counts=counts,
        weights=weights,
        unbiased=unbiased,
        nan_policy=nan_policy,
        parameters=(index, index._closure),
    )
    values = execute_effects(Task(_influence, (jackknife,)), index, request, jackknife)[..., : request.raw.n]
    xp = namespace(values)
    if nan_policy == "omit":
        with numpy_rules():
            values = xp.where(missing_positions(request.raw), np.nan, values)
    return request.output.restore(xp.moveaxis(values, -1, request.axis))


def standard_error(
    index: Index,
    x: Any,
    *,
    method: str = "jackknife",
    axis: int | None = -1,
    counts: Any = None,
    weights: Any = None,
    clusters: Any = None,
    strata: Any = None,
    unbiased: bool = True,
    nan_policy: str = "raise",
) -> Array:
    """The standard error of `estimate`, at about the cost of the estimate. It needs m + 1 observations.

    Args:
        method: "jackknife" is the exact delete-one jackknife; "delta" is the paper's delta method.
        clusters: A label for each observation. The `influence` values of the method are totalled by
            cluster (linearization), and clusters are taken as drawn with replacement.
        strata: A label for each observation; variances are summed over strata. Clusters nest in strata.

    Other arguments are as in `estimate`.

    >>> float(npri.standard_error(npri.Gini(), [1, 2, 3, 10]).round(4))
    0.2389
    """
    jackknife = one_of("method", method, METHODS) == "jackknife"
    request = read(
        x,
        error_rules(require_index(index)),
        axis=axis,
        counts=counts,
        weights=weights,
        clusters=clusters,
        strata=strata,
        unbiased=unbiased,
        nan_policy=nan_policy,
        parameters=(index, index._closure),
    )
    return request.output.restore(execute_effects(Task(_standard_error, (jackknife,)), index, request, jackknife))
