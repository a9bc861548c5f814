"""An index from a user's kernel."""

import functools
import itertools
import math
import re
from collections.abc import Callable
from typing import Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, PyTree

from npri_jax._indices.base import Index, Job
from npri_jax._indices.pair import COMPILED_DIRECT, RESAMPLED_MATRIX, direct_pair_sums, gamma_pair_components
from npri_jax._indices.probe import Findings, probe
from npri_jax._indices.smooth import interpolated_sums
from npri_jax._integrals.pairs import find_breaks, gamma_pair_moments, pair_projection
from npri_jax._integrals.quasi_random import quasi_random_projection, quasi_random_value
from npri_jax._numerics.backend import Array, frozen, is_traced, jax_only, numpy_rules, on_host
from npri_jax._numerics.elementary import binary_scale
from npri_jax._numerics.parameters import above, is_above, whole_number
from npri_jax._populations import Gamma, Population
from npri_jax._sums.combinations import CombinationSums
from npri_jax._sums.pairs import PairKernel
from npri_jax._sums.sample import Sample, Sums

_MAX_ASYMMETRIC_ORDER = 8
_MAX_MATRIX = 4096


class _Captured:
    """Tracers that a kernel closes over. Compared by identity, since it sits in a static field."""

    def __init__(self, tracers: tuple[Array, ...]) -> None:
        self.tracers = tracers


def _elementwise(g: Callable[..., Array], *x: Array) -> Array:
    arrays = jnp.broadcast_arrays(*x)
    for _ in range(arrays[0].ndim):
        g = jax.vmap(g)
    return g(*arrays)


def _trace(g: Callable[..., Array], order: int) -> tuple[tuple[Array, ...], bool]:
    """Check that `g` maps `order` scalars to one. Returns the tracers it closes over, and whether it can jump."""
    try:
        with numpy_rules():
            traced, result = jax.make_jaxpr(lambda *x: g(*x), return_shape=True)(*[1.0] * order)
    except TypeError as error:
        raise TypeError(
            f"The kernel must be a JAX function of {order} scalars (use jax.numpy, and jnp.where in place "
            f"of if). Tracing it failed: {str(error).splitlines()[0]}"
        ) from error
    if getattr(result, "shape", None) != () or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise TypeError(f"The kernel must return one real number for scalar arguments, not {result}.")
    jumps = re.search(r"= (lt|le|gt|ge|eq|ne|sign|floor|ceil|round|rem)\b", str(traced)) is not None
    return tuple(constant for constant in traced.consts if is_traced(constant)), jumps


