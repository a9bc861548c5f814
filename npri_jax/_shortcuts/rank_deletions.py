"""The stratified jackknife of the measures that sum signed distances, on the host.

Such a sum is a quadratic form in the masses, as the Gini's is. Results are as in
`replicates`.
"""

from typing import NamedTuple

import numpy as np

from npri_jax._families.concentration import RankConcentration
from npri_jax._families.dominant import dominance
from npri_jax._families.sources import Moments, Sources, figures_from
from npri_jax._numerics.arrays import pad_last, stable_order
from npri_jax._numerics.backend import Array, on_host
from npri_jax._samples.covariates import RANK
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Deletions, Scheme
from npri_jax._shortcuts.reweighted import pair_weights, quadratic_changes


def _run_ends(is_first: Array) -> tuple[Array, Array]:
    """By position, where its run starts and stops."""
    edges = np.append(np.flatnonzero(is_first), len(is_first))
    run = np.cumsum(is_first) - 1
    return edges[run], edges[run + 1]


class _Within:
    """A partition of a sample that is in the order of its ranks."""

    def __init__(self, labels: Array, ranks: Array, masses: Array) -> None:
        self.order = stable_order(labels)
        labels = labels[self.order]
        ranks = ranks[self.order]
        starts_part = np.append(True, labels[1:] != labels[:-1])
        self.part = _run_ends(starts_part)
        self.tie = _run_ends(starts_part | np.append(True, ranks[1:] != ranks[:-1]))
        self.masses = masses[self.order]
        self.scores = self._below_less_above(self.masses)

    def _below_less_above(self, values: Array) -> Array:
        running = pad_last(np.cumsum(values), 1, 0)
        below = running[self.tie[0]] - running[self.part[0]]
        above = running[self.part[1]] - running[self.tie[1]]
        return below - above

    def pairs(self, x: Array) -> Array:
        """By position, its mass times its signed distances to those of its own part."""
        x = x[self.order]
        distances = x * self.scores - self._below_less_above(self.masses * x)
        pairs = np.empty_like(x)
        pairs[self.order] = self.masses * distances
        return pairs


class _Replicated(NamedTuple):
    """The moments of some amounts."""

    own: Moments
    under_each: Moments
    is_lost: Array


class _Deleting:
    def __init__(self, sample: Sample, ranks: Array, scheme: Deletions) -> None:
        self.scheme = scheme
        self.masses = sample.every_mass
        everyone = np.zeros(sample.length, np.int32)
        partitions = everyone, scheme.position_strata, scheme.design.units
        self.partitions = [_Within(own, ranks, self.masses) for own in partitions]
        self.mass, self.on_mass, self.pairs, self.on_pairs = pair_weights(
            sample, scheme
        )

    def moments(self, values: Array) -> _Replicated:
        least = dominance(values)
        amounts = self.masses * values
        amount = amounts.sum()
        centred = values - amount / self.mass
        with_all, *with_parts = (within.pairs(centred) for within in self.partitions)
        distance = with_all.sum()
        on_distance = quadratic_changes(self.scheme, with_all, *with_parts)

        mass = self.mass + self.on_mass
        pairs = self.pairs + self.on_pairs
        amount_left = amount + self.scheme.changes(amounts)
        is_lost = (
            (mass < least * self.mass)
            | (pairs < least * self.pairs)
            | (self.pairs < least**2 * self.mass**2)
            | (np.abs(amount_left) < least * np.abs(amount))
        )
        own = Moments(distance / (2 * self.pairs), amount / self.mass)
        under_each = Moments((distance + on_distance) / (2 * pairs), amount_left / mass)
        return _Replicated(own, under_each, is_lost)


def concentration_deletion_sums(
    functional: RankConcentration, sample: Sample, scheme: Scheme
) -> Array | None:
    if not (on_host(sample.x) and isinstance(scheme, Deletions)):
        return None
    deleting = _Deleting(sample, sample.covariates[RANK], scheme)
    own, under_each, is_lost = deleting.moments(sample.x)
    changes = under_each.distance / under_each.mean - own.distance / own.mean
    return np.where(is_lost | (under_each.mean <= 0), np.nan, changes)


def source_deletion_sums(
    functional: Sources, sample: Sample, scheme: Scheme
) -> Array | None:
    """By (source, figure, replicate)."""
    if not (on_host(sample.x) and isinstance(scheme, Deletions)):
        return None
    deleting = _Deleting(sample, sample.x, scheme)
    replicated = list(map(deleting.moments, functional.bind(sample).sources))
    whole = replicated[-1]

    def changes(source: _Replicated) -> Array:
        own = figures_from(source.own, whole.own)
        under_each = figures_from(source.under_each, whole.under_each)
        is_lost = source.is_lost | whole.is_lost | (whole.under_each.mean <= 0)
        return np.where(is_lost, np.nan, under_each - own[:, None])

    return np.stack(list(map(changes, replicated)))
