"""Observations that hold nearly all of a sum, which a jackknife must delete literally.

A closed-form jackknife takes each observation's part from the full sample's sums. What
is left of such a sum would be a difference of nearly equal numbers.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.control import if_any, iterate
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    known_none,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.spans import build_by_spans, spans
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.target import Target
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample


def dominance(x: Float[Array, "..."]) -> float:
    """An observation is dominant if its deletion leaves less than this of a sum."""
    return 1e-3 if is_double(x) else 0.05


def most_dominant(functional: Functional, sample: Sample) -> int:
    """How many observations can be dominant in one sum."""
    # With weights, each member of the heaviest tuple can be, and so can the largest
    # amount.
    return 1 if sample.weights is None else functional.facts.least_n + 1


def is_rounding_of(
    rest: Float[Array, "*#shape"], whole: Float[Array, "*#shape"]
) -> Bool[Array, "*#shape"]:
    """Whether what a deletion leaves of a sum is nothing but rounding."""
    return rest <= 64 * float(np.finfo(rest.dtype).eps) * whole


def _value_of_rest(functional: Functional, rest: Sample) -> Float[Array, "*batch"]:
    """What a deletion leaves may be tiny beside the deleted value, so it is scaled."""
    xp = namespace(rest.x)
    is_present = rest.every_count > 0
    top = stop_gradient(xp.where(is_present, rest.x, 0).max(-1, keepdims=True))
    x = xp.where(is_present, rest.x, xp.minimum(stop_gradient(rest.x), top))
    # Zeros alone count as perfectly equal, and so ones stand in for them.
    x = xp.where(top > 0, x, 1) / or_one(top)
    return functional.value_of(dataclasses.replace(rest, x=x))


def redo_dominant(
    functional: Functional,
    sample: Sample,
    effects: Effects,
    left: Callable[[slice], Array],
    sums: int = 1,
) -> Effects:
    """`effects`, with those of dominant observations computed from the definition.

    `left` gives, for a span of positions, the least fraction that a deletion there
    would leave of so many `sums`.
    """
    times = sums * most_dominant(functional, sample)
    value = functools.partial(_value_of_rest, functional)
    are_of_resamples = effects.values.ndim > sample.x.ndim
    return redo_by_value(value, sample, effects, left, times, are_of_resamples)


def redo_by_value(
    value: Callable[[Sample], Array],
    sample: Sample,
    effects: Effects,
    left: Callable[[slice], Array],
    times: int,
    is_in_a_loop: bool = True,
) -> Effects:
    """The same from the `value` under other counts, for so many observations a row.

    `is_in_a_loop` says that it is called for each of many resamples or figures.
    """
    xp = namespace(sample.x)

    def fraction(span: slice) -> Float[Array, "... span"]:
        if sample.counts is None:
            return stop_gradient(left(span))
        # An absent position gets more than any other, and so is never the least.
        return stop_gradient(xp.where(sample.counts[..., span] > 0, left(span), 2))

    def fall_without(is_deleted: Bool[Array, "... length"]) -> Float[Array, "..."]:
        counts = sample.every_count - cast_like(is_deleted, sample.x)
        return effects.estimate - value(dataclasses.replace(sample, counts=counts))

    def redo_next(
        state: tuple[Float[Array, "... length"], Float[Array, "... length"]],
    ) -> tuple[Float[Array, "... length"], Float[Array, "... length"]]:
        """Each row's most dominant observation, among those not yet redone."""
        values, fractions = state
        is_least = xp.arange(sample.length) == xp.argmin(fractions, axis=-1)[..., None]
        chosen = is_least & (fractions < dominance(sample.x))
        if known_none(chosen):
            return state
        # A row with none left deletes one that is present, and drops the result.
        literal = fall_without(is_least)[..., None] * (1 - 1 / sample.n)
        return xp.where(chosen, literal, values), xp.where(chosen, 1, fractions)

    def redo() -> Float[Array, "... length"]:
        state = effects.values, build_by_spans(fraction, sample.x)
        values, _ = iterate(redo_next, state, min(times, sample.length))
        return values

    # In a loop, an accelerator would wait for the host at each branch.
    if is_in_a_loop and sample.target is Target.ACCELERATOR:
        return Effects(effects.estimate, redo())
    by_span = (fraction(span).min(-1) for span in spans(sample.length, sample.x))
    is_dominated = functools.reduce(xp.minimum, by_span) < dominance(sample.x)
    return Effects(effects.estimate, if_any(is_dominated, redo, lambda: effects.values))
