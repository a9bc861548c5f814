"""All pairs on a CPU without a gather: pair a sample with its rotations.

Rotating by a *shift* s pairs each position i with i + s, modulo n. A sample is stored
twice in a row, so that each rotation is a plain slice of it.

Arrays are laid out as (block, position, lane), with a sample in each lane. Each step is
then one vectorized loop, and the few positions that it reads at a time stay in the
nearest cache.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._backends.common.pair_forms import PairForm
from npri_jax._backends.cpu.thresholds import fused_rotations, rotation_lanes
from npri_jax._backends.numpy.thresholds import padded_length
from npri_jax._base.arrays.control import unfused
from npri_jax._base.arrays.last_axis import add_up, pad_last
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import via_xla
from npri_jax._base.arrays.varying import scan
from npri_jax._core.sums.combinations import MAX_EVALUATIONS, tuple_count
from npri_jax._core.sums.pairs import Wanted, on_diagonal

_INNER_STEPS = 32

_LONGEST_FLAT_LOOP = 256
"""A longer loop goes in two levels, which keeps its rounding from growing with n."""

Shift = int | Array


def _rotated(
    doubled: Float[Array, "blocks twice_n lanes"], shift: Shift
) -> Float[Array, "blocks n lanes"]:
    return lax.dynamic_slice_in_dim(
        doubled, shift, doubled.shape[1] // 2, axis=1, allow_negative_indices=False
    )


def _doubled(a: Float[Array, "blocks n lanes"]) -> Float[Array, "blocks 2*n lanes"]:
    return jnp.concatenate([a, a], axis=1)


class _Rotations:
    def __init__(
        self,
        kernel: PairForm,
        x: Float[Array, "*#batch length"],
        masses: Float[Array, "*#batch length"] | None,
    ) -> None:
        if masses is not None:
            x, masses = jnp.broadcast_arrays(x, masses)
        self.kernel = kernel
        self.n = x.shape[-1]
        self.batch = x.shape[:-1]
        rows = math.prod(self.batch)
        lanes = rotation_lanes(rows, x.dtype.itemsize)

        def in_lanes(a: Float[Array, "*batch n"]) -> Float[Array, "blocks n lanes"]:
            filled = jnp.pad(a.reshape(rows, self.n), ((0, -rows % lanes), (0, 0)))
            return filled.reshape(-1, lanes, self.n).swapaxes(1, 2)

        x, self.masses = jax.tree.map(in_lanes, (x, masses))
        self.doubled, self.doubled_masses = jax.tree.map(_doubled, (x, self.masses))
        self.zeros = functools.partial(jnp.zeros, x.shape, x.dtype)

    def by_row(self, a: Float[Array, "blocks ... lanes"]) -> Float[Array, "..."]:
        """From (block, position, lane) or (block, lane) back to the batch's axes."""
        rest = a.shape[1:-1]
        padded_rows = jnp.moveaxis(a, -1, 1).reshape(-1, *rest)
        return padded_rows[: math.prod(self.batch)].reshape(self.batch + rest)

    def partners(self, shift: Shift) -> Float[Array, "blocks n lanes"]:
        return _rotated(self.doubled, shift)

    def weighted(
        self, values: Float[Array, "blocks n lanes"], shift: Shift
    ) -> Float[Array, "blocks n lanes"]:
        """Times the masses of the partners at this shift."""
        if self.masses is None:
            return values
        return values * _rotated(self.doubled_masses, shift)

    def halved(self, shift: Shift) -> Float[Array, "blocks n lanes"]:
        """The kernel at one shift. For even n, the last one meets each pair twice."""
        value = self.kernel(self.partners(0), self.partners(shift))
        return value * jnp.where(2 * shift < self.n, 1, 0.5).astype(value.dtype)

    def _partner_sum(
        self,
        shifts: list[Shift],
        of_one: Callable[[Array, Array], Array],
        of_two: Callable[[Array, Array, Array], Array],
    ) -> Float[Array, "blocks n lanes"]:
        """Add up a term over these partners."""
        at = self.partners
        own = at(0)
        # Without masses, two consecutive partners can share a division.
        paired = len(shifts) // 2 * 2 if self.masses is None else 0
        by_twos = [of_two(own, at(shift), at(shift + 1)) for shift in shifts[:paired:2]]
        singly = [
            self.weighted(of_one(own, at(shift)), shift) for shift in shifts[paired:]
        ]
        return add_up(by_twos + singly)

    def kernel_sum(self, shifts: list[Shift]) -> Float[Array, "blocks n lanes"]:
        form = self.kernel
        return self._partner_sum(shifts, form, form.of_two)

    def slope_sum(self, shifts: list[Shift]) -> Float[Array, "blocks n lanes"]:
        form = self.kernel
        return self._partner_sum(shifts, form.slope, form.slope_two)

    def over(
        self,
        term: Callable[[list[Shift]], Array],
        count: int,
        start: Callable[[], Array],
    ) -> Float[Array, "blocks n lanes"]:
        """`start()` plus the term for the shifts 1 .. count, in fused groups."""
        group = fused_rotations(count, self.kernel.is_cheap)
        if count == 0:
            return start()
        if group >= count:
            every_shift: list[Shift] = list(range(1, count + 1))
            return unfused(lambda: start() + term(every_shift), self.zeros)

        def of_group(first: Integer[Array, ""]) -> Float[Array, "blocks n lanes"]:
            return term([first + k for k in range(group)])

        # The shifts that fill no group go first. If they went last, XLA would fuse a
        # single one into the reduction that follows, and would not vectorize it.
        grouped = count // group * group
        left_over = range(grouped + 1, count + 1)
        sums = _scan_sum(lambda shift: term([shift]), left_over, start())
        return _scan_sum(of_group, range(1, grouped + 1, group), sums)


