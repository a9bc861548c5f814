"""Nominal 95% intervals, over 4,000 gamma samples."""

import math

import numpy as np
import pytest

import npri_jax as npri

pytestmark = pytest.mark.heavy
GRID = ["gini", "scv"], ["gamma:1", "gamma:3"]


def test_the_exact_interval_covers_at_its_level():
    for row in npri.simulate(*GRID, [5, 10, 34], n_replicates=4000, key=0, intervals="gamma-exact").rows():
        assert abs(row["coverage_gamma-exact"] - 0.95) < 3.5 * math.sqrt(0.95 * 0.05 / 4000), row


def test_the_default_interval_covers():
    for row in npri.simulate(*GRID, [20, 34], n_replicates=4000, key=0, intervals="studentized").rows():
        assert 0.935 <= row["coverage_studentized"] <= 0.97, row


def test_a_studys_coverage_is_that_of_separate_calls():
    row = npri.simulate("gini", "gamma:3", 10, n_replicates=4000, key=0, intervals="percentile").rows()[0]
    x = np.random.default_rng(0).gamma(3, size=(4000, 10))
    result = npri.confidence_interval(npri.Gini(), x, method="percentile")
    covered, widths = (result.low <= 0.3125) & (result.high >= 0.3125), result.high - result.low
    assert abs(row["coverage_percentile"] - covered.mean()) < 4 * math.sqrt(2) * row["coverage_percentile_mcse"]
    assert abs(row["width_percentile"] - widths.mean()) < 4 * math.sqrt(2 / 4000) * widths.std()
    assert row["coverage_percentile"] < 0.87  # the paper's interval covers too rarely
