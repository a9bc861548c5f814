"""An index that is only a function of values and masses, in every verb."""

import functools
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import npri_jax as npri
from npri_jax._backends.common import thresholds
from tests.support.oracle import (
    GINI_OF_MASSES,
    LOG_VARIANCE,
    gini_of_masses,
    slow,
    theil_of_masses,
)

GINI = GINI_OF_MASSES.index
THEIL = npri.CustomFunctional(theil_of_masses, range=(0, np.inf), takes_zeros=True)
twins = pytest.mark.parametrize(
    ("custom", "built_in"),
    [(GINI, npri.Gini()), (THEIL, npri.Theil())],
    ids=["gini", "theil"],
)

RNG = np.random.default_rng(0)
N = 48
X = RNG.gamma(2, size=N).round(1) * (np.arange(N) != 5)
WEIGHTS = RNG.uniform(1, 3, N)
CLUSTERS = np.arange(N) // 2
FACTORS = RNG.choice([0, 1, 2], (N // 2, 9))[CLUSTERS]
DESIGN = npri.Design(WEIGHTS, CLUSTERS, CLUSTERS % 2, fpc=60)
OPTIONS = {
    "plain": {},
    "counts": {"counts": RNG.integers(0, 4, N)},
    "weights": {"weights": WEIGHTS},
    "design": {"design": DESIGN},
    "domain": {"design": DESIGN, "domain": np.arange(N) % 5 > 0},
    "replicates": {
        "design": npri.ReplicateDesign(
            WEIGHTS, WEIGHTS[:, None] * FACTORS, kind="bootstrap"
        )
    },
}


def close(found, expected, rtol=1e-10):
    for ours, theirs in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=rtol, atol=1e-13)


def quantile(x, p, level):
    return x[jnp.searchsorted(jnp.cumsum(p), level)]


def p90_p10(x, p):
    return quantile(x, p, 0.9) / quantile(x, p, 0.1)


def top_share(x, p, level=0.9):
    return 1 - jnp.interp(level, jnp.cumsum(p), jnp.cumsum(p * x)) / (p @ x)


def atkinson(epsilon, x, p):
    return 1 - (p @ x ** (1 - epsilon)) ** (1 / (1 - epsilon)) / (p @ x)


def zenga(x, p):
    def mean(running):
        mass = running(p)
        return running(p * x) / jnp.where(mass > 0, mass, 1)

    upper = mean(lambda values: jnp.cumsum(values[::-1])[::-1])
    return p @ (1 - mean(jnp.cumsum) / jnp.where(upper > 0, upper, 1))


@pytest.mark.slow
@twins
@pytest.mark.parametrize("name", OPTIONS)
def test_the_verbs_give_the_built_in_plug_in_results(custom, built_in, name):
    def results(index):
        options = OPTIONS[name] | {"unbiased": False}
        found = [npri.estimate(index, X, **options)]
        for method in ("delta", "jackknife"):
            found += [
                npri.influence(index, X, method=method, **options),
                npri.standard_error(index, X, method=method, **options),
                npri.confidence_interval(index, X, method=method, **options),
                npri.compare(index, X, X**0.5, paired=True, method=method, **options),
            ]
        bootstraps = (
            [] if name == "replicates" else ["studentized", "percentile", "bca"]
        )
        return found + [
            npri.confidence_interval(index, X, method=method, n_resamples=60, **options)
            for method in bootstraps
        ]

    close(results(custom), results(built_in))


@pytest.mark.slow
def test_other_methods_estimators_and_batches():
    x = X[X > 0]

    def results(index):
        return [
            npri.estimate(index, x, estimator="jackknife"),
            npri.standard_error(index, x[:45].reshape(3, 15)),
            npri.estimate(index, x, estimator="gamma-mle"),
            npri.compare(index, x, x[:20] ** 2, method="studentized", n_resamples=60),
            npri.confidence_interval(
                index, x, method="pareto-tail", n_resamples=60
            ).low,
            npri.confidence_interval(
                index, [0, 0, 0, 4], method="percentile", n_resamples=60
            ),
        ]

    close(results(THEIL), results(npri.Theil()))


@pytest.mark.slow
@twins
@pytest.mark.parametrize("name", ["plain", "domain", "replicates"])
def test_under_jit_vmap_and_grad(custom, built_in, name, x64):
    batch = np.stack([X + 0.1, X**2 + 1])

    def results(index):
        options = OPTIONS[name] | {"unbiased": False}
        value = functools.partial(npri.estimate, index, **options)
        error = functools.partial(npri.standard_error, index, **options)
        traced = jax.jit(jax.vmap(lambda x: (jax.value_and_grad(value)(x), error(x))))
        return traced(batch)

    close(results(custom), results(built_in))


@pytest.mark.slow
def test_a_traced_interval_and_the_gradient_of_an_error(x64):
    def results(index, x):
        error = functools.partial(npri.standard_error, index, method="delta")
        return npri.confidence_interval(
            index, x, method="studentized", n_resamples=40
        ), jax.grad(error)(x)

    close(*(jax.jit(results)(index, X + 0.1) for index in (THEIL, npri.Theil())))


@pytest.mark.slow
def test_gradients_in_parameters_and_in_closed_over_values(x64):
    x = X + 0.1
    expected = jax.grad(lambda e: npri.estimate(npri.Atkinson(e), x))(0.5)
    index = npri.CustomFunctional(Partial(atkinson, jnp.array(0.5)))
    close(jax.grad(npri.estimate)(index, x), expected)

    def closed_over(epsilon):
        return npri.estimate(
            npri.CustomFunctional(lambda x, p: atkinson(epsilon, x, p)), x
        )

    close(jax.jit(jax.grad(closed_over))(0.5), expected)


@pytest.mark.slow
def test_errors_equal_rs(outside_data):
    figures = pd.read_csv(outside_data("r_reference.csv")).set_index("id")[
        ["value", "se"]
    ]

    def check(name, index, x, method, **options):
        result = npri.confidence_interval(index, x, method=method, **options)
        assert_allclose(
            [result.estimate, result.standard_error], figures.loc[name], rtol=1e-8
        )

    eu = pd.read_csv(outside_data("eusilc.csv"))
    design = npri.Design(eu.rb050, eu.db030, eu.db040)
    check("eu/ge1", THEIL, eu.eqIncome, "delta", design=design, domain=eu.eqIncome > 0)
    # R's svygini is not quite the plug-in Gini, so its errors hold to 2% only.
    women = npri.standard_error(
        GINI, eu.eqIncome, method="delta", design=design, domain=eu.rb090 == "female"
    )
    assert_allclose(women, figures.se["dom/eu/female"], rtol=0.02)
    schools = pd.read_csv(outside_data("apiclus1.csv"))
    design = npri.Design(schools.pw, schools.dnum)
    check("fpc/CL/ge1", THEIL, schools.enroll, "delta", design=design)
    check("rep/jk1/ge1", THEIL, schools.enroll, "jackknife", design=design)
    check("rep/jk1/plug", GINI, schools.enroll, "jackknife", design=design)


@twins
@pytest.mark.parametrize(
    "population",
    [
        npri.Gamma(np.array([0.05, 3])),
        slow(npri.LogNormal(2)),
        slow(npri.Pareto(2.2)),
        slow(npri.GB2(2.8, 1, 1.7)),
        slow(stats.uniform()),
    ],
    ids=["gamma", "lognormal", "pareto", "gb2", "uniform"],
)
def test_population_values_and_variances(custom, built_in, population):
    for verb in (npri.population_value, npri.asymptotic_variance):
        close(verb(custom, population), verb(built_in, population), rtol=1e-9)


@pytest.mark.slow
def test_population_values_against_their_formulas(x64):
    def of_shape(shape):
        return npri.population_value(LOG_VARIANCE.index, npri.Gamma(shape))

    close(
        jax.jit(jax.value_and_grad(of_shape))(3.0),
        list(special.polygamma([1, 2], 3)),
        1e-8,
    )
    # It needs no second moment of X, though the Gini's variance does.
    close(
        npri.asymptotic_variance(LOG_VARIANCE.index, npri.Pareto(1.5)), 8 / 1.5**4, 1e-8
    )

    def zenga_curve(u):  # of the exponential law
        lorenz = u + (1 - u) * np.log1p(-u)
        return 1 - lorenz / u * (1 - u) / (1 - lorenz)

    found = npri.population_value(npri.CustomFunctional(zenga), npri.Gamma(1))
    close(found, integrate.quad(zenga_curve, 0, 1)[0], 1e-6)


@pytest.mark.slow
def test_a_population_value_in_float32():
    value = jax.jit(lambda shape: npri.population_value(GINI, npri.Gamma(shape)))(3.0)
    assert value.dtype == np.float32
    assert_allclose(value, 0.3125, rtol=1e-4)


def test_an_infinite_mean_is_refused():
    def squares(power, x, p):
        return p @ (x / (p @ x)) ** power

    probed = npri.CustomFunctional(functools.partial(squares, 2))
    with pytest.raises(npri.InputError, match=r"mean of X\^2 is infinite"):
        npri.population_value(probed, npri.Pareto(1.8))
    # The probe says nothing of other parameters, so the quadrature must notice.
    with_parameter = npri.CustomFunctional(Partial(squares, np.array(2.0)))
    with pytest.raises(npri.InputError, match="does not settle"):
        npri.population_value(with_parameter, npri.Pareto(1.8))


@pytest.mark.slow
def test_a_tail_that_the_function_rounds_away_is_refused():
    def share(x, p):
        upto = jnp.cumsum(p)
        return (jnp.clip(upto, 0.9, 1) - jnp.clip(upto - p, 0.9, 1)) @ x / (p @ x)

    with pytest.raises(npri.InputError, match="does not settle"):
        npri.asymptotic_variance(npri.CustomFunctional(share), npri.Pareto(2.2))


@pytest.mark.slow
def test_a_study_and_its_checkpoint(tmp_path):
    def rows(index, **options):
        study = npri.simulate(
            index, "gamma:2", 12, n_replicates=50, key=0, n_resamples=40, **options
        )
        names = ("true_value", "bias", "rmse", "coverage", "width")
        return [
            value for name, value in study.rows()[0].items() if name.startswith(names)
        ]

    methods = ["delta", "jackknife", "studentized"]
    close(rows(THEIL, intervals=methods), rows(npri.Theil(), intervals=methods), 1e-9)
    path = tmp_path / "study.json"
    assert rows(THEIL, checkpoint=path) == rows(THEIL, checkpoint=path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    namesake = npri.CustomFunctional(gini_of_masses, THEIL.name, THEIL.range)
    with pytest.raises(npri.InputError, match="gives other values"):
        rows(namesake, checkpoint=path)


def test_an_analysis():
    frame = pd.DataFrame({"x": X, "w": WEIGHTS, "c": CLUSTERS, "g": np.arange(N) % 2})
    result = npri.analyze(
        frame,
        "x",
        [THEIL, "theil"],
        "g",
        weights="w",
        clusters="c",
        interval="jackknife",
        versus="0",
    )
    rows = result.to_frame().query("group == '1'")
    custom, built_in = rows[["estimate", "standard_error", "low", "pvalue"]].to_numpy(
        float
    )
    close(custom, built_in)
    assert "custom:theil_of_masses" in str(result)


def test_a_large_jackknife_is_linearized_and_says_so(monkeypatch):
    assert thresholds.deletes_literally(16_384, 16_384)
    assert not thresholds.deletes_literally(16_385, 16_385)
    monkeypatch.setattr(thresholds, "deletes_literally", lambda *_: False)
    for options in ({}, {"design": DESIGN}):
        with pytest.warns(RuntimeWarning, match="linearized"):
            error = npri.standard_error(THEIL, X, **options)
        close(error, npri.standard_error(npri.Theil(), X, method="delta", **options))
        interval = npri.confidence_interval(THEIL, X, method="jackknife", **options)
        assert interval.method == "linearized jackknife"
    with pytest.warns(RuntimeWarning, match="linearized"):
        values = npri.influence(THEIL, X, method="jackknife")
    close(values, npri.influence(npri.Theil(), X))


def test_resamples_too_many_to_jackknife_keep_the_exact_error(monkeypatch):
    monkeypatch.setattr(thresholds, "deletes_literally", lambda count, _: count <= N)
    found, expected = (
        npri.confidence_interval(index, X, method="studentized")
        for index in (THEIL, npri.Theil())
    )
    close(found.standard_error, expected.standard_error)
    # Both pivots are right to first order, so the limits differ by a part of the error.
    assert 0 < abs(found.low - expected.low) < 0.1 * expected.standard_error


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda x, p: p @ x, {}, npri.InputError, "must not depend on the scale"),
        (lambda x, p: p @ jnp.log(x - 1), {}, npri.InputError, "must be finite"),
        (
            lambda x, p: p @ jnp.log(p),
            {},
            npri.InputError,
            "where some masses are zero",
        ),
        (
            lambda x, p: x.std() / x.mean(),
            {},
            npri.InputError,
            "ignore positions of mass",
        ),
        (gini_of_masses, {"range": (0, 0.5)}, npri.InputError, "stay within its range"),
        (gini_of_masses, {"range": (1, 0)}, npri.InputError, "least, greatest"),
        (
            functools.partial(atkinson, 1.5),
            {"range": 1},
            TypeError,
            "two plain numbers",
        ),
        (
            lambda x, p: p @ jnp.log(x / (p @ x)),
            {"takes_zeros": True},
            npri.InputError,
            "with zeros",
        ),
        (lambda x, p: x / (p @ x), {}, TypeError, "one real number"),
        (lambda x, p: np.log(x).sum(), {}, TypeError, "must be a JAX function"),
        (lambda x, p: x[p > 0].sum(), {}, TypeError, "must be a JAX function"),
        ("gini", {}, TypeError, "must be callable"),
    ],
)
def test_what_is_no_index_is_refused(function, options, error, message):
    with pytest.raises(error, match=message):
        npri.CustomFunctional(function, **options)


