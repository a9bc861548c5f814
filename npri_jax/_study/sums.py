"""What a study keeps of its replicates: a row of sums for each index and estimator.

Errors are summed, not estimates, and only within a tile: the host adds tiles up in
float64.
"""

import numpy as np

from npri_jax._numerics.arrays import dot, spans, total
from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._run.thresholds import CACHE_BLOCK, Tiling
from npri_jax._study.tiles import Tiles

ESTIMATE_SUMS, CUBES = 5, 4
"""The number of finite errors, and the sums of their first, second, fourth and third
powers; where the last is."""
PAIR_SUMS = 6
"""With several estimators. For a, this one's squared errors, and b, the first one's,
where both are finite: their number, and the sums of a, b, a², b² and a b."""
INTERVAL_SUMS = 3
"""For each method: the number of intervals, how many of them cover, and the sum of
their widths."""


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
    for rows in spans(
        int(np.flatnonzero(tiles.stop)[-1]) + 1,
        sums,
        max(1, CACHE_BLOCK // tiling.width),
    ):
        sums[rows] = over(rows)
    return sums
