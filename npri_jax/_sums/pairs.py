"""Pair kernels: everything follows from the row sums Σ_{j≠i} mass_j g(x_i, x_j)."""

import abc
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from npri_jax._numerics.arrays import matmul, sum_after, sum_before
from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._sums import generating
from npri_jax._sums.sample import Parts, Sample, weighted_sum

Features = tuple[Array, ...]


class PairKernel:
    """A symmetric kernel of two arguments, as a pytree. The defaults suit any; overriding them is tuning."""

    @abc.abstractmethod
    def _unit(self, *x: Array) -> Array:
        """g / C."""

    def _features(self, x: Array) -> Features:
        """What is worth computing once for each observation."""
        return (x,)

    def _combine(self, a: Features, b: Features) -> Array:
        """g / C from the features of two observations."""
        return self._unit(a[0], b[0])

    def _combine_two(self, a: Features, b: Features, c: Features) -> Array:
        """The sum for two partners, in JAX."""
        return self._combine(a, b) + self._combine(a, c)


def on_diagonal(kernel: PairKernel, x: Array) -> Array:
    one = like(1.0, x)
    return x * kernel._unit(one, one)


def kernel_matrix(kernel: PairKernel, x: Array) -> Array:
    """The kernel on all pairs, with a zero diagonal."""
    values = kernel._unit(x[..., :, None], x[..., None, :])
    return namespace(x).where(np.eye(x.shape[-1], dtype=bool), 0, values)


def matrix_rows(matrix: Array, sample: Sample) -> Array:
    if sample.masses is None:
        return matrix.sum(-1)
    if matrix.ndim == 2:
        return matmul(sample.masses, matrix)
    return matmul(sample.masses[..., None, :], matrix)[..., 0, :]


@dataclasses.dataclass(frozen=True)
class PairSums:
    kernel: PairKernel
    rows: Callable[[Sample], Array]
    total: Callable[[Sample], Array] | None = None
    """The mass-weighted sum of the rows, where it is cheaper than they are."""

    @classmethod
    def by(cls, kernel: PairKernel, method: Callable[..., Array]) -> "PairSums":
        """From `method(sample, want_rows=...)`, which gives the rows or their total."""
        return cls(kernel, functools.partial(method, want_rows=True), functools.partial(method, want_rows=False))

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


def _own_mass(sample: Sample, excluded: float) -> Array | None:
    """The mass of an observation's partners at its own position, if it can have any."""
    if sample.unbiased and not sample.repeats:
        return None
    copies = (1.0 if sample.copies is None else sample.copies) - excluded
    return copies if sample.weights is None else copies * sample.weights


def _pair_weight(sample: Sample) -> Array:
    """The total weight of ordered pairs."""
    if not sample.unbiased or sample.weights is None:
        return (sample.mass * (sample.mass - sample.unbiased))[..., 0]
    partners = sum_before(sample.masses) + sum_after(sample.masses)  # total minus own would cancel
    own = _own_mass(sample, 1)
    return weighted_sum(partners if own is None else partners + own, sample.masses)
