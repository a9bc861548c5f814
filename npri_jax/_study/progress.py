"""How far a study has got: all that its table, and a resumed run, need."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from npri_jax._study.plan import Plan
from npri_jax._study.truth import true_values


class Totals(NamedTuple):
    """Sums over the first `done` replicates of one group: a row for each index and
    estimator."""

    done: int
    sums: np.ndarray


@dataclasses.dataclass
class Progress:
    truths: np.ndarray
    """By population and index: the true value and its Monte Carlo error. The population
    of a second sample comes last."""
    totals: list[Totals]
    """By group. An entry is replaced whole, so an interrupt cannot leave it half
    updated."""

    @classmethod
    def fresh(cls, plan: Plan) -> "Progress":
        empty = Totals(0, np.zeros((len(plan.cells), plan.row_layout.width)))
        truths = [true_values(plan, p) for p in plan.all_populations]
        return cls(np.array(truths), [empty] * len(plan.groups))

    def to_json(self) -> dict[str, Any]:
        groups = [
            {
                "done": done,
                "sums": [
                    [v if np.isfinite(v) else None for v in row]
                    for row in sums.tolist()
                ],
            }
            for done, sums in self.totals
        ]
        return {"true_values": self.truths.tolist(), "groups": groups}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Progress":
        totals = [
            Totals(int(group["done"]), np.array(group["sums"], float))
            for group in data["groups"]
        ]
        return cls(np.array(data["true_values"], float), totals)

    @property
    def done(self) -> int:
        return sum(group.done for group in self.totals)
