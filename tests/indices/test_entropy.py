"""What is particular to the entropy family. The conformance suite has the rest."""

import itertools
import json
import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._indices.base import functional_of
from tests.support.oracle import MEANS, definition, jackknife_error

GE = npri.GeneralizedEntropy
CV = npri.CoefficientOfVariation()
X = np.random.default_rng(0).gamma(3, size=9)


@pytest.mark.parametrize(
    ("row", "index"),
    [
        ("eu/ge0", npri.MeanLogDeviation()),
        ("eu/ge1", npri.Theil()),
        ("eu/ge2", GE(2)),
        ("eu/atk0.5", npri.Atkinson(0.5)),
        ("eu/atk1", npri.Atkinson(1)),
        ("eu/atk2", npri.Atkinson(2)),
        ("eu/cv", CV),
    ],
    ids=str,
)
def test_survey_figures_from_r(outside_data, row, index):
    expected = pd.read_csv(outside_data("r_reference.csv"), index_col="id").loc[row]
    data = pd.read_csv(outside_data("eusilc.csv"))
    data = data[data.eqIncome > 0] if "EUP" in expected.call else data
    assert_allclose(
        npri.estimate(index, data.eqIncome, weights=data.rb050),
        expected.value,
        rtol=1e-12,
    )
    design = {"weights": data.rb050, "clusters": data.db030, "strata": data.db040}
    # R keeps the three households with no income in the design, which moves the error
    # in its sixth digit.
    assert_allclose(
        npri.standard_error(index, data.eqIncome, method="delta", **design),
        expected.se,
        rtol=2e-6,
    )


def exact_entropy(alpha, x=X):
    mean = mp.fsum(map(mp.mpf, x)) / len(x)
    alpha = alpha + mp.mpf(10) ** -60
    return (mp.fsum((v / mean) ** alpha for v in x) / len(x) - 1) / (
        alpha * (alpha - 1)
    )


@pytest.mark.slow
def test_the_entropy_is_smooth_through_zero_and_one(x64):
    def value(alpha):
        return npri.estimate(GE(alpha), X)

    alphas = np.array([0, 1e-12, -1e-7, 0.01, 0.5, 0.500001, 1 - 1e-9, 1, 1 + 1e-4])
    traced = jax.jit(
        jax.vmap(lambda a: (value(a), jax.grad(value)(a), jax.grad(jax.grad(value))(a)))
    )(alphas)
    with mp.workdps(150):
        expected = np.array(
            [
                list(mp.diffs(exact_entropy, mp.mpf(a), 2, h=mp.mpf(10) ** -20))
                for a in alphas
            ],
            float,
        )
    assert_allclose(list(map(value, alphas)), expected[:, 0], rtol=1e-14)
    assert_allclose(np.transpose(traced), expected, rtol=1e-10)


@pytest.mark.parametrize(("epsilon", "least"), [(3, 1e-200), (40, 1e-9), (400, 0.1)])
def test_atkinson_survives_an_overflowing_mean(epsilon, least):
    def exact(x, w=None):
        mean = mp.fsum(map(mp.mpf, x)) / len(x)
        power = 1 - epsilon
        return float(
            1
            - (mp.fsum((v / mean) ** power for v in x) / len(x)) ** (1 / mp.mpf(power))
        )

    x = np.append(X, least)
    index = npri.Atkinson(epsilon)
    assert_allclose(npri.estimate(index, x), exact(x), rtol=1e-14)
    assert_allclose(
        npri.standard_error(index, x), jackknife_error(exact, x), rtol=1e-12
    )
    assert_allclose(
        jax.jit(npri.estimate)(index, np.float32(x + 1e-30)), exact(x), rtol=1e-6
    )


def test_nearly_equal_values_keep_their_digits():
    x = 1 + 1e-6 * X
    with mp.workdps(100):
        assert_allclose(
            [npri.estimate(GE(a), x) for a in (0, 1)],
            [float(exact_entropy(a, x)) for a in (0, 1)],
            rtol=1e-9,
        )


