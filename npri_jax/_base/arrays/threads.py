"""Mapping a function over the cores."""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeAlias

import jax

from npri_jax._base.arrays.library import T, U
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import InputError

Scope: TypeAlias = Callable[[], contextlib.AbstractContextManager[Any]]
"""Gives JAX's settings. Each thread must enter them for itself."""

_thread = threading.local()


_ITEMS_IN_FLIGHT = 4
"""For each thread. Enough that none waits, and few enough to bound the memory."""


@functools.cache
def _available_cores() -> int:
    """Within the process's affinity and a container's quota."""
    import loky  # late, since a small call starts no thread

    return int(loky.cpu_count())


def core_count() -> int:
    """How many threads to run."""
    if setting := os.environ.get("NPRI_NUM_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(
                "NPRI_NUM_THREADS must be a whole number of at least 1, not "
                f"{setting!r}."
            )
        return int(setting)
    return _available_cores()


def _workers(most: int) -> int:
    """For so many items. Within a worker it is one, as the cores are already busy."""
    is_nested = getattr(_thread, "is_worker", False)
    return 1 if most < 2 or is_nested else min(core_count(), most)


@contextlib.contextmanager
def on_this_thread() -> Iterator[None]:
    """Keeps `threaded` from starting threads, where Dask has filled the cores."""
    was_worker = getattr(_thread, "is_worker", False)
    _thread.is_worker = True
    try:
        yield
    finally:
        _thread.is_worker = was_worker


@contextlib.contextmanager
def _pool(workers: int, scope: Scope) -> Iterator[Callable[..., Future[Any]]]:
    """Gives the means to start a call on one of so many threads.

    JAX's settings belong to a thread, so each worker enters `scope` itself.
    """
    device = jax.default_device.value

    def work(function: Callable[..., Any], *arguments: object) -> Any:
        _thread.is_worker = True
        with jax.default_device(device), scope():
            return function(*arguments)

    pool = ThreadPoolExecutor(workers)
    try:
        yield lambda *call: pool.submit(work, *call)
    finally:
        pool.shutdown(cancel_futures=True)


def threaded(
    function: Callable[[T], U],
    items: Iterable[T],
    scope: Scope = host_scope,
    most: int = sys.maxsize,
) -> Iterator[U]:
    """`map` on every core, or on `most` of them. The results come in order."""
    workers = _workers(min(most, len(items)) if isinstance(items, Sized) else most)
    if workers == 1:
        yield from map(function, items)
        return
    pending: deque[Future[U]] = deque()
    with _pool(workers, scope) as start:
        for item in items:
            pending.append(start(function, item))
            if len(pending) > _ITEMS_IN_FLIGHT * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def together(work: Callable[[], None], most: int) -> None:
    """Run NumPy's `work` here and on the other cores at once, `most` times in all.

    This thread takes part, so a short job loses nothing if no other core is free.
    """
    helpers = _workers(most) - 1
    if not helpers:
        work()
        return
    with _pool(helpers, contextlib.nullcontext) as start:
        started = [start(work) for _ in range(helpers)]
        work()
        for call in started:
            call.result()
