"""Options and output that the commands share."""

import enum
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from npri_jax._app.command import cache
from npri_jax._app.internals import BUILT_IN, is_checkpoint, usages
from npri_jax._base.errors import InputError
from npri_jax._base.options import ESTIMATORS, METHODS
from npri_jax._base.output.atomic import write_atomically
from npri_jax._base.output.tables import (
    FORMATS,
    Rows,
    Section,
    printable,
    sections_text,
)


class Format(enum.StrEnum):
    table = "table"
    json = "json"
    csv = "csv"
    latex = "latex"


INDEX_HELP = f"An index; repeat for several. One of: {usages(BUILT_IN)}."
METHOD_NAMES = ", ".join(METHODS)
ESTIMATOR_NAMES = ", ".join(ESTIMATORS)


def options_in(panel: str) -> Callable[..., Any]:
    """Makes the flags of one group in `--help`, each from the name of its value and its
    help."""
    return lambda metavar, help, *names, **more: typer.Option(
        *names, metavar=metavar, help=help, rich_help_panel=panel, **more
    )


_output = options_in("Output")
Text = str | None
Texts = list[str] | None
FormatOption = Annotated[
    Format,
    _output(
        "FORMAT", "table for people; json or csv for programs; or latex.", "--format"
    ),
]
OutputOption = Annotated[
    Path | None, _output("FILE", "Write the table here, not to standard output.")
]
ReportOption = Annotated[
    Path | None, _output("FILE", "Also write a self-contained HTML page, with plots.")
]
NoCacheOption = Annotated[
    bool,
    _output(
        "", "Keep no compiled code between runs.", "--no-cache", envvar="NPRI_NO_CACHE"
    ),
]


def note(message: str) -> None:
    print(f"npri: {printable(' '.join(message.splitlines()))}", file=sys.stderr)


def use_cache() -> None:
    if complaint := cache.use_cache():
        note(complaint)


def _same_file(a: Path, b: Path) -> bool:
    return os.path.realpath(a) == os.path.realpath(b) or (
        a.exists() and b.exists() and a.samefile(b)
    )


def _is_within(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def check_targets(kept: dict[str, Path | None], **targets: Path | None) -> None:
    """Before any work: each output needs a folder, and must not replace an input, a
    checkpoint or another output."""
    for flag, path in targets.items():
        if path is None:
            continue
        if not path.parent.is_dir():
            raise InputError(f"--{flag} {path}: its folder does not exist.")
        if path.exists() and not path.is_file():
            raise InputError(f"--{flag} {path} is not a regular file.")
        if is_checkpoint(path):
            raise InputError(
                f"--{flag} {path} would overwrite a study's checkpoint. Choose another "
                "name, or delete it first."
            )
        for name, other in kept.items():
            if other is not None and _same_file(path, other):
                raise InputError(
                    f"--{flag} {path} would overwrite {name}. Choose another name."
                )
            if other is not None and other.is_dir() and _is_within(path, other):
                raise InputError(
                    f"--{flag} {path} would lie among the files of {name}. Choose "
                    "another folder."
                )
        kept = kept | {f"the --{flag} file": path}


def save(path: Path, text: str) -> None:
    try:
        write_atomically(path, text)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error


def emit(
    format: Format, rows: Rows, sections: Sequence[Section], output: Path | None
) -> None:
    """Programs get `rows`. People get `sections`, each a caption and a table."""
    if format in (Format.json, Format.csv):
        text = FORMATS[format](rows)
    else:
        text = sections_text(sections, latex=format == Format.latex)
    if output is None:
        if format != Format.table and isinstance(sys.stdout, io.TextIOWrapper):
            # As --output writes; a table is for the terminal's own.
            sys.stdout.reconfigure(encoding="utf-8")
        print(text, end="", flush=True)
    else:
        save(output, text)
