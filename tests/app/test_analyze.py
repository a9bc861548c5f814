"""`analyze` and the command under survey designs, against the verbs and against outside
figures."""

import json
import shlex
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import npri_jax as npri
from tests.support.paths import FAULTS

GINI = npri.Gini()
DESIGN = {"weights": "w", "clusters": "psu", "strata": "stratum"}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(1)
    rows = np.arange(240)
    columns = {
        "income": rng.gamma(2, size=240),
        "w": rng.uniform(1, 3, 240),
        "psu": rows // 6,
        "stratum": rows // 60,
    }
    return pd.DataFrame(
        columns
        | {"area": rng.choice(list("abc"), 240), "age": rng.integers(18, 90, 240)}
    )


@pytest.fixture(scope="module")
def design(frame):
    return npri.Design(frame.w, frame.psu, frame.stratum)


def assert_row(row, result, names=("estimate", "standard_error", "low", "high")):
    assert [row[name] for name in names] == pytest.approx(
        [getattr(result, name) for name in names], rel=1e-10
    )


@pytest.mark.parametrize(
    ("call", "column", "expected"),
    [
        (
            "domain.csv --clusters psu --strata stratum --where a=1",
            "standard_error",
            0.11053,
        ),
        (
            "domain.csv --clusters psu --strata stratum --where b=1",
            "standard_error",
            0.08467,
        ),
        (
            "domain.csv --clusters psu --strata stratum --by b",
            "standard_error",
            0.08467,
        ),
        (
            "lonely_psu.csv --clusters psu --strata stratum --lonely certainty",
            "standard_error",
            0.06403,
        ),
        ("persons.csv --weights weight --persons size", "estimate", 0.37202),
    ],
)
def test_figures_from_r(analyze, call, column, expected):
    name, *arguments = call.split()
    assert (
        round(
            analyze(FAULTS / name, "--column", "income", "--plug-in", *arguments)[0][
                -1
            ][column],
            5,
        )
        == expected
    )


def test_a_lone_unit_names_its_flag(analyze):
    (row,), _ = analyze(
        FAULTS / "lonely_psu.csv", "--clusters", "psu", "--strata", "stratum"
    )
    assert (
        row["standard_error"],
        "labelled '2'" in row["note"],
        "--lonely" in row["note"],
    ) == (None, True, True)


def test_rubins_rules():
    frame = pd.read_csv(FAULTS / "implicates.csv").assign(
        half=lambda frame: frame.hh % 2
    )
    (row,) = npri.analyze(frame, "income", "gini", imputations="implicate").rows()
    assert (round(row["standard_error"], 5), row["n"]) == (0.03630, frame.hh.nunique())
    x = frame.pivot(index="implicate", columns="hh", values="income").to_numpy()
    estimates = npri.estimate(GINI, x)
    df = x.shape[1] - 1
    lost = 1.2 * estimates.var(ddof=1) / row["standard_error"] ** 2
    df = 1 / (lost**2 / 4 + (df + 3) / ((df + 1) * df * (1 - lost)))
    half = (
        stats.t.ppf(0.975, df)
        * row["standard_error"]
        / (estimates.mean() * (1 - estimates.mean()))
    )
    assert np.log(row["high"] / (1 - row["high"])) == pytest.approx(
        np.log(1 / (1 / estimates.mean() - 1)) + half
    )
    rows = npri.analyze(
        frame,
        "income",
        "theil",
        "half",
        imputations="implicate",
        versus=0,
        decompose=True,
    ).rows()
    each = npri.compare(npri.Theil(), x[:, 1::2], x[:, ::2])
    variance = np.mean(each.standard_error**2) + 1.2 * each.difference.var(ddof=1)
    assert [
        rows[1]["difference"],
        rows[1]["difference_standard_error"] ** 2,
    ] == pytest.approx([each.difference.mean(), variance])
    assert rows[2]["estimate"] == pytest.approx(npri.estimate(npri.Theil(), x).mean())


def test_groups_filters_and_missing_values_are_domains(frame, design):
    holed = frame.assign(income=frame.income.mask(frame.psu == 3))
    rows = npri.analyze(
        holed,
        "income",
        "standard",
        "area",
        where="age>=30",
        interval="jackknife",
        **DESIGN,
    ).rows()
    assert [row["index"] for row in rows[:6]] == [
        "gini",
        "theil",
        "mld",
        "atkinson:0.5",
        "palma",
        "share:0.9,1",
    ]
    indices = [
        GINI,
        npri.Theil(),
        npri.MeanLogDeviation(),
        npri.Atkinson(0.5),
        npri.Palma(),
        npri.Share(0.9, 1),
    ]
    for row, index in zip(rows, indices * 3, strict=True):
        domain = (frame.area == row["group"]) & (frame.age >= 30) & (frame.psu != 3)
        assert_row(
            row,
            npri.confidence_interval(
                index, frame.income, design=design, domain=domain, method="jackknife"
            ),
        )
        assert row["n"] == domain.sum()


