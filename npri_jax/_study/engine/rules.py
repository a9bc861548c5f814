"""The rules that a study applies to its samples to get their estimates.

A rule is a built-in estimator of an index, or a user's function.
"""

from __future__ import annotations

import dataclasses
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.jobs import Line
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.options import GAMMA_ESTIMATORS
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.ranges import within_range
from npri_jax._indices.base import functional_of
from npri_jax._indices.estimators import estimating
from npri_jax._inference.estimates import (
    point_estimate,
    sorted_value,
)
from npri_jax._study.engine.samples import Samples, sample_of
from npri_jax._study.plan.functions import OwnFunction
from npri_jax._study.plan.plan import Cell, Plan
from npri_jax._study.plan.programs import Program


class Rule(Protocol):
    in_unit: ClassVar[bool]
    """Whether it takes its samples in the population's unit, and not scaled."""

    @property
    def length(self) -> int:
        """Of the samples that it is compiled for."""

    def __call__(self, samples: Samples) -> Float[Array, " width"]:
        """The estimate of each sample of one tile."""


class BuiltInRule(Tree):
    in_unit: ClassVar[bool] = False

    functional: Functional
    length: int = dataclasses.field(metadata=STATIC)
    unbiased: bool = dataclasses.field(default=True, metadata=STATIC)
    is_sorted: bool = dataclasses.field(default=True, metadata=STATIC)
    """Whether its samples are. Clustered ones are not, and that changes no estimate."""
    n: Integer[Array, ""] | None = None
    """Their size, if they are padded to `length`."""

    def __call__(self, samples: Samples) -> Float[Array, " width"]:
        sample = sample_of(samples.values.T, self.n, self.unbiased, self.is_sorted)
        # Sorted draws have no ties to level, which would cost a gradient a sort.
        value_of = sorted_value if self.is_sorted else point_estimate
        return within_range(self.functional, sample, value_of(self.functional, sample))

    def cost(self, n: int) -> int:
        """Roughly, the operations for one sample."""
        return self.functional.cost(n)


class OwnRule(Tree):
    in_unit: ClassVar[bool] = True

    program: Program = dataclasses.field(metadata=STATIC)
    length: int = dataclasses.field(metadata=STATIC)

    def __call__(self, samples: Samples) -> Float[Array, " width"]:
        unused_keys = np.zeros((2, samples.values.shape[1]), np.uint32)
        arguments = [unused_keys, samples.values]
        if self.program.takes_clusters:
            assert samples.clusters is not None
            arguments.append(samples.clusters)
        return self.program.over_columns(arguments)[0]

    def cost(self, n: int) -> int:
        return self.program.footprint.operations


class CellRule(NamedTuple):
    """A cell's estimates are `scale` × the rule's + `offset`, so that cells can share a
    rule."""

    rule: BuiltInRule | OwnRule
    scale: float = 1.0
    offset: float = 0.0


def cell_rule(plan: Plan, cell: Cell, n: int, target: Target) -> CellRule:
    """The cell's rule at this size, in a form that other cells may share."""
    index = plan.indices[cell.estimand]
    estimator = plan.estimators[cell.estimator]
    if isinstance(estimator, OwnFunction):
        return CellRule(OwnRule(estimator.program((n,)), n))
    own = functional_of(index)
    # A gamma estimator takes its closed form from the index itself.
    shared = (
        None
        if estimator in GAMMA_ESTIMATORS
        else shortcuts.SHARED_LINE.find(target, own)
    )
    base, scale, offset = shared or Line(own)
    unbiased = True
    if estimator == "plug-in" and base.facts.is_u_statistic:
        # For a pair kernel, the plug-in value is a line in the U-statistic.
        if line := shortcuts.PLUG_IN_LINE.find(target, base, n):
            offset += scale * line.offset
            scale *= line.scale
        else:
            unbiased = False
    functional = shortcuts.for_size(estimating(base, estimator, index), n)
    rule = BuiltInRule(functional, n, unbiased, is_sorted=plan.sampling is None)
    return CellRule(rule, scale, offset)
