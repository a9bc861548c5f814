"""Suffixes, dates, codes and labels in cells; and files that hold more than one
table."""

import datetime
import io
import shlex
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import npri_jax as npri
from tests.app.test_file_formats import R_FILES, saved, xlsx, zipped
from tests.support.paths import FAULTS

INCOMES = [10, 20, 35, 50, 80, 130]
CSV = "id,income\n" + "".join(f"{k},{income}\n" for k, income in enumerate(INCOMES, 1))


def gini(values):
    return pytest.approx(npri.estimate(npri.Gini(), values))


def estimate(analyze, content, arguments=""):
    rows, notes = analyze(content, *shlex.split(arguments))
    assert rows != 2, notes
    return rows[0]["estimate"], notes


def refusal(analyze, content, arguments=""):
    status, notes = analyze(content, *shlex.split(arguments))
    assert status == 2
    return notes.splitlines()[-1]


@pytest.mark.parametrize(
    ("call", "expected", "said"),
    [
        ("suffixes.csv --column networth", 0.69070, "read as 21,500,000,000"),
        ("dates.dta --column income --where day>=2021", 0.30769, "Left out 3"),
        ("dates.dta --column income --encoding latin-1", 0.48923, "Used 6"),
        ("declared_missing.sav --column income --where g!=9", 0.48923, "1 by --where"),
        (
            "declared_missing.sav --column income --where g!=Refused",
            0.48923,
            "1 by --where",
        ),
        ("top_label.dta --column income", 0.76115, "500 is a top code"),
        ("r_printed.txt --column income", 0.48923, "as R writes them"),
        ("with_codebook.zip --column income", 0.48923, "'extract/towns.csv'"),
        ("with_codebook.zip --column @2", 0.48923, "'extract/towns.csv'"),
        (
            "two_tables.zip --column income --member income_with_metadata.csv",
            0.48923,
            "Used 6",
        ),
        ("list_of_frames.rds --column income --sheet 1", 0.5, "Used 3"),
        ("list_of_frames.rds --column income --sheet 2", 0.44444, "Used 3"),
    ],
)
def test_the_right_value_and_what_was_done_for_it(analyze, call, expected, said):
    name, _, arguments = call.partition(" ")
    found, notes = estimate(analyze, FAULTS / name, arguments)
    assert (round(found, 5), said in notes) == (expected, True)


@pytest.mark.parametrize(
    ("call", "said"),
    [
        (
            "two_tables.zip --column income",
            "'income_with_metadata.csv', 'regions.csv'. Choose with --member",
        ),
        ("two_tables.zip --member other.csv", "names no one file"),
        ("suffixes.csv --member a.csv", "zip archives only"),
        ("unnamed.csv --column @2", "Column '@2', row 2"),
        ("unnamed.csv --column value --where @2=none", "in column '@2'"),
        ("suffixes.csv --where name>2021-03-01", "holds none"),
    ],
)
def test_refusals(analyze, call, said):
    name, _, arguments = call.partition(" ")
    assert said in refusal(analyze, FAULTS / name, arguments)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["950", "1.2k", "3 M", "$0.5bn", "2B"], [950, 1200, 3e6, 5e8, 2e9]),
        (["1,5 Mio. €", "800 Tsd. €", "2,25 Mrd. €"], [1.5e6, 8e5, 2.25e9]),
        (["3万円", "1.5億円", "800円"], [3e4, 1.5e8, 800]),
    ],
)
def test_mixed_suffixes(analyze, cells, values):
    assert estimate(analyze, "name;x\n" + "".join(f"a;{cell}\n" for cell in cells))[
        0
    ] == gini(values)


def test_a_suffix_that_may_be_something_else(analyze):
    assert "status flag" in refusal(analyze, "name,x\na,13.1\nb,12.5 B\nc,11.9\n")
    assert "mixes currencies" in refusal(analyze, "name,x\na,$2M\nb,€3M\nc,$1B\n")


def test_a_column_may_be_named_as_such_a_number(analyze):
    content = "runner,5k,10k\na,20,41\nb,25,52\nc,31,66\n"
    for column in ("10k", "@3"):
        assert estimate(analyze, content, f"--column {column}")[0] == gini([41, 52, 66])


