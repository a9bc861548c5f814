"""Writing a file so that it is either whole or as it was."""

import contextlib
import os
import secrets
from pathlib import Path


def write_atomically(path: Path, text: str) -> None:
    """Write beside `path`, flush to disk, then rename over it. A symbolic link is
    followed."""
    path = Path(os.path.realpath(path))
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        with open(scratch, "x", encoding="utf-8", newline="") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            scratch.chmod(path.stat().st_mode)
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def remove_leftovers(path: Path) -> None:
    """Delete scratch files of killed writers. Call only while no other process can be
    writing `path`."""
    path = Path(os.path.realpath(path))
    for other in path.parent.iterdir():
        stem, _, token = other.name.removesuffix(".tmp").rpartition(".")
        if other.name.endswith(".tmp") and stem == f".{path.name}" and len(token) == 8:
            other.unlink(missing_ok=True)
