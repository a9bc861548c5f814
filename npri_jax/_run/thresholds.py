"""Every size at which a job changes its way, and the size of every tile.

This module is numbers alone. It imports nothing of the package, so the layers below the
runner may read it too.

The two rules under "Jackknives" decide whether a jackknife is linearized, which the
result then says. No other rule changes a result by more than its stated accuracy.
"""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, TypeAlias

PairKind: TypeAlias = Literal["smooth", "threshold", "unknown"]
"""What is known of a pair kernel. The first two kinds can be summed in linear time."""
PairMethod: TypeAlias = Literal["matrix", "direct", "linear"]

# ---- Rounding sizes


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


# ---- Sums along an axis


CACHE_BLOCK = 62 * 256
"""Elements in NumPy's temporaries. They stay in a core's own cache, and below the 128
KiB at which glibc would map fresh memory for each."""

SCAN_WIDTH = 64
"""Up to this length, running sums are a product with a triangular matrix."""


def dot_length(is_double: bool) -> int:
    """Up to this length XLA's dot product beats its sum, and rounds as well."""
    return 2**15 if is_double else 256


# ---- NumPy input

BATCH = 16
"""From this many rows on, a batch repays a compilation for its own length."""
HOST_DRAWS = 2**20
"""Past this many draws, XLA repays its compilation."""
_NUMPY_TILE = 2**16
"""The elements of a batch that one NumPy call takes."""
_XLA_TILE = 2**13
"""The elements in a compiled tile, where each thread runs a loop of its own."""
_XLA_CALL = 2**20
"""The elements in all the tiles of one such call."""
LONG_JOB = 2**26
"""From this many operations on, intervals show their progress on a terminal."""


def is_long(operations: int) -> bool:
    return operations >= LONG_JOB


