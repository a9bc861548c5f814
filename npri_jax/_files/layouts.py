"""Text that is laid out for people: a table as R or pandas prints it, and notes under a
rule."""

import csv
import io
import itertools
import re

from npri_jax._files.source import Note

_RULE = re.compile(rb'\n"?_{5,}"?[;,\t]*\n')
_MOST_NOTES = 2**16
"""Bytes. More text than this under a rule is no footer."""
_NUMBER_CELL = re.compile(rb'(^|[;,\t|])"?[0-9][0-9.,]*"?([;,\t|]|$)', re.MULTILINE)
_MOST_PRINTED = 2**24
"""Bytes. Nobody prints a longer table."""


def without_footer(data: bytes, note: Note) -> bytes:
    """Germany's GENESIS databases end a table with a rule, and write free text below
    it."""
    rule = _RULE.search(data, max(0, len(data) - _MOST_NOTES))
    if rule is None or _NUMBER_CELL.search(data, rule.end()):
        return data
    table = data[: rule.start() + 1]
    rule_line = table.count(b"\n") + 1
    note(f"The notes under the rule in line {rule_line} are skipped.")
    return table


def printed_table(data: bytes) -> bytes | None:
    """As CSV, a table whose columns end under their names, after row names that have
    none. None for other text.

    The columns are cut by position, since names and cells may hold spaces.
    """
    if not data.startswith(b" ") or b"\t" in data or len(data) > _MOST_PRINTED:
        return None
    header, *rows = (
        line.rstrip() for line in data.decode().splitlines() if line.strip()
    )
    if len(rows) < 2 or any(len(row) != len(header) or row[0] == " " for row in rows):
        return None

    def is_gap(place: int) -> bool:
        return place == len(header) or all(
            line[place] == " " for line in (header, *rows)
        )

    words = list(re.finditer(r"\S+", header))
    ends = [
        word.end()
        for word in words
        if is_gap(word.end()) and all(row[word.end() - 1] != " " for row in rows)
    ]
    gaps = [place for place in range(words[0].start()) if is_gap(place)]
    if not gaps or ends[-1:] != [len(header)]:
        return None
    cuts = [0, gaps[-1], *ends]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(
        [line[start:stop].strip() for start, stop in itertools.pairwise(cuts)]
        for line in (header, *rows)
    )
    return text.getvalue().encode()
