"""`npri simulate` and `npri reproduce`."""

import contextlib
import ipaddress
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

import npri_jax as npri
from npri_jax._app.command import common
from npri_jax._app.command.common import Format, Text, Texts, note
from npri_jax._app.internals import POPULATIONS, paper, parse_population, tables, usages
from npri_jax._app.settings import read_indices
from npri_jax._base.arrays.parameters import one_of
from npri_jax._base.errors import InputError, require
from npri_jax._base.options import ESTIMATORS, METHODS, TESTS
from npri_jax._base.output.tables import Section

_grid, _running, _distributed = map(
    common.options_in, ["The study", "How it runs", "Several processes"]
)
_DTypeOption = Annotated[str, _running("TYPE", "float64 or float32.")]
_SeedOption = Annotated[int, _running("N", "The same seed gives the same numbers.")]


def _is_loopback(host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    return host == "localhost"


def _join(coordinator: str | None, processes: int | None, process: int | None) -> None:
    if coordinator is None and processes is None and process is None:
        return
    if coordinator is None or processes is None or process is None:
        raise InputError("--coordinator, --num-processes and --process-id go together.")
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"--coordinator takes HOST:PORT; got {coordinator!r}.")
    if not 0 <= process < processes:
        raise InputError(
            f"--process-id must be from 0 to {processes - 1}; got {process}."
        )
    # It would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    options: dict[str, Any] = {
        "coordinator_bind_address": coordinator if _is_loopback(host) else None
    }
    jax.distributed.initialize(
        coordinator,
        processes,
        process,
        cluster_detection_method="deactivate",
        **options,
    )


