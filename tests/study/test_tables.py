"""`Study.table` against pandas' own pivot, and in its forms."""

import math
import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri

HOSTILE = "<b>&50%_\\x{\x1b"


@pytest.fixture(scope="module")
def study():
    return npri.simulate(
        "gini",
        ["gamma:3", "gamma:1"],
        [9, 5],
        estimators=["u-statistic", "plug-in"],
        intervals=["jackknife", "delta"],
        n_replicates=200,
        key=0,
    )


def made_up(*rows):
    """A study of rows that have these names, sizes, biases and errors."""
    columns = "population", "n", "bias", "bias_mcse"
    return npri.Study([dict(zip(columns, row, strict=True)) for row in rows])


def test_the_frame_is_pandas_own_pivot(study):
    found = study.table("rmse", ["shape", "n"], "estimator").to_frame()
    for figure in ("rmse", "rmse_mcse"):
        expected = study.to_frame().pivot(
            index=["shape", "n"], columns="estimator", values=figure
        )
        pd.testing.assert_frame_equal(
            found.xs(figure, axis=1, level=-1), expected, check_like=True
        )
    assert list(found.index) == [(3, 9), (3, 5), (1, 9), (1, 5)]  # the study's order


def test_a_factor_that_is_not_named_is_never_averaged_over(study):
    frame = study.table(["coverage", "width"], ["population", "n"]).to_frame()
    assert frame.index.names == ["estimator", "population", "n"]
    assert frame.shape == (8, 8)
    for row in study.rows():
        line = frame.loc[row["estimator"], row["population"], row["n"]]
        for (method, figure), value in line.items():
            name, _, error = figure.partition("_")
            assert value == row["_".join(filter(None, [name, method, error]))]


def test_where_keeps_some_rows_and_a_rate_of_misses_has_its_error(study):
    where = {"estimator": "plug-in", "population": npri.Gamma(3), "n": [9]}
    frame = study.table("missed_high", where=where).to_frame()
    misses = np.arange(200) < round(200 * study.rows()[2]["missed_high_delta"])
    assert misses.any()
    assert_allclose(frame["delta"], [[misses.mean(), stats.sem(misses)]])


def test_the_three_texts():
    table = made_up(
        ("a", 5, -0.01234, 0.0021),
        ("a", 10, -0.00001, 0.0012),
        ("b", 5, math.inf, math.nan),
    ).table("bias", "population", "n")
    assert str(table).splitlines() == [
        "population             n = 5           n = 10",
        "----------  ----------------  ---------------",
        "a           -0.0123 (0.0021)  0.0000 (0.0012)",
        "b                        inf",
    ]
    assert table.to_latex().splitlines() == [
        r"\begin{tabular}{lrr}",
        r"\toprule",
        r"population & \multicolumn{1}{c}{n = 5} & \multicolumn{1}{c}{n = 10} \\",
        r"\midrule",
        r"a & $-0.0123\ (0.0021)$ & $0.0000\ (0.0012)$ \\",
        r"b & $\infty$ &  \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    lines = ElementTree.fromstring(table.to_html()).iter("tr")
    assert [[cell.text for cell in line] for line in lines] == [
        ["population", "n = 5", "n = 10"],
        ["a", "-0.0123 (0.0021)", "0.0000 (0.0012)"],
        ["b", "inf", None],
    ]
    assert pickle.loads(pickle.dumps(table)).to_html() == table.to_html()


def test_a_heading_spans_its_columns(study):
    table = study.table(["coverage", "width"], ["population", "n"], decimals=1)
    assert r"\cmidrule(lr){4-5} \cmidrule(lr){6-7}" in table.to_latex().splitlines()
    for line in ElementTree.fromstring(table.to_html()).iter("tr"):
        assert sum(int(cell.get("colspan", 1)) for cell in line) == 7
    assert "0.9 (0.0)" in str(table)


@pytest.mark.parametrize("layout", [("population", "n"), ("n", "population")])
def test_a_users_text_stays_text(layout):
    table = made_up((HOSTILE, 5, 0.1, 0.01), ("b", 5, 0.1, 0.01)).table("bias", *layout)
    shown = HOSTILE.replace("\x1b", r"\x1b")
    assert shown in str(table)
    assert shown in ElementTree.fromstring(table.to_html()).itertext()
    escaped = (
        r"\textless{}b\textgreater{}\&50\%\_\textbackslash{}x\{\textbackslash{}x1b"
    )
    assert escaped in table.to_latex()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (["power"], {}, "A figure must be one of"),
        ([[]], {}, "at least one figure"),
        (["rejection"], {}, "has no tests"),
        (["bias", "interval"], {}, "A factor of rows must be one of"),
        (["bias", "n", "n"], {}, "named twice"),
        (["bias"], {"where": {"n": 7}}, "No row has the n 7. They have 9, 5"),
        (["bias"], {"decimals": -1}, "decimals must be"),
    ],
)
def test_bad_tables(study, arguments, options, message):
    with pytest.raises(npri.InputError, match=message):
        study.table(*arguments, **options)
