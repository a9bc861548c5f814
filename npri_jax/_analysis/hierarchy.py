"""Whether a column holds totals of its own rows, as its sums alone can tell.

Some values of any column happen to be sums of their neighbours, so totals count only
where chance is a far worse explanation of them. Evidence is in nats: an event of
probability p is worth -log p, and a choice among N ways costs log N.
"""

import math

import numpy as np

from npri_jax._analysis.subtotals import Run, likeliest_runs, rounding_error

_LEAST_COVERED = 0.85
"""Of the rows, the fraction that a table's totals and their parts make up."""
_LONG_RUN, _MANY_PARTS = 5, 25
"""Where most rows are in no total, only runs this long count, and they must hold this
many rows together."""
_MANY_ROWS = 20_000
"""A longer column of one-digit values is microdata, with so many chance sums that
listing them would take seconds."""
_MOST_SPLITS = 3
"""The ways in which one grand total may be split."""
_BEYOND_ROUNDING = 6
"""A sum that is off by more than rounding still counts with this much surprise, after
paying for where it ends."""
_SEARCH_ALLOWANCE = 2
"""The evidence that the lowest level may lack and still start a search, since higher
levels can make up for it."""
_SINGLE_SUM_COST = 3
"""A single sum is all too easily chance."""
_RUN_MARGIN, _TABLE_MARGIN = 2, 8
"""The evidence that is asked of each scattered total, and of all of them together."""


def _unit(values: np.ndarray) -> float:
    """The power of ten to which the values are rounded; for unrounded ones, what sums
    of floats can resolve."""
    finest = 1e-13 * values.sum()
    for unit in 10.0 ** np.arange(
        math.floor(math.log10(values.max())), math.floor(math.log10(finest)), -1
    ):
        steps = values / unit
        if (
            np.abs(steps - np.round(steps)).max() < 1e-3
            and (steps[values > 0] > 0.5).all()
        ):
            return float(unit)
    return finest


def _log_choices(among: int, chosen: int) -> float:
    return (
        math.lgamma(among + 1)
        - math.lgamma(chosen + 1)
        - math.lgamma(among - chosen + 1)
    )


def _plain_runs(values: np.ndarray, unit: float) -> list[Run]:
    """The values that equal the sum of the next two or more: the lowest level alone,
    but found in no time.

    Of runs that overlap, the most surprising is kept.
    """
    values = np.nan_to_num(values)
    running = np.append(0, np.cumsum(values))
    counted = np.append(0, np.cumsum(values > 0))
    targets = running[1:] + values
    above = np.minimum(np.searchsorted(running, targets), len(values))
    stops = np.where(
        running[above] - targets <= targets - running[above - 1], above, above - 1
    )
    gaps = np.abs(running[stops] - targets)
    sizes = np.maximum(counted[stops] - counted[1:], 0)
    surprises = np.log(np.maximum(values, unit) / (2 * gaps + unit))
    is_near = (gaps <= rounding_error(unit, sizes)) | (
        surprises > np.log(np.maximum(sizes, 1)) + _BEYOND_ROUNDING
    )
    starts = np.flatnonzero((sizes > 1) & is_near & (surprises > 0))
    is_taken = np.zeros(len(values), bool)
    runs = []
    for start in starts[np.argsort(-surprises[starts], kind="stable")].tolist():
        if not is_taken[start : stops[start]].any():
            is_taken[start : stops[start]] = True
            runs.append(
                Run(
                    start,
                    list(range(start + 1, stops[start])),
                    sizes[start],
                    surprises[start],
                )
            )
    return runs


def _tempered(runs: list[Run], values: np.ndarray) -> list[Run]:
    """In a column of a few values that recur, such as w and 2w, a sum is no more
    surprising than any one of them."""
    positive = values[values > 0]
    distinct = len(np.unique(positive))
    if 2 * distinct >= len(positive):
        return runs
    return [
        run._replace(surprise=min(run.surprise, math.log(distinct))) for run in runs
    ]


def _is_worth_a_search(runs: list[Run], length: int) -> bool:
    """Whether these quickly found runs are a fair part of the column, and more than its
    values would give by chance."""
    if 5 * sum(len(run.parts) + 1 for run in runs) < length:
        return False
    return (
        sum(run.surprise for run in runs)
        > _log_choices(length, len(runs)) - _SEARCH_ALLOWANCE
    )


def _roots(runs: list[Run], length: int) -> np.ndarray:
    """The positions that are parts of no total."""
    return np.setdiff1d(np.arange(length), [part for run in runs for part in run.parts])


def _grand_total(roots: np.ndarray, values: np.ndarray, unit: float) -> Run | None:
    """The run of the first of these rows, if it is the sum of all the others."""
    total = values[roots[0]]
    parts = np.nan_to_num(values[roots[1:]])
    gap = abs(total - parts.sum())
    size = int(np.count_nonzero(parts))
    if not (size > 1 and total > 2 * gap + unit and gap <= rounding_error(unit, size)):
        return None
    return Run(
        int(roots[0]), roots[1:].tolist(), size, math.log(total / (2 * gap + unit))
    )


