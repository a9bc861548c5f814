"""Shares, Hoover's index and the S-Gini, and debts. test_conformance.py holds them to
their definitions too."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import npri_jax as npri
from tests.support.oracle import (
    BUILT_IN,
    GINI,
    HOOVER,
    MEANS,
    PALMA,
    S_GINI,
    SHARES,
    TOP_SHARE,
    central_difference,
    definition,
    jackknife_error,
    share,
    slow,
)

CURVES = [
    (npri.Gamma(3), lambda p: special.gammainc(4, special.gammaincinv(3, p))),
    (npri.Gamma(0.05), lambda p: special.gammainc(1.05, special.gammaincinv(0.05, p))),
    (npri.Gamma(1e4), lambda p: special.gammainc(1e4 + 1, special.gammaincinv(1e4, p))),
    (npri.LogNormal(1.5), lambda p: special.ndtr(special.ndtri(p) - 1.5)),
    (npri.Pareto(1.1), lambda p: 1 - (1 - p) ** (1 - 1 / 1.1)),
    (
        npri.GeneralizedGamma(3, 1, 0.5),
        lambda p: special.gammainc(8, special.gammaincinv(6, p)),
    ),
]


@pytest.mark.parametrize(
    ("population", "curve"), CURVES, ids=[str(pair[0]) for pair in CURVES]
)
def test_population_values(population, curve):
    expected = {
        npri.Share(0.9, 1): 1 - curve(0.9),
        npri.Share(0, 0.01): curve(0.01),
        npri.Share(0.5, 0.9): curve(0.9) - curve(0.5),
        npri.Palma(): (1 - curve(0.9)) / curve(0.4),
        npri.SGini(3): 1
        - 6
        * integrate.quad(lambda p: (1 - p) * curve(p), 0, 1, epsabs=0, epsrel=1e-13)[0],
    }
    assert_allclose(
        [npri.population_value(index, population) for index in expected],
        list(expected.values()),
        rtol=1e-9,
    )
    p = np.linspace(0, 1, 400_001)
    assert_allclose(
        npri.population_value(npri.Hoover(), population),
        (p - curve(p)).max(),
        rtol=1e-8,
    )


@pytest.mark.slow
def test_population_values_have_gradients(x64):
    def top(low, sigma):
        return npri.population_value(npri.Share(low, 1), npri.LogNormal(sigma))

    z = special.ndtri(0.9)
    assert_allclose(
        jax.jit(jax.grad(top, (0, 1)))(0.9, 0.8),
        [-math.exp(0.8 * z - 0.32), stats.norm.pdf(z - 0.8)],
        rtol=1e-9,
    )
    slope = jax.grad(
        lambda sigma: npri.population_value(npri.Hoover(), npri.LogNormal(sigma))
    )(0.8)
    assert_allclose(slope, stats.norm.pdf(0.4), rtol=1e-9)


@pytest.mark.parametrize("case", [*SHARES, PALMA, S_GINI], ids=str)
def test_errors_and_studies_agree_with_a_simulation(case):
    population = npri.Gamma(2)
    n = 400
    count = 2000
    x = np.random.default_rng(0).gamma(2, size=(count, n))
    estimates = npri.estimate(case.index, x)
    tolerance = 4 / math.sqrt(2 * count)
    errors = [
        npri.standard_error(case.index, x, method=method).mean()
        for method in ("delta", "jackknife")
    ]
    row = npri.simulate(case.index, population, n, n_replicates=count, key=0).rows()[0]
    assert_allclose(
        [*errors, math.sqrt(npri.asymptotic_variance(case.index, population) / n)],
        estimates.std(),
        rtol=tolerance,
    )
    assert_allclose(
        row["true_value"] + row["bias"],
        estimates.mean(),
        atol=4 * math.sqrt(2) * row["bias_mcse"],
    )


def test_the_s_gini_is_unbiased_under_gamma_and_starts_at_the_gini():
    row = npri.simulate("s-gini:4", "gamma:1", 5, n_replicates=100_000, key=0).rows()[0]
    assert (row["true_value"], abs(row["bias"]) < 4 * row["bias_mcse"]) == (
        pytest.approx(0.75),
        True,
    )
    assert npri.estimate(npri.SGini(2), [1, 2, 9]) == npri.estimate(
        npri.Gini(), [1, 2, 9]
    )


@pytest.mark.parametrize(
    "case", [TOP_SHARE, share(0.9, 1), share(0, 0.3), PALMA, HOOVER], ids=str
)
@pytest.mark.parametrize("kind", ["plain", "counts", "giant", "heavy"])
def test_the_jackknife_where_a_cut_falls_between_observations(case, kind):
    x = np.array([1, 2, 2, 3, 4, 4, 6, 7, 11, 1e20 if kind == "giant" else 20])
    w = np.where(np.arange(10) == 4, 1e12, 1) if kind == "heavy" else None
    expected = jackknife_error(lambda x, w: definition(case, x, w), x, w)
    values, counts = np.unique(x, return_counts=True) if kind == "counts" else (x, None)
    assert_allclose(
        npri.standard_error(case.index, values, counts=counts, weights=w),
        expected,
        rtol=1e-10,
    )


@pytest.mark.parametrize("index", [npri.Share(0.9, 1), slow(npri.Hoover())], ids=str)
def test_a_large_float32_sample_keeps_its_error(index):
    x, w = np.float32(np.random.default_rng(0).gamma(2, size=(2, 100_000)))
    single = jax.jit(lambda x, w: npri.standard_error(index, x, weights=w))(x, w)
    assert_allclose(single, npri.standard_error(index, x, weights=w), rtol=1e-4)


def test_a_ratio_with_nothing_at_the_bottom_is_refused():
    for index, zeros in (
        (npri.Palma(), 4),
        (npri.ShareRatio(0.7, 0.1), 7),
        (npri.ShareRatio(0.3, 0.1), 3),
    ):
        with pytest.raises(npri.InputError, match="poorest hold a positive amount"):
            npri.estimate(index, np.arange(10) >= zeros, weights=np.full(10, 0.1))
    x = np.append(np.zeros(6), np.arange(1, 15))
    # Some resamples have no finite ratio.
    assert (
        npri.confidence_interval(npri.Palma(), x, method="studentized").method
        == "jackknife"
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: npri.Share(90, 100),
        lambda: npri.Share(0.5, 0.5),
        lambda: npri.ShareRatio(0.2, 0.9),
        lambda: npri.SGini(2.5),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(npri.InputError):
        make()


DEBTS = np.array([-4, 3, 0, 7, -0.5, 11, 3, 9, 6, 14.0])
WEIGHTS = np.random.default_rng(0).uniform(1, 2, 10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        GINI,
        TOP_SHARE,
        *BUILT_IN[1:4],
        S_GINI,
        share(0, 0.33),
        HOOVER,
        MEANS[-1],
    ],
    ids=str,
)
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_debts(case, weights, x64):
    def both(x):
        return [
            verb(case.index, x, weights=weights, allow_negative=True)
            for verb in (npri.estimate, npri.standard_error)
        ]

    def exact(x, w=weights):
        return definition(case, x, w)

    assert_allclose(
        [both(DEBTS), jax.jit(both)(DEBTS)],
        [[exact(DEBTS), jackknife_error(exact, DEBTS, weights)]] * 2,
        rtol=1e-11,
    )
    apart = DEBTS + np.arange(10) / 100
    assert_allclose(
        jax.grad(lambda x: both(x)[0])(apart),
        central_difference(exact, apart),
        atol=1e-8,
    )


def test_debts_in_a_long_traced_sample(x64):
    x = np.random.default_rng(0).normal(1, 2, 1000)
    value, slopes = jax.value_and_grad(
        lambda x: npri.estimate(npri.Gini(), x, allow_negative=True)
    )(x)
    assert_allclose(value, abs(x[:, None] - x).sum() / (2 * 999 * x.sum()))
    assert_allclose(
        slopes, (np.sign(x[:, None] - x).sum(1) / 999 - value) / x.sum(), atol=1e-15
    )


def test_intervals_with_debts_leave_the_usual_range():
    x = np.random.default_rng(0).normal(1, 2, 400)
    for method in ("adaptive", "studentized", "jackknife"):
        assert (
            npri.confidence_interval(
                npri.Gini(), x, allow_negative=True, method=method
            ).high
            > 1.2
        )
        assert (
            npri.confidence_interval(
                npri.Share(0, 0.2), x, allow_negative=True, method=method
            ).high
            < 0
        )
    assert (
        npri.confidence_interval(
            npri.Gini(), x[:12], allow_negative=True, method="studentized"
        ).method
        == "jackknife"
    )


def test_what_debts_do_not_allow():
    for index in (npri.SCV(), npri.Theil(), npri.Maximum(), npri.Atkinson(0.5)):
        with pytest.raises(npri.InputError, match="no meaning for negative"):
            npri.estimate(index, DEBTS, allow_negative=True)
    with pytest.raises(npri.InputError, match="allow_negative=True"):
        npri.estimate(npri.Gini(), DEBTS)
    with pytest.raises(npri.InputError, match="no positive mean"):
        npri.estimate(npri.Gini(), -DEBTS, allow_negative=True)
    with pytest.raises(npri.InputError, match="can leave no positive mean"):
        npri.standard_error(npri.Gini(), [-3, 1, 1, 9], allow_negative=True)
    with pytest.raises(npri.InputError, match="poorest hold"):
        npri.estimate(npri.Palma(), DEBTS, allow_negative=True)
    rows = jax.jit(lambda x: npri.estimate(npri.Gini(), x, allow_negative=True))(
        np.stack([DEBTS, -DEBTS])
    )
    assert np.isnan(rows).tolist() == [False, True]
