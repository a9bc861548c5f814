"""Indices whose kernel is linear in the order statistics of its arguments."""

from __future__ import annotations

import functools
from typing import ClassVar, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.library import (
    Array,
    Real,
    is_traced,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import (
    Data,
    as_floats,
    checked_above,
    is_above,
    number_text,
    whole_number,
)
from npri_jax._base.errors import InputError
from npri_jax._indices.base import Index
from npri_jax._indices.ginis.family import SpacingKernel, spacing_kernel


@functools.cache
def _pair_kernel(coefficients: tuple[float, float, float]) -> SpacingKernel:
    """Kept, since making it takes longer than the estimate of a small sample."""
    return spacing_kernel(np.array(coefficients), is_monotone=True)


class _PairIndex(Index):
    order: ClassVar[int] = 2
    _coefficients: ClassVar[tuple[float, float, float]]
    """(c₀, c₁, 0), where g / C = c₀ min(x₁, x₂) + c₁ |x₁ - x₂|."""

    def __str__(self) -> str:
        return type(self).__name__.lower()

    def _functional(self) -> SpacingKernel:
        return _pair_kernel(self._coefficients)


@final
class Gini(_PairIndex):
    """The Gini index: g = |x₁ - x₂|, C = 1. Under gamma, Γ(α + ½) / (√π Γ(α + 1)).

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Gini(), [0, 0, 7]))
        1.0

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 1.0
    _coefficients = 0.0, 1.0, 0.0


@final
class Maximum(_PairIndex):
    """g = max(x₁, x₂), C = 1. It equals (1 + Gini) / 2.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Maximum(), [1, 3]))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 1.0
    _coefficients = 1.0, 1.0, 0.0


@final
class Minimum(_PairIndex):
    """g = min(x₁, x₂), C = ½. It equals 1 - Gini, so it falls as inequality rises.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Minimum(), [1, 3]))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 0.5
    _coefficients = 2.0, 0.0, 0.0


@final
class Linear(_PairIndex):
    """The degenerate index: g = x₁, C = 1, which is ½ for every population.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Linear(), [1, 3]))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    bound: ClassVar[float] = 1.0
    _coefficients = 1.0, 0.5, 0.0


def _between(m: int, j: int, k: int) -> Float[np.ndarray, " coefficients"]:
    """The spacings from rank j to rank k."""
    return np.repeat([0.0, 1.0, 0.0], [j, k - j, m + 1 - k])


@final
class MthGini(Index):
    """The m-th Gini index: g = x_(m) - x_(1), the range of m draws; C = 1.

    Args:
        m: The number of draws, from 2.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.MthGini(3), [1, 2, 5]).round(12))
        0.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    m: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, m: int) -> None:
        self.m = whole_number("MthGini's m", m, 2, _limits.ORDER)

    def __str__(self) -> str:
        return f"mth-gini:{self.m}"

    @property
    def order(self) -> int:
        return self.m

    def _functional(self) -> SpacingKernel:
        return spacing_kernel(_between(self.m, 1, self.m), is_monotone=True)


@final
class ExtendedGini(Index):
    """The extended m-th Gini index: g = x_(k) - x_(j) with 1 ≤ j < k ≤ m; C = 1.

    It is not Yitzhaki's extended Gini, which is `SGini`.

    Args:
        m: The number of draws.
        j: The lower rank.
        k: The upper rank.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.ExtendedGini(3, 1, 2), [1, 2, 5]).round(12))
        0.125

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    m: int = eqx.field(static=True)
    j: int = eqx.field(static=True)
    k: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, m: int, j: int, k: int) -> None:
        self.m = whole_number("ExtendedGini's m", m, 2, _limits.ORDER)
        self.j = whole_number("ExtendedGini's j", j, 1)
        self.k = whole_number("ExtendedGini's k", k, 1)
        if not self.j < self.k <= self.m:
            raise InputError(
                f"ExtendedGini needs 1 ≤ j < k ≤ m; got m = {m}, j = {j}, k = {k}."
            )

    def __str__(self) -> str:
        return f"extended-gini:{self.m},{self.j},{self.k}"

    @property
    def order(self) -> int:
        return self.m

    def _functional(self) -> SpacingKernel:
        return spacing_kernel(_between(self.m, self.j, self.k))


