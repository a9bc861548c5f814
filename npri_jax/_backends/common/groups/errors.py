"""The standard errors of groups of independent observations, from their effects."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._backends.common.groups.cleaning import Grouped, clean_groups
from npri_jax._backends.common.groups.programs import (
    ErrorProgram,
    GroupProgram,
    RawGroups,
)
from npri_jax._backends.common.groups.segments import IN_RANGE, ByGroup
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.arrays.varying import fori_loop
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.dominant import dominance, most_dominant
from npri_jax._core.protocol.functional import Functional
from npri_jax._input.rules import Rules


class Deletions(NamedTuple):
    """What it takes to delete a dominant observation literally."""

    estimates: Float[Array, " groups"]
    program: GroupProgram
    """One that gives those."""
    left: Float[Array, " n"]
    """The least fraction of any of the index's sums that a row's deletion leaves."""
    sums: int = 1
    """How many sums those are. Each can have dominant rows of its own."""


class GroupEffects(NamedTuple):
    grouped: Grouped
    """With its rows in the order of the effects."""
    values: Float[Array, " n"]
    """The index's slope in the log of an observation's weight or, if there are
    `deletions`, its fall without that observation."""
    deletions: Deletions | None = None


def _first_least(values: Float[Array, " n"], groups: ByGroup) -> Bool[Array, " n"]:
    """Marks one row of each group, at which the values are least."""
    (negated_least,) = groups.maxima(-values)
    is_least = -values == groups.each(negated_least)
    rows = len(values)
    places = jnp.arange(rows, dtype=np.int32)
    first = jnp.full(groups.n_groups, rows, np.int32)
    first = first.at[groups.codes].min(jnp.where(is_least, places, rows), **IN_RANGE)
    return places == groups.each(first)


def _with_dominant_redone(
    index: Functional, effects: GroupEffects, deletions: Deletions
) -> Float[Array, " n"]:
    """As `redo_dominant` does in a batch, each step deletes one row of every group."""
    grouped = effects.grouped
    rows, groups = grouped.rows, grouped.groups
    has_effects = groups.each(grouped.valid & ~grouped.is_constant)
    left: Array = jnp.where(has_effects, deletions.left, 1)
    threshold = dominance(rows.x)

    def estimates_without(is_deleted: Bool[Array, " n"]) -> Float[Array, " groups"]:
        counts = rows.every_count - cast_like(is_deleted, rows.x)
        rest = dataclasses.replace(rows, counts=counts)
        given = RawGroups(rest, groups.codes, groups.n_groups, Rules(1, ""))
        found = deletions.program(given).values
        # Zeros alone have no estimate, and count as perfectly equal.
        (largest,) = groups.maxima(jnp.where(counts > 0, rows.x, 0))
        return jnp.where(largest > 0, found, index.at_equality(found))

    def redo_next(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        falls, fractions = state
        chosen = _first_least(fractions, groups) & (fractions < threshold)
        literal = groups.each(deletions.estimates - estimates_without(chosen))
        return jnp.where(chosen, literal, falls), jnp.where(chosen, 1, fractions)

    def redo() -> Float[Array, " n"]:
        times = deletions.sums * most_dominant(index, rows)
        falls, _ = fori_loop(np.int32(times), redo_next, (effects.values, left))
        return falls

    return if_any(left < threshold, redo, lambda: effects.values)


def _sum_of_squares(
    effects: Float[Array, " n"], grouped: Grouped
) -> Float[Array, " groups"]:
    """Over each group's observations, about their mean."""
    groups = grouped.groups
    counts = grouped.rows.every_count
    (total,) = groups.totals(counts * effects)
    deviations = effects - groups.each(total / grouped.n)
    (squares,) = groups.totals(counts * deviations * deviations)
    return squares


def from_effects(
    index: Functional, effects_of: Callable[[Grouped], GroupEffects]
) -> ErrorProgram:
    """The errors as `plain_spread` has them. An invalid group may have any effects."""

    def program(given: RawGroups) -> Float[Array, " groups"]:
        effects = effects_of(clean_groups(given, index.facts.takes_zeros))
        grouped = effects.grouped
        n = grouped.n
        if effects.deletions is None:
            values, gain = effects.values, n / or_one(n - 1)
        else:
            values = _with_dominant_redone(index, effects, effects.deletions)
            gain = (n - 1) / n
        errors = jnp.sqrt(gain * _sum_of_squares(values, grouped))
        errors = jnp.where(grouped.is_constant, 0, errors)
        has_error = grouped.valid & index.facts.is_valid
        if given.rules.is_lenient:
            has_error = has_error & jnp.isfinite(errors)
        return jnp.where(has_error, errors, np.nan)[:-1]

    return program
