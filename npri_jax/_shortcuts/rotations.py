"""All pairs on a CPU without a gather: pair a sample with its rotations.

Arrays are laid out as (block, position, lane), with a sample in each lane. Each step is
then one vectorized loop, and the few positions that it reads at a time stay in the
nearest cache.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from npri_jax._numerics.arrays import add_up, pad_last
from npri_jax._numerics.backend import Array
from npri_jax._numerics.control import unfused
from npri_jax._numerics.scopes import via_xla
from npri_jax._run.thresholds import fused_rotations, padded_length, rotation_lanes
from npri_jax._shortcuts.pair_forms import Features, PairForm
from npri_jax._sums.combinations import MAX_EVALUATIONS, tuple_count
from npri_jax._sums.pairs import on_diagonal

Shift = int | Array


def _rotated(doubled: Array, shift: Shift) -> Array:
    return lax.dynamic_slice_in_dim(
        doubled, shift, doubled.shape[1] // 2, axis=1, allow_negative_indices=False
    )


def _doubled(a: Array) -> Array:
    return jnp.concatenate([a, a], axis=1)


class _Rotations:
    def __init__(self, kernel: PairForm, x: Array, masses: Array | None) -> None:
        if masses is not None:
            x, masses = jnp.broadcast_arrays(x, masses)
        self.kernel = kernel
        self.n = x.shape[-1]
        self.batch = x.shape[:-1]
        rows = math.prod(self.batch)
        lanes = rotation_lanes(rows, x.dtype.itemsize)

        def in_lanes(a: Array) -> Array:
            filled = jnp.pad(a.reshape(rows, self.n), ((0, -rows % lanes), (0, 0)))
            return filled.reshape(-1, lanes, self.n).swapaxes(1, 2)

        x, self.masses = jax.tree.map(in_lanes, (x, masses))
        self.doubled, self.doubled_masses = jax.tree.map(
            _doubled, (kernel.features(x), self.masses)
        )
        self.zeros = functools.partial(jnp.zeros, x.shape, x.dtype)

    def by_row(self, a: Array) -> Array:
        """From (block, position, lane) or (block, lane) back to the batch's axes."""
        rest = a.shape[1:-1]
        return (
            jnp.moveaxis(a, -1, 1)
            .reshape(-1, *rest)[: math.prod(self.batch)]
            .reshape(self.batch + rest)
        )

    def partners(self, shift: Shift) -> Features:
        return tuple(_rotated(a, shift) for a in self.doubled)

    def weighted(self, values: Array, shift: Shift) -> Array:
        return (
            values
            if self.masses is None
            else values * _rotated(self.doubled_masses, shift)
        )

    def halved(self, shift: Shift) -> Array:
        """The kernel at one shift. For even n, the last one meets each pair twice."""
        value = self.kernel.combine(self.partners(0), self.partners(shift))
        return value * jnp.where(2 * shift < self.n, 1, 0.5).astype(value.dtype)

    def _partner_sum(
        self,
        shifts: list[Shift],
        at: Callable[[Shift], Any],
        of_one: Callable[[Any, Any], Array],
        of_two: Callable[[Any, Any, Any], Array],
    ) -> Array:
        """Add up a term over these partners. `at` gives its argument at a shift."""
        own = at(0)
        # Without masses, two consecutive partners can share a division.
        paired = len(shifts) // 2 * 2 if self.masses is None else 0
        by_twos = [of_two(own, at(shift), at(shift + 1)) for shift in shifts[:paired:2]]
        singly = [
            self.weighted(of_one(own, at(shift)), shift) for shift in shifts[paired:]
        ]
        return add_up(by_twos + singly)

    def kernel_sum(self, shifts: list[Shift]) -> Array:
        form = self.kernel
        return self._partner_sum(shifts, self.partners, form.combine, form.combine_two)

    def slope_sum(self, shifts: list[Shift]) -> Array:
        def values(shift: Shift) -> Array:
            return self.partners(shift)[0]

        form = self.kernel
        return self._partner_sum(shifts, values, form.slope, form.slope_two)

    def over(
        self,
        term: Callable[[list[Shift]], Array],
        count: int,
        start: Callable[[], Array],
    ) -> Array:
        """`start()` plus the term for the shifts 1 .. count, in fused groups."""
        group = fused_rotations(count, self.kernel.is_cheap)
        if group >= count:
            return (
                unfused(lambda: start() + term(list(range(1, count + 1))), self.zeros)
                if count
                else start()
            )
        # The odd ones go first: last, XLA would fuse a single one into the reduction,
        # unvectorized.
        sums = _scan_sum(
            lambda shift: term([shift]),
            range(count // group * group + 1, count + 1),
            start(),
        )
        return _scan_sum(
            lambda first: term([first + k for k in range(group)]),
            range(1, count - group + 2, group),
            sums,
        )


def _scan_sum(term: Callable[[Array], Array], shifts: range, start: Array) -> Array:
    def run(result: Array, some: Array) -> Array:
        return lax.scan(
            lambda result, shift: (result + jax.checkpoint(term)(shift), None),
            result,
            some,
        )[0]

    # Long loops go in two levels, which keeps rounding from growing with n.
    nested = len(shifts) // 32 * 32 if len(shifts) > 256 else 0
    values = jnp.arange(shifts.start, shifts.stop, shifts.step, dtype=jnp.int32)
    if nested:
        zeros = jnp.zeros_like(start)
        start = lax.scan(
            lambda sums, some: (sums + run(zeros, some), None),
            start,
            values[:nested].reshape(-1, 32),
        )[0]
    return run(start, values[nested:]) if len(shifts) > nested else start


@via_xla()
def rotation_rows(kernel: PairForm, x: Array, masses: Array | None) -> Array:
    """Σ mass_j g(x_i, x_j) over j ≠ i.

    A costly kernel is evaluated once for both ends of a pair.
    """
    turn = _Rotations(kernel, x, masses)

    def both_ends(shift: Array) -> Array:
        value = turn.halved(shift)
        backward = value if turn.masses is None else value * turn.masses
        return turn.weighted(value, shift) + _rotated(
            _doubled(backward), turn.n - shift
        )

    if kernel.is_cheap:
        return turn.by_row(turn.over(turn.kernel_sum, turn.n - 1, turn.zeros))
    return turn.by_row(_scan_sum(both_ends, range(1, turn.n // 2 + 1), turn.zeros()))


def rotation_total(kernel: PairForm, x: Array, masses: Array | None) -> Array:
    turn = _Rotations(kernel, x, masses)

    def opposite() -> Array:
        return (
            turn.zeros()
            if turn.n % 2
            else turn.weighted(turn.halved(turn.n // 2), turn.n // 2)
        )

    half = turn.over(turn.kernel_sum, (turn.n - 1) // 2, opposite)
    return 2 * turn.by_row((half if turn.masses is None else half * turn.masses).sum(1))


def rotation_slopes(kernel: PairForm, x: Array, masses: Array | None) -> Array:
    """Σ mass_j ∂₁g(x_i, x_j) over j ≠ i."""
    turn = _Rotations(kernel, x, masses)
    return turn.by_row(turn.over(turn.slope_sum, turn.n - 1, turn.zeros))


def distinct_rows(kernel: PairForm, x: Array, masses: Array | None) -> np.ndarray:
    """Row sums for a sorted NumPy vector, from its distinct values; NaN if those are
    past the work limit."""
    masses = np.ones_like(x) if masses is None else masses
    starts = np.flatnonzero(np.diff(x, prepend=-1))
    if tuple_count(len(starts), 2, repeated=False) > MAX_EVALUATIONS:
        return np.full_like(masses, np.nan)
    merged = np.add.reduceat(masses, starts, axis=-1)
    extra = padded_length(len(starts)) - len(starts)
    rows = rotation_rows(
        kernel, pad_last(x[starts], 0, extra), pad_last(merged, 0, extra)
    )[..., : len(starts)]
    runs = np.diff(starts, append=len(x))
    return rows.repeat(runs, axis=-1) + (
        merged.repeat(runs, axis=-1) - masses
    ) * on_diagonal(kernel, x)
