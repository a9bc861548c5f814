"""Studies of several estimators, and their replicates as an array."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._study.plan.forms import parse_index

GINI = npri.Gini()
FIVE = ["u-statistic", "plug-in", "jackknife", "gamma-mle", "gamma-umvue"]
RUN = {"n_replicates": 300, "key": 3}


def samples(population, n):
    """A study's own, read through functions of one's own."""
    ranks = [lambda x, k=k: x[k] / x[-1] for k in range(n)]
    return np.column_stack(
        [
            npri.sampling_distribution(GINI, population, n, estimator=f, **RUN)
            for f in ranks
        ]
    )


@pytest.fixture(scope="module")
def x():
    return samples("gamma:0.7", 7)


@pytest.mark.parametrize(
    ("name", "estimators"),
    [
        ("minimum", FIVE),
        ("mth-gini:4", FIVE[:3]),
        ("palma", FIVE[1:3]),
        pytest.param("power:0.5", FIVE, marks=pytest.mark.slow),
        pytest.param("theil", FIVE[1:], marks=pytest.mark.slow),
        pytest.param("indicator:0.2", FIVE[3:], marks=pytest.mark.slow),
    ],
)
def test_each_figure_is_that_of_the_estimates_on_shared_draws(x, name, estimators):
    index = parse_index(name)
    rows = npri.simulate(name, "gamma:0.7", 7, estimators=estimators, **RUN).rows()
    assert [row["estimator"] for row in rows] == estimators
    truth = npri.population_value(index, npri.Gamma(0.7))
    errors = [
        npri.estimate(index, x, estimator=estimator) - truth for estimator in estimators
    ]
    for row, own in zip(rows, errors, strict=True):
        ratio = np.mean(own**2) / np.mean(errors[0] ** 2)
        centred = own - own.mean()
        expected = {
            "bias": own.mean(),
            "relative_bias": own.mean() / truth,
            "empirical_se": own.std(ddof=1),
        }
        expected["relative_bias_mcse"] = own.std(ddof=1) / 300**0.5 / truth
        expected["empirical_se_mcse"] = (
            own.std(ddof=1) * np.std(centred**2) / (2 * own.var() * 300**0.5)
        )
        expected["relative_mse"] = ratio
        expected["relative_mse_mcse"] = (
            np.std(own**2 - ratio * errors[0] ** 2, ddof=1)
            / 300**0.5
            / np.mean(errors[0] ** 2)
        )
        assert {column: row[column] for column in expected} == pytest.approx(
            expected, rel=1e-7, abs=1e-9
        )
        replicates = npri.sampling_distribution(
            index, "gamma:0.7", 7, estimator=row["estimator"], **RUN
        )
        assert_allclose(replicates, own + truth, rtol=1e-9, atol=1e-10)


def test_functions_of_ones_own(x):
    def spoiled(x):
        return jnp.where(x[0] < 0.01 * x[-1], jnp.nan, power * x[0] / x[-1])

    # A variable that it reads must not be left behind in compiled code.
    for power in (1, 2):
        with pytest.warns(RuntimeWarning, match="no finite result"):
            first, own = npri.simulate(
                GINI, "gamma:0.7", 7, estimators=[None, spoiled], **RUN
            ).rows()
        kept = x[:, 0] >= 0.01
        truth = first["true_value"]
        errors = power * x[kept, 0] - truth
        assert (first["estimator"], own["estimator"], own["nonfinite"]) == (
            "u-statistic",
            "spoiled",
            (~kept).sum(),
        )
        assert own["relative_mse"] == pytest.approx(
            np.sum(errors**2) / np.sum((npri.estimate(GINI, x[kept]) - truth) ** 2)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimators": lambda x: x / x[-1]}, "one number"),
        (
            {"estimators": lambda x: x[0] / x[1], "intervals": "delta"},
            "has no standard error",
        ),
        ({"estimators": "jackknife", "sizes": 2}, "needs at least 3"),
        ({"estimators": FIVE, "indices": "theil"}, "no U-statistic"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.simulate(
            **{"indices": "gini", "populations": "gamma:1", "sizes": 5} | RUN | options
        )


@pytest.mark.slow
def test_each_estimator_has_its_own_intervals(x):
    rows = npri.simulate(
        GINI, "gamma:0.7", 7, estimators=FIVE, intervals="jackknife", **RUN
    ).rows()
    for row in rows:
        result = npri.confidence_interval(
            GINI, x, method="jackknife", estimator=row["estimator"]
        )
        covers = (result.low <= row["true_value"]) & (row["true_value"] <= result.high)
        assert [row["coverage_jackknife"], row["width_jackknife"]] == pytest.approx(
            [covers.mean(), np.mean(result.high - result.low)]
        )


@pytest.mark.slow
def test_the_best_estimator_gains_what_is_published():
    rows = npri.simulate(
        GINI,
        ["gamma:0.5", "gamma:1", "gamma:3"],
        34,
        estimators=FIVE[::4],
        n_replicates=50_000,
        key=0,
    ).rows()
    for row, published in zip(rows[1::2], (0.54, 0.71, 0.88), strict=True):
        assert (
            abs(row["relative_mse"] - published) < 0.005 + 4 * row["relative_mse_mcse"]
        )
        assert abs(row["bias"]) < 4 * row["bias_mcse"]


@pytest.mark.parametrize(
    "estimator",
    [None, *(pytest.param(name, marks=pytest.mark.slow) for name in FIVE[1:])],
)
def test_traced_replicates_are_the_studys(estimator, x64):
    def replicates(shape, p, key=3, **options):
        run = {"n_replicates": 300, "key": key, "estimator": estimator} | options
        return npri.sampling_distribution(npri.Power(p), npri.Gamma(shape), 7, **run)

    expected = replicates(2.0, 1.5)
    assert isinstance(expected, np.ndarray)
    assert_allclose(
        jax.jit(lambda a, p: replicates(a, p, draws_of="gamma:2"))(2.0, 1.5),
        expected,
        atol=1e-9,
    )
    if estimator is None:
        assert_allclose(
            jax.jit(lambda p, key: replicates(2.0, p, key))(1.5, jax.random.key(3)),
            expected,
            atol=1e-12,
        )


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, "gamma-umvue"])
def test_gradients_and_vmap(estimator, x64):
    def rmse(parameters):
        index = npri.Power(parameters[0])
        population = npri.SinghMaddala(parameters[1], 1.7)
        values = npri.sampling_distribution(
            index, population, 7, estimator=estimator, **RUN
        )
        return jnp.sqrt(jnp.mean((values - 0.7) ** 2))

    point = jnp.array([1.5, 2.8])
    steps = 1e-5 * jnp.eye(2)
    moved = jax.jit(jax.vmap(rmse))(
        jnp.concatenate([point[None] + steps, point[None] - steps])
    )
    assert_allclose(
        jax.jit(jax.grad(rmse))(point), (moved[:2] - moved[2:]) / 2e-5, rtol=1e-5
    )
    assert_allclose(rmse(point + steps[0]), moved[0], rtol=1e-9)


@pytest.mark.slow
def test_the_slope_of_the_rmse_is_the_exact_one():
    def rmse(shape, key):
        values = npri.sampling_distribution(
            GINI, npri.Gamma(shape), 10, n_replicates=5000, key=key
        )
        return jnp.sqrt(
            jnp.mean((values - npri.population_value(GINI, npri.Gamma(shape))) ** 2)
        )

    slopes = jax.jit(jax.vmap(jax.grad(rmse), (None, 0)))(
        3.0, jax.random.split(jax.random.key(0), 16)
    )
    exact = (
        np.diff(np.sqrt(npri.exact_variance(GINI, npri.Gamma([2.999, 3.001]), 10)))[0]
        / 0.002
    )
    assert slopes.dtype == np.float32
    assert abs(slopes.mean() - exact) < slopes.std(ddof=1) < abs(exact) / 4


@pytest.mark.slow
def test_a_function_may_close_over_a_tracer(x, x64):
    def mean(scale):
        return npri.sampling_distribution(
            GINI, "gamma:0.7", 7, estimator=lambda x: scale * x[0] / x[-1], **RUN
        ).mean()

    assert jax.grad(mean)(2.0) == pytest.approx(x[:, 0].mean())
