"""Plots of one sample."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Integer
from matplotlib.axes import Axes
from scipy import stats

from npri_jax._api.gamma_fit import fit_gamma
from npri_jax._api.intervals import confidence_interval
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import USUAL_LEVEL, Data, is_default
from npri_jax._base.errors import InputError
from npri_jax._core.samples.sorting import sort
from npri_jax._indices.base import Index, functional_of
from npri_jax._indices.lorenz.points import Curve, ShareByRank
from npri_jax._indices.lorenz.share import Share
from npri_jax._input.arguments import Given
from npri_jax._input.request import Request, read
from npri_jax._input.rules import Rules
from npri_jax._input.surveys import Design, ReplicateDesign
from npri_jax.plot._axes import axes, legend, literal

_POINTS = 1000
"""A curve is drawn through about this many, however long the sample is."""
_BAND = [0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99]
"""The fractions at which a Lorenz curve's interval is computed."""


def _one_sample(index: Index | None, x: Data, **options: Any) -> Request:
    """Checked, on the host. An index asks for its own least number of observations."""

    def in_numpy(value: Any) -> Any:
        return np.asarray(value) if isinstance(value, jax.Array) else value

    given = Given(**{name: in_numpy(value) for name, value in options.items()})
    rules = Rules(2, "a plot") if index is None else Rules(0, "a plot of ")
    request = read(index, in_numpy(x), rules, given)
    if request.sample.x.ndim > 1:
        raise InputError(
            f"A plot shows one sample, not a batch of shape {request.sample.x.shape}."
        )
    return request


