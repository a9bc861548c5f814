"""Whether a column holds totals of its own rows, as its sums alone can tell.

Some values of any column happen to be sums of their neighbours, so totals count only
where chance is a far worse explanation of them. Evidence is in nats: an event of
probability p is worth -log p, and a choice among N ways costs log N.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Bool, Float, Integer

from npri_jax._app.selection.subtotals import Run, likeliest_runs, rounding_error

_LEAST_COVERED = 0.85
"""Of the rows, the fraction that a table's totals and their parts make up."""
_LONG_RUN = 5
"""Where most rows are in no total, only runs of this many parts count."""
_MANY_PARTS = 25
"""They must then hold this many rows together. A table with fewer is a short one."""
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
_RUN_MARGIN = 2
"""The evidence that is asked of each scattered total."""
_TABLE_MARGIN = 8
"""That asked of all of them together."""


def rounding_step(values: Float[np.ndarray, " rows"]) -> float:
    """The power of ten to which the values are rounded.

    For unrounded values, it is what a sum of floats can resolve.
    """
    finest = 1e-13 * values.sum()
    exponents = np.arange(
        math.floor(math.log10(values.max())), math.floor(math.log10(finest)), -1
    )
    for step in 10.0**exponents:
        multiples = values / step
        are_whole = np.abs(multiples - np.round(multiples)).max() < 1e-3
        # A value that is tiny beside the step would pass as a multiple of 0.
        if are_whole and (multiples[values > 0] > 0.5).all():
            return float(step)
    return finest


def _log_choices(among: int, chosen: int) -> float:
    """log C(among, chosen): the cost of saying which they are."""
    return (
        math.lgamma(among + 1)
        - math.lgamma(chosen + 1)
        - math.lgamma(among - chosen + 1)
    )


def _plain_runs(values: Float[np.ndarray, " rows"], step: float) -> list[Run]:
    """The values that equal the sum of the next two or more.

    That is the lowest level alone, but it is found in no time. Of runs that overlap,
    the most surprising is kept.
    """
    values = np.nan_to_num(values)
    sum_before = np.append(0, np.cumsum(values))
    positive_before = np.append(0, np.cumsum(values > 0))

    # If a row is a total, its parts end where the running sum has grown by its value
    # once more. Take the end that comes nearest to that.
    targets = sum_before[1:] + values
    past = np.minimum(np.searchsorted(sum_before, targets), len(values))
    is_past_nearer = sum_before[past] - targets <= targets - sum_before[past - 1]
    stops = np.where(is_past_nearer, past, past - 1)

    gaps = np.abs(sum_before[stops] - targets)
    sizes = np.maximum(positive_before[stops] - positive_before[1:], 0)
    surprises = np.log(np.maximum(values, step) / (2 * gaps + step))
    is_rounding = gaps <= rounding_error(step, sizes)
    is_striking = surprises > np.log(np.maximum(sizes, 1)) + _BEYOND_ROUNDING
    totals = np.flatnonzero((sizes > 1) & (is_rounding | is_striking) & (surprises > 0))

    is_taken = np.zeros(len(values), bool)
    runs = []
    for total in totals[np.argsort(-surprises[totals], kind="stable")].tolist():
        stop = stops[total]
        if not is_taken[total:stop].any():
            is_taken[total:stop] = True
            parts = list(range(total + 1, stop))
            runs.append(Run(total, parts, sizes[total], surprises[total]))
    return runs


def _tempered(runs: list[Run], values: Float[np.ndarray, " rows"]) -> list[Run]:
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
    """Whether these plain runs cover a fifth of the column, and nearly beat chance."""
    covered = sum(len(run.parts) + 1 for run in runs)
    if 5 * covered < length:
        return False
    surprise = sum(run.surprise for run in runs)
    return surprise > _log_choices(length, len(runs)) - _SEARCH_ALLOWANCE


def _roots(runs: list[Run], length: int) -> Integer[np.ndarray, " roots"]:
    """The positions that are parts of no total."""
    return np.setdiff1d(np.arange(length), [part for run in runs for part in run.parts])


def _grand_total(
    roots: Integer[np.ndarray, " roots"],
    values: Float[np.ndarray, " rows"],
    step: float,
) -> Run | None:
    """The run of the first of these rows, if it is the sum of all the others."""
    total = values[roots[0]]
    parts = np.nan_to_num(values[roots[1:]])
    size = int(np.count_nonzero(parts))
    gap = abs(total - parts.sum())
    window = 2 * gap + step
    if not (size > 1 and total > window and gap <= rounding_error(step, size)):
        return None
    return Run(int(roots[0]), roots[1:].tolist(), size, math.log(total / window))


