"""Population values and variances, against mpmath, SciPy and closed forms."""

import functools
import itertools
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import npri_jax as npri
from tests.support.oracle import BUILT_IN, FAMILIES, central_difference

mp.mp.dps = 40
SHAPES = np.array([0.01, 0.3, 1, 3, 47.5, 1e3, 1e6])


def _gini(a):
    return mp.gamma(a + 0.5) / (mp.sqrt(mp.pi) * mp.gamma(a + 1))


def _asymmetric(t, u):
    return lambda a: (
        (t + u) ** (t + u) / (t**t * u**u) * mp.beta(a + t, a + u) / mp.beta(a, a)
    )


def _beta_cdf(c):
    def value(a):
        if a < 100:
            return mp.betainc(a, a, 0, c, regularized=True)
        cuts = [
            c - k / (mp.sqrt(a) + 4 * a * (0.5 - c)) for k in (100, 30, 10, 3, 1, 0)
        ]
        peak = (c * (1 - c)) ** (a - 1)
        return (
            mp.quad(
                lambda t: (t * (1 - t)) ** (a - 1) / peak, [max(t, 0) for t in cuts]
            )
            * peak
            / mp.beta(a, a)
        )

    return value


GAMMA_TABLE = [
    (npri.Gini(), _gini),
    (npri.Maximum(), lambda a: (1 + _gini(a)) / 2),
    (npri.Minimum(), lambda a: 1 - _gini(a)),
    (npri.Linear(), lambda a: mp.mpf(0.5)),
    (npri.MthGini(3), _gini),
    (npri.LinearOrderStatistic([-1.5, -0.5, 0.5, 1.5]), lambda a: 1.5 * _gini(a)),
    (npri.SCV(), lambda a: 1 / (2 * a + 1)),
    (npri.Product(), lambda a: 2 * a / (2 * a + 1)),
    (npri.Shannon(), lambda a: (mp.digamma(2 * a + 1) - mp.digamma(a + 1)) / mp.log(2)),
    (npri.Power(0.5), lambda a: mp.sqrt(2) * mp.beta(a + 0.5, a) / mp.beta(a, a)),
    (npri.Power(7), lambda a: 2 * mp.beta(a + 7, a) / mp.beta(a, a)),
    (npri.Asymmetric(0.5, 3), _asymmetric(mp.mpf(0.5), mp.mpf(3))),
    (npri.Indicator(0.3), _beta_cdf(mp.mpf(0.3))),
    (npri.Indicator(0.4995), _beta_cdf(mp.mpf(0.4995))),
    (npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1), _gini),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "formula"), GAMMA_TABLE, ids=[str(row[0]) for row in GAMMA_TABLE]
)
def test_the_gamma_table(index, formula, x64):
    expected = [float(formula(mp.mpf(a))) for a in SHAPES]
    assert_allclose(
        npri.population_value(index, npri.Gamma(SHAPES, 2.0)), expected, rtol=1e-10
    )

    def value(a):
        return npri.population_value(index, npri.Gamma(a))

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(SHAPES)
    assert_allclose(values, expected, rtol=1e-10)
    step = mp.mpf(1e-12)
    elasticity = [
        float((formula(a * (1 + step)) - formula(a * (1 - step))) / (2 * step))
        for a in SHAPES
    ]
    assert_allclose(slopes * SHAPES, elasticity, rtol=1e-8, atol=1e-13)
    assert_allclose(
        jax.jit(jax.vmap(value))(np.float32(SHAPES)), expected, rtol=2e-4, atol=1e-6
    )


def _spacing(a, m, j, k):
    """The paper's ExtendedGini, from the binomial probabilities of lying between the
    order statistics."""

    @functools.cache
    def tails(y):
        x = mp.exp(y)
        if a < 1e4:
            return mp.gammainc(a, 0, x, regularized=True), mp.gammainc(
                a, x, mp.inf, regularized=True
            )
        lower = mp.exp(a * y - x - mp.loggamma(a + 1)) * mp.hyp1f1(
            1, a + 1, x, maxterms=10**6
        )
        return lower, 1 - lower

    def integrand(y):
        lower, upper = tails(y)
        if (j, k) == (1, m):
            return mp.exp(y) * (1 - lower**m - upper**m)
        return mp.exp(y) * mp.fsum(
            mp.binomial(m, r) * lower**r * upper ** (m - r) for r in range(j, k)
        )

    if a < 1:
        cuts = [*np.arange(-260, -8, 7.0), -8, -5, -3, -1.5, 0, 1, 2, 3, 4.5]
    else:
        levels = special.expit(
            [-40, -25, -15, -9, -6, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 6, 9, 15, 25, 36]
        )
        cuts = np.log(special.gammaincinv(a, levels))
    rule = np.polynomial.legendre.leggauss(20)
    pieces = (
        (high - low)
        / 2
        * w
        * integrand(mp.mpf(low) + (mp.mpf(high) - low) * (t + 1) / 2)
        for low, high in itertools.pairwise(cuts)
        for t, w in zip(*rule, strict=True)
    )
    return float(mp.fsum(pieces) / (m * a))


