"""What indices with a pair kernel have in common."""

import abc
import functools
from typing import ClassVar

import numpy as np

from npri_jax._indices.base import Index, Job
from npri_jax._integrals.pairs import Profiled, gamma_pair_moments, pair_projection
from npri_jax._numerics.backend import Array, like, namespace, on_host
from npri_jax._populations import Population
from npri_jax._sums.pairs import PairKernel, PairSums, kernel_matrix, matrix_rows
from npri_jax._sums.rotations import rotation_rows, rotation_total
from npri_jax._sums.sample import Sample

HOST_DIRECT = 256
"""Up to this n, NumPy evaluates all pairs faster than a linear-time method sets up."""

COMPILED_DIRECT = 1536
"""The same for XLA's rotations."""

RESAMPLED_MATRIX = 1024
"""Up to this n, resamples are cheapest as products with the kernel's matrix."""


def direct_pair_sums(kernel: PairKernel, sample: Sample, tabulate: bool) -> PairSums:
    if tabulate or on_host(sample.x):
        return PairSums(kernel, functools.partial(matrix_rows, kernel_matrix(kernel, sample.x)))
    return PairSums(
        kernel, lambda s: rotation_rows(kernel, s.x, s.masses), lambda s: rotation_total(kernel, s.x, s.masses)
    )


def gamma_pair_components(kernel: Profiled, population: Population) -> Array:
    """δ_1 and δ_2. A gamma pair's sum is independent of its ratio, which gives the second moment."""
    shape = population._gamma_shape()
    assert shape is not None
    first = pair_projection(kernel, population)[1]
    second_moment = (1 + 0.5 / shape) * gamma_pair_moments(kernel, shape)[1]
    return namespace(first).stack([first, second_moment - 2 * first])


class PairIndex(Index, PairKernel):
    """A built-in pair kernel, with a method of its own for large samples."""

    order: ClassVar[int] = 2
    _has_kinks: ClassVar[bool] = False

    @abc.abstractmethod
    def _large_sums(self) -> PairSums: ...

    def _breaks(self, reference: Array) -> Array:
        return like(np.zeros(0), reference)

    def _is_large(self, sample: Sample) -> bool:
        return sample.n > (HOST_DIRECT if on_host(sample.x) else COMPILED_DIRECT)

    def _sums(self, sample: Sample, resampling: bool = False) -> PairSums:
        if resampling and sample.n <= RESAMPLED_MATRIX:
            return direct_pair_sums(self, sample, tabulate=True)
        return self._large_sums() if resampling or self._is_large(sample) else direct_pair_sums(self, sample, False)

    def _needs_order(self, sample: Sample) -> bool:
        return self._is_large(sample)

    def _cost(self, n: int) -> int:
        return n * min(n, COMPILED_DIRECT) // 2

    def _prefers_compiled(self, job: Job) -> bool:
        return job.n <= COMPILED_DIRECT and job.rows >= 16 and job.rows * job.n**2 > 2**22

    def _integral(self, population: Population) -> Array:
        return pair_projection(self, population)[0]

    def _first_component(self, population: Population) -> Array:
        return pair_projection(self, population)[1]

    def _gamma_components(self, population: Population) -> Array:
        return gamma_pair_components(self, population)
