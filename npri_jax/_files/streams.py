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

from npri_jax._backends.numpy import thresholds
from npri_jax._errors import InputError, naming
from npri_jax._files import parquet
from npri_jax._files.delimited import OPEN_QUOTE, TextLayout, find_layout, whole_text
from npri_jax._files.encoding import utf8_blocks
from npri_jax._files.folders import ParquetFiles, open_folder
from npri_jax._files.formats import is_folder, may_be_delimited, open_bytes
from npri_jax._files.source import (
    BlockReader,
    Note,
    blocks_of,
    read_bounded,
    reading,
    unpacked_blocks,
)
from npri_jax._files.table import Batch, ReadOptions, Table, TableStream

_HEAD_BLOCKS = 17
"""The layout of a text is found from so many MiB. That is past the longest table that
is taken for a printed one, which only a whole text can be."""
_LONGEST_BATCH = 2**28
"""Bytes. After a stray quotation mark, all the rest of a file would be one cell."""


def in_one_batch(table: Table) -> TableStream:
    return TableStream(table, lambda chosen: iter([Batch(table.load(chosen), 1)]), 1)


class _Body:
    """The text below a header, watched as it is read."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = blocks
        self.last_line = b""
        """What has come since the last line feed."""
        self.batch_size = 0
        """The bytes since a batch was last complete."""

    def __iter__(self) -> Iterator[bytes]:
        for block in self._blocks:
            self.batch_size += len(block)
            if self.batch_size > _LONGEST_BATCH:
                raise InputError(OPEN_QUOTE)
            _, line_feed, rest = block.rpartition(b"\n")
            self.last_line = rest if line_feed else self.last_line + rest
            yield block


def _check_the_end(layout: TextLayout, last_line: str, note: Note) -> None:
    """Text has no footer, so only a last line with no end shows that it was cut."""
    # An odd quotation mark closes a cell that began on an earlier line.
    if not last_line.strip() or last_line.count('"') % 2:
        return
    cells = layout.cells_in(last_line)
    if cells < len(layout.names):
        raise InputError(
            f"The file is cut short: its last line has {cells} of the "
            f"{len(layout.names)} cells, and no end."
        )
    note("The last line has no end. If the file was cut short there, rows are missing.")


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
        is_last_row_wanted = False
        for frame in layout.frames(body, chosen, rows):
            body.batch_size = 0
            is_last_row_wanted = bool(options.keeps(frame.index[-1:]).any())
            yield Batch(layout.without_spare(frame, options)[chosen], bytes_read())
        if is_last_row_wanted:
            _check_the_end(layout, body.last_line.decode(), note)

    return TableStream(layout.table(options, note), batches, size)


def _of_file(
    file: IO[bytes], size: int | None, options: ReadOptions, note: Note
) -> TableStream:
    packed = BlockReader(blocks_of(file))
    blocks = unpacked_blocks(blocks_of(packed))
    head = b"".join(itertools.islice(blocks, _HEAD_BLOCKS))
    # It is empty if the head is the whole file.
    further = next(blocks, b"")
    rest = itertools.chain([further], blocks)

    has_lines = not further or b"\n" in head or b"\r" in head
    if options.names_a_part or not may_be_delimited(head) or not has_lines:
        note("--stream reads this kind of file whole, and then summarizes it.")
        data = read_bounded(BlockReader(itertools.chain([head], rest)))
        return in_one_batch(open_bytes(data, options, note))

    if further:
        texts = utf8_blocks(head, rest, options.encoding, note)
    else:
        texts = iter([whole_text(head, options, note)])
    layout = find_layout(next(texts), options, note)
    if layout.is_eurostat:
        # Its keys become columns only when they are all at hand.
        body = read_bounded(BlockReader(itertools.chain([layout.body], texts)))
        return in_one_batch(dataclasses.replace(layout, body=body).table(options, note))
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
def open_stream(path: str, options: ReadOptions, note: Note) -> Iterator[TableStream]:
    """`-` is standard input. A format that cannot be streamed is one batch."""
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