@pytest.mark.parametrize("shape", [0.01, 3.0, 1e6])
@pytest.mark.parametrize(
    ("m", "j", "k"),
    [(4, 1, 2), (60, 30, 31), (200, 1, 2), (200, 100, 101), (200, 1, 200)],
)
@pytest.mark.slow
def test_order_statistics_up_to_two_hundred(shape, m, j, k):
    value = npri.population_value(npri.ExtendedGini(m, j, k), npri.Gamma(shape))
    assert_allclose(value, _spacing(shape, m, j, k), rtol=1e-10)


@pytest.mark.slow
def test_large_orders_under_jit_and_second_derivatives(x64):
    def value(a):
        return npri.population_value(npri.ExtendedGini(200, 50, 120), npri.Gamma(a))

    assert_allclose(jax.jit(jax.vmap(value))(SHAPES), value(SHAPES), rtol=1e-11)
    assert_allclose(
        jax.grad(value)(2.0), central_difference(value, 2.0, 1e-5), rtol=1e-7
    )
    curvature = jax.grad(
        jax.grad(lambda a: npri.population_value(npri.MthGini(3), npri.Gamma(a)))
    )(2.0)
    assert_allclose(curvature, float(mp.diff(_gini, 2, 2)), rtol=1e-9)


def test_gradient_in_an_indicators_threshold(x64):
    slope = jax.vmap(
        jax.grad(lambda c: npri.population_value(npri.Indicator(c), npri.Gamma(2.5)))
    )
    c = np.array([0.2, 0.5, 0.9])
    assert_allclose(slope(c), stats.beta(2.5, 2.5).pdf(c), rtol=1e-10)


@pytest.mark.parametrize(
    ("population", "gini"),
    [
        *((npri.LogNormal(s), special.erf(s / 2)) for s in (0.001, 1, 5)),
        *((npri.Pareto(a), 1 / (2 * a - 1)) for a in (1.01, 2, 3, 500)),
        # Weibull.
        *((npri.GeneralizedGamma(k, 2, k), 1 - 2 ** (-1 / k)) for k in (0.2, 30)),
        (npri.GeneralizedGamma(0.02, 1, 1), float(_gini(mp.mpf(0.02)))),
    ],
    ids=str,
)
def test_known_ginis(population, gini):
    assert_allclose(npri.population_value(npri.Gini(), population), gini, rtol=1e-10)
    assert_allclose(npri.population_value(ABSOLUTE, population), gini, rtol=1e-10)


ABSOLUTE = npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1)
RANGE = npri.Custom(lambda *x: jnp.max(jnp.array(x)) - jnp.min(jnp.array(x)), 4, 1)
POPULATIONS = [
    npri.Gamma(0.2),
    npri.GeneralizedGamma(3, 1, 0.5),
    npri.LogNormal(1),
    npri.Pareto(3),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [case for case in BUILT_IN if case.order == 2], ids=str
)
def test_pair_kernels_under_the_lognormal(case):
    # Weighting one draw by its size makes the log ratio normal with mean σ² and
    # variance 2σ².
    def integrand(d):
        t = special.expit(d)
        return (
            (case.g(t, 1 - t) + case.g(1 - t, t))
            / 2
            * stats.norm.pdf(d, 1, math.sqrt(2))
        )

    cut = special.logit(0.7)
    expected = (
        integrate.quad(
            integrand, -15, 17, points=[-cut, 0, cut], epsabs=1e-13, limit=200
        )[0]
        / case.bound
    )
    assert_allclose(
        npri.population_value(case.index, npri.LogNormal(1)), expected, rtol=1e-10
    )


@pytest.mark.parametrize("population", POPULATIONS, ids=str)
@pytest.mark.slow
def test_custom_kernels_agree_with_built_in_ones(population):
    jump = npri.Custom(lambda a, b: jnp.where(a / (a + b) <= 0.3, a + b, 0), 2, 1)
    for verb in (npri.population_value, npri.asymptotic_variance):
        assert_allclose(
            verb(jump, population), verb(npri.Indicator(0.3), population), rtol=1e-10
        )
        assert_allclose(
            verb(ABSOLUTE, population), verb(npri.Gini(), population), rtol=1e-10
        )
    built_in = npri.MthGini(4)
    assert_allclose(
        npri.population_value(RANGE, population),
        npri.population_value(built_in, population),
        atol=1e-5,
    )
    assert_allclose(
        npri.asymptotic_variance(RANGE, population),
        npri.asymptotic_variance(built_in, population),
        rtol=1e-3,
    )


