"""Confidence intervals. Their coverage is tested in test_coverage.py."""

import itertools
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import npri_jax as npri
from npri_jax._backends.common import thresholds as common_thresholds
from npri_jax._backends.cpu import thresholds as cpu_thresholds
from npri_jax._backends.numpy import thresholds as numpy_thresholds
from npri_jax._base.options import BOOTSTRAP_METHODS, GAMMA_METHODS, METHODS
from tests.support import literal_intervals
from tests.support.oracle import (
    BUILT_IN,
    CASES,
    CUSTOM_PAIR,
    FAMILIES,
    MEANS,
    definition,
    tiered,
)

GINI = npri.Gini()
X = np.random.default_rng(0).gamma(2, size=30)
every_method = pytest.mark.parametrize("method", METHODS)


def limits(interval):
    return np.array([interval.low, interval.high])


def numpy_gini(x, axis=-1):
    n = x.shape[-1]
    return np.sort(x) @ (2 * np.arange(n) - n + 1) / ((n - 1) * x.sum(-1))


@pytest.mark.parametrize(
    "case", tiered(case for case in CASES if str(case) != "linear"), ids=str
)
def test_every_index_has_the_literal_limits(case):
    x = np.array([0.4, 9, 1.1, 2.9, 5.3, 0.9, 14, 1.9])
    for method, expected in literal_intervals.limits(case, x, 7, 79).items():
        result = npri.confidence_interval(
            case.index, x, method=method, n_resamples=79, key=7, confidence_level=0.8
        )
        assert expected[0] < expected[1]
        assert_allclose(
            limits(result),
            expected,
            rtol=1e-8 if method == "delta" else 1e-11,
            err_msg=method,
        )


@pytest.mark.parametrize("case", BUILT_IN + MEANS, ids=str)
def test_every_index_has_the_gamma_limits(case):
    x = np.random.default_rng(0).gamma(9, size=30)

    def interval(index, method):
        return npri.confidence_interval(index, x, method=method, n_resamples=199)

    def under_gamma(scv):
        return npri.population_value(case.index, npri.Gamma((1 / scv - 1) / 2))

    values = under_gamma(np.linspace(*limits(interval(npri.SCV(), "gamma-exact")), 9))
    assert_allclose(
        limits(interval(case.index, "gamma-exact")),
        [values.min(), values.max()],
        rtol=1e-9,
    )
    # Replicates are interpolated linearly between 65 shapes, each index on its own
    # scale.
    expected = np.quantile(
        under_gamma(interval(npri.SCV(), "parametric").replicates), [0.025, 0.975]
    )
    assert_allclose(
        limits(interval(case.index, "parametric")),
        expected,
        rtol=1e-14,
        atol=0.005 * np.ptp(expected),
    )


@every_method
def test_the_linear_index_has_a_point_for_an_interval(method):
    assert_allclose(
        limits(
            npri.confidence_interval(npri.Linear(), X, method=method, n_resamples=19)
        ),
        0.5,
        rtol=1e-14,
    )


@pytest.mark.parametrize("method", [name for name in METHODS if name != "adaptive"])
@pytest.mark.parametrize("case", BUILT_IN + MEANS, ids=str)
def test_other_methods_give_a_point_for_a_constant_sample(case, method):
    constant = npri.confidence_interval(
        case.index, [4] * 5, method=method, n_resamples=19
    )
    assert (
        constant.low
        == constant.high
        == constant.estimate
        == pytest.approx(definition(case, [4] * 5), abs=1e-15)
    )
    assert constant.standard_error == 0


