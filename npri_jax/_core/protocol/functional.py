"""An index as a function of a distribution, and the statistic that it is on a sample.

Most new indices need only `PlugIn`, in `plug_in.py`, which derives all the rest from a
value. Nothing here is about speed; see `npri_jax._backends` for that.
"""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import Array, Real, cast_like, namespace
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.numerics.elementary import or_one
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.quadrature import settled
from npri_jax._core.samples.sample import Sample
from npri_jax._populations import Law

Range: TypeAlias = tuple[Real, Real]
EffectsKind: TypeAlias = Literal["closed form", "smoothed", "automatic", "misleading"]
UnitDeletions: TypeAlias = Literal["literal", "by sums", "in NumPy", "by factors"]


class Facts(Tree):
    """What is known of an index before any sample is seen.

    The defaults claim as little as they can, so a fact that is left out costs time or a
    refusal.
    """

    range: Range = (-math.inf, math.inf)
    """Bounds on the index and on its estimates. Intervals end there."""
    range_with_debts: Range | None = None
    """The same for data that may be negative; None if it has no meaning for those."""
    range_without_debts: Range | None = None
    """The first of these, once `with_debts` has put the second in its place."""
    takes_zeros: Bool[Array, ""] | bool = False
    """Whether the data may hold zeros."""
    least_n: int = dataclasses.field(default=2, metadata=STATIC)
    """The observations that an estimate needs."""
    moments: Range | None = None
    """The least and the greatest power of X that need a finite mean.

    None means that the largest values count by their total alone, as in the Gini.
    """
    is_valid: Bool[Array, ""] | bool = True
    """Whether the parameters are admissible. A constructor cannot check traced ones."""
    is_monotone: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the index only rises, or only falls, with the shape of a gamma law."""
    is_u_statistic: bool = dataclasses.field(default=False, metadata=STATIC)
    """Whether the estimate averages over tuples, and so is not the plug-in value."""
    effects: EffectsKind = dataclasses.field(default="automatic", metadata=STATIC)
    """How `Statistic.effects` is had.

    An automatic jackknife costs an estimate for each observation, so a large one is
    linearized. Effects mislead where the index jumps with the masses, as a quantile
    does, and then the methods that rest on them are refused. Smoothed effects are a
    closed form that reads such jumps over Woodruff's window. They take the place of
    both the delta method's and the jackknife's.
    """
    failure: str = dataclasses.field(default="", metadata=STATIC)
    """Why a result can fail to be finite, if there is a usual cause."""

    @property
    def has_closed_effects(self) -> bool:
        """Whether a whole jackknife costs a few estimates, and not one for each row."""
        return self.effects in ("closed form", "smoothed")

    @property
    def has_smoothed_effects(self) -> bool:
        """Whether its errors are Woodruff's, as deleting a unit says too little."""
        return self.effects == "smoothed"

    @property
    def effects_mislead(self) -> bool:
        """Whether the delta method and the jackknife would give too small an error."""
        return self.effects == "misleading"

    @property
    def needed_moments(self) -> Range:
        """`moments`, with the mean written out."""
        return (1.0, 1.0) if self.moments is None else self.moments


class Needs(NamedTuple):
    """What a functional asks of the samples that it is bound to."""

    sorting: bool = True
    """Whether the values must ascend."""
    order_by: str | None = None
    """The covariate that must ascend in their place, if any."""
    ordered_ties: bool = False
    """Whether tied values must come in one order, whatever that of the input was."""
    levelled_ties: bool = True
    """Whether tied values must share their gradients, since it has a kink at a tie."""
    covariates: tuple[str, ...] = ()
    """The names of those that it reads."""
    jax: bool = False
    """Whether they must be JAX arrays."""
    callers_trace: bool = False
    """Whether it must stay in the caller's own trace, as it closes over tracers."""
    each_row: bool = False
    """Whether counts must be written out, since it tells tied rows apart."""


