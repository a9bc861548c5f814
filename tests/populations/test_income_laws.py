"""GB2 and its cases, a sample taken as a population, and SciPy's distributions."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import npri_jax as npri
from npri_jax._populations import as_population, law_of
from npri_jax._populations.table import look_up

GINI = npri.Gini()
gamma = special.gamma
INDICES = [
    GINI,
    npri.MthGini(4),
    npri.Theil(),
    npri.Atkinson(0.5),
    npri.Hoover(),
    npri.Palma(),
    npri.SCV(),
]


@pytest.mark.parametrize(
    ("a", "b"), [(2.8, 1.7), (1.02, 1), (30, 0.05), (0.3, 4), (1.5, 60)]
)
def test_closed_forms_of_the_gini(a, b):
    singh_maddala = 1 - np.exp(
        special.gammaln([b, 2 * b - 1 / a]).sum()
        - special.gammaln([b - 1 / a, 2 * b]).sum()
    )
    assert npri.population_value(GINI, npri.SinghMaddala(a, b)) == pytest.approx(
        singh_maddala, rel=1e-10
    )
    if a > 1:
        dagum = (
            np.exp(
                special.gammaln([b, 2 * b + 1 / a]).sum()
                - special.gammaln([2 * b, b + 1 / a]).sum()
            )
            - 1
        )
        assert npri.population_value(GINI, npri.Dagum(a, b)) == pytest.approx(
            dagum, rel=1e-10
        )


@pytest.mark.parametrize(
    ("a", "p", "q"), [(2.8, 1, 1.7), (1.5, 3, 2), (8, 0.2, 0.4), (0.5, 40, 30)]
)
def test_gb2_against_the_beta_law(a, p, q):
    population = npri.GB2(a, p, q)
    mean = special.beta(p + 1 / a, q - 1 / a) / special.beta(p, q)
    theil = (special.digamma(p + 1 / a) - special.digamma(q - 1 / a)) / a - np.log(mean)
    square = special.beta(p + 2 / a, q - 2 / a) / special.beta(p, q)
    top = special.betainc(q - 1 / a, p + 1 / a, special.betaincinv(q, p, 0.1))
    indices = npri.Theil(), npri.CoefficientOfVariation(), npri.Share(0.9, 1)
    found = [npri.population_value(index, population) for index in indices]
    assert_allclose(found, [theil, np.sqrt(square / mean**2 - 1), top], rtol=1e-10)
    exponentials = np.geomspace(1e-15, 35, 200)
    odds = np.exp(
        a * (look_up(law_of(population).table(np.float64), exponentials) + np.log(mean))
    )
    lower = special.betainc(p, q, odds / (1 + odds))
    upper = special.betainc(q, p, 1 / (1 + odds))
    assert_allclose(
        np.where(lower < 0.5, -np.log1p(-lower.clip(0, 0.5)), -np.log(upper)),
        exponentials,
        rtol=1e-10,
    )
    assert (
        stats.kstest(population.sample(0, 3000) ** a, stats.betaprime(p, q).cdf).pvalue
        > 1e-3
    )


@pytest.mark.slow
def test_gb2_parameters(x64):
    with pytest.raises(npri.InputError, match="a × q > 1"):
        npri.SinghMaddala(2, 0.5)
    with pytest.raises(npri.InputError, match=r"X\^2 is infinite"):
        npri.asymptotic_variance(GINI, npri.Dagum(1.9, 1))
    value = jax.jit(
        jax.value_and_grad(lambda a: npri.population_value(GINI, npri.Dagum(a, 1.0)))
    )
    assert_allclose(value(4.0), [1 / 4, -1 / 16], rtol=1e-9)
    assert np.isnan(value(0.9)[0])
    assert_allclose(npri.population_value(GINI, npri.GB2([2, 4], 1, 1)), [1 / 2, 1 / 4])


@pytest.mark.parametrize(
    ("frozen", "own"),
    [
        (stats.gamma(0.05, scale=7), npri.Gamma(0.05)),
        (stats.lognorm(2), npri.LogNormal(2)),
        (stats.pareto(2.1), npri.Pareto(2.1)),
        (stats.burr12(2.8, 1.7), npri.SinghMaddala(2.8, 1.7)),
        (stats.weibull_min(3), npri.GeneralizedGamma(3, 1, 3)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_scipy_distributions_equal_their_twins(frozen, own):
    for index in INDICES[:-1]:
        assert npri.population_value(index, frozen) == pytest.approx(
            npri.population_value(index, own), rel=1e-9
        )
        assert npri.asymptotic_variance(index, frozen) == pytest.approx(
            npri.asymptotic_variance(index, own), rel=1e-7
        )
    ratios = as_population(frozen).sample(0, 1000) / own.sample(0, 1000)
    assert_allclose(ratios, ratios[0], rtol=1e-9)


@pytest.mark.parametrize(
    "frozen",
    [
        stats.uniform(1, 2),
        stats.triang(0.3),
        stats.beta(2, 0.7),
        stats.gamma(0.8, loc=2),
        stats.halfnorm(),
        stats.lomax(1.2),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_bounded_shifted_and_kinked_distributions(frozen):
    def moment(weight):
        return integrate.tanhsinh(
            lambda s: frozen.isf(s) * weight(s), [0, 0.7], [0.7, 1], rtol=1e-13
        ).integral.sum()

    assert npri.population_value(GINI, frozen) == pytest.approx(
        1 - 2 * moment(lambda s: s) / frozen.mean(), rel=1e-8
    )
    assert stats.kstest(as_population(frozen).sample(0, 3000), frozen.cdf).pvalue > 1e-3


def test_what_scipy_distributions_are_refused():
    for frozen, message in (
        (stats.norm(5), "no negative"),
        (stats.pareto(1), "no finite mean"),
        (stats.gamma([1, 2]), "single"),
    ):
        with pytest.raises(npri.InputError, match=message):
            npri.population_value(GINI, frozen)
    with pytest.raises(npri.InputError, match=r"X\^2 is infinite under pareto\(2\)"):
        npri.asymptotic_variance(GINI, stats.pareto(2))
    with pytest.raises(npri.InputError, match="too rough"):
        npri.population_value(
            GINI, stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)])
        )
    assert npri.population_value(GINI, stats.Uniform(a=1, b=2)) == pytest.approx(1 / 9)
    assert npri.population_value(GINI, stats.poisson(3)) == pytest.approx(
        special.ive(0, 6) + special.ive(1, 6)
    )


VALUES = np.array([0.0, 3, 7, 20])
CHANCES = np.array([0.1, 0.4, 0.3, 0.2])


def test_an_empirical_population():
    population = npri.Empirical(VALUES[::-1], 10 * CHANCES[::-1])
    gaps = np.abs(VALUES[:, None] - VALUES) @ CHANCES
    mean = VALUES @ CHANCES
    gini = gaps @ CHANCES / (2 * mean)
    assert npri.population_value(GINI, population) == pytest.approx(gini)
    assert npri.asymptotic_variance(GINI, population) == pytest.approx(
        (gaps - gini * (VALUES + mean)) ** 2 @ CHANCES / mean**2
    )
    values, counts = np.unique(population.sample(0, 5000), return_counts=True)
    assert (values.tolist(), stats.chisquare(counts, 5000 * CHANCES).pvalue > 1e-3) == (
        VALUES.tolist(),
        True,
    )
    assert (
        str(population)
        == str(npri.Empirical(VALUES, 10 * CHANCES))
        != str(npri.Empirical(VALUES))
    )
    for x, weights in (
        ([1, -1], None),
        ([1, 1], None),
        ([1, 2], [1, 0]),
        ([1, np.nan], None),
        ([1, 2], [1]),
    ):
        with pytest.raises(npri.InputError):
            npri.Empirical(x, weights)


def test_a_study_of_an_empirical_population_has_the_bias_of_all_its_samples():
    # All zeros have no estimate.
    places = np.array(list(itertools.product(range(4), repeat=3)))[1:]
    chances = CHANCES[places].prod(1) / (1 - 0.1**3)
    # 3 and 7 lie on the threshold
    indices = [GINI, npri.SCV(), npri.Indicator(0.3), npri.Theil()]
    with pytest.warns(RuntimeWarning, match="no finite result"):
        rows = npri.simulate(
            indices, npri.Empirical(VALUES, CHANCES), 3, n_replicates=100_000, key=0
        ).rows()
    for index, row in zip(indices, rows, strict=True):
        assert (
            abs(
                row["true_value"]
                + row["bias"]
                - chances @ npri.estimate(index, VALUES[places])
            )
            < 4 * row["bias_mcse"]
        )
        assert abs(row["nonfinite"] - 100) < 40


@pytest.mark.slow
@pytest.mark.parametrize(
    "population",
    [
        npri.GB2(3, 0.8, 2),
        stats.invgauss(0.4),
        npri.Empirical(npri.Gamma(2).sample(0, 500)),
    ],
    ids=lambda p: type(p).__name__,
)
def test_studies_agree_with_true_values_and_asymptotic_variances(population):
    rows = npri.simulate(INDICES, population, 2000, n_replicates=2000, key=0).rows()
    for index, row in zip(INDICES, rows, strict=True):
        assert abs(row["bias"]) < 4 * row["bias_mcse"] + 2 * row["true_value"] / 2000
        limit = np.sqrt(npri.asymptotic_variance(index, population) / 2000)
        assert abs(row["empirical_se"] - limit) < 4 * row["empirical_se_mcse"]
    with jax.enable_x64(True):
        traced = jax.jit(
            lambda key: npri.sampling_distribution(
                GINI, population, 9, n_replicates=99, key=key
            )
        )
        assert_allclose(
            traced(jax.random.key(1)),
            npri.sampling_distribution(GINI, population, 9, n_replicates=99, key=1),
            atol=1e-12,
        )
