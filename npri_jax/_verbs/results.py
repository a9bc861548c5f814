"""What the inference verbs return. Each is a pytree whose fields have the batch's shape."""

import dataclasses

from npri_jax._numerics.backend import Array, Tree
from npri_jax._populations import Gamma


class ConfidenceInterval(Tree):
    """`replicates` holds the resampled estimates along its last axis, or None if nothing was resampled."""

    estimate: Array
    low: Array
    high: Array
    standard_error: Array
    replicates: Array | None = dataclasses.field(default=None, repr=False)


class Comparison(Tree):
    """The index of x minus that of y, its interval, and the two-sided p-value for no difference."""

    difference: Array
    low: Array
    high: Array
    standard_error: Array
    pvalue: Array


class FitTest(Tree):
    statistic: Array
    pvalue: Array


class GoodnessOfFit(Tree):
    """The fitted `Gamma`, and the Kolmogorov-Smirnov, Cramér-von Mises and Anderson-Darling tests."""

    fit: Gamma
    ks: FitTest
    cvm: FitTest
    ad: FitTest
