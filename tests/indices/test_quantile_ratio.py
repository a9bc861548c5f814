"""Quantile ratios, and Woodruff's errors."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri

INDEX = npri.QuantileRatio(0.9, 0.1)
RNG = np.random.default_rng(0)
X = RNG.lognormal(size=200)


def by_numpy(x, weights=None, fractions=(0.9, 0.1)):
    top, bottom = np.quantile(x, fractions, weights=weights, method="inverted_cdf")
    return top / bottom


def test_it_is_numpys_inverted_distribution_function():
    x = X[:173]
    assert npri.estimate(INDEX, x) == by_numpy(x)
    counts = RNG.integers(0, 4, 173)
    expected = by_numpy(np.repeat(x, counts))
    assert npri.estimate(INDEX, x, counts=counts) == expected
    assert npri.estimate(INDEX, x, weights=counts / 7) == expected
    lower = npri.QuantileRatio(0.1, 0.5)
    assert npri.estimate(lower, x) == by_numpy(x, fractions=(0.1, 0.5))


@pytest.mark.parametrize("n", [10, 30, 70, 1000, 100_000])
@pytest.mark.parametrize("weight", [None, 0.1, 1 / 3, 7e200])
def test_a_fraction_that_is_just_reached_takes_no_further_value(n, weight):
    """0.1 × 30 passes 3 in floats, and running sums of equal weights drift."""
    x = np.arange(1.0, n + 1)
    weights = None if weight is None else np.full(n, weight)
    assert npri.estimate(INDEX, x, weights=weights) == 9
    if n <= 1000 and weight in (None, 0.1):
        assert jax.jit(lambda x: npri.estimate(INDEX, x, weights=weights))(x) == 9


@pytest.mark.parametrize("method", ["studentized", "jackknife", "delta"])
def test_results_name_woodruff(method):
    found = npri.confidence_interval(INDEX, X, method=method)
    assert found.method == "woodruff"
    assert found.standard_error == npri.standard_error(INDEX, X)
    assert npri.compare(INDEX, X[:120], X[120:], method=method).method == "woodruff"


def test_only_replicates_that_move_far_estimate_again():
    weights = np.ones(200)
    halves = RNG.choice([0.5, 1.5], (200, 40))
    fay = npri.ReplicateDesign(weights, halves, kind="fay", rho=0.5)
    found = npri.confidence_interval(INDEX, X, design=fay)
    assert found.method == "replicate weights"
    assert_allclose(found.replicates, [by_numpy(X, column) for column in halves.T])

    clusters = np.arange(200) // 5
    deletions = (clusters[:, None] != np.arange(40)) * 40 / 39
    for kind in ({"kind": "jk1"}, {"scale": 39 / 40}):
        design = npri.ReplicateDesign(weights, deletions, **kind)
        found = npri.confidence_interval(INDEX, X, design=design)
        assert found.method == "woodruff"
        expected = npri.standard_error(INDEX, X, clusters=clusters)
        assert_allclose(found.standard_error, expected)


@pytest.mark.parametrize(
    ("population", "law"),
    [
        (npri.LogNormal(1), stats.lognorm(1)),
        (npri.Gamma(0.7), stats.gamma(0.7)),
        (npri.Pareto(1.5), stats.pareto(1.5)),
        (npri.SinghMaddala(2.8, 1.7), stats.burr12(2.8, 1.7)),
        (stats.weibull_min(1.3), stats.weibull_min(1.3)),
    ],
    ids=["lognormal", "gamma", "pareto", "singh-maddala", "scipy"],
)
def test_population_figures_are_scipys(population, law):
    top, bottom = quantiles = law.ppf([0.9, 0.1])
    assert_allclose(npri.population_value(INDEX, population), top / bottom, rtol=1e-9)
    gradient = np.array([1 / bottom, -top / bottom**2]) / law.pdf(quantiles)
    expected = gradient @ [[0.09, 0.01], [0.01, 0.09]] @ gradient
    assert_allclose(npri.asymptotic_variance(INDEX, population), expected, rtol=1e-8)


def test_a_discrete_population_has_a_value_but_no_asymptotic_variance():
    assert npri.population_value(INDEX, stats.poisson(10)) == 14 / 6
    with pytest.raises(npri.InputError, match="needs a density"):
        npri.asymptotic_variance(INDEX, stats.poisson(10))


def test_gradients(x64):
    z = stats.norm.ppf(0.9)
    slope = jax.grad(lambda s: npri.population_value(INDEX, npri.LogNormal(s)))(0.5)
    assert_allclose(slope, 2 * z * math.exp(z))
    # Two values are tied at the upper quantile, and share its slope.
    x = np.array([9.0, 2, 3, 4, 5, 6, 7, 8, 9, 10])
    slopes = jax.jit(jax.grad(lambda x: npri.estimate(INDEX, x)))(x)
    assert_allclose(slopes, [0.25, -9 / 4, 0, 0, 0, 0, 0, 0, 0.25, 0])


def test_the_error_tends_to_the_true_one():
    x = RNG.lognormal(size=(200, 5000))
    expected = math.sqrt(npri.asymptotic_variance(INDEX, npri.LogNormal(1)) / 5000)
    errors = npri.standard_error(INDEX, x)
    # The jackknife's would vary as much as its own size, at any n.
    assert errors.std() < 0.1 * expected
    assert abs(errors.mean() - expected) < 4 * errors.std() / math.sqrt(200)


def two_digits(x):
    unit = 10 ** (np.floor(np.log10(x)) - 1)
    return np.round(x / unit) * unit


@pytest.mark.parametrize(
    "rounded",
    [lambda x: x, two_digits, lambda x: x.round(2)],
    ids=["exact", "two digits", "two decimals"],
)
def test_woodruffs_interval_covers(rounded):
    """The Monte Carlo error of the coverage is 0.15 points."""
    x = rounded(np.random.default_rng(1).lognormal(size=(20_000, 200)))
    found = npri.confidence_interval(INDEX, x, method="jackknife")
    truth = math.exp(2 * stats.norm.ppf(0.9))
    assert 0.93 <= np.mean((found.low <= truth) & (truth <= found.high)) <= 0.97


def test_a_study_is_that_of_numpy():
    (row,) = npri.simulate(
        "quantile-ratio:0.9,0.1",
        "lognormal:1",
        200,
        n_replicates=4000,
        key=0,
        intervals="studentized",
    ).rows()
    x = np.sort(RNG.lognormal(size=(4000, 200)))
    errors = x[:, 179] / x[:, 19] - math.exp(2 * stats.norm.ppf(0.9))
    assert abs(row["bias"] - errors.mean()) < 4 * math.sqrt(2) * row["bias_mcse"]
    assert 0.93 <= row["coverage_studentized"] <= 0.97


def test_a_quantile_of_zero_cannot_divide():
    x = np.where(np.arange(200) < 20, 0, X)
    for verb in (npri.estimate, npri.standard_error, npri.confidence_interval):
        with pytest.raises(npri.InputError, match="in the denominator is zero"):
            verb(INDEX, x)
    assert np.isnan(jax.jit(lambda x: npri.estimate(INDEX, x))(x))
    found = npri.estimate(INDEX, [x, X], on_invalid="nan")
    assert_allclose(found, [np.nan, by_numpy(X)])
    assert npri.estimate(npri.QuantileRatio(0.1, 0.9), x) == 0


def test_a_quantile_at_the_edge_of_the_sample_is_doubted():
    with pytest.warns(RuntimeWarning, match="Fewer than 2 observations lie beyond"):
        npri.confidence_interval(INDEX, X[:19])
    assert npri.confidence_interval(INDEX, X[:20]).low > 1


@pytest.mark.parametrize("fractions", [(90, 10), (0.5, 0.5), (1, 0.1), (0.9, 0)])
def test_bad_fractions(fractions):
    with pytest.raises(npri.InputError, match="two different fractions between 0"):
        npri.QuantileRatio(*fractions)
    traced = jax.jit(lambda a, b: npri.estimate(npri.QuantileRatio(a, b), X))
    assert np.isnan(traced(*map(float, fractions)))
