"""What a study warns of."""

import numpy as np

from npri_jax._base.errors import warn
from npri_jax._base.options import serves_estimator
from npri_jax._study.engine.procedures import OwnProcedure, procedures_of
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.layout import MISSES
from npri_jax._study.plan.plan import Plan
from npri_jax._study.results.result import Study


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
    n = max(plan.sizes)
    sizes = " and ".join(f"{size:,}" for size in dict.fromkeys(plan.sample_sizes(n)))
    meaning = "it is the delta method"
    if plan.sampling is not None:
        meaning = "it totals the effects of each cluster's members"

    def is_linearized(i: int, e: int) -> bool:
        procedures = procedures_of(plan, i, e, n)
        return any(
            procedure.way == "linearized jackknife"
            for method, procedure in zip(methods, procedures, strict=True)
            if method == "jackknife" and not isinstance(procedure, OwnProcedure)
        )

    for i, index in enumerate(plan.indices):
        if any(is_linearized(i, e) for e in range(len(plan.estimators))):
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


def warn_of_unknown_misses(plan: Plan, progress: Progress) -> None:
    misses = (
        plan.row_layout.split(totals.sums).intervals[..., MISSES]
        for totals in progress.totals
    )
    if any(np.isnan(counts).any() for counts in misses):
        warn(
            "The checkpoint comes from a release that did not count misses by side, "
            "and its replicates would take too long to make again. The missed_low and "
            "missed_high columns are left empty there. All other figures are whole."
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
