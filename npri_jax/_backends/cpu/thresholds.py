"""The sizes at which XLA's program for a CPU changes, and those of its tiles."""

from typing import Any, Literal

from npri_jax._backends.common.thresholds import LONGEST_FACTORED, PairKind, PairMethod
from npri_jax._base.limits import FUNCTION_MATRIX
from npri_jax._base.rounding import ceiling_division, even_share, power_of_two

# ---- Sums along an axis

SCAN_WIDTH = 64
"""Up to this length, running sums are a product with a triangular matrix."""


def dot_length(is_double: bool) -> int:
    """Up to this length XLA's dot product beats its sum, and rounds as well."""
    return 2**15 if is_double else 256


UNROLLED_DRAWS = 8
"""Up to this m, the steps of `draw_average` are written out, so that XLA fuses them.
Past it they would take too long to compile."""

# ---- Tiles

_TRACED_TILE = 2**16
"""The elements in a tile under the caller's jit. XLA splits no smaller loop over the
cores."""
_SAMPLES_IN_TURN = 16
"""The rows in such a tile, if its work takes one sample at a time."""
THREAD_TILE = 2**13
"""The elements in a tile, where each thread runs a compiled loop of its own."""
THREAD_CALL = 2**20
"""The elements in all the tiles of one such call."""


def traced_rows(rows: int, length: int, by_row: bool) -> int:
    """The rows in a tile, under the caller's jit."""
    height = even_share(rows, _SAMPLES_IN_TURN if by_row else _TRACED_TILE // length)
    # Whole vectors of rows leave no scalar remainder in each loop.
    return ceiling_division(height, 64) * 64 if height > 32 else height


# ---- The Gini, checked as it is summed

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

XLA_DIRECT = 1536
"""Up to this n, XLA sums all pairs faster than it interpolates."""
RESAMPLED_MATRIX = 1024
"""Up to this n, the resamples of a pair kernel are products with its matrix."""
PAIRED_SPACINGS = 384
"""Up to this n, XLA sums an order-statistic kernel by pairs faster than it sorts."""
_LANE_BYTES = 256
"""Of the samples that rotate side by side: four vectors of 512 bits."""


def pair_method(kind: PairKind, length: int, rows: int, resampling: bool) -> PairMethod:
    for_large: PairMethod = "direct" if kind == "unknown" else "linear"
    if not resampling:
        return "direct" if length <= XLA_DIRECT else for_large
    longest = FUNCTION_MATRIX if kind == "unknown" else RESAMPLED_MATRIX
    return "matrix" if length <= longest else for_large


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


def factors_resamples(length: int) -> bool:
    """Whether to try two thin matrices in place of a smooth kernel's.

    XLA starts later than NumPy, since it must compile the fallback too.
    """
    return RESAMPLED_MATRIX < length <= LONGEST_FACTORED


def tuple_tile(length: int, prefixes: int, rows: int) -> tuple[int, int]:
    """For a direct sum: how many last positions meet how many prefixes in one step."""
    tile = min(length, 16)
    return tile, min(prefixes, max(16, min(1024, 2**22 // (tile * rows))))


def random_tuple_block(order: int, rows: int) -> int:
    """The random tuples that one step of an incomplete U-statistic draws."""
    return max(64, 2**16 // (order * rows))


# ---- Resamples

_XLA_BLOCK = 2**15
"""The elements in a compiled block of resamples."""


def resamples_per_tile(length: int, count: int) -> int:
    return even_share(count, _XLA_BLOCK // length)


# ---- Groups

GROUP_TILE = 2**12
"""The rows whose terms are made at once, and then added to their groups' sums."""
MANY_GROUP_TILES = 16
"""With fewer such tiles, all the terms stay in the cache anyway."""

# ---- Measures of rank

PACKED_KEYS = 4096
"""From this length a traced order is found by packed keys. It is a cautious guess: they
were timed from 100,000 values up, and two sorts take longer to compile than one."""

# ---- Studies

RANK_BLOCK = 5
"""A study's code for every n takes this many ranks in a step. It must be odd."""
RANK_ROWS = 2051
"""That code takes this many ranks in a call."""
UNCOMPILED_VALUES = 2**20
"""NumPy takes an interval or a test over so many in a fifth of the time that XLA would
take to compile it. Compiled, it would be five times as quick as NumPy."""
PADDING_VISITS = 2**25
"""A study may draw or resample so many more values, to spare a compilation. They take
under a second, and an interval takes one or two to compile."""


def study_pair_method(n: int, is_cheap: bool) -> Literal["pairs", "moments"]:
    """For a smooth kernel, in the code for every n."""
    longest_by_pairs = 256 if is_cheap else 16
    return "pairs" if n <= longest_by_pairs else "moments"


def _study_width(n: int) -> int:
    return power_of_two(max(1, THREAD_TILE // n))


def procedure_width(n: int) -> int:
    """The replicates that an interval or a test takes at once on a CPU.

    It may be slow, and a tile is computed whole, so the tile is kept narrow.
    """
    return min(128, _study_width(n))


def suits_wide_tiles(visits: int) -> bool:
    """Whether a replicate's intervals and tests are quick enough for the tiles of the
    code for every n. Slower ones would gain nothing from its draws."""
    return visits <= 2**16


def own_replicates(largest: int) -> int:
    """Those that a user's function takes side by side, given its `largest` array."""
    fitting = 2 * _TRACED_TILE // largest
    # Rounded down to a power of two, though not below 1. That divides a tile, which
    # leaves no remainder to compile.
    return power_of_two(fitting // 2 + 1)


def tile_rows(n: Any) -> Any:
    """What samples of n take of the RANK_ROWS: whole blocks, and a row of means.

    n may be traced.
    """
    return n + -n % RANK_BLOCK + 1


def study_tiles(longest: int, has_procedures: bool, resampled: int) -> tuple[int, int]:
    """For the code for one n: the replicates in a tile, and the tiles in a call.

    Args:
        longest: The size of the larger sample, if a replicate has two.
        has_procedures: Whether there are intervals or tests.
        resampled: The elements in a replicate's resamples.
    """
    width = procedure_width(longest) if has_procedures else _study_width(longest)
    fitting = THREAD_CALL // (max(longest, resampled) * width)
    return width, min(128, power_of_two(max(1, fitting)))


def tiles_for_every_n(replicates: int) -> tuple[int, int]:
    """The same for the code for every n. A step has a fixed cost, so all but small
    studies have wide tiles."""
    return (1024 if replicates > 512 else 64), 192
