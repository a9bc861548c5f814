"""Parallel Numba peers. Pair loops run over a tile of samples at once, so that LLVM
vectorizes them."""

from typing import Any

import numba
import numpy as np

TILE = 64
kernel = numba.njit(fastmath=True, error_model="numpy")
parallel = numba.njit(fastmath=True, error_model="numpy", parallel=True)


def generators(seed: int) -> Any:
    """One for each thread. A Generator's ziggurat is about twice as fast as Numba's own
    gamma sampler."""
    return numba.typed.List(np.random.default_rng(seed).spawn(numba.get_num_threads()))


@kernel
def _gini(x: np.ndarray, out: np.ndarray) -> None:
    n = len(x)
    pairs = np.zeros(TILE)
    total = np.zeros(TILE)
    for i in range(n):
        for r in range(TILE):
            total[r] += x[i, r]
        for j in range(i):
            for r in range(TILE):
                pairs[r] += abs(x[i, r] - x[j, r])
    for r in range(len(out)):
        out[r] = pairs[r] / ((n - 1) * total[r])


@kernel
def _scv(x: np.ndarray, out: np.ndarray) -> None:
    n = len(x)
    pairs = np.zeros(TILE)
    total = np.zeros(TILE)
    for i in range(n):
        for r in range(TILE):
            total[r] += x[i, r]
        for j in range(i):
            for r in range(TILE):
                pairs[r] += (x[i, r] - x[j, r]) ** 2 / (x[i, r] + x[j, r])
    for r in range(len(out)):
        out[r] = pairs[r] / ((n - 1) * total[r])


@kernel
def _root_power(x: np.ndarray, out: np.ndarray) -> None:
    n = len(x)
    pairs = np.zeros(TILE)
    total = np.zeros(TILE)
    roots = np.sqrt(x)
    for i in range(n):
        for r in range(TILE):
            total[r] += x[i, r]
        for j in range(i):
            for r in range(TILE):
                pairs[r] += (roots[i, r] + roots[j, r]) * np.sqrt(x[i, r] + x[j, r])
    for r in range(len(out)):
        out[r] = pairs[r] / ((n - 1) * total[r] * np.sqrt(2))


@parallel
def study(rngs: Any, shape: float, n: int, replicates: int, seven: bool) -> np.ndarray:
    """Rows of Gini and, if `seven`, of SCV and Power(½): the paper's other four follow
    from these."""
    out = np.empty((3 if seven else 1, replicates))
    for thread in numba.prange(len(rngs)):
        rng = rngs[np.int64(thread)]
        x = np.empty((n, TILE))
        for start in range(thread * TILE, replicates, len(rngs) * TILE):
            for i in range(n):
                for r in range(TILE):
                    x[i, r] = rng.standard_gamma(shape)
            _gini(x, out[0, start : start + TILE])
            if seven:
                _scv(x, out[1, start : start + TILE])
                _root_power(x, out[2, start : start + TILE])
    return out


@kernel
def _delta_limits(x: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """The Gini ± 1.96 errors of the delta method. All pairs are quicker than a sort."""
    n = len(x)
    distances = np.zeros((n, TILE))
    for i in range(n):
        for j in range(i):
            for r in range(TILE):
                distance = abs(x[i, r] - x[j, r])
                distances[i, r] += distance
                distances[j, r] += distance
    total = np.zeros(TILE)
    pairs = np.zeros(TILE)
    for i in range(n):
        for r in range(TILE):
            total[r] += x[i, r]
            pairs[r] += distances[i, r]
    gini = pairs / (2 * (n - 1) * total)
    squares = np.zeros(TILE)
    for i in range(n):
        for r in range(TILE):
            # The influences have the mean zero, once the Gini is taken off.
            influence = (distances[i, r] / (n - 1) - gini[r] * x[i, r]) * n / total[r]
            squares[r] += (influence - gini[r]) ** 2
    for r in range(len(low)):
        half = 1.96 * np.sqrt(squares[r] / (n * (n - 1)))
        low[r] = gini[r] - half
        high[r] = gini[r] + half


@parallel
def delta_study(rngs: Any, shape: float, n: int, replicates: int) -> np.ndarray:
    """Rows of the lower and the upper limits of each replicate."""
    limits = np.empty((2, replicates))
    for thread in numba.prange(len(rngs)):
        rng = rngs[np.int64(thread)]
        x = np.empty((n, TILE))
        for start in range(thread * TILE, replicates, len(rngs) * TILE):
            for i in range(n):
                for r in range(TILE):
                    x[i, r] = rng.standard_gamma(shape)
            stop = start + TILE
            _delta_limits(x, limits[0, start:stop], limits[1, start:stop])
    return limits


@parallel
def scv_batch(batch: np.ndarray) -> np.ndarray:
    rows, n = batch.shape
    out = np.empty(rows)
    for tile in numba.prange((rows + TILE - 1) // TILE):
        x = np.ones((n, TILE))
        for r in range(min(TILE, rows - tile * TILE)):
            for i in range(n):
                x[i, r] = batch[tile * TILE + r, i]
        _scv(x, out[tile * TILE : (tile + 1) * TILE])
    return out


@kernel
def _scv_row(x: np.ndarray, i: int) -> float:
    row = 0.0
    for j in range(i):
        row += (x[i] - x[j]) ** 2 / (x[i] + x[j])
    return row


@parallel
def scv_all_pairs(x: np.ndarray) -> float:
    """For even n. Each task takes a short row and a long one, so the threads finish
    together."""
    n = len(x)
    pairs = 0.0
    for i in numba.prange(n // 2):
        pairs += _scv_row(x, np.int64(i)) + _scv_row(x, n - 1 - np.int64(i))
    return pairs / ((n - 1) * x.sum())


@parallel
def group_ginis(x: np.ndarray, ids: np.ndarray, count: int) -> np.ndarray:
    """A counting sort by group, and then a sort of each group on its own."""
    starts = np.zeros(count + 1, np.int64)
    for group in ids:
        starts[group + 1] += 1
    starts = np.cumsum(starts)
    free = starts[:-1].copy()
    together = np.empty_like(x)
    for i in range(len(x)):
        together[free[ids[i]]] = x[i]
        free[ids[i]] += 1
    out = np.empty(count)
    for group in numba.prange(count):
        own = together[starts[group] : starts[group + 1]]
        own.sort()
        n = len(own)
        pairs = 0.0
        total = 0.0
        for rank in range(n):
            pairs += (2 * rank + 1 - n) * own[rank]
            total += own[rank]
        out[group] = pairs / ((n - 1) * total)
    return out
