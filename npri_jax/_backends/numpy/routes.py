"""Shortcuts that compute nothing themselves. They send a job by a quicker route."""

from __future__ import annotations

import numpy as np
from jaxtyping import Integer

from npri_jax._backends.numpy import thresholds
from npri_jax._base.arrays.threads import core_count
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.ragged import Ragged
from npri_jax._indices.pairs.family import PairKernel


def compiled_pair_batch(
    kernel: PairKernel, rows: int, length: int, by_row: bool
) -> bool | None:
    return thresholds.compiles_pair_batch(rows, length) or None


def compiled_rows(
    functional: Functional, rows: int, length: int, by_row: bool
) -> bool | None:
    return (by_row and thresholds.compiles_each_row(rows, length)) or None


def numpy_tiles(functional: object, rows: int, length: int) -> int | None:
    """Tiles that fit the cache, for threads to share."""
    height = thresholds.numpy_rows(length)
    return height if height < rows else None


def resamples_on_threads(functional: Functional, length: int, count: int) -> int | None:
    """The calls that share the resamples of a host sample."""
    return thresholds.resample_calls(length, count, core_count()) or None


def compiled_resamples(functional: Functional) -> bool:
    """A resample of these takes a few passes over the sample, which XLA fuses."""
    return True


def domains_apart(index: object) -> bool:
    """A call for each mask of a stack costs that domain's rows alone."""
    return True


def buckets_by_size(
    functional: Functional, samples: Ragged
) -> list[Integer[np.ndarray, " _"]]:
    """Host samples of about one size are padded, and then take one call."""
    return list(samples.buckets(thresholds.BUCKETS))
