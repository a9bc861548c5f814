"""What the driver asks of an engine: from a key and some replicates, their results.

An engine works through *steps*, each of which is compiled apart. So compiled code is
used again across grids, and a cell's arithmetic cannot depend on what else is in the
grid. A step is called as `step(static, shared, tiles, *arrays)`. The first argument is
fixed at compilation, every device gets all of the second, and the rest have a row for
each tile. Within a tile each replicate is a column, so XLA vectorizes across them.
"""

from __future__ import annotations

import abc
import contextlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float, PyTree, Shaped

from npri_jax._base.arrays.library import Array
from npri_jax._study.engine.procedures import Procedure
from npri_jax._study.engine.rules import Rule
from npri_jax._study.engine.tiles import Tiles, Tiling
from npri_jax._study.engine.verbs import ByVerb

Placer: TypeAlias = Callable[[PyTree], PyTree]
"""Puts the data of some steps where they will run, so that no round sends it again."""


class Runner(Protocol):
    """Runs steps, as a `DeviceLayout` does."""

    def call(
        self,
        step: Callable[..., Any],
        static: Hashable,
        shared: PyTree,
        *by_tile: PyTree,
    ) -> Any: ...

    def spare(
        self, shape: tuple[int, ...], dtype: np.dtype, count: int
    ) -> contextlib.AbstractContextManager[list[Shaped[Array, "..."]]]: ...


class InTrace:
    """Runs each step as a part of the program that the caller is tracing."""

    def call(
        self,
        step: Callable[..., Any],
        static: Hashable,
        shared: PyTree,
        *by_tile: PyTree,
    ) -> Any:
        return step(static, shared, *by_tile)

    def spare(
        self, shape: tuple[int, ...], dtype: np.dtype, count: int
    ) -> contextlib.AbstractContextManager[list[Shaped[Array, "..."]]]:
        return contextlib.nullcontext([])


class Results(NamedTuple):
    estimates: list[Float[Array, "tiles width"]]
    """By rule."""
    outcomes: list[Float[Array, "tiles _ width"]]
    """By procedure: the limits of an interval, or the p-values of a test."""


class Engine(abc.ABC):
    """Draws a group's samples, and applies some rules and procedures to them."""

    needs_float64: ClassVar[bool] = False
    """Whether it does even in a study of float32."""
    tiling: Tiling

    @abc.abstractmethod
    def results(self, runner: Runner, tiles: Tiles) -> Results:
        """Those of the replicates in these tiles."""

    def tiles_per_round(self, replicates: int, workers: int, cost: int) -> int:
        """Those that each device takes at once, if a replicate has this cost."""
        return self.tiling.shared_out(replicates, workers, cost)

    def idle_calls(self, runner: Runner) -> dict[Hashable, Callable[[], Array]]:
        """Calls on no replicates, which only compile steps, and may do so side by side.

        Two calls with the same key would compile the same code.
        """
        return {}


Form: TypeAlias = tuple[int, bool]
"""Of a sample: its side, and whether it is in the population's unit."""


def wanted_forms(
    rules: Sequence[Rule], procedures: Sequence[Procedure | ByVerb]
) -> dict[Form, int]:
    """The forms that these take, each with the greatest length that any asks for."""
    asked = [((0, rule.in_unit), rule.length) for rule in rules]
    for procedure in procedures:
        sides = enumerate(procedure.lengths)
        asked += [((side, procedure.in_unit), length) for side, length in sides]
    # In this order, a form's greatest length comes last, and so stays.
    return dict(sorted(asked))
