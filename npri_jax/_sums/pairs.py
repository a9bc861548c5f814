"""Pair kernels: everything follows from the row sums Σ_{j≠i} mass_j g(x_i, x_j)."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

from npri_jax._numerics.arrays import matmul, total
from npri_jax._numerics.backend import Array, Real, frozen, like, namespace
from npri_jax._samples.sample import Sample, weighted_sum
from npri_jax._sums import Parts

PairFunction: TypeAlias = Callable[..., Array]
"""A symmetric kernel of two arguments, over its bound."""
Wanted: TypeAlias = Literal["rows", "total", "slopes"]
"""The row sums; their mass-weighted total; or the row sums of ∂₁g, which only JAX asks
for."""


def on_diagonal(kernel: PairFunction, x: Array) -> Array:
    one = like(1.0, x)
    return x * kernel(one, one)


def kernel_matrix(kernel: PairFunction, x: Array) -> Array:
    """The kernel on all pairs, with a zero diagonal."""
    xp = namespace(x)
    places = namespace(x).arange(x.shape[-1])
    return xp.where(
        places[:, None] == places, 0, kernel(x[..., :, None], x[..., None, :])
    )


def by_matrix(matrix: Array, sample: Sample, wanted: Wanted) -> Array:
    if sample.masses is None:
        rows = matrix.sum(-1)
    elif matrix.ndim == 2:
        rows = matmul(sample.masses, matrix)
    else:
        rows = matmul(sample.masses[..., None, :], matrix)[..., 0, :]
    return weighted_sum(rows, sample.masses) if wanted == "total" else rows


class PairSums(NamedTuple):
    kernel: PairFunction
    method: Callable[[Sample, Wanted], Array]

    def average(self, sample: Sample) -> Array:
        return (
            self._with_own(sample, self.method(sample, "total"))
            / pair_weight(sample)[0]
        )

    def parts(self, sample: Sample, deleting: bool) -> Parts:
        rows = self.method(sample, "rows")
        weight, partners = pair_weight(sample)
        average = self._with_own(sample, weighted_sum(rows, sample.masses)) / weight
        own = own_mass(sample, 1 if sample.unbiased else 0.5 if deleting else 0)
        if own is not None:
            rows = rows + own * on_diagonal(self.kernel, sample.x)
        scale = (1.0 if sample.weights is None else sample.weights) * (
            2 / weight[..., None]
        )
        if deleting and not sample.unbiased:
            partners = (
                partners - (1.0 if sample.weights is None else sample.weights) / 2
            )
        rows *= scale
        return Parts(average, rows, scale * partners)

    def _with_own(self, sample: Sample, between_positions: Array) -> Array:
        own = own_mass(sample, int(sample.unbiased))
        if own is None:
            return between_positions
        return between_positions + weighted_sum(
            own * on_diagonal(self.kernel, sample.x), sample.masses
        )


def own_mass(sample: Sample, excluded: float) -> Real | None:
    """The mass of an observation's partners at its own position, if it can have any."""
    if not sample.pairs_with_itself:
        return None
    counts = (1.0 if sample.float_counts is None else sample.float_counts) - excluded
    return counts if sample.weights is None else counts * sample.weights


def pair_weight(sample: Sample) -> tuple[Array, Array]:
    """The total weight of ordered pairs, and the mass of an observation's partners."""
    masses = sample.masses
    partners = sample.total_mass - sample.unbiased
    if not sample.unbiased or sample.weights is None or masses is None:
        return (sample.total_mass * partners)[..., 0], partners
    # The total less an observation's own weight would cancel for one that holds most of
    # it.
    xp = namespace(masses)
    heavy = frozen(masses) > 0.75 * frozen(sample.total_mass)
    light = total(xp.where(heavy, 0, masses))[..., None]
    partners = xp.where(
        heavy, light + (masses - sample.weights), sample.total_mass - sample.weights
    )
    return weighted_sum(partners, masses), partners
