"""A lock that keeps two processes from working on one file."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from npri_jax._base.errors import InputError


def _try_to_lock(file: IO[str]) -> bool:
    """Whether the lock was free. The system releases it however the process ends."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


@contextlib.contextmanager
def exclusive(path: Path, refusal: str) -> Iterator[None]:
    """Hold an advisory lock in a file beside `path`, or raise the `refusal` at once."""
    lock = path.with_name(f"{path.name}.lock")
    while True:
        with open(lock, "a") as file:
            if not _try_to_lock(file):
                raise InputError(refusal)
            # The run before may have removed the file between our opening and locking
            # it. A lock on that file would keep no one out.
            opened = os.fstat(file.fileno())
            if not (lock.exists() and os.path.samestat(opened, lock.stat())):
                continue
            try:
                yield
            finally:
                with contextlib.suppress(OSError):
                    lock.unlink()
            return
