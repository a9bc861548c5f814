"""A study's checked arguments."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import jax
import numpy as np

from npri_jax._errors import InputError
from npri_jax._estimators import estimating, own_estimator
from npri_jax._indices import (
    Custom,
    CustomFunctional,
    Index,
    arrays_of,
    functional_of,
    functional_to_inspect,
    require_index,
)
from npri_jax._inference.recipe import tail_probability
from npri_jax._input.estimand import options_of, require_one_variable
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, is_traced, numpy_rules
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
    IntervalMethod,
    estimator_option,
    method_option,
    require_compatible,
)
from npri_jax._populations import Discrete, Population, as_population, shape_of
from npri_jax._samples.sample import Sample
from npri_jax._shortcuts.costs import require_feasible
from npri_jax._study.estimators import AnyEstimator, function_name, function_values
from npri_jax._study.forms import parse_index, parse_population


class Sampler(Protocol):
    """A built-in population, or a user's."""

    def sample(self, key: Any, shape: Any, /) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Plan:
    indices: list[Index]
    populations: list[Any]
    sizes: list[int]
    n_replicates: int
    key: Array
    dtype: np.dtype
    intervals: list[IntervalMethod]
    confidence_level: float
    n_resamples: int
    estimators: list[AnyEstimator] = dataclasses.field(default_factory=lambda: [None])

    @property
    def cells(self) -> list[tuple[int, int]]:
        """(index number, estimator number) for each row of a group's sums."""
        return [
            (i, e)
            for i in range(len(self.indices))
            for e in range(len(self.estimators))
        ]

    def estimator_names(self, index: Index | None = None) -> list[str]:
        """Functions of one name are numbered from the second on."""
        own = "default" if index is None else own_estimator(functional_of(index))
        names = [
            function_name(one) if callable(one) else one or own
            for one in self.estimators
        ]
        return [
            name + f" #{names[: i + 1].count(name)}" * (name in names[:i])
            for i, name in enumerate(names)
        ]

    @property
    def groups(self) -> list[tuple[int, int]]:
        """(population number, n) for each set of cells that share their draws."""
        return [(i, n) for i in range(len(self.populations)) for n in self.sizes]

    def label_of(self, item: Any) -> str:
        """Of a population or an index. Those that differ, but would read the same, are
        numbered from the second on."""
        name = str if isinstance(item, Index) else label
        if isinstance(item, Index | Population) and not isinstance(
            item, Custom | CustomFunctional
        ):
            return name(item)
        alike = [
            other
            for other in [*self.indices, *self.populations]
            if name(other) == name(item)
        ]
        number = list(dict.fromkeys(map(id, alike))).index(id(item)) + 1
        return name(item) + f" #{number}" * (number > 1)

    def key_for(self, stream: random.Stream, population: Any, n: int) -> Array:
        """From the study's key and the cell's own name, so the rest of the grid has no
        say."""
        name = (
            lasting_name(population)
            if isinstance(population, Population)
            else self.label_of(population)
        )
        return named_key(self.key, stream, name, n)

    @contextlib.contextmanager
    def scope(self, allow_float64: bool = False) -> Iterator[None]:
        with (
            jax.core.eval_context(),
            jax.enable_x64(allow_float64 or self.dtype == np.float64),
            numpy_rules(),
            np.errstate(all="ignore"),
        ):
            yield


def named_key(key: Array, stream: random.Stream, name: str, n: int) -> Array:
    digest = hashlib.sha256(f"{name}|{n}".encode()).digest()
    return random.derive(random.derive(key, stream), *np.frombuffer(digest[:8], "<u4"))


def label(population: Any) -> str:
    """Its `name`, or its text if that is short and holds no address, or else its
    class."""
    name = getattr(population, "name", None)
    if isinstance(name, str):
        return name
    text = str(population)
    is_tidy = len(text) <= 80 and "\n" not in text and " at 0x" not in text
    return (
        text
        if is_tidy or isinstance(population, Population)
        else type(population).__name__
    )


