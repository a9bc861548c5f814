"""What every built-in population provides."""

from __future__ import annotations

import abc
import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, UInt

from npri_jax._backends.common.thresholds import items_per_step
from npri_jax._backends.numpy.thresholds import HOST_DRAWS
from npri_jax._base.arrays.control import map_leading
from npri_jax._base.arrays.library import Array, DType, namespace, on_host
from npri_jax._base.arrays.parameters import (
    Key,
    Parametrized,
    cast,
    float_type,
    is_above,
    key_words,
    whole_number,
    working_type,
)
from npri_jax._base.arrays.scopes import can_compile, host_scope, numpy_rules, via_xla
from npri_jax._base.errors import InputError
from npri_jax._base.numerics import random
from npri_jax._base.target import for_each_platform
from npri_jax._populations.law import Law, batch_shape
from npri_jax._populations.table import DrawTable, InOwnUnit, look_up


class Population(Parametrized):
    """A distribution on the non-negative numbers with a finite mean: the base of the
    built-in ones.

    A population of your own need not derive from it; any object with a JAX method
    `sample(key, shape)` serves.

    Examples:
        >>> import npri_jax as npri
        >>> isinstance(npri.Gamma(3), npri.Population), str(npri.Gamma(3))
        (True, 'gamma:3')
    """

    @abc.abstractmethod
    def _law(self) -> Law:
        """The law of log(X / mean)."""

    @abc.abstractmethod
    def _log_mean(self) -> Float[Array, "..."]:
        """The scale that the law leaves out."""

    def _is_valid(self) -> Bool[Array, "..."]:
        """By default, every parameter must be positive and finite."""
        return functools.reduce(operator.and_, map(is_above, jax.tree.leaves(self)))

    def _shape(self) -> tuple[int, ...]:
        return batch_shape(self)

    def _table(self, dtype: DType) -> DrawTable:
        return self._law().table(dtype)

    def _table_in_unit(self, dtype: DType) -> DrawTable:
        table = self._law().table(dtype)
        # The first row has the constant terms of the polynomials.
        constants = table[:1] + self._log_mean()
        return (
            namespace(constants).concatenate([constants, table[1:]]).astype(table.dtype)
        )

    def sample(self, key: Key, shape: int | Sequence[int] = ()) -> Float[Array, "..."]:
        """Independent draws by inversion: exact to rounding, and differentiable in the
        parameters.

        An integer seed with NumPy parameters gives NumPy float64; otherwise the result
        is a JAX array. Arrays of parameters add their shape after `shape`.

        Args:
            key: A seed or JAX key.
            shape: The shape of the draws.

        Returns:
            The draws.

        Examples:
            >>> import npri_jax as npri
            >>> npri.Gamma(3).sample(0, (2, 5)).shape
            (2, 5)
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        checked_sizes = [whole_number("shape", size, 0) for size in sizes]
        full_shape = (*checked_sizes, *self._shape())
        # A draw's coordinate in the random stream is a 32-bit word.
        if math.prod(full_shape) > 2**32:
            raise InputError(
                f"One call gives at most 2**32 draws; shape {full_shape} asks for "
                "more. Split the key."
            )
        dtype = float_type(self) or float_type(key)
        return self._draws(key_words(key), full_shape, dtype)

    def _draws(
        self, key: UInt[Array, "2"], shape: tuple[int, ...], dtype: np.dtype | None
    ) -> Float[Array, "..."]:
        """`shape` ends with that of the parameters. Without a `dtype`, this gives
        NumPy."""
        if dtype is not None and not on_host(self):
            population = cast(self, working_type(dtype))
            return _traced_sample(population, key, shape).astype(dtype)

        # NumPy parameters have their tables made in float64, whatever the draws' type.
        with host_scope():
            tables = law_of(self).map(lambda one: one.table(dtype or np.float64))
            log_means = self._log_mean()
            if dtype is None:
                is_worth_compiling = math.prod(shape) > HOST_DRAWS and can_compile()
                draw = _host_draw if is_worth_compiling else _draw
                return draw(tables, log_means, key, shape=shape)
        tables, log_means = cast((tables, log_means), dtype)
        return _compiled_draw(tables, log_means, key, shape=shape)


def law_of(population: Population) -> Law:
    """The population's law, with every parameter broadcast to the population's
    shape."""
    shape = batch_shape(population)
    law = population._law()
    if not shape:
        return law
    return jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape), law)


def table_of(population: Population, dtype: DType) -> DrawTable:
    """What a study draws from. The parameters are single numbers."""
    return population._table(dtype)


def table_in_unit(population: Population, dtype: DType) -> InOwnUnit:
    """The same for a user's function, which may heed the unit of the values."""
    return InOwnUnit(population._table_in_unit(dtype))


def mean_of(population: Population) -> float:
    """Of one whose parameters are single numbers in NumPy."""
    with host_scope():
        return float(np.exp(population._log_mean()))


def shape_of(population: Population) -> tuple[int, ...]:
    """The shape to which its parameters broadcast."""
    return population._shape()


def is_valid(population: Population) -> Bool[Array, "..."]:
    """Whether the parameters are admissible. Constructors cannot check traced ones."""
    return population._is_valid()


def _draw(
    tables: Float[Array, "*laws degree piece"],
    log_means: Float[Array, "..."],
    key: UInt[Array, "2"],
    shape: tuple[int, ...],
) -> Float[Array, "..."]:
    """Draws of this shape, whose last axes are those of the laws."""
    xp = namespace(tables)
    law_count = math.prod(tables.shape[:-2])
    with numpy_rules():
        key = random.derive_key(key, random.Stream.SAMPLE)
        # A column for each law.
        numbers = xp.arange(math.prod(shape), dtype=np.uint32).reshape(-1, law_count)
        exponentials = random.exponential(key, numbers, np.uint32(0), tables.dtype)
        if tables.ndim == 2:
            y = look_up(tables, exponentials)
        else:
            by_law = tables.reshape(law_count, *tables.shape[-2:]), exponentials.T
            laws_at_once = items_per_step(max(1, len(numbers)))
            y = map_leading(lambda pair: look_up(*pair), by_law, laws_at_once).T
        return xp.exp(y.reshape(shape) + log_means)[()]


_host_draw = via_xla("shape")(_draw)


@functools.partial(jax.jit, static_argnames="shape")
def _compiled_draw(
    tables: Float[Array, "*laws degree piece"],
    log_means: Float[Array, "..."],
    key: UInt[Array, "2"],
    shape: tuple[int, ...],
) -> Float[Array, "..."]:
    return for_each_platform(lambda: _draw(tables, log_means, key, shape))


@functools.partial(jax.jit, static_argnums=2)
def _traced_sample(
    population: Population, key: UInt[Array, "2"], shape: tuple[int, ...]
) -> Float[Array, "..."]:
    """Draws under JAX parameters. They are NaN where those are not admissible."""
    with numpy_rules():
        tables = law_of(population).map(lambda one: one.table(one.reference.dtype))
        draws = _compiled_draw(tables, population._log_mean(), key, shape)
        return jnp.where(population._is_valid(), draws, np.nan)
