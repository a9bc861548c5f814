"""A sample spread over equal panels of log x, with moments and polynomials on each."""

import abc
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from npri_jax._numerics.backend import Array, cast_like, namespace, stop_gradient
from npri_jax._numerics.elementary import horner, log
from npri_jax._numerics.spans import spans
from npri_jax._samples.sample import weighted_sum


class PanelSums(NamedTuple):
    moments: Array
    """By panel and k: Σ mass × place^k over positive values. Places lie in [-1, 1]."""
    alone: Array
    """By panel: whether exactly one position with mass lies there."""
    own: Array
    """Σ mass² x over the positions that are not alone."""
    zero_mass: Array
    zero_sum: Array
    """Σ mass × x over the zeros: zero, but with a gradient."""


class LogPanels(abc.ABC):
    """`count` panels that end at the largest value.

    A polynomial on one has `nodes` coefficients.
    """

    has_zeros: bool

    def __init__(
        self, x: Array, bottom: Array, top: Array, count: int, nodes: int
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
        self.upper_edges = top * xp.exp(
            self.width * cast_like(np.arange(1 - count, 1), x)
        )

    @abc.abstractmethod
    def summary(self, masses: Array | None) -> PanelSums: ...

    @abc.abstractmethod
    def at(self, by_panel: Array, span: Any) -> Array:
        """Each position's entry of an array over panels. Zeros go with the lowest."""

    @abc.abstractmethod
    def places(self, span: Any) -> Array: ...

    def evaluate(self, coefficients: Array, span: Any) -> Array:
        """The piecewise polynomial with these coefficients (panel, power)."""
        return horner(
            [self.at(coefficients[..., k], span) for k in range(self.nodes)],
            self.places(span),
        )


class SortedPanels(LogPanels):
    """For sorted NumPy input, where a panel is a run of positions."""

    def __init__(self, x: Array, count: int, nodes: int, thrifty: bool = False) -> None:
        self.zeros = int(np.searchsorted(x, 0, side="right"))
        self.has_zeros = self.zeros > 0
        super().__init__(x, x[min(self.zeros, len(x) - 1)], x[-1], count, nodes)
        # On a panel of width w, a mild kernel's coefficients fall as (w / 4π)^k.
        if thrifty:
            self.nodes = min(
                nodes, 2 + math.ceil(28 / math.log(max(4 * math.pi / self.width, 2)))
            )
        self.bounds = np.concatenate(
            [[0], np.searchsorted(x, self.upper_edges[:-1], side="right"), [len(x)]]
        )

    def _within(self, span: slice) -> np.ndarray:
        return np.minimum(np.maximum(self.bounds, span.start), span.stop) - span.start

    def at(self, by_panel: Array, span: slice) -> Array:
        bounds = self._within(span)
        return by_panel.repeat(bounds[1:] - bounds[:-1], axis=-1)

    def places(self, span: slice) -> Array:
        x = (
            self.x[span]
            if span.start >= self.zeros
            else np.maximum(self.x[span], self.bottom)
        )
        places = np.multiply(x, 1 / self.top)
        np.log(places, out=places)
        places *= 2 / self.width
        places += self.at(np.arange(2.0 * self.count - 1, 0, -2), span)
        return places

    def summary(self, masses: Array | None) -> PanelSums:
        x = self.x
        rows = () if masses is None else masses.shape[:-1]
        # The moments, positions present, Σ mass² x.
        sums = np.zeros((self.nodes + 2, *rows, self.count))
        for whole in spans(len(x), x):
            span = slice(min(max(whole.start, self.zeros), whole.stop), whole.stop)
            bounds = self._within(span)
            runs = bounds[1:] - bounds[:-1]
            used = np.flatnonzero(runs)
            starts = bounds[used]
            places = self.places(span)
            piece = np.empty((len(sums), *rows, len(used)))
            if masses is None:
                piece[0] = piece[-2] = runs[used]
                term = places.copy()
                own = x[span]
            else:
                mass = masses[..., span]
                piece[0], piece[-2] = (
                    np.add.reduceat(a, starts, axis=-1, dtype=float)
                    for a in (mass, mass > 0)
                )
                term = mass * places
                own = mass * mass * x[span]
            np.add.reduceat(own, starts, axis=-1, out=piece[-1])
            for k in range(1, self.nodes):
                if k > 1:
                    term *= places
                np.add.reduceat(term, starts, axis=-1, out=piece[k])
            sums[..., used] += piece
        alone = sums[-2] == 1
        zero_mass = (
            cast_like(self.zeros, x)
            if masses is None
            else masses[..., : self.zeros].sum(-1)
        )
        own = np.where(alone, 0, sums[-1]).sum(-1)
        return PanelSums(
            np.moveaxis(sums[:-2], 0, -1), alone, own, zero_mass, 0 * zero_mass
        )


class ScatteredPanels(LogPanels):
    """For JAX input in any order."""

    has_zeros = True

    def __init__(self, x: Array, count: int, nodes: int) -> None:
        super().__init__(
            x,
            stop_gradient(jnp.where(x > 0, x, np.inf).min()),
            stop_gradient(x.max()),
            count,
            nodes,
        )
        depth = log(
            jnp.maximum(
                jnp.where(x > 0, x, self.bottom) / self.top, np.finfo(x.dtype).tiny
            )
        )
        depth = depth * (-1 / self.width)
        below = jnp.clip(jnp.floor(stop_gradient(depth)), 0, count - 1)
        self._panel = (count - 1 - below).astype(np.int32)
        self._place = 1 - 2 * (depth - below)

    def at(self, by_panel: Array, span: Any) -> Array:
        return by_panel[self._panel[span]]

    def places(self, span: Any) -> Array:
        return self._place[span]

    def summary(self, masses: Array | None) -> PanelSums:
        x = self.x
        masses = jnp.ones_like(x) if masses is None else masses
        term = jnp.where(x > 0, masses, 0)
        # Column 0 counts positions; column k + 1 holds mass × place^k, which is one
        # loop as a product over k's bits.
        k = np.arange(-1, self.nodes)
        place = self._place[:, None]
        powers = math.prod(
            jnp.where(k >> bit & 1, place ** (2**bit), 1)
            for bit in range((self.nodes - 1).bit_length())
        )
        terms = jnp.where(
            k < 0, cast_like(term > 0, x)[:, None], term[:, None] * powers
        )
        # A scatter adds one term at a time; separate bins for short stretches bound the
        # rounding.
        stretch = 4 * self.count
        bins = self._panel + self.count * (
            jnp.arange(len(x), dtype=np.int32) // stretch
        )
        zeros = jnp.zeros((self.count * -(-len(x) // stretch), len(k)), x.dtype)
        sums = zeros.at[bins].add(terms).reshape(-1, self.count, len(k)).sum(0)
        alone = sums[:, 0] == 1
        at_zero = masses - term
        own = jnp.where(alone[self._panel], 0, term * term * x).sum()
        return PanelSums(
            sums[:, 1:], alone, own, at_zero.sum(), weighted_sum(x, at_zero)
        )