def _sorted(
    x: Data, counts: Data, weights: Data, **more: Any
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The checked values in order, and each one's share of the population."""
    request = _one_sample(None, x, counts=counts, weights=weights, **more)
    sample = sort(jax.tree.map(np.asarray, request.sample))
    masses = np.ones(sample.length) if sample.masses is None else sample.masses
    values = sample.x * request.scale
    is_present = masses > 0
    return values[is_present], masses[is_present] / masses.sum()


def _thinned(n: int) -> Integer[np.ndarray, " shown"]:
    """Positions enough to draw a curve, densest at the ends."""
    if n <= _POINTS:
        return np.arange(n)
    from_an_end = np.geomspace(1, n / 2, _POINTS // 8).astype(int) - 1
    even = np.linspace(0, n - 1, _POINTS // 2).astype(int)
    return np.unique(np.concatenate([from_an_end, even, n - 1 - from_an_end]))


def _lorenz_points(
    x: Data, **options: Any
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """Fractions of the population, and the curve's heights there."""
    values, shares = _sorted(x, **options)
    amounts = np.cumsum(shares * values)
    shown = _thinned(len(values))
    fractions = np.append(0, np.cumsum(shares)[shown])
    return fractions, np.append(0, amounts[shown] / amounts[-1])


def _concentration_points(
    x: Data, **options: Any
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The same on an even grid, since runs of equal ranks must be pooled."""
    fractions = np.linspace(0, 1, _POINTS + 1)
    curve = Curve(fractions, generalized=False, is_ranked=True)
    sample = _one_sample(curve, x, **options).sample
    points = functional_of(curve)
    sample = sort(jax.tree.map(np.asarray, sample), by=points.needs.order_by)
    return fractions, points.value_of(sample)


def _share_below(fraction: float, is_ranked: bool) -> Index:
    return ShareByRank(np.array([0, fraction])) if is_ranked else Share(0, fraction)


def lorenz(
    x: Data,
    *,
    rank_by: Data | None = None,
    counts: Data | None = None,
    weights: Data | None = None,
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    allow_negative: bool = False,
    confidence_level: float | None = USUAL_LEVEL,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The Lorenz curve: the share of the total that the poorest p hold. Call it again
    with `ax` to compare samples.

    Args:
        x: The observations. `counts`, `weights`, `design`, `domain` and
            `allow_negative` are as in `estimate`.
        rank_by: As in `npri_jax.lorenz`. It gives the concentration curve.
        confidence_level: Of a pointwise band: the t interval of the curve's height at
            23 values of p. It is drawn if a design or a level is given, unless the
            level is None.
        label: For the legend.
        ax: The axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> from npri_jax import plot
        >>> plot.lorenz([1, 2, 3, 10]).get_xlabel()
        'share of the population, poorest first'

    References:
        Lorenz (1905), *Publications of the American Statistical Association* 9.
    """
    options: Any = {
        "rank_by": rank_by,
        "counts": counts,
        "weights": weights,
        "design": design,
        "domain": domain,
        "allow_negative": allow_negative,
    }
    is_ranked = rank_by is not None
    points = _concentration_points if is_ranked else _lorenz_points
    fractions, curve = points(x, **options)
    band = []
    is_asked_for = design is not None or not is_default(confidence_level)
    if confidence_level is not None and is_asked_for:
        options |= {"confidence_level": confidence_level, "method": "jackknife"}
        band = [
            confidence_interval(_share_below(p, is_ranked), x, **options) for p in _BAND
        ]
    first = "lowest rank" if is_ranked else "poorest"
    ax = axes(ax, f"share of the population, {first} first", "share of the total")
    if not ax.lines:
        ax.plot([0, 1], [0, 1], color="0.6", linewidth=1, linestyle="--")
    (line,) = ax.plot(fractions, curve, label=None if label is None else literal(label))
    if band:
        # Between its points, the band keeps its distance from the curve.
        grid = np.union1d(fractions, _BAND)
        heights = np.interp(grid, fractions, curve)
        gaps = [(one.low - one.estimate, one.high - one.estimate) for one in band]
        # At 0 and at 1 the curve is known, and the band closes.
        below, above = np.array([(0, 0), *gaps, (0, 0)], float).T
        lows = heights + np.interp(grid, [0, *_BAND, 1], below)
        highs = heights + np.interp(grid, [0, *_BAND, 1], above)
        ax.fill_between(
            grid, lows, highs, color=line.get_color(), alpha=0.25, linewidth=0
        )
    # With debts a curve may dip below 0, and a concentration curve may also pass 1.
    top = max(1, ax.dataLim.y1) if is_ranked else 1
    ax.set(xlim=(0, 1), ylim=(min(0, ax.dataLim.y0), top), aspect="equal")
    if label is not None:
        legend(ax)
    return ax


def _fitted(
    x: Any, counts: Any, weights: Any
) -> tuple[Float[Array, " n"], Float[Array, " n"], Any, str]:
    """What `_sorted` gives, then the fitted law, and its name for a legend."""
    values, shares = _sorted(x, counts, weights)
    # For its errors, which give positions in the user's order.
    fit_gamma(x, counts=counts, weights=weights)
    fit = fit_gamma(values, weights=shares)
    law = stats.gamma(fit.shape, scale=1 / fit.rate)
    return values, shares, law, f"gamma, shape {fit.shape:.3g}"


def gamma_histogram(
    x: Data,
    *,
    counts: Data | None = None,
    weights: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A histogram with the fitted gamma density.

    Args:
        x: Positive observations.
        counts: Frequencies.
        weights: Sampling weights.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> plot.gamma_histogram(npri.Gamma(3).sample(0, 50)).get_ylabel()
        'density'

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """
    values, shares, law, name = _fitted(x, counts, weights)
    ax = axes(ax, "value", "density")
    bins = int(np.clip(2 * len(values) ** (1 / 3) + 2, 5, 80))
    heights, edges = np.histogram(values, bins, weights=shares, density=True)
    ax.stairs(heights, edges, fill=True, color="0.8", label="sample")
    grid = np.linspace(max(0, 2 * edges[0] - edges[1]), edges[-1], 401)[1:]
    density = law.pdf(grid)
    ax.plot(grid, density, color="C0", label=name)
    ax.locator_params(axis="x", nbins=5)
    ax.set_ylim(0, 1.1 * max(heights.max(), min(density.max(), 2 * heights.max())))
    legend(ax)
    return ax


def gamma_ecdf(
    x: Data,
    *,
    counts: Data | None = None,
    weights: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The empirical distribution function with the fitted gamma one.

    Args:
        x: Positive observations.
        counts: Frequencies.
        weights: Sampling weights.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> plot.gamma_ecdf(npri.Gamma(3).sample(0, 50)).get_ylabel()
        'cumulative probability'

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """
    values, shares, law, name = _fitted(x, counts, weights)
    ax = axes(ax, "value", "cumulative probability")
    shown = _thinned(len(values))
    ax.step(
        [values[0], *values[shown]],
        [0, *np.cumsum(shares)[shown]],
        where="post",
        color="0.3",
        label="sample",
    )
    grid = np.linspace(values[0], values[-1], 400)
    ax.plot(grid, law.cdf(grid), color="C0", label=name)
    ax.locator_params(axis="x", nbins=5)
    legend(ax)
    return ax


def gamma_qq(
    x: Data,
    *,
    counts: Data | None = None,
    weights: Data | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A normal QQ plot of the quantile residuals Φ⁻¹(F(x)) under the fitted gamma F.

    Args:
        x: Positive observations.
        counts: Frequencies.
        weights: Sampling weights.
        ax: The axes to draw on; by default, those of a new figure.

    Returns:
        The axes.

    Examples:
        >>> import npri_jax as npri
        >>> from npri_jax import plot
        >>> plot.gamma_qq(npri.Gamma(3).sample(0, 50)).get_ylabel()
        'quantile residual'

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """
    values, shares, law, _ = _fitted(x, counts, weights)
    ax = axes(ax, "normal quantile", "quantile residual")
    shown = _thinned(len(values))
    # Each residual comes from its nearer tail, whose probability keeps its digits.
    lower = np.maximum(law.cdf(values[shown]), 1e-300)
    upper = np.maximum(law.sf(values[shown]), 1e-300)
    residuals = np.where(lower < 0.5, stats.norm.ppf(lower), stats.norm.isf(upper))
    expected = stats.norm.ppf((np.cumsum(shares) - shares / 2)[shown])
    ax.plot(expected, residuals, "o", markersize=3)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=1, linestyle="--")
    return ax
