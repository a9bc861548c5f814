"""Quicker sums over a sample.

Each gives a functional that equals the plain one on that sample, under any masses, and
that may need less of it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from jaxtyping import Float

from npri_jax._backends.common.direct import direct_sums
from npri_jax._backends.common.indicator_search import first_partners, thresholded
from npri_jax._backends.common.interpolation import interpolated
from npri_jax._backends.common.pair_forms import pair_form
from npri_jax._backends.common.spacing_sums import GiniSums, pair_rows
from npri_jax._backends.common.thin_matrices import ThinKernel
from npri_jax._backends.common.thresholds import PairMethod
from npri_jax._backends.jobs import Purpose
from npri_jax._base.arrays.library import Array, cast_like, on_host
from npri_jax._core.protocol.functional import Functional, Needs, Statistic
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import Sums
from npri_jax._core.sums.combinations import CombinationSums
from npri_jax._core.sums.pairs import PairSums
from npri_jax._indices.ginis.family import GiniKernel, SpacingKernel
from npri_jax._indices.kernels import Kernel, UStatistic
from npri_jax._indices.lorenz.hoover import MeanDeviation
from npri_jax._indices.own.kernel_family import PairFunctionKernel, SmoothFunctionKernel
from npri_jax._indices.pairs.family import PairKernel, SmoothKernel
from npri_jax._indices.pairs.indicator import ThresholdKernel


class _Rebound(Functional):
    """A functional with other needs, and another way to bind."""

    base: Functional
    own_needs: Needs
    make_sums: Callable[[Sample], Sums] | None = None

    @property
    def needs(self) -> Needs:
        return self.own_needs

    def bind(self, sample: Sample, resampling: bool = False) -> Statistic:
        if self.make_sums is None:
            return self.base.bind(sample, resampling)
        return UStatistic(self, self.make_sums(sample), resampling)

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return self.base.at_equality(reference)


def _summed(
    kernel: Kernel, make_sums: Callable[[Sample], Sums], **needs: Any
) -> Functional:
    own_needs = kernel.needs._replace(**needs)
    return _Rebound(kernel, own_needs, make_sums, facts=kernel.facts)


def pair_method_of(kernel: PairKernel, sample: Sample, purpose: Purpose) -> PairMethod:
    if isinstance(kernel, ThinKernel):  # which has its own
        return "matrix"
    resampling = purpose == "resamples"
    rows = sample.x.size // sample.length
    thresholds = sample.target.thresholds
    return thresholds.pair_method(kernel.kind, sample.length, rows, resampling)


def takes_pairs(kernel: SpacingKernel, sample: Sample) -> bool:
    """Whether all the pairs of a JAX sample are sooner summed than it is sorted."""
    is_short = sample.length <= sample.target.thresholds.PAIRED_SPACINGS
    return kernel.order == 2 and is_short and not sample.is_sorted


def spacings_by_pairs(
    kernel: SpacingKernel, sample: Sample, purpose: Purpose
) -> Functional | None:
    """A sum over pairs needs no order, and treats the two sides of a tie alike."""
    if not takes_pairs(kernel, sample):
        return None
    sums = direct_sums(pair_form(kernel))
    return _summed(kernel, lambda _: sums, sorting=False, levelled_ties=False)


def weighted_spacing_rows(
    kernel: SpacingKernel, sample: Sample, purpose: Purpose
) -> Functional | None:
    if kernel.order != 2 or sample.weights is None:
        return None
    coefficients = cast_like(kernel.coefficients, sample.x)
    rows = functools.partial(pair_rows, coefficients, isinstance(kernel, GiniKernel))
    return _summed(kernel, lambda _: PairSums(kernel, rows))


def gini_crossings(kernel: GiniKernel, sample: Sample, purpose: Purpose) -> Functional:
    sums = GiniSums(cast_like(kernel.coefficients, sample.x))
    return _summed(kernel, lambda _: sums)


def pairs_by_tuples(
    kernel: PairFunctionKernel, sample: Sample, purpose: Purpose
) -> Functional | None:
    """Blocks of tuples skip a long sample's padding, and share work among resamples."""
    is_long = sample.length > sample.target.thresholds.XLA_DIRECT
    if not is_long or pair_method_of(kernel, sample, purpose) != "direct":
        return None
    return _summed(kernel, lambda _: CombinationSums(kernel, 2))


def pairs_without_a_matrix(
    kernel: PairKernel, sample: Sample, purpose: Purpose
) -> Functional | None:
    if pair_method_of(kernel, sample, purpose) != "direct":
        return None
    return _summed(kernel, lambda _: direct_sums(pair_form(kernel)))


def interpolation(
    kernel: SmoothKernel | SmoothFunctionKernel, sample: Sample, purpose: Purpose
) -> Functional | None:
    if pair_method_of(kernel, sample, purpose) != "linear":
        return None
    is_built_in = isinstance(kernel, SmoothKernel)
    rows = functools.partial(interpolated, pair_form(kernel), trusted=is_built_in)
    # NumPy finds each panel as a run of positions; XLA scatters into them.
    return _summed(kernel, lambda _: PairSums(kernel, rows), sorting=on_host(sample.x))


def threshold_search(
    kernel: ThresholdKernel, sample: Sample, purpose: Purpose
) -> Functional | None:
    if pair_method_of(kernel, sample, purpose) != "linear":
        return None

    def make_sums(ordered: Sample) -> Sums:
        # Resamples keep the values, and so each value's first partner.
        first = first_partners(ordered.x, kernel.c) if purpose == "resamples" else None
        return PairSums(kernel, functools.partial(thresholded, kernel.c, first))

    return _summed(kernel, make_sums, sorting=True)


def unsorted_deviation(
    functional: MeanDeviation, sample: Sample, purpose: Purpose
) -> Functional | None:
    """Only the jackknife of Hoover's index reads the order."""
    if purpose != "value":
        return None
    needs = functional.needs._replace(sorting=False)
    return _Rebound(functional, needs, facts=functional.facts)
