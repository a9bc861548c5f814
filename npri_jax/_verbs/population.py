"""An index under a population: its value, and the variance of its estimator."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from npri_jax._errors import InputError
from npri_jax._indices import Index, arrays_of, functional_of, require_index
from npri_jax._input.convert import Output, real_array
from npri_jax._numerics.backend import (
    Array,
    host_scope,
    is_traced,
    like,
    namespace,
    numpy_rules,
)
from npri_jax._numerics.parameters import (
    Data,
    above,
    cast,
    float_type,
    to_host,
    working_type,
)
from npri_jax._options import (
    QUANTILE,
    method_option,
    quantile_words,
    require_compatible,
)
from npri_jax._populations import (
    Discrete,
    Empirical,
    Gamma,
    Law,
    Population,
    SciPyLaw,
    as_population,
    is_valid,
    law_of,
    shape_of,
)
from npri_jax._protocol.functional import Facts, Functional
from npri_jax._protocol.optional import HasExactVariance
from npri_jax._verbs.estimate import estimate
from npri_jax._verbs.variance import influence

_Core = Callable[..., Array]


def _has_moments(functional: Functional, law: Law, power: int) -> Array:
    """Whether the index is finite or, with `power` 2, its variance."""
    least, greatest = functional.facts.needed_moments
    return law.has_moment(power * least) & law.has_moment(power * greatest)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    core: _Core,
    power: int,
    functional: Functional,
    population: Population,
    *extra: Array,
) -> Array:
    with numpy_rules():
        law = law_of(population)
        valid = (
            functional.facts.is_valid
            & is_valid(population)
            & _has_moments(functional, law, power)
        )
        return jnp.where(valid, core(functional, law, *extra), np.nan)


def _on_host(
    index: Index, population: Population, power: int
) -> tuple[Functional, Law]:
    """Refuses a population that lacks the moments."""
    functional = functional_of(index)
    law = law_of(to_host(population))
    # A gamma fit leaves NaN for a sample that it skips.
    if np.all(_has_moments(functional, law, power) | np.isnan(law.reference)):
        return functional, law
    least, greatest = (power * moment for moment in functional.facts.needed_moments)
    exponent = least if np.all(law.has_moment(greatest)) else greatest
    raise InputError(
        f"{index if power == 1 else f'The asymptotic variance of {index}'} is "
        f"undefined: the mean of X^{exponent:g} is infinite under {population}."
        + " The estimator is not asymptotically normal; use simulate."
        * (power - 1)
    )


def _listed(index: Index, population: Empirical, power: int) -> Empirical:
    """The values to sum over. A discrete law must have the index's moments, but a
    traced exponent is not checked."""
    if not isinstance(population, Discrete):
        return population
    dtype = float_type(arrays_of(index))
    population = (
        population
        if dtype is None or dtype == np.float64
        else population.without_far_tail()
    )
    moment = (
        1.0
        if is_traced(arrays_of(index))
        else max(float(functional_of(index).facts.needed_moments[1]), 1)
    )
    population.require_moment(
        power * moment,
        str(index) if power == 1 else f"The asymptotic variance of {index}",
    )
    return population


def _evaluate(
    core: _Core, power: int, index: Index, population: Population, *extra: Array
) -> Array:
    parameters = arrays_of(require_index(index))
    if not isinstance(population, Population):
        raise TypeError(
            "The population must be a built-in one, such as Gamma(3), or a frozen "
            f"SciPy distribution; not {type(population).__name__}."
        )
    given = jax.tree.leaves(population)
    population = jax.tree.map(functools.partial(real_array, "A parameter"), population)
    output = Output.of(given, (population, parameters, extra))
    if not is_traced(population, parameters):
        with host_scope():
            checked = _on_host(index, population, power)
            result = core(*checked, *to_host(extra)) if output.on_host else None
    if not output.on_host:
        arrays = cast((population, *extra), working_type(output.dtype))
        result = _traced(core, power, functional_of(index, output.dtype), *arrays)
    return output.restore(result)


def _facts_of(index: Index) -> Facts:
    """For those that do not depend on a parameter's value."""
    is_known = not is_traced(arrays_of(index))
    return functional_of(index, None if is_known else np.dtype(float)).facts


def _has_failed(result: Array, population: Population) -> bool:
    """Whether a concrete result is NaN, where no skipped gamma fit explains it."""
    if is_traced(result) or not np.isnan(result).any():
        return False
    skipped = np.isnan(law_of(to_host(population)).reference)
    return bool(np.isnan(result).sum() > skipped.sum())


def _unsettled(what: object, population: Population) -> InputError:
    return InputError(
        f"{what} does not settle under {population} as the quadrature gets finer and "
        "reaches further. Either a mean that it needs is infinite or barely finite, or "
        "its function or that function's gradient is not finite at very small masses."
    )


def _value(functional: Functional, law: Law) -> Array:
    return functional.under(law).value()


def population_value(index: Index, population: Population | SciPyLaw) -> Array:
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
    law = as_population(population)
    if isinstance(law, Empirical):
        law = _listed(index, law, 1)
        return estimate(index, law.x, weights=law.weights, unbiased=False)
    value = _evaluate(_value, 1, index, law)
    if _has_failed(value, law):
        raise _unsettled(index, law)
    return value


