"""`simulate`: its numbers, and what they may depend on."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._study.plan import forms
from npri_jax._study.reproduce import published_rows, reproduce
from tests.support.drawn import replicates_of
from tests.support.oracle import BUILT_IN, CUSTOM_PAIR, CUSTOM_TRIPLE, MEANS


@pytest.mark.heavy
def test_the_papers_tables():
    rows, _ = reproduce(key=0, n_replicates=20_000)
    assert len(rows) == 159
    for row, published in zip(rows, published_rows(), strict=True):
        digits = len(published["true_value"].partition(".")[2])
        assert (
            abs(row["true_value"] - row["paper_true_value"])
            <= 0.5 * 10.0**-digits + 1e-12
        ), row
        assert abs(row["bias_z"]) < 4, row
        assert abs(row["rmse_z"]) < 4, row


@pytest.mark.heavy
def test_no_bias_and_the_exact_rmse_under_gamma():
    indices = [case.index for case in [*BUILT_IN, CUSTOM_PAIR]] + [
        npri.Power(0.5),
        npri.Power(2),
        npri.Asymmetric(1, 1),
    ]
    for gamma in (npri.Gamma(0.01), npri.Gamma(2.5, 7)):
        for index, row in zip(
            indices,
            npri.simulate(indices, gamma, 15, n_replicates=200_000, key=1).rows(),
            strict=True,
        ):
            assert abs(row["bias"]) <= 4 * row["bias_mcse"] + 1e-15, row
            assert (
                abs(row["rmse"] - math.sqrt(npri.exact_variance(index, gamma, 15)))
                <= 4 * row["rmse_mcse"] + 1e-15
            ), row


@pytest.mark.parametrize("n", [7, 70, 300, 2050, 2051])
@pytest.mark.slow
def test_a_row_summarizes_estimates_of_the_cells_draws(n, x64):
    indices = [
        npri.Minimum(),
        npri.ExtendedGini(3, 1, 2),
        npri.Power(0.5),
        npri.Product(),
        npri.Indicator(0.3),
    ]
    indices += [npri.Atkinson(2)] + [CUSTOM_TRIPLE.index] * (n == 7)
    population = npri.LogNormal(1)
    count = 37
    x = replicates_of("gini", population, n, count, key=5).x
    for index, row in zip(
        indices,
        npri.simulate(indices, population, n, n_replicates=count, key=5).rows(),
        strict=True,
    ):
        errors = npri.estimate(index, x) - row["true_value"]
        rmse = np.sqrt(np.mean(errors**2))
        expected = [
            errors.mean(),
            errors.std(ddof=1) / count**0.5,
            rmse,
            (errors**2).std(ddof=1) / count**0.5 / (2 * rmse),
        ]
        assert_allclose(
            [row[name] for name in ("bias", "bias_mcse", "rmse", "rmse_mcse")],
            expected,
            rtol=1e-9,
        )
        assert (row["replicates"], row["nonfinite"]) == (count, 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("population", ["gamma:0.02", "gamma:1e6", "pareto:1.1"])
def test_linear_time_studies_equal_the_sum_over_pairs(population, dtype, monkeypatch):
    def rows(dtype):
        indices = ["scv", "shannon", "power:0.3", "asymmetric:60,20"]
        return npri.simulate(
            indices, population, 263, n_replicates=20, key=0, dtype=dtype
        ).rows()

    found = rows(dtype)
    monkeypatch.setattr(
        "npri_jax._backends.cpu.thresholds.study_pair_method",
        lambda n, is_cheap: "pairs",
    )
    for row, expected in zip(found, rows("float64"), strict=True):
        tolerance = 1e-10 * row["true_value"] if dtype == "float64" else 5e-6
        assert_allclose(
            [row["bias"], row["rmse"]],
            [expected["bias"], expected["rmse"]],
            rtol=0,
            atol=tolerance,
        )


def test_the_ways_to_sum_a_study_agree_where_they_meet(monkeypatch):
    def errors():
        rows = npri.simulate(
            ["power:0.5", "shannon"], "gamma:1", [2, 17, 85, 86], n_replicates=20, key=0
        ).rows()
        return [[row["bias"], row["rmse"]] for row in rows]

    found = errors()
    monkeypatch.setattr(
        "npri_jax._backends.cpu.thresholds.study_pair_method",
        lambda n, is_cheap: "pairs",
    )
    assert_allclose(found, errors(), rtol=0, atol=1e-12)


def test_new_sizes_and_orders_compile_nothing(compilations):
    npri.simulate(["gini", "scv", "theil"], "gamma:3", [9, 300], n_replicates=10, key=0)
    before = compilations.count
    npri.simulate(
        ["mth-gini:4", "product", "mld"],
        "gamma:3",
        [4, 33, 250, 1000],
        n_replicates=200,
        key=1,
    )
    assert compilations.count == before


@pytest.mark.slow
def test_a_cell_depends_on_the_key_and_itself_alone():
    grid = npri.simulate(
        ["scv", "product", "gini"],
        ["pareto:3", "gamma:2"],
        [5, 12],
        n_replicates=9001,
        key=3,
    ).rows()
    alone = npri.simulate(
        npri.Product(), npri.Gamma(2), 12, n_replicates=9001, key=jax.random.key(3)
    ).rows()
    assert alone == [
        {column: row[column] for column in row if column != "tail"}  # the Pareto's
        for row in grid
        if (row["population"], row["index"], row["n"]) == ("gamma:2", "product", 12)
    ]
    assert (
        alone
        != npri.simulate("product", "gamma:2", 12, n_replicates=9001, key=4).rows()
    )


def test_the_table_in_its_forms(capsys):
    study = npri.simulate(
        "gini",
        "gamma:3",
        [5, 6],
        n_replicates=100,
        key=0,
        intervals="delta",
        progress=True,
    )
    columns = (
        "population index n replicates true_value bias bias_mcse rmse rmse_mcse "
        "nonfinite"
    )
    columns += " coverage_delta coverage_delta_mcse width_delta nonfinite_delta"
    columns += " relative_bias relative_bias_mcse empirical_se empirical_se_mcse"
    columns += " missed_low_delta missed_high_delta width_delta_mcse shape rate"
    assert list(study.to_frame().columns) == list(study.rows()[0]) == columns.split()
    assert str(study).splitlines()[5].startswith("gini   5     0.31250")
    assert (study.device, str(study).splitlines()[:3]) == (
        "cpu",
        ["A study on cpu.", "", "gamma:3"],
    )
    assert "100%" in capsys.readouterr().err


@pytest.mark.heavy
def test_float32_resolves_a_bias_of_one_in_a_hundred_thousand():
    row = npri.simulate(
        "gini", npri.Gamma(jnp.float32(3)), 10, n_replicates=10**8, key=0
    ).rows()[0]
    assert row["replicates"] == 10**8
    assert row["bias_mcse"] < 1e-5
    assert abs(row["bias"]) < 4 * row["bias_mcse"]
    single, double = (
        npri.simulate("gini", "gamma:3", 10, n_replicates=10**6, key=0, dtype=d).rows()[
            0
        ]
        for d in ("float32", None)
    )
    # The same draws, so this is rounding alone.
    assert 0 < abs(single["bias"] - double["bias"]) < 2e-7


def test_float32_at_a_shape_whose_draws_underflow():
    row = npri.simulate(
        "scv", "gamma:0.01", 3, n_replicates=100_000, key=0, dtype="float32"
    ).rows()[0]
    assert row["nonfinite"] == 0
    assert abs(row["bias"]) < 4 * row["bias_mcse"]


class Exponential:
    def __init__(self, failure=0.0):
        self.failure = failure

    def sample(self, key, shape):
        u = jax.random.uniform(key, shape)
        return jnp.where(
            u < self.failure, -1, -jnp.log((u - self.failure) / (1 - self.failure))
        )


@pytest.mark.heavy
def test_a_users_population_gets_an_estimated_true_value():
    for row in npri.simulate(
        ["gini", CUSTOM_PAIR.index], Exponential(), 13, n_replicates=50_000, key=0
    ).rows():
        scale = 1 if row["index"] == "gini" else 0.5
        assert row["population"] == "Exponential"
        assert abs(row["true_value"] - scale / 2) < 4 * row["bias_mcse"]
        assert abs(row["bias"]) < 4 * row["bias_mcse"]
        # It includes the true value's error.
        assert row["bias_mcse"] > row["rmse"] / math.sqrt(50_000)
        assert abs(row["rmse"] - scale / 12) < 4 * row["rmse_mcse"]


def test_replicates_with_no_finite_value_are_counted():
    population = Exponential(failure=0.01)
    population.population_value = lambda index: 0.5
    with pytest.warns(RuntimeWarning, match="no finite result"):
        study = npri.simulate(
            "gini", population, 10, n_replicates=20_000, key=0, intervals="jackknife"
        )
    row = study.rows()[0]
    chance = 1 - 0.99**10
    assert row["true_value"] == 0.5
    assert row["replicates"] + row["nonfinite"] == 20_000
    assert row["nonfinite_jackknife"] == row["nonfinite"]
    assert abs(row["nonfinite"] - 20_000 * chance) < 4 * math.sqrt(
        20_000 * chance * (1 - chance)
    )
    assert "nonfinite" in str(study)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (("mth-gini:5", "gamma:1", [4, 9]), npri.InputError, "n = 4 is too small"),
        (([], "gamma:1", 5), npri.InputError, "at least one"),
        (("gini", npri.Gamma([1, 2]), 5), npri.InputError, "single parameters"),
        (("gini", 3.0, 5), TypeError, "method sample"),
        (("power", "gamma:1", 5), npri.InputError, "its form is power:P"),
        (("gini", "beta:1", 5), npri.InputError, "Unknown population"),
        ((CUSTOM_TRIPLE.index, "gamma:1", 10**5), npri.InputError, "past the limit"),
    ],
)
def test_bad_studies(arguments, error, message):
    with pytest.raises(error, match=message):
        npri.simulate(*arguments, n_replicates=10, key=0)


def test_text_forms_read_back():
    for case in BUILT_IN + MEANS:
        assert str(forms.parse_index(str(case.index))) == str(case.index)
    for text in (
        "gamma:3",
        "gamma:0.1,11",
        "generalized-gamma:3,1,0.5",
        "lognormal:1",
        "pareto:1e+20",
    ):
        assert str(forms.parse_population(text)) == text
