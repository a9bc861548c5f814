"""Any function of a weighted sample under a law, from ever finer weighted points.

The points are the nodes of a Gauss rule in log x, with its weights as their masses. A
function of means is then exact at once. One that reads ranks misses the inequality
within each point, and errs by a multiple of the spacing or of its square, which
Richardson's extrapolation takes out.

The points must end somewhere. Too soon, they would hide an infinite mean. Too late,
their masses vanish beside 1, and a function that takes 1 - Σ p meets only rounding. So
the tails are tried at several lengths, and cut where their length matters least.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.control import if_any, map_leading
from npri_jax._base.arrays.last_axis import cumsum
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_double,
    namespace,
    recomputed,
    stop_gradient,
)
from npri_jax._base.numerics.quadrature import Panels
from npri_jax._core.samples.sample import Sample
from npri_jax._populations import Law

_EDGES = 64
"""About this many for each tail, and as many again at equal steps of probability."""
_FINER = 4
"""Each level has this many times the points of the one before."""
_USUAL_LEVELS = (1, 4, 16)
"""The parts that each panel is cut into: up to about 50,000 points."""
_FINEST_LEVELS = (64, 256, 1024)
_NODES = 2**21
"""About the most that one law takes."""
_REACHES = np.linspace(0, 1, 9)
"""The lengths of tail that are tried, from the shortest to all that the law gives."""
_SHALLOWEST = 14.0
"""The shortest tail ends where the log density is this far below its peak."""
_BOUNDED = 20.0
"""A log density that ends less far below its peak has a bound there, not a tail."""
_LEAST_SCALE = 1e-3
"""Errors are relative to the result, or to this if it is smaller."""
_GOOD_ENOUGH = 1e-7
"""An error that spares the finest levels."""

PointsFigure: TypeAlias = Callable[[Sample], Array]


class _Points(NamedTuple):
    """The panels of one law, and how far floats let log(x / mean) go in them."""

    law: Law
    edges: Float[Array, " edges"]
    lowest: Float[Array, ""]
    highest: Float[Array, ""]

    @classmethod
    def of(cls, law: Law, least_power: Real, greatest_power: Real) -> "_Points":
        xp = namespace(law.reference)
        least = xp.minimum(cast_like(least_power, law.reference), 0)
        greatest = xp.maximum(cast_like(greatest_power, law.reference), 1)
        tilts = [xp.where(law.has_moment(tilt), tilt, 1) for tilt in (least, greatest)]
        edges = xp.sort(xp.concatenate([law.edges(_EDGES, tilt) for tilt in tilts]))
        # A rank errs by the mass of a point, so no panel may hold much of the mass.
        logs, masses = _nodes(law, edges)
        levels = cast_like(np.arange(1, _EDGES) / _EDGES, edges)
        even = stop_gradient(xp.interp(levels, cumsum(masses), logs))
        edges = xp.sort(xp.concatenate([edges, even]))
        room = 0.95 * math.log(np.finfo(edges.dtype).max)
        return cls(law, edges, room / xp.minimum(least, -1), room / greatest)

    def sample(self, parts: int) -> Sample:
        """With each panel cut into this many parts."""
        xp = namespace(self.edges)
        steps = cast_like(np.arange(parts) / parts, self.edges)
        starts = self.edges[:-1, None] + xp.diff(self.edges)[:, None] * steps
        logs, masses = _nodes(
            self.law, xp.concatenate([starts.ravel(), self.edges[-1:]])
        )
        x = xp.exp(xp.clip(logs, self.lowest, self.highest))
        return Sample(x, weights=masses, unbiased=False, is_sorted=True)

    def cut(self, reach: Float[Array, ""]) -> "_Points":
        """With both tails at this one of the `_REACHES`."""
        xp = namespace(self.edges)
        logs = stop_gradient(Panels.between(self.edges).nodes.ravel())
        log_density = stop_gradient(self.law.log_density(logs))
        depth = log_density.max() - log_density
        # Past this depth the masses underflow, and so a tail ends there.
        deepest = -0.95 * math.log(np.finfo(logs.dtype).tiny)

        def is_within(whole_depth: Float[Array, ""]) -> Bool[Array, " nodes"]:
            ratio = xp.minimum(whole_depth, deepest) / _SHALLOWEST
            return depth <= _SHALLOWEST * xp.maximum(ratio, 1) ** reach

        low = xp.where(is_within(depth[0]), logs, np.inf).min()
        high = xp.where(is_within(depth[-1]), logs, -np.inf).max()
        low = xp.where(depth[0] < _BOUNDED, self.edges[0], low)
        high = xp.where(depth[-1] < _BOUNDED, self.edges[-1], high)
        # The edges beyond become empty panels in the middle, where a mass of zero is
        # harmless. So the arrays keep their shapes.
        inner = self.edges[1:-1]
        inner = xp.where((inner > low) & (inner < high), inner, inner[len(inner) // 2])
        edges = xp.sort(
            xp.concatenate([low[None], xp.clip(inner, low, high), high[None]])
        )
        # The room that floats give must be seen not to matter either.
        room = 0.6 + 0.4 * reach
        return _Points(self.law, edges, room * self.lowest, room * self.highest)


def _nodes(
    law: Law, edges: Float[Array, " edges"]
) -> tuple[Float[Array, " nodes"], Float[Array, " nodes"]]:
    """The points' log(x / mean), and their masses, which sum to 1."""
    panels = Panels.between(edges)
    logs = panels.nodes.ravel()
    masses = panels.weights.ravel() * namespace(logs).exp(law.log_density(logs))
    return logs, masses / masses.sum()