@pytest.mark.parametrize("case", MEANS, ids=str)
@pytest.mark.parametrize(
    "x", [[1e-30, *X, 1e20], [1, 1, 1, 2]], ids=["both ends", "one apart"]
)
def test_the_jackknife_where_one_value_holds_a_sum(case, x):
    expected = jackknife_error(lambda x, w: definition(case, x), np.array(x, float))
    # The oracle's floats.
    assert_allclose(
        npri.standard_error(case.index, x), expected, rtol=1e-11, atol=1e-16
    )


def test_a_float32_error_of_many_values():
    x = np.random.default_rng(0).gamma(3, size=300_000)
    assert_allclose(
        jax.jit(npri.standard_error)(npri.Theil(), x),
        npri.standard_error(npri.Theil(), x),
        rtol=1e-5,
    )


@pytest.mark.parametrize(
    "index",
    [npri.MeanLogDeviation(), GE(-1), npri.Atkinson(1), npri.Atkinson(2)],
    ids=str,
)
def test_zeros_are_refused_where_the_index_is_undefined(index):
    with pytest.raises(
        npri.InputError,
        match=f"1 zero value, at position 1. {index} is undefined at zero",
    ):
        npri.estimate(index, [1, 0, 2])
    assert npri.estimate(index, [1, 0, 2], weights=[1, 0, 1]) == pytest.approx(
        npri.estimate(index, [1, 2])
    )
    assert np.isnan(
        jax.jit(npri.estimate)(index, jnp.array([[1.0, 0, 2], [1, 3, 2]]))
    ).tolist() == [True, False]


def _log_moments(population):
    """log E X^t."""
    p = [mp.mpf(float(leaf)) for leaf in jax.tree.leaves(population)]
    return {
        npri.Gamma: lambda t: mp.loggamma(p[0] + t) - mp.loggamma(p[0]),
        npri.GeneralizedGamma: lambda t: (
            mp.loggamma((p[0] + t) / p[-1]) - mp.loggamma(p[0] / p[-1])
        ),
        npri.LogNormal: lambda t: (p[0] * t) ** 2 / 2,
        npri.Pareto: lambda t: mp.log(p[0] / (p[0] - t)),
    }[type(population)]


def _by_the_delta_method(population, alpha, outer):
    """The value and asymptotic variance of outer(E X^α / μ^α, α), from the population's
    moments."""
    k = _log_moments(population)
    a = alpha + mp.mpf(10) ** -25
    ratio = mp.exp(k(a) - a * k(1))
    variance = (
        mp.expm1(k(2 * a) - 2 * k(a))
        - 2 * a * mp.expm1(k(a + 1) - k(a) - k(1))
        + a**2 * mp.expm1(k(2) - 2 * k(1))
    )
    return float(outer(ratio, a)), float(
        variance * (ratio * mp.diff(lambda m: outer(m, a), ratio)) ** 2
    )


@pytest.mark.parametrize(
    ("population", "least", "greatest"),
    [
        (npri.Gamma(0.01), -0.005, 9),
        (npri.Gamma(2.1), -1.05, 9),
        (npri.Gamma(1e6), -9, 9),
        (npri.GeneralizedGamma(3, 2, 0.5), -1.5, 9),
        (npri.GeneralizedGamma(0.5, 1, 4), -0.25, 9),
        (npri.LogNormal(0.01), -9, 9),
        (npri.LogNormal(2), -9, 9),
        (npri.Pareto(2.05), -9, 1.025),
        (npri.Pareto(8.1), -9, 4.05),
    ],
    ids=str,
)
def test_population_values_and_variances(population, least, greatest):
    cases = [
        (GE(a), a, lambda m, a: (m - 1) / (a * (a - 1)))
        for a in (-3, -1, 0, 1e-6, 0.5, 1, 1.001, 2, 4)
    ]
    cases += [
        (npri.Atkinson(e), 1 - e, lambda m, a: 1 - m ** (1 / a)) for e in (0.5, 1, 2)
    ]
    for index, alpha, outer in [*cases, (CV, 2, lambda m, a: mp.sqrt(m - 1))]:
        if least < alpha < greatest:
            with mp.workdps(120):
                expected = _by_the_delta_method(population, alpha, outer)
            found = [
                verb(index, population)
                for verb in (npri.population_value, npri.asymptotic_variance)
            ]
            assert_allclose(found, expected, rtol=1e-10, err_msg=str(index))


