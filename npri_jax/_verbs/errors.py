"""An estimate with its error, in whichever way the design calls for."""

import dataclasses
from collections.abc import Callable
from typing import Literal, TypeAlias, TypeVar, cast, get_args

import jax
import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._families.kernels import Kernel
from npri_jax._families.protocol import Effects, Functional
from npri_jax._input.request import Request
from npri_jax._numerics.arrays import at, pad_last, replaced
from npri_jax._numerics.backend import Array, each, host_scope, like, namespace
from npri_jax._numerics.elementary import or_one
from npri_jax._numerics.parameters import one_of
from npri_jax._samples.designs import Replicates, Survey, Units
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import GivenWeights, Removals, Scheme, scheme_of
from npri_jax._samples.sorting import ascending, level_ties, permuted
from npri_jax._schedule import (
    REDONE_REPLICATES,
    deletes_each_unit,
    host_uses_xla,
    resample_blocks,
    takes_shortcut,
)
from npri_jax._verbs.effects import effects_in_place, sample_effects
from npri_jax._verbs.spread import Deviations, Spread, design_spread, plain_spread
from npri_jax._verbs.traced import Core, Work

S = TypeVar("S", bound=Survey | None)
ErrorMethod: TypeAlias = Literal["jackknife", "delta"]
Way: TypeAlias = Literal[
    "jackknife", "delta", "linearized jackknife", "replicate weights"
]
"""What an `ErrorMethod` comes to under a design."""


def is_jackknife(method: ErrorMethod) -> bool:
    return one_of("method", method, get_args(ErrorMethod)) == "jackknife"


def reweights(design: Survey | None, way: Way) -> bool:
    """Whether the error comes from estimates under other weights, and not from the
    observations' effects."""
    if way == "jackknife" and isinstance(design, Units):
        return not design.deletes_observations
    return way == "replicate weights"


def replicate_count(design: Survey) -> int:
    return (
        len(design.scales)
        if isinstance(design, Replicates)
        else len(design.strata) + design.stratum_count
    )


def choose_way(request: Request, jackknife: bool, is_patient: bool = False) -> Way:
    """Refuses work that is past a limit. `is_patient` allows an exact jackknife more
    time."""
    functional, design, sample = request.functional, request.design, request.sample
    weighted = dataclasses.replace(sample, weights=sample.x)
    if jackknife and isinstance(design, Replicates):
        functional.check(weighted, replicate_count(design))
        return "replicate weights"
    functional.check(sample, deleting=jackknife)
    if not jackknife or not isinstance(design, Units) or design.deletes_observations:
        return "jackknife" if jackknife else "delta"
    try:
        functional.check(weighted, replicate_count(design))
    except InputError:
        return "linearized jackknife"
    with host_scope():
        seen = (
            sample
            if request.output.on_host
            and not host_uses_xla(
                functional.structure, request.valid.size, sample.length, True
            )
            else None
        )
        has_few_units = deletes_each_unit(len(design.strata), sample.length, is_patient)
        is_affordable = has_few_units or functional.deletes_quickly(seen)
    return "jackknife" if is_affordable else "linearized jackknife"


def error_work(core: Core, request: Request, way: Way) -> Work:
    design = request.design
    if design is None or not (reweights(design, way) or isinstance(design, Replicates)):
        return Work(core)
    is_quick = isinstance(design, Units) and not deletes_each_unit(
        len(design.strata), request.sample.length
    )
    return Work(
        core,
        by_row=True,
        resamples=REDONE_REPLICATES if is_quick else replicate_count(design),
    )


def in_order(
    functional: Functional, sample: Sample, design: S
) -> tuple[Sample, S, Array]:
    """One row sorted, its design to match, and the permutation."""
    sample = level_ties(sample) if functional.has_kinks_on(sample) else sample
    permutation = ascending(sample)
    return (
        permuted(sample, permutation),
        cast(S, design and cast(Survey, design).take(permutation)),
        permutation,
    )