@every_method
@pytest.mark.slow
def test_a_custom_kernel_gives_the_built_in_interval(method):
    # Averaged over both orders, this kernel is half the Gini's.
    half = npri.confidence_interval(
        CUSTOM_PAIR.index, X, method=method, n_resamples=199
    )
    whole = npri.confidence_interval(GINI, X, method=method, n_resamples=199)
    assert_allclose(2 * half.standard_error, whole.standard_error, rtol=1e-9)
    assert whole.high - whole.low > 2 * whole.standard_error
    # Whose scale depends on the declared range.
    if method not in ("adaptive", "delta", "jackknife"):
        assert_allclose(2 * limits(half), limits(whole), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_jit_vmap_and_batches_equal_single_calls(method, x64):
    batch = np.stack([X, X[::-1] ** 2])

    def run(x, key=3):
        return limits_of(
            npri.confidence_interval(GINI, x, method=method, n_resamples=299, key=key)
        )

    def limits_of(result):
        return result.low, result.high

    expected = np.transpose([run(row) for row in batch])
    assert (expected[1] - expected[0] > 0.1).all()
    assert_allclose(run(batch), expected, rtol=1e-12)
    assert_allclose(
        jax.jit(jax.vmap(run, (0, None)))(batch, jax.random.key(3)), expected, rtol=1e-9
    )
    assert_allclose(np.array(run(np.tile(batch, (35, 1))))[:, -2:], expected, rtol=1e-9)
    assert_allclose(jax.jit(run)(np.float32(batch)), expected, rtol=2e-4)


@pytest.mark.parametrize("case", tiered(FAMILIES), ids=str)
@pytest.mark.parametrize(
    "weights", [None, np.array([1, 3, 0.5, 2, 1])], ids=["plain", "weighted"]
)
def test_replicates_are_estimates_on_resamples(case, weights):
    x = np.array([1.0, 0.4, 6, 2.5, 9])
    w = np.ones(5) if weights is None else weights
    possible = np.array(
        [
            definition(case, x[i], w[i])
            for i in map(list, itertools.combinations_with_replacement(range(5), 5))
        ]
    )
    replicates = npri.confidence_interval(
        case.index, x, weights=weights, method="studentized", n_resamples=2000
    ).replicates
    assert abs(replicates[:, None] - possible).min(1).max() < 1e-13
    assert (
        len(np.unique(replicates.round(10))) > len(np.unique(possible.round(10))) * 0.8
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "index", [npri.SCV(), npri.Power(0.3), npri.Indicator(0.3)], ids=str
)
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: x.round(),
        lambda x: 1 + 1e-4 * x,
        lambda x: np.append(x, 1e30),
        lambda x: x**20,
    ],
    ids=["plain", "ties and zeros", "narrow", "one giant", "wide"],
)
@pytest.mark.filterwarnings("ignore:.*past its threshold")
def test_large_samples_resample_in_linear_time_to_the_same_result(
    index, change, monkeypatch
):
    x = change(np.random.default_rng(0).gamma(2, size=1100))
    fast = npri.confidence_interval(index, x, n_resamples=50, method="percentile")
    monkeypatch.setattr(cpu_thresholds, "RESAMPLED_MATRIX", 2000)
    monkeypatch.setattr(numpy_thresholds, "LONGEST_FACTORED", 0)
    assert_allclose(
        fast.replicates,
        npri.confidence_interval(
            index, x, method="studentized", n_resamples=50
        ).replicates,
        rtol=1e-11,
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "index",
    [npri.Shannon(), npri.Indicator(0.3), npri.Minimum(), npri.Theil()],
    ids=str,
)
def test_compiled_resamples_equal_numpys(index, monkeypatch):
    x, weights = np.random.default_rng(0).gamma(2, size=(2, 1100))

    def run():
        return npri.confidence_interval(
            index, x, weights=weights, method="studentized", n_resamples=50
        )

    with monkeypatch.context() as patch:
        patch.setattr(numpy_thresholds, "_SHARED_RESAMPLES", 0)
        with numpy_thresholds.resampling_each_of([10**6], 50):
            assert numpy_thresholds.resample_calls(1100, 50, workers=2)
            compiled = run()
    monkeypatch.setattr(cpu_thresholds, "RESAMPLED_MATRIX", 2000)
    monkeypatch.setattr(numpy_thresholds, "LONGEST_FACTORED", 0)
    assert_allclose(limits(compiled), limits(run()), rtol=1e-10)