@pytest.mark.slow
def test_differences_and_decompositions(frame, design):
    analysis = npri.analyze(
        frame, "income", ["gini", "palma"], "area", versus="B", decompose=True, **DESIGN
    )
    rows = analysis.rows()
    masks = (frame.area == "a", frame.area == "b")
    expected = npri.compare(
        GINI, frame.income, frame.income, design=design, domain=masks
    )
    assert_row(
        {
            k.replace("difference_", ""): v
            for k, v in rows[0].items()
            if k.startswith(("d", "p"))
        },
        expected,
        ["difference", "standard_error", "low", "high", "pvalue"],
    )
    assert rows[2]["difference"] is None
    parts = npri.decompose(GINI, frame.income, frame.area, design=design)
    assert [row["part"] for row in rows] == [None] * 6 + [
        "total",
        "within",
        "between",
        "overlap",
    ]
    for row in rows[6:]:
        assert_row(row, getattr(parts, row["part"]), ["estimate", "standard_error"])
    assert all(
        text in repr(analysis)
        for text in ("40 units in 4 strata", "Each group less b", "overlap")
    )
    x, w = ([column[mask] for mask in masks] for column in (frame.income, frame.w))
    options = {"weights": "w", "versus": "b", "alternative": "less"}
    for interval, method in ((None, "adaptive"), ("studentized", "studentized")):
        plain = npri.analyze(
            frame, "income", "gini", "area", interval=interval, **options
        ).rows()[0]
        expected = npri.compare(GINI, *x, weights=w, method=method, alternative="less")
        assert [plain["pvalue"], plain["low"], plain["test"]] == [
            pytest.approx(expected.pvalue),
            0,
            method,
        ]


