"""Kernels that users write.

Nothing is known of them but what a probe found, and only JAX can evaluate them.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, PyTree, Shaped

from npri_jax._base import limits
from npri_jax._base.arrays.last_axis import add_up
from npri_jax._base.arrays.library import Array, on_host, stop_gradient
from npri_jax._base.arrays.scopes import via_xla
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.arrays.varying import scan
from npri_jax._base.numerics.elementary import binary_scale, tiny_share
from npri_jax._core.integrals.quasi_random import (
    quasi_random_projection,
    quasi_random_value,
)
from npri_jax._core.protocol.functional import Needs
from npri_jax._core.samples.sample import Sample
from npri_jax._core.sums import Sums
from npri_jax._core.sums.combinations import CombinationSums
from npri_jax._indices.kernels import Kernel
from npri_jax._indices.pairs.family import PairKernel
from npri_jax._populations import Law
from npri_jax._stored import stored

_WRITTEN_OUT = 3
"""Up to this order, each permutation is traced. Past it they are steps of a loop, since
24 copies of a kernel or more are slow to compile."""


@stored
class Code(NamedTuple):
    """A user's kernel without its arrays."""

    function: Any
    """Of the arrays, and then the arguments."""
    order: int
    symmetric: bool
    steep: bool
    """Whether a tiny argument is no stand-in for zero, as in x^0.01."""
    hides_tracers: bool
    """Whether it closes over traced values, which are no leaves of the index."""


def elementwise(
    g: Callable[..., Array], *x: Float[Array, "*#shape"]
) -> Shaped[Array, "*#shape"]:
    """A function of scalars, on arrays that broadcast."""
    arrays = jnp.broadcast_arrays(*x)
    for _ in range(arrays[0].ndim):
        g = jax.vmap(g)
    return g(*arrays)


class FunctionKernel(Kernel):
    code: Code = dataclasses.field(metadata=STATIC)
    parameters: PyTree
    bound: Float[Array, ""]

    @property
    def permutations(self) -> int:
        return 1 if self.code.symmetric else math.factorial(self.order)

    @property
    def needs(self) -> Needs:
        return Needs(sorting=False, jax=True, callers_trace=self.code.hides_tracers)

    def cost(self, length: int) -> int:
        return math.comb(length, self.order) * self.permutations

    def require_feasible(
        self, sample: Sample, resamples: int = 0, deleting: bool = False
    ) -> None:
        has_matrix = self.order == 2 and sample.length <= limits.FUNCTION_MATRIX
        if not has_matrix:
            self.check_direct(sample, resamples)

    def _symmetrized(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        """The mean of g over the permutations of its arguments."""
        of_scalars = functools.partial(self.code.function, self.parameters)

        def g(*arguments: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
            return elementwise(of_scalars, *arguments).astype(x[0].dtype)

        if self.code.symmetric:
            return g(*x)
        if self.order <= _WRITTEN_OUT:
            terms = itertools.starmap(g, itertools.permutations(x))
            return add_up(terms) / self.permutations

        stacked = jnp.stack(jnp.broadcast_arrays(*x))
        permutations = np.array(
            list(itertools.permutations(range(self.order))), np.int32
        )

        @jax.checkpoint
        def add(
            total: Float[Array, "*shape"], permutation: Integer[Array, " order"]
        ) -> tuple[Float[Array, "*shape"], None]:
            return total + g(*stacked[permutation]), None

        total, _ = scan(add, jnp.zeros_like(stacked[0]), permutations)
        return total / self.permutations

    def __call__(self, *x: Float[Array, "*#shape"]) -> Float[Array, "*#shape"]:
        if on_host(self, x) and not self.code.hides_tracers:
            return _host_call(self, x)

        # g is homogeneous, so each tuple can be scaled to about 1, where it cannot
        # overflow.
        top = functools.reduce(jnp.maximum, x)
        scale, inverse = binary_scale(top)
        scaled = [jnp.where(top > 0, value * inverse, 1) for value in x]

        # A tiny number stands in for zero, so that g meets no 0 / 0. The gradient
        # passes through to the value that it stands for.
        floor = tiny_share(top)
        lifted = [v + stop_gradient(jnp.maximum(v, floor) - v) for v in scaled]
        value = self._symmetrized(*lifted)

        if self.code.steep:
            # The value at the true zeros is taken where it exists, with the lifted
            # slope.
            exact = stop_gradient(self._symmetrized(*map(stop_gradient, scaled)))
            correction = jnp.where(jnp.isfinite(exact), exact - value, 0)
            value = value + stop_gradient(correction)
        return jnp.where(top > 0, value * scale, 0) * (1 / self.bound)

    def sums(self, sample: Sample) -> Sums:
        return CombinationSums(self, self.order)

    def value_under(self, law: Law) -> Float[Array, "*shape"]:
        return law.map(
            lambda one: quasi_random_value(self, one, m=self.order), self.nodes
        )

    def first_component(self, law: Law) -> Float[Array, ""]:
        return quasi_random_projection(self, law, m=self.order)


class PairFunctionKernel(FunctionKernel, PairKernel):
    """It is summed and integrated as every pair kernel is."""

    sums = PairKernel.sums
    value_under = PairKernel.value_under
    first_component = PairKernel.first_component


class SmoothFunctionKernel(PairFunctionKernel):
    """Its user has declared it analytic, which is checked wherever it is relied on."""

    kind = "smooth"

    def require_feasible(
        self, sample: Sample, resamples: int = 0, deleting: bool = False
    ) -> None:
        """It takes linear time."""


@via_xla()
def _host_call(
    kernel: FunctionKernel, x: tuple[Float[Array, "*#shape"], ...]
) -> Float[Array, "*#shape"]:
    return kernel(*x)