@pytest.mark.parametrize("shape", [(2000,), (3, 2000)])
def test_a_long_interval_shows_its_progress_on_a_terminal(shape, monkeypatch, capsys):
    x = np.random.default_rng(0).gamma(2, size=shape)
    monkeypatch.setattr(common_thresholds, "LONG_JOB", 10**6)
    monkeypatch.setattr(numpy_thresholds, "_XLA_RESAMPLES", 10**6)
    npri.confidence_interval(GINI, x, n_resamples=600, method="percentile")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    npri.confidence_interval(GINI, x, n_resamples=9, method="percentile")
    assert capsys.readouterr().err == ""
    npri.confidence_interval(GINI, x, n_resamples=600, method="percentile")
    assert "Resampling" in capsys.readouterr().err


def test_block_size_and_row_order_change_nothing(monkeypatch):
    expected = npri.confidence_interval(
        GINI, X, method="studentized", n_resamples=101
    ).replicates
    monkeypatch.setattr(cpu_thresholds, "_XLA_BLOCK", 64)
    monkeypatch.setattr(numpy_thresholds, "_XLA_RESAMPLES", 0)
    assert_allclose(
        npri.confidence_interval(
            GINI, X[::-1], method="studentized", n_resamples=101
        ).replicates,
        expected,
        rtol=1e-14,
    )
    assert not np.allclose(
        npri.confidence_interval(
            GINI, X, method="studentized", n_resamples=101, key=1
        ).replicates,
        expected,
    )


def resampling_error(replicates, tail=0.025):
    """Of a tail quantile, from the spread of the order statistics around it; for two
    independent runs."""
    step = np.sqrt(tail * (1 - tail) / len(replicates))
    return np.sqrt(2) * max(
        np.ptp(np.quantile(replicates, [p - step, p + step])) / 2
        for p in (tail, 1 - tail)
    )


@pytest.mark.parametrize("method", ["percentile", "basic", "bca"])
def test_plug_in_intervals_agree_with_scipy(method):
    ours = npri.confidence_interval(
        GINI, X, method=method, unbiased=False, n_resamples=100_000
    )
    theirs = stats.bootstrap(
        (X,),
        lambda x, axis: numpy_gini(x) * 29 / 30,
        method=method,
        n_resamples=100_000,
        rng=0,
    )
    tail = 0.005 if method == "bca" else 0.025  # its adjusted levels lie further out
    assert_allclose(
        limits(ours),
        theirs.confidence_interval,
        atol=4 * resampling_error(ours.replicates, tail),
    )


def test_the_studentized_interval_against_a_literal_bootstrap():
    def error(x):
        return np.sqrt(
            29 * np.var([numpy_gini(np.delete(x, i, -1)) for i in range(30)], axis=0)
        )

    resamples = np.random.default_rng(1).choice(X, (40_000, 30))
    ends = numpy_gini(X) - error(X) * (
        numpy_gini(resamples) - numpy_gini(X) * 29 / 30
    ) / error(resamples)
    ours = npri.confidence_interval(GINI, X, method="studentized", n_resamples=40_000)
    assert_allclose(
        limits(ours), np.quantile(ends, [0.025, 0.975]), atol=4 * resampling_error(ends)
    )


@pytest.mark.parametrize("n", [3, 30])
def test_the_parametric_interval_against_a_literal_bootstrap(n):
    shape = stats.gamma.fit(X[:n], floc=0)[0]
    resamples = np.random.default_rng(1).gamma(shape, size=(100_000, n))
    ends = 1 / (2 * npri.fit_gamma(resamples).shape + 1)
    ours = npri.confidence_interval(
        npri.SCV(), X[:n], method="parametric", n_resamples=100_000
    )
    assert_allclose(ours.estimate, 1 / (2 * shape + 1), rtol=1e-9)
    assert stats.ks_2samp(ours.replicates, ends).pvalue > 0.001
    assert_allclose(
        limits(ours), np.quantile(ends, [0.025, 0.975]), atol=4 * resampling_error(ends)
    )


@pytest.mark.parametrize("method", ["delta", "jackknife"])
def test_t_intervals_are_symmetric_in_logits(method):
    g = numpy_gini(X)
    error = npri.standard_error(GINI, X, method=method)
    expected = special.expit(
        stats.t.interval(0.9, 29, special.logit(g), error / (g * (1 - g)))
    )
    assert_allclose(
        limits(npri.confidence_interval(GINI, X, method=method, confidence_level=0.9)),
        expected,
        rtol=1e-12,
    )


