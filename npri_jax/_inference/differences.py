"""The error, interval and test of a difference between two estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from npri_jax._inference.deviations import deviations, estimate_and_spread
from npri_jax._inference.estimates import effects_in_place
from npri_jax._inference.limits import Recipe, Shared
from npri_jax._inference.pivots import Drawn, resampled, studentized
from npri_jax._inference.results import Comparison, method_code
from npri_jax._inference.spread import Deviations, Spread, design_spread, plain_spread
from npri_jax._inference.ways import Way, takes_deletions
from npri_jax._input.two_samples import Relation
from npri_jax._numerics.backend import Array, like, namespace, numpy_rules
from npri_jax._numerics.elementary import nan_unless_finite, or_one
from npri_jax._numerics.special import t_quantile, t_tail
from npri_jax._protocol.functional import Functional
from npri_jax._samples.designs import Replicates, Survey, Units
from npri_jax._samples.sample import Sample


def one_side(
    functional: Functional,
    sample: Sample,
    shared: Shared,
    recipe: Recipe,
    relation: Relation,
) -> Any:
    """What `conclude` needs of one of the two samples. The estimate comes first."""
    key, design = shared
    if recipe.method == "studentized":
        assert design is None or isinstance(design, Units)
        drawn = resampled(
            functional,
            sample,
            design,
            key,
            recipe.resamples,
            recipe.way,
            True,
            recipe.size,
        )[-1]
        return drawn._replace(is_unfit=like(drawn.is_unfit, drawn.estimate))
    if relation == "independent":
        return estimate_and_spread(functional, sample, design, recipe.way)
    if design is not None:
        return deviations(functional, sample, design, recipe.way)
    effects = effects_in_place(
        functional, sample, takes_deletions(functional, recipe.way)
    )
    return Deviations(*effects, sample.every_count)


def _joint(
    first: Deviations, second: Deviations, design: Survey | None, way: Way
) -> Spread:
    xp = namespace(first.values)
    # A replicate must give both estimates, whereas a unit need only hold an observation
    # of either sample.
    present = (xp.minimum if isinstance(design, Replicates) else xp.maximum)(
        first.present, second.present
    )
    if design is not None:
        spread = design_spread(
            design, Deviations(first.estimate, first.values - second.values, present)
        )
        if isinstance(design, Replicates):
            return spread
        # Together they may fill enough units, though one of them alone does not.
        is_lacking = (
            design.counted(first.present).lacks_variance
            | design.counted(second.present).lacks_variance
        )
        return spread._replace(variance=xp.where(is_lacking, np.nan, spread.variance))

    def kept(counts: Array) -> Array:
        return 1 - 1 / counts.sum(-1, keepdims=True)

    def effects(side: Deviations) -> Array:
        """A jackknife's carry the factor 1 - 1/n. Here n counts the pairs, some of
        which may lack this member."""
        return (
            side.values
            if way == "delta"
            else side.values * (kept(present) / kept(side.present))
        )

    values = effects(first) - effects(second)
    return plain_spread(values, Sample(values, present, repeats=True))


def welch(a: Spread, b: Spread) -> Spread:
    variance = a.variance + b.variance
    part = a.variance / or_one(variance)
    return Spread(variance, 1 / (part**2 / a.df + (1 - part) ** 2 / b.df))


def t_test(difference: Array, variation: Spread, tail: float) -> tuple[Array, ...]:
    """The limits, and the chance of a difference as great as this one, and as small."""
    xp = namespace(difference)
    error = variation.standard_error
    beyond = xp.where(
        error == 0, 0, t_tail(xp.abs(difference) / or_one(error), variation.df)
    )
    half = t_quantile(tail, variation.df) * error
    is_above = difference > 0
    return (
        difference - half,
        difference + half,
        *(xp.where(way, beyond, 1 - beyond) for way in (is_above, ~is_above)),
    )


def _bootstrap_test(
    first: Drawn, second: Drawn, drawn: Sequence[Drawn], recipe: Recipe
) -> tuple[tuple[Array, ...], Array]:
    """The same by the bootstrap-t on two sets of resamples, and whether that can be
    used. Two sides share the size of the pivot."""
    xp = namespace(first.estimate)
    difference = first.estimate - second.estimate
    pivots = studentized(
        drawn[0].moves - drawn[1].moves, drawn[0].variances + drawn[1].variances
    )
    error = xp.hypot(first.linear_error, second.linear_error)
    seen = (difference / or_one(error))[..., None]
    levels = (recipe.tail, 1 - recipe.tail)
    if recipe.alternative == "two-sided":
        pivots = xp.concatenate([pivots, -pivots], -1)
    high, low = (
        difference - error * xp.quantile(pivots, level, axis=-1) for level in levels
    )
    chances = (
        (like(flags, error).mean(-1) * recipe.resamples + 1) / (recipe.resamples + 1)
        for flags in (pivots >= seen, pivots <= seen)
    )
    return (low, high, *chances), (first.is_unfit + second.is_unfit == 0) & ~xp.isnan(
        pivots
    ).any(-1) & (error > 0)


def finished(
    estimates: tuple[Array, Array],
    test: tuple[Array, ...],
    error: Array,
    side: str,
    code: Array,
) -> Comparison:
    xp = namespace(error)
    difference = estimates[0] - estimates[1]
    low, high, as_great, as_small = test
    pvalue = {"greater": as_great, "less": as_small}.get(
        side, xp.minimum(2 * xp.minimum(as_great, as_small), 1)
    )
    # Samples that differ only in scale differ here by rounding, and so does their
    # error.
    rounding = (
        8
        * float(np.finfo(error.dtype).eps)
        * (xp.abs(estimates[0]) + xp.abs(estimates[1]))
    )
    is_none = (abs(difference) <= rounding) & (
        (side == "two-sided") | (error <= rounding)
    )
    low = 0 * error - np.inf if side == "less" else low
    high = 0 * error + np.inf if side == "greater" else high
    return Comparison(
        difference,
        low,
        high,
        error,
        nan_unless_finite(xp.where(is_none, 1, pvalue), error),
        code,
    )


def conclude(
    first: Any,
    second: Any,
    pooled: list[Drawn],
    design: Survey | None,
    recipe: Recipe,
    relation: Relation,
) -> Comparison:
    """`pooled` may hold resamples of each size from both samples together."""
    with numpy_rules():
        variation = (
            _joint(first, second, design, recipe.way)
            if relation == "joint"
            else welch(first[1], second[1])
        )
        xp = namespace(variation.variance)
        # An invalid row has no units, and their variance would be zero.
        variation = variation._replace(
            variance=xp.where(
                xp.isnan(first[0] - second[0]), np.nan, variation.variance
            )
        )
        error = variation.standard_error
        test = t_test(first[0] - second[0], variation, recipe.tail)
        code = method_code(recipe.way, error)
        if recipe.method == "studentized":
            own, is_fit = _bootstrap_test(
                first, second, pooled or (first, second), recipe
            )
            test = tuple(
                xp.where(is_fit, *both) for both in zip(own, test, strict=True)
            )
            code = xp.where(is_fit, method_code(recipe.method, error), code)
        return finished((first[0], second[0]), test, error, recipe.alternative, code)
