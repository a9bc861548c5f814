"""The rules that a study applies to its samples to get their estimates.

A rule is a built-in estimator of an index, or a user's function. Both kinds have the
same three methods, which `BuiltInRule` describes.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Integer

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.jobs import Draws, Line, OfColumns
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.options import GAMMA_ESTIMATORS, Estimator
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.ranges import within_range
from npri_jax._core.samples.columns import Columns
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, functional_of
from npri_jax._indices.estimators import estimating
from npri_jax._inference.estimates import sorted_value
from npri_jax._study.plan.functions import OwnFunction
from npri_jax._study.plan.programs import Program

AnyEstimator: TypeAlias = Estimator | Callable[[jax.Array], Any] | None
"""None is each index's own."""


class BuiltInRule(Tree):
    functional: Functional
    unbiased: bool = dataclasses.field(default=True, metadata=STATIC)

    def __call__(
        self,
        x: Float[Array, "width n"],
        clusters: Integer[Array, "width n"] | None = None,
    ) -> Float[Array, " width"]:
        """The estimate of each sorted sample. Clusters change no estimate."""
        sample = Sample(x, unbiased=self.unbiased, is_sorted=True)
        estimates = sorted_value(self.functional, sample)
        return within_range(self.functional, sample, estimates)

    def cost(self, n: int) -> int:
        """Roughly, the operations for one sample."""
        return self.functional.cost(n)

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> OfColumns | None:
        """The rule as code for every n, if it has such code.

        `least` is the smallest ratio of two values that can be drawn.
        """
        draws = Draws(n, least, dtype, self.unbiased)
        return shortcuts.COLUMNS.find(Target.CPU, self.functional, draws)


class OwnRule(Tree):
    program: Program = dataclasses.field(metadata=STATIC)

    def __call__(
        self,
        x: Float[Array, "width n"],
        clusters: Integer[Array, "width n"] | None = None,
    ) -> Float[Array, " width"]:
        unused_keys = np.zeros((2, len(x)), np.uint32)
        arguments = [unused_keys, x.T]
        if self.program.takes_clusters:
            assert clusters is not None
            arguments.append(clusters.T)
        return self.program.over_columns(arguments)[0]

    def cost(self, n: int) -> int:
        return self.program.footprint.operations

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> None:
        return None


Rule: TypeAlias = BuiltInRule | OwnRule


class _OnColumns(Tree):
    """A rule that is compiled for its own n, on the draws of the code that serves every
    n."""

    rule: Rule
    n: int = dataclasses.field(metadata=STATIC)

    def __call__(self, columns: Columns) -> Float[Array, " width"]:
        return self.rule(columns.rows(0, self.n).T)


def on_columns(rule: Rule, n: int) -> Callable[[Columns], Array]:
    return Partial(_OnColumns.__call__, _OnColumns(rule, n))


class CellRule(NamedTuple):
    """A cell's estimates are `scale` × the rule's + `offset`, so that cells can share a
    rule."""

    rule: Rule
    scale: float = 1.0
    offset: float = 0.0


def cell_rule(
    index: Index, estimator: Estimator | OwnFunction | None, n: int, target: Target
) -> CellRule:
    """The rule for this index and estimator, in a form that other cells may share."""
    if isinstance(estimator, OwnFunction):
        return CellRule(OwnRule(estimator.program((n,))))
    own = functional_of(index)
    # A gamma estimator takes its closed form from the index itself.
    shared = (
        None
        if estimator in GAMMA_ESTIMATORS
        else shortcuts.SHARED_LINE.find(target, own)
    )
    base, scale, offset = shared or Line(own)
    if estimator == "plug-in" and base.facts.is_u_statistic:
        # For a pair kernel, the plug-in value is a line in the U-statistic.
        line = shortcuts.PLUG_IN_LINE.find(target, base, n)
        if line is None:
            return CellRule(BuiltInRule(base, unbiased=False), scale, offset)
        offset += scale * line.offset
        scale *= line.scale
    functional = shortcuts.for_size(estimating(base, estimator, index), n)
    return CellRule(BuiltInRule(functional), scale, offset)


def distinct(rules: list[Rule]) -> tuple[list[Rule], list[int]]:
    """The different rules, and where each of the given ones is among them."""
    kept: list[Rule] = []
    numbers = []
    for rule in rules:
        # They hold arrays, and so cannot be the keys of a dict.
        equal = (
            number for number, other in enumerate(kept) if eqx.tree_equal(rule, other)
        )
        number = next(equal, len(kept))
        if number == len(kept):
            kept.append(rule)
        numbers.append(number)
    return kept, numbers
