"""The plain engine. It serves every study on every target, and can be differentiated.

It draws each form of a sample once, and hands that to each rule and procedure in turn.
Its steps are compiled for the length of their samples.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from npri_jax._base.arrays.library import Array
from npri_jax._study.engine.interface import Engine, Form, Results, Runner
from npri_jax._study.engine.procedures import Procedure, no_results
from npri_jax._study.engine.rules import Rule
from npri_jax._study.engine.samples import Samples, Source
from npri_jax._study.engine.tiles import Tiles, Tiling, over_tiles


def draw(tiling: Tiling, source: Source, tiles: Tiles) -> Samples:
    shape = tiling.tiles, source.length, tiling.width
    clusters = lax.empty(shape, np.int32) if source.has_clusters else None
    empty = Samples(lax.empty(shape, source.dtype), clusters)
    return over_tiles(
        lambda tile: source(tile.key, tile.numbers(tiling.width)), empty, tiles
    )


def evaluate(
    tiling: Tiling, rule: Rule, tiles: Tiles, samples: Samples
) -> Float[Array, "tiles width"]:
    """Each replicate's estimate."""
    zeros = jnp.zeros((tiling.tiles, tiling.width), samples.values.dtype)
    return over_tiles(
        lambda _, own: rule(own.first(rule.length)), zeros, tiles, samples
    )


def apply_procedure(
    tiling: Tiling, procedure: Procedure, tiles: Tiles, *samples: Samples
) -> Float[Array, "tiles results width"]:
    """Each replicate's limits of an interval, or p-value of a test."""

    def of_tile(tile: Tiles, *own: Samples) -> Float[Array, "outcomes lanes"]:
        fitted = list(map(Samples.first, own, procedure.lengths))
        return procedure(tile.replicate_keys(tiling.width), fitted)

    zeros = no_results(procedure, tiling, samples[0].values.dtype)
    return over_tiles(of_tile, zeros, tiles, *samples)


@dataclasses.dataclass
class PlainEngine(Engine):
    tiling: Tiling
    sources: Mapping[Form, Source]
    rules: Sequence[Rule]
    procedures: Sequence[Procedure] = ()

    def samples(self, runner: Runner, tiles: Tiles) -> dict[Form, Samples]:
        return {
            (side, in_unit): runner.call(
                draw, self.tiling, source, tiles.for_side(side)
            )
            for (side, in_unit), source in self.sources.items()
        }

    def results(self, runner: Runner, tiles: Tiles) -> Results:
        samples = self.samples(runner, tiles)
        estimates = [
            runner.call(evaluate, self.tiling, rule, tiles, samples[0, rule.in_unit])
            for rule in self.rules
        ]
        outcomes = []
        for procedure in self.procedures:
            sides = range(len(procedure.lengths))
            given = [samples[side, procedure.in_unit] for side in sides]
            outcomes.append(
                runner.call(apply_procedure, self.tiling, procedure, tiles, *given)
            )
        return Results(estimates, outcomes)
