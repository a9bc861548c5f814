"""Bootstrap resamples of one sorted sample, as vectors of counts, a block at a time."""

from __future__ import annotations

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Integer, Num, UInt

from npri_jax._backends.runner.resamples import (
    Calls,
    OfNumbers,
    Resampler,
    run_resamples,
)
from npri_jax._base.arrays.last_axis import count_in_bounds, pad_last
from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.scopes import via_xla
from npri_jax._base.numerics import random
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.rounding import power_of_two
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import Units
from npri_jax._core.samples.sample import Sample, padded
from npri_jax._inference.estimates import bind, sorted_value
from npri_jax._inference.spread import plain_spread, stratum_variances


def _count(
    picks: Integer[Array, "resamples draws"], bins: int
) -> Integer[Array, "resamples bins"]:
    """How often each of `bins` values occurs in each row. A pick of `bins` is none."""
    xp = namespace(picks)
    # All the rows are counted at once, each in bins of its own. One more takes the
    # rest.
    size = len(picks) * bins
    offsets = bins * xp.arange(len(picks), dtype=np.int32)[:, None]
    flat = xp.where(picks < bins, picks.astype(np.int32) + offsets, size).ravel()
    return count_in_bounds(flat, size + 1)[:size].reshape(-1, bins)


def _equal_chances(
    key: UInt[Array, "2"],
    numbers: Integer[Array, " resamples"],
    size: Real,
    present: Real,
    n: int,
) -> Integer[Array, "resamples n"]:
    """The counts of `size` draws from the first `present` of n positions; size ≤ n."""
    xp = namespace(key, numbers, present)
    # The generator gives two words at a time, and each makes a draw.
    pairs = xp.arange((n + 1) // 2, dtype=np.uint32)
    words = random.random_words(key, pairs[None, :], numbers[:, None])
    # One comparison serves both words, since each would be a launch on an accelerator.
    are_drawn = 2 * pairs + np.array([[0], [1]], np.uint32) < size
    picks = [
        xp.where(is_drawn, random.scale_word(word, present), n)
        for is_drawn, word in zip(are_drawn, words, strict=True)
    ]
    return _count(xp.concatenate(picks, axis=-1), n)


@via_xla()
def _multinomial(
    key: UInt[Array, "2"],
    numbers: Integer[Array, " resamples"],
    counts: Float[Array, " length"],
) -> Float[Array, "resamples length"]:
    """Resamples of data that have counts, at a cost that their total does not touch."""

    def draw(number: Integer[Array, ""]) -> Float[Array, " length"]:
        words = jnp.asarray(random.derive_key(key, number))
        own_key = jax.random.wrap_key_data(words, impl="threefry2x32")
        n = counts.sum()
        return jax.random.multinomial(own_key, n, counts / n, dtype=counts.dtype)

    return jax.vmap(draw)(numbers)


def _host_multinomial(
    key: UInt[Array, "2"],
    numbers: Integer[Array, " resamples"],
    counts: Float[Array, " length"],
) -> Float[Array, "resamples length"]:
    """Each shape takes seconds to compile, so shapes that are nearly alike share one.

    Counts of zero at the end change no draw.
    """
    spare_numbers = -len(numbers) % power_of_two(1 + len(numbers) // 16)
    spare_counts = max(8 - len(counts), 0)
    padded_numbers = pad_last(numbers, 0, spare_numbers)
    drawn = _multinomial(key, padded_numbers, pad_last(counts, 0, spare_counts))
    return drawn[: len(numbers), : len(counts)]


def _plain_counts(
    sample: Sample,
    key: UInt[Array, "2"],
    numbers: Integer[Array, " resamples"],
    size: Real | None,
) -> Num[Array, "resamples length"]:
    if sample.repeats and sample.float_counts is not None:
        draw = _host_multinomial if on_host(key, numbers, sample.x) else _multinomial
        return draw(key, numbers, sample.float_counts)
    present: Real = np.uint32(sample.length)
    if sample.counts is not None:
        present = (sample.counts > 0).sum().astype(np.uint32)
    draws = present if size is None else size
    return _equal_chances(key, numbers, draws, present, sample.length)


class _RescaledUnits:
    """Rao and Wu's bootstrap of a stratified sample.

    It draws n_h - 1 units from each stratum, and multiplies their weights by
    n_h / (n_h - 1). Unless they say otherwise, the arrays here are by unit.
    """

    def __init__(
        self, sample: Sample, design: Units, effects: Float[Array, " length"]
    ) -> None:
        xp = namespace(sample.x)
        present = design.present(sample)
        self.sample = sample
        self.design = design
        self.strata = design.counted(present)
        totals = design.by_unit(effects, sample.float_counts)
        self.variances = stratum_variances(design, totals, present, self.strata)
        """The sample's own, by stratum."""

        def of_stratum(by_stratum: Num[Array, " strata"]) -> Integer[Array, " units"]:
            return stop_gradient(by_stratum).astype(np.int32)[design.strata]

        def in_earlier_strata(
            by_stratum: Float[Array, " strata"],
        ) -> Integer[Array, " units"]:
            numbers = stop_gradient(by_stratum).astype(np.int32)
            return of_stratum(xp.cumsum(numbers) - numbers)

        is_present = present.astype(np.int32)
        is_absent = 1 - is_present
        self.choices = of_stratum(self.strata.size)
        self.filled = of_stratum(self.strata.filled)
        self.present_units = xp.argsort(is_absent, stable=True)
        self.first = in_earlier_strata(self.strata.filled)
        """Where its stratum starts among the `present_units`."""
        # Each draw is made in the name of one unit. Those of a stratum are ranked from
        # 1, the present ones first, and all but the n_h-th make a draw.
        present_rank = xp.cumsum(is_present) - self.first
        absent_before = in_earlier_strata(design.by_stratum(1 - present))
        absent_rank = self.filled + xp.cumsum(is_absent) - absent_before
        self.draws = xp.where(is_present > 0, present_rank, absent_rank) < self.choices
        self.gain = self.strata.gain[design.strata]
        self.shrinks = design.is_without_replacement
        self.weights = self._weights(self.gain)
        """By position, for draws with replacement."""

    def _weights(
        self, by_unit: Float[Array, "*batch units"]
    ) -> Float[Array, "*batch length"]:
        factors = by_unit[..., self.design.units]
        return factors if self.sample.weights is None else factors * self.sample.weights

    def _counts(
        self, by_unit: Num[Array, "resamples units"]
    ) -> Num[Array, "resamples length"]:
        counts = by_unit[:, self.design.units]
        return counts if self.sample.counts is None else counts * self.sample.counts

    def _factors(
        self, times: Integer[Array, "resamples units"]
    ) -> Float[Array, "resamples units"]:
        """Without replacement, weights move √(1 - f) of the way to a resample's."""
        way = (self.strata.unsampled**0.5)[self.design.strata]
        return 1 - way + way * self.gain * cast_like(times, way)

    def times(
        self, key: UInt[Array, "2"], numbers: Integer[Array, " resamples"]
    ) -> Integer[Array, "resamples units"]:
        """How often each of these resamples draws each unit."""
        xp = namespace(self.gain)
        units = len(self.choices)
        drawers = xp.arange(units, dtype=np.uint32)
        word, _ = random.random_words(key, drawers[None, :], numbers[:, None])
        rank = random.scale_word(word, self.choices).astype(np.int32)
        chosen = self.present_units[xp.minimum(self.first + rank, units - 1)]
        # A unit that the domain misses can be drawn, but adds nothing.
        adds = self.draws & (rank < self.filled)
        return _count(xp.where(adds, chosen, units), units)

    def resample(self, times: Integer[Array, "resamples units"]) -> Sample:
        if not self.shrinks:
            counts = self._counts(times)
            return dataclasses.replace(
                self.sample, counts=counts, weights=self.weights, repeats=True
            )
        # These factors are no whole numbers of copies, so the estimate is by plug-in.
        factors = self._factors(times)
        counts = self._counts(cast_like(factors > 0, factors))
        weights = self._weights(or_one(factors))
        return dataclasses.replace(
            self.sample, counts=counts, weights=weights, unbiased=False
        )

    def variance(
        self,
        effects: Float[Array, "resamples length"],
        times: Integer[Array, "resamples units"],
    ) -> Float[Array, " resamples"]:
        """Each resample's own, from its effects."""
        totals = self.design.by_unit(effects, self.sample.float_counts)
        if self.shrinks:
            # As they would be for one copy of a unit that is drawn with replacement.
            totals = totals * self.gain / or_one(self._factors(times))
        drawn = (self.strata.size - 1).clip(0)
        squares = self.design.central_sums(totals, cast_like(times, effects), drawn)
        own = squares * self.strata.unsampled * drawn / or_one(drawn - 1)
        # A stratum of two units has one left, and keeps the sample's variance.
        return namespace(effects).where(drawn > 1, own, self.variances).sum(-1)


def _resampler(
    studentize: bool,
    jackknife: bool,
    functional: Functional,
    sample: Sample,
    shared: tuple[Units | None, Float[Array, " length"], UInt[Array, "2"], Real | None],
) -> OfNumbers:
    """Gives each resample's estimate and, if `studentize`, its variance."""
    design, effects, key, size_of_each = shared
    xp = namespace(sample.x)
    statistic = bind(functional, sample, "resamples")

    def estimated(
        resample: Sample,
    ) -> tuple[Float[Array, " resamples"], Float[Array, "resamples length"] | None]:
        if not studentize:
            return resample.unless_in_debt(statistic.value(resample)), None
        estimates, own_effects = statistic.effects(resample, jackknife)
        return resample.unless_in_debt(estimates), own_effects

    def of_observations(
        numbers: Integer[Array, " resamples"],
    ) -> tuple[Float[Array, " resamples"], Float[Array, " resamples"] | None]:
        counts = _plain_counts(sample, key, numbers, size_of_each)
        resample = dataclasses.replace(
            sample, counts=counts, repeats=True, is_resample=not sample.repeats
        )
        estimates, own_effects = estimated(resample)
        if own_effects is None:
            return estimates, None
        return estimates, plain_spread(own_effects, resample).variance

    if design is None:
        return of_observations
    units = _RescaledUnits(sample, design, effects)
    centre = plug_in_value(functional, sample)
    least = functional.facts.least_n

    def of_units(
        numbers: Integer[Array, " resamples"],
    ) -> tuple[Float[Array, " resamples"], Float[Array, " resamples"] | None]:
        times = units.times(key, numbers)
        resample = units.resample(times)
        estimates, own_effects = estimated(resample)
        # A resample too small for an estimate, or for a jackknife, says nothing.
        size = resample.n[..., 0]
        estimates = xp.where(size >= least, estimates, centre)
        if own_effects is None:
            return estimates, None
        variances = units.variance(own_effects, times)
        return estimates, xp.where(size > least, variances, units.variances.sum())

    return of_units


@functools.cache
def _resampler_for(studentize: bool, jackknife: bool) -> Resampler:
    return functools.partial(_resampler, studentize, jackknife)


def plug_in_value(functional: Functional, sample: Sample) -> Float[Array, "*batch"]:
    """The index of the population that resamples come from, and so their centre."""
    plug_in = dataclasses.replace(sample, unbiased=False)
    return sorted_value(functional, plug_in)


def bootstrap(
    functional: Functional,
    sample: Sample,
    design: Units | None,
    effects: Float[Array, " length"],
    key: UInt[Array, "2"],
    count: int,
    studentize: bool,
    jackknife: bool,
    size: int = 0,
) -> tuple[Float[Array, " resamples"], Float[Array, " resamples"] | None]:
    """Replicates of the estimate and, if `studentize`, their variances.

    Those are the jackknife's, or else the delta method's. `size` is as in `Recipe`.
    """
    key = random.derive_key(key, random.Stream.RESAMPLE)
    calls = Calls.of(functional, sample, count)
    if calls.number:
        design = None if design is None else design.padded(calls.length)
        effects = pad_last(effects, 0, calls.length - sample.length)
        sample = padded(sample, calls.length)
    shared = design, effects, key, np.uint32(size) if size else None
    resampler = _resampler_for(studentize, jackknife)
    return run_resamples(resampler, functional, sample, shared, count, calls)
