"""Shortcuts that compute nothing themselves. They send a job by a quicker route."""

from npri_jax._backends.cpu import thresholds


def traced_tiles(
    functional: object, rows: int, length: int, by_row: bool
) -> int | None:
    """Tiles that fit the cache, for a loop on a CPU."""
    height = thresholds.traced_rows(rows, length, by_row)
    return height if height < rows else None


def spare_buffers(layout: object) -> bool:
    """A study's draws are written over those of an earlier call."""
    return True


def procedures_in_numpy(functional: object, values: int) -> bool | None:
    """A short study's intervals and tests are then not compiled at all.

    That is for an index that takes linear time, as NumPy is slow over all the pairs.
    """
    return values <= thresholds.UNCOMPILED_VALUES or None
