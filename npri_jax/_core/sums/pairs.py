"""Pair kernels: everything follows from the row sums Σ_{j≠i} mass_j g(x_i, x_j)."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from jaxtyping import Float

from npri_jax._base.arrays.last_axis import matmul, total
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    stop_gradient,
)
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.sums import Parts

PairFunction: TypeAlias = Callable[..., Array]
"""A symmetric kernel of two arguments, over its bound."""
Wanted: TypeAlias = Literal["rows", "total", "slopes"]
"""The row sums; their mass-weighted total; or the row sums of ∂₁g, which only JAX asks
for."""

_DOMINANT_SHARE = 0.75
"""Of the total mass. It is above a half, so at most one position holds this much."""


def on_diagonal(
    kernel: PairFunction, x: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """g(x, x), which is x g(1, 1) since a kernel is homogeneous."""
    one = cast_like(1.0, x)
    return x * kernel(one, one)


def kernel_matrix(
    kernel: PairFunction, x: Float[Array, "*batch length"]
) -> Float[Array, "*batch length length"]:
    """The kernel on all pairs, with a zero diagonal."""
    xp = namespace(x)
    positions = xp.arange(x.shape[-1])
    is_diagonal = positions[:, None] == positions
    return xp.where(is_diagonal, 0, kernel(x[..., :, None], x[..., None, :]))


def by_matrix(
    matrix: Float[Array, "... length length"], sample: Sample, wanted: Wanted
) -> Float[Array, "..."]:
    """The row sums, or their total, from a `kernel_matrix`."""
    if sample.masses is None:
        rows = matrix.sum(-1)
    elif matrix.ndim == 2:
        rows = matmul(sample.masses, matrix)
    else:
        rows = matmul(sample.masses[..., None, :], matrix)[..., 0, :]
    return weighted_sum(rows, sample.masses) if wanted == "total" else rows


class PairSums(NamedTuple):
    """The `Sums` of a pair kernel."""

    kernel: PairFunction
    method: Callable[[Sample, Wanted], Array]
    """Gives the sums over pairs of different positions."""

    def average(self, sample: Sample) -> Float[Array, "..."]:
        over_all_pairs = self._with_own(sample, self.method(sample, "total"))
        weight, _ = pair_weight(sample)
        return over_all_pairs / weight

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        """An observation of weight w is in ordered pairs of weight 2 w × partners.

        Its part is 2 w Σ mass_j g(x, x_j) over those partners. Both are divided by the
        weight of all pairs.
        """
        rows = self.method(sample, "rows")
        weight, partners = pair_weight(sample)
        average = self._with_own(sample, weighted_sum(rows, sample.masses)) / weight

        # How much of the observation is left out of its own partners.
        if sample.unbiased:
            excluded = 1.0
        elif deleting:
            # Its pair with itself goes only once, but the factor 2 counts it twice.
            excluded = 0.5
        else:
            excluded = 0.0
        at_own_position = own_mass(sample, excluded)
        if at_own_position is not None:
            rows = rows + at_own_position * on_diagonal(self.kernel, sample.x)

        own_weight = 1.0 if sample.weights is None else sample.weights
        if deleting and not sample.unbiased:
            partners = partners - own_weight / 2
        scale = own_weight * (2 / weight[..., None])
        rows *= scale  # in place for NumPy
        return Parts(average, rows, scale * partners)

    def _with_own(
        self, sample: Sample, between_positions: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """Add the pairs whose members share a position."""
        at_own_position = own_mass(sample, int(sample.unbiased))
        if at_own_position is None:
            return between_positions
        rows = at_own_position * on_diagonal(self.kernel, sample.x)
        return between_positions + weighted_sum(rows, sample.masses)


def own_mass(sample: Sample, excluded: float) -> Real | None:
    """The mass of an observation's partners at its own position, if it can have any.

    `excluded` is the part of the observation itself that does not count as a partner.
    """
    if not sample.pairs_with_itself:
        return None
    counts = 1.0 if sample.float_counts is None else sample.float_counts
    partner_count = counts - excluded
    return partner_count if sample.weights is None else partner_count * sample.weights


def pair_weight(
    sample: Sample,
) -> tuple[Float[Array, "*#batch"], Float[Array, "*#batch _"]]:
    """The total weight of ordered pairs, and the mass of an observation's partners."""
    masses = sample.masses
    if not sample.unbiased or sample.weights is None or masses is None:
        # Distinct pairs leave out the observation itself, which here weighs 1.
        partners = sample.total_mass - int(sample.unbiased)
        return (sample.total_mass * partners)[..., 0], partners

    # The total less an observation's own weight would cancel for one that holds most of
    # the total. Its partners are added up directly.
    xp = namespace(masses)
    is_dominant = stop_gradient(masses) > _DOMINANT_SHARE * stop_gradient(
        sample.total_mass
    )
    of_the_rest = total(xp.where(is_dominant, 0, masses))[..., None]
    partners = xp.where(
        is_dominant,
        of_the_rest + (masses - sample.weights),
        sample.total_mass - sample.weights,
    )
    return weighted_sum(partners, masses), partners
