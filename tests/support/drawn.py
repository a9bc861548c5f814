"""The very samples and keys of one cell of a study, as NumPy arrays."""

from typing import NamedTuple

import jax
import numpy as np

from npri_jax._study.engine.samples import GroupDraws
from npri_jax._study.engine.tiles import Tiles
from npri_jax._study.plan.arguments import make_plan


class Replicates(NamedTuple):
    """Each has a row for each replicate. Clusters lie one after the other."""

    x: np.ndarray
    y: np.ndarray | None
    keys: np.ndarray


def replicates_of(index, population, n, count, key=0, **options):
    plan = make_plan(index, population, n, count, key, **options)
    (group,) = plan.groups
    draws = GroupDraws(plan, group)

    def drawn(side, tile):
        source = draws.source(side, in_unit=False)
        values = jax.jit(lambda key: source(key, tile.numbers(count)).values)(tile.key)
        return np.array(values.T, float)

    with plan.scope():
        tiles = Tiles.single(plan.key_of(group), 0, count)
        sides = [jax.tree.map(lambda a: a[0], tiles.for_side(side)) for side in (0, 1)]
        x, *y = map(drawn, range(len(group.sizes)), sides)
        keys = sides[0].replicate_keys(count)
    return Replicates(x, y[0] if y else None, np.asarray(keys).T)
