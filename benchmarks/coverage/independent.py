"""Intervals from independent observations."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import npri_jax as npri
from benchmarks.coverage.common import (
    GINI,
    LAWS,
    SAMPLES,
    Row,
    covers,
    median_width,
    percent,
    study,
)
from npri_jax._study.plan.forms import parse_population

INDICES = {"Gini": GINI, "Theil": npri.Theil(), "top tenth": npri.Share(0.9, 1)}
METHODS = [
    "pareto-tail",
    "studentized",
    "jackknife",
    "delta",
    "bca",
    "basic",
    "percentile",
    "parametric",
    "gamma-exact",
]


def default_row(population: str, n: int, samples: int = SAMPLES) -> Row:
    """By separate calls, since a study keeps mean widths and these are medians."""
    law = parse_population(population)
    x = law.sample(1, (samples, n))
    row: Row = {"population": f"`{population}`", "n": n}
    for name, index in INDICES.items():
        found = npri.confidence_interval(index, x)
        row[name] = covers(found, npri.population_value(index, law))
        row[f"{name}, width"] = f"{median_width(found):.3f}"
    return row


def default() -> Iterator[Row]:
    return (default_row(law, n) for law in LAWS for n in (10, 34, 200, 6000))


def width_ratio(
    index: npri.Index, population: str, n: int, method: str = "adaptive"
) -> float:
    """The median width over that of the studentized interval."""
    x = parse_population(population).sample(1, (SAMPLES // 2, n))
    found = npri.confidence_interval(index, x, method=method, n_resamples=999)
    plain = npri.confidence_interval(index, x, method="studentized", n_resamples=999)
    return median_width(found) / median_width(plain)


def widths() -> Iterator[Row]:
    for population in LAWS:
        yield {"population": f"`{population}`"} | {
            f"{name}, {n}": f"{width_ratio(index, population, n):.2f}"
            for name, index in INDICES.items()
            for n in (34, 200)
        }


def other_indices() -> Iterator[Row]:
    for index in [
        "mld",
        "atkinson:0.5",
        "atkinson:2",
        "palma",
        "hoover",
        "scv",
        "zenga",
    ]:
        rows = study(
            index,
            ["gamma:3", "lognormal:1", "pareto:3"],
            [34, 200],
            intervals="adaptive",
        )
        yield {"index": f"`{index}`"} | {
            f"`{row['population']}`, {row['n']}": 100 * row["coverage_adaptive"]
            for row in rows
        }


def methods() -> Iterator[Row]:
    populations = ["gamma:3", "lognormal:1", "pareto:3", "pareto:1.5"]
    for row in study(GINI, populations, [10, 34, 200], intervals=METHODS):
        cell = {"population": f"`{row['population']}`", "n": row["n"]}
        yield cell | percent(row, "coverage", METHODS)


class MostlyZeros:
    """Gamma(2) values, each of which is zero instead with a chance of 97%."""

    name = "mostly zeros"

    def sample(self, key: Any, shape: tuple[int, ...]) -> Any:
        kept, first, second = jax.random.uniform(key, (3, *shape))
        return -jnp.log((1 - first) * (1 - second)) * (kept < 0.03)

    def population_value(self, index: npri.Index) -> float:
        return 0.97 + 0.03 * 0.375


def zeros() -> Iterator[Row]:
    """Samples of nothing but zeros have no estimate, and are left out."""
    general = ["adaptive", "studentized", "jackknife", "delta"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no finite result")
        (row,) = study(GINI, MostlyZeros(), 100, intervals=general)
    yield {"samples": row["replicates"]} | percent(row, "coverage", general)


def hidden_rich() -> Iterator[Row]:
    """Lognormal(0.5) incomes, of which 3 in 1,000 are 30 times the median instead."""
    incomes = stats.lognorm(0.5).ppf((np.arange(10_000) + 0.5) / 10_000)
    incomes[-30:] = 30
    both = ["adaptive", "studentized"]
    law = npri.Empirical(incomes)
    for row in study(GINI, law, [34, 200, 1000], intervals=both):
        yield {"n": row["n"]} | percent(row, "coverage", both)
