"""The sizes at which a job on NumPy input changes its way, and those of its tiles."""

import contextlib
import contextvars
from collections.abc import Iterator

from npri_jax._backends.common.thresholds import LONGEST_FACTORED, PairKind, PairMethod
from npri_jax._backends.cpu import thresholds as cpu
from npri_jax._base.rounding import (
    ceiling_division,
    coarse,
    even_share,
    power_of_two,
)

CACHE_BLOCK = 62 * 256
"""Elements in NumPy's temporaries. They stay in a core's own cache, and below the 128
KiB at which glibc would map fresh memory for each."""
TRIANGULAR_SUMS = 64
"""Up to this length, the running sums of many rows are a product with a triangular
matrix."""

# ---- Batches, and when XLA takes one

BATCH = 16
"""From this many rows on, a batch repays a compilation for its own length."""
HOST_DRAWS = 2**20
"""Past this many draws, XLA repays its compilation."""
_NUMPY_TILE = 2**16
"""The elements of a batch that one NumPy call takes."""


def numpy_rows(length: int) -> int:
    """The rows of a batch that one NumPy call takes."""
    return max(1, _NUMPY_TILE // length)


def compiles_pair_batch(rows: int, length: int) -> bool:
    """Whether the pairs of a host batch are many enough to repay a compilation."""
    return length <= cpu.XLA_DIRECT and rows >= BATCH and rows * length**2 > 2**22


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
        fitting = max(1, cpu.THREAD_TILE // length)
        height = power_of_two(min(rows, fitting))
        most = cpu.THREAD_CALL // (height * length)
    tiles = even_share(ceiling_division(rows, height), most, workers)
    return coarse(tiles), height


# ---- The Gini, checked as it is sorted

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

# ---- Sums over pairs

_MATRIX = 256
"""Up to this n, an estimate takes a pair kernel's whole matrix."""


def pair_method(kind: PairKind, length: int, rows: int, resampling: bool) -> PairMethod:
    longest = cpu.RESAMPLED_MATRIX if resampling else _MATRIX
    return "matrix" if length <= longest or kind == "unknown" else "linear"


def factors_resamples(length: int) -> bool:
    """Whether to try two thin matrices in place of a smooth kernel's."""
    return _MATRIX < length <= LONGEST_FACTORED


# ---- Resamples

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


def resamples_per_tile(length: int, count: int) -> int:
    return even_share(count, CACHE_BLOCK // length)


# ---- A design's replicates


def is_worth_a_window(length: int) -> bool:
    """Whether to move a cut from the sample's own place, and not to seek it anew."""
    return length > 256


def factors_deletions(length: int) -> bool:
    """Whether a smooth kernel's thin matrices are quick enough to delete each unit."""
    return _MATRIX < length <= 2**18


def replicate_tiles(replicates: int, by_rows: bool) -> tuple[int, int]:
    """The columns and rows in a tile of a host matrix of replicate weights.

    `by_rows` says how that matrix is stored.
    """
    width = even_share(replicates, 512 if by_rows else 8)
    return width, 2**13 // width * 16


# ---- Measures of rank

THREADED_BLOCK = 2**16
"""Elements in the temporaries of NumPy work that threads share. With fewer, the threads
queue for the interpreter."""


def streams_effects(length: int) -> bool:
    """Whether several figures' effects would leave the cache if they were stored."""
    return length > THREADED_BLOCK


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
ROWS_NOT_STREAMED = 300_000
"""A file of so few rows is read whole, and then summarized. Its rows can then be
compared with one another, as the search for totals needs."""


def rows_in_a_batch(columns: int) -> int:
    """Of a Parquet file that is streamed: 8 MiB of numbers, in the columns in use."""
    return max(2**20 // columns, 2**16)


def lines_in_a_batch(line_length: float) -> int:
    """Of a text file that is streamed: 8 MiB, and several times that as cells."""
    return max(int(2**23 / max(line_length, 32)), 1)
