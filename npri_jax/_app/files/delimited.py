"""CSV, TSV and bare lists of numbers."""

import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

import pandas as pd

from npri_jax._app.files import eurostat
from npri_jax._app.files.cells import TEXT, is_number, refuse_cells
from npri_jax._app.files.delimiters import (
    NO_DELIMITER,
    cell_counts,
    find_delimiter,
    has_row_names,
    records,
)
from npri_jax._app.files.encoding import utf8_blocks
from npri_jax._app.files.header import find_header
from npri_jax._app.files.headings import Grid
from npri_jax._app.files.layouts import printed_table, without_footer
from npri_jax._app.files.source import BlockReader, Note, check_size
from npri_jax._app.files.table import EMPTY, HEAD_ROWS, ReadOptions, Table
from npri_jax._base.errors import InputError

OPEN_QUOTE = "Cannot split the file into cells; is a quotation mark left open?"
_ROWS_AT_ONCE = 2**20
_NAMED_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "none": NO_DELIMITER}
_ROW_NAMES = (
    "Each row has one cell more than the header, so the first is read as its name, as "
    "R writes them."
)


def _one_a_line(text: str) -> bytes | None:
    """A list of numbers along one line, such as [1, 2, 3], rewritten down a column."""
    unbracketed = text.strip().strip("[]").strip()
    cells = [cell.rstrip(",") for cell in re.split(r"[\s;]+", unbracketed)]
    if len(cells) == 1:
        # With no spaces between the numbers, the commas must be what separates them.
        cells = cells[0].split(",")
    check_size(rows=len(cells))
    if len(cells) < 2 or not is_number(cells[0]):
        return None
    return "".join(f'"{cell}"\n' for cell in cells if cell).encode()


def _head(data: bytes) -> list[str]:
    """The first lines. There are more than the rows wanted, as a row can span
    several."""
    return [line.decode() for line in itertools.islice(io.BytesIO(data), 2 * HEAD_ROWS)]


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

    def check_the_end(self, end: bytes, last_row: int, options: ReadOptions) -> None:
        """Refuse a last line that has no line feed, and lacks cells that the one before
        it has. `end` is the body, or its last two lines."""
        if end.endswith(b"\n") or not options.keeps(pd.Index([last_row])).any():
            return
        lines = [line.decode() for line in end.rsplit(b"\n", 2)[-2:]]
        # An odd quotation mark belongs to a cell that spans lines.
        if not lines[-1].strip() or any(line.count('"') % 2 for line in lines):
            return
        widths = cell_counts(lines, self.delimiter)
        if widths[-1] < len(self.names) <= widths[0]:
            raise InputError(
                f"The file is cut short: its last line has {widths[-1]} of the "
                f"{len(self.names)} cells, and no end. Fetch it again; or, if no row "
                f"is lost, give --rows :{last_row - 1}."
            )

    def frames(
        self, body: Iterable[bytes], positions: list[int], rows: int
    ) -> Iterator[pd.DataFrame]:
        """These columns as text, so many rows at a time.

        The text gets a header of numbers with one spare column, which shows up any row
        that has too many cells.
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
            self.check_the_end(self.body, self.first_row + len(frame) - 1, options)
            return self.without_spare(frame, options)[positions]

        delimiter = " " if self.was_printed else self.delimiter
        table = Table(self.names, self.head, load, self.aliases, delimiter=delimiter)
        return eurostat.with_keys(table, note) if self.is_eurostat else table


def _check_delimiter(delimiter: str | None) -> None:
    if delimiter is not None and (len(delimiter.encode()) != 1 or delimiter in '"\n'):
        raise InputError(
            f"--delimiter must be one character, tab, space or none; got {delimiter!r}."
        )


def find_layout(data: bytes, options: ReadOptions, note: Note) -> TextLayout:
    """The layout of a text in UTF-8 with line feeds. A long start of it will do."""
    if not data or data.isspace():
        raise InputError(EMPTY)
    is_one_line = data.find(b"\n", 0, len(data.rstrip())) < 0
    if is_one_line:
        data = _one_a_line(data.decode()) or data
    delimiter = _NAMED_DELIMITERS.get(options.delimiter or "", options.delimiter)
    with_header_first = dataclasses.replace(options, header_row=1)

    # A table that R or pandas printed is first rewritten as CSV.
    may_be_printed = delimiter in (None, " ") and options.header_row in (None, 1)
    printed = printed_table(data) if may_be_printed else None
    if printed is not None:
        note(_ROW_NAMES)
        data = printed
        delimiter = ","
        options = with_header_first

    # Excel's hint, such as sep=; is blanked, so that the rows keep their numbers.
    lines = _head(data)
    if declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0], re.IGNORECASE):
        data = b"\n" + data[len(lines[0].encode()) :]
        lines = _head(data)
        delimiter = delimiter or declared[1]
    _check_delimiter(delimiter)

    is_eurostat = bool(eurostat.HEADER.match(lines[0])) and delimiter in (None, "\t")
    if is_eurostat:
        delimiter = "\t"
        options = with_header_first
    delimiter = delimiter or find_delimiter(lines, options)

    rows, lines_before = records(lines, delimiter)
    if options.header_row in (None, 1) and has_row_names(rows, lines, delimiter):
        note(_ROW_NAMES)
        rows[0] = ["", *rows[0]]
        options = with_header_first

    header = find_header(rows, options, note)
    header_text = "".join(lines[: lines_before[header.end]])
    return TextLayout(
        header.names,
        header.aliases,
        head=rows[header.end :],
        body=data[len(header_text.encode()) :],
        first_row=header.end + 1,
        delimiter=delimiter,
        was_printed=printed is not None,
        is_eurostat=is_eurostat,
    )


def read_delimited(data: bytes, options: ReadOptions, note: Note) -> Table:
    text = b"".join(utf8_blocks(data, [], options.encoding, note))
    check_size(rows=text.count(b"\n") - 1)
    return find_layout(without_footer(text, note), options, note).table(options, note)
