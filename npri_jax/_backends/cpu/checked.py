"""The check of traced values that a shortcut makes in the place of `clean_traced`.

Once bad values are infinite, a sample's largest value shows whether it is valid. A
shortcut that sorts has that value at hand, and needs no pass of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics.elementary import binary_scale


def bad_as_infinite(x: Float[Array, "*shape"]) -> Float[jax.Array, "*shape"]:
    """A value that is negative or NaN becomes infinite, and so its sample's largest."""
    return jnp.where(x >= 0, x, np.inf)


class Checked(NamedTuple):
    """By sample, what `clean_traced` would find."""

    valid: Bool[Array, "*batch"]
    scale: Float[Array, "*batch"]
    inverse: Float[Array, "*batch"]

    @classmethod
    def of(cls, largest: Float[Array, "*batch"]) -> "Checked":
        valid = (largest > 0) & (largest < np.inf)
        return cls(valid, *binary_scale(jnp.where(valid, largest, 1)))
