"""One replicate of a study, drawn again from its key."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np
from jaxtyping import Float, Integer, UInt

from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._base.arrays.parameters import cast
from npri_jax._base.options import serves_estimator
from npri_jax._stored import stored
from npri_jax._study.engine.interface import wanted_forms
from npri_jax._study.engine.plain import PlainEngine
from npri_jax._study.engine.procedures import procedures_of
from npri_jax._study.engine.rules import cell_rule
from npri_jax._study.engine.samples import GroupDraws
from npri_jax._study.engine.tiles import Tiles, Tiling
from npri_jax._study.plan.functions import method_names
from npri_jax._study.plan.plan import Plan
from npri_jax._study.results.rows import Place


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class Replicate:
    """What `Study.replicate` gives, and describes."""

    sample: Float[np.ndarray, " n"]
    estimate: float
    intervals: dict[str, tuple[float, float]]
    pvalues: dict[str, float]
    key: UInt[np.ndarray, "2"]
    clusters: Integer[np.ndarray, " n"] | None = None
    versus_sample: Float[np.ndarray, " versus_n"] | None = None
    versus_clusters: Integer[np.ndarray, " versus_n"] | None = None


def _named_outcomes(
    plan: Plan, place: Place, outcomes: list[list[float]]
) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    """The limits of each interval, and the p-value of each test."""
    estimator = plan.estimators[plan.cells[place.cell].estimator]
    remaining = iter(outcomes)
    intervals = {}
    for name, method in zip(method_names(plan.intervals), plan.intervals, strict=True):
        low, high = next(remaining)
        is_refused = isinstance(method, str) and not serves_estimator(method, estimator)
        intervals[name] = (math.nan, math.nan) if is_refused else (low, high)
    pvalues = {name: next(remaining)[0] for name in method_names(plan.tests)}
    return intervals, pvalues


def replicate_of(plan: Plan, place: Place, number: int) -> Replicate:
    """By the plain engine, on one device of this process."""
    group = plan.groups[place.group]
    cell = plan.cells[place.cell]
    layout = DeviceLayout.local()
    rule, scale, offset = cell_rule(plan, cell, group.n, layout.target)
    procedures = procedures_of(plan, cell, group.sizes)

    sides = range(len(group.sizes))
    forms = {*wanted_forms([rule], procedures), *((side, True) for side in sides)}
    draws = GroupDraws(plan, group)
    sources = {form: draws.source(*form, with_clusters=True) for form in forms}
    tiling = Tiling(width=1, tiles=1)
    engine = PlainEngine(
        tiling, sources, [cast(rule, plan.dtype, np.asarray)], procedures
    )

    wanted = range(number, number + 1)
    tiles = Tiles.covering(plan.key_of(group), tiling, 1, 1, number, wanted)
    with layout.as_default(plan.scope):
        samples = engine.samples(layout, tiles)
        results = engine.results(layout, tiles)
        key = jax.tree.map(lambda field: field[0], tiles).replicate_keys(1)

    # Each array holds one tile of one replicate.
    samples, results, key = jax.tree.map(
        lambda array: np.array(array).ravel(), (samples, results, key)
    )
    estimate = scale * results.estimates[0].item() + offset
    outcomes = [outcome.tolist() for outcome in results.outcomes]
    first = samples[0, True]
    second = samples.get((1, True), (None, None))
    return Replicate(
        first.values,
        estimate,
        *_named_outcomes(plan, place, outcomes),
        key,
        first.clusters,
        *second,
    )
