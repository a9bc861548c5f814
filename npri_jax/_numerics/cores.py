"""How many of the processor's cores this process may use."""

import contextlib
import functools
import math
import os
from pathlib import Path

from npri_jax._errors import InputError


@functools.cache
def _cpu_quota(root: Path = Path("/sys/fs/cgroup")) -> float:
    """The cores' worth of time that a Linux container is allowed."""
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no such file, or no limit
            quota, period = map(
                int, " ".join((root / name).read_text() for name in names).split()
            )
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
    cores = (
        len(os.sched_getaffinity(0))
        if hasattr(os, "sched_getaffinity")
        else os.cpu_count() or 1
    )
    return math.ceil(min(cores, _cpu_quota()))
