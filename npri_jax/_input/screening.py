"""Which positions of a raw sample count. The checks and the cleaning both need that."""

from __future__ import annotations

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Integer, Num, Shaped

from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._core.samples.sample import Sample
from npri_jax._input.rules import Rules


def padding_of(raw: Sample) -> Bool[Array, "... length"] | bool:
    """Positions of zero count or weight. They are no part of the sample."""
    return functools.reduce(
        operator.or_,
        (extra == 0 for extra in (raw.counts, raw.weights) if extra is not None),
        False,
    )


def counted_positions(raw: Sample) -> Bool[Array, "... length"] | bool:
    """Those that are no padding, in each row of a batch."""
    with numpy_rules():
        padding = padding_of(raw)
    return not padding if isinstance(padding, bool) else ~padding


def in_some_sample(flags: Bool[Array, "... length"] | bool) -> Bool[np.ndarray, "..."]:
    """By position, whether any row of a batch has the flag. A traced one may."""
    if is_traced(flags):
        return np.ones((), bool)
    batch_axes = tuple(range(np.ndim(flags) - 1))
    return np.asarray(np.asarray(flags).any(batch_axes))


def missing_positions(raw: Sample) -> Bool[Array, "... length"]:
    """Where a value, a count, a weight or a covariate is NaN, but for padding."""
    is_nan = [values != values for values in jax.tree.leaves(raw)]
    missing = functools.reduce(operator.or_, is_nan)
    if raw.counts is None and raw.weights is None:
        return missing
    return missing & ~padding_of(raw)


def present_counts(
    raw: Sample, missing: Bool[Array, "... length"]
) -> Num[Array, "... length"]:
    """Counts, with zero for what is missing or weighs nothing."""
    return namespace(raw.x).where(
        missing | padding_of(raw), 0, 1 if raw.counts is None else raw.counts
    )


def bad_positions(
    raw: Sample, missing: Bool[Array, "... length"], rules: Rules
) -> Bool[Array, "... length"]:
    """Those that `check_values` would refuse."""
    xp = namespace(missing)
    bad = xp.zeros_like(missing) if rules.nan_policy == "omit" else missing
    for values in (xp.abs(raw.x) if rules.signed else raw.x, raw.counts, raw.weights):
        if values is not None:
            bad = bad | (values < 0) | (values == np.inf)
    if raw.counts is not None:
        bad = bad | is_no_count(raw.counts)
    has_no_masses = raw.counts is None and raw.weights is None
    return bad if has_no_masses else bad & ~padding_of(raw)


def is_no_count(counts: Num[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Whether it is a fraction, or too large for float64 to tell."""
    return (counts % 1 > 0) | (counts > 2.0**53)


def _invalid_rows(
    raw: Sample,
    missing: Bool[Array, "*batch length"],
    counts: Integer[Array, "*batch length"],
    rules: Rules,
) -> Bool[Array, "*batch"]:
    """Those of a host sample that `check_sample` would refuse."""
    x = raw.x
    present = counts > 0
    top = x.max(-1, where=present, initial=0)
    invalid = bad_positions(raw, missing, rules).any(-1)
    invalid |= counts.sum(-1) < rules.minimum
    invalid |= top == 0
    if rules.zeros:
        invalid |= ((x == 0) & present).any(-1)
    if rules.varied:
        invalid |= x.min(-1, where=present, initial=np.inf) == top
    return np.asarray(invalid)


def extent_of(values: Shaped[Array, "..."]) -> tuple[float, float]:
    """The least and the greatest. Both are NaN if any value is."""
    return (float(values.min()), float(values.max())) if values.size else (1.0, 1.0)


class Screened(NamedTuple):
    """A raw host sample, after one look at it."""

    raw: Sample
    extent: tuple[float, float]
    """Of its values."""
    counts: Integer[Array, "*batch length"] | None
    """Its `present_counts`, or None if every position is one observation."""
    spoiled: Bool[Array, "*batch"]
    """By row, whether its result is to be NaN, with no error."""

    @classmethod
    def of(cls, raw: Sample, rules: Rules) -> "Screened":
        extent = extent_of(raw.x)
        has_only_values = len(jax.tree.leaves(raw)) == 1
        least, greatest = extent
        if rules.is_lenient:
            is_plain = least > 0 and greatest < np.inf and not rules.varied
        else:
            is_plain = not np.isnan(least)  # the checks see to the rest
        if has_only_values and is_plain:
            return cls(raw, extent, None, np.zeros(raw.x.shape[:-1], bool))
        missing = missing_positions(raw)
        counts = present_counts(raw, missing).astype(np.int64)
        if rules.is_lenient:
            return cls(raw, extent, counts, _invalid_rows(raw, missing, counts, rules))
        spoiled = missing.any(-1) & (rules.nan_policy == "propagate")
        return cls(raw, extent, counts, np.asarray(spoiled))
