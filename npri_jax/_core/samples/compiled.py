"""Giving a NumPy sample to a function that only JAX can evaluate.

Only that function is compiled, so sorting, designs and resampling stay in NumPy. The
sample is padded to one of few shapes, so that a new size seldom compiles.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from npri_jax._backends.numpy import thresholds
from npri_jax._base.arrays.library import Array, on_host
from npri_jax._base.arrays.scopes import via_xla
from npri_jax._base.rounding import power_of_two
from npri_jax._core.samples.sample import Sample

OfSample: TypeAlias = Callable[[Sample], PyTree]
"""Its result's leaves have the sample's batch axes, and maybe one for the positions."""


@via_xla()
def _call(function: OfSample, sample: Sample) -> PyTree:
    return function(sample)


def _padding(sample: Sample, length: int) -> slice:
    """The positions that are added to bring a sample to this length.

    They lie in the middle. At either end, a position of no mass would make 0 / 0 of the
    mean below it or above it.
    """
    middle = sample.length // 2
    return slice(middle, middle + length - sample.length)


def _with_padding(sample: Sample, padding: slice) -> Sample:
    """With absent copies of the position that they displace, so order is kept."""
    middle = padding.start
    added = padding.stop - padding.start
    if not added:
        return sample

    def widened(
        values: Shaped[Array, "..."], filler: Shaped[Array, "..."]
    ) -> Shaped[Array, "..."]:
        copies = filler.repeat(added, axis=-1)
        return np.concatenate([values[..., :middle], copies, values[..., middle:]], -1)

    counts = sample.every_count
    others = dataclasses.replace(sample, counts=None)
    others = jax.tree.map(lambda a: widened(a, a[..., [middle]]), others)
    no_count = np.zeros_like(counts[..., :1])
    return dataclasses.replace(others, counts=widened(counts, no_count))


def through_xla(function: OfSample, sample: Sample) -> PyTree:
    """`function(sample)`, in the sample's own library. The function is a pytree."""
    if not on_host(sample):
        return function(sample)
    batch = np.broadcast_shapes(*(a.shape[:-1] for a in jax.tree.leaves(sample)))
    rows = math.prod(batch)
    length = thresholds.statistic_length(sample.length)
    padding = _padding(sample, length)

    def in_rows(values: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        """A vector serves every row. The other arrays start again from their first."""
        if values.ndim == 1:
            return values
        full = np.broadcast_to(values, (*batch, length)).reshape(rows, length)
        return full[np.arange(power_of_two(rows)) % rows]

    def as_given(result: Shaped[Array, "..."]) -> Shaped[Array, "..."]:
        if batch:
            result = result[:rows].reshape(batch + result.shape[1:])
        if result.ndim == len(batch):
            return result
        return np.delete(result, padding, -1)

    filled = jax.tree.map(in_rows, _with_padding(sample, padding))
    return jax.tree.map(as_given, _call(function, filled))
