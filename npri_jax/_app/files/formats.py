"""Opening a file of any supported kind. The kind is told from the content, not the
name."""

import dataclasses
import os
import re
from collections.abc import Callable
from pathlib import Path

from npri_jax._app.files import frames, labelled, parquet, r_data, workbooks
from npri_jax._app.files.archives import unzipped
from npri_jax._app.files.delimited import read_delimited
from npri_jax._app.files.folders import open_folder
from npri_jax._app.files.source import (
    FORMATS,
    Note,
    decompressed,
    joined_error,
    read_bytes,
)
from npri_jax._app.files.table import ReadOptions, Table
from npri_jax._base.errors import InputError

Reader = Callable[[bytes, ReadOptions, Note], Table]
# Each key is a pattern for the first bytes of a file.
_WITH_SHEETS: dict[bytes, Reader] = {
    rb"PK\x03\x04": workbooks.read_zipped,
    rb"\xd0\xcf\x11\xe0": workbooks.read_xls,
    rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0": r_data.read_r,
    rb"A\r?\n[23]\s+[0-9]{6}\s+(131840|197888)\s": r_data.read_r,
}
_READERS: dict[bytes, Reader] = _WITH_SHEETS | {
    parquet.MARK: parquet.read_parquet,
    rb"\x93NUMPY": frames.read_npy,
    rb"<stata_dta>|[f-s][\x01\x02]\x01": labelled.reader("a Stata file", "read_dta"),
    rb"\$FL[23]": labelled.reader("an SPSS file", "read_sav"),
    rb"(?s).{40}ASCII SPSS PORT FILE": labelled.reader(
        "a portable SPSS file", "read_por"
    ),
    rb"\0{12}\xc2\xea\x81\x60": labelled.reader("a SAS file", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": labelled.reader("a SAS transport file", "read_xport"),
}
_OPENINGS = {
    rb"(<stata_dta><header>)": "Stata files",
    # Older ones, to the date.
    rb"(?s)([f-s][\x01\x02]\x01\0..).{85}[ 0-9][0-9] [A-Z][a-z]{2} [0-9]{4} ": (
        "Stata files"
    ),
    rb"(\$FL[23]@\(#\) )": "SPSS files",
    rb"(\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf)": "SAS files",
    rb"(HEADER RECORD\*{7}LIB)": "SAS transport files",
    rb"(\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0{16})": "xls workbooks",
}
"""How a file of each kind begins. Its reader would stop at the end of the first of
several. A second file would repeat the bytes in brackets."""
_MOST_LAYERS = 3
"""The layers of packing. A zip may hold an rds, which is itself compressed."""
_SIGNATURE_LENGTH = 512
"""So many bytes show the kind of a file."""
_NOT_READ = {
    rb"%PDF-": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb"(?s).{8}DUCK": "a DuckDB database",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database",
    rb"ARROW1|FEA1|\xff{4}": "an Arrow or Feather file",
    rb"\x89HDF|MATLAB [57]|CDF[\x01\x02\x05]": "an HDF5, MATLAB or NetCDF file",
    rb"ORC[\0-\x1f]|Obj\x01": "an ORC or Avro file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\0{12}\xc2\xea\x81\x63|\*\*COMPRESSED\*\*": "a SAS catalogue or CPORT file",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|(?s:.{257})ustar[\0 ]": (
        "a 7z, RAR, Zstandard or tar archive"
    ),
    rb"\{\\rtf": "an RTF document",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)[\s>]": (
        "an HTML or XML document"
    ),
    rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:': "JSON with named fields",
}


def _starts_with(pattern: bytes, data: bytes, start: int = 0) -> re.Match[bytes] | None:
    return re.match(pattern, data[start : start + _SIGNATURE_LENGTH])


def _refuse_joined(data: bytes) -> None:
    """Refuse several files that were joined end to end, as by `cat`."""
    for opening, kind in _OPENINGS.items():
        first = _starts_with(opening, data)
        if first is None:
            continue
        # A search for plain bytes is quick, and the whole pattern then checks each.
        candidates = re.compile(re.escape(first[1])).finditer(data, first.end())
        if any(_starts_with(opening, data, again.start()) for again in candidates):
            raise joined_error(kind)


def may_be_delimited(start: bytes) -> bool:
    """Whether a file that begins so is of no other known kind."""
    return not any(_starts_with(mark, start) for mark in (*_READERS, *_NOT_READ))


def _reader_for(data: bytes) -> Reader:
    for mark, reader in _READERS.items():
        if _starts_with(mark, data):
            return reader
    for mark, kind in _NOT_READ.items():
        if _starts_with(mark, data):
            raise InputError(
                f"This is {kind}, which is not read. Save the table as one of: "
                f"{FORMATS}."
            )
    return read_delimited


def is_folder(path: str, options: ReadOptions) -> bool:
    if path == "-" or not os.path.isdir(path):
        return False
    if options.names_a_part:
        raise InputError("--sheet and --member do not apply to a folder.")
    return True


def open_bytes(data: bytes, options: ReadOptions, note: Note, layers: int = 0) -> Table:
    """The table in a file's bytes. `layers` counts the packing that has come off so
    far."""
    if layers > _MOST_LAYERS:
        raise InputError(
            "The file is compressed more than three times over. Unpack it first."
        )
    if (inner := decompressed(data)) is not None:
        return open_bytes(inner, options, note, layers + 1)
    of_member = dataclasses.replace(options, member=None)

    def open_quietly(member: bytes) -> Table:
        return open_bytes(member, of_member, lambda message: None, layers + 1)

    if (inner := unzipped(data, options, note, open_quietly)) is not None:
        return open_bytes(inner, of_member, note, layers + 1)
    if options.member is not None:
        raise InputError("--member applies to zip archives only.")
    _refuse_joined(data)
    reader = _reader_for(data)
    if options.sheet is not None and reader not in _WITH_SHEETS.values():
        raise InputError("--sheet applies to workbooks and R's files only.")
    return reader(data, options, note)


def open_table(path: str, options: ReadOptions, note: Note) -> Table:
    if is_folder(path, options):
        return open_folder(Path(path), note).table()
    return open_bytes(read_bytes(path), options, note)
