"""`--stream` gives what the whole table gives, however the rows fall into batches."""

import bz2
import gzip
import io
import lzma
import sys
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import npri_jax as npri
from npri_jax._app.files import source, streams
from npri_jax._backends.numpy import thresholds
from tests.support.paths import FAULTS


@pytest.fixture
def small_batches(monkeypatch):
    """Of 100 rows, from a text that comes in blocks of 1,000 bytes."""
    monkeypatch.setattr(thresholds, "rows_in_a_batch", lambda columns: 100)
    monkeypatch.setattr(thresholds, "lines_in_a_batch", lambda length: 100)
    monkeypatch.setattr(thresholds, "ROWS_NOT_STREAMED", 0)
    monkeypatch.setattr(source, "_BLOCK", 1000)
    monkeypatch.setattr(streams, "_HEAD_BLOCKS", 1)


def register(n=1000):
    """Sorted by region and day, so that most batches lack most labels."""
    rng = np.random.default_rng(0)
    income = rng.lognormal(10, 0.8, n).round(2)
    income[rng.integers(n, size=12)] = [np.nan, 0, -40, -7] * 3
    income[-3] = 9_999_999
    return pd.DataFrame(
        {
            "income": income,
            "region": np.repeat(["zone 10", "Korea, Rep.", "zone 9", "Åland"], n // 4),
            "day": pd.date_range("2020-01-01", periods=n),
            "sex": rng.choice(["f", "m", None], n, p=[0.5, 0.49, 0.01]),
            "w": rng.uniform(0, 3, n).round(1),
            "size": rng.integers(1, 5, n),
        }
    )


SAVERS = {
    "parquet": lambda rows, path: rows.to_parquet(path, row_group_size=333),
    "csv": lambda rows, path: rows.to_csv(path, index=False),
}
CLEAN = ["--missing", "9999999", "--negative", "omit"]
OPTIONS = [
    CLEAN,
    [
        "--negative",
        "zero",
        "--missing",
        "9999999",
        "--missing",
        "-7",
        "--missing",
        "77",
        "--plug-in",
    ],
    [
        "--negative",
        "keep",
        "--keep",
        "income",
        "--weights",
        "w",
        "--by",
        "region",
        "--by",
        "sex",
    ],
    [*CLEAN, "--counts", "size", "--by", "region", "--versus", "zone 9"],
    [*CLEAN, "--weights", "w", "--persons", "size", "--deciles"],
    [*CLEAN, "--where", "region=Korea, Rep.", "--where", "region=Åland"],
    [*CLEAN, "--where", "region=zone*", "--where", "sex!=f,x", "--where", "size>1"],
    [*CLEAN, "--where", "income>0", "--interval", "parametric"],
    [*CLEAN, "--estimator", "jackknife", "--alternative", "less"],
    [*CLEAN, "--where", "day>=2021-06", "--rows", "150:900"],
    [
        *CLEAN,
        "--index",
        "standard",
        "--index",
        "scv",
        "--index",
        "quantile-ratio:.9,.5",
    ],
]


def assert_same_rows(streamed, whole):
    assert len(streamed) == len(whole)
    for found, wanted in zip(streamed, whole, strict=True):
        for name in ("group", "index", "n", "estimator", "interval"):
            assert found[name] == wanted[name]
        if wanted["estimate"] is None:
            assert (found["estimate"], found["note"]) == (None, wanted["note"])
            continue
        if found["error_bound"] is None:
            assert "no error bound" in found["note"]
        # The jackknife estimator has no bound, and its Gini has the bins' usual error.
        where_unbounded = 1e-7 if found["estimator"] == "jackknife" else 1e-9
        bound = found["error_bound"] or where_unbounded
        assert abs(found["estimate"] - wanted["estimate"]) <= bound
        # A quantile's cut may fall between two observations, and be at either.
        assert bound < 1e-5 or found["index"].startswith("quantile")
        # A limit at zero is the end of the range, past which nothing is widened.
        down = -bound if wanted["low"] else 0
        widening = {"standard_error": 0, "low": down, "high": bound, "pvalue": 0}
        for name in set(widening) & set(wanted):
            if wanted[name] is None:
                assert found[name] is None
                continue
            widened = wanted[name] + widening[name]
            assert found[name] == pytest.approx(widened, rel=2e-3)


def accounts(notes):
    """Those of the notes that must be word for word the same."""
    starts = "npri: Left out", "npri: Negative", "npri: No row", "npri: The upper tail"
    return sorted(line for line in notes.splitlines() if line.startswith(starts))


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAVERS)
@pytest.mark.parametrize("options", OPTIONS, ids=range(len(OPTIONS)))
def test_a_stream_agrees_with_the_whole(
    analyze, tmp_path, small_batches, kind, options
):
    path = tmp_path / "register"
    SAVERS[kind](register(), path)
    whole, whole_notes = analyze(path, "--column", "income", *options)
    streamed, notes = analyze(path, "--column", "income", *options, "--stream")
    assert streamed != 2, notes
    assert_same_rows(streamed, whole)
    assert "error_bound" not in whole[0]
    assert accounts(notes) == accounts(whole_notes)


