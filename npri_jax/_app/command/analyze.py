"""`npri analyze`, the front of `npri_jax.analyze`."""

from pathlib import Path
from typing import Annotated

import typer

import npri_jax as npri
from npri_jax._app.command import common
from npri_jax._app.command.common import Format, Text, Texts, note
from npri_jax._app.settings import (
    DEFAULT_INDICES,
    STANDARD_INDICES,
)
from npri_jax._base.errors import require

_rows, _design, _results, _reading = map(
    common.options_in,
    ["Rows and columns", "Survey design", "Results", "If the file is misread"],
)
_INDEX_HELP = (
    f"{common.INDEX_HELP} By default {', '.join(DEFAULT_INDICES)}. standard is "
    f"{' '.join(STANDARD_INDICES)}."
)
_INTERVAL_HELP = f"One of {common.METHOD_NAMES}. By default adaptive."


def analyze(
    file: Annotated[str, typer.Argument(metavar="FILE", hidden=True)],
    column: Annotated[
        Text,
        _rows(
            "COLUMN",
            "The values, if several columns hold numbers. @4 or @D is the fourth.",
        ),
    ] = None,
    by: Annotated[
        Texts, _rows("COLUMN", "A result for each group; repeatable.")
    ] = None,
    where: Annotated[
        Texts,
        _rows("CONDITION", "As region=a,b or 'code!=EU*' or 'age>=65'; repeatable."),
    ] = None,
    missing: Annotated[
        Texts, _rows("CODE", "A code or label that stands for no value; repeatable.")
    ] = None,
    zero: Annotated[
        Texts, _rows("MARK", "A mark that stands for zero, such as -; repeatable.")
    ] = None,
    keep: Annotated[
        Texts,
        _rows(
            "VALUE", "A number or a column that looks wrong, but is meant; repeatable."
        ),
    ] = None,
    negative: Annotated[
        Text, _rows("ACTION", "For negative values: omit, zero or keep.")
    ] = None,
    rows: Annotated[
        Text, _rows("FIRST:LAST", "The rows to read, as the file numbers them.")
    ] = None,
    totals: Annotated[
        Text, _rows("ACTION", "For rows found to be totals of others: omit or keep.")
    ] = None,
    rank_by: Annotated[
        Text, _rows("COLUMN", "Ranks the rows, for concentration and --deciles.")
    ] = None,
    source: Annotated[
        Texts, _rows("COLUMN", "A source of income, to split the Gini by; repeatable.")
    ] = None,
    stream: Annotated[
        bool,
        _rows(
            "",
            "Summarize Parquet or CSV of any length; gives an error bound.",
            "--stream",
        ),
    ] = False,
    weights: Annotated[Text, _design("COLUMN", "Sampling weights.")] = None,
    counts: Annotated[
        Text, _design("COLUMN", "How many times each row occurs.")
    ] = None,
    persons: Annotated[
        Text, _design("COLUMN", "Household sizes, which multiply the weights.")
    ] = None,
    clusters: Annotated[
        Text, _design("COLUMN", "Sampling units, such as households or villages.")
    ] = None,
    strata: Annotated[
        Texts,
        _design("COLUMN", "Strata; repeat it for those that several columns define."),
    ] = None,
    fpc: Annotated[
        Text,
        _design(
            "COLUMN", "The units in each stratum's population, or the fraction drawn."
        ),
    ] = None,
    lonely: Annotated[
        str, _design("RULE", "For a stratum of one unit: raise, certainty or adjust.")
    ] = "raise",
    replicate_weights: Annotated[
        Texts, _design("PATTERN", "Their columns, as 'wgtp[0-9]*'; repeatable.")
    ] = None,
    replicate_kind: Annotated[
        Text, _design("KIND", "jk1, jk2, jkn, brr, fay, sdr or bootstrap.")
    ] = None,
    replicate_rho: Annotated[
        float | None, _design("NUMBER", "Fay's coefficient.")
    ] = None,
    replicate_scale: Annotated[
        float | None,
        _design("NUMBER", "The variance's factor, in place of the kind's."),
    ] = None,
    replicate_rscales: Annotated[
        Text, _design("LIST", "A further factor for each replicate, as 0.5,0.75.")
    ] = None,
    replicate_form: Annotated[
        Text, _design("FORM", "Whether the replicates are weights or factors.")
    ] = None,
    replicate_mean: Annotated[
        bool,
        _design(
            "", "Centre replicates on their mean, not the estimate.", "--replicate-mean"
        ),
    ] = False,
    imputations: Annotated[
        Text, _design("COLUMN", "Numbers stacked imputations, for Rubin's rules.")
    ] = None,
    index: Annotated[Texts, _results("NAME", _INDEX_HELP)] = None,
    estimator: Annotated[
        Text, _results("NAME", f"One of {common.ESTIMATOR_NAMES}.")
    ] = None,
    plug_in: Annotated[
        bool, _results("", "The plug-in value, as in R, Stata and PySAL.", "--plug-in")
    ] = False,
    interval: Annotated[Text, _results("METHOD", _INTERVAL_HELP)] = None,
    confidence_level: Annotated[float, _results("LEVEL", "Of the intervals.")] = 0.95,
    alternative: Annotated[
        str, _results("SIDE", "two-sided, less (an upper limit) or greater.")
    ] = "two-sided",
    resamples: Annotated[
        int, _results("N", "For bootstrap intervals and tests of fit.")
    ] = 4999,
    seed: Annotated[int, _results("N", "The same seed gives the same numbers.")] = 0,
    versus: Annotated[
        Text, _results("GROUP", "Give each group's difference from this one.")
    ] = None,
    decompose: Annotated[
        bool, _results("", "Split inequality within and between groups.", "--decompose")
    ] = False,
    deciles: Annotated[
        bool, _results("", "Give each tenth's share, with its error.", "--deciles")
    ] = False,
    fit_gamma: Annotated[
        bool,
        _results("", "Also fit a gamma, test it, and give its indices.", "--fit-gamma"),
    ] = False,
    format: common.FormatOption = Format.table,
    output: common.OutputOption = None,
    report: common.ReportOption = None,
    no_cache: common.NoCacheOption = False,
    decimal: Annotated[Text, _reading("MARK", "The decimal mark: . or ,")] = None,
    delimiter: Annotated[
        Text, _reading("MARK", "What separates cells: a character, tab, space or none.")
    ] = None,
    encoding: Annotated[
        Text, _reading("NAME", "The text encoding, such as cp1251.")
    ] = None,
    header_row: Annotated[
        int | None,
        _reading("N", "The row with the column names, from 1; 0 if there is none."),
    ] = None,
    sheet: Annotated[
        Text,
        _reading("NAME", "The sheet of a workbook, or the data frame of an R file."),
    ] = None,
    member: Annotated[
        Text, _reading("NAME", "The file to read in a zip archive.")
    ] = None,
) -> None:
    """Estimate indices, with standard errors and intervals, from a file.

    FILE is CSV, TSV, Excel, ods, Stata, SPSS, SAS, R, Parquet or npy, also zipped; or a
    folder of Parquet files; - is standard input.
    """
    # Every flag but these few is a keyword of `npri.analyze`, under the same name.
    options = dict(locals())
    for name in ("file", "index", "format", "output", "report", "no_cache"):
        del options[name]
    require("npri analyze", "pandas", "pyarrow", *(["matplotlib"] if report else []))
    common.check_targets(
        {"the input": Path("/dev/stdin" if file == "-" else file)},
        output=output,
        report=report,
    )
    if not no_cache:
        common.use_cache()
    analysis = npri.analyze(file, indices=index, log=note, **options)
    common.emit(format, analysis.rows(), analysis.tables(), output)
    if report is not None:
        common.save(report, analysis.to_html())
        note(f"Wrote {report}.")
