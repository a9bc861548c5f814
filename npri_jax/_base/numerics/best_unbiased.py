"""The minimum-variance unbiased estimator of a function I of the gamma shape α.

The log gap of a sample is log(mean x) - mean(log x). T = n × gap is complete and
sufficient for the shape. Its density is proportional to exp(-α T) h(T), where h has the
Laplace transform M = exp Λ that `log_gap` describes. So the estimator is a ratio of two
inverse transforms:

    ∫ I(a) M(a) exp(a T) da / ∫ M(a) exp(a T) da.

Each is taken by the trapezoidal rule along a parabola in the complex plane, a = apex ×
(1 + i v)². With its apex near the integrand's saddle point, the integrand falls like a
normal density in v, and the rule converges geometrically.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Inexact, Num

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    is_double,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.numerics.quadrature import gauss_rule
from npri_jax._base.numerics.special import (
    gamma_shape,
    log_minus_digamma,
    stirling_remainder,
)

_FLOAT32_SIZE = 100
"""Past this n, float32 rounding in n ω(a) outweighs that of integrating its
derivative."""


_REACH = 6.2
"""The last node lies where the integrand has fallen by exp(-6.2²), or 2e-17."""
_NODES = 64
_NODES_IF_OSCILLATING = 224


class GammaForm(Tree):
    """An index of the shape: I(a) = offset + exp(-delay × a) × function(a).

    The fields say how I behaves, so that the contour can be placed to suit it.
    """

    function: Callable[[Array], Array]
    """A pytree. It takes complex a, and is analytic but on the negative real axis."""
    offset: Real = 0.0
    delay: Float[Array, "..."] | None = None
    pole: Float[Array, "..."] | None = None
    """The order of the function's pole at zero, if it has one."""
    oscillates: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether it behaves as exp(-1 / a) near zero."""


class _Contour:
    """The nodes of a parabola, and M(a) exp(a T) da at them.

    That is relative to its value at the saddle point, and so cannot overflow. The last
    axis is over the nodes. They have v ≥ 0, as the other half is their conjugate.
    """

    def __init__(
        self,
        gap: Float[Array, "*#batch 1"],
        n: Float[Array, "*#batch 1"],
        saddle: Float[Array, "*#batch 1"],
        apex: Float[Array, "*#batch 1"],
        nodes: int,
    ) -> None:
        xp = namespace(gap, n)
        ratio = apex / saddle
        # The integrand falls about as exp(-T × apex × v²).
        step = _REACH / (nodes * xp.sqrt(stop_gradient(n * gap * apex)))
        v = step * cast_like(np.arange(nodes), gap)

        # a / saddle - 1 and log(a / saddle), written so that nothing cancels at small
        # v.
        change = ratio * (2j * v - v * v) + (ratio - 1)
        log_ratio = xp.log(ratio) + xp.log1p(v * v) + 2j * xp.arctan(v)
        self.points = saddle * (1 + change)

        # The rise of a T + Λ(a) from the saddle point.
        of_one = stirling_remainder(self.points) - stirling_remainder(saddle)
        of_sum = stirling_remainder(n * self.points) - stirling_remainder(n * saddle)
        exponent = (
            n * (gap * saddle * change + of_one) - of_sum - (n - 1) / 2 * log_ratio
        )
        if not is_double(gap):
            integrated = _rise_from_slopes(gap, n, saddle, change)
            exponent = xp.where(n > _FLOAT32_SIZE, integrated, exponent)
        self.exponent = exponent

        # Every node but the first stands for its conjugate too.
        multiplicity = cast_like(np.sign(np.arange(nodes)) + 1, gap)
        self.measure = (1 + 1j * v) * (ratio * step) * multiplicity

    def integral(
        self,
        values: Inexact[Array, "*#batch nodes"] | float,
        shift: Float[Array, "*#batch 1"] | float = 0.0,
    ) -> tuple[Float[Array, "*#batch"], Float[Array, "*#batch"]]:
        """The integral of values × exp(-shift), and an estimate of its error."""
        xp = namespace(self.exponent)
        terms = xp.exp(self.exponent - shift) * values * self.measure
        total = terms.real.sum(-1)

        sizes = xp.abs(stop_gradient(terms))
        total_size = sizes.sum(-1)
        from_rounding = 4 * float(np.finfo(total.dtype).eps) * total_size
        from_truncation = sizes[..., -1]
        # The rule with every other node has an error that can be seen. Halving the step
        # about squares a relative error; the power 1.5 and the 10 leave a margin.
        coarse_total = 2 * terms.real[..., ::2].sum(-1)
        coarse_error = xp.abs(stop_gradient(coarse_total - total))
        gain = 10 * (coarse_error / total_size.clip(1e-30)) ** 0.5
        from_step = coarse_error * xp.minimum(1, gain)
        return total, from_rounding + from_truncation + from_step


def _rise_from_slopes(
    gap: Float[Array, "*#batch 1"],
    n: Float[Array, "*#batch 1"],
    saddle: Float[Array, "*#batch 1"],
    change: Inexact[Array, "*#batch nodes"],
) -> Inexact[Array, "*#batch nodes"]:
    """The rise of a T + Λ(a) from the saddle point, as the integral of its derivative.

    That is n × (gap - (log a - ψ(a)) + (log n a - ψ(n a))), where ψ is the digamma
    function. It is small near the saddle point, so n does not magnify its rounding.
    """
    places, weights, _ = (cast_like(part, gap) for part in gauss_rule(5))
    a = saddle[..., None] * (1 + change[..., None] * places)
    of_one, _ = log_minus_digamma(a)
    of_sum, _ = log_minus_digamma(n[..., None] * a)
    slopes = gap[..., None] - of_one + of_sum
    return n * saddle * change * (slopes * weights).sum(-1)


def best_unbiased(
    form: GammaForm, gap: Float[Array, "*#shape"], n: Num[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The estimate from each positive log gap.

    It is NaN where its error could pass 1e-9, or 1e-3 in float32.
    """
    xp = namespace(gap, n, form.delay)
    nodes = _NODES_IF_OSCILLATING if form.oscillates else _NODES
    gap = xp.asarray(gap)[..., None]
    n = xp.asarray(cast_like(n, gap))[..., None]
    saddle = stop_gradient(gamma_shape(gap, n))
    of_denominator = _Contour(gap, n, saddle, saddle, nodes)

    # The numerator has a saddle point of its own, as I(a) moves it.
    apex = saddle
    delayed_gap = gap
    is_reached = gap > 0
    if form.delay is not None:
        # exp(-delay × a) shifts T by the delay. Where T is less, the integral is 0.
        is_reached = gap > form.delay / n
        delayed_gap = xp.where(is_reached, gap - form.delay / n, gap)
        apex = gamma_shape(delayed_gap, n)
    if form.pole is not None:
        apex = apex * (1 + form.pole / (n - 1))
    if form.oscillates:
        # Keep away from zero, near which no step is fine enough.
        apex = xp.maximum(apex, 0.3 / xp.sqrt(n * gap))
    # An apex that has hardly moved goes back. On the same nodes, the rounding in n ω(a)
    # cancels between the two integrals.
    has_hardly_moved = abs(apex / saddle - 1) * xp.sqrt(n) < 0.3
    apex = stop_gradient(xp.where(has_hardly_moved, saddle, apex))

    is_same_contour = form.delay is None and on_host(apex) and (apex == saddle).all()
    if is_same_contour:
        of_numerator = of_denominator
    else:
        of_numerator = _Contour(delayed_gap, n, saddle, apex, nodes)

    denominator, _ = of_denominator.integral(1.0)
    delay_at_saddle = n * (gap - delayed_gap) * saddle
    numerator, error = of_numerator.integral(
        form.function(of_numerator.points), delay_at_saddle
    )
    value = form.offset + numerator / denominator

    tolerance = 1e-9 if is_double(gap) else 1e-3
    # The tolerance is relative, but for values below 0.1.
    is_sure = error <= tolerance * denominator * xp.maximum(xp.abs(value), 0.1)
    value = xp.where(is_sure, value, np.nan)
    return xp.where(is_reached[..., 0], value, form.offset)
