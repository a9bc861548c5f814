"""The library's jobs in plain JAX, as tersely as a user could write them well.

They check no input, scale nothing, and take no care over ties. Samples lie along the
last axis.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum
from scipy import special

OfRows = Callable[..., Array]

# ---- Estimates


def _ranks(x: Array) -> Array:
    return jnp.arange(x.shape[-1], dtype=x.dtype)


def gini(x: Array) -> Array:
    n = x.shape[-1]
    balances = 2 * _ranks(x) - (n - 1)
    return (jnp.sort(x) * balances).sum(-1) / ((n - 1) * x.sum(-1))


def gini_by_pairs(x: Array) -> Array:
    return by_pairs(lambda a, b: jnp.abs(a - b), x)


def range_of_three(x: Array) -> Array:
    """`MthGini(3)`: a rank is the greatest of three so often, less the least."""
    n = x.shape[-1]
    below = _ranks(x)
    above = n - 1 - below
    multiples = (below * (below - 1) - above * (above - 1)) / (2 * special.comb(n, 3))
    return (jnp.sort(x) * multiples.astype(x.dtype)).sum(-1) / (3 * x.mean(-1))


def _share(ordered: Array, low: float, high: float) -> Array:
    n = ordered.shape[-1]
    edges = jnp.clip(jnp.arange(n + 1, dtype=ordered.dtype), low * n, high * n)
    return (ordered * jnp.diff(edges)).sum(-1)


def palma(x: Array) -> Array:
    ordered = jnp.sort(x)
    return _share(ordered, 0.9, 1) / _share(ordered, 0, 0.4)


def decile_ratio(x: Array) -> Array:
    n = x.shape[-1]
    ordered = jnp.sort(x)
    return ordered[..., -(-9 * n // 10) - 1] / ordered[..., -(-n // 10) - 1]


def concentration(x: Array, ranks: Array) -> Array:
    n = x.shape[-1]
    ordered = jnp.take_along_axis(x, jnp.argsort(ranks), -1)
    return (ordered * (2 * _ranks(x) - (n - 1))).sum(-1) / ((n - 1) * x.sum(-1))


def _row_sums(kernel: OfRows, x: Array) -> Array:
    return kernel(x[..., :, None], x[..., None, :]).sum(-1) - kernel(x, x)


def by_pairs(kernel: OfRows, x: Array) -> Array:
    return _row_sums(kernel, x).sum(-1) / (2 * (x.shape[-1] - 1) * x.sum(-1))


def scv_kernel(a: Array, b: Array) -> Array:
    return (a - b) ** 2 / (a + b)


def shannon_kernel(a: Array, b: Array) -> Array:
    return -(a * jnp.log2(a / (a + b)) + b * jnp.log2(b / (a + b)))


def power_kernel(a: Array, b: Array) -> Array:
    """Of `Power(1.7)`."""
    return (a**1.7 + b**1.7) * (a + b) ** -0.7


def indicator_kernel(a: Array, b: Array) -> Array:
    """Of `Indicator(0.3)`."""
    return jnp.where(jnp.minimum(a, b) <= 0.3 * (a + b), (a + b) / 2, 0)


scv = functools.partial(by_pairs, scv_kernel)


def _ratios(x: Array) -> Array:
    return x / x.mean(-1, keepdims=True)


def theil(x: Array) -> Array:
    r = _ratios(x)
    return (r * jnp.log(r)).mean(-1)


def atkinson(x: Array) -> Array:
    """With an aversion of 2."""
    return 1 - 1 / (1 / _ratios(x)).mean(-1)


def hoover(x: Array) -> Array:
    return jnp.abs(_ratios(x) - 1).mean(-1) / 2


# ---- Weights and masks


def weighted_gini(x: Array, weights: Array) -> Array:
    order = jnp.argsort(x)
    x, weights = (jnp.take_along_axis(a, order, -1) for a in (x, weights))
    through = jnp.cumsum(weights, -1)
    mass = through[..., -1]
    balances = 2 * through - weights - mass[..., None]
    pairs = mass**2 - (weights**2).sum(-1)
    return (weights * x * balances).sum(-1) * mass / (pairs * (weights * x).sum(-1))


def weighted_theil(x: Array, weights: Array) -> Array:
    masses = weights / weights.sum(-1, keepdims=True)
    r = x / (masses * x).sum(-1, keepdims=True)
    return (masses * r * jnp.log(r)).sum(-1)


def masked_gini(x: Array, mask: Array) -> Array:
    n = mask.sum(-1, keepdims=True).astype(x.dtype)
    ordered = jnp.where(_ranks(x) < n, jnp.sort(jnp.where(mask, x, np.inf)), 0)
    distances = (ordered * (2 * _ranks(x) - (n - 1))).sum(-1)
    return distances / ((n[..., 0] - 1) * ordered.sum(-1))


# ---- Standard errors


def _gini_row_sums(ordered: Array) -> Array:
    # XLA 0.12 fails to compile a scan that is fused with a slice of its last element.
    running = jax.lax.optimization_barrier(jnp.cumsum(ordered, -1))
    balances = 2 * _ranks(ordered) + 2 - ordered.shape[-1]
    return ordered * balances + running[..., -1:] - 2 * running


def _jackknife(deleted: Array) -> Array:
    return jnp.sqrt((deleted.shape[-1] - 1) * deleted.var(-1))


def _of_influences(influences: Array) -> Array:
    return jnp.sqrt(influences.var(-1) / (influences.shape[-1] - 1))


def _pair_error(rows: Array, x: Array, method: str) -> Array:
    n = x.shape[-1]
    pairs = rows.sum(-1, keepdims=True)
    amount = x.sum(-1, keepdims=True)
    if method == "jackknife":
        return _jackknife((pairs - 2 * rows) / (2 * (n - 2) * (amount - x)))
    return _of_influences((rows - pairs * x / (2 * amount)) * n / ((n - 1) * amount))


def gini_error(x: Array, method: str) -> Array:
    ordered = jnp.sort(x)
    return _pair_error(_gini_row_sums(ordered), ordered, method)


def scv_error(x: Array, method: str) -> Array:
    return _pair_error(_row_sums(scv_kernel, x), x, method)


def theil_error(x: Array, method: str) -> Array:
    n = x.shape[-1]
    r = _ratios(x)
    terms = r * jnp.log(r)
    total = terms.sum(-1, keepdims=True)
    if method == "jackknife":
        return _jackknife((total - terms) / (n - r) - jnp.log((n - r) / (n - 1)))
    return _of_influences(terms - r * (total / n + 1))


def palma_error(x: Array, method: str) -> Array:
    """For an n that is a multiple of 10, so that each cut falls between two values."""
    n = x.shape[-1]
    ordered = jnp.sort(x)
    top = _share(ordered, 0.9, 1)[..., None]
    bottom = _share(ordered, 0, 0.4)[..., None]

    def beside(tenths: int) -> tuple[Array, Array]:
        cut = tenths * n // 10
        return ordered[..., cut - 1, None], ordered[..., cut, None]

    if method == "delta":
        high, low = (sum(beside(tenths)) / 2 for tenths in (9, 4))
        on_top = jnp.maximum(ordered, high) - 0.9 * high
        on_bottom = jnp.minimum(ordered, low) - 0.6 * low
        return _of_influences((on_top - top / bottom * on_bottom) * n / bottom)

    def fall_below(tenths: int) -> Array:
        last, following = beside(tenths)
        fraction = tenths / 10
        return jnp.minimum(ordered - (1 - fraction) * following, fraction * last)

    return _jackknife((top - ordered + fall_below(9)) / (bottom - fall_below(4)))


# ---- Groups


def _group_ratios(x: Array, ids: Array, count: int) -> tuple[Array, Array]:
    sizes = segment_sum(jnp.ones_like(x), ids, count)
    return x * (sizes / segment_sum(x, ids, count))[ids], sizes


def group_theil(x: Array, ids: Array, count: int) -> Array:
    """In one pass. Its two terms cancel, which loses the digits of a small index."""
    sizes = segment_sum(jnp.ones_like(x), ids, count)
    amounts = segment_sum(x, ids, count)
    return segment_sum(x * jnp.log(x), ids, count) / amounts - jnp.log(amounts / sizes)


def centred_group_theil(x: Array, ids: Array, count: int) -> Array:
    """About each group's mean, as the library's is."""
    r, sizes = _group_ratios(x, ids, count)
    return segment_sum(r * jnp.log(r), ids, count) / sizes


def group_hoover(x: Array, ids: Array, count: int) -> Array:
    r, sizes = _group_ratios(x, ids, count)
    return segment_sum(jnp.abs(r - 1), ids, count) / (2 * sizes)


def group_theil_error(x: Array, ids: Array, count: int, method: str) -> Array:
    r, sizes = _group_ratios(x, ids, count)
    terms = r * jnp.log(r)
    total = segment_sum(terms, ids, count)[ids]
    n = sizes[ids]
    if method == "jackknife":
        deleted = (total - terms) / (n - r) - jnp.log((n - r) / (n - 1))
        effects = (deleted - total / n) * (n - 1)
    else:
        effects = terms - r * (total / n + 1) + 1
    sums, squares = segment_sum(jnp.stack([effects, effects**2], 1), ids, count).T
    return jnp.sqrt((squares - sums**2 / sizes) / (sizes * (sizes - 1)))


def _by_group_and_value(x: Array, ids: Array, count: int) -> tuple[Array, ...]:
    """The values and the ids in that order, each row's rank, and the groups' sizes."""
    order = jnp.lexsort((x, ids))
    ids = ids[order]
    sizes = segment_sum(jnp.ones_like(ids), ids, count)
    ranks = jnp.arange(len(x), dtype=ids.dtype) - (jnp.cumsum(sizes) - sizes)[
        ids
    ].astype(ids.dtype)
    return x[order], ids, ranks.astype(x.dtype), sizes.astype(x.dtype)


def group_gini(x: Array, ids: Array, count: int) -> Array:
    x, ids, ranks, n = _by_group_and_value(x, ids, count)
    distances = segment_sum(x * (2 * ranks + 1 - n[ids]), ids, count)
    return distances / ((n - 1) * segment_sum(x, ids, count))


def group_palma(x: Array, ids: Array, count: int) -> Array:
    x, ids, ranks, n = _by_group_and_value(x, ids, count)
    top = segment_sum(x * jnp.clip(ranks + 1 - 0.9 * n[ids], 0, 1), ids, count)
    return top / segment_sum(x * jnp.clip(0.4 * n[ids] - ranks, 0, 1), ids, count)


# ---- Random draws


def _resamples(x: Array, count: int) -> Array:
    return x[jax.random.randint(jax.random.key(0), (count, len(x)), 0, len(x))]


def percentile_interval(estimate: OfRows, x: Array, count: int) -> Array:
    levels = np.array([0.025, 0.975], x.dtype)
    return jnp.quantile(estimate(_resamples(x, count)), levels)


def studentized_interval(
    estimate: OfRows, error: OfRows, x: Array, count: int
) -> Array:
    resamples = _resamples(x, count)
    pivots = (estimate(resamples) - estimate(x)) / error(resamples, "jackknife")
    levels = np.array([0.975, 0.025], x.dtype)
    return estimate(x) - error(x, "jackknife") * jnp.quantile(pivots, levels)


def gini_study(key: Array, replicates: int, n: int, dtype: type[np.floating]) -> Array:
    """The mean estimate under gamma(3)."""
    return gini(jax.random.gamma(key, dtype(3), (replicates, n), dtype)).mean()
