"""Nominal 95% intervals and 5% tests, over 2,000 samples or more."""

import math

import numpy as np
import pytest

import npri_jax as npri
from benchmarks.coverage import comparisons, designs, independent, rounded
from benchmarks.coverage.common import LAWS, SAMPLES, covers, median_width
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


def test_the_studentized_interval_covers():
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


@pytest.mark.parametrize("n", [34, 200, 6000])
@pytest.mark.parametrize("population", LAWS)
def test_the_default_covers_under_any_tail(population, n):
    row = independent.default_row(population, n, 2000 if n > 200 else SAMPLES)
    assert (93 if n == 34 else 94) <= row["Gini"] <= 98.5
    assert min(row["Theil"], row["top tenth"]) >= 92


@pytest.mark.parametrize(("n", "most"), [(34, 1.3), (200, 1.1)])
def test_the_default_is_not_much_wider_under_a_light_tail(n, most):
    assert independent.width_ratio(npri.Gini(), "gamma:3", n) <= most


def test_the_default_covers_clusters_with_a_heavy_tail():
    both = ["adaptive", "jackknife"]
    (row,) = designs.cluster_rows("pareto:2", [30], 0.3, intervals=both)
    assert row["coverage_jackknife"] < 0.92 <= row["coverage_adaptive"]


@pytest.mark.parametrize(
    "name", [name for name in designs.DESIGNS if "correlated" not in name]
)
def test_the_default_covers_under_designs(name):
    assert 92 <= designs.design_row(name, ["adaptive"])["adaptive"] <= 98


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in designs.DESIGNS
        if "correlated" not in name and "(1)" not in name
    ],
)
def test_the_bootstrap_is_safe_on_hard_samples(name):
    least, most = (93, 98) if "clusters" in name else (90, 100)
    row = designs.design_row(name, ["studentized"], 2000, **FEWER)
    assert least <= row["studentized"] <= most


def test_the_bootstrap_is_safe_with_few_clusters():
    """Up to five clusters it gives way to the jackknife, and from six it does not."""
    for row in designs.cluster_rows(
        "gamma:3", [3, 5, 6, 30], 0, intervals="studentized", **FEWER
    ):
        assert 0.93 <= row["coverage_studentized"] <= 0.98, row


def test_intervals_are_safe_where_most_values_are_zero():
    (row,) = independent.zeros()
    assert min(row["adaptive"], row["studentized"]) >= 90


@pytest.mark.parametrize("index", [npri.Gini(), npri.Theil(), npri.Palma()], ids=str)
def test_domain_intervals_cover(index):
    assert 93 <= designs.domain_coverage(index, 0.2, "jackknife", 2000) <= 97


@pytest.mark.parametrize("n", [1000, 5000])
@pytest.mark.parametrize("steps", [(1000,), (500, 5000)], ids=str)
def test_quantile_ratios_cover_on_rounded_values(steps, n):
    assert rounded.quantile_ratio_row(steps, n, 2000)["adaptive"] >= 93


@pytest.mark.parametrize(("step", "n"), [(0.01, 500), (0.05, 50), (1, 500)])
def test_the_test_of_fit_keeps_its_level_on_rounded_values(step, n):
    row = rounded.fit_row(step, n, 1000)
    assert row["rejected"] <= 5 + 3 * 100 * math.sqrt(0.05 * 0.95 / 1000)
    assert step > 0.01 or row["no p-value"] < 1


@pytest.mark.parametrize("population", LAWS)
def test_the_default_compares_unequal_samples(population):
    row = comparisons.comparison_row(population, population, (20, 500), ["adaptive"])
    assert 2 <= row["adaptive"] <= 7


def test_the_bootstrap_compares_unequal_samples_better_than_the_jackknife():
    row = comparisons.comparison_row("pareto:3", "pareto:3", (20, 500), **FEWER)
    assert (
        abs(row["studentized"] - 5)
        < 4 * 100 * math.sqrt(0.05 * 0.95 / SAMPLES)
        < row["jackknife"] - 5
    )


@pytest.mark.parametrize("n", [34, 200])
@pytest.mark.parametrize(
    "population",
    ["gamma:3", "lognormal:1", "pareto:3", "pareto:1.5", "singh-maddala:2.8,1.7"],
)
def test_the_pareto_tail_covers_at_a_fair_width(population, n):
    # By separate calls, since a study keeps mean widths and this is about the medians.
    law = parse_population(population)
    x = law.sample(1, (2000, n))
    plain, tail = (
        npri.confidence_interval(npri.Gini(), x, method=method, n_resamples=999)
        for method in ("studentized", "pareto-tail")
    )
    assert covers(tail, npri.population_value(npri.Gini(), law)) >= 93
    assert median_width(tail) <= 2.2 * median_width(plain)
