"""The generalized entropy, and its parts by group (Shorrocks, 1980)."""

from __future__ import annotations

import functools
import math
from typing import final

from jaxtyping import Float, Integer

from npri_jax._base.arrays.last_axis import segment_sum
from npri_jax._base.arrays.library import Array, Real, cast_like, namespace
from npri_jax._base.arrays.parameters import checked_above, is_above
from npri_jax._base.arrays.spans import in_span
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.optional import Decomposable, OfGroups
from npri_jax._core.samples.covariates import GROUPS
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import RISES, Index
from npri_jax._indices.entropies.family import Entropy, entropy_facts


class AdditiveEntropy(Entropy, Decomposable):
    """G itself. Between the groups, it is the entropy of their means."""

    def bind_parts(self, sample: Sample, group_count: int) -> OfGroups:
        return functools.partial(self._parts, sample.covariates[GROUPS], group_count)

    def _parts(
        self,
        groups: Integer[Array, " length"],
        count: int,
        sample: Sample,
        with_effects: bool,
    ) -> Effects:
        xp = namespace(sample.x)
        zero = cast_like(0.0, sample.x)
        r = self.ratios(sample, slice(None))
        mass = segment_sum(sample.every_mass, groups, count)
        amount = segment_sum(sample.every_mass * r, groups, count)
        means = xp.where(mass != 0, amount / xp.where(mass != 0, mass, 1), 1)
        phi = self.terms(means, zero)
        between = (mass * phi).sum(-1, keepdims=True) / sample.total_mass

        def in_parts(
            total: Float[Array, "*#shape"], part_between: Float[Array, "*#shape"]
        ) -> Float[Array, "3 ..."]:
            return xp.stack([total, total - part_between, part_between])

        if not with_effects:
            return Effects(in_parts(self.value(sample), between[..., 0]), zero)
        # An observation adds to its group's mass, and moves that group's mean and the
        # mean of all. `slope` is φ' at each group's mean.
        slope = (self.alpha * phi + means - 1) / or_one(means)
        influence = (
            phi[groups]
            + slope[groups] * (r - means[groups])
            - between * (1 + self.alpha * (r - 1))
        )
        on_between = (
            influence * in_span(sample.weights, slice(None)) / sample.total_mass
        )
        whole = self.effects(sample, jackknife=False)
        return Effects(
            in_parts(whole.estimate, between[..., 0]),
            in_parts(whole.values, on_between),
        )


def generalized_entropy(
    alpha: Float[Array, ""], is_logarithmic: bool = False
) -> Entropy:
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

    _name = "entropy"
    _reading = f"A generalized entropy: the larger α, the more the top counts. {RISES}"

    alpha: Float[Array, ""]

    def __init__(self, alpha: Real) -> None:
        self.alpha = checked_above("GeneralizedEntropy's alpha", alpha, -math.inf)

    def _functional(self) -> Entropy:
        return generalized_entropy(self.alpha)
