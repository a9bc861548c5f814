"""Each observation's effect on an estimate, and the variance that follows from the effects."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from npri_jax._indices.base import Index
from npri_jax._input.design import Design
from npri_jax._numerics.arrays import dot, pad_last, piecewise, segment_sum, spans, summed
from npri_jax._numerics.backend import Array, frozen, if_any, is_double, like, namespace, on_host
from npri_jax._numerics.elementary import positive
from npri_jax._sums.order import OrderSums
from npri_jax._sums.ordering import ascending, permuted, unpermuted
from npri_jax._sums.sample import Parts, Sample, Sums, weighted_sum


class Effects(NamedTuple):
    estimate: Array
    values: Array
    """For one observation at each position. Their sum of squares is about the variance."""


def _at(values: Array | None, span: slice) -> Array:
    """A span of an array over positions, which may be the same for all, or None for ones."""
    return 1.0 if values is None else values if values.shape[-1] == 1 else values[..., span]


def ratio(index: Index, average: Array, sample: Sample) -> Array:
    """The estimate. A deletion or resample that leaves only zeros counts as perfectly equal."""
    value = average / (index.order * positive(sample.mean))
    return namespace(value).where(sample.mean > 0, value, index._at_equality(value))


def effects_of(index: Index, sample: Sample, parts: Parts, jackknife: bool) -> Effects:
    """The delta method's w ∂Î/∂w, or (n - 1)/n × (Î - Î without the observation).

    Both come from differences to the full sample's sums, so nothing cancels as n grows. This uses up
    `parts.part`.
    """
    xp, m = namespace(parts.part), index.order
    average, mean = parts.average[..., None], positive(sample.mean)[..., None]
    estimate = ratio(index, parts.average, sample)

    def over(span: slice) -> Array:
        inclusion, weight = _at(parts.inclusion, span), _at(sample.weights, span)
        on_kernel = parts.part[..., span] - inclusion * average
        deviation = sample.x[..., span] - mean
        if not jackknife:
            return (on_kernel - deviation * (weight * average / (mean * sample.mass))) / (m * mean)
        on_mean = deviation * (weight / positive(sample.mass - weight))
        rest = mean - on_mean
        change = (on_kernel / positive(1 - inclusion) - on_mean * (average / mean)) / (m * positive(rest))
        emptied = rest <= 64 * float(np.finfo(rest.dtype).eps) * mean
        change = xp.where(emptied, estimate[..., None] - index._at_equality(rest), change)
        return change * (1 - 1 / sample.size)

    return Effects(estimate, piecewise(over, sample.x, reuse=parts.part))


def _delete_dominant(index: Index, sample: Sample, parts: Parts, effects: Effects) -> Array:
    """Redo by literal deletion the observation that holds nearly all of the total or of the weight.

    What is left without it would otherwise be a difference of nearly equal sums.
    """
    xp, total = namespace(sample.x), sample.mean[..., None] * sample.mass

    def left(span: slice) -> Array:
        fraction = (1 - _at(parts.inclusion, span)) * (1 - _at(sample.weights, span) * sample.x[..., span] / total)
        return frozen(fraction if sample.counts is None else xp.where(sample.counts[..., span] > 0, fraction, 1))

    def redo() -> Array:
        chosen = xp.arange(sample.n) == xp.argmin(piecewise(left, sample.x), axis=-1)[..., None]
        counts = (1 if sample.copies is None else sample.copies) - like(chosen, sample.x)
        top = frozen(xp.where(counts > 0, sample.x, 0).max(-1, keepdims=True))
        x = xp.where(counts > 0, sample.x, xp.minimum(frozen(sample.x), top))
        x = xp.where(top > 0, x, 1) / positive(top)
        rest = dataclasses.replace(sample, x=x, counts=counts)
        change = effects.estimate - ratio(index, index._sums(rest).average(rest), rest)
        return xp.where(chosen & dominated[..., None], change[..., None] * (1 - 1 / sample.size), effects.values)

    least = functools.reduce(xp.minimum, (left(span).min(-1) for span in spans(sample.n, sample.x)))
    dominated = least < (1e-3 if is_double(sample.x) else 0.05)
    return if_any(dominated, redo, lambda: effects.values)


def _centred(index: Index, sample: Sample, values: Array) -> Array:
    """Delta-method effects less those of the kernel's linear part, g(1, .., 1) × mean(x₁, .., x_m).

    That part adds only a constant to the index, yet a U-statistic's projections give it effects of
    relative size 1/n. They would swamp those of an index that varies little, such as Power(½).
    """
    m, constant = index.order, index._at_equality(values)
    if not sample.unbiased or (on_host(constant) and constant == 0):
        return values
    if sample.weights is None:
        size, mean = sample.size, sample.mean[..., None]
        return values + (sample.x - mean) * (constant * (m - 1) / (size * (size - 1) * mean))
    parts = OrderSums(like(np.arange(m, -1, -1), values)).parts(sample, deleting=False)  # of Σx, in any order
    return values - constant * effects_of(index, sample, parts, jackknife=False).values


def sample_effects(index: Index, sample: Sample, jackknife: bool, sums: Sums | None = None) -> Effects:
    """Effects for a sample that is already in the order its index needs."""
    parts = (sums or index._sums(sample)).parts(sample, deleting=jackknife)
    effects = effects_of(index, sample, parts, jackknife)
    values = _delete_dominant(index, sample, parts, effects) if jackknife else _centred(index, sample, effects.values)
    xp, constant = namespace(values), sample.is_constant
    if xp is not np or sample.counts is not None or np.any(constant):
        values = xp.where(constant[..., None] | (_at(sample.counts, slice(None)) == 0), 0, values)
    return Effects(effects.estimate, values)


def effects_in_place(index: Index, sample: Sample, jackknife: bool) -> Effects:
    """Effects in the order of the input."""
    if not index._needs_order(sample):
        return sample_effects(index, sample, jackknife)
    order = ascending(sample)
    estimate, values = sample_effects(index, permuted(sample, order), jackknife)
    return Effects(estimate, unpermuted(values, order))


class Spread(NamedTuple):
    variance: Array
    df: Array

    @property
    def standard_error(self) -> Array:
        xp = namespace(self.variance)
        return xp.where(self.variance == 0, 0, xp.sqrt(xp.where(self.variance == 0, 1, self.variance)))


def _centred_power(effects: Array, sample: Sample, power: int) -> Array:
    centre = weighted_sum(effects, sample.copies)[..., None] / sample.size

    def over(span: slice) -> Array:
        deviation = effects[..., span] - centre
        weighted = deviation if sample.copies is None else deviation * sample.copies[..., span]
        return dot(weighted, deviation if power == 2 else deviation * deviation)

    return summed(over, effects)


def unit_totals(values: Array, copies: Array | None, design: Design) -> Array:
    values = values if copies is None else values * copies
    return segment_sum(values, pad_last(design.units, 0, values.shape[-1] - len(design.units)), len(design.strata))


def units_present(sample: Sample, design: Design) -> Array:
    ones = namespace(sample.x).ones_like(sample.x)
    return like(unit_totals(ones, sample.copies, design) > 0, sample.x)


def by_stratum(totals: Array, times: Array, strata: Array, power: int = 2) -> tuple[Array, Array]:
    """Each stratum's number of units and sum of centred powers. Unit g is taken `times[g]` times."""
    size = segment_sum(times, strata, len(strata))
    centre = segment_sum(times * totals, strata, len(strata)) / positive(size)
    return size, segment_sum(times * (totals - centre[..., strata]) ** power, strata, len(strata))


def spread(effects: Array, sample: Sample, design: Design | None) -> Spread:
    """The variance of the total of the effects, for units drawn with replacement within strata."""
    xp = namespace(effects)
    if design is None:
        size = sample.size[..., 0] + xp.zeros_like(effects[..., 0])
        return Spread(_centred_power(effects, sample, 2) * (size / positive(size - 1)), size - 1)
    totals = unit_totals(effects, sample.copies, design)
    size, squares = by_stratum(totals, units_present(sample, design), design.strata)
    variance = xp.where(size == 1, np.nan, squares * size / positive(size - 1)).sum(-1)
    return Spread(variance, xp.maximum(size - 1, 0).sum(-1))


def acceleration(effects: Array, sample: Sample, design: Design | None) -> Array:
    """Efron's a: a sixth of the skewness of the total of the effects."""
    size = positive(abs(effects).max(-1, keepdims=True))
    if design is None:
        squares, cubes = (_centred_power(effects / size, sample, power) for power in (2, 3))
    else:
        totals, times = unit_totals(effects / size, sample.copies, design), units_present(sample, design)
        squares, cubes = (by_stratum(totals, times, design.strata, power)[1].sum(-1) for power in (2, 3))
    return cubes / (6 * positive(squares) ** 1.5)
