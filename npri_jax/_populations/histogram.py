"""SciPy's `rv_histogram`: a density that is constant within each bin.

Its quantile function has a corner at every edge, and a jump over every empty bin, which
the polynomials that serve other populations cannot follow. It is linear within a bin,
though, so it is computed as it is.
"""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import STATIC, Array, DType, like, namespace
from npri_jax._numerics.parameters import cast
from npri_jax._populations.density import LogDensityTable
from npri_jax._populations.empirical import draws_from
from npri_jax._populations.table import Steps
from npri_jax._populations.tabulated import Tabulated, TabulatedLaw

Bins = tuple[tuple[float, float, float], ...]
"""Where each bin that is not empty starts and ends, and its chance. Tuples can be a
static part of a pytree."""


def _ramps(bins: Bins, unit: float) -> Steps:
    """The quantile function, in multiples of `unit`."""
    lows, highs, chances = np.transpose(bins)
    from_here_on = np.cumsum(chances[::-1])[::-1]
    starts = np.log(from_here_on[0] / from_here_on)
    return Steps(
        lows / unit, starts[1:], starts, (highs - lows) / unit * from_here_on / chances
    )


class _HistogramLaw(TabulatedLaw):
    bins: Bins = dataclasses.field(metadata=STATIC)

    def log_quantile(self, exponential: Array, tilted: bool) -> Array:
        ramps = cast(
            _ramps(self.bins, 1.0),
            exponential.dtype,
            lambda leaf, _: like(leaf, exponential),
        )
        return namespace(exponential).log(ramps.at(exponential)) - self.log_mean

    def table(self, dtype: DType, tilted: bool = False) -> Array:
        """Only the quasi-random integral of a user's kernel asks for polynomials, and
        so for a tilted quantile."""
        raise InputError(
            "A histogram is too rough for the integral of a custom kernel of more "
            "than two arguments. Pass an Empirical of many of its quantiles."
        )


class _Histogram(Tabulated):
    bins: Bins = eqx.field(static=True, repr=False)

    def _law(self) -> _HistogramLaw:
        return _HistogramLaw(self.log_mean, self.density, self.bins)

    def _table(self, dtype: DType) -> Steps:
        return cast(_ramps(self.bins, unit=self.bins[-1][1]), dtype, np.asarray)

    def _draws(
        self, words: Array, full: tuple[int, ...], dtype: np.dtype | None
    ) -> Array:
        return draws_from(
            lambda kind: cast(_ramps(self.bins, 1.0), kind, np.asarray),
            words,
            full,
            dtype,
        )


def histogram_population(frozen: Any, name: str, quantiles: np.ndarray) -> Tabulated:
    """`quantiles` are in logs, and reach far into both tails."""
    standard = np.asarray(frozen.dist._hbins, float)  # noqa: SLF001  SciPy gives the edges by no public name
    # Under its loc and scale.
    edges = np.interp(standard, standard[[0, -1]], frozen.support())
    chances = np.diff(frozen.dist.cdf(standard))
    is_filled = chances > 0
    lows = edges[:-1][is_filled]
    highs = edges[1:][is_filled]
    chances = chances[is_filled]
    cuts = np.concatenate([quantiles, np.log(lows), np.log(highs)])
    density = LogDensityTable(
        lambda u: frozen.logpdf(np.exp(u)) + u, cuts, np.log([lows[0], highs[-1]])
    )
    bins = tuple(zip(lows.tolist(), highs.tolist(), chances.tolist(), strict=True))
    return _Histogram(np.log(chances @ (lows + highs) / 2), density, name, bins)
