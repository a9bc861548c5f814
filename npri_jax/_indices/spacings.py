"""Order-statistic indices of any order m."""

from typing import Any, ClassVar, final

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from npri_jax._indices.base import Affine
from npri_jax._indices.order import OrderIndex
from npri_jax._numerics.backend import Array, frozen, is_traced, namespace
from npri_jax._numerics.parameters import above, as_floats, is_above, number_text, whole_number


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
