"""`npri analyze`."""

from pathlib import Path
from typing import Annotated

import typer

from npri_jax._cli import common
from npri_jax._cli.analysis import BOOTSTRAP_ROWS, DEFAULT_INDICES, Analysis
from npri_jax._cli.common import Format, note
from npri_jax._errors import InputError, require
from npri_jax._numerics.parameters import one_of
from npri_jax._output.progress import progress_bar
from npri_jax._schedule import resampling_each_of
from npri_jax._study.forms import parse_index
from npri_jax._verbs.intervals import METHODS, tail_probability


def _column(help: str) -> typer.models.OptionInfo:
    return typer.Option(metavar="COLUMN", help=help)


def _reading(help: str) -> typer.models.OptionInfo:
    return typer.Option(help=help, rich_help_panel="If the file is misread")


def analyze(
    file: Annotated[
        str, typer.Argument(help="CSV, TSV, xlsx, Parquet, Stata, .npy or a list of numbers; - is standard input.")
    ],
    column: Annotated[str | None, _column("The values. Not needed if only one column holds numbers.")] = None,
    index: Annotated[
        list[str] | None, typer.Option(help=f"{common.INDEX_HELP} By default {', '.join(DEFAULT_INDICES)}.")
    ] = None,
    where: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=VALUES", help="Keep rows with one of these values; repeatable.")
    ] = None,
    by: Annotated[list[str] | None, _column("Analyse each group apart; repeatable.")] = None,
    weights: Annotated[str | None, _column("Sampling weights.")] = None,
    counts: Annotated[str | None, _column("How many times each row occurs.")] = None,
    clusters: Annotated[str | None, _column("Sampling units, such as households.")] = None,
    strata: Annotated[str | None, _column("Strata of the survey design.")] = None,
    interval: Annotated[
        str | None,
        typer.Option(
            help=f"One of {common.METHOD_NAMES}. "
            f"By default studentized, or jackknife past {BOOTSTRAP_ROWS:,} rows in a group."
        ),
    ] = None,
    confidence_level: common.LevelOption = 0.95,
    resamples: Annotated[int, typer.Option(min=2, help="For bootstrap intervals and tests of fit.")] = 4999,
    plug_in: Annotated[bool, typer.Option("--plug-in", help="The plug-in value, as in R, Stata and PySAL.")] = False,
    fit_gamma: Annotated[
        bool, typer.Option("--fit-gamma", help="Also fit a gamma, test it, and give its index values.")
    ] = False,
    seed: common.SeedOption = 0,
    format: common.FormatOption = Format.table,
    output: common.OutputOption = None,
    report: common.ReportOption = None,
    no_cache: common.NoCacheOption = False,
    decimal: Annotated[str | None, _reading("The decimal mark: . or ,")] = None,
    delimiter: Annotated[str | None, _reading("What separates cells: a character, tab, space or none.")] = None,
    encoding: Annotated[str | None, _reading("The text encoding, such as cp1251.")] = None,
    header_row: Annotated[int | None, _reading("The row with the column names, from 1; 0 if there is none.")] = None,
    sheet: Annotated[str | None, _reading("The sheet of a workbook.")] = None,
) -> None:
    """Estimate indices, with standard errors and intervals, from a file."""
    require("npri analyze", "pandas", "pyarrow", "openpyxl", *(["matplotlib"] if report else []))
    from npri_jax._files.formats import open_table
    from npri_jax._files.select import select
    from npri_jax._files.table import ReadOptions

    indices = [parse_index(text) for text in index or DEFAULT_INDICES]
    tail_probability(confidence_level)
    method = one_of("--interval", interval or "studentized", METHODS)
    one_of("--decimal", decimal or ".", (".", ","))
    if weights is not None and counts is not None:
        raise InputError("Give --weights (sampling weights) or --counts (frequencies), not both.")
    if header_row is not None and header_row < 0:
        raise InputError("--header-row counts from 1, with 0 for no header.")
    common.check_targets({"the input": Path("/dev/stdin" if file == "-" else file)}, output=output, report=report)
    if not no_cache:
        common.use_cache()

    given = {"weights": weights, "counts": counts, "clusters": clusters, "strata": strata}
    roles = {role: name for role, name in given.items() if name is not None}
    options = ReadOptions(column, encoding, delimiter, decimal, header_row, sheet)
    name, groups = select(open_table(file, options, note), options, where or [], by or [], roles, note)
    if interval is None and max(len(group.x) for group in groups) > BOOTSTRAP_ROWS:
        method = "jackknife"
    analysis = Analysis(indices, method, confidence_level, resamples, seed, not plug_in, fit_gamma, roles)
    rows = []
    bar = progress_bar("Analysing", None if len(groups) > 1 else False, len(groups))
    with bar as advance, resampling_each_of([len(group.x) for group in groups], resamples):
        for done, group in enumerate(groups, 1):
            rows += analysis.rows(group)
            advance(done)
    if not by and all(row["estimate"] is None for row in rows):
        raise InputError(f"Column {name!r} gives no {rows[0]['index']} with n = {rows[0]['n']}: {rows[0]['note']}")
    sections = analysis.sections(name, rows)
    common.emit(format, rows, sections, output)
    if report is not None:
        from npri_jax._cli.reports import analysis_page

        source = "standard input" if file == "-" else Path(file).name
        title = f"{name} in {source}" + "".join(f", {condition}" for condition in where or [])
        common.save(report, analysis_page(title, sections, rows, groups))
        note(f"Wrote {report}.")
