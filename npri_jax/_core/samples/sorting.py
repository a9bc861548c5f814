"""Sorting a sample, and gradients that treat tied observations alike."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer, Num, Shaped

from npri_jax._base.arrays.control import rowwise
from npri_jax._base.arrays.library import Array, namespace, on_host, stop_gradient
from npri_jax._base.numerics.elementary import integer_type, or_one, reinterpret
from npri_jax._core.samples.sample import Sample

Argsort: TypeAlias = Callable[[Array], Array]
"""From signed integers to the stable permutation that sorts their last axis."""


def sort_key(x: Num[Array, "*shape"]) -> Integer[jax.Array, "*shape"]:
    """Integers in the order of `x`, which XLA sorts three times faster than floats.

    The magnitudes of floats order as their bit patterns do.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return jnp.asarray(x)
    magnitude = lax.bitcast_convert_type(jnp.abs(stop_gradient(x)), integer_type(x))
    return jnp.where(x < 0, -magnitude, magnitude)


def of_sort_key(
    keys: Integer[Array, "*shape"], dtype: np.dtype
) -> Float[Array, "*shape"]:
    """The floats that have these keys."""
    magnitudes = reinterpret(jnp.abs(keys), dtype)
    return jnp.where(keys < 0, -magnitudes, magnitudes)


@jax.custom_jvp
def _sort(x: Float[Array, "*batch length"]) -> Float[Array, "*batch length"]:
    return of_sort_key(lax.sort(sort_key(x), is_stable=False), x.dtype)


@_sort.defjvp
def _sort_jvp(
    primals: tuple[Float[Array, "*batch length"]],
    tangents: tuple[Float[Array, "*batch length"]],
) -> tuple[Float[Array, "*batch length"], Float[Array, "*batch length"]]:
    (x,) = primals
    (change,) = tangents
    permutation = jnp.argsort(sort_key(x), axis=-1)
    ordered = jnp.take_along_axis(x, permutation, -1)
    return ordered, jnp.take_along_axis(change, permutation, -1)


def _ascends(x: Shaped[Array, "..."]) -> bool:
    """Whether a host vector is sorted already, as when several indices share a sort."""
    if not isinstance(x, np.ndarray) or x.ndim != 1:
        return False
    # The first few values nearly always show that it is not.
    return all((part[1:] >= part[:-1]).all() for part in (x[:16], x))


def _absent_last(
    key: Num[Array, "... length"], counts: Num[Array, "... length"]
) -> Num[Array, "... length"]:
    """A covariate may itself be as large as its type allows, so it is held below."""
    xp = namespace(key)
    if jnp.issubdtype(key.dtype, jnp.floating):
        return xp.where(counts > 0, xp.minimum(key, jnp.finfo(key.dtype).max), np.inf)
    greatest = np.iinfo(key.dtype).max
    return xp.where(counts > 0, xp.minimum(key, greatest - 1), greatest)


def ascending(
    sample: Sample,
    break_ties: bool = False,
    by: str | None = None,
    argsort: Argsort | None = None,
) -> Integer[Array, "*batch length"]:
    """The permutation that sorts each row, absent positions last.

    It sorts `by` a covariate, or else by the values. With `break_ties`, all else that
    is known of the positions orders their ties, so the order of the input leaves no
    trace. Otherwise `argsort` may take the place of JAX's.
    """
    xp = namespace(sample.x)
    key = sample.x if by is None else sample.covariates[by]
    if sample.counts is not None:
        key = _absent_last(key, sample.counts)
    key = key if xp is np else sort_key(key)
    others = [*sample.covariates.values(), sample.counts, sample.weights]
    if by is not None:
        others.append(sample.x)
    minor = [stop_gradient(a) for a in others if break_ties and a is not None]
    if minor:
        return xp.lexsort([*minor, key], axis=-1)
    if argsort is not None:
        return argsort(key)
    return np.arange(len(key)) if _ascends(key) else xp.argsort(key, axis=-1)


def permuted(
    sample: Sample, permutation: Integer[Array, "*batch length"], by: str | None = None
) -> Sample:
    """The sample in the order that `ascending` gave, `by` the same covariate."""

    def in_order(values: Shaped[Array, "... length"]) -> Shaped[Array, "... length"]:
        if isinstance(values, np.ndarray) and values.ndim == 1:
            return values.take(permutation)  # which is quicker
        return namespace(values).take_along_axis(values, permutation, -1)

    moved = jax.tree.map(in_order, sample)
    return dataclasses.replace(moved, is_sorted=by is None)


def unpermuted(
    values: Shaped[Array, "... length"], permutation: Integer[Array, "... length"]
) -> Shaped[Array, "... length"]:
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


def needs_permutation(sample: Sample, by: str | None) -> bool:
    """Whether it is out of order, and more than its values must move."""
    is_in_order = sample.is_sorted and by is None
    return not is_in_order and len(jax.tree.leaves(sample)) > 1


def sort(sample: Sample, break_ties: bool = False, by: str | None = None) -> Sample:
    if needs_permutation(sample, by):
        return permuted(sample, ascending(sample, break_ties, by), by)
    if sample.is_sorted:
        return sample
    x = sample.x
    if not _ascends(x):
        x = np.sort(x, axis=-1) if on_host(x) else _sort(x)
    return dataclasses.replace(sample, x=x, is_sorted=True)


@jax.custom_jvp
def _level(
    x: Float[Array, " length"],
    mass: Float[Array, " length"],
    *labels: Shaped[Array, " length"],
) -> Float[Array, " length"]:
    """x, whose derivative is averaged over the positions that agree in x and labels."""
    return x


@_level.defjvp
def _level_jvp(
    primals: tuple[Shaped[Array, " length"], ...],
    tangents: tuple[Shaped[Array, " length"], ...],
) -> tuple[Float[Array, " length"], Float[Array, " length"]]:
    x, mass, *labels = (stop_gradient(a) for a in primals)
    keys = [sort_key(values) for values in (x, *labels)]
    places = lax.iota(np.int32, len(x))
    *ranked, permutation = lax.sort([*keys, places], num_keys=len(keys))
    # A group is a run of positions that agree in every key.
    starts_group = jnp.stack([key[1:] != key[:-1] for key in ranked]).any(0)
    ranks = jnp.cumsum(jnp.pad(starts_group.astype(np.int32), (1, 0)))
    group = jnp.zeros_like(ranks).at[permutation].set(ranks, unique_indices=True)
    fraction = mass / or_one(jnp.zeros_like(mass).at[group].add(mass))[group]
    mean_tangents = jnp.zeros_like(x).at[group].add(fraction * tangents[0])
    return _level(*primals), mean_tangents[group]


def level_ties(sample: Sample) -> Sample:
    """The same sample, with gradients averaged over interchangeable observations.

    For a symmetric function this changes nothing where it is differentiable; at a kink
    it picks the subgradient that does not depend on the order of the rows.
    """
    if on_host(sample.x):
        return sample
    labels = list(sample.covariates.values())
    mass = sample.every_mass
    if sample.unbiased and sample.weights is not None:
        labels.append(sample.weights)
        mass = sample.every_count
    return dataclasses.replace(sample, x=rowwise(_level, sample.x, mass, *labels))


def ties_differ(sample: Sample) -> bool:
    """Whether tied observations can be told apart, so that their order matters.

    Covariates tell them apart. So do weights in a U-statistic, which leaves out each
    observation's pairs with itself.
    """
    return bool(sample.covariates) or (sample.unbiased and sample.weights is not None)
