"""The driver, which takes any engine through a group's replicates.

In a *round*, each device takes some tiles. The host waits for the results of a
*stretch*, which is one round on a CPU. An accelerator keeps its sums through several.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float, UInt

from npri_jax._backends.accelerator.thresholds import STUDY_ROUNDS
from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._backends.runner.tiles import Tile, in_a_loop
from npri_jax._base.arrays.library import Array
from npri_jax._base.target import Target
from npri_jax._study.engine import sums
from npri_jax._study.engine.interface import Engine, InTrace, Runner
from npri_jax._study.engine.parts import Part, parts_of
from npri_jax._study.engine.progress import Totals
from npri_jax._study.engine.sums import Summation
from npri_jax._study.engine.tiles import Tiles
from npri_jax._study.plan.plan import Group, Plan

_LEG_OPERATIONS = 2**30
"""For each worker. The parts of a group take turns of about this much work."""

_OfStretch: TypeAlias = Callable[[Iterable[Tiles]], list[Array]]
"""From the tiles of each round to arrays that the host is to fetch."""


def _stretches(
    plan: Plan,
    layout: DeviceLayout,
    part: Part,
    key: UInt[Array, "2"],
    wanted: range,
    work: _OfStretch,
    keeps_sums: bool = False,
) -> Iterator[tuple[int, Float[np.ndarray, "rows _"]]]:
    """For each stretch: the replicate at which it ends, and its arrays side by side.

    Those have a row for each tile or, if the work `keeps_sums`, for each device.
    """
    engine = part.engine
    tiling = engine.tiling
    devices = len(layout.devices)
    used = engine.tiles_per_round(len(wanted), layout.workers, part.cost)
    per_round = devices * used * tiling.width
    per_stretch = per_round * (STUDY_ROUNDS if keeps_sums else 1)
    scope = functools.partial(plan.scope, allow_float64=engine.needs_float64)
    layout.compile_side_by_side(engine.idle_calls(layout), scope)

    def launch(start: int) -> list[Array]:
        firsts = range(start, min(start + per_stretch, wanted.stop), per_round)
        covering = functools.partial(Tiles.covering, key, tiling, devices, used)
        return work(covering(first, wanted) for first in firsts)

    # Tiles start at multiples of their width, so a resumed study has the same ones.
    starts = range(wanted.start - wanted.start % tiling.width, wanted.stop, per_stretch)
    fetched = layout.rounds(launch, starts, scope, 1 if keeps_sums else used)
    for start, rows in zip(starts, fetched, strict=True):
        yield min(start + per_stretch, wanted.stop), rows


def _sums_by_tile(
    layout: DeviceLayout,
    engine: Engine,
    calls: list[Summation],
    rounds: Iterable[Tiles],
) -> list[Array]:
    (tiles,) = rounds
    results = engine.results(layout, tiles)

    def summed(call: Summation) -> Array:
        arguments = call.static, call.shared, tiles
        if layout.sums_on_host:
            return call.step(*arguments, *map(np.asarray, call.arrays(results)))
        return layout.call(call.step, *arguments, *call.arrays(results))

    return list(map(summed, calls))


def running_sums(
    runner: Runner,
    engine: Engine,
    calls: list[Summation],
    running: list[Float[Array, "devices _"]],
    rounds: Iterable[Tiles],
) -> list[Array]:
    """Each device's sums after these rounds. No result leaves it on the way."""
    for tiles in rounds:
        results = engine.results(runner, tiles)
        with jax.enable_x64(True):  # for the sums, also in a study of float32
            running = [
                runner.call(
                    sums.add_to_running,
                    (call.step, call.static),
                    call.shared,
                    tiles,
                    so_far,
                    *call.arrays(results),
                )
                for call, so_far in zip(calls, running, strict=True)
            ]
    return running


