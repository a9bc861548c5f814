"""A folder of Parquet files as one table.

A subfolder such as `year=2020`, as Hive, Spark and Arrow write them, gives a column to
the rows of its files. Every footer is read first, so that a damaged file or one with
other columns stops the work before it starts.
"""

import bisect
import contextlib
import itertools
import os
import re
import urllib.parse
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow
import pyarrow.parquet

from npri_jax._app.files.frames import from_arrow
from npri_jax._app.files.parquet import CHECKED, column_names, is_joined, unpacked_size
from npri_jax._app.files.source import Note, blaming_the_file, check_size, joined_error
from npri_jax._app.files.table import (
    HEAD_ROWS,
    Batch,
    Table,
    TableStream,
    listed,
    numbered,
    text_rows,
)
from npri_jax._app.internals import thresholds
from npri_jax._base.errors import InputError, naming

_LITTER = re.compile(
    r"_(SUCCESS|metadata|common_metadata|started_.*|committed_.*)|\..*\.crc"
    r"|\._.*|\.DS_Store|Thumbs\.db|desktop\.ini"
)
"""What writers and file managers leave beside the data."""
_NO_DATA = re.compile(r"[._][^=]*|(?i:readme|licen[cs]e)(\.txt)?|.*\.(md|pdf|html?)")
"""Documents; and hidden names, under which writers keep what is unfinished."""
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "*.metadata.json": "Iceberg"}
"""What marks a table whose log, and not its files, says which rows it has."""
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_WHOLE_NUMBER = re.compile("0|-?[1-9][0-9]{0,17}")
"""A whole number that fits in 64 bits. A code such as 007 stays text."""
_READ_AT_ONCE = 2**20
"""Bytes. Without it, Arrow reads a column's whole row group, however long that is."""