def _with_grand_totals(runs: list[Run], values: np.ndarray, unit: float) -> list[Run]:
    """A total of all may stand on the other side of its parts than the rest do, or be
    split a second time."""
    for _ in range(_MOST_SPLITS):
        roots = _roots(runs, len(values))
        run = _grand_total(roots, values, unit) or _grand_total(
            roots[::-1], values, unit
        )
        if run is None:
            break
        runs = [*runs, run]
    return runs


def _totals(runs: list[Run], has_value: np.ndarray) -> list[int]:
    """Those of which some part has a value. Any other is all that is known of its
    parts, and counts nothing twice.

    A total may be split twice, as a country is into town and countryside and then into
    its regions. The parts of the coarser split are totals as well.
    """
    leaves: dict[int, list[int]] = {}
    totals: set[int] = set()
    for run in runs:
        own = [
            leaf
            for part in run.parts
            for leaf in leaves.get(part, [part])
            if has_value[leaf]
        ]
        if own:
            coarser, leaves[run.total] = sorted(
                [leaves.get(run.total, []), own], key=len
            )
            totals.update([run.total, *coarser])
    return sorted(totals)


def _evidence(runs: list[Run], values: np.ndarray) -> float:
    """That the column is a hierarchy: the sums' surprise, less the cost of saying which
    rows are totals or in none."""
    is_covered = np.isin(
        np.arange(len(values)),
        [place for run in runs for place in (run.total, *run.parts)],
    )
    length = int(np.count_nonzero(values > 0))
    outside = int(np.count_nonzero((values > 0) & ~is_covered))
    surprises = [run.surprise for run in _tempered(runs, values) if run.surprise > 0]
    # A value that repeats its neighbour may be the total of one part, but not where
    # that is the rule.
    repeats = sum(len(run.parts) == 1 for run in runs)
    is_mostly_covered = outside <= (1 - _LEAST_COVERED) * length and (
        length >= _MANY_PARTS or not outside
    )
    if not surprises or not is_mostly_covered or repeats > 2 * len(surprises):
        return -math.inf
    cost = _log_choices(length - 1, len(surprises) + repeats - 1) + _log_choices(
        length, outside
    )
    return sum(surprises) - cost - (_SINGLE_SUM_COST if len(surprises) == 1 else 0)


def _scattered(runs: list[Run], length: int) -> list[Run]:
    """Some tables have totals here and there, such as large cities above their wards.

    A run's place and its end are then free, so each must be a surprise after paying for
    both.
    """
    margins = [
        (run, run.surprise - math.log(run.size * length))
        for run in runs
        if run.size >= _LONG_RUN
    ]
    sure = [(run, margin) for run, margin in margins if margin >= _RUN_MARGIN]
    has_many_parts = sum(run.size for run, _ in sure) >= _MANY_PARTS
    is_beyond_chance = sum(margin for _, margin in sure) >= _TABLE_MARGIN
    return [run for run, _ in sure] if has_many_parts and is_beyond_chance else []


def _totals_above(
    values: np.ndarray, has_value: np.ndarray, unit: float, least_evidence: float
) -> tuple[float, list[int]]:
    """The evidence for totals that stand above their parts, and their positions."""
    plain = _tempered(_plain_runs(values, unit), values)
    if _is_worth_a_search(_with_grand_totals(plain, values, unit), len(values)):
        runs = _with_grand_totals(likeliest_runs(values, unit), values, unit)
        if (evidence := _evidence(runs, values)) >= least_evidence:
            return evidence, _totals(runs, has_value)
    return 0.0, _totals(_scattered(plain, len(values)), has_value)


def find_totals(
    values: np.ndarray, has_value: np.ndarray, least_evidence: float
) -> list[int]:
    """The positions of the totals in a column.

    Args:
        values: In the table's order, with NaN for those that are missing.
        has_value: Whether each row has a value in the column that is analysed, which
            may be another.
        least_evidence: In nats.
    """
    known = values[~np.isnan(values)]
    if np.count_nonzero(known) < 4 or known.min() < 0:
        return []
    unit = _unit(known)
    if 7 <= len(known) < _MANY_PARTS and unit > 1:
        # The round figures of a short table may well be exact; fewer than 7 too often
        # add up by chance.
        unit /= 10
    if len(known) > _MANY_ROWS and np.median(known) < 10 * unit:
        return []
    evidence_above, above = _totals_above(values, has_value, unit, least_evidence)
    evidence_below, below = _totals_above(
        values[::-1], has_value[::-1], unit, least_evidence
    )
    if (evidence_above, len(above)) >= (evidence_below, len(below)):
        return above
    return [len(values) - 1 - place for place in reversed(below)]
