"""How a job runs: NumPy or XLA, which summation, and in what pieces. No choice here changes a result.

docs/architecture.md shows these rules as a table.
"""

import os
from typing import Literal, NamedTuple, TypeAlias

Structure: TypeAlias = Literal["means", "spacings", "pairs", "smooth function", "function"]
"""What an index is made of. The last two are users' kernels, which only JAX can evaluate."""

CACHE_BLOCK = 2**15
"""Elements for which a few float64 temporaries stay in a core's own cache."""
SCAN_WIDTH = 64
"""Up to this length, running sums are a product with a triangular matrix."""
SHORT_COLUMN = 256
"""Up to this n, a study draws and sums its samples a rank at a time."""
HOST_DRAWS = 2**20
"""Past this many draws, XLA repays its compilation."""
BATCH = 16
"""From this many rows on, a batch repays a compilation for its own length."""
ROTATIONS = 6
"""Rotations of a sample that are fused into one pass over memory."""
FUNCTION_MATRIX = 4096
"""Up to this n, the resamples of a user's pair kernel are products with its matrix."""

_HOST_DIRECT, _XLA_DIRECT, _RESAMPLED_MATRIX = 256, 1536, 1024
_XLA_TILE, _XLA_CALL = 2**13, 2**20
_XLA_RESAMPLES = 2**23

# For programs that work through cache-sized tiles while threads keep the cores busy. XLA would stop
# at 256-bit vectors, and would split each small loop over threads, which costs more than the loop.
# JAX accepts these options on an outermost jit only; they have no effect on accelerators.
TILE_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def power_of_two(n: int) -> int:
    """The least one not below n. Shapes rounded up to it seldom need a new compilation."""
    return 1 << (n - 1).bit_length()


def coarse(n: int) -> int:
    """n rounded up to three binary digits: by at most a quarter, and to one of few values."""
    return n + -n % max(1, power_of_two(n) // 8)


def _even_share(items: int, workers: int, most: int) -> int:
    """The size of the fewest equal portions, of at most `most` items, that keep all workers busy."""
    each = -(-items // workers)
    return -(-each // -(-each // max(1, most)))


def dot_length(is_double: bool) -> int:
    """Up to this length XLA's matrix-vector product beats its reduction, and rounds as well."""
    return 2**15 if is_double else 256


def pair_method(
    structure: Structure, length: int, on_host: bool, resampling: bool
) -> Literal["matrix", "rotations", "linear", "tuples"]:
    if resampling:
        if length <= (FUNCTION_MATRIX if structure == "function" else _RESAMPLED_MATRIX):
            return "matrix"
    elif length <= (_HOST_DIRECT if on_host else _XLA_DIRECT):
        return "matrix" if on_host else "rotations"
    return "tuples" if structure == "function" else "linear"


def pair_cost(length: int) -> int:
    return length * min(length, _XLA_DIRECT) // 2


def host_uses_xla(structure: Structure, rows: int, length: int, by_row: bool) -> bool:
    """`by_row` is for work that takes one sample at a time, as resampling does."""
    if structure in ("function", "smooth function") or (by_row and rows >= 64 and length <= 1024):
        return True
    return structure == "pairs" and length <= _XLA_DIRECT and rows >= BATCH and rows * length**2 > 2**22


def numpy_rows(length: int) -> int:
    """The rows of a batch that one NumPy call takes."""
    return 2 * CACHE_BLOCK // length


def padded_length(length: int, rows: int = 1, order: int = 2) -> int:
    """For XLA on host input. Few rows are padded to one of few lengths, unless that multiplies the tuples."""
    return max(32, power_of_two(length)) if rows < BATCH and order <= 4 else length


def host_tiles(rows: int, length: int, by_row: bool) -> tuple[int, int]:
    """For XLA on host input: the tiles in one call, and the rows in a tile."""
    tile = 1 if by_row else min(power_of_two(rows), power_of_two(max(1, _XLA_TILE // length)))
    return coarse(_even_share(-(-rows // tile), core_count(), BATCH if by_row else _XLA_CALL // (tile * length))), tile


def resample_calls(structure: Structure, length: int, count: int) -> int:
    """The XLA calls that share the resamples of one host sample; 0 leaves them to NumPy."""
    compiles = structure == "spacings" and count * length >= _XLA_RESAMPLES
    return core_count() * max(1, count * length >> 26) if compiles else 0


def resample_blocks(length: int, count: int, calls: int) -> tuple[int, int]:
    """The blocks in each call, and the resamples in a block."""
    blocks = -(-count // (calls * min(count, max(1, CACHE_BLOCK // length))))
    return blocks, -(-count // (calls * blocks))


def tuple_tile(length: int, prefixes: int, rows: int) -> tuple[int, int]:
    """For a direct sum: how many last positions meet how many prefixes in one step."""
    tile = min(length, 16)
    return tile, min(prefixes, max(16, min(1024, 2**22 // (tile * rows))))


def random_tuple_block(order: int, rows: int) -> int:
    return max(64, 2**16 // (order * rows))


class Tiling(NamedTuple):
    """How a study cuts the replicates of one sample size."""

    n: int
    width: int
    """Replicates in a tile."""
    tiles: int
    """The most tiles that one device takes in one call."""
    lanes: int | None
    """Replicates whose resampling intervals are computed side by side."""

    @classmethod
    def suited_to(cls, platform: str, n: int, with_intervals: bool) -> "Tiling":
        """A CPU wants tiles that stay in its cache, an accelerator one tile that fills it."""
        if platform != "cpu":
            return cls(n, power_of_two(max(1, (2**16 if with_intervals else 2**22) // n)), 1, 256)
        width = power_of_two(max(1, _XLA_TILE // n))
        if with_intervals:
            return cls(n, min(128, width), 1, None)
        return cls(n, width, min(128, power_of_two(max(1, _XLA_CALL // (n * width)))), None)

    def tiles_per_call(self, replicates: int, workers: int, cost: int) -> int:
        """Calls are few and evenly shared, but short enough for progress and interrupts to be prompt."""
        return _even_share(-(-replicates // self.width), workers, min(self.tiles, 2**28 // (cost * self.width)))
