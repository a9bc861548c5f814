"""From a file or a frame to findings: with all its rows in memory, or as a stream."""

import contextlib
from collections.abc import Callable

from npri_jax._app.analysis.binned import find_in_summaries
from npri_jax._app.analysis.findings import Findings
from npri_jax._app.analysis.running import find_in_rows
from npri_jax._app.analysis.streaming import summarize_selection, summarize_stream
from npri_jax._app.files.cells import Remark
from npri_jax._app.files.formats import open_table
from npri_jax._app.files.frames import from_frame
from npri_jax._app.files.source import Note
from npri_jax._app.files.streams import open_stream
from npri_jax._app.files.table import ReadOptions, Table, TableStream
from npri_jax._app.selection.reading_steps import naming_rows
from npri_jax._app.selection.selection import Selection, select
from npri_jax._app.settings import Choice, Settings


class Notes:
    """What an analysis has to say, each thing once."""

    def __init__(self, log: Callable[[str], None] | None) -> None:
        self._log = log
        self.messages: list[str] = []

    def note(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)
            if self._log is not None:
                self._log(message)


def _selected(
    table: Table, options: ReadOptions, choice: Choice, note: Note
) -> Selection:
    def placed_note(message: str) -> None:
        if isinstance(message, Remark):
            message = message.cells.worded(table.place)
        note(message)

    with naming_rows(table):
        return select(table, options, choice, placed_note)


def _opened(
    source: object, options: ReadOptions, choice: Choice, note: Note
) -> contextlib.AbstractContextManager[Table | TableStream]:
    if not isinstance(source, str):
        return contextlib.nullcontext(from_frame(source))
    if choice.is_streamed:
        return open_stream(source, options, note)
    return contextlib.nullcontext(open_table(source, options, note))


def findings_of(
    source: object, options: ReadOptions, settings: Settings, note: Note
) -> Findings:
    """Run an analysis. `source` is a path, as text, or a frame."""
    choice = settings.choice
    with _opened(source, options, choice, note) as opened:
        if isinstance(opened, TableStream):
            summarized = summarize_stream(opened, options, choice, note)
            return find_in_summaries(summarized, settings, note)
        selection = _selected(opened, options, choice, note)
    if choice.is_streamed:
        return find_in_summaries(summarize_selection(selection), settings, note)
    return find_in_rows(selection, settings, note)
