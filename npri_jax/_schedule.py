"""How a job runs: NumPy or XLA, which summation, and in what pieces. One choice changes
a result, and is named in it: `deletes_each_unit`.

docs/architecture.md shows these rules as a table.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from npri_jax._errors import InputError

Structure: TypeAlias = Literal[
    "means",
    "shares",
    "spacings",
    "smooth",
    "threshold",
    "factors",
    "smooth function",
    "function",
]
"""What an index is made of. The last two are users' kernels, which only JAX can
evaluate."""

CACHE_BLOCK = 62 * 256
"""Elements in NumPy's temporaries. They stay in a core's own cache, and below the 128
KiB at which glibc would map fresh memory for each."""
SCAN_WIDTH = 64
"""Up to this length, running sums are a product with a triangular matrix."""
RANK_BLOCK, RANK_ROWS = 5, 2051
"""A study's code for every n takes this many ranks in a step, which is odd, and this
many in a call."""
HELD_RANKS = 85
"""Up to this n, in whole blocks, that code keeps costly features of the
observations."""
HOST_DRAWS = 2**20
"""Past this many draws, XLA repays its compilation."""
BATCH = 16
"""From this many rows on, a batch repays a compilation for its own length."""
ACCELERATOR_STEP = 2**21
"""Elements in one sequential step. An A100 runs 221,184 threads at once."""
LONG_JOB = 2**26
"""From this many operations on, intervals show their progress on a terminal."""
PAIRED_SPACINGS = 384
"""Up to this n, XLA sums an order-statistic kernel of two arguments by pairs faster
than it sorts."""
REDONE_REPLICATES = 4
"""Of a traced jackknife's replicates, how many can be estimated literally. Few units
can hold most of a sum."""
FUNCTION_MATRIX = 4096
"""Up to this n, the resamples of a user's pair kernel are products with its matrix."""

_HOST_DIRECT, XLA_DIRECT, _RESAMPLED_MATRIX = 256, 1536, 1024
_XLA_TILE, _TRACED_TILE, _XLA_CALL = 2**13, 2**16, 2**20
_LONGEST_DIRECT, _LONGEST_FACTORED = 2**18, 2**20
_LANE_BYTES = 256
_HELD_STEPS = 16
"""On an accelerator, what a loop keeps may be as large as this many of its steps."""
_XLA_BLOCK, _XLA_RESAMPLES = 2**15, 2**23
_SHARED_RESAMPLES, _SHARED_LENGTH = 2**21, 1536
_many_samples = contextvars.ContextVar("many_samples", default=False)

# For programs that work through cache-sized tiles while threads keep the cores busy.
# XLA would stop at 256-bit vectors, and would split each small loop over threads, which
# costs more than the loop. JAX accepts these options on an outermost jit only; they
# have no effect on accelerators.
TILE_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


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


def power_of_two(n: int) -> int:
    """The least one not below n. Shapes rounded up to it seldom need a new
    compilation."""
    return 1 << (n - 1).bit_length()


