"""A density that only SciPy can evaluate, as piecewise polynomials that JAX can too.

The table is of the log density of u = log X. That is smooth for most laws, and a
straight line wherever a tail is a power law.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from npri_jax._base.arrays.last_axis import search_unrolled
from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.numerics.elementary import or_one

# These nodes leave out a panel's ends, at which the density may jump.
_NODES = chebyshev.chebpts1(14)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))

_FLOOR = -600.0
"""A log density that counts as none. Its exponential is still a normal float."""
_CEILING = 40.0
"""The log density is cut off here, as it can be infinite at an end."""
_FARTHEST = 690.0
"""The largest |log x| in a table. A float overflows a little past it."""
_NARROWEST = 1e-12
"""No panel is cut finer than this, which is near the rounding of log x."""
_TOLERANCE = 1e-13
"""The probability that a panel's polynomial may misplace."""
_MOST_ROUNDS = 45
_MOST_PANELS = 2000
_MOST_TAIL_EDGES = 200
STEEPEST = 1e20
"""Stands for an infinite slope, whose product with a distance of zero would be NaN."""

LogDensity = Callable[[np.ndarray], np.ndarray]


def _tail_edges(
    log_density: LogDensity, start: float, step: float
) -> tuple[list[float], float]:
    """Edges beyond `start`, in the direction of `step`, and the final rate of decay.

    They go on until the tail is a power law, or negligible.
    """
    edges = [start]
    rate = np.inf
    while abs(edges[-1] + step) < _FARTHEST and len(edges) < _MOST_TAIL_EDGES:
        here, there = log_density(edges[-1] + np.array([0, step]))
        if not there > _FLOOR:  # or it is NaN
            # A density that vanishes at once has no rate worth the name.
            return edges[1:], np.inf if len(edges) < 3 else rate
        edges.append(edges[-1] + step)

        earlier_rate = rate
        rate = (here - there) / abs(step)
        is_power_law = abs(rate - earlier_rate) < 1e-11 * rate
        if is_power_law:
            break
        # The steps double, but the log density may not fall by more than 6 in one.
        length = min(2 * abs(step), 6 / max(rate, 1e-2))
        step = np.copysign(length, step)
    return edges[1:], rate


def _first_edges(
    log_density: LogDensity,
    quantiles: Float[np.ndarray, " _"],
    support: Float[np.ndarray, "2"],
) -> tuple[Float[np.ndarray, " edges"], Float[np.ndarray, "2"]]:
    """Edges at the quantiles and on to both ends, and the rate of decay at each end."""
    low, high = support
    is_inside = (abs(quantiles) < _FARTHEST) & (quantiles > low) & (quantiles < high)
    inner = np.unique(quantiles[is_inside])
    distance_to_end = np.abs(inner[:, None] - support).min(1)
    inner = inner[distance_to_end > _NARROWEST]

    def beyond(end: float, last: float, previous: float) -> tuple[list[float], float]:
        if np.isfinite(end):
            return [end], np.inf
        return _tail_edges(log_density, last, np.clip(last - previous, -1.0, 1.0))

    lower_edges, lower_rate = beyond(low, inner[0], inner[1])
    upper_edges, upper_rate = beyond(high, inner[-1], inner[-2])
    edges = np.sort([*lower_edges, *inner, *upper_edges])
    return edges, np.array([lower_rate, upper_rate])


def _fitted(
    log_density: LogDensity, edges: Float[np.ndarray, " _"]
) -> tuple[Float[np.ndarray, " edges"], Float[np.ndarray, "degree panel"]]:
    """Finer edges, and each panel's Chebyshev series.

    A panel that fits poorly is halved, so the edges close in on kinks and jumps.
    """
    finer_edges = edges
    for _ in range(_MOST_ROUNDS):
        edges = finer_edges
        middles = (edges[1:] + edges[:-1]) / 2
        half_widths = np.diff(edges) / 2
        values = log_density(middles + half_widths * _NODES[:, None])
        values = np.nan_to_num(values, nan=_FLOOR).clip(_FLOOR, _CEILING)
        series = _TO_SERIES @ values

        # The last coefficients are about the density's relative error.
        error = np.abs(series[-2:]).sum(0)
        misplaced = np.minimum(error, 1) * np.exp(values.max(0)) * half_widths
        is_poor = (misplaced > _TOLERANCE) & (half_widths > _NARROWEST)
        if not is_poor.any() or len(middles) > _MOST_PANELS:
            break
        finer_edges = np.sort(np.append(edges, middles[is_poor]))

    # A polynomial would overshoot in a panel that still holds a jump. It gets the mean.
    has_jump = error > 1
    series[0, has_jump] = np.log(np.exp(values[:, has_jump]).mean(0))
    series[1:, has_jump] = 0
    return edges, series


class LogDensityTable:
    """The log density of u = log X. Past its edges it goes on as a straight line.

    Tables with the same numbers are equal, so one can be a static part of a pytree.

    Attributes:
        rates: How steeply the line falls below the first edge, and above the last. It
            is infinite at a bounded end.
    """

    def __init__(
        self,
        log_density: LogDensity,
        quantiles: Float[np.ndarray, " _"],
        support: Float[np.ndarray, "2"],
    ) -> None:
        """`quantiles` reach far into both tails. They and the `support` are in logs."""
        edges, self.rates = _first_edges(log_density, quantiles, support)
        self.edges, self.series = _fitted(log_density, edges)
        numbers = self.edges.tobytes() + self.series.tobytes()
        self._digest = hashlib.sha256(numbers).hexdigest()

    def __call__(self, u: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        xp = namespace(u)
        edges = cast_like(self.edges, u)
        inside = xp.clip(u, edges[0], edges[-1])
        panel = xp.clip(search_unrolled(edges, inside) - 1, 0, len(edges) - 2)
        # In float32, the narrowest panels have no width.
        width = or_one(edges[panel + 1] - edges[panel])
        t = 2 * (inside - edges[panel]) / width - 1

        # Clenshaw's recurrence.
        current = previous = xp.zeros_like(u)
        for coefficients in cast_like(self.series[:0:-1], u):
            following = coefficients[panel] + 2 * t * current - previous
            previous = current
            current = following
        value = cast_like(self.series[0], u)[panel] + t * current - previous

        lower_rate, upper_rate = cast_like(np.minimum(self.rates, STEEPEST), u)
        rate = xp.where(u < inside, lower_rate, upper_rate)
        return value - rate * abs(u - inside)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LogDensityTable) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)
