import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from tests.support.oracle import central_difference

X = np.random.default_rng(0).gamma(2, 5, size=25)


@pytest.mark.parametrize("shape", [0.02, 0.5, 3, 500])
def test_the_fit_equals_scipy(shape, x64):
    x = np.random.default_rng(0).gamma(shape, 7, size=(3, 40))
    expected = np.array([stats.gamma.fit(row, floc=0) for row in x])
    for fit in (
        npri.fit_gamma(x),
        npri.fit_gamma(x.T, axis=0),
        jax.jit(jax.vmap(npri.fit_gamma))(x),
    ):
        assert_allclose(
            [fit.shape, 1 / fit.rate], [expected[:, 0], expected[:, 2]], rtol=1e-9
        )


@pytest.mark.parametrize("spread", [1e-5, 1e-10, 1e-15])
def test_nearly_constant_data(spread):
    x = 1e200 * (1 + spread * X)
    with mp.workdps(80):
        values = [mp.mpf(v) for v in x]
        gap = mp.log(mp.fsum(values) / 25) - mp.fsum(map(mp.log, values)) / 25
        expected = (
            mp.findroot(
                lambda t: (mp.log(t / gap) - mp.digamma(t / gap)) / gap - 1,
                0.5,
                tol=1e-30,
            )
            / gap
        )
    fit = npri.fit_gamma(x)
    assert_allclose([fit.shape, fit.rate * x.mean()], float(expected), rtol=1e-12)


@pytest.mark.slow
def test_implicit_gradients(x64):
    for part in (
        lambda x: npri.fit_gamma(x).shape,
        lambda x: npri.population_value(npri.Gini(), npri.fit_gamma(x)),
    ):
        assert_allclose(
            jax.jit(jax.grad(part))(X), central_difference(part, X), atol=1e-8
        )


def test_counts_and_weights():
    counts = np.arange(25) % 4
    expected = npri.fit_gamma(np.repeat(X, counts)).shape
    assert_allclose(
        [
            npri.fit_gamma(X, counts=counts).shape,
            npri.fit_gamma(X, weights=counts / 7).shape,
        ],
        expected,
        rtol=1e-13,
    )
    with pytest.warns(RuntimeWarning, match="ties"):
        assert (
            npri.goodness_of_fit(X, counts=counts).ad.statistic
            == npri.goodness_of_fit(np.repeat(X, counts)).ad.statistic
        )


@pytest.mark.parametrize("verb", [npri.fit_gamma, npri.goodness_of_fit])
def test_zeros_and_constant_data_are_refused(verb):
    with pytest.raises(npri.InputError, match="1 zero value, at position 1"):
        verb([1, 0, 2])
    with pytest.raises(npri.InputError, match="constant"):
        verb([4, 4, 4])


def test_statistics_and_pvalues_agree_with_scipy():
    ours = npri.goodness_of_fit(X, n_resamples=20_000)
    for name in ("ks", "cvm", "ad"):
        theirs = stats.goodness_of_fit(
            stats.gamma,
            X,
            known_params={"loc": 0},
            statistic=name,
            n_mc_samples=3000,
            rng=0,
        )
        test = getattr(ours, name)
        assert_allclose(test.statistic, theirs.statistic, rtol=1e-9)
        assert abs(test.pvalue - theirs.pvalue) < 4 * np.sqrt(
            0.25 / 3000 + 0.25 / 20_000
        )


@pytest.mark.parametrize("shape", [0.05, 3])
@pytest.mark.slow
def test_pvalues_are_uniform_under_the_null(shape):
    rng = np.random.default_rng(0)
    results = [
        npri.goodness_of_fit(rng.gamma(shape, size=15), n_resamples=199, key=key)
        for key in range(300)
    ]
    for name in ("ks", "cvm", "ad"):
        assert (
            stats.kstest(
                [getattr(result, name).pvalue for result in results], "uniform"
            ).pvalue
            > 0.001
        )
