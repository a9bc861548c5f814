"""Files that invite a wrong number: each gives the right one, or names the flag that
does."""

import re
import shlex

import pytest

from tests.support.paths import FAULTS

SIX = 0.21194
HALVES = [0.09589, 0.13281]
INCOMES = "income\n21000\n24000\n28000\n35000\n41000\n52000\n"


def estimates(analyze, content, arguments=""):
    rows, notes = analyze(content, *shlex.split(arguments))
    assert rows != 2, notes
    return [round(row["estimate"], 5) for row in rows], notes


@pytest.mark.parametrize(
    ("call", "expected", "said"),
    [
        ("superscript.csv", SIX, "footnote mark"),
        ("superscript.xlsx", SIX, "footnote mark"),
        ("superscript_thousands.csv", 0.35799, "read with thousands"),
        ("label_none.dta", 0.72240, "0 = None"),
        ("label_topcode.dta", SIX, "52000 = 52000 or more"),
        ("label_na_repeated.dta --column income", SIX, "Left out 1 of 7"),
        ("headerless.csv --header-row 0", 0.34831, "Used 5 rows"),
        ("headerless.csv --column 2", 0.34831, "Row 1 is read as data"),
        ("accounting.csv", 0.66667, "read as zero"),
        (
            "pandas_frame.csv --column 1",
            SIX,
            "least 21,000, median 31,500, largest 52,000",
        ),
        ("pandas_series.csv", SIX, "Used 6 rows"),
        ("r_write_table.txt --column income", SIX, "as R writes them"),
        ("year_row.csv --column income", SIX, "Row 2 is read as more of the header"),
        ("year_row.csv --column 'income 2021'", SIX, "Row 2"),
        ("year_row.csv --column income --rows 2:", 0.32991, "Used 7 rows"),
        ("label_row.csv --column V001E", SIX, "Row 2 is read as more of the header"),
        ("label_row.csv --column 'Estimate!!Income'", SIX, "Used 6 rows"),
        ("two_row_header.xlsx --column '2021 Mean'", SIX, "'2021 Mean'"),
        ("two_row_header.xlsx --column @5", SIX, "'2021 Mean'"),
        ("two_row_header.xlsx --column @E", SIX, "'2021 Mean'"),
        ("dot_thousands.tsv --decimal ,", 0.61795, "largest 3,100"),
        ("flags.tsv --column 2020 --where unit=EUR", SIX, "status flag"),
        ("flags.tsv --where unit=EUR --where geo!=DD", SIX, "1 by --where on 'geo'"),
        ("topcode.csv", SIX, "top code"),
        ("paren_na.csv", SIX, "1 with no value in 'income' (the first is row 8)"),
        ("negative.csv --negative omit", SIX, "1 negative"),
        ("negative.csv --negative zero", 0.34328, "read as zero"),
        ("negative.csv --missing -500", SIX, "1 by --missing"),
        ("negative.csv --where income>=0", SIX, "1 by --where"),
        ("hidden_sheet.xlsx", SIX, "the sheet 'data'"),
        ("hidden_sheet.xlsx --sheet old", 0.2, "Used 4 rows"),
        ("cover_sheet.xlsx --column income", SIX, "the sheet 'data'"),
        ("cover_sheet.xlsx", SIX, "the sheet 'data'"),
        ("merged.xlsx --by region", HALVES, "Used 6 rows"),
        ("totals.csv", SIX, "Left out as totals: Row 2"),
        ("single.dta --column income --where rate<=0.1", 0.33333, "Used 5 rows"),
        ("seven_nines.csv --missing 9999999", 0.46331, "2 by --missing"),
        ("seven_nines.csv --keep 9999999", 0.94174, "largest 9,999,999"),
        ("named_total.csv", 0.33109, "Left out as totals: Row 8"),
        ("named_total.csv --stream", 0.33109, "Left out as totals: Row 8"),
        ("named_total.csv --totals keep", 0.55462, "Used 7 rows"),
        ("nested.csv --totals omit", 0.33109, "3 by --totals"),
        ("nested.csv --totals omit --stream", 0.33109, "3 by --totals"),
        ("two_headers.csv --column 2020", 0.33333, "1 that repeat the header"),
        ("dashes.csv --zero -", 0.73333, "Used 6 rows"),
        ("dashes.csv --missing -", 0.33333, "Used 3 rows"),
        ("dashes.csv --where Kreis=a,d,e", 0.33333, "Used 3 rows"),
        ("row_names.txt --column income", 0.45126, "as R writes them"),
        ("zero_weight.csv --column income --weights w", 0.5, "1 with zero in 'w'"),
        ("zero_weight.csv --column income --counts w", 0.5, "1 with zero in 'w'"),
        ("one_csv.zip", SIX, "'d.csv'"),
        ("list_column.parquet --column income", 0.34328, "Used 7 rows"),
        ("long_ids.parquet --column income --by id", HALVES, "1 with no group"),
    ],
)
def test_the_right_value_and_what_was_done_for_it(analyze, call, expected, said):
    name, _, arguments = call.partition(" ")
    found, notes = estimates(analyze, FAULTS / name, arguments)
    assert found == (expected if isinstance(expected, list) else [expected])
    assert said in notes