def test_three_digits_after_every_dot_are_refused_where_the_unit_matters(analyze):
    path = FAULTS / "all_dots.tsv"
    assert "--decimal" not in estimate(analyze, path)[1]
    for flags in ("--where income>12", "--fit-gamma", "--source income"):
        assert "--decimal" in refusal(analyze, path, flags)
    assert "--decimal" in refusal(analyze, "x\tn\n1\t2.000\n5\t3.000\n", "--counts n")
    point, comma = (
        analyze(path, "--fit-gamma", "--resamples", "19", "--decimal", mark)[0][0]
        for mark in ".,"
    )
    assert point["gamma_rate"] == pytest.approx(1000 * comma["gamma_rate"])


DAYS = pd.date_range("2020-12-29", periods=6)
DATED = pd.DataFrame({"income": INCOMES, "day": DAYS})


def written(write, tmp_path, frame=DATED, **options):
    write(frame, str(tmp_path / "file"), **options)
    return (tmp_path / "file").read_bytes()


DATED_FILES = {
    "stata days": lambda _: saved(
        lambda file: DATED.to_stata(
            file, write_index=False, convert_dates={"day": "td"}
        )
    ),
    "stata clock": lambda _: saved(
        lambda file: DATED.to_stata(file, write_index=False)
    ),
    "spss": lambda folder: written(pyreadstat.write_sav, folder),
    "sas": lambda folder: written(
        pyreadstat.write_xport, folder, DATED.assign(day=DAYS.date)
    ),
    "parquet": lambda _: saved(DATED.to_parquet),
    "parquet days": lambda _: saved(DATED.assign(day=DAYS.date).to_parquet),
    "xlsx": lambda _: xlsx(
        [["income", "day"], *zip(INCOMES, DAYS.to_pydatetime(), strict=True)], []
    ),
    "csv": lambda _: DATED.to_csv(index=False),
    "german": lambda _: DATED.to_csv(index=False, sep=";", date_format="%d.%m.%Y"),
}


@pytest.mark.parametrize("kind", DATED_FILES)
def test_dates_compare_as_dates(analyze, tmp_path, kind):
    content = DATED_FILES[kind](tmp_path)
    kept = {
        ">=2021": INCOMES[3:],
        ">2020": INCOMES[3:],
        "<=2020-12": INCOMES[:3],
        "<2021-01-02": INCOMES[:4],
    }
    for condition, values in kept.items():
        assert estimate(analyze, content, f"--column income --where day{condition}")[
            0
        ] == gini(values)


@pytest.mark.parametrize("column", ["day", "moment"])
def test_rs_dates(analyze, column):
    assert estimate(
        analyze, R_FILES / "dates.rds", f"--column income --where {column}=2021"
    )[0] == gini([35, 41, 52])


@pytest.mark.parametrize(
    ("unit", "first"),
    [("tm", "2020-12-01"), ("tq", "2020-10-01"), ("tw", "2020-12-23")],
)
def test_statas_periods_name_groups(analyze, unit, first):
    frame = DATED.assign(
        day=np.repeat(
            [datetime.datetime(2020, 12, 29), datetime.datetime(2021, 1, 1)], 3
        )
    )
    content = saved(
        lambda file: frame.to_stata(
            file, write_index=False, convert_dates={"day": unit}
        )
    )
    assert [row["group"] for row in analyze(content, "--by", "day")[0]] == [
        first,
        "2021-01-01",
    ]


def test_a_cell_that_is_no_date_is_named(analyze):
    content = DATED.to_csv(index=False) + "7,soon\n"
    assert "row 8: 'soon' is no date" in refusal(analyze, content, "--where day>=2021")


def test_conditions_on_missing_codes_of_stata_and_r(analyze, tmp_path):
    frame = pd.DataFrame({"income": [*INCOMES, 900], "g": [1, 1, 1, 2, 2, 2, "a"]})
    options = {
        "missing_user_values": {"g": ["a"]},
        "variable_value_labels": {"g": {"a": "Refused"}},
    }
    content = written(pyreadstat.write_dta, tmp_path, frame, **options)
    for code in (".a", "Refused"):
        assert estimate(analyze, content, f"--column income --where g!={code}")[
            0
        ] == gini(INCOMES)
    assert (
        "1 by --where"
        in estimate(
            analyze, R_FILES / "labelled.rds", "--column income --where income!=98"
        )[1]
    )


