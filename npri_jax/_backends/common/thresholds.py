"""The sizes that hold on every target.

The two rules under "Jackknives" decide whether a jackknife is linearized, which the
result then says. No other threshold, here or in a target's folder, changes a result by
more than its stated accuracy.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

from npri_jax._base.rounding import ceiling_division

PairKind: TypeAlias = Literal["smooth", "threshold", "unknown"]
"""A pair kernel's `kind`."""
PairMethod: TypeAlias = Literal["matrix", "direct", "linear"]

# ---- Any job

LONG_JOB = 2**26
"""From this many operations on, intervals show their progress on a terminal."""


def is_long(operations: int) -> bool:
    return operations >= LONG_JOB


def is_worth_a_table(samples: int) -> bool:
    """Whether a gamma estimator is read from a table, for this many samples."""
    return samples >= 256


def is_tiny(values: int, operations: int) -> bool:
    """A traced job this small takes the accelerator's program on a CPU too.

    That has no loop and is traced only once, so it compiles soonest.
    """
    return values <= 2**9 and operations <= 2**14


def items_per_step(elements: int) -> int:
    """For a loop that is too short on a CPU to be worth a layout for each target. A
    million elements fill an accelerator."""
    return max(1, 2**20 // elements)


# ---- Sums over pairs

LONGEST_FACTORED = 2**20
"""Past this n, a kernel's thin matrices would take too much memory."""


def panel_levels(length: int, is_double: bool) -> list[tuple[int, int]]:
    """Ever finer (panels, nodes in each), while they cost less than a direct sum."""
    nodes = (12, 16, 16) if is_double else (7, 8, 8)
    most_panels = max(64, length // 8)
    every_level = zip((64, 256, 1024), nodes, strict=True)
    return [level for level in every_level if level[0] <= most_panels]


# ---- Indices of rank

LARGEST_FUSED_ORDER = 32
"""Up to this m, a formula with a step for each member is written out, and fuses into
one kernel. Past it that would take too long to compile, and could overflow."""

SHORT_RUN = 8
"""Ties of up to this many values need no scan. A sample of a million continuous values
in float32 seldom has more."""


def scan_width(length: int, is_first_level: bool) -> int:
    """The positions that one level of `sums_around` takes together.

    Each meets all the others, so the first level, which has them all, is narrow. Two
    more levels then take up to a million of its blocks.
    """
    if is_first_level or length <= 32:
        return min(length, 32)
    return length if length <= 1024 else min(1024, math.isqrt(length) + 1)


# ---- Traced groups


def copies_of_bins(groups: int) -> int:
    """For a sum by group: as many as stay in a core's nearest caches."""
    return max(1, min(64, 2**12 // groups))


_CLASS_GROWTH = 4
"""Each class of traced groups is this many times as long as the one before. A smaller
factor would pad less, but each class is compiled whether it holds a group or not."""


class SizeClass(NamedTuple):
    """Traced groups that are padded to one length."""

    fewest: int
    """Of the rows in one of them."""
    length: int
    capacity: int
    """The most groups that can be in the class."""


def size_classes(
    rows: int, groups: int, longest: int, shortest: int
) -> list[SizeClass]:
    """For any `groups` of so many `rows` in all, none of them past the `longest`.

    The first class is twice as long as the mean group, but no less than `shortest`.
    Few groups can be long, so no class holds more than `_CLASS_GROWTH` times the rows.
    """
    length = max(2 * ceiling_division(rows, max(groups, 1)), shortest, 2)
    classes = [SizeClass(0, min(length, longest), groups)]
    while length < longest:
        fewest = length + 1
        length = min(length * _CLASS_GROWTH, longest)
        classes.append(SizeClass(fewest, length, min(groups, rows // fewest)))
    return classes


# ---- A design's replicates

REDONE_REPLICATES = 4
"""Of a traced jackknife's replicates, how many can be estimated literally after a
shortcut has lost their digits. Few units can hold most of a sum."""


def sums_replicates(replicates: int, on_host: bool, are_deletions: bool) -> bool:
    """Whether to get a design's replicates from sums over the sample."""
    return on_host or (are_deletions and replicates > 64)


# ---- Jackknives


def pairs_clusters(n: int, size: int) -> bool:
    """Whether a study's jackknife of equal clusters sums the pairs between each two.

    Its program has a term for each pair of places in a cluster, and its sums grow as
    the cube of the number of clusters. At n = 768, deleting each in turn is as quick.
    """
    return 2 <= size <= 12 and n // size <= 64 and n <= 400


def deletes_each_unit(units: int, length: int, is_patient: bool = False) -> bool:
    """Whether a jackknife may estimate again without each unit, and stay about linear
    in the rows.

    That takes up to about two seconds or, if `is_patient`, eight times as long.
    """
    return units <= 128 or units * length <= (2**27 if is_patient else 2**24)


def deletes_literally(deletions: int, length: int) -> bool:
    """The same for an index whose effects are automatic.

    Its only alternative is the delta method, which is farther from the jackknife than
    a total of the observations' own deletions is. So it is given more time.
    """
    return deletions <= 128 or deletions * length <= 2**28
