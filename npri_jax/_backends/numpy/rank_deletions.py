"""The stratified jackknife of the measures that sum signed distances, on the host.

Such a sum is a quadratic form in the masses, as the Gini's is. Results are as in
`replicates`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer, Num

from npri_jax._backends.common.reweighted import MassChanges, quadratic_changes
from npri_jax._base.arrays.last_axis import pad_last, stable_order
from npri_jax._base.arrays.library import Array
from npri_jax._core.protocol.dominant import dominance
from npri_jax._core.samples.covariates import RANK
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import Deletions, Scheme
from npri_jax._core.samples.sorting import unpermuted
from npri_jax._core.samples.ties import run_ends
from npri_jax._indices.concentration.index import RankConcentration
from npri_jax._indices.concentration.sources import Moments, Sources, figures_from


class _Within:
    """A partition of a sample that is in the order of its ranks."""

    def __init__(
        self,
        labels: Integer[Array, " length"],
        ranks: Num[Array, " length"],
        masses: Float[Array, " length"],
    ) -> None:
        self.order = stable_order(labels)
        labels = labels[self.order]
        ranks = ranks[self.order]
        ends_part = labels[1:] != labels[:-1]
        ends_tie = ends_part | (ranks[1:] != ranks[:-1])
        self.part_start, self.part_stop = run_ends(ends_part)
        self.tie_start, self.tie_stop = run_ends(ends_tie)
        self.masses = masses[self.order]
        self.scores = self._below_less_above(self.masses)

    def _below_less_above(
        self, values: Float[Array, " length"]
    ) -> Float[Array, " length"]:
        running = pad_last(np.cumsum(values), 1, 0)
        below = running[self.tie_start] - running[self.part_start]
        above = running[self.part_stop] - running[self.tie_stop]
        return below - above

    def pairs(self, x: Float[Array, " length"]) -> Float[Array, " length"]:
        """By position, its mass times its signed distances to those of its own part."""
        x = x[self.order]
        distances = x * self.scores - self._below_less_above(self.masses * x)
        return unpermuted(self.masses * distances, self.order)


class _Replicated(NamedTuple):
    """The moments of some amounts."""

    own: Moments
    under_each: Moments
    is_lost: Bool[Array, " replicates"]


class _Deleting:
    """What the replicates of any amounts share, under one set of ranks."""

    def __init__(
        self, sample: Sample, ranks: Num[Array, " length"], scheme: Deletions
    ) -> None:
        self.scheme = scheme
        self.masses = sample.every_mass
        everyone = np.zeros(sample.length, np.int32)
        partitions = everyone, scheme.position_strata, scheme.design.units
        self.partitions = [_Within(own, ranks, self.masses) for own in partitions]
        self.changes = MassChanges.of(sample, scheme)

    def moments(self, values: Float[Array, " length"]) -> _Replicated:
        least = dominance(values)
        mass, on_mass, pairs, on_pairs = self.changes
        amounts = self.masses * values
        amount = amounts.sum()
        centred = values - amount / mass
        with_all, with_stratum, with_unit = (
            within.pairs(centred) for within in self.partitions
        )
        distance = with_all.sum()
        on_distance = quadratic_changes(self.scheme, with_all, with_stratum, with_unit)

        mass_left = mass + on_mass
        pairs_left = pairs + on_pairs
        amount_left = amount + self.scheme.changes(amounts)
        distance_left = distance + on_distance
        # A sum that nearly vanishes has lost its digits. So has the sample's own weight
        # of pairs, which is a difference, if one observation has nearly all the mass.
        is_lost = (
            (mass_left < least * mass)
            | (pairs_left < least * pairs)
            | (np.abs(amount_left) < least * np.abs(amount))
            | (pairs < least**2 * mass**2)
        )
        own = Moments(distance / (2 * pairs), amount / mass)
        under_each = Moments(distance_left / (2 * pairs_left), amount_left / mass_left)
        return _Replicated(own, under_each, is_lost)


def concentration_deletion_sums(
    functional: RankConcentration, sample: Sample, scheme: Scheme
) -> Float[Array, " replicates"] | None:
    if not isinstance(scheme, Deletions):
        return None
    deleting = _Deleting(sample, sample.covariates[RANK], scheme)
    own, under_each, is_lost = deleting.moments(sample.x)
    changes = under_each.distance / under_each.mean - own.distance / own.mean
    return np.where(is_lost | (under_each.mean <= 0), np.nan, changes)


def source_deletion_sums(
    functional: Sources, sample: Sample, scheme: Scheme
) -> Float[Array, "sources 4 replicates"] | None:
    """By (source, figure, replicate)."""
    if not isinstance(scheme, Deletions):
        return None
    deleting = _Deleting(sample, sample.x, scheme)
    replicated = list(map(deleting.moments, functional.bind(sample).sources))
    whole = replicated[-1]

    def changes(source: _Replicated) -> Float[Array, "4 replicates"]:
        own = figures_from(source.own, whole.own)
        under_each = figures_from(source.under_each, whole.under_each)
        is_lost = source.is_lost | whole.is_lost | (whole.under_each.mean <= 0)
        return np.where(is_lost, np.nan, under_each - own[:, None])

    return np.stack(list(map(changes, replicated)))
