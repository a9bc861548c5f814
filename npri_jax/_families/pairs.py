"""Kernels of two arguments."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import ClassVar

import jax
import numpy as np
from jax.tree_util import Partial

from npri_jax._families.kernels import Kernel
from npri_jax._families.protocol import Functional, dominance
from npri_jax._integrals.beta import (
    delayed_beta_tail,
    log_odds_distance,
    symmetric_beta_cdf,
)
from npri_jax._integrals.pairs import gamma_pair_moments, pair_projection
from npri_jax._numerics.arrays import dot, matmul
from npri_jax._numerics.backend import (
    STATIC,
    Array,
    T,
    if_any,
    like,
    namespace,
    on_host,
)
from npri_jax._numerics.best_unbiased import GammaForm
from npri_jax._numerics.parameters import to_host
from npri_jax._populations import GammaLaw, Law
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Deletions, Scheme
from npri_jax._samples.sorting import sort
from npri_jax._schedule import (
    XLA_DIRECT,
    Structure,
    factors_deletions,
    factors_resamples,
    pair_cost,
    pair_method,
    study_pair_method,
)
from npri_jax._sums import Sums
from npri_jax._sums.columns import (
    SERIES_LENGTHS,
    by_moments,
    by_pairs,
    deleting_by_pairs,
    in_products,
)
from npri_jax._sums.direct import direct_sums
from npri_jax._sums.expansion import Expansion, factored
from npri_jax._sums.interpolation import interpolated
from npri_jax._sums.pairs import (
    PairSums,
    Pairwise,
    Wanted,
    by_matrix,
    kernel_matrix,
    on_diagonal,
)
from npri_jax._sums.reweighted import of_factors
from npri_jax._sums.threshold import at_most, first_partners, thresholded


class PairKernel(Pairwise, Kernel):
    has_kinks = False
    structure: ClassVar[Structure] = "smooth"

    @property
    def order(self) -> int:
        return 2

    @abc.abstractmethod
    def in_linear_time(self, sample: Sample, wanted: Wanted) -> Array: ...

    def breaks(self, reference: Array) -> Array | None:
        """The |log(x₁ / x₂)| at which the kernel has a kink or a jump, if they are
        known."""
        return None

    def _method(self, sample: Sample, resampling: bool = False) -> str:
        return pair_method(
            self.structure, sample.length, on_host(sample.x), resampling, sample.budget
        )

    def sums(self, sample: Sample, resampling: bool = False) -> Sums:
        match self._method(sample, resampling):
            case "matrix":
                return PairSums(
                    self, functools.partial(by_matrix, kernel_matrix(self, sample.x))
                )
            case "direct":
                return direct_sums(self)
        return PairSums(self, self.in_linear_time)

    def gradient(self, sample: Sample, shared: None = None) -> Array:
        if self.has_kinks or self.needs_sorting(sample):
            return super().gradient(sample)
        method = (
            direct_sums(self).method
            if self._method(sample) == "direct"
            else self.in_linear_time
        )
        return self.gradient_from(PairSums(self, method).slopes(sample), sample)

    def needs_sorting(self, sample: Sample) -> bool:
        return self._method(sample) == "linear"

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> Partial | None:
        return Partial(by_pairs, to_host(self, dtype)) if n <= XLA_DIRECT else None

    def deleting_columns(self, n: int, dtype: np.dtype) -> Partial | None:
        if study_pair_method(n, self.is_cheap) != "pairs":
            return None
        return Partial(
            deleting_by_pairs,
            to_host(self, dtype),
            self.at_equality(np.ones(())).astype(dtype),
        )

    def resampled(
        self, sample: Sample, run: Callable[[Functional], T], is_rough: bool = False
    ) -> T:
        if not factors_resamples(self.structure, sample.length, on_host(sample.x)):
            return run(self)
        left, right, is_accurate = factored(self, sample, is_rough)
        quick = _Factored(left, right, on_diagonal(self, like(1.0, left)))
        return if_any(~is_accurate, lambda: run(self), lambda: run(quick))

    def deletes_quickly(self, sample: Sample | None) -> bool:
        if sample is None or not factors_deletions(self.structure, sample.length):
            return False
        rows = (
            jax.tree.map(operator.itemgetter(place), sample)
            for place in np.ndindex(sample.x.shape[:-1])
        )
        return all(factored(self, sort(row))[2] for row in rows)

    def cost(self, length: int) -> int:
        return pair_cost(length)

    def gamma_value(self, law: Law) -> Array:
        return gamma_pair_moments(self, self.breaks(law.reference), law.reference)[0]

    def population_value(self, law: Law) -> Array:
        if isinstance(law, GammaLaw):
            return self.gamma_value(law)
        return law.map(
            lambda one: pair_projection(self, self.breaks(one.reference), one)[0],
            self.nodes,
        )

    def first_component(self, law: Law) -> Array:
        return pair_projection(self, self.breaks(law.reference), law)[1]

    def gamma_components(self, law: Law) -> Array:
        """A gamma pair's sum is independent of its ratio, which gives the second
        moment."""
        shape, first = law.reference, self.first_component(law)
        second_moment = (1 + 0.5 / shape) * gamma_pair_moments(
            self, self.breaks(shape), shape
        )[1]
        return namespace(first).stack([first, second_moment - 2 * first])


class _Factored(PairKernel):
    """A kernel that is known between one sample's positions, and at equal values. All
    such share compiled code."""

    left: Array
    right: Array
    diagonal: Array
    structure: ClassVar[Structure] = "factors"

    def __call__(self, *x: Array) -> Array:
        return x[0] * self.diagonal

    def in_linear_time(self, sample: Sample, wanted: Wanted) -> Array:
        masses = (
            namespace(sample.x).ones_like(sample.x)
            if sample.masses is None
            else sample.masses
        )
        moments, own = matmul(masses, self.left), masses * self(sample.x)
        rows = matmul(moments, self.right) - own
        return dot(masses, rows) if wanted == "total" else rows

    def replicated(self, sample: Sample, scheme: Scheme) -> Array | None:
        if not (on_host(sample.x) and isinstance(scheme, Deletions)):
            return None
        return of_factors(
            self.left, self.right, self.diagonal, sample, scheme, dominance(sample.x)
        )


class SmoothKernel(PairKernel):
    """Analytic in the logs of its arguments. Its functions must be the same objects at
    each call, or JAX recompiles."""

    function: Callable[..., Array] = dataclasses.field(metadata=STATIC)
    """g / C from (x₁, x₂, *parameters), for either array library."""
    parameters: tuple[Array, ...] = ()
    under_gamma: Callable[..., Array] | None = dataclasses.field(
        default=None, metadata=STATIC
    )
    """The index from (shape, *parameters), if it has a closed form."""
    derivative: Callable[..., Array] | None = dataclasses.field(
        default=None, metadata=STATIC
    )
    """`function`'s in x₁, for JAX, if that is quicker than the automatic one."""

    def __call__(self, *x: Array) -> Array:
        return self.function(*x, *self.parameters)

    def slope(self, a: Array, b: Array) -> Array:
        return (
            self.derivative(a, b, *self.parameters)
            if self.derivative
            else super().slope(a, b)
        )

    def in_linear_time(self, sample: Sample, wanted: Wanted) -> Array:
        return interpolated(self, sample, wanted)

    def needs_sorting(self, sample: Sample) -> bool:
        return on_host(sample.x) and super().needs_sorting(sample)

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> Partial | None:
        for count in (
            SERIES_LENGTHS
            if least > 0 and study_pair_method(n, self.is_cheap) == "moments"
            else ()
        ):
            series = Expansion.of(self, np.array(least), np.array(1.0), count)
            if series.error <= 1e-13 * np.abs(series.coefficients).max():
                return Partial(
                    by_moments, in_products(series), on_diagonal(self, np.ones(()))
                )
        return super().for_columns(n, least, dtype)

    def breaks(self, reference: Array) -> Array:
        return like(np.zeros(0), reference)

    def gamma_value(self, law: Law) -> Array:
        return (
            self.under_gamma(law.reference, *self.parameters)
            if self.under_gamma
            else super().gamma_value(law)
        )

    def gamma_form(self) -> GammaForm | str:
        if self.under_gamma is None:
            return super().gamma_form()
        return GammaForm(Partial(_at_shape, Partial(self.under_gamma), self.parameters))


