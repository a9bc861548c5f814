"""Mapping a function over the cores."""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from npri_jax._base.arrays.library import T, U
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import InputError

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
    """`map` on every core, or on `most` of them. The results come in order.

    JAX's settings belong to a thread, so each worker enters `scope` itself. A call from
    within a worker stays on its thread, as the cores are already busy.
    """
    has_one_item = isinstance(items, range | list) and len(items) < 2
    is_nested = getattr(_thread, "is_worker", False)
    workers = 1 if has_one_item or is_nested else min(core_count(), most or sys.maxsize)
    if workers == 1:
        yield from map(function, items)
        return
    device = jax.default_device.value

    def work(item: T) -> U:
        _thread.is_worker = True
        with jax.default_device(device), scope():
            return function(item)

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > _ITEMS_IN_FLIGHT * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
