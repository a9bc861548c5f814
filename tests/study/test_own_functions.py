"""A user's function gets what it expects, or is refused."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from npri_jax._populations import table_of
from npri_jax._study.engine import columns
from npri_jax._study.results import checkpoint

GINI = npri.Gini()


@pytest.mark.parametrize("line", [1e-20, 1e-6, 0.01, 1, 15_000, 3e9, 1e25])
def test_a_threshold_is_refused_wherever_it_lies(line):
    with pytest.raises(npri.InputError, match="must not depend on the scale"):
        npri.CustomFunctional(lambda x, p: p @ (x < line))


@pytest.mark.parametrize(
    "function",
    [
        lambda x, p: p @ ((x > 2e4) & (x < 3e4)),
        lambda x, p: p @ jnp.minimum(x, 250_000) ** 2 / (p @ x) ** 2,
    ],
    ids=["band", "top code"],
)
def test_so_is_any_other_use_of_the_unit(function):
    with pytest.raises(npri.InputError, match="must not depend on the scale"):
        npri.CustomFunctional(function)


def test_a_guard_and_a_high_power_are_no_use_of_it():
    x = np.array([1.0, 2, 5, 9])
    guarded = npri.CustomFunctional(lambda x, p: p @ x**2 / (p @ x + 1e-12) ** 2)
    assert_allclose(npri.estimate(guarded, 1e-12 * x), np.mean(x**2) / x.mean() ** 2)
    atkinson = npri.CustomFunctional(
        lambda x, p: 1 - (p @ x**-14) ** (-1 / 14) / (p @ x)
    )
    assert_allclose(
        npri.estimate(atkinson, 1e40 * x), npri.estimate(npri.Atkinson(15), x)
    )


def p90_p10(x, p):
    high, low = x[jnp.searchsorted(jnp.cumsum(p), jnp.array([0.9, 0.1]))]
    return high / low


@pytest.mark.parametrize("n", [10, 20, 70, 1000])
def test_running_sums_of_the_masses_reach_their_levels(n):
    index = npri.CustomFunctional(p90_p10)
    x = np.arange(1.0, n + 1)
    assert npri.estimate(index, x) == 9
    assert npri.estimate(index, x, weights=np.full(n, 3.0)) == 9
    assert jax.jit(npri.estimate)(index, x) == 9


def test_products_keep_their_precision_on_an_accelerator():
    indices = [
        npri.CustomFunctional(lambda x, p: p @ x**2 / (p @ x) ** 2),
        npri.Custom(lambda a, b: abs(jnp.stack([a, b]) @ jnp.array([1.0, -1.0])), 2, 1),
    ]
    for index in indices:
        traced = jax.jit(npri.standard_error).trace(index, jnp.ones((4, 50)))
        text = traced.lower(lowering_platforms=("cuda",)).as_text()
        products = [line for line in text.splitlines() if "dot_general" in line]
        assert products
        assert all("HIGHEST" in line for line in products)


def test_counts_are_written_out_for_a_function_that_tells_rows_apart():
    index = npri.CustomFunctional(lambda x, p: p @ (x * jnp.cumsum(p)) / (p @ x))
    x = np.array([1.0, 2, 5, 9])
    counts = np.array([3, 1, 4, 2])
    for verb in (npri.estimate, npri.standard_error):
        assert_allclose(verb(index, x, counts=counts), verb(index, x.repeat(counts)))
    groups = np.array([0, 0, 1, 1])
    assert_allclose(
        npri.estimate(index, x, counts=counts, groups=groups),
        npri.estimate(index, x.repeat(counts), groups=groups.repeat(counts)),
    )
    with pytest.raises(npri.InputError, match="tells tied rows apart"):
        npri.influence(index, x, counts=counts)
    with pytest.raises(npri.InputError, match="tells tied rows apart"):
        jax.jit(lambda counts: npri.estimate(index, x, counts=counts))(counts)


def capped_at(cap):
    def capped(x):
        return npri.estimate(GINI, jnp.minimum(x, cap))

    return capped


def test_a_top_code_can_be_studied():
    (row,) = npri.simulate(
        GINI, "lognormal:1", 50, n_replicates=4000, key=0, estimators=capped_at(5)
    ).rows()
    x = np.minimum(np.random.default_rng(0).lognormal(size=(40_000, 50)), 5)
    bias = npri.estimate(GINI, x).mean() - row["true_value"]
    assert bias == pytest.approx(-0.055, abs=0.001)
    assert abs(row["bias"] - bias) < 4 * row["bias_mcse"]


class Uniform:
    def sample(self, key, shape):
        return 1000 * jax.random.uniform(key, shape)

    def icdf(self, u):
        return 1000 * u


@pytest.mark.parametrize(
    "sampling",
    [None, pytest.param(npri.ClusterSampling(2, 0.3), marks=pytest.mark.slow)],
)
@pytest.mark.parametrize(
    ("population", "line", "chance"),
    [
        (npri.Gamma(3, rate=0.001), 2000, stats.gamma(3).cdf(2)),
        (npri.Pareto(3), 1.2, 1 - 1.2**-3),
        (stats.lognorm(1, scale=300), 300, 0.5),
        # A value that lies on the line must not round to its other side.
        (stats.poisson(7), 7, stats.poisson(7).cdf(7)),
        (npri.Empirical([0.1, 0.3, 0.7, 49]), 0.3, 0.5),
        (stats.rv_histogram(([1, 3], [0, 50, 100]), density=False), 50, 0.25),
        (Uniform(), 300, 0.3),
    ],
)
def test_every_function_gets_the_unit(population, line, chance, sampling):
    """The first index's estimator takes the code for every n, on a CPU."""

    def poor(x):
        return jnp.mean(x <= line)

    def interval(x, key):
        return 0.0, poor(x)

    def test(x, y, key):
        return jnp.where(jax.random.choice(key, y) <= line, 0.0, 1.0)

    options = {"n_replicates": 1500, "key": 0, "sampling": sampling}
    _, row = npri.simulate(
        GINI,
        population,
        10,
        estimators=[None, poor],
        intervals=interval,
        versus=population,
        tests=test,
        **options,
    ).rows()
    assert abs(row["true_value"] + row["bias"] - chance) < 4 * row["bias_mcse"]
    assert_allclose(row["width_interval"], row["true_value"] + row["bias"], rtol=1e-6)
    assert abs(row["rejection_test"] - chance) < 4 * row["rejection_test_mcse"]


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_restored_unit_is_that_of_fresh_draws(dtype, monkeypatch):
    def study():
        rows = npri.simulate(
            GINI,
            npri.Gamma(3, rate=0.001),
            7,
            estimators=[None, lambda x: jnp.log(x).mean()],
            n_replicates=500,
            key=0,
            dtype=dtype,
        ).rows()
        return [row["bias"] for row in rows]

    assert columns._can_restore_unit(table_of(npri.Gamma(3), np.dtype(dtype)))
    restored = study()
    monkeypatch.setattr(columns, "_can_restore_unit", lambda table: False)
    assert_allclose(restored, study(), rtol=1e-13 if dtype == "float64" else 1e-6)