def test_population_values_under_jit_and_grad(x64):
    def value(alpha, shape):
        return npri.population_value(GE(alpha), npri.Gamma(shape))

    def exact(a, shape):
        a = a + mp.mpf(10) ** -40
        return (mp.rf(shape, a) / shape**a - 1) / (a * (a - 1))

    run = jax.jit(jax.value_and_grad(value, (0, 1)))
    for alpha in (0.0, 1.0, -1.5):
        with mp.workdps(120):
            expected = [
                float(mp.diff(exact, (alpha, 2.5), n, h=mp.mpf(10) ** -20))
                for n in ((0, 0), (1, 0), (0, 1))
            ]
        assert_allclose(jax.tree.leaves(run(alpha, 2.5)), expected, rtol=1e-10)
    assert np.isnan(run(-3.0, 2.5)[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: npri.population_value(CV, npri.Pareto(2)),
            r"cv is undefined: the mean of X\^2 is infinite",
        ),
        (
            lambda: npri.population_value(npri.Atkinson(2), npri.Gamma([3, 1])),
            r"X\^-1 is infinite under gamma",
        ),
        (lambda: npri.asymptotic_variance(GE(2), npri.Pareto(3)), r"X\^4 is infinite"),
        (
            lambda: npri.asymptotic_variance(npri.Atkinson(0.5), npri.Pareto(2)),
            r"X\^2 is infinite",
        ),
        (
            lambda: npri.simulate("entropy:3", "pareto:3", 9, n_replicates=9, key=0),
            r"X\^3 is infinite",
        ),
        (lambda: npri.exact_variance(CV, npri.Gamma(1), 9), "no kernel"),
        (lambda: npri.estimate(CV, X, method="incomplete"), "cv has none"),
        (lambda: npri.Atkinson(0), "greater than 0"),
        (lambda: GE(np.inf), "must be finite; got inf"),
    ],
)
def test_what_has_no_meaning_is_refused(call, message):
    with pytest.raises(npri.InputError, match=message):
        call()


def test_an_interval_with_no_upper_limit_says_so(command, tmp_path):
    # A third of the resamples are constant.
    assert (
        npri.confidence_interval(npri.Theil(), [1, 1, 2], method="studentized").high
        == math.inf
    )
    assert (
        npri.confidence_interval(GE(-1), X[:3], method="gamma-exact").high == math.inf
    )
    (tmp_path / "x.csv").write_text("x\n1\n1\n2\n")
    indices = "--index", "gini", "--index", "theil"
    arguments = "analyze", tmp_path / "x.csv", *indices, "--interval", "studentized"
    gini, theil = json.loads(command(*arguments, "--format", "json")[1])
    assert (gini["estimator"], theil["estimator"], theil["high"]) == (
        "U-statistic",
        "plug-in",
        None,
    )
    assert "no upper limit" in theil["note"]
    assert "U-statistic; plug-in for theil." in command(*arguments)[1]


def test_a_study_finds_the_known_bias_of_the_plug_in_value():
    # The shares of a gamma sample are Dirichlet, so the means of their logs are
    # differences of digammas.
    n = 10
    a = 3
    theil, mld = npri.simulate(
        ["theil", "mld"], npri.Gamma(a), n, n_replicates=100_000, key=0
    ).rows()
    assert (
        abs(theil["bias"] - float(mp.log(n * a) - mp.digamma(n * a + 1)))
        < 4 * theil["bias_mcse"]
    )
    assert (
        abs(mld["bias"] - float(mp.digamma(n * a) - mp.log(n * a)))
        < 4 * mld["bias_mcse"]
    )


def test_functionals_with_the_same_fields_never_share_compiled_code():
    structures = [
        jax.tree.structure(functional_of(index))
        for index in (GE(0.5), npri.Atkinson(0.5), CV)
    ]
    assert not any(a == b for a, b in itertools.combinations(structures, 2))
