"""The default interval and test. test_coverage.py has their levels."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from tests.support.oracle import BUILT_IN, MEANS, THEIL, definition
from tests.support.oracle import GINI as GINI_CASE

GINI = npri.Gini()
RATIO = npri.QuantileRatio(0.9, 0.1)
HEAVY = npri.Pareto(2).sample(3, 40)
LIGHT = npri.Gamma(3).sample(3, 40)
SAMPLES = {"heavy": HEAVY, "light": LIGHT, "tied": HEAVY.round(1), "odd": HEAVY[:25]}


def limits(found):
    return np.array([found.low, found.high])


def interval(x, index=GINI, **options):
    return limits(npri.confidence_interval(index, x, **options))


def literal_heavier_sample(x, level):
    """The steps of docs/inference.md, one by one."""
    x = np.sort(x)
    n = len(x)
    k = math.ceil(math.sqrt(n))
    threshold = x[-k - 1]
    hill = np.log(x[-k:] / threshold).mean()

    median = np.quantile(x, 0.5, method="inverted_cdf")
    rises, falls = np.maximum(x - median, 0), np.maximum(median - x, 0)
    rise, fall = 2 * rises.mean(), 2 * falls.mean()
    variation = math.sqrt(2 * np.mean(rises**2) / rise**2 - 1)
    skew = variation * math.log(1 + rise / median) / -math.log(1 - fall / median)
    caution = np.interp(skew, [1, 1.75], [0.6, 0.85 + 1.5 / k])
    chance = stats.norm.cdf(caution * stats.norm.ppf((1 - level) / 2))

    centre, spread = 1 - 1 / (9 * k), 1 / (3 * math.sqrt(k))
    cut = (np.cbrt(hill) - centre) / spread
    root = stats.truncnorm(cut, np.inf, centre, spread).ppf(chance)
    xi = min(hill / root**3, 0.99)

    excesses = np.maximum(x - threshold, 0)
    missing = max(k * threshold * xi / (1 - xi) - excesses.sum(), 0)
    return x + missing * excesses**8 / np.sum(excesses**8)


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize("case", [GINI_CASE, THEIL], ids=str)
def test_the_limits_are_the_literal_ones(case, name, level):
    x = SAMPLES[name]
    estimate = definition(case, x)
    low, high = interval(x, case.index, method="jackknife", confidence_level=level)
    change = definition(case, literal_heavier_sample(x, level)) - estimate
    found = npri.confidence_interval(case.index, x, confidence_level=level)
    wanted = [low, estimate + math.hypot(high - estimate, change)]
    assert_allclose(limits(found), wanted, rtol=1e-9)
    assert (found.method, found.replicates) == ("adaptive", None)


def test_a_one_sided_limit_is_that_of_twice_the_tail():
    low, high = interval(HEAVY, confidence_level=0.9)
    assert_allclose(interval(HEAVY, alternative="less"), [0, high])
    assert_allclose(interval(HEAVY, alternative="greater"), [low, 1])


def test_a_higher_level_is_wider():
    levels = 0.5, 0.8, 0.95, 0.999, 1 - 1e-12
    lows, highs = np.transpose([interval(LIGHT, confidence_level=c) for c in levels])
    assert (np.diff(lows) <= 0).all() and (np.diff(highs) > 0).all()


def test_a_heavier_tail_lowers_the_share_of_the_poor():
    poorest = npri.Share(0, 0.4)
    low, high = interval(HEAVY, poorest)
    plain_low, plain_high = interval(HEAVY, poorest, method="jackknife")
    assert low < plain_low and high == pytest.approx(plain_high)


@pytest.mark.parametrize("index", [GINI, npri.Theil(), RATIO], ids=str)
def test_the_form_of_the_sample_changes_nothing(index):
    x = npri.LogNormal(1).sample(0, 90).round(1) + 0.1
    wanted = interval(x, index)
    values, counts = np.unique(x, return_counts=True)
    forms = [
        interval(values, index, counts=counts),
        interval(x, index, weights=np.full(90, 0.3)),
        interval(1e200 * x[::-1], index),
        interval(np.append(x, [np.nan] * 40), index, nan_policy="omit"),
        interval(np.append(x, 1e9), index, weights=np.arange(91) < 90),
        interval(x, index, clusters=np.arange(90), strata=np.zeros(90)),
    ]
    assert_allclose(forms, np.tile(wanted, (len(forms), 1)), rtol=1e-9)


def test_rows_repeated_within_clusters_say_no_more_of_the_tail():
    x = npri.Pareto(2).sample(5, 100)
    repeated, clusters = np.repeat(x, 9), np.arange(900) // 9
    _, as_independent = interval(repeated)
    _, as_clusters = interval(repeated, clusters=clusters)
    _, by_jackknife = interval(repeated, clusters=clusters, method="jackknife")
    assert as_clusters > max(as_independent, by_jackknife) + 0.01


@pytest.mark.parametrize("x", [HEAVY, np.full(40, 4.0)], ids=["heavy", "constant"])
def test_a_census_is_known_exactly(x):
    found = npri.confidence_interval(GINI, x, design=npri.Design(np.ones(40), fpc=40))
    assert found.low == found.estimate == found.high


@pytest.mark.parametrize("case", BUILT_IN + MEANS, ids=str)
def test_a_constant_sample_does_not_give_a_point(case):
    few, many = (np.diff(interval([4] * n, case.index)).item() for n in (5, 500))
    if isinstance(case.index, npri.Linear):  # it is ½ for every population
        assert few == many == 0
    else:
        assert 0 < many < few / 20


def test_no_error_gives_the_exact_limit_of_a_proportion():
    """As Clopper and Pearson's, for none in six trials. The index is half a rate."""
    with pytest.warns(RuntimeWarning, match="rest on 0 observation"):
        found = interval([5, 6, 7, 8, 9, 10], npri.Indicator(0.1))
    assert_allclose(2 * found, stats.binomtest(0, 6).proportion_ci())


