"""Indices whose kernel is linear in the order statistics of its arguments, and those of them with m = 2."""

import abc
import math
from typing import ClassVar, final

import numpy as np

from npri_jax._indices.base import Affine, Index, Job
from npri_jax._integrals.order import MAX_COMPONENTS, order_components, order_value
from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import Array, like, namespace, on_host
from npri_jax._numerics.special import log_rise
from npri_jax._populations import Gamma, Population
from npri_jax._sums.generating import largest_order
from npri_jax._sums.order import OrderSums
from npri_jax._sums.sample import Sample, Sums


class OrderIndex(Index):
    _compiles_resamples: ClassVar[bool] = True

    @abc.abstractmethod
    def _tails(self) -> Array:
        """(a_(j+1) + .. + a_m) / C for j = 0 .. m, where the kernel is Σ a_k x_(k)."""

    def _unit(self, *x: Array) -> Array:
        xp = namespace(*x)
        if len(x) == 2:
            ordered = [xp.minimum(*x), xp.maximum(*x)]
        else:
            ordered = list(xp.sort(xp.stack(xp.broadcast_arrays(*x)), axis=0))
        tails = like(self._tails(), ordered[0])
        return sum((tails[j] * (ordered[j] - ordered[j - 1]) for j in range(1, len(x))), tails[0] * ordered[0])

    def _at_equality(self, reference: Array) -> Array:
        return like(self._tails(), reference)[0] / self.order

    def _sums(self, sample: Sample, resampling: bool = False) -> Sums:
        tails = self._tails()
        return OrderSums(like(tails, sample.x), is_gini=on_host(tails) and tails.tolist() == [0, 1, 0])

    def _sorted_averages(self, columns: Array) -> Array:
        if len(columns) > 256:
            return super()._sorted_averages(columns)
        return matmul(OrderSums(like(self._tails(), columns)).coefficients(len(columns)), columns)

    def _check(self, job: Job) -> None:
        limit = largest_order(np.empty(0, job.dtype))
        if job.weighted and self.order > limit:
            raise ValueError(
                f"With weights, or for the jackknife of the plug-in value, m is limited to {limit} in "
                f"{np.dtype(job.dtype).name}; {self} has m = {self.order}."
            )

    def _range(self) -> tuple[Array, Array]:
        """The extremes of g / (C Σx) are reached where the positive arguments are equal."""
        tails = self._tails()
        ratios = tails[:-1] / like(self.order - np.arange(self.order), tails)
        return ratios.min(), ratios.max()

    def _gamma_value(self, shape: Array) -> Array:
        if self.order > 2:
            return Gamma._unchecked(shape)._map(self._integral)
        gini = namespace(shape).exp(log_rise(shape, like(0.5, shape))) / (math.pi * shape) ** 0.5
        tails = like(self._tails(), shape)
        return tails[0] / 2 * (1 - gini) + tails[1] * gini

    def _integral(self, population: Population) -> Array:
        return order_value(like(self._tails(), population._reference), population)

    def _components(self, population: Population, count: int) -> Array:
        tails = like(self._tails(), population._reference)
        return order_components(tails, self._value(population), population, count)

    def _first_component(self, population: Population) -> Array:
        return self._components(population, 1)[0]

    def _gamma_components(self, population: Population) -> Array:
        if self.order > MAX_COMPONENTS:
            raise ValueError(
                f"The exact variance is limited to m ≤ {MAX_COMPONENTS}; {self} has m = {self.order}. "
                "Use asymptotic_variance or simulate."
            )
        return self._components(population, self.order)


@final
class Gini(OrderIndex):
    """The Gini index: g = |x₁ - x₂|, C = 1. Under gamma, Γ(α + ½) / (√π Γ(α + 1)).

    >>> float(npri.estimate(npri.Gini(), [0, 0, 7]))
    1.0
    """

    order: ClassVar[int] = 2
    bound: ClassVar[float] = 1.0

    def __str__(self) -> str:
        return "gini"

    def _tails(self) -> Array:
        return np.array([0.0, 1.0, 0.0])


@final
class Maximum(OrderIndex):
    """g = max(x₁, x₂), C = 1. It equals (1 + Gini) / 2.

    >>> float(npri.estimate(npri.Maximum(), [1, 3]))
    0.75
    """

    order: ClassVar[int] = 2
    bound: ClassVar[float] = 1.0

    def __str__(self) -> str:
        return "maximum"

    def _tails(self) -> Array:
        return np.array([1.0, 1.0, 0.0])

    def _for_study(self) -> Affine:
        return Affine(Gini(), 0.5, 0.5)


@final
class Minimum(OrderIndex):
    """g = min(x₁, x₂), C = ½. It equals 1 - Gini, so it falls as inequality rises.

    >>> float(npri.estimate(npri.Minimum(), [1, 3]))
    0.5
    """

    order: ClassVar[int] = 2
    bound: ClassVar[float] = 0.5

    def __str__(self) -> str:
        return "minimum"

    def _tails(self) -> Array:
        return np.array([2.0, 0.0, 0.0])

    def _for_study(self) -> Affine:
        return Affine(Gini(), -1.0, 1.0)


@final
class Linear(OrderIndex):
    """The degenerate index: g = x₁, C = 1, which is ½ for every population.

    >>> float(npri.estimate(npri.Linear(), [1, 3]))
    0.5
    """

    order: ClassVar[int] = 2
    bound: ClassVar[float] = 1.0

    def __str__(self) -> str:
        return "linear"

    def _tails(self) -> Array:
        return np.array([1.0, 0.5, 0.0])

    def _for_study(self) -> Affine:
        return Affine(Gini(), 0.0, 0.5)