def numpy_rows(length: int) -> int:
    """The rows of a batch that one NumPy call takes."""
    return max(1, _NUMPY_TILE // length)


def compiles_pair_batch(rows: int, length: int) -> bool:
    """Whether the pairs of a host batch are many enough to repay a compilation."""
    return length <= XLA_DIRECT and rows >= BATCH and rows * length**2 > 2**22


def compiles_each_row(rows: int, length: int) -> bool:
    """The same for work that takes one sample at a time, as resampling does."""
    return rows >= 64 and length <= 1024


def padded_length(length: int, rows: int = 1, order: int = 2) -> int:
    """For a kernel of this order in XLA, on host input.

    Few rows are padded to one of few lengths, unless that multiplies the tuples.
    """
    return max(32, power_of_two(length)) if rows < BATCH and order <= 4 else length


def statistic_length(length: int) -> int:
    """The same for a statistic that only JAX can evaluate. Long ones gain little."""
    return max(32, power_of_two(length)) if length <= 1024 else coarse(length)


def host_tiles(rows: int, length: int, by_row: bool, workers: int) -> tuple[int, int]:
    """For XLA on host input: the tiles in one call, and the rows in a tile."""
    if by_row:
        height = 1
        most = BATCH
    else:
        fitting = max(1, _XLA_TILE // length)
        height = power_of_two(min(rows, fitting))
        most = _XLA_CALL // (height * length)
    tiles = even_share(ceiling_division(rows, height), most, workers)
    return coarse(tiles), height


def is_worth_a_table(samples: int) -> bool:
    """Whether a gamma estimator is read from a table, for this many samples."""
    return samples >= 256


# ---- The Gini of host values, checked as they are sorted

LONGEST_SORTED_ROW = 2**17
"""A longer row of a rectangle is sooner summed in spans, as the usual path does."""
_SORTED_TILE = 2**17
"""The elements that are sorted at once. Smaller tiles would fit a nearer cache, but
lose more than that gains, as threads hand Python's lock over at each call of NumPy."""
SORTED_BUCKETS = 4
"""The buckets of ragged samples in an octave of sizes. More would pad less, but in more
calls, between which the threads wait for each other."""


def sorted_rows(length: int) -> int:
    return max(1, _SORTED_TILE // max(length, 1))


def sorting_threads(elements: int) -> int:
    """The most that have enough to do to repay their start."""
    return ceiling_division(elements, _SORTED_TILE)


def takes_counting_sort(rows: int) -> bool:
    """Whether one by group repays the import of SciPy, and can count in 32 bits."""
    return 2**19 <= rows < 2**31


# ---- Groups

BUCKETS = 1
"""The buckets of ragged host samples in an octave of sizes. Each may be compiled."""
_CLASS_GROWTH = 4
"""Each class of traced groups is this many times as long as the one before. A smaller
factor would pad less, but each class is compiled whether it holds a group or not."""


class SizeClass(NamedTuple):
    """Traced groups that are padded to one length."""

    fewest: int
    """Of the rows in one of them."""
    length: int
    capacity: int
    """The most groups that can be in the class."""


def size_classes(
    rows: int, groups: int, longest: int, shortest: int
) -> list[SizeClass]:
    """For any `groups` of so many `rows` in all, none of them past the `longest`.

    The first class is twice as long as the mean group, but no less than `shortest`.
    Few groups can be long, so no class holds more than `_CLASS_GROWTH` times the rows.
    """
    length = max(2 * ceiling_division(rows, max(groups, 1)), shortest, 2)
    classes = [SizeClass(0, min(length, longest), groups)]
    while length < longest:
        fewest = length + 1
        length = min(length * _CLASS_GROWTH, longest)
        classes.append(SizeClass(fewest, length, min(groups, rows // fewest)))
    return classes


# ---- Traced input

ACCELERATOR_STEP = 2**21
"""Elements in one sequential step. An A100 runs 221,184 threads at once."""
_HELD_STEPS = 16
"""On an accelerator, what a loop keeps may be as large as this many of its steps."""
_TRACED_TILE = 2**16
"""The elements in a tile on a CPU. XLA splits no smaller loop over the cores."""


def items_per_step(elements: int) -> int:
    """For a loop that is too short on a CPU to be worth a layout of its own there."""
    return max(1, ACCELERATOR_STEP // 2 // elements)


def fits_one_step(operations: int) -> bool:
    """A traced job this small is laid out as for an accelerator on a CPU too: with no
    loop, it compiles soonest."""
    return operations <= 2**14


def traced_rows(rows: int, length: int, by_row: bool) -> int:
    """The rows in a tile on a CPU, under the caller's jit."""
    height = even_share(rows, BATCH if by_row else _TRACED_TILE // length)
    # Whole vectors of rows leave no scalar remainder in each loop.
    return ceiling_division(height, 64) * 64 if height > 32 else height


def accelerator_rows(rows: int, length: int, resamples: int) -> int:
    """The rows in a tile on an accelerator: all, unless they would pass about 2 GB."""
    held_per_row = 4 * length
    if resamples:
        # A pair kernel keeps its matrix, or a thin one.
        columns = length if length <= _RESAMPLED_MATRIX else 96
        held_per_row = max(length * columns, 4 * resamples)
    return even_share(rows, _HELD_STEPS * ACCELERATOR_STEP // held_per_row)


# ---- The Gini of traced values on a CPU, checked as they are summed

NARROW_ROWS = 20
"""Up to this n, one loop takes all the pairs of a row. Past it, XLA splits the loop."""
NETWORK_ESTIMATES = range(193, 4097)
"""The n at which a sorting network beats both the rotations and XLA's sort by enough to
repay the second that it takes to compile."""
LANE_SLOPES = range(NARROW_ROWS + 1, 1025)
"""The n at which a gradient is soonest had by counting in lanes."""
NETWORK_SLOPES = range(97, 1025)
"""Those among them at which, in float64, sorting is quicker than counting."""


def fills_lanes(rows: int, length: int) -> bool:
    """Whether a batch is large enough to repay compiling the layout in lanes."""
    return rows >= 32 and rows * length >= 2 * _TRACED_TILE


def lanes(rows: int, length: int) -> int:
    """The samples that lie side by side. With fewer than 128, loops are too short."""
    height = even_share(rows, max(128, _TRACED_TILE // length))
    return ceiling_division(height, 32) * 32


# ---- Sums over pairs and tuples

_HOST_DIRECT = 256
"""Up to this n, NumPy takes a pair kernel's whole matrix."""
XLA_DIRECT = 1536
"""Up to this n, XLA sums all pairs faster than it interpolates."""
_RESAMPLED_MATRIX = 1024
"""Up to this n, the resamples of a pair kernel are products with its matrix."""
FUNCTION_MATRIX = 4096
"""The same for a user's kernel, which has no sum in linear time."""
_LONGEST_DIRECT = 2**18
"""Up to this n, an accelerator sums all pairs of a resample."""
_LONGEST_FACTORED = 2**20
"""Past this n, a kernel's thin matrices would take too much memory."""
PAIRED_SPACINGS = 384
"""Up to this n, XLA sums an order-statistic kernel by pairs faster than it sorts."""
_LANE_BYTES = 256
"""Of the samples that rotate side by side: four vectors of 512 bits."""


def pair_method(
    kind: PairKind, length: int, on_host: bool, resampling: bool, budget: int | None
) -> PairMethod:
    """`budget` is a sample's: None on a CPU."""
    for_large: PairMethod = "direct" if kind == "unknown" else "linear"
    if not resampling:
        if on_host:
            return "matrix" if length <= _HOST_DIRECT else for_large
        return "direct" if length <= XLA_DIRECT else for_large
    if budget is None:
        longest = FUNCTION_MATRIX if kind == "unknown" else _RESAMPLED_MATRIX
        return "matrix" if length <= longest else for_large
    if length**2 <= _HELD_STEPS * budget:
        return "matrix"
    # The linear-time sum of a smooth kernel branches on its error test, and at each
    # resample an accelerator would wait for the host to choose.
    return "direct" if kind == "smooth" and length <= _LONGEST_DIRECT else for_large


def pair_cost(length: int) -> int:
    return length * min(length, XLA_DIRECT) // 2


def rotation_lanes(rows: int, itemsize: int) -> int:
    """Samples that rotate side by side."""
    return even_share(rows, _LANE_BYTES // itemsize)


def fused_rotations(count: int, is_cheap: bool) -> int:
    """How many of `count` rotations go in one pass over memory.

    Each lengthens the compilation.
    """
    if not is_cheap:
        return 4
    if count <= 64:
        return count

    def passes(group: int) -> int:
        return count // group + count % group  # those left over go one at a time

    return min(range(16, 34, 2), key=passes)


def panel_levels(length: int, is_double: bool, on_host: bool) -> list[tuple[int, int]]:
    """Ever finer (panels, nodes in each), while they cost less than a direct sum."""
    nodes = (12, 16, 16) if is_double else (7, 8, 8)
    most_panels = max(64, length // 8)
    every_level = zip((64, 256, 1024), nodes, strict=True)
    levels = [level for level in every_level if level[0] <= most_panels]
    if on_host or len(levels) < 3:
        return levels
    # XLA must compile each, and so takes only the coarsest and the finest.
    return [levels[0], levels[-1]]


def factors_resamples(length: int, on_host: bool) -> bool:
    """Whether to try two thin matrices in place of a smooth kernel's.

    XLA starts later than NumPy, since it must compile the fallback too.
    """
    least = _HOST_DIRECT if on_host else _RESAMPLED_MATRIX
    return least < length <= _LONGEST_FACTORED


def tuple_tile(
    length: int, prefixes: int, rows: int, budget: int | None
) -> tuple[int, int]:
    """For a direct sum: how many last positions meet how many prefixes in one step."""
    if budget is not None:
        return length, even_share(prefixes, budget // (length * rows))
    tile = min(length, 16)
    return tile, min(prefixes, max(16, min(1024, 2**22 // (tile * rows))))


def random_tuple_block(order: int, rows: int, budget: int | None) -> int:
    """The random tuples that one step of an incomplete U-statistic draws."""
    if budget is None:
        return max(64, 2**16 // (order * rows))
    return max(1, budget // rows)


# ---- Resamples

_XLA_BLOCK = 2**15
"""The elements in a compiled block of resamples."""
_XLA_RESAMPLES = 2**23
"""From this many elements on, the resamples of one host sample repay a compilation."""
_SHARED_RESAMPLES = 2**21
"""The same for one of many samples that share the compilation."""
_SHARED_LENGTH = 1536
"""Those samples are padded to this length, times a power of two."""
_LONGEST_CALL = 2**25
"""Elements in one such call. More calls let a progress bar move."""
_many_samples = contextvars.ContextVar("many_samples", default=False)


@contextlib.contextmanager
def resampling_each_of(lengths: list[int], count: int) -> Iterator[None]:
    """Announce separate calls on samples of these lengths.

    Together they may repay a compilation that none would alone.
    """
    sizes = [count * length for length in lengths]
    together = sum(size for size in sizes if size >= _SHARED_RESAMPLES)
    token = _many_samples.set(together >= 2 * _XLA_RESAMPLES)
    try:
        yield
    finally:
        _many_samples.reset(token)


def resample_calls(length: int, count: int, workers: int) -> int:
    """The XLA calls that share a host sample's resamples, or 0 if they are too few."""
    least = _SHARED_RESAMPLES if _many_samples.get() else _XLA_RESAMPLES
    if count * length < least:
        return 0
    return workers * max(1, count * resampled_length(length) // _LONGEST_CALL)


def resampled_length(length: int) -> int:
    """What those calls pad a sample to, so that a new length rarely compiles."""
    if _many_samples.get():
        return _SHARED_LENGTH * power_of_two(ceiling_division(length, _SHARED_LENGTH))
    return coarse(length)


def resamples_per_tile(
    length: int, count: int, by_xla: bool, budget: int | None
) -> int:
    on_a_cpu = _XLA_BLOCK if by_xla else CACHE_BLOCK
    elements = budget or on_a_cpu
    return even_share(count, elements // length)


# ---- A design's replicates

REDONE_REPLICATES = 4
"""Of a traced jackknife's replicates, how many can be estimated literally after a
shortcut has lost their digits. Few units can hold most of a sum."""


def sums_replicates(replicates: int, on_host: bool, are_deletions: bool) -> bool:
    """Whether to get a design's replicates from sums over the sample."""
    return on_host or (are_deletions and replicates > 64)


def is_worth_a_window(length: int) -> bool:
    """Whether to move a cut from the sample's own place, and not to seek it anew."""
    return length > 256


def factors_deletions(length: int) -> bool:
    """Whether a smooth kernel's thin matrices are quick enough to delete each unit."""
    return _HOST_DIRECT < length <= 2**18


def replicate_tiles(replicates: int, by_rows: bool) -> tuple[int, int]:
    """The columns and rows in a tile of a host matrix of replicate weights.

    `by_rows` says how that matrix is stored.
    """
    width = even_share(replicates, 512 if by_rows else 8)
    return width, 2**13 // width * 16


# ---- Jackknives


def deletes_each_unit(units: int, length: int, is_patient: bool = False) -> bool:
    """Whether a jackknife may estimate again without each unit, and stay about linear
    in the rows.

    That takes up to about two seconds or, if `is_patient`, eight times as long.
    """
    return units <= 128 or units * length <= (2**27 if is_patient else 2**24)


def deletes_literally(deletions: int, length: int) -> bool:
    """The same for an index whose effects are automatic.

    Its only alternative is the delta method, which is farther from the jackknife than
    a total of the observations' own deletions is. So it is given more time.
    """
    return deletions <= 128 or deletions * length <= 2**28


# ---- Measures of rank

PACKED_KEYS = 4096
"""From this length a traced order is found by packed keys. It is a cautious guess: they
were timed from 100,000 values up, and two sorts take longer to compile than one."""

THREADED_BLOCK = 2**16
"""Elements in the temporaries of NumPy work that threads share. With fewer, the threads
queue for the interpreter."""


def streams_effects(length: int) -> bool:
    """Whether several figures' effects would leave the cache if they were stored."""
    return length > THREADED_BLOCK


def sums_between_cuts(points: int, length: int) -> bool:
    """Whether a curve's table of points by stretches stays within about 32 MB."""
    return points * min(2 * points, length) <= 2**22


# ---- Studies

RANK_BLOCK = 5
"""A study's code for every n takes this many ranks in a step. It must be odd."""
RANK_ROWS = 2051
"""That code takes this many ranks in a call."""
HELD_RANKS = 85
"""Up to this n, in whole blocks, it keeps costly features of the observations."""


def study_pair_method(n: int, is_cheap: bool) -> Literal["pairs", "moments"]:
    """For a smooth kernel, in the code for every n."""
    longest_by_pairs = 256 if is_cheap else 16
    return "pairs" if n <= longest_by_pairs else "moments"


def _study_width(n: int) -> int:
    return power_of_two(max(1, _XLA_TILE // n))


def procedure_width(n: int) -> int:
    """The replicates that an interval or a test takes at once on a CPU.

    It may be slow, and a tile is computed whole, so the tile is kept narrow.
    """
    return min(128, _study_width(n))


def suits_wide_tiles(operations: int) -> bool:
    """Whether a replicate's intervals and tests are quick enough for the tiles of the
    code for every n. Slower ones would gain nothing from its draws."""
    return operations <= 2**16


def sums_by_rows(length: int, replicates: int) -> bool:
    """Whether a loop should make a running sum. Each of its steps has a fixed cost, and
    a long one would round worse than XLA's tree does."""
    return replicates >= 32 and length <= 256


def own_replicates(largest: int, budget: int | None) -> int:
    """Those that a user's function takes side by side, given its `largest` array."""
    elements = 2 * _TRACED_TILE if budget is None else 4 * budget
    fitting = elements // largest
    # Rounded down to a power of two, though not below 1. That divides a CPU's tile,
    # which leaves no remainder to compile.
    return power_of_two(fitting // 2 + 1)


def tile_rows(n: Any) -> Any:
    """What samples of n take of the RANK_ROWS: whole blocks, and a row of means.

    n may be traced.
    """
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
    def on_cpu(
        cls, n: int, longest: int, has_procedures: bool, resampled: int
    ) -> "Tiling":
        """For the code for one n.

        Args:
            longest: The size of the larger sample, if a replicate has two.
            has_procedures: Whether there are intervals or tests.
            resampled: The elements in a replicate's resamples.
        """
        width = procedure_width(longest) if has_procedures else _study_width(longest)
        fitting = _XLA_CALL // (max(longest, resampled) * width)
        return cls(n, width, min(128, power_of_two(max(1, fitting))))

    @classmethod
    def on_accelerator(
        cls, n: int, replicates: int, cost: int, resamples: int
    ) -> "Tiling":
        """One tile, of a device's replicates or of as many as fit in memory and in a
        fraction of a second."""
        most = min(accelerator_rows(replicates, n, resamples), 2**32 // cost)
        return cls(n, even_share(replicates, most), 1, ACCELERATOR_STEP)

    def tiles_per_call(self, n: int, replicates: int, workers: int, cost: int) -> int:
        """Calls are few and evenly shared, yet short enough to interrupt promptly."""
        room = self.tiles if self.n else min(self.tiles, RANK_ROWS // tile_rows(n))
        most = min(room, 2**28 // (cost * self.width))
        return even_share(ceiling_division(replicates, self.width), most, workers)


# ---- Summaries and streams


SUMMARY_PIECE = 2**21
"""Values that one thread checks and bins before their summary is merged. A merge then
costs a few hundredths of the binning. The error bounds allow for no longer a piece."""

BINNING_BLOCK = 2**16
"""Values that go into a table of bins at once. Fewer make the threads wait for Python's
lock, and more leave the cache."""

BINNED_IN_ONE_PASS = 2**14
"""From this many values on, a table of every bin in their range repays its making."""

POOLED_BLOCK = 2**17
"""Values that the plain way bins at once. It makes a dozen arrays of that length."""

STREAM_THREADS = 8
"""The most that summarize one array or file. Each holds pieces in memory, and one
thread must read or merge for them all."""


def rows_in_a_batch(columns: int) -> int:
    """Of a Parquet file that is streamed: 8 MiB of numbers, in the columns in use."""
    return max(2**20 // columns, 2**16)


def lines_in_a_batch(line_length: float) -> int:
    """Of a text file that is streamed: 8 MiB, and several times that as cells."""
    return max(int(2**23 / max(line_length, 32)), 1)