def test_replicate_weights_and_the_correction(frame, command, tmp_path):
    factors = np.random.default_rng(2).choice([-0.4, 1, 2.4], (240, 12))
    wide = frame.join(
        pd.DataFrame(factors * frame.w.to_numpy()[:, None]).add_prefix("W")
    ).assign(size=frame.age // 18)
    wide.assign(N=25).to_csv(tmp_path / "x.csv", index=False)

    def row(flags):
        flags = (
            "--column income --index theil --weights w --where area=a --format json "
            f"{flags}"
        )
        return json.loads(
            command("analyze", tmp_path / "x.csv", *shlex.split(flags))[1]
        )[0]

    w = (frame.w * wide["size"]).to_numpy()
    options = {"domain": frame.area == "a"}
    for flags, kind in (
        ("--replicate-kind sdr", {"kind": "sdr"}),
        (
            "--replicate-kind fay --replicate-rho 0.3 --replicate-mean",
            {"kind": "fay", "rho": 0.3, "mse": False},
        ),
        ("--replicate-scale 0.1", {"scale": 0.1}),
    ):
        found = row(f"--replicate-weights w* --persons size {flags}")
        design = npri.ReplicateDesign(w, factors * w[:, None], **kind)
        assert_row(
            found,
            npri.confidence_interval(
                npri.Theil(), frame.income, design=design, **options
            ),
        )
        assert found["interval"] == "adaptive"
    design = npri.Design(frame.w, frame.psu, frame.stratum, 25)
    found = row("--clusters psu --strata stratum --fpc N")
    assert_row(
        found,
        npri.confidence_interval(npri.Theil(), frame.income, design=design, **options),
    )


def test_the_method_that_was_used_is_named(frame):
    analysis = npri.analyze(
        frame.assign(psu=frame.psu % 2),
        "income",
        "gini",
        interval="studentized",
        **DESIGN,
    )
    assert analysis.rows()[0]["interval"] == "jackknife"
    assert "Interval: 95% jackknife, where too few units" in repr(analysis)
    close = {"x": np.arange(50.0, 80)}
    (row,) = npri.analyze(close, indices="indicator:0.05", interval="jackknife").rows()
    assert "claim too much" in row["note"]


def test_debts_and_zeros(frame):
    debts = frame.assign(income=frame.income - 0.5)
    gini, theil = npri.analyze(
        debts, "income", ["gini", "theil"], negative="keep"
    ).rows()
    assert_row(gini, npri.confidence_interval(GINI, debts.income, allow_negative=True))
    assert (theil["estimate"], "negative" in theil["note"]) == (None, True)
    theil, mld = npri.analyze(debts, "income", ["theil", "mld"], negative="zero").rows()
    assert theil["estimate"] == pytest.approx(
        npri.estimate(npri.Theil(), debts.income.clip(lower=0))
    )
    assert (mld["estimate"], "--where 'income>0'" in mld["note"]) == (None, True)


def test_every_kind_of_frame(frame, tmp_path):
    frame.to_parquet(tmp_path / "x")
    expected = npri.analyze(
        frame, "income", "gini", "area", interval="delta", **DESIGN
    ).to_frame()
    assert expected.group.tolist() == list("abc")
    columns = {name: frame[name].tolist() for name in frame}
    polars = pl.DataFrame(columns).with_columns(pl.col("area").cast(pl.Categorical))
    others = [
        polars,
        polars.lazy(),
        columns,
        tmp_path / "x",
        frame.set_index("area"),
        frame.astype({"area": "category"}),
    ]
    for other in others:
        found = npri.analyze(
            other, "income", GINI, ["area"], interval="delta", **DESIGN
        ).to_frame()
        pd.testing.assert_frame_equal(found, expected)
    for series in (frame.income, polars["income"], frame.income.to_numpy()):
        assert npri.analyze(series, interval="delta").rows()[0][
            "estimate"
        ] == pytest.approx(npri.estimate(GINI, series))


def test_dates_as_groups_and_filters():
    frame = pd.DataFrame(
        {"x": [1, 2, 4, 8], "day": pd.to_datetime(["2020-01-01"] * 3 + ["2020-01-02"])}
    )
    (row,) = npri.analyze(frame, "x", "gini", "day", where="day=2020-01-01").rows()
    assert (row["group"], row["n"]) == ("2020-01-01 00:00:00", 3)


def test_what_looks_wrong_is_an_error():
    frame = {"x": [1, 5, 3, None, 9999]}
    with pytest.raises(npri.InputError, match="--missing 9999"):
        npri.analyze(frame)
    assert (
        npri.analyze(frame, keep=9999).notes[0]
        == "Left out 1 of 5 rows: 1 with no value in 'x' (the first is row 4)."
    )
    assert npri.analyze(frame, missing=9999).rows()[0]["n"] == 3

    frame = {"x": [1, 5, 3], "area": ["North", "north", "north"]}
    with pytest.raises(npri.InputError, match=r"'North' and 'north' .* --keep area"):
        npri.analyze(frame, by="area")
    rows = npri.analyze(frame, indices="gini", by="area", keep="area").rows()
    assert [row["n"] for row in rows] == [1, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decompose": True}, "give --by"),
        ({"decompose": True, "by": "area", "indices": "palma"}, "a sum of parts"),
        ({"versus": "d", "by": "area"}, "names no one group. There are: 'a', 'b', 'c'"),
        ({"replicate_weights": "r*", "weights": "w"}, "--replicate-kind"),
        (
            {"replicate_weights": "r*", "weights": "w", "replicate_kind": "sdr"},
            "fewer than two columns",
        ),
        (
            {"replicate_weights": "a*", "replicate_kind": "sdr", **DESIGN},
            "takes the place of --clusters",
        ),
        ({"imputations": "area", "interval": "bca"}, "jackknife or delta"),
        ({"imputations": "area", "where": "area=a"}, "at least two"),
        (
            {"interval": "pareto-tail", "clusters": "psu", "by": "area"},
            "does not go with --",
        ),
        ({"lonely": "merge"}, "--lonely must be one of"),
        ({"negative": "drop"}, "--negative must be one of"),
        ({"fpc": "age", "clusters": "psu"}, "fpc varies within"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.analyze(frame, "income", **options)


def test_the_report(frame):
    page = npri.analyze(
        frame, "income", "standard", "area", decompose=True, interval="delta", **DESIGN
    ).to_html()
    poorest = npri.estimate(npri.Share(0, 0.1), frame.income, weights=frame.w)
    for text in (
        "Used 240 rows",
        "40 units in 4 strata",
        f">{100 * poorest:.1f}<",
        ">between<",
        "palma: What",
        "95% band",
    ):
        assert text in page


@pytest.mark.slow
def test_importing_the_library_does_not_import_pandas():
    subprocess.run(
        [
            sys.executable,
            "-c",
            "import sys, npri_jax; assert 'pandas' not in sys.modules",
        ],
        check=True,
    )
