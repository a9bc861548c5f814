"""What several verbs wear: a type for their result, and a call for each domain."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

import jax
import numpy as np
from jaxtyping import Float, Shaped
from numpy.typing import NDArray

from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.control import stack_trees
from npri_jax._base.arrays.dask_rows import is_dask
from npri_jax._base.arrays.foreign import foreign_namespace, plain_array
from npri_jax._base.arrays.library import Array, F, is_traced, on_host
from npri_jax._base.arrays.parameters import Data
from npri_jax._base.target import Target
from npri_jax._indices.base import Index, arrays_of
from npri_jax._inference.summaries.summary import Summary

P = ParamSpec("P")


class _ArrayVerb(Protocol[P]):
    @overload
    def __call__(  # type: ignore[overload-overlap]
        self, index: Index, x: Shaped[jax.Array, "..."], *_: P.args, **__: P.kwargs
    ) -> Float[jax.Array, "..."]: ...
    @overload
    def __call__(
        self, index: Index, x: Data | Summary, *_: P.args, **__: P.kwargs
    ) -> NDArray[np.float64]: ...


def array_verb(verb: Callable[Concatenate[Index, Any, P], Array]) -> _ArrayVerb[P]:
    """Tells a type checker that JAX data give a JAX array."""
    return cast(_ArrayVerb[P], verb)


def _can_be_read_again(value: object) -> bool:
    """Whether several calls can each read it, and give NumPy results to be stacked."""
    is_spent_or_costly = isinstance(value, Iterator) or is_dask(value)
    return not is_spent_or_costly and foreign_namespace(value) is None


def _is_one_host_sample(index: Any, x: Data | None, options: dict[str, Any]) -> bool:
    arrays = [x, *map(options.get, ("counts", "weights", "rank_by"))]
    if not all(map(_can_be_read_again, [x, *options.values()])):
        return False
    if options.get("axis", -1) != -1 or is_traced(options):
        return False
    if not on_host(arrays_of(index), arrays, options.get("design")):
        return False
    try:
        return all(a is None or plain_array(a).ndim == 1 for a in arrays)
    except ValueError:  # it is ragged, which the verb explains
        return False


def each_domain(verb: F) -> F:
    """A stack of masks over one host sample takes a call for each.

    Each call then costs that domain's rows alone.
    """

    @functools.wraps(verb)
    def call(index: object, x: Data, **options: Any) -> Any:
        masks = options.get("domain")
        is_stack = isinstance(masks, np.ndarray) and masks.ndim == 2 and len(masks)
        can_part = is_stack and _is_one_host_sample(index, x, options)
        if not (can_part and shortcuts.DOMAINS_APART.find(Target.NUMPY, index)):
            return verb(index, x, **options)
        return stack_trees(
            verb(index, x, **options | {"domain": mask})
            for mask in cast(np.ndarray, masks)
        )

    return cast(F, call)
