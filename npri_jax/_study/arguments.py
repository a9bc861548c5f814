"""Reading and checking the arguments of a study."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from npri_jax._errors import InputError
from npri_jax._estimators import estimating
from npri_jax._indices import Index, arrays_of, functional_to_inspect, require_index
from npri_jax._inference.recipe import tail_probability
from npri_jax._input.estimand import options_of, require_one_variable
from npri_jax._numerics.backend import T, is_traced
from npri_jax._numerics.parameters import (
    Key,
    float_type,
    key_words,
    one_of,
    to_host,
    whole_number,
    working_type,
)
from npri_jax._options import (
    BOOTSTRAP_METHODS,
    GAMMA_METHODS,
    METHODS,
    OWN_ESTIMATOR,
    TESTS,
    UNITS,
    estimator_option,
    method_option,
    require_compatible,
)
from npri_jax._populations import Population, as_population, shape_of
from npri_jax._samples.sample import Sample
from npri_jax._shortcuts.costs import require_feasible
from npri_jax._study.clusters import ClusterSampling
from npri_jax._study.estimators import AnyEstimator
from npri_jax._study.forms import parse_index, parse_population
from npri_jax._study.functions import (
    ESTIMATOR,
    INTERVAL,
    TEST,
    OwnFunction,
    Role,
    function_name,
)
from npri_jax._study.plan import Plan, Versus, label
from npri_jax._study.probes import estimator_values, require_scale_free
from npri_jax._study.quantiles import traced_quantile_function


def _listed(name: str, value: Any) -> list[Any]:
    single = (
        isinstance(value, str)
        or hasattr(value, "sample")
        or getattr(value, "ndim", 1) == 0
    )
    items = [value] if single or not isinstance(value, Iterable) else list(value)
    if not items:
        raise InputError(f"A study needs at least one of {name}.")
    return items


def read_population(value: Any) -> Any:
    population = (
        parse_population(value) if isinstance(value, str) else as_population(value)
    )
    if isinstance(population, type) or not callable(
        getattr(population, "sample", None)
    ):
        raise TypeError(
            f"A population needs a method sample(key, shape); got {population!r}."
        )
    if isinstance(population, Population) and shape_of(population):
        raise InputError(
            "A study takes populations with single parameters: pass a list of them."
        )
    return population


def _read_versus(versus: Any) -> Versus | None:
    if versus is None:
        return None
    # A population may itself be a tuple, as a NamedTuple is.
    if not isinstance(versus, tuple | list) or hasattr(versus, "sample"):
        return Versus(read_population(versus), None)
    if len(versus) != 2 or not isinstance(versus[1], int | float | np.number):
        raise InputError(
            "versus takes one population, or a population and a size, as in "
            f'("gamma:2", 500); got {versus!r}. The first sample may have several.'
        )
    population, size = versus
    return Versus(read_population(population), whole_number("The versus size", size, 2))


def _read_methods(
    what: str,
    given: Any,
    choices: tuple[T, ...],
    wrap: Callable[[Callable[..., Any]], OwnFunction],
) -> list[T | OwnFunction]:
    """Intervals or tests. One that is given twice counts once."""
    is_single = isinstance(given, str) or callable(given)
    distinct = {
        item if isinstance(item, str) else id(item): item
        for item in ([given] if is_single else list(given))
    }
    return [
        wrap(item) if callable(item) else one_of(what, item, choices)
        for item in distinct.values()
    ]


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
    if chosen := options_of(index, functional.facts):
        chosen[estimator_option(str(estimator))] = f"the {estimator} estimator"
        require_fit(chosen, methods)
    least = functional.facts.least_n + bool(methods)
    what = f"the {estimator} estimate of {index}" if estimator else index
    if min(sizes) < least:
        what = f"an interval or a test for {what}" if methods else what
        raise InputError(
            f"n = {min(sizes)} is too small: {what} needs at least {least} "
            "observations."
        )
    sample = Sample(np.broadcast_to(1.0, max(sizes)), unbiased=estimator != "plug-in")
    resamples_any = set(methods) & {*BOOTSTRAP_METHODS, "pareto-tail"}
    require_feasible(functional, sample, resamples if resamples_any else 0)


def _built_in(noun: str, methods: Sequence[str | OwnFunction]) -> dict[str, str]:
    return {m: f"the {m} {noun}" for m in methods if isinstance(m, str)}


def _check_cells(plan: Plan) -> None:
    intervals = _built_in("interval", plan.intervals)
    tests = _built_in("test", plan.tests)
    both_sizes = [size for n in plan.sizes for size in plan.sample_sizes(n)]
    is_clustered = plan.sampling is not None
    for i, e in plan.cells:
        given = plan.estimators[e]
        estimator = given.function if isinstance(given, OwnFunction) else given
        cell = plan.indices[i], estimator
        check_cell(*cell, plan.sizes, intervals, plan.n_resamples, is_clustered)
        if tests:
            check_cell(*cell, both_sizes, tests, plan.n_resamples, is_clustered)


def _check_clusters(plan: Plan, sampling: ClusterSampling) -> None:
    size = sampling.size
    for n in plan.sizes:
        for total in plan.sample_sizes(n):
            if total % size:
                fewer = total - total % size
                nearest = " or ".join(f"{m:,}" for m in (fewer, fewer + size) if m)
                raise InputError(
                    f"n = {total:,} is no multiple of the cluster size, {size:,}. It "
                    f"counts observations, not clusters: take {nearest}."
                )
        # A standard error compares the clusters of each sample that it is given.
        for noun, methods, sizes in (
            ("interval", plan.intervals, (n,)),
            ("test", plan.tests, plan.sample_sizes(n)),
        ):
            if (words := _built_in(noun, methods)) and size in sizes:
                raise InputError(
                    f"n = {size:,} is one cluster, and {next(iter(words.values()))} "
                    "needs at least two."
                )
    for population in plan.all_populations:
        if not isinstance(population, Population):
            traced_quantile_function(population, label(population), plan.dtype)


def _check_functions(plan: Plan) -> None:
    """Each is traced at every size. Its values are tried at the ends of the grid."""
    smallest = min(plan.sizes)
    for own in plan.functions:
        for n in plan.sizes:
            own.program(plan.sizes_for(own, n))
        if own.role is ESTIMATOR:
            estimator_values(own, smallest, plan.cluster_size)
            continue
        for n in sorted({smallest, max(plan.sizes)}):
            require_scale_free(own, plan.sizes_for(own, n), plan.cluster_size)


def _on_host(population: Any) -> Any:
    return to_host(population) if isinstance(population, Population) else population


def make_plan(
    indices: Any,
    populations: Any,
    sizes: Any,
    n_replicates: int,
    key: Key,
    intervals: Any = (),
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    dtype: Any = None,
    estimators: Any = None,
    versus: Any = None,
    tests: Any = (),
    sampling: ClusterSampling | None = None,
) -> Plan:
    """From the arguments of `simulate`."""
    indices = [
        parse_index(i) if isinstance(i, str) else require_index(i)
        for i in _listed("indices", indices)
    ]
    populations = [read_population(p) for p in _listed("populations", populations)]
    second = _read_versus(versus)
    drawn_from = populations if second is None else [*populations, second.population]
    built_in = [p for p in drawn_from if isinstance(p, Population)]
    words = key_words(key)
    if is_traced([arrays_of(index) for index in indices], built_in, words):
        raise InputError(
            "simulate runs eagerly and cannot be traced. To differentiate an "
            "experiment, use sampling_distribution."
        )
    if dtype is None:
        dtype = working_type(float_type(built_in) or np.dtype(float))
    dtype = np.dtype(one_of("dtype", np.dtype(dtype).name, ("float32", "float64")))
    tail_probability(confidence_level)
    if not isinstance(sampling, ClusterSampling | None):
        raise TypeError(f"sampling must be a ClusterSampling, not {sampling!r}.")

    def as_own(role: Role) -> Callable[[Callable[..., Any]], OwnFunction]:
        return lambda function: OwnFunction(role, function, dtype, sampling is not None)

    tests = _read_methods("A test", tests, TESTS, as_own(TEST))
    if second is None and tests:
        raise InputError(
            'A test compares two samples. Say where the second comes from: versus="'
            'gamma:2", or --versus on the command line.'
        )
    if second is not None:
        second = second._replace(population=_on_host(second.population))
        tests = tests or ["jackknife"]  # as in `compare`
    estimators = [None] if estimators is None else _listed("estimators", estimators)
    plan = Plan(
        indices=[to_host(index) for index in indices],
        populations=list(map(_on_host, populations)),
        sizes=[whole_number("A sample size", n, 2) for n in _listed("sizes", sizes)],
        n_replicates=whole_number("The number of replicates", n_replicates, 2),
        key=words,
        dtype=dtype,
        intervals=_read_methods(
            "An interval method", intervals, METHODS, as_own(INTERVAL)
        ),
        confidence_level=float(confidence_level),
        n_resamples=whole_number("n_resamples", n_resamples, 2),
        estimators=[as_own(ESTIMATOR)(e) if callable(e) else e for e in estimators],
        versus=second,
        tests=tests,
        sampling=sampling,
    )
    _check_cells(plan)
    if sampling is not None:
        _check_clusters(plan, sampling)
    _check_functions(plan)
    return plan
