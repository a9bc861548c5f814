"""Smooth pair kernels in linear time, with a checked error.

The range of log x is cut into equal panels, and on each pair of panels the kernel is replaced by its
Chebyshev interpolant. The data then enter only through a few moments per panel. By homogeneity a block
depends on the distance between its panels alone, up to scale, so the blocks act as a convolution.

The last Chebyshev coefficients of each block, weighted by the mass that meets there, estimate the
error. Where that is too large the panels are refined, and in the end the pairs are summed directly.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import cumsum, dot, matmul, piecewise, spans, summed
from npri_jax._numerics.backend import Array, frozen, if_any, is_double, like, namespace, on_host, rowwise
from npri_jax._numerics.elementary import horner, log, positive, share
from npri_jax._numerics.quadrature import chebyshev_rule
from npri_jax._sums.limits import MAX_EVALUATIONS
from npri_jax._sums.pairs import PairKernel, on_diagonal
from npri_jax._sums.rotations import rotation_rows, rotation_total
from npri_jax._sums.sample import Sample, weighted_sum

_SPOT_CHECKS = 64


class _Level(NamedTuple):
    panels: int
    nodes: int
    tolerance: float


def _levels(x: Array) -> list[_Level]:
    if is_double(x):
        levels = [_Level(64, 12, 3e-11), _Level(256, 16, 3e-11), _Level(1024, 16, 3e-11)]
    else:
        levels = [_Level(64, 7, 1e-5), _Level(256, 8, 1e-5), _Level(1024, 8, 1e-5)]
    return [levels[0], *(level for level in levels[1:] if 8 * level.panels <= x.shape[-1])]


class _Grid:
    """Equal panels of log x that end at the largest value."""

    def __init__(self, x: Array, level: _Level) -> None:
        xp = namespace(x)
        self.x, self.level = x, level
        if on_host(x):
            self.top, self.bottom = x[-1], x[min(np.searchsorted(x, 0, side="right"), len(x) - 1)]
        else:
            self.top, self.bottom = frozen(x.max()), frozen(xp.where(x > 0, x, np.inf).min())
        # Panels much narrower than the kernel's features would only amplify rounding in gradients.
        extent = xp.maximum(xp.log(self.top) - xp.log(self.bottom), 0.25)
        self.width = extent / level.panels
        self.scales = self.top * xp.exp(self.width * like(np.arange(1 - level.panels, 1), x))

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Each value's panel, and its place there in [-1, 1]. Zeros go with the smallest value."""
        xp, panels = namespace(x), self.level.panels
        depth = log(xp.maximum(xp.where(x > 0, x, self.bottom) / self.top, np.finfo(x.dtype).tiny))
        depth = depth * (-1 / self.width)
        below = xp.minimum(xp.floor(frozen(depth)), panels - 1).clip(0)
        return (panels - 1 - below).astype(np.int32), 1 - 2 * (depth - below)

    def moments(self, masses: Array | None) -> Array:
        """Per panel: how many positions are present, then Σ mass × place^k over the positive values."""
        x, (panels, nodes, _) = self.x, self.level

        def over(span: slice) -> Array:
            panel, place = self.locate(x[span])
            term = (x[span] > 0).astype(x.dtype)
            term = term if masses is None else term * masses[..., span]
            add = _panel_adder(panel, panels)
            sums = [add((term > 0).astype(x.dtype)), add(term)]
            for _ in range(nodes - 1):
                term = term * place
                sums.append(add(term))
            return namespace(x).stack(sums, axis=-1)

        return sum(over(span) for span in spans(len(x), x))

    def blocks(self, kernel: PairKernel) -> Array:
        """Chebyshev coefficients of the kernel between the top panel and the one d below it, by d."""
        xp = namespace(self.x)
        nodes, to_coefficients, _ = (like(a, self.x) for a in chebyshev_rule(self.level.nodes))
        upper = xp.exp(self.width * (nodes - 1) / 2)
        lower = xp.exp(-self.width * like(np.arange(self.level.panels), self.x))[:, None] * upper
        values = kernel._unit(upper[None, :, None], lower[:, None, :])
        return matmul(matmul(to_coefficients, values), to_coefficients.T)

    def evaluate(self, coefficients: Array, x: Array) -> Array:
        """The piecewise polynomial with these power coefficients (panel, degree) at `x`."""
        panel, place = self.locate(x)
        if on_host(x):
            runs = np.diff(np.searchsorted(panel, np.arange(self.level.panels + 1, dtype=panel.dtype)))
            return horner([np.repeat(c, runs, axis=-1) for c in np.moveaxis(coefficients, -1, 0)], place)
        return horner([c[panel] for c in coefficients.T], place)


