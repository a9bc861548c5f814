"""Rounding sizes, for the thresholds of every target."""


def ceiling_division(items: int, size: int) -> int:
    return -(-items // size)


def power_of_two(n: int) -> int:
    """The least one not below n. Shapes rounded up to it seldom compile anew."""
    return 1 << (n - 1).bit_length()


def coarse(n: int) -> int:
    """n rounded up to three binary digits, which adds at most a quarter."""
    step = max(1, power_of_two(n) // 8)
    return ceiling_division(n, step) * step


def even_share(items: int, most: int, workers: int = 1) -> int:
    """The size of the fewest equal portions that keep all workers busy.

    No portion has more than `most` items.
    """
    per_worker = ceiling_division(max(items, 1), workers)
    portions = ceiling_division(per_worker, max(1, most))
    return ceiling_division(per_worker, portions)