def _at_shape(
    function: Callable[..., Array], parameters: tuple[Array, ...], shape: Array
) -> Array:
    return function(shape, *parameters)


def _signed_tail(sign: Array, delay: Array, shape: Array) -> Array:
    return sign * delayed_beta_tail(delay, shape)


class ThresholdKernel(PairKernel):
    """x₁ + x₂ where x₁ / (x₁ + x₂) ≤ c, averaged over both ways round."""

    c: Array
    is_cheap = True
    structure: ClassVar[Structure] = "threshold"

    def __call__(self, *x: Array) -> Array:
        xp, half = namespace(*x), (x[0] + x[1]) / 2
        return xp.where(at_most(x[0], x[1], self.c), half, 0) + xp.where(
            at_most(x[1], x[0], self.c), half, 0
        )

    def in_linear_time(self, sample: Sample, wanted: Wanted) -> Array:
        return thresholded(self.c, None, sample, wanted)

    def sums(self, sample: Sample, resampling: bool = False) -> Sums:
        if resampling and self._method(sample, resampling) == "linear":
            return PairSums(
                self,
                functools.partial(
                    thresholded, self.c, first_partners(sample.x, self.c)
                ),
            )
        return super().sums(sample, resampling)

    def caveat(self, sample: Sample) -> str | None:
        """Only pairs further apart than the threshold move the estimate, and each needs
        a low and a high member."""
        c = np.minimum(self.c, 1 - self.c)
        counts, x = 1 if sample.counts is None else sample.counts, sample.x
        least, greatest = x.min(-1, keepdims=True), x.max(-1, keepdims=True)
        members = np.minimum(
            (at_most(x, greatest, c) * counts).sum(-1),
            (at_most(least, x, c) * counts).sum(-1),
        )
        if not 0 < c < 0.5 or np.all(
            (members >= np.minimum(3, sample.n[..., 0] / 4)) | sample.is_constant
        ):
            return None
        return (
            f"The pairs past its threshold rest on {int(members.min())} "
            "observation(s): too few to tell how often such pairs occur. Choose c "
            "nearer to ½."
        )

    def breaks(self, reference: Array) -> Array:
        return log_odds_distance(self.c)[None]

    def gamma_value(self, law: Law) -> Array:
        return law.map(lambda one: symmetric_beta_cdf(one.reference, self.c))

    def gamma_form(self) -> GammaForm:
        xp, c = namespace(self.c), self.c
        delay, above = (
            -xp.log1p(-((2 * xp.where(c < 1, c, 0.5) - 1) ** 2)),
            like(c > 0.5, c),
        )
        return GammaForm(
            Partial(_signed_tail, like(c < 1, c) * (1 - 2 * above), delay), above, delay
        )
