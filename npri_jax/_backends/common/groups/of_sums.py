"""The indices that are functions of a group's mean and of one more sum about it.

Below, r is a value over its group's mean μ, m is its mass, and M is the group's mass.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from npri_jax._backends.common.groups.cleaning import Grouped, after_cleaning
from npri_jax._backends.common.groups.programs import GroupProgram
from npri_jax._families.deviation import MeanDeviation
from npri_jax._families.means import Entropy
from npri_jax._numerics.backend import Array, stop_gradient
from npri_jax._samples.sample import Sample


def with_slopes(
    function: Callable[[Array], Array], at: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """An elementwise function, and its derivative."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


def entropies_by_segment(index: Entropy, raw: Sample) -> GroupProgram:
    """The entropy is G = Σ m φ(r) / M.

    Since r φ′(r) = α φ(r) + r - 1, its slope in a value is m (φ′(r) - α G) / (M μ).
    """

    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        each = grouped.groups.each
        # The shift depends on the least ratio alone.
        shift = index.shift_for(lambda: (grouped.least / grouped.mean)[:, None])
        shift = shift[:, 0] if shift.ndim else shift
        ratios = grouped.rows.x / each(grouped.mean)
        terms = functools.partial(index.terms, shift=each(shift))
        (phi_total,) = grouped.groups.totals(grouped.weighted(terms(ratios)))
        g = phi_total / grouped.mass
        # As in `Entropy.entropy`, rounding must not keep a constant group from zero.
        g = jnp.where(grouped.is_constant | (g < 0), g - stop_gradient(g), g)
        values, in_g = with_slopes(functools.partial(index.index_at, shift=shift), g)

        def slopes() -> Float[Array, " n"]:
            _, phi_slopes = with_slopes(terms, ratios)
            factor = in_g / (grouped.mass * grouped.mean)
            return grouped.weighted((phi_slopes - each(index.alpha * g)) * each(factor))

        return values, slopes

    return after_cleaning(index, estimates)


def deviations_by_segment(index: MeanDeviation, raw: Sample) -> GroupProgram:
    """Hoover's index is Σ m |r - 1| / 2M.

    With s the sign of r - 1, its slope is m (s - the mean of s r) / (2 M μ).
    """

    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        groups = grouped.groups
        mean = groups.each(grouped.mean)
        excess = (grouped.rows.x - mean) / mean
        signs = stop_gradient(jnp.sign(excess))
        (distances,) = groups.totals(grouped.weighted(signs * excess))
        per_mass = jnp.where(grouped.is_constant, 0, 1 / (2 * grouped.mass))

        def slopes() -> Float[Array, " n"]:
            (balance,) = groups.totals(grouped.weighted(signs))
            centred = signs - groups.each((balance + distances) / grouped.mass)
            return grouped.weighted(centred * groups.each(per_mass / grouped.mean))

        return distances * per_mass, slopes

    return after_cleaning(index, estimates)
