"""What the inference verbs return. Each is a pytree whose fields have the batch's shape."""

import dataclasses

import jax

from npri_jax._numerics.backend import Array
from npri_jax._populations import Gamma


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ConfidenceInterval:
    """`replicates` holds the resampled estimates along its last axis, or None if nothing was resampled."""

    estimate: Array
    low: Array
    high: Array
    standard_error: Array
    replicates: Array | None = dataclasses.field(default=None, repr=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Comparison:
    """The index of x minus that of y, its interval, and the two-sided p-value for no difference."""

    difference: Array
    low: Array
    high: Array
    standard_error: Array
    pvalue: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitTest:
    statistic: Array
    pvalue: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GoodnessOfFit:
    """The fitted `Gamma`, and the Kolmogorov-Smirnov, Cramér-von Mises and Anderson-Darling tests."""

    fit: Gamma
    ks: FitTest
    cvm: FitTest
    ad: FitTest
