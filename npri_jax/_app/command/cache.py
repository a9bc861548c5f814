"""Keeping compiled code between runs."""

import os
import re
import stat
import sys
from pathlib import Path

import jax
import platformdirs

_folder: list[Path] = []
"""The one that is in use, once the cache is on."""


def _chosen_folder() -> Path:
    if chosen := os.environ.get("NPRI_CACHE_DIR"):
        return Path(chosen)
    return platformdirs.user_cache_path("npri-jax", appauthor=False, opinion=False)


def _is_private(folder: Path) -> bool:
    """Whoever can write there can run code as this user."""
    status = folder.stat()
    if sys.platform == "win32":
        return True
    others_can_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.getuid() and not others_can_write


def use_cache() -> str | None:
    """Turn the cache on, if there is somewhere to keep it. Returns a warning if that
    place is unsafe."""
    try:
        folder = _chosen_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not _is_private(folder):
            return (
                f"The cache {folder} is not used: others can write to it. "
                "NPRI_CACHE_DIR sets another."
            )
    except (OSError, RuntimeError):
        return None
    if os.access(folder, os.W_OK | os.X_OK):
        _folder[:] = [folder]
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return None


def mend(warning: str) -> bool:
    """Whether this is JAX's warning about the cache. It never replaces an entry that it
    cannot read, so delete that."""
    found = re.match(
        r"Error (reading|writing) persistent compilation cache entry for '([\w<>.-]+)'",
        warning,
    )
    if found and _folder:
        for entry in _folder[0].iterdir():
            if entry.name.startswith(f"{found[2]}-"):
                entry.unlink(missing_ok=True)
    return found is not None
