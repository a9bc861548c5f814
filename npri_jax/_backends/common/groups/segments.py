"""Sums and maxima by group, of JAX vectors with a term for each row."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Shaped

from npri_jax._backends.common.thresholds import copies_of_bins
from npri_jax._base.arrays.library import Array
from npri_jax._base.target import Target, compiled_target

# The codes are known to be in range, and saying so spares a test of each.
IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def _scattered(
    count: int, codes: Integer[Array, " n"], terms: Float[Array, "n kinds"]
) -> Float[Array, "groups kinds"]:
    """A scatter adds one term at a time, so its rounding grows with their number.

    The rows therefore take turns among some copies of the bins, which also spares them
    waiting for one another where the groups are few.
    """
    copies = copies_of_bins(count)
    bins = codes + count * (jnp.arange(len(codes), dtype=codes.dtype) % copies)
    zeros = jnp.zeros((copies * count, terms.shape[1]), terms.dtype)
    sums = zeros.at[bins].add(terms, **IN_RANGE)
    return sums.reshape(copies, count, -1).sum(0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _in_float64(
    count: int, codes: Integer[Array, " n"], terms: Float[Array, "n kinds"]
) -> Float[Array, "groups kinds"]:
    """Added one at a time, a million terms would keep three digits of float32."""
    with jax.enable_x64(True):
        return _scattered(count, codes, terms.astype(np.float64)).astype(terms.dtype)


@_in_float64.defjvp
def _in_float64_jvp(
    count: int,
    primals: tuple[Integer[Array, " n"], Float[Array, "n kinds"]],
    tangents: tuple[object, Float[Array, "n kinds"]],
) -> tuple[Float[Array, "groups kinds"], Float[Array, "groups kinds"]]:
    # JAX transposes this later, where float64 may be off. That gives a gather, which
    # does not round.
    codes, _ = primals
    return _in_float64(count, *primals), _scattered(count, codes, tangents[1])


def _in_passes(
    reduce: Callable[[Array], Array], terms: tuple[Float[Array, " n"], ...]
) -> list[Float[Array, " groups"]]:
    """`reduce` takes terms in columns.

    An accelerator takes them all in one pass. A CPU is twice as quick with one each.
    """
    if compiled_target() is Target.CPU:
        return [reduce(term[:, None])[:, 0] for term in terms]
    return list(reduce(jnp.stack(terms, 1)).T)


class ByGroup(NamedTuple):
    """A partition of the rows."""

    codes: Integer[Array, " n"]
    n_groups: int

    def totals(self, *terms: Float[Array, " n"]) -> list[Float[Array, " groups"]]:
        return _in_passes(
            functools.partial(_in_float64, self.n_groups, self.codes), terms
        )

    def totals_by_row(self, *terms: Float[Array, " n"]) -> list[Float[Array, " n"]]:
        """For each row, those of its group."""
        return list(map(self.each, self.totals(*terms)))

    def maxima(self, *terms: Float[Array, " n"]) -> list[Float[Array, " groups"]]:
        """Minus infinity for an empty group. They have no derivative."""

        def of_columns(
            columns: Float[Array, "n kinds"],
        ) -> Float[Array, "groups kinds"]:
            least = jnp.full((self.n_groups, columns.shape[1]), -np.inf, columns.dtype)
            return least.at[self.codes].max(jax.lax.stop_gradient(columns), **IN_RANGE)

        return _in_passes(of_columns, terms)

    def each(self, by_group: Shaped[Array, "*groups"]) -> Shaped[Array, "*n"]:
        """For each row, its group's. A single number serves them all."""
        if by_group.ndim == 0:
            return by_group
        return jnp.asarray(by_group).at[self.codes].get(**IN_RANGE)
