"""A folder of Parquet files as one table, in memory and as a stream."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import npri_jax as npri

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "income": RNG.lognormal(10, 0.8, 300).round(),
        "year": RNG.choice([2020, 2021], 300),
        "region": RNG.choice(["São Paulo", "a/b=c", "007"], 300),
    }
)


def gini(x):
    return pytest.approx(npri.estimate(npri.Gini(), x), abs=1e-6)


@pytest.fixture(params=[(), ("--stream",)], ids=["in memory", "streamed"])
def read(request, analyze):
    return lambda folder, *arguments: analyze(folder, *arguments, *request.param)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "table"


def write(folder, name, **columns):
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), folder / name)
    return folder / name


def write_with_polars(path):
    """It keeps the partitions' columns in the files too."""
    polars = pytest.importorskip("polars")
    polars.from_pandas(ROWS).write_parquet(path, partition_by=["year", "region"])


WRITERS = {
    "arrow": lambda path: ROWS.to_parquet(path, partition_cols=["year", "region"]),
    "polars": write_with_polars,
}


@pytest.mark.parametrize("writer", WRITERS)
def test_partitions_are_columns(read, folder, writer):
    WRITERS[writer](folder)
    options = "--column", "income", "--where", "year>2020", "--by", "region"
    rows, notes = read(folder, *options)
    recent = ROWS[ROWS.year > 2020].groupby("region").income
    assert {row["group"]: row["estimate"] for row in rows} == {
        region: gini(x) for region, x in recent
    }
    assert "Reading 6 Parquet files as one table." in notes


def test_a_partition_is_not_taken_for_the_values(read, folder):
    write(folder, "year=2020/a.parquet", income=[1, 2])
    write(folder, "year=__HIVE_DEFAULT_PARTITION__/a.parquet", income=[3, 10])
    rows, _ = read(folder)
    assert rows[0]["estimate"] == gini([1, 2, 3, 10])
    rows, notes = read(folder, "--by", "year")
    assert [(row["group"], row["n"]) for row in rows] == [("2020", 2)]
    assert "2 with no group (the first is row 1 of 'year=__HIVE" in notes
    rows, _ = read(folder, "--column", "year")
    assert rows[0]["n"] == 2


def test_writers_may_differ_in_order_and_types(read, folder):
    write(folder, "a.parquet", income=[1, 2], area=["n", "s"])
    write(folder, "b", area=pa.array(["n"]).dictionary_encode(), income=[3.5])
    write(folder, "c.parquet", income=[None], area=pa.array(["s"], pa.large_string()))
    write(
        folder,
        "d.parquet",
        income=pa.array([], pa.int8()),
        area=pa.array([], pa.string()),
    )
    pd.DataFrame({"income": [10], "area": ["n"]}, [7]).to_parquet(folder / "e.parquet")
    rows, notes = read(folder, "--where", "area=n,s")
    assert rows[0]["estimate"] == gini([1, 2, 3.5, 10])
    assert "(the first is row 1 of 'c.parquet')" in notes


def test_markers_are_passed_over_and_hidden_files_are_named(read, folder):
    write(folder, "_kind=a/part-0.parquet", income=[1, 2, 3, 10])
    write(folder, "_old/0/part-1.parquet", income=[999])
    for name in ("_SUCCESS", "_metadata", ".part-0.parquet.crc", "README.md"):
        (folder / name).write_text("")
    rows, notes = read(folder)
    assert rows[0]["estimate"] == gini([1, 2, 3, 10])
    assert "are not read: 'README.md', '_old'." in notes
    write(folder, "_kind=a/_temporary/0/part-1.parquet", income=[999])
    status, notes = read(folder)
    assert (status, "still writing it" in notes) == (2, True)


def cut_short(path):
    path.write_bytes(path.read_bytes()[:-20])


def with_damaged_pages(path):
    data = path.read_bytes()
    path.write_bytes(data[:4] + b"\xff" * 30 + data[34:])


FAULTS = {
    "damaged or incomplete": [
        cut_short,
        with_damaged_pages,
        lambda path: path.write_bytes(b""),
        lambda path: path.write_text("income\n5\n"),
    ],
    "joined end to end": [lambda path: path.write_bytes(2 * path.read_bytes())],
    "lacks 'income' and also has 'wage'": [
        lambda path: pq.write_table(pa.table({"wage": [1]}), path)
    ],
    "also has 'age'": [
        lambda path: pq.write_table(pa.table({"income": [1], "age": [2]}), path)
    ],
    "another type": [lambda path: pq.write_table(pa.table({"income": ["1"]}), path)],
}


@pytest.mark.parametrize(
    ("complaint", "spoil"), [(text, f) for text, own in FAULTS.items() for f in own]
)
def test_a_bad_file_is_named_and_never_skipped(read, folder, complaint, spoil):
    paths = [
        write(folder, f"year={k}/part.parquet", income=[1, 2, 3]) for k in range(3)
    ]
    spoil(paths[1])
    status, notes = read(folder, "--where", "year=0")
    assert status == 2
    assert "In 'year=1/part.parquet'" in notes
    assert complaint in notes


def test_a_bad_value_names_its_file_and_its_row(read, folder):
    write(folder, "a.parquet", income=[1, 2, 3])
    write(folder, "b.parquet", income=pa.array([], pa.int64()))
    write(folder, "c.parquet", income=[4, -5, 6])
    status, notes = read(folder)
    assert status == 2
    assert "Column 'income', row 2 of 'c.parquet': '-5' is negative." in notes
    rows, _ = read(folder, "--rows", "2:4")
    assert rows[0]["estimate"] == gini([2, 3, 4])


def test_folders_that_are_refused(read, folder):
    folder.mkdir()
    assert "holds no Parquet files" in read(folder)[1]
    write(folder, "year=1/a.parquet", income=[1, 2, 3])
    assert "among the files of the input" in read(folder, "--output", folder / "x")[1]
    assert "do not apply to a folder" in read(folder, "--sheet", "a")[1]
    stray = write(folder, "b.parquet", income=[1, 2, 3])
    assert "also has 'year'" in read(folder)[1]
    stray.unlink()
    (folder / "year=2").symlink_to(folder / "year=1")
    assert "would count twice" in read(folder)[1]
    (folder / "_delta_log").mkdir()
    assert "Delta Lake" in read(folder)[1]
