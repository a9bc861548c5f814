"""The summary of an iterable of chunks."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from npri_jax._base.errors import InputError, naming
from npri_jax._inference.summaries.pieces import Vectors, of_array
from npri_jax._inference.summaries.summary import Summary, merged_summaries
from npri_jax._input.rules import Rules

_NUMBERS_IN_A_CHUNK = 2**16
_NOTHING = object()


def is_one_value(item: object) -> bool:
    """A number, a mark for a missing one, or text, which will be refused."""
    is_collection = isinstance(item, Iterable) and not isinstance(item, str | bytes)
    return not is_collection or getattr(item, "ndim", None) == 0


def _vectors(chunk: Any) -> Vectors:
    """A tuple of two is a pair, unless it is two numbers."""
    is_pair = isinstance(chunk, tuple) and len(chunk) == 2
    if not is_pair:
        return Vectors(chunk)
    x, weights = chunk
    if is_one_value(x):
        raise InputError(
            "Two numbers in a tuple may be two values, or a value and its weight. Give "
            "a list of values, or a pair of vectors (x, weights)."
        )
    return Vectors(x, weights=weights)


def refuse_lone_pair(chunks: object) -> None:
    """Weights that were taken for values would give a plausible number."""
    if isinstance(chunks, tuple) and len(chunks) == 2:
        shapes = [np.shape(a) for a in chunks if not isinstance(a, tuple)]
        if len(shapes) == 2 and shapes[0] == shapes[1]:
            raise InputError(
                "A tuple of two arrays may be two chunks, or values and their weights. "
                "Give a list of chunks, or summarize(x, weights=weights)."
            )


def _of_numbers(numbers: Iterator[Any], rules: Rules) -> Iterator[Summary]:
    start = 0
    while some := list(itertools.islice(numbers, _NUMBERS_IN_A_CHUNK)):
        with naming(f"positions {start} to {start + len(some) - 1}"):
            summary = of_array(Vectors(some), rules, start)
        yield summary
        start += len(some)


def _of_each_chunk(chunks: Iterator[Any], rules: Rules) -> Iterator[Summary]:
    # A chunk is done before the next is asked for, as a reader may fill one buffer
    # again and again.
    for number, chunk in enumerate(chunks):
        with naming(f"chunk {number}"):
            summary = of_array(_vectors(chunk), rules)
        yield summary


def of_iterable(iterable: Iterable[Any], rules: Rules) -> Summary:
    """It yields chunks, or else single numbers."""
    items = iter(iterable)
    first = next(items, _NOTHING)
    if first is _NOTHING:
        return merged_summaries([])
    of_items = _of_numbers if is_one_value(first) else _of_each_chunk
    # A list's iterator lets go of the list at its end, and so of the first chunk.
    items = itertools.chain(iter([first]), items)
    del first
    return merged_summaries(of_items(items, rules))
