"""What a study applies to each of its samples: a built-in estimator of an index, or a
user's function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from npri_jax._errors import InputError
from npri_jax._estimators import estimating
from npri_jax._indices import Index, functional_of
from npri_jax._indices.frozen import program_digest
from npri_jax._inference.estimates import sorted_value
from npri_jax._numerics.backend import STATIC, Array, Tree, host_scope
from npri_jax._numerics.closures import with_own_arrays, with_own_constants
from npri_jax._options import GAMMA_ESTIMATORS, Estimator
from npri_jax._protocol.functional import Functional
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample
from npri_jax._shortcuts import catalogue as shortcuts
from npri_jax._shortcuts.costs import cost_of
from npri_jax._shortcuts.jobs import Draws, Line, OfColumns

AnyEstimator: TypeAlias = Estimator | Callable[[jax.Array], Any] | None
"""None is each index's own."""


class BuiltIn(Tree):
    functional: Functional
    unbiased: bool = dataclasses.field(default=True, metadata=STATIC)

    def __call__(self, x: Array, budget: int | None) -> Array:
        """Of sorted samples along the last axis."""
        sample = Sample(x, unbiased=self.unbiased, is_sorted=True, budget=budget)
        return sorted_value(self.functional, sample)

    def cost(self, n: int) -> int:
        return cost_of(self.functional, n)

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> OfColumns | None:
        draws = Draws(n, least, dtype, self.unbiased)
        return shortcuts.COLUMNS.find(self.functional, draws)


class _Program:
    """A user's function at one n. Compiled code is reused only for the same program,
    whatever the function reads."""

    def __init__(self, function: Callable[..., Any], n: int, dtype: np.dtype) -> None:
        with jax.enable_x64(dtype == np.float64):
            traced = jax.make_jaxpr(lambda x: with_own_arrays(function)(x))(
                jax.ShapeDtypeStruct((n,), dtype)
            )
        self.traced = with_own_constants(traced)
        self._digest = program_digest(self.traced)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)


class Own(Tree):
    program: _Program = dataclasses.field(metadata=STATIC)

    def __call__(self, x: Array, budget: int | None) -> Array:
        return jax.vmap(jax.extend.core.jaxpr_as_fun(self.program.traced))(x)[0].astype(
            x.dtype
        )

    def cost(self, n: int) -> int:
        return n * min(n, 64)

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> None:
        return None


Rule: TypeAlias = BuiltIn | Own


class _OnColumns(Tree):
    """A rule that is compiled for its own n, on the draws of the code that serves every
    n."""

    rule: Rule
    n: int = dataclasses.field(metadata=STATIC)

    def __call__(self, columns: Columns) -> Array:
        return self.rule(columns.rows(0, self.n).T, None)


def on_columns(rule: Rule, n: int) -> Callable[[Columns], Array]:
    return Partial(_OnColumns.__call__, _OnColumns(rule, n))


class Form(NamedTuple):
    """A cell's estimates are `scale` × the rule's + `offset`, so that cells can share a
    rule."""

    rule: Rule
    scale: float = 1.0
    offset: float = 0.0


def form_of(index: Index, estimator: AnyEstimator, n: int, dtype: np.dtype) -> Form:
    if callable(estimator):
        return Form(Own(_Program(estimator, n, dtype)))
    own = functional_of(index)
    # A gamma estimator takes its closed form from the index itself.
    shared = None if estimator in GAMMA_ESTIMATORS else shortcuts.SHARED_LINE.find(own)
    base, scale, offset = shared or Line(own)
    if estimator == "plug-in" and base.facts.is_u_statistic:
        line = shortcuts.PLUG_IN_LINE.find(base, n)
        if line is None:
            return Form(BuiltIn(base, unbiased=False), scale, offset)
        offset += scale * line.offset
        scale *= line.scale
    functional = shortcuts.for_size(estimating(base, estimator, index), n)
    return Form(BuiltIn(functional), scale, offset)


def distinct(rules: list[Rule]) -> tuple[list[Rule], list[int]]:
    """The different ones, and where each of the given ones is among them."""
    firsts = [
        next(j for j, b in enumerate(rules) if j == i or eqx.tree_equal(a, b))
        for i, a in enumerate(rules)
    ]
    kept = sorted(set(firsts))
    return [rules[j] for j in kept], [kept.index(j) for j in firsts]


def function_name(function: Callable[..., Any]) -> str:
    return str(
        getattr(
            getattr(function, "func", function), "__name__", type(function).__name__
        )
    ).strip("<>")


def function_values(function: Callable[..., Any], n: int) -> list[float]:
    """At a few fixed samples, by which a checkpoint knows it. It must not change with
    their scale."""
    name = function_name(function)
    logs = np.sort(np.arange(1, n + 1) ** 2 * 0.6180339887498949 % 1) - 1
    x = np.exp(np.outer([0.3, 1, 3, 10], logs))
    with host_scope():
        try:
            found = jax.vmap(with_own_arrays(function))(jnp.concatenate([x, 2 * x]))
            values, doubled = np.asarray(found, float).reshape(2, 4, -1)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"The estimator {name} must be a JAX function: "
                f"{str(error).splitlines()[0]}"
            ) from error
    if values.shape != (4, 1):
        raise InputError(
            f"The estimator {name} must give one number for a sample, not "
            f"{values.shape[1]}."
        )
    if not np.allclose(values, doubled, rtol=1e-6, atol=1e-9, equal_nan=True):
        raise InputError(
            f"The estimator {name} changes when its sample is doubled. A study "
            "rescales its samples, and an index does not depend on their scale: "
            "divide by the mean."
        )
    return np.nan_to_num(values[:, 0], posinf=0, neginf=0).tolist()
