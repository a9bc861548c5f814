"""The default interval: the t interval, widened for what a sample does not show.

That is the far end of a heavy tail, the steps between rounded values, and any variation
at all where no deletion moves the estimate. Nothing is resampled.
"""

from __future__ import annotations

import math
import statistics

import numpy as np
from jaxtyping import Bool, Float

from npri_jax._base.arrays.library import (
    Array,
    Real,
    cast_like,
    known_none,
    namespace,
    on_host,
)
from npri_jax._base.numerics.elementary import in_quadrature
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.optional import Distances, MovesInSteps
from npri_jax._core.samples.designs import Survey, Units
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import level_ties, sort
from npri_jax._inference.estimates import arranged, estimate_in_range
from npri_jax._inference.heavier_tail import with_heavier_tail
from npri_jax._inference.limits import in_range, t_interval_and_spread
from npri_jax._inference.recipe import Recipe, Shared
from npri_jax._inference.results import ConfidenceInterval, method_code
from npri_jax._inference.spread import Spread


def _part_unsampled(sample: Sample, design: Survey | None) -> Float[Array, "*#batch"]:
    """The root of the finite-population correction, averaged by mass. 0 in a census."""
    if not (isinstance(design, Units) and design.is_without_replacement):
        return cast_like(1, sample.x)
    masses = design.by_unit(sample.every_mass)
    unsampled = design.counted(cast_like(masses > 0, masses)).unsampled
    return (design.by_stratum(masses) * unsampled**0.5).sum(-1) / masses.sum(-1)


def _scaled(distances: Distances, factor: Float[Array, "*#batch"]) -> Distances:
    """A factor of zero gives zero, even from an infinite distance."""
    xp = namespace(factor)

    def scaled(distance: Float[Array, "*batch"]) -> Float[Array, "*batch"]:
        is_finite = xp.isfinite(distance)
        product = xp.where(is_finite, distance, 0) * factor
        return xp.where(is_finite | (factor == 0), product, distance)

    return Distances(*map(scaled, distances))


def _for_the_tail(
    functional: Functional,
    sample: Sample,
    design: Survey | None,
    recipe: Recipe,
    estimate: Float[Array, "*batch"],
    distances: Distances,
) -> tuple[Distances, Bool[Array, "*batch"]]:
    """Wider on the side to which a heavier tail moves the index, and where it could be
    evaluated there."""
    xp = namespace(estimate)
    heavier, part = with_heavier_tail(sample, design, recipe.tail)
    change = part * (estimate_in_range(functional, heavier) - estimate)
    falls = xp.where(change < 0, -change, 0)
    rises = xp.where(change > 0, change, 0)
    widened = Distances(*map(in_quadrature, distances, (falls, rises)))
    return widened, ~xp.isnan(change)


def _for_steps(
    functional: MovesInSteps,
    sample: Sample,
    design: Survey | None,
    recipe: Recipe,
    distances: Distances,
) -> tuple[Distances, Bool[Array, "*batch"]]:
    """Wider where there are ties near a quantile, and where that is.

    Woodruff's error takes the quantile function for a straight line. Between rounded
    values it is a staircase, and beside a heap it has a kink.
    """
    xp = namespace(sample.x)
    steps = functional.steps(sort(level_ties(sample)))
    part = _part_unsampled(sample, design) * steps.has_ties
    # The windows are for 95%, and the interval may be for another level.
    score = statistics.NormalDist().inv_cdf
    to_level = score(recipe.tail) / score(0.025)
    with_a_step = map(in_quadrature, distances, _scaled(steps.to_next, part))
    across = _scaled(steps.across_windows, part * to_level)
    widened = map(xp.maximum, with_a_step, across)
    return Distances(*widened), steps.has_ties


def unseen_variation(
    functional: Functional,
    sample: Sample,
    design: Survey | None,
    estimate: Float[Array, "*batch"],
    spread: Spread,
    beyond: float,
) -> Distances:
    """For a sample whose standard error is zero. They are zero for any other.

    With the chance `beyond`, n units all miss a part 1 - beyond^(1 / n) of the
    population. The limits go that part of the way to the ends of the index's range.
    """
    xp = namespace(estimate)
    # A design's replicates that move nothing still round otherwise than the sample.
    rounding = 64 * float(np.finfo(estimate.dtype).eps) * xp.abs(estimate)
    # An error falls as 1 / √n, so that of a vast sample must not pass for rounding.
    has_no_error = spread.standard_error <= rounding / xp.sqrt(spread.df)
    if known_none(has_no_error):
        return Distances(xp.zeros_like(estimate), xp.zeros_like(estimate))
    missed = -xp.expm1(math.log(beyond) / (spread.df + 1))
    part = has_no_error * missed * _part_unsampled(sample, design)

    def towards(bound: Real) -> Float[Array, "*batch"]:
        end = cast_like(bound, estimate)
        distance = xp.abs(xp.where(xp.isfinite(end), end, 0) - estimate)
        # An end at infinity counts as 1 away, or as far as zero is.
        return part * xp.where(xp.isfinite(end), distance, xp.maximum(distance, 1))

    return Distances(*map(towards, functional.facts.range))


def adaptive_interval(
    functional: Functional, sample: Sample, shared: Shared, recipe: Recipe
) -> ConfidenceInterval:
    """A row that keeps its t interval as it is gets that interval's name."""
    _, design = shared
    xp = namespace(sample.x)
    if design is None and on_host(sample.x):
        sample = arranged(functional, sample)  # so that one sort serves every step
    plain, spread = t_interval_and_spread(functional, sample, design, recipe)
    estimate = plain.estimate
    distances = Distances(estimate - plain.low, plain.high - estimate)
    if isinstance(functional, MovesInSteps):
        distances, is_adapted = _for_steps(
            functional, sample, design, recipe, distances
        )
    else:
        distances, is_adapted = _for_the_tail(
            functional, sample, design, recipe, estimate, distances
        )
    unseen = unseen_variation(functional, sample, design, estimate, spread, recipe.tail)
    down, up = map(xp.maximum, distances, unseen)

    limits = in_range(
        functional.facts.range,
        estimate,
        estimate - down,
        estimate + up,
        recipe.alternative,
    )
    code = xp.where(
        is_adapted,
        method_code(recipe.method, estimate),
        method_code(recipe.way, estimate),
    )
    return ConfidenceInterval(
        estimate, *limits, plain.standard_error, plain.replicates, code
    )