def test_zeros_are_refused_unless_declared():
    with pytest.raises(npri.InputError, match="1 zero value, at position 5"):
        npri.estimate(LOG_VARIANCE.index, X)


@pytest.mark.parametrize(
    "function",
    [
        p90_p10,
        lambda x, p: jnp.interp(0.5, jnp.cumsum(p), x) / (p @ x),
        lambda x, p: p @ jnp.where(x < 0.6 * (p @ x), 1.0, 0),
        lambda x, p: gini_of_masses(x, p) + 0.01 * quantile(x, p, 0.5) / (p @ x),
        lambda x, p: jnp.where(p > 0, x, 0).max() / (p @ x),
    ],
    ids=["P90/P10", "interpolated", "head count", "a trace of a median", "largest"],
)
def test_a_quantile_is_noticed(function):
    with pytest.raises(
        npri.InputError, match=r"reads a quantile.*percentile bootstrap"
    ):
        npri.standard_error(npri.CustomFunctional(function), X + 1, method="delta")


@pytest.mark.parametrize("level", [0.9, 0.999])
def test_a_share_has_kinks_but_no_jumps(level):
    index = npri.CustomFunctional(functools.partial(top_share, level=level))
    x = np.random.default_rng(0).gamma(2, size=75)
    close(
        *(
            npri.standard_error(i, x, method="delta")
            for i in (index, npri.Share(level, 1))
        )
    )