def _panel_adder(panel: Array, panels: int) -> Callable[[Array], Array]:
    if on_host(panel):
        bounds = np.searchsorted(panel, np.arange(panels + 1, dtype=panel.dtype))
        used = np.flatnonzero(np.diff(bounds))

        def add(values: Array) -> Array:
            result = np.zeros((*values.shape[:-1], panels))
            result[..., used] = np.add.reduceat(values, bounds[used], axis=-1)
            return result

        return add
    # A scatter adds one term at a time; separate bins for short stretches bound the rounding.
    stretch = 4 * panels
    bins = panel + panels * (jnp.arange(len(panel), dtype=np.int32) // stretch)
    size = panels * -(-len(panel) // stretch)
    return lambda values: jnp.zeros(size, values.dtype).at[bins].add(values).reshape(-1, panels).sum(0)


def _from_below(blocks: Array, moments: Array) -> Array:
    """out[a] = Σ_d blocks[d] @ moments[a - d]."""
    panels, nodes = moments.shape[-2:]
    if not on_host(blocks):
        return lax.conv_general_dilated(
            moments[None],
            blocks[::-1],
            window_strides=(1,),
            padding=[(panels - 1, 0)],
            dimension_numbers=("NWC", "WOI", "NWC"),
            precision=lax.Precision.HIGHEST,
        )[0]
    result, group = np.zeros_like(moments), 16
    padded = np.concatenate([np.zeros_like(moments[..., : group - 1, :]), moments], axis=-2)
    windows = padded[..., np.arange(panels)[:, None] + np.arange(group - 1, -1, -1), :]
    windows = windows.reshape(*moments.shape[:-1], -1)
    stacked = blocks.transpose(0, 2, 1).reshape(-1, group * nodes, nodes)
    for i, block in enumerate(stacked):
        result[..., i * group :, :] += windows[..., : panels - i * group, :] @ block
    return result


def _apply(blocks: Array, moments: Array, scales: Array, alone: Array) -> Array:
    """Each panel's coefficients of the row sum. A position alone in its panel has no partner there."""
    xp = namespace(blocks)
    apart = xp.concatenate([0 * blocks[:1], blocks[1:]])
    own = xp.where(alone[..., None], 0, matmul(moments, blocks[0].T))
    above = _from_below(apart.swapaxes(1, 2), (scales[:, None] * moments)[..., ::-1, :])[..., ::-1, :]
    return scales[:, None] * (own + _from_below(apart, moments)) + above


def _attempt(
    kernel: PairKernel, x: Array, masses: Array | None, level: _Level, want_rows: bool, trusted: bool
) -> tuple[Array, Array]:
    """The row sums or their weighted total, and whether they failed the error test."""
    xp, grid = namespace(x), _Grid(x, level)
    to_powers = like(chebyshev_rule(level.nodes)[2], x)
    raw = grid.moments(masses)
    alone, moments = raw[..., 0] < 1.5, matmul(raw[..., 1:], to_powers)
    blocks = grid.blocks(kernel)
    coefficients = _apply(blocks, moments, grid.scales, alone)

    def mass(span: slice) -> Array:
        return xp.ones_like(x[span]) if masses is None else masses[..., span]

    def with_itself(span: slice) -> Array:
        """What the interpolant counts for a position paired with itself."""
        own = mass(span) * on_diagonal(kernel, x[span])
        if on_host(x) and not (alone & (raw[..., 0] > 0)).any():
            return own
        return xp.where(alone[..., grid.locate(frozen(x[span]))[0]], 0, own)

    # Against zeros a kernel is linear in its other argument, so they act as one observation.
    def split(span: slice) -> Array:
        at_zero = mass(span) * (x[span] == 0)
        return xp.stack([at_zero.sum(-1), dot(at_zero, x[span]), dot(mass(span), x[span])])

    zero_mass, zero_sum, value_sum = summed(split, x)
    positive_mass = moments[..., 0].sum(-1)
    zero, typical = share(zero_sum, zero_mass), share(value_sum - zero_sum, positive_mass)
    has_zeros = not on_host(x) or x[0] == 0
    own_total = summed(lambda span: dot(mass(span), with_itself(span)), x)
    total = (moments * coefficients).sum((-2, -1)) - own_total
    total = total + 2 * zero_mass * positive_mass * kernel._unit(zero, typical)

    def rows_at(span: Array) -> Array:
        values = x[span]
        rows = grid.evaluate(matmul(coefficients, to_powers.T), values) - with_itself(span)
        if not has_zeros:
            return rows
        partner = xp.where(values > 0, zero[..., None], typical[..., None])
        against = kernel._unit(values, partner)
        return xp.where(values > 0, rows + zero_mass[..., None] * against, positive_mass[..., None] * against)

    size = abs(frozen(blocks))
    rounding = 4 * float(np.finfo(x.dtype).eps) * size.sum((1, 2))
    omitted = size[:, -2:, :].sum((1, 2)) + size[:, :-2, -2:].sum((1, 2)) + rounding
    weights = frozen(moments[..., :1])
    error = (weights * _apply(omitted[:, None, None], weights, grid.scales, alone)).sum((-2, -1))
    failed = ~(error <= level.tolerance * total)
    if not trusted:
        failed = failed | _fails_spot_check(kernel, x, mass(slice(None)), rows_at, level.tolerance)
    return piecewise(rows_at, x) if want_rows else total, failed


def _fails_spot_check(
    kernel: PairKernel, x: Array, masses: Array, rows_at: Callable[[Array], Array], tolerance: float
) -> Array:
    """Compare a few rows with their direct sums, for features narrow enough to fall between the nodes."""
    levels = like((np.arange(_SPOT_CHECKS // 2) + 0.5) / (_SPOT_CHECKS // 2), x)
    running = [cumsum(frozen(amounts)) for amounts in (masses, masses * x)]  # typical rows, and weighty ones
    chosen = jnp.concatenate([jnp.searchsorted(sums, sums[-1] * levels) for sums in running])

    def direct(i: Array) -> Array:
        return jnp.where(jnp.arange(len(x)) == i, 0, masses * kernel._unit(x[i], x)).sum()

    exact = frozen(lax.map(jax.checkpoint(direct), chosen))
    return ~(abs(frozen(rows_at(chosen)) - exact).sum() <= 3 * tolerance * exact.sum())


def _equal_values(kernel: PairKernel, x: Array, masses: Array | None, want_rows: bool) -> Array:
    """The sums when all positive values are equal, where an interpolant could not give an exact zero."""
    xp = namespace(x)
    masses = xp.ones_like(x) if masses is None else masses
    rows: Array = 0
    for group in (x > 0, x == 0):
        inside = masses * group
        count, amount = inside.sum(-1, keepdims=True) - inside, dot(inside, x)[..., None] - inside * x
        level = frozen(xp.where(group, x, 0).max())
        mean = amount / positive(count)
        rows = rows + count * kernel._unit(x, level + (mean - frozen(mean)))
    return rows if want_rows else weighted_sum(rows, masses)


def _solve(kernel: PairKernel, x: Array, masses: Array | None, want_rows: bool, trusted: bool) -> Array:
    xp = namespace(x)

    def settle(levels: list[_Level], result: Array, failed: Array) -> Array:
        """Keep what passed; get the rest from the next level."""

        def retry() -> Array:
            if levels:
                better, still = _attempt(kernel, x, masses, levels[0], want_rows, trusted)
                better = settle(levels[1:], better, still & failed)
            elif len(x) * (len(x) - 1) // 2 <= MAX_EVALUATIONS:
                better = (rotation_rows if want_rows else rotation_total)(kernel, x, masses)
            else:
                better = xp.full_like(result, np.nan)
            return xp.where(failed[..., None] if want_rows else failed, better, result)

        return if_any(failed, retry, lambda: result)

    first, *finer = _levels(x)
    result, failed = _attempt(kernel, x, masses, first, want_rows, trusted)
    grid = _Grid(x, first)
    equal = grid.top == grid.bottom
    result = if_any(
        equal, lambda: xp.where(equal, _equal_values(kernel, x, masses, want_rows), result), lambda: result
    )
    return settle(finer, result, failed & ~equal)


def interpolated(kernel: PairKernel, sample: Sample, *, want_rows: bool, trusted: bool) -> Array:
    """Row sums, or their weighted total. NumPy input must be sorted.

    NaN where the error test fails and the direct sum is past the work limit. A kernel that is not
    `trusted` to be smooth is also spot-checked; that needs JAX input.
    """
    solve = functools.partial(_solve, kernel, want_rows=want_rows, trusted=trusted)
    x, masses = sample.x, sample.masses
    if not on_host(x):
        return rowwise(solve, x, masses)
    if x.ndim == 1:
        return solve(x, masses)
    return np.stack([solve(row, None if masses is None else masses[i]) for i, row in enumerate(x)])
