"""How far a study has got: all that its table, and a resumed run, need."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from npri_jax._study.plan.plan import Plan
from npri_jax._study.plan.truth import true_values


class Totals(NamedTuple):
    """Sums over the first `done` replicates of one group: a row for each index and
    estimator."""

    done: int
    sums: Float[np.ndarray, "cell sums"]


@dataclasses.dataclass
class Progress:
    truths: Float[np.ndarray, "population index 2"]
    """By population and index: the true value and its Monte Carlo error. The
    populations of a second sample come last."""
    totals: list[Totals]
    """By group. An entry is replaced whole, so an interrupt cannot leave it half
    updated."""

    @classmethod
    def fresh(cls, plan: Plan) -> "Progress":
        empty = Totals(0, np.zeros((len(plan.cells), plan.row_layout.width)))
        truths = [true_values(plan, p) for p in plan.all_populations]
        return cls(np.array(truths), [empty] * len(plan.groups))

    def to_json(self) -> dict[str, Any]:
        def as_json(row: list[float]) -> list[float | None]:
            # JSON has no NaN or infinity. NumPy reads None back as NaN.
            return [value if np.isfinite(value) else None for value in row]

        groups = [
            {"done": done, "sums": list(map(as_json, sums.tolist()))}
            for done, sums in self.totals
        ]
        truths = [list(map(as_json, own)) for own in self.truths.tolist()]
        return {"true_values": truths, "groups": groups}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Progress":
        totals = [
            Totals(int(group["done"]), np.array(group["sums"], float))
            for group in data["groups"]
        ]
        return cls(np.array(data["true_values"], float), totals)

    @property
    def known_truths(self) -> Float[np.ndarray, "population index"]:
        """NaN where the true value is not known."""
        return np.where(np.isnan(self.truths[..., 1]), np.nan, self.truths[..., 0])

    @property
    def done(self) -> int:
        return sum(group.done for group in self.totals)
