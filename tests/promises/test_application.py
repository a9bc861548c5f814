"""The paper's application, on its own sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from tests.support.paths import ROOT

PAIRS = [
    (npri.Gini(), 0.3286, 0.2368, 0.3966),
    (npri.Power(0.5), 0.9777, 0.9673, 0.9880),
    (npri.Asymmetric(1, 1), 0.8456, 0.7838, 0.9124),
    (npri.Maximum(), 0.6643, 0.6201, 0.6979),
    (npri.Minimum(), 0.6714, 0.6026, 0.7596),
    (npri.SCV(), 0.1544, 0.0880, 0.2146),
    (npri.Product(), 0.8456, 0.7810, 0.9113),
]
ORDERS = [
    (npri.MthGini(3), 0.3286, 0.2372, 0.3943, 0.3186, 0.2470, 0.3776),
    (npri.MthGini(4), 0.3029, 0.2204, 0.3636, 0.2910, 0.2247, 0.3454),
    (npri.ExtendedGini(3, 1, 2), 0.1222, 0.0928, 0.1480, 0.1283, 0.1048, 0.1439),
    (npri.ExtendedGini(3, 2, 3), 0.2064, 0.1291, 0.2604, 0.1903, 0.1409, 0.2327),
    # Misprinted as 0.0731.
    (npri.ExtendedGini(4, 1, 2), 0.0708, 0.0503, 0.0875, 0.073151, 0.0620, 0.0793),
    (npri.ExtendedGini(4, 2, 3), 0.0770, 0.0571, 0.1003, 0.0827, 0.0642, 0.0969),
    (npri.ExtendedGini(4, 3, 4), 0.1551, 0.0859, 0.2005, 0.13522, 0.0981, 0.1680),
    (
        npri.LinearOrderStatistic([-1, 0, 0, 1]),
        0.3029,
        0.2180,
        0.3647,
        0.2910,
        0.2252,
        0.3451,
    ),
    (
        npri.LinearOrderStatistic([-1, 0, 0, 0, 1]),
        0.2773,
        0.1976,
        0.3304,
        0.2635,
        0.2029,
        0.31195,
    ),
]
ROWS = [
    *(("percentile", *row[:4]) for row in PAIRS + ORDERS),
    *(("parametric", row[0], *row[4:]) for row in ORDERS),
]


@pytest.fixture
def gdp():
    return (
        pd.read_csv(ROOT / "examples" / "americas_gdp_2023.csv").gdp_per_capita / 1000
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "index", "value", "low", "high"), ROWS, ids=str)
def test_the_application_tables(gdp, method, index, value, low, high):
    result = npri.confidence_interval(index, gdp, method=method, n_resamples=100_000)
    assert_allclose(result.estimate, value, atol=5e-5)
    # The paper's limits carry the error of its 5,000 resamples.
    errors = np.quantile(
        result.replicates.reshape(-1, 5000), [0.025, 0.975], axis=1
    ).std(1, ddof=1)
    assert (
        abs(np.array([result.low - low, result.high - high])) < 4 * errors + 5e-5
    ).all()


def test_the_fit_and_its_tests(gdp):
    result = npri.goodness_of_fit(gdp)
    assert_allclose([result.fit.shape, result.fit.rate], [2.876, 0.120], atol=5e-4)
    tests = result.ks, result.cvm, result.ad
    assert_allclose(
        [test.statistic for test in tests], [0.091270, 0.029369, 0.193565], atol=5e-7
    )
    assert_allclose(
        [test.pvalue for test in tests],
        [0.68, 0.87, 0.91],
        atol=0.005 + 4 * np.sqrt(0.22 / 5000),
    )