def _run_part(
    plan: Plan,
    layout: DeviceLayout,
    part: Part,
    key: UInt[Array, "2"],
    truths: Float[np.ndarray, " index"],
    wanted: range,
    so_far: Float[np.ndarray, "cell sums"],
) -> Iterator[Totals]:
    """The totals after each stretch, in which only this part's cells have moved on."""
    calls = [
        call._replace(shared=layout.placed(call.shared))
        for call in sums.summations(plan, part, truths)
    ]
    keeps_sums = layout.target is Target.ACCELERATOR
    work: _OfStretch = functools.partial(_sums_by_tile, layout, part.engine, calls)
    if keeps_sums:
        shapes = [(len(layout.devices), call.width) for call in calls]
        zeros: list[Array] = layout.placed(list(map(np.zeros, shapes)))
        work = functools.partial(running_sums, layout, part.engine, calls, zeros)

    own = [cell.number for cell in part.cells]
    for done, rows in _stretches(plan, layout, part, key, wanted, work, keeps_sums):
        terms = np.concatenate([so_far[None, own], sums.by_cell(plan, len(own), rows)])
        so_far = so_far.copy()
        # `cumsum` adds the tiles one by one, in order, where `sum` would pair them. So
        # how they were grouped into rounds leaves no trace in the rounding.
        so_far[own] = np.cumsum(terms, axis=0)[-1]
        yield Totals(done, so_far)


def _leg_length(plan: Plan, layout: DeviceLayout, parts: list[Part]) -> int:
    """The replicates of a turn. It cuts nothing that a part would sum as one."""

    def summed_as_one(part: Part) -> int:
        width = part.engine.tiling.width
        if layout.target is Target.CPU:
            return width
        used = part.engine.tiles_per_round(plan.n_replicates, layout.workers, part.cost)
        return STUDY_ROUNDS * len(layout.devices) * used * width

    unit = math.lcm(*map(summed_as_one, parts))
    cost = sum(part.cost for part in parts)
    return unit * max(1, layout.workers * _LEG_OPERATIONS // (cost * unit))


def _parts(plan: Plan, layout: DeviceLayout, group: Group) -> list[Part]:
    return parts_of(plan, group, layout.target, len(layout.devices), layout.placed)


def run_group(
    plan: Plan,
    layout: DeviceLayout,
    group: Group,
    truths: Float[np.ndarray, " index"],
    totals: Totals,
) -> Iterator[Totals]:
    """The totals from time to time, until they hold all the plan's replicates."""
    if totals.done == plan.n_replicates:
        return
    parts = _parts(plan, layout, group)
    key = plan.key_of(group)

    def run(part: Part, wanted: range) -> Iterator[Totals]:
        return _run_part(plan, layout, part, key, truths, wanted, totals.sums)

    if len(parts) == 1:
        yield from run(parts[0], range(totals.done, plan.n_replicates))
        return
    # Totals hold the same replicates for all their cells. So the parts take turns.
    leg = _leg_length(plan, layout, parts)
    while totals.done < plan.n_replicates:
        end_of_leg = (totals.done // leg + 1) * leg
        wanted = range(totals.done, min(end_of_leg, plan.n_replicates))
        for part in parts:
            *_, totals = run(part, wanted)
        yield totals


def all_estimates(
    plan: Plan, layout: DeviceLayout, key: UInt[Array, "2"]
) -> Float[np.ndarray, " replicates"]:
    """Those of a plan that has one cell, with the draws of this key."""
    (group,) = plan.groups
    (part,) = _parts(plan, layout, group)
    (cell,) = part.cells

    def work(rounds: Iterable[Tiles]) -> list[Array]:
        (tiles,) = rounds
        return part.engine.results(layout, tiles).estimates

    estimates = np.empty(plan.n_replicates)
    start = 0
    wanted = range(plan.n_replicates)
    for stop, by_tile in _stretches(plan, layout, part, key, wanted, work):
        estimates[start:stop] = by_tile.ravel()[: stop - start]
        start = stop
    if (cell.scale, cell.offset) == (1, 0):
        return estimates
    return cell.scale * estimates + cell.offset


def traced_estimates(
    engine: Engine, key: UInt[Array, "2"], count: int
) -> Float[Array, " count"]:
    """The same in the caller's trace, for an engine of one rule and of single tiles."""
    width = engine.tiling.width

    def of_tile(tile: Tile) -> Float[Array, " width"]:
        tiles = Tiles.single(key, tile.start, width)
        (estimates,) = engine.results(InTrace(), tiles).estimates
        return estimates[0]

    return in_a_loop(of_tile, count, width)
