"""Shortcuts that compute nothing themselves. They send a job by a quicker route."""

from __future__ import annotations

from collections.abc import Mapping

from npri_jax._backends.common import thresholds
from npri_jax._core.protocol.functional import Functional


def classes_by_size(
    functional: Functional, rows: int, groups: int, longest: int, shortest: int
) -> list[thresholds.SizeClass]:
    """Traced groups of about one size are padded, and then take one call."""
    return thresholds.size_classes(rows, groups, longest, shortest)


def monotone_ends(functional: Functional) -> bool | None:
    """Over an interval of gamma shapes, the index is extreme at the two ends."""
    return functional.facts.is_monotone or None


def padded_sizes(
    step: object, n: int, costs: Mapping[int, int], spare: int
) -> int | None:
    """From the largest down, each size joins the one before if that costs little."""
    classes: list[list[int]] = []
    for size in sorted(costs, reverse=True):
        if classes and costs[classes[-1][0]] - costs[size] <= spare:
            classes[-1].append(size)
        else:
            classes.append([size])
    (own,) = (sizes for sizes in classes if n in sizes)
    # Alone in its class, it would gain nothing by a mask.
    return own[0] if len(own) > 1 else None
