"""The concentration index, E[sign(R₁ - R₂) (X₁ - X₂)] / 2μ, where R is a rank."""

from __future__ import annotations

import functools
import math
from typing import final

from jaxtyping import Float, Num

from npri_jax._base.arrays.library import Array, cast_like, namespace, stop_gradient
from npri_jax._core.protocol.functional import Functional, Needs
from npri_jax._core.samples.covariates import RANK
from npri_jax._core.samples.sample import Sample, weighted_sum
from npri_jax._core.samples.ties import Ties
from npri_jax._core.sums.pairs import PairSums, Wanted
from npri_jax._indices.base import Index
from npri_jax._indices.kernels import UStatistic, kernel_facts


def signed_distances(
    centred: Float[Array, "*#batch length"],
    scores: Float[Array, "*#batch length"],
    ties: Ties,
    masses: Num[Array, "*#batch length"] | None,
    wanted: Wanted,
) -> Float[Array, "..."]:
    """By position i, Σ masses[j] sign(rank[i] - rank[j]) (x[i] - x[j]) over all j.

    Args:
        centred: x less a constant. Any gives the same sums, but one near the mean keeps
            their terms from cancelling.
        scores: Those of `ties` under these masses.
        wanted: These rows, or their total with the masses.
    """
    own = centred * scores
    if wanted == "total":
        # A pair's two terms are the same but for which member is called i.
        return 2 * weighted_sum(own, masses)
    amounts = centred if masses is None else centred * masses
    own -= ties.below_less_above(amounts)
    return own


def nothing_at_a_tie(
    first: Float[Array, "*#shape"], second: Float[Array, "*#shape"]
) -> Float[Array, "*#shape"]:
    """The kernel between two copies of one observation."""
    return first - second


def _rows(
    ties: Ties, resampling: bool, sample: Sample, wanted: Wanted
) -> Float[Array, "..."]:
    centre = sample.mean
    if not resampling:
        # Rounding in the mean must not keep a constant sample from zero.
        centre = namespace(centre).where(sample.is_constant, sample.x[..., 0], centre)
    centred = sample.x - stop_gradient(centre)[..., None]
    return signed_distances(centred, ties.scores(sample), ties, sample.masses, wanted)


class RankConcentration(Functional):
    """A U-statistic of pairs, as the Gini is. But its kernel reads the ranks too."""

    unit_deletions = "in NumPy"

    @property
    def needs(self) -> Needs:
        # The ranks are given, so it has no kink where two values meet.
        return Needs(order_by=RANK, covariates=(RANK,), levelled_ties=False)

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        return cast_like(0.0, reference)

    def bind(self, sample: Sample, resampling: bool = False) -> UStatistic:
        ties = Ties.of(sample.covariates[RANK])
        sums = PairSums(nothing_at_a_tie, functools.partial(_rows, ties, resampling))
        return UStatistic(self, sums, resampling)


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

    _name = "concentration"
    _reading = (
        "How far the values lean towards those who rank high, from -1 to 1. It is "
        "negative where the low ranks hold more."
    )

    def _functional(self) -> RankConcentration:
        facts = kernel_facts(
            2,
            range=(-1.0, 1.0),
            range_with_debts=(-math.inf, math.inf),
            takes_zeros=True,
        )
        return RankConcentration(facts=facts)
