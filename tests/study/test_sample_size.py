"""`sample_size`, against a fresh simulation at the size that it gives."""

import math

import jax
import numpy as np
import pytest
from scipy import stats

import npri_jax as npri
from npri_jax._study.planning import trials
from npri_jax._study.planning.search import Shortfall, searched

COUNT = 4000


class Exponential:
    """It has no asymptotic variance that the library knows."""

    def sample(self, key, shape):
        return jax.random.exponential(key, shape)

    def population_value(self, index):
        return npri.population_value(index, npri.Gamma(1))


def assert_met(goal, row, column):
    """The search stops within two errors of the goal. Its study, like this one, is off
    by up to three more, and a whole n is up to one step past the goal."""
    step = abs(goal) / (2 * row["n"] / row.get("cluster_size", 1))
    allowed = (2 + 3 * math.sqrt(2)) * row[f"{column}_mcse"] + step
    assert abs(row[column] - goal) < allowed, row


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "population", "error"),
    [
        ("gini", "lognormal:1.5", 0.07),
        ("palma", stats.invgauss(0.5), 0.2),
        ("gini", "pareto:1.5", 0.08),  # its asymptotic variance is infinite
    ],
)
def test_a_standard_error(index, population, error):
    n = npri.sample_size(index, population, standard_error=error)
    (row,) = npri.simulate(index, population, n, n_replicates=20_000, key=1).rows()
    assert_met(error, row, "empirical_se")


@pytest.mark.slow
def test_the_asymptotic_size_is_corrected():
    """By that variance, the Gini would need over twice as many."""
    variance = npri.asymptotic_variance(npri.Gini(), npri.LogNormal(1.5))
    n = npri.sample_size("gini", "lognormal:1.5", standard_error=0.08)
    assert n < variance / 0.08**2 / 2


@pytest.mark.heavy
def test_a_users_population_gets_the_exact_size_of_its_law():
    n = npri.sample_size("gini", Exponential(), standard_error=0.03, n_replicates=COUNT)
    error = math.sqrt(npri.exact_variance(npri.Gini(), npri.Gamma(1), n))
    assert error == pytest.approx(0.03, rel=5 / math.sqrt(2 * COUNT))


@pytest.mark.heavy
@pytest.mark.parametrize("method", ["jackknife", None])
def test_a_width(method):
    options = {"n_replicates": COUNT, "n_resamples": 49, "confidence_level": 0.9}
    n = npri.sample_size("gini", "lognormal:1", width=0.2, method=method, **options)
    method = method or "adaptive"
    (row,) = npri.simulate(
        "gini", "lognormal:1", n, intervals=method, key=1, **options
    ).rows()
    assert_met(0.2, row, f"width_{method}")


@pytest.mark.heavy
@pytest.mark.parametrize("sampling", [None, npri.ClusterSampling(5, 0.5)], ids=str)
def test_a_power(sampling):
    options = {"versus": "gamma:3", "sampling": sampling, "n_replicates": COUNT}
    n = npri.sample_size("gini", "gamma:1", power=0.8, **options)
    (row,) = npri.simulate("gini", "gamma:1", n, key=1, **options).rows()
    assert_met(0.8, row, "rejection_jackknife")


def test_a_size_too_large_to_simulate_is_the_asymptotic_one():
    """The Gini of the exponential law has the variance 1/12, and is 1/2."""
    exponential = npri.GeneralizedGamma(1, 1, 1)
    n = npri.sample_size("gini", exponential, standard_error=1e-5)
    assert n == pytest.approx(1e10 / 12, rel=1e-8)
    other = npri.Gamma(1.001)
    difference = 0.5 - npri.population_value(npri.Gini(), other)
    both = 1 / 12 + npri.asymptotic_variance(npri.Gini(), other)
    scores = stats.norm.ppf([0.975, 0.9]).sum()
    n = npri.sample_size("gini", exponential, versus=other, power=0.9)
    assert n == pytest.approx(both * (scores / difference) ** 2, rel=1e-6)


@pytest.mark.slow
def test_a_method_that_stays_wide_needs_more_than_the_asymptotic_size(monkeypatch):
    monkeypatch.setattr(trials, "_GREATEST_N", 50)
    options = {"width": 0.01, "n_replicates": 200, "n_resamples": 49}
    n = npri.sample_size("gini", "gamma:1", method="pareto-tail", **options)
    assert n > 1.2 * (2 * 1.96 / 0.01) ** 2 / 12


def test_a_goal_that_any_sample_meets_takes_the_least():
    assert npri.sample_size("theil", "gamma:2", standard_error=5) == 2


@pytest.mark.parametrize("slope", [0.1, 0.5, 2])
@pytest.mark.parametrize("start", [2, 300, 10**6])
def test_the_search_finds_the_least_size_where_there_is_no_noise(slope, start):
    def shortfall(n):
        return Shortfall(math.inf if n < 9 else slope * math.log(76.5 / n), 0)

    assert searched(shortfall, start, range(2, 10**5)) == 77


def test_past_its_sizes_the_search_extrapolates_only_what_gives_a_hint():
    def by_the_root(n):
        return Shortfall(math.log(99_999.5 / n) / 2, 0)

    assert searched(by_the_root, 10, range(2, 100)) == 100_000
    assert searched(lambda n: Shortfall(math.inf, 0), 10, range(2, 100)) > 2**53


def test_the_search_ends_on_figures_that_are_nothing_but_noise():
    rng = np.random.default_rng(0)
    for _ in range(100):
        probed = []

        def shortfall(n, probed=probed):
            probed.append(n)
            return Shortfall(rng.normal(), 0)

        assert searched(shortfall, 100, range(2, 10**5)) >= 2
        assert len(set(probed)) == len(probed) < 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one of"),
        ({"standard_error": 0.1, "width": 0.1}, "got standard_error and width"),
        ({"standard_error": 0}, "standard_error must be"),
        ({"standard_error": 1e-200}, r"more than 2\*\*53"),
        ({"standard_error": 1e-200, "estimator": "plug-in"}, r"more than 2\*\*53"),
        ({"standard_error": 0.1, "method": "delta"}, "method goes with"),
        ({"width": 0.1, "method": "normal"}, "An interval method must be"),
        ({"width": 0.1, "versus": "gamma:3"}, "power and versus go together"),
        ({"power": 0.8}, "power and versus go together"),
        ({"power": 0.05, "versus": "gamma:3"}, "between the test's level"),
        ({"power": 1, "versus": "gamma:3"}, "between the test's level"),
        ({"power": 0.8, "versus": "gamma:1,7"}, "No sample size gives that power"),
        ({"power": 0.8, "versus": "pareto:1.5"}, "gini is 0.5 under both"),
    ],
)
def test_bad_goals(options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.sample_size("gini", "gamma:1", **options)


@pytest.mark.slow
def test_a_heavy_tail_gives_no_size_that_was_not_simulated():
    with pytest.raises(npri.InputError, match="falls more slowly than"):
        npri.sample_size("gini", "pareto:1.5", standard_error=0.001)