def _asymptotic(functional: Functional, law: Law) -> Array:
    return functional.under(law).variance()


def asymptotic_variance(index: Index, population: Population | SciPyLaw) -> Array:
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
    law = as_population(population)
    effects = _facts_of(index).effects
    if effects == "misleading":
        require_compatible(
            {
                QUANTILE: quantile_words(index),
                method_option("delta"): "asymptotic_variance",
            }
        )
    if isinstance(law, Empirical):
        law = _listed(index, law, 2)
        weights = law.weights
        values = influence(index, law.x, weights=law.weights, unbiased=False)
        with numpy_rules():
            return (weights * values**2).sum() / weights.sum()
    variance = _evaluate(_asymptotic, 2, index, law)
    if _has_failed(variance, law):
        if effects == "automatic":
            raise _unsettled(f"The asymptotic variance of {index}", law)
        raise InputError(
            f"The asymptotic variance of {index} under {law} is lost to rounding: the "
            f"tail is too heavy for {variance.dtype}. Use simulate."
        )
    return variance


def _components(functional: Functional, law: Law) -> Array:
    if not isinstance(functional, HasExactVariance):
        raise InputError(
            "An index with no kernel has no exact variance here. Use "
            "asymptotic_variance or simulate."
        )
    return functional.gamma_components(law)


def _combine(components: Array, shape: Array, n: Array) -> Array:
    """Hoeffding's Σ C(m, c)² / C(n, c) δ_c, over E X̄² / μ²."""
    xp = namespace(components, n)
    m = components.shape[-1]
    taken = like(np.arange(m), components)
    weights = xp.cumprod(
        (m - taken) ** 2 / ((taken + 1) * (n[..., None] - taken)), axis=-1
    )
    variance = (weights * components).sum(-1) / (1 + 1 / (n * shape))
    return xp.where(n >= m, xp.maximum(variance, 0), np.nan)


def _exact(functional: Functional, law: Law, n: Array) -> Array:
    return _combine(_components(functional, law), law.reference, n)


def _require_gamma(gamma: Any) -> None:
    if not isinstance(gamma, Gamma):
        raise TypeError(
            "The exact variance is known under Gamma only, not "
            f"{type(gamma).__name__}. Use asymptotic_variance or simulate."
        )


def exact_variance(index: Index, gamma: Gamma, n: Data) -> Array:
    """The estimator's variance in gamma samples of size `n`, with no simulation. `n`
    may be an array.

    The estimate is independent of the sample mean, so its variance is that of a
    U-statistic, by Hoeffding's formula, over E X̄². For pair kernels, and
    order-statistic indices with m ≤ 64.

    Args:
        index: An index with a kernel.
        gamma: The population.
        n: The sample size.

    Returns:
        The variance of the U-statistic estimate.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> float(np.sqrt(npri.exact_variance(npri.SCV(), npri.Gamma(3), 10)).round(7))
        0.0562038

    References:
        Hoeffding (1948), *Annals of Mathematical Statistics* 19.
    """
    _require_gamma(gamma)
    sizes = real_array("n", n)
    m = functional_of(require_index(index), np.dtype(float)).facts.least_n
    if not is_traced(sizes):
        known = np.asarray(sizes)
        if not np.all(np.isfinite(known) & (known >= m) & (known == np.round(known))):
            raise InputError(
                f"n must be a whole number of at least {m} for {index}; got {known}."
            )
    return _evaluate(
        _exact,
        1,
        index,
        gamma,
        sizes.astype(float) if sizes.dtype.kind != "f" else sizes,
    )


def sample_size(index: Index, gamma: Gamma, *, standard_error: float) -> int:
    """The least n at which the square root of `exact_variance` is at most
    `standard_error`.

    Args:
        index: An index with a kernel.
        gamma: The population.
        standard_error: The most that is wanted.

    Returns:
        The sample size.

    Examples:
        >>> import npri_jax as npri
        >>> npri.sample_size(npri.Gini(), npri.Gamma(1), standard_error=0.01)
        835

    References:
        Hoeffding (1948), *Annals of Mathematical Statistics* 19.
    """
    _require_gamma(gamma)
    target = above("standard_error", standard_error)
    if is_traced(arrays_of(require_index(index)), gamma, target) or shape_of(gamma):
        raise InputError(
            "sample_size returns one Python integer, so it takes concrete, single "
            "parameters."
        )
    index, gamma = jax.tree.map(np.asarray, (index, gamma))
    components = _evaluate(_components, 1, index, gamma)
    shape = np.asarray(gamma.shape, float)
    # So that the size for an exact standard error is its own n.
    limit = float(target) ** 2 * (1 + 1e-12)
    sizes = range(len(components), 2**53)
    found = bisect.bisect_left(
        sizes,
        True,
        key=lambda n: float(_combine(components, shape, like(n, shape))) <= limit,
    )
    if found == len(sizes):
        raise InputError(
            f"A standard error of {standard_error} needs more than 2**53 observations."
        )
    return sizes[found]
