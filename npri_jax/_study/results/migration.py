"""Checkpoints of earlier versions, and the sums that they lack."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._base.target import Target
from npri_jax._populations import Discrete, Population
from npri_jax._study.engine.driver import run_group
from npri_jax._study.engine.parts import parts_of
from npri_jax._study.engine.progress import Progress, Totals
from npri_jax._study.plan.layout import (
    CUBES,
    MISSES,
    SQUARED_WIDTHS,
    TEST_SUMS,
    WIDTHS,
    SumsRow,
)
from npri_jax._study.plan.plan import Group, Plan
from npri_jax._study.plan.truth import true_values

_REPLAYED = 2**33
"""The most operations that are spent on making a group's replicates again. That is from
some seconds' worth of estimates to a minute's worth of resamples."""


def _unknown(group: dict[str, Any]) -> float | None:
    """A sum that was not kept. Over no replicates it is known all the same."""
    return None if group["done"] else 0.0


def _lengthen_intervals(content: dict[str, Any], old: int, added: int) -> None:
    """Give each interval, which had so many sums, some more that are not known."""
    study = content["study"]
    for group in content["progress"]["groups"]:
        for sums in group["sums"]:
            # Only the tests follow them. From the last back, no place moves too soon.
            last = len(sums) - TEST_SUMS * len(study["tests"])
            for method in range(len(study["intervals"])):
                end = last - method * old
                sums[end:end] = [_unknown(group)] * added


def _from_version_1(content: dict[str, Any]) -> None:
    """It knew each index's own estimator alone, and kept no sums of cubes."""
    content["study"] |= {"estimators": ["default"], "estimator_signatures": [[]]}
    for group in content["progress"]["groups"]:
        for sums in group["sums"]:
            sums.insert(CUBES, _unknown(group))


def _from_version_2(content: dict[str, Any]) -> None:
    """It had no tests, clusters or users' intervals, and kept no misses by side."""
    study = content["study"]
    # Only a user's estimator has a signature. Its name may end in a number, as in "f
    # #2".
    estimators = zip(study["estimators"], study["estimator_signatures"], strict=True)
    own_names = [name.partition(" #")[0] for name, values in estimators if values]
    functions = [f"estimator {name}" for name in own_names]
    study |= {
        "versus": None,
        "tests": [],
        "sampling": None,
        "functions": functions,
        "function_signatures": [None] * len(functions),
    }
    _lengthen_intervals(content, old=3, added=2)


def _from_version_3(content: dict[str, Any]) -> None:
    """Users' functions got rescaled samples, so it has no signatures in their unit."""
    study = content["study"]
    study["unit_signatures"] = [None] * len(study["functions"])


def _from_version_4(content: dict[str, Any]) -> None:
    """It had at most one population of a second sample, and no squared widths."""
    study = content["study"]
    study["versus"] = [study["versus"]] if study["versus"] else []
    _lengthen_intervals(content, old=5, added=1)


def with_saved_names(plan: Plan, names: list[str], truths: list[Any]) -> Plan:
    """The plan that goes on with the draws of a saved study.

    Up to version 3, a discrete SciPy law went by a digest of its probabilities. That
    varies by machine, so the law is known by the true values that were saved for it.
    """
    saved_names = {}
    # Another study's file may hold other numbers of populations and indices.
    for population, name, saved in zip(
        plan.all_populations, names, truths, strict=False
    ):
        if not (isinstance(population, Discrete) and name.startswith("empirical:")):
            continue
        ours = np.array(true_values(plan, population))
        if ours.shape == np.shape(saved) and np.allclose(ours, saved, 1e-10, 0):
            saved_names[str(population)] = name
    return dataclasses.replace(plan, saved_names=saved_names)


def function_of_scale(theirs: dict[str, Any], ours: dict[str, Any]) -> str | None:
    """A function whose saved results are wrong, as its samples had been rescaled."""
    for saved, function, rescaled, in_unit in zip(
        theirs["unit_signatures"],
        ours["functions"],
        ours["function_signatures"],
        ours["unit_signatures"],
        strict=True,
    ):
        # Rounding can turn a few of a test's ties, and move a signature that far.
        if saved is None and not np.allclose(rescaled, in_unit, rtol=0, atol=1e-3):
            return str(function)
    return None


def mark_unknown_truths(plan: Plan, progress: Progress) -> None:
    """Up to version 3, a true value was kept even if it still moved with n."""
    for population, saved in zip(plan.all_populations, progress.truths, strict=True):
        if not isinstance(population, Population):
            errors = np.array(true_values(plan, population))[:, 1]
            saved[np.isnan(errors), 1] = np.nan


def migrate(content: dict[str, Any]) -> None:
    """Bring a checkpoint's content to today's version, in place."""
    steps = [_from_version_1, _from_version_2, _from_version_3, _from_version_4]
    for step in steps[content["version"] - 1 :]:
        step(content)


def lacks_squared_widths(intervals: Float[np.ndarray, "... 6"]) -> bool:
    """A sum of infinite widths is saved as unknown too, but needs no squares."""
    is_finite = np.isfinite(intervals[..., WIDTHS])
    return bool((np.isnan(intervals[..., SQUARED_WIDTHS]) & is_finite).any())


def with_missing_sums(
    plan: Plan,
    layout: DeviceLayout,
    group: Group,
    truths: Float[np.ndarray, " index"],
    totals: Totals,
) -> Totals:
    """With the sums that an earlier version lacked, unless they would take too long.

    The saved replicates are made again for those. Every saved sum stays as it is.
    """
    sums = totals.sums.copy()
    parts = plan.row_layout.split(sums)
    cubes = parts.errors[:, CUBES]
    intervals = parts.intervals

    def replayed(**changes: Any) -> SumsRow | None:
        again = dataclasses.replace(plan, n_replicates=totals.done, **changes)
        cost = sum(part.cost for part in parts_of(again, group, Target.CPU))
        if totals.done * cost > _REPLAYED:
            return None
        empty = Totals(0, np.zeros((len(sums), again.row_layout.width)))
        *_, found = run_group(again, layout, group, truths, empty)
        return again.row_layout.split(found.sums)

    is_lacking = np.isnan(intervals[..., MISSES]).any() or lacks_squared_widths(
        intervals
    )
    if is_lacking and (found := replayed()):
        np.copyto(intervals, found.intervals, where=np.isnan(intervals))
    if np.isnan(cubes).any() and (found := replayed(intervals=[])):
        cubes[...] = found.errors[:, CUBES]
    return Totals(totals.done, sums)
