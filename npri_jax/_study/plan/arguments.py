"""Reading and checking the arguments of a study."""

from collections.abc import Callable, Iterable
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
    METHODS,
    TESTS,
)
from npri_jax._indices.base import (
    Index,
    OwnIndex,
    arrays_of,
    require_index,
)
from npri_jax._inference.recipe import tail_probability
from npri_jax._populations import Population, as_population, shape_of
from npri_jax._study.plan.checks import available_cells, check_plan
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.forms import (
    has_text_form,
    parameters_of,
    parse_index,
    parse_population,
)
from npri_jax._study.plan.functions import (
    ESTIMATOR,
    INTERVAL,
    TEST,
    OwnFunction,
    Role,
)
from npri_jax._study.plan.plan import Plan, Sampler, Versus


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


def _is_with_size(value: object) -> bool:
    """Whether it is a pair of a population and a size."""
    # A population may itself be a tuple, as a NamedTuple is.
    if not isinstance(value, tuple | list) or hasattr(value, "sample"):
        return False
    return len(value) == 2 and isinstance(value[1], int | float | np.number)


def _listed_versus(versus: Any) -> list[tuple[Any, int | None]]:
    """Each population of a second sample as it was given, with its size or None."""
    if versus is None:
        return []
    seconds: list[tuple[Any, int | None]] = []
    for one in [versus] if _is_with_size(versus) else _listed("versus", versus):
        if _is_with_size(one):
            size = whole_number("The versus size", one[1], 2, _limits.STUDY_SIZE)
            seconds.append((one[0], size))
        elif isinstance(one, int | float | np.number):
            raise InputError(
                "versus takes populations, each alone or in a pair with its size, as "
                f'in ["gamma:1", ("gamma:2", 500)]; got {versus!r}.'
            )
        else:
            seconds.append((one, None))
    return seconds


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
    firsts = _listed("populations", populations)
    seconds = _listed_versus(versus)
    as_given = firsts + [population for population, _ in seconds]
    drawn_from = list(map(read_population, as_given))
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
    if all_tests and not seconds:
        raise InputError(
            'A test compares two samples. Say where the second comes from: versus="'
            'gamma:2", or --versus on the command line.'
        )
    if seconds and not all_tests:
        # Not the default of `compare`: programs read the columns by this name.
        all_tests = ["jackknife"]
    given_estimators = (
        [None] if estimators is None else _listed("estimators", estimators)
    )
    all_estimators = [
        as_own(ESTIMATOR)(one) if callable(one) else one for one in given_estimators
    ]
    host_indices = [to_host(index) for index in all_indices]
    host_populations = list(map(_on_host, drawn_from))
    second_sizes = [size for _, size in seconds]

    plan = Plan(
        indices=host_indices,
        populations=host_populations[: len(firsts)],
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
        estimators=all_estimators,
        cells=available_cells(host_indices, all_estimators),
        versus=list(map(Versus, host_populations[len(firsts) :], second_sizes)),
        tests=all_tests,
        sampling=sampling,
        parameters=list(map(parameters_of, as_given, host_populations)),
    )
    check_plan(plan)
    return plan


def as_plain_data(plan: Plan) -> dict[str, Any] | None:
    """Its arguments of `make_plan`, or None if they hold a user's code or data."""
    has_own_index = any(isinstance(index, OwnIndex) for index in plan.indices)
    has_texts = all(map(has_text_form, plan.all_populations))
    if has_own_index or plan.functions or not has_texts:
        return None
    return {
        "indices": list(map(str, plan.indices)),
        "populations": list(map(str, plan.populations)),
        "sizes": plan.sizes,
        "n_replicates": plan.n_replicates,
        "key": plan.key,
        "intervals": plan.intervals,
        "confidence_level": plan.confidence_level,
        "n_resamples": plan.n_resamples,
        "dtype": plan.dtype.name,
        "estimators": plan.estimators,
        "versus": [
            str(population) if size is None else (str(population), size)
            for population, size in plan.versus
        ]
        or None,
        "tests": plan.tests,
        "sampling": plan.sampling,
    }
