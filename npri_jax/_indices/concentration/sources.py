"""The Gini of a sum, by its sources (Lerman and Yitzhaki, 1985).

Let D be half the mean of sign(X₁ - X₂) (Y₁ - Y₂) over pairs, where X is the sum and Y
one source, and let their means be μ and ν. The source's contribution is then D / μ, its
share ν / μ, and its concentration D / ν. The sources' D add up to that of X itself,
so the contributions add up to the Gini G. Scaling the source moves both D and μ, which
gives its marginal effect, contribution - share × G.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
from jaxtyping import Float, PyTree

from npri_jax._base.arrays.control import map_over
from npri_jax._base.arrays.library import Array, namespace, stop_gradient
from npri_jax._base.arrays.spans import build_by_spans, in_span
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.dominant import redo_by_value
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Facts, Functional, Needs
from npri_jax._core.protocol.optional import EffectsReducer, Figures, HasBoundedFigures
from npri_jax._core.protocol.ranges import shrinkage
from npri_jax._core.samples.covariates import source_name
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.samples.ties import Ties
from npri_jax._core.sums.pairs import PairSums, Wanted, pair_weight
from npri_jax._indices.base import Index
from npri_jax._indices.concentration.index import nothing_at_a_tie, signed_distances

FIGURES = ("contribution", "share", "concentration", "marginal_effect")
"""Of each source, in the order of the second axis of a value."""


def _over(
    numerator: Float[Array, "*#shape"], denominator: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """Zero for what nobody has, which counts as equally spread. Either sign will do."""
    xp = namespace(denominator)
    is_zero = denominator == 0
    return xp.where(is_zero, 0, numerator / xp.where(is_zero, 1, denominator))


class Moments(NamedTuple):
    """Of one source, or how far they fall without each observation."""

    distance: Float[Array, "..."]
    """D."""
    mean: Float[Array, "..."]


def figures_from(source: Moments, whole: Moments) -> Float[Array, "4 ..."]:
    contribution = _over(source.distance, whole.mean)
    share = _over(source.mean, whole.mean)
    concentration = _over(source.distance, source.mean)
    marginal_effect = contribution - share * _over(whole.distance, whole.mean)
    figures = contribution, share, concentration, marginal_effect
    return namespace(share).stack(figures)


class _Ranked:
    """A sample in the order of its sums, under one set of masses."""

    def __init__(self, sample: Sample, ties: Ties) -> None:
        self.sample = sample
        self.ties = ties
        self.scores = ties.scores(sample)

    def _mean(self, amounts: Float[Array, "*#batch length"]) -> Float[Array, "*#batch"]:
        sample = self.sample
        return weighted_sum(amounts, sample.masses) / or_one(sample.total_mass[..., 0])

    def _rows(
        self, centred: Float[Array, "*#batch length"], sample: Sample, wanted: Wanted
    ) -> Float[Array, "..."]:
        return signed_distances(centred, self.scores, self.ties, sample.masses, wanted)

    def moments(self, amounts: Float[Array, "*batch length"]) -> Moments:
        mean = self._mean(amounts)
        distances = self._rows(
            amounts - stop_gradient(mean)[..., None], self.sample, "total"
        )
        # A resample of one observation has no pairs, and no distance.
        pairs, _ = pair_weight(self.sample)
        return Moments(distances / (2 * or_one(pairs)), mean)

    def falls(
        self, amounts: Float[Array, "*batch length"], jackknife: bool
    ) -> tuple[Moments, Callable[[slice], Moments], Float[Array, "..."]]:
        """The moments, with a trailing axis; their falls; and `Parts.inclusion`.

        For the delta method a fall is the slope in the log of the observation's weight.
        """
        sample = self.sample
        mean = self._mean(amounts)[..., None]
        centred = amounts - mean
        sums = PairSums(nothing_at_a_tie, functools.partial(self._rows, centred))
        average, part, inclusion = sums.parts(sample, deleting=jackknife)
        average = average[..., None]

        def over(span: slice) -> Moments:
            included = in_span(inclusion, span)
            weight = in_span(sample.weights, span)
            pairs_left = or_one(1 - included) if jackknife else 1
            mass = sample.total_mass
            mass_left = or_one(mass - weight if jackknife else mass)
            on_distance = (part[..., span] - included * average) * (0.5 / pairs_left)
            return Moments(on_distance, centred[..., span] * (weight / mass_left))

        return Moments(average / 2, mean), over, inclusion


class SourceEffects:
    """Each observation's effect on the figures of one source after another.

    If a and b fall by da and db, then a / b falls by (da - db a / b) / (b - db). The
    delta method leaves out that last db.
    """

    def __init__(self, sample: Sample, ties: Ties, jackknife: bool) -> None:
        self.sample = sample
        self.jackknife = jackknife
        self.ranked = _Ranked(sample, ties)
        self.whole, falls, inclusion = self.ranked.falls(sample.x, jackknife)
        on_distance, self.on_mean = falls(slice(None))
        mean = self.whole.mean
        mean_left = mean - self.on_mean if jackknife else mean
        self.left = (1 - inclusion) * mean_left / mean
        """By position, what its deletion leaves of the pairs and of the sum."""

        self.factor = 1 - 1 / sample.n if jackknife else 1
        """What turns a fall into an effect."""
        self.per_mean = self.factor / or_one(mean_left)
        gini = self.whole.distance / mean
        self.on_gini = (on_distance - gini * self.on_mean) * self.per_mean
        self.gini_left = gini - self.on_gini / self.factor if jackknife else gini

    def by_span(
        self, amounts: Float[Array, "*batch length"]
    ) -> tuple[Float[Array, " 4 *batch"], Callable[[slice], list[Array]]]:
        """The `FIGURES`, and their effects but for those of dominant observations."""
        source, falls, _ = self.ranked.falls(amounts, self.jackknife)
        estimates = figures_from(source, self.whole)
        contribution, share, concentration, _ = estimates

        def over(span: slice) -> list[Float[Array, "*batch span"]]:
            on_distance, on_mean = falls(span)
            on_whole = self.on_mean[..., span]
            per_whole = in_span(self.per_mean, span)
            on_contribution = (on_distance - contribution * on_whole) * per_whole
            on_share = (on_mean - share * on_whole) * per_whole

            mean_left = source.mean - on_mean if self.jackknife else source.mean
            # Where nothing is left, the source is absent or the observation dominant.
            per_source = self.factor / (mean_left + (mean_left == 0))
            on_concentration = (on_distance - concentration * on_mean) * per_source

            # The product share × G falls through its first factor, then its second.
            through_share = on_share * in_span(self.gini_left, span)
            on_product = through_share + share * self.on_gini[..., span]
            on_marginal_effect = on_contribution - on_product
            return [on_contribution, on_share, on_concentration, on_marginal_effect]

        return estimates[..., 0], over

    def of(self, amounts: Float[Array, "*batch length"]) -> Effects:
        sample = self.sample
        xp = namespace(sample.x)
        estimates, over = self.by_span(amounts)
        effects = Effects(
            estimates, build_by_spans(lambda s: xp.stack(over(s)), sample.x)
        )
        if not self.jackknife:
            return effects
        total = weighted_sum(amounts, sample.masses)[..., None]

        def left(span: slice) -> Float[Array, "*batch span"]:
            held = _over(in_span(sample.weights, span) * amounts[..., span], total)
            return xp.minimum(self.left[..., span], xp.abs(1 - held))

        def figures_of(resample: Sample) -> Float[Array, " 4 *batch"]:
            rest = _Ranked(resample, self.ranked.ties)
            return figures_from(rest.moments(amounts), rest.moments(resample.x))

        # One observation can hold nearly all of the source, and one of the sum. With
        # weights, two more can make nearly all the pairs.
        times = 2 if sample.weights is None else 4
        return redo_by_value(figures_of, sample, effects, left, times)


class Sources(Functional, HasBoundedFigures):
    """The first axis of its value has the sources, and last their sum as one more."""

    unit_deletions = "in NumPy"

    count: int = dataclasses.field(metadata=STATIC)

    @property
    def needs(self) -> Needs:
        # Tied sums give each other nothing, so their gradients are already alike.
        names = tuple(map(source_name, range(self.count)))
        return Needs(covariates=names, levelled_ties=False)

    def within_range(
        self, sample: Sample, figures: Float[Array, "sources 4 *batch"]
    ) -> Float[Array, "sources 4 *batch"]:
        """Where the Gini is cut, so are all but the shares, and they still add up."""
        if not self.can_leave_range(sample):
            return figures
        gini = figures[-1, FIGURES.index("contribution")]
        factor = shrinkage(self, sample, gini)
        xp = namespace(figures)
        by_figure = [
            figures[:, place] * (1 if name == "share" else factor)
            for place, name in enumerate(FIGURES)
        ]
        return xp.stack(by_figure, axis=1)

    def bind(self, sample: Sample, resampling: bool = False) -> "_BoundSources":
        sources = [sample.covariates[name] for name in self.needs.covariates]
        return _BoundSources([*sources, sample.x], Ties.of(sample.x))


class _BoundSources(Figures):
    sources: list[Float[Array, "*batch length"]]
    ties: Ties

    def _each_source(self, function: Callable[[Array], PyTree]) -> PyTree:
        return map_over(function, self.sources)

    def value(self, sample: Sample) -> Float[Array, "sources 4 *batch"]:
        ranked = _Ranked(sample, self.ties)
        whole = ranked.moments(sample.x)
        return self._each_source(lambda own: figures_from(ranked.moments(own), whole))

    def map_effects(
        self, sample: Sample, jackknife: bool, summary: EffectsReducer
    ) -> PyTree:
        effects = SourceEffects(sample, self.ties, jackknife)
        return self._each_source(lambda amounts: summary(effects.of(amounts)))


@final
class GiniBySource(Index):
    """What `decompose_sources` estimates."""

    count: int = eqx.field(static=True)

    def __str__(self) -> str:
        return "the Gini by source"

    def _functional(self) -> Sources:
        facts = Facts(
            range=(0.0, 1.0),  # of the Gini itself
            range_with_debts=(-math.inf, math.inf),
            takes_zeros=True,
            is_u_statistic=True,
            effects="closed form",
        )
        return Sources(self.count, facts=facts)
