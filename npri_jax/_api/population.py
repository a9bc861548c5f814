"""An index under a population: its value, and the variance of its estimator."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._api.calls.under_law import evaluate_under, figure_name
from npri_jax._api.estimate import estimate
from npri_jax._api.variance import influence
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.parameters import (
    float_type,
    to_host,
)
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._base.options import (
    QUANTILE,
    method_option,
    quantile_words,
    require_compatible,
)
from npri_jax._core.protocol.functional import Functional
from npri_jax._indices.base import (
    Index,
    arrays_of,
    functional_of,
    functional_to_inspect,
    require_index,
)
from npri_jax._input.estimand import require_one_variable
from npri_jax._populations import (
    Discrete,
    Empirical,
    Law,
    Population,
    SciPyLaw,
    as_population,
    law_of,
)


def _listed(index: Index, population: Empirical, power: int) -> Empirical:
    """The values to sum over. A discrete law must have the index's moments."""
    if not isinstance(population, Discrete):
        return population
    parameters = arrays_of(index)
    dtype = float_type(parameters)
    if dtype is not None and dtype != np.float64:
        population = population.without_far_tail()
    moment = 1.0  # all that can be checked for a traced exponent
    if not is_traced(parameters):
        moment = max(float(functional_of(index).facts.needed_moments[1]), moment)
    population.require_moment(power * moment, figure_name(index, power))
    return population


def _has_failed(result: Float[Array, "*shape"], population: Population) -> bool:
    """Whether a concrete result is NaN, where no skipped gamma fit explains it."""
    if is_traced(result):
        return False
    is_nan = np.isnan(np.asarray(result))
    if not is_nan.any():
        return False
    skipped = np.isnan(np.asarray(law_of(to_host(population)).reference))
    return bool(is_nan.sum() > skipped.sum())


def _unsettled(what: object, population: Population) -> InputError:
    return InputError(
        f"{what} does not settle under {population} as the quadrature gets finer and "
        "reaches further. Either a mean that it needs is infinite or barely finite, or "
        "its function or that function's gradient is not finite at very small masses."
    )


def _value(functional: Functional, law: Law) -> Float[Array, "*shape"]:
    return functional.under(law).value()


def population_value(
    index: Index, population: Population | SciPyLaw
) -> Float[Array, "*shape"]:
    """The index of a population, E g / (m C μ). Arrays of parameters give an array.

    Under gamma it is the paper's closed form, or a quadrature where the paper's
    alternating sums cancel; under other populations, and for custom pair kernels, a
    quadrature. These are good to about 1e-10. A custom kernel with m > 2 takes
    quasi-Monte Carlo on 2¹⁸ points, good to about 1e-5 if it is continuous. A
    `CustomFunctional` takes a quadrature that is refined until it settles to 1e-6, or
    to 1e-4 if it reads a quantile.

    Args:
        index: An index, such as `Gini()`.
        population: A built-in population, or a frozen SciPy distribution.

    Returns:
        The index, in the shape of the population's parameters.

    Raises:
        InputError: If a moment that the index needs is infinite. Under tracing it is
            NaN.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.population_value(npri.SCV(), npri.Gamma(2)))
        0.2

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """
    require_one_variable(require_index(index), "population value")
    law = as_population(population)
    if isinstance(law, Empirical):
        law = _listed(index, law, 1)
        return estimate(index, law.x, weights=law.weights, unbiased=False)
    value = evaluate_under(_value, 1, index, law)
    if _has_failed(value, law):
        raise _unsettled(index, law)
    return value


def _asymptotic(functional: Functional, law: Law) -> Float[Array, "*shape"]:
    return functional.under(law).variance()


def asymptotic_variance(
    index: Index, population: Population | SciPyLaw
) -> Float[Array, "*shape"]:
    """The limiting variance of √n (estimate - value): ∇hᵀ Σ ∇h in the paper's
    proposition.

    A custom kernel with m > 2 takes quasi-Monte Carlo, good to about 0.1%.

    Args:
        index: An index, such as `Gini()`.
        population: A built-in population, or a frozen SciPy distribution.

    Returns:
        The variance, in the shape of the population's parameters.

    Raises:
        InputError: If the variance, or another moment that it needs, is infinite, or so
            large that rounding would swamp the result. Under tracing it is NaN.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.asymptotic_variance(npri.Gini(), npri.Gamma(1)).round(10))
        0.0833333333

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """
    require_one_variable(require_index(index), "asymptotic variance")
    law = as_population(population)
    facts = functional_to_inspect(index).facts
    if facts.effects_mislead:
        require_compatible(
            {
                QUANTILE: quantile_words(index),
                method_option("delta"): "asymptotic_variance",
            }
        )
    if isinstance(law, Empirical):
        if facts.has_smoothed_effects:
            raise InputError(
                f"The asymptotic variance of {index} needs a density, which a discrete "
                "population lacks. Use simulate."
            )
        law = _listed(index, law, 2)
        weights = law.weights
        values = influence(index, law.x, weights=weights, unbiased=False)
        with numpy_rules():
            return (weights * values**2).sum() / weights.sum()
    variance = evaluate_under(_asymptotic, 2, index, law)
    if _has_failed(variance, law):
        if not facts.has_closed_effects:
            raise _unsettled(figure_name(index, 2), law)
        raise InputError(
            f"The asymptotic variance of {index} under {law} is lost to rounding: the "
            f"tail is too heavy for {variance.dtype}. Use simulate."
        )
    return variance
