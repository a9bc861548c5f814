"""The indices that are a ratio of two weighted sums of the sorted values."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.numerics.bernstein import draw_average
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.curve import LorenzCurve


def rank_weights(
    functional: SpacingKernel | Shares, n: int, unbiased: bool
) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The estimate as a ratio of two linear functions of the n sorted values."""
    if isinstance(functional, Shares):
        curve = LorenzCurve(Sample(np.ones(n)))
        base = (
            np.ones(n) if functional.base is None else curve.overlaps(functional.base)
        )
        return curve.overlaps(functional.band), base
    # A value ends one spacing and starts the next. Unlike the sum over the spacings
    # themselves, this one cancels.
    lower = cast_like(np.arange(n + 1), functional.coefficients)
    by_spacing = draw_average(
        functional.coefficients, lower, lower[::-1], n, int(unbiased)
    )
    return -np.diff(by_spacing) / functional.order, np.full(n, 1 / n)