def coarse(n: int) -> int:
    """n rounded up to three binary digits: by at most a quarter, and to one of few
    values."""
    return n + -n % max(1, power_of_two(n) // 8)


def _even_share(items: int, workers: int, most: int) -> int:
    """The size of the fewest equal portions, of at most `most` items, that keep all
    workers busy."""
    each = -(-items // workers)
    return -(-each // -(-each // max(1, most)))


def dot_length(is_double: bool) -> int:
    """Up to this length XLA's matrix-vector product beats its reduction, and rounds as
    well."""
    return 2**15 if is_double else 256


def is_long(operations: int) -> bool:
    return operations >= LONG_JOB


def items_per_step(elements: int) -> int:
    """For a loop that is too short on a CPU to be worth a layout of its own there."""
    return max(1, ACCELERATOR_STEP // 2 // elements)


def fits_one_step(operations: int) -> bool:
    """A traced job this small is laid out as for an accelerator on a CPU too: with no
    loop, it compiles soonest."""
    return operations <= 2**14


def traced_rows(rows: int, length: int, by_row: bool) -> int:
    """In a tile on a CPU, under the caller's jit. XLA splits each loop over the cores
    only in tiles this large."""
    height = _even_share(max(rows, 1), 1, BATCH if by_row else _TRACED_TILE // length)
    return height + -height % 64 if height > 32 else height


def accelerator_rows(rows: int, length: int, resamples: int) -> int:
    """In a tile on an accelerator: all, unless their memory would pass about 2 GB."""
    held = (
        max(length * (length if length <= _RESAMPLED_MATRIX else 96), 4 * resamples)
        if resamples
        else 4 * length
    )
    return _even_share(max(rows, 1), 1, _HELD_STEPS * ACCELERATOR_STEP // held)


def rotation_lanes(rows: int, itemsize: int) -> int:
    """Samples that rotate side by side."""
    return _even_share(rows, 1, _LANE_BYTES // itemsize) if rows else 1


def fused_rotations(count: int, is_cheap: bool) -> int:
    """Of `count` rotations, how many go in one pass over memory. Each lengthens the
    compilation."""
    if not is_cheap:
        return 4
    return (
        count
        if count <= 64
        else min(range(16, 34, 2), key=lambda group: count // group + count % group)
    )


def pair_method(
    structure: Structure,
    length: int,
    on_host: bool,
    resampling: bool,
    budget: int | None,
) -> Literal["matrix", "direct", "linear"]:
    if structure == "factors":
        return "linear"
    # The linear-time sum of a smooth kernel branches on its error test.
    if resampling and budget is not None:
        is_linear = structure == "threshold" or (
            structure != "function" and length > _LONGEST_DIRECT
        )
        return (
            "matrix"
            if length**2 <= _HELD_STEPS * budget
            else "linear"
            if is_linear
            else "direct"
        )
    if resampling:
        if length <= (
            FUNCTION_MATRIX if structure == "function" else _RESAMPLED_MATRIX
        ):
            return "matrix"
    elif length <= (_HOST_DIRECT if on_host else XLA_DIRECT):
        return "matrix" if on_host else "direct"
    return "direct" if structure == "function" else "linear"


def factors_resamples(structure: Structure, length: int, on_host: bool) -> bool:
    """Whether to try two thin matrices in place of a smooth kernel's. XLA must compile
    the fallback too."""
    least = _HOST_DIRECT if on_host else _RESAMPLED_MATRIX
    return (
        structure in ("smooth", "smooth function")
        and least < length <= _LONGEST_FACTORED
    )


def factors_deletions(structure: Structure, length: int) -> bool:
    """Whether those matrices are quick enough, on the host, to spare a jackknife its
    linearization."""
    return structure == "smooth" and _HOST_DIRECT < length <= 2**18


def panel_levels(length: int, is_double: bool, on_host: bool) -> list[tuple[int, int]]:
    """Ever finer (panels, nodes in each), as far as they are cheaper than the direct
    sum. XLA compiles fewer."""
    levels = (
        [(64, 12), (256, 16), (1024, 16)]
        if is_double
        else [(64, 7), (256, 8), (1024, 8)]
    )
    levels = [level for level in levels if level[0] <= max(64, length // 8)]
    return levels if on_host else levels[:1] + levels[1:][-1:]


def study_pair_method(n: int, is_cheap: bool) -> Literal["pairs", "moments"]:
    """For a smooth kernel, in the code for every n."""
    return "pairs" if n <= (256 if is_cheap else 16) else "moments"


def pair_cost(length: int) -> int:
    return length * min(length, XLA_DIRECT) // 2


def host_uses_xla(structure: Structure, rows: int, length: int, by_row: bool) -> bool:
    """`by_row` is for work that takes one sample at a time, as resampling does."""
    if structure in ("function", "smooth function") or (
        by_row and rows >= 64 and length <= 1024
    ):
        return True
    return (
        structure in ("smooth", "threshold")
        and length <= XLA_DIRECT
        and rows >= BATCH
        and rows * length**2 > 2**22
    )


def is_worth_a_table(rows: int) -> bool:
    """Whether a gamma estimator is read from a table over the log gap, and not computed
    for each row."""
    return rows >= 256


def numpy_rows(length: int) -> int:
    """The rows of a batch that one NumPy call takes."""
    return 2**16 // length


def padded_length(length: int, rows: int = 1, order: int = 2) -> int:
    """For XLA on host input. Few rows are padded to one of few lengths, unless that
    multiplies the tuples."""
    return max(32, power_of_two(length)) if rows < BATCH and order <= 4 else length


def host_tiles(rows: int, length: int, by_row: bool) -> tuple[int, int]:
    """For XLA on host input: the tiles in one call, and the rows in a tile."""
    tile = (
        1
        if by_row
        else min(power_of_two(rows), power_of_two(max(1, _XLA_TILE // length)))
    )
    return coarse(
        _even_share(
            -(-rows // tile),
            core_count(),
            BATCH if by_row else _XLA_CALL // (tile * length),
        )
    ), tile


@contextlib.contextmanager
def resampling_each_of(lengths: list[int], count: int) -> Iterator[None]:
    """Announce separate calls on samples of these lengths. Together they may repay a
    compilation that none would."""
    token = _many_samples.set(
        sum(count * n for n in lengths if count * n >= _SHARED_RESAMPLES)
        >= 2 * _XLA_RESAMPLES
    )
    try:
        yield
    finally:
        _many_samples.reset(token)


def resample_calls(length: int, count: int) -> int:
    """The XLA calls that share the resamples of one host sample; 0 if they are too few
    to repay a compilation."""
    least = _SHARED_RESAMPLES if _many_samples.get() else _XLA_RESAMPLES
    return (
        core_count() * max(1, count * resampled_length(length) >> 25)
        if count * length >= least
        else 0
    )


def resampled_length(length: int) -> int:
    """What those calls pad a sample to, so that a new length rarely compiles."""
    return (
        _SHARED_LENGTH * power_of_two(-(-length // _SHARED_LENGTH))
        if _many_samples.get()
        else coarse(length)
    )


def compiles_resamples(structure: Structure) -> bool:
    return structure in ("spacings", "shares", "threshold", "factors", "means")


def resample_blocks(
    length: int, count: int, calls: int, by_xla: bool, budget: int | None
) -> tuple[int, int]:
    """The blocks in each call, and the resamples in a block."""
    blocks = -(
        -count
        // (
            calls
            * min(
                count,
                max(1, (budget or (_XLA_BLOCK if by_xla else CACHE_BLOCK)) // length),
            )
        )
    )
    return blocks, -(-count // (calls * blocks))


def deletes_each_unit(units: int, length: int, is_patient: bool = False) -> bool:
    """Whether a jackknife may estimate again without each unit, and stay about linear
    in the rows.

    That takes up to about two seconds or, if `is_patient`, eight times as long.
    """
    return units <= 128 or units * length <= (2**27 if is_patient else 2**24)


def replicate_tiles(replicates: int, by_rows: bool) -> tuple[int, int]:
    """The columns and rows in a tile of a host matrix of replicate weights, which is
    stored by rows or not."""
    width = _even_share(replicates, 1, 512 if by_rows else 8)
    return width, 2**13 // width * 16


def takes_shortcut(replicates: int, on_host: bool, are_deletions: bool) -> bool:
    """Whether to get a design's replicates from sums over the sample. XLA can redo only
    a few that lose digits."""
    return on_host or (are_deletions and replicates > 64)


def tuple_tile(
    length: int, prefixes: int, rows: int, budget: int | None
) -> tuple[int, int]:
    """For a direct sum: how many last positions meet how many prefixes in one step."""
    if budget is not None:
        return length, _even_share(prefixes, 1, budget // (length * rows))
    tile = min(length, 16)
    return tile, min(prefixes, max(16, min(1024, 2**22 // (tile * rows))))


def random_tuple_block(order: int, rows: int, budget: int | None) -> int:
    return (
        max(64, 2**16 // (order * rows)) if budget is None else max(1, budget // rows)
    )


def tile_rows(n: Any) -> Any:
    """What samples of n take of the RANK_ROWS."""
    return n + -n % RANK_BLOCK + 1


class Tiling(NamedTuple):
    """How a study cuts its replicates. It is all that compiled code depends on."""

    n: int | None
    """None for the code that serves every n."""
    width: int
    """Replicates in a tile."""
    tiles: int
    """The most tiles that one device takes in one call."""
    budget: int | None = None
    """As a sample's."""

    @classmethod
    def for_every_n(cls, replicates: int) -> "Tiling":
        """On a CPU, for n below RANK_ROWS. A step has a fixed cost, so all but small
        studies have wide tiles."""
        return cls(None, 1024 if replicates > 512 else 64, 192)

    @classmethod
    def on_cpu(cls, n: int, with_intervals: bool) -> "Tiling":
        width = power_of_two(max(1, _XLA_TILE // n))
        if with_intervals:
            return cls(n, min(128, width), 1)
        return cls(n, width, min(128, power_of_two(max(1, _XLA_CALL // (n * width)))))

    @classmethod
    def on_accelerator(
        cls, n: int, replicates: int, cost: int, resamples: int
    ) -> "Tiling":
        """One tile, of a device's replicates or of as many as fit in memory and in a
        fraction of a second."""
        most = min(accelerator_rows(replicates, n, resamples), 2**32 // cost)
        return cls(n, _even_share(replicates, 1, most), 1, ACCELERATOR_STEP)

    def tiles_per_call(self, n: int, replicates: int, workers: int, cost: int) -> int:
        """Calls are few and evenly shared, but short enough for progress and interrupts
        to be prompt."""
        room = self.tiles if self.n else min(self.tiles, RANK_ROWS // tile_rows(n))
        return _even_share(
            -(-replicates // self.width),
            workers,
            min(room, 2**28 // (cost * self.width)),
        )
