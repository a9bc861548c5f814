"""The sizes at which an accelerator's program changes, and those of its steps.

No accelerator has measured them. Each follows from a count of operations or of bytes.
"""

import contextlib
import functools
from typing import Any

import jax

from npri_jax._backends.common.thresholds import (
    LARGEST_FUSED_ORDER,
    LONGEST_FACTORED,
    PairKind,
    PairMethod,
)
from npri_jax._base.rounding import ceiling_division, even_share, power_of_two

# ---- Memory

_ABSENT_MEMORY = 2**35
"""The bytes of a device that does not tell, or that is compiled for in its absence."""
_BYTES_PER_ELEMENT = 512
"""A step holds up to 16 arrays of float64, and may fill a quarter of the memory."""

_calls_side_by_side = jax.make_user_context(default_value=1)


@functools.cache
def step_elements() -> int:
    """The most elements in an array of one step. A job is cut up only past that."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    memory = statistics.get("bytes_limit", _ABSENT_MEMORY)
    # Rounded down, so that cards of about one size compile the same programs.
    return power_of_two(memory // _BYTES_PER_ELEMENT + 1) // 2


def side_by_side(calls: int) -> contextlib.AbstractContextManager[Any]:
    """Says that a `vmap` makes this many of the call within, which share one step."""
    return _calls_side_by_side(_calls_side_by_side.value * max(calls, 1))


def own_step() -> int:
    """The part of `step_elements` that the call being traced may fill."""
    return max(1, step_elements() // _calls_side_by_side.value)


def traced_rows(rows: int, length: int, resamples: int) -> int:
    """The rows in a tile: all of them, unless they would not fit."""
    if resamples:
        # A pair kernel keeps its matrix or a thin one, and a row keeps its replicates.
        held = max(length * min(length, 96), resamples)
        return even_share(rows, own_step() // held)
    # Without resamples, a step holds a quarter as many arrays.
    return even_share(rows, 4 * own_step() // length)


def resamples_per_tile(length: int, count: int) -> int:
    return even_share(count, own_step() // length)


# ---- Sums along an axis

UNROLLED_DRAWS = LARGEST_FUSED_ORDER
"""Up to this m, the steps of `draw_average` are written out. In a loop, each would be a
launch."""

# ---- Sums over pairs and tuples

PAIRED_SPACINGS = 256
"""Up to this n, an order-statistic kernel is summed by pairs, and is not sorted. A pair
costs two operations, and a sort of 256 makes 36 passes with a barrier after each."""
_DIRECT_LENGTH = 4096
"""Up to this n, all the pairs take about as long as a sum in linear time does."""
_DIRECT_PAIRS = 2**34
"""So many pairs take about 10 ms. A sum in linear time would save less than that, and
takes seconds to compile."""
_LONGEST_DIRECT_RESAMPLE = 2**18
"""Up to this n, the resamples of a smooth kernel may be summed over all pairs."""
_MATRIX_RESAMPLES = 4096
"""Up to this n, a smooth kernel's resamples are products with its whole matrix."""


def pair_method(kind: PairKind, length: int, rows: int, resampling: bool) -> PairMethod:
    for_large: PairMethod = "direct" if kind == "unknown" else "linear"
    if not resampling:
        pairs = _calls_side_by_side.value * rows * length**2
        are_few = length <= _DIRECT_LENGTH or pairs <= _DIRECT_PAIRS
        return "direct" if are_few else for_large
    if length**2 <= own_step():
        return "matrix"
    # The linear-time sum of a smooth kernel branches on its error test, and at each
    # resample an accelerator would wait for the host to choose.
    is_direct = kind == "smooth" and length <= _LONGEST_DIRECT_RESAMPLE
    return "direct" if is_direct else for_large


def factors_resamples(length: int) -> bool:
    """Whether to try two thin matrices in place of a smooth kernel's."""
    return _MATRIX_RESAMPLES < length <= LONGEST_FACTORED


def matrix_rows(length: int, elements: int) -> int:
    """The rows of a kernel's matrix in one step, for a batch of so many `elements`."""
    return even_share(length, own_step() // elements)


def tuple_tile(length: int, prefixes: int, rows: int) -> tuple[int, int]:
    """For a direct sum: how many last positions meet how many prefixes in one step."""
    return length, even_share(prefixes, own_step() // (length * rows))


def random_tuple_block(order: int, rows: int) -> int:
    """The random tuples that one step of an incomplete U-statistic draws."""
    return max(1, own_step() // (order * rows))


# ---- Studies

_STUDY_TILE = 2**25
"""The values in a round of a study. At some 1e11 values a second, that lasts about as
long as the host takes to start the next."""
_STUDY_OPERATIONS = 2**32
"""The operations in such a round, which take a fraction of a second."""
STUDY_ROUNDS = 16
"""The rounds whose sums stay on the device, before the host fetches them."""
PADDING_VISITS = 2**34
"""A study may draw or resample so many more values, to spare a compilation of
seconds."""

STACK_BLOCK = 10
"""The ranks in a row of a `Stack`. Each is written out, and lengthens the
compilation."""
STACKED_SIZE = 2100
"""The greatest n that a stack holds."""
_STACKS = (STACKED_SIZE // STACK_BLOCK, 201), (60, 31), (60, 1)
"""For each of the three programs: its rows, and the least n that it takes."""


def stack_shape(n: int) -> tuple[int, int]:
    """The rows of the stack for this n, and the most tiles that they hold.

    A sum over a sample reads all the rows, so short samples have few. A tile's results
    take memory whether it is filled or not, so long samples have few of those.
    """
    rows, shortest = next((r, s) for r, s in _STACKS if n >= s)
    return rows, rows // ceiling_division(shortest, STACK_BLOCK)


def stack_width(n: int, replicates: int) -> int:
    """The lanes of that stack, for the replicates that one device has."""
    rows, _ = stack_shape(n)
    values = min(_STUDY_TILE, step_elements())
    most = power_of_two(values // (rows * STACK_BLOCK) + 1) // 2
    return max(1, min(most, power_of_two(ceiling_division(replicates, 16))))


def own_replicates(largest: int) -> int:
    """Those that a user's function takes side by side, given its `largest` array."""
    return max(1, own_step() // largest)


def study_width(n: int, replicates: int, cost: int, resamples: int) -> int:
    """The replicates in a study's tile, of those that one device has.

    It is a power of two, so that studies of about one size share their programs.
    """
    fitting = traced_rows(_STUDY_TILE, n, resamples)
    most = max(1, min(fitting, _STUDY_TILE // n, _STUDY_OPERATIONS // cost))
    return min(power_of_two(most + 1) // 2, power_of_two(replicates))
