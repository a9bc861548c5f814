"""Running the cells that share a population and a size, and so their draws."""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import numpy as np

from npri_jax._families.protocol import Functional
from npri_jax._indices import functional_of, study_form
from npri_jax._numerics import random
from npri_jax._numerics.backend import Array
from npri_jax._numerics.parameters import cast
from npri_jax._populations import Population, law_of
from npri_jax._schedule import Tiling
from npri_jax._study import blocks
from npri_jax._study.blocks import Tiles
from npri_jax._study.layout import Layout
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Totals
from npri_jax._verbs.intervals import interval_core, tail_probability


def _distinct(given: list[Functional]) -> tuple[list[Functional], list[int]]:
    """The different ones, and where each of the given ones is among them."""
    firsts = [next(j for j, b in enumerate(given) if j == i or eqx.tree_equal(a, b)) for i, a in enumerate(given)]
    kept = sorted(set(firsts))
    return [given[j] for j in kept], [kept.index(j) for j in firsts]


def _sampler(population: Any, dtype: np.dtype) -> tuple[Callable[..., Array], Array | None]:
    if isinstance(population, Population):
        return blocks.draw, law_of(population).table(dtype)
    return blocks.user_draw(population, dtype), None


def run_group(plan: Plan, layout: Layout, population: Any, n: int, truths: Array, totals: Totals) -> Iterator[Totals]:
    """The totals after each further round of replicates."""
    if totals.done == plan.n_replicates:
        return
    tiling = Tiling.suited_to(layout.platform, n, bool(plan.intervals))
    devices, wanted = len(layout.devices), range(totals.done, plan.n_replicates)
    key, (draw, table) = plan.key_for(random.Stream.STUDY, population, n), _sampler(population, plan.dtype)
    forms = [study_form(index) for index in plan.indices]
    bases, base_of = _distinct([base for base, _, _ in forms])
    lines = np.array([[scale, offset - truth] for (_, scale, offset), truth in zip(forms, truths, strict=True)])
    functionals = [functional_of(index) for index in plan.indices]
    bases, functionals, lines, truths = cast((bases, functionals, lines, truths), plan.dtype, np.asarray)
    cores = [interval_core(m, tail_probability(plan.confidence_level), plan.n_resamples) for m in plan.intervals]
    used = tiling.tiles_per_call(len(wanted), layout.workers, sum(base.cost(n) for base in bases))

    def launch(first: int) -> list[Array]:
        tiles = Tiles.covering(key, tiling, devices, used, first, wanted)
        x = layout.call(draw, tiling, table, tiles)
        estimates = [layout.call(blocks.evaluate, tiling, base, tiles, x) for base in bases]
        pieces = []
        for i, functional in enumerate(functionals):
            pieces.append(layout.call(blocks.sum_errors, tiling, lines[i], tiles, estimates[base_of[i]]))
            pieces += [layout.call(blocks.cover, (tiling, *core), (functional, truths[i]), tiles, x) for core in cores]
        return pieces

    firsts = range(wanted.start - wanted.start % tiling.width, wanted.stop, devices * used * tiling.width)
    for first, by_tile in zip(firsts, layout.rounds(launch, firsts, plan.scope), strict=True):
        # Tiles are added one by one, in order, so how they were grouped into rounds leaves no trace.
        sums = np.cumsum(np.concatenate([totals.sums.reshape(1, -1), by_tile]), axis=0)[-1]
        totals = Totals(min(first + firsts.step, wanted.stop), sums.reshape(totals.sums.shape))
        yield totals
