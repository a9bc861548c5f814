"""A sample spread over equal panels of log x, with moments and polynomials on each.

A value's *place* says where it lies within its panel, from -1 to 1. Zeros have no log,
and so are summed apart.
"""

from __future__ import annotations

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from npri_jax._base.arrays.library import Array, cast_like, namespace, stop_gradient
from npri_jax._base.arrays.spans import spans
from npri_jax._base.numerics.elementary import horner, log
from npri_jax._base.rounding import ceiling_division
from npri_jax._core.samples.sample import weighted_sum


class PanelSums(NamedTuple):
    moments: Float[Array, "*batch panels nodes"]
    """By panel and k: Σ mass × place^k over positive values. Places lie in [-1, 1]."""
    alone: Bool[Array, "*batch panels"]
    """By panel: whether exactly one position with mass lies there."""
    own: Float[Array, "*batch"]
    """Σ mass² x over the positions that are not alone."""
    zero_mass: Float[Array, "*batch"]
    zero_sum: Float[Array, "*batch"]
    """Σ mass × x over the zeros: zero, but with a gradient."""


class LogPanels(abc.ABC):
    """`count` panels that end at the largest value.

    A polynomial on one has `nodes` coefficients. A `span` is a slice of the positions.
    For JAX input it may also be an array of them.
    """

    has_zeros: bool

    def __init__(
        self,
        x: Float[Array, " length"],
        bottom: Float[Array, ""],
        top: Float[Array, ""],
        count: int,
        nodes: int,
    ) -> None:
        xp = namespace(x)
        self.x = x
        self.bottom = bottom
        self.top = top
        self.count = count
        self.nodes = nodes
        # Panels much narrower than a kernel's features would only amplify rounding in
        # gradients.
        self.width = xp.maximum(xp.log(top) - xp.log(bottom), 0.25) / count
        steps_from_top = cast_like(np.arange(1 - count, 1), x)
        self.upper_edges = top * xp.exp(self.width * steps_from_top)

    @abc.abstractmethod
    def summary(self, masses: Float[Array, "*batch length"] | None) -> PanelSums:
        """The sums under these masses. Only NumPy's may be those of several
        resamples."""

    @abc.abstractmethod
    def at(
        self,
        by_panel: Float[Array, "*batch panels"],
        span: Any,
    ) -> Float[Array, "*batch chosen"]:
        """Each position's entry of an array over panels. Zeros go with the lowest."""

    @abc.abstractmethod
    def places(self, span: Any) -> Float[Array, " chosen"]:
        """Of the values in this span."""

    def evaluate(
        self, coefficients: Float[Array, "*batch panels nodes"], span: Any
    ) -> Float[Array, "*batch chosen"]:
        """At these positions, the polynomials in the place with these coefficients."""
        by_power = [self.at(coefficients[..., k], span) for k in range(self.nodes)]
        return horner(by_power, self.places(span))


class SortedPanels(LogPanels):
    """For sorted NumPy input, where a panel is a run of positions."""

    def __init__(
        self, x: Float[Array, " length"], count: int, nodes: int, thrifty: bool = False
    ) -> None:
        """If `thrifty`, it takes only the nodes that a mild kernel needs."""
        self.zeros = int(np.searchsorted(x, 0, side="right"))
        self.has_zeros = self.zeros > 0
        least_positive = x[min(self.zeros, len(x) - 1)]
        super().__init__(x, least_positive, x[-1], count, nodes)

        if thrifty:
            # On a panel of width w, such a kernel's coefficients fall as (w / 4π)^k.
            # They must fall by e^28, or 1e12, before the last two, which estimate the
            # error.
            fall_per_degree = math.log(max(4 * math.pi / self.width, 2))
            self.nodes = min(nodes, 2 + math.ceil(28 / fall_per_degree))

        inner_bounds = np.searchsorted(x, self.upper_edges[:-1], side="right")
        self.bounds = np.concatenate([[0], inner_bounds, [len(x)]])
        """Where each panel's run of positions starts, and last where all stop."""

    def _within(self, span: slice) -> Integer[np.ndarray, " bounds"]:
        """The same within a span, counted from its start."""
        return np.minimum(np.maximum(self.bounds, span.start), span.stop) - span.start

    def at(
        self, by_panel: Float[Array, "*batch panels"], span: slice
    ) -> Float[Array, "*batch chosen"]:
        bounds = self._within(span)
        return by_panel.repeat(bounds[1:] - bounds[:-1], axis=-1)

    def places(self, span: slice) -> Float[Array, " chosen"]:
        x = self.x[span]
        if span.start < self.zeros:
            x = np.maximum(x, self.bottom)

        # 2 (log(x / top) - the same at the panel's middle) / width, in one buffer.
        places = np.multiply(x, 1 / self.top)
        np.log(places, out=places)
        places *= 2 / self.width
        middles_below_top = np.arange(2.0 * self.count - 1, 0, -2)  # in half widths
        places += self.at(middles_below_top, span)
        return places

    def _add_span(
        self,
        sums: Float[np.ndarray, "kinds *batch panels"],
        masses: Float[Array, "*batch length"] | None,
        span: slice,
    ) -> None:
        """Adds some positive values to the `sums` that `summary` describes."""
        bounds = self._within(span)
        runs = bounds[1:] - bounds[:-1]
        # `reduceat` would give an empty run the next run's first element.
        used = np.flatnonzero(runs)
        starts = bounds[used]
        places = self.places(span)

        piece = np.empty((*sums.shape[:-1], len(used)))
        if masses is None:
            piece[0] = piece[-2] = runs[used]
            term = places.copy()
            own = self.x[span]
        else:
            mass = masses[..., span]
            piece[0] = np.add.reduceat(mass, starts, axis=-1, dtype=float)
            piece[-2] = np.add.reduceat(mass > 0, starts, axis=-1, dtype=float)
            term = mass * places
            own = mass * mass * self.x[span]

        np.add.reduceat(own, starts, axis=-1, out=piece[-1])
        for k in range(1, self.nodes):
            if k > 1:
                term *= places
            np.add.reduceat(term, starts, axis=-1, out=piece[k])
        sums[..., used] += piece

    def summary(self, masses: Float[Array, "*batch length"] | None) -> PanelSums:
        x = self.x
        resamples = () if masses is None else masses.shape[:-1]
        # First come the moments, then the number of positions with mass, then Σ mass²
        # x.
        sums = np.zeros((self.nodes + 2, *resamples, self.count))
        for span in spans(len(x), x):
            first_positive = min(max(span.start, self.zeros), span.stop)
            self._add_span(sums, masses, slice(first_positive, span.stop))

        moments = np.moveaxis(sums[:-2], 0, -1)
        alone = sums[-2] == 1
        own = np.where(alone, 0, sums[-1]).sum(-1)
        if masses is None:
            zero_mass = cast_like(self.zeros, x)
        else:
            zero_mass = masses[..., : self.zeros].sum(-1)
        return PanelSums(moments, alone, own, zero_mass, np.zeros_like(zero_mass))


