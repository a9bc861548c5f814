"""What a shortcut for traced groups takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from npri_jax._backends.common.groups.segments import ByGroup
from npri_jax._base.arrays.library import Array
from npri_jax._core.samples.sample import Sample
from npri_jax._input.rules import Rules


class RawGroups(NamedTuple):
    """One vector of rows that have not been checked."""

    raw: Sample
    codes: Integer[Array, " n"]
    """A row that is in no group has `n_groups`."""
    n_groups: int
    rules: Rules


class GroupEstimates(NamedTuple):
    values: Float[Array, " groups"]
    """NaN for an invalid group."""
    slopes: Callable[[], Array]
    """Gives, by row, the derivative of its group's estimate in its value."""


GroupProgram: TypeAlias = Callable[[RawGroups], GroupEstimates]
ErrorProgram: TypeAlias = Callable[[RawGroups], Array]
"""Gives each group's standard error, and NaN for an invalid one."""


def checked_estimates(
    given: RawGroups,
    valid: Bool[Array, " groups"],
    is_admissible: Bool[Array, ""] | bool,
    values: Float[Array, " groups"],
    slopes: Callable[[], Array],
) -> GroupEstimates:
    """The results as `run_rows` and `gradient_rows` give them for the rows of a batch.

    Args:
        valid: Which groups have passed the checks. Like `values`, it has a last place
            for the rows that are in none.
        is_admissible: Whether the index's parameters are.
    """
    has_estimate = valid & is_admissible
    is_harmless = valid | (jnp.arange(given.n_groups + 1) == given.n_groups)
    if given.rules.is_lenient:
        has_estimate = has_estimate & jnp.isfinite(values)
        is_harmless = jnp.ones_like(valid)

    def checked_slopes() -> Float[Array, " n"]:
        # With zero for an invalid group, an optimizer would just stall.
        without_estimate = jnp.where(is_harmless, 0, np.nan).astype(values.dtype)
        by_group = jnp.where(has_estimate, 1, without_estimate)
        factor = ByGroup(given.codes, given.n_groups + 1).each(by_group)
        return jnp.where(factor == 1, slopes(), factor)

    return GroupEstimates(jnp.where(has_estimate, values, np.nan)[:-1], checked_slopes)
