"""From the labels of groups to their numbers."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer, Shaped

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.foreign import library_of, plain_array
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.parameters import whole_number
from npri_jax._base.errors import InputError
from npri_jax._input.checks import refuse_values
from npri_jax._input.codes import are_ids, distinct_and_codes
from npri_jax._input.convert import missing_labels
from npri_jax._input.domains import DomainRows
from npri_jax._input.screening import counted_positions, in_some_sample


@dataclasses.dataclass(frozen=True)
class Groups:
    """Which group each observation is in."""

    codes: Integer[Array, " n"]
    """Its group's number, in int32. One that is in no group has `count`."""
    count: int
    labels: Shaped[np.ndarray, " groups"] | None = None
    """By number, what the user calls the group. None if that is the number itself."""
    are_domains: bool = False
    """Whether they are parts of one survey, and not samples of their own."""

    def name(self, number: int) -> str:
        label: Any = number if self.labels is None else self.labels[number]
        return f"the group {str(label)!r}"


def _factorized(
    labels: Any,
) -> tuple[Shaped[Array, "..."], Integer[Array, " n"] | None]:
    """The labels; or else only the distinct ones, and each row's place among them.

    Millions of Python strings take seconds to check and to sort, and a few thousand
    distinct ones take no time.
    """
    if library_of(labels) == "pandas" and hasattr(labels, "factorize"):
        is_numeric = isinstance(labels.dtype, np.dtype) and labels.dtype != object
        if not is_numeric:
            places, distinct = labels.factorize(use_na_sentinel=False)
            return plain_array(distinct), places
    array = plain_array(labels)
    if type(array) is not np.ndarray or array.dtype != object or array.ndim != 1:
        return array, None
    items = array.tolist()
    place_of = {label: place for place, label in enumerate(dict.fromkeys(items))}
    places = np.fromiter(map(place_of.__getitem__, items), np.intp, len(items))
    return np.fromiter(place_of, object, len(place_of)), places


def _numbered(ids: Shaped[np.ndarray, " n"], count: int) -> Integer[np.ndarray, " n"]:
    """The ids as codes, with `count` for those that are none."""
    if are_ids(ids, count):
        return ids.astype(np.int32)
    try:
        if any(isinstance(label, str | bytes) for label in ids[:1]):
            raise TypeError
        numbers = ids.astype(np.float64)
    except (TypeError, ValueError):
        raise InputError(
            "With n_groups, groups must be whole numbers from 0 to n_groups - 1. Leave "
            "n_groups out to use other labels."
        ) from None
    is_id = (numbers >= 0) & (numbers < count) & (numbers == np.floor(numbers))
    return np.where(is_id, numbers, count).astype(np.int32)


def _of_known_labels(labels: Shaped[Array, " n"], count: int | None) -> Groups:
    """A missing label, or an id out of range, puts its row in no group."""
    is_missing = missing_labels(np.asanyarray(labels))
    has_missing = is_missing.any()
    known = np.asarray(labels)[~is_missing] if has_missing else np.asarray(labels)
    distinct = None
    if count is None:
        distinct, codes = distinct_and_codes(known)
        count = len(distinct)
    else:
        codes = _numbered(known, count)
    if not has_missing:
        return Groups(codes, count, distinct)
    every_code = np.full(len(labels), count, np.int32)
    every_code[~is_missing] = codes
    return Groups(every_code, count, distinct)


def _of_traced_ids(ids: Shaped[Array, " n"], count: int | None) -> Groups:
    """As in `jax.ops.segment_sum`, an id that is out of range is in no group."""
    if count is None:
        raise InputError(
            "Traced groups need n_groups, since the result's shape must be known. "
            "Number the groups from 0 to n_groups - 1, or pass labels that are not "
            "traced."
        )
    if not jnp.issubdtype(ids.dtype, jnp.integer) and ids.dtype != bool:
        raise TypeError(f"Traced groups must be integers, not {ids.dtype}.")
    if ids.dtype.itemsize < 4:  # `count` may not fit
        ids = ids.astype(np.int32)
    is_id = (ids >= 0) & (ids < count)
    return Groups(jnp.where(is_id, ids.astype(np.int32), count), count)


def read_groups(
    labels: object, n_groups: object, pooled_shape: tuple[int, ...] | None = None
) -> Groups:
    """`pooled_shape` is that of the data, if all their axes are pooled."""
    if labels is None:
        raise InputError("n_groups is the number of groups, so it needs groups too.")
    array, places = _factorized(labels)
    most = max(_limits.GROUPS, array.size if places is None else len(places))
    count = None if n_groups is None else whole_number("n_groups", n_groups, 0, most)
    if places is None and array.shape == pooled_shape:
        array = array.reshape(-1)
    if array.ndim != 1:
        raise InputError(
            "groups must be a vector of one label for each observation, not of shape "
            f"{array.shape}."
        )
    if is_traced(array):
        return _of_traced_ids(array, count)
    groups = _of_known_labels(array, count)
    if places is None:
        return groups
    return dataclasses.replace(groups, codes=groups.codes[places])


def check_groups(groups: Groups, rows: DomainRows) -> None:
    """Each row needs a group, unless it has no weight or is outside every domain."""
    length = rows.whole.length
    if len(groups.codes) != length:
        raise InputError(
            f"groups must have one label for each of the {length:,} observations, not "
            f"{len(groups.codes):,}."
        )
    if is_traced(groups.codes, rows.mask):
        return
    is_in_none = groups.codes == groups.count
    if not is_in_none.any():
        return
    is_in_none &= in_some_sample(counted_positions(rows.whole))
    if rows.mask is not None:
        is_in_none &= in_some_sample(rows.mask)
    kind = "missing"
    advice = "Give every observation a label, or leave those out with domain."
    if groups.labels is None:
        kind = "missing or out-of-range"
        advice = (
            f"With n_groups={groups.count}, they must be whole numbers from 0 to "
            f"{groups.count - 1}. Leave other rows out with domain."
        )
    refuse_values("groups", is_in_none, kind, advice)