def _with_best_reach(
    summary: PointsFigure, points: _Points
) -> tuple[_Points, Float[Array, ""]]:
    """The points cut short, and what longer tails would change, relatively."""
    xp = namespace(points.edges)
    reaches = cast_like(_REACHES, points.edges)
    values = map_leading(
        lambda reach: summary(points.cut(reach).sample(1)), reaches, len(reaches)
    )
    values = stop_gradient(values)
    changes = xp.abs(xp.diff(values)) / xp.maximum(xp.abs(values[1:]), _LEAST_SCALE)
    changes = xp.where(xp.isnan(changes), np.inf, changes)
    # Among changes that are mere rounding, the first has the shortest tails.
    best = xp.argmin(xp.maximum(changes, 1e4 * np.finfo(values.dtype).eps))
    # A true tail fades. One that stops dead has been rounded away within the function.
    stops_dead = ((changes[:-1] > 1e-3) & (changes[1:] < 1e-12)).any()
    return points.cut(reaches[best]), xp.where(stops_dead, np.inf, changes[best])


def _extrapolated(
    coarse: Float[Array, ""], middle: Float[Array, ""], fine: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The limit of three levels, and its relative error.

    The error may be gone already, or fall with the spacing, or with its square. The
    guess under which both pairs of levels agree best is taken.
    """
    xp = namespace(fine)
    gains = cast_like([0, 1 / (_FINER - 1), 1 / (_FINER**2 - 1)], fine)
    earlier = middle + gains * (middle - coarse)
    later = fine + gains * (fine - middle)
    errors = stop_gradient(
        xp.abs(later - earlier) / xp.maximum(xp.abs(fine), _LEAST_SCALE)
    )
    return later[xp.argmin(errors)], errors.min()


def _settled(
    summary: PointsFigure, points: _Points, tolerance: float
) -> Float[Array, ""]:
    xp = namespace(points.edges)
    points, of_tails = _with_best_reach(summary, points)
    value, error = _extrapolated(*(summary(points.sample(n)) for n in _USUAL_LEVELS))
    if not is_double(value):
        # More points would only add rounding.
        return xp.where(xp.maximum(of_tails, error) <= 1e-3, value, np.nan)

    def refined() -> Float[Array, ""]:
        finest = (summary(points.sample(n)) for n in _FINEST_LEVELS)
        better, own_error = _extrapolated(*finest)
        # The finest points have the least masses, and may meet rounding instead.
        best = xp.where(own_error < error, better, value)
        return xp.where(xp.fmin(own_error, error) <= tolerance, best, np.nan)

    # A gradient computes the finest levels again, and keeps no room for them.
    refine = recomputed(refined, xp)
    has_limit = of_tails <= tolerance
    is_rough = has_limit & (error > _GOOD_ENOUGH)
    best = if_any(is_rough, lambda: xp.where(is_rough, refine(), value), lambda: value)
    return xp.where(has_limit, best, np.nan)


def settled(
    summary: PointsFigure, law: Law, powers: tuple[Real, Real], tolerance: float
) -> Float[Array, "*shape"]:
    """The limit of `summary` for each law; NaN if it is not found to this tolerance.

    The points can reach as far as the means of X to these two `powers` need.
    """
    return law.map(
        lambda one: _settled(summary, _Points.of(one, *powers), tolerance), _NODES
    )
