"""Kernels that are linear in the order statistics of their arguments."""

from __future__ import annotations

import functools
import math
from typing import Any, ClassVar

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_double,
    namespace,
    on_host,
)
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.special import log_rise
from npri_jax._core.integrals.order_statistics import (
    MAX_COMPONENTS,
    spacing_components,
    spacing_value,
)
from npri_jax._core.protocol.enclosures import (
    BIN_ROUNDING,
    BinMoments,
    Enclosure,
    HasEnclosure,
)
from npri_jax._core.protocol.optional import (
    NO_GAMMA_FORM,
    Decomposable,
    HasGammaForm,
    OfGroups,
)
from npri_jax._core.samples.covariates import GROUPS
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import Sums
from npri_jax._core.sums.order_statistics import SpacingSums, needs_polynomials
from npri_jax._indices.base import Index
from npri_jax._indices.ginis.parts import gini_parts
from npri_jax._indices.kernels import Kernel, kernel_facts
from npri_jax._populations import GammaLaw, Law

_SHORT = 384
"""About the n up to which all the pairs are sooner summed than they are sorted."""


def _of_gamma_pairs(
    c: Float[Array, "3"], shape: Inexact[Array, "*shape"]
) -> Inexact[Array, "*shape"]:
    """The index of c₀ min + c₁ |x₁ - x₂|, from the Gini Γ(α + ½) / (√π Γ(α + 1))."""
    xp = namespace(shape)
    gini = xp.exp(log_rise(shape, cast_like(0.5, shape))) / xp.sqrt(math.pi * shape)
    return c[0] / 2 * (1 - gini) + c[1] * gini


class SpacingKernel(Kernel, HasGammaForm):
    coefficients: Float[Array, " coefficients"]
    """(a_(j+1) + .. + a_m) / C for j = 0 .. m, where the kernel is Σ a_k x_(k)."""
    nodes = 2**12

    def __call__(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        xp = namespace(*x)
        if len(x) == 2:
            ranked = [xp.minimum(*x), xp.maximum(*x)]
        else:
            ranked = list(xp.sort(xp.stack(xp.broadcast_arrays(*x)), axis=0))
        c = cast_like(self.coefficients, ranked[0])
        terms = [c[j] * (ranked[j] - ranked[j - 1]) for j in range(1, len(x))]
        return sum(terms, c[0] * ranked[0])

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(self.coefficients, reference)[0] / self.order

    def sums(self, sample: Sample) -> Sums:
        return SpacingSums(cast_like(self.coefficients, sample.x))

    def cost(self, length: int) -> int:
        is_by_pairs = self.order == 2 and length <= _SHORT
        return length**2 // 2 if is_by_pairs else length

    def require_feasible(
        self, sample: Sample, resamples: int = 0, deleting: bool = False
    ) -> None:
        """The generating polynomials reach e^m."""
        limit = 500 if is_double(sample.x) else 64
        if self.order > limit and needs_polynomials(sample, deleting):
            raise InputError(
                "With weights, or for the jackknife of the plug-in value, m is "
                f"limited to {limit} in {sample.x.dtype.name}; this index has m = "
                f"{self.order}."
            )

    def gamma_form(self) -> GammaForm | str:
        if self.order > 2:
            return NO_GAMMA_FORM
        return GammaForm(Partial(_of_gamma_pairs, self.coefficients))

    def value_under(self, law: Law) -> Float[Array, "*shape"]:
        c = cast_like(self.coefficients, law.reference)
        shape = law.reference
        if not isinstance(law, GammaLaw) or self.order > 2:
            return law.map(lambda one: spacing_value(c, one))
        return _of_gamma_pairs(c, shape)

    def _components(self, law: Law, count: int) -> Float[Array, " count"]:
        return spacing_components(
            cast_like(self.coefficients, law.reference),
            self.value_under(law),
            law,
            count,
        )

    def first_component(self, law: Law) -> Float[Array, ""]:
        return self._components(law, 1)[0]

    def gamma_components(self, law: Law) -> Float[Array, "*shape m"]:
        if self.order > MAX_COMPONENTS:
            return super().gamma_components(law)
        return law.map(lambda one: self._components(one, self.order), self.nodes)


class GiniKernel(SpacingKernel, Decomposable, HasEnclosure):
    """|x₁ - x₂|, whose coefficients are (0, 1, 0)."""

    unit_deletions = "by sums"

    def bind_parts(self, sample: Sample, group_count: int) -> OfGroups:
        return gini_parts(sample, sample.covariates[GROUPS], group_count)

    def enclosure(self, moments: BinMoments) -> Enclosure:
        """Pairs from two bins differ, on average, by just the difference of the means.

        Within a bin of width h and deviation s, E |X - Y| is at least E (X - Y)² / h,
        which is 2 s² / h. It is at most 2 s / √3, which the uniform law reaches.
        """
        between = self.value_of(moments.sample)
        pair_shares = moments.shares**2 / moments.mean
        least = pair_shares @ (moments.least_variances * moments.widths)
        most = pair_shares @ moments.deviations / math.sqrt(3)
        plug_in = Enclosure(between + least, between + most)
        if not moments.unbiased:
            return plug_in
        distinct = moments.part_of_distinct_pairs()
        return plug_in.over(Enclosure(distinct, distinct).widened(BIN_ROUNDING))


def spacing_kernel(
    coefficients: Float[Array, " coefficients"], **facts: Any
) -> SpacingKernel:
    """The kernel with these coefficients, and the facts that follow from them."""
    order = len(coefficients) - 1
    # The extremes of g / (C Σx) are reached where the positive arguments are equal.
    ratios = coefficients[:-1] / cast_like(np.arange(order, 0, -1), coefficients)
    is_known = on_host(coefficients)
    # Debts have a meaning where a shift of all the values leaves the kernel alone.
    takes_debts = is_known and coefficients[0] == 0
    own_facts = kernel_facts(
        order,
        range=(ratios.min(), ratios.max()),
        range_with_debts=(0.0, math.inf) if takes_debts else None,
        takes_zeros=True,
        **facts,
    )
    is_gini = is_known and coefficients.tolist() == [0, 1, 0]
    family = GiniKernel if is_gini else SpacingKernel
    return family(coefficients, facts=own_facts)


@functools.cache
def _pair_kernel(coefficients: tuple[float, float, float]) -> SpacingKernel:
    """Kept, since making it takes longer than the estimate of a small sample."""
    return spacing_kernel(np.array(coefficients), is_monotone=True)


class PairIndex(Index):
    """Of two order statistics, with no parameters."""

    order: ClassVar[int] = 2
    _coefficients: ClassVar[tuple[float, float, float]]
    """(c₀, c₁, 0), where g / C = c₀ min(x₁, x₂) + c₁ |x₁ - x₂|."""

    def _functional(self) -> SpacingKernel:
        return _pair_kernel(self._coefficients)


def spacings_between(m: int, j: int, k: int) -> Float[np.ndarray, " coefficients"]:
    """The coefficients of x_(k) - x_(j), among m draws."""
    return np.repeat([0.0, 1.0, 0.0], [j, k - j, m + 1 - k])