def lasting_name(population: Any) -> str:
    """The name that a study's draws and checkpoints go by. It must never change, though
    a label may."""
    return str(population) if isinstance(population, Discrete) else label(population)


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


def _require_compatible(chosen: dict[str, str], intervals: list[Any]) -> None:
    methods = {method_option(method): f"the {method} interval" for method in intervals}
    require_compatible(chosen | methods)


def check_cell(
    index: Index,
    estimator: AnyEstimator,
    sizes: list[int],
    intervals: list[Any],
    resamples: int,
) -> None:
    require_one_variable(index, "study")
    if callable(estimator):
        _require_compatible({OWN_ESTIMATOR: function_name(estimator)}, intervals)
        return
    functional = estimating(functional_to_inspect(index), estimator, index)
    if estimator is not None:
        # A gamma interval's columns are left empty for an estimator that it cannot
        # serve.
        others = [method for method in intervals if method not in GAMMA_METHODS]
        _require_compatible({estimator_option(estimator): estimator}, others)
    if chosen := options_of(index, functional.facts):
        chosen[estimator_option(str(estimator))] = f"the {estimator} estimator"
        _require_compatible(chosen, intervals)
    least = functional.facts.least_n + bool(intervals)
    what = f"the {estimator} estimate of {index}" if estimator else index
    if min(sizes) < least:
        what = f"an interval for {what}" if intervals else what
        raise InputError(
            f"n = {min(sizes)} is too small: {what} needs at least {least} "
            "observations."
        )
    sample = Sample(np.broadcast_to(1.0, max(sizes)), unbiased=estimator != "plug-in")
    require_feasible(
        functional,
        sample,
        resamples * bool(set(intervals) & {*BOOTSTRAP_METHODS, "pareto-tail"}),
    )


def make_plan(
    indices: Any,
    populations: Any,
    sizes: Any,
    n_replicates: int,
    key: Key,
    intervals: Any,
    confidence_level: float,
    n_resamples: int,
    dtype: Any,
    estimators: Any = None,
) -> Plan:
    indices = [
        parse_index(i) if isinstance(i, str) else require_index(i)
        for i in _listed("indices", indices)
    ]
    populations = [read_population(p) for p in _listed("populations", populations)]
    built_in = [p for p in populations if isinstance(p, Population)]
    words = key_words(key)
    if is_traced([arrays_of(index) for index in indices], built_in, words):
        raise InputError(
            "simulate runs eagerly and cannot be traced. To differentiate an "
            "experiment, use sampling_distribution."
        )
    dtype = np.dtype(
        working_type(float_type(built_in) or np.dtype(float))
        if dtype is None
        else dtype
    )
    tail_probability(confidence_level)
    methods = [intervals] if isinstance(intervals, str) else intervals
    plan = Plan(
        indices=[to_host(index) for index in indices],
        populations=[
            to_host(p) if isinstance(p, Population) else p for p in populations
        ],
        sizes=[whole_number("A sample size", n, 2) for n in _listed("sizes", sizes)],
        n_replicates=whole_number("The number of replicates", n_replicates, 2),
        key=words,
        dtype=np.dtype(one_of("dtype", dtype.name, ("float32", "float64"))),
        intervals=list(
            dict.fromkeys(one_of("An interval method", m, METHODS) for m in methods)
        ),
        confidence_level=float(confidence_level),
        n_resamples=whole_number("n_resamples", n_resamples, 2),
        estimators=[None] if estimators is None else _listed("estimators", estimators),
    )
    for i, e in plan.cells:
        check_cell(
            plan.indices[i],
            plan.estimators[e],
            plan.sizes,
            plan.intervals,
            plan.n_resamples,
        )
    for function in filter(callable, plan.estimators):
        function_values(function, min(plan.sizes))
    return plan
