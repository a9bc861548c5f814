"""Text that is laid out for people: a table as R or pandas prints it, and notes under a
rule."""

import csv
import io
import itertools
import re

from npri_jax._app.files.source import Note

_RULE = re.compile(rb'\n"?_{5,}"?[;,\t]*\n')
_MOST_NOTES = 2**16
"""Bytes. More text than this under a rule is no footer."""
_NUMBER_CELL = re.compile(rb'(^|[;,\t|])"?[0-9][0-9.,]*"?([;,\t|]|$)', re.MULTILINE)
_MOST_PRINTED = 2**24
"""Bytes. Nobody prints a longer table."""


def without_footer(data: bytes, note: Note) -> bytes:
    """The text without the notes under a rule, as Germany's GENESIS databases write
    them."""
    rule = _RULE.search(data, max(0, len(data) - _MOST_NOTES))
    if rule is None or _NUMBER_CELL.search(data, rule.end()):
        return data
    table = data[: rule.start() + 1]
    rule_line = table.count(b"\n") + 1
    note(f"The notes under the rule in line {rule_line} are skipped.")
    return table


def _column_cuts(header: str, rows: list[str]) -> list[int] | None:
    """Where to cut every line, if the cells are aligned to the right under their
    names."""

    def is_gap(place: int) -> bool:
        if place == len(header):
            return True
        return all(line[place] == " " for line in (header, *rows))

    def ends_a_column(place: int) -> bool:
        """A word that does not is the first of a name that holds a space."""
        return is_gap(place) and all(row[place - 1] != " " for row in rows)

    words = list(re.finditer(r"\S+", header))
    ends = [word.end() for word in words if ends_a_column(word.end())]
    # The row names end at the last gap before the first name.
    gaps = [place for place in range(words[0].start()) if is_gap(place)]
    if not gaps or ends[-1:] != [len(header)]:
        return None
    return [0, gaps[-1], *ends]


def printed_table(data: bytes) -> bytes | None:
    """A table that R or pandas printed, as CSV. It is None for other text.

    Each row starts with its name, above which the header has only spaces. The columns
    are cut by position, since names and cells may hold spaces too.
    """
    if not data.startswith(b" ") or b"\t" in data or len(data) > _MOST_PRINTED:
        return None
    header, *rows = (
        line.rstrip() for line in data.decode().splitlines() if line.strip()
    )
    if len(rows) < 2 or any(len(row) != len(header) or row[0] == " " for row in rows):
        return None
    cuts = _column_cuts(header, rows)
    if cuts is None:
        return None

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for line in (header, *rows):
        writer.writerow(
            line[start:stop].strip() for start, stop in itertools.pairwise(cuts)
        )
    return text.getvalue().encode()
