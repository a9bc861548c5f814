"""Running the cells that share a population and a size, and so their draws."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np

from npri_jax._indices.base import Index
from npri_jax._numerics import random
from npri_jax._numerics.arrays import even_share
from npri_jax._numerics.backend import Array
from npri_jax._numerics.parameters import cast
from npri_jax._populations import Population
from npri_jax._study import blocks
from npri_jax._study.blocks import Shape, Tiles
from npri_jax._study.layout import Layout
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Tally
from npri_jax._verbs.intervals import interval_task, tail_probability


def _distinct(indices: list[Index]) -> tuple[list[Index], list[int]]:
    """The different indices, and where each of the given ones is among them."""
    firsts = [
        next(j for j, other in enumerate(indices) if j == i or eqx.tree_equal(other, index))
        for i, index in enumerate(indices)
    ]
    kept = sorted(set(firsts))
    return [indices[j] for j in kept], [kept.index(j) for j in firsts]


def _sampler(population: Any, dtype: np.dtype) -> tuple[Callable[..., Array], Array | None]:
    if isinstance(population, Population):
        return blocks.draw, population._table(dtype)
    return blocks.user_draw(population, dtype), None


def _tiles_per_call(shape: Shape, replicates: int, workers: int, cost: int) -> int:
    """Calls are few and evenly shared, but short enough for progress and interrupts to be prompt."""
    return even_share(-(-replicates // shape.width), workers, max(1, min(shape.tiles, 2**28 // (cost * shape.width))))


def run_group(plan: Plan, layout: Layout, population: Any, n: int, truths: np.ndarray, tally: Tally) -> Iterator[Tally]:
    """The tally after each further round of replicates."""
    if tally.done == plan.n_replicates:
        return
    shape = Shape.suited_to(layout.platform, n, bool(plan.intervals))
    devices, wanted = len(layout.devices), range(tally.done, plan.n_replicates)
    key, (draw, table) = plan.key_for(random.Stream.STUDY, population, n), _sampler(population, plan.dtype)
    forms = [index._for_study() for index in plan.indices]
    bases, base_of = _distinct([form.base for form in forms])
    lines = np.array([[form.scale, form.offset - truth] for form, truth in zip(forms, truths, strict=True)])
    bases, indices, lines, truths = cast((bases, plan.indices, lines, truths), plan.dtype, np.asarray)
    tasks = {m: interval_task(m, tail_probability(plan.confidence_level), plan.n_resamples) for m in plan.intervals}
    used = _tiles_per_call(shape, len(wanted), layout.workers, sum(base._cost(n) for base in bases))

    def launch(first: int) -> list[Array]:
        tiles = Tiles.covering(key, shape, devices, used, first, wanted)
        x = layout.call(draw, shape, table, tiles)
        estimates = [layout.call(blocks.evaluate, shape, base, tiles, x) for base in bases]
        pieces = []
        for i, index in enumerate(indices):
            pieces.append(layout.call(blocks.tally, shape, lines[i], tiles, estimates[base_of[i]]))
            pieces += [
                layout.call(blocks.cover, (shape, *item), (index, truths[i]), tiles, x) for item in tasks.items()
            ]
        return pieces

    firsts = range(wanted.start - wanted.start % shape.width, wanted.stop, devices * used * shape.width)
    for first, by_tile in zip(firsts, layout.rounds(launch, firsts, plan.scope), strict=True):
        # Tiles are added one by one, in order, so how they were grouped into rounds leaves no trace.
        sums = np.cumsum(np.concatenate([tally.sums.reshape(1, -1), by_tile]), axis=0)[-1]
        tally = Tally(min(first + firsts.step, wanted.stop), sums.reshape(tally.sums.shape))
        yield tally
