"""The kernel family: E g(X₁, .., X_m) / (m C μ).

It is estimated by a U-statistic over the sample mean.
"""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float, UInt

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_double,
    known_all,
    namespace,
)
from npri_jax._base.arrays.spans import build_by_spans, in_span
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.dominant import is_rounding_of, redo_dominant
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Facts, Functional, Statistic, UnderLaw
from npri_jax._core.protocol.optional import HasExactVariance
from npri_jax._core.protocol.ranges import cut_to_range, within_range
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import level_ties, sort, ties_differ
from npri_jax._core.sums import Parts, Sums
from npri_jax._core.sums.combinations import CombinationSums, check_work
from npri_jax._core.sums.incomplete import incomplete_average
from npri_jax._core.sums.order_statistics import SpacingSums
from npri_jax._populations import Law


def kernel_facts(order: int, **facts: Any) -> Facts:
    """Those of every kernel of this order, and these of its own."""
    return Facts(least_n=order, is_u_statistic=True, effects="closed form", **facts)


class Kernel(Functional, HasExactVariance):
    """Its `facts` come from `kernel_facts`."""

    nodes: ClassVar[int] = 2**20
    """Roughly, the points that an integral under one law takes."""

    @property
    def order(self) -> int:
        """m."""
        return self.facts.least_n

    @abc.abstractmethod
    def __call__(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        """The symmetric kernel over C."""

    @abc.abstractmethod
    def sums(self, sample: Sample) -> Sums:
        """A plain way to average the kernel over this sample's tuples."""

    @abc.abstractmethod
    def value_under(self, law: Law) -> Float[Array, "*shape"]:
        """The index of each law."""

    @abc.abstractmethod
    def first_component(self, law: Law) -> Float[Array, ""]:
        """δ_1 under one law."""

    @property
    def permutations(self) -> int:
        """How many evaluations one tuple costs."""
        return 1

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return self(*[cast_like(1.0, reference)] * self.order) / self.order

    def bind(self, sample: Sample, resampling: bool = False) -> "UStatistic":
        return UStatistic(self, self.sums(sample), resampling)

    def under(self, law: Law) -> UnderLaw:
        return UnderLaw(lambda: self.value_under(law), lambda: self._variance(law))

    def _variance(self, law: Law) -> Float[Array, "*shape"]:
        """NaN where rounding would swamp it.

        The kernel is centred by the index, whose error counts E X² times.
        """
        xp = namespace(law.reference)
        component = law.map(self.first_component, self.nodes)
        ones = xp.ones_like(law.reference)
        log_square = law.log_moment_slope(ones, ones)  # log E (X / mean)²
        # The index's rounding, over the relative error that the variance may have.
        allowed = 1e-4 if is_double(ones) else 1e-2
        error = 8 * float(np.finfo(ones.dtype).eps) / allowed
        log_component = xp.log(or_one(component) * (component > 0))
        is_resolved = 2 * math.log(error) + log_square < log_component
        is_lost = (log_square > 14) & ~is_resolved
        return xp.where(is_lost, np.nan, self.order**2 * component)

    def gamma_components(self, law: Law) -> Float[Array, "*shape m"]:
        raise InputError(
            "The exact variance is known for pair kernels, and for order-statistic "
            f"indices with m ≤ 64; this kernel has order {self.order}. Use "
            "asymptotic_variance or simulate."
        )

    def check_direct(self, sample: Sample, resamples: int = 0) -> None:
        """Refuse a sum over all tuples, if they are too many."""
        repeated = sample.pairs_with_itself or resamples > 0
        check_work(
            sample.length, self.order, repeated, self.permutations * max(resamples, 1)
        )


class RatioTerms(NamedTuple):
    """Some observations, and how each moves the index U / (m μ) of its sample.

    The last three fields are that sample's. All broadcast together, so the observations
    may lie along the rows of a batch, or belong to any groups. The formulas take
    differences to the whole sample's sums, so nothing cancels as n grows.
    """

    order: int
    x: Float[Array, "*#shape"]
    weights: Real
    part: Float[Array, "*#shape"]
    """As in `Parts`, and so are the next two."""
    inclusion: Real
    average: Float[Array, "*#shape"]
    mean: Float[Array, "*#shape"]
    mass: Float[Array, "*#shape"]

    def slopes(self) -> Float[Array, "..."]:
        """The index's derivative in the log of each one's weight."""
        on_kernel = self.part - self.inclusion * self.average
        per_deviation = self.weights * self.average / (self.mean * self.mass)
        through_mean = (self.x - self.mean) * per_deviation
        return (on_kernel - through_mean) / (self.order * self.mean)

    def falls(self, from_equality: Float[Array, "*#shape"]) -> Float[Array, "..."]:
        """How far the index falls without each, unless that one is dominant.

        If U and μ fall by dU and dμ, that is (dU - dμ U / μ) / (m (μ - dμ)). Where only
        zeros are left, they count as perfectly equal, and it is `from_equality`.
        """
        on_kernel = self.part - self.inclusion * self.average
        on_average = on_kernel / or_one(1 - self.inclusion)
        share = self.weights / or_one(self.mass - self.weights)
        on_mean = (self.x - self.mean) * share
        rest = self.mean - on_mean
        on_ratio = on_average - on_mean * (self.average / self.mean)
        fall = on_ratio / (self.order * or_one(rest))
        is_emptied = is_rounding_of(rest, self.mean)
        return namespace(fall).where(is_emptied, from_equality, fall)

    def left(self) -> Float[Array, "..."]:
        """What each deletion leaves of the tuples' weight, times that of the amount."""
        amount = self.weights * self.x / (self.mean * self.mass)
        return (1 - self.inclusion) * (1 - amount)


class UStatistic(Statistic):
    """U / (m × mean), its derivative in each weight, and its jackknife."""

    kernel: Functional
    """A kernel, or what a shortcut has put in its place."""
    sums: Sums
    resampling: bool = False

    @property
    def order(self) -> int:
        return self.kernel.facts.least_n

    def _ratio(
        self, average: Float[Array, "*#batch"], sample: Sample
    ) -> Float[Array, "*#batch"]:
        return average / (self.order * sample.mean)

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        return self._ratio(self.sums.average(sample), sample)

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        parts = self.sums.parts(sample, deleting=jackknife)
        effects = self._effects(sample, parts, jackknife)
        if not jackknife:
            return Effects(effects.estimate, self._centred(sample, effects.values))
        if self.resampling:
            return effects

        def left(span: slice) -> Float[Array, "*batch span"]:
            return self._terms(sample, parts, span).left()

        return redo_dominant(self.kernel, sample, effects, left)

    def _terms(self, sample: Sample, parts: Parts, span: slice) -> RatioTerms:
        return RatioTerms(
            self.order,
            sample.x[..., span],
            in_span(sample.weights, span),
            parts.part[..., span],
            in_span(parts.inclusion, span),
            parts.average[..., None],
            sample.mean[..., None],
            sample.total_mass,
        )

    def _effects(self, sample: Sample, parts: Parts, jackknife: bool) -> Effects:
        """This uses up `parts.part`."""
        estimate = self._ratio(parts.average, sample)
        from_equality = estimate[..., None] - self.kernel.at_equality(estimate)

        def over(span: slice) -> Float[Array, "*batch span"]:
            terms = self._terms(sample, parts, span)
            if not jackknife:
                return terms.slopes()
            return terms.falls(from_equality) * (1 - 1 / sample.n)

        return Effects(estimate, build_by_spans(over, sample.x, reuse=parts.part))

    def _centred(
        self, sample: Sample, values: Float[Array, "*batch length"]
    ) -> Float[Array, "*batch length"]:
        """Delta-method effects, less those of the kernel's linear part.

        That part is g(1, .., 1) × mean(x₁, .., x_m), and adds only a constant to the
        index. Yet a U-statistic's projections give it effects of relative size 1/n,
        which would swamp those of an index that varies little, such as Power(½).
        """
        m = self.order
        constant = self.kernel.at_equality(values)
        if not sample.unbiased or known_all(constant == 0):
            return values
        if sample.weights is None:
            n = sample.n
            mean = sample.mean[..., None]
            slope = constant * (m - 1) / (n * (n - 1) * mean)
            return values + (sample.x - mean) * slope
        # These are the coefficients of x₁ + .. + x_m, which needs no sorted sample.
        of_sum = SpacingSums(cast_like(np.arange(m, -1, -1), values))
        parts = of_sum.parts(sample, deleting=False)
        return values - constant * self._effects(sample, parts, jackknife=False).values


def by_combinations(
    kernel: Kernel, sample: Sample, shared: None
) -> Float[Array, "*batch"]:
    """The estimate by its definition, for a JAX sample."""
    statistic = UStatistic(kernel, CombinationSums(kernel, kernel.order))
    sample = level_ties(sample)
    if ties_differ(sample):
        sample = sort(sample, break_ties=True)
    return within_range(kernel, sample, statistic.value(sample))


def by_random_tuples(
    kernel: Kernel, sample: Sample, key: UInt[Array, "2"], n_terms: int
) -> Float[Array, "*batch"]:
    """The incomplete U-statistic, for a JAX sample."""
    sample = sort(level_ties(sample), break_ties=True)
    average = incomplete_average(kernel, kernel.order, sample, key, n_terms)
    return cut_to_range(kernel, sample, average / (kernel.order * sample.mean))
