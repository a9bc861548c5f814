"""The error, interval and test of a difference between two estimates."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base.arrays.last_axis import add_up
from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.numerics.elementary import nan_unless_finite, or_one
from npri_jax._base.numerics.tails import t_quantile, t_tail
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.designs import Replicates, Survey, Units
from npri_jax._core.samples.sample import Sample, effective_size
from npri_jax._inference.adaptive import unseen_variation
from npri_jax._inference.deviations import deviations, estimate_and_spread
from npri_jax._inference.estimates import effects_in_place
from npri_jax._inference.pivots import Drawn, resampled, studentized
from npri_jax._inference.recipe import Alternative, Recipe, Shared
from npri_jax._inference.results import Comparison, method_code
from npri_jax._inference.spread import Deviations, Spread, design_spread, plain_spread
from npri_jax._inference.ways import Way, takes_deletions
from npri_jax._input.two_samples import Relation

_POOLING = 2 / 3
"""Of the way to the pooled variance, on the log scale. For 20 values against 500, the
whole way makes a 5% test reject under 3%, and half of it up to 9%."""


class Apart(NamedTuple):
    """What the adaptive test keeps of one of two independent samples."""

    estimate: Float[Array, "*batch"]
    spread: Spread
    size: Float[Array, "*batch"]
    """Kish's effective one. It is zero under a design, whose variance is not pooled."""
    least_variance: Float[Array, "*batch"]
    """What stands in for a variance of zero."""


class Together(NamedTuple):
    """What is kept of one of two samples that share their units. See `Deviations`."""

    estimate: Float[Array, "*batch"]
    values: Float[Array, "*batch units"]
    present: Float[Array, "*#batch units"]
    least_variance: Float[Array, "*batch"]
    """As in `Apart`. It is zero for any other test than the adaptive one."""


Side: TypeAlias = Drawn | Together | Apart | tuple[Array, Spread]
"""What is kept of one of two samples. The estimate comes first in each kind.

It is a bootstrap for a studentized test, and the units' deviations for samples of one
survey. Otherwise, as in a bootstrap, the spread comes second.
"""


class Tested(NamedTuple):
    """A difference's limits, and its one-sided p-values."""

    low: Float[Array, "..."]
    high: Float[Array, "..."]
    as_great: Float[Array, "..."]
    """The chance of a difference at least as great as this one, if there is none."""
    as_small: Float[Array, "..."]


def _least_variance(
    functional: Functional,
    sample: Sample,
    design: Survey | None,
    estimate: Float[Array, "*batch"],
    spread: Spread,
) -> Float[Array, "*batch"]:
    """What stands in for a sample's variance if that is zero. Otherwise it is zero."""
    # The limits of a 95% interval lie about two errors away.
    unseen = unseen_variation(functional, sample, design, estimate, spread, 0.025)
    return (namespace(estimate).maximum(*unseen) / 2) ** 2


def _apart(
    functional: Functional, sample: Sample, design: Survey | None, way: Way
) -> Apart:
    xp = namespace(sample.x)
    estimate, spread = estimate_and_spread(functional, sample, design, way)
    size = xp.zeros_like(estimate)
    if design is None:
        size = size + effective_size(sample)[..., 0]
    least = _least_variance(functional, sample, design, estimate, spread)
    return Apart(estimate, spread, size, least)


def _together(
    functional: Functional, sample: Sample, design: Survey | None, recipe: Recipe
) -> Together:
    if design is None:
        jackknife = takes_deletions(functional, recipe.way)
        effects = effects_in_place(functional, sample, jackknife)
        found = Deviations(effects.estimate, effects.values, sample.every_count)
    else:
        found = deviations(functional, sample, design, recipe.way)
    if recipe.method != "adaptive":
        return Together(*found, namespace(found.estimate).zeros_like(found.estimate))
    if design is None:
        spread = plain_spread(found.values, sample)
    else:
        spread = design_spread(design, found)
    least = _least_variance(functional, sample, design, found.estimate, spread)
    return Together(*found, least)


def one_side(
    functional: Functional,
    sample: Sample,
    shared: Shared,
    recipe: Recipe,
    relation: Relation,
) -> Side:
    """What `conclude` needs of one of the two samples."""
    key, design = shared
    if recipe.method == "studentized":
        assert design is None or isinstance(design, Units)
        *_, drawn = resampled(functional, sample, design, key, recipe)
        # The runner puts NaN in an invalid row, so every field must be a float.
        return drawn._replace(is_unfit=cast_like(drawn.is_unfit, drawn.estimate))
    if relation == "independent" and recipe.method == "adaptive":
        return _apart(functional, sample, design, recipe.way)
    if relation == "independent":
        return estimate_and_spread(functional, sample, design, recipe.way)
    return _together(functional, sample, design, recipe)


