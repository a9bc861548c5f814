"""What a study is to do: its checked arguments, and the names and keys that follow."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from npri_jax._estimators import own_estimator
from npri_jax._indices import Custom, CustomFunctional, Index, functional_of
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array, numpy_rules
from npri_jax._options import CompareMethod, Estimator, IntervalMethod
from npri_jax._populations import Discrete, Population
from npri_jax._study.clusters import ClusterSampling
from npri_jax._study.functions import TEST, OwnFunction, numbered
from npri_jax._study.sums import RowLayout


class Sampler(Protocol):
    """A built-in population, or a user's."""

    def sample(self, key: Any, shape: Any, /) -> Any: ...


class Versus(NamedTuple):
    """The second sample of a study of tests."""

    population: Any
    size: int | None
    """None for that of the first sample."""


@dataclasses.dataclass(frozen=True)
class Plan:
    indices: list[Index]
    populations: list[Any]
    sizes: list[int]
    n_replicates: int
    key: Array
    dtype: np.dtype
    intervals: list[IntervalMethod | OwnFunction]
    confidence_level: float
    n_resamples: int
    estimators: list[Estimator | OwnFunction | None]
    versus: Versus | None
    tests: list[CompareMethod | OwnFunction]
    sampling: ClusterSampling | None

    @property
    def row_layout(self) -> RowLayout:
        return RowLayout(len(self.estimators), len(self.intervals), len(self.tests))

    @property
    def all_populations(self) -> list[Any]:
        """Those of the grid, and last that of the second sample."""
        second = [] if self.versus is None else [self.versus.population]
        return self.populations + second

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

    def sample_sizes(self, n: int) -> tuple[int, ...]:
        """Of a replicate's one or two samples."""
        return (n,) if self.versus is None else (n, self.versus.size or n)

    def sizes_for(self, function: OwnFunction, n: int) -> tuple[int, ...]:
        """Of the samples that this function is given."""
        return self.sample_sizes(n) if function.role is TEST else (n,)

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
        return numbered(
            [
                one.name if isinstance(one, OwnFunction) else one or own
                for one in self.estimators
            ]
        )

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
            for other in [*self.indices, *self.all_populations]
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
