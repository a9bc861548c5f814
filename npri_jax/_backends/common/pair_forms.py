"""Pair kernels in the forms that XLA evaluates fastest, with slopes written by hand."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
)
from npri_jax._base.arrays.tree import Tree
from npri_jax._base.numerics.elementary import log, log_power, or_tiny, quotient
from npri_jax._indices.ginis.family import GiniKernel, SpacingKernel
from npri_jax._indices.kernels import Kernel
from npri_jax._indices.own.kernel_family import FunctionKernel
from npri_jax._indices.pairs.asymmetric import asymmetric
from npri_jax._indices.pairs.family import SmoothKernel
from npri_jax._indices.pairs.indicator import ThresholdKernel
from npri_jax._indices.pairs.power import power
from npri_jax._indices.pairs.product import product
from npri_jax._indices.pairs.scv import scv
from npri_jax._indices.pairs.shannon import shannon


class PairForm(Tree):
    """The defaults suit any pair kernel. A subclass gives the same values sooner."""

    kernel: Any
    is_cheap: ClassVar[bool] = False
    """Whether it takes a few arithmetic operations, and no logarithm or power."""
    is_zero_at_ties: ClassVar[bool] = False
    """Whether it and its slope both are. A value may then be paired with itself."""

    @property
    def is_built_in(self) -> bool:
        return not isinstance(self.kernel, FunctionKernel)

    def __call__(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """g / C."""
        return self.kernel(a, b)

    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """The derivative in the first argument, in JAX. At a tie it is g(1, 1) / 2."""
        a, b = jnp.broadcast_arrays(a, b)
        return jax.jvp(lambda a: self(a, b), (a,), (jnp.ones_like(a),))[1]

    def slope_two(
        self,
        a: Float[Array, "*#shape"],
        b: Float[Array, "*#shape"],
        c: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        """The sum of the slopes for two partners."""
        return self.slope(a, b) + self.slope(a, c)

    def of_two(
        self,
        a: Float[Array, "*#shape"],
        b: Float[Array, "*#shape"],
        c: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        """The sum of the kernel for two partners, in JAX."""
        return self(a, b) + self(a, c)


def pair_form(kernel: Kernel) -> PairForm:
    if isinstance(kernel, SmoothKernel):
        return _SMOOTH_FORMS.get(kernel.function, PairForm)(kernel)
    if isinstance(kernel, GiniKernel):
        return _Gini(kernel)
    if isinstance(kernel, SpacingKernel):
        return _Spacing(kernel)
    return _Cheap(kernel) if isinstance(kernel, ThresholdKernel) else PairForm(kernel)


class _Cheap(PairForm):
    is_cheap = True


class _Spacing(_Cheap):
    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """The kernel is c₀ min(a, b) + c₁ |a - b|."""
        level = self.kernel.coefficients[0]
        top = self.kernel.coefficients[1]
        return jnp.where(a > b, top, jnp.where(a < b, level - top, level / 2))


@jax.custom_jvp
def _distance(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """|a - b|, with a slope of zero at ties."""
    return jnp.abs(a - b)


_distance.defjvp(
    lambda x, moved: (_distance(*x), jnp.sign(x[0] - x[1]) * (moved[0] - moved[1]))
)


class _Gini(_Cheap):
    is_zero_at_ties = True

    def __call__(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        return _distance(a, b)

    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        return jnp.where(a == b, 0, jnp.copysign(cast_like(1, a), a - b))


@jax.custom_jvp
def _two_scv(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"], c: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """Over one denominator, since division is the bottleneck.

    The nudge is far below the data's rounding.
    """
    # Its square is still a normal float, so three zeros give no 0 / 0.
    nudged = a + (1e-90 if is_double(a) else 1e-18)
    numerator = (a - b) ** 2 * (nudged + c) + (a - c) ** 2 * (nudged + b)
    return numerator / ((nudged + b) * (nudged + c))


@_two_scv.defjvp
def _two_scv_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    return jax.jvp(lambda a, b, c: scv(a, b) + scv(a, c), primals, tangents)


def _scv_slope(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """With q = (a - b) / (a + b), the slope of (a - b) q in a is 2q - q²."""
    q = quotient(a - b, a + b)
    # As a square, since XLA would not fuse a quotient that is used twice.
    return 1 - (1 - q) ** 2


@jax.custom_jvp
def _two_scv_slopes(
    a: Float[Array, "*#shape"], b: Float[Array, "*#shape"], c: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The slopes for partners b and c over one denominator, since division is slow.

    With r = b / a, a slope is 1 - 4 (r / (1 + r))². Ratios keep the fourth powers below
    in range however small the values are, and every partner shares the reciprocal.
    """
    tiny = float(np.finfo(a.dtype).tiny)  # so that two zeros are a tie, of ratio 1
    reciprocal = 1 / (a + tiny)
    # Past this ratio the slope is -3, to rounding. Its fourth power is still finite.
    largest = 1e30 if is_double(a) else 1e8

    def ratio_to(partner: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        ratio = (partner + tiny) * reciprocal
        return jnp.where(ratio < largest, ratio, largest)

    r = ratio_to(b)
    s = ratio_to(c)
    numerator = (r * (1 + s)) ** 2 + (s * (1 + r)) ** 2
    denominator = ((1 + r) * (1 + s)) ** 2
    return 2 - 4 * numerator / denominator


@_two_scv_slopes.defjvp
def _two_scv_slopes_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Float[Array, "*#shape"], Float[Array, "*#shape"]]:
    """Second derivatives come from the plain slopes, which have no cut-off."""
    return jax.jvp(
        lambda a, b, c: _scv_slope(a, b) + _scv_slope(a, c), primals, tangents
    )


