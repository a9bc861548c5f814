"""A sample taken as a population."""

import functools
import hashlib
import math
from collections.abc import Callable
from typing import Any, final

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics import random
from npri_jax._numerics.backend import (
    Array,
    DType,
    frozen,
    host_scope,
    is_traced,
    namespace,
    numpy_rules,
)
from npri_jax._numerics.parameters import Data, as_floats, cast, working_type
from npri_jax._populations.base import Population
from npri_jax._populations.law import Law
from npri_jax._populations.table import Steps


def _checked(name: str, values: Data, length: int | None = None) -> Array:
    array = as_floats(f"Empirical's {name}", values)
    if array.ndim != 1 or length not in (None, len(array)):
        raise InputError(
            f"Empirical's {name} must be a vector{' as long as x' * bool(length)}, "
            f"not of shape {array.shape}."
        )
    if (
        not is_traced(array)
        and (bad := ~((np.asarray(array) >= 0) & (np.asarray(array) < math.inf))).any()
    ):
        raise InputError(
            f"Empirical's {name} has {bad.sum():,} negative, infinite or missing "
            f"value(s), the first at position {bad.argmax()}. Leave those rows out."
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
        >>> float(
        ...     npri.population_value(
        ...         npri.Gini(), npri.Empirical([1, 3], weights=[3, 1])
        ...     ).round(12)
        ... )
        0.25

    References:
        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.
    """

    x: Array
    weights: Array

    def __init__(self, x: Data, weights: Data | None = None) -> None:
        values = _checked("x", x)
        labels: list[Any] = [getattr(column, "index", None) for column in (x, weights)]
        if all(hasattr(label, "equals") for label in labels) and not labels[0].equals(
            labels[1]
        ):
            raise InputError(
                "Empirical's x and weights have different row labels. Align them, or "
                "pass their arrays."
            )
        masses = (
            np.ones(len(values))
            if weights is None
            else _checked("weights", weights, len(values))
        )
        if (
            not is_traced(values, masses)
            and len(np.unique(np.asarray(values)[np.asarray(masses) > 0])) < 2
        ):
            raise InputError(
                "Empirical needs at least two different values of positive weight."
            )
        xp = namespace(values, masses)
        masses = xp.asarray(masses, values.dtype)
        order = xp.lexsort([frozen(masses), frozen(values)])
        self.x = xp.asarray(values)[order]
        self.weights = masses[order]

    def __str__(self) -> str:
        if is_traced(self):
            return "empirical:traced"
        digest = hashlib.sha256(np.asarray([self.x, self.weights], "<f8").tobytes())
        return f"empirical:{len(self.x)}-{digest.hexdigest()[:8]}"

    def _law(self) -> Law:
        raise TypeError("An Empirical population has no density.")

    def _log_mean(self) -> Array:
        return namespace(self.x).log((self.x * self.weights).sum() / self.weights.sum())

    def _is_valid(self) -> Array:
        return ((self.x >= 0) & (self.x < math.inf) & (self.weights >= 0)).all() & (
            (self.x * self.weights).sum() > 0
        )

    def _shape(self) -> tuple[int, ...]:
        return ()

    def _steps(self, values: Array, dtype: DType) -> Steps:
        xp = namespace(self.x, self.weights)
        weights = frozen(self.weights)
        with np.errstate(divide="ignore"):
            ends = xp.log1p(xp.cumsum(weights)[:-1] / xp.cumsum(weights[::-1])[-2::-1])
        return Steps(xp.asarray(values, dtype), xp.asarray(ends, dtype))

    def _table(self, dtype: DType) -> Steps:
        xp = namespace(self.x)
        return self._steps(self.x * 2.0 ** -xp.ceil(xp.log2(frozen(self.x[-1]))), dtype)

    def _draws(
        self, words: Array, full: tuple[int, ...], dtype: np.dtype | None
    ) -> Array:
        return draws_from(functools.partial(self._steps, self.x), words, full, dtype)


def draws_from(
    steps_in: Callable[[DType], Steps],
    words: Array,
    full: tuple[int, ...],
    dtype: np.dtype | None,
) -> Array:
    """`Population._draws`, from a function that gives the table in a float type."""
    kind = np.dtype(float) if dtype is None else working_type(dtype)
    with host_scope() if dtype is None else numpy_rules():
        steps = steps_in(kind) if dtype is None else cast(steps_in(kind), kind)
        numbers = namespace(*steps).arange(math.prod(full), dtype=np.uint32)
        draws = steps.at(
            random.exponential(
                random.derive(words, random.Stream.SAMPLE), numbers, np.uint32(0), kind
            )
        )
        return (
            draws.reshape(full)[()]
            if dtype is None
            else jax.numpy.reshape(draws, full).astype(dtype)
        )
