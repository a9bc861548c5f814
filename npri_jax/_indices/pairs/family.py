"""Kernels of two arguments.

The smooth ones are written through shares of the pair's sum, so that no intermediate
under- or overflows. An infinite slope at zero is taken at a tiny share, so it is
finite, and has the right sign.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Inexact

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._base.numerics.elementary import tiny_share
from npri_jax._core.integrals.pairs import gamma_pair_moments, pair_projection
from npri_jax._core.protocol.functional import Needs
from npri_jax._core.protocol.optional import NO_GAMMA_FORM, HasGammaForm
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import Sums
from npri_jax._core.sums.pairs import PairSums, by_matrix, kernel_matrix
from npri_jax._indices.base import Index
from npri_jax._indices.kernels import Kernel, kernel_facts
from npri_jax._populations import GammaLaw, Law

_PAIRED_PARTNERS = 1536
"""A sum in linear time costs about as much as this many partners for each value."""


class PairKernel(Kernel):
    """Its plain sum takes the matrix of all pairs."""

    kind: ClassVar[Literal["smooth", "threshold", "unknown"]] = "unknown"
    """What is known of it. The first two kinds can be summed in linear time."""

    @property
    def needs(self) -> Needs:
        return Needs(sorting=False, levelled_ties=False)

    def cost(self, length: int) -> int:
        return length * min(length, _PAIRED_PARTNERS) // 2

    def sums(self, sample: Sample) -> Sums:
        matrix = kernel_matrix(self, sample.x)
        return PairSums(self, functools.partial(by_matrix, matrix))

    def breaks(self, reference: Float[Array, "..."]) -> Float[Array, " breaks"] | None:
        """The |log(x₁ / x₂)| of the kernel's kinks and jumps, if they are known."""
        return None

    def gamma_value(self, law: Law) -> Float[Array, "*shape"]:
        """The index of each gamma law."""
        return gamma_pair_moments(self, self.breaks(law.reference), law.reference)[0]

    def value_under(self, law: Law) -> Float[Array, "*shape"]:
        if isinstance(law, GammaLaw):
            return self.gamma_value(law)
        return law.map(
            lambda one: pair_projection(self, self.breaks(one.reference), one)[0],
            self.nodes,
        )

    def first_component(self, law: Law) -> Float[Array, ""]:
        return pair_projection(self, self.breaks(law.reference), law)[1]

    def gamma_components(self, law: Law) -> Float[Array, "*shape 2"]:
        def of_one(one: Law) -> Float[Array, "2"]:
            shape = one.reference
            first = self.first_component(one)
            # A gamma pair's sum is independent of its ratio, so their moments multiply.
            of_ratio = gamma_pair_moments(self, self.breaks(shape), shape)[1]
            second_moment = (1 + 0.5 / shape) * of_ratio
            return namespace(first).stack([first, second_moment - 2 * first])

        return law.map(of_one, self.nodes)


class SmoothKernel(PairKernel, HasGammaForm):
    """Analytic in the logs of its arguments.

    Its functions must be the same objects at each call, or JAX compiles anew.
    """

    unit_deletions = "by factors"
    kind = "smooth"

    function: Callable[..., Array] = dataclasses.field(metadata=STATIC)
    """g / C from (x₁, x₂, *parameters), for either array library."""
    parameters: tuple[Float[Array, ""], ...] = ()
    under_gamma: Callable[..., Array] | None = dataclasses.field(
        default=None, metadata=STATIC
    )
    """The index from (shape, *parameters), if it has a closed form."""

    def __call__(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        return self.function(*x, *self.parameters)

    def breaks(self, reference: Float[Array, "..."]) -> Float[Array, " breaks"]:
        return cast_like(np.zeros(0), reference)

    def gamma_value(self, law: Law) -> Float[Array, "*shape"]:
        if self.under_gamma is None:
            return super().gamma_value(law)
        return self.under_gamma(law.reference, *self.parameters)

    def gamma_form(self) -> GammaForm | str:
        if self.under_gamma is None:
            return NO_GAMMA_FORM
        return GammaForm(Partial(_at_shape, Partial(self.under_gamma), self.parameters))


def _at_shape(
    function: Callable[..., Array],
    parameters: tuple[Float[Array, ""], ...],
    shape: Inexact[Array, "*shape"],
) -> Inexact[Array, "*shape"]:
    return function(shape, *parameters)


def slope_at_zero(
    t: Float[Array, "*#shape"], exponent: Float[Array, "*#shape"]
) -> Real:
    """Zero, with the slope that t^exponent has at t = 0.

    A power that is taken through logs loses that slope, and adding this restores it.
    """
    if on_host(t):
        return 0
    xp = namespace(t)
    steepness = stop_gradient(xp.minimum(exponent, 1))
    slope = steepness * tiny_share(t) ** (steepness - 1)
    return xp.where((t == 0) & (exponent <= 1), t, 0) * slope


class FixedSmoothIndex(Index):
    """Of a smooth kernel with no parameters, whose index lies between 0 and 1."""

    order: ClassVar[int] = 2
    _kernel: ClassVar[SmoothKernel]

    def _functional(self) -> SmoothKernel:
        return self._kernel


def fixed_kernel(
    function: Callable[..., Array], under_gamma: Callable[..., Array]
) -> SmoothKernel:
    """The `_kernel` of such an index."""
    facts = kernel_facts(2, range=(0.0, 1.0), takes_zeros=True, is_monotone=True)
    return SmoothKernel(function, (), under_gamma, facts=facts)
