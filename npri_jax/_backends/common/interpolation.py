"""Smooth pair kernels in linear time, with a checked error.

The range of log x is cut into equal panels, and on each pair of panels the kernel is
replaced by its Chebyshev interpolant. The data then enter only through a few moments
per panel. By homogeneity a block depends on the distance between its panels alone, up
to scale, so the blocks act as a convolution.

The last Chebyshev coefficients of each block, weighted by the mass that meets there,
estimate the error. Where that is too large the panels are refined, and in the end the
pairs are summed directly.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Integer

from npri_jax._backends.accelerator.thresholds import side_by_side
from npri_jax._backends.common.direct import all_pairs
from npri_jax._backends.common.pair_forms import PairForm
from npri_jax._backends.common.panels import (
    LogPanels,
    PanelSums,
    ScatteredPanels,
    SortedPanels,
)
from npri_jax._backends.common.thresholds import items_per_step, panel_levels
from npri_jax._backends.cpu.rotations import distinct_rows
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.last_axis import add_up, cumsum, dot, matmul
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    on_host,
    recomputed,
    stop_gradient,
)
from npri_jax._base.arrays.spans import build_by_spans
from npri_jax._base.numerics.elementary import or_one, quotient
from npri_jax._base.numerics.quadrature import chebyshev_rule
from npri_jax._core.samples.sample import Sample, each_row, weighted_sum
from npri_jax._core.sums.combinations import MAX_EVALUATIONS, tuple_count
from npri_jax._core.sums.pairs import Wanted, on_diagonal

_SPOT_CHECKS = 64
"""The rows of a user's kernel that are also summed directly."""
Stage: TypeAlias = Literal["only", "first", "later"]
"""Where an attempt stands among those on ever finer panels."""


def _panels(
    x: Float[Array, " length"], count: int, nodes: int, thrifty: bool = False
) -> LogPanels:
    if on_host(x):
        return SortedPanels(x, count, nodes, thrifty)
    return ScatteredPanels(x, count, nodes)


def _blocks(
    function: Callable[[Array, Array], Array], panels: LogPanels
) -> Float[Array, "... panels nodes nodes"]:
    """By d, a function's Chebyshev coefficients between two panels that lie d apart.

    Its first argument is in the panel that ends at 1, and its second is d panels below.
    """
    xp = namespace(panels.x)
    rule = chebyshev_rule(panels.nodes)
    nodes, to_coefficients = (cast_like(part, panels.x) for part in rule[:2])

    upper = xp.exp(panels.width * (nodes - 1) / 2)
    distances = cast_like(np.arange(panels.count), panels.x)
    lower = xp.exp(-panels.width * distances)[:, None] * upper
    values = function(upper[None, :, None], lower[:, None, :])
    return matmul(matmul(to_coefficients, values), to_coefficients.T)


def _is_of_last_degrees(nodes: int) -> Bool[np.ndarray, "nodes nodes"]:
    """A block's coefficients whose size stands for all that the series leaves out.

    Two degrees are taken, since symmetry can make every other coefficient vanish.
    """
    degrees = np.arange(nodes)
    return np.maximum.outer(degrees, degrees) >= nodes - 2


