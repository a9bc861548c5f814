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
from npri_jax._base.rounding import even_share, power_of_two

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

_STUDY_TILE = 2**23
"""The values in a tile of a study. More would not be quicker, and would make its
progress and its checkpoints coarse."""
_STUDY_OPERATIONS = 2**32
"""The operations in such a tile, which take a fraction of a second."""


def own_replicates(largest: int) -> int:
    """Those that a user's function takes side by side, given its `largest` array."""
    return max(1, own_step() // largest)


def study_width(n: int, replicates: int, cost: int, resamples: int) -> int:
    """The replicates in a study's tile, of those that one device has."""
    fitting = traced_rows(replicates, n, resamples)
    most = min(fitting, _STUDY_TILE // n, _STUDY_OPERATIONS // cost)
    return even_share(replicates, most)
