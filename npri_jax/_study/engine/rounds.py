"""A group's replicates, a round of calls at a time."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float, UInt

from npri_jax._backends.cpu.thresholds import RANK_ROWS
from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics import random
from npri_jax._study.engine.group import GroupSteps
from npri_jax._study.engine.progress import Totals
from npri_jax._study.engine.tiles import Tiles
from npri_jax._study.plan.plan import Plan, Sampler


def run_rounds(
    plan: Plan,
    layout: DeviceLayout,
    group: GroupSteps,
    key: UInt[Array, "2"],
    start: int,
    work: Callable[[Tiles, list[Array]], list[Array]],
) -> Iterator[tuple[int, Float[np.ndarray, "tiles _"]]]:
    """Run `work(tiles, spare)` on the replicates from `start` on, a round at a time.

    For each round, this gives the replicate at which it ends, and the work's results
    side by side.
    """
    devices = len(layout.devices)
    wanted = range(start, plan.n_replicates)
    tiling = group.tiling
    is_for_any_n = tiling.n is None
    tiles_per_device = tiling.tiles_per_call(
        max(group.sizes), len(wanted), layout.workers, group.cost
    )
    scope = functools.partial(plan.scope, allow_float64=is_for_any_n)
    if is_for_any_n:
        layout.compile_side_by_side(group.idle_calls(layout.call), scope)

    def launch(first: int) -> list[Float[Array, "tiles _"]]:
        tiles = Tiles.covering(key, tiling, devices, tiles_per_device, first, wanted)
        if not is_for_any_n:
            return work(tiles, [])
        shape = RANK_ROWS, tiling.width
        with layout.spare(shape, plan.dtype, group.buffers) as spare:
            return work(tiles, spare)

    # Tiles start at multiples of their width, so a resumed study has the same ones.
    first_tile_start = wanted.start - wanted.start % tiling.width
    per_round = devices * tiles_per_device * tiling.width
    firsts = range(first_tile_start, wanted.stop, per_round)
    results = layout.rounds(launch, firsts, scope, tiles_per_device)
    for first, by_tile in zip(firsts, results, strict=True):
        yield min(first + per_round, wanted.stop), by_tile


def _by_cell(
    plan: Plan, by_tile: Float[np.ndarray, "tiles _"]
) -> Float[np.ndarray, "tiles cell sums"]:
    """Sort the results of `GroupSteps.launch` into each cell's row of sums."""
    cells = len(plan.cells)
    # All the cells' errors come first, and then all their intervals and tests.
    parts = np.split(by_tile, [cells * plan.row_layout.error_width], axis=1)
    by_cell = [part.reshape(len(part), cells, -1) for part in parts if part.size]
    return np.concatenate(by_cell, axis=2)


def run_group(
    plan: Plan,
    layout: DeviceLayout,
    population: Sampler,
    n: int,
    truths: Float[np.ndarray, " index"],
    totals: Totals,
) -> Iterator[Totals]:
    """The totals after each further round of replicates."""
    if totals.done == plan.n_replicates:
        return
    group = GroupSteps(plan, population, n, layout.target, len(layout.devices))
    key = plan.key_for(random.Stream.STUDY, population, n)
    on_host = layout.sums_on_host

    def sums(
        tiles: Tiles, spare: list[Float[Array, "rows lanes"]]
    ) -> list[Float[Array, "tiles _"]]:
        return group.launch(layout.call, truths, tiles, on_host, spare)

    for done, by_tile in run_rounds(plan, layout, group, key, totals.done, sums):
        # `cumsum` adds the tiles one by one, in order, where `sum` would pair them. So
        # how they were grouped into rounds leaves no trace in the rounding.
        terms = np.concatenate([totals.sums[None], _by_cell(plan, by_tile)])
        totals = Totals(done, np.cumsum(terms, axis=0)[-1])
        yield totals