def _from_below(
    blocks: Float[Array, "panels nodes nodes"],
    moments: Float[Array, "*batch panels nodes"],
) -> Float[Array, "*batch panels nodes"]:
    """out[a] = Σ_{d ≥ 1} blocks[d] @ moments[a - d].

    This convolution is done as a few matrix products, each for one group of distances.
    """
    xp = namespace(blocks)
    count, nodes = moments.shape[-2:]
    group = max(32, count // 8)

    def moved_up(
        values: Float[Array, "*batch _ nodes"], by: int
    ) -> Float[Array, "*batch _ nodes"]:
        """With so many empty panels put below."""
        return xp.concatenate([xp.zeros_like(moments[..., :by, :]), values], axis=-2)

    # Row a of `windows` has the moments of the panels a, a - 1, .. side by side.
    going_down = np.arange(count)[:, None] + np.arange(group, 0, -1)
    windows = moved_up(moments, group).take(going_down, axis=-2)
    windows = windows.reshape(*moments.shape[:-1], -1)

    # Each group's blocks are stacked to match. Distance 0 is left to `_within`.
    apart = xp.concatenate([xp.zeros_like(blocks[:1]), blocks[1:]])
    by_group = apart.swapaxes(1, 2).reshape(-1, group * nodes, nodes)

    # XLA's CUDA compiler fails to tile a product that has these reshapes fused into it.
    if xp is not np:
        windows, by_group = lax.optimization_barrier((windows, by_group))
    return add_up(
        moved_up(matmul(windows[..., : count - i * group, :], stacked), i * group)
        for i, stacked in enumerate(by_group)
    )


def _within(
    blocks: Float[Array, "panels nodes nodes"],
    moments: Float[Array, "*batch panels nodes"],
    summary: PanelSums,
) -> Float[Array, "*batch panels nodes"]:
    """From the same panel.

    A position that is alone there has no partner, so nothing need be subtracted.
    """
    from_own_panel = matmul(moments, blocks[0].T)
    return namespace(blocks).where(summary.alone[..., None], 0, from_own_panel)


def _pair_total(
    blocks: Float[Array, "panels nodes nodes"],
    moments: Float[Array, "*batch panels nodes"],
    panels: LogPanels,
    summary: PanelSums,
) -> Float[Array, "*batch"]:
    """Over ordered pairs. A block is for a panel that ends at 1, so its edge scales
    it."""
    partners = _within(blocks, moments, summary) + 2 * _from_below(blocks, moments)
    return (panels.upper_edges[:, None] * moments * partners).sum((-2, -1))


def _error_estimate(
    blocks: Float[Array, "panels nodes nodes"],
    moments: Float[Array, "*batch panels nodes"],
    panels: LogPanels,
    summary: PanelSums,
) -> Float[Array, "*batch"]:
    """Of `_pair_total`: each block's error, times the mass of the pairs that meet
    there."""
    x = panels.x
    sizes = namespace(x).abs(stop_gradient(blocks)).reshape(panels.count, -1)
    # The last coefficients count whole, and all of them count by their rounding.
    factors = _is_of_last_degrees(panels.nodes).ravel() + 4 * np.finfo(x.dtype).eps
    by_distance = matmul(sizes, cast_like(factors, x))
    masses = stop_gradient(moments[..., :1])
    return _pair_total(by_distance[:, None, None], masses, panels, summary)


def _row_series(
    blocks: Float[Array, "panels nodes nodes"],
    moments: Float[Array, "*batch panels nodes"],
    panels: LogPanels,
    summary: PanelSums,
) -> Float[Array, "*batch panels nodes"]:
    """On each panel, the Chebyshev series of a value's sum over all its partners."""
    scales = panels.upper_edges[:, None]
    # Partners above are partners below, once the panels are reversed. The upper member
    # of a pair sets its scale.
    reversed_moments = (scales * moments)[..., ::-1, :]
    from_above = _from_below(blocks.swapaxes(1, 2), reversed_moments)[..., ::-1, :]
    from_others = _within(blocks, moments, summary) + _from_below(blocks, moments)
    return scales * from_others + from_above


def _attempt(
    kernel: PairForm,
    panels: LogPanels,
    masses: Float[Array, "*batch length"] | None,
    want_rows: bool,
    trusted: bool,
) -> tuple[Float[Array, "..."], Bool[Array, "*batch"]]:
    """The row sums or their weighted total, and whether they failed the error test."""
    x = panels.x
    xp = namespace(x)
    summary = panels.summary(masses)
    to_powers = cast_like(chebyshev_rule(panels.nodes)[2], x)
    blocks = _blocks(kernel, panels)
    moments = matmul(summary.moments, to_powers)  # of the Chebyshev polynomials

    with_own_pairs = _pair_total(blocks, moments, panels, summary)
    total = with_own_pairs - on_diagonal(kernel, summary.own)
    if panels.has_zeros:
        # Against zeros a kernel is linear in its other argument. So the zeros act as
        # one observation, and so do the positive values, at their mean.
        positive_mass = moments[..., 0].sum(-1)
        zero = quotient(summary.zero_sum, summary.zero_mass)
        typical = quotient(weighted_sum(x, masses) - summary.zero_sum, positive_mass)
        total = total + 2 * summary.zero_mass * positive_mass * kernel(zero, typical)

    # The manual promises 1e-10, and the error is only estimated.
    tolerance = 3e-11 if is_double(x) else 1e-5
    error = _error_estimate(blocks, moments, panels, summary)
    failed = ~(error <= tolerance * total)  # a NaN fails too
    if trusted and not want_rows:
        return total, failed

    powers = matmul(_row_series(blocks, moments, panels, summary), to_powers.T)
    with_itself = on_diagonal(kernel, cast_like(~summary.alone, x))

    def rows_at(
        span: slice | Integer[Array, " chosen"],
    ) -> Float[Array, "*batch chosen"]:
        values = x[span]
        own = values if masses is None else values * masses[..., span]
        rows = panels.evaluate(powers, span) - own * panels.at(with_itself, span)
        if not panels.has_zeros:
            return rows
        is_positive = values > 0
        partner = xp.where(is_positive, zero[..., None], typical[..., None])
        against = kernel(values, partner)
        if_positive = rows + summary.zero_mass[..., None] * against
        return xp.where(is_positive, if_positive, positive_mass[..., None] * against)

    if not trusted:
        failed = failed | _fails_spot_check(kernel, x, masses, rows_at, tolerance)
    result = build_by_spans(rows_at, x) if want_rows else total
    return result, failed


def _fails_spot_check(
    kernel: PairForm,
    x: Float[Array, " length"],
    masses: Float[Array, " length"] | None,
    rows_at: Callable[[Array], Array],
    tolerance: float,
) -> Bool[Array, ""]:
    """Compare some rows with their direct sums.

    A kernel's feature may be narrow enough to fall between the nodes.
    """
    weights = jnp.ones_like(x) if masses is None else masses
    half = _SPOT_CHECKS // 2
    levels = cast_like((np.arange(half) + 0.5) / half, x)

    def spread_over(amounts: Float[Array, " length"]) -> Integer[Array, " half"]:
        """Positions at even steps of the running sum."""
        running = cumsum(stop_gradient(amounts))
        return jnp.searchsorted(running, running[-1] * levels, method="scan_unrolled")

    # Half of the rows are typical ones, and half are those that hold the amount.
    chosen = jnp.concatenate([spread_over(weights), spread_over(weights * x)])

    @jax.checkpoint
    def direct(i: Integer[Array, ""]) -> Float[Array, ""]:
        return jnp.where(jnp.arange(len(x)) == i, 0, weights * kernel(x[i], x)).sum()

    exact = stop_gradient(lax.map(direct, chosen, batch_size=items_per_step(len(x))))
    error = jnp.abs(stop_gradient(rows_at(chosen)) - exact).sum()
    return ~(error <= 3 * tolerance * exact.sum())


def _equal_values(
    kernel: PairForm,
    x: Float[Array, " length"],
    masses: Float[Array, "*batch length"] | None,
    want_rows: bool,
) -> Float[Array, "..."]:
    """The sums when all positive values are equal.

    An interpolant could not give an exact zero there.
    """
    xp = namespace(x)
    masses = xp.ones_like(x) if masses is None else masses
    rows = xp.zeros_like(x)
    for is_partner in (x > 0, x == 0):
        inside = masses * is_partner
        mass_of_others = inside.sum(-1, keepdims=True) - inside
        amount_of_others = dot(inside, x)[..., None] - inside * x
        mean = amount_of_others / or_one(mass_of_others)
        # The partners' exact value, with the gradient of their mean.
        level = stop_gradient(xp.where(is_partner, x, 0).max())
        partner = level + (mean - stop_gradient(mean))
        rows = rows + mass_of_others * kernel(x, partner)
    return rows if want_rows else weighted_sum(rows, masses)


def _slopes(
    kernel: PairForm, panels: LogPanels, masses: Float[Array, " length"] | None
) -> tuple[Float[Array, " length"], Bool[Array, ""]]:
    """Row sums of ∂₁g, and whether they failed the error test.

    The slope is interpolated itself, since a derivative of the rows' series would lose
    the smallest values. It is homogeneous of degree zero, so no block needs a scale.
    """
    x = panels.x
    summary = panels.summary(masses)
    to_powers = cast_like(chebyshev_rule(panels.nodes)[2], x)
    moments = matmul(summary.moments, to_powers)

    # The slope is not symmetric, so partners above need blocks of their own. Together
    # the blocks run from the farthest partner above to the farthest below.
    of_upper, of_lower = _blocks(lambda a, b: kernel.slope(*_both_ways(a, b)), panels)
    blocks = jnp.concatenate([of_lower[:0:-1].swapaxes(1, 2), of_upper])
    margin = panels.count - 1
    windows = jnp.pad(moments, ((margin, margin), (0, 0)))
    (series,) = lax.conv_general_dilated(
        windows[None],
        blocks[::-1],
        (1,),
        "VALID",
        dimension_numbers=("NWC", "WOI", "NWC"),
        precision="highest",
    )

    one = cast_like(1.0, x)
    zero = cast_like(0.0, x)
    own = 1 if masses is None else masses
    with_positives = panels.evaluate(matmul(series, to_powers.T), slice(None))
    with_others = with_positives - own * kernel.slope(one, one)
    if_positive = with_others + summary.zero_mass * kernel.slope(one, zero)

    positive_mass = moments[:, 0].sum()
    with_other_zeros = (summary.zero_mass - own) * kernel.slope(zero, zero)
    if_zero = positive_mass * kernel.slope(zero, one) + with_other_zeros

    sizes = jnp.abs(stop_gradient(blocks))
    omitted = jnp.where(_is_of_last_degrees(panels.nodes), sizes, 0)
    tolerance = 1e-10 if is_double(x) else 1e-5
    failed = ~jnp.all(omitted <= tolerance * (1 + sizes[:, :1, :1]))
    return jnp.where(x > 0, if_positive, if_zero), failed


def _both_ways(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> tuple[Float[Array, "2 ..."], Float[Array, "2 ..."]]:
    stacked = jnp.stack(jnp.broadcast_arrays(a, b))
    return stacked, stacked[::-1]


def _at_level(
    wanted: Wanted,
    trusted: bool,
    level: tuple[int, int],
    stage: Stage,
    kernel: PairForm,
    x: Float[Array, " length"],
    masses: Float[Array, "*batch length"] | None,
) -> tuple[Float[Array, "..."], Bool[Array, "*batch"]]:
    """The sums on these panels, and whether they failed the error test."""
    xp = namespace(x)
    panels = _panels(x, *level, thrifty=stage == "first")
    want_rows = wanted != "total"
    if wanted == "slopes":
        return _slopes(kernel, panels, masses)
    result, failed = _attempt(kernel, panels, masses, want_rows, trusted)
    if stage == "later":
        return result, failed

    def of_equal_values() -> Float[Array, "..."]:
        return _equal_values(kernel, x, masses, want_rows)

    are_equal = panels.top == panels.bottom
    exact = if_any(are_equal, of_equal_values, lambda: result)
    if xp is not np:
        # Under vmap, the branch is taken for all the samples if any needs it.
        exact = xp.where(are_equal, exact, result)
    return exact, failed & ~are_equal


# The value and the gradient of one program share its traces.
_traced_level = jax.jit(_at_level, static_argnums=range(4))


def _settle(
    attempts: list[Callable[[], tuple[Array, Array]]],
    last: Callable[[], Array],
    needed: Bool[Array, "*batch"] | bool,
) -> Float[Array, "..."]:
    """For each resample, the first of the attempts that passes its test, or else
    `last`.

    Only the resamples that are still `needed` can cause a further attempt.
    """
    if not attempts:
        return last()
    result, failed = attempts[0]()
    xp = namespace(result)
    failed = failed & needed

    def retry() -> Float[Array, "..."]:
        better = _settle(attempts[1:], last, failed)
        has_rows = result.ndim > failed.ndim
        return xp.where(failed[..., None] if has_rows else failed, better, result)

    # Recomputed for a gradient, so that the usual case keeps no room for the rare one.
    return if_any(failed, recomputed(retry, xp), lambda: result)


def _solve(
    kernel: PairForm,
    wanted: Wanted,
    trusted: bool,
    x: Float[Array, " length"],
    masses: Float[Array, "*batch length"] | None,
) -> Float[Array, "..."]:
    """The sums of one sample, on ever finer panels and at last directly."""
    xp = namespace(x)
    levels = panel_levels(len(x), is_double(x))
    if xp is not np and len(levels) > 2:
        # XLA must compile each, and so takes only the coarsest and the finest.
        levels = [levels[0], levels[-1]]

    opening: Stage = "first" if len(levels) > 1 else "only"

    def attempt(level: int) -> tuple[Float[Array, "..."], Bool[Array, "*batch"]]:
        stage = opening if level == 0 else "later"
        run = _at_level if xp is np else _traced_level
        return run(wanted, trusted, levels[level], stage, kernel, x, masses)

    def directly() -> Float[Array, "..."]:
        if xp is np:
            rows = distinct_rows(kernel, x, masses)
            return weighted_sum(rows, masses) if wanted == "total" else rows
        if tuple_count(len(x), 2, repeated=False) <= MAX_EVALUATIONS:
            return all_pairs(kernel, x, masses, wanted)
        return cast_like(np.nan, x)

    attempts: list[Callable[[], tuple[Array, Array]]] = [
        functools.partial(attempt, level) for level in range(len(levels))
    ]
    return _settle(attempts, directly, needed=True)


def interpolated(
    kernel: PairForm, sample: Sample, wanted: Wanted, trusted: bool = True
) -> Float[Array, "..."]:
    """A sample's sums over pairs. NumPy input must be sorted.

    The result is NaN where the error test fails and the direct sum is past the limit on
    work. A kernel that is not `trusted` to be smooth is also spot-checked, which needs
    JAX input.
    """
    solve = functools.partial(_solve, kernel, wanted, trusted)
    if on_host(sample.x):
        return each_row(solve, sample)
    with side_by_side(sample.x.size // sample.length):
        return each_row(solve, sample)
