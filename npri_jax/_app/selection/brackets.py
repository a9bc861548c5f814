"""Tables of income brackets, which hold counts or codes where values are wanted."""

import itertools
import re
import shlex

import pandas as pd

from npri_jax._app.files.labels import figures_in
from npri_jax._base.errors import InputError

_BRACKET = re.compile(
    r"[0-9] *(to|[-–]) *\D?[0-9]|^(under|less than|over|[<>]=?) *\D?[0-9]"
    r"|[0-9] *(\+|or more|and over)$",
    re.IGNORECASE,
)
_REACH = 5
"""The value that stands for an open bracket is within this factor of its edge."""


def _is_bracket(text: str) -> bool:
    """Dates, fiscal years and ids such as 12-034 have a hyphen between digits too."""
    if not _BRACKET.search(text) or re.match("(19|20)[0-9]{2}-[0-9]{2}", text):
        return False
    edges = figures_in(text)
    return len(edges) <= 2 and edges == sorted(edges)


def is_code_of_a_bracket(code: str, label: str) -> bool:
    """Whether a labelled number is far from its label's edges, as 2 is from "10,000 to
    19,999"."""
    if not _is_bracket(label):
        return False
    edges = figures_in(label)
    return not edges[0] / _REACH <= abs(float(code)) <= edges[-1] * _REACH


def refuse_brackets(title: str, names: pd.Series, column: str) -> None:
    """Refuse a table whose every row has a bracket of its own for its name."""
    if len(names) <= 2 or not names.is_unique:
        return
    brackets = list(filter(_is_bracket, names))
    # Unlike ids, brackets follow one another, and do not overlap.
    spans = sorted(edges for edges in map(figures_in, brackets) if len(edges) == 2)
    overlap = any(a[1] > b[0] for a, b in itertools.pairwise(spans))
    if 2 * len(brackets) > len(names) and not overlap:
        raise InputError(
            f"Column {title!r} seems to hold brackets, such as {brackets[0]!r}. If "
            f"{column!r} counts the members of each, give each bracket a value, and "
            f"use --counts. If it holds the values, give --keep {shlex.quote(title)}."
        )
