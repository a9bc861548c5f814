"""Mapping a function over the cores."""

import contextlib
import functools
import itertools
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

_started = itertools.count(os.getpid())
"""Numbers the threads, from a start that differs between processes."""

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


def _start_on_the_next_core() -> None:
    """Move this new thread to a core of its own, and then leave it free to move on.

    After a product, the threads of the BLAS spin on their cores for a while. Linux
    takes those cores for busy, and would put all our threads on the one that is left,
    for longer than a short job lasts.
    """
    if sys.platform == "linux":
        cores = sorted(os.sched_getaffinity(0))
        with contextlib.suppress(OSError):  # a sandbox may forbid it
            os.sched_setaffinity(0, [cores[next(_started) % len(cores)]])
            os.sched_setaffinity(0, cores)


def threaded(
    function: Callable[[T], U],
    items: Iterable[T],
    scope: Scope = host_scope,
    most: int = sys.maxsize,
) -> Iterator[U]:
    """`map` on every core, or on `most` of them. The results come in order.

    JAX's settings belong to a thread, so each worker enters `scope` itself. A call from
    within a worker stays on its thread, as the cores are already busy.
    """
    if isinstance(items, Sized):
        most = min(most, len(items))
    is_nested = getattr(_thread, "is_worker", False)
    workers = 1 if most < 2 or is_nested else min(core_count(), most)
    if workers == 1:
        yield from map(function, items)
        return
    device = jax.default_device.value

    def work(item: T) -> U:
        _thread.is_worker = True
        with jax.default_device(device), scope():
            return function(item)

    pool = ThreadPoolExecutor(workers, initializer=_start_on_the_next_core)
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
