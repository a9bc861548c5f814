"""The `npri` command: its analyses, formats, errors and files."""

import base64
import csv
import html.parser
import io
import json
import os
import re
import shlex
import subprocess
import sys
import xml.etree.ElementTree as ElementTree

import numpy as np
import pandas as pd
import pytest

import npri_jax as npri
from npri_jax._app.analysis import estimates

GINI = npri.Gini()
HOSTILE = [
    "<script>alert(1)</script>",
    "=1+2",
    r"$\frac{a$ 50% & _x",
    "\x1b[31m[bold]red",
    "_hidden",
    "東京",
]
SIMULATE = shlex.split(
    "simulate --index gini --index power:0.5 --population gamma:3 --n 5 --n 9 "
    "--replicates 300 --seed 4"
)


@pytest.fixture
def survey(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "income": rng.gamma(3, size=60),
            "region": rng.choice(["Korea, Rep.", "NA", "west"], 60),
            "year": np.tile([2022, 2023], 30),
            "w": rng.uniform(1, 2, 60),
            "times": rng.integers(1, 4, 60),
            "home": np.arange(60) // 3,
        }
    )
    frame.to_csv(tmp_path / "survey.csv", index=False)
    return frame, tmp_path / "survey.csv"


@pytest.fixture
def rows(command, survey):
    def call(*arguments):
        status, output, notes = command(
            "analyze", survey[1], "--column", "income", "--format", "json", *arguments
        )
        assert status == 0, notes
        return json.loads(output)

    return call


def assert_row(row, result):
    assert [
        row[name] for name in ("estimate", "standard_error", "low", "high")
    ] == pytest.approx(
        [result.estimate, result.standard_error, result.low, result.high], rel=1e-12
    )


def test_the_default_analysis(rows, survey, command):
    found = rows()
    assert [(row["group"], row["index"], row["n"]) for row in found] == [
        ("all", i, 60) for i in ("gini", "scv", "shannon")
    ]
    assert_row(found[0], npri.confidence_interval(GINI, survey[0].income))
    seeded = npri.confidence_interval(
        GINI, survey[0].income, method="studentized", key=5
    )
    assert_row(rows("--interval", "studentized", "--seed", 5)[0], seeded)
    caption = command("analyze", survey[1], "--column", "income")[1].splitlines()[0]
    assert "Estimator: U-statistic. Interval: 95% adaptive" in caption


def test_a_large_file_has_the_same_default(command, tmp_path):
    x = npri.Pareto(1.5).sample(0, 6000)
    np.save(tmp_path / "x.npy", x)
    row = json.loads(command("analyze", tmp_path / "x.npy", "--format", "json")[1])[0]
    assert row["interval"] == "adaptive"
    assert_row(row, npri.confidence_interval(GINI, x))


def test_filters_and_groups(rows, survey):
    frame = survey[0]
    found = rows(
        "--index",
        "gini",
        "--where",
        "YEAR=2023.0",
        "--where",
        'region="Korea, Rep.",na',
        "--by",
        "region",
    )
    assert [row["group"] for row in found] == ["Korea, Rep.", "NA"]
    for row in found:
        assert_row(
            row,
            npri.confidence_interval(
                GINI,
                frame.income[(frame.year == 2023) & (frame.region == row["group"])],
            ),
        )
    assert (
        rows("--where", "region=Korea, Rep.", "--where", "region=west")[0]["n"]
        == (frame.region != "NA").sum()
    )
    assert rows("--by", "year", "--by", "region")[0]["group"] == "2022 / Korea, Rep."


def test_designs_counts_and_the_plug_in_value(rows, survey):
    frame = survey[0]
    row = rows(
        "--weights",
        "w",
        "--clusters",
        "home",
        "--strata",
        "region",
        "--plug-in",
        "--interval",
        "delta",
    )[0]
    design = {"weights": frame.w, "clusters": frame.home, "strata": frame.region}
    assert_row(
        row,
        npri.confidence_interval(
            GINI, frame.income, method="delta", unbiased=False, **design
        ),
    )
    assert (row["estimator"], row["interval"]) == ("plug-in", "delta")
    row = rows("--counts", "times", "--confidence-level", 0.8)[0]
    assert_row(
        row,
        npri.confidence_interval(
            GINI, np.repeat(frame.income, frame.times), confidence_level=0.8
        ),
    )
    assert row["n"] == frame.times.sum()


