"""Kernels of two arguments."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from npri_jax._families.kernels import Kernel
from npri_jax._integrals.beta import log_odds_distance, symmetric_beta_cdf
from npri_jax._integrals.pairs import gamma_pair_moments, pair_projection
from npri_jax._numerics.backend import STATIC, Array, like, namespace, on_host
from npri_jax._populations import GammaLaw, Law
from npri_jax._samples.sample import Sample
from npri_jax._schedule import Structure, pair_cost, pair_method
from npri_jax._sums import Sums
from npri_jax._sums.combinations import CombinationSums
from npri_jax._sums.interpolation import interpolated
from npri_jax._sums.pairs import PairSums, Pairwise, kernel_matrix, matrix_rows
from npri_jax._sums.rotations import rotation_rows, rotation_total
from npri_jax._sums.threshold import at_most, thresholded


class PairKernel(Pairwise, Kernel):
    has_kinks = False
    structure: ClassVar[Structure] = "pairs"

    @property
    def order(self) -> int:
        return 2

    @abc.abstractmethod
    def in_linear_time(self, sample: Sample, *, want_rows: bool) -> Array:
        """Row sums, or their weighted total."""

    def breaks(self, reference: Array) -> Array | None:
        """The |log(x₁ / x₂)| at which the kernel has a kink or a jump, if they are known."""
        return None

    def _method(self, sample: Sample, resampling: bool = False) -> str:
        return pair_method(self.structure, sample.length, on_host(sample.x), resampling)

    def sums(self, sample: Sample, resampling: bool = False) -> Sums:
        match self._method(sample, resampling):
            case "matrix":
                return PairSums(self, functools.partial(matrix_rows, kernel_matrix(self, sample.x)))
            case "rotations":
                rows, total = (lambda s, way=way: way(self, s.x, s.masses) for way in (rotation_rows, rotation_total))
                return PairSums(self, rows, total)
            case "linear":
                return PairSums(self, *(functools.partial(self.in_linear_time, want_rows=w) for w in (True, False)))
        return CombinationSums(self, 2)

    def needs_sorting(self, sample: Sample) -> bool:
        return self._method(sample) == "linear"

    def cost(self, length: int) -> int:
        return pair_cost(length)

    def gamma_value(self, law: Law) -> Array:
        return gamma_pair_moments(self, self.breaks(law.reference), law.reference)[0]

    def population_value(self, law: Law) -> Array:
        if isinstance(law, GammaLaw):
            return self.gamma_value(law)
        return law.map(lambda one: pair_projection(self, self.breaks(one.reference), one)[0])

    def first_component(self, law: Law) -> Array:
        return pair_projection(self, self.breaks(law.reference), law)[1]

    def gamma_components(self, law: Law) -> Array:
        """A gamma pair's sum is independent of its ratio, which gives the second moment."""
        shape, first = law.reference, self.first_component(law)
        second_moment = (1 + 0.5 / shape) * gamma_pair_moments(self, self.breaks(shape), shape)[1]
        return namespace(first).stack([first, second_moment - 2 * first])


class SmoothKernel(PairKernel):
    """Analytic in the logs of its arguments. Its functions must be the same objects at each call, or JAX recompiles."""

    function: Callable[..., Array] = dataclasses.field(metadata=STATIC)
    """g / C from (x₁, x₂, *parameters), for either array library."""
    parameters: tuple[Array, ...] = ()
    under_gamma: Callable[..., Array] | None = dataclasses.field(default=None, metadata=STATIC)
    """The index from (shape, *parameters), if it has a closed form."""

    def __call__(self, *x: Array) -> Array:
        return self.function(*x, *self.parameters)

    def in_linear_time(self, sample: Sample, *, want_rows: bool) -> Array:
        return interpolated(self, sample, want_rows=want_rows, trusted=True)

    def needs_sorting(self, sample: Sample) -> bool:
        return on_host(sample.x) and super().needs_sorting(sample)

    def breaks(self, reference: Array) -> Array:
        return like(np.zeros(0), reference)

    def gamma_value(self, law: Law) -> Array:
        return self.under_gamma(law.reference, *self.parameters) if self.under_gamma else super().gamma_value(law)


class ThresholdKernel(PairKernel):
    """x₁ + x₂ where x₁ / (x₁ + x₂) ≤ c, averaged over both ways round."""

    c: Array

    def __call__(self, *x: Array) -> Array:
        xp, half = namespace(*x), (x[0] + x[1]) / 2
        return xp.where(at_most(x[0], x[1], self.c), half, 0) + xp.where(at_most(x[1], x[0], self.c), half, 0)

    def in_linear_time(self, sample: Sample, *, want_rows: bool) -> Array:
        return thresholded(self.c, sample, want_rows=want_rows)

    def breaks(self, reference: Array) -> Array:
        return log_odds_distance(self.c)[None]

    def gamma_value(self, law: Law) -> Array:
        return law.map(lambda one: symmetric_beta_cdf(one.reference, self.c))
