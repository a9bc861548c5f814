"""`simulate`."""

import dataclasses
import json
import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from npri_jax._errors import InputError, warn
from npri_jax._indices import Index, functional_of
from npri_jax._inference.ways import can_delete_each
from npri_jax._numerics.parameters import Key
from npri_jax._options import GAMMA_ESTIMATORS, IntervalMethod, serves_estimator
from npri_jax._output.progress import progress_bar
from npri_jax._populations import SciPyLaw
from npri_jax._run.devices import Layout
from npri_jax._shortcuts.costs import cost_of
from npri_jax._study.checkpoint import Checkpoint, describe, difference
from npri_jax._study.estimators import AnyEstimator
from npri_jax._study.group import run_group
from npri_jax._study.plan import Plan, Sampler, make_plan
from npri_jax._study.progress import Progress, Totals
from npri_jax._study.result import Study, summarize
from npri_jax._study.sums import CUBES, ESTIMATE_SUMS

_REPLAYED = 2**33
"""Operations: some seconds' worth."""


def _begin(
    plan: Plan, layout: Layout, path: Path | None, stack: ExitStack
) -> tuple[Progress, Checkpoint | None]:
    """The first process alone owns the checkpoint. It tells the others where to start,
    or why not to."""
    description = describe(plan) if path is not None or layout.is_shared else {}
    announced = description | {"replicates": plan.n_replicates}
    if not layout.is_leader:
        message = json.loads(layout.from_leader(""))
        if "error" in message:
            raise InputError(message["error"])
        if reason := difference(message["study"], announced):
            raise InputError(f"Process 0 runs another study: {reason}.")
        return Progress.from_json(message["progress"]), None
    try:
        checkpoint = None if path is None else Checkpoint(path, plan, description)
        if checkpoint is not None:
            stack.enter_context(checkpoint.held())
        progress = (checkpoint and checkpoint.load()) or Progress.fresh(plan)
        if checkpoint is not None:
            # An unwritable place should fail now, not after the work.
            checkpoint.save(progress)
    except Exception as error:
        layout.from_leader(json.dumps({"error": str(error)}))
        raise
    if layout.is_shared:
        layout.from_leader(
            json.dumps({"study": announced, "progress": progress.to_json()})
        )
    return progress, checkpoint


def _with_cubes(
    plan: Plan,
    layout: Layout,
    population: Any,
    n: int,
    truths: np.ndarray,
    totals: Totals,
) -> Totals:
    """A version-1 checkpoint lacks them. Unless that would take long, its estimates
    alone are made again."""
    cost = totals.done * sum(cost_of(functional_of(index), n) for index in plan.indices)
    if not np.isnan(totals.sums[:, CUBES]).any() or cost > _REPLAYED:
        return totals
    again = dataclasses.replace(plan, n_replicates=totals.done, intervals=[])
    sums = totals.sums.copy()
    for found in run_group(
        again,
        layout,
        population,
        n,
        truths,
        Totals(0, np.zeros((len(sums), ESTIMATE_SUMS))),
    ):
        sums[:, CUBES] = found.sums[:, CUBES]
    return Totals(totals.done, sums)


def _run(
    plan: Plan,
    layout: Layout,
    state: Progress,
    checkpoint: Checkpoint | None,
    show: bool | None,
) -> None:
    done = state.done
    with progress_bar(
        "Simulating",
        layout.is_leader and show,
        len(plan.groups) * plan.n_replicates,
        done,
    ) as report:
        for g, (p, n) in enumerate(plan.groups):
            group = plan, layout, plan.populations[p], n, state.truths[p, :, 0]
            state.totals[g] = _with_cubes(*group, state.totals[g])
            for totals in run_group(*group, state.totals[g]):
                done += totals.done - state.totals[g].done
                state.totals[g] = totals
                report(done)
                if checkpoint is not None:
                    checkpoint.save_if_due(state)


def _warn_of_empty_coverage(plan: Plan) -> None:
    for method in plan.intervals:
        if refused := [
            str(estimator)
            for estimator in plan.estimators
            if not serves_estimator(method, estimator)
        ]:
            warn(
                f"The {method} interval rests on the gamma fit, and is no interval of "
                f"the estimator {' or '.join(refused)}. Its coverage and width are "
                "left empty there."
            )