def resampling_work(recipe: Recipe) -> Work:
    """For one of two independent samples."""
    core = with_options(one_side, recipe, "independent")
    return Work(core, by_row=True, terms=recipe.resamples, resamples=recipe.resamples)


def recipe_to_report(recipes: Sequence[Recipe]) -> Recipe:
    """Of the two samples'. If either jackknife is linearized, a result must say so."""
    return max(recipes, key=lambda recipe: recipe.way != "jackknife")


def pooled_values(samples: Sequence[Float[Array, "... _"]]) -> Float[Array, "... _"]:
    """The samples joined along their last axis, each over its own mean."""
    xp = namespace(*samples)
    batch = np.broadcast_shapes(*(values.shape[:-1] for values in samples))

    def over_its_mean(values: Float[Array, "... _"]) -> Float[Array, "... _"]:
        # Over the largest first, so that the sum cannot overflow.
        scaled = values / values.max(-1, keepdims=True)
        ratios = scaled / scaled.mean(-1, keepdims=True)
        return xp.broadcast_to(ratios, (*batch, values.shape[-1]))

    with numpy_rules(), np.errstate(all="ignore"):
        return xp.concatenate(list(map(over_its_mean, samples)), -1)


def _spread_of_pairs(first: Together, second: Together, way: Way) -> Spread:
    """With no design, each pair is a unit. `present` holds the counts."""
    counts = namespace(first.values).maximum(first.present, second.present)

    def jackknife_factor(own_counts: Float[Array, "..."]) -> Float[Array, "..."]:
        return 1 - 1 / own_counts.sum(-1, keepdims=True)

    def effects(side: Together) -> Float[Array, "*batch length"]:
        if way in ("delta", "woodruff"):
            return side.values
        # In 1 - 1/n, n must count the pairs, some of which may lack this member.
        return side.values * (jackknife_factor(counts) / jackknife_factor(side.present))

    values = effects(first) - effects(second)
    return plain_spread(values, Sample(values, counts, repeats=True))


def _spread_in_survey(first: Together, second: Together, design: Survey) -> Spread:
    """The units' deviations subtract, which allows for the covariance."""
    xp = namespace(first.values)
    values = first.values - second.values
    if isinstance(design, Replicates):
        gives_both = xp.minimum(first.present, second.present)
        return design_spread(design, Deviations(first.estimate, values, gives_both))
    holds_either = xp.maximum(first.present, second.present)
    spread = design_spread(design, Deviations(first.estimate, values, holds_either))
    # Together they may fill enough units, though one of them alone does not.
    is_lacking = (
        design.counted(first.present).lacks_variance
        | design.counted(second.present).lacks_variance
    )
    return spread._replace(variance=xp.where(is_lacking, np.nan, spread.variance))


def welch(a: Spread, b: Spread) -> Spread:
    """Of the difference of independent estimates, by Welch and Satterthwaite."""
    variance = a.variance + b.variance
    part = a.variance / or_one(variance)
    return Spread(variance, 1 / (part**2 / a.df + (1 - part) ** 2 / b.df))


def _cautious_spread(first: Apart, second: Apart) -> Spread:
    """Welch's, moved towards that from a pooled variance where this is the larger.

    A small sample that lacks its population's tail has a low estimate and a low error
    together, so Welch's test finds a difference. If there is none, a large sample shows
    what that error should be. At equal sizes the two variances are the same.
    """
    xp = namespace(first.estimate)
    sides = first, second
    spreads = [
        side.spread._replace(
            variance=xp.maximum(side.spread.variance, side.least_variance)
        )
        for side in sides
    ]
    spread = welch(*spreads)
    squares = add_up(
        own.variance * side.size * (side.size - 1)
        for own, side in zip(spreads, sides, strict=True)
    )
    per_observation = squares / or_one(first.size + second.size - 2)
    pooled = per_observation * (1 / or_one(first.size) + 1 / or_one(second.size))
    is_pooled = (first.size * second.size > 0) & (pooled > spread.variance)
    ratio = xp.where(is_pooled, pooled / or_one(spread.variance), 1)
    return spread._replace(variance=spread.variance * ratio**_POOLING)


def t_test(difference: Float[Array, "*#batch"], spread: Spread, tail: float) -> Tested:
    xp = namespace(difference)
    error = spread.standard_error
    score = xp.abs(difference) / or_one(error)
    beyond = xp.where(error == 0, 0, t_tail(score, spread.df))
    half = t_quantile(tail, spread.df) * error
    is_above = difference > 0
    return Tested(
        low=difference - half,
        high=difference + half,
        as_great=xp.where(is_above, beyond, 1 - beyond),
        as_small=xp.where(is_above, 1 - beyond, beyond),
    )


