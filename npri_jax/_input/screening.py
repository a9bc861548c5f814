"""Which positions of a raw sample count. The checks and the cleaning both need that."""

import functools
import operator
from typing import NamedTuple

import jax
import numpy as np

from npri_jax._input.rules import Rules
from npri_jax._numerics.backend import Array, namespace
from npri_jax._samples.sample import Sample


def padding_of(raw: Sample) -> Array | bool:
    """Positions of zero count or weight. Even with a NaN, they are not missing."""
    return functools.reduce(
        operator.or_,
        (extra == 0 for extra in (raw.counts, raw.weights) if extra is not None),
        False,
    )


def missing_positions(raw: Sample) -> Array:
    """Where a value, a count, a weight or a covariate is NaN, but for padding."""
    is_nan = [values != values for values in jax.tree.leaves(raw)]
    missing = functools.reduce(operator.or_, is_nan)
    if raw.counts is None and raw.weights is None:
        return missing
    return missing & ~padding_of(raw)


def present_counts(raw: Sample, missing: Array) -> Array:
    """Counts, with zero for what is missing or weighs nothing."""
    return namespace(raw.x).where(
        missing | padding_of(raw), 0, 1 if raw.counts is None else raw.counts
    )


def extent_of(values: Array) -> tuple[float, float]:
    """The least and the greatest. Both are NaN if any value is."""
    return (float(values.min()), float(values.max())) if values.size else (1.0, 1.0)


class Screened(NamedTuple):
    """A raw host sample, after one look at it."""

    raw: Sample
    extent: tuple[float, float]
    """Of its values."""
    counts: Array | None
    """Its `present_counts`, or None if every position is one observation."""
    spoiled: Array
    """By row, whether a missing value is to make its result NaN."""

    @classmethod
    def of(cls, raw: Sample, rules: Rules) -> "Screened":
        extent = extent_of(raw.x)
        has_only_values = len(jax.tree.leaves(raw)) == 1
        if has_only_values and not np.isnan(extent[0]):
            return cls(raw, extent, None, np.zeros(raw.x.shape[:-1], bool))
        missing = missing_positions(raw)
        counts = present_counts(raw, missing).astype(np.int64)
        spoiled = np.asarray(missing.any(-1) & (rules.nan_policy == "propagate"))
        return cls(raw, extent, counts, spoiled)
