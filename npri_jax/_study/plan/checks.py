"""Refusing a study that could not be finished, before any of its work is done."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from npri_jax._base.errors import InputError
from npri_jax._base.options import (
    BOOTSTRAP_METHODS,
    GAMMA_METHODS,
    OWN_ESTIMATOR,
    UNITS,
    Estimator,
    estimator_option,
    method_option,
    require_compatible,
)
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, functional_to_inspect
from npri_jax._indices.estimators import estimating
from npri_jax._input.estimand import options_of, require_one_variable
from npri_jax._populations import Population
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.functions import AnyEstimator, OwnFunction, function_name
from npri_jax._study.plan.plan import Cell, Plan, population_label
from npri_jax._study.plan.programs import require_repeatable
from npri_jax._study.plan.quantiles import traced_quantile_function
from npri_jax._study.plan.truth import require_keyed_population


def _require_estimator(index: Index, estimator: Estimator | OwnFunction | None) -> None:
    """Refuse an estimator that this index does not have."""
    if estimator is None or isinstance(estimator, OwnFunction):
        return
    functional = estimating(functional_to_inspect(index), estimator, index)
    of_estimator = {estimator_option(estimator): f"the {estimator} estimator"}
    require_compatible(options_of(index, functional.facts) | of_estimator)


def available_cells(
    indices: Sequence[Index], estimators: Sequence[Estimator | OwnFunction | None]
) -> list[Cell]:
    """Each index with each estimator that it has.

    An index that has none of them is refused, and so is an estimator that none has.
    """
    cells = []
    refusals = {}
    for numbers in itertools.product(range(len(indices)), range(len(estimators))):
        cell = Cell(*numbers)
        try:
            _require_estimator(indices[cell.estimand], estimators[cell.estimator])
        except InputError as error:
            refusals[cell] = error
        else:
            cells.append(cell)

    served_indices = {cell.estimand for cell in cells}
    used_estimators = {cell.estimator for cell in cells}
    for cell, refusal in refusals.items():
        if cell.estimand not in served_indices or cell.estimator not in used_estimators:
            raise refusal
    return cells


def _require_enough(
    index: Index, estimator: str | None, least_n: int, n: int, has_methods: bool
) -> None:
    # A standard error needs one observation to spare.
    needed = least_n + 1 if has_methods else least_n
    if n >= needed:
        return
    what = f"the {estimator} estimate of {index}" if estimator else str(index)
    if has_methods:
        what = f"an interval or a test for {what}"
    raise InputError(
        f"n = {n} is too small: {what} needs at least {needed} observations."
    )


def check_cell(
    index: Index,
    estimator: AnyEstimator,
    sizes: Sequence[int],
    methods: dict[str, str],
    resamples: int = 0,
    is_clustered: bool = False,
) -> None:
    """Refuse an index and estimator that these sizes or built-in methods do not suit.

    `methods` has the words for each of those, such as "the delta interval".
    """
    require_one_variable(index, "study")

    def require_fit(chosen: dict[str, str], names: Iterable[str]) -> None:
        """The table of options must allow the `chosen` ones with these methods."""
        options = {method_option(name): methods[name] for name in names}
        # An estimate is told no clusters. Only a method is.
        if options and is_clustered:
            options[UNITS] = "cluster sampling"
        require_compatible(chosen | options)

    if callable(estimator):
        require_fit({OWN_ESTIMATOR: function_name(estimator)}, methods)
        return

    require_fit({}, methods)
    functional = estimating(functional_to_inspect(index), estimator, index)
    if estimator is not None:
        # A gamma interval's columns are left empty for an estimator that it cannot
        # serve.
        others = [method for method in methods if method not in GAMMA_METHODS]
        require_fit({estimator_option(estimator): estimator}, others)
    if of_index := options_of(index, functional.facts):
        of_estimator = {estimator_option(str(estimator)): f"the {estimator} estimator"}
        require_fit(of_index | of_estimator, methods)

    _require_enough(
        index, estimator, functional.facts.least_n, min(sizes), bool(methods)
    )
    # The work depends on the sample's length, and not on its values.
    stand_in = Sample(np.broadcast_to(1.0, max(sizes)), unbiased=estimator != "plug-in")
    any_resamples = set(methods) & {*BOOTSTRAP_METHODS, "pareto-tail"}
    functional.require_feasible(stand_in, resamples if any_resamples else 0)


def _built_in(noun: str, methods: Sequence[str | OwnFunction]) -> dict[str, str]:
    """For each built-in method among these, the words that a message uses for it."""
    return {
        method: f"the {method} {noun}" for method in methods if isinstance(method, str)
    }


def _check_cells(plan: Plan) -> None:
    intervals = _built_in("interval", plan.intervals)
    tests = _built_in("test", plan.tests)
    both_sizes = [size for group in plan.groups for size in group.sizes]
    is_clustered = plan.sampling is not None
    for cell in plan.cells:
        index = plan.indices[cell.estimand]
        given = plan.estimators[cell.estimator]
        estimator = given.function if isinstance(given, OwnFunction) else given
        check_cell(
            index, estimator, plan.sizes, intervals, plan.n_resamples, is_clustered
        )
        if tests:
            check_cell(
                index, estimator, both_sizes, tests, plan.n_resamples, is_clustered
            )


def _require_whole_clusters(n: int, size: int) -> None:
    if n % size == 0:
        return
    fewer = n - n % size
    nearest = " or ".join(f"{choice:,}" for choice in (fewer, fewer + size) if choice)
    raise InputError(
        f"n = {n:,} is no multiple of the cluster size, {size:,}. It "
        f"counts observations, not clusters: take {nearest}."
    )


def _require_two_clusters(
    methods: dict[str, str], sizes: tuple[int, ...], size: int
) -> None:
    """A standard error compares the clusters of each sample that it is given."""
    if methods and size in sizes:
        first = next(iter(methods.values()))
        raise InputError(
            f"n = {size:,} is one cluster, and {first} needs at least two."
        )


def _check_clusters(plan: Plan, sampling: ClusterSampling) -> None:
    intervals = _built_in("interval", plan.intervals)
    tests = _built_in("test", plan.tests)
    for group in plan.groups:
        for size in group.sizes:
            _require_whole_clusters(size, sampling.size)
        _require_two_clusters(intervals, (group.n,), sampling.size)
        _require_two_clusters(tests, group.sizes, sampling.size)

    for population in plan.all_populations:
        if not isinstance(population, Population):
            # For its errors, which should come before any work.
            traced_quantile_function(
                population, population_label(population), plan.dtype
            )


def _check_functions(plan: Plan) -> None:
    """Each is traced at every size, so that none fails after work has been done."""
    for own in plan.functions:
        for sizes in plan.sizes_for(own):
            own.program(sizes)
        smallest = min(plan.sizes_for(own))
        trace = functools.partial(own.traced, smallest)
        require_repeatable(own.title, trace, own.program(smallest).traced)
    with plan.scope():
        for population in plan.all_populations:
            require_keyed_population(population, min(plan.sizes))


def check_plan(plan: Plan) -> None:
    _check_cells(plan)
    if plan.sampling is not None:
        _check_clusters(plan, plan.sampling)
    _check_functions(plan)
