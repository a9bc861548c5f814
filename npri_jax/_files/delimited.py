"""CSV, TSV and bare lists of numbers."""

import collections
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from npri_jax._errors import InputError
from npri_jax._files import eurostat
from npri_jax._files.cells import TEXT, is_missing, is_number, refuse_cells
from npri_jax._files.encoding import as_utf8
from npri_jax._files.header import find_header
from npri_jax._files.headings import Grid
from npri_jax._files.layouts import printed_table, without_footer
from npri_jax._files.source import BlockReader, Note, check_size
from npri_jax._files.table import EMPTY, HEAD_ROWS, ReadOptions, Table

OPEN_QUOTE = "Cannot split the file into cells; is a quotation mark left open?"
_ROWS_AT_ONCE = 2**20
_NONE = "\x1f"
"""Stands for no delimiter: one cell a line."""
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "none": _NONE}
_ROW_NAMES = (
    "Each row has one cell more than the header, so the first is read as its name, as "
    "R writes them."
)


def _records(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first records, and the number of lines before each and after the last."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = []
    ends = [0]
    try:
        for row in itertools.islice(reader, HEAD_ROWS):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"Cannot read line {reader.line_num} as a table row: {error}."
        ) from None
    return rows, ends


def _is_one_column(lines: list[str], options: ReadOptions) -> bool:
    """Whether whole lines are numbers, so that their commas and spaces are no
    delimiters."""
    lines = [line.strip() for line in lines if line.strip()]
    if lines[0] == ",0":  # the header of a pandas Series
        return False
    readable = [
        is_number(line.strip('"')) or is_missing(line.strip('"')) for line in lines
    ]
    start = readable.index(True) if any(readable) else len(lines)
    body = lines[start:]
    if len(body) < len(lines) / 4 or sum(readable[start:]) < 0.75 * len(body):
        return False
    widths = {len(row) for row in _records(body, ",")[0]}
    if widths == {1} or options.decimal == ",":
        return True
    if start:
        return len(_records([lines[start - 1]], ",")[0][0]) == 1  # as the header has
    if options.header_row or (
        len(options.column or "") > 1 and options.column in body[0].split(",")
    ):
        return False
    if options.decimal is not None or len(widths) > 1:
        return True
    raise InputError(
        f"Line 1, {body[0]!r}, is ambiguous: its comma may be a decimal mark "
        "(--decimal ,), set off thousands (--decimal .) or separate columns "
        "(--delimiter ,)."
    )


def _refuse_fixed_width(lines: list[str]) -> None:
    records = [line.strip() for line in lines if line.strip()]
    if len(records) > 2 and all(
        re.fullmatch(f"[0-9]{{{max(len(records[0]), 14)}}}", line) for line in records
    ):
        raise InputError(
            f"Every line is {len(records[0])} digits, so this seems to be a file of "
            "fixed-width records, whose columns only its codebook knows. Convert it "
            "to CSV; or, if each line is one number, give --delimiter none."
        )


def _find_delimiter(lines: list[str], options: ReadOptions) -> str:
    _refuse_fixed_width(lines)
    if _is_one_column(lines, options):
        return _NONE

    def agreement(delimiter: str) -> int:
        """How many rows have the commonest number of cells."""
        widths = collections.Counter(
            len(row) for row in _records(lines, delimiter)[0] if row
        )
        split = [count for width, count in widths.items() if width > 1]
        return max(split) if 2 * sum(split) >= widths.total() else 0

    best = max("\t;|,", key=agreement)
    return best if agreement(best) else " " if agreement(" ") else _NONE


def _one_a_line(text: str) -> bytes | None:
    """A list of numbers written along one line, rewritten down a column."""
    cells = [
        cell.rstrip(",")
        for cell in re.split(r"[\s;]+", text.strip().strip("[]").strip())
    ]
    cells = cells[0].split(",") if len(cells) == 1 else cells
    check_size(rows=len(cells))
    if len(cells) < 2 or not is_number(cells[0]):
        return None
    return "".join(f'"{cell}"\n' for cell in cells if cell).encode()


def _head(data: bytes) -> list[str]:
    return [line.decode() for line in itertools.islice(io.BytesIO(data), 2 * HEAD_ROWS)]


def _has_row_names(rows: Grid, lines: list[str], delimiter: str) -> bool:
    """R writes no name above them. Numbers that the delimiter splits, as in 21,000,
    also give rows a cell more."""
    body = [row for row in rows[1:] if row]
    if (
        len(body) < 2
        or {len(row) for row in body} != {len(rows[0]) + 1}
        or not any(row[-1] for row in body)
    ):
        return False
    are_quoted = lines[0][:1] == lines[1][:1] == '"'
    are_counted = all(row[0].isdecimal() for row in body)
    fragment = {",": "[0-9]{1,3}(\\.[0-9]*)?", " ": "[0-9]{3}([.,][0-9]*)?"}.get(
        delimiter
    )
    may_be_split = fragment and all(re.fullmatch(fragment, row[-1]) for row in body)
    is_marked = (are_quoted and are_counted) or (
        not may_be_split and (are_quoted or (are_counted and len(rows[0]) > 1))
    )
    return (
        is_marked
        and len({row[0] for row in body}) == len(body)
        and not any(map(is_number, rows[0]))
    )


