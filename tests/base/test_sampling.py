"""Random draws, and the special functions behind intervals and tests."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import npri_jax as npri
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.numerics import elementary, random
from npri_jax._base.numerics.log_gap import exceedance, shape_limits
from npri_jax._base.numerics.tails import gamma_tails, t_quantile, t_tail
from npri_jax._populations import law_of
from npri_jax._populations.table import look_up, ordered_exponentials
from tests.support.oracle import central_difference

LAWS = [
    (npri.Gamma(0.3, 2), stats.gamma(0.3, scale=0.5)),
    (npri.Gamma(3), stats.gamma(3)),
    (npri.Gamma(1e4), stats.gamma(1e4)),
    (npri.GeneralizedGamma(3, 2, 0.5), stats.gengamma(6, 0.5, scale=0.5)),
    (npri.LogNormal(1.5), stats.lognorm(1.5)),
    (npri.Pareto(1.5), stats.pareto(1.5)),
]
every_law = pytest.mark.parametrize(
    ("population", "law"), LAWS, ids=[str(law[0]) for law in LAWS]
)
EXPONENTIALS = np.geomspace(1e-18, 60, 3001)


def test_the_generator_is_threefry():
    key = np.array([7, 2**31 + 5], np.uint32)
    counters = np.arange(10, dtype=np.uint32) * 99991
    assert_array_equal(
        np.concatenate(random.random_words(key, counters[:5], counters[5:])),
        threefry_2x32(key, counters),
    )


def test_scaling_a_word_without_64_bit_integers():
    words, bounds = np.random.default_rng(0).integers(0, 2**32, (2, 1000), np.uint32)
    expected = [
        int(word) * int(bound) >> 32 for word, bound in zip(words, bounds, strict=True)
    ]
    assert_array_equal(jax.jit(random.scale_word)(words, bounds), expected)


def test_the_vectorized_log(x64):
    x = np.concatenate(
        [np.geomspace(1e-300, 1e300, 5001), 1 + np.linspace(-1e-3, 1e-3, 1001)]
    )
    assert_allclose(jax.jit(elementary.log)(x), np.log(x), rtol=5e-16)


def test_the_vector_exponential(x64):
    x = np.append(-np.geomspace(1e-20, 708, 20_000), [0, 1e-15, -710, -1e4, -np.inf])
    assert_allclose(
        jax.jit(elementary.exp_nonpositive)(x), np.exp(x), rtol=5e-16, atol=1e-308
    )


@every_law
def test_quantiles_are_exact_in_both_tails(population, law):
    y = (
        look_up(law_of(population).table(np.float64), EXPONENTIALS)
        + population._log_mean()
    )
    expected = np.where(
        EXPONENTIALS < 0.7,
        law.ppf(-np.expm1(-EXPONENTIALS)),
        law.isf(np.exp(-EXPONENTIALS)),
    )
    assert_allclose(y, np.log(expected), rtol=2e-14, atol=2e-14)


def test_quantiles_at_shape_one_hundredth():
    population = npri.Gamma(0.01)
    points = EXPONENTIALS[::50]
    logs = (
        look_up(law_of(population).table(np.float64), points) + population._log_mean()
    )
    with mp.workdps(50):
        back = [
            -mp.log(1 - mp.gammainc(0.01, 0, mp.exp(mp.mpf(y)), regularized=True))
            for y in logs
        ]
    assert_allclose(np.array(back, float), points, rtol=1e-13)


@pytest.mark.slow
@every_law
def test_draws_follow_the_law_in_every_mode(population, law, x64):
    x = population.sample(1, 200_000)
    assert type(x) is np.ndarray
    assert stats.kstest(x, law.cdf).pvalue > 0.001
    assert_allclose(population.sample(1, (10, 3)).ravel(), x[:30], rtol=1e-14)
    traced = jax.jit(lambda population, key: population.sample(key, (1000,)))
    assert_allclose(traced(population, jax.random.key(1)), x[:1000], rtol=1e-13)
    assert_allclose(
        population.sample(jax.random.PRNGKey(1), 1000), x[:1000], rtol=1e-13
    )
    single = traced(jax.tree.map(np.float32, population), jax.random.key(1))
    assert single.dtype == jnp.float32
    # A float32 uniform resolves 1 - u to 6e-8.
    assert_allclose(single, x[:1000], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        npri.Gamma,
        lambda v: npri.Gamma(2, v),
        lambda v: npri.GeneralizedGamma(2, 1, v),
        npri.LogNormal,
        npri.Pareto,
    ],
)
def test_draws_are_differentiable(make, x64):
    slopes = jax.jacfwd(lambda v: make(v).sample(0, 20))(1.7)
    assert_allclose(
        slopes,
        (make(1.7 + 1e-6).sample(0, 20) - make(1.7 - 1e-6).sample(0, 20)) / 2e-6,
        rtol=1e-6,
        atol=1e-9,
    )


@pytest.mark.slow
def test_gradients_at_a_tiny_shape_in_float32():
    slope = jax.grad(lambda a: npri.Gamma(a).sample(0, 5000).mean())(0.01)
    assert_allclose(
        slope,
        central_difference(lambda a: npri.Gamma(a).sample(0, 5000).mean(), 0.01),
        rtol=1e-3,
    )


def test_arrays_of_parameters_and_keys():
    x = npri.Gamma(np.array([1.0, 100.0])).sample(0, 4000)
    assert x.shape == (4000, 2)
    assert_allclose(x.mean(0), [1, 100], rtol=4 / np.sqrt(4000))
    rows = jax.vmap(lambda key: npri.Gamma(2).sample(key, 3))(
        jax.random.split(jax.random.key(0), 2)
    )
    assert len(np.unique(rows)) == 6
    with pytest.raises(TypeError, match="key must be"):
        npri.Gamma(2).sample("seed", 3)


def test_ordered_draws_have_the_law_of_order_statistics():
    y = ordered_exponentials(
        np.array([0, 1], np.uint32), np.arange(20_000, dtype=np.uint32), 5, np.float64
    )
    for k, row in enumerate(y, 1):
        assert stats.kstest(-np.expm1(-row), stats.beta(k, 6 - k).cdf).pvalue > 0.001


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-9), (np.float32, 5e-5)])
def test_students_t_under_jit(dtype, rtol, x64):
    df = np.array([1, 2, 4.5, 33, 41, 999, 1001, 1e5, 1e9], dtype)
    with numpy_rules():
        for tail in (0.25, 0.025, 1e-4):
            t = stats.t.isf(tail, np.float64(df))
            assert_allclose(
                jax.jit(t_quantile, static_argnums=0)(tail, df), t, rtol=rtol
            )
            assert_allclose(jax.jit(t_tail)(t.astype(dtype), df), tail, rtol=10 * rtol)


@pytest.mark.parametrize("shape", [0.01, 3.0, 101.0, 2e5])
def test_gamma_tails(shape, x64):
    levels = np.array([1e-3, 0.1, 0.5, 0.9, 1 - 1e-6])
    u = np.log(special.gammaincinv(shape, levels) / shape)
    for run, dtype, rtol in (
        (gamma_tails, np.float64, 1e-8),
        (jax.jit(gamma_tails), np.float64, 1e-8),
        (jax.jit(gamma_tails), np.float32, 3e-4),
    ):
        with numpy_rules():
            assert_allclose(
                np.exp(run(dtype(shape), u.astype(dtype))),
                [levels, 1 - levels],
                rtol=rtol,
            )


@pytest.mark.parametrize("shape", [0.02, 1.0, 30.0, 1e6])
def test_the_law_of_the_log_gap_for_two_observations(shape):
    # For a pair, exp(-2 gap) = 4 T (1 - T) is Beta(α, ½).
    levels = np.array([0.001, 0.025, 0.5, 0.975])
    gaps = -np.log(special.betaincinv(shape, 0.5, levels)) / 2
    assert_allclose(
        exceedance(gaps, np.float64(2))(np.float64(shape)), levels, rtol=1e-6
    )


@pytest.mark.parametrize(("shape", "n"), [(0.1, 3), (3.0, 5), (0.5, 40), (200.0, 1000)])
def test_the_law_of_the_log_gap_by_simulation(shape, n, x64):
    count = 10**6 // n
    x = np.random.default_rng(0).gamma(shape, size=(count, n))
    levels = np.array([0.025, 0.3, 0.975])
    gaps = np.quantile(np.log(x.mean(1)) - np.log(x).mean(1), 1 - levels)
    found = exceedance(gaps, np.float64(n))(np.float64(shape))
    assert (abs(found - levels) < 4 * np.sqrt(levels * (1 - levels) / count)).all()
    with numpy_rules():
        single = jax.jit(shape_limits, static_argnums=2)(
            np.float32(gaps[1]), np.float32(n), 0.025
        )
    assert_allclose(single, shape_limits(gaps[1], np.float64(n), 0.025), rtol=2e-4)