@pytest.mark.parametrize(
    ("call", "said"),
    [
        ("headerless.csv", "--header-row"),
        ("dot_thousands.tsv", "--decimal"),
        ("stray_comma.tsv", "--decimal"),
        ("negative.csv", "--negative omit"),
        ("fixed_width.dat", "fixed-width"),
        ("fixed_width.txt --column 3", "fixed-width"),
        ("formula_zero.xlsx", "row 6: '=A2*50' is a formula that has not been"),
        ("formula_empty.xls", "row 6: '=...' is a formula that has not been"),
        ("flipped.parquet", "damaged"),
        ("flipped.parquet --stream", "damaged"),
        ("seven_nines.csv", "--missing 9999999; if it is a true value, give --keep"),
        ("seven_nines.csv --stream", "--missing 9999999"),
        ("nested.csv", "--totals omit"),
        ("nested.csv --stream", "--totals omit"),
        ("dashes.csv", "--zero=- or --missing=-"),
        ("dates.dta --column income --where day>20210315", "Write a date as"),
        ("list_of_frames.rds", "Several sheets hold numbers"),
        (
            "formulas.xlsx --column income",
            "row 6: '=41000*1' is a formula that has not been computed",
        ),
        ("two_row_header.xlsx --column Mean", "Choose one: '2020 Mean', '2021 Mean'"),
        ("two_row_header.xlsx --column @F", "no column '@F' among the 5"),
        ("totals.csv --rows 20:", "the data are in rows 2 to 8"),
        ("totals.csv --rows 5:2", "--rows takes FIRST:LAST"),
        ("totals.csv --where income>1,000", "a plain number"),
    ],
)
def test_two_readings_stop_the_run(analyze, call, said):
    name, *arguments = shlex.split(call)
    status, notes = analyze(FAULTS / name, *arguments)
    assert status == 2
    assert said in notes.splitlines()[-1]


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        (FAULTS / "nines.csv", r"--missing 999999999"),
        (
            INCOMES.replace("28000", "9999998\n28000\n9999999"),
            r"--missing \d+ --missing \d+",
        ),
        (INCOMES.replace("28000", "28000\n201002"), r"--rows \S+"),
        (
            "area,income\nA,21000\nB,24000\nC,28000\nNorth total,73000\nD,35000\n"
            "E,41000\nF,52000\n",
            r"--where '.*'",
        ),
    ],
)
def test_a_suspect_is_named_with_the_flag_that_leaves_it_out(analyze, content, flag):
    status, notes = analyze(content)
    assert status == 2
    found, notes = estimates(analyze, content, re.search(flag, notes)[0])
    assert (found, "If " in notes) == ([SIX], False)


def test_a_table_of_brackets_needs_values(analyze):
    status, notes = analyze(FAULTS / "brackets.csv")
    assert (status, "seems to hold brackets" in notes) == (2, True)
    by_age = "age,income\n18-24,100\n25-34,300\n35-44,500\n"
    assert estimates(analyze, by_age, "--keep age")[0] == [0.44444]
    by_id = "id,income\n1-7,100\n2-5,300\n2-9,500\n"
    assert estimates(analyze, by_id)[0] == [0.44444]
    valued = "bracket,mid,n\n0 to 9,5,1\n10 to 19,15,1\n20 to 29,25,1\n"
    assert estimates(analyze, valued, "--counts n")[0] == [0.44444]


def test_a_plain_file_gets_one_note(analyze):
    assert estimates(analyze, INCOMES)[1] == (
        "npri: Used 6 rows of 'income': least 21,000, median 31,500, largest 52,000.\n"
    )


PEOPLE = (
    "age,code,x<5,income\n64,E1,a,1\n65,E2,a,2\n70,W1,b,4\n,W2,b,8\n80,,a,16\n"
    "65,E*,b,32\n"
)