@pytest.mark.slow
def test_the_gamma_fit(rows, survey):
    x = survey[0].income
    row = rows("--fit-gamma")[0]
    result = npri.goodness_of_fit(x)
    assert [row["gamma_shape"], row["ad_pvalue"]] == pytest.approx(
        [result.fit.shape, result.ad.pvalue]
    )
    interval = npri.confidence_interval(GINI, x, method="parametric")
    assert [row["parametric"], row["parametric_low"]] == pytest.approx(
        [interval.estimate, interval.low]
    )
    weighted = rows("--fit-gamma", "--weights", "w")[0]
    assert (weighted["ad_pvalue"], "unweighted" in weighted["note"]) == (None, True)


def test_a_small_group_gets_a_note_and_the_rest_go_on(command, tmp_path):
    (tmp_path / "x.csv").write_text(
        "g,x\ng10,1\ng2,1\ng2,3\ng3,0\ng3,0\ng4,0\ng4,2\ng4,3\ng5,NA\n"
    )
    status, output, _ = command(
        "analyze",
        tmp_path / "x.csv",
        "--by",
        "g",
        "--index",
        "gini",
        "--fit-gamma",
        "--format",
        "json",
    )
    found = {
        row["group"]: (row["n"], row["estimate"], row["low"] is not None, row["note"])
        for row in json.loads(output)
    }
    assert (status, list(found)) == (0, ["g2", "g3", "g4", "g5", "g10"])
    assert [values[:3] for values in found.values()] == [
        (2, 0.5, False),
        (2, None, False),
        (3, 0.6, True),
        (0, None, False),
        (1, None, False),
    ]
    for values, word in zip(
        found.values(),
        ["too few", "zero", "no gamma fit", "too few", "too few"],
        strict=True,
    ):
        assert word in values[3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--column incom", "Near it: 'income'"),
        (
            "--column income --where region=wast",
            "No row has 'wast' in column 'region'. Near it: 'west'",
        ),
        ("--column income --where region", "COLUMN=VALUE"),
        ("--column income --counts w", "no whole count"),
        ("--column income --counts times --weights w", "not both"),
        (
            "--column income --weights w --interval gamma-exact",
            "does not go with --weights",
        ),
        ("--column income --interval best", "--interval must be one of"),
        ("--column income --index power:-1", "greater than 0"),
        ("--column income --format xml", "--format"),
        ("--column income --confidence-level 95", "between 0 and 1"),
        ("--column income --report nowhere/out.html", "folder does not exist"),
        ("--colum income", "No such option"),
    ],
)
def test_user_errors_are_one_line(command, survey, arguments, message):
    status, output, notes = command("analyze", survey[1], *arguments.split())
    assert (status, output, len(notes.splitlines())) == (2, "", 1)
    assert message in notes


def test_an_internal_error_is_not_blamed_on_the_user(command, survey, monkeypatch):
    def broken(*arguments, **options):
        raise ValueError("operands could not be broadcast")

    monkeypatch.setattr(estimates, "confidence_interval", broken)
    with pytest.raises(ValueError, match="broadcast"):
        command("analyze", survey[1], "--column", "income")


def test_output_never_replaces_the_input(command, survey, tmp_path):
    before = survey[1].read_bytes()
    os.link(survey[1], tmp_path / "same.html")
    for flag, path in (("--report", tmp_path / "same.html"), ("--output", survey[1])):
        status, _, notes = command(
            "analyze", survey[1], "--column", "income", flag, path
        )
        assert (
            status,
            "would overwrite the input" in notes,
            survey[1].read_bytes(),
        ) == (2, True, before)
    assert (
        command(*SIMULATE, "--checkpoint", tmp_path / "c", "--output", tmp_path / "c")[
            0
        ]
        == 2
    )


