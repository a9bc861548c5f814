"""A smooth kernel's matrix on one sorted sample, as a product of two thin ones.

A resample then costs two small matrix products.
"""

from __future__ import annotations

import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._backends.common.expansion import factored
from npri_jax._backends.numpy import thresholds as numpy_thresholds
from npri_jax._base.arrays.last_axis import dot, matmul
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort
from npri_jax._core.sums import Sums
from npri_jax._core.sums.pairs import PairSums, Wanted, on_diagonal
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.own.kernel_family import SmoothFunctionKernel
from npri_jax._indices.pairs.family import PairKernel, SmoothKernel


class ThinKernel(PairKernel):
    """A kernel that is known between one sample's positions, and at equal values.

    All such kernels share their compiled code.
    """

    left: Float[Array, "length terms"]
    right: Float[Array, "terms length"]
    diagonal: Float[Array, ""]
    """g(1, 1)."""

    def __call__(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        """At equal values."""
        return x[0] * self.diagonal

    def sums(self, sample: Sample) -> Sums:
        return PairSums(self, self._rows)

    def _rows(self, sample: Sample, wanted: Wanted) -> Float[Array, "..."]:
        masses = sample.every_mass
        with_itself = masses * self(sample.x)
        rows = matmul(matmul(masses, self.left), self.right) - with_itself
        return dot(masses, rows) if wanted == "total" else rows


def thin_matrices(
    kernel: SmoothKernel | SmoothFunctionKernel, sample: Sample, is_rough: bool
) -> tuple[Functional, Bool[Array, ""]] | None:
    """The kernel, and whether it has passed its error test."""
    if not sample.target.thresholds.factors_resamples(sample.length):
        return None
    left, right, is_accurate = factored(kernel, sample, is_rough)
    diagonal = on_diagonal(kernel, cast_like(1.0, left))
    return ThinKernel(left, right, diagonal, facts=kernel_facts(2)), is_accurate


def has_thin_factors(kernel: Any, sample: Sample) -> bool:
    """Whether a smooth kernel's matrix factors accurately, in every host row."""
    if not numpy_thresholds.factors_deletions(sample.length):
        return False
    for place in np.ndindex(sample.x.shape[:-1]):
        row = jax.tree.map(operator.itemgetter(place), sample)
        is_accurate = factored(kernel, sort(row))[2]
        if not is_accurate:
            return False
    return True
