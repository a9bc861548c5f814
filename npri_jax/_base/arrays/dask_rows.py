"""Dask's collections, so that the rows of those in one call stay together.

Dask's default shuffle, which a merge or a sort uses, gives the rows in the order in
which its tasks happen to finish. Two columns of one frame would then be paired at
random.
"""

from __future__ import annotations

import sys
from collections import OrderedDict
from typing import Any, TypeVar

import jax
import numpy as np

from npri_jax._base.errors import warn

T = TypeVar("T")

_LOADED_QUIETLY = 50_000_000
"""Values of a Dask collection. The command reads as many rows into memory."""
_WRITES_TO_DISK = "shuffle-partition-"
"""Begins the names of the tasks whose order decides that of a shuffle's rows."""


def is_dask(value: object) -> bool:
    """Whether it is a Dask array, series or data frame."""
    kind = type(value)
    return kind.__module__.startswith("dask.") and hasattr(kind, "to_delayed")


def is_dask_array(value: object) -> bool:
    """Dask is optional, so its array is told from its tables by a method."""
    return is_dask(value) and hasattr(type(value), "rechunk")


def dask_array_within(value: Any) -> Any:
    """The Dask array that an xarray wraps. Anything else is given back as it is."""
    is_xarray = type(value).__module__.startswith("xarray.")
    return value.data if is_xarray and is_dask(getattr(value, "data", None)) else value


def _after(earlier: object, result: T) -> T:
    return result


def _with_writes_in_turn(graph: Any) -> dict[Any, Any] | None:
    """The graph, with each shuffle's parts written in order. None if it has none."""
    if "dask.dataframe" not in sys.modules:
        return None
    tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
    later_writes = [
        key
        for key in tasks
        if isinstance(key, tuple) and key[0].startswith(_WRITES_TO_DISK) and key[1]
    ]
    for name, part in later_writes:
        tasks[name, part] = _after, (name, part - 1), tasks[name, part]
    return tasks if later_writes else None


def in_fixed_order(value: Any) -> Any:
    """An array whose rows always come in one order. Anything else stays as it is.

    This must come before Dask fuses the array's tasks, which renames them.
    """
    graph = _with_writes_in_turn(value) if is_dask_array(value) else None
    if graph is None:
        return value
    rebuild, arguments = value.__dask_postpersist__()
    return rebuild(graph, *arguments)


def computed(*collections: Any) -> tuple[Any, ...]:
    """`dask.compute`, on the current scheduler, with the rows in a fixed order."""
    import dask.base

    schedule = dask.base.get_scheduler(collections=collections)

    def in_turn(graph: Any, keys: Any, **options: Any) -> Any:
        return schedule(_with_writes_in_turn(graph) or graph, keys, **options)

    return dask.base.compute(*map(in_fixed_order, collections), scheduler=in_turn)


def _warn_of_loading(size: float) -> None:
    if size > _LOADED_QUIETLY:
        warn(
            f"This Dask collection of {size:,} values is loaded whole, as an exact "
            "result needs it all at once. For one sample, summarize(x) takes bounded "
            "memory and gives nearly the same. Pass x.compute() to load it quietly."
        )


def loaded(*collections: Any) -> tuple[Any, ...]:
    """Computed in one graph, so that a source which they share is read once."""
    # A series has no size until it is computed, and a filtered array has NaN.
    sizes = [own.size if is_dask_array(own) else None for own in collections]
    for size in sizes:
        if isinstance(size, int):
            _warn_of_loading(size)
    results = computed(*collections)
    for size, result in zip(sizes, results, strict=True):
        if not isinstance(size, int):
            _warn_of_loading(result.size)
    return results


def _is_table(value: object) -> bool:
    return is_dask(value) and not is_dask_array(value)


def _holds_tables(value: Any) -> bool:
    """Whether it is a pair of arguments, or a list or dict of columns, with any."""
    if type(value) is dict:
        return any(map(_is_table, value.values()))
    # The first item tells a long list of numbers or labels.
    is_list = type(value) in (list, tuple) and len(value) > 0
    return is_list and not np.isscalar(value[0]) and any(map(_is_table, value))


def with_tables_loaded(*arguments: Any) -> list[Any]:
    """A call's arguments, with pandas' series and frames in place of Dask's.

    Those can be paired by their labels.
    """
    if "dask.dataframe" not in sys.modules:
        return list(arguments)
    # JAX would sort a plain dict by its keys.
    nested = [
        OrderedDict(own) if type(own) is dict and _holds_tables(own) else own
        for own in arguments
    ]

    def is_leaf(node: object) -> bool:
        return not (node is nested or type(node) is OrderedDict or _holds_tables(node))

    leaves, structure = jax.tree.flatten(nested, is_leaf)
    tables = list(filter(_is_table, leaves))
    results = iter(loaded(*tables) if tables else ())
    leaves = [next(results) if _is_table(leaf) else leaf for leaf in leaves]
    return jax.tree.unflatten(structure, leaves)