def test_a_failed_write_leaves_the_old_file(command, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "table.txt"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    status, _, notes = command(*SIMULATE, "--output", path)
    assert (
        status,
        "table.txt: No space" in notes,
        path.read_text(),
        os.listdir(tmp_path),
    ) == (
        2,
        True,
        "old",
        [path.name],
    )


class Parsed(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def figure_texts(self):
        images = (
            base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"))
            for source in self.sources
        )
        return {
            text.strip()
            for image in images
            for text in ElementTree.fromstring(image).itertext()
        }


def test_users_text_stays_text(command, tmp_path):
    path = tmp_path / "x.csv"
    page = tmp_path / "out.html"
    pd.DataFrame({"g": np.repeat(HOSTILE, 4), "<b>x": np.arange(1, 25)}).to_csv(
        path, index=False
    )
    arguments = "analyze", path, "--by", "g", "--index", "gini", "--interval", "delta"
    shown = {label.replace("\x1b", r"\x1b") for label in HOSTILE}

    text = command(*arguments, "--report", page)[1]
    assert "\x1b" not in text
    assert all(label in text for label in shown)
    assert {
        row["group"] for row in json.loads(command(*arguments, "--format", "json")[1])
    } == set(HOSTILE)
    cells = {
        row["group"]
        for row in csv.DictReader(
            io.StringIO(command(*arguments, "--format", "csv")[1])
        )
    }
    assert cells == shown - {"=1+2"} | {"'=1+2"}
    assert (
        r"\$\textbackslash{}frac\{a\$ 50\% \& \_x & gini & $4$"
        in command(*arguments, "--format", "latex")[1]
    )
    parsed = Parsed(page)
    assert not parsed.tags & {"script", "b", "link"}
    assert shown <= set(parsed.texts)
    assert shown <= parsed.figure_texts()


@pytest.mark.slow
def test_simulate_in_every_format(command, tmp_path):
    expected = npri.simulate(
        ["gini", "power:0.5"],
        "gamma:3",
        [5, 9],
        n_replicates=300,
        key=4,
        intervals="delta",
    ).rows()
    arguments = *SIMULATE, "--interval", "delta"
    assert json.loads(command(*arguments, "--format", "json")[1]) == expected
    table = list(csv.DictReader(io.StringIO(command(*arguments, "--format", "csv")[1])))
    assert table == [
        {column: str(value) for column, value in row.items()} for row in expected
    ]
    assert command(*arguments, "--format", "latex")[1].count("\\\\\n") == 5
    assert (
        f"{expected[0]['rmse']:.5f}"
        in command(*arguments, "--report", tmp_path / "out.html")[1]
    )
    assert len(Parsed(tmp_path / "out.html").sources) == 6
    assert max(map(len, command(*arguments)[1].splitlines()[1:])) <= 80
    assert "float64 on cpu" in command(*arguments)[1]
    assert "float64 on cpu" in command(*arguments, "--format", "csv")[2]
    assert "go together" in command(*SIMULATE, "--process-id", 0)[2]


def test_simulate_compares_estimators_on_a_files_values(command, survey, tmp_path):
    frame, path = survey
    arguments = [
        "simulate",
        "--index",
        "gini",
        "--n",
        8,
        "--replicates",
        400,
        "--population-file",
        path,
    ]
    arguments += [
        "--column",
        "income",
        "--weights",
        "w",
        "--estimator",
        "plug-in",
        "--estimator",
        "jackknife",
    ]
    population = npri.Empirical(frame.income, frame.w)
    expected = npri.simulate(
        "gini",
        population,
        8,
        n_replicates=400,
        key=0,
        estimators=["plug-in", "jackknife"],
    )
    assert json.loads(command(*arguments, "--format", "json")[1]) == expected.rows()
    assert expected.rows()[0]["true_value"] == pytest.approx(
        npri.estimate(GINI, frame.income, weights=frame.w, unbiased=False)
    )
    text = command(*arguments, "--report", tmp_path / "out.html")[1]
    assert max(map(len, text.splitlines()[1:])) <= 85
    assert {"plug-in", "jackknife"} <= Parsed(tmp_path / "out.html").figure_texts()
    assert "--population" in command("simulate", "--index", "gini", "--n", 8)[2]


def test_estimators_and_heavy_tails(command, tmp_path):
    x = npri.Pareto(1.5).sample(0, 200)
    np.save(tmp_path / "heavy.npy", x)
    np.save(tmp_path / "light.npy", npri.Gamma(3).sample(0, 200))

    def run(name, *flags):
        _, output, notes = command(
            "analyze", tmp_path / name, "--index", "gini", "--format", "json", *flags
        )
        return json.loads(output)[0], "--interval adaptive" in notes

    row, is_noted = run(
        "heavy.npy", "--interval", "jackknife", "--estimator", "gamma-umvue"
    )
    assert_row(
        row,
        npri.confidence_interval(GINI, x, method="jackknife", estimator="gamma-umvue"),
    )
    assert (row["estimator"], is_noted, run("light.npy", "--interval", "delta")[1]) == (
        "gamma-umvue",
        True,
        False,
    )
    row, is_noted = run("heavy.npy", "--interval", "pareto-tail")
    assert_row(row, npri.confidence_interval(GINI, x, method="pareto-tail"))
    assert not is_noted
    assert not run("heavy.npy")[1]


@pytest.mark.parametrize("name", [["analyze"], ["simulate"], ["reproduce"], []])
def test_help_names_the_values(command, name):
    text = command(*name, "--help")[1]
    assert ("Output" if name else "--version") in text
    assert not re.search(r"<(bool|list|str|int|float|path)", text)


@pytest.mark.slow
def test_reproduce(command):
    summary = command("reproduce", "--summary")[1].splitlines()
    assert (len(summary) <= 24, sum(int(line.split()[3]) for line in summary[3:])) == (
        True,
        159,
    )
    status, output, notes = command("reproduce")
    assert (status, output.count("gamma:")) == (0, 159)
    assert "159 of 159 cells agree" in notes
    assert "float64 on cpu" in notes


@pytest.mark.heavy
def test_reproduce_in_float32(command):
    (single, notes), (double, _) = (
        command("reproduce", "--format=json", f"--dtype=float{bits}")[1:]
        for bits in (32, 64)
    )
    assert "float32 on cpu" in notes
    assert (
        0
        < max(
            abs(a["bias"] - b["bias"])
            for a, b in zip(json.loads(single), json.loads(double), strict=True)
        )
        < 1e-6
    )


def test_without_the_extra_the_message_gives_the_install_command(
    command, survey, monkeypatch
):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    status, _, notes = command("analyze", survey[1])
    assert (status, 'pip install ".[all]"' in notes) == (2, True)


@pytest.mark.slow
def test_the_compilation_cache(tmp_path):
    def run(folder, *flags, notes=""):
        environment = {
            name: value
            for name, value in os.environ.items()
            if not name.startswith("NPRI_")
        }
        command = [
            sys.executable,
            "-m",
            "npri_jax",
            *["simulate", "--index", "gini", "--population", "gamma:1", "--n", "3"],
            *flags,
        ]
        result = subprocess.run(
            command,
            env=environment | {"XDG_CACHE_HOME": str(folder)},
            capture_output=True,
            text=True,
        )
        assert (result.returncode, notes in result.stderr, bool(result.stderr)) == (
            0,
            True,
            bool(notes),
        )
        return result.stdout

    (tmp_path / "file").touch()
    expected = run(tmp_path / "off", "--no-cache")
    assert (
        run(tmp_path / "on")
        == run(tmp_path / "on")
        == run(tmp_path / "file")
        == expected
    )
    assert not (tmp_path / "off").exists()
    entries = list((tmp_path / "on" / "npri-jax").glob("*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])  # as a full disk leaves it
    assert run(tmp_path / "on") == run(tmp_path / "on") == expected
    assert all(entry.stat().st_size > 100 for entry in entries)
    if sys.platform != "win32":
        (tmp_path / "open" / "npri-jax").mkdir(parents=True)
        (tmp_path / "open" / "npri-jax").chmod(0o777)
        assert run(tmp_path / "open", notes="others can write") == expected
        assert not any((tmp_path / "open" / "npri-jax").iterdir())
