"""Whether a column holds totals of its own rows, as its sums alone can tell.

Some values of any column happen to be sums of their neighbours, so totals count only where chance is a far worse
explanation of them. Evidence is in nats: an event of probability p is worth -log p, and a choice among N ways costs
log N.
"""

import math

import numpy as np

from npri_jax._analysis.subtotals import Run, likeliest_runs, rounding_error

_LEAST_COVERED = 0.85
"""Of the rows, the fraction that a table's totals and their parts make up."""
_LONG_RUN, _MANY_PARTS = 5, 25
"""Where most rows are in no total, only runs this long count, and they must hold this many rows together."""
_MANY_ROWS = 20_000
"""A longer column of one-digit values is microdata, with so many chance sums that listing them would take seconds."""
_MOST_SPLITS = 3
"""The ways in which one grand total may be split."""


def _unit(values: np.ndarray) -> float:
    """The power of ten to which the values are rounded; for unrounded ones, what sums of floats can resolve."""
    finest = 1e-13 * values.sum()
    for unit in 10.0 ** np.arange(math.floor(math.log10(values.max())), math.floor(math.log10(finest)), -1):
        steps = values / unit
        if np.abs(steps - np.round(steps)).max() < 1e-3 and (steps[values > 0] > 0.5).all():
            return float(unit)
    return finest


def _log_choices(among: int, chosen: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(chosen + 1) - math.lgamma(among - chosen + 1)


def _plain_runs(values: np.ndarray, unit: float) -> list[Run]:
    """The values that equal the sum of the next two or more: the lowest level alone, but found in no time.

    Of runs that overlap, the most surprising is kept.
    """
    values = np.nan_to_num(values)
    running, counted = np.append(0, np.cumsum(values)), np.append(0, np.cumsum(values > 0))
    targets = running[1:] + values
    above = np.minimum(np.searchsorted(running, targets), len(values))
    stops = np.where(running[above] - targets <= targets - running[above - 1], above, above - 1)
    gaps, sizes = np.abs(running[stops] - targets), np.maximum(counted[stops] - counted[1:], 0)
    surprises = np.log(np.maximum(values, unit) / (2 * gaps + unit))
    is_near = (gaps <= rounding_error(unit, sizes)) | (surprises > np.log(np.maximum(sizes, 1)) + 6)
    starts = np.flatnonzero((sizes > 1) & is_near & (surprises > 0))
    is_taken, runs = np.zeros(len(values), bool), []
    for start in starts[np.argsort(-surprises[starts], kind="stable")].tolist():
        if not is_taken[start : stops[start]].any():
            is_taken[start : stops[start]] = True
            runs.append(Run(start, list(range(start + 1, stops[start])), sizes[start], surprises[start]))
    return runs


def _is_worth_a_search(runs: list[Run], length: int) -> bool:
    """Whether these `_plain_runs` are a fair part of the column, and more than its values would give by chance."""
    if 5 * sum(len(run.parts) + 1 for run in runs) < length:
        return False
    return sum(run.surprise for run in runs) > _log_choices(length, len(runs)) - 2


def _roots(runs: list[Run], length: int) -> np.ndarray:
    """The positions that are parts of no total."""
    return np.setdiff1d(np.arange(length), [part for run in runs for part in run.parts])


def _grand_total(roots: np.ndarray, values: np.ndarray, unit: float) -> Run | None:
    """The run of the first of these rows, if it is the sum of all the others."""
    total, parts = values[roots[0]], np.nan_to_num(values[roots[1:]])
    gap, size = abs(total - parts.sum()), int(np.count_nonzero(parts))
    if not (size > 1 and total > 2 * gap + unit and gap <= rounding_error(unit, size)):
        return None
    return Run(int(roots[0]), roots[1:].tolist(), size, math.log(total / (2 * gap + unit)))


def _with_grand_totals(runs: list[Run], values: np.ndarray, unit: float) -> list[Run]:
    """A total of all may stand on the other side of its parts than the rest do, or be split a second time."""
    for _ in range(_MOST_SPLITS):
        roots = _roots(runs, len(values))
        run = _grand_total(roots, values, unit) or _grand_total(roots[::-1], values, unit)
        if run is None:
            break
        runs = [*runs, run]
    return runs


def _totals(runs: list[Run]) -> list[int]:
    """Where a total is split twice, as a country is into town and countryside and then into its regions, the parts of
    the coarser split are totals as well."""
    leaves: dict[int, list[int]] = {}
    totals = []
    for run in runs:
        own = [leaf for part in run.parts for leaf in leaves.get(part, [part])]
        coarser, leaves[run.total] = sorted([leaves.get(run.total, []), own], key=len)
        totals += [run.total, *coarser]
    return sorted(set(totals))


def _evidence(runs: list[Run], values: np.ndarray) -> float:
    """That the column is a hierarchy: the sums' surprise, less the cost of saying which rows are totals or in none."""
    is_covered = np.isin(np.arange(len(values)), [place for run in runs for place in (run.total, *run.parts)])
    length, outside = np.count_nonzero(values > 0), np.count_nonzero((values > 0) & ~is_covered)
    surprises = [run.surprise for run in runs if run.surprise > 0]
    if not surprises or outside > (1 - _LEAST_COVERED) * length or (outside and length < _MANY_PARTS):
        return -math.inf
    cost = _log_choices(length - 1, len(surprises) - 1) + _log_choices(length, outside)
    return sum(surprises) - cost - (3 if len(surprises) == 1 else 0)  # a single sum is all too easily chance


def _scattered(runs: list[Run], length: int) -> list[Run]:
    """Some tables have totals here and there, such as large cities above their wards.

    A run's place and its end are then free, so each must be a surprise after paying for both.
    """
    margins = [(run, run.surprise - math.log(run.size * length)) for run in runs if run.size >= _LONG_RUN]
    sure = [(run, margin) for run, margin in margins if margin >= 2]
    is_enough = sum(run.size for run, _ in sure) >= _MANY_PARTS and sum(margin for _, margin in sure) >= 8
    return [run for run, _ in sure] if is_enough else []


def _totals_above(values: np.ndarray, unit: float, least_evidence: float) -> tuple[float, list[int]]:
    """The evidence for totals that stand above their parts, and their positions."""
    plain = _plain_runs(values, unit)
    if _is_worth_a_search(plain, len(values)):
        runs = _with_grand_totals(likeliest_runs(values, unit), values, unit)
        if (evidence := _evidence(runs, values)) >= least_evidence:
            return evidence, _totals(runs)
    return 0.0, _totals(_scattered(plain, len(values)))


def find_totals(values: np.ndarray, least_evidence: float) -> list[int]:
    """The positions of the totals among values in the table's order, with NaN for those that are missing."""
    known = values[~np.isnan(values)]
    if np.count_nonzero(known) < 4 or known.min() < 0:
        return []
    unit = _unit(known)
    if len(known) > _MANY_ROWS and np.median(known) < 10 * unit:
        return []
    evidence_above, above = _totals_above(values, unit, least_evidence)
    evidence_below, below = _totals_above(values[::-1], unit, least_evidence)
    if (evidence_above, len(above)) >= (evidence_below, len(below)):
        return above
    return [len(values) - 1 - place for place in reversed(below)]
