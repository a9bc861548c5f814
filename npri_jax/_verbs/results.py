"""What the inference verbs return. Each is a pytree whose fields have the batch's shape."""

import jax
import numpy as np

from npri_jax._numerics.backend import Array, Tree, is_traced, namespace
from npri_jax._populations import Gamma

_METHODS = ["", "studentized", "percentile", "basic", "bca", "delta", "jackknife", "parametric", "gamma-exact"]
_METHODS += ["linearized jackknife", "replicate weights", "pareto-tail"]


def method_code(name: str, like: Array) -> Array:
    """A method's name as an array, so that it passes through `jit` and can differ from row to row."""
    return namespace(like).full_like(like, _METHODS.index(name))


class NamesItsMethod:
    _method: Array | None

    @property
    def method(self) -> str | np.ndarray:
        """The method that was used, which is not always the one asked for; an array if the rows of a batch differ."""
        codes = np.asarray(0 if self._method is None else self._method, float)
        codes = np.where(np.isin(codes, range(len(_METHODS))), codes, 0).astype(int)
        used = set(np.unique(codes)) - {0}
        return np.array(_METHODS)[codes] if len(used) > 1 else _METHODS[max(used, default=0)]

    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in vars(self).items() if name not in ("replicates", "_method")]
        is_known = isinstance(self._method, np.generic | np.ndarray | jax.Array) and not is_traced(self._method)
        return f"{type(self).__name__}({', '.join(shown + ([f'method={self.method!r}'] if is_known else []))})"


class ConfidenceInterval(NamesItsMethod, Tree):
    """An estimate with its interval, and the `method` that gave it.

    `replicates` holds the resampled estimates along its last axis, or None if nothing was resampled.
    """

    estimate: Array
    low: Array
    high: Array
    standard_error: Array
    replicates: Array | None = None
    _method: Array | None = None
    __repr__ = NamesItsMethod.__repr__


class Comparison(NamesItsMethod, Tree):
    """The index of x minus that of y, its interval, the p-value for no difference, and the `method` that gave them."""

    difference: Array
    low: Array
    high: Array
    standard_error: Array
    pvalue: Array
    _method: Array | None = None
    __repr__ = NamesItsMethod.__repr__


class Part(Tree):
    estimate: Array
    standard_error: Array


class Decomposition(NamesItsMethod, Tree):
    """An index and the parts that add up to it, each with its `estimate` and `standard_error`.

    `overlap` is the Gini's, and None for the entropies. `method` names the way to the errors.
    """

    total: Part
    within: Part
    between: Part
    overlap: Part | None = None
    _method: Array | None = None
    __repr__ = NamesItsMethod.__repr__


class FitTest(Tree):
    statistic: Array
    pvalue: Array


class GoodnessOfFit(Tree):
    """The fitted `Gamma`, and the Kolmogorov-Smirnov, Cramér-von Mises and Anderson-Darling tests."""

    fit: Gamma
    ks: FitTest
    cvm: FitTest
    ad: FitTest
