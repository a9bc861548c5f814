"""Studies of clustered samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import npri_jax as npri
from tests.study.test_procedure_studies import REPLICATES, assert_rate, cell, numpy_gini
from tests.support.drawn import replicates_of
from tests.support.oracle import slow

SAMPLING = npri.ClusterSampling(size=4, correlation=0.3)


class Exponential:
    def sample(self, key, shape):
        return jax.random.exponential(key, shape)

    def icdf(self, u):
        return -jnp.log1p(-u)


def variance_ratio(x, clusters):
    """The F of an analysis of variance of the logs."""
    count = len(x) // SAMPLING.size
    logs = jnp.log(x / x[-1])
    means = jax.ops.segment_sum(logs, clusters, count) / SAMPLING.size
    within = ((logs - means[clusters]) ** 2).sum() / (len(x) - count)
    return SAMPLING.size * means.var(ddof=1) / within


@pytest.mark.slow
def test_each_kind_of_function_is_told_the_clusters_of_its_sorted_values():
    """Under a lognormal law, F is a known multiple of a variable with the law F."""
    rho = SAMPLING.correlation
    multiple = (1 + 3 * rho) / (1 - rho)
    x_law = stats.f(5, 18, scale=multiple)
    y_law = stats.f(2, 9, scale=multiple)

    def interval(x, key, clusters):
        is_large = variance_ratio(x, clusters) > x_law.isf(0.3)
        return jnp.where(is_large, 1, 0), 2

    def test(x, y, key, *, clusters=None):
        x_is_large = variance_ratio(x, clusters[0]) > x_law.isf(0.5)
        y_is_large = variance_ratio(y, clusters[1]) > y_law.isf(0.4)
        return jnp.where(x_is_large & y_is_large, 0, 1)

    row = cell(
        "lognormal:1",
        24,
        estimators=variance_ratio,
        intervals=interval,
        versus=("lognormal:2", 12),
        tests=test,
        sampling=SAMPLING,
    )
    assert abs(row["true_value"] + row["bias"] - x_law.mean()) < 4 * row["bias_mcse"]
    assert_rate(row["missed_low_interval"], 0.3)
    assert_rate(row["rejection_test"], 0.5 * 0.4)
    assert (row["cluster_size"], row["cluster_correlation"]) == (4, 0.3)


@pytest.mark.parametrize(
    ("population", "law", "dtype"),
    [
        ("gamma:0.5", stats.gamma(0.5), "float64"),
        (Exponential(), stats.expon(), "float64"),
        slow("pareto:3", stats.pareto(3), "float32"),
        slow(stats.randint(1, 5), stats.randint(1, 5), "float64"),
        slow(stats.invgauss(0.5), stats.invgauss(0.5), "float64"),
    ],
)
def test_estimates_are_those_of_a_copula_in_numpy(population, law, dtype):
    covariance = np.kron(np.eye(3), 0.3 + 0.7 * np.eye(4))
    rng = np.random.default_rng(0)
    scores = rng.multivariate_normal(np.zeros(12), covariance, REPLICATES)
    estimates = numpy_gini(law.ppf(special.ndtr(scores)))
    row = cell(population, 12, sampling=SAMPLING, dtype=dtype)
    mean = row["true_value"] + row["bias"]
    assert abs(mean - estimates.mean()) < 4 * 2**0.5 * row["bias_mcse"]
    spread = row["empirical_se"]
    assert abs(spread - estimates.std()) < 4 * 2**0.5 * row["empirical_se_mcse"]
    assert row["true_value"] == pytest.approx(npri.population_value(npri.Gini(), law))


def test_a_table_and_a_quantile_function_give_the_same_draws(monkeypatch):
    monkeypatch.setattr(Exponential, "name", "gamma:1", raising=False)
    by_table, by_function = (
        replicates_of("gini", population, 400, 200, sampling=SAMPLING).x
        for population in ("gamma:1", Exponential())
    )
    by_function /= by_function.max(1, keepdims=True)
    np.testing.assert_allclose(by_table, by_function, rtol=1e-10)


@pytest.mark.slow
def test_the_jackknife_over_clusters_covers_as_in_numpy():
    rng = np.random.default_rng(2)
    shared = rng.normal(size=(REPLICATES, 5, 1))
    scores = 0.3**0.5 * shared + 0.7**0.5 * rng.normal(size=(REPLICATES, 5, 4))
    x = -np.log(special.ndtr(-scores))
    gini = numpy_gini(x.reshape(-1, 20))
    deleted = [numpy_gini(np.delete(x, i, 1).reshape(-1, 16)) for i in range(5)]
    error = np.sqrt(4 * np.var(deleted, axis=0))
    # The interval is symmetric on the logit scale, where the true value is zero.
    t = special.logit(gini) * gini * (1 - gini) / error
    row = cell("gamma:1", 20, intervals="jackknife", sampling=SAMPLING)
    critical = stats.t(4).isf(0.025)
    assert_rate(row["missed_low_jackknife"], np.mean(t > critical), studies=2)
    assert_rate(row["missed_high_jackknife"], np.mean(t < -critical), studies=2)


def test_the_members_of_a_cluster_are_equal_at_a_correlation_of_one():
    row = cell(n=4, n_replicates=50, sampling=npri.ClusterSampling(4, 1))
    assert row["bias"] == pytest.approx(-row["true_value"])


def test_without_sampling_each_observation_is_a_cluster_or_the_default_stands():
    def must(x, key, clusters):
        return 0, clusters.max()

    def may(x, key, clusters=None):
        return 0, 1 if clusters is None else 2

    row = cell(intervals=[must, may], n_replicates=5)
    assert (row["width_must"], row["width_may"]) == (9, 1)


@pytest.mark.slow
def test_a_linearized_jackknife_is_said(monkeypatch):
    monkeypatch.setattr(
        "npri_jax._backends.common.thresholds.deletes_each_unit", lambda *_: False
    )
    options = {"intervals": "jackknife", "sampling": SAMPLING, "n_replicates": 5}
    with pytest.warns(RuntimeWarning, match="jackknife of scv is linearized"):
        cell(n=12, index="scv", **options)


class NoQuantiles:
    sample = Exponential.sample


class InSciPy(NoQuantiles):
    def ppf(self, u):
        return stats.expon.ppf(u)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n": [8, 10]}, npri.InputError, "n = 10 is no multiple .* take 8 or 12"),
        ({"versus": ("gamma:1", 9)}, npri.InputError, "n = 9 is no multiple"),
        ({"n": 4, "intervals": "delta"}, npri.InputError, "one cluster"),
        ({"versus": ("gamma:1", 4)}, npri.InputError, "one cluster"),
        ({"intervals": "gamma-exact"}, npri.InputError, "go with cluster sampling"),
        ({"intervals": "pareto-tail"}, npri.InputError, "go with cluster sampling"),
        (
            {"intervals": "delta", "estimators": "jackknife"},
            npri.InputError,
            "go with cluster sampling",
        ),
        ({"population": NoQuantiles()}, npri.InputError, "quantiles of NoQuantiles"),
        ({"versus": InSciPy()}, TypeError, "InSciPy.ppf must be a JAX function"),
        ({"sampling": (4, 0.3)}, TypeError, "must be a ClusterSampling"),
    ],
)
def test_bad_cluster_studies(options, error, message):
    with pytest.raises(error, match=message):
        cell(**{"n": 8, "sampling": SAMPLING} | options)


@pytest.mark.parametrize(
    ("size", "correlation"),
    [(0, 0.3), (2.5, 0.3), (4, -0.1), (4, 1.1), (4, np.nan), (4, [0.1, 0.2])],
)
def test_bad_clusters(size, correlation):
    with pytest.raises(npri.InputError, match=r"The cluster (size|correlation) must"):
        npri.ClusterSampling(size, correlation)