def _scan_sum(
    term: Callable[[Array], Array], shifts: range, start: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`start` plus the term at each of these shifts."""

    def add_term(
        total: Float[Array, "*shape"], shift: Integer[Array, ""]
    ) -> tuple[Float[Array, "*shape"], None]:
        return total + jax.checkpoint(term)(shift), None

    def add_subtotal(
        total: Float[Array, "*shape"], some: Integer[Array, " steps"]
    ) -> tuple[Float[Array, "*shape"], None]:
        zeros: Array = jnp.zeros_like(total)
        subtotal, _ = scan(add_term, zeros, some)
        return total + subtotal, None

    values = jnp.arange(shifts.start, shifts.stop, shifts.step, dtype=jnp.int32)
    total = start
    nested = 0
    if len(shifts) > _LONGEST_FLAT_LOOP:
        nested = len(shifts) // _INNER_STEPS * _INNER_STEPS
        by_subtotal = values[:nested].reshape(-1, _INNER_STEPS)
        total, _ = scan(add_subtotal, total, by_subtotal)
    if len(shifts) > nested:
        total, _ = scan(add_term, total, values[nested:])
    return total


@via_xla()
def rotation_rows(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
) -> Float[Array, "*#batch length"]:
    """Σ mass_j g(x_i, x_j) over j ≠ i.

    A costly kernel is evaluated once for both ends of a pair.
    """
    turn = _Rotations(kernel, x, masses)
    if kernel.is_cheap:
        return turn.by_row(turn.over(turn.kernel_sum, turn.n - 1, turn.zeros))

    def both_ends(shift: Integer[Array, ""]) -> Float[Array, "blocks n lanes"]:
        value = turn.halved(shift)
        # Rotated back, the same values serve each pair's other member.
        backward = value if turn.masses is None else value * turn.masses
        for_partners = _rotated(_doubled(backward), turn.n - shift)
        return turn.weighted(value, shift) + for_partners

    return turn.by_row(_scan_sum(both_ends, range(1, turn.n // 2 + 1), turn.zeros()))


def rotation_total(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
) -> Float[Array, "*#batch"]:
    """Σ mass_i mass_j g(x_i, x_j) over i ≠ j. Half of the shifts meet every pair."""
    turn = _Rotations(kernel, x, masses)

    def opposite() -> Float[Array, "blocks n lanes"]:
        """The shift by n / 2, which only an even n has."""
        if turn.n % 2:
            return turn.zeros()
        return turn.weighted(turn.halved(turn.n // 2), turn.n // 2)

    half = turn.over(turn.kernel_sum, (turn.n - 1) // 2, opposite)
    if turn.masses is not None:
        half = half * turn.masses
    return 2 * turn.by_row(half.sum(1))


def rotation_slopes(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
) -> Float[Array, "*#batch length"]:
    """Σ mass_j ∂₁g(x_i, x_j) over j ≠ i."""
    turn = _Rotations(kernel, x, masses)
    return turn.by_row(turn.over(turn.slope_sum, turn.n - 1, turn.zeros))


def rotated_pairs(
    kernel: PairForm,
    x: Float[Array, "*#batch length"],
    masses: Float[Array, "*#batch length"] | None,
    wanted: Wanted,
) -> Float[Array, "..."]:
    """The sums that are `wanted`, over pairs of different positions."""
    sums = {"total": rotation_total, "rows": rotation_rows, "slopes": rotation_slopes}
    return sums[wanted](kernel, x, masses)


def distinct_rows(
    kernel: PairForm,
    x: Float[Array, " length"],
    masses: Float[Array, "*batch length"] | None,
) -> Float[np.ndarray, "*batch length"]:
    """Row sums for a sorted NumPy vector, from its distinct values.

    They are NaN if even those have more pairs than the limit on work allows.
    """
    masses = np.ones_like(x) if masses is None else masses
    starts = np.flatnonzero(np.diff(x, prepend=-1))
    distinct = len(starts)
    if tuple_count(distinct, 2, repeated=False) > MAX_EVALUATIONS:
        return np.full_like(masses, np.nan)

    merged = np.add.reduceat(masses, starts, axis=-1)
    extra = padded_length(distinct) - distinct
    rows = rotation_rows(
        kernel, pad_last(x[starts], 0, extra), pad_last(merged, 0, extra)
    )

    runs = np.diff(starts, append=len(x))
    with_other_values = rows[..., :distinct].repeat(runs, axis=-1)
    tied_mass = merged.repeat(runs, axis=-1) - masses
    return with_other_values + tied_mass * on_diagonal(kernel, x)
