"""Verbs on another library's arrays, where reading them as NumPy would lose something.

That is the gradient of a PyTorch tensor, an array's place on a GPU, or the labels of a
Dask series. All other arrays are simply converted, by `plain_array`.
"""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast

import jax
from jaxtyping import PyTree, Shaped

from npri_jax._base.arrays.dask_rows import with_tables_loaded
from npri_jax._base.arrays.exchange import (
    exported,
    imported,
    is_float,
    is_on_shared_gpu,
    widths_kept,
)
from npri_jax._base.arrays.foreign import (
    foreign_namespace,
    is_tensor,
    require_no_gradient,
    wants_gradient,
)
from npri_jax._base.arrays.library import Array, F
from npri_jax._indices.base import Index

ArgumentPlace = int | str
"""An argument's position, or its keyword."""


class _OfArrays:
    """A call as a function of its foreign arrays, which gives its result's leaves."""

    def __init__(
        self,
        verb: Callable[..., PyTree],
        arguments: dict[ArgumentPlace, Any],
        places: list[ArgumentPlace],
    ) -> None:
        self._verb = verb
        self._places = places
        # A backward pass makes the call again, and an iterator can be read only once.
        self._others = {
            place: list(value) if isinstance(value, Iterator) else value
            for place, value in arguments.items()
            if place not in places
        }
        self.structure: Any = None
        """Of the result, once there has been a call."""

    def keep_own_copies(self) -> None:
        """The user may write to the other arguments before the call is made again."""
        for place, value in self._others.items():
            if isinstance(value, Index):
                continue
            parts = value.values() if isinstance(value, Mapping) else [value]
            for part in value if isinstance(value, tuple) else parts:
                require_no_gradient(part)
            self._others[place] = copy.deepcopy(value)

    def __call__(self, *arrays: Shaped[Array, "..."]) -> list[Shaped[Array, "..."]]:
        arguments = self._others | dict(zip(self._places, arrays, strict=True))
        positions = sorted(place for place in arguments if isinstance(place, int))
        positional = [arguments.pop(position) for position in positions]
        keywords = cast(dict[str, Any], arguments)
        leaves, self.structure = jax.tree.flatten(self._verb(*positional, **keywords))
        return leaves


def _model_among(arrays: list[Any]) -> int:
    """The place of the one whose type the results take: the first that holds floats."""
    return next((i for i, array in enumerate(arrays) if is_float(array)), 0)


def _places(
    arguments: dict[ArgumentPlace, Any], is_chosen: Callable[[Any], bool]
) -> list[ArgumentPlace]:
    """Of the chosen arguments, with the data first."""
    chosen = [place for place, value in arguments.items() if is_chosen(value)]
    return sorted(chosen, key=lambda place: isinstance(place, str) and place != "x")


def _detached_if_code(path: tuple[Any, ...], tensor: Any) -> Any:
    """A result's method is a code, which NumPy must be able to read."""
    is_code = bool(path) and getattr(path[-1], "name", "") == "_method"
    return tensor.detach() if is_code else tensor


def _with_gradient(
    verb: Callable[..., PyTree], arguments: dict[ArgumentPlace, Any]
) -> PyTree:
    from npri_jax._api.calls.autograd import ThroughJax

    places = _places(arguments, is_tensor)
    tensors = [arguments[place] for place in places]
    function = _OfArrays(verb, arguments, places)
    function.keep_own_copies()
    model = _model_among(tensors)
    leaves = ThroughJax.apply(function, lambda _: model, *tensors)
    result = jax.tree.unflatten(function.structure, leaves)
    return jax.tree.map_with_path(_detached_if_code, result)


def _on_their_gpu(
    verb: Callable[..., PyTree], arguments: dict[ArgumentPlace, Any]
) -> PyTree:
    places = _places(arguments, is_on_shared_gpu)
    arrays = [arguments[place] for place in places]
    function = _OfArrays(verb, arguments, places)
    model = arrays[_model_among(arrays)]
    with widths_kept(arrays):
        leaves = [exported(leaf, model) for leaf in function(*map(imported, arrays))]
    return jax.tree.unflatten(function.structure, leaves)


def takes_foreign_arrays(verb: F) -> F:
    @functools.wraps(verb)
    def call(*positional: Any, **keywords: Any) -> Any:
        values = with_tables_loaded(*positional, *keywords.values())
        positional = tuple(values[: len(positional)])
        keywords = dict(zip(keywords, values[len(positional) :], strict=True))
        foreign = [value for value in values if foreign_namespace(value) is not None]
        if not foreign:
            return verb(*positional, **keywords)
        if any(map(wants_gradient, foreign)):
            route = _with_gradient
        elif any(map(is_on_shared_gpu, foreign)):
            route = _on_their_gpu
        else:
            return verb(*positional, **keywords)
        places: list[ArgumentPlace] = [*range(len(positional)), *keywords]
        return route(verb, dict(zip(places, values, strict=True)))

    return cast(F, call)
