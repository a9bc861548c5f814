"""Smooth pair kernels in linear time, with a checked error.

The range of log x is cut into equal panels, and on each pair of panels the kernel is replaced by its
Chebyshev interpolant. The data then enter only through a few moments per panel. By homogeneity a block
depends on the distance between its panels alone, up to scale, so the blocks act as a convolution.

The last Chebyshev coefficients of each block, weighted by the mass that meets there, estimate the
error. Where that is too large the panels are refined, and in the end the pairs are summed directly.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import add_up, cumsum, dot, matmul, piecewise
from npri_jax._numerics.backend import Array, frozen, if_any, is_double, like, namespace, on_host
from npri_jax._numerics.elementary import or_one, quotient
from npri_jax._numerics.quadrature import chebyshev_rule
from npri_jax._samples.sample import Sample, each_row, weighted_sum
from npri_jax._sums.combinations import MAX_EVALUATIONS, tuple_count
from npri_jax._sums.pairs import Pairwise, on_diagonal
from npri_jax._sums.panels import LogPanels, ScatteredPanels, SortedPanels, Summary
from npri_jax._sums.rotations import distinct_rows, rotation_rows, rotation_total

_SPOT_CHECKS = 64


def _levels(x: Array) -> list[Callable[[], LogPanels]]:
    """Ever finer panels, as far as they are cheaper than the direct sum."""
    sizes = [(64, 12), (256, 16), (1024, 16)] if is_double(x) else [(64, 7), (256, 8), (1024, 8)]
    sizes = [size for size in sizes if size[0] <= max(64, len(x) // 8)]
    if on_host(x):
        return [functools.partial(SortedPanels, x, *size, thrifty=size == sizes[0] != sizes[-1]) for size in sizes]
    return [functools.partial(ScatteredPanels, x, *size) for size in sizes]


def _blocks(kernel: Pairwise, panels: LogPanels) -> Array:
    """Chebyshev coefficients of the kernel between the panel that ends at 1 and the one d below, by d."""
    xp = namespace(panels.x)
    nodes, to_coefficients, _ = (like(a, panels.x) for a in chebyshev_rule(panels.nodes))
    upper = xp.exp(panels.width * (nodes - 1) / 2)
    lower = xp.exp(-panels.width * like(np.arange(panels.count), panels.x))[:, None] * upper
    values = kernel(upper[None, :, None], lower[:, None, :])
    return matmul(matmul(to_coefficients, values), to_coefficients.T)


def _from_below(blocks: Array, moments: Array) -> Array:
    """out[a] = Σ_{d ≥ 1} blocks[d] @ moments[a - d]."""
    xp, (count, nodes) = namespace(blocks), moments.shape[-2:]
    group = max(32, count // 8)  # distances in one matrix product

    def shifted(values: Array, by: int) -> Array:
        return xp.concatenate([xp.zeros_like(moments[..., :by, :]), values], axis=-2)

    windows = shifted(moments, group).take(np.arange(count)[:, None] + np.arange(group, 0, -1), axis=-2)
    windows = windows.reshape(*moments.shape[:-1], -1)
    apart = xp.concatenate([xp.zeros_like(blocks[:1]), blocks[1:]]).swapaxes(1, 2).reshape(-1, group * nodes, nodes)
    return add_up(shifted(matmul(windows[..., : count - i * group, :], far), i * group) for i, far in enumerate(apart))


def _within(blocks: Array, moments: Array, summary: Summary) -> Array:
    """From the same panel. A position that is alone there has no partner, so nothing need be subtracted."""
    return namespace(blocks).where(summary.alone[..., None], 0, matmul(moments, blocks[0].T))


def _pair_total(blocks: Array, moments: Array, panels: LogPanels, summary: Summary) -> Array:
    partners = _within(blocks, moments, summary) + 2 * _from_below(blocks, moments)
    return (panels.upper_edges[:, None] * moments * partners).sum((-2, -1))


def _attempt(
    kernel: Pairwise, panels: LogPanels, masses: Array | None, want_rows: bool, trusted: bool
) -> tuple[Array, Array]:
    """The row sums or their weighted total, and whether they failed the error test."""
    x, xp, summary = panels.x, namespace(panels.x), panels.summary(masses)
    to_powers, blocks = like(chebyshev_rule(panels.nodes)[2], x), _blocks(kernel, panels)
    moments = matmul(summary.moments, to_powers)
    total = _pair_total(blocks, moments, panels, summary) - on_diagonal(kernel, summary.own)
    if panels.has_zeros:
        # Against zeros a kernel is linear in its other argument, so they act as one observation.
        positive_mass = moments[..., 0].sum(-1)
        zero = quotient(summary.zero_sum, summary.zero_mass)
        typical = quotient(weighted_sum(x, masses) - summary.zero_sum, positive_mass)
        total = total + 2 * summary.zero_mass * positive_mass * kernel(zero, typical)

    size, tolerance = xp.abs(frozen(blocks)), 3e-11 if is_double(x) else 1e-5
    tail = np.maximum.outer(*[np.arange(panels.nodes)] * 2) >= panels.nodes - 2
    omitted = matmul(size.reshape(panels.count, -1), like(tail.ravel() + 4 * np.finfo(x.dtype).eps, x))
    error = _pair_total(omitted[:, None, None], frozen(moments[..., :1]), panels, summary)
    failed = ~(error <= tolerance * total)
    if trusted and not want_rows:
        return total, failed

    scales = panels.upper_edges[:, None]
    from_above = _from_below(blocks.swapaxes(1, 2), (scales * moments)[..., ::-1, :])[..., ::-1, :]
    coefficients = scales * (_within(blocks, moments, summary) + _from_below(blocks, moments)) + from_above
    powers, with_itself = matmul(coefficients, to_powers.T), on_diagonal(kernel, like(~summary.alone, x))

    def rows_at(span: slice | Array) -> Array:
        values = x[span]
        own = values if masses is None else values * masses[..., span]
        rows = panels.evaluate(powers, span) - own * panels.at(with_itself, span)
        if not panels.has_zeros:
            return rows
        against = kernel(values, xp.where(values > 0, zero[..., None], typical[..., None]))
        return xp.where(values > 0, rows + summary.zero_mass[..., None] * against, positive_mass[..., None] * against)

    if not trusted:
        failed = failed | _fails_spot_check(kernel, x, masses, rows_at, tolerance)
    return piecewise(rows_at, x) if want_rows else total, failed


def _fails_spot_check(
    kernel: Pairwise, x: Array, masses: Array | None, rows_at: Callable[[Array], Array], tolerance: float
) -> Array:
    """Compare some rows with their direct sums, for features narrow enough to fall between the nodes."""
    weights = jnp.ones_like(x) if masses is None else masses
    levels = like((np.arange(_SPOT_CHECKS // 2) + 0.5) / (_SPOT_CHECKS // 2), x)
    running = [cumsum(frozen(amounts)) for amounts in (weights, weights * x)]  # typical rows, and weighty ones
    chosen = jnp.concatenate([jnp.searchsorted(sums, sums[-1] * levels) for sums in running])

    def direct(i: Array) -> Array:
        return jnp.where(jnp.arange(len(x)) == i, 0, weights * kernel(x[i], x)).sum()

    exact = frozen(lax.map(jax.checkpoint(direct), chosen))
    return ~(jnp.abs(frozen(rows_at(chosen)) - exact).sum() <= 3 * tolerance * exact.sum())


def _equal_values(kernel: Pairwise, x: Array, masses: Array | None, want_rows: bool) -> Array:
    """The sums when all positive values are equal, where an interpolant could not give an exact zero."""
    xp = namespace(x)
    masses = xp.ones_like(x) if masses is None else masses
    rows = xp.zeros_like(x)
    for group in (x > 0, x == 0):
        inside = masses * group
        count, amount = inside.sum(-1, keepdims=True) - inside, dot(inside, x)[..., None] - inside * x
        level = frozen(xp.where(group, x, 0).max())
        mean = amount / or_one(count)
        rows = rows + count * kernel(x, level + (mean - frozen(mean)))
    return rows if want_rows else weighted_sum(rows, masses)


def _settle(
    kernel: Pairwise,
    x: Array,
    masses: Array | None,
    want_rows: bool,
    trusted: bool,
    level: int,
    tried: tuple[Array, Array],
) -> Array:
    """Keep what passed in `tried`, a result and where it failed; get the rest from `level` on."""
    xp, levels, (result, failed) = namespace(x), _levels(x), tried

    def retry() -> Array:
        if level < len(levels):
            better, still = _attempt(kernel, levels[level](), masses, want_rows, trusted)
            better = _settle(kernel, x, masses, want_rows, trusted, level + 1, (better, still & failed))
        elif xp is np:
            rows = distinct_rows(kernel, x, masses)
            better = rows if want_rows else weighted_sum(rows, masses)
        elif tuple_count(len(x), 2, repeated=False) <= MAX_EVALUATIONS:
            better = (rotation_rows if want_rows else rotation_total)(kernel, x, masses)
        else:
            better = xp.full_like(result, np.nan)
        return xp.where(failed[..., None] if want_rows else failed, better, result)

    # Recomputed for a gradient, so that the usual case keeps no room for the rare one.
    return if_any(failed, retry if xp is np else jax.checkpoint(retry), lambda: result)


def _solve(kernel: Pairwise, x: Array, masses: Array | None, want_rows: bool, trusted: bool) -> Array:
    xp, panels = namespace(x), _levels(x)[0]()
    attempt, failed = _attempt(kernel, panels, masses, want_rows, trusted)
    equal = panels.top == panels.bottom
    result = if_any(
        equal, lambda: xp.where(equal, _equal_values(kernel, x, masses, want_rows), attempt), lambda: attempt
    )
    return _settle(kernel, x, masses, want_rows, trusted, 1, (result, failed & ~equal))


def interpolated(kernel: Pairwise, sample: Sample, *, want_rows: bool, trusted: bool) -> Array:
    """Row sums, or their weighted total. NumPy input must be sorted.

    NaN where the error test fails and the direct sum is past the work limit. A kernel that is not
    `trusted` to be smooth is also spot-checked; that needs JAX input.
    """
    solve = functools.partial(_solve, kernel, want_rows=want_rows, trusted=trusted)
    return each_row(solve, sample)
