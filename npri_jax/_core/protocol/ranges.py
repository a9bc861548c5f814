"""Keeping an estimate within the range of its index.

The true value lies there, so the end of the range is nearer to it than any figure
beyond. Errors stay those of the uncut formula: one that is cut varies too little, and
would claim a certainty that the sample does not give.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._core.protocol.functional import Functional, Range
from npri_jax._core.samples.sample import Sample


def cut_to(bounds: Range, estimate: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
    """An estimate that passes an end by rounding alone stays, with its slopes."""
    xp = namespace(estimate)
    least, greatest = (cast_like(bound, estimate) for bound in bounds)
    nearest = xp.clip(estimate, least, greatest)
    rounding = 16 * float(np.finfo(estimate.dtype).eps)
    return xp.where(abs(estimate - nearest) > rounding, nearest, estimate)


def cut_to_range(
    functional: Functional, sample: Sample, estimate: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """To the range that each row's values allow, which debts widen."""
    facts = functional.facts
    cut = cut_to(facts.range, estimate)
    if facts.range_without_debts is None:
        return cut
    has_debts = sample.x.min(-1) < 0
    if_none = cut_to(facts.range_without_debts, estimate)
    return namespace(estimate).where(has_debts, cut, if_none)


def within_range(
    functional: Functional, sample: Sample, estimate: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The same, but with no work where the estimate cannot leave the range."""
    can_leave = functional.can_leave_range(sample)
    return cut_to_range(functional, sample, estimate) if can_leave else estimate


def shrinkage(
    functional: Functional, sample: Sample, whole: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """The factor that brings an estimate within its range. Its parts take it too."""
    xp = namespace(whole)
    cut = within_range(functional, sample, whole)
    is_cut = cut != whole
    return xp.where(is_cut, cut, 1) / xp.where(is_cut, whole, 1)