def test_the_exact_interval_takes_the_range_of_a_non_monotone_index():
    x = X[:8] ** 1.6
    index = npri.ExtendedGini(3, 1, 2)
    scv = limits(npri.confidence_interval(npri.SCV(), x, method="gamma-exact"))
    values = npri.population_value(
        index, npri.Gamma(np.geomspace(*(1 / scv - 1) / 2, 400))
    )
    assert 0 < values.argmax() < 399
    assert_allclose(
        limits(npri.confidence_interval(index, x, method="gamma-exact")),
        [values.min(), values.max()],
        rtol=2e-5,
    )


def test_an_index_past_one_is_not_clipped():
    index = npri.LinearOrderStatistic([-1.5, -0.5, 0.5, 1.5])
    for method in ("studentized", "jackknife"):
        wide = limits(npri.confidence_interval(index, X**4, method=method))
        assert wide[1] > 1
        assert_allclose(
            wide,
            1.5 * limits(npri.confidence_interval(GINI, X**4, method=method)),
            rtol=1e-9,
        )


@pytest.mark.parametrize(
    "method", [method for method in METHODS if method not in GAMMA_METHODS]
)
def test_degenerate_resamples_and_the_scale_of_weights(method):
    for x in ([0, 0, 7], [1, 1, 2], [0, 0, 0, 0, 1, 1]):
        result = npri.confidence_interval(GINI, x, method=method)
        assert 0 <= result.low <= result.high <= 1
    small, large = (
        npri.confidence_interval(GINI, [1, 2, 3], weights=w, method=method)
        for w in ([0.2, 0.3, 0.5], [2, 3, 5])
    )
    assert_allclose(limits(small), limits(large), rtol=1e-12)


@every_method
def test_counts_equal_repeated_data(method):
    x = [2, 6, 20, 5]
    counts = [4, 2, 1, 3]
    counted = npri.confidence_interval(GINI, x, counts=counts, method=method)
    assert_allclose(
        limits(counted),
        limits(npri.confidence_interval(GINI, np.repeat(x, counts), method=method)),
        rtol=1e-10,
    )


