"""What every built-in population provides."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, each, host_scope, jax_only, namespace, numpy_rules, on_host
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
from npri_jax._numerics.quadrature import Panels
from npri_jax._populations.table import look_up, tabulate


class Population(Parametrized):
    """A distribution on the positive numbers with a finite mean.

    The private methods work on y = log(X / mean), for scalar parameters of one type and library.
    """

    @abc.abstractmethod
    def _log_mean(self) -> Array: ...

    @abc.abstractmethod
    def _edges(self, count: int) -> Array:
        """Ascending edges of about `count` panels that resolve the density, also when tilted by X²."""

    @abc.abstractmethod
    def _log_density(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def _tails(self, panels: Panels) -> tuple[Array, Array]:
        """The distribution function at the nodes, and the log of its complement."""

    @abc.abstractmethod
    def _log_quantile(self, exponential: Array, tilted: bool) -> Array:
        """The y exceeded with probability exp(-exponential); if `tilted`, under the density tilted by X."""

    def _gamma_shape(self) -> Array | None:
        """The shape if this is a gamma population, for which closed forms apply."""
        return None

    def _has_variance(self) -> Array:
        return True

    def _is_valid(self) -> Array:
        return functools.reduce(lambda a, b: a & b, map(is_above, jax.tree.leaves(self)))

    @property
    def _reference(self) -> Array:
        """A scalar of the working type and library."""
        return jax.tree.leaves(self)[0]

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(leaf) for leaf in jax.tree.leaves(self)))

    def _map(self, function: Callable[[Self], PyTree]) -> PyTree:
        """Apply a function of one population over arrays of parameters."""
        shape = self._batch_shape
        if not shape:
            return function(self)
        flat = jax.tree.map(lambda leaf: namespace(leaf).broadcast_to(leaf, shape).reshape(-1), self)
        return jax.tree.map(lambda a: a.reshape(shape + a.shape[1:]), each(function, flat, batch_size=8))

    def _table(self, dtype: Any, tilted: bool = False) -> Array:
        """The table that `look_up` reads y from."""
        if on_host(self):
            leaves, structure = jax.tree.flatten(self)
            return _host_table(structure, tuple(map(float, leaves)), np.dtype(dtype), tilted)
        return tabulate(lambda points: self._log_quantile(points, tilted), self._reference, dtype)

    def sample(self, key: Key, shape: int | Sequence[int] = ()) -> Array:
        """Independent draws by inversion: exact to rounding, and differentiable in the parameters.

        An integer seed with NumPy parameters gives NumPy float64; otherwise the result is a JAX array.
        Arrays of parameters add their shape after `shape`.

        >>> npri.Gamma(3).sample(0, (2, 5)).shape
        (2, 5)
        """
        sizes = shape if isinstance(shape, Sequence) else (shape,)
        full = (*(whole_number("shape", size, 0) for size in sizes), *self._batch_shape)
        if math.prod(full) > 2**32:
            raise ValueError(f"One call gives at most 2**32 draws; shape {full} asks for more. Split the key.")
        dtype, words = float_type(self) or float_type(key), key_words(key)
        if dtype is not None and not on_host(self):
            population = cast(self, working_type(dtype))
            return _traced_sample(population, words, full).astype(dtype)
        with host_scope():
            tables, scales = self._map(lambda one: one._table(dtype or np.float64)), self._log_mean()
            if dtype is None:
                return (_host_draw if math.prod(full) > 2**20 else _draw)(tables, scales, words, shape=full)
        return _compiled_draw(*cast((tables, scales), dtype), words, shape=full)


@functools.lru_cache(maxsize=64)
def _host_table(structure: Any, values: tuple[float, ...], dtype: np.dtype, tilted: bool) -> np.ndarray:
    population = jax.tree.unflatten(structure, map(np.float64, values))
    with host_scope():
        table = tabulate(lambda points: population._log_quantile(points, tilted), np.float64(0), dtype)
    table = table.astype(dtype)
    table.flags.writeable = False
    return table


def _draw(tables: Array, log_means: Array, key: Array, shape: tuple[int, ...]) -> Array:
    xp, batch = namespace(tables), math.prod(tables.shape[:-2])
    with numpy_rules():
        key = random.derive(key, random.Stream.SAMPLE)
        numbers = xp.arange(math.prod(shape), dtype=np.uint32).reshape(-1, batch)
        exponentials = random.exponential(key, numbers, np.uint32(0), tables.dtype)
        if tables.ndim == 2:
            y = look_up(tables, exponentials)
        else:
            y = each(lambda pair: look_up(*pair), (tables.reshape(batch, *tables.shape[-2:]), exponentials.T)).T
        return xp.exp(y.reshape(shape) + log_means)[()]


_host_draw = jax_only("shape")(_draw)
_compiled_draw = jax.jit(_draw, static_argnames="shape")


@functools.partial(jax.jit, static_argnums=2)
def _traced_sample(population: Population, key: Array, shape: tuple[int, ...]) -> Array:
    with numpy_rules():
        tables = population._map(lambda one: one._table(one._reference.dtype))
        return jnp.where(population._is_valid(), _draw(tables, population._log_mean(), key, shape), np.nan)
