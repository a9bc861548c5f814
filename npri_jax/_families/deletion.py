"""The jackknife for an observation that holds nearly all of a sum."""

import dataclasses
import functools
from collections.abc import Callable

from npri_jax._families.protocol import Effects, Functional
from npri_jax._numerics.arrays import piecewise, spans
from npri_jax._numerics.backend import Array, frozen, if_any, is_double, like, namespace
from npri_jax._numerics.elementary import or_one
from npri_jax._samples.sample import Sample


def dominance(x: Array) -> float:
    """An observation is dominant if less than this fraction of a sum is left without it."""
    return 1e-3 if is_double(x) else 0.05


def redo_dominant(functional: Functional, sample: Sample, effects: Effects, left: Callable[[slice], Array]) -> Effects:
    """Delete it literally: what is `left` would otherwise be a difference of nearly equal sums."""
    xp = namespace(sample.x)

    def fraction(span: slice) -> Array:
        return frozen(left(span) if sample.counts is None else xp.where(sample.counts[..., span] > 0, left(span), 1))

    def redo() -> Array:
        chosen = xp.arange(sample.length) == xp.argmin(piecewise(fraction, sample.x), axis=-1)[..., None]
        counts = (1 if sample.float_counts is None else sample.float_counts) - like(chosen, sample.x)
        top = frozen(xp.where(counts > 0, sample.x, 0).max(-1, keepdims=True))
        x = xp.where(counts > 0, sample.x, xp.minimum(frozen(sample.x), top))
        rest = dataclasses.replace(sample, x=xp.where(top > 0, x, 1) / or_one(top), counts=counts)
        change = effects.estimate - functional.bind(rest).value(rest)
        return xp.where(chosen & dominated[..., None], change[..., None] * (1 - 1 / sample.n), effects.values)

    least = functools.reduce(xp.minimum, (fraction(span).min(-1) for span in spans(sample.length, sample.x)))
    dominated = least < dominance(sample.x)
    return Effects(effects.estimate, if_any(dominated, redo, lambda: effects.values))
