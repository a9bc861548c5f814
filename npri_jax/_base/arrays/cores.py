"""The cores that this process may use, and sharing work among them."""

import contextlib
import functools
import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from npri_jax._base.errors import InputError

T = TypeVar("T")


@functools.cache
def _cpu_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores' worth of time that a Linux container is allowed."""
    # Version 2 of control groups has both numbers in one file, and version 1 in two.
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no such file, or no limit
            text = " ".join((root / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                return quota / period
    return math.inf


def core_count() -> int:
    """How many threads to run."""
    if setting := os.environ.get("NPRI_NUM_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(
                "NPRI_NUM_THREADS must be a whole number of at least 1, not "
                f"{setting!r}."
            )
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    return math.ceil(min(cores, _cpu_quota()))


def shared_out(work: Callable[[Iterator[T]], None], items: list[T], most: int) -> None:
    """Run `work` on this thread and on others, `most` in all, until no item is left.

    Each takes the next item from one iterator, which a list's allows. So a thread can
    keep its own buffers from item to item, and a slow one simply takes fewer.
    """
    remaining = iter(items)
    helpers = 0 if most == 1 else min(most, core_count()) - 1
    if not helpers:
        work(remaining)
        return
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(work, remaining) for _ in range(helpers)]
        work(remaining)
        for future in futures:
            future.result()
