"""What the shortcuts to the errors of several figures share."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._core.samples.sample import Sample


def variance_from_sums(
    totals: Float[Array, " figures"], squares: Float[Array, " figures"], sample: Sample
) -> Float[Array, " figures"]:
    """That of `plain_spread`, from the sums of the effects and of their squares."""
    n = sample.n[0]
    # The effects' mean is small beside their spread, so this does not cancel.
    centred = np.maximum(squares - totals**2 / n, 0)
    return centred * (n / (n - 1))
