"""What every built-in population provides."""

import abc
import functools
import math
import operator
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics import random
from npri_jax._numerics.backend import (
    Array,
    DType,
    can_compile,
    each,
    host_scope,
    namespace,
    numpy_rules,
    on_host,
    via_xla,
)
from npri_jax._numerics.parameters import (
    Key,
    Parametrized,
    cast,
    float_type,
    is_above,
    key_words,
    whole_number,
    working_type,
)
from npri_jax._populations.law import Law, batch_shape
from npri_jax._populations.table import Table, look_up
from npri_jax._run.thresholds import HOST_DRAWS, items_per_step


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
    def _law(self) -> Law: ...

    @abc.abstractmethod
    def _log_mean(self) -> Array: ...

    def _is_valid(self) -> Array:
        return functools.reduce(operator.and_, map(is_above, jax.tree.leaves(self)))

    def _shape(self) -> tuple[int, ...]:
        return batch_shape(self)

    def _table(self, dtype: DType) -> Table:
        return self._law().table(dtype)

    def sample(self, key: Key, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws by inversion: exact to rounding, and differentiable in the
        parameters.

        An integer seed with NumPy parameters gives NumPy float64; otherwise the result
        is a JAX array. Arrays of parameters add their shape after `shape`.

        Args:
            key: A seed or JAX key.
            shape: Of the draws.

        Returns:
            The draws.

        Examples:
            >>> import npri_jax as npri
            >>> npri.Gamma(3).sample(0, (2, 5)).shape
            (2, 5)
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        full = (*(whole_number("shape", size, 0) for size in sizes), *self._shape())
        if math.prod(full) > 2**32:
            raise InputError(
                f"One call gives at most 2**32 draws; shape {full} asks for more. "
                "Split the key."
            )
        return self._draws(key_words(key), full, float_type(self) or float_type(key))

    def _draws(
        self, words: Array, full: tuple[int, ...], dtype: np.dtype | None
    ) -> Array:
        if dtype is not None and not on_host(self):
            population = cast(self, working_type(dtype))
            return _traced_sample(population, words, full).astype(dtype)
        with host_scope():
            tables = law_of(self).map(lambda one: one.table(dtype or np.float64))
            scales = self._log_mean()
            if dtype is None:
                return (
                    _host_draw
                    if math.prod(full) > HOST_DRAWS and can_compile()
                    else _draw
                )(tables, scales, words, shape=full)
        return _compiled_draw(*cast((tables, scales), dtype), words, shape=full)


def law_of(population: Population) -> Law:
    """Its parameters have the shape of all the population's, broadcast."""
    shape = batch_shape(population)
    law = population._law()
    return (
        jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape), law)
        if shape
        else law
    )


def table_of(population: Population, dtype: DType) -> Table:
    """What a study draws from. The parameters are single numbers."""
    return population._table(dtype)


def shape_of(population: Population) -> tuple[int, ...]:
    """Of its parameters, broadcast."""
    return population._shape()


def is_valid(population: Population) -> Array:
    """Whether the parameters are admissible. Constructors cannot check traced ones."""
    return population._is_valid()


def _draw(tables: Array, log_means: Array, key: Array, shape: tuple[int, ...]) -> Array:
    xp = namespace(tables)
    batch = math.prod(tables.shape[:-2])
    with numpy_rules():
        key = random.derive(key, random.Stream.SAMPLE)
        numbers = xp.arange(math.prod(shape), dtype=np.uint32).reshape(-1, batch)
        exponentials = random.exponential(key, numbers, np.uint32(0), tables.dtype)
        if tables.ndim == 2:
            y = look_up(tables, exponentials)
        else:
            step = items_per_step(max(1, len(numbers)))
            y = each(
                lambda pair: look_up(*pair),
                (tables.reshape(batch, *tables.shape[-2:]), exponentials.T),
                step,
            ).T
        return xp.exp(y.reshape(shape) + log_means)[()]


_host_draw = via_xla("shape")(_draw)
_compiled_draw = jax.jit(_draw, static_argnames="shape")


@functools.partial(jax.jit, static_argnums=2)
def _traced_sample(population: Population, key: Array, shape: tuple[int, ...]) -> Array:
    with numpy_rules():
        tables = law_of(population).map(lambda one: one.table(one.reference.dtype))
        return jnp.where(
            population._is_valid(),
            _draw(tables, population._log_mean(), key, shape),
            np.nan,
        )
