"""Observations that hold nearly all of a sum, which a jackknife must delete literally.

A closed-form jackknife takes each observation's part from the full sample's sums. What
is left of such a sum would be a difference of nearly equal numbers.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from npri_jax._numerics.arrays import piecewise, spans
from npri_jax._numerics.backend import (
    Array,
    frozen,
    if_any,
    is_double,
    iterate,
    like,
    namespace,
)
from npri_jax._numerics.elementary import or_one
from npri_jax._protocol.effects import Effects
from npri_jax._protocol.functional import Functional
from npri_jax._samples.sample import Sample


def dominance(x: Array) -> float:
    """An observation is dominant if less than this fraction of a sum is left without
    it."""
    return 1e-3 if is_double(x) else 0.05


def redo_dominant(
    functional: Functional,
    sample: Sample,
    effects: Effects,
    left: Callable[[slice], Array],
) -> Effects:
    """`effects`, with those of dominant observations computed from the definition.

    `left` gives, for a span of positions, the fraction of the sums that a deletion
    there would leave.
    """
    xp = namespace(sample.x)

    def fraction(span: slice) -> Array:
        return frozen(
            left(span)
            if sample.counts is None
            else xp.where(sample.counts[..., span] > 0, left(span), 2)
        )

    def without(position: Array) -> Array:
        is_deleted = xp.arange(sample.length) == position
        counts = sample.every_count - like(is_deleted, sample.x)
        # The rest may be tiny beside the deleted value, so it is scaled anew.
        top = frozen(xp.where(counts > 0, sample.x, 0).max(-1, keepdims=True))
        x = xp.where(counts > 0, sample.x, xp.minimum(frozen(sample.x), top))
        rest = dataclasses.replace(
            sample, x=xp.where(top > 0, x, 1) / or_one(top), counts=counts
        )
        return effects.estimate - functional.bind(rest).value(rest)

    def redo_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, fractions = state
        position = xp.argmin(fractions, axis=-1)[..., None]
        chosen = (xp.arange(sample.length) == position) & (
            fractions < dominance(sample.x)
        )
        if xp is np and not chosen.any():
            return state
        # A row with none left deletes one that is present, and drops the result.
        values = xp.where(
            chosen, without(position)[..., None] * (1 - 1 / sample.n), values
        )
        return values, xp.where(chosen, 1, fractions)

    def redo() -> Array:
        # With unequal weights, each member of the heaviest tuple can be dominant, and
        # so can the largest amount.
        times = (
            1
            if sample.weights is None
            else min(functional.facts.least_n + 1, sample.length)
        )
        return iterate(
            redo_next, (effects.values, piecewise(fraction, sample.x)), times
        )[0]

    least = functools.reduce(
        xp.minimum, (fraction(span).min(-1) for span in spans(sample.length, sample.x))
    )
    dominated = least < dominance(sample.x)
    # In a loop over resamples, an accelerator would wait for the host at each branch.
    in_a_loop = sample.budget is not None and effects.values.ndim > sample.x.ndim
    return Effects(
        effects.estimate,
        redo() if in_a_loop else if_any(dominated, redo, lambda: effects.values),
    )
