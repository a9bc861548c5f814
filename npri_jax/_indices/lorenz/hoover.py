"""Hoover's index, E |X - μ| / 2μ."""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.last_axis import cumsum, pad_last, pick, search, sum_from
from npri_jax._base.arrays.library import (
    Array,
    absolute,
    cast_like,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.numerics.quadrature import Panels, refine
from npri_jax._base.numerics.special import stirling_remainder
from npri_jax._core.integrals.order_statistics import LADDER
from npri_jax._core.protocol.dominant import is_rounding_of, redo_dominant
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.enclosures import BinMoments, Enclosure, HasEnclosure
from npri_jax._core.protocol.functional import (
    Facts,
    Needs,
    UnderLaw,
)
from npri_jax._core.protocol.optional import HasGammaForm
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._indices.base import Index
from npri_jax._populations import GammaLaw, Law


def _excess(sample: Sample) -> Float[Array, "*batch length"]:
    """x / mean - 1."""
    mean = sample.mean[..., None]
    return (sample.x - mean) * (1 / mean)


def _from_zero(
    excess: Float[Array, "*#batch length"], values: Float[Array, "*#batch length"]
) -> Float[Array, "*#batch length+1"]:
    """At each boundary of positions, the values' signed sum from the mean to there."""
    xp = namespace(excess)
    above = xp.where(excess >= 0, values, 0)
    below = xp.where(excess >= 0, 0, values)
    return pad_last(cumsum(above), 1, 0) - pad_last(sum_from(below), 0, 1)


def influence(
    excess: Float[Array, "*#shape"],
    estimate: Float[Array, "*#shape"],
    below: Float[Array, "*#shape"],
) -> Float[Array, "*#shape"]:
    """At x / mean - 1, where the fraction `below` of the mass lies below the mean."""
    # Its own shortfall counts, and so does what it adds to the mean.
    shortfall = namespace(excess).maximum(-excess, 0)
    return shortfall - estimate + excess * (below - estimate)


def _slopes(
    sample: Sample, estimate: Float[Array, "*#batch 1"]
) -> Float[Array, "*#batch length"]:
    """The index's derivative in the log of each observation's weight."""
    xp = namespace(sample.x)
    excess = _excess(sample)
    mass = sample.total_mass
    # A value at the mean counts as half below it.
    is_below = (1 - stop_gradient(xp.sign(excess))) / 2
    below = weighted_sum(is_below, sample.every_mass)[..., None] / mass
    weights = in_span(sample.weights, slice(None))
    return influence(excess, estimate, below) * weights / mass


def _falls(
    sample: Sample, estimate: Float[Array, "*#batch 1"]
) -> tuple[Float[Array, "*#batch length"], Float[Array, "*#batch length"]]:
    """The index's fall without each observation, and what that leaves of the sums."""
    xp = namespace(sample.x)
    excess = _excess(sample)
    weight = in_span(sample.weights, slice(None))
    masses = sample.every_mass
    mass = sample.total_mass
    # A deletion moves the mean by this fraction of itself.
    move = -weight * excess / or_one(mass - weight)
    # The total shortfall grows by that move for all who were below the mean, and bends
    # at each value that the mean passes.
    mass_below = weighted_sum(cast_like(excess < 0, excess), masses)[..., None]
    passed = search(sample.x, sample.mean[..., None] * (1 + move))
    passed_mass = pick(_from_zero(excess, masses), passed)
    passed_excess = pick(_from_zero(excess, masses * excess), passed)
    bend = move * passed_mass - passed_excess
    on_shortfall = mass_below * move + bend

    own_shortfall = xp.maximum(move - excess, 0)
    fall = weight * (own_shortfall - estimate * (1 + excess)) - on_shortfall
    rest = mass - weight * (1 + excess)  # the amount that is left, over the mean
    # Where only zeros are left, they count as perfectly equal.
    falls = xp.where(is_rounding_of(rest, mass), estimate, fall / or_one(rest))
    return falls, rest / mass * (1 - weight / mass)


def _under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    xp = namespace(shape)
    return xp.exp(-stirling_remainder(shape)) / xp.sqrt(2 * math.pi * shape)


class MeanDeviation(PlugIn, HasGammaForm, HasEnclosure):
    """Only its jackknife needs a sorted sample."""

    unit_deletions = "in NumPy"

    @property
    def needs(self) -> Needs:
        return Needs(levelled_ties=False)

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(0.0, reference)

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        xp = namespace(sample.x)
        distances = absolute(_excess(sample))
        value = weighted_sum(distances, sample.masses) / (2 * sample.total_mass[..., 0])
        # Rounding in the mean must not keep a constant sample from zero.
        return xp.where(sample.is_constant, 0, value)

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        # Both ways take the index as the mean shortfall, E max(1 - X / μ, 0).
        estimate = self.value(sample)
        if not jackknife:
            return Effects(estimate, _slopes(sample, estimate[..., None]))
        falls, left = _falls(sample, estimate[..., None])
        effects = Effects(estimate, falls * (1 - 1 / sample.n))
        return redo_dominant(self, sample, effects, lambda span: left[..., span])

    def gamma_form(self) -> GammaForm:
        return GammaForm(Partial(_under_gamma))

    def enclosure(self, moments: BinMoments) -> Enclosure:
        """Only the bin that holds the mean matters. There E |X - μ| ≤ √(E (X - μ)²)."""
        between = self.value_of(moments.sample)
        mean = moments.mean
        is_cut = (moments.lower_edges <= mean) & (mean <= moments.upper_edges)
        distances = np.abs(moments.means - mean)
        gains = np.hypot(distances, moments.deviations) - distances
        return Enclosure(
            between, between + moments.shares @ (gains * is_cut) / (2 * mean)
        )

    def _integrals(self, law: Law) -> tuple[Panels, Float[Array, ""], Float[Array, ""]]:
        """The index, and the share of the total that lies below the mean."""
        xp = namespace(law.reference)
        edges = law.edges(112)
        # One of these cuts is the mean.
        panels = Panels.between(refine(edges, cast_like(LADDER, edges)))
        y = xp.minimum(panels.nodes, 0)
        density = xp.where(panels.nodes < 0, xp.exp(law.log_density(panels.nodes)), 0)
        shortfall = panels.integral(-xp.expm1(y) * density)
        return panels, shortfall, panels.integral(xp.exp(y) * density)

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self._value(law), lambda: self._variance(law))

    def _value(self, law: Law) -> Float[Array, "*shape"]:
        if isinstance(law, GammaLaw):
            return _under_gamma(law.shape)
        return law.map(lambda one: self._integrals(one)[1])

    def _variance(self, law: Law) -> Float[Array, "*shape"]:
        xp = namespace(law.reference)

        def variance(one: Law) -> Float[Array, ""]:
            panels, value, below = self._integrals(one)
            y = panels.nodes
            # The influence, times the root of the density. That goes into each
            # exponent, so that a far tail does not overflow.
            root = one.log_density(y) / 2
            shortfall = -xp.expm1(xp.minimum(y, 0))
            bounded = (shortfall - value - below) * xp.exp(root)
            terms = bounded + below * xp.exp(y + root)
            return panels.integral(terms * terms)

        return law.map(variance)


@final
class Hoover(Index):
    """E |X - μ| / 2μ: the share of the total that would have to change hands for
    equality. Text form `hoover`.

    It is also known as the Pietra, Schutz or Robin Hood index.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Hoover(), [1, 2, 3, 10]))
        0.375

    References:
        Hoover (1936), *Review of Economics and Statistics* 18.
    """

    _name = "hoover"
    _reading = (
        "The fraction of the total that would have to change hands to make all equal."
    )

    def _functional(self) -> MeanDeviation:
        facts = Facts(
            range=(0.0, 1.0),
            range_with_debts=(0.0, math.inf),
            takes_zeros=True,
            is_monotone=True,
            effects="closed form",
        )
        return MeanDeviation(facts=facts)
