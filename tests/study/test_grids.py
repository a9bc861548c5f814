"""Grids that are not rectangles, several second samples, and what a row says of
them."""

import csv
import io
import math

import numpy as np
import pytest
from scipy import stats

import npri_jax as npri
from tests.support.processes import assert_same_table

RUN = {"n_replicates": 200, "key": 0}
BOTH = ["u-statistic", "plug-in"]


def test_an_index_has_rows_for_the_estimators_that_it_has(tmp_path):
    options = RUN | {"estimators": BOTH, "checkpoint": tmp_path / "study.json"}
    for _ in ("fresh", "from the checkpoint"):
        with pytest.warns(RuntimeWarning, match="theil has no u-statistic estimate"):
            theil, *ginis = npri.simulate(
                ["theil", "gini"], "gamma:2", 9, **options
            ).rows()
        assert (
            ginis == npri.simulate("gini", "gamma:2", 9, estimators=BOTH, **RUN).rows()
        )
        (alone,) = npri.simulate(
            "theil", "gamma:2", 9, estimators="plug-in", **RUN
        ).rows()
        assert theil == alone | {"relative_mse": 1, "relative_mse_mcse": 0}


@pytest.mark.parametrize(
    ("indices", "estimators", "message"),
    [
        (["theil", "hoover"], BOTH, "theil has no kernel"),
        (["gini", "theil"], "u-statistic", "theil has no kernel"),
        (["gini", "theil"], ["plug-in", "plugin"], "estimator must be one of"),
    ],
)
def test_an_index_or_an_estimator_with_no_row_is_refused(indices, estimators, message):
    with pytest.raises(npri.InputError, match=message):
        npri.simulate(indices, "gamma:2", 9, estimators=estimators, **RUN)


@pytest.mark.slow
def test_each_second_population_gives_the_rows_of_its_own_study():
    seconds = ["gamma:2", ("gamma:1", 14)]

    def study(versus):
        return npri.simulate("gini", "gamma:2", 9, versus=versus, tests="delta", **RUN)

    together = study(seconds)
    assert together.rows() == [row for one in seconds for row in study(one).rows()]
    assert [row["versus_shape"] for row in together.rows()] == [2, 1]
    shapes = [together.table(name).to_frame().shape for name in ("bias", "rejection")]
    assert shapes == [(1, 2), (2, 2)]
    captions = [line for line in str(together).splitlines() if line.startswith("gamma")]
    assert captions == [
        "gamma:2",
        *(f"gamma:2: tests against gamma:{a}" for a in (2, 1)),
    ]


@pytest.mark.slow
def test_the_command_takes_several_second_populations(command):
    arguments = "simulate --index gini --population gamma:2 --n 9 --replicates 200"
    arguments += " --test delta --versus gamma:2 --versus gamma:1 --format csv"
    status, output, _ = command(*arguments.split())
    rows = list(csv.DictReader(io.StringIO(output)))
    assert (status, [row["versus"] for row in rows]) == (0, ["gamma:2", "gamma:1"])
    assert [float(row["true_difference"]) for row in rows] == pytest.approx([0, -0.125])


def test_rows_have_the_parameters_of_every_family():
    populations = ["gamma:2,3", npri.Pareto(2.5), stats.binom(9, p=0.9)]
    rows = npri.simulate("gini", populations, 5, **RUN).rows()
    names = ["shape", "rate", "tail", "population_n", "p"]
    assert [list(row)[-5:] for row in rows] == [names] * 3
    nan = math.nan
    np.testing.assert_array_equal(
        [[row[name] for name in ["n", *names]] for row in rows],
        [
            [5, 2, 3, nan, nan, nan],
            [5, nan, nan, 2.5, nan, nan],
            [5, nan, nan, nan, 9, 0.9],
        ],
    )


def test_a_width_has_the_error_of_its_mean_unless_it_is_infinite(tmp_path):
    def spread(x, key):
        return 0, x[0] / x[-1]

    def endless(x, key):
        return 0, np.inf

    options = RUN | {"intervals": [spread, endless], "checkpoint": tmp_path / "c.json"}
    (row,) = rows = npri.simulate("gini", "gamma:2", 9, **options).rows()
    widths = npri.sampling_distribution(
        "gini", "gamma:2", 9, estimator=lambda x: x[0] / x[-1], **RUN
    )
    assert row["width_spread_mcse"] == pytest.approx(stats.sem(widths), rel=1e-10)
    assert (row["width_endless"], math.isnan(row["width_endless_mcse"])) == (
        np.inf,
        True,
    )
    assert_same_table(npri.simulate("gini", "gamma:2", 9, **options).rows(), rows)
