"""Totals of several levels among a column's values, told by their sums alone.

A total stands directly above or below its parts. Each round finds the runs of rows that add up to their neighbour, and
folds each run into that neighbour, so that the next round sees the next level. Some values of any column happen to be
sums, so what was found counts only if chance is a far worse explanation of it. That is measured in nats: an event of
probability p is worth -log p, and a choice among N ways costs log N.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

_MOST_ROUNDS = 12
_LEAST_COVERED = 0.8
"""Of the rows, the fraction that a table's totals and their parts make up."""
_LONG_RUN, _MANY_PARTS = 5, 25
"""Where most rows are in no total, only runs this long count, and they must hold this many rows together."""
_LARGEST_GAP = 0.03
"""Rounding explains no larger a fraction of a total."""
_UNSTATED = 1e-3
"""The fraction of a total that may be in none of its parts, as persons of unknown age are."""


@dataclasses.dataclass(frozen=True)
class _Level:
    """The rows that are in no run yet. Each stands for itself and for all that was folded into it."""

    rows: np.ndarray
    values: np.ndarray
    """0 for one that is missing."""
    is_missing: np.ndarray
    is_folded: np.ndarray

    def reversed(self) -> "_Level":
        return self.keeping(slice(None, None, -1))

    def keeping(self, places: np.ndarray | slice) -> "_Level":
        return _Level(self.rows[places], self.values[places], self.is_missing[places], self.is_folded[places])


class _Run(NamedTuple):
    """A total and its parts, by their rows."""

    total: int
    parts: np.ndarray
    size: int
    """The parts that are not zero."""
    surprise: float
    """How unlikely a value is to come this near to a given sum. It is 0 where missing cells leave the sum open."""


def _unit(values: np.ndarray) -> float:
    """The power of ten to which the values are rounded; for unrounded ones, what sums of floats can resolve."""
    finest = 1e-13 * values.sum()
    for unit in 10.0 ** np.arange(math.floor(math.log10(values.max())), -13, -1):
        if unit <= finest or np.abs(values / unit - np.round(values / unit)).max() < 1e-3:
            return max(float(unit), finest)
    return finest


def _apart(level: _Level, starts: np.ndarray, stops: np.ndarray, surprises: np.ndarray) -> list[_Run]:
    """Of the runs from each total at `starts` up to `stops`, those that overlap no earlier one."""
    is_taken, runs = np.zeros(len(level.rows), bool), []
    for start, stop, surprise in zip(starts.tolist(), stops.tolist(), surprises.tolist(), strict=True):
        if not is_taken[start:stop].any():
            is_taken[start:stop] = True
            parts = slice(start + 1, stop)
            runs.append(_Run(level.rows[start], level.rows[parts], np.count_nonzero(level.values[parts]), surprise))
    return runs


def _before_each(values: np.ndarray) -> np.ndarray:
    """The sum of the values before each place, and of all."""
    return np.append(0, np.cumsum(values))


def _exact_runs(level: _Level, unit: float) -> list[_Run]:
    """Totals that equal the sum of the next two or more values, to rounding."""
    values, running = level.values, _before_each(level.values)
    targets = running[1:] + values
    above = np.minimum(np.searchsorted(running, targets), len(values))
    nearest = np.where(running[above] - targets <= targets - running[above - 1], above, above - 1)
    stops = np.searchsorted(running, running[nearest], "right") - 1  # zeros and missing cells at the end are parts
    gaps, counted = np.abs(running[stops] - targets), _before_each(values > 0)
    sizes = counted[stops] - counted[1:]
    # Each of the figures is off by up to half a unit, and their errors add up as independent ones do.
    rounding = unit * np.minimum((sizes + 1) / 2, 1 + np.sqrt(np.abs(sizes) + 1)) * 1.001
    surprises = np.log(np.maximum(values, unit) / (2 * gaps + unit))
    is_near = (gaps <= _UNSTATED * values) & (surprises > np.log(np.maximum(sizes, 1)) + 3)
    is_sum = (sizes > 1) & (values > 0) & (is_near | (gaps <= np.minimum(rounding, _LARGEST_GAP * values)))
    starts = np.flatnonzero(is_sum)
    starts = starts[np.argsort(-surprises[starts], kind="stable")]
    return _apart(level, starts, stops[starts], surprises[starts])


