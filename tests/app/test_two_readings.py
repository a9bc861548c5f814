"""Tables that can mean two things stop the run, and ordinary ones do not."""

import io
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
import rdata
import xlwt
from odf import opendocument, style, table, text

import npri_jax as npri
from tests.support.paths import DATA, FAULTS

INCOMES = [110, 230, 370, 420, 560, 695]


def gini(values, **options):
    return pytest.approx(npri.estimate(npri.Gini(), values, **options))


def analysis(given, column="x", indices="gini", **options):
    return npri.analyze(given, column, indices, interval="delta", **options)


def estimate(given, *arguments, **options):
    return analysis(given, *arguments, **options).rows()[0]["estimate"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


# ---- Codes


@pytest.mark.parametrize("role", ["weights", "counts", "persons", "rank_by", "source"])
def test_a_code_in_another_column(role):
    frame = pd.DataFrame({"x": INCOMES, "z": [1, 2, 1, 3, 99999, 2]})
    indices = "concentration" if role == "rank_by" else "gini"
    options = {"indices": indices, role: "z"}
    with pytest.raises(npri.InputError, match=r"'z', row 5: .* --missing 99999"):
        estimate(frame, **options)
    assert estimate(frame, missing=99999, **options) == estimate(
        frame.drop(4), **options
    )
    assert "Used 6 rows" in analysis(frame, keep=99999, **options).notes[0]


def test_a_code_of_the_values_may_be_a_true_weight_or_rank():
    frame = pd.DataFrame({"x": [*INCOMES[:5], 3], "z": [1, 2, 3, 4, 5, 6]})
    used = frame[:5]
    assert estimate(frame, weights="z", missing=3) == gini(used.x, weights=used.z)
    options = {"indices": "concentration", "rank_by": "z", "missing": 3}
    with pytest.raises(npri.InputError, match=r"may be a true rank.* --keep 3"):
        estimate(frame, **options)
    assert estimate(frame, keep=3, **options) == gini(used.x)


@pytest.mark.parametrize(
    ("codes", "options"),
    [
        ([9999] * 12, {}),
        ([-9] * 12, {"negative": "zero"}),
        ([-99999], {"negative": "keep"}),
        ([9999999.99], {}),
    ],
)
def test_codes_among_and_below_the_values(codes, options):
    incomes = np.random.default_rng(0).lognormal(9, 1, 300).round()
    with pytest.raises(npri.InputError, match=f"--missing {codes[0]}"):
        estimate({"x": [*incomes, *codes]}, **options)


def ordinary_columns():
    rng = np.random.default_rng(1)
    yield [1, 2, 5, 9, 20, 3]
    yield [1000, 2000, 5000, 9000, 20000, 3000]
    yield [5, 12, 30, 77]
    yield np.arange(1, 1000)
    yield np.repeat(
        [9999, *rng.integers(2000, 60000, 300)], [4, *rng.integers(1, 7, 300)]
    )
    for _ in range(150):
        n = rng.integers(5, 30)
        yield rng.lognormal(rng.uniform(1, 10), 1, n).round() + 1


def test_ordinary_columns_have_no_codes_or_totals():
    for column in ordinary_columns():
        assert len(analysis({"x": column}).notes) <= 2  # those of the rows and the tail


def test_labelled_brackets_are_no_values(tmp_path):
    path = tmp_path / "survey.dta"
    names = ["Under 10,000", "10,000 to 19,999", "20,000 or more"]

    def save(values):
        labels = {"x": dict(zip(values, names, strict=True))}
        frame = pd.DataFrame({"x": values})
        frame.to_stata(path, write_index=False, value_labels=labels)

    save([1, 2, 3])
    with pytest.raises(npri.InputError, match="code of a bracket"):
        estimate(path)
    assert estimate(path, keep="x") == gini([1, 2, 3])
    save([5000, 15000, 30000])
    assert estimate(path) == gini([5000, 15000, 30000])


# ---- Totals


def test_a_short_table_with_a_named_total():
    frame = {"area": ["Total", "a", "b", "c"], "x": [6, 1, 2, 3]}
    assert estimate(frame) == gini([1, 2, 3])


def test_a_name_alone_does_not_remove_a_row():
    frame = {"firm": ["Shell", "Total", "Eni", "BP"], "x": [31, 20, 9, 17]}
    for totals in (None, "omit"):
        with pytest.raises(npri.InputError, match="--where 'firm!=Total'"):
            estimate(frame, totals=totals)
    assert estimate(frame, totals="keep") == gini(frame["x"])


def test_totals_in_a_group_of_their_own_spoil_nothing():
    rng = np.random.default_rng(2)
    men, women = rng.integers(1000, 9000, (2, 12))
    frame = {
        "sex": ["both", "men", "women"] * 12,
        "x": np.stack([men + women, men, women], axis=1).ravel(),
    }
    with pytest.raises(npri.InputError, match="are sums of other rows"):
        estimate(frame)
    assert estimate(frame, by="sex") == gini(men + women)


# ---- Cells


@pytest.mark.parametrize("mark", ["-", "–", "--", "nil", "NIL"])
def test_a_dash_is_zero_or_missing(mark):
    frame = {"x": [100, mark, 300, 200], "w": [mark, 1, 2, 3]}
    with pytest.raises(npri.InputError, match=f"--zero={mark} or --missing={mark}"):
        estimate(frame)
    assert estimate(frame, zero=mark) == gini([100, 0, 300, 200])
    assert estimate(frame, missing=mark) == gini([100, 300, 200])
    assert estimate(frame, weights="w", zero=mark) == gini(
        [0, 300, 200], weights=[1, 2, 3]
    )


def test_truth_values_count_as_ones_and_zeros(tmp_path):
    frame = pd.read_csv(FAULTS / "quintiles.csv")
    with_gap = pd.concat([frame, pd.DataFrame({"quintile": [2]})], ignore_index=True)
    with_gap = with_gap.astype({"ill": "boolean"})
    with_gap.to_parquet(tmp_path / "parquet")
    with_gap.to_excel(tmp_path / "x.xlsx", index=False)
    rdata.write_rds(tmp_path / "rds", with_gap)
    for source in (FAULTS / "quintiles.csv", frame, with_gap, *tmp_path.iterdir()):
        found = estimate(
            source, "ill", "concentration", rank_by="quintile", plug_in=True
        )
        assert found == pytest.approx(-0.5), source
    with pytest.raises(npri.InputError, match="'TRUE' is not a number"):
        estimate({"x": ["100", "TRUE", "300"]})


@pytest.mark.parametrize(
    "ranks",
    [
        pd.Categorical([3, 2, 1], [3, 2, 1], ordered=True),
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
        2**60 + np.arange(3),
        [str(2**60 + k) for k in range(3)],
    ],
)
def test_ranks_keep_their_order(ranks):
    frame = {"x": [1, 2, 9], "r": ranks}
    assert estimate(frame, "x", "concentration", rank_by="r") == pytest.approx(2 / 3)


def test_a_row_of_no_weight_may_hold_anything():
    frame = {"x": [1, 2, 5, "n/k", 9999999], "w": [1, 1, 1, 0, 0], "c": list("abcde")}
    for options in ({}, {"stream": True}, {"clusters": "c"}):
        assert estimate(frame, weights="w", **options) == pytest.approx(0.5)


def test_a_formula_is_no_label(analyze):
    content = workbook(data=[["area", "x"], ["a", 1], ["=A2", 2], ["a", 5]])
    for flags in (["--by", "area"], ["--where", "area=a"]):
        status, notes = analyze(content, *flags)
        assert (status, "'=A2' is a formula" in notes) == (2, True)


def test_a_dash_for_a_unit_is_no_observation(analyze):
    body = "a,100\nb,300\nc,200\n"
    assert analyze(f"area,x\n,-\n{body}")[0][0]["estimate"] == gini([100, 300, 200])
    assert analyze(f"area,x\nz,-\n{body}")[0] == 2


def xls_with_a_footnote(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for number, cell in enumerate(["x", 100, 300]):
        sheet.write(number, 0, cell)
    mark = ("1", xlwt.easyfont("escapement superscript"))
    sheet.write_rich_text(3, 0, ["200", mark])
    book.save(path)


def ods_with_a_footnote(path):
    book = opendocument.OpenDocumentSpreadsheet()
    raised = style.Style(name="T1", family="text")
    raised.addElement(style.TextProperties(textposition="super 58%"))
    book.automaticstyles.addElement(raised)
    sheet = table.Table(name="data")
    for cell in ["x", "100", "300", "200"]:
        line = text.P(text=cell)
        sheet.addElement(table.TableRow())
        sheet.lastChild.addElement(table.TableCell(valuetype="string"))
        sheet.lastChild.lastChild.addElement(line)
    line.addElement(text.Span(stylename=raised, text="1"))
    book.spreadsheet.addElement(sheet)
    book.save(path)


@pytest.mark.parametrize("save", [xls_with_a_footnote, ods_with_a_footnote])
def test_a_raised_digit_is_a_footnote_mark(save, tmp_path):
    save(str(tmp_path / "book"))
    assert estimate(tmp_path / "book") == gini([100, 300, 200])


def test_numbered_rows_are_not_taken_for_the_values():
    frame = {"id": range(1, 7), "x": list("abcdef")}
    with pytest.raises(npri.InputError, match="seems to number the rows"):
        estimate(frame, None)
    assert estimate(frame, "id") == gini(range(1, 7))


# ---- Files


def test_several_sheets_that_hold_the_column(analyze):
    first = [["x"], [1], [2], [5]]
    about = [["variable", "x"], ["unit", "euro"], ["source", "tax"]]
    assert analyze(workbook(about=about, a=first), "--column", "x")[0][0]["n"] == 3
    status, notes = analyze(workbook(a=first, b=first), "--column", "x")
    assert (status, "--sheet: 'a', 'b'" in notes) == (2, True)


@pytest.mark.parametrize("stream", [[], ["--stream"]])
def test_a_last_line_that_is_cut_short(analyze, stream):
    whole = "x,area\n100,a\n250,b\n300,c"
    assert analyze(whole, *stream)[0][0]["n"] == 3
    status, notes = analyze(whole[:-3], *stream)
    assert (status, "cut short" in notes) == (2, True)
    assert analyze(whole[:-3], "--rows", ":3", *stream)[0][0]["n"] == 2
    assert analyze("area,x\na,1\nb,2\n\nSource: tax", *stream)[0][0]["n"] == 2


def test_a_table_with_twenty_thousand_columns(analyze):
    header = ",".join(f"column{j}" for j in range(20_000))
    lines = [header, *(",".join([str(x)] * 20_000) for x in INCOMES)]
    (row,), _ = analyze("\n".join(lines), "--column", "column19999")
    assert row["estimate"] == gini(INCOMES)


def test_a_damaged_page_in_a_folder(tmp_path):
    shutil.copy(FAULTS / "flipped.parquet", tmp_path)
    (name,) = pq.read_schema(FAULTS / "flipped.parquet").names
    with pytest.raises(npri.InputError, match=r"'flipped\.parquet'.* damaged"):
        estimate(tmp_path, name)


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1252", "München Köln Düsseldorf"),
        ("cp1250", "Łódź Gdańsk Wrocław"),
        ("cp1251", "Москва Казань Тверь"),
        ("cp932", "東京都 大阪府 北海道"),
        ("utf-16-le", "München Łódź Тверь"),
    ],
)
def test_the_encoding_is_found(analyze, encoding, towns):
    rows = "".join(f"{town},{x}\n" for town in towns.split() for x in (10, 25, 70))
    found, _ = analyze(f"town,x\n{rows}".encode(encoding), "--by", "town")
    assert {row["group"] for row in found} == set(towns.split())


