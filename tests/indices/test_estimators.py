"""The five estimators, against their definitions, mpmath, and the exact law of the log
gap."""

import functools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from npri_jax._study.plan.forms import parse_index
from tests.support.paths import ROOT

GINI = npri.Gini()
UMVUE = {"estimator": "gamma-umvue"}
X = np.random.default_rng(0).gamma(2, size=30)


def _power_mean(a, p):
    return (
        mp.exp((mp.loggamma(a + p) - mp.loggamma(a)) / p)
        if p
        else mp.exp(mp.digamma(a))
    ) / a


FORMS = {
    "gini": lambda a: mp.gamma(a + 0.5) / (mp.sqrt(mp.pi) * mp.gamma(a + 1)),
    "minimum": lambda a: 1 - FORMS["gini"](a),
    "scv": lambda a: 1 / (2 * a + 1),
    "shannon": lambda a: (mp.digamma(2 * a + 1) - mp.digamma(a + 1)) / mp.log(2),
    "power:3": lambda a: 2 * mp.beta(a + 3, a) / mp.beta(a, a),
    "asymmetric:2,1": lambda a: mp.beta(a + 2, a + 1) / mp.beta(a, a) * 27 / 4,
    "theil": lambda a: mp.digamma(a + 1) - mp.log(a),
    "mld": lambda a: mp.log(a) - mp.digamma(a),
    "entropy:3": lambda a: ((a + 1) * (a + 2) / a**2 - 1) / 6,
    "atkinson:0.5": lambda a: 1 - _power_mean(a, 0.5),
    "atkinson:1": lambda a: 1 - _power_mean(a, 0),
    "cv": lambda a: 1 / mp.sqrt(a),
    "hoover": lambda a: mp.exp((a - 1) * mp.log(a) - a - mp.loggamma(a)),
}


