"""What only some indices can do. A functional that can derives from these too."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jaxtyping import Bool, Float, PyTree

from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics.best_unbiased import GammaForm
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Functional, Statistic
from npri_jax._core.samples.sample import Sample
from npri_jax._populations import Law

OfGroups: TypeAlias = Callable[[Sample, bool], Effects]
"""Of a sample under any masses, and of whether delta-method effects are wanted. The
first axis is the total, the part within groups, that between them, and any rest."""


class Decomposable(abc.ABC):
    @abc.abstractmethod
    def bind_parts(self, sample: Sample, group_count: int) -> OfGroups:
        """How the index falls into parts, on one sorted row.

        The covariate "groups" numbers each position's group from 0.
        """


EffectsReducer: TypeAlias = Callable[[Effects], PyTree]
"""Reduces some figures' effects to what is kept of them, such as their errors."""


class Figures(Statistic):
    """A statistic whose value is several figures, along axes before the sample's."""

    @abc.abstractmethod
    def map_effects(
        self, sample: Sample, jackknife: bool, summary: EffectsReducer
    ) -> PyTree:
        """The summaries of the figures' effects, stacked along the first axis.

        The effects of all the figures at once might not fit in memory.
        """

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        return self.map_effects(sample, jackknife, lambda effects: effects)


class HasGammaForm(abc.ABC):
    @abc.abstractmethod
    def gamma_form(self) -> GammaForm | str:
        """The index at complex gamma shapes, or why these parameters give none."""


class HasExactVariance(abc.ABC):
    @abc.abstractmethod
    def gamma_components(self, law: Law) -> Float[Array, "*shape m"]:
        """Hoeffding's δ_1 .. δ_m under each gamma law; see
        `npri_jax._core.integrals`."""


class HasCaveat(abc.ABC):
    @abc.abstractmethod
    def caveat(self, sample: Sample) -> str | None:
        """Why no interval can be trusted on some row of this host sample."""


NO_GAMMA_FORM = "none is built, since the index has no closed form under gamma"


def gamma_form_of(functional: Functional) -> GammaForm | str:
    if isinstance(functional, HasGammaForm):
        return functional.gamma_form()
    return NO_GAMMA_FORM


def caveat_of(functional: Functional, sample: Sample) -> str | None:
    return functional.caveat(sample) if isinstance(functional, HasCaveat) else None


class HasBoundedFigures(abc.ABC):
    """A functional of several figures, whose formulas can pass their ranges."""

    @abc.abstractmethod
    def within_range(
        self, sample: Sample, figures: Float[Array, "..."]
    ) -> Float[Array, "..."]:
        """The figures, as they are to be reported."""


class ReadsQuantiles(abc.ABC):
    """A functional for which a summary must keep the bins near some quantiles fine."""

    @abc.abstractmethod
    def quantile_fractions(self) -> list[Float[Array, ""]]:
        """The fractions of the population at which it reads them."""


class Distances(NamedTuple):
    """From an estimate. Neither is negative."""

    down: Float[Array, "*batch"]
    up: Float[Array, "*batch"]


class Steps(NamedTuple):
    """How far an index of quantiles may move on rounded or heaped values."""

    has_ties: Bool[Array, "*batch"]
    """Whether there are any near its quantiles."""
    to_next: Distances
    """If each quantile falls on the next value."""
    across_windows: Distances
    """If one or more go to an end of their own 95% intervals."""


class MovesInSteps(abc.ABC):
    """A functional whose estimate from tied values moves in steps, or not at all."""

    @abc.abstractmethod
    def steps(self, sample: Sample) -> Steps:
        """On a sorted sample."""
