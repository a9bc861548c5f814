"""Nominal 95% intervals and 5% tests, over 2,000 samples or more."""

import math

import numpy as np
import pytest

import npri_jax as npri
from benchmarks import coverage
from npri_jax._study.plan.forms import parse_population

pytestmark = pytest.mark.heavy
GRID = ["gini", "scv"], ["gamma:1", "gamma:3"]

FEWER = {"n_resamples": 399}
"""For the costliest cases. It still puts 2.5% of the ranks exactly in each tail."""


def test_the_exact_interval_covers_at_its_level():
    for row in npri.simulate(
        *GRID, [5, 10, 34], n_replicates=4000, key=0, intervals="gamma-exact"
    ).rows():
        assert abs(row["coverage_gamma-exact"] - 0.95) < 3.5 * math.sqrt(
            0.95 * 0.05 / 4000
        ), row


def test_the_default_interval_covers():
    for row in npri.simulate(
        *GRID, [20, 34], n_replicates=4000, key=0, intervals="studentized"
    ).rows():
        assert 0.935 <= row["coverage_studentized"] <= 0.97, row


def test_a_studys_coverage_is_that_of_separate_calls():
    row = npri.simulate(
        "gini", "gamma:3", 10, n_replicates=4000, key=0, intervals="percentile"
    ).rows()[0]
    x = np.random.default_rng(0).gamma(3, size=(4000, 10))
    result = npri.confidence_interval(npri.Gini(), x, method="percentile")
    covered = (result.low <= 0.3125) & (result.high >= 0.3125)
    widths = result.high - result.low
    assert (
        abs(row["coverage_percentile"] - covered.mean())
        < 4 * math.sqrt(2) * row["coverage_percentile_mcse"]
    )
    assert (
        abs(row["width_percentile"] - widths.mean())
        < 4 * math.sqrt(2 / 4000) * widths.std()
    )
    assert row["coverage_percentile"] < 0.87  # the paper's interval covers too rarely


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in coverage.DESIGNS
        if "correlated" not in name and "(1)" not in name
    ],
)
def test_the_default_is_safe_on_hard_samples(name):
    least, most = (93, 98) if "clusters" in name else (90, 100)
    assert least <= coverage.design_row(name, **FEWER)["default"] <= most


def test_the_default_is_safe_with_few_clusters():
    """Up to five clusters it gives way to the jackknife, and from six it does not."""
    for row in coverage.cluster_rows(
        [3, 5, 6, 30], 0, intervals="studentized", **FEWER
    ):
        assert 0.93 <= row["coverage_studentized"] <= 0.98, row


def test_the_default_is_safe_where_most_values_are_zero():
    (row,) = coverage.zeros()
    assert row["studentized"] >= 90


@pytest.mark.parametrize("index", [npri.Gini(), npri.Theil(), npri.Palma()], ids=str)
def test_domain_intervals_cover(index):
    (found,) = coverage.domain_row(index, 0.2).values()
    assert 93 <= found <= 97


def test_the_bootstrap_compares_unequal_samples_better():
    row = coverage.comparison_row("pareto:3", "pareto:3", (20, 500), **FEWER)
    assert (
        abs(row["studentized"] - 5)
        < 4 * 100 * math.sqrt(0.05 * 0.95 / coverage.REPLICATES)
        < row["jackknife"] - 5
    )


@pytest.mark.parametrize("n", [34, 200])
@pytest.mark.parametrize("population", coverage.TAILS)
def test_the_pareto_tail_covers_at_a_fair_width(population, n):
    # By separate calls, since a study keeps mean widths and this is about the medians.
    law = parse_population(population)
    x = law.sample(1, (coverage.SAMPLES, n))
    plain, tail = (
        npri.confidence_interval(npri.Gini(), x, method=method, n_resamples=999)
        for method in ("studentized", "pareto-tail")
    )
    assert coverage.covers(tail, npri.population_value(npri.Gini(), law)) >= 93
    assert np.median(tail.high - tail.low) <= 2.2 * np.median(plain.high - plain.low)