class _SCV(_Cheap):
    is_zero_at_ties = True

    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        return _scv_slope(a, b)

    def slope_two(
        self,
        a: Float[Array, "*#shape"],
        b: Float[Array, "*#shape"],
        c: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        return _two_scv_slopes(a, b, c)

    def of_two(
        self,
        a: Float[Array, "*#shape"],
        b: Float[Array, "*#shape"],
        c: Float[Array, "*#shape"],
    ) -> Float[Array, "*#shape"]:
        return _two_scv(a, b, c)


class _Product(PairForm):
    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """4 (b / (a + b))²."""
        return 4 * quotient(b, a + b) ** 2


class _Shannon(PairForm):
    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """-log₂ s, where s = a / (a + b)."""
        share = quotient(a, a + b)
        # At zero this is the slope of the kernel's formula, with its tiny share.
        slope = (share == 0).astype(share.dtype) - log(or_tiny(share))
        return jnp.where(b > 0, slope, 0) / math.log(2)


def _lowered_log_power(
    t: Float[Array, "*#shape"], exponent: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The log of t^(exponent - 1). Where that is infinite, t is a tiny share."""
    return log_power(namespace(t).where(exponent <= 1, or_tiny(t), t), exponent - 1)


class _Power(PairForm):
    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """(s^(p - 1) (p + (1 - p) s) + (1 - p) (1 - s)^p) / C, with s as above."""
        p, bound = self.kernel.parameters
        share = quotient(a, a + b)
        # Two zeros are a tie, where nothing is steep.
        is_pair_of_zeros = (a + b == 0) & (p < 1)
        own = jnp.where(is_pair_of_zeros, 0, jnp.exp(_lowered_log_power(share, p)))
        other = jnp.exp(log_power(quotient(b, a + b), p))
        return (own * (p + (1 - p) * share) + (1 - p) * other) * (1 / bound)


class _Asymmetric(PairForm):
    def slope(
        self, a: Float[Array, "*#shape"], b: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """s^(θ - 1) (1 - s)^β (θ + (1 - θ - β) s) / C, averaged over both ways
        round."""
        theta, beta, log_bound = self.kernel.parameters
        share = quotient(a, a + b)
        rest = quotient(b, a + b)

        def one_way(
            own: Float[Array, "*#shape"], other: Float[Array, "*#shape"]
        ) -> Float[Array, "*#shape"]:
            logs = _lowered_log_power(share, own) + log_power(rest, other) - log_bound
            return jnp.exp(logs) * (own + (1 - theta - beta) * share)

        return (one_way(theta, beta) + one_way(beta, theta)) / 2


_SMOOTH_FORMS: dict[Callable[..., Array], type[PairForm]] = {
    scv: _SCV,
    product: _Product,
    shannon: _Shannon,
    power: _Power,
    asymmetric: _Asymmetric,
}