@pytest.mark.parametrize("tail", [2.01, 3, 10])
def test_asymptotic_variance_of_the_pareto_gini(tail):
    a = Fraction(str(tail))
    mean = a / (a - 1)
    gini = 1 / (2 * a - 1)
    # E|x - X| = x - μ + 2 x^(1 - a) / (a - 1), so the influence is a sum of three
    # powers of x.
    terms = [(-1 - gini, 0), ((1 - gini) / mean, 1), (2 / (a - 1) / mean, 1 - a)]
    expected = sum(c * d * a / (a - p - q) for c, p in terms for d, q in terms)
    assert_allclose(
        npri.asymptotic_variance(npri.Gini(), npri.Pareto(tail)),
        float(expected),
        rtol=1e-10,
    )


def test_infinite_asymptotic_variance():
    with pytest.raises(npri.InputError, match=r"infinite under pareto:2"):
        npri.asymptotic_variance(npri.SCV(), npri.Pareto(2))
    traced = jax.vmap(lambda a: npri.asymptotic_variance(npri.Gini(), npri.Pareto(a)))(
        jnp.array([1.5, 3.0])
    )
    assert np.isnan(traced).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("case", FAMILIES[:5], ids=str)
def test_variances_agree_with_each_other_and_with_a_large_sample(case):
    gamma = npri.Gamma(2.5)
    limit = npri.asymptotic_variance(case.index, gamma)
    assert_allclose(
        1e12 * npri.exact_variance(case.index, gamma, 10**12), limit, rtol=1e-9
    )
    squares = npri.influence(case.index, gamma.sample(0, 20_000)) ** 2
    # The values are estimates too.
    assert abs(squares.mean() - limit) < 8 * squares.std() / math.sqrt(len(squares))


@pytest.mark.slow
def test_known_exact_variances(x64):
    n = np.array([2, 3, 10, 1000])
    assert_allclose(
        npri.exact_variance(npri.Gini(), npri.Gamma(1), n),
        1 / (12 * (n - 1)),
        rtol=1e-11,
    )
    assert_allclose(
        np.sqrt(npri.exact_variance(npri.SCV(), npri.Gamma(3), 10)),
        0.0562038,
        atol=5e-8,
    )
    assert_allclose(
        npri.exact_variance(ABSOLUTE, npri.Gamma(0.05), 7),
        npri.exact_variance(npri.Gini(), npri.Gamma(0.05), 7),
        rtol=1e-10,
    )
    assert npri.exact_variance(npri.Linear(), npri.Gamma(3), 5) < 1e-30

    def variance(a):
        return npri.exact_variance(npri.MthGini(3), npri.Gamma(a), 8)

    assert_allclose(
        jax.jit(jax.grad(variance))(2.0),
        central_difference(variance, 2.0, 1e-4),
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    ("m", "j", "k", "n"),
    [(3, 1, 2, 3), (5, 2, 5, 12), (30, 15, 16, 40), (64, 32, 33, 64), (64, 1, 64, 500)],
)
def test_exact_variance_from_exponential_spacings(m, j, k, n):
    # The normalized spacings over their total are uniform on the simplex, and the
    # estimate is linear in them.
    def weight(i):
        between = sum(math.comb(i, r) * math.comb(n - i, m - r) for r in range(j, k))
        return Fraction(between * n, math.comb(n, m) * (n - i) * m)

    w = [weight(i) for i in range(n)]
    expected = (sum(v * v for v in w) / n - (sum(w) / n) ** 2) / (n + 1)
    assert_allclose(
        npri.exact_variance(npri.ExtendedGini(m, j, k), npri.Gamma(1), n),
        float(expected),
        rtol=1e-9,
    )


@pytest.mark.slow
def test_sample_size_inverts_the_exact_variance():
    # 1 + 1 / (12 × 0.01²)
    assert npri.sample_size(npri.Gini(), npri.Gamma(1), standard_error=0.01) == 835
    assert npri.sample_size(npri.MthGini(4), npri.Gamma(1), standard_error=10) == 4
    error = math.sqrt(npri.exact_variance(npri.SCV(), npri.Gamma(3), 57))
    assert [
        npri.sample_size(npri.SCV(), npri.Gamma(3), standard_error=error * f)
        for f in (1, 0.999)
    ] == [57, 58]


def test_what_has_no_exact_variance():
    with pytest.raises(TypeError, match="Gamma only"):
        npri.exact_variance(npri.Gini(), npri.Pareto(3), 10)
    with pytest.raises(npri.InputError, match="has order 4"):
        npri.exact_variance(RANGE, npri.Gamma(1), 10)
    with pytest.raises(npri.InputError, match="at least 3"):
        npri.exact_variance(npri.MthGini(3), npri.Gamma(1), 2)
    with pytest.raises(npri.InputError, match="m ≤ 64"):
        npri.exact_variance(npri.MthGini(65), npri.Gamma(1), 100)
