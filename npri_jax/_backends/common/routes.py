"""Shortcuts that compute nothing themselves. They send a job by a quicker route."""

from __future__ import annotations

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
