"""The generalized entropy indices and their relatives, which have no kernel."""

from __future__ import annotations

import math
from typing import final

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real
from npri_jax._base.arrays.parameters import checked_above, is_above, number_text
from npri_jax._indices.base import Index
from npri_jax._indices.entropies.family import Entropy, entropy_facts
from npri_jax._indices.entropies.parts import AdditiveEntropy
from npri_jax._indices.entropies.power_means import PowerMeanGap, Variation


def _entropy(alpha: Float[Array, ""], is_logarithmic: bool = False) -> Entropy:
    is_valid = is_above(alpha, -math.inf)
    facts = entropy_facts(alpha, range=(0.0, math.inf), is_valid=is_valid)
    return AdditiveEntropy(alpha, is_logarithmic, facts=facts)


@final
class GeneralizedEntropy(Index):
    """(E (X/μ)^α - 1) / (α (α - 1)), smooth through α = 0 and 1. Text form `entropy:2`.

    A low α stresses the poorest, and a high one the richest. For α ≤ 0 it is undefined
    at zeros.

    Args:
        alpha: Any real number.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.GeneralizedEntropy(2), [1, 3]).round(12))
        0.125

    References:
        Shorrocks (1980), *Econometrica* 48.
    """

    alpha: Float[Array, ""]

    def __init__(self, alpha: Real) -> None:
        self.alpha = checked_above("GeneralizedEntropy's alpha", alpha, -math.inf)

    def __str__(self) -> str:
        return f"entropy:{number_text(self.alpha)}"

    def _functional(self) -> Entropy:
        return _entropy(self.alpha)


@final
class Theil(Index):
    """Theil's index, E (X/μ) log(X/μ) with 0 log 0 = 0: the generalized entropy at α =
    1.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Theil(), [0, 4]).round(6))  # log 2
        0.693147

    References:
        Theil (1967), *Economics and Information Theory*.
    """

    def __str__(self) -> str:
        return "theil"

    def _functional(self) -> Entropy:
        return _entropy(np.array(1.0), is_logarithmic=True)


@final
class MeanLogDeviation(Index):
    """E log(μ/X): the generalized entropy at α = 0. It is undefined at zeros. Text form
    `mld`.

    Examples:
        >>> import npri_jax as npri
        >>> mld = npri.estimate(npri.MeanLogDeviation(), [1, 4])
        >>> float(mld.round(6))  # log(2.5 / 2)
        0.223144

    References:
        Theil (1967), *Economics and Information Theory*.
    """

    def __str__(self) -> str:
        return "mld"

    def _functional(self) -> Entropy:
        return _entropy(np.array(0.0), is_logarithmic=True)


@final
class Atkinson(Index):
    """1 - (E X^(1 - ε))^(1 / (1 - ε)) / μ for an aversion to inequality ε > 0. Text
    form `atkinson:0.5`.

    At ε = 1 the power mean is the geometric one. For ε ≥ 1 it is undefined at zeros.

    Args:
        epsilon: The aversion to inequality: the larger, the more the poorest count.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Atkinson(1), [1, 4]).round(12))  # 1 - 2 / 2.5
        0.2

    References:
        Atkinson (1970), *Journal of Economic Theory* 2.
    """

    epsilon: Float[Array, ""]

    def __init__(self, epsilon: Real) -> None:
        self.epsilon = checked_above("Atkinson's epsilon", epsilon)

    def __str__(self) -> str:
        return f"atkinson:{number_text(self.epsilon)}"

    def _functional(self) -> Entropy:
        alpha = 1 - self.epsilon
        facts = entropy_facts(alpha, range=(0.0, 1.0), is_valid=is_above(self.epsilon))
        return PowerMeanGap(alpha, facts=facts)


@final
class CoefficientOfVariation(Index):
    """σ / μ, where σ² divides by n and not by n - 1. Text form `cv`.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.CoefficientOfVariation(), [1, 3]))
        0.5

    References:
        Shorrocks (1980), *Econometrica* 48.
    """

    def __str__(self) -> str:
        return "cv"

    def _functional(self) -> Entropy:
        alpha = np.array(2.0)
        bounds = 0.0, math.inf
        facts = entropy_facts(alpha, range=bounds, range_with_debts=bounds)
        return Variation(alpha, facts=facts)
