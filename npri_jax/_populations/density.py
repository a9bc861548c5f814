"""A density that only the host can evaluate, as piecewise polynomials that JAX can."""

import hashlib
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from npri_jax._numerics.arrays import search_unrolled
from npri_jax._numerics.backend import Array, like, namespace

_NODES = chebyshev.chebpts1(14)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_FLOOR, _FARTHEST = -600.0, 690.0
"""Of the log density, and of log x."""
LogDensity = Callable[[np.ndarray], np.ndarray]


def _continued(
    log_density: LogDensity, start: float, step: float
) -> tuple[list[float], float]:
    """Edges beyond `start`, until the tail is a power law or negligible, and the rate
    at which it then falls."""
    edges = [start]
    rate = np.inf
    while abs(edges[-1] + step) < _FARTHEST and len(edges) < 200:
        here, there = log_density(edges[-1] + np.array([0, step]))
        if not there > _FLOOR:
            return edges[1:], np.inf if len(edges) < 3 else rate
        edges.append(edges[-1] + step)
        rate, before = (here - there) / abs(step), rate
        if abs(rate - before) < 1e-11 * rate:
            break
        step = np.copysign(min(2 * abs(step), 6 / max(rate, 1e-2)), step)
    return edges[1:], rate


class LogDensityTable:
    """Of u = log X. It continues as a straight line, whose slope is infinite at a
    bounded end."""

    def __init__(
        self, log_density: LogDensity, quantiles: np.ndarray, support: np.ndarray
    ) -> None:
        """`quantiles` are far into both tails. They, and the `support`, are in logs."""
        inner = np.unique(
            quantiles[
                (abs(quantiles) < _FARTHEST)
                & (quantiles > support[0])
                & (quantiles < support[1])
            ]
        )
        inner = inner[np.abs(inner[:, None] - support).min(1) > 1e-12]
        ends = [
            ([end], np.inf)
            if np.isfinite(end)
            else _continued(log_density, last, sign * min(abs(last - near), 1.0))
            for end, last, near, sign in zip(
                support, inner[[0, -1]], inner[[1, -2]], (-1, 1), strict=True
            )
        ]
        self.edges = np.sort([*ends[0][0], *inner, *ends[1][0]])
        self.rates = np.array([rate for _, rate in ends])
        for _ in range(45):  # bisect towards kinks and jumps
            middles = (self.edges[1:] + self.edges[:-1]) / 2
            halves = np.diff(self.edges) / 2
            values = np.nan_to_num(
                log_density(middles + halves * _NODES[:, None]), nan=_FLOOR
            ).clip(_FLOOR, 40)
            self.series = _TO_SERIES @ values
            misfit = (
                np.minimum(np.abs(self.series[-2:]).sum(0), 1)
                * np.exp(values.max(0))
                * halves
            )
            if (
                not (is_poor := (misfit > 1e-13) & (halves > 1e-12)).any()
                or len(middles) > 2000
            ):
                break
            coarse = self.edges
            self.edges = np.sort(np.append(self.edges, middles[is_poor]))
        else:
            self.edges = coarse
        # A polynomial would overshoot in what is left of their panels.
        jumps = np.abs(self.series[-2:]).sum(0) > 1
        self.series[:, jumps] = np.outer(
            np.eye(len(_NODES))[0], np.log(np.exp(values[:, jumps]).mean(0))
        )
        self._digest = hashlib.sha256(
            self.edges.tobytes() + self.series.tobytes()
        ).hexdigest()

    def __call__(self, u: Array) -> Array:
        xp = namespace(u)
        edges = like(self.edges, u)
        inside = xp.clip(u, edges[0], edges[-1])
        panel = xp.clip(search_unrolled(edges, inside) - 1, 0, len(edges) - 2)
        width = edges[panel + 1] - edges[panel]
        t = 2 * (inside - edges[panel]) / xp.where(width > 0, width, 1) - 1
        current = 0 * u
        previous = 0 * u
        for row in like(self.series[:0:-1], u):  # Clenshaw's recurrence
            current, previous = row[panel] + 2 * t * current - previous, current
        rates = like(np.minimum(self.rates, 1e20), u)
        return (
            like(self.series[0], u)[panel]
            + t * current
            - previous
            - xp.where(u < inside, *rates) * abs(u - inside)
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LogDensityTable) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)
