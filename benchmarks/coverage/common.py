"""What the tables share."""

from collections.abc import Iterable
from typing import Any

import numpy as np

import npri_jax as npri

GINI = npri.Gini()
SAMPLES = 4000
"""In each cell."""
LAWS = [
    "gamma:1",
    "gamma:3",
    "lognormal:0.5",
    "lognormal:1",
    "pareto:3",
    "pareto:1.5",
    "singh-maddala:2.8,1.7",
    "dagum:2.5,0.7",
]
"""The adaptive interval's constants were chosen on none of these."""
Row = dict[str, Any]


def covers(result: npri.ConfidenceInterval, truth: Any) -> float:
    return 100 * float(np.mean((result.low <= truth) & (truth <= result.high)))


def median_width(result: npri.ConfidenceInterval) -> float:
    return float(np.median(result.high - result.low))


def study(indices: Any, populations: Any, sizes: Any, **options: Any) -> list[Row]:
    options = {"n_replicates": SAMPLES, "key": 0} | options
    return npri.simulate(indices, populations, sizes, **options).rows()


def percent(row: Row, prefix: str, methods: Iterable[str]) -> Row:
    return {method: 100 * row[f"{prefix}_{method}"] for method in methods}
