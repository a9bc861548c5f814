"""Mapping a function over the cores."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from npri_jax._base.arrays.cores import core_count
from npri_jax._base.arrays.library import T, U
from npri_jax._base.arrays.scopes import host_scope

_thread = threading.local()
_ITEMS_IN_FLIGHT = 4
"""For each thread. Enough that none waits, and few enough to bound the memory."""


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
    workers = core_count() if most is None else min(core_count(), most)
    device = jax.default_device.value
    has_one_item = isinstance(items, range | list) and len(items) < 2
    is_nested = getattr(_thread, "is_worker", False)
    if has_one_item or workers == 1 or is_nested:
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
            if len(pending) > _ITEMS_IN_FLIGHT * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
