"""Any weighted sum of the order statistics of m values."""

from __future__ import annotations

from typing import final

import numpy as np
from jaxtyping import Bool, Float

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
)
from npri_jax._base.errors import InputError
from npri_jax._indices.base import Index
from npri_jax._indices.ginis.family import SpacingKernel, spacing_kernel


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

    _name = "linear-order"
    _reading = (
        "A weighted sum of the ranked amounts of a few people, relative to the mean."
    )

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
        text = f"{self._name}:{number_text(self.a)}:bound={number_text(self.bound)}"
        return text.removesuffix(":bound=1")

    @staticmethod
    def _of_numbers(*a: float, bound: float = 1.0) -> LinearOrderStatistic:
        return LinearOrderStatistic(a, bound)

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
