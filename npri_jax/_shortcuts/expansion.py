"""A smooth pair kernel as one Chebyshev series in each argument, so that its sums are
products of matrices.

The variable is x^(1/16). That takes in zero, and resolves small values as far as they
matter beside large ones. The series is accurate against the largest value alone, so
callers check that this is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import Array, Real, is_double, like, namespace
from npri_jax._run.thresholds import power_of_two
from npri_jax._samples.sample import Sample

_CHECKED_ROWS = 64


def _root(x: Real) -> Array:
    sqrt = namespace(x).sqrt
    return sqrt(sqrt(sqrt(sqrt(x))))


def chebyshev_terms(u: Array, count: int) -> list[Array]:
    """T_0(u) .. T_(count - 1)(u), each from two of half its degree."""
    terms = [namespace(u).ones_like(u), u]
    for k in range(2, count):
        terms.append(2 * terms[k // 2] * terms[k - k // 2] - terms[k % 2])
    return terms


class Expansion(NamedTuple):
    """g(a, b) ≈ Σ coefficients[j, k] T_j(place(a)) T_k(place(b))."""

    coefficients: Array
    centre: Array
    radius: Array

    @classmethod
    def of(
        cls, kernel: Callable[..., Array], least: Array, greatest: Array, count: int
    ) -> "Expansion":
        low = _root(least)
        high = _root(greatest)
        centre = (high + low) / 2
        radius = namespace(low).maximum(
            (high - low) / 2, high * np.finfo(high.dtype).eps
        )
        angles = np.pi * (np.arange(count) + 0.5) / count
        transform = like(
            np.cos(np.outer(np.arange(count), angles))
            * np.minimum(np.arange(1, count + 1), 2)[:, None],
            low,
        )
        x = (centre + radius * like(np.cos(angles), low)) ** 16
        return cls(
            matmul(matmul(transform, kernel(x[:, None], x[None, :])), transform.T)
            / count**2,
            centre,
            radius,
        )

    @property
    def error(self) -> Array:
        """An estimate, from the last coefficients."""
        xp = namespace(self.coefficients)
        return (
            4 * xp.abs(self.coefficients[-3:]).max()
            + np.finfo(self.radius.dtype).eps * xp.abs(self.coefficients).max()
        )

    def place(self, x: Array) -> Array:
        return (_root(x) - self.centre) * (1 / self.radius)


def factored(
    kernel: Callable[..., Array], sample: Sample, is_rough: bool = False
) -> tuple[Array, Array, Array]:
    """Two thin matrices whose product is the kernel's on one sorted sample, and whether
    that is accurate enough.

    A resample can miss the largest values, so the error is held against the kernel's
    mean among the others.
    """
    xp = namespace(sample.x)
    x = sample.x
    tolerance, count = (1e-11, 128 if xp is np else 96) if is_double(x) else (1e-5, 48)
    series = Expansion.of(kernel, x[0], x[-1], count)
    basis = xp.stack(chebyshev_terms(series.place(x), count), axis=1)
    present = len(x) if sample.counts is None else (sample.counts > 0).sum()
    chosen = (like(np.linspace(0, 0.95, _CHECKED_ROWS), x) * present).astype(np.int32)
    exact = kernel(x[chosen, None], x[None, :])
    allowed = max(tolerance, 1e-6 * is_rough) * exact[:, chosen].mean()
    middle = series.coefficients
    if xp is np and np.isfinite(middle).all():
        values, vectors = np.linalg.eigh(middle)
        kept = np.argsort(-abs(values))[
            : max(32, power_of_two(int((abs(values) > allowed / count).sum())))
        ]
        basis = basis @ vectors[:, kept]
        middle = np.diag(values[kept])
    right = matmul(middle, basis.T)
    # The rows show a feature that is narrow enough to fall between the nodes.
    return (
        basis,
        right,
        (series.error <= allowed)
        & (xp.abs(matmul(basis[chosen], right) - exact).mean() <= allowed),
    )
