"""Working through a long last axis in spans that fit the cache.

NumPy makes a pass over memory for each operation. On a long array it is several times
quicker to apply a whole formula to one short span, and then to the next. XLA fuses its
loops, so a JAX array is a single span. Callers write their formula once, as a function
of the span.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float, Shaped

from npri_jax._backends.numpy.thresholds import CACHE_BLOCK
from npri_jax._base.arrays.last_axis import (
    cumsum,
    pad_last,
    sum_after,
    sum_before,
    sum_from,
)
from npri_jax._base.arrays.library import Array, on_host


def spans(
    length: int, reference: Shaped[Array, "..."], width: int = CACHE_BLOCK
) -> list[slice]:
    """The spans that cover an axis of this length, in the library of `reference`."""
    step = width if on_host(reference) else length
    starts = range(0, length, step)
    return [slice(start, min(start + step, length)) for start in starts]


def in_span(values: Shaped[Array, "... _"] | None, span: slice) -> Any:
    """That span of the last axis. An axis of length 1 broadcasts, and stays whole.

    None stands for ones, as it does in a sample's counts and weights, and gives 1.0.
    """
    if values is None:
        return 1.0
    return values if values.shape[-1] == 1 else values[..., span]


def build_by_spans(
    function: Callable[[slice], Array],
    reference: Shaped[Array, "... length"],
    reuse: Shaped[Array, "... length"] | None = None,
) -> Shaped[Array, "... length"]:
    """Join the function's results for all the spans of `reference`.

    NumPy may write them over `reuse`: fresh memory costs more than the arithmetic once
    arrays are large.
    """
    length = reference.shape[-1]
    first, *later = spans(length, reference)
    head = function(first)
    if not later:
        return head

    if reuse is None:
        result: Array = np.empty((*head.shape[:-1], length), head.dtype)
    else:
        result = reuse
    result[..., first] = head
    for span in later:
        result[..., span] = function(span)
    return result


def sum_over_spans(
    function: Callable[[slice], Array], reference: Shaped[Array, "... length"]
) -> Float[Array, "..."]:
    """Add up the function's results for all the spans of `reference`."""
    parts = [function(span) for span in spans(reference.shape[-1], reference)]
    if len(parts) == 1:
        return parts[0]
    # NumPy adds along the last axis pairwise, which keeps the rounding error small.
    return np.stack(parts, axis=-1).sum(-1)


def two_sided_sums(
    up_to: Callable[[slice], Array],
    after: Callable[[slice], Array],
    reference: Shaped[Array, "... length"],
) -> Float[Array, "... length"]:
    """At each position i, the sum of `up_to` over j ≤ i and of `after` over j > i."""
    all_spans = spans(reference.shape[-1], reference)
    if len(all_spans) == 1:
        whole = all_spans[0]
        return cumsum(up_to(whole)) + sum_after(after(whole))

    # Forwards: the running sums within each span, and the total of earlier spans.
    result = build_by_spans(lambda span: cumsum(up_to(span)), reference)
    span_totals = result[..., [span.stop - 1 for span in all_spans]]
    of_earlier_spans = sum_before(span_totals)

    # Backwards: the same from the other side, added in the same pass.
    of_later_spans = np.zeros_like(result[..., :1])
    for number, span in reversed(list(enumerate(all_spans))):
        from_here = sum_from(after(span))
        within_span = pad_last(from_here[..., 1:], 0, 1)
        of_other_spans = of_earlier_spans[..., number, None] + of_later_spans
        result[..., span] += within_span + of_other_spans
        of_later_spans += from_here[..., :1]
    return result
