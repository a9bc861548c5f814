"""The kernel family: E g(X₁, .., X_m) / (m C μ), estimated by a U-statistic over the
sample mean."""

import abc
import math
from typing import NamedTuple

import numpy as np

from npri_jax._errors import InputError
from npri_jax._families.protocol import Effects, Functional, redo_dominant
from npri_jax._numerics.arrays import at, piecewise, total
from npri_jax._numerics.backend import Array, is_double, like, namespace, on_host
from npri_jax._numerics.elementary import or_one
from npri_jax._populations import Law
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import canonical, level_ties, sort
from npri_jax._sums import Parts, Sums
from npri_jax._sums.combinations import CombinationSums, check_work
from npri_jax._sums.incomplete import incomplete_average
from npri_jax._sums.spacings import SpacingSums


class Kernel(Functional):
    @property
    @abc.abstractmethod
    def order(self) -> int:
        """m."""

    @abc.abstractmethod
    def __call__(self, *x: Array) -> Array:
        """The symmetric kernel over C."""

    @abc.abstractmethod
    def sums(self, sample: Sample, resampling: bool = False) -> Sums: ...

    @abc.abstractmethod
    def first_component(self, law: Law) -> Array:
        """δ_1 under one law."""

    @property
    def least_n(self) -> int:
        return self.order

    @property
    def permutations(self) -> int:
        """How many evaluations one tuple costs."""
        return 1

    def at_equality(self, reference: Array) -> Array:
        return self(*[like(1.0, reference)] * self.order) / self.order

    def bind(self, sample: Sample, resampling: bool = False) -> "UStatistic":
        return UStatistic(self, self.sums(sample, resampling), resampling)

    def asymptotic_variance(self, law: Law) -> Array:
        """NaN where rounding would swamp it: the kernel is centred by the index, whose
        error counts E X² times."""
        xp, one, variance = (
            namespace(law.reference),
            like(1.0, law.reference),
            law.map(self.first_component, self.nodes),
        )
        log_square = law.log_moment_slope(
            one + 0 * law.reference, one + 0 * law.reference
        )
        error = 8 * float(np.finfo(one.dtype).eps) / (1e-4 if is_double(one) else 1e-2)
        is_lost = (log_square > 14) & ~(
            2 * math.log(error) + log_square < xp.log(or_one(variance) * (variance > 0))
        )
        return xp.where(is_lost, np.nan, self.order**2 * variance)

    def gamma_components(self, law: Law) -> Array:
        raise InputError(
            "The exact variance is known for pair kernels, and for order-statistic "
            f"indices with m ≤ 64; this kernel has order {self.order}. Use "
            "asymptotic_variance or simulate."
        )

    def gradient_from(self, slopes: Array, sample: Sample) -> Array:
        """From the average's derivatives. By Euler's identity they give the average
        too, so it need not be summed."""
        mean, shares = (
            sample.mean[..., None],
            (1 if sample.masses is None else sample.masses) / sample.total_mass,
        )
        return (slopes - shares * (total(slopes * sample.x)[..., None] / mean)) * (
            1 / (self.order * mean)
        )

    def check_direct(self, sample: Sample, resamples: int = 0) -> None:
        repeated = sample.pairs_with_itself or resamples > 0
        check_work(
            sample.length, self.order, repeated, self.permutations * max(resamples, 1)
        )

    def by_combinations(self, sample: Sample, shared: None) -> Array:
        return UStatistic(self, CombinationSums(self, self.order)).value(
            canonical(sample, False)
        )

    def by_random_tuples(self, sample: Sample, key: Array, n_terms: int) -> Array:
        sample = sort(level_ties(sample), break_ties=True)
        return incomplete_average(self, self.order, sample, key, n_terms) / (
            self.order * sample.mean
        )


class UStatistic(NamedTuple):
    """U / (m × mean), its derivative in each weight, and its jackknife."""

    kernel: Kernel
    sums: Sums
    resampling: bool = False

    def _ratio(self, average: Array, sample: Sample) -> Array:
        if not self.resampling:
            return average / (self.kernel.order * sample.mean)
        # Only zeros count as perfectly equal.
        value = average / (self.kernel.order * or_one(sample.mean))
        return namespace(value).where(
            sample.mean > 0, value, self.kernel.at_equality(value)
        )

    def value(self, sample: Sample) -> Array:
        return self._ratio(self.sums.average(sample), sample)

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        parts = self.sums.parts(sample, deleting=jackknife)
        effects = self._effects(sample, parts, jackknife)
        if not jackknife:
            return Effects(effects.estimate, self._centred(sample, effects.values))

        def left(span: slice) -> Array:
            amount = (
                at(sample.weights, span)
                * sample.x[..., span]
                / (sample.mean[..., None] * sample.total_mass)
            )
            return (1 - at(parts.inclusion, span)) * (1 - amount)

        return (
            effects
            if self.resampling
            else redo_dominant(self.kernel, sample, effects, left)
        )

    def _effects(self, sample: Sample, parts: Parts, jackknife: bool) -> Effects:
        """From differences to the full sample's sums, so nothing cancels as n grows.
        This uses up `parts.part`."""
        xp, m, mass = namespace(parts.part), self.kernel.order, sample.total_mass
        average, mean = parts.average[..., None], or_one(sample.mean)[..., None]
        estimate = self._ratio(parts.average, sample)
        from_equality = estimate[..., None] - self.kernel.at_equality(mean)

        def over(span: slice) -> Array:
            inclusion, weight = at(parts.inclusion, span), at(sample.weights, span)
            on_kernel = parts.part[..., span] - inclusion * average
            deviation = sample.x[..., span] - mean
            if not jackknife:
                return (on_kernel - deviation * (weight * average / (mean * mass))) / (
                    m * mean
                )
            on_mean = deviation * (weight / or_one(mass - weight))
            rest = mean - on_mean
            change = (
                on_kernel / or_one(1 - inclusion) - on_mean * (average / mean)
            ) / (m * or_one(rest))
            emptied = rest <= 64 * float(np.finfo(rest.dtype).eps) * mean
            return xp.where(emptied, from_equality, change) * (1 - 1 / sample.n)

        return Effects(estimate, piecewise(over, sample.x, reuse=parts.part))

    def _centred(self, sample: Sample, values: Array) -> Array:
        """Delta-method effects less those of the kernel's linear part, g(1, .., 1) ×
        mean(x₁, .., x_m).

        That part adds only a constant to the index, yet a U-statistic's projections
        give it effects of relative size 1/n. They would swamp those of an index that
        varies little, such as Power(½).
        """
        m, constant = self.kernel.order, self.kernel.at_equality(values)
        if not sample.unbiased or (on_host(constant) and constant == 0):
            return values
        if sample.weights is None:
            n, mean = sample.n, sample.mean[..., None]
            return values + (sample.x - mean) * (
                constant * (m - 1) / (n * (n - 1) * mean)
            )
        # Of Σx, unsorted too.
        parts = SpacingSums(like(np.arange(m, -1, -1), values)).parts(
            sample, deleting=False
        )
        return values - constant * self._effects(sample, parts, jackknife=False).values
