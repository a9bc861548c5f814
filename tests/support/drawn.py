"""The very samples and keys of one cell of a study, as NumPy arrays."""

from typing import NamedTuple

import jax
import numpy as np

from npri_jax._base.numerics import random
from npri_jax._base.target import Target
from npri_jax._study.engine.group import GroupSteps
from npri_jax._study.engine.tiles import Tiles
from npri_jax._study.plan.arguments import make_plan


class Replicates(NamedTuple):
    """Each has a row for each replicate. Clusters lie one after the other."""

    x: np.ndarray
    y: np.ndarray | None
    keys: np.ndarray


def replicates_of(index, population, n, count, **options):
    plan = make_plan(index, population, n, count, 0, **options)
    (population,) = plan.populations
    # An accelerator takes all the replicates in one tile.
    group = GroupSteps(plan, population, n, Target.ACCELERATOR, 1)
    assert group.tiling.width == count
    key = plan.key_for(random.Stream.STUDY, population, n)
    tiles = Tiles.covering(key, group.tiling, 1, 1, 0, range(count))

    def call(step, static, *arguments):
        return jax.jit(step, static_argnums=0)(static, *arguments)

    with plan.scope():
        source = group.samples(call, tiles, [])
        samples = [source(side, False) for side in range(len(group.sizes))]
        keys = jax.tree.map(lambda a: a[0], tiles).replicate_keys(count)
    x, *y = (np.array(one.for_design[0].T, float) for one in samples)
    return Replicates(x, y[0] if y else None, np.asarray(keys).T)
