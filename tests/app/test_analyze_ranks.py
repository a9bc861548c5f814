"""`analyze` with ranks, sources and deciles gives what the verbs do."""

import base64
import json
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax import plot

RNG = np.random.default_rng(0)
PAY = RNG.gamma(2, 10, 120).round(2)
FRAME = pd.DataFrame(
    {
        "pay": PAY,
        "tax": -(0.01 * PAY**1.5).round(2),
        "visits": RNG.poisson(3, 120) + 1.0,
        "area": np.resize(["a", "b"], 120),
        "w": RNG.uniform(1, 3, 120),
        "village": np.arange(120) // 4,
    }
).assign(income=lambda frame: frame.pay + frame.tax)
IN_B = (FRAME.area == "b").to_numpy()
SURVEYS = pytest.mark.parametrize(
    ("flags", "rows", "options"),
    [
        ({}, IN_B, {}),
        (
            {"weights": "w", "clusters": "village"},
            slice(None),
            {"design": npri.Design(FRAME.w, FRAME.village), "domain": IN_B},
        ),
    ],
    ids=["plain", "design"],
)


def figures(rows, **wanted):
    """The estimates and errors of those rows."""
    chosen = [row for row in rows if wanted.items() <= row.items()]
    return np.transpose([(row["estimate"], row["standard_error"]) for row in chosen])


@SURVEYS
def test_the_two_indices(flags, rows, options):
    indices = ["concentration", "quantile-ratio:0.9,0.1"]
    flags = flags | {"rank_by": "income", "versus": "a", "interval": "jackknife"}
    found = npri.analyze(FRAME, "visits", indices, "area", **flags).rows()
    own = FRAME[rows]
    ranked = options | {"rank_by": own.income}
    for row, index, arguments in (
        (found[2], npri.Concentration(), ranked),
        (found[3], npri.QuantileRatio(0.9, 0.1), options),
    ):
        expected = npri.confidence_interval(
            index, own.visits, method="jackknife", **arguments
        )
        assert row["interval"] == expected.method
        assert_allclose([row["low"], row["high"]], [expected.low, expected.high])
    assert_allclose(found[2]["difference"], found[2]["estimate"] - found[0]["estimate"])


@pytest.mark.slow
@SURVEYS
def test_deciles(flags, rows, options):
    own = FRAME[rows]
    found = npri.analyze(FRAME, "pay", "gini", "area", deciles=True, **flags).rows()
    tenths = [npri.Share(k / 10, (k + 1) / 10) for k in range(10)]
    expected = [
        [verb(share, own.pay, **options) for share in tenths]
        for verb in (npri.estimate, npri.standard_error)
    ]
    assert_allclose(figures(found[2:], group="b"), expected)

    found = npri.analyze(
        FRAME, "visits", "gini", "area", rank_by="income", deciles=True, **flags
    ).rows()
    points = npri.lorenz(own.visits, np.arange(11) / 10, rank_by=own.income, **options)
    shares, errors = figures(found[2:], group="b")
    assert_allclose(shares, np.diff(points.estimate))
    assert_allclose(errors[[0, -1]], points.standard_error[[1, -2]])


@SURVEYS
def test_sources(flags, rows, options):
    found = npri.analyze(FRAME, None, "gini", "area", source=["pay", "tax"], **flags)
    expected = npri.decompose_sources(FRAME[rows][["pay", "tax"]], **options)
    assert_allclose(found.rows()[1]["estimate"], expected.total.estimate)
    for name in ("total", "contribution", "share", "concentration", "marginal_effect"):
        part = getattr(expected, name)
        wanted = np.reshape([part.estimate, part.standard_error], (2, -1))
        assert_allclose(figures(found.rows(), group="b", part=name), wanted)


def test_sources_under_imputations():
    copies = [FRAME.assign(m=m, tax=m * FRAME.tax) for m in (1, 2)]
    found = npri.analyze(pd.concat(copies), source=["pay", "tax"], imputations="m")
    each = [npri.decompose_sources(copy[["pay", "tax"]]).share for copy in copies]
    estimates = [part.estimate for part in each]
    within = np.mean([part.standard_error**2 for part in each], 0)
    error = np.sqrt(within + 1.5 * np.var(estimates, 0, ddof=1))
    assert_allclose(figures(found.rows(), part="share"), [np.mean(estimates, 0), error])


def test_what_looks_wrong_is_said():
    notes = []
    frame = FRAME.assign(rank=FRAME.income.mask(FRAME.index == 3), none=0.0)
    frame.loc[5, "rank"] = 999
    frame.loc[6, "tax"] = 999
    rows = npri.analyze(
        frame,
        "pay",
        rank_by="rank",
        source=["pay", "tax", "none"],
        missing=999,
        log=notes.append,
    ).rows()
    assert rows[3]["index"] == "concentration"
    assert rows[3]["n"] == 117
    said = " ".join(notes)
    assert "1 with no value in 'tax'" in said
    assert "2 with no value in 'rank'" in said
    assert "The sources do not add up to 'pay'" in said
    assert (rows[-2]["estimate"], rows[-2]["note"]) == (
        None,
        "the source's total is zero",
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "pay", "indices": "concentration"}, "needs --rank-by"),
        ({"column": "pay", "indices": "gini", "rank_by": "w"}, "a use for --rank-by"),
        ({"column": "pay", "rank_by": "area"}, "'area'"),
        ({"source": ["pay", "pay"]}, "--source names 'pay' twice"),
        ({"source": ["visits", "tax"]}, "sum is negative in .* --negative"),
        ({"source": "pay", "estimator": "gamma-mle"}, "--source splits"),
    ],
)
def test_clear_errors(options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.analyze(FRAME, **options)


def test_the_command_and_its_report(command, tmp_path):
    name = "<b>$tax$"
    FRAME.rename(columns={"tax": name}).to_csv(tmp_path / "data.csv", index=False)
    arguments = ["--source", "pay", "--source", name, "--rank-by", "visits"]
    arguments += ["--deciles", "--interval", "delta", "--format", "json"]
    report = tmp_path / "report.html"
    status, output, _ = command(
        "analyze", tmp_path / "data.csv", *arguments, "--report", report
    )
    assert status == 0
    assert len(json.loads(output)) == 4 + 10 + 9
    page = report.read_text(encoding="utf-8")
    captions = re.findall("<figcaption>([^,<]*)", page)
    assert captions[:2] == ["Lorenz curve", "Concentration curve by visits"]
    assert captions[-1] == "Contributions"
    assert name not in page
    contributions = base64.b64decode(re.findall('base64,([^"]*)', page)[-1]).decode()
    assert "&lt;b&gt;$tax$" in contributions


def test_the_plot_of_a_concentration_curve():
    import matplotlib.pyplot as plt

    options = {"rank_by": FRAME.visits, "weights": FRAME.w}
    ax = plot.lorenz(FRAME.pay, confidence_level=0.9, **options)
    fractions, heights = ax.lines[-1].get_data()
    assert_allclose(heights, npri.lorenz(FRAME.pay, fractions, **options).estimate)
    assert len(ax.collections) == 1  # the band
    plt.close(ax.figure)
