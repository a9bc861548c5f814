"""Indices that are functions of two means, E X and E X^α. Their estimate is plug-in.

With r = X / μ, each is a function of the entropy G = E φ(r), where φ(r) = (r^α - 1 - α
(r - 1)) / (α (α - 1)). No term of that mean is negative, and φ is smooth through α = 0
and 1. Under a population, H = log E r^α / (α (α - 1)) plays the same part.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.last_axis import dot, total
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    known_all,
    known_none,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.spans import build_by_spans, in_span, sum_over_spans
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.elementary import expm1_ratio, log, or_one, tiny_share
from npri_jax._base.numerics.quadrature import Panels, refine
from npri_jax._core.integrals.order_statistics import LADDER
from npri_jax._core.protocol.dominant import dominance, redo_dominant
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.enclosures import (
    ANYTHING,
    BinMoments,
    Enclosure,
    HasEnclosure,
)
from npri_jax._core.protocol.functional import (
    Facts,
    Needs,
    UnderLaw,
)
from npri_jax._core.protocol.optional import HasGammaForm
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._indices.entropies.enclosures import loses_small_values, power_terms
from npri_jax._populations import GammaLaw, Law


def _scaled_box_cox(
    power: Float[Array, ""],
    u: Float[Array, "*shape"],
    log_scale: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """exp(log_scale) × (exp(power × u) - 1) / power, with no overflow on the way."""
    xp = namespace(u)
    z = power * u
    # Where z > 0, exp(z) is taken out of the difference and joins the scale.
    ratio = expm1_ratio(xp.where(z > 0, -z, z))
    return u * ratio * xp.exp(log_scale + xp.where(z > 0, z, 0))


def entropy_facts(alpha: Float[Array, ""], **facts: Any) -> Facts:
    """Those of every function of the entropy at α, and these of its own."""
    xp = namespace(alpha)
    return Facts(
        takes_zeros=alpha > 0,
        moments=(xp.minimum(alpha, 1), xp.maximum(alpha, 1)),
        is_monotone=True,
        effects="closed form",
        **facts,
    )


class Entropy(PlugIn, HasGammaForm, HasEnclosure):
    """G itself.

    A subclass gives another function of it, in the five methods after `shift_for`.
    """

    unit_deletions = "by sums"

    alpha: Float[Array, ""]
    is_logarithmic: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether α is 0 or 1 for good. Compiled code then needs no exponential."""

    def shift_for(self, ratios: Callable[[], Array]) -> Float[Array, "..."]:
        """A sample's φ and G are carried over exp(α × this), so as not to overflow.

        It has a trailing axis. G itself is finite or not, and needs none.
        """
        return cast_like(0.0, self.alpha)

    def index_at(
        self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """The index of a sample whose entropy is G."""
        return g

    def slope(self, g: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]) -> Real:
        """The index's derivative in G."""
        return 1.0

    def drop(
        self,
        g: Float[Array, "*#shape"],
        on_phi: Float[Array, "*#shape"],
        excess: Float[Array, "*#shape"],
        shift: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        """How far the index falls when an observation is deleted.

        That takes `on_phi` from the mean of φ, and leaves a mean ρ = 1 + excess. The
        entropy is then (G - on_phi - φ(ρ)) / ρ^α.
        """
        xp = namespace(g)
        log_mean = xp.log1p(excess)
        at_mean = self._phi(1 + excess, excess, log_mean, shift)
        fall = g * xp.expm1(self.alpha * log_mean) + on_phi + at_mean
        return fall * xp.exp(-self.alpha * log_mean)

    def _of_law(self, h: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
        """The index of a law, from its H."""
        return h * expm1_ratio(self.alpha * (self.alpha - 1) * h)

    def _sensitivity(self, h: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The index's derivative in G, times E r^α."""
        return namespace(h).exp(self.alpha * (self.alpha - 1) * h)

    @property
    def needs(self) -> Needs:
        return Needs(sorting=False, levelled_ties=False)

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(0.0, reference)

    def _split(self) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
        """Whichever of 0 and 1 is nearer to α; α less that; and α less the other.

        The last is at least a half in size, and so is safe to divide by.
        """
        near = (self.alpha > 0.5).astype(self.alpha.dtype)
        return near, self.alpha - near, self.alpha - (1 - near)

    def _phi(
        self,
        r: Float[Array, "*#shape"],
        excess: Float[Array, "*#shape"],
        u: Float[Array, "*#shape"],
        shift: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        """From a positive r, r - 1 and u = log r.

        With the Box-Cox transform B = (r^power - 1) / power, which is smooth through
        power = 0, φ is (r^near × B - (r - 1)) / divisor.
        """
        xp = namespace(r)
        near, power, divisor = self._split()
        if on_host(r) and known_none(shift):
            box_cox = np.expm1(power * u) / power if power else u
            return ((r * box_cox if near else box_cox) - excess) / divisor
        if self.is_logarithmic:
            return (xp.where(near > 0, r, 1) * u - excess) / divisor
        # The same over exp(power × shift), which splits B at u = shift.
        from_shift = (u - shift) * expm1_ratio(power * (u - shift))
        box_cox = from_shift + shift * expm1_ratio(-power * shift)
        scaled_excess = excess * xp.exp(-power * shift)
        return (xp.where(near > 0, r, 1) * box_cox - scaled_excess) / divisor

    def ratios(self, sample: Sample, span: slice) -> Float[Array, "*batch span"]:
        """r, and 1 where a position is absent or a decomposition's replicate is
        empty."""
        mean = sample.mean[..., None]
        r = sample.x[..., span] / or_one(mean)
        if sample.counts is None:
            return r
        has_ratio = (sample.counts[..., span] > 0) & (mean > 0)
        return namespace(r).where(has_ratio, r, 1)

    def _at_zero(self, r: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        """φ(0) = 1 / α, with terms in r that give a zero its one-sided derivatives."""
        xp = namespace(r)
        alpha = self.alpha
        # φ falls with the slope (1 - r^(α - 1)) / (α - 1). Up to α = 1 that is infinite
        # at zero, and is taken at a tiny r.
        depth = -math.log(tiny_share(r))
        steep = depth * expm1_ratio(depth * (1 - xp.clip(stop_gradient(alpha), 0, 1)))
        slope = xp.where(alpha > 1, 1 / or_one(alpha - 1), steep)
        bend = xp.where(alpha == 2, r * r / 2, 0)
        return xp.where(alpha > 0, 1 / or_one(alpha) - r * slope + bend, np.nan)

    def terms(
        self, r: Float[Array, "*#shape"], shift: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """φ(r), for an r that may be zero."""
        xp = namespace(r)
        if known_all(r):
            return self._phi(r, r - 1, np.log(r), shift)
        positive = or_one(r)
        phi = self._phi(positive, r - 1, log(positive), shift)
        return xp.where(r == 0, self._at_zero(r), phi)

    def entropy(
        self, sample: Sample, phi_total: Float[Array, "*#batch"]
    ) -> Float[Array, "*#batch 1"]:
        """G, with a trailing axis."""
        g = phi_total[..., None] / sample.total_mass
        # Rounding in the mean must not keep a constant sample from zero, nor take any
        # below it. The gradient stays.
        is_zero = sample.is_constant[..., None] | (g < 0)
        return namespace(g).where(is_zero, g - stop_gradient(g), g)

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        shift = self.shift_for(lambda: self.ratios(sample, slice(None)))
        masses = sample.masses

        def over(span: slice) -> Float[Array, "*batch"]:
            terms = self.terms(self.ratios(sample, span), shift)
            return total(terms) if masses is None else dot(terms, masses[..., span])

        g = self.entropy(sample, sum_over_spans(over, sample.x))
        return self.index_at(g, shift)[..., 0]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        shift = self.shift_for(lambda: self.ratios(sample, slice(None)))
        phi = build_by_spans(
            lambda span: self.terms(self.ratios(sample, span), shift), sample.x
        )
        g = self.entropy(sample, weighted_sum(phi, sample.masses))
        estimate = self.index_at(g, shift)[..., 0]

        def terms(span: slice) -> EntropyTerms:
            ratios = self.ratios(sample, span)
            weights = in_span(sample.weights, span)
            whole = g, shift, sample.total_mass
            return EntropyTerms(self, ratios, phi[..., span], weights, *whole)

        if not jackknife:
            slopes = build_by_spans(lambda span: terms(span).slopes(), sample.x)
            return Effects(estimate, slopes)
        falls = build_by_spans(
            lambda span: terms(span).falls() * (1 - 1 / sample.n), sample.x
        )
        effects = Effects(estimate, falls)
        return redo_dominant(self, sample, effects, lambda s: terms(s).left(), sums=2)

    def _log_moment(self, law: Law) -> Float[Array, "*shape"]:
        """H. It is infinite where the moment is."""
        xp = namespace(law.reference)
        near, power, divisor = self._split()
        exists = law.has_moment(self.alpha)
        slope = law.log_moment_slope(near, xp.where(exists, power, 0))
        return xp.where(exists, slope / divisor, math.inf)

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self._value(law), lambda: self._variance(law))

    def _value(self, law: Law) -> Float[Array, "*shape"]:
        h = self._log_moment(law)
        greatest = cast_like(self.facts.range[1], h)
        return namespace(h).where(h == math.inf, greatest, self._of_law(h))

    def _at_shape(self, shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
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

    def enclosure(self, moments: BinMoments) -> Enclosure:
        if loses_small_values(moments, self.alpha):
            return ANYTHING
        between = self.value_of(moments.sample)
        log_terms, least, most = power_terms(moments, self.alpha)
        terms = np.exp(log_terms)
        return Enclosure(between + terms @ least, between + terms @ most)

    def _variance(self, law: Law) -> Float[Array, "*shape"]:
        xp = namespace(law.reference)
        near, power, divisor = self._split()

        def variance(one: Law) -> Float[Array, ""]:
            tilts = xp.minimum(2 * self.alpha, 0), xp.maximum(2 * self.alpha, 2)
            edges = xp.sort(xp.concatenate([one.edges(72, tilt) for tilt in tilts]))
            panels = Panels.between(refine(edges, cast_like(LADDER, edges)))
            h = self._log_moment(one)
            y = panels.nodes
            root = one.log_density(y) / 2
            # G's influence function over E r^α, times the root of the density.
            on_moment = _scaled_box_cox(power, y - divisor * h, root + near * y)
            on_mean = _scaled_box_cox(cast_like(1, y), y, root)
            terms = on_moment - on_mean
            scale = self._sensitivity(h) / divisor
            return panels.integral(terms * terms) * scale**2

        return law.map(variance)


class EntropyTerms(NamedTuple):
    """Some observations, and how each moves the index of its sample.

    The last three fields are that sample's. All broadcast together, so the observations
    may lie along the rows of a batch, or belong to any groups.
    """

    entropy: Entropy
    ratios: Float[Array, "*#shape"]
    phi: Float[Array, "*#shape"]
    weights: Real
    g: Float[Array, "*#shape"]
    shift: Float[Array, "*#shape"]
    mass: Float[Array, "*#shape"]

    def _changes(self, deleting: bool) -> tuple[Array, Array]:
        """What each adds to the mean of φ, and to the mean of r."""
        part = self.weights / (
            or_one(self.mass - self.weights) if deleting else self.mass
        )
        return part * (self.phi - self.g), part * (self.ratios - 1)

    def slopes(self) -> Float[Array, "..."]:
        """The index's derivative in the log of each one's weight."""
        on_phi, on_mean = self._changes(deleting=False)
        on_entropy = on_phi - self.entropy.alpha * self.g * on_mean
        return on_entropy * self.entropy.slope(self.g, self.shift)

    def falls(self) -> Float[Array, "..."]:
        """How far the index falls without each, unless that one is dominant."""
        on_phi, on_mean = self._changes(deleting=True)
        # One that takes nearly all the mean is redone. Here it must only stay finite.
        excess = namespace(on_mean).where(on_mean < 0.999, -on_mean, 0)
        return self.entropy.drop(self.g, on_phi, excess, self.shift)

    def left(self) -> Float[Array, "..."]:
        """The fraction that each deletion leaves of two sums: the amount, and G."""
        xp = namespace(self.ratios)
        alpha = self.entropy.alpha
        on_phi, on_mean = self._changes(deleting=True)
        rest = xp.clip(1 - on_mean, 0, 1)
        # Past α = 1, the division by ρ^α magnifies rounding further.
        of_mean = xp.where(alpha > 1, rest * rest, rest)
        of_amount = of_mean * (1 - self.weights / self.mass)
        taken = on_phi + xp.where(alpha == 2, on_mean * on_mean / 2, 0)
        of_entropy = xp.maximum(1 - taken / or_one(self.g), 0)
        # Where G is only rounding, many seem to hold all of it. So those that hold the
        # amount get a negative fraction, and are redone first.
        return xp.where(of_amount < dominance(self.g), of_amount - 1, of_entropy)
