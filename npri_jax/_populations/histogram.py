"""SciPy's `rv_histogram`: a density that is constant within each bin.

Its quantile function has a corner at every edge, and a jump over every empty bin, which
the polynomials that serve other populations cannot follow. It is linear within a bin,
though, so it is computed as it is.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, UInt

from npri_jax._base.arrays.library import Array, DType, namespace
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.errors import InputError
from npri_jax._populations.density import LogDensityTable
from npri_jax._populations.empirical import draws_from
from npri_jax._populations.table import StepTable
from npri_jax._populations.tabulated import Tabulated, TabulatedLaw

HistogramBins = tuple[tuple[float, float, float], ...]
"""Where each bin that is not empty starts and ends, and its chance. Tuples can be a
static part of a pytree."""


def _quantile_table(bins: HistogramBins, scale: float) -> StepTable:
    """The quantile function, in multiples of `scale`."""
    lows, highs, chances = np.transpose(bins)
    from_here_on = np.cumsum(chances[::-1])[::-1]
    starts = np.log(from_here_on[0] / from_here_on)
    rises = (highs - lows) / scale * from_here_on / chances
    return StepTable(values=lows / scale, ends=starts[1:], starts=starts, rises=rises)


class _HistogramLaw(TabulatedLaw):
    bins: HistogramBins = dataclasses.field(metadata=STATIC)

    def log_quantile(
        self, exponential: Float[Array, "*shape"], tilted: bool
    ) -> Float[Array, "*shape"]:
        xp = namespace(exponential)
        table = cast(_quantile_table(self.bins, 1.0), exponential.dtype, xp.asarray)
        return xp.log(table.at(exponential)) - self.log_mean

    def table(self, dtype: DType, tilted: bool = False) -> Float[Array, "degree piece"]:
        """Only the quasi-random integral of a user's kernel asks for polynomials, and
        so for a tilted quantile."""
        raise InputError(
            "A histogram is too rough for the integral of a custom kernel of more "
            "than two arguments. Pass an Empirical of many of its quantiles."
        )


class _Histogram(Tabulated):
    bins: HistogramBins = eqx.field(static=True, repr=False)

    def _law(self) -> _HistogramLaw:
        return _HistogramLaw(self.log_mean, self.density, self.bins)

    def _table(self, dtype: DType) -> StepTable:
        _, highest, _ = self.bins[-1]
        return cast(_quantile_table(self.bins, highest), dtype, np.asarray)

    def _table_in_unit(self, dtype: DType) -> StepTable:
        return cast(_quantile_table(self.bins, 1.0), dtype, np.asarray)

    def _draws(
        self, key: UInt[Array, "2"], shape: tuple[int, ...], dtype: np.dtype | None
    ) -> Float[Array, "..."]:
        return draws_from(self._table_in_unit, key, shape, dtype)


def histogram_population(
    distribution: Any, name: str, quantiles: Float[np.ndarray, " _"]
) -> Tabulated:
    """`quantiles` are in logs, and reach far into both tails."""
    # SciPy gives the edges by no public name. These lack the `loc` and `scale`.
    standard_edges = np.asarray(distribution.dist._hbins, float)  # noqa: SLF001
    edges = np.interp(standard_edges, standard_edges[[0, -1]], distribution.support())
    chances = np.diff(distribution.dist.cdf(standard_edges))

    is_filled = chances > 0
    lows = edges[:-1][is_filled]
    highs = edges[1:][is_filled]
    chances = chances[is_filled]
    bins = tuple(zip(lows.tolist(), highs.tolist(), chances.tolist(), strict=True))

    cuts = np.concatenate([quantiles, np.log(lows), np.log(highs)])
    support = np.log([lows[0], highs[-1]])
    density = LogDensityTable(
        lambda u: distribution.logpdf(np.exp(u)) + u, cuts, support
    )
    mean = chances @ (lows + highs) / 2
    return _Histogram(np.log(mean), density, name, bins)