@final
class SGini(Index):
    """The single-series Gini of Donaldson and Weymark, and of Yitzhaki: 1 - E min(X₁,
    .., X_ν) / μ for a whole ν ≥ 2.

    ν = 2 is the Gini, and a larger ν weighs the poorest more. Its kernel is Σ (x_k -
    min x), with C = 1, so its estimate is unbiased under gamma. Text form `s-gini:3`.

    Args:
        nu: The aversion to inequality, ν.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.SGini(3), [1, 2, 5]).round(12))
        0.625

    References:
        Donaldson and Weymark (1980), *Journal of Economic Theory* 22.

        Yitzhaki (1983), *International Economic Review* 24.
    """

    nu: int = eqx.field(static=True)
    bound: ClassVar[float] = 1.0

    def __init__(self, nu: int) -> None:
        self.nu = whole_number("SGini's nu", nu, 2, _limits.ORDER)

    def __str__(self) -> str:
        return f"s-gini:{self.nu}"

    @property
    def order(self) -> int:
        return self.nu

    def _functional(self) -> SpacingKernel:
        return spacing_kernel(
            np.append(0.0, np.arange(self.nu - 1, -1, -1)), is_monotone=True
        )


def _sums_to_zero(a: Float[Array, " m"]) -> Bool[Array, ""]:
    return abs(a.sum()) <= 16 * np.finfo(a.dtype).eps * namespace(a).abs(a).sum()


@final
class LinearOrderStatistic(Index):
    """g = Σ a_k x_(k), for coefficients that ascend and sum to zero; C = `bound`.

    The default C = 1 is the paper's. It is no true bound once a_m > 1, and the index
    can then pass 1; the sharp bound is a_m.

    Args:
        a: The coefficients of the m order statistics, lowest first.
        bound: C.

    Examples:
        >>> import npri_jax as npri
        >>> index = npri.LinearOrderStatistic([-1.5, -0.5, 0.5, 1.5])
        >>> float(npri.estimate(index, [0, 0, 0, 7]))
        1.5

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    a: Float[Array, " m"]
    bound: Float[Array, ""]
    _vectors = ("a",)

    def __init__(self, a: Data, bound: Real = 1.0) -> None:
        self.a = as_floats("LinearOrderStatistic's a", a)
        self.bound = checked_above("LinearOrderStatistic's bound", bound)
        if self.a.ndim != 1 or len(self.a) < 2:
            raise InputError(
                "LinearOrderStatistic needs a vector of at least 2 coefficients; got "
                f"{a!r}."
            )
        if is_traced(self.a):
            return
        values = np.asarray(self.a)
        if not np.isfinite(values).all() or (np.diff(values) < 0).any():
            raise InputError(
                "LinearOrderStatistic's coefficients must be finite and ascend; got "
                f"{values}."
            )
        if not _sums_to_zero(values):
            raise InputError(
                "LinearOrderStatistic's coefficients must sum to 0, not to "
                f"{values.sum():g}."
            )

    def __str__(self) -> str:
        text = f"linear-order:{number_text(self.a)}:bound={number_text(self.bound)}"
        return text.removesuffix(":bound=1")

    @property
    def order(self) -> int:
        return len(self.a)

    def _functional(self) -> SpacingKernel:
        xp = namespace(self.a)
        # The spacing below the k-th value counts a_k + .. + a_m times.
        sums = xp.cumsum(self.a[::-1])[::-1]
        # The first of these sums must be exactly zero, not a rounding away from it.
        rounding = xp.where(_sums_to_zero(self.a), stop_gradient(sums[:1]), 0)
        parts = [sums[:1] - rounding, sums[1:], xp.zeros_like(rounding)]
        coefficients = xp.concatenate(parts) / self.bound
        # Traced coefficients may leave the constraints, as gradient steps do: the sum
        # is still defined.
        return spacing_kernel(
            coefficients,
            is_monotone=True,
            is_valid=is_above(self.bound) & xp.isfinite(self.a).all(),
        )
