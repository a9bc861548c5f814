"""A user's estimator, interval or test: how it is called, named and traced."""

from __future__ import annotations

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Float, Integer, UInt

from npri_jax._base.arrays.closures import with_own_arrays
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.programs import trace_own
from npri_jax._base.errors import InputError
from npri_jax._base.options import Estimator
from npri_jax._study.plan.programs import Program

AnyEstimator: TypeAlias = Estimator | Callable[[jax.Array], Any] | None
"""None is each index's own."""


class Role(NamedTuple):
    """What a function is for."""

    noun: str
    parameters: tuple[str, ...]
    results: int
    gives: str
    """Those results, in words."""


ESTIMATOR = Role("estimator", ("x",), 1, "one number for a sample")
INTERVAL = Role("interval", ("x", "key"), 2, "two numbers, low and high")
TEST = Role("test", ("x", "y", "key"), 1, "one number, the p-value")


def function_name(function: Callable[..., Any]) -> str:
    """The name of the function, of the one within a partial, or of its class."""
    inner = getattr(function, "func", function)
    return str(getattr(inner, "__name__", type(function).__name__)).strip("<>")


def _clusters_parameter(function: Callable[..., Any]) -> inspect.Parameter | None:
    try:
        return inspect.signature(function).parameters.get("clusters")
    except (TypeError, ValueError):  # some compiled functions have no signature
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class OwnFunction:
    """A user's function in one study."""

    role: Role
    function: Callable[..., Any]
    dtype: np.dtype
    is_clustered: bool
    """Whether the study draws clusters."""
    _programs: dict[tuple[int, ...], Program] = dataclasses.field(default_factory=dict)

    @property
    def name(self) -> str:
        return function_name(self.function)

    @property
    def title(self) -> str:
        """To begin a sentence about it."""
        return f"The {self.role.noun} {self.name}"

    @property
    def takes_clusters(self) -> bool:
        return self.is_clustered and _clusters_parameter(self.function) is not None

    def call(
        self,
        words: UInt[Array, "2"],
        samples: Sequence[Float[Array, " _"]],
        clusters: Sequence[Integer[Array, " _"]],
    ) -> Any:
        """Call it on one replicate. `clusters` is empty unless it `takes_clusters`."""
        arguments = list(samples)
        if "key" in self.role.parameters:
            key = jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")
            arguments.append(key)
        parameter = _clusters_parameter(self.function)
        if not clusters and parameter and parameter.default is parameter.empty:
            # It must be given some, and an independent observation is its own cluster.
            clusters = [jnp.arange(len(x), dtype=np.int32) for x in samples]
        keywords = {}
        if clusters:
            keywords["clusters"] = tuple(clusters) if self.role is TEST else clusters[0]
        return with_own_arrays(self.function)(*arguments, **keywords)

    def program(self, sizes: tuple[int, ...]) -> Program:
        """Its program for samples of these sizes, which is traced once in a study."""
        if sizes not in self._programs:
            self._programs[sizes] = Program(self.traced(sizes), self.takes_clusters)
        return self._programs[sizes]

    def traced(self, sizes: tuple[int, ...]) -> ClosedJaxpr:
        words = jax.ShapeDtypeStruct((2,), np.uint32)
        samples = [jax.ShapeDtypeStruct((n,), self.dtype) for n in sizes]
        clusters = [jax.ShapeDtypeStruct((n,), np.int32) for n in sizes]

        def results(*arguments: Any) -> Float[Array, " outcomes"]:
            try:
                result = self.call(*arguments)
            except InputError as error:
                raise InputError(f"{self.title} {_fails_at(sizes)}: {error}") from error
            except Exception as error:
                raise self.untraceable(sizes, error) from error
            return self._as_vector(result)

        shapes = words, samples, clusters if self.takes_clusters else []
        return trace_own(results, *shapes, x64=self.dtype == np.float64)[0]

    def untraceable(self, sizes: tuple[int, ...], error: Exception) -> TypeError:
        cause = str(error).partition("\n")[0]
        return TypeError(
            f"{self.title} must be a JAX function of "
            f"({', '.join(self.role.parameters)}): use jax.numpy, and jnp.where in "
            f"place of if. Tracing it {_fails_at(sizes)} with {type(error).__name__}: "
            f"{cause}"
        )

    def _as_vector(self, result: object) -> Float[Array, " results"]:
        """Its result as a vector. One that the role does not ask for is refused."""
        parts = list(result) if isinstance(result, tuple | list) else [result]
        refusal = f"{self.title} must give {self.role.gives}, not"
        for part in parts:
            if not isinstance(part, jax.Array | np.ndarray | np.number | float | int):
                raise InputError(f"{refusal} a {type(part).__name__}.")
        arrays = [jnp.asarray(part) for part in parts]
        if sum(array.size for array in arrays) != self.role.results:
            shapes = " and ".join(str(array.shape) for array in arrays)
            given = f"shape {shapes}" if shapes else "nothing"
            raise InputError(f"{refusal} {given}.")
        for array in arrays:
            # A decision to reject would be read as a p-value of 1, which is its
            # opposite. An estimator may estimate a chance by 0 or 1.
            is_decision = array.dtype == bool and self.role is not ESTIMATOR
            if is_decision or jnp.issubdtype(array.dtype, jnp.complexfloating):
                raise InputError(f"{refusal} a value of type {array.dtype}.")
        return jnp.concatenate([array.astype(self.dtype).ravel() for array in arrays])


def _fails_at(sizes: tuple[int, ...]) -> str:
    return f"fails at n = {' and '.join(f'{n:,}' for n in sizes)}"


def numbered(names: Sequence[str], taken: Sequence[str] = ()) -> list[str]:
    """Equal names get " #2" and so on. Those that are `taken` count as coming first."""
    seen = list(taken)
    distinct = []
    for name in names:
        seen.append(name)
        count = seen.count(name)
        distinct.append(name if count == 1 else f"{name} #{count}")
    return distinct


def method_names(methods: Sequence[str | OwnFunction]) -> list[str]:
    """The names of intervals or tests. A built-in one is never numbered."""
    built_in = [method for method in methods if isinstance(method, str)]
    functions = [method.name for method in methods if isinstance(method, OwnFunction)]
    of_functions = iter(numbered(functions, taken=built_in))
    return [one if isinstance(one, str) else next(of_functions) for one in methods]
