"""`simulate`: it plans a study, resumes it if it can, runs it, and makes its table."""

import dataclasses
import json
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._base.arrays.parameters import Key
from npri_jax._base.errors import InputError
from npri_jax._base.options import CompareMethod, IntervalMethod
from npri_jax._base.output.progress import progress_bar
from npri_jax._indices.base import Index
from npri_jax._populations import SciPyLaw
from npri_jax._study.engine.driver import run_group
from npri_jax._study.engine.progress import Progress
from npri_jax._study.plan.arguments import make_plan
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.functions import AnyEstimator
from npri_jax._study.plan.plan import Plan, Sampler
from npri_jax._study.results import caveats
from npri_jax._study.results.checkpoint import Checkpoint
from npri_jax._study.results.migration import with_missing_sums
from npri_jax._study.results.result import Study, study_of
from npri_jax._study.results.signatures import describe, difference

AnyPopulation: TypeAlias = Sampler | str | SciPyLaw
AnyVersus: TypeAlias = AnyPopulation | tuple[AnyPopulation, int]
AnyInterval: TypeAlias = IntervalMethod | Callable[..., Any]
AnyTest: TypeAlias = CompareMethod | Callable[..., Any]


def _begin_as_follower(plan: Plan, layout: DeviceLayout) -> tuple[Plan, Progress]:
    """Learn from the first process where to start, or why not to."""
    message = json.loads(layout.from_leader(""))
    if "error" in message:
        raise InputError(message["error"])
    plan = dataclasses.replace(plan, saved_names=message["saved_names"])
    ours = describe(plan) | {"replicates": plan.n_replicates}
    if reason := difference(message["study"], ours):
        raise InputError(f"Process 0 runs another study: {reason}.")
    return plan, Progress.from_json(message["progress"])


def _begin(
    plan: Plan, layout: DeviceLayout, path: Path | None, stack: ExitStack
) -> tuple[Plan, Progress, Checkpoint | None]:
    """The plan as it goes on, where it starts, and the checkpoint.

    `stack` then holds that locked. Of several processes, the first alone owns it.
    """
    if not layout.is_leader:
        return *_begin_as_follower(plan, layout), None

    try:
        if path is None:
            checkpoint = None
            progress = Progress.fresh(plan)
        else:
            checkpoint = Checkpoint(path, plan)
            stack.enter_context(checkpoint.held())
            progress = checkpoint.load() or Progress.fresh(plan)
            plan = checkpoint.plan
            # An unwritable place should fail now, not after the work.
            checkpoint.save(progress)
    except Exception as error:
        # The other processes would otherwise wait forever.
        layout.from_leader(json.dumps({"error": str(error)}))
        raise

    # Describing a study runs the user's functions, so it is done only if needed.
    if layout.is_shared:
        description = checkpoint.description if checkpoint else describe(plan)
        message = {
            "study": description | {"replicates": plan.n_replicates},
            "saved_names": plan.saved_names,
            "progress": progress.to_json(),
        }
        layout.from_leader(json.dumps(message))
    return plan, progress, checkpoint


def _run(
    plan: Plan,
    layout: DeviceLayout,
    state: Progress,
    checkpoint: Checkpoint | None,
    show_bar: bool | None,
) -> None:
    """Run each group to its end, and keep `state` up to date on the way."""
    done = state.done
    wanted = len(plan.groups) * plan.n_replicates
    with progress_bar(
        "Simulating", layout.is_leader and show_bar, wanted, done
    ) as report:
        for number, group in enumerate(plan.groups):
            truths = state.truths[group.population, :, 0]
            start = with_missing_sums(plan, layout, group, truths, state.totals[number])
            state.totals[number] = start
            for totals in run_group(plan, layout, group, truths, start):
                done += totals.done - state.totals[number].done
                state.totals[number] = totals
                report(done)
                if checkpoint is not None:
                    checkpoint.save_if_due(state)