def with_gap(gap, n):
    """Two values, and their counts, that have about this log gap; and the gap that they
    have."""
    counts = [n // 2, n - n // 2]
    x = [1.0, float(np.exp(-2 * (gap + np.log1p(np.sqrt(-np.expm1(-2 * gap))))))]
    return (
        x,
        counts,
        mp.log((counts[0] + counts[1] * mp.mpf(x[1])) / n)
        - counts[1] * mp.log(x[1]) / n,
    )


def by_mpmath(form, gap, n):
    """Along two rays from the saddle point: another contour, rule and arithmetic than
    the library's."""

    def exponent(a):
        return n * (mp.loggamma(a) + a * mp.log(n) + a * gap) - mp.loggamma(n * a)

    saddle = mp.exp(
        mp.findroot(
            lambda u: (
                gap + mp.digamma(mp.exp(u)) + mp.log(n) - mp.digamma(n * mp.exp(u))
            ),
            -mp.log(gap * 1.5),
            tol=1e-12,
        )
    )
    start = max(saddle, 1 / mp.sqrt(n * gap) if gap > n else 0)
    way = start * mp.expjpi(0.6) / mp.sqrt(n)
    peak = exponent(start)
    cuts = [0, 1, 3, 8, 20, 50, 150, 400]
    weight = mp.memoize(lambda t: mp.exp(exponent(start + way * t) - peak) * way)
    return float(
        mp.quad(lambda t: weight(t) * form(start + way * t), cuts, maxdegree=4).imag
        / mp.quad(weight, cuts, maxdegree=4).imag
    )


@functools.cache
def _density_of_three(t):
    with mp.workdps(30):
        return float(mp.hyp2f1(mp.mpf(1) / 3, mp.mpf(2) / 3, 1, -mp.expm1(-t)))


def test_published_values():
    gdp = pd.read_csv(ROOT / "examples" / "americas_gdp_2023.csv").gdp_per_capita
    found = [
        [npri.estimate(index, x, **UMVUE) for index in (GINI, npri.SCV(), npri.Theil())]
        for x in ([1, 2, 5], gdp)
    ]
    expected = [
        [0.4626221466, 0.2570236029, 0.2836975619],
        [0.3254702851, 0.1528931172, 0.1690052805],
    ]
    assert_allclose(found, expected, rtol=0, atol=6e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_the_best_estimator_to_nine_digits(name):
    with mp.workdps(25):
        for n, gap in [
            (2, 50),
            (2, 0.3),
            (3, 5e-5),
            (7, 95),
            (34, 0.2),
            (10**6, 95),
            (10**6, 5e-5),
        ]:
            x, counts, exact = with_gap(gap, n)
            found = npri.estimate(parse_index(name), x, counts=counts, **UMVUE)
            assert found == pytest.approx(
                by_mpmath(FORMS[name], exact, n), rel=1e-9, abs=1e-10
            ), (n, gap)


@pytest.mark.parametrize(
    "name",
    [
        "gini",
        "shannon",
        "power:0.5",
        "asymmetric:2,1",
        "indicator:0.3",
        "indicator:0.8",
    ],
)
def test_with_two_observations_it_is_the_u_statistic(name):
    x = np.column_stack([np.ones(40), np.exp(-np.geomspace(1e-3, 300, 40))])
    assert_allclose(
        npri.estimate(parse_index(name), x, **UMVUE),
        npri.estimate(parse_index(name), x),
        atol=1e-12,
    )


@pytest.mark.parametrize(
    "name", [*FORMS, "product", "maximum", "indicator:0.3", "indicator:0.55"]
)
def test_it_is_unbiased_by_quadrature(name):
    """For n = 3 the log gap has the density ∝ exp(-α T) ₂F₁(⅓, ⅔; 1; 1 - exp(-T)) in T,
    by Gauss's triplication."""
    index, (nodes, weights) = parse_index(name), np.polynomial.legendre.leggauss(12)
    # It rises as a root from there.
    start = -np.log1p(-((2 * index.c - 1) ** 2)) if "indicator" in name else 1.0
    roots = np.linspace(0, 1, 4) * np.sqrt(start), np.linspace(0, 5.5, 17)
    middles, halves = (
        np.concatenate([f(edges)[:, None] / 2 for edges in roots])
        for f in (lambda e: e[1:] + e[:-1], np.diff)
    )
    root = middles + halves * nodes
    t = (root**2 + start * (np.arange(len(root)) >= 3)[:, None]).ravel()
    measure = (2 * root * halves * weights).ravel() * np.array(
        list(map(_density_of_three, t))
    )
    angle = np.arccos(1 - 2 * np.exp(-t))  # the samples (1, 1, r) that have these gaps
    share = 2 * np.sin(np.pi / 2 - angle / 6) ** 2 - 0.5
    x = np.column_stack([share, share, np.exp(-t) / share**2])
    assert_allclose(3 * np.log(x.mean(1)) - np.log(x).sum(1), t, rtol=1e-6)
    values = npri.estimate(index, x, **UMVUE)
    for shape in (1.2, 3.0):
        density = measure * np.exp(-shape * t)
        assert density @ values / density.sum() == pytest.approx(
            npri.population_value(index, npri.Gamma(shape)), rel=1e-8
        )


@pytest.mark.parametrize(
    "name", ["gini", "mth-gini:4", "scv", "theil", "atkinson:2", "hoover", "palma"]
)
def test_the_other_estimators_by_their_definitions(name):
    index = parse_index(name)
    w = 1 + np.arange(30) % 4
    assert npri.estimate(index, X, estimator="plug-in") == npri.estimate(
        index, X, unbiased=False
    )
    for weights in (np.ones(30), w):
        deleted = [
            npri.estimate(index, np.delete(X, i), weights=np.delete(weights, i))
            for i in range(30)
        ]
        expected = 30 * npri.estimate(index, X, weights=weights) - 29 * np.mean(deleted)
        assert npri.estimate(
            index, X, weights=weights, estimator="jackknife"
        ) == pytest.approx(expected, rel=1e-10)
    fitted = npri.Gamma(stats.gamma.fit(X, floc=0)[0])
    assert npri.estimate(index, X, estimator="gamma-mle") == pytest.approx(
        npri.population_value(index, fitted), rel=1e-9
    )
    for estimator in ("jackknife", "gamma-mle"):
        repeated = npri.estimate(index, np.repeat(X, w), estimator=estimator)
        assert npri.estimate(index, X, counts=w, estimator=estimator) == pytest.approx(
            repeated, rel=1e-10
        )


@pytest.mark.parametrize("estimator", ["gamma-mle", "gamma-umvue"])
@pytest.mark.parametrize("x", [X[:3], X[:12], X, np.append(X, 1e4)], ids=len)
def test_standard_errors_are_the_literal_jackknifes(estimator, x):
    for index in (GINI, npri.Theil()):
        deleted = npri.estimate(
            index, [np.delete(x, i) for i in range(len(x))], estimator=estimator
        )
        assert npri.standard_error(index, x, estimator=estimator) == pytest.approx(
            deleted.std() * (len(x) - 1) ** 0.5, rel=1e-8
        )


def test_the_delta_method_and_intervals():
    def fitted(weights):
        return npri.population_value(GINI, npri.fit_gamma(X, weights=weights))

    slopes = [
        (fitted(1 + 1e-5 * step) - fitted(1 - 1e-5 * step)) / 2e-5
        for step in np.eye(30)
    ]
    assert_allclose(
        npri.influence(GINI, X, estimator="gamma-mle"), 30 * np.array(slopes), atol=1e-7
    )
    for estimator in ("jackknife", "gamma-mle", "gamma-umvue"):
        result = npri.confidence_interval(
            GINI, X, estimator=estimator, method="studentized", n_resamples=199
        )
        assert result.estimate == pytest.approx(
            npri.estimate(GINI, X, estimator=estimator), rel=1e-9
        )
        assert result.standard_error == pytest.approx(
            npri.standard_error(GINI, X, estimator=estimator), rel=1e-7
        )
        assert 3 < (result.high - result.low) / result.standard_error < 5.5
        expected = result.estimate - npri.estimate(GINI, X**2, estimator=estimator)
        assert npri.compare(
            GINI, X, X**2, paired=True, estimator=estimator
        ).difference == pytest.approx(expected)


def test_a_batch_reads_a_table_and_agrees():
    x = np.random.default_rng(1).gamma(
        np.geomspace(0.05, 1e4, 300)[:, None], size=(300, 6)
    )
    x[0], x[1, 0] = 2.0, np.nan
    for estimator in ("gamma-mle", "gamma-umvue"):
        options = {"estimator": estimator, "nan_policy": "omit"}
        apart = np.concatenate(
            [npri.estimate(GINI, part, **options) for part in np.split(x, 2)]
        )
        assert_allclose(npri.estimate(GINI, x, **options), apart, rtol=1e-10)
        assert apart[0] == 0


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["jackknife", "gamma-mle", "gamma-umvue"])
@pytest.mark.parametrize("name", ["gini", "power:1.5", "atkinson:0.5", "indicator:0.3"])
def test_under_jit_vmap_and_grad(name, estimator, x64):
    index = parse_index(name)
    x = np.stack([X[:8], X[8:16]])

    def value(index, x):
        return npri.estimate(index, x, estimator=estimator)

    values, (in_index, in_x) = jax.jit(
        jax.vmap(jax.value_and_grad(value, (0, 1)), (None, 0))
    )(index, x)
    assert_allclose(values, value(index, x), rtol=1e-10)
    assert_allclose(
        in_x[0],
        (value(index, x[0] + 1e-6 * np.eye(8)) - value(index, x[0] - 1e-6 * np.eye(8)))
        / 2e-6,
        atol=1e-7,
    )
    for slope in jax.tree.leaves(in_index):
        up, down = (
            value(jax.tree.map(lambda a, h=h: a + h, index), x) for h in (1e-6, -1e-6)
        )
        assert_allclose(slope, (up - down) / 2e-6, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n", [5, 100, 10**6])
def test_in_float32(n):
    x, counts, _ = with_gap(0.3, n)
    for index in (GINI, npri.Theil()):
        found = jax.jit(
            lambda x, index=index: npri.estimate(index, x, counts=counts, **UMVUE)
        )(jnp.float32(x))
        assert found == pytest.approx(
            npri.estimate(index, x, counts=counts, **UMVUE), rel=2e-5
        )
    error = jax.jit(lambda x: npri.standard_error(GINI, x, **UMVUE))(jnp.float32(X))
    assert error == pytest.approx(npri.standard_error(GINI, X, **UMVUE), rel=1e-3)
    assert np.isnan(
        jax.jit(lambda x: npri.estimate(GINI, x, **UMVUE))(jnp.float32([0, 1, 2]))
    )


@pytest.mark.parametrize(
    ("index", "options", "message"),
    [
        (npri.Theil(), {"estimator": "u-statistic"}, "no U-statistic"),
        (npri.Palma(), UMVUE, "none is built"),
        (npri.MthGini(4), UMVUE, "none is built"),
        (npri.Atkinson(2), UMVUE, "none exists"),
        (npri.GeneralizedEntropy(-1), UMVUE, "none exists"),
        (GINI, UMVUE | {"weights": [1, 2, 3, 4]}, "does not go with weights"),
        (GINI, UMVUE | {"x": [0, 1, 2, 3]}, "no zeros"),
        (GINI, UMVUE | {"unbiased": False}, "does not go with"),
        (GINI, {"estimator": "gamma-mle", "allow_negative": True}, "no negative"),
        (
            GINI,
            {"estimator": "jackknife", "design": npri.Design(clusters=[1, 1, 2, 2])},
            "no other design",
        ),
        (GINI, {"estimator": "jackknife", "x": [1, 2]}, "at least 3"),
        (
            GINI,
            {"estimator": "jackknife", "method": "combinations"},
            "does not go with",
        ),
        (GINI, {"estimator": "best"}, "estimator must be one of"),
    ],
)
def test_refusals(index, options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.estimate(index, **{"x": [1, 2, 3, 5]} | options)
