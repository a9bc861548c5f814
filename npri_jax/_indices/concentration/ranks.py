"""Measures of rank. Only the first two are public; the verbs make the others."""

from __future__ import annotations

import math
from typing import final

import equinox as eqx
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real, is_traced, namespace
from npri_jax._base.arrays.parameters import checked_above, number_text
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.functional import Facts
from npri_jax._indices.base import Index
from npri_jax._indices.concentration.index import RankConcentration
from npri_jax._indices.concentration.sources import Sources
from npri_jax._indices.kernels import kernel_facts
from npri_jax._indices.lorenz.points import (
    ConcentrationPoints,
    LorenzPoints,
    PointsOfCurve,
    RankShare,
)
from npri_jax._indices.quantiles.ratio import QuantileQuotient

_UNBOUNDED = -math.inf, math.inf


@final
class Concentration(Index):
    """How far a quantity leans towards those who rank high by something else.

    It is E[sign(R₁ - R₂) (X₁ - X₂)] / 2μ, where R is the verb's `rank_by`. It lies
    between -1 and 1, is negative if the low ranks hold more, and is the Gini when R is
    X itself. Pairs of equal rank add nothing. Text form `concentration`.

    Examples:
        >>> import npri_jax as npri
        >>> visits, income = [6, 3, 2, 1], [10, 20, 30, 90]
        >>> float(npri.estimate(npri.Concentration(), visits, rank_by=income).round(4))
        -0.4444

    References:
        Kakwani, Wagstaff and van Doorslaer (1997), *Journal of Econometrics* 77.
    """

    def __str__(self) -> str:
        return "concentration"

    def _functional(self) -> RankConcentration:
        facts = kernel_facts(
            2, range=(-1.0, 1.0), range_with_debts=_UNBOUNDED, takes_zeros=True
        )
        return RankConcentration(facts=facts)


@final
class QuantileRatio(Index):
    """One quantile over another. Text form `quantile-ratio:0.9,0.1`, which is P90/P10.

    A quantile is the least value at which the weighted distribution function reaches
    its fraction. The jackknife is not consistent for it, so Woodruff's linearization
    takes the place of that and of the delta method, and results name it "woodruff".

    Args:
        numerator: The fraction of the population at the quantile that is divided.
        denominator: That at the quantile which divides it, and which must be positive.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.QuantileRatio(0.9, 0.1), np.arange(1, 21)))
        9.0

    References:
        Woodruff (1952), *Journal of the American Statistical Association* 47.
    """

    numerator: Float[Array, ""]
    denominator: Float[Array, ""]

    def __init__(self, numerator: Real, denominator: Real) -> None:
        self.numerator = checked_above(
            "QuantileRatio's numerator", numerator, -math.inf
        )
        self.denominator = checked_above(
            "QuantileRatio's denominator", denominator, -math.inf
        )
        if is_traced(self.numerator, self.denominator):
            return
        lower, upper = sorted([float(self.numerator), float(self.denominator)])
        if not 0 < lower < upper < 1:
            raise InputError(
                "QuantileRatio needs two different fractions between 0 and 1, such as "
                f"0.9 and 0.1 for P90/P10; got {numerator} and {denominator}."
            )

    def __str__(self) -> str:
        return f"quantile-ratio:{number_text(self.numerator, self.denominator)}"

    def _functional(self) -> QuantileQuotient:
        return QuantileQuotient.of(self.numerator, self.denominator)


def _curve_facts(fractions: Float[Array, " points"], is_ranked: bool) -> Facts:
    return Facts(
        range=(0.0, 1.0),
        range_with_debts=_UNBOUNDED,
        takes_zeros=True,
        is_valid=namespace(fractions).all((fractions >= 0) & (fractions <= 1)),
        effects="smoothed" if is_ranked else "closed form",
    )


@final
class Curve(Index):
    """What `lorenz` estimates."""

    fractions: Float[Array, " points"]
    generalized: bool = eqx.field(static=True)
    is_ranked: bool = eqx.field(static=True)
    _vectors = ("fractions",)

    def __str__(self) -> str:
        return "the concentration curve" if self.is_ranked else "the Lorenz curve"

    def _functional(self) -> PointsOfCurve:
        family = ConcentrationPoints if self.is_ranked else LorenzPoints
        facts = _curve_facts(self.fractions, self.is_ranked)
        return family(self.fractions, self.generalized, facts=facts)


@final
class ShareByRank(Index):
    """As `Share`, between two fractions of the population in the order of `rank_by`."""

    ends: Float[Array, "2"]
    _vectors = ("ends",)

    def __str__(self) -> str:
        return f"share-by-rank:{number_text(self.ends)}"

    def _functional(self) -> RankShare:
        facts = _curve_facts(self.ends, is_ranked=True)
        return RankShare(ConcentrationPoints(self.ends, facts=facts), facts=facts)


@final
class GiniBySource(Index):
    """What `decompose_sources` estimates."""

    count: int = eqx.field(static=True)

    def __str__(self) -> str:
        return "the Gini by source"

    def _functional(self) -> Sources:
        facts = Facts(
            range=(0.0, 1.0),  # of the Gini itself
            range_with_debts=_UNBOUNDED,
            takes_zeros=True,
            is_u_statistic=True,
            effects="closed form",
        )
        return Sources(self.count, facts=facts)
