"""The runs of equal ranks in a sample that is in their order."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer, Num

from npri_jax._base.arrays.last_axis import cumsum, pad_last, pick, running_maximum
from npri_jax._base.arrays.library import Array, known_all, namespace, stop_gradient
from npri_jax._core.samples.sample import Sample, running_masses


def _run_starts(
    differs: Bool[Array, "*batch steps"],
) -> Integer[Array, "*batch steps+1"]:
    """By position, where its run starts. `differs` compares each with the next."""
    xp = namespace(differs)
    places = xp.arange(1, differs.shape[-1] + 1, dtype=np.int32)
    return pad_last(running_maximum(xp.where(differs, places, 0)), 1, 0)


def run_ends(
    differs: Bool[Array, "*batch steps"],
) -> tuple[Integer[Array, "*batch steps+1"], Integer[Array, "*batch steps+1"]]:
    """By position, where its run starts and where it stops."""
    length = differs.shape[-1] + 1
    # A run stops where it would start if it were read backwards. One scan takes both.
    both_ways = namespace(differs).stack([differs, differs[..., ::-1]])
    starts, from_the_end = _run_starts(both_ways)
    return starts, length - from_the_end[..., ::-1]


def _at(
    values: Float[Array, "... _"], places: Integer[Array, "... length"]
) -> Float[Array, "... length"]:
    # Resamples share one vector of places, and plain indexing is then quicker.
    return values[..., places] if places.ndim == 1 else pick(values, places)


class Ties(NamedTuple):
    """By position, where its run starts and where it stops.

    Both are None where each position is known to be a run of its own. Absent positions
    come last and have no mass, so it does not matter which run they join.
    """

    start: Integer[Array, "*batch length"] | None = None
    stop: Integer[Array, "*batch length"] | None = None

    @classmethod
    def of(cls, ranks: Num[Array, "*batch length"]) -> "Ties":
        ranks = stop_gradient(ranks)
        differs = ranks[..., 1:] != ranks[..., :-1]
        if known_all(differs):
            return cls()
        return cls(*run_ends(differs))

    def around(
        self, places: Integer[Array, "... points"]
    ) -> tuple[Integer[Array, "... points"], Integer[Array, "... points"]]:
        """Where the runs that hold these positions start and stop."""
        if self.start is None or self.stop is None:
            return places, places + 1
        return pick(self.start, places), pick(self.stop, places)

    def _across(
        self, running: Float[Array, "... steps"]
    ) -> Float[Array, "... steps-1"]:
        """From running sums that start at zero: those below, less those above."""
        whole = running[..., -1:]
        if self.start is None or self.stop is None:
            across = running[..., 1:] - whole
            across += running[..., :-1]  # in place, as fresh memory costs more
            return across
        return _at(running, self.start) + (_at(running, self.stop) - whole)

    def below_less_above(
        self, values: Float[Array, "*#batch length"]
    ) -> Float[Array, "*#batch length"]:
        """By position, the values' total over lower ranks, less that over higher."""
        return self._across(pad_last(cumsum(values), 1, 0))

    def scores(self, sample: Sample) -> Float[Array, "*#batch length"]:
        """By position, the mass of the lower ranks, less that of the higher."""
        return self._across(running_masses(sample))
