"""The interval for heavy tails. Its coverage is in test_coverage.py."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from tests.support.oracle import CASES

GINI = npri.Gini()
X = npri.Pareto(2.5).sample(0, 50)


def interval(index, x, **options):
    return npri.confidence_interval(
        index, x, **{"method": "pareto-tail", "n_resamples": 199} | options
    )


def literal_ginis(x, count):
    """With NumPy's random numbers, and the tail's own mean and mean difference in place
    of a grid."""
    rng, x, k = np.random.default_rng(0), np.sort(x), int(np.ceil(len(x) ** 0.5))
    body = x[:-k]
    u = x[-k - 1]
    total = np.log(x[-k:] / x[-k - 1]).sum()
    xi = total / stats.gamma(k).isf(rng.uniform(size=count) * stats.gamma(k).sf(total))
    weights = rng.dirichlet(np.append(np.ones(len(body)), k + 1), count)
    w = weights[:, :-1]
    top = weights[:, -1]
    mean = u / (1 - xi)
    gaps = np.einsum("ri,ij,rj->r", w, np.abs(body[:, None] - body), w)
    gaps += 2 * top * ((1 - top) * mean - w @ body) + top**2 * 2 * mean * xi / (2 - xi)
    return gaps / (2 * (w @ body + top * mean))


def test_the_draws_have_the_law_of_the_definition():
    result = interval(GINI, X, n_resamples=20_000)
    assert stats.ks_2samp(result.replicates, literal_ginis(X, 20_000)).pvalue > 1e-3
    assert (result.method, result.estimate) == ("pareto-tail", npri.estimate(GINI, X))
    assert result.high == pytest.approx(np.quantile(result.replicates, 0.975), rel=1e-3)
    narrow = npri.confidence_interval(GINI, X, method="jackknife", confidence_level=0.9)
    assert result.low == pytest.approx(
        min(narrow.low, np.quantile(result.replicates, 0.025)), rel=1e-3
    )


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.slow
def test_every_index(case):
    x = npri.LogNormal(1).sample(0, 20)
    result = interval(case.index, x, n_resamples=39)
    assert result.low <= result.estimate <= result.high
    assert_allclose(
        interval(case.index, 1e5 * x[::-1], n_resamples=39).replicates,
        result.replicates,
        rtol=1e-8,
    )


def test_a_moment_that_the_tail_may_lack_has_no_upper_limit():
    assert interval(npri.CoefficientOfVariation(), X).high == np.inf
    assert (
        interval(npri.CoefficientOfVariation(), npri.Gamma(3).sample(0, 500)).high < 1
    )


def test_counts_zeros_ties_and_missing_values():
    counts = 1 + np.arange(50) % 3
    expected = interval(GINI, X)
    assert interval(GINI, X, counts=counts).high == pytest.approx(
        interval(GINI, np.repeat(X, counts)).high
    )
    assert interval(
        GINI, np.append(X, np.nan), nan_policy="omit"
    ).high == pytest.approx(expected.high)
    assert interval(GINI, X, weights=np.full(50, 7.0)).high == pytest.approx(
        expected.high
    )
    assert interval(GINI, [2, 2, 2]).high == 0
    for x in (
        np.append(np.zeros(90), X[:10]),
        np.minimum(X, 1.3),
        np.append(X, 1e9),
        [0, 0, 1, 3],
    ):
        result = interval(GINI, x)
        assert 0 <= result.low < result.estimate < result.high <= 1


def test_a_smooth_kernel_on_a_long_sample(monkeypatch):
    x = npri.Pareto(1.5).sample(0, 600)
    found = interval(npri.SCV(), x).replicates
    monkeypatch.setattr(
        "npri_jax._backends.numpy.thresholds.factors_resamples", lambda *_: False
    )
    assert_allclose(found, interval(npri.SCV(), x).replicates, rtol=1e-5)


@pytest.mark.slow
def test_batches_and_tracing():
    x = npri.Pareto(2.5).sample(1, (64, 21))
    expected = [interval(GINI, row).high for row in x[:3]]
    assert_allclose(interval(GINI, x).high[:3], expected, rtol=1e-9)
    assert_allclose(
        jax.jit(lambda x: interval(GINI, x).high)(np.float32(x[:3])),
        expected,
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "options",
    [
        {"clusters": np.arange(50) // 5},
        {"allow_negative": True},
        {"estimator": "gamma-mle"},
    ],
)
def test_refusals(options):
    with pytest.raises(npri.InputError, match="does not go with"):
        interval(GINI, X, **options)


@pytest.mark.slow
def test_a_study_counts_unbounded_intervals(tmp_path):
    options = {
        "key": 0,
        "intervals": "pareto-tail",
        "n_resamples": 39,
        "checkpoint": tmp_path / "c",
    }
    for count in (100, 200):
        (row,) = npri.simulate(
            "cv", "pareto:3", 20, n_replicates=count, **options
        ).rows()
        assert (row["nonfinite_pareto-tail"], row["width_pareto-tail"]) == (0, np.inf)
        assert row["coverage_pareto-tail"] > 0.95 - 4 * (0.05 * 0.95 / count) ** 0.5
