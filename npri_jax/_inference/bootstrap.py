"""Bootstrap resamples of one sorted sample, as vectors of counts, a block at a time."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from npri_jax._inference.estimates import bind, sorted_value
from npri_jax._inference.spread import plain_spread, stratum_variances
from npri_jax._numerics import random
from npri_jax._numerics.arrays import pad_last
from npri_jax._numerics.backend import (
    Array,
    Real,
    frozen,
    like,
    namespace,
    via_xla,
)
from npri_jax._numerics.elementary import or_one
from npri_jax._protocol.functional import Functional
from npri_jax._run.resamples import Calls, OfNumbers, Resampler, run_resamples
from npri_jax._samples.designs import Units
from npri_jax._samples.sample import Sample, padded


def _count(picks: Array, bins: int) -> Array:
    """How often each of `bins` values occurs in each row. Picks equal to `bins` are
    dropped."""
    xp = namespace(picks)
    size = len(picks) * bins
    offsets = bins * xp.arange(len(picks), dtype=np.int32)[:, None]
    flat = xp.where(picks < bins, picks.astype(np.int32) + offsets, size).ravel()
    if xp is np:
        return np.bincount(flat, minlength=size + 1)[:size].reshape(-1, bins)
    counts = (
        jnp.zeros(size + 1, np.int32)
        .at[flat]
        .add(1, mode="promise_in_bounds", wrap_negative_indices=False)
    )
    return counts[:size].reshape(-1, bins)


def _equal_chances(
    key: Array, numbers: Array, size: Real, present: Real, n: int
) -> Array:
    """`size` draws from the first `present` of n positions, which are no fewer."""
    xp = namespace(key, numbers, present)
    pairs = xp.arange((n + 1) // 2, dtype=np.uint32)
    words = random.bits(key, pairs[None, :], numbers[:, None])
    picks = [
        xp.where(2 * pairs + i < size, random.scale_word(word, present), n)
        for i, word in enumerate(words)
    ]
    return _count(xp.concatenate(picks, axis=-1), n)


@via_xla()
def _multinomial(key: Array, numbers: Array, counts: Array) -> Array:
    def draw(number: Array) -> Array:
        own = jax.random.wrap_key_data(
            jnp.asarray(random.derive(key, number)), impl="threefry2x32"
        )
        return jax.random.multinomial(
            own, counts.sum(), counts / counts.sum(), dtype=counts.dtype
        )

    return jax.vmap(draw)(numbers)


def _plain_counts(
    sample: Sample, key: Array, numbers: Array, size: Real | None
) -> Array:
    if sample.repeats and sample.float_counts is not None:
        return _multinomial(key, numbers, sample.float_counts)
    present = (
        np.uint32(sample.length)
        if sample.counts is None
        else (sample.counts > 0).sum().astype(np.uint32)
    )
    return _equal_chances(
        key, numbers, present if size is None else size, present, sample.length
    )


class _RescaledUnits:
    """Rao and Wu's bootstrap: n_h - 1 units from each stratum, with weights times n_h /
    (n_h - 1)."""

    def __init__(self, sample: Sample, design: Units, effects: Array) -> None:
        xp = namespace(sample.x)
        strata = design.strata
        present = design.present(sample)
        self.sample = sample
        self.design = design
        self.strata = design.counted(present)
        self.variances = stratum_variances(
            design, design.by_unit(effects, sample.float_counts), present, self.strata
        )

        def before(by_stratum: Array) -> Array:
            return (
                xp.cumsum(by_stratum.astype(np.int32)) - by_stratum.astype(np.int32)
            )[strata]

        held = present.astype(np.int32)
        self.choices, self.filled = (
            frozen(a).astype(np.int32)[strata]
            for a in (self.strata.size, self.strata.filled)
        )
        self.first = before(self.strata.filled)
        self.present_units = xp.argsort(1 - held, stable=True)
        # Each draw is made in the name of one unit, the present ones first.
        absent_rank = (
            self.filled + xp.cumsum(1 - held) - before(design.by_stratum(1 - present))
        )
        self.draws = (
            xp.where(held > 0, xp.cumsum(held) - self.first, absent_rank) < self.choices
        )
        self.gain = self.strata.gain[strata]
        self.shrinks = design.is_without_replacement
        self.weights = self._weights(self.gain)

    def _weights(self, by_unit: Array) -> Array:
        factors = by_unit[..., self.design.units]
        return factors if self.sample.weights is None else factors * self.sample.weights

    def _factors(self, times: Array) -> Array:
        """Without replacement, a resample moves only part of the way from the
        sample."""
        way = (self.strata.unsampled**0.5)[self.design.strata]
        return 1 - way + way * self.gain * like(times, way)

    def times(self, key: Array, numbers: Array) -> Array:
        xp = namespace(self.gain)
        units = len(self.choices)
        word = random.bits(
            key, xp.arange(units, dtype=np.uint32)[None, :], numbers[:, None]
        )[0]
        rank = random.scale_word(word, self.choices).astype(np.int32)
        chosen = self.present_units[xp.minimum(self.first + rank, units - 1)]
        return _count(xp.where(self.draws & (rank < self.filled), chosen, units), units)

    def resample(self, times: Array) -> Sample:
        factors = self._factors(times) if self.shrinks else None
        counts = (times if factors is None else like(factors > 0, factors))[
            :, self.design.units
        ]
        counts = counts if self.sample.counts is None else counts * self.sample.counts
        if factors is None:
            return dataclasses.replace(
                self.sample, counts=counts, weights=self.weights, repeats=True
            )
        return dataclasses.replace(
            self.sample,
            counts=counts,
            weights=self._weights(or_one(factors)),
            unbiased=False,
        )

    def variance(self, effects: Array, times: Array) -> Array:
        """A stratum of two units has one left in a resample, and keeps the sample's
        variance."""
        totals = self.design.by_unit(effects, self.sample.float_counts)
        drawn = (self.strata.size - 1).clip(0)
        totals = (
            totals * self.gain / or_one(self._factors(times))
            if self.shrinks
            else totals
        )
        squares = (
            self.design.central_sums(totals, like(times, effects), drawn)
            * self.strata.unsampled
        )
        return (
            namespace(effects)
            .where(drawn > 1, squares * drawn / or_one(drawn - 1), self.variances)
            .sum(-1)
        )


def _resampler(
    studentize: bool,
    jackknife: bool,
    functional: Functional,
    sample: Sample,
    shared: tuple[Units | None, Array, Array, Real | None],
) -> OfNumbers:
    """Gives each resample's estimate and, if `studentize`, its variance."""
    design, effects, key, size_of_each = shared
    xp = namespace(sample.x)
    statistic = bind(functional, sample, "resamples")

    def estimated(resample: Sample) -> tuple[Array, Array | None]:
        if not studentize:
            return resample.unless_in_debt(statistic.value(resample)), None
        estimates, own_effects = statistic.effects(resample, jackknife)
        return resample.unless_in_debt(estimates), own_effects

    def of_observations(numbers: Array) -> tuple[Array, Array | None]:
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

    def of_units(numbers: Array) -> tuple[Array, Array | None]:
        times = units.times(key, numbers)
        resample = units.resample(times)
        estimates, own_effects = estimated(resample)
        # A resample that is too small for an estimate, or for a jackknife, says
        # nothing.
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


def plug_in_value(functional: Functional, sample: Sample) -> Array:
    """The index of the population that resamples are drawn from, and so the centre of
    the replicates."""
    plug_in = dataclasses.replace(sample, unbiased=False)
    return sorted_value(functional, plug_in)


def bootstrap(
    functional: Functional,
    sample: Sample,
    design: Units | None,
    effects: Array,
    key: Array,
    count: int,
    studentize: bool,
    jackknife: bool,
    size: int = 0,
) -> tuple[Array, Array | None]:
    """Replicates of the estimate and, if `studentize`, their variances.

    Those are the jackknife's, or else the delta method's. `size` is as in `Recipe`.
    """
    key = random.derive(key, random.Stream.RESAMPLE)
    calls = Calls.of(functional, sample, count)
    if calls.number:
        design = None if design is None else design.padded(calls.length)
        effects = pad_last(effects, 0, calls.length - sample.length)
        sample = padded(sample, calls.length)
    shared = design, effects, key, np.uint32(size) if size else None
    resampler = _resampler_for(studentize, jackknife)
    return run_resamples(resampler, functional, sample, shared, count, calls)
