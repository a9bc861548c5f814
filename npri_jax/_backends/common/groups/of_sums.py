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
from npri_jax._backends.common.groups.errors import (
    Deletions,
    GroupEffects,
    from_effects,
)
from npri_jax._backends.common.groups.programs import ErrorProgram, GroupProgram
from npri_jax._base.arrays.library import Array, stop_gradient
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.entropies.family import Entropy, EntropyTerms
from npri_jax._indices.lorenz.hoover import MeanDeviation, influence
from npri_jax._input.rules import Rules


def with_slopes(
    function: Callable[[Array], Array], at: Float[Array, " n"]
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """An elementwise function, and its derivative."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))


class _Entropies:
    """The entropy of each group is G = Σ m φ(r) / M."""

    def __init__(self, index: Entropy, grouped: Grouped) -> None:
        each = grouped.groups.each
        # The shift depends on the least ratio alone.
        shift = index.shift_for(lambda: (grouped.least / grouped.mean)[:, None])
        self.shift = shift[:, 0] if shift.ndim else shift
        self.ratios = grouped.rows.x / each(grouped.mean)
        self.phi_of = functools.partial(index.terms, shift=each(self.shift))
        self.phi = self.phi_of(self.ratios)
        (phi_total,) = grouped.groups.totals(grouped.weighted(self.phi))
        g = phi_total / grouped.mass
        # As in `Entropy.entropy`, rounding must not keep a constant group from zero.
        self.g = jnp.where(grouped.is_constant | (g < 0), g - stop_gradient(g), g)


def entropies_by_segment(index: Entropy, raw: Sample) -> GroupProgram:
    """As r φ′(r) = α φ(r) + r - 1, G's slope in a value is m (φ′(r) - α G) / (M μ)."""

    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        each = grouped.groups.each
        sums = _Entropies(index, grouped)
        index_at = functools.partial(index.index_at, shift=sums.shift)
        values, in_g = with_slopes(index_at, sums.g)

        def slopes() -> Float[Array, " n"]:
            _, phi_slopes = with_slopes(sums.phi_of, sums.ratios)
            factor = in_g / (grouped.mass * grouped.mean)
            centred = phi_slopes - each(index.alpha * sums.g)
            return grouped.weighted(centred * each(factor))

        return values, slopes

    return after_cleaning(index, estimates)


def entropy_errors_by_segment(
    index: Entropy, raw: Sample, rules: Rules, jackknife: bool
) -> ErrorProgram:
    def effects(grouped: Grouped) -> GroupEffects:
        sums = _Entropies(index, grouped)
        whole = map(grouped.groups.each, (sums.g, sums.shift, grouped.mass))
        terms = EntropyTerms(index, sums.ratios, sums.phi, grouped.weights, *whole)
        if not jackknife:
            return GroupEffects(grouped, terms.slopes())
        deletions = Deletions(
            index.index_at(sums.g, sums.shift),
            entropies_by_segment(index, raw),
            terms.left(),
            sums=2,
        )
        return GroupEffects(grouped, terms.falls(), deletions)

    return from_effects(index, effects)


def _excess(grouped: Grouped) -> Float[Array, " n"]:
    """r - 1."""
    mean = grouped.groups.each(grouped.mean)
    return (grouped.rows.x - mean) / mean


def deviations_by_segment(index: MeanDeviation, raw: Sample) -> GroupProgram:
    """Hoover's index is Σ m |r - 1| / 2M.

    With s the sign of r - 1, its slope is m (s - the mean of s r) / (2 M μ).
    """

    def estimates(
        grouped: Grouped,
    ) -> tuple[Float[Array, " groups"], Callable[[], Array]]:
        groups = grouped.groups
        excess = _excess(grouped)
        signs = stop_gradient(jnp.sign(excess))
        (distances,) = groups.totals(grouped.weighted(signs * excess))
        per_mass = jnp.where(grouped.is_constant, 0, 1 / (2 * grouped.mass))

        def slopes() -> Float[Array, " n"]:
            (balance,) = groups.totals(grouped.weighted(signs))
            centred = signs - groups.each((balance + distances) / grouped.mass)
            return grouped.weighted(centred * groups.each(per_mass / grouped.mean))

        return distances * per_mass, slopes

    return after_cleaning(index, estimates)


def deviation_errors_by_segment(
    index: MeanDeviation, raw: Sample, rules: Rules, jackknife: bool
) -> ErrorProgram | None:
    # A deletion moves the mean past other values, and only a sort finds which.
    if jackknife:
        return None

    def effects(grouped: Grouped) -> GroupEffects:
        groups = grouped.groups
        excess = _excess(grouped)
        # A value at the mean counts as half below it.
        terms = jnp.abs(excess) / 2, (1 - jnp.sign(excess)) / 2
        totals = groups.totals(*map(grouped.weighted, terms))
        estimates, below = (groups.each(total / grouped.mass) for total in totals)
        shares = grouped.weights / groups.each(grouped.mass)
        return GroupEffects(grouped, influence(excess, estimates, below) * shares)

    return from_effects(index, effects)
