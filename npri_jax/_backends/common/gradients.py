"""The gradient of each row's estimate in that row's values, written by hand. For JAX.

`jax.grad` would carry positions through a sort, or keep every step of a sum over pairs.
"""

from __future__ import annotations

from jaxtyping import Float

from npri_jax._backends.common.direct import all_pairs
from npri_jax._backends.common.interpolation import interpolated
from npri_jax._backends.common.pair_forms import PairForm, pair_form
from npri_jax._backends.common.sums import pair_method_of, takes_pairs
from npri_jax._base.arrays.last_axis import total
from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums.pairs import on_diagonal, own_mass, pair_weight
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.pairs.family import PairKernel, SmoothKernel


def slopes_of_ratio(
    slopes: Float[Array, "*batch length"], sample: Sample, order: int
) -> Float[Array, "*batch length"]:
    """The gradient of U / (m × mean), from U's.

    U is homogeneous of degree one, so Σ x ∂U/∂x = U (Euler), and U need not be summed.
    """
    mean = sample.mean[..., None]
    average = total(slopes * sample.x)[..., None]
    shares = (1 if sample.masses is None else sample.masses) / sample.total_mass
    return (slopes - shares * (average / mean)) * (1 / (order * mean))


def _of_pairs(
    form: PairForm, row_slopes: Float[Array, "*batch length"], sample: Sample
) -> Float[Array, "*batch length"]:
    """From each position's sum of ∂₁g over the other positions."""
    slopes = 2 * row_slopes
    own = own_mass(sample, int(sample.unbiased))
    if own is not None:
        slopes = slopes + own * on_diagonal(form, cast_like(1.0, slopes))
    if sample.masses is not None:
        slopes = slopes * sample.masses
    return slopes_of_ratio(slopes / pair_weight(sample)[0][..., None], sample, 2)


def slopes_by_pairs(
    kernel: SpacingKernel | PairKernel, sample: Sample
) -> Float[Array, "*batch length"] | None:
    if isinstance(kernel, SpacingKernel):
        applies = takes_pairs(kernel, sample)
    else:
        applies = pair_method_of(kernel, sample, "value") == "direct"
    if not applies:
        return None
    form = pair_form(kernel)
    rows = all_pairs(form, sample.x, sample.masses, "slopes")
    return _of_pairs(form, rows, sample)


def interpolated_slopes(
    kernel: SmoothKernel, sample: Sample
) -> Float[Array, "*batch length"] | None:
    if pair_method_of(kernel, sample, "value") != "linear":
        return None
    form = pair_form(kernel)
    return _of_pairs(form, interpolated(form, sample, "slopes"), sample)
