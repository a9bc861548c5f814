"""Kernels that are linear in the order statistics of their arguments."""

import dataclasses
import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from npri_jax._errors import InputError
from npri_jax._families.gini_parts import gini_parts
from npri_jax._families.kernels import Kernel
from npri_jax._families.protocol import Splitter, dominance
from npri_jax._integrals.spacings import (
    MAX_COMPONENTS,
    spacing_components,
    spacing_value,
)
from npri_jax._numerics.backend import (
    STATIC,
    Array,
    is_double,
    like,
    namespace,
    on_host,
)
from npri_jax._numerics.best_unbiased import GammaForm
from npri_jax._numerics.special import log_rise
from npri_jax._populations import GammaLaw, Law
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Deletions, Scheme
from npri_jax._schedule import PAIRED_SPACINGS, Structure, pair_cost
from npri_jax._sums import Sums
from npri_jax._sums.direct import direct_sums
from npri_jax._sums.pairs import PairSums, Pairwise
from npri_jax._sums.reweighted import gini_deletions, gini_replicates
from npri_jax._sums.spacings import SpacingSums, pair_rows


@jax.custom_jvp
def _distance(a: Array, b: Array) -> Array:
    """|a - b|, with a slope of zero at ties."""
    return jnp.abs(a - b)


_distance.defjvp(
    lambda x, moved: (_distance(*x), jnp.sign(x[0] - x[1]) * (moved[0] - moved[1]))
)


def _of_gamma_pairs(c: Array, shape: Array) -> Array:
    xp = namespace(shape)
    gini = xp.exp(log_rise(shape, like(0.5, shape))) / xp.sqrt(math.pi * shape)
    return c[0] / 2 * (1 - gini) + c[1] * gini