def simulate(
    indices: Index | str | Iterable[Index | str],
    populations: AnyPopulation | Iterable[AnyPopulation],
    sizes: int | np.integer | Iterable[int | np.integer],
    *,
    n_replicates: int,
    key: Key,
    estimators: AnyEstimator | Iterable[AnyEstimator] = None,
    intervals: AnyInterval | Iterable[AnyInterval] = (),
    versus: AnyVersus | Iterable[AnyVersus] | None = None,
    tests: AnyTest | Iterable[AnyTest] = (),
    sampling: ClusterSampling | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    dtype: DTypeLike | None = None,
) -> Study:
    """Bias, RMSE, coverage and power over a grid, with Monte Carlo standard errors.

    A cell's draws depend on the key and that cell alone. The rest of the grid, the
    devices and interruptions can change its figures only by rounding. Indices,
    estimators, intervals and tests share their draws, and memory does not grow with
    `n_replicates`.

    Args:
        indices: One or more indices, or their text forms.
        populations: One or more populations, or their text forms. A frozen SciPy
            distribution serves, and so does any object with a JAX method
            `sample(key, shape)`.
        sizes: One or more sample sizes.
        n_replicates: Samples for each cell.
        key: A seed or JAX key.
        estimators: Names, as in `estimate`, or JAX functions from one sample to one
            number. A function gets its sample sorted upwards, in the population's own
            unit. By default, each index's own. With several, `relative_mse` compares
            each with the first. An index has rows only for those that it has.
        intervals: Methods of `confidence_interval`, or JAX functions
            `(x, key) -> (low, high)`, whose coverage, misses and mean width to report.
            A function gets its sample as an estimator does, and a JAX key that is new
            in each replicate.
        versus: The population of a second, independent sample for `tests`, or several
            of those. That sample has the size of the first, unless its population comes
            in a pair such as `("gamma:2", 500)`.
        tests: Methods of `compare`, or JAX functions `(x, y, key) -> pvalue`, whose
            rate of rejection to report. With `versus`, the default is "jackknife".
        sampling: A `ClusterSampling`; by default, observations are independent.
            Built-in intervals and tests are told the clusters. So is a function with a
            parameter named `clusters`: it gets the cluster of each sorted value,
            numbered from 0, and a test gets a pair of those.
        checkpoint: A file that progress is saved to and resumed from. More replicates
            extend the study.
        mesh: The devices to shard replicates over; by default all, across
            `jax.distributed` processes, or JAX's default device if one is set.
        progress: Whether to show a bar; by default, if standard error is a terminal.
        confidence_level: The level of the built-in intervals. A test rejects where its
            p-value is at most 1 minus this.
        n_resamples: The bootstrap resamples of the built-in intervals and tests.
        dtype: float32 or float64. By default float64, or the type of the populations'
            JAX parameters.

    Returns:
        A `Study`, with a row for each population, index, estimator, `versus` and size.

    Warns:
        RuntimeWarning: If some replicates gave no finite result. The table counts them,
            and with them any limits in the wrong order and p-values outside [0, 1].
            Also if an index lacks one of the estimators, if an interval method does not
            go with one, which leaves its columns empty in those rows, or if the true
            value under a population of your own cannot be found from its draws.

    Examples:
        >>> import npri_jax as npri
        >>> study = npri.simulate(
        ...     npri.Gini(), npri.Gamma(1), 13, n_replicates=10_000, key=0
        ... )
        >>> round(study.rows()[0]["rmse"], 2)  # exactly 1/12 in the limit
        0.08
        >>> study = npri.simulate(
        ...     "gini", "gamma:1", 50, versus="gamma:2", n_replicates=10_000, key=0
        ... )
        >>> round(study.rows()[0]["rejection_jackknife"], 1)  # the power
        0.6

    References:
        Morris, White and Crowther (2019), *Statistics in Medicine* 38.
    """
    plan = make_plan(
        indices,
        populations,
        sizes,
        n_replicates,
        key,
        intervals=intervals,
        confidence_level=confidence_level,
        n_resamples=n_resamples,
        dtype=dtype,
        estimators=estimators,
        versus=versus,
        tests=tests,
        sampling=sampling,
    )
    caveats.warn_of_missing_cells(plan)
    caveats.warn_of_empty_coverage(plan)
    caveats.warn_of_linearized(plan)
    layout = DeviceLayout(mesh)
    path = None if checkpoint is None else Path(checkpoint)
    with ExitStack() as stack:
        plan, state, saver = _begin(plan, layout, path, stack)
        try:
            _run(plan, layout, state, saver, progress)
        finally:
            if saver is not None:
                saver.save(state)
    study = study_of(plan, state, layout.name)
    caveats.warn_of_unknown_truths(plan, state)
    caveats.warn_of_nonfinite(study)
    caveats.warn_of_unknown_sums(plan, state)
    return study