def test_periods_that_no_one_batch_has_all_of(analyze, tmp_path, small_batches):
    rows = register()
    rows.to_parquet(tmp_path / "register")
    options = tmp_path / "register", "--column", "size"
    for stream in ([], ["--stream"]):
        found, _ = analyze(*options, "--where", "day=2020,2022", *stream)
        assert found[0]["n"] == rows.day.dt.year.isin([2020, 2022]).sum()
        found, notes = analyze(*options, "--where", "day!=2020,1999", *stream)
        assert found[0]["n"] == (rows.day.dt.year != 2020).sum()
        assert "No row has '1999'" in notes


PACKINGS = {
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "utf-16": lambda text: text.encode("utf-16"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
    "titled": lambda text: ("Incomes in 2020;\n\n" + text).encode(),
}


@pytest.mark.parametrize("packing", PACKINGS)
def test_text_as_people_save_it(analyze, small_batches, packing):
    x = np.random.default_rng(0).lognormal(7, 1, 900).round(2)
    names = np.resize(["Köln", "two\nlines; quoted", "Åre"], len(x))
    text = pd.DataFrame({"name": names, "x": x}).to_csv(
        sep=";", decimal=",", index=False
    )
    options = "--column", "x", "--by", "name"
    whole, _ = analyze(text, *options)
    streamed, notes = analyze(PACKINGS[packing](text), *options, "--stream")
    assert streamed != 2, notes
    assert_same_rows(streamed, whole)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("r_printed.txt", "income"),
        ("flags.tsv", "2020"),
        ("suffixes.csv", "networth"),
        ("top_label.dta", "income"),
        ("with_codebook.zip", "income"),
    ],
)
def test_small_files_of_any_kind(analyze, name, column):
    whole, _ = analyze(FAULTS / name, "--column", column)
    streamed, notes = analyze(FAULTS / name, "--column", column, "--stream")
    assert_same_rows(streamed, whole)
    assert "error_bound" in streamed[0], notes


def test_standard_input_joined_files_and_frames(
    command, analyze, monkeypatch, tmp_path
):
    text = b"x\n1\n2\n3\n10\n"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(text))))
    status, output, _ = command("analyze", "-", "--index", "gini", "--stream")
    assert status == 0
    assert "0.58333" in output
    halves = [pd.DataFrame({"x": x}).to_parquet() for x in ([1, 2], [3, 10])]
    rows, _ = analyze(b"".join(halves), "--stream")
    assert rows[0]["estimate"] == pytest.approx(7 / 12)
    rows = npri.analyze({"x": [1, 2, 3, 10]}, indices="gini", stream=True).rows()
    assert rows[0]["estimate"] == pytest.approx(7 / 12)