def _bootstrap_test(
    first: Drawn, second: Drawn, drawn: Sequence[Drawn], recipe: Recipe
) -> tuple[Tested, Bool[Array, "*batch"]]:
    """The bootstrap-t on the two sets of resamples, and whether it can be used."""
    xp = namespace(first.estimate)
    difference = first.estimate - second.estimate
    error = xp.hypot(first.linear_error, second.linear_error)
    seen = (difference / or_one(error))[..., None]
    moves = drawn[0].moves - drawn[1].moves
    pivots = studentized(moves, drawn[0].variances + drawn[1].variances)
    if recipe.alternative == "two-sided":
        # Only the pivot's size then counts, and the interval is symmetric.
        pivots = xp.concatenate([pivots, -pivots], -1)

    def limit(level: float) -> Float[Array, "..."]:
        return difference - error * xp.quantile(pivots, level, axis=-1)

    def chance(is_as_far: Bool[Array, "*batch pivots"]) -> Float[Array, "*batch"]:
        # The sample counts as one more resample, so that no p-value is zero.
        count = cast_like(is_as_far, error).mean(-1) * recipe.resamples
        return (count + 1) / (recipe.resamples + 1)

    tested = Tested(
        low=limit(1 - recipe.tail),
        high=limit(recipe.tail),
        as_great=chance(pivots >= seen),
        as_small=chance(pivots <= seen),
    )
    are_fit = first.is_unfit + second.is_unfit == 0
    return tested, are_fit & ~xp.isnan(pivots).any(-1) & (error > 0)


def finished(
    estimates: tuple[Float[Array, "*#batch"], Float[Array, "*#batch"]],
    tested: Tested,
    error: Float[Array, "*#batch"],
    side: Alternative,
    code: Float[Array, "*#batch"],
) -> Comparison:
    """The result for this alternative. `code` names the method."""
    xp = namespace(error)
    first, second = estimates
    difference = first - second
    low, high, as_great, as_small = tested
    # Samples that differ only in scale differ here by rounding, and so does the error.
    rounding = 8 * float(np.finfo(error.dtype).eps) * (xp.abs(first) + xp.abs(second))
    is_rounding = xp.abs(difference) <= rounding
    if side == "two-sided":
        pvalue = xp.minimum(2 * xp.minimum(as_great, as_small), 1)
    else:
        # With a true error, no difference has a one-sided p-value of about a half.
        is_rounding = is_rounding & (error <= rounding)
        pvalue = as_great if side == "greater" else as_small
    if side == "less":
        low = nan_unless_finite(cast_like(-np.inf, error), error)
    if side == "greater":
        high = nan_unless_finite(cast_like(np.inf, error), error)
    pvalue = nan_unless_finite(xp.where(is_rounding, 1, pvalue), error)
    return Comparison(difference, low, high, error, pvalue, code)


def conclude(
    first: Any,
    second: Any,
    pooled: list[Drawn],
    design: Survey | None,
    recipe: Recipe,
    relation: Relation,
) -> Comparison:
    """From two of `Side`, whose kind follows from the recipe and the relation.

    `pooled` may hold resamples of each one's size from both samples together.
    """
    estimates = first[0], second[0]
    with numpy_rules():
        difference = estimates[0] - estimates[1]
        if relation == "independent":
            spread = welch(first[1], second[1])
        elif design is None:
            spread = _spread_of_pairs(first, second, recipe.way)
        else:
            spread = _spread_in_survey(first, second, design)
        xp = namespace(spread.variance)
        # An invalid row has no units, and their variance would be zero.
        variance = xp.where(xp.isnan(difference), np.nan, spread.variance)
        spread = spread._replace(variance=variance)
        error = spread.standard_error

        code = method_code(recipe.way, error)
        if recipe.method == "adaptive":
            least = first.least_variance + second.least_variance
            is_adapted = least > 0
            if relation == "independent":
                spread = _cautious_spread(first, second)
                is_adapted = is_adapted | (first.size * second.size > 0)
            else:
                spread = spread._replace(variance=variance + least)
            code = xp.where(is_adapted, method_code(recipe.method, error), code)
        tested = t_test(difference, spread, recipe.tail)
        if recipe.method == "studentized":
            drawn = pooled or (first, second)
            resampled_test, is_fit = _bootstrap_test(first, second, drawn, recipe)
            where_fit = functools.partial(xp.where, is_fit)
            tested = jax.tree.map(where_fit, resampled_test, tested)
            code = where_fit(method_code(recipe.method, error), code)
        return finished(estimates, tested, error, recipe.alternative, code)