@pytest.mark.slow
def test_huge_counts_resample_as_multinomials(x64):
    def run(counts):
        return npri.confidence_interval(
            GINI, X[:5], counts=counts, method="studentized", n_resamples=2000
        )

    counts = np.arange(1, 6) * 10**9
    result = run(counts)
    assert_allclose(
        result.replicates.std(), result.standard_error, rtol=4 / np.sqrt(2 * 2000)
    )
    assert_allclose(limits(jax.jit(run)(counts)), limits(result), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("per_stratum", [2, 10])
def test_the_cluster_bootstrap_matches_linearization(per_stratum, x64):
    rng = np.random.default_rng(0)
    clusters = rng.permutation(np.repeat(np.arange(200), 4))
    x = rng.gamma(20, size=200)[clusters] * rng.gamma(200, size=800)
    design = {
        "clusters": clusters,
        "strata": clusters // per_stratum,
        "weights": rng.uniform(1, 2, 200)[clusters],
    }
    linear = npri.confidence_interval(GINI, x, method="jackknife", **design)
    assert linear.standard_error > 1.5 * npri.standard_error(GINI, x)
    for method in BOOTSTRAP_METHODS:
        result = npri.confidence_interval(
            GINI, x, method=method, n_resamples=2000, **design
        )
        assert_allclose(
            result.replicates.std(), linear.standard_error, rtol=4 / np.sqrt(2 * 2000)
        )
        # second-order terms
        assert_allclose(
            limits(result), limits(linear), atol=0.6 * linear.standard_error
        )
    traced = jax.jit(
        lambda x, design: npri.confidence_interval(
            GINI, x, method="studentized", n_resamples=2000, **design
        )
    )(x, design)
    assert_allclose(traced.replicates, result.replicates, rtol=1e-11)


def test_clusters_of_no_weight_leave_the_design():
    clusters = np.arange(30) // 3
    holed = npri.confidence_interval(
        GINI,
        np.where(clusters == 9, np.nan, X),
        clusters=clusters,
        weights=clusters < 9,
        method="studentized",
    )
    dropped = npri.confidence_interval(
        GINI, X[:27], clusters=clusters[:27], method="studentized"
    )
    assert_array_equal(holed.replicates.round(12), dropped.replicates.round(12))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gamma-exact", "weights": X}, "does not go with weights"),
        (
            {"method": "parametric", "clusters": np.arange(30)},
            "does not go with clusters",
        ),
        (
            {"method": "parametric", "unbiased": False},
            "does not go with unbiased=False",
        ),
        ({"method": "normal"}, "method must be one of"),
        ({"confidence_level": 95}, "between 0 and 1"),
        ({"n_resamples": 0}, "n_resamples must be at least"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.confidence_interval(GINI, X, **options)


def test_the_exact_interval_of_an_asymmetric_index_that_rises_and_falls():
    x = X[:8] ** 1.6
    index = npri.Asymmetric(0.2, 3)
    scv = limits(npri.confidence_interval(npri.SCV(), x, method="gamma-exact"))
    values = npri.population_value(
        index, npri.Gamma(np.geomspace(*(1 / scv - 1) / 2, 400))
    )
    assert 0 < values.argmax() < 399
    assert_allclose(
        npri.confidence_interval(index, x, method="gamma-exact").high,
        values.max(),
        rtol=2e-5,
    )


def test_a_design_sets_the_degrees_of_freedom_and_the_acceleration():
    design = {"clusters": np.arange(30) // 3, "strata": np.arange(30) // 15}
    g = numpy_gini(X)
    error = npri.standard_error(GINI, X, **design)
    expected = special.expit(
        stats.t.interval(0.95, 10 - 2, special.logit(g), error / (g * (1 - g)))
    )
    assert_allclose(
        limits(npri.confidence_interval(GINI, X, method="jackknife", **design)),
        expected,
        rtol=1e-12,
    )

    result = npri.confidence_interval(GINI, X, method="bca", **design)
    totals = npri.influence(GINI, X, method="jackknife").reshape(2, 5, 3).sum(-1)
    totals -= totals.mean(1, keepdims=True)
    deviations = result.replicates - g * 29 / 30
    bias = stats.norm.ppf(np.mean(deviations < 0))
    z = bias + stats.norm.ppf([0.025, 0.975])
    skew = (totals**3).sum() / (6 * (totals**2).sum() ** 1.5)
    assert_allclose(
        limits(result),
        g + np.quantile(deviations, stats.norm.cdf(bias + z / (1 - skew * z))),
        rtol=1e-10,
    )


def test_a_resample_keeps_each_stratums_weight():
    # Within a stratum the units are alike, so only wrong weights could move a
    # replicate.
    x = np.repeat([1.0, 5], [2, 6])
    strata = np.repeat([0, 1], [2, 6])
    with pytest.warns(RuntimeWarning, match="standard error is zero"):
        result = npri.confidence_interval(
            GINI, x, strata=strata, unbiased=False, method="studentized", n_resamples=9
        )
    assert_allclose(result.replicates, result.estimate, rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "gives_way"),
    [
        ({}, False),
        ({"clusters": np.arange(30) // 3}, False),
        ({"clusters": np.arange(30) // 10}, True),
        ({"clusters": np.arange(30) // 2, "strata": np.arange(30) // 6}, True),
        ({"weights": 1 + np.arange(30) % 5}, False),
        ({"weights": 1.5 ** np.arange(30)}, True),
        ({"x": X * (np.arange(30) < 3)}, True),
        ({"x": X * (np.arange(30) < 12)}, False),
    ],
    ids=[
        "plain",
        "10 clusters",
        "3 clusters",
        "small strata",
        "weights",
        "unequal weights",
        "3 values",
        "12 values",
    ],
)
def test_the_default_gives_way_where_it_cannot_be_studentized(options, gives_way):
    default, plain = (
        npri.confidence_interval(GINI, **{"x": X} | options, method=m)
        for m in ("studentized", "jackknife")
    )
    assert (default.method, plain.method) == (
        "jackknife" if gives_way else "studentized",
        "jackknife",
    )
    assert np.allclose(limits(default), limits(plain), rtol=1e-12) == gives_way
    assert default.replicates.shape == (4999,)
    assert f"method='{default.method}'" in repr(default)


def test_each_row_names_its_method(x64):
    batch = np.stack([X, X * (np.arange(30) < 3)])
    host, traced = (
        run(
            lambda x: npri.confidence_interval(
                GINI, x, method="studentized", n_resamples=99
            )
        )(batch)
        for run in (lambda f: f, jax.jit)
    )
    assert (
        host.method.tolist() == traced.method.tolist() == ["studentized", "jackknife"]
    )
    assert_allclose(limits(traced), limits(host), rtol=1e-9)
    for method in METHODS:
        assert (
            npri.confidence_interval(GINI, X, method=method, n_resamples=19).method
            == method
        )


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (npri.Indicator(0.01), {}, "rest on 0 observation"),
        (
            npri.Indicator(0.9),
            {"x": np.append(0.1, 1 + X / 9)},
            "rest on 1 observation",
        ),
        (
            GINI,
            {"x": [1, 5] * 6, "clusters": np.arange(12) // 2},
            "standard error is zero",
        ),
        (GINI, {"clusters": np.maximum(np.arange(30), 20)}, "over half of the weight"),
    ],
)
def test_a_warning_where_no_method_covers(index, options, message):
    for method in ("studentized", "jackknife"):
        with pytest.warns(RuntimeWarning, match=message):
            npri.confidence_interval(
                index, **{"x": X} | options, method=method, n_resamples=19
            )


@pytest.mark.parametrize("method", METHODS)
def test_a_one_sided_interval_has_one_limit_of_a_narrower_one(method):
    both = npri.confidence_interval(
        GINI, X, method=method, confidence_level=0.9, n_resamples=199
    )
    less, greater = (
        npri.confidence_interval(
            GINI, X, method=method, alternative=side, n_resamples=199
        )
        for side in ("less", "greater")
    )
    assert_allclose(
        [limits(less), limits(greater)], [[0, both.high], [both.low, 1]], rtol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize("pools", [True, False])
def test_the_bootstrap_comparison_against_a_literal_one(pools, x64):
    rng = np.random.default_rng(1)
    y = np.random.default_rng(2).gamma(5, size=12)

    def variance(x):
        n = x.shape[-1]
        return (n - 1) * np.var(
            [numpy_gini(np.delete(x, i, -1)) for i in range(n)], axis=0
        )

    sources = [np.append(X / X.mean(), y / y.mean())] * 2 if pools else [X, y]
    a, b = (
        rng.choice(source, (20_000, n))
        for source, n in zip(sources, (30, 12), strict=True)
    )
    centres = [numpy_gini(source) * (1 - 1 / len(source)) for source in sources]
    moves = numpy_gini(a) - centres[0] - numpy_gini(b) + centres[1]
    moves *= np.sqrt((variance(X) + variance(y)) / (variance(a) + variance(b)))
    difference = numpy_gini(X) - numpy_gini(y)
    tolerance = 4 * resampling_error(moves)

    def run(x, y, **options):
        options |= {} if pools else {"nan_policy": "omit"}
        return npri.compare(
            GINI, x, y, method="studentized", n_resamples=20_000, **options
        )

    both = run(X, y)
    one = run(X, y, alternative="greater")
    assert_allclose(
        limits(both),
        difference + np.quantile(abs(moves), 0.95) * np.array([-1, 1]),
        atol=tolerance,
    )
    assert_allclose(
        limits(one), [difference - np.quantile(moves, 0.95), np.inf], atol=tolerance
    )
    for result, expected in (
        (both, np.mean(abs(moves) > abs(difference))),
        (one, np.mean(moves > difference)),
    ):
        assert_allclose(
            result.pvalue, expected, atol=4 * np.sqrt(2 * expected / 20_000)
        )
    assert_allclose(limits(jax.jit(run)(X, y)), limits(both), rtol=1e-9)
    assert (both.method, run(X, y, clusters=(np.arange(30) // 10, None)).method) == (
        "studentized",
        "jackknife",
    )