class SpacingKernel(Pairwise, Kernel):
    coefficients: Array
    """(a_(j+1) + .. + a_m) / C for j = 0 .. m, where the kernel is Σ a_k x_(k)."""
    is_gini: bool = dataclasses.field(metadata=STATIC)
    is_cheap, nodes = True, 2**12
    structure: ClassVar[Structure] = "spacings"

    @classmethod
    def of(
        cls,
        coefficients: Array,
        is_monotone: bool = False,
        is_valid: Array | bool = True,
    ) -> "SpacingKernel":
        # The extremes of g / (C Σx) are reached where the positive arguments are equal.
        ratios = coefficients[:-1] / like(
            np.arange(len(coefficients) - 1, 0, -1), coefficients
        )
        is_gini, bounds = (
            on_host(coefficients) and coefficients.tolist() == [0, 1, 0],
            (ratios.min(), ratios.max()),
        )
        return cls(
            coefficients,
            is_gini,
            range=bounds,
            takes_zeros=True,
            is_valid=is_valid,
            is_monotone=is_monotone,
        )

    @property
    def order(self) -> int:
        return len(self.coefficients) - 1

    def __call__(self, *x: Array) -> Array:
        xp = namespace(*x)
        if self.is_gini:
            return _distance(x[0], x[1]) if xp is jnp else xp.abs(x[0] - x[1])
        ranked = (
            [xp.minimum(*x), xp.maximum(*x)]
            if len(x) == 2
            else list(xp.sort(xp.stack(xp.broadcast_arrays(*x)), axis=0))
        )
        c = like(self.coefficients, ranked[0])
        return sum(
            (c[j] * (ranked[j] - ranked[j - 1]) for j in range(1, len(x))),
            c[0] * ranked[0],
        )

    def at_equality(self, reference: Array) -> Array:
        return like(self.coefficients, reference)[0] / self.order

    def _by_pairs(self, sample: Sample) -> bool:
        return (
            self.order == 2
            and not on_host(sample.x)
            and not sample.is_sorted
            and sample.length <= PAIRED_SPACINGS
        )

    def has_kinks_on(self, sample: Sample) -> bool:
        """A sum over pairs treats the two sides of a tie alike."""
        return not self._by_pairs(sample) and super().has_kinks_on(sample)

    def needs_sorting(self, sample: Sample) -> bool:
        return not self._by_pairs(sample)

    def sums(self, sample: Sample, resampling: bool = False) -> Sums:
        if self._by_pairs(sample):
            return direct_sums(self)
        if self.order == 2 and sample.weights is not None:
            return PairSums(
                self,
                functools.partial(
                    pair_rows, like(self.coefficients, sample.x), self.is_gini
                ),
            )
        return SpacingSums(like(self.coefficients, sample.x), self.is_gini)

    def slope(self, a: Array, b: Array) -> Array:
        if self.is_gini:
            return jnp.where(a == b, 0, jnp.copysign(like(1, a), a - b))
        level, top = self.coefficients[0], self.coefficients[1]
        return jnp.where(a > b, top, jnp.where(a < b, level - top, level / 2))

    def gradient(self, sample: Sample, shared: None = None) -> Array:
        if self._by_pairs(sample):
            return self.gradient_from(direct_sums(self).slopes(sample), sample)
        if sample.masses is not None:
            return super().gradient(sample)
        return self.gradient_from(SpacingSums(self.coefficients).slopes(sample), sample)

    def deletes_quickly(self, sample: Sample | None) -> bool:
        return self.is_gini

    def replicated(self, sample: Sample, scheme: Scheme) -> Array | None:
        if not self.is_gini:
            return None
        if isinstance(scheme, Deletions):
            return gini_deletions(sample, scheme, dominance(sample.x))
        return gini_replicates(sample, scheme, dominance(sample.x)) - self.bind(
            sample
        ).value(sample)

    def splitter(self) -> Splitter | None:
        return gini_parts if self.is_gini else None

    def with_debts(self) -> "SpacingKernel | None":
        """For the kernels that a shift of all values leaves alone."""
        if not on_host(self.coefficients) or self.coefficients[0] != 0:
            return None
        return dataclasses.replace(
            self, range=(0 * self.coefficients[0], math.inf + self.coefficients[0])
        )

    def cost(self, length: int) -> int:
        return (
            pair_cost(length)
            if self.order == 2 and length <= PAIRED_SPACINGS
            else length
        )

    def rank_weights(self, n: int, unbiased: bool = True) -> tuple[Array, Array]:
        return SpacingSums(self.coefficients).rank_weights(
            n, unbiased
        ) / self.order, np.full(n, 1 / n)

    def gamma_form(self) -> GammaForm | str:
        return (
            GammaForm(Partial(_of_gamma_pairs, self.coefficients))
            if self.order == 2
            else super().gamma_form()
        )

    def check(self, sample: Sample, resamples: int = 0, deleting: bool = False) -> None:
        # The generating polynomials reach e^m.
        limit = 500 if is_double(sample.x) else 64
        if self.order > limit and (
            sample.weights is not None if sample.unbiased else deleting
        ):
            raise InputError(
                "With weights, or for the jackknife of the plug-in value, m is "
                f"limited to {limit} in {sample.x.dtype.name}; this index has m = "
                f"{self.order}."
            )

    def population_value(self, law: Law) -> Array:
        c, shape = like(self.coefficients, law.reference), law.reference
        if not isinstance(law, GammaLaw) or self.order > 2:
            return law.map(lambda one: spacing_value(c, one))
        return _of_gamma_pairs(c, shape)

    def _components(self, law: Law, count: int) -> Array:
        return spacing_components(
            like(self.coefficients, law.reference),
            self.population_value(law),
            law,
            count,
        )

    def first_component(self, law: Law) -> Array:
        return self._components(law, 1)[0]

    def gamma_components(self, law: Law) -> Array:
        return (
            self._components(law, self.order)
            if self.order <= MAX_COMPONENTS
            else super().gamma_components(law)
        )
