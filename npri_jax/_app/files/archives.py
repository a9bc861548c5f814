"""Finding the table in a zip archive, among codebooks and notes. They are told apart by
what they hold."""

import re
import zipfile
from collections.abc import Callable

from npri_jax._app.files.cells import fold
from npri_jax._app.files.source import Note, open_zip, read_bounded, reading
from npri_jax._app.files.table import ReadOptions, Table, listed, near, preferring
from npri_jax._base.errors import InputError

_OFFICE_PARTS = {"[Content_Types].xml", "mimetype", "Index/Document.iwa"}
"""An archive with one of these is a document, such as a workbook."""
_LITTER = re.compile(r"(^|/)(__MACOSX/|\.[^/]*$)|/$")
"""What macOS adds, hidden files, and the entries of folders."""
_DOCUMENT = re.compile(r"\.(pdf|md|html?|docx?)$", re.IGNORECASE)
_TEXT = re.compile(
    r"(^|/)[^./]*$|\.(txt|cbk|do|sps|sas|r|py|xml|json|png|jpe?g)$", re.IGNORECASE
)
"""Files that are as likely to be prose, code or pictures. Any other that cannot be read
may be a damaged table."""
_PAPER = re.compile(
    r"(^|/)(readme|licen[cs]e|codebook|metadata)[^/]*$|column-metadata|table-notes",
    re.IGNORECASE,
)
"""Tables that describe another. A name decides only where the content does not."""
_MOST_TRIED = 30
"""With more files than this, opening each to see what it holds would take too long."""
_ENCRYPTED_FLAG = 1

Opener = Callable[[bytes], Table]


def _content(archive: zipfile.ZipFile, name: str) -> bytes:
    if archive.getinfo(name).flag_bits & _ENCRYPTED_FLAG:
        raise InputError("This zip archive has a password. Unpack it first.")
    with reading("a zip archive"), archive.open(name) as member:
        return read_bounded(member)


def _may_be_meant(
    archive: zipfile.ZipFile, name: str, column: str | None, open_quietly: Opener
) -> bool:
    """Whether it is a table with the column that was asked for or, if none was, with
    one of numbers."""
    try:
        table = open_quietly(_content(archive, name))
    except InputError:
        return not _TEXT.search(name)
    if column is None:
        return bool(table.numeric)
    return any(j in table.numeric for j in table.matching(column))


def _named(names: list[str], wanted: str) -> str:
    """The member that `--member` names: exactly, or else in any case or any folder."""

    def is_loose_match(name: str) -> bool:
        file_name = name.rpartition("/")[2]
        return fold(wanted) in (fold(name), fold(file_name))

    exact = [name for name in names if name == wanted]
    found = exact or list(filter(is_loose_match, names))
    if len(found) != 1:
        raise InputError(
            f"--member {wanted!r} names no one file of the zip archive. "
            f"{near(wanted, names)}"
        )
    return found[0]


def _only_table(
    archive: zipfile.ZipFile, names: list[str], column: str | None, open_quietly: Opener
) -> str:
    """Narrow the members down to one, by three tests from the surest on."""
    names = preferring(names, lambda name: not _DOCUMENT.search(name))
    if 1 < len(names) <= _MOST_TRIED:
        names = preferring(
            names, lambda name: _may_be_meant(archive, name, column, open_quietly)
        )
    names = preferring(names, lambda name: not _PAPER.search(name))
    if not names:
        raise InputError("This zip archive holds nothing.")
    if len(names) > 1:
        raise InputError(
            f"One table of a zip archive is read, and this holds {listed(names)}. "
            "Choose with --member."
        )
    return names[0]


def unzipped(
    data: bytes, options: ReadOptions, note: Note, open_quietly: Opener
) -> bytes | None:
    """The archive's table. None if this is no archive, or is a document that is stored
    as one."""
    if data[:4] != b"PK\3\4":
        return None
    archive = open_zip(data)
    names = [name for name in archive.namelist() if not _LITTER.search(name)]
    if _OFFICE_PARTS & set(names):
        return None
    if options.member is None:
        name = _only_table(archive, names, options.column, open_quietly)
    else:
        name = _named(names, options.member)
    note(f"Reading {name!r} from the zip archive.")
    return _content(archive, name)