@dataclasses.dataclass(frozen=True)
class TextLayout:
    """How a text falls into a header, rows and cells."""

    names: list[str]
    aliases: Mapping[int, list[str]]
    head: Grid
    body: bytes
    """The text below the header."""
    first_row: int
    """The number of the body's first row."""
    delimiter: str
    was_printed: bool
    """Whether the body was made from columns that were aligned by spaces."""
    is_eurostat: bool

    def cells_in(self, line: str) -> int:
        return len(_records([line], self.delimiter)[0][0])

    def frames(
        self, body: Iterable[bytes], positions: list[int], rows: int
    ) -> Iterator[pd.DataFrame]:
        """These columns as text, so many rows at a time.

        One column more than the header has shows up rows with too many cells.
        """
        spare = len(self.names)
        header = self.delimiter.join(map(str, range(spare + 1))).encode() + b"\n"
        text = io.BufferedReader(BlockReader(itertools.chain([header], body)))
        try:
            with pd.read_csv(
                text,
                sep=self.delimiter,
                usecols=[*positions, spare],
                index_col=False,
                dtype=TEXT,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=rows,
            ) as pieces:
                for piece in pieces:
                    frame = piece.rename(columns=int).fillna("")
                    frame.index += self.first_row
                    yield frame
        except pd.errors.ParserError as error:
            raise InputError(f"{OPEN_QUOTE} ({error})") from None

    def without_spare(self, frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
        """One of the `frames`, once its last column is seen to be empty."""
        spare = len(self.names)
        overflows = (frame[spare].str.strip() != "") & options.keeps(frame.index)
        complaint = (
            "lies past the last column of the header; quote numbers and names that "
            "hold the delimiter"
        )
        last_name = self.names[-1] or f"@{spare}"
        refuse_cells(f"after {last_name}", frame[spare], overflows, complaint)
        return frame.drop(columns=spare)

    def table(self, options: ReadOptions, note: Note) -> Table:
        def load(positions: list[int]) -> pd.DataFrame:
            frame = pd.concat(self.frames([self.body], positions, _ROWS_AT_ONCE))
            return self.without_spare(frame, options)[positions]

        delimiter = " " if self.was_printed else self.delimiter
        table = Table(self.names, self.head, load, self.aliases, delimiter=delimiter)
        return eurostat.with_keys(table, note) if self.is_eurostat else table


def find_layout(data: bytes, options: ReadOptions, note: Note) -> TextLayout:
    """From UTF-8 with line feeds: the whole text, or a long start of it."""
    if not data or data.isspace():
        raise InputError(EMPTY)
    if data.find(b"\n", 0, len(data.rstrip())) < 0:
        data = _one_a_line(data.decode()) or data
    delimiter = _NAMED.get(options.delimiter or "", options.delimiter)
    may_be_printed = delimiter in (None, " ") and options.header_row in (None, 1)
    printed = printed_table(data) if may_be_printed else None
    if printed is not None:
        note(_ROW_NAMES)
        data = printed
        delimiter = ","
        options = dataclasses.replace(options, header_row=1)
    lines = _head(data)
    # Excel's own hint.
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE):
        data = b"\n" + data[len(lines[0].encode()) :]
        lines = _head(data)
        delimiter = delimiter or declared[1]
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\n'):
        raise InputError(
            f"--delimiter must be one character, tab, space or none; got {delimiter!r}."
        )
    if is_eurostat := bool(eurostat.HEADER.match(lines[0])) and delimiter in (
        None,
        "\t",
    ):
        delimiter = "\t"
        options = dataclasses.replace(options, header_row=1)
    delimiter = delimiter or _find_delimiter(lines, options)
    rows, ends = _records(lines, delimiter)
    if options.header_row in (None, 1) and _has_row_names(rows, lines, delimiter):
        note(_ROW_NAMES)
        rows[0] = ["", *rows[0]]
        options = dataclasses.replace(options, header_row=1)
    names, aliases, end = find_header(rows, options, note)
    offset = len("".join(lines[: ends[end]]).encode())
    return TextLayout(
        names,
        aliases,
        head=rows[end:],
        body=data[offset:],
        first_row=end + 1,
        delimiter=delimiter,
        was_printed=printed is not None,
        is_eurostat=is_eurostat,
    )


def whole_text(data: bytes, options: ReadOptions, note: Note) -> bytes:
    """A whole file, as `find_layout` takes it."""
    return without_footer(as_utf8(data, options.encoding, note), note)


def read_delimited(data: bytes, options: ReadOptions, note: Note) -> Table:
    layout = find_layout(whole_text(data, options, note), options, note)
    return layout.table(options, note)
