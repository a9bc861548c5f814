"""The `npri` command."""

import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import jax
import typer
import typer.core

import npri_jax
from npri_jax._app.command import cache
from npri_jax._app.command.analyze import analyze
from npri_jax._app.command.common import note
from npri_jax._app.command.studies import reproduce, simulate
from npri_jax._base.errors import InputError, MissingExtraError


class _PlainHelp:
    """Typer would show --help as taking a <bool>."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        option.metavar = ""
        return option


class _Command(_PlainHelp, typer.core.TyperCommand): ...


class _Group(_PlainHelp, typer.core.TyperGroup): ...


app = typer.Typer(
    cls=_Group,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (analyze, simulate, reproduce):
    app.command(cls=_Command)(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"npri-jax {npri_jax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", metavar="", callback=_show_version, help="Print the version."
        ),
    ] = False,
) -> None:
    """The Gini index and its relatives: estimates from a file, and Monte Carlo
    studies."""


def _explain(error: Exception) -> str | None:
    """One line for an error that is the user's to mend; None for one that is ours."""
    if hasattr(error, "format_message"):  # a usage error from Typer
        return f"{error.format_message()} See --help."
    if isinstance(error, OSError):
        if error.filename:
            return f"{error.filename}: {error.strerror}."
        return error.strerror or str(error)
    if isinstance(error, MemoryError):
        return "There is not enough memory for this."
    return str(error) if isinstance(error, InputError | MissingExtraError) else None


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    if not cache.mend(str(message)):
        note(str(message))


_terminated = threading.Event()


def _terminate(*_: object) -> None:
    """A scheduler sends SIGTERM before it kills a job. Save and stop, as after
    Ctrl-C."""
    _terminated.set()
    raise KeyboardInterrupt


def run(arguments: Sequence[str]) -> int:
    """The exit status: 2 for a user's error, 130 after Ctrl-C, 143 after SIGTERM."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            words = list(arguments) or ["--help"]
            status = app(words, prog_name="npri", standalone_mode=False)
            return status or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python's last flush must not fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except Exception as error:
        message = _explain(error)
        if message is None:
            raise
        note(f"error: {message}")
        return 2


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, _terminate)
    status = run(sys.argv[1:])
    status = 143 if _terminated.is_set() else status
    if status and jax.distributed.is_initialized():
        # An orderly shutdown would wait for processes that are gone, or are waiting for
        # this one.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
