"""The observations' effects on an estimate, which all of inference is built on."""

from __future__ import annotations

from typing import NamedTuple

from jaxtyping import Float

from npri_jax._base.arrays.library import Array, known_none, namespace
from npri_jax._core.samples.sample import Sample


class Effects(NamedTuple):
    estimate: Float[Array, "*batch"]
    values: Float[Array, "... length"]
    """Of one observation at each position. Their squares sum to about the variance."""


def zero_where_idle(
    values: Float[Array, "... length"], sample: Sample
) -> Float[Array, "... length"]:
    """An absent position has no effect, and nor has any of a constant sample."""
    xp = namespace(values)
    is_idle = sample.is_constant[..., None]
    if sample.counts is not None:
        is_idle = is_idle | (sample.counts == 0)
    elif known_none(is_idle):
        return values
    return xp.where(is_idle, 0, values)