@contextlib.contextmanager
def _clean_standard_output(needed: bool) -> Iterator[None]:
    """Gloo announces its connections on the process's standard output, where only the
    table belongs."""
    if not needed:
        yield
        return
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def _for_latex(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """One table of the main figures. It counts failures only where there were some."""
    figures = "true_", "bias", "rmse", "relative_mse", "coverage_", "rejection_"
    names = "population", "index", "estimator", "n", "replicates", "versus", "versus_n"

    def is_shown(column: str) -> bool:
        if column.startswith("nonfinite"):
            return any(row[column] for row in rows)
        if column.startswith("width_"):
            return not column.endswith("_mcse")
        return column in names or column.startswith(figures)

    shown = list(filter(is_shown, rows[0]))
    return [{column: row[column] for column in shown} for row in rows]


def _empirical(
    file: str | None, column: str | None, weights: str | None
) -> list[npri.Population]:
    if file is None:
        if column is not None or weights is not None:
            raise InputError("--column and --weights go with --population-file.")
        return []
    require("--population-file", "pandas", "pyarrow")
    from npri_jax._app.selection.selection import read_column

    return [npri.Empirical(*read_column(file, column, weights, note))]


def _versus(populations: Texts, n: int | None) -> list[str | tuple[str, int]] | None:
    if not populations:
        if n is not None:
            raise InputError("--versus-n goes with --versus.")
        return None
    return [one if n is None else (one, n) for one in populations]


def _sampling(
    size: int | None, correlation: float | None
) -> npri.ClusterSampling | None:
    if size is None and correlation is None:
        return None
    if size is None or correlation is None:
        raise InputError("--cluster-size and --cluster-correlation go together.")
    return npri.ClusterSampling(size, correlation)


def simulate(
    index: Annotated[list[str], _grid("NAME", common.INDEX_HELP)],
    n: Annotated[list[int], _grid("N", "A sample size; repeat for several.", "--n")],
    population: Annotated[
        Texts,
        _grid("NAME", f"A population; repeatable. One of: {usages(POPULATIONS)}."),
    ] = None,
    population_file: Annotated[
        Text, _grid("FILE", "Also draw from the values in this table.")
    ] = None,
    column: Annotated[
        Text, _grid("COLUMN", "Those values, if several columns hold numbers.")
    ] = None,
    weights: Annotated[Text, _grid("COLUMN", "Their weights.")] = None,
    estimator: Annotated[
        Texts, _grid("NAME", f"Repeat to compare. One of {common.ESTIMATOR_NAMES}.")
    ] = None,
    interval: Annotated[
        Texts,
        _grid(
            "METHOD", f"Also its coverage; repeatable. One of {common.METHOD_NAMES}."
        ),
    ] = None,
    versus: Annotated[
        Texts, _grid("NAME", "The population of a second sample to test; repeatable.")
    ] = None,
    versus_n: Annotated[
        int | None, _grid("N", "That sample's size; by default, the first one's.")
    ] = None,
    test: Annotated[
        Texts,
        _grid(
            "METHOD",
            f"Its rate of rejection; repeatable. One of {', '.join(TESTS)}; by "
            "default jackknife.",
        ),
    ] = None,
    cluster_size: Annotated[
        int | None, _grid("N", "Draw clusters of so many; --n counts observations.")
    ] = None,
    cluster_correlation: Annotated[
        float | None, _grid("RHO", "Of the normal scores in a cluster, from 0 to 1.")
    ] = None,
    confidence_level: Annotated[
        float, _grid("LEVEL", "Of the intervals. Tests have the level 1 minus this.")
    ] = 0.95,
    resamples: Annotated[int, _grid("N", "For each bootstrap interval or test.")] = 999,
    replicates: Annotated[int, _running("N", "Samples for each cell.")] = 5000,
    seed: _SeedOption = 0,
    dtype: _DTypeOption = "float64",
    checkpoint: Annotated[
        Path | None, _running("FILE", "Save progress here, and resume from it.")
    ] = None,
    format: common.FormatOption = Format.table,
    output: common.OutputOption = None,
    report: common.ReportOption = None,
    no_cache: common.NoCacheOption = False,
    coordinator: Annotated[
        Text, _distributed("HOST:PORT", "Where process 0 listens.")
    ] = None,
    num_processes: Annotated[
        int | None, _distributed("N", "How many processes share the study.")
    ] = None,
    process_id: Annotated[
        int | None,
        _distributed("N", "This one's number, from 0. Process 0 alone writes."),
    ] = None,
) -> None:
    """Run a Monte Carlo study over indices, estimators, populations and sample
    sizes."""
    indices = read_indices(index)
    populations = [parse_population(text) for text in population or ()]
    if not populations and population_file is None:
        raise InputError("Give --population or --population-file.")
    one_of("--dtype", dtype, ("float64", "float32"))
    second = _versus(versus, versus_n)
    sampling = _sampling(cluster_size, cluster_correlation)
    if not process_id:
        require("--report", *(["matplotlib"] if report else []))
        common.check_targets(
            {
                "the checkpoint": checkpoint,
                "the input": Path(population_file) if population_file else None,
            },
            output=output,
            report=report,
        )
    populations += _empirical(population_file, column, weights)
    if not no_cache:
        common.use_cache()
    _join(coordinator, num_processes, process_id)
    estimators = [one_of("--estimator", name, ESTIMATORS) for name in estimator or ()]
    intervals = [one_of("An interval method", name, METHODS) for name in interval or ()]
    tests = [one_of("--test", name, TESTS) for name in test or ()]
    try:
        with _clean_standard_output(coordinator is not None):
            study = npri.simulate(
                indices,
                populations,
                n,
                n_replicates=replicates,
                key=seed,
                estimators=estimators or None,
                intervals=intervals,
                versus=second,
                tests=tests,
                sampling=sampling,
                checkpoint=checkpoint,
                confidence_level=confidence_level,
                n_resamples=resamples,
                dtype=dtype,
            )
    except KeyboardInterrupt:
        advice = (
            "The same command resumes the study."
            if checkpoint
            else "--checkpoint would keep the progress."
        )
        note(f"Interrupted. {advice}")
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if coordinator is None or "gloo" not in str(error).lower():
            raise
        note(
            f"Lost contact with another process ({error}). With --checkpoint, the "
            "same command resumes."
        )
        raise typer.Exit(1) from None
    if process_id:
        return
    caption = (
        f"{replicates:,} replicates, seed {seed}, {dtype} on {study.device}; mcse is "
        "the Monte Carlo standard error."
    )
    if interval:
        caption += f" Intervals: nominal {100 * confidence_level:g}%."
    if versus:
        caption += f" Tests: nominal {100 * (1 - confidence_level):g}%."
    if sampling is not None:
        caption += f" Clusters of {sampling.size}, correlated {sampling.correlation:g}."
    rows = study.rows()
    sections = (
        [(caption, _for_latex(rows))]
        if format == Format.latex
        else [(caption, []), *tables(rows)]
    )
    common.emit(format, rows, sections, output)
    if format in (Format.json, Format.csv):
        note(f"Ran in {dtype} on {study.device}.")
    if report is not None:
        from npri_jax._app.command.reports import study_page

        common.save(report, study_page(caption, rows, confidence_level))
        note(f"Wrote {report}.")


def _paper_sections(rows: list[dict[str, Any]]) -> list[Section]:
    """One for each of the paper's tables."""
    hidden = ("table", "replicates", "paper_replicates", "bias_mcse", "rmse_mcse")
    sections: list[Section] = []
    for table, title in paper.TITLES.items():
        caption = (
            f"{title}. z is our figure minus the paper's, over their combined Monte "
            "Carlo standard error."
        )
        own_rows = [
            {column: value for column, value in row.items() if column not in hidden}
            for row in rows
            if row["table"] == table
        ]
        sections.append((caption, own_rows))
    return sections


def reproduce(
    replicates: Annotated[
        int,
        _running(
            "N", "For each cell. The paper took 5,000, and 200 for its second table."
        ),
    ] = 5000,
    seed: _SeedOption = 0,
    summary: Annotated[
        bool,
        common.options_in("Output")(
            "", "A line for each index, not each cell.", "--summary"
        ),
    ] = False,
    format: common.FormatOption = Format.table,
    output: common.OutputOption = None,
    dtype: _DTypeOption = "float64",
    no_cache: common.NoCacheOption = False,
) -> None:
    """Rerun the paper's three simulation tables, beside its published figures."""
    common.check_targets({}, output=output)
    if not no_cache:
        common.use_cache()
    float_type = one_of("--dtype", dtype, ("float64", "float32"))
    rows, device = paper.reproduce(seed, replicates, float_type)

    if summary:
        brief = paper.summary(rows)
        caption = (
            "The paper's cells, run again. z is ours less theirs, in Monte Carlo "
            "errors."
        )
        common.emit(format, brief, [(caption, brief)], output)
    else:
        common.emit(format, rows, _paper_sections(rows), output)

    scores = [max(abs(row["bias_z"]), abs(row["rmse_z"])) for row in rows]
    note(
        f"{sum(z < 4 for z in scores)} of {len(rows)} cells agree within 4 standard "
        f"errors; the largest |z| is {max(scores):.2f}. Ran in {dtype} on {device}."
    )
