"""Sorting a sample, and gradients that treat tied observations alike."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.backend import (
    Array,
    frozen,
    if_any,
    namespace,
    on_host,
    rowwise,
)
from npri_jax._numerics.elementary import integer_type, or_one, reinterpret
from npri_jax._samples.sample import Sample


def _sort_key(x: Array) -> jax.Array:
    """Magnitudes order as their bit patterns do, and XLA sorts integers three times
    faster."""
    magnitude = lax.bitcast_convert_type(jnp.abs(frozen(x)), integer_type(x))
    return jnp.where(x < 0, -magnitude, magnitude)


@jax.custom_jvp
def _sort(x: Array) -> Array:
    keys = lax.sort(_sort_key(x), is_stable=False)
    magnitudes = reinterpret(jnp.abs(keys), x.dtype)
    return jnp.where(keys < 0, -magnitudes, magnitudes)


@_sort.defjvp
def _sort_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    permutation = jnp.argsort(_sort_key(primals[0]), axis=-1)
    return jnp.take_along_axis(primals[0], permutation, -1), jnp.take_along_axis(
        tangents[0], permutation, -1
    )


def _search(ranked: jax.Array, keys: jax.Array) -> jax.Array:
    """How many of the sorted keys lie below each key."""
    place, span = jnp.zeros(keys.shape, np.int32), len(ranked)
    while span > 1:
        half = span // 2
        probe = ranked.at[place + (half - 1)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
        place, span = jnp.where(probe < keys, place + half, place), span - half
    return place


def by_rank(function: Callable[[Array], Array], x: Array) -> Array:
    """A function of the rank, for each value of a JAX array; tied values get the mean
    over their ranks.

    A sort of the values alone and a search take XLA far less time than a sort that
    carries positions.
    """
    keys = _sort_key(x)
    ranked = lax.sort(keys, is_stable=False)
    ranks = rowwise(_search, ranked, keys)

    def levelled(ranked: jax.Array, ranks: jax.Array) -> Array:
        places = jnp.arange(len(ranked), dtype=np.int32)
        starts = lax.cummax(jnp.where(ranked == jnp.roll(ranked, 1), 0, places))
        sums = (
            jnp.zeros((len(ranked), 2), x.dtype)
            .at[starts]
            .add(jnp.stack([function(places), jnp.ones_like(x, shape=len(places))], 1))
        )
        return (sums[:, 0] / or_one(sums[:, 1]))[ranks]

    return if_any(
        ranked[..., 1:] == ranked[..., :-1],
        lambda: rowwise(levelled, ranked, ranks),
        lambda: function(ranks),
    )


def _ascends(x: Array) -> bool:
    """Whether a host vector is sorted already, as it is when several indices share one
    sort."""
    return (
        isinstance(x, np.ndarray)
        and x.ndim == 1
        and all((a[1:] >= a[:-1]).all() for a in (x[:16], x))
    )


def ascending(sample: Sample, break_ties: bool = False) -> Array:
    """The permutation that sorts each row, absent positions last.

    With `break_ties`, weights and counts order tied values, so the order of the input
    leaves no trace.
    """
    xp = namespace(sample.x)
    key = (
        sample.x
        if sample.counts is None
        else xp.where(sample.counts > 0, sample.x, np.inf)
    )
    key = key if xp is np else _sort_key(key)
    minor = [
        frozen(a)
        for a in (sample.counts, sample.weights)
        if break_ties and a is not None
    ]
    if minor:
        return xp.lexsort([*minor, key], axis=-1)
    return np.arange(len(key)) if _ascends(key) else xp.argsort(key, axis=-1)


def permuted(sample: Sample, permutation: Array) -> Sample:
    """The sample in the order that `ascending` gave."""
    moved = jax.tree.map(
        lambda a: namespace(a).take_along_axis(a, permutation, -1), sample
    )
    return dataclasses.replace(moved, is_sorted=True)


def unpermuted(values: Array, permutation: Array) -> Array:
    """Values by sorted position, back in the order of the input."""
    if not on_host(values):
        return rowwise(
            lambda row, to: jnp.zeros_like(row).at[to].set(row, unique_indices=True),
            values,
            permutation,
        )
    result = np.empty_like(values)
    np.put_along_axis(result, np.asarray(permutation), values, -1)
    return result


def sort(sample: Sample, break_ties: bool = False) -> Sample:
    if sample.is_sorted:
        return sample
    if len(jax.tree.leaves(sample)) > 1:
        return permuted(sample, ascending(sample, break_ties))
    x = (
        sample.x
        if _ascends(sample.x)
        else np.sort(sample.x, axis=-1)
        if on_host(sample.x)
        else _sort(sample.x)
    )
    return dataclasses.replace(sample, x=x, is_sorted=True)


@jax.custom_jvp
def _level(x: Array, label: Array, mass: Array) -> Array:
    return x


@_level.defjvp
def _level_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    x, label, mass = (frozen(a) for a in primals)
    keys = _sort_key(x), _sort_key(label), lax.iota(np.int32, len(x))
    values, labels, permutation = lax.sort(keys, num_keys=2)
    changes = (values[1:] != values[:-1]) | (labels[1:] != labels[:-1])
    ranks = jnp.cumsum(
        jnp.concatenate([jnp.zeros(1, np.int32), changes.astype(np.int32)])
    )
    group = jnp.zeros_like(ranks).at[permutation].set(ranks, unique_indices=True)
    fraction = mass / or_one(jnp.zeros_like(mass).at[group].add(mass))[group]
    return _level(*primals), jnp.zeros_like(x).at[group].add(fraction * tangents[0])[
        group
    ]


def level_ties(sample: Sample) -> Sample:
    """The same sample, with gradients averaged over interchangeable observations.

    For a symmetric function this changes nothing where it is differentiable; at a kink
    it picks the subgradient that does not depend on the order of the rows.
    """
    if on_host(sample.x):
        return sample
    ones = jnp.ones_like(sample.x)
    by_weight = ties_differ(sample)
    mass = sample.float_counts if by_weight else sample.masses
    x = rowwise(
        _level,
        sample.x,
        sample.weights if by_weight else ones,
        ones if mass is None else mass,
    )
    return dataclasses.replace(sample, x=x)


def ties_differ(sample: Sample) -> bool:
    """Whether tied observations can be told apart, so that gradients cannot be averaged
    over them."""
    return sample.unbiased and sample.weights is not None


def canonical(sample: Sample, needs_sorting: bool) -> Sample:
    """The same JAX sample, such that at a kink an observation's gradient does not
    depend on its place."""
    sample = level_ties(sample)
    return (
        sort(sample, ties_differ(sample))
        if needs_sorting or ties_differ(sample)
        else sample
    )