class ScatteredPanels(LogPanels):
    """For JAX input in any order."""

    has_zeros = True

    def __init__(self, x: Float[Array, " length"], count: int, nodes: int) -> None:
        least_positive = stop_gradient(jnp.where(x > 0, x, np.inf).min())
        super().__init__(x, least_positive, stop_gradient(x.max()), count, nodes)

        relative = jnp.where(x > 0, x, self.bottom) / self.top
        logs = log(jnp.maximum(relative, np.finfo(x.dtype).tiny))
        depth = logs * (-1 / self.width)  # below the top, in panels
        panels_above = jnp.clip(jnp.floor(stop_gradient(depth)), 0, count - 1)
        self._panel = (count - 1 - panels_above).astype(np.int32)
        self._place = 1 - 2 * (depth - panels_above)

    def at(
        self,
        by_panel: Float[Array, "*batch panels"],
        span: Any,
    ) -> Float[Array, "*batch chosen"]:
        return by_panel[self._panel[span]]

    def places(self, span: Any) -> Float[Array, " chosen"]:
        return self._place[span]

    def _by_panel(
        self, terms: Float[Array, "length kinds"]
    ) -> Float[Array, "panels kinds"]:
        """The totals in each panel.

        A scatter adds one term at a time, so its rounding grows with their number.
        Short stretches of the sample therefore get bins of their own, which are then
        summed.
        """
        length, kinds = terms.shape
        stretch = 4 * self.count
        stretches = ceiling_division(length, stretch)
        bins = self._panel + self.count * (
            jnp.arange(length, dtype=np.int32) // stretch
        )
        zeros = jnp.zeros((self.count * stretches, kinds), terms.dtype)
        return zeros.at[bins].add(terms).reshape(-1, self.count, kinds).sum(0)

    def summary(self, masses: Float[Array, " length"] | None) -> PanelSums:
        x = self.x
        masses = jnp.ones_like(x) if masses is None else masses
        positive_masses = jnp.where(x > 0, masses, 0)

        # Column 0 counts the positions, and column k + 1 holds mass × place^k. As a
        # product over the bits of k, all the powers are one loop for XLA.
        k = np.arange(-1, self.nodes)
        place = self._place[:, None]
        powers = math.prod(
            jnp.where(k >> bit & 1, place ** (2**bit), 1)
            for bit in range((self.nodes - 1).bit_length())
        )
        is_present = cast_like(positive_masses > 0, x)
        terms = jnp.where(k < 0, is_present[:, None], positive_masses[:, None] * powers)
        sums = self._by_panel(terms)

        alone = sums[:, 0] == 1
        own_pairs = positive_masses * positive_masses * x
        own = jnp.where(alone[self._panel], 0, own_pairs).sum()
        zero_masses = masses - positive_masses
        zero_sum = weighted_sum(x, zero_masses)
        return PanelSums(sums[:, 1:], alone, own, zero_masses.sum(), zero_sum)
