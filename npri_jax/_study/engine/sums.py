"""The sums of a tile's replicates, in the parts that `plan/layout.py` names.

Errors are summed, not estimates, and only within a tile: the tiles are added up in
float64.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer, Num, Shaped

from npri_jax._backends.numpy.thresholds import CACHE_BLOCK
from npri_jax._base.arrays.last_axis import dot, pad_last, total
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    known_all,
    namespace,
    on_host,
)
from npri_jax._base.arrays.spans import spans
from npri_jax._study.engine.interface import Results
from npri_jax._study.engine.parts import Part, PartCell
from npri_jax._study.engine.tiles import Tiles, Tiling
from npri_jax._study.plan.layout import (
    ESTIMATE_SUMS,
    INTERVAL_SUMS,
    PAIR_SUMS,
    TEST_SUMS,
)
from npri_jax._study.plan.plan import Plan


def _wanted(
    tiling: Tiling, tiles: Tiles, results: Float[Array, "tiles ..."]
) -> tuple[Bool[Array, "filled width"], Float[Array, "filled ..."]]:
    """Which replicates count, and their results. NumPy skips the last, empty tiles."""
    rows = _filled(tiles) if on_host(results) else len(results)
    places = np.arange(tiling.width, dtype=np.int32)
    wanted = (places >= tiles.start[:rows, None]) & (places < tiles.stop[:rows, None])
    return wanted, results[:rows]


def _filled(tiles: Tiles) -> int:
    """The tiles up to the last that is not empty."""
    return int(np.flatnonzero(tiles.stop)[-1]) + 1


def _by_tile(
    terms: list[Shaped[Array, "filled width"]], tiles: Tiles, dtype: np.dtype
) -> Float[Array, "tiles sums"]:
    """Each one's sums, with zeros for any tiles that were skipped.

    They are summed as one array, since each sum would take an accelerator two kernels.
    """
    table = namespace(*terms).stack([term.astype(dtype) for term in terms]).sum(-1)
    return pad_last(table, 0, len(tiles.stop) - table.shape[-1]).T


def sum_limits(
    tiling: Tiling,
    truth: Float[Array, ""],
    tiles: Tiles,
    limits: Float[Array, "tiles 2 width"],
) -> Float[Array, "tiles 6"]:
    """The `INTERVAL_SUMS` of each tile."""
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
    covers = is_usable & ~is_below & ~is_above
    widths = xp.where(is_usable, widths, 0)
    terms = [is_usable, covers, widths, is_below, is_above, widths * widths]
    return _by_tile(terms, tiles, limits.dtype)


def sum_pvalues(
    tiling: Tiling,
    level: Float[Array, ""],
    tiles: Tiles,
    pvalues: Float[Array, "tiles 1 width"],
) -> Float[Array, "tiles 2"]:
    """The `TEST_SUMS` of each tile."""
    wanted, pvalues = _wanted(tiling, tiles, pvalues)
    p = pvalues[:, 0]
    is_usable = wanted & (p >= 0) & (p <= 1)
    # A p-value such as 50 / 1,000 is the level itself, however it was rounded.
    rejects = is_usable & (p <= level * (1 + 4 * float(np.finfo(p.dtype).eps)))
    return _by_tile([is_usable, rejects], tiles, p.dtype)


class _Errors(NamedTuple):
    """One estimator's errors in some tiles, with 0 for a replicate that does not
    count."""

    is_kept: Bool[Array, "tiles width"] | None
    """None if every replicate counts."""
    squares: Float[Array, "tiles width"]
    kept_count: Num[Array, " tiles"]
    sum_of_errors: Float[Array, " tiles"]
    sum_of_squares: Float[Array, " tiles"]
    sum_of_fourths: Float[Array, " tiles"]
    sum_of_cubes: Float[Array, " tiles"]

    @property
    def sums(self) -> list[Num[Array, " tiles"]]:
        """The `ESTIMATE_SUMS`."""
        return [
            self.kept_count,
            self.sum_of_errors,
            self.sum_of_squares,
            self.sum_of_fourths,
            self.sum_of_cubes,
        ]


def _summed_errors(
    errors: Float[Array, "tiles width"],
    start: Integer[Array, " tiles"],
    stop: Integer[Array, " tiles"],
) -> _Errors:
    """Over the finite errors from `start` up to `stop` in each tile."""
    xp = namespace(errors)
    width = errors.shape[-1]
    count = stop - start
    sum_of_errors = total(errors)

    # Most tiles are full and finite. NumPy can see that, and then needs no mask.
    is_kept = None
    all_count = known_all((count == width) & xp.isfinite(sum_of_errors))
    if not all_count:
        places = np.arange(width, dtype=np.int32)
        is_wanted = (places >= start[:, None]) & (places < stop[:, None])
        is_kept = xp.isfinite(errors) & is_wanted
        errors = xp.where(is_kept, errors, 0)
        count = total(cast_like(is_kept, errors))
        sum_of_errors = total(errors)

    squares = errors * errors
    return _Errors(
        is_kept,
        squares,
        count,
        sum_of_errors,
        sum_of_squares=total(squares),
        sum_of_fourths=dot(squares, squares),
        sum_of_cubes=dot(squares, errors),
    )


def _pair_sums(own: _Errors, first: _Errors) -> list[Num[Array, " tiles"]]:
    """The `PAIR_SUMS` of one estimator beside the first."""
    masks = [one.is_kept for one in (own, first) if one.is_kept is not None]
    if not masks:
        # Every replicate counts for both, so all but one of the sums are known.
        return [
            own.kept_count,
            own.sum_of_squares,
            first.sum_of_squares,
            own.sum_of_fourths,
            first.sum_of_fourths,
            dot(own.squares, first.squares),
        ]
    for_both = cast_like(functools.reduce(operator.and_, masks), own.squares)
    a = own.squares * for_both
    b = first.squares * for_both
    return [total(for_both), total(a), total(b), dot(a, a), dot(b, b), dot(a, b)]


def sum_errors(
    static: tuple[Tiling, bool],
    lines: Float[Array, "estimators 2"],
    tiles: Tiles,
    *estimates: Float[Array, "tiles width"],
) -> Float[Array, "tiles sums"]:
    """For each tile, the sums of one index's estimators, side by side.

    Each estimator has a line, and its errors are scale × estimate + offset. Beside the
    tiling, `static` says whether the study keeps the `PAIR_SUMS`.
    """
    xp = namespace(*estimates)
    tiling, has_pairs = static

    def over(rows: slice) -> Float[Array, "tiles sums"]:
        columns = []
        first = None
        for (scale, offset), own in zip(lines, estimates, strict=True):
            errors = _summed_errors(
                scale * own[rows] + offset, tiles.start[rows], tiles.stop[rows]
            )
            first = first or errors
            columns += errors.sums
            if has_pairs:
                columns += _pair_sums(errors, first)
        return xp.stack(columns, axis=1)

    if xp is not np:
        return over(slice(None))

    # NumPy takes as many tiles at once as fit the cache, and skips the empty ones.
    width = len(lines) * (ESTIMATE_SUMS + has_pairs * PAIR_SUMS)
    sums = np.zeros((len(tiles.stop), width))
    tiles_at_once = max(1, CACHE_BLOCK // tiling.width)
    for rows in spans(_filled(tiles), sums, tiles_at_once):
        sums[rows] = over(rows)
    return sums


def add_to_running(
    static: tuple[Callable[..., Array], Hashable],
    shared: Float[Array, "..."],
    tiles: Tiles,
    running: Float[Array, "1 sums"],
    *results: Float[Array, "tiles ..."],
) -> Float[Array, "1 sums"]:
    """A device's running sums, with what one of the steps above gives for its tiles."""
    step, its_static = static
    by_tile = step(its_static, shared, tiles, *results)
    return running + by_tile.astype(running.dtype).sum(0, keepdims=True)


