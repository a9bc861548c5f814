"""One body of code for two array libraries.

Numerical routines take their library from their arguments. On NumPy arrays they run at
once in float64, with nothing to compile; on JAX arrays and tracers they are pure JAX.
"""

import contextlib
import dataclasses
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from types import ModuleType
from typing import Any, Generic, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree
from numpy.typing import NDArray

from npri_jax._numerics.compiling import tile_jit
from npri_jax._numerics.cores import core_count

Array: TypeAlias = NDArray[Any] | jax.Array
"""Of either library. A NumPy scalar stands for an array with no axes."""
Real: TypeAlias = Array | float | np.number
DType: TypeAlias = np.dtype | type[np.generic]

T = TypeVar("T")
U = TypeVar("U")
F = TypeVar("F", bound=Callable[..., Any])

STATIC = {"static": True}
_thread = threading.local()


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Tree:
    """Subclasses are frozen dataclasses and pytrees, and far quicker to make than
    Equinox modules."""

    # A dataclass would compile these three methods for each subclass, at every import.
    # Here they are written once.

    def _named_fields(self) -> list[tuple[str, Any]]:
        fields = dataclasses.fields(cast(Any, self))
        return [(field.name, getattr(self, field.name)) for field in fields]

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={value!r}" for name, value in self._named_fields())
        return f"{type(self).__qualname__}({shown})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tree) or type(other) is not type(self):
            return NotImplemented
        return self._named_fields() == other._named_fields()

    def __hash__(self) -> int:
        return hash(tuple(self._named_fields()))

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, repr=False, eq=False)(cls)
        # Not register_dataclass: JAX 0.10 finds the structures of two such classes
        # equal if their fields are, and now and then runs the code that it compiled for
        # one on the other.
        fields = dataclasses.fields(cast(Any, cls))
        static = [field.name for field in fields if field.metadata.get("static")]
        dynamic = [field.name for field in fields if field.name not in static]
        keys = list(map(jax.tree_util.GetAttrKey, dynamic))

        def flatten(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
            children = [getattr(tree, name) for name in dynamic]
            return children, tuple(getattr(tree, name) for name in static)

        def with_keys(tree: Tree) -> tuple[list[Any], tuple[Any, ...]]:
            children, rest = flatten(tree)
            return list(zip(keys, children, strict=True)), rest

        def unflatten(rest: Iterable[Any], children: Iterable[Any]) -> Tree:
            tree = object.__new__(cls)
            vars(tree).update(zip(static + dynamic, [*rest, *children], strict=True))
            return tree

        jax.tree_util.register_pytree_with_keys(cls, with_keys, unflatten, flatten)


def on_host(*trees: PyTree) -> bool:
    """Whether no leaf is a JAX array or tracer."""
    for leaf in jax.tree.leaves(trees):
        # The first test is several times quicker, which a small sample notices.
        if type(leaf) is not np.ndarray and isinstance(leaf, jax.Array):
            return False
    return True


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


class cached_array(Generic[T]):
    """`functools.cached_property`, for a value that may be a tracer.

    A tracer belongs to the trace that made it. One that was first asked for in a branch
    or in a loop's body would be dead outside it, so a tracer is reused in its own trace
    only.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self._name = compute.__name__
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return cast(T, self)
        attributes = vars(instance)
        traced_name = f"_traced_{self._name}"
        if traced_name in attributes:
            trace, value = attributes[traced_name]
            if trace == get_opaque_trace_state():
                return value
        value = self._compute(instance)
        if isinstance(value, jax.core.Tracer):
            attributes[traced_name] = get_opaque_trace_state(), value
        else:
            # Which Python finds before this descriptor from now on.
            attributes[self._name] = value
        return value


def namespace(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def is_double(x: Array) -> bool:
    return bool(np.finfo(x.dtype).bits == 64)


def like(values: Any, reference: Array) -> Array:
    """`values` in the library and float type of `reference`."""
    return namespace(reference).asarray(values, dtype=reference.dtype)


def frozen(x: Array) -> Array:
    """`x` with no gradient."""
    return lax.stop_gradient(x) if isinstance(x, jax.Array) else x


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion, however strict the caller has made JAX."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _host_device() -> Any:
    """The default device if it is a CPU, or if JAX was told to start none. Naming a
    platform starts nothing."""
    chosen = jax.default_device.value
    platforms = getattr(jax.config, "jax_platforms", None)
    return (
        chosen
        if getattr(chosen, "platform", None) == "cpu"
        or "cpu" not in (platforms or "cpu")
        else "cpu"
    )


@contextlib.contextmanager
def host_scope() -> Iterator[None]:
    """Eager float64 on the CPU for this thread, outside any trace that the caller is
    in."""
    with (
        jax.core.eval_context(),
        jax.enable_x64(True),
        np.errstate(all="ignore"),
        numpy_rules(),
        jax.default_device(_host_device()),
    ):
        yield


_forked_from_jax = threading.Event()


def _note_fork() -> None:
    bridge = sys.modules.get("jax._src.xla_bridge")
    if getattr(bridge, "_backends", None):
        _forked_from_jax.set()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def can_compile() -> bool:
    """A process that was forked from one that had started JAX lacks its threads, and
    would wait for them forever."""
    return not _forked_from_jax.is_set()


def require_xla() -> None:
    if not can_compile():
        raise RuntimeError(
            "This needs JAX, which hangs in a process that was forked after JAX had "
            "started. "
            'Start workers with multiprocessing.get_context("spawn").'
        )


def via_xla(*static: str) -> Callable[[F], F]:
    """Let a pure JAX function take and return NumPy too. `static` names its static
    arguments."""

    def decorate(function: F) -> F:
        compiled = tile_jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if not on_host(args, kwargs):
                return function(*args, **kwargs)
            require_xla()
            with host_scope():
                return jax.tree.map(np.asarray, compiled(*args, **kwargs))

        return cast(F, call)

    return decorate


@contextlib.contextmanager
def on_this_thread() -> Iterator[None]:
    """Keeps `threaded` from starting threads, where Dask has filled the cores."""
    was_worker = getattr(_thread, "is_worker", False)
    _thread.is_worker = True
    try:
        yield
    finally:
        _thread.is_worker = was_worker


def threaded(
    function: Callable[[T], U],
    items: Iterable[T],
    scope: Callable[[], contextlib.AbstractContextManager[Any]] = host_scope,
    most: int | None = None,
) -> Iterator[U]:
    """Map over every core, or the `most` that are given, in order and with few items in
    flight. A nested call stays on its thread."""
    workers = core_count() if most is None else min(core_count(), most)
    device = jax.default_device.value
    single = isinstance(items, range | list) and len(items) < 2
    if single or workers == 1 or getattr(_thread, "is_worker", False):
        yield from map(function, items)
        return

    def work(item: T) -> U:
        _thread.is_worker = True
        with jax.default_device(device), scope():
            return function(item)

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 4 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@jax.custom_batching.custom_vmap
def _any_row(flag: Array) -> Array:
    return jnp.any(flag)


@_any_row.def_vmap
def _any_row_batched(
    axis_size: int, in_batched: list[bool], flag: Array
) -> tuple[Array, bool]:
    return _any_row(flag), False


def if_any(flag: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Branch on whether any element of `flag` is set, in any row of an enclosing
    `vmap`.

    A plain `lax.cond` under `vmap` runs both branches, so a rare slow branch would
    always be paid.
    """
    if on_host(flag):
        return then() if np.any(flag) else otherwise()
    return lax.cond(_any_row(flag), then, otherwise)


def unfused(function: Callable[[], T], blank: Callable[[], T]) -> T:
    """`function()`, in loops of its own on a CPU. `blank` gives anything of the same
    shape.

    XLA would fuse it with its neighbours, and then read it across the grain or compute
    it twice. It drops an optimization barrier too early to stop that, but keeps a
    branch on one.
    """
    return lax.cond(lax.optimization_barrier(np.True_), function, blank)


def iterate(step: Callable[[T], T], state: T, times: int) -> T:
    if not on_host(state) and times > 2:
        return lax.fori_loop(0, times, lambda _, current: step(current), state)
    for _ in range(times):
        state = step(state)
    return state


def stack_trees(
    trees: Iterable[PyTree], join: Callable[..., Array] = np.stack
) -> PyTree:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)


