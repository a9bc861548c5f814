"""Smooth pair kernels in linear time, with a checked error.

The range of log x is cut into equal panels, and on each pair of panels the kernel is
replaced by its Chebyshev interpolant. The data then enter only through a few moments
per panel. By homogeneity a block depends on the distance between its panels alone, up
to scale, so the blocks act as a convolution.

The last Chebyshev coefficients of each block, weighted by the mass that meets there,
estimate the error. Where that is too large the panels are refined, and in the end the
pairs are summed directly.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import add_up, cumsum, dot, matmul
from npri_jax._numerics.backend import (
    Array,
    cast_like,
    is_double,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._numerics.control import if_any
from npri_jax._numerics.elementary import or_one, quotient
from npri_jax._numerics.quadrature import chebyshev_rule
from npri_jax._numerics.spans import build_by_spans
from npri_jax._run.thresholds import items_per_step, panel_levels
from npri_jax._samples.sample import Sample, each_row, weighted_sum
from npri_jax._shortcuts.direct import all_pairs
from npri_jax._shortcuts.pair_forms import PairForm
from npri_jax._shortcuts.panels import (
    LogPanels,
    PanelSums,
    ScatteredPanels,
    SortedPanels,
)
from npri_jax._shortcuts.rotations import distinct_rows
from npri_jax._sums.combinations import MAX_EVALUATIONS, tuple_count
from npri_jax._sums.pairs import Wanted, on_diagonal

_SPOT_CHECKS = 64


def _panels(x: Array, count: int, nodes: int, thrifty: bool = False) -> LogPanels:
    return (
        SortedPanels(x, count, nodes, thrifty)
        if on_host(x)
        else ScatteredPanels(x, count, nodes)
    )


def _blocks(function: Callable[[Array, Array], Array], panels: LogPanels) -> Array:
    """Chebyshev coefficients of a function between the panel that ends at 1 and the one
    d below, by d."""
    xp = namespace(panels.x)
    nodes, to_coefficients, _ = (
        cast_like(a, panels.x) for a in chebyshev_rule(panels.nodes)
    )
    upper = xp.exp(panels.width * (nodes - 1) / 2)
    lower = (
        xp.exp(-panels.width * cast_like(np.arange(panels.count), panels.x))[:, None]
        * upper
    )
    return matmul(
        matmul(to_coefficients, function(upper[None, :, None], lower[:, None, :])),
        to_coefficients.T,
    )


def _from_below(blocks: Array, moments: Array) -> Array:
    """out[a] = Σ_{d ≥ 1} blocks[d] @ moments[a - d]."""
    xp = namespace(blocks)
    count, nodes = moments.shape[-2:]
    group = max(32, count // 8)  # distances in one matrix product

    def shifted(values: Array, by: int) -> Array:
        return xp.concatenate([xp.zeros_like(moments[..., :by, :]), values], axis=-2)

    windows = shifted(moments, group).take(
        np.arange(count)[:, None] + np.arange(group, 0, -1), axis=-2
    )
    windows = windows.reshape(*moments.shape[:-1], -1)
    apart = (
        xp.concatenate([xp.zeros_like(blocks[:1]), blocks[1:]])
        .swapaxes(1, 2)
        .reshape(-1, group * nodes, nodes)
    )
    # XLA's CUDA compiler fails to tile a product that has these reshapes fused into it.
    if xp is not np:
        windows, apart = lax.optimization_barrier((windows, apart))
    return add_up(
        shifted(matmul(windows[..., : count - i * group, :], far), i * group)
        for i, far in enumerate(apart)
    )


def _within(blocks: Array, moments: Array, summary: PanelSums) -> Array:
    """From the same panel.

    A position that is alone there has no partner, so nothing need be subtracted.
    """
    return namespace(blocks).where(
        summary.alone[..., None], 0, matmul(moments, blocks[0].T)
    )


def _pair_total(
    blocks: Array, moments: Array, panels: LogPanels, summary: PanelSums
) -> Array:
    partners = _within(blocks, moments, summary) + 2 * _from_below(blocks, moments)
    return (panels.upper_edges[:, None] * moments * partners).sum((-2, -1))


def _attempt(
    kernel: PairForm,
    panels: LogPanels,
    masses: Array | None,
    want_rows: bool,
    trusted: bool,
) -> tuple[Array, Array]:
    """The row sums or their weighted total, and whether they failed the error test."""
    x = panels.x
    xp = namespace(panels.x)
    summary = panels.summary(masses)
    to_powers = cast_like(chebyshev_rule(panels.nodes)[2], x)
    blocks = _blocks(kernel, panels)
    moments = matmul(summary.moments, to_powers)
    total = _pair_total(blocks, moments, panels, summary) - on_diagonal(
        kernel, summary.own
    )
    if panels.has_zeros:
        # Against zeros a kernel is linear in its other argument, so they act as one
        # observation.
        positive_mass = moments[..., 0].sum(-1)
        zero = quotient(summary.zero_sum, summary.zero_mass)
        typical = quotient(weighted_sum(x, masses) - summary.zero_sum, positive_mass)
        total = total + 2 * summary.zero_mass * positive_mass * kernel(zero, typical)

    size = xp.abs(stop_gradient(blocks))
    tolerance = 3e-11 if is_double(x) else 1e-5
    tail = np.maximum.outer(*[np.arange(panels.nodes)] * 2) >= panels.nodes - 2
    omitted = matmul(
        size.reshape(panels.count, -1),
        cast_like(tail.ravel() + 4 * np.finfo(x.dtype).eps, x),
    )
    error = _pair_total(
        omitted[:, None, None], stop_gradient(moments[..., :1]), panels, summary
    )
    failed = ~(error <= tolerance * total)
    if trusted and not want_rows:
        return total, failed

    scales = panels.upper_edges[:, None]
    from_above = _from_below(blocks.swapaxes(1, 2), (scales * moments)[..., ::-1, :])[
        ..., ::-1, :
    ]
    coefficients = (
        scales * (_within(blocks, moments, summary) + _from_below(blocks, moments))
        + from_above
    )
    powers = matmul(coefficients, to_powers.T)
    with_itself = on_diagonal(kernel, cast_like(~summary.alone, x))

    def rows_at(span: slice | Array) -> Array:
        values = x[span]
        own = values if masses is None else values * masses[..., span]
        rows = panels.evaluate(powers, span) - own * panels.at(with_itself, span)
        if not panels.has_zeros:
            return rows
        against = kernel(
            values, xp.where(values > 0, zero[..., None], typical[..., None])
        )
        return xp.where(
            values > 0,
            rows + summary.zero_mass[..., None] * against,
            positive_mass[..., None] * against,
        )

    if not trusted:
        failed = failed | _fails_spot_check(kernel, x, masses, rows_at, tolerance)
    return build_by_spans(rows_at, x) if want_rows else total, failed


def _fails_spot_check(
    kernel: PairForm,
    x: Array,
    masses: Array | None,
    rows_at: Callable[[Array], Array],
    tolerance: float,
) -> Array:
    """Compare some rows with their direct sums.

    A kernel's feature may be narrow enough to fall between the nodes.
    """
    weights = jnp.ones_like(x) if masses is None else masses
    levels = cast_like((np.arange(_SPOT_CHECKS // 2) + 0.5) / (_SPOT_CHECKS // 2), x)
    # Typical rows, and weighty ones.
    running = [cumsum(stop_gradient(amounts)) for amounts in (weights, weights * x)]
    chosen = jnp.concatenate(
        [
            jnp.searchsorted(sums, sums[-1] * levels, method="scan_unrolled")
            for sums in running
        ]
    )

    def direct(i: Array) -> Array:
        return jnp.where(jnp.arange(len(x)) == i, 0, weights * kernel(x[i], x)).sum()

    exact = stop_gradient(
        lax.map(jax.checkpoint(direct), chosen, batch_size=items_per_step(len(x)))
    )
    return ~(
        jnp.abs(stop_gradient(rows_at(chosen)) - exact).sum()
        <= 3 * tolerance * exact.sum()
    )


def _equal_values(
    kernel: PairForm, x: Array, masses: Array | None, want_rows: bool
) -> Array:
    """The sums when all positive values are equal.

    An interpolant could not give an exact zero there.
    """
    xp = namespace(x)
    masses = xp.ones_like(x) if masses is None else masses
    rows = xp.zeros_like(x)
    for group in (x > 0, x == 0):
        inside = masses * group
        count = inside.sum(-1, keepdims=True) - inside
        amount = dot(inside, x)[..., None] - inside * x
        level = stop_gradient(xp.where(group, x, 0).max())
        mean = amount / or_one(count)
        rows = rows + count * kernel(x, level + (mean - stop_gradient(mean)))
    return rows if want_rows else weighted_sum(rows, masses)


def _slopes(
    kernel: PairForm, panels: LogPanels, masses: Array | None
) -> tuple[Array, Array]:
    """Row sums of ∂₁g, which is interpolated itself: a derivative of the rows would
    lose the smallest values."""
    x = panels.x
    summary = panels.summary(masses)
    to_powers = cast_like(chebyshev_rule(panels.nodes)[2], x)
    whole = slice(None)
    moments = matmul(summary.moments, to_powers)
    # Partners in the same panel and below it, then those above. The slope is
    # homogeneous of degree zero.
    both = _blocks(lambda a, b: kernel.slope(*_both_ways(a, b)), panels)
    blocks = jnp.concatenate([both[1, :0:-1].swapaxes(1, 2), both[0]])
    windows = jnp.pad(moments, ((panels.count - 1, panels.count - 1), (0, 0)))
    coefficients = lax.conv_general_dilated(
        windows[None],
        blocks[::-1],
        (1,),
        "VALID",
        dimension_numbers=("NWC", "WOI", "NWC"),
        precision="highest",
    )[0]
    one = cast_like(1.0, x)
    zero = cast_like(0.0, x)
    own = 1 if masses is None else masses
    rows = panels.evaluate(
        matmul(coefficients, to_powers.T), whole
    ) - own * kernel.slope(one, one)
    at_zero = moments[:, 0].sum() * kernel.slope(zero, one) + (
        summary.zero_mass - own
    ) * kernel.slope(zero, zero)
    size = jnp.abs(stop_gradient(blocks))
    tail = np.maximum.outer(*[np.arange(panels.nodes)] * 2) >= panels.nodes - 2
    failed = ~jnp.all(
        jnp.where(tail, size, 0)
        <= (1e-10 if is_double(x) else 1e-5) * (1 + size[:, :1, :1])
    )
    return jnp.where(
        x > 0, rows + summary.zero_mass * kernel.slope(one, zero), at_zero
    ), failed


def _both_ways(a: Array, b: Array) -> tuple[Array, Array]:
    stacked = jnp.stack(jnp.broadcast_arrays(a, b))
    return stacked, stacked[::-1]


def _at_level(
    wanted: Wanted,
    trusted: bool,
    level: tuple[int, int],
    stage: str,
    kernel: PairForm,
    x: Array,
    masses: Array | None,
) -> tuple[Array, Array]:
    """The sums on these panels, and whether they failed the error test. `stage` is
    "only", "first" or "later"."""
    xp = namespace(x)
    panels = _panels(x, *level, thrifty=stage == "first")
    want_rows = wanted != "total"
    if wanted == "slopes":
        return _slopes(kernel, panels, masses)
    result, failed = _attempt(kernel, panels, masses, want_rows, trusted)
    if stage == "later":
        return result, failed
    equal = panels.top == panels.bottom
    exact = if_any(
        equal, lambda: _equal_values(kernel, x, masses, want_rows), lambda: result
    )
    return exact if xp is np else xp.where(equal, exact, result), failed & ~equal


# Traced once for all platforms.
_traced_level = jax.jit(_at_level, static_argnums=range(4))


def _settle(
    attempts: list[Callable[[], tuple[Array, Array]]],
    last: Callable[[], Array],
    needed: Array | bool,
) -> Array:
    """The first attempt where it passes its test; elsewhere, if `needed`, the next
    ones, and then `last`."""
    if not attempts:
        return last()
    result, failed = attempts[0]()
    xp = namespace(result)
    failed = failed & needed

    def retry() -> Array:
        better = _settle(attempts[1:], last, failed)
        return xp.where(
            failed[..., None] if result.ndim > failed.ndim else failed, better, result
        )

    # Recomputed for a gradient, so that the usual case keeps no room for the rare one.
    return if_any(failed, retry if xp is np else jax.checkpoint(retry), lambda: result)


def _solve(
    kernel: PairForm,
    wanted: Wanted,
    trusted: bool,
    budget: int | None,
    x: Array,
    masses: Array | None,
) -> Array:
    xp = namespace(x)
    levels = panel_levels(len(x), is_double(x), xp is np)

    def attempt(level: int) -> tuple[Array, Array]:
        stage = "later" if level else "first" if len(levels) > 1 else "only"
        run = _at_level if xp is np else _traced_level
        return run(wanted, trusted, levels[level], stage, kernel, x, masses)

    def directly() -> Array:
        if xp is np:
            rows = distinct_rows(kernel, x, masses)
            return weighted_sum(rows, masses) if wanted == "total" else rows
        if tuple_count(len(x), 2, repeated=False) <= MAX_EVALUATIONS:
            return all_pairs(kernel, x, masses, wanted, budget)
        return cast_like(np.nan, x)

    return _settle(
        [functools.partial(attempt, level) for level in range(len(levels))],
        directly,
        True,
    )


def interpolated(
    kernel: PairForm, sample: Sample, wanted: Wanted, trusted: bool = True
) -> Array:
    """NumPy input must be sorted. NaN where the error test fails and the direct sum is
    past the work limit.

    A kernel that is not `trusted` to be smooth is also spot-checked; that needs JAX
    input.
    """
    budget = sample.budget and max(1, sample.budget * sample.length // sample.x.size)
    return each_row(functools.partial(_solve, kernel, wanted, trusted, budget), sample)