def test_utf8_that_shows_only_at_the_end_of_a_file(analyze):
    content = "town,x\n" + "Bonn,1\nBonn,3\n" * 20_000 + "Köln,2\nKöln,5\n"
    assert analyze(content, "--by", "town")[0][1]["group"] == "Köln"


@pytest.mark.parametrize("flag", ["--output", "--report"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_no_output_replaces_a_checkpoint(command, tmp_path, flag, version):
    stored = DATA / f"checkpoint-v{version}.json"
    path = Path(shutil.copy(stored, tmp_path))
    study = "simulate", "--index", "gini", "--population", "gamma:1", "--n", "5"
    for words in (study, ("analyze", FAULTS / "named_total.csv")):
        status, _, notes = command(*words, flag, path)
        assert (status, "checkpoint" in notes) == (2, True)
    assert path.read_bytes() == stored.read_bytes()


def test_a_population_is_not_drawn_from_codes(command):
    study = "simulate", "--index", "gini", "--n", "5"
    status, _, notes = command(*study, "--population-file", FAULTS / "seven_nines.csv")
    assert (status, "npri.Empirical" in notes) == (2, True)


@pytest.mark.parametrize("delimiter", ";\t|")
@pytest.mark.parametrize("title", ["", "Income by region, 2020\n\n"])
def test_a_comma_in_a_title_or_a_note_does_not_split_the_numbers(
    analyze, delimiter, title
):
    values = {"Korea, Rep.": 4878.5, "Smith, J.": 2466.68, "Lee, A.": 17312.45}
    rows = [
        f"{name}{delimiter}{value}".replace(".", ",") for name, value in values.items()
    ]
    text = title + "\n".join(rows) + "\n\nNote: rounded, and provisional.\n"
    expected = npri.estimate(npri.Gini(), list(values.values()))
    found, notes = analyze(text, "--decimal", ",")
    if found == 2:
        assert "--delimiter" in notes
        found, _ = analyze(text, "--decimal", ",", "--delimiter", delimiter)
    assert found[0]["estimate"] == pytest.approx(expected)


def test_a_header_shows_that_semicolons_stand_within_the_cells(analyze):
    found, _ = analyze("tags,income\na;b,1\nc;d,2\ne;f,5\n")
    assert found[0]["estimate"] == pytest.approx(0.5)
