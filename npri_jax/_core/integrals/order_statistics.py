"""Order-statistic kernels under a population.

As in `_core/sums/order_statistics.py`, a point x counts `coefficients[j]` times if j of
the tuple's m members lie below it. Under a law with the distribution function F, j is
binomial with the chance F(x). So the kernel's mean is one integral over x, whatever m
is.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.numerics.bernstein import draw_average
from npri_jax._base.numerics.quadrature import Panels, refine
from npri_jax._populations import Law

_CAP = 40.0
"""Past this log(x / mean), a running integral is proportional to x to within
rounding."""

LADDER = np.linspace(-_CAP, _CAP, 33)
"""Cuts that keep powers of x resolved where the density alone would allow wide
panels."""

MAX_COMPONENTS = 64
"""High differences of the coefficients cancel: past this m the last components would
lose their digits."""


def _grid(
    law: Law, m: int
) -> tuple[
    Float[Array, ""], Panels, Float[Array, "panel node"], Float[Array, "panel node"]
]:
    """The first edge, the panels, and F and log(1 - F) at their nodes."""
    # A binomial's probabilities change over a range of F that narrows as 1 / √m.
    edges = law.edges(112 * math.ceil(math.sqrt(m / 50)))
    panels = Panels.between(refine(edges, cast_like(LADDER, edges)))
    lower, log_upper = law.tails(panels)
    return edges[0], panels, lower, log_upper


def spacing_value(
    coefficients: Float[Array, " outcomes"], law: Law
) -> Float[Array, ""]:
    """The index: ∫ E coefficients[J] dx / m."""
    xp = namespace(coefficients)
    m = len(coefficients) - 1
    first_edge, panels, lower, log_upper = _grid(law, m)
    # coefficients[m] is zero, so a factor 1 - F comes out of the binomial average. It
    # joins dx = x dy in logs, where a heavy tail cannot overflow.
    reduced = coefficients[:-1] * cast_like(m / (m - np.arange(m)), coefficients)
    reduced_average = draw_average(reduced, lower, xp.exp(log_upper))
    integrand = reduced_average * xp.exp(log_upper + panels.nodes)
    # Below the first edge F is 0, and so is J.
    below_first_edge = coefficients[0] * xp.exp(first_edge)
    return (panels.integral(integrand) + below_first_edge) / m


def spacing_components(
    coefficients: Float[Array, " outcomes"],
    value: Float[Array, ""],
    law: Law,
    count: int,
) -> Float[Array, " count"]:
    """δ_1 to δ_count, for an index of this `value`.

    δ_c m² = 2 ∬ b_c(s) b_c(t) (F(s) (1 - F(t)))^c ds dt over s < t, where b_c is the
    binomial average of the c-th differences of the centred coefficients.
    """
    xp = namespace(coefficients)
    m = len(coefficients) - 1
    # A product of two averages and a power of F needs a finer grid than one average.
    _, panels, lower, log_upper = _grid(law, 4 * m)
    y = panels.nodes
    upper = xp.exp(log_upper)
    capped_x = xp.where(y < _CAP, xp.exp(xp.minimum(y, _CAP)), 0)

    differences = coefficients
    components = []
    for c in range(1, count + 1):
        differences = xp.diff(differences)
        # Centring subtracts value × (m - j), which changes only the first differences.
        centred = differences + value if c == 1 else differences
        b = draw_average(centred, lower, upper)
        # The integral over s is divided by max(t, 1), which returns in logs below.
        over_s = panels.integral_up_to(b * lower**c * capped_x)
        scaled_over_s = over_s * xp.exp(-xp.clip(y, 0, _CAP))
        weight_of_t = xp.exp(c * log_upper + y + xp.maximum(y, 0))
        components.append(2 * panels.integral(b * scaled_over_s * weight_of_t))
    return xp.stack(components) / m**2
