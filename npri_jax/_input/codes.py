"""From labels of any kind to codes: their ranks, from 0, among the distinct labels."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer, Shaped

from npri_jax._base.arrays.library import Array, is_traced

_BINS_PER_LABEL = 4
"""Whole numbers are counted, not sorted, if that takes no more bins than this."""


def are_ids(labels: Shaped[np.ndarray, " n"], count: int) -> bool:
    """Whether they are integers from 0 to count - 1."""
    if labels.dtype.kind not in "iu" or not labels.size:
        return False
    if labels.dtype == np.int64:
        # Read as unsigned, a negative one is vast, so one pass shows both bounds.
        return bool(labels.view(np.uint64).max() < count)
    return bool(labels.min() >= 0 and labels.max() < count)


def _by_counting(
    ids: Integer[np.ndarray, " n"],
) -> tuple[Integer[np.ndarray, " distinct"], Integer[np.ndarray, " n"]]:
    """For small whole numbers, this is many times quicker than a sort."""
    is_used = np.bincount(ids.astype(np.intp, copy=False)) > 0
    distinct = np.flatnonzero(is_used)
    if is_used.all():
        return distinct, ids.astype(np.int32)
    code_of_id = np.cumsum(is_used, dtype=np.int32) - 1
    return distinct, code_of_id[ids]


def _of_objects(
    labels: Shaped[np.ndarray, " n"],
) -> tuple[Shaped[np.ndarray, " distinct"], Integer[np.ndarray, " n"]]:
    """Python cannot compare a number with a string, so the numbers are put first."""
    in_order = sorted(set(labels), key=lambda label: (isinstance(label, str), label))
    code_of_label = {label: code for code, label in enumerate(in_order)}
    codes = np.fromiter(map(code_of_label.__getitem__, labels), np.int32, len(labels))
    return np.fromiter(in_order, object, len(in_order)), codes


def distinct_and_codes(
    labels: Shaped[np.ndarray, " n"],
) -> tuple[Shaped[np.ndarray, " distinct"], Integer[np.ndarray, " n"]]:
    """The distinct labels in order, and each label's code, in int32."""
    if are_ids(labels, _BINS_PER_LABEL * len(labels)):
        return _by_counting(labels)
    if labels.dtype == object:
        return _of_objects(labels)
    distinct, codes = np.unique(labels, return_inverse=True)
    return distinct, codes.astype(np.int32)


def label_codes(labels: Shaped[Array, " n"]) -> Integer[Array, " n"]:
    """Each label's code, in int32. The labels may be traced."""
    if not is_traced(labels):
        return distinct_and_codes(np.asarray(labels))[1]
    _, codes = jnp.unique(labels, return_inverse=True, size=len(labels))
    return codes.astype(np.int32)
