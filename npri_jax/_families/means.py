"""Indices that are functions of two means, E X and E X^α, estimated by plug-in in
linear time.

With r = X / μ, each is a function of the entropy G = E φ(r), where φ(r) = (r^α - 1 - α
(r - 1)) / (α (α - 1)). No term of that mean is negative, and φ is smooth through α = 0
and 1. Under a population, H = log E r^α / (α (α - 1)) plays the same part.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.tree_util import Partial

from npri_jax._families.dominant import dominance, redo_dominant
from npri_jax._integrals.spacings import LADDER
from npri_jax._numerics.arrays import at, dot, piecewise, summed, total
from npri_jax._numerics.backend import Array, Real, frozen, like, namespace, on_host
from npri_jax._numerics.best_unbiased import GammaForm
from npri_jax._numerics.elementary import expm1_ratio, log, or_one
from npri_jax._numerics.quadrature import Panels, refine
from npri_jax._populations import GammaLaw, Law
from npri_jax._protocol.effects import Effects
from npri_jax._protocol.functional import Facts, Functional, Needs, Statistic, UnderLaw
from npri_jax._protocol.optional import HasGammaForm
from npri_jax._samples.sample import Sample, weighted_sum


def _scaled_box_cox(power: Array, u: Array, log_scale: Array) -> Array:
    """exp(log_scale) × (exp(power × u) - 1) / power, with no overflow on the way."""
    xp = namespace(u)
    z = power * u
    return (
        u
        * expm1_ratio(xp.where(z > 0, -z, z))
        * xp.exp(log_scale + xp.where(z > 0, z, 0))
    )


def entropy_facts(alpha: Array, **facts: Any) -> Facts:
    """Those of every function of the entropy at α, and these of its own."""
    xp = namespace(alpha)
    return Facts(
        takes_zeros=alpha > 0,
        moments=(xp.minimum(alpha, 1), xp.maximum(alpha, 1)),
        is_monotone=True,
        effects="closed form",
        **facts,
    )


class Entropy(Functional, Statistic, HasGammaForm):
    """G itself. A subclass gives another function of it, in the five methods that
    follow `shift_for`."""

    alpha: Array

    def shift_for(self, ratios: Callable[[], Array]) -> Array:
        """A sample's φ and G are carried as their values over exp(α × this), which has
        a trailing axis."""
        return like(0.0, self.alpha)

    def index_at(self, g: Array, shift: Array) -> Array:
        """The index of a sample whose entropy is G."""
        return g

    def _slope(self, g: Array, shift: Array) -> Real:
        """The index's derivative in G."""
        return 1.0

    def drop(self, g: Array, on_phi: Array, excess: Array, shift: Array) -> Array:
        """How far the index falls when a deletion takes `on_phi` from the mean of φ,
        and leaves a mean ρ = 1 + excess.

        The entropy is then (G - on_phi - φ(ρ)) / ρ^α.
        """
        xp = namespace(g)
        u = namespace(g).log1p(excess)
        fall = (
            g * xp.expm1(self.alpha * u)
            + on_phi
            + self._phi(1 + excess, excess, u, shift)
        )
        return fall * xp.exp(-self.alpha * u)

    def _of_law(self, h: Array) -> Array:
        return h * expm1_ratio(self.alpha * (self.alpha - 1) * h)

    def _sensitivity(self, h: Array) -> Array:
        """The index's derivative in G, times E r^α."""
        return namespace(h).exp(self.alpha * (self.alpha - 1) * h)

    @property
    def needs(self) -> Needs:
        return Needs(sorting=False, levelled_ties=False)

    def at_equality(self, reference: Array) -> Array:
        return like(0.0, reference)

    def bind(self, sample: Sample, resampling: bool = False) -> "Entropy":
        return self

    def _split(self) -> tuple[Array, Array, Array]:
        """Which of 0 and 1 is nearer to α; α less that one; and α less the other, which
        is safe to divide by."""
        near = (self.alpha > 0.5).astype(self.alpha.dtype)
        return near, self.alpha - near, self.alpha - (1 - near)

    def _phi(self, r: Array, excess: Array, u: Array, shift: Array) -> Array:
        """From a positive r, r - 1 and log r."""
        xp = namespace(r)
        near, power, divisor = self._split()
        if xp is np and not shift.any():
            box_cox = np.expm1(power * u) / power if power else u
            return ((r * box_cox if near else box_cox) - excess) / divisor
        box_cox = (u - shift) * expm1_ratio(power * (u - shift)) + shift * expm1_ratio(
            -power * shift
        )
        return (
            xp.where(near > 0, r, 1) * box_cox - excess * xp.exp(-power * shift)
        ) / divisor

    def ratios(self, sample: Sample, span: slice) -> Array:
        """r, and 1 where a position is absent or a resample holds only zeros."""
        xp = namespace(sample.x)
        mean = sample.mean[..., None]
        r = sample.x[..., span] / or_one(mean)
        return (
            r
            if sample.counts is None
            else xp.where((sample.counts[..., span] > 0) & (mean > 0), r, 1)
        )

    def terms(self, r: Array, shift: Array) -> Array:
        """φ(r), for an r that may be zero."""
        xp = namespace(r)
        alpha = self.alpha
        if xp is np and r.all():
            return self._phi(r, r - 1, np.log(r), shift)
        # The terms in r give zeros their one-sided derivatives. An infinite slope is
        # left out.
        at_zero = 1 / or_one(alpha) - r * xp.where(alpha > 1, 1 / or_one(alpha - 1), 0)
        at_zero = xp.where(
            alpha > 0, at_zero + xp.where(alpha == 2, r * r / 2, 0), np.nan
        )
        return xp.where(
            r == 0, at_zero, self._phi(or_one(r), r - 1, log(or_one(r)), shift)
        )

    def entropy(self, sample: Sample, phi_total: Array) -> Array:
        """G, with a trailing axis. Rounding in the mean must not keep a constant sample
        from zero."""
        g = phi_total[..., None] / sample.total_mass
        return namespace(g).where(
            sample.is_constant[..., None] | (g < 0), g - frozen(g), g
        )

    def value(self, sample: Sample) -> Array:
        shift = self.shift_for(lambda: self.ratios(sample, slice(None)))
        masses = sample.masses

        def over(span: slice) -> Array:
            terms = self.terms(self.ratios(sample, span), shift)
            return total(terms) if masses is None else dot(terms, masses[..., span])

        return self.index_at(self.entropy(sample, summed(over, sample.x)), shift)[
            ..., 0
        ]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        xp = namespace(sample.x)
        alpha = self.alpha
        shift = self.shift_for(lambda: self.ratios(sample, slice(None)))
        phi = piecewise(
            lambda span: self.terms(self.ratios(sample, span), shift), sample.x
        )
        g = self.entropy(sample, weighted_sum(phi, sample.masses))
        estimate = self.index_at(g, shift)

        def changes(span: slice) -> tuple[Array, Array]:
            """In the mean of φ and in the mean of r: a weight's worth of derivative, or
            minus a deletion's."""
            weight = at(sample.weights, span)
            part = weight / (
                or_one(sample.total_mass - weight) if jackknife else sample.total_mass
            )
            return part * (phi[..., span] - g), part * (self.ratios(sample, span) - 1)

        def left_of_mean(span: slice) -> Array:
            rest = xp.clip(1 - changes(span)[1], 0, 1)
            return (1 - at(sample.weights, span) / sample.total_mass) * xp.where(
                alpha > 1, rest * rest, rest
            )

        def left_of_entropy(span: slice) -> Array:
            on_phi, on_mean = changes(span)
            fraction = 1 - (
                on_phi + xp.where(alpha == 2, on_mean * on_mean / 2, 0)
            ) / or_one(g)
            return xp.where(left_of_mean(span) < dominance(g), 1, fraction)

        def over(span: slice) -> Array:
            on_phi, on_mean = changes(span)
            if not jackknife:
                return (on_phi - alpha * g * on_mean) * self._slope(g, shift)
            return self.drop(
                g, on_phi, xp.where(on_mean < 0.999, -on_mean, 0), shift
            ) * (1 - 1 / sample.n)

        effects = Effects(estimate[..., 0], piecewise(over, sample.x))
        for left in (left_of_mean, left_of_entropy) if jackknife else ():
            effects = redo_dominant(self, sample, effects, left)
        return effects

    def _log_moment(self, law: Law) -> Array:
        """H. It is infinite where the moment is."""
        xp = namespace(law.reference)
        near, power, divisor = self._split()
        exists = law.has_moment(self.alpha)
        return xp.where(
            exists,
            law.log_moment_slope(near, xp.where(exists, power, 0)) / divisor,
            math.inf,
        )

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self._value(law), lambda: self._variance(law))

    def _value(self, law: Law) -> Array:
        h = self._log_moment(law)
        return namespace(h).where(
            h == math.inf, like(self.facts.range[1], h), self._of_law(h)
        )

    def _at_shape(self, shape: Array) -> Array:
        near, power, divisor = self._split()
        h = GammaLaw(shape).log_moment_slope(near, power) / divisor
        return self._of_law(namespace(h).where(self.alpha < 0, np.nan, h))

    def gamma_form(self) -> GammaForm | str:
        if on_host(self.alpha) and self.alpha < 0:
            return (
                "none exists, since the mean that it rests on is infinite at small "
                "gamma shapes"
            )
        return GammaForm(
            Partial(Entropy._at_shape, self),
            pole=namespace(self.alpha).maximum(self.alpha - 1, 0),
        )

    def _variance(self, law: Law) -> Array:
        xp = namespace(law.reference)
        near, power, divisor = self._split()

        def variance(one: Law) -> Array:
            tilts = xp.minimum(2 * self.alpha, 0), xp.maximum(2 * self.alpha, 2)
            edges = xp.sort(xp.concatenate([one.edges(72, tilt) for tilt in tilts]))
            panels = Panels.between(refine(edges, like(LADDER, edges)))
            h = self._log_moment(one)
            y = panels.nodes
            root = one.log_density(panels.nodes) / 2
            # G's influence function over E r^α, times the root of the density.
            terms = _scaled_box_cox(
                power, y - divisor * h, root + near * y
            ) - _scaled_box_cox(like(1, y), y, root)
            return (
                panels.integral(terms * terms) * (self._sensitivity(h) / divisor) ** 2
            )

        return law.map(variance)
