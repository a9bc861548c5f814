"""A population without its scale, in the form that the library integrates.

Everything is in y = log(X / mean). A quantile is asked for by an `exponential`, which
is -log P(X > x) and so resolves both tails. The density "tilted" by X^t is the density
times X^t, scaled to integrate to 1; it shows where the t-th moment lies.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from npri_jax._backends.common.thresholds import items_per_step
from npri_jax._base.arrays.control import iterate, map_leading
from npri_jax._base.arrays.library import (
    Array,
    DType,
    Real,
    cast_like,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.arrays.tree import Tree
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.numerics.quadrature import Panels, gauss_rule
from npri_jax._populations.table import tabulate_quantiles

_LOG_ZERO = -1e30
"""Stands for the log of zero. Unlike minus infinity, it keeps gradients finite."""


def batch_shape(parameters: PyTree) -> tuple[int, ...]:
    """The shape to which all the parameters broadcast."""
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(parameters)]
    return np.broadcast_shapes(*shapes)


def quantile_of(
    log_density: Callable[[Array], Array],
    edges: Float[Array, " edges"],
    exponential: Float[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """The point that is exceeded with probability exp(-exponential).

    It solves for the log odds, which are nearly straight in both tails. Interpolation
    between the quadrature's nodes gives a start, and Newton's method the rest.
    """
    xp = namespace(edges, exponential)
    panels = Panels.between(edges)
    density = xp.exp(log_density(panels.nodes))
    nodes = xp.ravel(panels.nodes)
    lower = xp.ravel(panels.integral_up_to(density))
    upper = xp.ravel(panels.integral_from(density))

    tiny = float(np.finfo(nodes.dtype).tiny)
    log_odds = xp.log(xp.maximum(lower, tiny)) - xp.log(xp.maximum(upper, tiny))
    log_odds = stop_gradient(log_odds)
    target = exponential + xp.log(-xp.expm1(-exponential))

    # The tails at any point are those at a near node, and a short integral from there.
    nearest = xp.clip(xp.searchsorted(log_odds, target), 1, len(nodes) - 1)
    anchor = nodes[nearest]
    below_anchor = lower[nearest]
    above_anchor = upper[nearest]
    offsets, weights, _ = (cast_like(part, nodes) for part in gauss_rule(6))

    def newton(u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        between = anchor[..., None] + (u - anchor)[..., None] * offsets
        gained = (u - anchor) * (xp.exp(log_density(between)) * weights).sum(-1)
        below = below_anchor + gained
        above = above_anchor - gained
        # At the root, the slope's own derivative adds nothing to the first derivative.
        slope = stop_gradient(xp.exp(log_density(u)) * (1 / below + 1 / above))
        moved = u - (xp.log(below) - xp.log(above) - target) / slope
        # Floats run out at a bounded end, and a step can then leave the support.
        is_inside = (moved >= edges[0]) & (moved <= edges[-1])
        return xp.where(is_inside, moved, u)

    start = xp.interp(target, log_odds, stop_gradient(nodes))
    return iterate(newton, start, 3)


class Law(Tree, abc.ABC):
    """The law of y = log(X / mean).

    The methods that take or give y need single parameters. `map` provides those.
    """

    @abc.abstractmethod
    def has_moment(self, power: Real) -> Bool[Array, "..."]:
        """Whether E X^power is finite."""

    @abc.abstractmethod
    def log_moment_slope(
        self, start: Float[Array, "*#shape"], step: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """(K(start + step) - K(start)) / step, where K(t) = log E exp(t y).

        It is smooth through step = 0, where it is the derivative of K.
        """

    @abc.abstractmethod
    def edges(self, count: int, tilt: Real = 2.0) -> Float[Array, " edges"]:
        """The ascending edges of about `count` panels that resolve the density.

        They also resolve it when it is tilted by X^tilt.
        """

    @abc.abstractmethod
    def log_density(self, y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The log of the density of y."""

    @abc.abstractmethod
    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        """The y that is exceeded with probability exp(-exponential).

        If `tilted`, that is under the density tilted by X.
        """

    def tails(
        self, panels: Panels
    ) -> tuple[Float[Array, "panel node"], Float[Array, "panel node"]]:
        """The distribution function at the nodes, and the log of its complement."""
        xp = namespace(panels.nodes)
        density = xp.exp(self.log_density(panels.nodes))
        upper = panels.integral_from(density)
        # Near the smallest float, the terms of that integral have lost their digits.
        is_resolved = upper > float(np.finfo(upper.dtype).tiny) * 1e3
        log_upper = xp.where(
            is_resolved, xp.log(or_one(upper * is_resolved)), _LOG_ZERO
        )
        return panels.integral_up_to(density), log_upper

    @property
    def reference(self) -> Float[Array, "..."]:
        """An array of the working type and library."""
        return jax.tree.leaves(self)[0]

    def map(self, function: Callable[[Self], PyTree], nodes: int = 2**14) -> PyTree:
        """Apply a function of one law over arrays of parameters.

        `nodes` is about how many points it evaluates, and sets how many laws go at
        once.
        """
        shape = batch_shape(self)
        if not shape:
            return function(self)
        flat = jax.tree.map(lambda leaf: leaf.reshape(-1), self)
        results = map_leading(function, flat, items_per_step(nodes))
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), results)

    def table(self, dtype: DType, tilted: bool = False) -> Float[Array, "degree piece"]:
        """The table that `look_up` reads y from."""
        if on_host(self):
            leaves, structure = jax.tree.flatten(self)
            values = tuple(map(float, leaves))
            return _host_table(structure, values, np.dtype(dtype), tilted)
        return tabulate_quantiles(
            lambda points: self.log_quantile(points, tilted), self.reference, dtype
        )


@functools.lru_cache(maxsize=64)
def _host_table(
    structure: jax.tree_util.PyTreeDef,
    values: tuple[float, ...],
    dtype: np.dtype,
    tilted: bool,
) -> Float[Array, "degree piece"]:
    """`Law.table`, of a law that was taken apart to serve as the cache's key."""
    law = jax.tree.unflatten(structure, map(np.float64, values))
    with host_scope():
        in_float64 = tabulate_quantiles(
            lambda points: law.log_quantile(points, tilted), np.zeros(()), dtype
        )
        table = np.array(in_float64, dtype)
    table.flags.writeable = False  # every caller shares it
    return table
