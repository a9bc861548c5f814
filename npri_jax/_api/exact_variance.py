"""The exact variance of a U-statistic estimate under gamma, and the n that it asks."""

from __future__ import annotations

import bisect

import numpy as np
from jaxtyping import Float

from npri_jax._api.calls.under_law import evaluate_under
from npri_jax._base.arrays.library import Array, cast_like, is_traced, namespace
from npri_jax._base.arrays.parameters import Data
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.optional import HasExactVariance
from npri_jax._indices.base import Index, functional_of, require_index
from npri_jax._input.convert import real_array
from npri_jax._populations import Gamma, Law


def _components(functional: Functional, law: Law) -> Float[Array, "*shape m"]:
    if not isinstance(functional, HasExactVariance):
        raise InputError(
            "An index with no kernel has no exact variance here. Use "
            "asymptotic_variance or simulate."
        )
    return functional.gamma_components(law)


def _combine(
    components: Float[Array, "*#shape m"],
    shape: Float[Array, "*#shape"],
    n: Float[Array, "*#shape"],
) -> Float[Array, "*#shape"]:
    """Hoeffding's Σ C(m, c)² / C(n, c) δ_c, over E X̄² / μ²."""
    xp = namespace(components, n)
    m = components.shape[-1]
    taken = cast_like(np.arange(m), components)
    weights = xp.cumprod(
        (m - taken) ** 2 / ((taken + 1) * (n[..., None] - taken)), axis=-1
    )
    variance = (weights * components).sum(-1) / (1 + 1 / (n * shape))
    return xp.where(n >= m, xp.maximum(variance, 0), np.nan)


def _exact(
    functional: Functional, law: Law, n: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    return _combine(_components(functional, law), law.reference, n)


def _require_gamma(gamma: object) -> None:
    if not isinstance(gamma, Gamma):
        raise TypeError(
            "The exact variance is known under Gamma only, not "
            f"{type(gamma).__name__}. Use asymptotic_variance or simulate."
        )


def exact_variance(index: Index, gamma: Gamma, n: Data) -> Float[Array, "*#shape"]:
    """The estimator's variance in gamma samples of size `n`, with no simulation.

    The estimate is independent of the sample mean, so its variance is that of a
    U-statistic, by Hoeffding's formula, over E X̄². For pair kernels, and
    order-statistic indices with m ≤ 64.

    Args:
        index: An index with a kernel.
        gamma: The population.
        n: The sample size, or an array of them.

    Returns:
        The variance of the U-statistic estimate.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> float(np.sqrt(npri.exact_variance(npri.SCV(), npri.Gamma(3), 10)).round(7))
        0.0562038

    References:
        Hoeffding (1948), *Annals of Mathematical Statistics* 19.
    """
    _require_gamma(gamma)
    sizes = real_array("n", n)
    m = functional_of(require_index(index), np.dtype(float)).facts.least_n
    if not is_traced(sizes):
        known = np.asarray(sizes)
        if not np.all(np.isfinite(known) & (known >= m) & (known == np.round(known))):
            raise InputError(
                f"n must be a whole number of at least {m} for {index}; got {known}."
            )
    if sizes.dtype.kind != "f":
        sizes = sizes.astype(float)
    return evaluate_under(_exact, 1, index, gamma, sizes)


def exact_size(index: Index, gamma: Gamma, standard_error: float) -> int:
    """The least n at which the root of `exact_variance` is at most `standard_error`.

    The parameters are single numbers in NumPy. The result is at most 2⁵³.
    """
    components = evaluate_under(_components, 1, index, gamma)
    shape = np.asarray(gamma.shape, float)
    # So that the size for an exact standard error is its own n.
    limit = standard_error**2 * (1 + 1e-12)
    sizes = range(len(components), 2**53)

    def is_enough(n: int) -> bool:
        return float(_combine(components, shape, cast_like(n, shape))) <= limit

    return sizes.start + bisect.bisect_left(sizes, True, key=is_enough)