def test_what_a_quantile_is_refused_and_what_it_is_given():
    index = npri.CustomFunctional(p90_p10)
    x = X + 1
    deletions = npri.ReplicateDesign(
        np.ones(N), N / (N - 1) * (1 - np.eye(N)), kind="jk1"
    )
    for refused in (
        lambda: npri.standard_error(index, x),
        lambda: npri.standard_error(index, x, design=deletions),
        lambda: npri.influence(index, x),
        lambda: npri.influence(index, x, method="jackknife", **OPTIONS["replicates"]),
        lambda: npri.confidence_interval(index, x),
        lambda: npri.compare(index, x, x),
        lambda: npri.estimate(index, x, estimator="jackknife"),
        lambda: npri.asymptotic_variance(index, npri.Gamma(2)),
        lambda: npri.simulate(
            index, "gamma:2", 9, n_replicates=9, key=0, intervals="delta"
        ),
    ):
        with pytest.raises(npri.InputError, match="percentile bootstrap"):
            refused()
    interval = npri.confidence_interval(index, x, method="percentile", n_resamples=200)
    high, low = np.quantile(x, [0.9, 0.1], method="inverted_cdf")
    close(interval.estimate, high / low)
    close(interval.standard_error, interval.replicates.std(ddof=1))
    assert npri.standard_error(index, x, **OPTIONS["replicates"]) > 0


