"""An index from a user's function of sorted values and their masses."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from npri_jax._base.arrays.closures import with_own_views
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.errors import InputError
from npri_jax._base.numerics.random import scattered
from npri_jax._core.protocol.functional import Facts, Needs
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import OwnIndex, functional_of
from npri_jax._indices.own.frozen import FrozenFunction
from npri_jax._indices.own.function_probe import Traits, probe_function
from npri_jax._indices.own.masses import MassFunction

_FAILURE = (
    "Its function, or that function's gradient in the masses, is not finite on these "
    "data. Masses may be zero. To guard a quotient for its gradient too, guard the "
    "divisor: a / jnp.where(b > 0, b, 1)."
)


def _read_range(given: Any) -> tuple[float, float]:
    try:
        least, greatest = map(float, given)
    except (TypeError, ValueError):
        raise TypeError(f"range must be two plain numbers, not {given!r}.") from None
    if not least <= greatest:
        raise InputError(f"range must be (least, greatest); got {given!r}.")
    return least, greatest


@final
class CustomFunctional(OwnIndex):
    """Any index that you can write as a JAX function of sorted values and their masses.

    Its estimate is the plug-in one. Errors come from the function's gradient in the
    masses and from its values under other masses, and population values from a
    quadrature, so it works in every verb and under every design.

    Args:
        function: `function(x, p)`, which gives one number. `x` is sorted upwards, and
            may have been rescaled. `p` are masses that sum to 1, and may hold zeros;
            a position of mass zero holds a harmless value. If the function is a pytree,
            such as an Equinox module or a `jax.tree_util.Partial`, its arrays are
            parameters that `grad` and `vmap` reach.
        name: Its label in result tables, after `custom:`.
        range: Bounds on the index. Intervals stay within them.
        takes_zeros: Whether the data may hold zeros.

    Raises:
        InputError: If a probe finds that the function depends on the scale, is not
            finite, leaves its range, or reads positions of mass zero. One that reads a
            quantile is accepted, but is refused the delta method and the jackknife. A
            function with traced parameters cannot be probed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import npri_jax as npri
        >>> def log_variance(x, p):
        ...     logs = jnp.log(x)
        ...     return p @ (logs - p @ logs) ** 2
        >>> index = npri.CustomFunctional(log_variance, range=(0, jnp.inf))
        >>> float(npri.population_value(index, npri.LogNormal(0.5)).round(10))
        0.25

    References:
        Efron and Tibshirani (1993), *An Introduction to the Bootstrap*.
    """

    _reading = "Your own function of the sorted values and their masses."

    parameters: PyTree
    name: str = eqx.field(static=True)
    range: tuple[float, float] = eqx.field(static=True)
    takes_zeros: bool = eqx.field(static=True)
    _function: FrozenFunction = eqx.field(static=True, repr=False)
    _traits: Traits = eqx.field(static=True, repr=False)

    def __init__(
        self,
        function: Callable[..., Any],
        name: str | None = None,
        range: tuple[float, float] = (-math.inf, math.inf),
        takes_zeros: bool = False,
    ) -> None:
        if not callable(function):
            raise TypeError(f"The function must be callable, not {function!r}.")
        if not isinstance(takes_zeros, bool | np.bool_):
            raise TypeError(f"takes_zeros must be True or False, not {takes_zeros!r}.")
        own_name = getattr(function, "__name__", type(function).__name__).strip("<>")
        self.name = str(name or own_name)
        self.range = _read_range(range)
        self.takes_zeros = bool(takes_zeros)
        self.parameters = eqx.filter(function, eqx.is_array)
        self._function = FrozenFunction(function)
        if self._function.tracers or is_traced(self.parameters):
            self._traits = Traits()
        else:
            probed = functools.partial(self._function, with_own_views(self.parameters))
            self._traits = probe_function(probed, self.range, self.takes_zeros)

    def _closure(self) -> tuple[Shaped[Array, "..."], ...]:
        return self._function.tracers

    def _signature(self) -> list[float]:
        """Its range, which ends intervals, and its estimates from eight samples."""
        places = scattered(8 * 64).reshape(8, 64)
        x = np.exp((places - 0.5) * np.geomspace(0.1, 6, 8)[:, None])
        estimates = functional_of(self).value_of(Sample(np.sort(x), is_sorted=True))
        # The arctangent keeps an infinite bound within JSON.
        return [*np.arctan(self.range).tolist(), *estimates.tolist()]

    def _functional(self) -> MassFunction:
        traits = self._traits
        # Other values of its parameters may need other moments. The quadrature's own
        # test then has the say.
        has_parameters = bool(jax.tree.leaves(self.parameters))
        facts = Facts(
            range=self.range,
            takes_zeros=self.takes_zeros,
            moments=Traits().moments if has_parameters else traits.moments,
            effects="misleading" if traits.jumps else "automatic",
            failure=_FAILURE,
        )
        needs = Needs(
            ordered_ties=traits.reads_rows is not False,
            callers_trace=bool(self._function.tracers),
            each_row=bool(traits.reads_rows),
        )
        return MassFunction(self._function, self.parameters, needs, facts=facts)
