"""Pair kernels: everything follows from the row sums Σ_{j≠i} mass_j g(x_i, x_j)."""

import abc
import dataclasses
from collections.abc import Callable

import numpy as np

from npri_jax._numerics.arrays import matmul, sum_after, sum_before
from npri_jax._numerics.backend import Array, Real, like, namespace
from npri_jax._samples.sample import Sample, weighted_sum
from npri_jax._sums import Parts, generating

Features = tuple[Array, ...]


class Pairwise:
    """A symmetric kernel of two arguments, as a pytree. The defaults suit any; overriding them is tuning."""

    @abc.abstractmethod
    def __call__(self, *x: Array) -> Array:
        """g / C."""

    def features(self, x: Array) -> Features:
        """What is worth computing once for each observation."""
        return (x,)

    def combine(self, a: Features, b: Features) -> Array:
        """g / C from the features of two observations."""
        return self(a[0], b[0])

    def combine_two(self, a: Features, b: Features, c: Features) -> Array:
        """The sum for two partners, in JAX."""
        return self.combine(a, b) + self.combine(a, c)


def on_diagonal(kernel: Pairwise, x: Array) -> Array:
    one = like(1.0, x)
    return x * kernel(one, one)


def kernel_matrix(kernel: Pairwise, x: Array) -> Array:
    """The kernel on all pairs, with a zero diagonal."""
    values = kernel(x[..., :, None], x[..., None, :])
    return namespace(x).where(np.eye(x.shape[-1], dtype=bool), 0, values)


def matrix_rows(matrix: Array, sample: Sample) -> Array:
    if sample.masses is None:
        return matrix.sum(-1)
    if matrix.ndim == 2:
        return matmul(sample.masses, matrix)
    return matmul(sample.masses[..., None, :], matrix)[..., 0, :]


@dataclasses.dataclass(frozen=True)
class PairSums:
    kernel: Pairwise
    rows: Callable[[Sample], Array]
    total: Callable[[Sample], Array] | None = None
    """The mass-weighted sum of the rows, where it is cheaper than they are."""

    def average(self, sample: Sample) -> Array:
        if self.total is None:
            return self._normalize(sample, weighted_sum(self.rows(sample), sample.masses))
        return self._normalize(sample, self.total(sample))

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        rows = self.rows(sample)
        average = self._normalize(sample, weighted_sum(rows, sample.masses))
        own = _own_mass(sample, 1 if sample.unbiased else 0.5 if deleting else 0)
        if own is not None:
            rows = rows + own * on_diagonal(self.kernel, sample.x)
        rows *= 2 * (1.0 if sample.weights is None else sample.weights) / _pair_weight(sample)[..., None]
        return Parts(average, rows, generating.inclusion(sample, 2, deleting))

    def _normalize(self, sample: Sample, between_positions: Array) -> Array:
        own = _own_mass(sample, int(sample.unbiased))
        if own is not None:
            between_positions += weighted_sum(own * on_diagonal(self.kernel, sample.x), sample.masses)
        return between_positions / _pair_weight(sample)


def _own_mass(sample: Sample, excluded: float) -> Real | None:
    """The mass of an observation's partners at its own position, if it can have any."""
    if not sample.pairs_with_itself:
        return None
    counts = (1.0 if sample.float_counts is None else sample.float_counts) - excluded
    return counts if sample.weights is None else counts * sample.weights


def _pair_weight(sample: Sample) -> Array:
    """The total weight of ordered pairs."""
    if not sample.unbiased or sample.weights is None or sample.masses is None:
        return (sample.total_mass * (sample.total_mass - sample.unbiased))[..., 0]
    partners = sum_before(sample.masses) + sum_after(sample.masses)  # total minus own would cancel
    own = _own_mass(sample, 1)
    return weighted_sum(partners if own is None else partners + own, sample.masses)