def each(
    function: Callable[[PyTree], PyTree], stacked: PyTree, batch_size: int | None = None
) -> PyTree:
    """`lax.map` for either library."""
    if not on_host(stacked):
        return lax.map(function, stacked, batch_size=batch_size)
    count = len(jax.tree.leaves(stacked)[0])
    return stack_trees(
        threaded(
            lambda i: function(jax.tree.map(lambda a: a[i], stacked)), range(count)
        )
    )


def rowwise(function: Callable[..., PyTree], *arrays: Array | None) -> PyTree:
    """Apply a JAX function of vectors over broadcast leading axes. Work on a shared
    vector is done once."""
    depth = max(array.ndim for array in arrays if array is not None) - 1
    if depth == 0:
        return function(*arrays)
    size = max(
        array.shape[0] for array in arrays if array is not None and array.ndim > depth
    )
    axes: list[int | None] = []
    operands = []
    for array in arrays:
        leads = array is not None and array.ndim > depth
        mapped = leads and array is not None and array.shape[0] == size
        axes.append(0 if mapped else None)
        operands.append(
            array[0] if array is not None and leads and not mapped else array
        )
    return jax.vmap(functools.partial(rowwise, function), in_axes=tuple(axes))(
        *operands
    )


def scipy_special(x: Array) -> ModuleType:
    """The special functions for `x`'s library. Imported late: SciPy would double the
    start-up time."""
    if on_host(x):
        import scipy.special

        return scipy.special
    import jax.scipy.special as special

    return special
