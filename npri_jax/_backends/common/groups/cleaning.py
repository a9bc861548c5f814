"""What `clean_traced` does for each row of a batch, for each group of one vector."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from npri_jax._backends.common.groups.programs import (
    GroupEstimates,
    GroupProgram,
    RawGroups,
    checked_estimates,
)
from npri_jax._backends.common.groups.segments import ByGroup
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    stop_gradient,
)
from npri_jax._base.numerics.elementary import binary_scale, exceeds_rounding, or_one
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._input.screening import bad_positions, missing_positions, present_counts


class Grouped(NamedTuple):
    """Checked rows, each scaled with its group, and what is known of the groups.

    There is one group more than the user has. It is never valid, and takes the rows
    that are absent or in no group, and those of a group with a bad value.
    """

    rows: Sample
    """Those of the last group have the value 1."""
    groups: ByGroup
    valid: Bool[Array, " groups"]
    inverse: Float[Array, " groups"]
    """What the values were multiplied by."""
    least: Float[Array, " groups"]
    is_constant: Bool[Array, " groups"]
    n: Float[Array, " groups"]
    """The number of observations."""
    mass: Float[Array, " groups"]
    mean: Float[Array, " groups"]

    @property
    def weights(self) -> Real:
        return 1.0 if self.rows.weights is None else self.rows.weights

    def weighted(self, terms: Float[Array, " n"]) -> Float[Array, " n"]:
        masses = self.rows.masses
        return terms if masses is None else terms * masses


def clean_groups(given: RawGroups, takes_zeros: Bool[Array, ""] | bool) -> Grouped:
    """One pass finds the bad values and the scales, and another the totals."""
    raw, codes, count, rules = given
    x = jnp.asarray(raw.x)
    missing = missing_positions(raw)
    counts = stop_gradient(cast_like(present_counts(raw, missing), x))
    present = counts > 0
    refuses_zeros = jnp.logical_not(False if rules.zeros else takes_zeros)
    bad = bad_positions(raw, missing, rules) | (present & (x == 0) & refuses_zeros)

    def if_good(values: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.where(bad, np.inf, jnp.where(present, values, -np.inf))

    as_given = ByGroup(codes, count + 1)
    extremes = [x, -x] if raw.weights is None else [x, -x, raw.weights]
    top, minus_least, *heaviest = as_given.maxima(*map(if_good, extremes))
    is_usable = (top > 0) & (top < np.inf) & (jnp.arange(count + 1) < count)

    def inverse_scale(largest: Float[Array, " groups"]) -> Float[Array, " groups"]:
        """It is 0 for a group that cannot be used, so one gather tells a row both."""
        return jnp.where(is_usable, binary_scale(largest)[1], 0)

    inverse = inverse_scale(jnp.maximum(top, minus_least))
    own_inverse = as_given.each(inverse)
    is_used = present & (own_inverse > 0)

    def where_used(values: Shaped[Array, " n"], other: int) -> Shaped[Array, " n"]:
        return jnp.where(is_used, values, other)

    weights = raw.weights
    if weights is not None:
        weights = where_used(weights * as_given.each(inverse_scale(*heaviest)), 1)
    rows = Sample(
        where_used(where_used(x, 1) * own_inverse, 1),
        None if raw.counts is None else where_used(counts, 1),
        weights,
        unbiased=raw.unbiased,
        repeats=raw.repeats,
        covariates=raw.covariates,
    )
    groups = ByGroup(where_used(codes, count), count + 1)

    masses = rows.every_mass
    apart_from_mass = [] if weights is None else [rows.every_count]
    mass, amount, *sizes = groups.totals(masses, masses * rows.x, *apart_from_mass)
    n = sizes[0] if sizes else mass
    magnitude = amount
    if rules.signed:
        (magnitude,) = groups.totals(masses * namespace(rows.x).abs(rows.x))
    valid = is_usable & (n >= rules.minimum) & exceeds_rounding(amount, magnitude)
    return Grouped(
        rows,
        groups,
        valid,
        inverse,
        least=jnp.where(is_usable, -minus_least * inverse, 1),
        is_constant=top == -minus_least,
        n=or_one(n),
        mass=or_one(mass),
        mean=or_one(amount) / or_one(mass),
    )


def after_cleaning(
    functional: Functional,
    estimates: Callable[[Grouped], tuple[Array, Callable[[], Array]]],
) -> GroupProgram:
    """A program from `estimates`, which gives the values and the way to their slopes.

    Those are in the scaled values, and need mean nothing in an invalid group.
    """
    facts = functional.facts

    def program(given: RawGroups) -> GroupEstimates:
        grouped = clean_groups(given, facts.takes_zeros)
        values, scaled_slopes = estimates(grouped)

        def slopes() -> Float[Array, " n"]:
            inverse = grouped.groups.each(grouped.inverse)
            return jnp.where(inverse > 0, scaled_slopes(), 0) * inverse

        return checked_estimates(given, grouped.valid, facts.is_valid, values, slopes)

    return program
