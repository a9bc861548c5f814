"""Smooth pair kernels with exponents."""

from __future__ import annotations

from typing import ClassVar, final

from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real, namespace
from npri_jax._base.arrays.parameters import checked_above, is_above, number_text
from npri_jax._indices.base import Index
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.pairs import formulas
from npri_jax._indices.pairs.family import SmoothKernel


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

    p: Float[Array, ""]
    order: ClassVar[int] = 2

    def __init__(self, p: Real) -> None:
        self.p = checked_above("Power's p", p)

    def __str__(self) -> str:
        return f"power:{number_text(self.p)}"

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
        return SmoothKernel(
            formulas.power, parameters, formulas.power_under_gamma, facts=facts
        )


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

    theta: Float[Array, ""]
    beta: Float[Array, ""]
    order: ClassVar[int] = 2

    def __init__(self, theta: Real, beta: Real) -> None:
        self.theta = checked_above("Asymmetric's theta", theta)
        self.beta = checked_above("Asymmetric's beta", beta)

    def __str__(self) -> str:
        return f"asymmetric:{number_text(self.theta, self.beta)}"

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
            formulas.asymmetric,
            parameters,
            formulas.asymmetric_under_gamma,
            facts=facts,
        )
