"""Sums that ride on the pass which checks the values.

The plain path checks and scales a row, and only then finds its mean. An index of sums
about the mean then reads its input three times, where two are enough.
"""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.tree import remember
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._input.clean import Cleaned

_SHRINK = 2.0**-64
"""Times this, the values of any row have a finite sum."""


def _scaled_total(
    x: Float[Array, "*batch length"], scale: Float[Array, "*batch"]
) -> Float[Array, "*batch"]:
    """Σ x / scale. The scale is not known during the pass, so it takes two sums."""
    whole = x.sum(-1)
    shrunk = (x * _SHRINK).sum(-1)
    overflows = whole == np.inf
    total = jnp.where(overflows, shrunk, whole)
    return total / jnp.where(overflows, scale * _SHRINK, scale)


def mean_in_first_pass(
    functional: Functional, raw: Sample, cleaned: Cleaned
) -> Sample | None:
    """The clean sample, which now knows its mean and whether it is constant."""
    sample, valid, scale = cleaned
    if sample.masses is not None or sample.signed:
        return None
    # A copy, since `remember` writes to it.
    sample = dataclasses.replace(sample)
    # The stand-ins of an invalid row need only some positive mean.
    total = jnp.where(valid, _scaled_total(raw.x, scale), sample.length)
    remember(sample, "mean", total / sample.length)
    remember(sample, "is_constant", raw.x.min(-1) == raw.x.max(-1))
    return sample
