"""From a file or a frame to findings: with all its rows in memory, or as a stream."""

import contextlib
from collections.abc import Callable

from npri_jax._analysis.binned import find_in_summaries
from npri_jax._analysis.findings import Findings
from npri_jax._analysis.reading_steps import naming_rows
from npri_jax._analysis.running import find_in_rows
from npri_jax._analysis.selection import select
from npri_jax._analysis.settings import Settings
from npri_jax._analysis.streaming import summarize_stream
from npri_jax._errors import warn
from npri_jax._files.cells import Remark
from npri_jax._files.formats import open_table
from npri_jax._files.frames import from_frame
from npri_jax._files.streams import in_one_batch, open_stream
from npri_jax._files.table import ReadOptions


class Notes:
    """What an analysis has to say, each thing once."""

    def __init__(self, log: Callable[[str], None] | None) -> None:
        self._log = log
        self.messages: list[str] = []

    def _add(self, message: str, tell: Callable[[str], None] | None) -> None:
        if message not in self.messages:
            self.messages.append(message)
            if tell is not None:
                tell(message)

    def note(self, message: str) -> None:
        """Say what was read or left out."""
        self._add(message, self._log)

    def doubt(self, message: str) -> None:
        """Say what looks wrong. Without a log, that is a warning."""
        self._add(message, self._log or warn)


def _in_memory(
    source: object, options: ReadOptions, settings: Settings, notes: Notes
) -> Findings:
    if isinstance(source, str):
        table = open_table(source, options, notes.note)
    else:
        table = from_frame(source)

    def note(message: str) -> None:
        if isinstance(message, Remark):
            message = message.cells.worded(table.place)
        notes.note(message)

    with naming_rows(table):
        selection = select(table, options, settings.choice, note, notes.doubt)
    return find_in_rows(selection, settings, notes.note, notes.doubt)


def _streamed(
    source: object, options: ReadOptions, settings: Settings, notes: Notes
) -> Findings:
    opening = (
        open_stream(source, options, notes.note)
        if isinstance(source, str)
        else contextlib.nullcontext(in_one_batch(from_frame(source)))
    )
    with opening as stream:
        summarized = summarize_stream(
            stream, options, settings.choice, notes.note, notes.doubt
        )
    return find_in_summaries(summarized, settings, notes.note, notes.doubt)


def findings_of(
    source: object, options: ReadOptions, settings: Settings, notes: Notes
) -> Findings:
    """Run an analysis. `source` is a path, as text, or a frame."""
    way = _streamed if settings.choice.is_streamed else _in_memory
    return way(source, options, settings, notes)