class Statistic(Tree, abc.ABC):
    """A functional that is bound to a sample's values.

    Both methods take that sample under any masses: its counts and weights may change,
    and may have more leading axes than its values. Its mean is positive, since
    `reweighted.py` answers for the resamples that hold only zeros.
    """

    @abc.abstractmethod
    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        """The estimate, for each row."""

    @abc.abstractmethod
    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        """The estimate Î, and each observation's part in its error.

        For the delta method that is w ∂Î/∂w, where w is the observation's weight. For
        the jackknife it is (1 - 1/n) × (Î - Î without the observation).
        """


class UnderLaw(NamedTuple):
    """An index under a population. Each figure is computed when it is asked for."""

    value: Callable[[], Array]
    variance: Callable[[], Array]
    """The limit of n times the estimator's variance."""


class Functional(Tree, abc.ABC):
    """An index as a function of a distribution.

    Its arrays have the float type and the library of the data.
    """

    facts: Facts = dataclasses.field(kw_only=True)
    """What is known of it before any sample is seen."""
    jumps: ClassVar[bool] = False
    """Whether its estimate jumps as the values move, which no gradient shows."""
    unit_deletions: ClassVar[UnitDeletions] = "literal"
    """How a survey's units can be deleted in turn.

    A literal jackknife of many units is linearized. One that a shortcut takes from the
    sample's sums stays exact: everywhere, in NumPy alone, or in NumPy if the kernel's
    matrix has thin factors.
    """

    @property
    def needs(self) -> Needs:
        """What it asks of a sample."""
        return Needs()

    @abc.abstractmethod
    def bind(self, sample: Sample, resampling: bool = False) -> Statistic:
        """The statistic on a sample that meets its `needs`.

        `resampling` announces many reweightings of one row.
        """

    def value_of(self, sample: Sample) -> Float[Array, "*batch"]:
        """The estimate from a sample that meets its `needs`."""
        return self.bind(sample).value(sample)

    def cost(self, length: int) -> int:
        """Roughly, the operations that the estimate of one sample takes."""
        return length

    def require_feasible(
        self, sample: Sample, resamples: int = 0, deleting: bool = False
    ) -> None:
        """Refuse work that is past a limit. Only the sample's shape and kind count."""

    def at_equality(self, reference: Float[Array, "..."]) -> Float[Array, ""]:
        """The index of a constant sample, in the type and library of `reference`."""
        ones = cast_like(np.ones(self.facts.least_n), reference)
        covariates = dict.fromkeys(self.needs.covariates, ones)
        sample = Sample(ones, unbiased=False, is_sorted=True, covariates=covariates)
        return self.value_of(sample)

    def can_leave_range(self, sample: Sample) -> bool:
        """Whether its formula can give more, or less, than any population has.

        Under weights, a U-statistic counts the heaviest rows less than the mean does.
        """
        has_weights = sample.weights is not None
        return self.facts.is_u_statistic and sample.unbiased and has_weights

    def under(self, law: Law) -> UnderLaw:
        """The index of a law, and the variance of its estimator there.

        By default both are those of a fine weighted sample, and NaN if they do not
        settle as it gets finer.
        """

        def variance(points: Sample) -> Float[Array, ""]:
            # An effect is the mass times the influence, and the masses sum to 1.
            effects = self.bind(points).effects(points, jackknife=False).values
            squares = (effects / or_one(points.every_mass) ** 0.5) ** 2
            return namespace(squares).sum(squares)

        least, greatest = self.facts.needed_moments
        # A quantile moves from point to point, and so settles to fewer digits. So does
        # a variance, wherever the influence holds a quantile, as a share's does.
        tolerance = 1e-4 if self.facts.effects_mislead else 1e-6
        return UnderLaw(
            value=lambda: settled(self.value_of, law, (least, greatest), tolerance),
            variance=lambda: settled(variance, law, (2 * least, 2 * greatest), 1e-4),
        )


def with_debts(functional: Functional) -> Functional | None:
    """The functional for data that may be negative, if it has a meaning there."""
    bounds = functional.facts.range_with_debts
    if bounds is None:
        return None
    facts = dataclasses.replace(
        functional.facts, range=bounds, range_without_debts=functional.facts.range
    )
    return dataclasses.replace(functional, facts=facts)