@pytest.mark.parametrize(
    ("arguments", "kept"),
    [
        ("--where age>=65", [2, 4, 16, 32]),
        ("--where age>65", [4, 16]),
        ("--where 'age <= 65'", [1, 2, 32]),
        ("--where age<80 --where age>64", [2, 4, 32]),
        ("--where age!=65,64", [4, 8, 16]),
        ("--where code!=E1 --where code!=W1", [2, 8, 16, 32]),
        ("--where code=w*,E2", [2, 4, 8]),
        ("--where code=E*,E1", [1, 32]),
        ("--where x<5=a", [1, 2, 16]),
        ("--where @C==b", [4, 8, 32]),
        ("--rows 3:4,7", [2, 4, 32]),
        ("--rows :4", [1, 2, 4]),
        ("--missing 2,16 --missing 32.0", [1, 4, 8]),
    ],
)
def test_choosing_rows(analyze, arguments, kept):
    expected = estimates(analyze, "\n".join(map(str, kept)))[0]
    found, notes = estimates(analyze, PEOPLE, f"--column income {arguments}")
    assert found == expected
    assert f"Left out {6 - len(kept)} of 6 rows" in notes


def test_codes_in_words_and_with_separators(analyze):
    content = 'name,income\nA,9\nB,989\nC,"9,999"\nD,refused\nE,500.5\n'
    assert (
        estimates(analyze, content, "--missing refused --missing 9,999")[0]
        == estimates(analyze, "9 989 500.5")[0]
    )
    assert (
        "--missing 998999, or --missing 998 --missing 999"
        in analyze(INCOMES, "--missing", "998,999")[1]
    )
    assert (
        "No row in use has the code '77'"
        in estimates(analyze, INCOMES, "--missing 77")[1]
    )


def test_a_column_that_picks_the_rows_is_not_taken_for_the_values(analyze):
    assert (
        "'low' is not a number"
        in analyze(
            "year,income\n2020,low\n2020,high\n2021,5\n", "--where", "year=2020"
        )[1]
    )


def test_rows_leaves_out_a_footer_that_cannot_be_read(analyze):
    content = (
        "a,income\n"
        + "".join(f"x,{line}\n" for line in INCOMES.split()[1:])
        + "Source: tax, and, more\n"
    )
    assert analyze(content)[0] == 2
    assert estimates(analyze, content, "--rows :7")[0] == [SIX]


def test_the_census_bureaus_codes(analyze):
    content = (
        'GEO,B1E\nGeography,Estimate!!Median (in 2021 dollars)\na,"2,500-"\nb,40000\n'
        'c,"250,000+"\nd,N\ne,-\n'
    )
    found, notes = estimates(analyze, content)
    assert found == estimates(analyze, "2500 40000 250000")[0]
    assert "bottom code" in notes


@pytest.mark.parametrize("header", ["country,2020", ",2020", "country,0"])
def test_a_year_or_a_number_names_a_column_under_a_heading(analyze, header):
    rows = "".join(f"c{k},{line}\n" for k, line in enumerate(INCOMES.split()[1:]))
    assert estimates(analyze, f"{header}\n{rows}")[0] == [SIX]


@pytest.mark.parametrize(
    ("name", "arguments", "expected", "n"),
    [
        (
            "ipums_cps_00158.csv.gz",
            "--column INCTOT --weights ASECWT --where STATEFIP=46 --missing 999999998 "
            "--missing 999999999",
            0.59433,
            161,
        ),
        (
            "eurostat_sdg_08_10.tsv",
            "--column 2018 --where unit=CLV10_EUR_HAB --where geo!=EU*,EA*",
            0.36568,
            32,
        ),
        (
            "london_taxpayers.xlsx",
            "--sheet 'Total Income' --column '1999-00 Mean £' --where Code=E09*",
            0.24130,
            33,
        ),
        (
            "london_taxpayers.xlsx",
            "--sheet 'Total Income' --column @D --rows 4:36",
            0.24130,
            33,
        ),
        ("employee.sav", "--column salary", 0.23728, 474),
        ("haven_iris.sas7bdat", "--column 'sepal length'", 0.08096, 150),
    ],
)
def test_public_files(analyze, outside_data, name, arguments, expected, n):
    (row,), _ = analyze(outside_data(name), *shlex.split(arguments))
    assert (round(row["estimate"], 5), row["n"]) == (expected, n)


def test_the_suspects_in_public_files(analyze, outside_data):
    survey = "--column INCTOT --weights ASECWT --where STATEFIP=46"
    assert (
        "--missing 999999999"
        in analyze(outside_data("ipums_cps_00158.csv.gz"), *survey.split())[1]
    )
    countries = "--column 2018 --where unit=CLV10_EUR_HAB"
    assert (
        "geo!=EA19,EU27_2020,EU28"
        in analyze(outside_data("eurostat_sdg_08_10.tsv"), *countries.split())[1]
    )