def test_a_ratio_of_rounded_values_reaches_the_next_step():
    # A tenth of the population may well lie at 1, or fall just short of it.
    x = np.repeat([1.0, 2, 3, 4], [995, 4000, 3000, 2005])
    found = npri.confidence_interval(RATIO, x)
    assert (found.estimate, found.method) == (2, "adaptive")
    assert found.high >= 4


def test_a_ratio_with_no_ties_keeps_woodruffs_interval():
    x = npri.LogNormal(1).sample(0, 200)
    found = npri.confidence_interval(RATIO, x)
    assert found.method == "woodruff"
    assert_allclose(limits(found), interval(x, RATIO, method="jackknife"))


AWKWARD = {
    "one holder": [0, 0, 0, 0, 0, 2.0],
    "two holders": [0, 0, 0, 0, 1, 2.0],
    "constant": [2.0] * 6,
    "a tied top": [1, 2, 5, 5, 5, 5.0],
    "a tied bottom": [1, 1, 1, 1, 1, 9.0],
    "a vast value": [1, 2, 3, 4, 5, 1e12],
    "debts": [-3, -1, 0, 2, 5, 9.0],
}


@pytest.mark.parametrize("weights", [None, np.arange(1.0, 7)], ids=["plain", "weights"])
def test_awkward_samples_have_finite_limits_and_slopes(weights, x64):
    x = np.array(list(AWKWARD.values()))

    def both(x, **more):
        options = {"weights": weights, "allow_negative": True}
        found = npri.confidence_interval(GINI, x, **options, **more)
        return found.low + found.high

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(both)))(x)
    assert_allclose(values, both(x), rtol=1e-9)
    assert np.isfinite(values).all() and np.isfinite(slopes).all()


@pytest.mark.parametrize("index", [GINI, npri.Theil(), RATIO], ids=str)
def test_float32_under_vmap_is_near_float64(index):
    x = 1e4 * npri.Pareto(1.5).sample(0, (20, 400)).round(1)
    traced = jax.jit(jax.vmap(lambda row: npri.confidence_interval(index, row)))
    found = traced(jnp.asarray(x, jnp.float32))
    assert found.low.dtype == np.float32
    assert_allclose(limits(found), interval(x, index), rtol=1e-4, atol=1e-5)


def test_a_study_has_the_intervals_and_tests_of_separate_calls():
    options = {"intervals": "adaptive", "tests": "adaptive", "key": 0}
    study = npri.simulate(
        "gini", "pareto:2", 20, versus=("pareto:2", 60), n_replicates=30, **options
    )
    samples = [study.replicate(0, number).sample for number in range(30)]
    widths = np.diff(interval(np.array(samples)), axis=0)
    assert study.rows()[0]["width_adaptive"] == pytest.approx(widths.mean())


def test_the_default_test_is_the_literal_one():
    x, y = LIGHT[:12], npri.Pareto(2).sample(1, 300)
    n, m = len(x), len(y)
    a, b = (npri.standard_error(GINI, sample) ** 2 for sample in (x, y))
    pooled = (n * (n - 1) * a + m * (m - 1) * b) / (n + m - 2) * (1 / n + 1 / m)
    assert pooled > a + b
    error = math.sqrt((a + b) ** (1 / 3) * pooled ** (2 / 3))
    law = stats.t((a + b) ** 2 / (a**2 / (n - 1) + b**2 / (m - 1)))
    found = npri.compare(GINI, x, y)
    assert found.method == "adaptive"
    assert found.standard_error == pytest.approx(math.sqrt(a + b))
    assert found.pvalue == pytest.approx(2 * law.sf(abs(found.difference) / error))
    assert_allclose(limits(found), found.difference + error * law.ppf([0.025, 0.975]))


def test_at_equal_sizes_the_default_test_is_welchs():
    found = npri.compare(GINI, HEAVY, LIGHT)
    welchs = npri.compare(GINI, HEAVY, LIGHT, method="jackknife")
    assert found.pvalue == pytest.approx(welchs.pvalue, rel=1e-12)


def test_two_samples_with_no_error_do_not_give_a_point():
    found = npri.compare(GINI, [5] * 4, [7] * 6)
    assert found.low < 0 < found.high


@pytest.mark.parametrize(
    "options",
    [
        {"paired": True},
        {"paired": True, "clusters": np.arange(8) // 2},
        {"domain": (np.arange(8) < 4, np.arange(8) >= 4)},
    ],
    ids=["pairs", "clusters", "domains"],
)
def test_nor_do_two_that_share_their_units(options, x64):
    def compared(x):
        return npri.compare(GINI, x, x + 2, **options)

    x = np.full(8, 5.0)
    found = compared(x)
    assert found.low < 0 < found.high
    assert (found.method, found.standard_error) == ("adaptive", 0)
    assert_allclose(limits(jax.jit(compared)(x)), limits(found))


def test_pairs_that_vary_keep_the_plain_t_test():
    found = npri.compare(GINI, HEAVY, LIGHT, paired=True)
    plain = npri.compare(GINI, HEAVY, LIGHT, paired=True, method="jackknife")
    assert (found.method, found.pvalue) == ("jackknife", plain.pvalue)
