"""Batches of every shape: ragged groups, rectangles and sparse rows."""

import functools
import timeit
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

import npri_jax as npri
from benchmarks import plain as plain_jax
from benchmarks.harness import Race, Rows, interleaved, measure, timed
from benchmarks.races import equal, incomes, optional
from benchmarks.traced import GINI, equal_gradients, gradient, on_device, plain_gini

VALUES = 2_000_000
TYPES = np.float64, np.float32


def ragged_ids(count: int) -> np.ndarray:
    """In no order. The groups' sizes are about lognormal, and each has two rows."""
    rng = np.random.default_rng(0)
    chances = rng.lognormal(size=count)
    drawn = rng.choice(count, VALUES - 2 * count, p=chances / chances.sum())
    return rng.permutation(np.concatenate([drawn, np.arange(2 * count) // 2]))


def _by_lexsort(x: np.ndarray, ids: np.ndarray) -> np.ndarray:
    order = np.lexsort((x, ids))
    ranked = ids[order]
    sizes = np.bincount(ids)
    # Twice the rank within the group, less the group's size, plus one.
    centres = 2 * np.cumsum(sizes) - sizes - 1
    weights = 2 * np.arange(len(x)) - centres[ranked]
    pairs = np.bincount(ranked, weights * x[order])
    return pairs / ((sizes - 1) * np.bincount(ids, x))


def _by_segments(x: jax.Array, ids: jax.Array, count: int) -> jax.Array:
    order = jnp.lexsort((x, ids))
    ranked = ids[order]
    total = functools.partial(jax.ops.segment_sum, num_segments=count)
    sizes = total(jnp.ones_like(ids), ids)
    centres = 2 * jnp.cumsum(sizes) - sizes - 1
    weights = 2 * jnp.arange(len(x)) - centres[ranked]
    pairs = total(weights * x[order], ranked, indices_are_sorted=True)
    return pairs / ((sizes - 1) * total(x, ids))


def _host_groups(count: int, with_numba: bool, target: float) -> Race:
    x = incomes(VALUES)
    ids = ragged_ids(count)

    def peers() -> dict[str, Callable[[], Any]]:
        if not with_numba:
            return {"NumPy: lexsort and bincount": lambda: _by_lexsort(x, ids)}
        group_ginis = optional("benchmarks.numba_peers").group_ginis
        return {"parallel Numba": lambda: group_ginis(x, ids, count)}

    work = f"Gini of 2e6 rows in {count:,} groups"
    return Race(work, target, lambda: GINI(x, groups=ids), peers, equal, rounds=9)


def groups_numba() -> Race:
    return _host_groups(3000, with_numba=True, target=1)


def small_groups_numba() -> Race:
    return _host_groups(50_000, with_numba=True, target=0.7)


def groups_numpy() -> Race:
    return _host_groups(3000, with_numba=False, target=6)


def small_groups_numpy() -> Race:
    return _host_groups(50_000, with_numba=False, target=6)


def _traced_groups(count: int, with_gradient: bool) -> Race:
    x = on_device(VALUES)
    ids = jnp.asarray(ragged_ids(count))

    def compiled(function: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
        # The squares make the gradient need the values too, as a penalty's does.
        slopes = jax.grad(lambda x, ids: (function(x, ids) ** 2).sum())
        return functools.partial(jax.jit(slopes if with_gradient else function), x, ids)

    ours = compiled(lambda x, ids: GINI(x, groups=ids, n_groups=count))
    plain = compiled(functools.partial(_by_segments, count=count))
    what = "gradient of the Gini" if with_gradient else "Gini"
    return Race(
        f"{what} of 2e6 rows in {count:,} groups, under jit",
        1,
        ours,
        lambda: {"plain JAX: lexsort and segment_sum": plain},
        equal_gradients,
        rounds=5,
    )


def _theil_of_groups(name: str, peer: Callable[..., jax.Array]) -> Race:
    x = on_device(VALUES)
    ids = jnp.asarray(ragged_ids(3000))

    def theil(x: jax.Array, ids: jax.Array) -> jax.Array:
        return npri.estimate(npri.Theil(), x, groups=ids, n_groups=3000)

    ours, by_peer = (
        functools.partial(jax.jit(function), x, ids)
        for function in (theil, functools.partial(peer, count=3000))
    )
    work = "Theil of 2e6 rows in 3,000 groups, under jit"
    return Race(work, 1, ours, lambda: {f"plain JAX: {name}": by_peer}, equal)


def theil_of_groups() -> Race:
    return _theil_of_groups(
        "segment_sum about the means", plain_jax.centred_group_theil
    )


def theil_of_groups_one_pass() -> Race:
    return _theil_of_groups("segment_sum in one pass", plain_jax.group_theil)


def traced_groups() -> Race:
    return _traced_groups(3000, with_gradient=False)


def traced_small_groups() -> Race:
    return _traced_groups(50_000, with_gradient=False)


def groups_gradient() -> Race:
    return _traced_groups(3000, with_gradient=True)


def small_groups_gradient() -> Race:
    return _traced_groups(50_000, with_gradient=True)


def _by_sorting(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`weights` has a column for the ranks and one of ones: one product gives both."""
    sums = np.sort(x) @ weights
    return sums[..., 0] / sums[..., 1]


def _rank_weights(n: int, dtype: type) -> np.ndarray:
    columns = np.arange(1.0 - n, n, 2), np.full(n, n - 1.0)
    return np.stack(columns, axis=1).astype(dtype)


def _by_sorting_and_summing(x: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    ordered = np.sort(x)
    return ordered @ ranks / ((len(ranks) - 1) * ordered.sum(-1))


def _numpy_peers(x: np.ndarray) -> list[Callable[[], Any]]:
    """Their weights are made beforehand. The quicker of the two counts."""
    weights = _rank_weights(x.shape[-1], x.dtype.type)
    return [
        functools.partial(_by_sorting, x, weights),
        functools.partial(_by_sorting_and_summing, x, weights[:, 0].copy()),
    ]


def _agree(ours: Any, theirs: Any, dtype: type) -> None:
    tolerance = 1e-10 if dtype is np.float64 else 1e-4
    # Float32 values tie now and then, and the peer does not share a tie's gradient.
    misses = ~np.isclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max())
    assert misses.mean() <= (0 if dtype is np.float64 else 1e-3)


def _worst(name: str, ratios: dict[int, float], target: float, more: str = "") -> Rows:
    by_size = ", ".join(f"{n:,}: {ratio:.2f}" for n, ratio in ratios.items())
    least = min(ratios.values())
    return [measure(name, least, target, f"n = {by_size}{more}", at_least=True)]


def host_batches() -> Rows:
    """Times faster than `np.sort` and a product, at the worst n."""
    rows = []
    for dtype in TYPES:
        ratios = {}
        for n in (20, 50, 200, 1000, 5000, 20_000):
            x = incomes((VALUES // n, n)).astype(dtype)
            peers = _numpy_peers(x)
            for peer in peers:
                _agree(GINI(x), peer(), dtype)
            own, *others = interleaved([functools.partial(GINI, x), *peers], 11)
            ratios[n] = min(others) / own
        rows += _worst(f"host Gini of 2e6 values, {dtype.__name__}", ratios, 1.2)
    return rows


def host_batches_in_turn() -> Rows:
    """The same with no pause, so that the threads of the peer's BLAS still hold a
    core."""
    rows = []
    for dtype in TYPES:
        ratios = {}
        for shape in ((70_000, 29), (6000, 333), (90, 22_000)):
            x = incomes(shape).astype(dtype)
            calls = [functools.partial(GINI, x), *_numpy_peers(x)]
            _agree(calls[0](), calls[1](), dtype)
            own, *others = interleaved(calls, 41, pause=0)
            ratios[shape[1]] = min(others) / own
        rows += _worst(f"host Gini in turn with NumPy, {dtype.__name__}", ratios, 1)
    return rows


def one_small_sample() -> Rows:
    x = incomes(50)
    calls = [functools.partial(GINI, x), *_numpy_peers(x)]
    assert_allclose(calls[0](), calls[1]())
    repeated = [functools.partial(timeit.timeit, call, number=1000) for call in calls]
    own, *others = interleaved(repeated, 15, pause=0)
    detail = f"{1e3 * own:.0f} µs, {1e3 * min(others):.1f} µs"
    name = "one host Gini of 50, over np.sort and a product"
    return [measure(name, own / min(others), 20, detail)]


def _against_plain_jax(
    name: str,
    sizes: tuple[int, ...],
    targets: tuple[float, float],
    transform: Callable[..., Any] = lambda function: function,
) -> Rows:
    """Times faster than a sort and a product in JAX, at the worst n."""
    rows = []
    for dtype, target in zip(TYPES, targets, strict=True):
        ratios = {}
        first_calls = []
        for n in sizes:
            x = on_device((VALUES // n, n), dtype)
            calls = [
                functools.partial(jax.jit(transform(function)), x)
                for function in (GINI, plain_gini)
            ]
            ours, plain = map(timed, calls)
            _agree(ours.result, plain.result, dtype)
            own, other = interleaved(calls, 5, pause=0.05)
            ratios[n] = other / own
            first_calls.append(ours.seconds - own)
        more = f"; compiles in {min(first_calls):.1f} to {max(first_calls):.1f} s"
        rows += _worst(f"{name}, {dtype.__name__}", ratios, target, more)
    return rows


_SHORT = 5, 10, 20, 30, 50, 75, 100, 150, 200, 300, 384


def traced_long_rows() -> Rows:
    sizes = 400, 520, 750, 1030, 1500, 2000
    return _against_plain_jax("traced Gini", sizes, (6, 9))


def traced_short_rows() -> Rows:
    by_axis = _against_plain_jax("traced Gini", _SHORT, (8, 8))
    return by_axis + _against_plain_jax("by vmap", _SHORT, (8, 8), jax.vmap)


def traced_short_gradients() -> Rows:
    def mapped(function: Callable[..., Any]) -> Callable[..., Any]:
        return jax.vmap(jax.grad(function))

    by_axis = _against_plain_jax("its gradient", _SHORT, (8, 8), gradient)
    return by_axis + _against_plain_jax("by vmap(grad)", _SHORT, (8, 8), mapped)


def sparse_rows() -> Rows:
    """The same stored entries, in rows of a thousand and of a billion."""
    count = 20_000
    stored = 100
    rows = []
    for index in (npri.Gini(), npri.Theil()):
        calls = []
        for length in (10**3, 10**9):
            columns = np.tile(np.arange(stored) * (length // stored), count)
            parts = incomes(VALUES), columns, np.arange(count + 1) * stored
            x = sparse.csr_array(parts, shape=(count, length))
            calls.append(functools.partial(npri.estimate, index, x))
        dense = npri.estimate(index, calls[0].args[1][:100].toarray())
        equal(calls[0]()[:100], dense)
        short, long = interleaved(calls, 7)
        name = f"{index} of 2e6 stored entries: rows of 1e9, over rows of 1,000"
        detail = f"{1e3 * long:.0f} ms, {1e3 * short:.0f} ms"
        rows.append(measure(name, long / short, 1.5, detail))
    return rows


BENCHMARKS = [
    groups_numba,
    small_groups_numba,
    groups_numpy,
    small_groups_numpy,
    theil_of_groups,
    theil_of_groups_one_pass,
    traced_groups,
    traced_small_groups,
    groups_gradient,
    small_groups_gradient,
    host_batches,
    host_batches_in_turn,
    one_small_sample,
    traced_long_rows,
    traced_short_rows,
    traced_short_gradients,
    sparse_rows,
]