@pytest.mark.parametrize(
    ("code", "label", "is_kept"),
    [
        (250000, "250,000+, amount not stated", True),
        (5000, "Top-coded (true value not available)", True),
        (5, "less than 5, exact amount unknown", True),
        (9998, "Unknown, but 500 or more", False),
        (9999, "Missing (9999)", False),
    ],
)
def test_a_bound_is_no_missing_value(analyze, tmp_path, code, label, is_kept):
    frame = pd.DataFrame({"income": [*INCOMES, code]})
    content = written(
        pyreadstat.write_dta,
        tmp_path,
        frame,
        variable_value_labels={"income": {code: label}},
    )
    assert estimate(analyze, content)[0] == gini(INCOMES + [code] * is_kept)


@pytest.mark.parametrize(
    "encoding", ["latin-1", "latin_1", "iso8859_15", "cp1252", "windows-1252"]
)
def test_pythons_names_for_encodings_serve_stata(analyze, encoding):
    frame = pd.DataFrame({"income": INCOMES, "town": ["Köln"] * 6})
    content = saved(lambda file: frame.to_stata(file, write_index=False, version=114))
    assert (
        analyze(content, "--by", "town", "--encoding", encoding)[0][0]["group"]
        == "Köln"
    )


def test_a_printed_table_with_spaces_in_its_cells(analyze):
    frame = pd.DataFrame(
        {"income": INCOMES, "kind": ["a b", "c"] * 3},
        [f"New Town {k}" for k in range(6)],
    )
    assert estimate(analyze, frame.to_string(), "--where 'kind=a b'")[0] == gini(
        INCOMES[::2]
    )


def test_a_zips_table_is_known_by_its_content(analyze):
    papers = {
        "Metadata_Country.csv": "code,region\nA,north\nB,south\n",
        "variables.txt": "1 = male\n2 = female\n",
    }
    assert estimate(
        analyze, zipped({"readme_data.csv": CSV} | papers), "--column income"
    )[0] == gini(INCOMES)
    assert estimate(
        analyze,
        zipped({"d.csv": CSV, "codebook.csv": "n,width\n1,4\n2,8\n"}),
        "--column @2",
    )[0] == gini(INCOMES)
    assert "--member" in refusal(
        analyze, zipped({"d.csv": CSV, "damaged.dta": "<stata_dta>"}), "--column income"
    )


def test_frames_in_nested_lists(analyze):
    assert "'waves$first', 'waves$later$1', 'waves$later$2'" in refusal(
        analyze, R_FILES / "lists.rda", "--column income"
    )
    assert (
        analyze(
            R_FILES / "lists.rda", "--column", "income", "--sheet", "waves$later$2"
        )[0][0]["n"]
        == 6
    )


def test_joined_parquet_files_are_one_table(command, analyze, monkeypatch):
    frame = pd.DataFrame({"income": INCOMES, "text": "PAR1PAR1"})
    halves = [
        saved(lambda file, rows=rows: frame[rows].to_parquet(file, index=False))
        for rows in (slice(2), slice(2, 6))
    ]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"".join(halves))))
    assert "Used 6 rows" in command("analyze", "-", "--interval", "delta")[2]
    assert "different columns" in refusal(
        analyze, halves[0] + saved(frame.rename(columns=str.upper).to_parquet)
    )


@pytest.mark.parametrize(
    "name",
    [
        "dates.dta",
        "declared_missing.sav",
        "one_csv.zip",
        "merged.xlsx",
        "top_label.dta",
        "npy",
    ],
)
def test_other_joined_files_are_refused(analyze, name):
    content = (
        saved(lambda file: np.save(file, INCOMES))
        if name == "npy"
        else (FAULTS / name).read_bytes()
    )
    assert "joined end to end" in refusal(analyze, content * 2)
