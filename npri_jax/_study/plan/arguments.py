"""Reading and checking the arguments of a study."""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from npri_jax._base import limits as _limits
from npri_jax._base.arrays.library import T, is_traced
from npri_jax._base.arrays.parameters import (
    Key,
    float_type,
    key_words,
    one_of,
    to_host,
    whole_number,
    working_type,
)
from npri_jax._base.errors import InputError
from npri_jax._base.options import (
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
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import (
    Index,
    arrays_of,
    functional_to_inspect,
    require_index,
)
from npri_jax._indices.estimators import estimating
from npri_jax._inference.recipe import tail_probability
from npri_jax._input.estimand import options_of, require_one_variable
from npri_jax._populations import Population, as_population, shape_of
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.estimators import AnyEstimator
from npri_jax._study.plan.forms import parse_index, parse_population
from npri_jax._study.plan.functions import (
    ESTIMATOR,
    INTERVAL,
    TEST,
    OwnFunction,
    Role,
    function_name,
)
from npri_jax._study.plan.plan import Plan, Sampler, Versus, population_label
from npri_jax._study.plan.programs import require_repeatable
from npri_jax._study.plan.quantiles import traced_quantile_function
from npri_jax._study.plan.truth import require_keyed_population


def _listed(name: str, value: object) -> list[Any]:
    """An argument that may be one thing or several, as a list."""
    # Each of these can be iterable, and is one thing all the same.
    is_text = isinstance(value, str)
    is_population = hasattr(value, "sample")
    is_scalar_array = getattr(value, "ndim", 1) == 0
    if is_text or is_population or is_scalar_array or not isinstance(value, Iterable):
        return [value]
    items = list(value)
    if not items:
        raise InputError(f"A study needs at least one of {name}.")
    return items


def read_index(value: object) -> Index:
    return parse_index(value) if isinstance(value, str) else require_index(value)


def read_population(value: object) -> Sampler:
    """A built-in population, from its text or from SciPy's, or else a user's own."""
    population = (
        parse_population(value) if isinstance(value, str) else as_population(value)
    )
    can_sample = callable(getattr(population, "sample", None))
    if isinstance(population, type) or not can_sample:
        raise TypeError(
            f"A population needs a method sample(key, shape); got {population!r}."
        )
    if isinstance(population, Population) and shape_of(population):
        raise InputError(
            "A study takes populations with single parameters: pass a list of them."
        )
    return population


def _read_versus(versus: object) -> Versus | None:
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
    return Versus(
        read_population(population),
        whole_number("The versus size", size, 2, _limits.STUDY_SIZE),
    )


def _read_methods(
    what: str,
    given: Any,
    choices: tuple[T, ...],
    wrap: Callable[[Callable[..., Any]], OwnFunction],
) -> list[T | OwnFunction]:
    """Intervals or tests. One that is given twice counts once."""
    items = [given] if isinstance(given, str) or callable(given) else list(given)
    # A user's function need not be hashable, so it goes by its identity.
    distinct = {item if isinstance(item, str) else id(item): item for item in items}
    return [
        wrap(item) if callable(item) else one_of(what, item, choices)
        for item in distinct.values()
    ]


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
    both_sizes = [size for n in plan.sizes for size in plan.sample_sizes(n)]
    is_clustered = plan.sampling is not None
    for index, given in itertools.product(plan.indices, plan.estimators):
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
    for n in plan.sizes:
        for one_size in plan.sample_sizes(n):
            _require_whole_clusters(one_size, sampling.size)
        _require_two_clusters(intervals, (n,), sampling.size)
        _require_two_clusters(tests, plan.sample_sizes(n), sampling.size)

    for population in plan.all_populations:
        if not isinstance(population, Population):
            # For its errors, which should come before any work.
            traced_quantile_function(
                population, population_label(population), plan.dtype
            )


def _check_functions(plan: Plan) -> None:
    """Each is traced at every size, so that none fails after work has been done."""
    smallest = min(plan.sizes)
    for own in plan.functions:
        for n in plan.sizes:
            own.program(plan.sizes_for(own, n))
        sizes = plan.sizes_for(own, smallest)
        trace = functools.partial(own.traced, sizes)
        require_repeatable(own.title, trace, own.program(sizes).traced)
    with plan.scope():
        for population in plan.all_populations:
            require_keyed_population(population, smallest)


def _on_host(population: Sampler) -> Sampler:
    return to_host(population) if isinstance(population, Population) else population


def _read_dtype(dtype: DTypeLike | None, built_in: list[Population]) -> np.dtype:
    if dtype is None:
        dtype = working_type(float_type(built_in) or np.dtype(float))
    return np.dtype(one_of("dtype", np.dtype(dtype).name, ("float32", "float64")))


def make_plan(
    indices: object,
    populations: object,
    sizes: object,
    n_replicates: int,
    key: Key,
    intervals: object = (),
    confidence_level: float = 0.95,
    n_resamples: int = 999,
    dtype: DTypeLike | None = None,
    estimators: object = None,
    versus: object = None,
    tests: object = (),
    sampling: ClusterSampling | None = None,
) -> Plan:
    """Check the arguments of `simulate`, so that no error waits until work is done."""
    all_indices = [read_index(one) for one in _listed("indices", indices)]
    first_populations = [
        read_population(one) for one in _listed("populations", populations)
    ]
    second = _read_versus(versus)
    drawn_from = first_populations
    if second is not None:
        drawn_from = [*first_populations, second.population]
    built_in = [one for one in drawn_from if isinstance(one, Population)]

    words = key_words(key)
    if is_traced([arrays_of(index) for index in all_indices], built_in, words):
        raise InputError(
            "simulate runs eagerly and cannot be traced. To differentiate an "
            "experiment, use sampling_distribution."
        )
    working = _read_dtype(dtype, built_in)
    tail_probability(confidence_level)  # for its check
    if not isinstance(sampling, ClusterSampling | None):
        raise TypeError(f"sampling must be a ClusterSampling, not {sampling!r}.")

    def as_own(role: Role) -> Callable[[Callable[..., Any]], OwnFunction]:
        return lambda function: OwnFunction(
            role, function, working, sampling is not None
        )

    all_tests = _read_methods("A test", tests, TESTS, as_own(TEST))
    if second is None and all_tests:
        raise InputError(
            'A test compares two samples. Say where the second comes from: versus="'
            'gamma:2", or --versus on the command line.'
        )
    if second is not None:
        second = second._replace(population=_on_host(second.population))
        all_tests = all_tests or ["jackknife"]  # as in `compare`
    given_estimators = (
        [None] if estimators is None else _listed("estimators", estimators)
    )

    plan = Plan(
        indices=[to_host(index) for index in all_indices],
        populations=list(map(_on_host, first_populations)),
        sizes=[
            whole_number("A sample size", n, 2, _limits.STUDY_SIZE)
            for n in _listed("sizes", sizes)
        ],
        n_replicates=whole_number(
            "The number of replicates", n_replicates, 2, _limits.REPLICATES
        ),
        key=words,
        dtype=working,
        intervals=_read_methods(
            "An interval method", intervals, METHODS, as_own(INTERVAL)
        ),
        confidence_level=float(confidence_level),
        n_resamples=whole_number("n_resamples", n_resamples, 2, _limits.RESAMPLES),
        estimators=[
            as_own(ESTIMATOR)(one) if callable(one) else one for one in given_estimators
        ],
        versus=second,
        tests=all_tests,
        sampling=sampling,
    )
    _check_cells(plan)
    if sampling is not None:
        _check_clusters(plan, sampling)
    _check_functions(plan)
    return plan
