"""What a study warns of."""

import numpy as np

from npri_jax._base.errors import warn
from npri_jax._base.options import serves_estimator
from npri_jax._study.engine.procedures import OwnProcedure, procedures_of
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.layout import MISSES
from npri_jax._study.plan.plan import Cell, Plan
from npri_jax._study.results.migration import lacks_squared_widths
from npri_jax._study.results.result import Study


def warn_of_missing_cells(plan: Plan) -> None:
    missing = [
        f"{index} has no {estimator} estimate"
        for i, index in enumerate(plan.indices)
        for e, estimator in enumerate(plan.estimators)
        if (i, e) not in plan.cells
    ]
    if missing:
        warn(f"Some rows are left out, since {', and '.join(missing)}.")


def warn_of_empty_coverage(plan: Plan) -> None:
    built_in = [method for method in plan.intervals if isinstance(method, str)]
    for method in built_in:
        refused = [
            str(estimator)
            for estimator in plan.estimators
            if not serves_estimator(method, estimator)
        ]
        if refused:
            warn(
                f"The {method} interval rests on the gamma fit, and is no interval of "
                f"the estimator {' or '.join(refused)}. Its coverage and width are "
                "left empty there."
            )


def warn_of_linearized(plan: Plan) -> None:
    """Once for each index, at the size where it is likeliest."""
    methods = [*plan.intervals, *plan.tests]
    if "jackknife" not in methods:
        return
    largest = max((group.sizes for group in plan.groups), key=sum)
    sizes = " and ".join(f"{size:,}" for size in dict.fromkeys(largest))
    meaning = "it is the delta method"
    if plan.sampling is not None:
        meaning = "it totals the effects of each cluster's members"

    def is_linearized(cell: Cell) -> bool:
        procedures = procedures_of(plan, cell, largest)
        return any(
            procedure.way == "linearized jackknife"
            for method, procedure in zip(methods, procedures, strict=True)
            if method == "jackknife" and not isinstance(procedure, OwnProcedure)
        )

    for i, index in enumerate(plan.indices):
        if any(is_linearized(cell) for cell in plan.cells if cell.estimand == i):
            warn(f"At n = {sizes}, the jackknife of {index} is linearized: {meaning}.")


def warn_of_nonfinite(study: Study) -> None:
    def failures(row: dict[str, object]) -> list[str]:
        return [
            f"{column} is {count:,}"
            for column, count in row.items()
            if column.startswith("nonfinite") and count
        ]

    failed = [row for row in study.rows() if failures(row)]
    if not failed:
        return
    first = failed[0]
    warn(
        f"In {len(failed)} cell(s), first {first['index']} under {first['population']} "
        f"at n = {first['n']}, some replicates gave no finite result: "
        f"{', '.join(failures(first))}. Limits in the wrong order and p-values outside "
        "[0, 1] count as such. The figures cover the other replicates."
    )


def warn_of_unknown_sums(plan: Plan, progress: Progress) -> None:
    every_sum = np.array([totals.sums for totals in progress.totals])
    intervals = plan.row_layout.split(every_sum).intervals
    lacking = {
        "count misses by side": np.isnan(intervals[..., MISSES]).any(),
        "keep the spread of the widths": lacks_squared_widths(intervals),
    }
    if any(lacking.values()):
        what = " or ".join(filter(lacking.__getitem__, lacking))
        warn(
            f"The checkpoint comes from a release that did not {what}, and its "
            "replicates would take too long to make again. Those columns are left "
            "empty there. All other figures are whole."
        )


def warn_of_unknown_truths(plan: Plan, progress: Progress) -> None:
    for population, index in np.argwhere(np.isnan(progress.known_truths)):
        warn(
            f"The true value of {plan.indices[index]} under "
            f"{plan.label_of(plan.all_populations[population])} is not known: its "
            "estimate from 4 million draws still moves with their number, as it does "
            "under a heavy tail. Bias, RMSE and coverage are left empty there. Give "
            "the population a method icdf, ppf or population_value."
        )
