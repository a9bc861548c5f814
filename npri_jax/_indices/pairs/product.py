"""The product index."""

from __future__ import annotations

from typing import ClassVar, final

from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics.elementary import quotient
from npri_jax._indices.base import FALLS
from npri_jax._indices.pairs.family import FixedSmoothIndex, fixed_kernel


def product(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """4 a b / (a + b)."""
    return 4 * a * quotient(b, a + b)


def _under_gamma(shape: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    return 2 * shape / (2 * shape + 1)


@final
class Product(FixedSmoothIndex):
    """g = x₁ x₂ / (x₁ + x₂), C = ¼. It equals 1 - SCV, so it falls as inequality rises.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Product(), [1, 3]))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "product"
    _reading = f"One minus scv; 1 is equality. {FALLS}"

    bound: ClassVar[float] = 0.25
    _kernel = fixed_kernel(product, _under_gamma)
