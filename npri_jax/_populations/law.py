"""A population without its scale."""

import abc
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._numerics.backend import (
    Array,
    DType,
    Real,
    Tree,
    each,
    frozen,
    host_scope,
    iterate,
    like,
    namespace,
    on_host,
)
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.quadrature import Panels, gauss_rule
from npri_jax._populations.table import tabulate
from npri_jax._run.thresholds import items_per_step


def batch_shape(parameters: PyTree) -> tuple[int, ...]:
    return np.broadcast_shapes(
        *(np.shape(leaf) for leaf in jax.tree.leaves(parameters))
    )


def quantile_of(
    log_density: Callable[[Array], Array], edges: Array, exponential: Array
) -> Array:
    """The point exceeded with probability exp(-exponential), by Newton's method on the
    log odds."""
    xp = namespace(edges, exponential)
    panels = Panels.between(edges)
    density = xp.exp(log_density(panels.nodes))
    nodes, lower, upper = map(
        xp.ravel,
        (panels.nodes, panels.integral_up_to(density), panels.integral_from(density)),
    )
    tiny = float(np.finfo(nodes.dtype).tiny)
    odds = frozen(xp.log(xp.maximum(lower, tiny)) - xp.log(xp.maximum(upper, tiny)))
    target = exponential + xp.log(-xp.expm1(-exponential))
    near = xp.clip(xp.searchsorted(odds, target), 1, len(nodes) - 1)
    anchor = nodes[near]
    lower = lower[near]
    upper = upper[near]
    offsets, weights, _ = (like(a, nodes) for a in gauss_rule(6))

    def newton(u: Array) -> Array:
        inner = anchor[..., None] + (u - anchor)[..., None] * offsets
        gained = (u - anchor) * (xp.exp(log_density(inner)) * weights).sum(-1)
        below = lower + gained
        beyond = upper - gained
        slope = frozen(xp.exp(log_density(u)) * (1 / below + 1 / beyond))
        moved = u - (xp.log(below) - xp.log(beyond) - target) / slope
        # Floats run out at a bounded end.
        return xp.where((moved >= edges[0]) & (moved <= edges[-1]), moved, u)

    return iterate(newton, xp.interp(target, odds, frozen(nodes)), 3)


class Law(Tree, abc.ABC):
    """The law of y = log(X / mean). Methods on y need scalar parameters, which `map`
    provides."""

    @abc.abstractmethod
    def has_moment(self, power: Real) -> Array:
        """Whether E X^power is finite."""

    @abc.abstractmethod
    def log_moment_slope(self, start: Array, step: Array) -> Array:
        """(K(start + step) - K(start)) / step for K(t) = log E exp(t y); smooth through
        step = 0."""

    @abc.abstractmethod
    def edges(self, count: int, tilt: Real = 2.0) -> Array:
        """Ascending edges of about `count` panels that resolve the density, also when
        tilted by X^tilt."""

    @abc.abstractmethod
    def log_density(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        """The y exceeded with probability exp(-exponential); if `tilted`, under the
        density tilted by X."""

    def tails(self, panels: Panels) -> tuple[Array, Array]:
        """The distribution function at the nodes, and the log of its complement."""
        xp = namespace(panels.nodes)
        density = xp.exp(self.log_density(panels.nodes))
        upper = panels.integral_from(density)
        resolved = upper > float(np.finfo(upper.dtype).tiny) * 1e3
        return panels.integral_up_to(density), xp.where(
            resolved, xp.log(or_one(upper * resolved)), -1e30
        )

    @property
    def reference(self) -> Array:
        """An array of the working type and library."""
        return jax.tree.leaves(self)[0]

    def map(self, function: Callable[[Self], PyTree], nodes: int = 2**14) -> PyTree:
        """Apply a function of one law, which takes about this many points, over arrays
        of parameters."""
        shape = batch_shape(self)
        if not shape:
            return function(self)
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1), self)
        return jax.tree.map(
            lambda a: a.reshape(shape + a.shape[1:]),
            each(function, flat, items_per_step(nodes)),
        )

    def table(self, dtype: DType, tilted: bool = False) -> Array:
        """The table that `look_up` reads y from."""
        if on_host(self):
            leaves, structure = jax.tree.flatten(self)
            return _host_table(
                structure, tuple(map(float, leaves)), np.dtype(dtype), tilted
            )
        return tabulate(
            lambda points: self.log_quantile(points, tilted), self.reference, dtype
        )


@functools.lru_cache(maxsize=64)
def _host_table(
    structure: Any, values: tuple[float, ...], dtype: np.dtype, tilted: bool
) -> Array:
    law = jax.tree.unflatten(structure, map(np.float64, values))
    with host_scope():
        table = np.array(
            tabulate(
                lambda points: law.log_quantile(points, tilted), np.zeros(()), dtype
            ),
            dtype,
        )
    table.flags.writeable = False
    return table
