"""Influence values and standard errors."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from npri_jax._families.protocol import Functional
from npri_jax._indices import Index, require_index
from npri_jax._input.checks import NanPolicy, Rules
from npri_jax._input.clean import missing_positions
from npri_jax._input.design import Design
from npri_jax._input.request import Request, read
from npri_jax._numerics.backend import Array, namespace, numpy_rules
from npri_jax._numerics.parameters import LAST_AXIS, Data, one_of
from npri_jax._samples.sample import Sample
from npri_jax._verbs.effects import Spread, effects_in_place, sample_effects, spread
from npri_jax._verbs.execute import array_verb, execute, with_options
from npri_jax._verbs.traced import Work

ErrorMethod: TypeAlias = Literal["jackknife", "delta"]
ERROR_RULES = Rules(1, "a standard error of ")


def is_jackknife(method: ErrorMethod) -> bool:
    return one_of("method", method, get_args(ErrorMethod)) == "jackknife"


def estimate_and_spread(
    functional: Functional, sample: Sample, design: Design | None, jackknife: bool
) -> tuple[Array, Spread]:
    if design is None:
        sample = functional.arranged(sample)
    estimate, effects = (sample_effects if design is None else effects_in_place)(functional, sample, jackknife)
    return estimate, spread(effects, sample, design)


def _standard_error(functional: Functional, sample: Sample, design: Design | None, jackknife: bool) -> Array:
    return estimate_and_spread(functional, sample, design, jackknife)[1].standard_error


def _influence(functional: Functional, sample: Sample, shared: None, jackknife: bool) -> Array:
    effects = effects_in_place(functional, sample, jackknife).values
    return effects * (sample.total_mass if sample.weights is None else sample.total_mass / sample.weights)


def execute_effects(core: Callable[..., Any], request: Request, jackknife: bool) -> Any:
    request.functional.check(request.sample, deleting=jackknife)
    return execute(Work(with_options(core, jackknife)), request, request.design)[0]


@array_verb
def influence(
    index: Index,
    x: Data,
    *,
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    method: ErrorMethod = "delta",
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
    jackknife = is_jackknife(method)
    rules = ERROR_RULES if jackknife else Rules(0, "")
    request = read(require_index(index), x, rules, axis, counts, weights, unbiased, nan_policy)
    values = execute_effects(_influence, request, jackknife)[..., : request.raw.length]
    xp = namespace(values)
    if nan_policy == "omit":
        with numpy_rules():
            values = xp.where(missing_positions(request.raw), np.nan, values)
    return request.output.restore(xp.moveaxis(values, -1, request.axis))


@array_verb
def standard_error(
    index: Index,
    x: Data,
    *,
    method: ErrorMethod = "jackknife",
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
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
    jackknife = is_jackknife(method)
    request = read(require_index(index), x, ERROR_RULES, axis, counts, weights, unbiased, nan_policy, clusters, strata)
    return request.output.restore(execute_effects(_standard_error, request, jackknife))
