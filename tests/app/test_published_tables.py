"""Tables as statistical offices publish them. All are made up, in the layouts of German
and Japanese ones."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import npri_jax as npri
from npri_jax._app.selection.hierarchy import find_totals
from tests.support.paths import FAULTS

BODY = "North,120,31000\nSouth,340,28000\nEast,90,35000\nWest,700,40000\n"


def gini(values, **options):
    return pytest.approx(npri.estimate(npri.Gini(), values, **options))


def refusal(analyze, content, arguments=""):
    status, notes = analyze(content, *shlex.split(arguments))
    assert status == 2
    return notes.splitlines()[-1]


def first_row(analyze, content, arguments=""):
    rows, notes = analyze(content, *shlex.split(arguments))
    assert rows != 2, notes
    return rows[0], notes


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("column_numbers.csv", "--column 'Mean income'", 0.09950),
        ("labelled_years.csv", "--column income", 0.21739),
        ("labels_with_digits.csv", "--column tax", 0.54667),
    ],
)
def test_a_second_row_of_headings(analyze, name, arguments, expected):
    row, notes = first_row(analyze, FAULTS / name, arguments)
    assert (
        round(row["estimate"], 5),
        "Row 2 is read as more of the header" in notes,
    ) == (expected, True)


@pytest.mark.parametrize(
    "headings",
    [
        ",1,2",
        ",(1),(2)",
        "(1),(2),(3)",
        "1.0,2.0,3.0",
        "1,2,3=1+2",
        ",,\n1,2,3",
        "Jahr,2021,2018.0",
        "年度,2020,2019\n地域,15歳未満人口,1人当たり所得",
        ",31.12.2021,31.12.2021\n,Anzahl,1000 EUR",
        "Gebiet,Unter 15 Jahren,Einkommen\n,1000,EUR\n,2021,2021\n,m,w\n1,2,3",
    ],
)
def test_other_rows_of_headings(analyze, headings):
    row, _ = first_row(
        analyze, f"Region,Households,Income\n{headings}\n{BODY}", "--column Income"
    )
    assert row["estimate"] == gini([31000, 28000, 35000, 40000])


@pytest.mark.parametrize(
    "content",
    [
        "a,b,x\n1,2,3\n4,5,6\n7,8,10\n2,2,2\n",
        "name,a,x\nA,1,2\nB,300,400\nC,500,600\nD,700,900\n",
        "name,a,x\nA,2000,2100\nB,1500,2400\nC,1800,2600\nD,700,900\n",
        "year,name,x\n2020,,2000\n2020,B,2400\n2020,C,2600\n2021,D,900\n",
        "year,code,x\n2021,DG,2000\n2021,1001,24000\n2021,1002,26000\n2021,1003,9000\n",
    ],
)
def test_a_first_row_of_small_or_yearlike_values_is_data(analyze, content):
    row, notes = first_row(analyze, content, "--column x")
    assert (row["n"], "header" in notes) == (4, False)


def test_nested_totals_are_named_with_the_flags_that_leave_them_out(analyze):
    notes = refusal(analyze, FAULTS / "nested_totals.csv")
    assert (
        "Rows 2, 3 and 7 ('Freedonia', 'North', 'South') are sums of other rows"
        in notes
    )
    for flag in re.search(r"(--rows \S+) or (--totals omit)", notes).groups():
        row, notes = first_row(analyze, FAULTS / "nested_totals.csv", flag)
        assert (round(row["estimate"], 5), "If " in notes) == (0.33333, False)
    row, notes = first_row(analyze, FAULTS / "nested_totals.csv", "--totals keep")
    assert (round(row["estimate"], 5), notes.count("\n")) == (0.50397, 1)


def areas(rng, depth, fans=(3, 9), code="", are_below=False):
    """Rows of code, income, people and whether it is a total. The figures are not yet
    rounded."""
    if depth == 0:
        people = rng.lognormal(8, 1)
        return [(code, people * rng.uniform(15, 35), people, False)]
    rows = [
        row
        for k in range(rng.integers(*fans))
        for row in areas(rng, depth - 1, fans, f"{code}{k + 1:02d}", are_below)
    ]
    income, people = np.sum([row[1:3] for row in rows if not row[3]], axis=0)
    total = [(code or "DG", income, people, True)]
    return rows + total if are_below else total + rows


def table_of(rows):
    table = pd.DataFrame(rows, columns=["code", "income", "people", "is_total"])
    names = [f"Gebiet {k}" for k in range(len(table))]
    return table.assign(mean=(1000 * table.income / table.people), name=names).round()


@pytest.mark.parametrize("are_below", [False, True], ids=["above", "below"])
@pytest.mark.parametrize("holes", [0, 2])
@pytest.mark.parametrize(("depth", "fans"), [(2, (4, 20)), (3, (1, 12)), (4, (2, 5))])
def test_rounded_sums_give_totals_away(depth, fans, holes, are_below):
    rng = np.random.default_rng(0)
    for _ in range(10):
        table = table_of(areas(rng, depth, fans, are_below=are_below))
        values = table.income.to_numpy().copy()
        # Else its total is all that is known of it.
        has_siblings = table.code.str[:-2].duplicated(keep=False)
        values[rng.choice(np.flatnonzero(~table.is_total & has_siblings), holes)] = (
            np.nan
        )
        assert (
            find_totals(values, ~np.isnan(values), 4)
            == np.flatnonzero(table.is_total).tolist()
        )


def omitted(frame, column, **options):
    return npri.analyze(
        frame, column, "gini", totals="omit", interval="delta", **options
    ).rows()[0]["estimate"]


@pytest.mark.parametrize("witness", ["people", "income", "code"])
def test_totals_among_means(witness):
    table = table_of(areas(np.random.default_rng(1), 3))
    parts = table[~table.is_total]
    options = {"weights": "people"} if witness == "people" else {}
    expected = gini(parts["mean"], weights=parts.people if options else None)
    assert omitted(table[["name", witness, "mean"]], "mean", **options) == expected


def test_totals_on_both_sides_and_split_twice():
    rng = np.random.default_rng(2)
    table = table_of(areas(rng, 2, are_below=True))
    expected, (*levels, whole) = gini(table.income[~table.is_total]), table.income
    assert omitted({"x": [whole, *levels]}, "x") == expected
    assert (
        omitted(
            {"x": [whole, whole - 54321, 54321, *table.income[~table.is_total]]}, "x"
        )
        == expected
    )


def test_totals_within_groups_whose_rows_alternate():
    table = table_of(areas(np.random.default_rng(3), 2))
    years = pd.concat(
        [table.assign(year=2020), table.assign(year=2021, income=3 * table.income)]
    ).sort_index(kind="stable")
    assert omitted(years[["year", "income"]], "income", by="year") == gini(
        table.income[~table.is_total]
    )


def test_cities_above_their_wards_among_many_towns():
    rng = np.random.default_rng(4)
    values = []
    is_total = []
    for _ in range(6):
        wards = rng.integers(80_000, 250_000, 8)
        towns = rng.lognormal(9.5, 1, 150).round()
        values += [wards.sum(), *wards, *towns]
        is_total += [True] + [False] * 158
    assert omitted({"x": values}, "x") == gini(np.array(values)[~np.array(is_total)])


def test_one_total_over_a_missing_cell():
    parts = np.random.default_rng(5).lognormal(8, 0.5, 16).round()
    assert omitted({"x": [parts.sum(), np.nan, *parts[1:]]}, "x") == gini(parts[1:])


DRAWS = {
    "incomes": lambda rng, n: rng.lognormal(8, 1, n).round(),
    "cents": lambda rng, n: rng.lognormal(3, 1, n).round(2),
    "floats": lambda rng, n: rng.gamma(2, size=n),
    "digits": lambda rng, n: 1.0 * rng.integers(1, 10, n),
    "hundreds": lambda rng, n: 100.0 * rng.integers(1, 30, n),
    "households": lambda rng, n: np.repeat(
        rng.lognormal(8, 1, n).round(), rng.integers(1, 5, n)
    )[:n],
    "multiples": lambda rng, n: 33.847 * np.repeat(rng.integers(0, 4, n), 6)[:n],
}


@pytest.mark.parametrize("kind", DRAWS)
def test_a_few_chance_sums_are_no_totals(kind):
    rng = np.random.default_rng(6)
    for n in rng.choice([20, 30, 60, 200, 1000], 150):
        values = DRAWS[kind](rng, n)
        for size in rng.integers(2, 5, rng.integers(1, 4)):
            start = rng.integers(n - size)
            total, parts = (
                (start, slice(start + 1, start + size + 1))
                if rng.random() < 0.5
                else (start + size, slice(start, start + size))
            )
            values[total] = values[parts].sum()
        values[rng.integers(n, size=rng.integers(2))] = np.nan
        assert not find_totals(values, ~np.isnan(values), 4)


@pytest.mark.parametrize(
    "ids", [list(map(str, range(1, 300))), sorted(f"R{k}" for k in range(1, 300))]
)
def test_ids_that_begin_one_another_are_no_codes(ids):
    frame = {
        "id": ids,
        "name": [f"name {one}" for one in ids],
        "x": np.random.default_rng(7).gamma(9, size=len(ids)),
    }
    assert len(npri.analyze(frame, "x", "gini", interval="delta").notes) == 1


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("americas_gdp_2023.csv", "gdp_per_capita"),
        ("eusilc.csv", "eqIncome"),
        ("eusilc.csv", "hsize"),
        ("apiclus1_scores.csv", "meals"),
        ("apistrat.csv", "enroll"),
        ("rep_boot.csv", "r4"),
        ("ipums_cps_00158.csv.gz", "ASECWTH"),
        ("employee.sav", "salary"),
    ],
)
def test_public_files_have_no_totals(outside_data, name, column):
    notes = npri.analyze(
        outside_data(name), column, "gini", interval="delta", negative="omit", log=len
    ).notes
    assert not [
        note for note in notes if "--totals" in note or "more of the header" in note
    ]


@pytest.mark.parametrize(
    ("name", "column"), [("worldbank_gdp.csv", "2023"), ("owid_gdp_2025-04.csv", "@4")]
)
def test_regions_among_countries_are_refused(outside_data, name, column):
    with pytest.raises(npri.InputError, match=r"'World'\. If such rows are totals"):
        npri.analyze(outside_data(name), column)


def test_a_regional_table_from_genesis(analyze):
    table = table_of(areas(np.random.default_rng(8), 2))
    lines = [
        f"2021;{row.code};  {row.name}, Städte;{row.income:.0f};{row.mean:.0f}"
        for row in table.itertuples()
    ]
    # A city state whose boroughs are withheld is an observation. The country's total
    # must then include it.
    city = [
        "2021;11;  Stadtstaat;99000;22000",
        "2021;1101;    Bezirk A;-;-",
        "2021;1102;    Bezirk B;x;/",
    ]
    lines[0] = f"2021;DG;Land;{table.income[0] + 99000:.0f};{table['mean'][0]:.0f}"
    head = [
        "GENESIS-Tabelle: 00000-01",
        "Verfügbares Einkommen;;;;",
        ";;;Einkommen;je Einwohner",
        ";;;1000 EUR;EUR",
    ]
    foot = [
        "__________",
        '"Stand: August; vorläufig',
        'geändert"',
        "© Statistisches Amt, 2023",
    ]
    content = "\r\n".join([*head, *lines, *city, *foot]).encode("cp1252")
    flags = "--column 'je Einwohner' --missing=-"
    assert "--totals omit" in refusal(analyze, content, flags)
    row, _ = first_row(analyze, content, f"{flags} --totals omit")
    assert row["estimate"] == gini([*table["mean"][~table.is_total], 22000])


def test_a_short_table_above_many_footnotes(analyze):
    content = (
        "Land;2020;2021\nA;10;11\nB;20;25\nC;50;47\nD;7;9\n" + "Eine Fußnote;;\n" * 12
    )
    assert first_row(analyze, content, "--column 2021")[0]["estimate"] == gini(
        [11, 25, 47, 9]
    )


def test_a_table_in_shift_jis(analyze):
    head = (
        "SSDSE,Prefecture,A1101,D3201\n年度,年度,2020,2019\n地域コード,都道府県,総人口,地方税\n"
        'R00000,全国,9715,"△5"\n'
    )
    body = (
        "R01000,北海道,5224,２３０\nR02000,青森県,1237,90\nR03000,岩手県,1210,85\n"
        "R04000,宮城県,2044,1.2万\n"
    )
    content = (head + body).encode("cp932")
    row, notes = first_row(analyze, content, "--column 地方税 --where 都道府県!=全国")
    assert (row["estimate"], "CP932" in notes) == (gini([230, 90, 85, 12000]), True)
    assert "'△5' is negative" in analyze(content, "--column", "D3201")[1]
    row, _ = first_row(analyze, content, "--column A1101")
    assert row["estimate"] == gini([5224, 1237, 1210, 2044])


@pytest.mark.parametrize("header", ["Region,2021", ",2021", ",0"])
def test_a_header_that_a_later_page_repeats(analyze, header):
    page = f"\ufeff{header}\nA,10\nB,20\nC,50\nD,2021\n"
    row, notes = first_row(analyze, page * 2)
    assert row["estimate"] == gini([10, 20, 50, 2021] * 2)
    assert "1 that repeat the header" in notes