@pytest.mark.slow
def test_a_function_that_tells_tied_rows_apart():
    index = npri.CustomFunctional(zenga, takes_zeros=True)
    order = np.random.default_rng(0).permutation(N)
    shuffled = npri.estimate(index, X[order], weights=WEIGHTS[order])
    close(shuffled, npri.estimate(index, X, weights=WEIGHTS), 1e-14)
    repeated = np.repeat(X, OPTIONS["counts"]["counts"])
    counted = npri.estimate(index, X, **OPTIONS["counts"])
    close(counted, npri.estimate(index, repeated), 1e-14)


def test_variables_that_change_later():
    x = X + 0.1
    indices = [npri.CustomFunctional(lambda x, p: atkinson(e, x, p)) for e in (0.5, 2)]  # noqa: B023
    close(
        [npri.estimate(i, x) for i in indices],
        [npri.estimate(npri.Atkinson(e), x) for e in (0.5, 2)],
    )
    settings = {"epsilon": 0.5}
    index = npri.CustomFunctional(lambda x, p: atkinson(settings["epsilon"], x, p))
    settings["epsilon"] = 2
    with pytest.raises(npri.InputError, match="has changed since the index was made"):
        npri.estimate(index, x)


def test_pickling_and_few_compilations(compilations):
    index = pickle.loads(pickle.dumps(GINI))
    assert index == GINI
    rng = np.random.default_rng(0)
    for n in range(5, 1000, 7):
        x = rng.gamma(2, size=n)
        close(npri.estimate(index, x), npri.estimate(npri.Gini(), x, unbiased=False))
    assert compilations.count <= 6