def test_the_replicates_have_a_slope_in_the_unit(x64):
    def mean(rate):
        return npri.sampling_distribution(
            GINI, npri.Gamma(3, rate), 5, n_replicates=64, key=0, estimator=jnp.mean
        ).mean()

    value, slope = jax.value_and_grad(mean)(2.0)
    assert_allclose(slope, -value / 2)


@pytest.mark.parametrize(
    "options",
    [
        {"intervals": lambda x, key: jnp.sort(x[np.random.randint(0, 9, 30)])[::29]},
        {"estimators": lambda x: x.mean() * np.random.default_rng().random()},
        {"versus": "gamma:1", "tests": lambda x, y, key: np.random.rand() + 0 * x[0]},
    ],
    ids=["interval", "estimator", "test"],
)
def test_draws_from_numpy_are_refused(options):
    with pytest.raises(npri.InputError, match=r"np\.random.*key"):
        npri.simulate(GINI, "gamma:1", 10, n_replicates=10, key=0, **options)


def test_so_are_those_of_a_population():
    class Unkeyed:
        def sample(self, key, shape):
            return jnp.asarray(np.random.rand(*shape))

    with pytest.raises(npri.InputError, match=r"Unkeyed.sample .*np\.random"):
        npri.simulate(GINI, Unkeyed(), 10, n_replicates=10, key=0)


