"""A verb on a Dask array of many samples: exactly, and a block of samples at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from npri_jax._api.calls.call import Verb
from npri_jax._base.arrays.dask_rows import in_fixed_order, is_dask, is_dask_array
from npri_jax._base.arrays.foreign import plain_array
from npri_jax._base.arrays.library import is_traced, on_host
from npri_jax._base.arrays.threads import on_this_thread
from npri_jax._base.errors import collected_warnings, naming, warn
from npri_jax._indices.base import Index, arrays_of
from npri_jax._input.arguments import Given

Evaluate: TypeAlias = Callable[[Verb, Index, Any, Given], PyTree]
BlockPlace: TypeAlias = tuple[slice, ...]

_BY_SAMPLE = "counts", "weights", "domain", "rank_by"
"""The arguments that may differ from one sample to the next."""


def is_dask_batch(verb: Verb, index: Index, x: Any, given: Given) -> bool:
    """If not, it is loaded whole: as one sample, or for a call that runs in JAX."""
    if not (is_dask_array(x) and x.ndim > 1):
        return False
    has_axis = isinstance(given.axis, int) and -x.ndim <= given.axis < x.ndim
    # An iterator could serve only the first block.
    if not has_axis or any(isinstance(value, Iterator) for value in given):
        return False
    if is_traced(verb.key, tuple(given)):
        return False
    others = [getattr(given, role) for role in _BY_SAMPLE]
    adds_axes = any(np.ndim(other) > x.ndim for other in others)
    return not adds_axes and on_host(arrays_of(index), others)


class _OfBlock:
    """The call on one block. Dask would take a tuple or a dataclass apart."""

    def __init__(
        self, evaluate: Evaluate, verb: Verb, index: Index, given: Given
    ) -> None:
        self._evaluate = functools.partial(evaluate, verb, index)
        self._given = given

    def run(self, title: str, x: Any, **own: Any) -> tuple[PyTree, list[str]]:
        """Its result, and its warnings, which a worker could not show to the user."""
        # Dask gives each core a task of its own.
        with naming(title), collected_warnings() as messages, on_this_thread():
            return self._evaluate(x, self._given._replace(**own)), messages


def _title(place: BlockPlace, axis: int) -> str:
    spans = [f"{span.start}:{span.stop}" for span in place]
    spans[axis] = ":"
    return f"the block x[{', '.join(spans)}]"


def _cut_like(x: Any, values: Any, axis: int) -> Any:
    """An argument that has batch axes of its own, in the blocks of x.

    None if it does not broadcast to the shape of x.
    """
    import dask.array as da

    array: Any = in_fixed_order(values) if is_dask(values) else plain_array(values)
    # As for any batch, only observations that come last can be broadcast.
    is_clear = array.ndim == x.ndim or axis == x.ndim - 1
    lengths = zip(array.shape[::-1], x.shape[::-1], strict=False)
    fits = all(own in (1, wanted) for own, wanted in lengths)
    if not (is_clear and fits and array.shape[axis - x.ndim] == x.shape[axis]):
        return None
    if not is_dask(array):
        array = da.from_array(array, asarray=False)
    if array.shape != x.shape:
        array = da.broadcast_to(array, x.shape)
    return array.rechunk(x.chunks)


def _in_whole_samples(x: Any, axis: int) -> Any:
    if np.isnan(x.shape).any():
        x = x.copy().compute_chunk_sizes()
    if x.numblocks[axis] == 1:
        return x
    return x.rechunk(dict.fromkeys(range(x.ndim), "auto") | {axis: -1})


def _put_together(
    results: list[PyTree], places: list[BlockPlace], batch: tuple[int, ...]
) -> PyTree:
    def whole(*leaves: Shaped[np.ndarray, "..."]) -> Shaped[np.ndarray, "..."]:
        joined = np.empty(batch + leaves[0].shape[len(batch) :], leaves[0].dtype)
        for place, leaf in zip(places, leaves, strict=True):
            joined[place] = leaf
        return joined

    return jax.tree.map(whole, *results)


def over_dask_blocks(
    evaluate: Evaluate, verb: Verb, index: Index, x: Any, given: Given
) -> PyTree:
    """`evaluate` makes the call on one block."""
    import dask
    from dask.array.core import slices_from_chunks

    assert given.axis is not None
    axis = given.axis % x.ndim
    x = _in_whole_samples(in_fixed_order(x), axis)
    blocks = {}
    for role in _BY_SAMPLE:
        values = getattr(given, role)
        if np.ndim(values) > 1:
            cut = _cut_like(x, values, axis)
            if cut is None:
                # It widens the batch, or has a fault that the usual path explains.
                return evaluate(verb, index, plain_array(x), given)
            blocks[role] = cut.to_delayed().ravel()
    # Every task gets the call, so it must not carry the whole of what was just cut.
    cleared: dict[str, Any] = dict.fromkeys(blocks)
    given = given._replace(**cleared)
    # A Dask vector that all the blocks share is computed once, and not by each.
    computed: dict[str, Any] = {
        role: plain_array(value)
        for role, value in given._asdict().items()
        if is_dask(value)
    }
    of_block = _OfBlock(evaluate, verb, index, given._replace(**computed))
    run = dask.delayed(of_block, traverse=False).run

    places = slices_from_chunks(x.chunks)
    tasks = []
    for number, block in enumerate(x.to_delayed().ravel()):
        own = {role: parts[number] for role, parts in blocks.items()}
        tasks.append(run(_title(places[number], axis), block, **own))
    results, messages = zip(*dask.compute(*tasks), strict=True)
    for message in dict.fromkeys(text for own in messages for text in own):
        warn(message)
    batch = x.shape[:axis] + x.shape[axis + 1 :]
    batch_places = [place[:axis] + place[axis + 1 :] for place in places]
    return _put_together(list(results), batch_places, batch)
