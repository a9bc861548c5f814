"""An accelerator's engine, which draws and estimates in one program for every n.

For each value it stores only a running sum, and the place of that in the population's
table. The rest of the draw is fused with the estimate's sums. Each rule draws for
itself, so that the other rules cannot change its program, nor with that its digits.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Integer

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.accelerator import thresholds
from npri_jax._backends.jobs import OfStack
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.numerics import random
from npri_jax._base.rounding import ceiling_division
from npri_jax._base.target import Target
from npri_jax._core.samples.stack import Stack
from npri_jax._populations.table import StepTable, exponential_spacing, look_up
from npri_jax._study.engine.interface import Engine, Placer, Results, Runner
from npri_jax._study.engine.rules import BuiltInRule, OwnRule
from npri_jax._study.engine.samples import GroupDraws
from npri_jax._study.engine.tiles import Tiles, Tiling

_MARGIN = 1e6
"""It leaves room for a weight, a logarithm and a sum."""


def _drawn(
    table: Float[Array, "degree piece"], stack: Stack, tiles: Tiles, width: int
) -> list[Float[Array, "rows lanes"]]:
    """The same samples as the plain engine's, but over the population's mean."""
    by_row = tiles.key[stack.tile_of_row].T, tiles.first[stack.tile_of_row]
    # Or XLA would gather these again for each value.
    keys, firsts = lax.optimization_barrier(by_row)
    numbers = firsts[:, None] + jnp.arange(width, dtype=np.uint32)

    def spacings_at(ranks: Integer[Array, "rows 1"]) -> Float[Array, "rows lanes"]:
        uniforms = random.uniform(keys[..., None], ranks, numbers, table.dtype)
        return exponential_spacing(uniforms, ranks, stack.n)

    exponentials = stack.running_sums(map(spacings_at, stack.ranks))
    return [jnp.exp(look_up(table, at_place)) for at_place in exponentials]


def draw_and_evaluate(
    tiling: Tiling,
    shared: tuple[Float[Array, "degree piece"], Stack, OfStack],
    tiles: Tiles,
) -> Float[Array, "tiles width"]:
    table, stack, estimator = shared
    return estimator(stack, _drawn(table, stack, tiles, tiling.width))


def _stack_for(draws: GroupDraws) -> Stack:
    n = draws.sizes[0]
    return Stack.of(n, *thresholds.stack_shape(n), draws.plan.dtype)


def stack_rules(
    rules: Sequence[BuiltInRule | OwnRule], draws: GroupDraws
) -> list[OfStack] | None:
    """Those of one index, or None unless this engine serves them all."""
    fits = draws.have_tables and draws.sizes[0] <= thresholds.STACKED_SIZE
    if not fits or isinstance(draws.table(0, False), StepTable):
        return None
    stack = _stack_for(draws)
    converted = []
    for rule in rules:
        if not isinstance(rule, BuiltInRule):
            return None
        known = draws.known(rule.unbiased)
        # The samples are not scaled, so every draw must lie well within the floats.
        if known.least < _MARGIN * np.finfo(known.dtype).tiny:
            return None
        with host_scope():
            found = shortcuts.STACKS.find(
                Target.ACCELERATOR, rule.functional, known, stack
            )
        if found is None:
            return None
        converted.append(found)
    return converted


@dataclasses.dataclass
class StackEngine(Engine):
    tiling: Tiling
    table: Float[Array, "degree piece"]
    stack: Stack
    room: int
    """The tiles that the stack holds at this n."""
    rules: Sequence[OfStack]

    @classmethod
    def of(
        cls, tiling: Tiling, draws: GroupDraws, rules: Sequence[OfStack], place: Placer
    ) -> StackEngine:
        stack = _stack_for(draws)
        blocks = ceiling_division(draws.sizes[0], thresholds.STACK_BLOCK)
        room = len(stack.tile_of_row) // blocks
        table, stack, rules = place((draws.table(0, False), stack, rules))
        return cls(tiling, table, stack, room, rules)

    def tiles_per_round(self, replicates: int, workers: int, cost: int) -> int:
        """All that fit, since a call does the work of a full stack in any case."""
        return self.room

    def results(self, runner: Runner, tiles: Tiles) -> Results:
        estimates = [
            runner.call(
                draw_and_evaluate, self.tiling, (self.table, self.stack, rule), tiles
            )
            for rule in self.rules
        ]
        return Results(estimates, outcomes=[])