def test_a_true_value_that_draws_cannot_find_is_left_out(tmp_path):
    class Heavy:
        def sample(self, key, shape):
            return jax.random.pareto(key, 1.2, shape)

    options = {"intervals": "delta", "checkpoint": tmp_path / "study.json"}
    for count in (50, 100):
        with pytest.warns(RuntimeWarning, match="true value .* is not known"):
            study = npri.simulate(
                GINI, Heavy(), 10, n_replicates=count, key=0, **options
            )
        (row,) = study.rows()
        unknown = "true_value", "bias", "rmse", "relative_bias", "coverage_delta"
        assert np.isnan([row[name] for name in unknown]).all()
        assert np.isfinite([row["empirical_se"], row["width_delta"]]).all()


def test_a_discrete_law_has_the_same_draws_however_it_rounds(monkeypatch):
    def study():
        return npri.simulate(GINI, stats.poisson(5), 10, n_replicates=64, key=0).rows()

    (here,) = study()
    pmf = type(stats.poisson)._pmf
    monkeypatch.setattr(
        type(stats.poisson), "_pmf", lambda *a: np.nextafter(pmf(*a), 1)
    )
    (elsewhere,) = study()
    assert elsewhere["bias"] == pytest.approx(here["bias"], abs=1e-14)


def as_version_3(path):
    content = json.loads(path.read_text())
    del content["sha256"], content["study"]["unit_signatures"]
    content["version"] = 3
    path.write_text(json.dumps(content | {"sha256": checkpoint._digest(content)}))


def test_a_checkpoint_knows_a_function_in_its_unit(tmp_path):
    path = tmp_path / "study.json"

    def study(cap):
        options = {"key": 0, "estimators": capped_at(cap), "checkpoint": path}
        return npri.simulate(GINI, npri.Gamma(2, 1e-4), 10, n_replicates=20, **options)

    study(50_000)
    with pytest.raises(npri.InputError, match="capped gives other values"):
        study(60_000)
    as_version_3(path)
    with pytest.raises(npri.InputError, match="holds wrong sums"):
        study(50_000)


@pytest.mark.parametrize(
    ("index", "estimator"),
    [
        (npri.Indicator(0.3), None),
        (GINI, lambda x: jnp.mean(x < 2)),
        (npri.Custom(lambda a, b: (a + b) * (a < 0.4 * b), 2, 1), None),
        (npri.CustomFunctional(lambda x, p: p @ (x < 0.6 * (p @ x))), None),
    ],
    ids=["indicator", "estimator", "kernel", "functional"],
)
def test_the_slope_of_replicates_that_jump_is_refused(index, estimator, x64):
    def mean(shape):
        options = {"n_replicates": 8, "key": 0, "estimator": estimator}
        return npri.sampling_distribution(index, npri.Gamma(shape), 6, **options).mean()

    assert np.isfinite(jax.jit(mean)(2.0))
    with pytest.raises(npri.InputError, match="jumps as the values move"):
        jax.grad(mean)(2.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "estimator"),
    [
        (npri.Indicator(0.3), "gamma-mle"),
        (GINI, capped_at(3)),
        (npri.CustomFunctional(p90_p10), None),
        (npri.Custom(lambda a, b: abs(a - b), 2, 1), None),
    ],
    ids=["fitted", "top code", "quantiles", "kernel"],
)
def test_kinks_are_no_jumps(index, estimator, x64):
    @jax.jit
    def mean(shape):
        options = {"n_replicates": 8, "key": 0, "estimator": estimator}
        return npri.sampling_distribution(index, npri.Gamma(shape), 6, **options).mean()

    difference = (mean(2 + 1e-6) - mean(2 - 1e-6)) / 2e-6
    assert_allclose(jax.grad(mean)(2.0), difference, rtol=1e-5)