def _warn_of_linearized(plan: Plan) -> None:
    n = max(plan.sizes)
    if "jackknife" not in plan.intervals or set(plan.estimators) <= set(
        GAMMA_ESTIMATORS
    ):
        return
    for index in plan.indices:
        if not can_delete_each(functional_of(index), n):
            warn(
                f"At n = {n:,}, the jackknife of {index} is linearized: it is the "
                "delta method."
            )


def simulate(
    indices: Index | str | Iterable[Index | str],
    populations: Sampler | str | SciPyLaw | Iterable[Sampler | str | SciPyLaw],
    sizes: int | np.integer | Iterable[int | np.integer],
    *,
    n_replicates: int,
    key: Key,
    estimators: AnyEstimator | Iterable[AnyEstimator] = None,
    intervals: IntervalMethod | Iterable[IntervalMethod] = (),
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    dtype: DTypeLike | None = None,
) -> Study:
    """Bias, RMSE and interval coverage over a grid, each with its Monte Carlo standard
    error.

    A cell's numbers depend on the key and that cell alone: not on the rest of the grid,
    the devices, or interruptions. Indices and estimators share their draws, and memory
    does not grow with `n_replicates`.

    Args:
        indices: One or more indices, or their text forms.
        populations: One or more populations, or their text forms. A frozen SciPy
            distribution serves, and so does any object with a JAX method
            `sample(key, shape)`.
        sizes: One or more sample sizes.
        n_replicates: Samples for each cell.
        key: A seed or JAX key.
        estimators: Names, as in `estimate`, or JAX functions from one sample to one
            number. A function gets its sample sorted upwards and rescaled, so it must
            not depend on the order or the scale. By default, each index's own. With
            several, `relative_mse` compares each with the first.
        intervals: Methods of `confidence_interval` whose coverage and mean width to
            report.
        checkpoint: A file that progress is saved to and resumed from. More replicates
            extend the study.
        mesh: The devices to shard replicates over; by default all, across
            `jax.distributed` processes, or JAX's default device if one is set.
        progress: Whether to show a bar; by default, if standard error is a terminal.
        confidence_level: For `intervals`.
        n_resamples: For `intervals`.
        dtype: float32 or float64. By default float64, or the type of the populations'
            JAX parameters.

    Returns:
        A `Study`, with a row for each population, index, estimator and size.

    Warns:
        RuntimeWarning: If some replicates gave no finite result. The table counts them.
            Also if an interval method does not go with one of the estimators, which
            leaves its columns empty in those rows.

    Examples:
        >>> import npri_jax as npri
        >>> study = npri.simulate(
        ...     npri.Gini(), npri.Gamma(1), 13, n_replicates=10_000, key=0
        ... )
        >>> round(study.rows()[0]["rmse"], 2)  # exactly 1/12 in the limit
        0.08

    References:
        Morris, White and Crowther (2019), *Statistics in Medicine* 38.
    """
    plan = make_plan(
        indices,
        populations,
        sizes,
        n_replicates,
        key,
        intervals,
        confidence_level,
        n_resamples,
        dtype,
        estimators,
    )
    _warn_of_empty_coverage(plan)
    _warn_of_linearized(plan)
    layout = Layout(mesh)
    with ExitStack() as stack:
        state, saver = _begin(
            plan, layout, None if checkpoint is None else Path(checkpoint), stack
        )
        try:
            _run(plan, layout, state, saver, progress)
        finally:
            if saver is not None:
                saver.save(state)
    study = summarize(plan, state, layout.name)
    failed = [
        row
        for row in study.rows()
        if any(row[column] for column in row if column.startswith("nonfinite"))
    ]
    if failed:
        warn(
            f"In {len(failed)} cell(s), first {failed[0]['index']} under "
            f"{failed[0]['population']} at n = {failed[0]['n']}, some replicates gave "
            "no finite result. The figures cover the others; the nonfinite columns "
            "count them."
        )
    return study
