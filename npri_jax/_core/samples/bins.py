"""Observations in narrow bins, each of which keeps a few moments.

A value's bin is read from the top bits of its float, which are its exponent and the
first ten bits of its fraction. So there are 1,024 bins to each doubling, the bins need
no first pass over the data, and those of any two parts line up.

A bin holds the magnitudes above its lower edge, up to and with its upper edge. That
leaves zero alone in bin 0. Debts have the bins of their magnitudes, with negative keys.

Moments are kept of a value's *offset*: how far its magnitude lies from the lower edge,
in widths of the bin. An offset is exact and lies between 0 and 1, so its square is in
range even if the value is 1e300.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Integer, Num, Shaped

from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.arrays.tree import Tree

KEY_BITS = 10
"""Of the fraction. On wages that a fifth of the people share, the Gini is off by up to
2e-7, and with 8 bits by 9e-7. Pickled summaries hold keys, so a change needs a
migration."""
OFFSET_BITS = 52 - KEY_BITS
FLOATS_IN_A_BIN = 2**OFFSET_BITS
BINS_IN_AN_OCTAVE = 2**KEY_BITS
_EXPONENT_BIAS = 1023


class Bins(Tree):
    """Vectors with an element for each bin that holds an observation.

    Once they are `pooled`, the keys are distinct and ascend, as the values then do.
    """

    keys: Integer[Array, " bins"]
    counts: Float[Array, " bins"]
    """Whole numbers, as floats: JAX would narrow integers to 32 bits."""
    means: Float[Array, " bins"]
    """Of the offsets, by mass."""
    variances: Float[Array, " bins"]
    """Of the same. Exactly zero if all the bin's values are equal."""
    weight_totals: Float[Array, " bins"] | None = None
    """Σ w. This and the next are None if there are no weights."""
    typical_weights: Float[Array, " bins"] | None = None
    """Σ w² / Σ w, which stays in range where Σ w² would not."""

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def masses(self) -> Float[Array, " bins"]:
        return self.counts if self.weight_totals is None else self.weight_totals

    def select(self, chosen: Shaped[Array, " _"] | slice) -> "Bins":
        return jax.tree.map(lambda vector: vector[chosen], self)

    def mirrored(self) -> "Bins":
        """Those of the negated values."""
        return dataclasses.replace(self, keys=-self.keys).select(slice(None, None, -1))

    def significands(
        self, offsets: Float[Array, "#bins"] | float
    ) -> Float[Array, "..."]:
        """The magnitude at these offsets, in widths of each bin."""
        xp = namespace(self.means)
        edge_bits = xp.maximum(xp.abs(self.keys) - 1, 0)
        # A subnormal float has no leading 1 before its fraction.
        is_normal = edge_bits >= BINS_IN_AN_OCTAVE
        edge = edge_bits % BINS_IN_AN_OCTAVE + is_normal * BINS_IN_AN_OCTAVE
        # Only the bin of zero holds zero, whatever the offset.
        return xp.maximum(cast_like(edge, self.means) + offsets, 1 / FLOATS_IN_A_BIN)

    @property
    def width_exponents(self) -> Integer[Array, " bins"]:
        """Each bin's width is 2 to this power."""
        xp = namespace(self.means)
        biased = xp.maximum((xp.abs(self.keys) - 1) // BINS_IN_AN_OCTAVE, 1)
        return biased - _EXPONENT_BIAS - KEY_BITS

    def values(
        self, offsets: Float[Array, "#bins"] | float, unit_exponent: int = 0
    ) -> Float[Array, "..."]:
        """The value at these offsets in each bin, in units of 2^`unit_exponent`."""
        xp = namespace(self.means)
        exponents = self.width_exponents - unit_exponent
        with np.errstate(over="ignore", under="ignore"):
            magnitudes = xp.ldexp(self.significands(offsets), exponents)
        # The last bin's upper edge is infinity.
        magnitudes = xp.minimum(magnitudes, np.finfo(magnitudes.dtype).max)
        return cast_like(xp.sign(self.keys), magnitudes) * magnitudes


NO_BINS = Bins(np.zeros(0, np.int32), np.zeros(0), np.zeros(0), np.zeros(0))


def keys_of(bits: Integer[Array, "*shape"]) -> Integer[Array, "*shape"]:
    """From the bits of floats that are not negative. The division rounds up."""
    return (bits + (FLOATS_IN_A_BIN - 1)) >> OFFSET_BITS


def offsets_of(
    bits: Integer[Array, "*shape"], keys: Integer[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """The floats within one bin are evenly spaced, so their bits count the way."""
    lower_edges = (keys - 1) << OFFSET_BITS
    return (bits - lower_edges) / FLOATS_IN_A_BIN


def _distinct(
    keys: Integer[Array, " n"],
) -> tuple[Integer[Array, " bins"], Integer[Array, " n"]]:
    """What `np.unique` gives with its inverse, but with no sort."""
    least = keys.min()
    places = np.subtract(keys, least, dtype=np.intp)
    is_held = np.zeros(places.max() + 1, bool)
    is_held[places] = True
    held = np.flatnonzero(is_held)
    numbers = np.empty(len(is_held), np.intp)
    numbers[held] = np.arange(len(held))
    return (held + least).astype(np.int32), numbers[places]


def _pooled(parts: Bins) -> Bins:
    """With the parts of each bin made one."""
    if not len(parts):
        return NO_BINS
    keys, owners = _distinct(parts.keys)

    def by_bin(terms: Float[Array, " parts"]) -> Float[Array, " bins"]:
        return np.bincount(owners, terms, len(keys))

    counts = by_bin(parts.counts)
    weight_totals = None if parts.weight_totals is None else by_bin(parts.masses)
    masses = counts if weight_totals is None else weight_totals
    shares = parts.masses / masses[owners]

    # Means are measured from that of one part, whichever is written last. Equal values
    # then keep their very value, and a variance of zero.
    pivots = np.empty(len(keys))
    pivots[owners] = parts.means
    from_pivot = parts.means - pivots[owners]
    shifts = by_bin(shares * from_pivot)
    from_mean = from_pivot - shifts[owners]
    variances = by_bin(shares * (parts.variances + from_mean**2))

    typical_weights = None
    if parts.typical_weights is not None:
        typical_weights = by_bin(shares * parts.typical_weights)
    means = np.clip(pivots + shifts, 0, 1)
    return Bins(keys, counts, means, variances, weight_totals, typical_weights)


def binned(
    x: Float[Array, " n"],
    counts: Num[Array, " n"] | None,
    weights: Float[Array, " n"] | None,
) -> Bins:
    """Of finite float64 values with no sign bit, and positive counts and weights."""
    bits = x.view(np.int64)
    keys = keys_of(bits)
    counts = np.ones(len(x)) if counts is None else counts
    weight_totals = None if weights is None else counts * weights
    offsets = offsets_of(bits, keys)
    one_each = Bins(keys, counts, offsets, np.zeros(len(x)), weight_totals, weights)
    return _pooled(one_each)


def _with_weights(bins: Bins) -> Bins:
    """Observations that were given no weight have one of 1."""
    if bins.weight_totals is not None:
        return bins
    ones = np.ones(len(bins))
    return dataclasses.replace(bins, weight_totals=bins.counts, typical_weights=ones)


def pooled(parts: Sequence[Bins]) -> Bins:
    """The bins of all these parts' observations."""
    filled = [part for part in parts if len(part)]
    if len(filled) < 2:
        return filled[0] if filled else NO_BINS
    if any(part.weight_totals is not None for part in filled):
        filled = list(map(_with_weights, filled))
    return _pooled(jax.tree.map(lambda *vectors: np.concatenate(vectors), *filled))


def coarser(bins: Bins, factor: int) -> Bins:
    """With each run of so many bins made one. The factor is a power of two up to 1,024.

    A run takes the key of its first bin, so its offsets reach up to the factor. Such
    bins give points, but they cannot be pooled with others.
    """
    places_in_run = np.maximum(np.abs(bins.keys) - 1, 0) % factor
    in_widths_of_a_run = dataclasses.replace(
        bins,
        keys=bins.keys - np.sign(bins.keys) * places_in_run,
        means=(places_in_run + bins.means) / factor,
        variances=bins.variances / factor**2,
    )
    runs = _pooled(in_widths_of_a_run)
    return dataclasses.replace(
        runs, means=runs.means * factor, variances=runs.variances * factor**2
    )
