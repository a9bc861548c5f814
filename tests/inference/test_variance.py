"""Influence values, standard errors and comparisons."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from tests.support.oracle import (
    CASES,
    FAMILIES,
    SHANNON,
    central_difference,
    definition,
    jackknife_error,
    tiered,
)

every_index = pytest.mark.parametrize("case", CASES, ids=str)
every_family = pytest.mark.parametrize("case", tiered(FAMILIES), ids=str)
GINI = npri.Gini()
X = np.array([3, 0, 7, 3, 11, 1.5, 0.2])
W = np.array([1, 2.5, 0.3, 4, 1, 0.7, 2])
COUNTS = np.array([2, 1, 0, 3, 1, 1, 2])


@every_index
@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("weights", [None, W], ids=["plain", "weighted"])
def test_the_jackknife_equals_literal_deletions(case, unbiased, weights):
    x = case.usable(X)
    expected = jackknife_error(
        lambda x, w: definition(case, x, w, unbiased), x, weights
    )
    assert_allclose(
        npri.standard_error(case.index, x, weights=weights, unbiased=unbiased),
        expected,
        rtol=1e-12,
        atol=1e-15,
    )


@pytest.mark.slow
@every_family
@pytest.mark.parametrize("unbiased", [True, False])
@pytest.mark.parametrize("method", ["jackknife", "delta"])
def test_counts_equal_repeated_data(case, unbiased, method, x64):
    def error(x, **options):
        return npri.standard_error(
            case.index, x, unbiased=unbiased, method=method, **options
        )

    assert_allclose(error(X, counts=COUNTS), error(np.repeat(X, COUNTS)), rtol=1e-12)
    expected = error(np.repeat(X, COUNTS), weights=np.repeat(W, COUNTS))
    assert_allclose(jax.jit(error)(X, counts=COUNTS, weights=W), expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*FAMILIES, SHANNON], ids=str)
@pytest.mark.parametrize("unbiased", [True, False])
def test_influence_is_the_gradient_in_the_weights(case, unbiased, x64):
    at_equality = definition(case, [1] * 4)
    # With its true bound of 1, a weighted estimate of it would be cut there.
    half_mean = npri.Custom(lambda *x: sum(x), case.order, 2)

    @jax.jit
    @jax.grad
    def gradient(w):
        options = {"weights": w, "unbiased": unbiased}
        mean = 2 * npri.estimate(half_mean, X, **options)
        return npri.estimate(case.index, X, **options) - at_equality * mean

    assert_allclose(
        npri.influence(case.index, X, weights=W, unbiased=unbiased),
        gradient(W) * W.sum(),
        atol=1e-13,
    )
    plain = npri.influence(case.index, X, unbiased=unbiased)
    assert_allclose(plain, gradient(np.ones(7)) * 7, atol=1e-13)
    assert_allclose(
        npri.standard_error(case.index, X, method="delta", unbiased=unbiased),
        stats.sem(plain),
        rtol=1e-12,
    )


@pytest.mark.parametrize("method", ["delta", "jackknife"])
def test_indices_that_differ_by_a_constant_have_one_error(method):
    def error(index):
        return npri.standard_error(index, X, method=method)

    assert_allclose(
        [error(npri.Product()), error(npri.Minimum())],
        [error(npri.SCV()), error(GINI)],
        rtol=1e-12,
    )
    assert error(npri.Linear()) < 1e-15


def test_the_delta_method_is_the_papers_formula():
    n = len(X)
    projections = abs(X[:, None] - X).sum(1) / (n - 1)
    slope = np.array([1 / (2 * X.mean()), -projections.mean() / (2 * X.mean() ** 2)])
    variance = slope @ np.cov(2 * projections, X) @ slope / n
    assert_allclose(
        npri.standard_error(GINI, X, method="delta"), math.sqrt(variance), rtol=1e-13
    )


@pytest.mark.slow
@every_family
def test_standard_errors_under_jit_vmap_and_grad(case, x64):
    batch = np.random.default_rng(0).gamma(2, size=(3, 7))
    values, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda x: npri.standard_error(case.index, x)))
    )(batch)
    assert_allclose(values, npri.standard_error(case.index, batch), rtol=1e-12)
    assert_allclose(
        slopes[0],
        central_difference(lambda x: npri.standard_error(case.index, x), batch[0]),
        atol=1e-8,
    )


def test_gradients_of_a_zero_error_are_finite():
    assert np.isfinite(
        jax.grad(lambda x: npri.standard_error(GINI, x))(jnp.ones(4))
    ).all()


@every_family
def test_the_jackknife_survives_a_dominant_observation(case, x64):
    x = np.append(X, 1e20)
    w = np.append(W[:-1], 1e15)
    expected = jackknife_error(lambda x, w: definition(case, x), x)
    assert_allclose(npri.standard_error(case.index, x), expected, rtol=1e-12)
    expected = jackknife_error(lambda x, w: definition(case, x, w), X, w)
    assert_allclose(npri.standard_error(case.index, X, weights=w), expected, rtol=1e-12)


def test_deleting_the_only_positive_value_leaves_equality():
    assert_allclose(
        npri.standard_error(GINI, [0, 0, 7]),
        jackknife_error(lambda x, w: float(x.any()), np.array([0, 0, 7])),
    )


@every_index
def test_a_constant_sample_has_no_error(case):
    assert (
        npri.standard_error(case.index, [0.1] * 5)
        == npri.standard_error(case.index, [0.1] * 5, method="delta")
        == 0
    )


def test_influence_of_absent_observations():
    values = npri.influence(
        GINI, [1, np.nan, 3, 9, 4], weights=[1, 1, 1, 0, 1], nan_policy="omit"
    )
    assert_allclose(
        values, np.insert(npri.influence(GINI, [1, 3, 4]), [1, 2], [np.nan, 0])
    )


def test_too_few_observations_for_an_error():
    with pytest.raises(
        npri.InputError, match="standard error of gini needs at least 3"
    ):
        npri.standard_error(GINI, [1, 2])


@pytest.fixture
def survey():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "region": rng.choice(list("NSW"), 90),
            "home": rng.integers(0, 8, 90),
            "w": rng.uniform(1, 3, 90),
        }
    )
    return frame.assign(x=rng.gamma(2, size=90) * (1 + frame.home))


@pytest.mark.parametrize("case", tiered(FAMILIES[::2]), ids=str)
def test_linearization_follows_the_survey_formula(case, survey, x64):
    z = (
        npri.influence(case.index, survey.x, weights=survey.w)
        * survey.w
        / survey.w.sum()
    )
    totals = z.groupby([survey.region, survey.home]).sum().groupby("region")
    expected = math.sqrt((totals.var() * totals.size()).sum())

    def error(x, home, region):
        return npri.standard_error(
            case.index,
            x,
            weights=survey.w,
            clusters=home,
            strata=region,
            method="delta",
        )

    assert_allclose(error(survey.x, survey.home, survey.region), expected, rtol=1e-12)
    codes = pd.factorize(survey.region)[0]
    assert_allclose(
        jax.jit(error)(survey.x.to_numpy(), survey.home.to_numpy(), codes),
        expected,
        rtol=1e-12,
    )


def test_trivial_designs_change_nothing():
    plain = npri.standard_error(GINI, X)
    assert_allclose(
        npri.standard_error(GINI, X, clusters=np.arange(7)), plain, rtol=1e-14
    )
    assert_allclose(npri.standard_error(GINI, X, strata=["a"] * 7), plain, rtol=1e-14)


@pytest.mark.parametrize("name", ["clusters", "strata"])
def test_designs_with_counts(name):
    labels = np.array([0, 0, 1, 1, 1, 2, 2])
    repeated = npri.standard_error(
        GINI, np.repeat(X, COUNTS), **{name: np.repeat(labels, COUNTS)}
    )
    assert_allclose(
        npri.standard_error(GINI, X, counts=COUNTS, **{name: labels}),
        repeated,
        rtol=1e-13,
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": [1] * 7}, "one cluster"),
        ({"strata": list("aaabbbc")}, "single sampling unit, the first labelled 'c'"),
        ({"strata": [1, 2]}, "one label for each of the 7"),
        (
            {"clusters": ["a", None, "b", "b", "c", "c", "c"]},
            "1 missing value, at position 1",
        ),
    ],
)
def test_bad_designs(options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.standard_error(GINI, X, **options)


def test_published_survey_figures(outside_data):
    data = pd.read_csv(outside_data("eusilc.csv"))
    options = {"weights": data.rb050, "unbiased": False}
    assert_allclose(npri.estimate(GINI, data.eqIncome, **options), 0.2648962, atol=5e-8)
    options |= {"strata": data.db040, "method": "delta"}
    assert_allclose(
        npri.standard_error(GINI, data.eqIncome, **options), 0.001947, atol=5e-7
    )
    # Recomputed figures. The first is what convey's linearized variable gives with
    # households and regions.
    assert_allclose(
        npri.standard_error(GINI, data.eqIncome, clusters=data.db030, **options),
        0.003082,
        atol=5e-7,
    )
    del options["strata"]
    assert_allclose(
        npri.standard_error(GINI, data.eqIncome, clusters=data.db030, **options),
        0.00309,
        atol=5e-6,
    )


def test_published_jackknife_variance(outside_data):
    y = pd.read_csv(outside_data("ginivarci_lognormal100.csv")).y
    assert_allclose(npri.estimate(GINI, y), 0.4671929, atol=5e-8)
    assert_allclose(npri.standard_error(GINI, y) ** 2, 0.000841, atol=5e-7)


@pytest.mark.slow
@pytest.mark.parametrize("case", FAMILIES[::2], ids=str)
@pytest.mark.parametrize("paired", [False, True])
def test_comparisons_are_t_tests_on_pseudo_values(case, paired, x64):
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=12)
    y = x + rng.gamma(1, size=12) if paired else rng.gamma(5, size=9)

    def pseudo_values(sample):
        left = np.array(
            [definition(case, np.delete(sample, i)) for i in range(len(sample))]
        )
        return definition(case, sample) - (len(sample) - 1) * (left - left.mean())

    a = pseudo_values(x)
    b = pseudo_values(y)
    test = stats.ttest_rel(a, b) if paired else stats.ttest_ind(a, b, equal_var=False)

    options = {"paired": paired, "method": "jackknife"}

    def run(x, y):
        return npri.compare(case.index, x, y, confidence_level=0.9, **options)

    for result in (run(x, y), jax.jit(run)(x, y), run(x, jnp.asarray(y))):
        assert_allclose(
            [result.low, result.high, result.pvalue],
            [*test.confidence_interval(0.9), test.pvalue],
            rtol=1e-9,
        )
    for side in ("less", "greater"):
        test = (
            stats.ttest_rel(a, b, alternative=side)
            if paired
            else stats.ttest_ind(a, b, equal_var=False, alternative=side)
        )
        result = npri.compare(case.index, x, y, alternative=side, **options)
        assert_allclose(
            [result.low, result.high, result.pvalue],
            [*test.confidence_interval(), test.pvalue],
            rtol=1e-9,
        )


def test_comparisons_with_weights_omission_and_batches(survey):
    x = survey.x
    y = np.sqrt(survey.x)
    apart = npri.compare(
        GINI, x, y[:50], weights=(survey.w, None), clusters=(None, survey.home[:50])
    )
    errors = (
        npri.standard_error(GINI, x, weights=survey.w),
        npri.standard_error(GINI, y[:50], clusters=survey.home[:50]),
    )
    assert_allclose(apart.standard_error, math.hypot(*errors))
    holed = npri.compare(
        GINI,
        x.where(x.index > 0),
        y.where(y.index < 89),
        paired=True,
        clusters=survey.home,
        nan_policy="omit",
    )
    assert_allclose(
        holed.low,
        npri.compare(
            GINI, x[1:-1], y[1:-1], paired=True, clusters=survey.home[1:-1]
        ).low,
    )
    batch = npri.compare(GINI, np.stack([x, y]), y)
    assert_allclose(batch.pvalue, [npri.compare(GINI, x, y).pvalue, 1])
    assert npri.compare(GINI, x, 0.7 * x, paired=True).pvalue == 1
    with pytest.raises(npri.InputError, match="must be a pair"):
        npri.compare(GINI, x, y, weights=survey.w)
    with pytest.raises(npri.InputError, match="one shape"):
        npri.compare(GINI, x, y[1:], paired=True)
    with pytest.raises(npri.InputError, match="y has 90 negative"):
        npri.compare(GINI, x, -y)


def test_a_float32_jackknife_survives_a_dominant_observation():
    x = np.append(X, 1e9)
    assert_allclose(
        jax.jit(npri.standard_error)(GINI, x), npri.standard_error(GINI, x), rtol=1e-5
    )
