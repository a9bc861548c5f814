"""The power index."""

from __future__ import annotations

import math
from typing import ClassVar, final

from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import Array, Real, namespace
from npri_jax._base.arrays.parameters import checked_above, is_above
from npri_jax._base.numerics.elementary import log_power, quotient
from npri_jax._base.numerics.special import log_rise
from npri_jax._indices.base import Index
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.pairs.family import SmoothKernel, slope_at_zero

_LOG2 = math.log(2)


def power(
    a: Float[Array, "*#shape"],
    b: Float[Array, "*#shape"],
    p: Float[Array, ""],
    bound: Float[Array, ""],
) -> Float[Array, "*#shape"]:
    """s ((a / s)^p + (b / s)^p) / C, where s = a + b."""
    xp = namespace(a, b)
    both = a + b
    shares = [quotient(value, both) for value in (a, b)]
    powers = sum(xp.exp(log_power(t, p)) + slope_at_zero(t, p) for t in shares)
    return both * (1 / bound) * powers


def _under_gamma(
    shape: Inexact[Array, "*shape"], p: Float[Array, ""], bound: Float[Array, ""]
) -> Inexact[Array, "*shape"]:
    """2 B(α + p, α) / (C B(α, α)).

    `log_rise` leaves out the powers of α and of 2α, whose ratio is 2^-p.
    """
    log_value = log_rise(shape, p) - log_rise(2 * shape, p) + (1 - p) * _LOG2
    return namespace(shape).exp(log_value) / bound


@final
class Power(Index):
    """g = (x₁^p + x₂^p) (x₁ + x₂)^(1 - p) for p > 0, with C = max(1, 2^(1 - p)).

    It rises with inequality for p > 1 and falls for p < 1. Under gamma, 2 B(α + p, α) /
    (C B(α, α)).

    Args:
        p: The exponent.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Power(2), [1, 3]).round(12))
        0.625

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "power"
    _reading = (
        "A power mean of pairs, relative to the mean. It rises with inequality for p "
        "> 1, and falls for p < 1."
    )

    p: Float[Array, ""]
    order: ClassVar[int] = 2

    def __init__(self, p: Real) -> None:
        self.p = checked_above("Power's p", p)

    @property
    def bound(self) -> Float[Array, ""]:
        return namespace(self.p).maximum(1, 2 ** (1 - self.p))

    def _functional(self) -> SmoothKernel:
        least = 2 ** -namespace(self.p).abs(1 - self.p)
        facts = kernel_facts(
            2,
            range=(least, 1.0),
            takes_zeros=True,
            is_valid=is_above(self.p),
            is_monotone=True,
        )
        parameters = self.p, self.bound
        return SmoothKernel(power, parameters, _under_gamma, facts=facts)
