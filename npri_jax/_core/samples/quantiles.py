"""A sample's quantiles."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.last_axis import pick, search
from npri_jax._base.arrays.library import Array, is_double, namespace, stop_gradient
from npri_jax._core.samples.sample import Sample, running_masses


def cut_rounding(sample: Sample) -> float:
    """By what part of a cut a running sum may fall short, and still reach it.

    Without it, 0.1 × 30 would pass 3, and the quantile would be the fourth value.
    """
    eps = float(np.finfo(sample.x.dtype).eps)
    if sample.weights is None:
        return 2 * eps
    # Equal weights must give what none do. NumPy adds them one by one, which costs up
    # to n roundings. XLA adds them in blocks, and float32 has no digits to spare.
    return 2.0**20 * eps if is_double(sample.x) else 8 * eps


class Quantiles:
    """Of a sorted sample. Arguments and results have a trailing axis."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.upto = stop_gradient(running_masses(sample))[..., 1:]
        """The mass up to each position, and with it."""

    def at(self, fraction: Float[Array, "..."]) -> Float[Array, "*batch 1"]:
        """The least value at which the distribution function reaches this fraction."""
        xp = namespace(self.upto)
        cut = fraction * self.upto[..., -1:] * (1 - cut_rounding(self.sample))
        # At 0 that is the least value with any mass. `fmax` also replaces a NaN, which
        # would make no position.
        cut = xp.fmax(cut, float(np.finfo(cut.dtype).tiny))
        if self.sample.masses is None:
            # The running masses are 1, 2, .., n, and need no search.
            return pick(self.sample.x, xp.ceil(cut).astype(int) - 1)
        return pick(self.sample.x, search(self.upto, cut))