class _File(NamedTuple):
    path: Path
    title: str
    """Its path within the folder."""
    partitions: dict[str, str | None]
    rows: int

    @contextlib.contextmanager
    def opened(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        with _opened(self.path, self.title) as file:
            yield file


@contextlib.contextmanager
def _opened(path: Path, title: str) -> Iterator[pyarrow.parquet.ParquetFile]:
    options = {"buffer_size": _READ_AT_ONCE, "pre_buffer": False}
    with (
        naming(repr(title)),
        blaming_the_file("Parquet"),
        pyarrow.parquet.ParquetFile(path, **CHECKED, **options) as file,
    ):
        yield file


def _refuse_other_rows(folder: Path) -> None:
    """Refuse a folder whose files need not hold the rows of its table."""
    if (folder / "_temporary").exists():
        raise InputError(
            f"{folder.name!r} holds '_temporary', so a Spark or Hadoop job is still "
            "writing it, or failed. Run the job to its end; or, if the files are "
            "complete, delete '_temporary'."
        )
    for pattern, kind in _LOGS.items():
        if any(folder.glob(pattern)):
            raise InputError(
                f"This is a table of {kind}, whose files may hold rows that were since "
                "changed or deleted. Export it to plain Parquet first."
            )


def _data_paths(root: Path, note: Note) -> list[Path]:
    """The files that hold data, in the order of their names."""
    paths = []
    passed_over = []
    visited = set()

    def visit(folder: Path) -> None:
        if os.path.realpath(folder) in visited:
            raise InputError(
                f"{str(folder.relative_to(root))!r} leads to a folder that is read "
                "already, so its rows would count twice."
            )
        visited.add(os.path.realpath(folder))
        _refuse_other_rows(folder)
        for path in sorted(folder.iterdir()):
            if _LITTER.fullmatch(path.name):
                continue
            if _NO_DATA.fullmatch(path.name):
                passed_over.append(path.relative_to(root).as_posix())
            elif path.is_dir():
                visit(path)
            else:
                paths.append(path)

    visit(root)
    if passed_over:
        note(f"Hidden files and documents are not read: {listed(passed_over)}.")
    if not paths:
        raise InputError("The folder holds no Parquet files.")
    return paths


def _partitions(title: str) -> dict[str, str | None]:
    """The columns that a file's subfolders give, such as year=2020."""
    found: dict[str, str | None] = {}
    for folder in title.split("/")[:-1]:
        name, sign, value = map(urllib.parse.unquote, folder.partition("="))
        if name and sign:
            found[name] = None if value == _NO_VALUE else value
    return found


def _plain_schema(schema: pyarrow.Schema) -> pyarrow.Schema:
    """Whether a column has a dictionary, or may be null, is the writer's own affair."""
    names = column_names(schema)
    if len(set(names)) < len(names):
        raise InputError("Two columns have the same name.")

    def plain(kind: pyarrow.DataType) -> pyarrow.DataType:
        kind = kind.value_type if pyarrow.types.is_dictionary(kind) else kind
        return pyarrow.large_string() if kind == pyarrow.string_view() else kind

    return pyarrow.schema((name, plain(schema.field(name).type)) for name in names)


def _require_same_names(own: list[str], wanted: list[str], first: str) -> None:
    lacking = [name for name in wanted if name not in own]
    further = [name for name in own if name not in wanted]
    differences = []
    if lacking:
        differences.append(f"lacks {listed(lacking)}")
    if further:
        differences.append(f"also has {listed(further)}")
    if differences:
        raise InputError(
            f"The columns are not those of {first!r}: this file "
            f"{' and '.join(differences)}. Mend it, or move it out of the folder."
        )


def _unified(schema: pyarrow.Schema, own: pyarrow.Schema) -> pyarrow.Schema:
    """The types that serve both. Integers in one file may be floats, or nulls, in
    another."""
    try:
        return pyarrow.unify_schemas([schema, own], promote_options="permissive")
    except pyarrow.ArrowException as error:
        raise InputError(
            f"A column has another type than in the files before ({error})."
        ) from None


def _partition_field(name: str, files: list[_File]) -> pyarrow.Field:
    values = {file.partitions.get(name) for file in files}
    is_whole = all(own is None or _WHOLE_NUMBER.fullmatch(own) for own in values)
    return pyarrow.field(name, pyarrow.int64() if is_whole else pyarrow.string())


class ParquetFiles:
    """Some files as one table. Its rows are numbered from 1, through all of them in
    turn."""

    def __init__(self, paths: list[Path], root: Path) -> None:
        self._files: list[_File] = []
        schema = pyarrow.schema([])
        self._names: list[str] = []
        for path in paths:
            title = path.relative_to(root).as_posix()
            partitions = _partitions(title)
            with _opened(path, title) as file:
                if is_joined(path, file.metadata):
                    raise joined_error("Parquet files")
                own = _plain_schema(file.schema_arrow)
                # Some writers keep a partition's column in the files too.
                names = list(dict.fromkeys([*own.names, *partitions]))
                if self._files:
                    _require_same_names(names, self._names, self._files[0].title)
                else:
                    self._names = names
                schema = _unified(schema, own)
                rows = file.metadata.num_rows
            self._files.append(_File(path, title, partitions, rows))
        self._partitions = [name for name in self._names if name not in schema.names]
        for name in self._partitions:
            schema = schema.append(_partition_field(name, self._files))
        self._schema = schema
        self._ends = list(itertools.accumulate(file.rows for file in self._files))

    @property
    def rows(self) -> int:
        return self._ends[-1]

    def _place(self, row: int) -> str:
        """The words for a row in a message."""
        number = bisect.bisect_left(self._ends, row)
        file = self._files[number]
        own_row = row - (self._ends[number] - file.rows)
        if len(self._files) == 1:
            return f"row {row}"
        return f"row {own_row} of {file.title!r}"

    def _completed(
        self, stored: pyarrow.RecordBatch, file: _File, names: list[str]
    ) -> pyarrow.Table:
        """Some stored rows with their partitions, in the types that all the files
        share."""

        def column(name: str) -> pyarrow.Array:
            kind = self._schema.field(name).type
            if name in stored.schema.names:
                # An integer that becomes a float may round.
                return stored.column(name).cast(kind, safe=False)
            value = pyarrow.scalar(file.partitions[name], pyarrow.string()).cast(kind)
            return pyarrow.repeat(value, stored.num_rows)

        return pyarrow.table({name: column(name) for name in names})

    def _pieces(
        self, chosen: list[int], rows: int
    ) -> Generator[pyarrow.Table, None, None]:
        """These columns of every file, so many rows at a time."""
        names = [self._names[j] for j in chosen]
        for file in self._files:
            rows_read = 0
            with file.opened() as opened:
                stored = [name for name in names if name in opened.schema_arrow.names]
                for piece in opened.iter_batches(
                    rows, columns=stored, use_threads=False
                ):
                    rows_read += piece.num_rows
                    yield self._completed(piece, file, names)
                if rows_read != file.rows:
                    raise InputError(
                        f"Its footer promised {file.rows:,} rows, but {rows_read:,} "
                        "were read. It is damaged, or is being written."
                    )

    def _load(self, chosen: list[int]) -> pd.DataFrame:
        names = [self._names[j] for j in chosen]
        size = 0
        for file in self._files:
            with file.opened() as opened:
                size += unpacked_size(opened.metadata, names)
        check_size(size, self.rows)
        no_rows = self._schema.empty_table().select(names)
        pieces = self._pieces(chosen, thresholds.rows_in_a_batch(len(chosen)))
        return numbered(from_arrow(pyarrow.concat_tables([no_rows, *pieces])), chosen)

    def _batches(self, chosen: list[int]) -> Iterator[Batch]:
        rows_read = 0
        for piece in self._pieces(chosen, thresholds.rows_in_a_batch(len(chosen))):
            frame = numbered(from_arrow(piece), chosen, rows_read + 1)
            rows_read += len(frame)
            yield Batch(frame, rows_read)

    def table(self) -> Table:
        every_column = list(range(len(self._names)))
        with contextlib.closing(self._pieces(every_column, HEAD_ROWS)) as pieces:
            first = next(pieces, None)
        return Table(
            self._names,
            [] if first is None else text_rows(from_arrow(first)),
            self._load,
            partitions=list(map(self._names.index, self._partitions)),
            place=self._place,
        )

    def stream(self) -> Table | TableStream:
        if self.rows <= thresholds.ROWS_NOT_STREAMED:
            return self.table()
        return TableStream(self.table(), self._batches, self.rows)


def open_folder(root: Path, note: Note) -> ParquetFiles:
    paths = _data_paths(root, note)
    files = ParquetFiles(paths, root)
    if len(paths) > 1:
        note(f"Reading {len(paths):,} Parquet files as one table.")
    return files
