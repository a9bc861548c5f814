"""Checkpoints of earlier versions, and the sums that they lack."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._backends.target import Target
from npri_jax._study.group import GroupSteps
from npri_jax._study.plan import Plan, Sampler
from npri_jax._study.progress import Totals
from npri_jax._study.rounds import run_group
from npri_jax._study.sums import CUBES, MISSES, SumsRow

_REPLAYED = 2**33
"""The most operations that are spent on making a group's replicates again. That is from
some seconds' worth of estimates to a minute's worth of resamples."""
_OLD_INTERVAL_SUMS = 3


def _unknown(group: dict[str, Any]) -> float | None:
    """A sum that was not kept. Over no replicates it is known all the same."""
    return None if group["done"] else 0.0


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
    for group in content["progress"]["groups"]:
        for sums in group["sums"]:
            # The intervals end a row. From the last one back, no place moves too soon.
            last = len(sums)
            for method in range(len(study["intervals"])):
                end = last - method * _OLD_INTERVAL_SUMS
                sums[end:end] = [_unknown(group)] * 2


def migrate(content: dict[str, Any]) -> None:
    """Bring a checkpoint's content to today's version, in place."""
    steps = [_from_version_1, _from_version_2]
    for step in steps[content["version"] - 1 :]:
        step(content)


def with_missing_sums(
    plan: Plan,
    layout: DeviceLayout,
    population: Sampler,
    n: int,
    truths: Float[np.ndarray, " index"],
    totals: Totals,
) -> Totals:
    """With the sums that an earlier version lacked, unless they would take too long.

    The saved replicates are made again for those. Every saved sum stays as it is.
    """
    sums = totals.sums.copy()
    parts = plan.row_layout.split(sums)
    cubes = parts.errors[:, CUBES]
    misses = parts.intervals[..., MISSES]

    def replayed(**changes: Any) -> SumsRow | None:
        again = dataclasses.replace(plan, n_replicates=totals.done, **changes)
        cost = GroupSteps(again, population, n, Target.CPU, 1).cost
        if totals.done * cost > _REPLAYED:
            return None
        empty = Totals(0, np.zeros((len(sums), again.row_layout.width)))
        *_, found = run_group(again, layout, population, n, truths, empty)
        return again.row_layout.split(found.sums)

    if np.isnan(misses).any() and (found := replayed()):
        misses[...] = found.intervals[..., MISSES]
    if np.isnan(cubes).any() and (found := replayed(intervals=[])):
        cubes[...] = found.errors[:, CUBES]
    return Totals(totals.done, sums)
