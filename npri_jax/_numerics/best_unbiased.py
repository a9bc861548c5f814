"""The minimum-variance unbiased estimator of a function I of the gamma shape.

T = n × the log gap is complete and sufficient for the shape, with density ∝ exp(-α T)
h(T), where h has the Laplace transform M = exp Λ of `log_gap`. So the estimator is ∫
I(a) M(a) exp(a T) da / ∫ M(a) exp(a T) da. Each integral is taken by the trapezoidal
rule along a parabola, a = apex × (1 + i v)², that passes near its own saddle point.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from npri_jax._numerics.backend import (
    STATIC,
    Array,
    Real,
    Tree,
    frozen,
    is_double,
    like,
    namespace,
    on_host,
)
from npri_jax._numerics.quadrature import gauss_rule
from npri_jax._numerics.special import (
    gamma_shape,
    log_minus_digamma,
    stirling_remainder,
)

_FLOAT32_SIZE = 100
"""Past this n, float32 rounding in n ω(a) outweighs that of integrating its
derivative."""


class GammaForm(Tree):
    """I(a) = offset + exp(-delay × a) × function(a), which is analytic but on the
    negative real axis."""

    function: Callable[[Array], Array]
    """A pytree."""
    offset: Real = 0.0
    delay: Array | None = None
    pole: Array | None = None
    """Its order at zero."""
    oscillates: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether it behaves as exp(-1 / a) near zero."""


class _Contour:
    """The weights of M(a) exp(a T) da, relative to its value at the saddle point."""

    def __init__(
        self, gap: Array, n: Array, saddle: Array, apex: Array, nodes: int
    ) -> None:
        xp = namespace(gap, n)
        ratio = apex / saddle
        step = 6.2 / (nodes * xp.sqrt(frozen(n * gap * apex)))
        v = step * like(np.arange(nodes), gap)
        change = ratio * (2j * v - v * v) + (ratio - 1)
        self.points = saddle * (1 + change)
        remainders = stirling_remainder(self.points) - stirling_remainder(saddle)
        rest = stirling_remainder(n * self.points) - stirling_remainder(n * saddle)
        logs = xp.log(ratio) + xp.log1p(v * v) + 2j * xp.arctan(v)
        exponent = n * (gap * saddle * change + remainders) - rest - (n - 1) / 2 * logs
        if not is_double(gap):
            places, weights, _ = (like(a, gap) for a in gauss_rule(5))
            b = saddle[..., None] * (1 + change[..., None] * places)
            slopes = (
                gap[..., None]
                - log_minus_digamma(b)[0]
                + log_minus_digamma(n[..., None] * b)[0]
            )
            exponent = xp.where(
                n > _FLOAT32_SIZE,
                n * saddle * change * (slopes * weights).sum(-1),
                exponent,
            )
        self.exponent = exponent
        self.measure = (
            (1 + 1j * v) * (ratio * step) * like(np.sign(np.arange(nodes)) + 1, gap)
        )

    def integral(
        self, values: Array | float, shift: Array | float = 0.0
    ) -> tuple[Array, Array]:
        """With a bound on its error: from rounding, from the last node, and from a rule
        of twice the step."""
        xp = namespace(self.exponent)
        terms = xp.exp(self.exponent - shift) * values * self.measure
        total = terms.real.sum(-1)
        size = xp.abs(frozen(terms))
        coarse = xp.abs(frozen(2 * terms.real[..., ::2].sum(-1) - total))
        rounding = 4 * float(np.finfo(total.dtype).eps) * size.sum(-1)
        return total, rounding + size[..., -1] + coarse * xp.minimum(
            1, 10 * (coarse / size.sum(-1).clip(1e-30)) ** 0.5
        )


def best_unbiased(form: GammaForm, gap: Array, n: Array) -> Array:
    """Elementwise, for positive gaps. NaN where the error could pass 1e-9, or 1e-3 in
    float32."""
    xp = namespace(gap, n, form.delay)
    nodes = 224 if form.oscillates else 64
    gap, n = xp.asarray(gap)[..., None], xp.asarray(like(n, gap))[..., None]
    saddle = frozen(gamma_shape(gap, n))
    below = above = _Contour(gap, n, saddle, saddle, nodes)
    apex = saddle
    left = gap
    is_reached = gap > 0
    if form.delay is not None:
        is_reached = gap > form.delay / n
        left = xp.where(is_reached, gap - form.delay / n, gap)
        apex = gamma_shape(left, n)
    if form.pole is not None:
        apex = apex * (1 + form.pole / (n - 1))
    if form.oscillates:
        apex = xp.maximum(apex, 0.3 / xp.sqrt(n * gap))
    # On the same nodes, the rounding in n ω(a) cancels between the two integrals.
    apex = frozen(xp.where(abs(apex / saddle - 1) * xp.sqrt(n) < 0.3, saddle, apex))
    if form.delay is not None or (
        apex is not saddle and not (on_host(apex) and (apex == saddle).all())
    ):
        above = _Contour(left, n, saddle, apex, nodes)
    whole = below.integral(1.0)[0]
    part, error = above.integral(form.function(above.points), n * (gap - left) * saddle)
    value = form.offset + part / whole
    is_sure = error <= (1e-9 if is_double(gap) else 1e-3) * whole * xp.maximum(
        xp.abs(value), 0.1
    )
    value = xp.where(is_sure, value, np.nan)
    return xp.where(is_reached[..., 0], value, form.offset)
