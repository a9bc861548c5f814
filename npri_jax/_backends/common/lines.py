"""Indices that are linear functions of one another, so that a study estimates one."""

from collections.abc import Callable

import numpy as np

from npri_jax._backends.jobs import Line
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._indices.kernels import Kernel, kernel_facts
from npri_jax._indices.pairs.asymmetric import asymmetric
from npri_jax._indices.pairs.family import SmoothKernel
from npri_jax._indices.pairs.power import power
from npri_jax._indices.pairs.product import product
from npri_jax._indices.pairs.scv import scv


def _smooth(function: Callable[..., Array]) -> SmoothKernel:
    """With no facts of any one index, so that all who share it find it equal."""
    return SmoothKernel(function, facts=kernel_facts(2, takes_zeros=True))


def lines_of_the_scv(kernel: SmoothKernel) -> Line | None:
    function = kernel.function
    exponents = [float(value) for value in kernel.parameters[:-1]]
    if function is scv:
        return Line(_smooth(scv))
    if function is product or (function, exponents) == (
        asymmetric,
        [1, 1],
    ):
        return Line(_smooth(scv), -1.0, 1.0)
    if (function, exponents) == (power, [2]):
        return Line(_smooth(scv), 0.5, 0.5)
    return None


def plug_in_from_pairs(kernel: Kernel, n: int) -> Line | None:
    """The plug-in value only adds each observation's pair with itself."""
    if kernel.order != 2:
        return None
    with host_scope():
        at_equality = float(kernel.at_equality(np.ones(())))
    return Line(kernel, 1 - 1 / n, at_equality / n)
