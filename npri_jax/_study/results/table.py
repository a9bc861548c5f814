"""A table of figures and their errors, as text, a data frame, HTML or LaTeX.

Users' text stays text in each.
"""

from __future__ import annotations

import dataclasses
import html
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from npri_jax._base.errors import require
from npri_jax._base.output.tables import aligned, latex_text, printable
from npri_jax._stored import stored


@stored
class Entry(NamedTuple):
    value: float
    error: float
    decimals: int

    def __str__(self) -> str:
        if math.isnan(self.value):
            return ""
        value = f"{self.value:z.{self.decimals}f}"  # z takes the sign off -0.000
        has_error = math.isfinite(self.error)
        return f"{value} ({self.error:.{self.decimals}f})" if has_error else value


class _Span(NamedTuple):
    """A heading over some columns."""

    text: str
    columns: int = 1


def _label(value: object) -> str:
    if value is None:
        return ""
    return f"{value:.6g}" if isinstance(value, float) else printable(str(value))


def _latex_number(text: str) -> str:
    """Only in mathematics is a hyphen set as a minus sign."""
    spelled = text.replace("inf", r"\infty").replace(" ", r"\ ")
    return f"${spelled}$" if text else ""


@stored
@dataclasses.dataclass(frozen=True, repr=False)
class Table:
    """What `Study.table` gives. Each figure has its Monte Carlo error in brackets."""

    row_factors: list[str]
    column_factors: list[str]
    row_keys: list[tuple[Any, ...]]
    column_keys: list[tuple[Any, ...]]
    """Each ends with the name of its figure."""
    body: list[list[Entry | None]]

    def _headings(self) -> list[list[_Span]]:
        """A line for each factor of the columns, and one for the figures' names.

        That last is left out if it would repeat one name, beneath other headings.
        """
        has_one_figure = len({key[-1] for key in self.column_keys}) == 1
        depth = max(1, len(self.column_factors) + (not has_one_figure))

        def heading(key: tuple[Any, ...]) -> str:
            level = len(key) - 1
            if level == len(self.column_factors):
                return str(key[-1]).replace("_", " ")
            # A number would not say what it is.
            is_number = isinstance(key[-1], int | float)
            name = f"{self.column_factors[level]} = " if is_number else ""
            return name.replace("_", " ") + _label(key[-1])

        lines = []
        for level in range(1, depth + 1):
            runs = itertools.groupby(key[:level] for key in self.column_keys)
            lines.append([_Span(heading(key), len(list(run))) for key, run in runs])
        return lines

    def _corner(self, is_last_line: bool) -> list[str]:
        """What stands above the rows' labels, in a line of headings."""
        return [name.replace("_", " ") * is_last_line for name in self.row_factors]

    def _lines(self) -> list[tuple[list[str], list[str]]]:
        """For each row: its labels, but for those that it shares with the row above,
        and its entries."""
        lines = []
        above: tuple[Any, ...] = ()
        for key, entries in zip(self.row_keys, self.body, strict=True):
            labels = [
                "" if key[:level] == above[:level] else _label(value)
                for level, value in enumerate(key, start=1)
            ]
            lines.append((labels, [str(entry or "") for entry in entries]))
            above = key
        return lines

    def to_frame(self) -> Any:
        """A pandas DataFrame of unrounded numbers.

        Each figure is followed by its error, in a column whose name ends in `_mcse`.
        """
        require("to_frame", "pandas")
        import pandas as pd

        def labels(keys: list[tuple[Any, ...]], names: list[Any]) -> Any:
            if len(names) == 1:
                return pd.Index([key for (key,) in keys], name=names[0])
            return pd.MultiIndex.from_tuples(keys, names=names)

        columns = [
            (*factors, name + ending)
            for *factors, name in self.column_keys
            for ending in ("", "_mcse")
        ]
        absent = math.nan, math.nan
        values = [[(entry or absent)[:2] for entry in row] for row in self.body]
        return pd.DataFrame(
            np.reshape(values, (len(values), -1)),
            index=labels(self.row_keys, self.row_factors),
            columns=labels(columns, [*self.column_factors, None]),
        )

    def to_html(self) -> str:
        """One `table` element, to be put in a page."""

        def element(tag: str, text: str, attributes: str) -> str:
            return f"<{tag} {attributes}>{html.escape(text)}</{tag}>"

        def label(text: str) -> str:
            return element("th", text, 'style="text-align: left"')

        def heading(span: _Span) -> str:
            attributes = f'colspan="{span.columns}" style="text-align: center"'
            return element("th", span.text, attributes)

        def number(text: str) -> str:
            return element("td", text, 'style="text-align: right"')

        headings = self._headings()
        head = [
            [*map(label, self._corner(spans is headings[-1])), *map(heading, spans)]
            for spans in headings
        ]
        body = [
            [*map(label, labels), *map(number, entries)]
            for labels, entries in self._lines()
        ]
        parts = ["<table>"]
        for tag, rows in (("thead", head), ("tbody", body)):
            parts += [
                f"<{tag}>",
                *(f"<tr>{''.join(row)}</tr>" for row in rows),
                f"</{tag}>",
            ]
        return "\n".join([*parts, "</table>\n"])

    def to_latex(self) -> str:
        """A `tabular`, which needs the package booktabs."""
        label_count = len(self.row_factors)

        def line(texts: list[str]) -> str:
            return " & ".join(texts) + r" \\"

        def heading(span: _Span) -> str:
            return rf"\multicolumn{{{span.columns}}}{{c}}{{{latex_text(span.text)}}}"

        def rules_under(spans: list[_Span]) -> str:
            rules = []
            last = label_count
            for span in spans:
                first = last + 1
                last += span.columns
                if span.text:
                    rules.append(rf"\cmidrule(lr){{{first}-{last}}}")
            return " ".join(rules)

        alignments = "l" * label_count + "r" * len(self.column_keys)
        parts = [rf"\begin{{tabular}}{{{alignments}}}", r"\toprule"]
        headings = self._headings()
        for spans in headings:
            is_last = spans is headings[-1]
            corner = map(latex_text, self._corner(is_last))
            parts.append(line([*corner, *map(heading, spans)]))
            parts.append(r"\midrule" if is_last else rules_under(spans))
        for number, (labels, entries) in enumerate(self._lines()):
            starts_block = number > 0 and label_count > 1 and labels[0]
            if starts_block:
                parts.append(r"\addlinespace")
            parts.append(line([*map(latex_text, labels), *map(_latex_number, entries)]))
        return "\n".join([*parts, r"\bottomrule", "\\end{tabular}\n"])

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        headings = self._headings()
        head = []
        for spans in headings:
            # A heading stands over the first of its columns.
            texts = [
                text
                for span in spans
                for text in [span.text] + [""] * (span.columns - 1)
            ]
            head.append(self._corner(spans is headings[-1]) + texts)
        body = [labels + entries for labels, entries in self._lines()]
        numeric = [False] * len(self.row_factors) + [True] * len(self.column_keys)
        return aligned(head, body, numeric).rstrip()
