"""Running sums that start again at each run of equal labels, in a few passes.

A running sum less its value at the run's start would carry the rounding of all the runs
before. Here no term of another run is ever added. Within a block, each position sums
its neighbours directly. The blocks' totals then make a shorter problem of that kind.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Num, Shaped

from npri_jax._backends.common.thresholds import SHORT_RUN, scan_width
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.last_axis import add_up, pad_last, shift_right
from npri_jax._base.arrays.library import Array

Labels = list[Num[Array, "..."]]
"""Positions are in one run if they agree in all of these, which must be in order. With
none, a whole row is one run."""


def _agree(others: Labels, own: Labels, is_before: bool) -> Bool[Array, "..."]:
    """Whether positions on that side are in the same run.

    The labels ascend, so an inequality tells. A test of equality would be the same for
    both sides, and XLA would store its matrix to share it.
    """
    agree = jnp.asarray(True)
    for other, one in zip(others, own, strict=True):
        agree = agree & (other >= one if is_before else other <= one)
    return agree


def _shift_left(x: Shaped[Array, "*batch length"]) -> Shaped[Array, "*batch length"]:
    return pad_last(x[..., 1:], 0, 1)


def _one_side(
    values: Float[Array, "*batch length"],
    labels: Labels,
    is_before: bool,
    is_first_level: bool = True,
) -> Float[Array, "*batch length"]:
    *batch, length = values.shape
    width = scan_width(length, is_first_level)

    def in_blocks(
        a: Num[Array, "... length"], filler: str
    ) -> Num[Array, "... blocks width"]:
        padding = [(0, 0)] * (a.ndim - 1) + [(0, -length % width)]
        return jnp.pad(a, padding, filler).reshape(*a.shape[:-1], -1, width)

    blocks = in_blocks(values, "constant")
    labels = [in_blocks(one, "edge") for one in labels]
    places = jnp.arange(width)
    is_on_side = places < places[:, None] if is_before else places > places[:, None]
    is_in_run = _agree(
        [one[..., None, :] for one in labels],
        [one[..., None] for one in labels],
        is_before,
    )
    sums = jnp.where(is_on_side & is_in_run, blocks[..., None, :], 0).sum(-1)

    if length > width:
        # Each block passes on the total of the run at its far end.
        end, to_neighbour = (-1, shift_right) if is_before else (0, _shift_left)
        at_end = [one[..., end] for one in labels]
        own = sums[..., end] + blocks[..., end]
        passed_on = own + _one_side(own, at_end, is_before, is_first_level=False)
        goes_on = _agree(
            [to_neighbour(one)[..., None] for one in at_end], labels, is_before
        )
        sums = sums + jnp.where(goes_on, to_neighbour(passed_on)[..., None], 0)
    return sums.reshape(*batch, -1)[..., :length]


def sums_around(
    values: Float[Array, "*batch length"], labels: Labels
) -> tuple[Float[Array, "*batch length"], Float[Array, "*batch length"]]:
    """At each position, the sum of the earlier values in its run, and of the later."""
    return _one_side(values, labels, True), _one_side(values, labels, False)


def sums_around_ties(
    values: Float[Array, "*batch length"], labels: Labels
) -> tuple[Float[Array, "*batch length"], Float[Array, "*batch length"]]:
    """The same, for runs that are mostly short, as the ties of continuous data are.

    Unless some run is long, each position need only look at its nearest neighbours.
    Zeros do not make a run long, and the sums at a zero may be too small.
    """
    length = values.shape[-1]
    if length <= 2 * SHORT_RUN:
        return sums_around(values, labels)

    def moved(a: Num[Array, "... length"], by: int) -> Num[Array, "... length"]:
        """Each position gets the element so many places earlier, or zero."""
        padding = [(0, 0, 0)] * (a.ndim - 1) + [(by, -by, 0)]
        return lax.pad(a, np.zeros((), a.dtype), padding)

    def on_side(sign: int) -> Float[Array, "*batch length"]:
        def tied_value(by: int) -> Float[Array, "*batch length"]:
            is_tied = _agree([moved(one, by) for one in labels], labels, by > 0)
            return jnp.where(is_tied, moved(values, by), 0)

        return add_up(tied_value(sign * apart) for apart in range(1, SHORT_RUN))

    earlier = [one[..., :-SHORT_RUN] for one in labels]
    is_long = _agree(earlier, [one[..., SHORT_RUN:] for one in labels], is_before=True)
    is_long = is_long & (values[..., SHORT_RUN:] != 0)
    return if_any(
        is_long, lambda: sums_around(values, labels), lambda: (on_side(1), on_side(-1))
    )
