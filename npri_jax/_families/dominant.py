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
    """An observation is dominant if its deletion leaves less than this of a sum."""
    return 1e-3 if is_double(x) else 0.05


def is_rounding_of(rest: Array, whole: Array) -> Array:
    """Whether what a deletion leaves of a sum is nothing but rounding."""
    return rest <= 64 * float(np.finfo(rest.dtype).eps) * whole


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
        if sample.counts is None:
            return frozen(left(span))
        # An absent position gets more than any other, and so is never the least.
        return frozen(xp.where(sample.counts[..., span] > 0, left(span), 2))

    def fall_without(is_deleted: Array) -> Array:
        counts = sample.every_count - like(is_deleted, sample.x)
        # The rest may be tiny beside the deleted value, so it is scaled anew.
        top = frozen(xp.where(counts > 0, sample.x, 0).max(-1, keepdims=True))
        x = xp.where(counts > 0, sample.x, xp.minimum(frozen(sample.x), top))
        # Zeros alone count as perfectly equal, and so ones stand in for them.
        x = xp.where(top > 0, x, 1) / or_one(top)
        rest = dataclasses.replace(sample, x=x, counts=counts)
        return effects.estimate - functional.bind(rest).value(rest)

    def redo_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each row's most dominant observation, among those not yet redone."""
        values, fractions = state
        is_least = xp.arange(sample.length) == xp.argmin(fractions, axis=-1)[..., None]
        chosen = is_least & (fractions < dominance(sample.x))
        if xp is np and not chosen.any():
            return state
        # A row with none left deletes one that is present, and drops the result.
        literal = fall_without(is_least)[..., None] * (1 - 1 / sample.n)
        return xp.where(chosen, literal, values), xp.where(chosen, 1, fractions)

    def redo() -> Array:
        times = 1
        if sample.weights is not None:
            # Each member of the heaviest tuple can then be dominant, and so can the
            # largest amount.
            times = min(functional.facts.least_n + 1, sample.length)
        state = effects.values, piecewise(fraction, sample.x)
        values, _ = iterate(redo_next, state, times)
        return values

    # In a loop over resamples, an accelerator would wait for the host at each branch.
    is_in_a_loop = sample.budget is not None and effects.values.ndim > sample.x.ndim
    if is_in_a_loop:
        return Effects(effects.estimate, redo())
    by_span = (fraction(span).min(-1) for span in spans(sample.length, sample.x))
    is_dominated = functools.reduce(xp.minimum, by_span) < dominance(sample.x)
    return Effects(effects.estimate, if_any(is_dominated, redo, lambda: effects.values))
