"""Two integrals of the Lorenz curve. The conformance suite has the rest."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import npri_jax as npri

INTEGRANDS = {
    npri.Bonferroni(): lambda p, height: 1 - height / p,
    npri.Zenga(): lambda p, height: 1 - (height / p) / ((1 - height) / (1 - p)),
}
CURVES = {
    "gamma": (npri.Gamma(0.5), lambda p: stats.gamma.cdf(stats.gamma.ppf(p, 0.5), 1.5)),
    "lognormal": (npri.LogNormal(1), lambda p: stats.norm.cdf(stats.norm.ppf(p) - 1)),
    "pareto": (npri.Pareto(1.5), lambda p: 1 - (1 - p) ** (1 / 3)),
}
both = pytest.mark.parametrize("index", INTEGRANDS, ids=str)


def integral(index, curve, knots=None):
    def integrand(p):
        return INTEGRANDS[index](p, curve(p))

    return integrate.quad(integrand, 0, 1, points=knots, epsabs=1e-11, limit=200)[0]


def test_bonferroni_under_the_exponential_law():
    found = npri.population_value(npri.Bonferroni(), npri.Gamma(1))
    assert_allclose(found, math.pi**2 / 6 - 1, rtol=1e-10)


@both
@pytest.mark.parametrize("name", CURVES)
def test_population_values_are_the_integrals(index, name):
    population, curve = CURVES[name]
    found = npri.population_value(index, population)
    assert_allclose(found, integral(index, curve), rtol=1e-8)


@both
def test_an_estimate_is_the_integral_of_the_samples_curve(index):
    x = np.array([0, 1, 1, 2.5, 7, 30])
    weights = np.array([1, 2, 0.5, 1, 3, 0.2])
    knots = np.append(0, weights.cumsum()) / weights.sum()
    heights = np.append(0, (weights * x).cumsum()) / (weights @ x)
    expected = integral(index, lambda p: np.interp(p, knots, heights), knots[1:-1])
    assert_allclose(npri.estimate(index, x, weights=weights), expected, rtol=1e-9)


@both
def test_a_study_has_the_asymptotic_variance(index):
    n, replicates = 400, 4000
    study = npri.simulate(str(index), "gamma:3", n, n_replicates=replicates, key=0)
    (row,) = study.rows()
    variance = row["rmse"] ** 2 - row["bias"] ** 2
    expected = npri.asymptotic_variance(index, npri.Gamma(3)) / n
    assert_allclose(variance, expected, rtol=4 * math.sqrt(2 / replicates))