def _with_grand_totals(
    runs: list[Run], values: Float[np.ndarray, " rows"], step: float
) -> list[Run]:
    """A total of all may stand on the other side of its parts than the rest do, or be
    split a second time."""
    for _ in range(_MOST_SPLITS):
        roots = _roots(runs, len(values))
        run = _grand_total(roots, values, step) or _grand_total(
            roots[::-1], values, step
        )
        if run is None:
            break
        runs = [*runs, run]
    return runs


def _totals(runs: list[Run], has_value: Bool[np.ndarray, " rows"]) -> list[int]:
    """The positions of the totals that would count some value twice.

    A total whose parts have no value is all that is known of them, and so stays.
    """
    # By total, the rows under it that have a value and are no totals.
    leaves: dict[int, list[int]] = {}
    totals: set[int] = set()
    for run in runs:
        below = [leaf for part in run.parts for leaf in leaves.get(part, [part])]
        own = [leaf for leaf in below if has_value[leaf]]
        if not own:
            continue
        # A total may be split twice, as a country is into town and countryside and then
        # into its regions. The parts of the coarser split are totals as well.
        coarser, finer = sorted([leaves.get(run.total, []), own], key=len)
        leaves[run.total] = finer
        totals.update([run.total, *coarser])
    return sorted(totals)


def _evidence(runs: list[Run], values: Float[np.ndarray, " rows"]) -> float:
    """The evidence that the column is a hierarchy.

    It is the sums' surprise, less the cost of saying which rows are totals, and which
    are in no run.
    """
    covered = [position for run in runs for position in (run.total, *run.parts)]
    is_covered = np.isin(np.arange(len(values)), covered)
    length = int(np.count_nonzero(values > 0))
    outside = int(np.count_nonzero((values > 0) & ~is_covered))
    # A short table must be covered whole.
    most_outside = (1 - _LEAST_COVERED) * length if length >= _MANY_PARTS else 0

    surprises = [run.surprise for run in _tempered(runs, values) if run.surprise > 0]
    # A value that repeats its neighbour may be the total of one part, but not where
    # that is the rule.
    repeats = sum(len(run.parts) == 1 for run in runs)
    if not surprises or outside > most_outside or repeats > 2 * len(surprises):
        return -math.inf

    # The first row is taken to be a total, so its place costs nothing.
    total_count = len(surprises) + repeats
    cost = _log_choices(length - 1, total_count - 1) + _log_choices(length, outside)
    evidence = sum(surprises) - cost
    return evidence - _SINGLE_SUM_COST if len(surprises) == 1 else evidence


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
    values: Float[np.ndarray, " rows"],
    has_value: Bool[np.ndarray, " rows"],
    step: float,
    least_evidence: float,
) -> tuple[float, list[int]]:
    """The evidence for totals that stand above their parts, and their positions."""
    plain = _tempered(_plain_runs(values, step), values)
    if _is_worth_a_search(_with_grand_totals(plain, values, step), len(values)):
        runs = _with_grand_totals(likeliest_runs(values, step), values, step)
        evidence = _evidence(runs, values)
        if evidence >= least_evidence:
            return evidence, _totals(runs, has_value)
    return 0.0, _totals(_scattered(plain, len(values)), has_value)


def find_totals(
    values: Float[np.ndarray, " rows"],
    has_value: Bool[np.ndarray, " rows"],
    least_evidence: float,
) -> list[int]:
    """The positions of the totals in a column.

    Args:
        values: The column in the table's order, with NaN for a missing value.
        has_value: Whether each row has a value in the column that is analysed, which
            may be another.
        least_evidence: The evidence that is asked for, in nats.
    """
    known = values[~np.isnan(values)]
    if np.count_nonzero(known) < 4 or known.min() < 0:
        return []
    step = rounding_step(known)
    if 7 <= len(known) < _MANY_PARTS and step > 1:
        # The round figures of a short table may well be exact; fewer than 7 too often
        # add up by chance.
        step /= 10
    if len(known) > _MANY_ROWS and np.median(known) < 10 * step:
        return []
    # Totals stand above their parts or below them. Reversed, the second is the first.
    evidence_above, above = _totals_above(values, has_value, step, least_evidence)
    evidence_below, below = _totals_above(
        values[::-1], has_value[::-1], step, least_evidence
    )
    if (evidence_above, len(above)) >= (evidence_below, len(below)):
        return above
    return [len(values) - 1 - place for place in reversed(below)]
