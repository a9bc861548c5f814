"""A group's replicates, a round of calls at a time."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from npri_jax._numerics import random
from npri_jax._numerics.backend import Array
from npri_jax._run.devices import Layout
from npri_jax._run.thresholds import RANK_ROWS
from npri_jax._study.group import Group
from npri_jax._study.plan import Plan
from npri_jax._study.progress import Totals
from npri_jax._study.tiles import Tiles


def run_rounds(
    plan: Plan,
    layout: Layout,
    group: Group,
    key: Array,
    start: int,
    work: Callable[..., list[Array]],
) -> Iterator[tuple[int, np.ndarray]]:
    """For each round of the replicates from `start` on: where it ends, and
    `work(tiles, spare)` side by side."""
    devices = len(layout.devices)
    wanted = range(start, plan.n_replicates)
    tiling = group.tiling
    used = tiling.tiles_per_call(
        max(group.sizes), len(wanted), layout.workers, group.cost
    )
    scope = functools.partial(plan.scope, allow_float64=tiling.n is None)
    if tiling.n is None:
        layout.compile_side_by_side(group.idle_calls(layout.call), scope)

    def launch(first: int) -> list[Array]:
        tiles = Tiles.covering(key, tiling, devices, used, first, wanted)
        if tiling.n is not None:
            return work(tiles, [])
        shape = RANK_ROWS, tiling.width
        with layout.spare(shape, plan.dtype, len(group.sizes)) as spare:
            return work(tiles, spare)

    firsts = range(
        wanted.start - wanted.start % tiling.width,
        wanted.stop,
        devices * used * tiling.width,
    )
    for first, by_tile in zip(
        firsts, layout.rounds(launch, firsts, scope, used), strict=True
    ):
        yield min(first + firsts.step, wanted.stop), by_tile


def run_group(
    plan: Plan,
    layout: Layout,
    population: Any,
    n: int,
    truths: np.ndarray,
    totals: Totals,
) -> Iterator[Totals]:
    """The totals after each further round of replicates."""
    if totals.done == plan.n_replicates:
        return
    group = Group(plan, population, n, layout.platform, len(layout.devices))
    on_host = layout.sums_on_host
    key = plan.key_for(random.Stream.STUDY, population, n)
    cells = len(plan.cells)

    def sums(tiles: Tiles, spare: list[Array]) -> list[Array]:
        return group.launch(layout.call, truths, tiles, on_host, spare)

    for done, by_tile in run_rounds(plan, layout, group, key, totals.done, sums):
        # All the cells' errors come first, and then all their intervals and tests.
        parts = np.split(by_tile, [cells * plan.row_layout.error_width], axis=1)
        by_cell = np.concatenate(
            [part.reshape(len(part), cells, -1) for part in parts if part.size], axis=2
        )
        # Tiles are added one by one, in order, so how they were grouped into rounds
        # leaves no trace.
        totals = Totals(
            done, np.cumsum(np.concatenate([totals.sums[None], by_cell]), axis=0)[-1]
        )
        yield totals