def literally(
    value: Callable[[Sample], Array], scheme: Scheme | Removals, numbers: Array
) -> Array:
    """`value` under these replicates, which run along the result's first axis."""
    xp, sample, count = namespace(scheme.sample.x), scheme.sample, len(numbers)
    blocks, width = resample_blocks(
        sample.length, count, 1, xp is not np, sample.budget
    )
    stacked = xp.resize(xp.asarray(numbers, np.int32), (blocks, width))
    values = each(lambda some: value(scheme.resample(some)), stacked)
    return values.reshape(-1, *values.shape[2:])[:count]


def least_observations(functional: Functional, sample: Sample) -> int:
    """That give an estimate. A U-statistic needs a whole tuple; every plug-in value is
    defined for a single one."""
    return (
        functional.least_n if sample.unbiased and isinstance(functional, Kernel) else 1
    )


def unless_too_small(
    functional: Functional, whole: Sample, resample: Sample
) -> tuple[Sample, Array]:
    """Reweightings of a sample, and which of them keep too few observations for an
    estimate.

    Under JAX the whole sample stands in for those. Their estimates are dropped, but a 0
    / 0 would still reach the gradient.
    """
    xp = namespace(resample.x)
    counts = (
        xp.ones_like(whole.x)
        if resample.float_counts is None
        else resample.float_counts
    )
    has_weight = at(resample.weights, slice(None)) != 0
    size = (counts * has_weight).sum(-1)
    is_too_small = size < least_observations(functional, resample)
    if xp is np:
        return resample, is_too_small

    def standing_in(own: Array | None, of_whole: Array | None) -> Array | None:
        if own is None or own is of_whole:
            return own
        return xp.where(
            is_too_small[..., None], 1 if of_whole is None else of_whole, own
        )

    own_counts = standing_in(resample.counts, whole.counts)
    own_weights = standing_in(resample.weights, whole.weights)
    return dataclasses.replace(
        resample, counts=own_counts, weights=own_weights
    ), is_too_small


def _estimates(functional: Functional, scheme: Scheme, numbers: Array) -> Array:
    xp, statistic = (
        namespace(scheme.sample.x),
        functional.bind(scheme.sample, resampling=True),
    )

    def value(resample: Sample) -> Array:
        """Too few observations for an estimate count as perfectly equal."""
        resample, is_too_small = unless_too_small(functional, scheme.sample, resample)
        values = resample.unless_in_debt(statistic.value(resample))
        return xp.where(is_too_small, functional.at_equality(values), values)

    return literally(value, scheme, numbers)


def _replicate_deviations(
    functional: Functional, sample: Sample, design: Survey
) -> Deviations:
    xp, count = namespace(sample.x), replicate_count(design)
    if functional.structure != "means":
        sample, design, _ = in_order(functional, sample, design)
    scheme = scheme_of(design, sample)

    def run(functional: Functional) -> Array:
        """By a shortcut if there is one, and literally where that loses digits."""
        is_tried = takes_shortcut(count, xp is np, isinstance(design, Units))
        values = functional.replicated(sample, scheme) if is_tried else None
        if values is None and xp is not np:
            numbers, values = xp.arange(count), xp.zeros(count, sample.x.dtype)
        else:
            values = np.full(count, np.nan) if values is None else values
            lost = xp.isnan(values) & scheme.wanted & ~sample.is_constant
            numbers = (
                np.flatnonzero(lost)
                if xp is np
                else jax.lax.top_k(lost.astype(np.int32), REDONE_REPLICATES)[1]
            )
        if not len(numbers):
            return values
        return replaced(
            values,
            numbers,
            _estimates(functional, scheme, numbers)
            - functional.bind(sample).value(sample),
        )

    values = xp.where(sample.is_constant, 0, functional.resampled(sample, run))
    return scheme_deviations(
        functional, functional.bind(sample).value(sample), values, scheme
    )


