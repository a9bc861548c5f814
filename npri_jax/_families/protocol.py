"""All that a verb or a study may ask of an index, and what the families share."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.arrays import piecewise, spans
from npri_jax._numerics.backend import (
    STATIC,
    Array,
    Real,
    T,
    Tree,
    frozen,
    if_any,
    is_double,
    iterate,
    like,
    namespace,
    on_host,
)
from npri_jax._numerics.best_unbiased import GammaForm
from npri_jax._numerics.elementary import or_one
from npri_jax._populations import Law
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Scheme
from npri_jax._samples.sorting import canonical, sort
from npri_jax._schedule import Structure
from npri_jax._sums.columns import deleting_by_ranks, linear_in_ranks


class Effects(NamedTuple):
    estimate: Array
    values: Array
    """For one observation at each position. Their sum of squares is about the
    variance."""


class Statistic(Protocol):
    """A functional bound to a sample's values. Its methods take that sample with any
    counts and weights."""

    def value(self, sample: Sample) -> Array: ...

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        """The delta method's w ∂Î/∂w, or (n - 1)/n × (Î - Î without the
        observation)."""


Splitter: TypeAlias = Callable[[Sample, Array, int], Callable[[Sample, bool], Effects]]
"""From one sorted row, its positions' groups and their number: a function of that row
under any weights, and of whether delta-method effects are wanted. Its first axis is the
total, within, between, and any rest."""


class Functional(Tree, abc.ABC):
    """An index as a function of a distribution. Its arrays have the data's type and
    library.

    The defaults claim nothing, so a fact that is left out can cost speed or a refusal,
    but not a digit.
    """

    _: dataclasses.KW_ONLY
    range: tuple[Real, Real] = (-math.inf, math.inf)
    """Bounds on the index and on its estimates."""
    takes_zeros: Array | bool = False
    is_valid: Array | bool = True
    """Whether the parameters are admissible. A constructor cannot check traced ones."""
    is_monotone: bool = dataclasses.field(default=False, metadata=STATIC)
    """In the gamma shape."""
    has_kinks: ClassVar[bool] = True
    """Whether it may lack a derivative at ties."""
    structure: ClassVar[Structure]
    failure: ClassVar[str] = ""
    """Why an estimate or its error can fail to be finite, if there is a usual cause."""
    nodes: ClassVar[int] = 2**20
    """Roughly, the points that an integral under one law takes."""

    @property
    @abc.abstractmethod
    def least_n(self) -> int:
        """The observations that an estimate needs."""

    @abc.abstractmethod
    def at_equality(self, reference: Array) -> Array:
        """The index of a constant sample."""

    @abc.abstractmethod
    def bind(self, sample: Sample, resampling: bool = False) -> Statistic:
        """`resampling` announces many reweightings of the sample's one, sorted row."""

    @abc.abstractmethod
    def population_value(self, law: Law) -> Array: ...

    @abc.abstractmethod
    def asymptotic_variance(self, law: Law) -> Array: ...

    @property
    def moment(self) -> Real:
        """The power of X that needs a finite mean. A variance needs that of its square,
        and of X²."""
        return 1.0

    def gamma_components(self, law: Law) -> Array:
        """Hoeffding's δ_1 .. δ_m under one gamma law; see `npri_jax._integrals`."""
        raise InputError(
            "An index with no kernel has no exact variance here. Use "
            "asymptotic_variance or simulate."
        )

    def needs_sorting(self, sample: Sample) -> bool:
        return True

    def cost(self, length: int) -> int:
        """Roughly, the operations that one sample takes."""
        return length

    def check(self, sample: Sample, resamples: int = 0, deleting: bool = False) -> None:
        """Refuse work that is past a limit. Only the sample's shape and kind are
        read."""

    @property
    def hides_tracers(self) -> bool:
        """Whether it uses tracers that are not its leaves."""
        return False

    def estimate(self, sample: Sample, shared: None = None) -> Array:
        sample = self.arranged(sample)
        return self.bind(sample).value(sample)

    def gradient(self, sample: Sample, shared: None = None) -> Array:
        """Of each row's estimate, in that row's values. For JAX."""
        return jax.grad(
            lambda x: self.estimate(dataclasses.replace(sample, x=x)).sum()
        )(sample.x)

    def has_kinks_on(self, sample: Sample) -> bool:
        """Whether automatic derivatives at ties could depend on the order of the
        rows."""
        return self.has_kinks and not on_host(sample.x)

    def arranged(self, sample: Sample) -> Sample:
        """The sample as its statistic needs it, for a result that is symmetric in the
        observations."""
        if not self.has_kinks_on(sample):
            return sort(sample) if self.needs_sorting(sample) else sample
        return canonical(sample, self.needs_sorting(sample))

    def resampled(
        self, sample: Sample, run: Callable[["Functional"], T], is_rough: bool = False
    ) -> T:
        """`run` of this functional, or of one that equals it on this sorted sample's
        resamples and is quicker.

        If `is_rough`, six digits are enough.
        """
        return run(self)

    def deletes_quickly(self, sample: Sample | None) -> bool:
        """Whether `replicated` will serve the jackknife of this host sample or, with
        None, of a traced one."""
        return False

    def replicated(self, sample: Sample, scheme: Scheme) -> Array | None:
        """Each replicate's estimate less the sample's, in about the time of one, if
        there is such a way.

        NaN marks those that would lose digits.
        """
        return None

    def splitter(self) -> "Splitter | None":
        """How the index falls into parts by groups, if it does."""
        return None

    def with_debts(self) -> "Functional | None":
        """The functional for data that may be negative, with the range to match, if it
        has a meaning there."""
        return None

    def gamma_form(self) -> GammaForm | str:
        """The index at complex gamma shapes or, if there is no such form, why not."""
        return "none is built, since the index has no closed form under gamma"

    def rank_weights(self, n: int, unbiased: bool = True) -> tuple[Array, Array] | None:
        """On the host, if the estimate is a ratio of two linear functions of the n
        sorted values."""
        return None

    def for_size(self, n: int, with_errors: bool = False) -> "Functional":
        """This functional, or one that equals it and is quicker over many samples of
        n."""
        return self

    def caveat(self, sample: Sample) -> str | None:
        """Why no interval can be trusted on some row of this host sample."""
        return None

    def for_columns(
        self, n: int, least: float, dtype: np.dtype
    ) -> Callable[[Columns], Array] | None:
        """A pytree that estimates a study's samples, whose values lie from `least` to
        1, if there is one for every n.

        It is made on the host. Absolute accuracy is enough.
        """
        return self.by_ranks(n, dtype)

    def deleting_columns(
        self, n: int, dtype: np.dtype
    ) -> Callable[[Columns], Array] | None:
        """The same for the mean of the estimates that lack one value."""
        weights = self.rank_weights(n - 1)
        return (
            None
            if weights is None
            else deleting_by_ranks(*weights, self.at_equality(np.ones(())), dtype)
        )

    def by_ranks(
        self, n: int, dtype: np.dtype, unbiased: bool = True
    ) -> Callable[[Columns], Array] | None:
        weights = self.rank_weights(n, unbiased)
        return None if weights is None else linear_in_ranks(*weights, dtype)


