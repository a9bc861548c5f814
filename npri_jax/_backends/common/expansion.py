"""A smooth pair kernel as one Chebyshev series in each argument.

Its sums are then products of matrices. The variable is x^(1/16). That takes in zero,
and resolves small values as far as they matter beside large ones. The series is
accurate against the largest value alone, so callers check that this is enough.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.last_axis import matmul
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_double,
    known_all,
    namespace,
)
from npri_jax._base.rounding import power_of_two
from npri_jax._core.samples.sample import Sample

_CHECKED_ROWS = 64


def _root(x: Real) -> Float[Array, "*shape"]:
    sqrt = namespace(x).sqrt
    return sqrt(sqrt(sqrt(sqrt(x))))


def chebyshev_terms(
    u: Float[Array, "*shape"], count: int
) -> list[Float[Array, "*shape"]]:
    """T_0(u) .. T_(count - 1)(u), each from two of half its degree."""
    terms = [namespace(u).ones_like(u), u]
    for k in range(2, count):
        terms.append(2 * terms[k // 2] * terms[k - k // 2] - terms[k % 2])
    return terms


class Expansion(NamedTuple):
    """g(a, b) ≈ Σ coefficients[j, k] T_j(place(a)) T_k(place(b))."""

    coefficients: Float[Array, "terms terms"]
    centre: Float[Array, ""]
    radius: Float[Array, ""]

    @classmethod
    def of(
        cls,
        kernel: Callable[..., Array],
        least: Float[Array, ""],
        greatest: Float[Array, ""],
        count: int,
    ) -> "Expansion":
        low = _root(least)
        high = _root(greatest)
        centre = (high + low) / 2
        # A constant sample still needs a range to divide by.
        least_radius = high * np.finfo(high.dtype).eps
        radius = namespace(low).maximum((high - low) / 2, least_radius)
        # From values at the Chebyshev nodes to coefficients, by a cosine transform.
        degrees = np.arange(count)
        angles = np.pi * (degrees + 0.5) / count
        factors = np.where(degrees == 0, 1, 2)
        transform = cast_like(np.cos(np.outer(degrees, angles)) * factors[:, None], low)
        x = (centre + radius * cast_like(np.cos(angles), low)) ** 16
        values = kernel(x[:, None], x[None, :])
        coefficients = matmul(matmul(transform, values), transform.T) / count**2
        return cls(coefficients, centre, radius)

    @property
    def error(self) -> Float[Array, ""]:
        """An estimate, from the last coefficients and from the rounding of the rest."""
        sizes = namespace(self.coefficients).abs(self.coefficients)
        return 4 * sizes[-3:].max() + np.finfo(self.radius.dtype).eps * sizes.max()

    def place(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return (_root(x) - self.centre) * (1 / self.radius)


def _thinner(
    basis: Float[Array, "length terms"],
    middle: Float[Array, "terms terms"],
    allowed: Float[Array, ""],
) -> tuple[Float[Array, "length kept"], Float[Array, "kept kept"]]:
    """The same product, less the eigenvalues that together stay within `allowed`."""
    values, vectors = np.linalg.eigh(middle)
    needed = int((abs(values) > allowed / len(values)).sum())
    # Few widths keep compilations rare.
    kept = np.argsort(-abs(values))[: max(32, power_of_two(needed))]
    return basis @ vectors[:, kept], np.diag(values[kept])


def factored(
    kernel: Callable[..., Array], sample: Sample, is_rough: bool = False
) -> tuple[Float[Array, "length terms"], Float[Array, "terms length"], Bool[Array, ""]]:
    """Two thin matrices whose product is the kernel's on one sorted sample.

    The third result is whether they are accurate enough. If `is_rough`, six digits are.
    """
    xp = namespace(sample.x)
    x = sample.x
    if is_double(x):
        tolerance = 1e-6 if is_rough else 1e-11
        count = 128 if xp is np else 96  # NumPy can drop what it does not need
    else:
        tolerance = 1e-5
        count = 48
    series = Expansion.of(kernel, x[0], x[-1], count)
    basis = xp.stack(chebyshev_terms(series.place(x), count), axis=1)

    # A resample can miss the largest values, so the error is held against the kernel's
    # mean among the others.
    present = len(x) if sample.counts is None else (sample.counts > 0).sum()
    chosen = (cast_like(np.linspace(0, 0.95, _CHECKED_ROWS), x) * present).astype(
        np.int32
    )
    exact = kernel(x[chosen, None], x[None, :])
    allowed = tolerance * xp.mean(exact[:, chosen])

    middle = series.coefficients
    if known_all(xp.isfinite(middle)):
        basis, middle = _thinner(basis, middle, allowed)
    right = matmul(middle, basis.T)
    # The rows show a feature that is narrow enough to fall between the nodes.
    error_in_rows = xp.abs(matmul(basis[chosen], right) - exact).mean()
    return basis, right, (series.error <= allowed) & (error_in_rows <= allowed)