def _unless_one_unit(values: Array, design: Replicates, sample: Sample) -> Array:
    """NaN for what `check_design` refuses on the host."""
    xp = namespace(values)
    return (
        values
        if xp is np
        else xp.where(design.is_one_unit(sample)[..., None], np.nan, values)
    )


def scheme_deviations(
    functional: Functional, estimate: Array, values: Array, scheme: Scheme
) -> Deviations:
    """From the values at the replicates that are wanted."""
    xp, sample = namespace(values), scheme.sample
    if isinstance(scheme, GivenWeights):
        has_estimate = scheme.design.has_estimate(
            sample, least_observations(functional, sample)
        )
        values = _unless_one_unit(
            xp.where(has_estimate, values, 0), scheme.design, sample
        )
        return Deviations(estimate, values, like(has_estimate, values))
    # After the units' replicates comes one for each stratum, which stands for all its
    # units that the domain misses.
    by_stratum = xp.where(scheme.wanted, values, 0)[..., len(scheme.present) :]
    for_missed = by_stratum[..., scheme.strata]
    return Deviations(
        estimate, xp.where(scheme.wanted, values, for_missed), scheme.present
    )


def linear_deviations(effects: Effects, sample: Sample, design: Survey) -> Deviations:
    if isinstance(design, Units):
        return Deviations(
            effects.estimate,
            design.by_unit(effects.values, sample.float_counts),
            design.present(sample),
        )
    values = (
        effects.values
        if sample.float_counts is None
        else effects.values * sample.float_counts
    )
    changes = _unless_one_unit(
        GivenWeights(design, sample).changes(values), design, sample
    )
    return Deviations(
        effects.estimate,
        changes,
        namespace(changes).ones(len(design.scales), changes.dtype),
    )


def _observation_deletions(
    effects: Effects, sample: Sample, design: Units
) -> Deviations:
    """The jackknife of a design that `deletes_observations`.

    An effect is (1 - 1/n) × (Î - Î without the observation), where n counts the domain
    alone. The design has a factor of its own, for all its units, so that one is taken
    off. Deleting a unit outside the domain changes nothing.
    """
    by_unit = design.by_unit(effects.values) * (-sample.n / or_one(sample.n - 1))
    return Deviations(
        effects.estimate,
        pad_last(by_unit, 0, design.stratum_count),
        design.present(sample),
    )


def deviations(
    functional: Functional, sample: Sample, design: Survey, way: Way
) -> Deviations:
    if reweights(design, way):
        return _replicate_deviations(functional, sample, design)
    effects = effects_in_place(functional, sample, way != "delta")
    if way == "jackknife" and isinstance(design, Units):
        return _observation_deletions(effects, sample, design)
    return linear_deviations(effects, sample, design)


def warn_of_empty_replicates(request: Request, way: Way) -> None:
    """Traced values cannot be seen."""
    design, sample = request.design, request.sample
    if way != "replicate weights" or not request.output.on_host:
        return
    assert isinstance(design, Replicates)
    with host_scope():
        has_estimate = design.has_estimate(
            sample, least_observations(request.functional, sample)
        )
    if not has_estimate.all():
        left_out = np.count_nonzero(~has_estimate, axis=-1).max()
        where = "some samples of " * (request.valid.size > 1) + request.name
        warn(
            f"Left out {left_out:,} of the {len(design.scales):,} replicates, under "
            f"which {where} has no {request.label}. The others keep their scale, as "
            "in R, so the standard error may be too small."
        )


def estimate_and_spread(
    functional: Functional, sample: Sample, design: Survey | None, way: Way
) -> tuple[Array, Spread]:
    if design is not None:
        found = deviations(functional, sample, design, way)
        return found.estimate, design_spread(design, found)
    sample = functional.arranged(sample)
    estimate, effects = sample_effects(functional, sample, way != "delta")
    return estimate, plain_spread(effects, sample)