def _open_runs(level: _Level, unit: float) -> list[_Run]:
    """Totals that exceed the next values by about what the missing cells among them would hold, or have one part.

    Such a run ends where a known total, or a value too large for it, begins.
    """
    values, running = level.values, _before_each(level.values)
    missing, folded = _before_each(level.is_missing), np.append(np.flatnonzero(level.is_folded), len(values))
    found = []
    for start in np.flatnonzero((values > 0) & ~level.is_folded) if missing[-1] else ():
        stop = np.searchsorted(running, running[start + 1] + values[start] + unit, "right") - 1
        stop = min(stop, folded[np.searchsorted(folded, start)])
        parts, holes = values[start + 1 : stop], missing[stop] - missing[start + 1]
        if not holes or not parts.any():
            continue
        ends_well = stop == len(values) or level.is_folded[stop] or values[stop] > parts.max()
        shortfall = values[start] - parts.sum()
        # A first part that is as large as the rest may be their total, and this row one of a higher level.
        is_innermost = 2 * parts[0] < parts.sum() or np.count_nonzero(parts) < 4
        if ends_well and is_innermost and shortfall <= 4 * holes * parts.max():
            found.append((start, stop))
    twins = np.flatnonzero((values[:-1] == values[1:]) & (values[:-1] >= 100 * unit) & ~level.is_folded[:-1])
    starts, stops = np.array([*found, *zip(twins, twins + 2, strict=True)], int).reshape(-1, 2).T
    return _apart(level, starts, stops, np.zeros(len(starts)))


def _folded(level: _Level, runs: list[_Run]) -> _Level:
    is_folded = level.is_folded | np.isin(level.rows, [run.total for run in runs])
    is_part = np.isin(level.rows, np.concatenate([run.parts for run in runs]))
    return dataclasses.replace(level, is_folded=is_folded).keeping(~is_part)


def _all_runs(values: np.ndarray, unit: float) -> list[_Run]:
    """Those of the lowest level first."""
    is_missing = np.isnan(values)
    level = _Level(np.arange(len(values)), np.where(is_missing, 0, values), is_missing, np.zeros(len(values), bool))
    found: list[_Run] = []
    are_below = False
    for _ in range(_MOST_ROUNDS):
        above, below = _exact_runs(level, unit), _exact_runs(level.reversed(), unit)
        runs = max(above, below, key=lambda some: sum(run.surprise for run in some))
        if not found:
            are_below = runs is below
        # Only sums that hold can show that a table has totals, and on which side of their parts.
        if not runs and _may_be_a_hierarchy(found, len(values)):
            runs = _open_runs(level.reversed() if are_below else level, unit)
        if not runs:
            break
        found += runs
        level = _folded(level, runs)
    return found


def _may_be_a_hierarchy(runs: list[_Run], length: int) -> bool:
    return 4 * sum(len(run.parts) + 1 for run in runs) >= length


def _log_choices(among: int, chosen: int) -> float:
    return math.lgamma(among + 1) - math.lgamma(chosen + 1) - math.lgamma(among - chosen + 1)


def _totals(runs: list[_Run]) -> list[int]:
    """A total may be split in two ways, as a country is into town and countryside, and then into its regions.

    The parts of the coarser split are totals as well.
    """
    leaves: dict[int, list[int]] = {}
    totals = []
    for run in runs:
        own = [leaf for part in run.parts.tolist() for leaf in leaves.get(part, [part])]
        coarser, leaves[run.total] = sorted([leaves.get(run.total, []), own], key=len)
        totals += [run.total, *coarser]
    return sorted(set(totals))


def _evidence_for_all(runs: list[_Run], values: np.ndarray) -> float:
    """That the column is a hierarchy: the sums' surprise, less the cost of saying which rows are totals or in none."""
    is_covered = np.isin(np.arange(len(values)), np.concatenate([[run.total, *run.parts] for run in runs]))
    length, outside = np.count_nonzero(values > 0), np.count_nonzero((values > 0) & ~is_covered)
    if outside > (1 - _LEAST_COVERED) * length or (outside and length < _MANY_PARTS) or length < 4:
        return -math.inf
    surprises = [run.surprise for run in runs if run.surprise > 0]
    cost = _log_choices(length - 1, len(surprises) - 1) + _log_choices(length, outside) if surprises else math.inf
    # One sum is all too easily chance; the threshold is that of two.
    return sum(surprises) - cost - (3 if len(surprises) == 1 else 0)


def find_totals(values: np.ndarray, least_evidence: float) -> list[int]:
    """The positions of the totals among values in the table's order, with NaN for those that are missing."""
    known = values[~np.isnan(values)]
    if len(known) < 4 or known.min() < 0 or not known.any():
        return []
    runs = _all_runs(values, _unit(known))
    if runs and _evidence_for_all(runs, values) >= least_evidence:
        return _totals(runs)
    # Some tables have totals here and there, such as large cities above their wards. A run's end and its place are
    # then free, so each must be a surprise after paying for both.
    margins = [(run, run.surprise - math.log(run.size * len(values))) for run in runs if run.size >= _LONG_RUN]
    sure = [(run, margin) for run, margin in margins if margin >= 2]
    is_enough = sum(run.size for run, _ in sure) >= _MANY_PARTS and sum(margin for _, margin in sure) >= 8
    return _totals([run for run, _ in sure]) if is_enough else []
