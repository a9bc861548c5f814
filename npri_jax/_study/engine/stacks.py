"""An accelerator's engine, which draws and estimates in one program for every n.

It stores one number for each value, which is the step up to it from the value before.
The rest of the draw is fused with the estimate's sums. Each rule draws for itself, so
that the other rules cannot change its program, nor with that its digits.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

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


def _drawn(
    table: Float[Array, "degree piece"], stack: Stack, tiles: Tiles, width: int
) -> Float[Array, "rows block lanes"]:
    """The same samples as the plain engine's."""
    keys = jnp.moveaxis(stack.each(tiles.key), -1, 0)[..., None]
    numbers = stack.each(tiles.first)[..., None] + jnp.arange(width, dtype=np.uint32)
    uniforms = random.uniform(keys, stack.ranks, numbers, table.dtype)
    # Or XLA might make each random number again for every sum that it is a part of.
    spacings = lax.optimization_barrier(
        exponential_spacing(uniforms, stack.ranks, stack.n)
    )
    top = look_up(table, stack.total(spacings))
    return jnp.exp(look_up(table, stack.running_sums(spacings)) - stack.each(top))


def draw_and_evaluate(
    tiling: Tiling,
    shared: tuple[Float[Array, "degree piece"], Stack, OfStack],
    tiles: Tiles,
) -> Float[Array, "tiles width"]:
    table, stack, estimator = shared
    return estimator(stack, _drawn(table, stack, tiles, tiling.width))


def stack_rules(
    rules: Sequence[BuiltInRule | OwnRule], draws: GroupDraws
) -> list[OfStack] | None:
    """Those of one index, or None unless this engine serves them all."""
    fits = draws.have_tables and draws.sizes[0] <= thresholds.STACKED_SIZE
    if not fits or isinstance(draws.table(0, False), StepTable):
        return None
    converted = []
    for rule in rules:
        if not isinstance(rule, BuiltInRule):
            return None
        with host_scope():
            known = draws.known(rule.unbiased)
            found = shortcuts.STACKS.find(Target.ACCELERATOR, rule.functional, known)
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
        n = draws.sizes[0]
        stack = Stack(np.array(n, np.int32), *thresholds.stack_shape(n))
        room = stack.rows // ceiling_division(n, thresholds.STACK_BLOCK)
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
