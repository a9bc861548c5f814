"""What a study keeps of its replicates: a row of sums for each index and estimator.

Errors are summed, not estimates, and only within a tile: the host adds tiles up in
float64.
"""

from typing import NamedTuple

import numpy as np

from npri_jax._numerics.arrays import dot, pad_last, spans, total
from npri_jax._numerics.backend import Array, like, namespace, on_host
from npri_jax._run.thresholds import CACHE_BLOCK, Tiling
from npri_jax._study.tiles import Tiles

ESTIMATE_SUMS, CUBES = 5, 4
"""The number of finite errors, and the sums of their first, second, fourth and third
powers; where the last is."""
PAIR_SUMS = 6
"""With several estimators. For a, this one's squared errors, and b, the first one's,
where both are finite: their number, and the sums of a, b, a², b² and a b."""
INTERVAL_SUMS = 5
"""For each method: the number of intervals, how many of them cover, the sum of their
widths, and how many have the true value below them, and above them."""
MISSES = slice(3, 5)
"""Where the last two are."""
TEST_SUMS = 2
"""For each test: the number of p-values, and how many of them reject."""


class Row(NamedTuple):
    """The parts of a row of sums. Of several rows, each part has their axis first."""

    errors: np.ndarray
    pairs: np.ndarray
    intervals: np.ndarray
    """By method."""
    tests: np.ndarray
    """By test."""


class RowLayout(NamedTuple):
    """How many of each a study has."""

    estimators: int
    intervals: int
    tests: int

    @property
    def _widths(self) -> list[int]:
        pairs = PAIR_SUMS if self.estimators > 1 else 0
        intervals = INTERVAL_SUMS * self.intervals
        return [ESTIMATE_SUMS, pairs, intervals, TEST_SUMS * self.tests]

    @property
    def width(self) -> int:
        return sum(self._widths)

    @property
    def error_width(self) -> int:
        """Of the parts that `sum_errors` gives."""
        return sum(self._widths[:2])

    def split(self, sums: np.ndarray) -> Row:
        """Into views, so that writing to a part changes the sums."""
        ends = np.cumsum(self._widths[:-1])
        errors, pairs, intervals, tests = np.split(sums, ends, axis=-1)
        rows = sums.shape[:-1]
        return Row(
            errors,
            pairs,
            intervals.reshape(*rows, self.intervals, INTERVAL_SUMS),
            tests.reshape(*rows, self.tests, TEST_SUMS),
        )


def _wanted(tiling: Tiling, tiles: Tiles, results: Array) -> tuple[Array, Array]:
    """Which replicates count, and their results. NumPy skips the last, empty tiles."""
    rows = _filled(tiles) if on_host(results) else len(results)
    places = np.arange(tiling.width, dtype=np.int32)
    wanted = (places >= tiles.start[:rows, None]) & (places < tiles.stop[:rows, None])
    return wanted, results[:rows]


def _filled(tiles: Tiles) -> int:
    """The tiles up to the last that is not empty."""
    return int(np.flatnonzero(tiles.stop)[-1]) + 1


def _by_tile(sums: list[Array], tiles: Tiles) -> Array:
    """Side by side, with zeros for any tiles that were skipped."""
    table = namespace(*sums).stack(sums)
    return pad_last(table, 0, len(tiles.stop) - table.shape[-1]).T


def _count(flags: Array, reference: Array) -> Array:
    return like(flags.sum(-1), reference)


def sum_limits(tiling: Tiling, truth: Array, tiles: Tiles, limits: Array) -> Array:
    """INTERVAL_SUMS for each tile, from limits of shape (tiles, 2, width)."""
    xp = namespace(limits)
    wanted, limits = _wanted(tiling, tiles, limits)
    low = limits[:, 0]
    high = limits[:, 1]
    # An index that is constant has limits that equal its true value but for rounding.
    rounding = 8 * float(np.finfo(limits.dtype).eps) * xp.abs(truth)
    widths = high - low
    # An infinite limit is a result. A NaN fails this test, as a reversed pair does.
    is_usable = wanted & (widths >= -rounding)
    is_below = is_usable & (truth + rounding < low)
    is_above = is_usable & (truth - rounding > high)
    sums = [
        _count(is_usable, limits),
        _count(is_usable & ~is_below & ~is_above, limits),
        xp.where(is_usable, widths, 0).sum(-1),
        _count(is_below, limits),
        _count(is_above, limits),
    ]
    return _by_tile(sums, tiles)


def sum_pvalues(tiling: Tiling, level: Array, tiles: Tiles, pvalues: Array) -> Array:
    """TEST_SUMS for each tile, from p-values of shape (tiles, 1, width)."""
    wanted, pvalues = _wanted(tiling, tiles, pvalues)
    p = pvalues[:, 0]
    is_usable = wanted & (p >= 0) & (p <= 1)
    # A p-value such as 50 / 1,000 is the level itself, however it was rounded.
    rejects = is_usable & (p <= level * (1 + 4 * float(np.finfo(p.dtype).eps)))
    return _by_tile([_count(is_usable, p), _count(rejects, p)], tiles)


def sum_errors(tiling: Tiling, lines: Array, tiles: Tiles, *estimates: Array) -> Array:
    """For each tile, the sums of one index's estimators, side by side. An error is
    line[0] × estimate + line[1]."""
    xp = namespace(*estimates)
    places = np.arange(tiling.width, dtype=np.int32)

    def over(rows: slice) -> Array:
        count = tiles.stop[rows] - tiles.start[rows]
        columns = []
        first = None
        for line, own in zip(lines, estimates, strict=True):
            errors = line[0] * own[rows] + line[1]
            finite = count
            kept = None
            sums = total(errors)
            if (
                xp is not np
                or (count < tiling.width).any()
                or not np.isfinite(sums).all()
            ):
                kept = (
                    xp.isfinite(errors)
                    & (places >= tiles.start[rows, None])
                    & (places < tiles.stop[rows, None])
                )
                errors, finite = xp.where(kept, errors, 0), total(like(kept, errors))
                sums = total(errors)
            a = errors * errors
            moments = total(a), dot(a, a)
            columns += [finite, sums, *moments, dot(a, errors)]
            b, first_kept, first_moments = first = first or (a, kept, moments)
            if len(lines) > 1 and (kept is not None or first_kept is not None):
                both = like(
                    (True if kept is None else kept)
                    & (True if first_kept is None else first_kept),
                    a,
                )
                a = a * both
                b = b * both
                columns += [
                    total(both),
                    total(a),
                    total(b),
                    dot(a, a),
                    dot(b, b),
                    dot(a, b),
                ]
            elif len(lines) > 1:
                columns += [
                    count,
                    moments[0],
                    first_moments[0],
                    moments[1],
                    first_moments[1],
                    dot(a, b),
                ]
        return xp.stack(columns, axis=1)

    if xp is not np:
        return over(slice(None))
    sums = np.zeros(
        (len(tiles.stop), len(lines) * (ESTIMATE_SUMS + PAIR_SUMS * (len(lines) > 1)))
    )
    for rows in spans(_filled(tiles), sums, max(1, CACHE_BLOCK // tiling.width)):
        sums[rows] = over(rows)
    return sums
