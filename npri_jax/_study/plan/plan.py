"""What a study is to do: its checked arguments, and the names and keys that follow."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import UInt

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.numerics import random
from npri_jax._base.options import CompareMethod, Estimator, IntervalMethod
from npri_jax._indices.base import Index, OwnIndex, functional_of
from npri_jax._indices.estimators import own_estimator
from npri_jax._populations import Population
from npri_jax._study.plan.clusters import ClusterSampling
from npri_jax._study.plan.functions import TEST, OwnFunction, numbered
from npri_jax._study.plan.layout import RowLayout


class Sampler(Protocol):
    """A built-in population, or a user's."""

    def sample(self, key: Any, shape: Any, /) -> Any: ...


class Versus(NamedTuple):
    """The second sample of a study of tests."""

    population: Sampler
    size: int | None
    """None for that of the first sample."""


class Group(NamedTuple):
    """What the cells that share their draws have in common."""

    population: int
    """Its number in `Plan.all_populations`."""
    versus: int | None
    """That of the second sample's population, if there is one."""
    sizes: tuple[int, ...]
    """Of a replicate's one or two samples."""

    @property
    def n(self) -> int:
        return self.sizes[0]

    @property
    def populations(self) -> list[int]:
        """For each of those samples."""
        return [self.population] + ([] if self.versus is None else [self.versus])


class Cell(NamedTuple):
    """One row of a group's sums, by the numbers of its index and its estimator."""

    estimand: int
    """The index. A tuple has a method of that name."""
    estimator: int


@dataclasses.dataclass(frozen=True)
class Plan:
    """A study's arguments, checked, and with every parameter in NumPy."""

    indices: list[Index]
    populations: list[Sampler]
    sizes: list[int]
    n_replicates: int
    key: UInt[Array, "2"]
    dtype: np.dtype
    intervals: list[IntervalMethod | OwnFunction]
    confidence_level: float
    n_resamples: int
    estimators: list[Estimator | OwnFunction | None]
    cells: list[Cell]
    """Each index, with those of the estimators that it has."""
    versus: list[Versus]
    tests: list[CompareMethod | OwnFunction]
    sampling: ClusterSampling | None
    parameters: list[dict[str, float]]
    """Those of each of `all_populations`, by their names."""
    saved_names: dict[str, str] = dataclasses.field(default_factory=dict)
    """By its label, what a checkpoint calls a population, if that is something else."""

    @property
    def row_layout(self) -> RowLayout:
        return RowLayout(len(self.estimators), len(self.intervals), len(self.tests))

    @property
    def all_populations(self) -> list[Sampler]:
        """Those of the grid, and then those of the second sample."""
        return self.populations + [second.population for second in self.versus]

    @property
    def cluster_size(self) -> int:
        return 1 if self.sampling is None else self.sampling.size

    @property
    def functions(self) -> list[OwnFunction]:
        """All that the user wrote."""
        given = [*self.estimators, *self.intervals, *self.tests]
        return [one for one in given if isinstance(one, OwnFunction)]

    @property
    def test_level(self) -> float:
        # In floats, 1 - 0.9999 is a thousand roundings short of 0.0001.
        return round(1 - self.confidence_level, 15)

    def sample_sizes(self, n: int) -> list[tuple[int, ...]]:
        """Those of a replicate's one sample or, for each of `versus`, of its two."""
        return [(n, second.size or n) for second in self.versus] or [(n,)]

    def sizes_for(self, function: OwnFunction) -> list[tuple[int, ...]]:
        """The sizes of the samples that this function is given, in all the groups."""
        if function.role is not TEST:
            return [(n,) for n in self.sizes]
        return [sizes for n in self.sizes for sizes in self.sample_sizes(n)]

    def estimator_names(self, index: Index | None = None) -> list[str]:
        """The estimators' names, with that of the index's own in place of None.

        Functions of one name are numbered from the second on.
        """
        default = "default" if index is None else own_estimator(functional_of(index))
        names = [
            one.name if isinstance(one, OwnFunction) else one or default
            for one in self.estimators
        ]
        return numbered(names)

    @functools.cached_property
    def groups(self) -> list[Group]:
        """By population, then by that of the second sample, and then by size."""
        count = len(self.populations)
        seconds = range(count, count + len(self.versus)) or [None]
        return [
            Group(population, second, self.sample_sizes(n)[place])
            for population in range(count)
            for place, second in enumerate(seconds)
            for n in self.sizes
        ]

    def label_of(self, item: Index | Sampler) -> str:
        """The name of a population or an index in the table.

        A built-in one's text tells it apart. Those of a user's can differ and read the
        same, and are then numbered from the second on.
        """
        name_of: Callable[[Any], str] = (
            str if isinstance(item, Index) else population_label
        )
        name = name_of(item)
        if isinstance(item, Index | Population) and not isinstance(item, OwnIndex):
            return name

        everything = [*self.indices, *self.all_populations]
        namesakes = dict.fromkeys(
            id(other) for other in everything if name_of(other) == name
        )
        number = list(namesakes).index(id(item)) + 1
        return name if number == 1 else f"{name} #{number}"

    def lasting_name(self, population: Sampler) -> str:
        """The name that its draws and checkpoints go by."""
        label = population_label(population)
        return self.saved_names.get(label, label)

    def key_for(
        self, stream: random.Stream, population: Sampler, n: int
    ) -> UInt[Array, "2"]:
        """It comes from the population's name, so the rest of the grid has no say."""
        if isinstance(population, Population):
            name = self.lasting_name(population)
        else:
            name = self.label_of(population)
        return named_key(self.key, stream, name, n)

    def key_of(self, group: Group) -> UInt[Array, "2"]:
        """That of its draws. The second sample has no say in it."""
        population = self.populations[group.population]
        return self.key_for(random.Stream.STUDY, population, group.n)

    @contextlib.contextmanager
    def scope(self, allow_float64: bool = False) -> Iterator[None]:
        """The study's own settings of JAX and NumPy, whatever the caller's are."""
        with (
            jax.core.eval_context(),
            jax.enable_x64(allow_float64 or self.dtype == np.float64),
            numpy_rules(),
            np.errstate(all="ignore"),
        ):
            yield


def named_key(
    key: UInt[Array, "2"], stream: random.Stream, name: str, n: int
) -> UInt[Array, "2"]:
    """A key for this name and size. Python's own hash would differ from run to run."""
    digest = hashlib.sha256(f"{name}|{n}".encode()).digest()
    coordinates = np.frombuffer(digest[:8], "<u4")
    return random.derive_key(random.derive_key(key, stream), *coordinates)


def population_label(population: object) -> str:
    """Its `name`, or else its text if that is tidy, or else the name of its class."""
    name = getattr(population, "name", None)
    if isinstance(name, str):
        return name
    text = str(population)
    # A text with a memory address would change from run to run.
    is_tidy = len(text) <= 80 and "\n" not in text and " at 0x" not in text
    if is_tidy or isinstance(population, Population):
        return text
    return type(population).__name__
