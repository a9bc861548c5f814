"""Trying a user's kernel on many points, to catch one that defines no index."""

from collections.abc import Callable

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import Array
from npri_jax._numerics.scopes import host_scope, require_xla

_POINTS = 2**14
_FACTORS = (3.7, 1e-3)


def probe_points(m: int) -> np.ndarray:
    """Positive points of shape (m, count): round ones, then ever more unequal ones."""
    rng = np.random.default_rng(0)
    spread = np.geomspace(0.01, 12, _POINTS - 32)
    round_ones = [
        np.ones((m, 1)),
        np.arange(1.0, m + 1)[:, None],
        rng.integers(1, 3, (m, 30)).astype(float),
    ]
    return np.hstack(
        [
            *round_ones,
            np.exp(np.clip(rng.standard_normal((m, len(spread))) * spread, -25, 25)),
        ]
    )


def _show(point: np.ndarray) -> str:
    return f"g({', '.join(f'{value:.6g}' for value in point)})"


def probe(kernel: Callable[..., Array], m: int, bound: float) -> tuple[bool, bool]:
    """Whether it is symmetric, and whether steep at zero. The first point that breaks a
    rule is an error."""
    require_xla()
    x = probe_points(m)
    unit = x / x.max(0)
    zeroed = (np.random.default_rng(1).random(x.shape) < 0.5) & (unit < 1)
    variants = [
        x,
        *(factor * x for factor in _FACTORS),
        x[[1, 0, *range(2, m)]],  # a swap and a cycle generate every permutation
        np.roll(x, 1, axis=0),
        np.where(zeroed, 0, unit),
        np.where(zeroed, 1e-18, unit),
    ]
    with host_scope():
        result = np.asarray(jax.jit(kernel)(*np.concatenate(variants, axis=1)))
        value, *scaled, swapped, cycled, at_zero, near_zero = result.astype(
            float
        ).reshape(len(variants), -1)
        precision = 1e-5 if result.dtype == np.float32 else 1e-9
        slack = precision * bound * x.sum(0)

        def require(holds: np.ndarray, rule: str, detail: str = "") -> None:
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
            i = int(np.argmin(holds))
            detail = (
                f" and {_show(factor * x[:, i])} = {at_scale[i]:.6g}, not "
                f"{factor * value[i]:.6g}"
            )
            require(holds, "be homogeneous of degree one, g(λx) = λ g(x)", detail)
        ceiling = bound * x.sum(0)
        advice = f"The bound must be at least {(value / x.sum(0)).max():.6g}"
        holds = value <= ceiling + slack
        require(
            holds,
            "stay within bound × Σx",
            f" passes {ceiling[np.argmin(holds)]:.6g}. {advice}",
        )
        asymmetry = np.maximum(abs(swapped - value), abs(cycled - value))
        return bool((asymmetry <= 4e-15 * ceiling).all()), bool(
            (abs(at_zero - near_zero) > 2e-9 * bound).any()
        )
