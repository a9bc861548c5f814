"""Order-statistic kernels under a population, as integrals over the spacings between
order statistics."""

import math

import numpy as np

from npri_jax._numerics.backend import Array, like, namespace
from npri_jax._numerics.bernstein import draw_average
from npri_jax._numerics.quadrature import Panels, refine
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


def _grid(law: Law, m: int) -> tuple[Array, Panels, Array, Array]:
    edges = law.edges(112 * math.ceil(math.sqrt(m / 50)))
    panels = Panels.between(refine(edges, like(LADDER, edges)))
    return edges[0], panels, *law.tails(panels)


def spacing_value(coefficients: Array, law: Law) -> Array:
    xp = namespace(coefficients)
    m = len(coefficients) - 1
    start, panels, lower, log_upper = _grid(law, m)
    # coefficients[m] is zero, so a factor P(X > x) comes out, to be joined with x in
    # logs.
    reduced = coefficients[:-1] * like(m / (m - np.arange(m)), coefficients)
    integrand = draw_average(reduced, lower, xp.exp(log_upper)) * xp.exp(
        log_upper + panels.nodes
    )
    return (panels.integral(integrand) + coefficients[0] * xp.exp(start)) / m


def spacing_components(
    coefficients: Array, value: Array, law: Law, count: int
) -> Array:
    """δ_1 .. δ_count, from δ_c m² = 2 ∬_{s<t} b_c(s) b_c(t) (F(s) (1 - F(t)))^c ds dt.

    b_c is the binomial average of the c-th differences of the centred coefficients.
    """
    xp = namespace(coefficients)
    m = len(coefficients) - 1
    _, panels, lower, log_upper = _grid(law, 4 * m)
    y = panels.nodes
    upper = xp.exp(log_upper)
    capped_x = xp.where(y < _CAP, xp.exp(xp.minimum(y, _CAP)), 0)
    components = []
    for c in range(1, count + 1):
        coefficients = xp.diff(coefficients)
        b = draw_average(coefficients + value if c == 1 else coefficients, lower, upper)
        inner = panels.integral_up_to(b * lower**c * capped_x) * xp.exp(
            -xp.clip(y, 0, _CAP)
        )
        components.append(
            2
            * panels.integral(b * inner * xp.exp(c * log_upper + y + xp.maximum(y, 0)))
        )
    return xp.stack(components) / m**2
