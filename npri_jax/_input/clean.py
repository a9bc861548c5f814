"""From raw arrays to a `Sample` that is safe to compute on, in NumPy or under
tracing."""

import dataclasses
import functools
import operator
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np

from npri_jax._input import checks
from npri_jax._input.checks import Rules
from npri_jax._numerics.backend import Array, frozen, namespace
from npri_jax._numerics.elementary import binary_scale
from npri_jax._samples.sample import Sample

_SAFE = 1e-60, 1e60
"""Within this range, rescaling float64 data would change nothing."""


Cleaned: TypeAlias = tuple[Sample, Array, Array]
"""A sample; by row, whether it is valid, or holds harmless stand-ins; and by row, what
the data were divided by."""


def rescaled(x: Array) -> tuple[np.ndarray, np.ndarray]:
    """Each row over a power of two near its largest value, and that power."""
    exponent = (
        np.frexp(np.fmax(np.fmax.reduce(x, axis=-1), -np.fmin.reduce(x, axis=-1)))[1]
        - 1
    )
    return np.ldexp(x, -exponent[..., None]), np.ldexp(1.0, exponent)


def padded(sample: Sample, length: int) -> Sample:
    """With absent positions added, up to this length."""
    xp = namespace(sample.x)
    extra = xp.ones((*sample.x.shape[:-1], length - sample.length), sample.x.dtype)
    counts = (
        xp.ones_like(sample.x) if sample.float_counts is None else sample.float_counts
    )
    x = xp.concatenate([sample.x, extra * frozen(sample.x.max(-1, keepdims=True))], -1)
    weights = (
        None if sample.weights is None else xp.concatenate([sample.weights, extra], -1)
    )
    return dataclasses.replace(
        sample, x=x, counts=xp.concatenate([counts, 0 * extra], -1), weights=weights
    )


def padding_of(raw: Sample) -> Array | bool:
    """Positions of zero count or weight. Whatever else they hold, they are absent and
    not missing."""
    return functools.reduce(
        operator.or_,
        (extra == 0 for extra in (raw.counts, raw.weights) if extra is not None),
        False,
    )


def missing_positions(raw: Sample) -> Array:
    missing = raw.x != raw.x
    for extra in (raw.counts, raw.weights):
        missing = missing if extra is None else missing | (extra != extra)
    return (
        missing
        if raw.counts is None and raw.weights is None
        else missing & ~padding_of(raw)
    )


def _counts(raw: Sample, missing: Array) -> Array:
    """Counts, with zero for what is missing or weighs nothing."""
    return namespace(raw.x).where(
        missing | padding_of(raw), 0, 1 if raw.counts is None else raw.counts
    )


def clean_host(name: str, raw: Sample, axis: int, rules: Rules) -> Cleaned:
    x, weights = raw.x, raw.weights
    padding = padding_of(raw)
    least, greatest = checks.check_values(name, x, axis, rules, padding)
    for label, extra in (("counts", raw.counts), ("weights", weights)):
        if extra is not None:
            checks.check_values(label, extra, axis, rules, padding)
    counts, spoiled = None, np.zeros(x.shape[:-1], bool)
    if np.isnan(least) or raw.counts is not None or weights is not None:
        missing = missing_positions(raw)
        counts = _counts(raw, missing).astype(np.int64)
        x = np.broadcast_to(x, counts.shape)
        spoiled = np.asarray(missing.any(-1) & (rules.nan_policy == "propagate"))
    if counts is not None or least == 0 or rules.varied:
        checks.check_rows(name, x, counts, spoiled, axis, rules)
    if counts is not None:
        present = (counts > 0) & ~spoiled[..., None]
        if not present.all():
            top = x.max(-1, where=present, initial=0, keepdims=True)
            x = np.where(
                spoiled[..., None],
                np.arange(1.0, raw.length + 1),
                np.where(present, x, top),
            )
            counts = np.where(spoiled[..., None], 1, counts)
        if weights is not None:
            weights = rescaled(np.where(present, weights, 0.0))[0] + ~present
        counts = None if (counts == 1).all() else counts
    scale = np.ones(x.shape[:-1])
    if not (least > _SAFE[0] and greatest < _SAFE[1]):
        x, scale = rescaled(x)
    repeats = counts is not None and bool(counts.max() > 1)
    sample = Sample(x, counts, weights, raw.unbiased, repeats, signed=rules.signed)
    if rules.signed:
        checks.check_means(name, sample.mean)
    return sample, ~spoiled, scale


def clean_traced(
    raw: Sample, rules: Rules, takes_zeros: Array | bool = True
) -> Cleaned:
    """Marks the rows that `clean_host` would refuse. Elementwise by row, so shardings
    carry through."""
    missing = missing_positions(raw)
    x, counts, weights = jnp.broadcast_to(raw.x, missing.shape), None, raw.weights
    bad = jnp.zeros_like(missing) if rules.nan_policy == "omit" else missing
    for values in (abs(x) if rules.signed else x, raw.counts, weights):
        bad = bad if values is None else bad | (values < 0) | (values == np.inf)
    if raw.counts is not None:
        bad = bad | (raw.counts % 1 > 0)
    present = ~missing
    if rules.nan_policy == "omit" or raw.counts is not None or weights is not None:
        counts = frozen(_counts(raw, missing).astype(x.dtype))
        present = counts > 0
    bad = bad | (
        present & (x == 0) & jnp.logical_not(False if rules.zeros else takes_zeros)
    )
    top = frozen(jnp.where(bad, np.inf, jnp.where(present, x, 0)).max(-1))
    valid = (top > 0) & (top < np.inf)
    if rules.varied:
        valid = valid & (jnp.where(present, x, np.inf).min(-1) < top)
    if counts is not None:
        valid = valid & (counts.sum(-1) >= rules.minimum)
        counts = jnp.where(valid[..., None], counts, 1)
        if rules.keeps_weightless and weights is not None:
            own = frozen(jnp.ones_like(x) if raw.counts is None else raw.counts)
            # One that is vast beside the others would overflow, and zero times that is
            # no zero.
            kept = (
                (weights == 0)
                & (own > 0)
                & valid[..., None]
                & (x <= 1e9 * top[..., None])
            )
            kept = kept & ((x > 0) | takes_zeros)
            present, counts = present | kept, jnp.where(kept, own, counts)
        x = jnp.where(present, x, top[..., None])
    extent = top
    if rules.signed:
        amounts = jnp.where(present, x * (1 if weights is None else weights), 0) * (
            1 if counts is None else counts
        )
        valid, extent = valid & (amounts.sum(-1) > 0), abs(x).max(-1)
    scale, inverse = binary_scale(jnp.where(valid, extent, 1))
    x = jnp.where(
        valid[..., None],
        x * inverse[..., None],
        1 + jnp.arange(raw.length, dtype=x.dtype) % 2,
    )
    if weights is not None:
        usable = present & valid[..., None]
        weights = jnp.where(usable, weights, 0)
        weights = jnp.where(
            usable, weights * binary_scale(weights.max(-1, keepdims=True))[1], 1
        )
    sample = Sample(
        x,
        counts,
        weights,
        raw.unbiased,
        raw.repeats,
        signed=rules.signed,
        budget=raw.budget,
    )
    return padded(sample, 2) if raw.length < 2 else sample, valid, scale
