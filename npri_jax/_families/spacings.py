"""Kernels that are linear in the order statistics of their arguments."""

import dataclasses
import math
from typing import ClassVar

import numpy as np

from npri_jax._errors import InputError
from npri_jax._families.kernels import Kernel
from npri_jax._integrals.spacings import MAX_COMPONENTS, spacing_components, spacing_value
from npri_jax._numerics.arrays import matmul, total_down
from npri_jax._numerics.backend import STATIC, Array, is_double, like, namespace, on_host
from npri_jax._numerics.special import log_rise
from npri_jax._populations import GammaLaw, Law
from npri_jax._samples.sample import Sample
from npri_jax._schedule import SHORT_COLUMN, Structure
from npri_jax._sums.spacings import SpacingSums


class SpacingKernel(Kernel):
    coefficients: Array
    """(a_(j+1) + .. + a_m) / C for j = 0 .. m, where the kernel is Σ a_k x_(k)."""
    is_gini: bool = dataclasses.field(metadata=STATIC)
    structure: ClassVar[Structure] = "spacings"

    @classmethod
    def of(cls, coefficients: Array, is_monotone: bool = False, is_valid: Array | bool = True) -> "SpacingKernel":
        # The extremes of g / (C Σx) are reached where the positive arguments are equal.
        ratios = coefficients[:-1] / like(np.arange(len(coefficients) - 1, 0, -1), coefficients)
        is_gini, bounds = on_host(coefficients) and coefficients.tolist() == [0, 1, 0], (ratios.min(), ratios.max())
        return cls(coefficients, is_gini, range=bounds, takes_zeros=True, is_valid=is_valid, is_monotone=is_monotone)

    @property
    def order(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, *x: Array) -> Array:
        xp = namespace(*x)
        if len(x) == 2:
            ranked = [xp.minimum(*x), xp.maximum(*x)]
        else:
            ranked = list(xp.sort(xp.stack(xp.broadcast_arrays(*x)), axis=0))
        c = like(self.coefficients, ranked[0])
        return sum((c[j] * (ranked[j] - ranked[j - 1]) for j in range(1, len(x))), c[0] * ranked[0])

    def at_equality(self, reference: Array) -> Array:
        return like(self.coefficients, reference)[0] / self.order

    def sums(self, sample: Sample, resampling: bool = False) -> SpacingSums:
        return SpacingSums(like(self.coefficients, sample.x), self.is_gini)

    def column_values(self, columns: Array) -> Array:
        n = len(columns)
        if n > SHORT_COLUMN:
            return super().column_values(columns)
        by_rank = SpacingSums(like(self.coefficients, columns)).by_rank(n)
        return matmul(by_rank, columns) / total_down(columns) * (n / self.order)

    def check(self, sample: Sample, resamples: int = 0, deleting: bool = False) -> None:
        limit = 500 if is_double(sample.x) else 64  # the generating polynomials reach e^m
        if self.order > limit and (sample.weights is not None if sample.unbiased else deleting):
            raise InputError(
                f"With weights, or for the jackknife of the plug-in value, m is limited to {limit} in "
                f"{sample.x.dtype.name}; this index has m = {self.order}."
            )

    def population_value(self, law: Law) -> Array:
        c, shape = like(self.coefficients, law.reference), law.reference
        if not isinstance(law, GammaLaw) or self.order > 2:
            return law.map(lambda one: spacing_value(c, one))
        gini = namespace(shape).exp(log_rise(shape, like(0.5, shape))) / (math.pi * shape) ** 0.5
        return c[0] / 2 * (1 - gini) + c[1] * gini

    def _components(self, law: Law, count: int) -> Array:
        return spacing_components(like(self.coefficients, law.reference), self.population_value(law), law, count)

    def first_component(self, law: Law) -> Array:
        return self._components(law, 1)[0]

    def gamma_components(self, law: Law) -> Array:
        return self._components(law, self.order) if self.order <= MAX_COMPONENTS else super().gamma_components(law)