@final
class Custom(Index, PairKernel):
    """The index of any kernel g(x₁, .., x_m) that is homogeneous of degree one, with 0 ≤ g ≤ C Σx.

    Args:
        g: A JAX function of `order` scalars. If it is a pytree, such as an Equinox module or a
            `jax.tree_util.Partial`, its arrays are parameters that `grad` and `vmap` reach. It is averaged
            over the orders of its arguments, and extended to zeros by continuity.
        order: m.
        bound: C.
        smooth: Declares a pair kernel analytic for positive arguments, so that large samples take
            linear time. The result is checked, and summed directly if the claim proves false.
        name: Its label in result tables, after `custom:`.

    Raises:
        ValueError: If a probe finds a point where g is negative, above its bound or not homogeneous.
            A kernel with traced parameters cannot be probed.

    >>> hellinger = npri.Custom(lambda a, b: (jnp.sqrt(a) - jnp.sqrt(b)) ** 2, order=2, bound=1)
    >>> float(npri.estimate(hellinger, [1, 9]).round(12))
    0.4
    """

    parameters: PyTree
    bound: Array
    order: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)
    _code: PyTree = eqx.field(static=True, repr=False)
    _findings: Findings = eqx.field(static=True, repr=False)
    _captured: _Captured | None = eqx.field(static=True, repr=False)
    _is_monotone: ClassVar[bool] = False

    def __init__(
        self, g: Callable[..., Any], order: int, bound: ArrayLike, smooth: bool = False, *, name: str | None = None
    ) -> None:
        if not callable(g):
            raise TypeError(f"The kernel must be a function, not {g!r}.")
        self.order = whole_number("Custom's order", order, 2)
        self.bound = above("Custom's bound", bound)
        self.smooth = bool(smooth)
        if self.smooth and self.order != 2:
            raise ValueError(f"smooth=True applies to pair kernels only; this one has order {order}.")
        self.name = str(name or getattr(g, "__name__", type(g).__name__).strip("<>"))
        self.parameters, self._code = eqx.partition(g, eqx.is_array)
        tracers, jumps = _trace(g, self.order)
        self._captured = _Captured(tracers) if tracers and not is_traced(self.parameters) else None
        findings = Findings()
        if not tracers and not is_traced(self.bound):
            findings = probe(functools.partial(_elementwise, g), self.order, float(self.bound))
        if jumps and self.order <= _MAX_ASYMMETRIC_ORDER:  # an asymmetric patch could lie between the probes
            findings = findings._replace(symmetric=False)
        # What holds for these parameter values need not hold for others, or for gradients in them.
        self._findings = Findings() if jax.tree.leaves(self.parameters) else findings
        if not self._findings.symmetric and self.order > _MAX_ASYMMETRIC_ORDER:
            raise ValueError(
                f"Averaging over all {math.factorial(self.order):,} orders of the arguments is too costly. Above "
                f"order {_MAX_ASYMMETRIC_ORDER}, the kernel must be symmetric and have no array parameters."
            )

    def __str__(self) -> str:
        return f"custom:{self.name}"

    @property
    def _closure(self) -> tuple[Array, ...]:
        return () if self._captured is None else self._captured.tracers

    @property
    def _argument_orders(self) -> int:
        return 1 if self._findings.symmetric else math.factorial(self.order)

    def _symmetrized(self, *x: Array) -> Array:
        def g(*arguments: Array) -> Array:
            return _elementwise(eqx.combine(self.parameters, self._code), *arguments).astype(x[0].dtype)

        if self._findings.symmetric:
            return g(*x)
        if self.order <= 3:
            return sum(g(*order) for order in itertools.permutations(x)) / self._argument_orders
        stacked = jnp.stack(jnp.broadcast_arrays(*x))
        orders = np.array(list(itertools.permutations(range(self.order))), np.int32)
        add = jax.checkpoint(lambda result, order: (result + g(*stacked[order]), None))
        return lax.scan(add, jnp.zeros_like(stacked[0]), orders)[0] / self._argument_orders

    def _unit(self, *x: Array) -> Array:
        if on_host(self, x, self._closure):
            return _host_unit(self, x)
        # Each tuple is scaled to about 1, and a tiny number stands in for zero: g then meets no 0 / 0.
        top = functools.reduce(jnp.maximum, x)
        scale, inverse = binary_scale(top)
        scaled = [jnp.where(top > 0, value * inverse, 1) for value in x]
        floor = 16 * math.sqrt(np.finfo(top.dtype).tiny)
        value = self._symmetrized(*(v + frozen(jnp.maximum(v, floor) - v) for v in scaled))
        if self._findings.steep:
            exact = frozen(self._symmetrized(*(frozen(v) for v in scaled)))
            value = value + frozen(jnp.where(jnp.isfinite(exact), exact - value, 0))
        return jnp.where(top > 0, value * scale, 0) * (1 / self.bound)

    def _breaks(self, reference: Array) -> Array:
        return find_breaks(self, reference)

    def _is_valid(self) -> Array:
        return is_above(self.bound)

    def _sums(self, sample: Sample, resampling: bool = False) -> Sums:
        if self.order == 2:
            if resampling and sample.n <= (RESAMPLED_MATRIX if self.smooth else _MAX_MATRIX):
                return direct_pair_sums(self, sample, tabulate=True)
            if sample.n <= COMPILED_DIRECT and not resampling:
                return direct_pair_sums(self, sample, tabulate=False)
            if self.smooth:
                return interpolated_sums(self, trusted=False)
        return CombinationSums(self._unit, self.order)

    def _needs_order(self, sample: Sample) -> bool:
        return False

    def _cost(self, n: int) -> int:
        return math.comb(n, self.order) * self._argument_orders

    def _prefers_compiled(self, job: Job) -> bool:
        return True

    def _check(self, job: Job) -> None:
        if not self.smooth and not (self.order == 2 and job.n <= _MAX_MATRIX):
            self._check_direct(job)

    def _gamma_value(self, shape: Array) -> Array:
        if self.order == 2:
            return gamma_pair_moments(self, shape)[0]
        return Gamma._unchecked(shape)._map(self._integral)

    def _integral(self, population: Population) -> Array:
        if self.order == 2:
            return pair_projection(self, population)[0]
        return quasi_random_value(self, population, m=self.order)

    def _first_component(self, population: Population) -> Array:
        if self.order == 2:
            return pair_projection(self, population)[1]
        return quasi_random_projection(self, population, m=self.order)

    def _gamma_components(self, population: Population) -> Array:
        if self.order > 2:
            raise ValueError(
                "The exact variance is known for pair kernels and order-statistic indices; "
                f"{self} has order {self.order}. Use asymptotic_variance or simulate."
            )
        return gamma_pair_components(self, population)


@jax_only()
def _host_unit(index: Custom, x: tuple[Array, ...]) -> Array:
    return index._unit(*x)
