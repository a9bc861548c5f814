"""Trying a user's function of values and masses, to learn what kind of index it is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import host_scope, require_xla
from npri_jax._base.errors import InputError
from npri_jax._stored import stored

_LENGTH = 2048
"""Of every sample here, so that one compilation serves all the trials."""
_ROWS = 32
"""Samples in each call, for the same reason."""
_SCALES = 3.7 * 10.0 ** np.arange(-32, 32)
"""A sample spans over two powers of ten, so one of these puts it across any line."""
_TOLERANCE = 1e-6
"""Relative."""
_GUARD = 1e-9
"""The largest constant that may guard against 0 / 0, beside values of about 1."""
_ERRATIC = 0.2
"""A gradient is erratic if it misses this fraction of how the function changes."""


@stored
class Traits(NamedTuple):
    """What the probe found. The defaults are for a function that it cannot try."""

    jumps: bool = False
    """Whether it reads a quantile or a threshold, which its gradient does not show."""
    reads_rows: bool | None = None
    """Whether it tells two tied rows from one row that has the mass of both."""
    moments: tuple[float, float] = (0.0, 1.0)
    """The least and the greatest power of X that it responds to."""


class _Trials:
    """The function on a skewed sample, and on variants of that sample."""

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        rng = np.random.default_rng(0)
        self.x = np.sort(rng.lognormal(0, 0.8, _LENGTH))
        self.masses = rng.uniform(0.5, 1.5, _LENGTH)
        self._compiled = jax.jit(jax.vmap(jax.value_and_grad(function, argnums=1)))
        self.value = self.value_at(self.x, self.masses)

    def at(
        self,
        x: Float[np.ndarray, "... length"],
        masses: Float[np.ndarray, "... length"],
    ) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows length"]]:
        """Values and gradients for `_ROWS` rows. A vector serves them all."""
        masses = masses / masses.sum(-1, keepdims=True)
        rows = [np.broadcast_to(a, (_ROWS, _LENGTH)) for a in (x, masses)]
        values, slopes = self._compiled(*rows)
        return np.asarray(values), np.asarray(slopes)

    def value_at(
        self, x: Float[np.ndarray, " length"], masses: Float[np.ndarray, " length"]
    ) -> float:
        return float(self.at(x, masses)[0][0])


def _agree(a: float, b: float, tolerance: float = _TOLERANCE) -> bool:
    return math.isclose(a, b, rel_tol=tolerance, abs_tol=1e-3 * tolerance)


def _require_finite(value: float, where: str, advice: str = "") -> None:
    if not math.isfinite(value):
        raise InputError(
            f"The function must be finite, but {where} it is {value}.{advice}"
        )


def _at_scales(trials: _Trials) -> Float[np.ndarray, " scales"]:
    """Its values. One that is lost, as its powers leave the floats' range far from a
    scale of 1, says nothing of the scale, and is replaced by the unscaled value."""
    blocks = _SCALES.reshape(-1, _ROWS, 1)
    found = [trials.at(scales * trials.x, trials.masses)[0] for scales in blocks]
    values = np.concatenate(found)
    is_lost = ~np.isfinite(values) & (abs(np.log10(_SCALES)) > 4)
    # A power loses digits a step or two before it fails.
    near_a_loss = np.convolve(is_lost, np.ones(5), "same") > 0
    is_excused = is_lost | (near_a_loss & (abs(np.log10(_SCALES)) > 12))
    return np.where(is_excused, trials.value, values)


def _require_no_scale(trials: _Trials) -> None:
    # A guard against 0 / 0 counts for more as the values shrink. A function that is
    # the same on every sample has no such excuse: its line lies elsewhere.
    is_flat = trials.value_at(trials.x**2, trials.masses) == trials.value
    guard = 0 if is_flat else _GUARD
    values = _at_scales(trials)
    for place in np.argsort(abs(np.log(_SCALES))):
        factor, scaled = _SCALES[place], values[place]
        is_swamped = factor < 10 * guard
        tolerance = _TOLERANCE + guard / factor
        if not (is_swamped or _agree(scaled, trials.value, tolerance)):
            raise InputError(
                "The function must not depend on the scale of the values, but it goes "
                f"from {trials.value:.6g} to {scaled:.6g} when they are multiplied by "
                f"{factor:g}. Divide them by their mean, p @ x."
            )


def _require_no_absent(trials: _Trials) -> None:
    """Positions of mass zero must have no say, at either end or in between."""
    is_absent = np.arange(_LENGTH) % 4 == 0
    is_absent[:8] = is_absent[-8:] = True
    masses = np.where(is_absent, 0, trials.masses)
    value = trials.value_at(trials.x, masses)
    advice = " Guard each divisor, as in a / jnp.where(b > 0, b, 1)."
    _require_finite(
        value, "where some masses are zero, also the first and last,", advice
    )
    # The same observations in other places: all the absent ones are now in the middle.
    present = np.flatnonzero(~is_absent)
    middle = len(present) // 2
    places = np.insert(present, middle, np.full(is_absent.sum(), present[middle]))
    moved_masses = np.insert(masses[present], middle, np.zeros(is_absent.sum()))
    moved = trials.value_at(trials.x[places], moved_masses)
    if not _agree(value, moved):
        raise InputError(
            "The function must ignore positions of mass zero, but moving those takes "
            f"it from {value:.6g} to {moved:.6g}. Weigh every term by p: a mean is p "
            "@ x, and a rank is a running sum of p."
        )


def _require_range(trials: _Trials, bounds: tuple[float, float]) -> None:
    """From nearly equal samples to very unequal ones."""
    powers = np.geomspace(0.05, 3, _ROWS)[:, None]
    for value in trials.at(trials.x**powers, trials.masses)[0]:
        _require_finite(value, "on a sample of positive values")
        if not bounds[0] - 1e-9 <= value <= bounds[1] + 1e-9:
            raise InputError(
                f"The function must stay within its range {bounds}, but on one sample "
                f"it is {value:.6g}."
            )


def _along(
    trials: _Trials,
    direction: Float[np.ndarray, " length"],
    tilts: Float[np.ndarray, " rows"],
) -> tuple[Float[np.ndarray, " rows-1"], Float[np.ndarray, " rows-1"]]:
    """The change over each step of the masses, and what the gradient misses of it."""
    masses = trials.masses * np.exp(tilts[:, None] * direction)
    masses /= masses.sum(-1, keepdims=True)
    values, slopes = trials.at(trials.x, masses)
    changes = np.diff(values)
    predicted = ((slopes[1:] + slopes[:-1]) / 2 * np.diff(masses, axis=0)).sum(-1)
    return abs(changes), abs(changes - predicted)


def _misses_change(trials: _Trials, direction: Float[np.ndarray, " length"]) -> bool:
    """Whether the gradient fails to predict finite steps of the masses.

    Each step moves every quantile past a few observations. An interpolated quantile
    then has another slope between each two of them. Any other quantile has jumps, and
    these stay as large when the step that holds one is made ever shorter, whereas what
    a kink or a curve leaves unexplained shrinks with the step.
    """
    rounding = 1e-8 * max(abs(trials.value), 1e-3)
    tilts = np.linspace(-0.3, 0.3, _ROWS)
    changes, missed = _along(trials, direction, tilts)
    if missed.sum() > _ERRATIC * changes.sum() + rounding:
        return True
    for _ in range(4):
        worst = np.argmax(missed)
        tilts = np.linspace(tilts[worst], tilts[worst + 1], _ROWS)
        changes, missed = _along(trials, direction, tilts)
    return bool(missed.max() > rounding)


def _reads_an_end(trials: _Trials) -> bool:
    """Whether it jumps as the mass of the least or the greatest value reaches zero."""
    masses = np.tile(trials.masses, (_ROWS, 1))
    masses[0, [0, -1]] = 0
    masses[1, [0, -1]] = 1e-9
    gone, faint = trials.at(trials.x, masses)[0][:2]
    return math.isfinite(faint) and not _agree(gone, faint, 1e-3)


def _jumps(trials: _Trials) -> bool:
    ranks = np.linspace(-1, 1, _LENGTH)
    directions = ranks, 2 * ranks**2
    return _reads_an_end(trials) or any(_misses_change(trials, d) for d in directions)


def _reads_rows(trials: _Trials) -> bool:
    tied = trials.x[::2].repeat(2)
    merged = np.zeros(_LENGTH)
    merged[::2] = trials.masses.reshape(-1, 2).sum(1)
    apart = trials.value_at(tied, trials.masses)
    return not _agree(apart, trials.value_at(tied, merged), 1e-10)


def _growth(trials: _Trials, end: int) -> float:
    """The power of a far value at this end, 0 or -1, that its influence grows as."""
    distances = np.array([1e20, 1e30]) ** (1 if end else -1)
    x = np.tile(trials.x, (_ROWS, 1))
    x[:2, end] = distances
    masses = trials.masses.copy()
    masses[end] = 1e-300  # so that the rest of the index stays as it is
    slopes = trials.at(x, masses)[1][:2]
    near, far = abs(slopes[:, end] - slopes[:, _LENGTH // 2])
    power = np.log(far / near) / np.log(distances[1] / distances[0])
    # Rounding towards zero takes off what a logarithm adds, as in x log x.
    return float(np.trunc(power * 20 * (1 + 1e-9)) / 20) if np.isfinite(power) else 0.0


def probe_function(
    function: Callable[[Array, Array], Array],
    bounds: tuple[float, float],
    takes_zeros: bool,
) -> Traits:
    """The first rule that it breaks is an error."""
    require_xla()
    with host_scope():
        trials = _Trials(function)
        _require_finite(trials.value, "on a sample of positive values")
        _require_no_scale(trials)
        _require_no_absent(trials)
        _require_range(trials, bounds)
        if takes_zeros:
            with_zeros = np.where(np.arange(_LENGTH) < 8, 0, trials.x)
            value = trials.value_at(with_zeros, trials.masses)
            _require_finite(value, "with takes_zeros=True, on a sample with zeros,")
        moments = min(0.0, _growth(trials, 0)), max(0.0, _growth(trials, -1))
        return Traits(_jumps(trials), _reads_rows(trials), moments)
