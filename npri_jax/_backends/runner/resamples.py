"""Running many reweightings of one row, which are known by their numbers."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Integer, PyTree

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.accelerator import thresholds as accelerator_thresholds
from npri_jax._backends.common import thresholds as common_thresholds
from npri_jax._backends.numpy import thresholds as numpy_thresholds
from npri_jax._backends.runner.tiles import in_a_loop, on_threads
from npri_jax._base.arrays.library import Array, namespace, on_host
from npri_jax._base.arrays.scopes import can_compile, via_xla
from npri_jax._base.rounding import ceiling_division
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample

OfNumbers: TypeAlias = Callable[[Array], PyTree]
"""From some resamples' numbers to a pytree whose leaves have a row for each."""
Resampler: TypeAlias = Callable[[Functional, Sample, PyTree], OfNumbers]
"""Makes one from a functional, its sorted row, and arrays that all resamples share. It
must be the same object at each call, or JAX compiles anew."""


def progress_title(resamples: int, sample: Sample) -> str | None:
    """For a progress bar, if this many resamples of each row take long enough."""
    return (
        "Resampling" if common_thresholds.is_long(resamples * sample.x.size) else None
    )


def over_numbers(
    function: OfNumbers,
    numbers: Integer[Array, " resamples"],
    sample: Sample,
    bulk: int = 1,
) -> PyTree:
    """`function` of all these numbers, in tiles that suit the sample's length.

    For each number, it may need the memory of `bulk` resamples of an index. That binds
    only an accelerator, whose tiles are as large as its memory allows.
    """
    count = len(numbers)
    with accelerator_thresholds.side_by_side(bulk):
        height = sample.target.thresholds.resamples_per_tile(sample.length, count)
    numbers = namespace(sample.x).asarray(numbers)
    over_tiles = on_threads if on_host(sample.x) else in_a_loop
    return over_tiles(lambda tile: function(tile.of(numbers)), count, height)


def _resample(
    resampler: Resampler,
    functional: Functional,
    sample: Sample,
    shared: PyTree,
    numbers: Integer[Array, " resamples"],
) -> PyTree:
    return over_numbers(resampler(functional, sample, shared), numbers, sample)


@functools.cache
def _compiled(resampler: Resampler) -> Callable[..., PyTree]:
    return via_xla()(functools.partial(_resample, resampler))


class Calls(NamedTuple):
    """How the resamples of one row are shared out."""

    number: int
    """Of the calls, each on a thread; 0 for no such sharing."""
    length: int
    """What the sample must be padded to for them."""

    @classmethod
    def of(cls, functional: Functional, sample: Sample, resamples: int) -> "Calls":
        if on_host(sample.x) and can_compile():
            count = shortcuts.RESAMPLE_CALLS.find(
                Target.NUMPY, functional, sample.length, resamples
            )
            if count:
                return cls(count, numpy_thresholds.resampled_length(sample.length))
        return cls(0, sample.length)


def run_resamples(
    resampler: Resampler,
    functional: Functional,
    sample: Sample,
    shared: PyTree,
    count: int,
    calls: Calls,
    is_rough: bool = False,
) -> PyTree:
    """The results of the first `count` resamples. If `is_rough`, six digits will do."""
    numbers = np.arange(count, dtype=np.uint32)

    def run(quickest: Functional) -> PyTree:
        resample = functools.partial(_resample, resampler)
        if not calls.number:
            return resample(quickest, sample, shared, numbers)
        compiles = shortcuts.compiles_resamples(quickest)
        call = _compiled(resampler) if compiles else resample
        return on_threads(
            lambda tile: call(quickest, sample, shared, tile.of(numbers)),
            count,
            ceiling_division(count, calls.number),
            same_height=True,
            progress=progress_title(count, sample),
        )

    return shortcuts.with_quick_resamples(functional, sample, run, is_rough)