def lines(*parts):
    """A header, and each line so many times."""
    return "x\ty\n" + "".join(f"{line}\n" * times for line, times in parts)


LONG = lines(("1234\ta", 450))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (LONG + "-5\ta\n", [], "Column 'x', row 452: '-5' is negative."),
        (LONG + "oops\ta\n", [], "row 452: 'oops' is not a number"),
        (LONG + "5\ta\tb\n", [], "row 452: 'b' lies past the last column"),
        (LONG + "12", [], "cut short: its last line has 1 of the 2 cells"),
        (LONG + '12\t"a\n', [], "quotation mark left open"),
        (gzip.compress(LONG.encode())[:-9], [], "gzip file is damaged or incomplete"),
        (LONG.encode() + b"5\t\xe9\n", [], "not utf-8 text"),
        (LONG.encode() + b"\0\0\n5\ta\n", [], "NUL bytes"),
        (LONG, ["--where", "y=b"], "No row has 'b' in column 'y'. There are: 'a'."),
        (LONG, ["--where", "x<5"], "No row meets all"),
        (LONG, ["--rows", "900:"], "--rows leaves none"),
        (LONG, ["--missing", "1234"], "All 450 rows have a missing value"),
        (register().to_parquet()[:-9], [], "In 'data': Cannot read this as Parquet"),
        ("x\ty\n", [], "no rows of data"),
        ("", [], "The file is empty"),
        (lines(("1.5\ta", 100), ("2,5\ta", 100)), [], "--decimal"),
        (lines(("950\ta", 100), ("1.200\ta", 100)), [], "--decimal"),
        (lines(("$5\ta", 100), ("£6\ta", 100)), [], "mixes currencies"),
        (lines(("5\ta", 100), ("6\ta,b", 100)), ["--where", "y=a,b"], "one label"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_only_a_later_batch_shows(
    analyze, small_batches, content, options, message
):
    status, notes = analyze(content, "--column", "x", *options, "--stream")
    assert status == 2
    assert message in notes


def test_a_stray_quotation_mark_cannot_fill_the_memory(
    analyze, small_batches, monkeypatch
):
    monkeypatch.setattr(streams, "_LONGEST_BATCH", 10**6)
    text = LONG + '1\t"a\n' + "2\tb\n" * 10**6 + '3\tc"\n'
    status, notes = analyze(text, "--column", "x", "--stream")
    assert status == 2
    assert "quotation mark left open" in notes


def test_notes_are_of_the_whole_file(analyze, small_batches):
    text = lines(("5\ta", 150), ("2k\ta", 120), ("3k\ta", 130), ("999999\ta", 1))
    _, notes = analyze(text, "--column", "x", "--stream")
    assert "give --missing 999999" in notes
    options = "--column", "x", "--stream", "--keep", "999999"
    _, notes = analyze(text.removesuffix("\n"), *options)
    assert notes.count("has a suffix") == 1
    assert "row 152: '2k' has a suffix" in notes
    assert "(250 such cells in all)" in notes
    assert "Used 401 rows of 'x': least 5, largest 999,999." in notes
    assert "The last line has no end" in notes


def test_a_long_stream_refuses_a_total_and_a_coded_weight(analyze, small_batches):
    text = lines(("5\t1", 150), ("7\t2", 150), ("1800\t1", 1))
    options = "--column", "x", "--stream"
    assert "1,800, equals the sum of the others" in analyze(text, *options)[1]
    assert "--stream keeps none" in analyze(text, *options, "--totals", "omit")[1]
    assert analyze(text, *options, "--totals", "keep")[0][0]["n"] == 301

    text = lines(("5\t1", 150), ("7\t2", 150), ("9\t99999", 1))
    assert "--where 'y!='99999" in analyze(text, *options, "--weights", "y")[1]
    rows, _ = analyze(text, *options, "--weights", "y", "--where", "y!=99999")
    assert rows[0]["n"] == 300


@pytest.mark.parametrize(
    "options",
    [
        ["--clusters", "y"],
        ["--interval", "studentized"],
        ["--imputations", "y"],
        ["--rank-by", "x", "--deciles"],
        ["--source", "x"],
        ["--by", "y", "--decompose"],
        ["--fit-gamma"],
    ],
    ids=lambda options: options[-1],
)
def test_what_needs_the_rows_is_refused_before_the_file_is_read(command, options):
    status, _, notes = command("analyze", "no-such-file", "--stream", *options)
    assert status == 2
    assert "--stream" in notes


def test_the_table_and_the_report_show_the_bound(command, tmp_path):
    pytest.importorskip("matplotlib")
    register().to_parquet(tmp_path / "register")
    options = "--column", "income", *CLEAN, "--weights", "w", "--by", "region"
    report = tmp_path / "report.html"
    status, output, _ = command(
        "analyze", tmp_path / "register", *options, "--stream", "--report", report
    )
    assert status == 0
    for text in (output, report.read_text(encoding="utf-8")):
        assert "From a summary: each estimate is within error_bound" in text
        assert "e-0" in text


def test_a_terminal_shows_progress(analyze, monkeypatch, small_batches):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "Reading" in analyze(LONG, "--column", "x", "--stream")[1]


@pytest.mark.parametrize("kind", SAVERS)
def test_too_large_a_file_names_the_flag(
    analyze, tmp_path, monkeypatch, small_batches, kind
):
    SAVERS[kind](register(), tmp_path / "register")
    monkeypatch.setattr(source, "MAX_ROWS", 500)
    status, notes = analyze(tmp_path / "register", "--column", "size")
    assert status == 2
    assert "--stream" in notes
    rows, _ = analyze(tmp_path / "register", "--column", "size", "--stream")
    assert rows[0]["n"] == 1000


@pytest.mark.heavy
def test_one_long_row_group_takes_bounded_memory(tmp_path, monkeypatch):
    n = 2 * 10**7
    x = np.random.default_rng(0).lognormal(size=n)
    pq.write_table(pa.table({"x": x}), tmp_path / "x", row_group_size=n)
    monkeypatch.setenv("NPRI_NUM_THREADS", "1")
    arrows_pool = pa.default_memory_pool()
    watched = pa.proxy_memory_pool(arrows_pool)
    pa.set_memory_pool(watched)
    tracemalloc.start()
    try:
        (row,) = npri.analyze(tmp_path / "x", indices="gini", stream=True).rows()
        peak = tracemalloc.get_traced_memory()[1] + watched.max_memory()
    finally:
        tracemalloc.stop()
        pa.set_memory_pool(arrows_pool)
    assert abs(row["estimate"] - npri.estimate(npri.Gini(), x)) <= row["error_bound"]
    assert peak < 8 * n


@pytest.mark.heavy
def test_a_custom_kernel_of_three_gets_coarser_bins_and_others_do_not():
    def spread(a, b, c):
        return jnp.maximum(jnp.maximum(a, b), c) - jnp.minimum(jnp.minimum(a, b), c)

    x = np.random.default_rng(0).lognormal(10, 0.8, 100_000)
    table = {"x": x, "half": np.arange(len(x)) % 2}
    options = {"by": "half", "versus": "0"}
    indices = [npri.Custom(spread, 3, 1), "gini"]
    *_, found, gini = npri.analyze(table, "x", indices, stream=True, **options).rows()
    _, wanted = npri.analyze(table, "x", npri.MthGini(3), **options).rows()

    assert found["n"] == wanted["n"]
    assert found["note"].count("bins are merged from 1,024 to") == 1
    for name in ("estimate", "difference"):
        assert found[name] == pytest.approx(wanted[name], abs=5e-6)
    for name in ("standard_error", "difference_standard_error"):
        assert found[name] == pytest.approx(wanted[name], rel=1e-3)
    assert gini["note"] is None
    assert gini["error_bound"] < 1e-7
