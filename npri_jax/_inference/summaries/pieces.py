"""Checking and binning one array, a piece at a time."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.numpy import thresholds
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.threads import threaded
from npri_jax._base.errors import InputError, naming
from npri_jax._base.target import Target
from npri_jax._core.samples.bins import Bins, binned, pooled
from npri_jax._core.samples.sample import Sample
from npri_jax._inference.summaries.summary import Summary, merged_summaries, summary_of
from npri_jax._input.checks import check_values
from npri_jax._input.convert import is_local, real_array, unconverted_array
from npri_jax._input.labels import aligned
from npri_jax._input.rules import Rules
from npri_jax._input.screening import (
    extent_of,
    missing_positions,
    padding_of,
    present_counts,
)


class Vectors(NamedTuple):
    """Some observations, in any library's arrays."""

    x: Any
    counts: Any = None
    weights: Any = None

    def named(self) -> dict[str, Any]:
        """Those that were given."""
        return {role: a for role, a in self._asdict().items() if a is not None}

    def map(self, function: Callable[[Any], Any]) -> "Vectors":
        return self.map_named(lambda _, vector: function(vector))

    def map_named(self, function: Callable[[str, Any], Any]) -> "Vectors":
        return Vectors(**{role: function(role, a) for role, a in self.named().items()})


class _From(NamedTuple):
    """Names the positions of a piece by their place in the whole array."""

    start: int

    def first(self, flags: Bool[Array, " n"]) -> str:
        return str(self.start + int(np.argmax(flags)))


def _span(vectors: Vectors, start: int, size: int) -> Vectors:
    return vectors.map(lambda vector: vector[start : start + size])


def _quick_bins(vectors: Vectors) -> Bins | None:
    """Of values that need not have been checked."""
    has_only_values = vectors.counts is None and vectors.weights is None
    return (
        shortcuts.BINS.find(Target.NUMPY, None, vectors.x) if has_only_values else None
    )


def _bins_of_magnitudes(vectors: Vectors) -> Bins:
    if (quick := _quick_bins(vectors)) is not None:
        return quick
    size = thresholds.POOLED_BLOCK
    starts = range(0, len(vectors.x), size)
    return pooled([binned(*_span(vectors, start, size)) for start in starts])


def _bins(vectors: Vectors) -> Bins:
    """Of finite values, with positive counts and weights."""
    # This takes the sign off -0.0 too.
    magnitudes = vectors._replace(x=abs(vectors.x))
    is_debt = vectors.x < 0
    if not is_debt.any():
        return _bins_of_magnitudes(magnitudes)
    debts = _bins_of_magnitudes(magnitudes.map(lambda vector: vector[is_debt]))
    others = _bins_of_magnitudes(magnitudes.map(lambda vector: vector[~is_debt]))
    return pooled([debts.mirrored(), others])


def _checked(vectors: Vectors, rules: Rules, start: int) -> tuple[Vectors, bool]:
    """The observations that count, and whether a NaN is to spoil every result.

    They are checked as the verbs check a sample, but for their number.
    """
    raw = Sample(*vectors)
    padding = padding_of(raw)
    may_have_nan = False
    for role, vector in vectors.named().items():
        extent = extent_of(vector)
        check_values(role, vector, rules, _From(start), padding, extent)
        may_have_nan |= bool(np.isnan(extent[0]))
    if not (may_have_nan or np.any(padding)):
        return vectors, False
    missing = missing_positions(raw)
    is_present = present_counts(raw, missing) > 0
    is_spoiled = rules.nan_policy == "propagate" and bool(missing.any())
    return vectors.map(lambda vector: vector[is_present]), is_spoiled


def _total(vectors: Vectors) -> Float[Array, ""]:
    return functools.reduce(operator.mul, vectors.named().values()).sum()


def _of_piece(vectors: Vectors, rules: Rules, start: int) -> Summary:
    def as_float64(role: str, vector: Shaped[Array, " n"]) -> Float[Array, " n"]:
        return np.ascontiguousarray(real_array(role, vector), np.float64)

    vectors = vectors.map_named(as_float64)
    with np.errstate(all="ignore"):
        if (quick := _quick_bins(vectors)) is not None:
            return summary_of(quick, _total(vectors))
        vectors, is_spoiled = _checked(vectors, rules, start)
        return summary_of(_bins(vectors), _total(vectors), is_spoiled)


def require_one_sample(vectors: Vectors) -> None:
    """Only their shapes are read."""
    shape = vectors.x.shape
    if len(shape) != 1:
        raise InputError(
            f"A summary is of one sample, but x has shape {shape}. Pass a vector: "
            "x.ravel() pools all the values."
        )
    for role, vector in vectors.named().items():
        if vector.shape != shape:
            raise InputError(
                f"{role} has shape {vector.shape}, but x has shape {shape}: give one "
                "value for each observation."
            )


def _as_arrays(vectors: Vectors) -> Vectors:
    """Paired by their labels. A file that is mapped to memory is not yet read."""
    x, counts, weights = vectors
    paired = Vectors(x, *aligned(x, -1, counts=counts, weights=weights))

    def viewed(array: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        """JAX would compile each slice that is taken."""
        is_on_cpu = isinstance(array, jax.Array) and is_local(array)
        return np.asarray(array) if is_on_cpu else array

    return paired.map_named(unconverted_array).map(viewed)


def of_array(vectors: Vectors, rules: Rules, first: int = 0) -> Summary:
    """Messages count the positions from `first`."""
    vectors = _as_arrays(vectors)
    require_one_sample(vectors)
    length = len(vectors.x)
    size = thresholds.SUMMARY_PIECE
    if length <= size:
        return _of_piece(vectors, rules, first)

    def of_piece_at(start: int) -> Summary:
        # A message counts the bad values of this piece alone, so it must say so.
        last = min(start + size, length) - 1
        with naming(f"positions {first + start} to {first + last}"):
            return _of_piece(_span(vectors, start, size), rules, first + start)

    starts = range(0, length, size)
    return merged_summaries(
        threaded(of_piece_at, starts, most=thresholds.STREAM_THREADS)
    )
