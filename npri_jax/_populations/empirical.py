"""A sample taken as a population."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from typing import Any, final

import jax
import numpy as np
from jaxtyping import Bool, Float, UInt

from npri_jax._base.arrays.library import (
    Array,
    DType,
    is_traced,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import Data, as_floats, cast, working_type
from npri_jax._base.arrays.scopes import host_scope, numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._base.numerics import random
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law
from npri_jax._populations.table import StepTable


def _checked(
    name: str, values: Data, length: int | None = None
) -> Float[Array, " length"]:
    """A vector of finite numbers that are not negative."""
    array = as_floats(f"Empirical's {name}", values)
    if array.ndim != 1 or length not in (None, len(array)):
        wanted = "a vector as long as x" if length else "a vector"
        raise InputError(
            f"Empirical's {name} must be {wanted}, not of shape {array.shape}."
        )
    if is_traced(array):
        return array

    known = np.asarray(array)
    is_bad = ~((known >= 0) & (known < math.inf))
    if is_bad.any():
        raise InputError(
            f"Empirical's {name} has {is_bad.sum():,} negative, infinite or missing "
            f"value(s), the first at position {is_bad.argmax()}. Leave those rows out."
        )
    return array


@final
class Empirical(Population):
    """The population that draws from given values, with replacement: to study an
    estimator on your own data.

    Its index is the plug-in estimate on those values, exactly. Its text form holds a
    digest of them.

    Args:
        x: Non-negative values, which are not all equal.
        weights: The chance of each is in proportion to its weight; equal by default.
            Draws are differentiable in `x`, but not in the weights.

    Examples:
        >>> import npri_jax as npri
        >>> population = npri.Empirical([1, 3], weights=[3, 1])
        >>> print(f"{npri.population_value(npri.Gini(), population):.6f}")
        0.250000

    References:
        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.
    """

    x: Float[Array, " length"]
    weights: Float[Array, " length"]

    def __init__(self, x: Data, weights: Data | None = None) -> None:
        values = _checked("x", x)
        _require_same_rows(x, weights)
        if weights is None:
            masses: Array = np.ones(len(values))
        else:
            masses = _checked("weights", weights, len(values))
        if not is_traced(values, masses):
            drawn_values = np.asarray(values)[np.asarray(masses) > 0]
            if len(np.unique(drawn_values)) < 2:
                raise InputError(
                    "Empirical needs at least two different values of positive weight."
                )

        xp = namespace(values, masses)
        masses = xp.asarray(masses, values.dtype)
        # Ties are ordered by weight, so the digest does not depend on the order of the
        # rows.
        order = xp.lexsort([stop_gradient(masses), stop_gradient(values)])
        self.x = xp.asarray(values)[order]
        self.weights = masses[order]

    def __str__(self) -> str:
        if is_traced(self):
            return "empirical:traced"
        digest = hashlib.sha256(np.asarray([self.x, self.weights], "<f8").tobytes())
        return f"empirical:{len(self.x)}-{digest.hexdigest()[:8]}"

    def _law(self) -> Law:
        raise TypeError("An Empirical population has no density.")

    def _log_mean(self) -> Float[Array, ""]:
        return namespace(self.x).log((self.x * self.weights).sum() / self.weights.sum())

    def _is_valid(self) -> Bool[Array, ""]:
        are_admissible = (self.x >= 0) & (self.x < math.inf) & (self.weights >= 0)
        return are_admissible.all() & ((self.x * self.weights).sum() > 0)

    def _shape(self) -> tuple[int, ...]:
        return ()

    def _steps(self, values: Float[Array, " length"], dtype: DType) -> StepTable:
        """The table that draws these values in place of `x`."""
        xp = namespace(self.x, self.weights)
        weights = stop_gradient(self.weights)
        up_to_here = xp.cumsum(weights)[:-1]
        after_here = xp.cumsum(weights[::-1])[-2::-1]
        # -log P(X > x), in a form that keeps its digits in both tails.
        with np.errstate(divide="ignore"):
            ends = xp.log1p(up_to_here / after_here)
        return StepTable(xp.asarray(values, dtype), xp.asarray(ends, dtype))

    def _table(self, dtype: DType) -> StepTable:
        xp = namespace(self.x)
        # A power of two brings the values to at most 1, and keeps their ratios exact.
        exponent = xp.ceil(xp.log2(stop_gradient(self.x[-1])))
        return self._steps(self.x * 2.0**-exponent, dtype)

    def _table_in_unit(self, dtype: DType) -> StepTable:
        return self._steps(self.x, dtype)

    def _draws(
        self, key: UInt[Array, "2"], shape: tuple[int, ...], dtype: np.dtype | None
    ) -> Float[Array, "..."]:
        return draws_from(self._table_in_unit, key, shape, dtype)


def _require_same_rows(x: Data, weights: Data | None) -> None:
    """Two pandas columns are paired by position, so their labels must agree."""
    labels: list[Any] = [getattr(column, "index", None) for column in (x, weights)]
    are_labelled = all(hasattr(label, "equals") for label in labels)
    if are_labelled and not labels[0].equals(labels[1]):
        raise InputError(
            "Empirical's x and weights have different row labels. Align them, or "
            "pass their arrays."
        )


def draws_from(
    table_in: Callable[[DType], StepTable],
    key: UInt[Array, "2"],
    shape: tuple[int, ...],
    dtype: np.dtype | None,
) -> Float[Array, "..."]:
    """`Population._draws`, from a function that gives the table in a float type."""

    def draw(table: StepTable) -> Float[Array, "..."]:
        numbers = namespace(*table).arange(math.prod(shape), dtype=np.uint32)
        own_key = random.derive_key(key, random.Stream.SAMPLE)
        return table.at(random.exponential(own_key, numbers, np.uint32(0), table.dtype))

    if dtype is None:
        with host_scope():
            return draw(table_in(np.dtype(float))).reshape(shape)[()]
    working = working_type(dtype)
    with numpy_rules():
        draws = draw(cast(table_in(working), working))
        return jax.numpy.reshape(draws, shape).astype(dtype)
