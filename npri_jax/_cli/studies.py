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
from npri_jax._cli import common
from npri_jax._cli.common import Format, note
from npri_jax._errors import InputError, require
from npri_jax._numerics.parameters import one_of
from npri_jax._study import reproduce as paper
from npri_jax._study.forms import POPULATIONS, parse_index, parse_population, usages
from npri_jax._study.result import for_people
from npri_jax._verbs.intervals import METHODS

_DTypeOption = Annotated[str, typer.Option(help="float64 or float32.")]


def _distributed(help: str) -> typer.models.OptionInfo:
    return typer.Option(help=help, rich_help_panel="Several processes")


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
        raise InputError(f"--process-id must be from 0 to {processes - 1}; got {process}.")
    jax.config.update("jax_enable_preemption_service", False)  # it would take SIGTERM for itself
    options: dict[str, Any] = {"coordinator_bind_address": coordinator if _is_loopback(host) else None}
    jax.distributed.initialize(coordinator, processes, process, cluster_detection_method="deactivate", **options)


@contextlib.contextmanager
def _clean_standard_output(needed: bool) -> Iterator[None]:
    """Gloo announces its connections on the process's standard output, where only the table belongs."""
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


def simulate(
    index: Annotated[list[str], typer.Option(help=common.INDEX_HELP)],
    population: Annotated[list[str], typer.Option(help=f"A population; repeatable. One of: {usages(POPULATIONS)}.")],
    n: Annotated[list[int], typer.Option("--n", help="A sample size; repeat for several.")],
    replicates: Annotated[int, typer.Option(help="Samples for each cell.")] = 5000,
    seed: common.SeedOption = 0,
    interval: Annotated[
        list[str] | None,
        typer.Option(help=f"Also report coverage and width; repeatable. One of {common.METHOD_NAMES}."),
    ] = None,
    confidence_level: common.LevelOption = 0.95,
    resamples: Annotated[int, typer.Option(help="For each bootstrap interval.")] = 999,
    dtype: _DTypeOption = "float64",
    checkpoint: Annotated[Path | None, typer.Option(help="Save progress to this file, and resume from it.")] = None,
    format: common.FormatOption = Format.table,
    output: common.OutputOption = None,
    report: common.ReportOption = None,
    no_cache: common.NoCacheOption = False,
    coordinator: Annotated[str | None, _distributed("HOST:PORT, where process 0 listens.")] = None,
    num_processes: Annotated[int | None, _distributed("How many processes share the study.")] = None,
    process_id: Annotated[int | None, _distributed("This one's number, from 0. Process 0 alone writes.")] = None,
) -> None:
    """Run a Monte Carlo study over indices, populations and sample sizes."""
    indices, populations = ([parse_index(text) for text in index], [parse_population(text) for text in population])
    one_of("--dtype", dtype, ("float64", "float32"))
    if not process_id:
        require("--report", *(["matplotlib"] if report else []))
        common.check_targets({"the checkpoint": checkpoint}, output=output, report=report)
    if not no_cache:
        common.use_cache()
    _join(coordinator, num_processes, process_id)
    try:
        with _clean_standard_output(coordinator is not None):
            study = npri.simulate(
                indices,
                populations,
                n,
                n_replicates=replicates,
                key=seed,
                intervals=[one_of("An interval method", method, METHODS) for method in interval or ()],
                checkpoint=checkpoint,
                confidence_level=confidence_level,
                n_resamples=resamples,
                dtype=dtype,
            )
    except KeyboardInterrupt:
        advice = "The same command resumes the study." if checkpoint else "--checkpoint would keep the progress."
        note(f"Interrupted. {advice}")
        raise
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if coordinator is None or "gloo" not in str(error).lower():
            raise
        note(f"Lost contact with another process ({error}). With --checkpoint, the same command resumes.")
        raise typer.Exit(1) from None
    if process_id:
        return
    caption = (
        f"{replicates:,} replicates, seed {seed}, {dtype} on {study.device}; mcse is the Monte Carlo standard error."
    )
    caption += f" Intervals: nominal {100 * confidence_level:g}%." if interval else ""
    rows = for_people(study.rows())
    common.emit(format, study.rows(), [(caption, rows)], output)
    if format in (Format.json, Format.csv):
        note(f"Ran in {dtype} on {study.device}.")
    if report is not None:
        from npri_jax._cli.reports import study_page

        common.save(report, study_page(caption, rows, confidence_level if interval else None))
        note(f"Wrote {report}.")


def reproduce(
    replicates: Annotated[
        int, typer.Option(help="Samples for each cell. The paper took 5,000, and 200 for its second table.")
    ] = 5000,
    seed: common.SeedOption = 0,
    format: common.FormatOption = Format.table,
    output: common.OutputOption = None,
    dtype: _DTypeOption = "float64",
    no_cache: common.NoCacheOption = False,
) -> None:
    """Rerun the paper's three simulation tables, beside its published figures."""
    common.check_targets({}, output=output)
    if not no_cache:
        common.use_cache()
    rows, device = paper.reproduce(seed, replicates, one_of("--dtype", dtype, ("float64", "float32")))
    hidden = ("table", "replicates", "paper_replicates", "bias_mcse", "rmse_mcse")
    sections = []
    for table, title in paper.TITLES.items():
        caption = f"{title}. z is our figure minus the paper's, over their combined Monte Carlo standard error."
        sections.append((caption, [{c: r[c] for c in r if c not in hidden} for r in rows if r["table"] == table]))
    common.emit(format, rows, sections, output)
    scores = [max(abs(row["bias_z"]), abs(row["rmse_z"])) for row in rows]
    note(
        f"{sum(z < 4 for z in scores)} of {len(rows)} cells agree within 4 standard errors; "
        f"the largest |z| is {max(scores):.2f}. Ran in {dtype} on {device}."
    )
