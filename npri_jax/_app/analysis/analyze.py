"""`analyze`, which checks its arguments, and `Analysis`, its result."""

import os
from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import Any, final

from npri_jax import Index
from npri_jax._app.analysis.findings import Findings
from npri_jax._app.internals import Alternative, Form, Kind, Lonely
from npri_jax._app.settings import (
    DEFAULT_INDICES,
    Choice,
    Negative,
    Replication,
    Settings,
    TotalRule,
    read_indices,
    read_rscales,
    row_spans,
    several,
)
from npri_jax._base.arrays.parameters import one_of
from npri_jax._base.errors import InputError, require
from npri_jax._base.options import Estimator, IntervalMethod
from npri_jax._base.output.tables import Section, sections_text


@final
class Analysis:
    """The result of `analyze`: a row for each group and index. It prints as the
    command's tables.

    Attributes:
        notes: What was read, and what was left out.

    Examples:
        >>> import npri_jax as npri
        >>> npri.analyze({"income": [1, 2, 3, 10]}).to_frame()["index"].tolist()
        ['gini', 'scv', 'shannon']
    """

    __module__ = "npri_jax"  # as pickles name it

    notes: list[str]
    _title: str
    _findings: Findings

    @classmethod
    def _of(cls, title: str, findings: Findings, notes: list[str]) -> "Analysis":
        analysis = cls()
        analysis._title = title
        analysis._findings = findings
        analysis.notes = notes
        return analysis

    def rows(self) -> list[dict[str, Any]]:
        """The rows, as dicts of plain Python values.

        Those of a decomposition, of the deciles and of the sources come last, and name
        their `part`. Those of a source also name the `source`.
        """
        findings = self._findings
        part_rows = [*findings.parts, *findings.deciles, *findings.sources]
        # Every row gets every column, with the note last.
        names = [name for name in findings.rows[0] if name != "note"]
        if part_rows:
            names.append("part")
        if findings.sources:
            names.append("source")
        blank = dict.fromkeys([*names, "note"])
        return [blank | row for row in findings.rows + part_rows]

    def to_frame(self) -> Any:
        """The rows as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame(self.rows())

    def tables(self) -> list[Section]:
        """The tables for people, each as a caption and its rows. A footnote is a
        caption with no rows."""
        return self._findings.sections()

    def to_html(self) -> str:
        """The report: one self-contained page with the notes, the tables, shares by
        decile, and plots."""
        require("A report", "matplotlib")
        from npri_jax._app.analysis.report import report_page

        return report_page(self._title, self._findings, self.notes)

    def __repr__(self) -> str:
        return sections_text(self.tables()).rstrip()


def _texts(value: object) -> list[str]:
    return list(map(str, several(value)))


def _name(role: str, name: object) -> str:
    if not isinstance(name, str | int):
        raise TypeError(
            f"{role} must be the name of a column, not a {type(name).__name__}."
        )
    return str(name)


def _roles(**given: object) -> dict[str, list[str]]:
    """By role, the names of its columns. Only the strata may have several."""
    roles = {}
    for role, value in given.items():
        if role == "strata" and isinstance(value, list | tuple):
            names = list(value)
        else:
            names = [] if value is None else [value]
        if names:
            roles[role] = [_name(role, name) for name in names]
    return roles


def _origin(path: str | None) -> str:
    """For the title of a report."""
    if path is None:
        return ""
    if path == "-":
        return " in standard input"
    # A folder such as . has no name of its own.
    return f" in {PurePath(path).name or path}"


def analyze(
    frame: Any,
    column: str | None = None,
    indices: Index | str | Sequence[Index | str] | None = None,
    by: str | Sequence[str] | None = None,
    *,
    where: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    zero: str | Sequence[str] | None = None,
    keep: float | str | Sequence[float | str] | None = None,
    negative: Negative | None = None,
    rows: str | None = None,
    totals: TotalRule | None = None,
    rank_by: str | None = None,
    source: str | Sequence[str] | None = None,
    weights: str | None = None,
    counts: str | None = None,
    persons: str | None = None,
    clusters: str | None = None,
    strata: str | Sequence[str] | None = None,
    fpc: str | None = None,
    lonely: Lonely = "raise",
    replicate_weights: str | Sequence[str] | None = None,
    replicate_kind: Kind | None = None,
    replicate_rho: float | None = None,
    replicate_scale: float | None = None,
    replicate_rscales: str | Sequence[float] | None = None,
    replicate_form: Form | None = None,
    replicate_mean: bool = False,
    imputations: str | None = None,
    estimator: Estimator | None = None,
    plug_in: bool = False,
    interval: IntervalMethod | None = None,
    confidence_level: float = 0.95,
    alternative: Alternative = "two-sided",
    resamples: int = 4999,
    seed: int = 0,
    versus: str | None = None,
    decompose: bool = False,
    deciles: bool = False,
    fit_gamma: bool = False,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
    member: str | None = None,
    stream: bool = False,
    log: Callable[[str], None] | None = None,
) -> Analysis:
    """Estimate indices from a table, by group and under a survey design. This is the
    command `npri analyze`.

    It needs the `all` extra. Each keyword is the flag of that name, and messages name
    it as a flag. The methods are those of `confidence_interval`, `compare`,
    `decompose` and `decompose_sources`.

    Args:
        frame: A pandas or Polars data frame, a dict of columns, or the path of a file
            or of a folder of Parquet files.
        column: The values. Not needed if only one other column holds numbers. "@4" or
            "@D" is the fourth column.
        indices: Indices or their text forms; gini, scv and shannon by default.
            "standard" stands for gini, theil, mld, atkinson:0.5, palma and share:0.9,1.
        by: Columns whose values make the groups.
        where: Conditions such as "region=north,south", "code!=EU*" or "age>=65".
        missing: Codes or value labels that stand for no value.
        zero: Marks that stand for zero, such as "-".
        keep: Numbers that look like codes but are true values. The name of a column
            vouches for all of it: its numbers, brackets and spellings.
        negative: What to do with negative values: "omit", "zero" or "keep". By default
            they are an error.
        rows: The rows to read, counted from 1, such as "5:56".
        totals: What to do with rows that are found to be totals of others: "omit" or
            "keep". By default they are left out if their names say so too, and are an
            error otherwise.
        rank_by: The column that ranks the rows, for "concentration" and for `deciles`.
            It adds that index to the default ones.
        source: Columns that add up to an income, whose Gini is split among them. With
            no `column`, their sum is the values.
        weights: The column of sampling weights.
        counts: The column of frequencies.
        persons: The column of household sizes, which multiply the weights.
        clusters: A column, as in `Design`. With a design, `by`, `where` and missing
            values make domains.
        strata: A column, as in `Design`; or several, whose combinations are the strata.
        fpc: A column, as in `Design`.
        lonely: As in `Design`.
        replicate_weights: Columns, or a pattern such as "wgtp[0-9]*".
        replicate_kind: `kind` of `ReplicateDesign`.
        replicate_rho: Its `rho`.
        replicate_scale: Its `scale`.
        replicate_rscales: Its `rscales`.
        replicate_form: Its `form`.
        replicate_mean: Whether replicates centre on their own mean: its `mse=False`.
        imputations: The column that numbers stacked imputations. Results are combined
            by Rubin's rules.
        estimator: As in `estimate`.
        plug_in: True means `estimator="plug-in"`, the value that R and Stata give.
        interval: `method` of `confidence_interval`: "adaptive" by default, or
            "jackknife" with imputations.
        confidence_level: The level of the intervals.
        alternative: "less" or "greater" for one-sided intervals and tests.
        resamples: The resamples of bootstrap intervals and of tests of fit.
        seed: The seed of those resamples.
        versus: A group. Each other one gets its difference from it, with an interval
            and a p-value.
        decompose: Whether to split the Gini and the entropies into parts within and
            between the groups.
        deciles: Whether to give each tenth's share of the total, with its error.
        fit_gamma: Whether to fit and test a gamma law, and give each index under it.
        decimal: The decimal mark, "." or ",", where the cells leave it in doubt.
        delimiter: What separates a text file's cells.
        encoding: A text file's encoding.
        header_row: The row with the column names, from 1; 0 if there is none.
        sheet: The sheet of a workbook, or the data frame of an R file.
        member: The file to read in a zip archive.
        stream: Whether to summarize the rows as they are read, as `summarize` does. A
            Parquet or CSV file may then have any length. The results are approximate,
            and each row gains its `error_bound`.
        log: A function that is given each note as it arises.

    Returns:
        An `Analysis`. What a group is too small for is None in its row, whose `note`
        says so.

    Examples:
        >>> import npri_jax as npri
        >>> frame = {"income": [1, 2, 3, 10, 4, 5, 6, 9], "area": list("aaaabbbb")}
        >>> rows = npri.analyze(frame, "income", "gini", by="area").rows()
        >>> [(row["group"], round(row["estimate"], 4)) for row in rows]
        [('a', 0.5833), ('b', 0.2222)]

    References:
        Lumley (2010), *Complex Surveys*.

        Barnard and Rubin (1999), *Biometrika* 86, for imputations.
    """
    require("analyze", "pandas", "pyarrow")
    from npri_jax._app.analysis.pipeline import Notes, findings_of
    from npri_jax._app.files.table import ReadOptions

    roles = _roles(
        weights=weights,
        counts=counts,
        persons=persons,
        clusters=clusters,
        strata=strata,
        fpc=fpc,
        imputations=imputations,
    )
    replication = Replication(
        columns=_texts(replicate_weights),
        kind=replicate_kind,
        rho=replicate_rho,
        scale=replicate_scale,
        mse=not replicate_mean,
        rscales=read_rscales(replicate_rscales),
        form=replicate_form,
    )
    choice = Choice(
        roles=roles,
        where=_texts(where),
        by=_texts(by),
        replication=replication,
        lonely=lonely,
        missing=_texts(missing),
        zero=_texts(zero),
        keep=_texts(keep),
        negative=negative,
        totals=totals,
        unit_matters=fit_gamma,
        rank_by=None if rank_by is None else _name("rank_by", rank_by),
        sources=[_name("source", name) for name in several(source)],
        is_streamed=bool(stream),
    )
    default_indices = list(DEFAULT_INDICES)
    if rank_by is not None:
        default_indices.append("concentration")
    chosen_indices = read_indices(several(indices) or default_indices)
    if plug_in and estimator not in (None, "plug-in"):
        raise InputError(
            "--plug-in is an estimator, so it does not go with --estimator "
            f"{estimator}."
        )
    settings = Settings(
        choice=choice,
        indices=chosen_indices,
        interval=interval,
        confidence_level=confidence_level,
        alternative=alternative,
        resamples=resamples,
        seed=seed,
        estimator="plug-in" if plug_in else estimator,
        fit_gamma=fit_gamma,
        decompose=decompose,
        versus=None if versus is None else str(versus),
        deciles=deciles,
    )
    one_of("--decimal", decimal or ".", (".", ","))
    if header_row is not None and header_row < 0:
        raise InputError("--header-row counts from 1, with 0 for no header.")
    options = ReadOptions(
        column=None if column is None else str(column),
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        header_row=header_row,
        sheet=sheet,
        rows=row_spans(rows),
        member=member,
    )
    path = os.fspath(frame) if isinstance(frame, str | os.PathLike) else None
    notes = Notes(log)
    given = frame if path is None else path
    findings = findings_of(given, options, settings, notes.note)
    title = ", ".join([findings.calculator.column + _origin(path), *choice.where])
    return Analysis._of(title, findings, notes.messages)
