"""Trying a user's kernel on many points, to catch one that defines no index."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import host_scope, require_xla
from npri_jax._base.errors import InputError

_POINTS = 2**14
_FACTORS = (3.7, 1e-3, 1e7)
"""Homogeneity is tried at these scales. None is a power of two, which would be
exact."""
_ROUND_POINTS = 32
"""The first points are small whole numbers, so that a message can show a simple one."""


class KernelTraits(NamedTuple):
    """What the probe found. The defaults are safe for a kernel that it cannot try."""

    symmetric: bool = False
    steep: bool = True
    """Whether a tiny argument is no stand-in for zero, as in x^0.01."""


def probe_points(m: int) -> Float[np.ndarray, "m points"]:
    """Positive points: round ones, and then ever more unequal ones."""
    rng = np.random.default_rng(0)
    ones = np.ones((m, 1))
    ascending = np.arange(1.0, m + 1)[:, None]
    ones_and_twos = rng.integers(1, 3, (m, _ROUND_POINTS - 2)).astype(float)
    sigmas = np.geomspace(0.01, 12, _POINTS - _ROUND_POINTS)
    logs = rng.standard_normal((m, len(sigmas))) * sigmas
    lognormal = np.exp(np.clip(logs, -25, 25))
    return np.hstack([ones, ascending, ones_and_twos, lognormal])


def _show(point: Float[np.ndarray, " m"]) -> str:
    return f"g({', '.join(f'{value:.6g}' for value in point)})"


def _variants(x: Float[np.ndarray, "m points"]) -> list[Float[np.ndarray, "m points"]]:
    """The points; scaled; swapped; cycled; with some zeros; and with tiny values
    there."""
    # A swap and a cycle generate every permutation.
    swapped = x[[1, 0, *range(2, len(x))]]
    cycled = np.roll(x, 1, axis=0)
    up_to_one = x / x.max(0)
    is_zeroed = (np.random.default_rng(1).random(x.shape) < 0.5) & (up_to_one < 1)
    return [
        x,
        *(factor * x for factor in _FACTORS),
        swapped,
        cycled,
        np.where(is_zeroed, 0, up_to_one),
        np.where(is_zeroed, 1e-18, up_to_one),
    ]


def _require_an_index(
    x: Float[np.ndarray, "m points"],
    value: Float[np.ndarray, " points"],
    scaled: list[Float[np.ndarray, " points"]],
    bound: float,
    precision: float,
) -> None:
    """The first point that breaks a rule is an error."""
    slack = precision * bound * x.sum(0)

    def require(
        holds: Bool[np.ndarray, " points"], rule: str, detail: str = ""
    ) -> None:
        if not holds.all():
            i = int(np.argmin(holds))
            raise InputError(
                f"The kernel must {rule}, but {_show(x[:, i])} = "
                f"{value[i]:.6g}{detail}."
            )

    require(np.isfinite(value), "be finite for positive arguments")
    require(value >= -slack, "not be negative")

    for factor, at_scale in zip(_FACTORS, scaled, strict=True):
        holds = abs(at_scale / factor - value) <= slack + precision * value
        holds |= (factor > 1e3) & ~np.isfinite(at_scale)  # a high power may overflow
        i = int(np.argmin(holds))
        detail = (
            f" and {_show(factor * x[:, i])} = {at_scale[i]:.6g}, not "
            f"{factor * value[i]:.6g}"
        )
        require(holds, "be homogeneous of degree one, g(λx) = λ g(x)", detail)

    ceiling = bound * x.sum(0)
    holds = value <= ceiling + slack
    advice = f"The bound must be at least {(value / x.sum(0)).max():.6g}"
    detail = f" passes {ceiling[np.argmin(holds)]:.6g}. {advice}"
    require(holds, "stay within bound × Σx", detail)


def probe(kernel: Callable[..., Array], m: int, bound: float) -> KernelTraits:
    """Refuses a kernel that defines no index."""
    require_xla()
    x = probe_points(m)
    variants = _variants(x)
    with host_scope():
        # One call takes them all, so that the kernel is compiled once.
        results = np.asarray(jax.jit(kernel)(*np.concatenate(variants, axis=1)))
        by_variant = results.astype(float).reshape(len(variants), -1)
        value, *scaled, swapped, cycled, at_zero, near_zero = by_variant
        precision = 1e-5 if results.dtype == np.float32 else 1e-9
        _require_an_index(x, value, scaled, bound, precision)

        asymmetry = np.maximum(abs(swapped - value), abs(cycled - value))
        rounding = 4e-15 * (bound * x.sum(0))
        # The root of 1e-18 is 1e-9, so a kernel is steep if it is steeper than a root.
        jumps_at_zero = abs(at_zero - near_zero) > 2e-9 * bound
        return KernelTraits(
            symmetric=bool((asymmetry <= rounding).all()),
            steep=bool(jumps_at_zero.any()),
        )
