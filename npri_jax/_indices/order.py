"""Indices whose kernel is a linear function of the order statistics of its arguments."""

import abc
import math
from typing import Any, ClassVar, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from npri_jax._indices.base import Affine, Index, Job
from npri_jax._integrals.order import MAX_COMPONENTS, order_components, order_value
from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import Array, frozen, is_traced, like, namespace
from npri_jax._numerics.parameters import above, as_floats, is_above, number_text, whole_number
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
        return OrderSums(like(self._tails(), sample.x))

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


def _spacing_tails(m: int, j: int, k: int) -> np.ndarray:
    tails = np.zeros(m + 1)
    tails[j:k] = 1
    return tails


def _as_coefficients(index: OrderIndex) -> Affine:
    """The same index with its coefficients as data, so that indices of one order share compiled code."""
    return Affine(_Coefficients(index._tails()))


@final
class MthGini(OrderIndex):
    """The m-th Gini index: g = x_(m) - x_(1), the range of m draws; C = 1.

    >>> float(npri.estimate(npri.MthGini(3), [1, 2, 5]).round(12))
    0.5
    """

    m: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, m: int) -> None:
        self.m = whole_number("MthGini's m", m, 2)

    def __str__(self) -> str:
        return f"mth-gini:{self.m}"

    @property
    def order(self) -> int:
        return self.m

    def _tails(self) -> Array:
        return _spacing_tails(self.m, 1, self.m)

    _for_study = _as_coefficients


@final
class ExtendedGini(OrderIndex):
    """The extended m-th Gini index: g = x_(k) - x_(j) with 1 ≤ j < k ≤ m; C = 1.

    >>> float(npri.estimate(npri.ExtendedGini(3, 1, 2), [1, 2, 5]).round(12))
    0.125
    """

    m: int = eqx.field(static=True)
    j: int = eqx.field(static=True)
    k: int = eqx.field(static=True)
    _is_monotone: ClassVar[bool] = False
    bound: ClassVar[float] = 1.0

    def __init__(self, m: int, j: int, k: int) -> None:
        self.m = whole_number("ExtendedGini's m", m, 2)
        self.j = whole_number("ExtendedGini's j", j, 1)
        self.k = whole_number("ExtendedGini's k", k, 1)
        if not self.j < self.k <= self.m:
            raise ValueError(f"ExtendedGini needs 1 ≤ j < k ≤ m; got m = {m}, j = {j}, k = {k}.")

    def __str__(self) -> str:
        return f"extended-gini:{self.m},{self.j},{self.k}"

    @property
    def order(self) -> int:
        return self.m

    def _tails(self) -> Array:
        return _spacing_tails(self.m, self.j, self.k)

    _for_study = _as_coefficients


def _sums_to_zero(a: Array) -> Array:
    return abs(a.sum()) <= 16 * np.finfo(a.dtype).eps * abs(a).sum()


@final
class LinearOrderStatistic(OrderIndex):
    """g = Σ a_k x_(k), for coefficients that ascend and sum to zero; C = `bound`.

    The default C = 1 is the paper's. It is no true bound once a_m > 1, and the index can then pass 1;
    the sharp bound is a_m.

    >>> float(npri.estimate(npri.LinearOrderStatistic([-1.5, -0.5, 0.5, 1.5]), [0, 0, 0, 7]))
    1.5
    """

    a: Array
    bound: Array

    def __init__(self, a: Any, bound: ArrayLike = 1.0) -> None:
        self.a = as_floats("LinearOrderStatistic's a", a)
        self.bound = above("LinearOrderStatistic's bound", bound)
        if self.a.ndim != 1 or len(self.a) < 2:
            raise ValueError(f"LinearOrderStatistic needs a vector of at least 2 coefficients; got {a!r}.")
        if is_traced(self.a):
            return
        values = np.asarray(self.a)
        if not np.isfinite(values).all() or (np.diff(values) < 0).any():
            raise ValueError(f"LinearOrderStatistic's coefficients must be finite and ascend; got {values}.")
        if not _sums_to_zero(values):
            raise ValueError(f"LinearOrderStatistic's coefficients must sum to 0, not to {values.sum():g}.")

    def __str__(self) -> str:
        return f"linear-order:{number_text(self.a)}:bound={number_text(self.bound)}".removesuffix(":bound=1")

    @property
    def order(self) -> int:
        return len(self.a)

    def _is_valid(self) -> Array:
        # Traced coefficients may leave the constraints, as gradient steps do: the sum is still defined.
        return is_above(self.bound) & namespace(self.a).isfinite(self.a).all()

    def _tails(self) -> Array:
        xp = namespace(self.a)
        tails = xp.cumsum(self.a[::-1])[::-1]
        rounding = xp.where(_sums_to_zero(self.a), frozen(tails[:1]), 0)
        return xp.concatenate([tails[:1] - rounding, tails[1:], xp.zeros_like(rounding)]) / self.bound

    _for_study = _as_coefficients


@final
class _Coefficients(OrderIndex):
    tails: Array
    bound: ClassVar[float] = 1.0

    @property
    def order(self) -> int:
        return len(self.tails) - 1

    def _tails(self) -> Array:
        return self.tails
