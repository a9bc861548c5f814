"""From raw arrays to a `Sample` that is safe to compute on, in NumPy or under tracing.

Absent positions and invalid rows get harmless stand-ins, and each row is scaled so that
its sums and squares stay in range.
"""

from __future__ import annotations

import dataclasses
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Shaped

from npri_jax._base.arrays.library import Array, known_all, namespace, stop_gradient
from npri_jax._base.numerics.elementary import binary_scale, exceeds_rounding
from npri_jax._core.samples.covariates import is_amount
from npri_jax._core.samples.sample import Sample, padded
from npri_jax._input.rules import Rules
from npri_jax._input.screening import (
    Screened,
    bad_positions,
    is_no_count,
    missing_positions,
    present_counts,
)

_SAFE = 1e-60, 1e60
"""Within this range, rescaling float64 data would change nothing."""

Cleaned: TypeAlias = tuple[Sample, Array, Array]
"""A sample; by row, whether it is valid, or holds harmless stand-ins; and by row, what
the data were divided by."""


def rescaled(
    x: Float[Array, "*batch length"],
) -> tuple[Float[np.ndarray, "*batch length"], Float[np.ndarray, "*batch"]]:
    """Each row over a power of two near its largest value, and that power."""
    largest = np.fmax(np.fmax.reduce(x, axis=-1), -np.fmin.reduce(x, axis=-1))
    exponent = np.frexp(largest)[1] - 1
    return np.ldexp(x, -exponent[..., None]), np.ldexp(1.0, exponent)


def _clean_covariates(
    raw: Sample, is_used: Bool[Array, "..."] | None, scale: Float[Array, "*batch"]
) -> dict[str, Shaped[Array, "*batch length"]]:
    """In the shape of the values, with zeros where a position is not used.

    `is_used` is None if all are. `scale` is what the values were divided by.
    """
    xp = namespace(scale)

    def cleaned(name: str, values: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        if is_used is not None:
            values = xp.where(is_used, values, 0)
        if is_amount(name) and not known_all(scale == 1):
            values = values / scale[..., None]
        return xp.broadcast_to(values, raw.x.shape)

    return {name: cleaned(name, values) for name, values in raw.covariates.items()}


def clean_host(screened: Screened, rules: Rules) -> Cleaned:
    """For a sample that has passed its checks."""
    raw, (least, greatest), counts, spoiled = screened
    x = raw.x
    weights = raw.weights
    is_used = None
    if counts is not None:
        present = (counts > 0) & ~spoiled[..., None]
        if not present.all():
            is_used = present
            top = x.max(-1, where=present, initial=0, keepdims=True)
            stand_in = np.arange(1.0, raw.length + 1)
            x = np.where(spoiled[..., None], stand_in, np.where(present, x, top))
            counts = np.where(spoiled[..., None], 1, counts)
        if weights is not None:
            # An absent position has weight 1.
            weights = rescaled(np.where(present, weights, 0.0))[0] + ~present
        if (counts == 1).all():
            counts = None
    scale = np.ones(x.shape[:-1])
    if not (least > _SAFE[0] and greatest < _SAFE[1]):
        x, scale = rescaled(x)
    sample = Sample(
        x,
        counts,
        weights,
        unbiased=raw.unbiased,
        repeats=counts is not None and bool(counts.max() > 1),
        signed=rules.signed,
        covariates=_clean_covariates(raw, is_used, scale),
    )
    return sample, ~spoiled, scale


def _weightless(
    raw: Sample,
    top: Float[Array, "*batch"],
    takes_zeros: Bool[Array, ""] | bool,
    signed: bool,
) -> Bool[Array, "*batch length"]:
    """The observations of weight zero that can stay in the sums without harm."""
    is_admitted = (raw.x > 0) | ((raw.x == 0) & takes_zeros) | ((raw.x < 0) & signed)
    # One that is vast beside the others would overflow, and zero times that is no zero.
    is_harmless = is_admitted & (namespace(raw.x).abs(raw.x) <= 1e9 * top[..., None])
    is_counted = (raw.every_count > 0) & ~is_no_count(raw.every_count)
    return (raw.weights == 0) & is_counted & is_harmless


def clean_traced(
    raw: Sample, rules: Rules, takes_zeros: Bool[Array, ""] | bool = True
) -> Cleaned:
    """Marks the rows that the host's checks would refuse.

    It is elementwise by row, so shardings carry through. A raw sample that says that it
    is sorted must have its absent positions last, and then stays so.
    """
    x = jnp.asarray(raw.x)
    weights = raw.weights
    missing = missing_positions(raw)
    counts = None
    present = ~missing
    if rules.nan_policy == "omit" or raw.counts is not None or weights is not None:
        counts = stop_gradient(present_counts(raw, missing).astype(x.dtype))
        present = counts > 0

    refuses_zeros = jnp.logical_not(False if rules.zeros else takes_zeros)
    bad = bad_positions(raw, missing, rules) | (present & (x == 0) & refuses_zeros)
    # One reduction gives both the largest value and whether any position is bad.
    top = stop_gradient(jnp.where(bad, np.inf, jnp.where(present, x, 0)).max(-1))
    valid = (top > 0) & (top < np.inf)
    if rules.varied:
        valid = valid & (jnp.where(present, x, np.inf).min(-1) < top)
    if counts is not None:
        valid = valid & (counts.sum(-1) >= rules.minimum)
        counts = jnp.where(valid[..., None], counts, 1)
        if rules.keeps_weightless and weights is not None:
            kept = _weightless(raw, top, takes_zeros, rules.signed) & valid[..., None]
            present = present | kept
            counts = jnp.where(kept, stop_gradient(raw.every_count), counts)
        x = jnp.where(present, x, top[..., None])

    largest = top
    if rules.signed:
        amounts = jnp.where(present, x if weights is None else x * weights, 0)
        amounts = amounts if counts is None else amounts * counts
        valid = valid & exceeds_rounding(amounts.sum(-1), abs(amounts).sum(-1))
        largest = abs(x).max(-1)
    scale, inverse = binary_scale(jnp.where(valid, largest, 1))
    # An invalid row becomes 1, 2, 1, 2, .., on which every index is finite.
    # XLA would give that vector a kernel of its own, if it were the same for all rows.
    is_invalid = (~valid).astype(np.int32)[..., None]
    stand_in = (1 + (jnp.arange(raw.length, dtype=np.int32) & is_invalid)).astype(
        x.dtype
    )
    x = jnp.where(valid[..., None], x * inverse[..., None], stand_in)
    # With no counts, a valid row has nothing absent. Saying so spares XLA a look at all
    # the covariates, which it would repeat for each one that it sorts.
    usable = valid[..., None] if counts is None else present & valid[..., None]
    if weights is not None:
        # This does not wait for `valid`, and so can share the first pass.
        heaviest = jnp.where(present, stop_gradient(weights), 0).max(-1)
        inverse = binary_scale(heaviest)[1][..., None]
        weights = jnp.where(usable, jnp.where(usable, weights, 0) * inverse, 1)

    sample = dataclasses.replace(
        raw,
        x=x,
        counts=counts,
        weights=weights,
        signed=rules.signed,
        covariates=_clean_covariates(raw, usable, scale),
    )
    if raw.length < 2:
        # One position with a count can be valid, but the sums need two.
        sample = padded(sample, 2)
    return sample, valid, scale
