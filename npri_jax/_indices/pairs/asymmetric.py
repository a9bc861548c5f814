"""The index of a product of two powers."""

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

_LARGEST_EXPONENT = 80
"""e to this power is still finite in float32."""


_LOG2 = math.log(2)


def asymmetric(
    a: Float[Array, "*#shape"],
    b: Float[Array, "*#shape"],
    theta: Float[Array, ""],
    beta: Float[Array, ""],
    log_bound: Float[Array, ""],
) -> Float[Array, "*#shape"]:
    """(a + b) (s^θ t^β + t^θ s^β) / 2C, where s and t are the shares of a and b."""
    xp = namespace(a, b)
    both = a + b
    s = quotient(a, both)
    t = quotient(b, both)
    # C may underflow, so it joins the exponent.
    terms = sum(
        xp.exp(log_power(u, theta) + log_power(v, beta) - log_bound)
        for u, v in ((s, t), (t, s))
    )
    slopes = sum(
        slope_at_zero(u, exponent) for u in (s, t) for exponent in (theta, beta)
    )
    # The slopes are zeros, which an infinite factor would turn into NaN.
    per_bound = xp.exp(xp.minimum(-log_bound, _LARGEST_EXPONENT))
    return both * (terms + slopes * per_bound) / 2


def _under_gamma(
    shape: Inexact[Array, "*shape"],
    theta: Float[Array, ""],
    beta: Float[Array, ""],
    log_bound: Float[Array, ""],
) -> Inexact[Array, "*shape"]:
    """B(α + θ, α + β) / (C B(α, α)), in logs as in `power.py`."""
    logs = (
        log_rise(shape, theta)
        + log_rise(shape, beta)
        - log_rise(2 * shape, theta + beta)
    )
    return namespace(shape).exp(logs - (theta + beta) * _LOG2 - log_bound)


@final
class Asymmetric(Index):
    """g = x₁^θ x₂^β / (x₁ + x₂)^(θ + β - 1) for θ, β > 0, with C = θ^θ β^β / (θ + β)^(θ
    + β).

    The kernel is averaged over both permutations of its arguments. θ = β = 1 is
    `Product`.

    Args:
        theta: The exponent of one argument.
        beta: That of the other.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Asymmetric(1, 1), [1, 3]).round(12))
        0.75

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _name = "asymmetric"
    _reading = (
        "How near the split of two people's joint amount comes to θ : β. 1 is the most."
    )

    theta: Float[Array, ""]
    beta: Float[Array, ""]
    order: ClassVar[int] = 2

    def __init__(self, theta: Real, beta: Real) -> None:
        self.theta = checked_above("Asymmetric's theta", theta)
        self.beta = checked_above("Asymmetric's beta", beta)

    @property
    def _log_bound(self) -> Float[Array, ""]:
        """log C = θ log(θ / (θ + β)) + β log(β / (θ + β)). C itself may underflow."""
        xp = namespace(self.theta, self.beta)
        of_theta = -self.theta * xp.log1p(self.beta / self.theta)
        return of_theta - self.beta * xp.log1p(self.theta / self.beta)

    @property
    def bound(self) -> Float[Array, ""]:
        return namespace(self.theta, self.beta).exp(self._log_bound)

    def _functional(self) -> SmoothKernel:
        is_valid = is_above(self.theta) & is_above(self.beta)
        facts = kernel_facts(2, range=(0.0, 1.0), takes_zeros=True, is_valid=is_valid)
        parameters = self.theta, self.beta, self._log_bound
        return SmoothKernel(
            asymmetric,
            parameters,
            _under_gamma,
            facts=facts,
        )
