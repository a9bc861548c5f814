"""Hoover's index, E |X - μ| / 2μ."""

import math

import numpy as np
from jax.tree_util import Partial

from npri_jax._families.dominant import redo_dominant
from npri_jax._integrals.spacings import LADDER
from npri_jax._numerics.arrays import at, cumsum, pad_last, pick, search, sum_from
from npri_jax._numerics.backend import Array, frozen, like, namespace
from npri_jax._numerics.best_unbiased import GammaForm
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._numerics.special import stirling_remainder
from npri_jax._populations import GammaLaw, Law
from npri_jax._protocol.effects import Effects
from npri_jax._protocol.functional import Functional, Needs, Statistic, UnderLaw
from npri_jax._protocol.optional import HasGammaForm
from npri_jax._samples.sample import Sample, weighted_sum


def _excess(sample: Sample) -> Array:
    """x / mean - 1, and 0 for a resample of zeros."""
    mean = sample.mean[..., None]
    return (sample.x - mean) * ((mean > 0) / or_one(mean))


def _from_zero(excess: Array, values: Array) -> Array:
    """At each boundary between positions, the signed sum of the values from the mean
    out to there."""
    xp = namespace(excess)
    above = xp.where(excess >= 0, values, 0)
    below = xp.where(excess >= 0, 0, values)
    return pad_last(cumsum(above), 1, 0) - pad_last(sum_from(below), 0, 1)


def _under_gamma(shape: Array) -> Array:
    xp = namespace(shape)
    return xp.exp(-stirling_remainder(shape)) / xp.sqrt(2 * math.pi * shape)


class MeanDeviation(Functional, Statistic, HasGammaForm):
    """Only its jackknife needs a sorted sample."""

    @property
    def needs(self) -> Needs:
        return Needs(levelled_ties=False)

    def at_equality(self, reference: Array) -> Array:
        return like(0.0, reference)

    def bind(self, sample: Sample, resampling: bool = False) -> "MeanDeviation":
        return self

    def value(self, sample: Sample) -> Array:
        xp = namespace(sample.x)
        excess = _excess(sample)
        # No slope at the mean itself.
        distances = np.abs(excess) if xp is np else excess * frozen(xp.sign(excess))
        return xp.where(
            sample.is_constant,
            0,
            weighted_sum(distances, sample.masses) / (2 * sample.total_mass[..., 0]),
        )

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        xp = namespace(sample.x)
        excess = _excess(sample)
        estimate = self.value(sample)[..., None]
        weight = at(sample.weights, slice(None))
        mass = sample.total_mass
        masses = xp.ones_like(excess) if sample.masses is None else sample.masses
        if not jackknife:
            below = (
                weighted_sum((1 - frozen(xp.sign(excess))) / 2, masses)[..., None]
                / mass
            )
            terms = xp.maximum(-excess, 0) - estimate + excess * (below - estimate)
            return Effects(estimate[..., 0], terms * weight / mass)
        # A deletion moves the mean by this fraction of itself, and so past the values
        # that lie between.
        move = -weight * excess / or_one(mass - weight)
        passed = search(sample.x, sample.mean[..., None] * (1 + move))
        bend = move * pick(_from_zero(excess, masses), passed) - pick(
            _from_zero(excess, masses * excess), passed
        )
        on_shortfall = (
            weighted_sum(like(excess < 0, excess), masses)[..., None] * move + bend
        )
        fall = (
            weight * (xp.maximum(move - excess, 0) - estimate * (1 + excess))
            - on_shortfall
        )
        rest = mass - weight * (1 + excess)
        values = xp.where(
            rest <= 64 * float(np.finfo(rest.dtype).eps) * mass,
            estimate,
            fall / or_one(rest),
        )
        left = rest / mass * (1 - weight / mass)
        return redo_dominant(
            self,
            sample,
            Effects(estimate[..., 0], values * (1 - 1 / sample.n)),
            lambda at: left[..., at],
        )

    def gamma_form(self) -> GammaForm:
        return GammaForm(Partial(_under_gamma))

    def _integrals(self, law: Law) -> tuple[Panels, Array, Array]:
        """The index, and the share of the total that lies below the mean."""
        xp = namespace(law.reference)
        edges = law.edges(112)
        # One of these cuts is the mean.
        panels = Panels.between(refine(edges, like(LADDER, edges)))
        y = xp.minimum(panels.nodes, 0)
        density = xp.where(panels.nodes < 0, xp.exp(law.log_density(panels.nodes)), 0)
        return (
            panels,
            panels.integral(-xp.expm1(y) * density),
            panels.integral(xp.exp(y) * density),
        )

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self._value(law), lambda: self._variance(law))

    def _value(self, law: Law) -> Array:
        if isinstance(law, GammaLaw):
            return _under_gamma(law.shape)
        return law.map(lambda one: self._integrals(one)[1])

    def _variance(self, law: Law) -> Array:
        xp = namespace(law.reference)

        def variance(one: Law) -> Array:
            panels, value, below = self._integrals(one)
            y = panels.nodes
            root = one.log_density(panels.nodes) / 2
            terms = (-xp.expm1(xp.minimum(y, 0)) - value - below) * xp.exp(
                root
            ) + below * xp.exp(y + root)
            return panels.integral(terms * terms)

        return law.map(variance)