def dominance(x: Array) -> float:
    """An observation is dominant if less than this fraction of a sum is left without
    it."""
    return 1e-3 if is_double(x) else 0.05


def redo_dominant(
    functional: Functional,
    sample: Sample,
    effects: Effects,
    left: Callable[[slice], Array],
) -> Effects:
    """Delete such observations literally: what is `left` would otherwise be a
    difference of nearly equal sums."""
    xp = namespace(sample.x)

    def fraction(span: slice) -> Array:
        return frozen(
            left(span)
            if sample.counts is None
            else xp.where(sample.counts[..., span] > 0, left(span), 2)
        )

    def without(position: Array) -> Array:
        counts = (1 if sample.float_counts is None else sample.float_counts) - like(
            xp.arange(sample.length) == position, sample.x
        )
        top = frozen(xp.where(counts > 0, sample.x, 0).max(-1, keepdims=True))
        x = xp.where(counts > 0, sample.x, xp.minimum(frozen(sample.x), top))
        rest = dataclasses.replace(
            sample, x=xp.where(top > 0, x, 1) / or_one(top), counts=counts
        )
        return effects.estimate - functional.bind(rest).value(rest)

    def redo_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
        values, fractions = state
        position = xp.argmin(fractions, axis=-1)[..., None]
        chosen = (xp.arange(sample.length) == position) & (
            fractions < dominance(sample.x)
        )
        if xp is np and not chosen.any():
            return state
        # A row with none left deletes one that is present, and drops the result.
        values = xp.where(
            chosen, without(position)[..., None] * (1 - 1 / sample.n), values
        )
        return values, xp.where(chosen, 1, fractions)

    def redo() -> Array:
        # With unequal weights, each member of the heaviest tuple can be dominant, and
        # so can the largest amount.
        times = (
            1 if sample.weights is None else min(functional.least_n + 1, sample.length)
        )
        return iterate(
            redo_next, (effects.values, piecewise(fraction, sample.x)), times
        )[0]

    least = functools.reduce(
        xp.minimum, (fraction(span).min(-1) for span in spans(sample.length, sample.x))
    )
    dominated = least < dominance(sample.x)
    # Over resamples, on an accelerator.
    in_a_loop = sample.budget is not None and effects.values.ndim > sample.x.ndim
    return Effects(
        effects.estimate,
        redo() if in_a_loop else if_any(dominated, redo, lambda: effects.values),
    )
