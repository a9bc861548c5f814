"""The Gini of a traced batch of very short samples on a CPU, and its gradient.

Each pair of columns is written out, so that XLA makes the checks and all the sums in
one loop over the rows. Starting the many loops of each tile would take far longer.
"""

from __future__ import annotations

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from npri_jax._backends.common.pair_forms import pair_form
from npri_jax._backends.cpu import thresholds
from npri_jax._backends.cpu.checked import Checked, bad_as_infinite
from npri_jax._backends.jobs import RawRows
from npri_jax._base.arrays.last_axis import add_up
from npri_jax._base.arrays.library import Array, cast_like, stop_gradient
from npri_jax._base.numerics.elementary import integer_type
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.ginis.family import GiniKernel


class _Sums(NamedTuple):
    """By row, of the scaled values."""

    checked: Checked
    total: Float[Array, " rows"]
    distances: Float[Array, " rows"]

    @classmethod
    def of(cls, kernel: GiniKernel, rows: Float[Array, "rows n"]) -> "_Sums":
        raw = [bad_as_infinite(rows[:, i]) for i in range(rows.shape[1])]
        # A select is one instruction. XLA's maximum takes more, to pass NaN on.
        largest = functools.reduce(lambda a, b: jnp.where(a > b, a, b), raw)
        checked = Checked.of(stop_gradient(largest))
        columns = [column * checked.inverse for column in raw]
        pairs = itertools.combinations(columns, 2)
        distances = add_up(itertools.starmap(pair_form(kernel), pairs))
        return cls(checked, add_up(columns), distances)


def _estimates(
    kernel: GiniKernel, unbiased: bool, rows: Float[Array, "rows n"]
) -> tuple[Float[Array, " rows"], Bool[Array, " rows"], Float[Array, " rows"]]:
    (valid, scale, _), total, distances = _Sums.of(kernel, rows)
    ginis = distances / ((rows.shape[1] - unbiased) * total)
    return jnp.where(valid, ginis, np.nan), valid, scale


def _slopes(
    kernel: GiniKernel, unbiased: bool, rows: Float[Array, "rows n"]
) -> Float[Array, "rows n"]:
    """By the formula of `lanes._slopes`."""
    n = rows.shape[1]
    (valid, _, inverse), total, distances = _Sums.of(kernel, rows)
    factor = jnp.where(valid, inverse / ((n - unbiased) * total), np.nan)
    # Or XLA would find these again for each value of the row.
    centre, factor = lax.optimization_barrier((distances / total, factor))
    counter = integer_type(rows)
    columns = [rows[:, i : i + 1] for i in range(n)]
    balances = add_up(
        (other < rows).astype(counter) - (other > rows).astype(counter)
        for other in columns
    )
    return (cast_like(balances, rows) - centre[:, None]) * factor[:, None]


def ginis_by_columns(kernel: GiniKernel, raw: Sample) -> RawRows | None:
    if raw.length > thresholds.NARROW_ROWS:
        return None
    return RawRows(functools.partial(_estimates, kernel, raw.unbiased), raw.x.size)


def slopes_by_columns(kernel: GiniKernel, raw: Sample) -> RawRows | None:
    if raw.length > thresholds.NARROW_ROWS:
        return None
    return RawRows(functools.partial(_slopes, kernel, raw.unbiased), raw.x.size)
