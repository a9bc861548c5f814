"""An index from a user's kernel."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree, Shaped

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.closures import with_own_views
from npri_jax._base.arrays.library import Array, Real, is_traced
from npri_jax._base.arrays.parameters import checked_above, is_above, whole_number
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.random import scattered
from npri_jax._indices.base import OwnIndex
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.own.frozen import FrozenKernel
from npri_jax._indices.own.kernel_family import (
    Code,
    FunctionKernel,
    PairFunctionKernel,
    SmoothFunctionKernel,
    elementwise,
)
from npri_jax._indices.own.kernel_probe import KernelTraits, probe

_MAX_ASYMMETRIC_ORDER = 8
"""Its 40,320 permutations are the most that one tuple is averaged over."""


@final
class Custom(OwnIndex):
    """The index of any kernel g(x₁, .., x_m) that is homogeneous of degree one, with 0
    ≤ g ≤ C Σx.

    Args:
        g: A JAX function of `order` scalars. If it is a pytree, such as an Equinox
            module or a `jax.tree_util.Partial`, its arrays are parameters that `grad`
            and `vmap` reach. It is averaged over the permutations of its arguments, and
            extended to zeros by continuity. It is traced at once, so later changes to
            variables that it reads have no effect.
        order: m.
        bound: C.
        smooth: Declares a pair kernel analytic for positive arguments, so that large
            samples take linear time. The result is checked, and summed directly if the
            claim proves false.
        name: Its label in result tables, after `custom:`.

    Raises:
        ValueError: If a probe finds a point where g is negative, above its bound or not
            homogeneous. A kernel with traced parameters cannot be probed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import npri_jax as npri
        >>> hellinger = npri.Custom(
        ...     lambda a, b: (jnp.sqrt(a) - jnp.sqrt(b)) ** 2, order=2, bound=1
        ... )
        >>> float(npri.estimate(hellinger, [1, 9]).round(12))
        0.4

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """

    _reading = "A kernel's mean, relative to the mean of the values."

    parameters: PyTree
    bound: Float[Array, ""]
    order: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)
    _code: Code = eqx.field(static=True, repr=False)

    def __init__(
        self,
        g: Callable[..., Any],
        order: int,
        bound: Real,
        smooth: bool = False,
        *,
        name: str | None = None,
    ) -> None:
        if not callable(g):
            raise TypeError(f"The kernel must be a function, not {g!r}.")
        self.order = whole_number("Custom's order", order, 2, _limits.CUSTOM_ORDER)
        self.bound = checked_above("Custom's bound", bound)
        self.smooth = bool(smooth)
        if self.smooth and self.order != 2:
            raise InputError(
                f"smooth=True applies to pair kernels only; this one has order {order}."
            )
        self.name = str(name or getattr(g, "__name__", type(g).__name__).strip("<>"))
        self.parameters = eqx.filter(g, eqx.is_array)
        function = FrozenKernel(g, self.order)
        symmetric, steep = self._traits(function)
        self._code = Code(
            function, self.order, symmetric, steep, bool(function.tracers)
        )
        if not symmetric and self.order > _MAX_ASYMMETRIC_ORDER:
            raise InputError(
                f"Averaging over all {math.factorial(self.order):,} permutations of "
                f"the arguments is too costly. Above order {_MAX_ASYMMETRIC_ORDER}, "
                "the kernel must be symmetric and have no array parameters."
            )

    def _traits(self, function: FrozenKernel) -> KernelTraits:
        """What can be relied on. Refuses a kernel that defines no index."""
        traits = KernelTraits()
        if not function.tracers and not is_traced(self.parameters, self.bound):
            of_scalars = functools.partial(function, with_own_views(self.parameters))
            of_arrays = functools.partial(elementwise, of_scalars)
            found = probe(of_arrays, self.order, float(self.bound))
            # What holds for these values of its parameters need not hold for others, or
            # for gradients in them.
            if not jax.tree.leaves(self.parameters):
                traits = found
        if function.can_jump and self.order <= _MAX_ASYMMETRIC_ORDER:
            # An asymmetric patch could lie between the probe's points.
            return traits._replace(symmetric=False)
        return traits

    def _closure(self) -> tuple[Shaped[Array, "..."], ...]:
        return self._code.function.tracers

    def _signature(self) -> list[float]:
        """Its bound, and its kernel over the sum of the arguments at 64 tuples."""
        places = scattered(self.order * 64).reshape(self.order, 64)
        x = np.exp((places - 0.5) * np.geomspace(0.1, 20, 64))
        return [float(self.bound), *(self.kernel(*x) / x.sum(0)).tolist()]

    def _functional(self) -> FunctionKernel:
        family = FunctionKernel
        if self.order == 2:
            family = SmoothFunctionKernel if self.smooth else PairFunctionKernel
        facts = kernel_facts(
            self.order,
            range=(0.0, 1.0),
            takes_zeros=True,
            is_valid=is_above(self.bound),
        )
        return family(self._code, self.parameters, self.bound, facts=facts)