class Summation(NamedTuple):
    """One call of such a step."""

    step: Callable[..., Array]
    static: Hashable
    shared: Float[Array, "..."]
    rules: list[int]
    procedures: list[int]
    """The numbers of those whose results it takes."""
    width: int
    """The sums that it gives for a tile."""

    def arrays(self, results: Results) -> list[Float[Array, "tiles ..."]]:
        estimates = [results.estimates[number] for number in self.rules]
        return estimates + [results.outcomes[number] for number in self.procedures]


def summations(
    plan: Plan, part: Part, truths: Float[np.ndarray, " index"]
) -> list[Summation]:
    """Those of each index's errors, and then of each cell's intervals and tests."""
    tiling = part.engine.tiling

    def estimand(cell: PartCell) -> int:
        return plan.cells[cell.number].estimand

    calls = []
    for number, same_index in itertools.groupby(part.cells, estimand):
        cells = list(same_index)
        # With the true value taken from its offset, a cell's line gives its errors.
        lines = [(cell.scale, cell.offset - truths[number]) for cell in cells]
        calls.append(
            Summation(
                sum_errors,
                static=(tiling, len(plan.estimators) > 1),
                shared=np.array(lines, plan.dtype),
                rules=[cell.rule for cell in cells],
                procedures=[],
                width=len(cells) * plan.row_layout.error_width,
            )
        )

    level = np.array(plan.test_level, plan.dtype)
    for cell in part.cells:
        truth = np.array(truths[estimand(cell)], plan.dtype)
        for number in cell.procedures[: len(plan.intervals)]:
            calls.append(
                Summation(sum_limits, tiling, truth, [], [number], INTERVAL_SUMS)
            )
        for number in cell.procedures[len(plan.intervals) :]:
            calls.append(Summation(sum_pvalues, tiling, level, [], [number], TEST_SUMS))
    return calls


def by_cell(
    plan: Plan, cells: int, by_tile: Float[np.ndarray, "tiles _"]
) -> Float[np.ndarray, "tiles cell sums"]:
    """Sort what the `summations` gave, side by side, into each cell's row of sums."""
    errors_and_rest = np.split(by_tile, [cells * plan.row_layout.error_width], axis=1)
    rows = [one.reshape(len(one), cells, -1) for one in errors_and_rest if one.size]
    return np.concatenate(rows, axis=2)
