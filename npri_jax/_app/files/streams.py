"""Opening a file of any length, to be read a batch at a time."""

import contextlib
import dataclasses
import itertools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import pyarrow.parquet

from npri_jax._app.files import parquet
from npri_jax._app.files.delimited import OPEN_QUOTE, TextLayout, find_layout
from npri_jax._app.files.encoding import utf8_blocks
from npri_jax._app.files.folders import ParquetFiles, open_folder
from npri_jax._app.files.formats import is_folder, may_be_delimited, open_bytes
from npri_jax._app.files.source import (
    BlockReader,
    Note,
    blocks_of,
    read_bounded,
    reading,
    unpacked_blocks,
)
from npri_jax._app.files.table import Batch, ReadOptions, Table, TableStream
from npri_jax._app.internals import thresholds
from npri_jax._base.errors import InputError, naming

_HEAD_BLOCKS = 17
"""The layout of a text is found from so many MiB. That is past the longest table that
is taken for a printed one, which only a whole text can be."""
_LONGEST_BATCH = 2**28
"""Bytes. After a stray quotation mark, all the rest of a file would be one cell."""


class _Body:
    """The text below a header, watched as it is read."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self.end = b""
        """The last whole line, and what has come since."""
        self.batch_size = 0
        """The bytes since a batch was last complete."""

    def __iter__(self) -> Iterator[bytes]:
        for block in self._blocks:
            self.batch_size += len(block)
            if self.batch_size > _LONGEST_BATCH:
                raise InputError(OPEN_QUOTE)
            self.end = b"\n".join((self.end + block).rsplit(b"\n", 2)[-2:])
            yield block


def _text_stream(
    layout: TextLayout,
    rest: Iterator[bytes],
    bytes_read: Callable[[], int],
    size: int | None,
    options: ReadOptions,
    note: Note,
) -> TableStream:
    lines = max(layout.body.count(b"\n"), 1)
    rows = thresholds.lines_in_a_batch(len(layout.body) / lines)

    def batches(chosen: list[int]) -> Iterator[Batch]:
        body = _Body(itertools.chain([layout.body], rest))
        last_row = layout.first_row - 1
        for frame in layout.frames(body, chosen, rows):
            body.batch_size = 0
            last_row += len(frame)
            yield Batch(layout.without_spare(frame, options)[chosen], bytes_read())
        layout.check_the_end(body.end, last_row, options)
        if not body.end.endswith(b"\n"):
            note("The last line has no end. If the file was cut there, rows are lost.")

    return TableStream(layout.table(options, note), batches, size)


def _of_file(
    file: IO[bytes], size: int | None, options: ReadOptions, note: Note
) -> Table | TableStream:
    packed = BlockReader(blocks_of(file))
    blocks = unpacked_blocks(blocks_of(packed))
    head = b"".join(itertools.islice(blocks, _HEAD_BLOCKS))
    # It is empty if the head is the whole file.
    further = next(blocks, b"")
    rest = itertools.chain([further], blocks)

    lines = max(head.count(b"\n"), head.count(b"\r"))
    is_short = not further and lines <= thresholds.ROWS_NOT_STREAMED
    if is_short or not lines or options.names_a_part or not may_be_delimited(head):
        data = read_bounded(BlockReader(itertools.chain([head], rest)))
        return open_bytes(data, options, note)

    texts = utf8_blocks(head, rest, options.encoding, note)
    layout = find_layout(next(texts), options, note)
    if layout.is_eurostat:
        # Its keys become columns only when they are all at hand.
        body = read_bounded(BlockReader(itertools.chain([layout.body], texts)))
        return dataclasses.replace(layout, body=body).table(options, note)
    return _text_stream(layout, texts, lambda: packed.bytes_read, size, options, note)


def _is_one_parquet_file(path: Path) -> bool:
    """A pipe cannot be read from its end, as Parquet needs."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if file.read(len(parquet.MARK)) != parquet.MARK:
            return False
    with naming(repr(path.name)), reading("Parquet"):
        return not parquet.is_joined(path, pyarrow.parquet.read_metadata(path))


@contextlib.contextmanager
def open_stream(
    path: str, options: ReadOptions, note: Note
) -> Iterator[Table | TableStream]:
    """`-` is standard input. A short file gives a whole table, as does a format that
    cannot be streamed."""
    if path == "-":
        yield _of_file(sys.stdin.buffer, None, options, note)
    elif is_folder(path, options):
        yield open_folder(Path(path), note).stream()
    elif not options.names_a_part and _is_one_parquet_file(Path(path)):
        yield ParquetFiles([Path(path)], Path(path).parent).stream()
    else:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size or None  # a pipe has none
            yield _of_file(file, size, options, note)
