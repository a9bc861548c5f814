"""What a study applies to each of its samples: a built-in estimator of an index, or a
user's function."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial

from npri_jax._estimators import estimating
from npri_jax._indices import Index, functional_of
from npri_jax._inference.estimates import sorted_value
from npri_jax._numerics.backend import STATIC, Array, Tree
from npri_jax._options import GAMMA_ESTIMATORS, Estimator
from npri_jax._protocol.functional import Functional
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample
from npri_jax._shortcuts import catalogue as shortcuts
from npri_jax._shortcuts.costs import cost_of
from npri_jax._shortcuts.jobs import Draws, Line, OfColumns
from npri_jax._study.functions import OwnFunction
from npri_jax._study.programs import Program

AnyEstimator: TypeAlias = Estimator | Callable[[jax.Array], Any] | None
"""None is each index's own."""


class BuiltIn(Tree):
    functional: Functional
    unbiased: bool = dataclasses.field(default=True, metadata=STATIC)

    def __call__(
        self, x: Array, budget: int | None, clusters: Array | None = None
    ) -> Array:
        """Of sorted samples along the last axis. Clusters change no estimate."""
        sample = Sample(x, unbiased=self.unbiased, is_sorted=True, budget=budget)
        return sorted_value(self.functional, sample)

    def cost(self, n: int) -> int:
        return cost_of(self.functional, n)

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> OfColumns | None:
        draws = Draws(n, least, dtype, self.unbiased)
        return shortcuts.COLUMNS.find(self.functional, draws)


class Own(Tree):
    program: Program = dataclasses.field(metadata=STATIC)

    def __call__(
        self, x: Array, budget: int | None, clusters: Array | None = None
    ) -> Array:
        unused_keys = np.zeros((2, len(x)), np.uint32)
        arguments = [unused_keys, x.T]
        if self.program.takes_clusters:
            assert clusters is not None
            arguments.append(clusters.T)
        return self.program.over_columns(arguments, budget)[0]

    def cost(self, n: int) -> int:
        return self.program.footprint.operations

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


def form_of(index: Index, estimator: Estimator | OwnFunction | None, n: int) -> Form:
    if isinstance(estimator, OwnFunction):
        return Form(Own(estimator.program((n,))))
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
