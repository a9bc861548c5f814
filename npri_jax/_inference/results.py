"""What the inference verbs return: pytrees whose fields have the batch's shape."""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Float, Shaped

from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.arrays.tree import Tree
from npri_jax._populations import Gamma
from npri_jax._stored import stored

_METHODS = [
    "",
    "studentized",
    "percentile",
    "basic",
    "bca",
    "delta",
    "jackknife",
    "parametric",
    "gamma-exact",
    "linearized jackknife",
    "replicate weights",
    "pareto-tail",
    "woodruff",
    "adaptive",
]
"""A method's code is its position here. Pickled results hold codes, so only append."""


def method_code(name: str, like: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A method's name as an array, which passes through `jit` and can differ by row."""
    return namespace(like).full_like(like, _METHODS.index(name))


class NamesItsMethod:
    _method: Float[Array, "*batch"] | None

    @property
    def method(self) -> str | Shaped[np.ndarray, "*batch"]:
        """The method that was used, which is not always the one asked for.

        It is an array of names if the rows of a batch differ.
        """
        codes = np.asarray(0 if self._method is None else self._method, float)
        # An invalid row has NaN for its code, and no name.
        codes = np.where(np.isin(codes, range(len(_METHODS))), codes, 0).astype(int)
        used = set(np.unique(codes)) - {0}
        if len(used) > 1:
            return np.array(_METHODS)[codes]
        return _METHODS[max(used, default=0)]

    def __repr__(self) -> str:
        shown = [
            f"{name}={value!r}"
            for name, value in vars(self).items()
            if name not in ("replicates", "_method")
        ]
        # A transformation may have put a shape or an axis in place of each leaf.
        is_array = isinstance(self._method, np.generic | np.ndarray | jax.Array)
        if is_array and not is_traced(self._method):
            shown.append(f"method={self.method!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


class ConfidenceInterval(NamesItsMethod, Tree):
    """The result of `confidence_interval`: a pytree whose fields have a batch's shape.

    Attributes:
        estimate: Of the index.
        low: The lower limit.
        high: The upper limit.
        standard_error: Of the estimate.
        replicates: The resampled estimates, along the last axis; None if nothing was
            resampled. A replicate weight that was left out has NaN.
        method: The one that was used, which is not always the one asked for; an array
            if the rows of a batch differ.

    Examples:
        >>> import npri_jax as npri
        >>> npri.confidence_interval(npri.Gini(), [1, 2, 3, 10], method="delta").method
        'delta'
    """

    estimate: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch"]
    replicates: Float[Array, "*batch resamples"] | None = None
    _method: Float[Array, "*batch"] | None = None
    __repr__ = NamesItsMethod.__repr__


class Comparison(NamesItsMethod, Tree):
    """The result of `compare`: a pytree whose fields have the batch's shape.

    Attributes:
        difference: The index of x less that of y.
        low: Its lower limit.
        high: Its upper limit.
        standard_error: Of the difference.
        pvalue: For no difference.
        method: The one that was used.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.compare(npri.Gini(), [1, 2, 3, 10], [2, 4, 6, 20]).pvalue)
        1.0
    """

    difference: Float[Array, "*batch"]
    low: Float[Array, "*batch"]
    high: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch"]
    pvalue: Float[Array, "*batch"]
    _method: Float[Array, "*batch"] | None = None
    __repr__ = NamesItsMethod.__repr__


@stored
class Part(Tree):
    estimate: Float[Array, "*batch"]
    standard_error: Float[Array, "*batch"]


class Decomposition(NamesItsMethod, Tree):
    """The result of `decompose`. Each part has an `estimate` and a `standard_error`.

    Attributes:
        total: The index, which the other parts add up to.
        within: The part within groups.
        between: The part between their means.
        overlap: The Gini's third part; None for the entropies.
        method: The way to the errors.

    Examples:
        >>> import npri_jax as npri
        >>> parts = npri.decompose(npri.Gini(), [1, 2, 8, 9], list("aabb"))
        >>> float(parts.overlap.estimate.round(12))
        0.0
    """

    total: Part
    within: Part
    between: Part
    overlap: Part | None = None
    _method: Float[Array, "*batch"] | None = None
    __repr__ = NamesItsMethod.__repr__


@stored
class CurvePoints(NamesItsMethod, Tree):
    """The result of `lorenz`."""

    estimate: Float[Array, "*shape"]
    standard_error: Float[Array, "*shape"]
    _method: Float[Array, "*batch"] | None = None
    __repr__ = NamesItsMethod.__repr__


@stored
class SourceDecomposition(NamesItsMethod, Tree):
    """The result of `decompose_sources`."""

    total: Part
    contribution: Part
    share: Part
    concentration: Part
    marginal_effect: Part
    _method: Float[Array, "*batch"] | None = None
    __repr__ = NamesItsMethod.__repr__


@stored
class FitTest(Tree):
    statistic: Float[Array, "*batch"]
    pvalue: Float[Array, "*batch"]


class GoodnessOfFit(Tree):
    """The result of `goodness_of_fit`. Each test has a `statistic` and a `pvalue`.

    Attributes:
        fit: The fitted `Gamma`.
        ks: The Kolmogorov-Smirnov test.
        cvm: The Cramér-von Mises test.
        ad: The Anderson-Darling test.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.goodness_of_fit([1, 2, 3, 10]).fit.shape.round(4))
        1.5238
    """

    fit: Gamma
    ks: FitTest
    cvm: FitTest
    ad: FitTest
