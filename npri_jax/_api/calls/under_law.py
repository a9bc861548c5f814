"""What the population verbs share: check a population, and evaluate under its law.

Throughout, `power` is 1 for an index and 2 for its asymptotic variance, which needs the
mean of the square of whatever the index needs the mean of.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.parameters import cast, to_host, working_type
from npri_jax._base.arrays.scopes import host_scope, numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.functional import Functional
from npri_jax._indices.base import Index, arrays_of, functional_of, require_index
from npri_jax._input.convert import Output, real_array
from npri_jax._populations import Law, Population, is_valid, law_of

_OfLaw: TypeAlias = Callable[..., Array]
"""Of a functional, a law, and any further arrays."""


def figure_name(index: Index, power: int) -> str:
    """For messages."""
    return str(index) if power == 1 else f"The asymptotic variance of {index}"


def _has_moments(functional: Functional, law: Law, power: int) -> Bool[Array, "*shape"]:
    least, greatest = functional.facts.needed_moments
    return law.has_moment(power * least) & law.has_moment(power * greatest)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(
    core: _OfLaw,
    power: int,
    functional: Functional,
    population: Population,
    *extra: Float[Array, "..."],
) -> Float[Array, "..."]:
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
    is_skipped = np.isnan(np.asarray(law.reference))
    if np.all(_has_moments(functional, law, power) | is_skipped):
        return functional, law
    least, greatest = (power * moment for moment in functional.facts.needed_moments)
    exponent = least if np.all(law.has_moment(greatest)) else greatest
    message = (
        f"{figure_name(index, power)} is undefined: the mean of X^{exponent:g} is "
        f"infinite under {population}."
    )
    if power == 2:
        message += " The estimator is not asymptotically normal; use simulate."
    raise InputError(message)


def evaluate_under(
    core: _OfLaw,
    power: int,
    index: Index,
    population: Population,
    *extra: Float[Array, "..."],
) -> Float[Array, "..."]:
    """`core`, in the form that the parameters ask for. Concrete ones are checked."""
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
        functional = functional_of(index, output.dtype)
        arrays = cast((population, *extra), working_type(output.dtype))
        result = _traced(core, power, functional, *arrays)
    return output.restore(result)
