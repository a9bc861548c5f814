"""Progress bars, on standard error."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
_drawing = threading.Lock()


@contextlib.contextmanager
def progress_bar(
    title: str, show: bool | None, total: int | None, done: int = 0
) -> Iterator[Callable[[int], None]]:
    """Yields a function to report how much is done.

    By default a bar shows on a terminal, but never within another.
    """
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    wanted = is_terminal if show is None else show
    if not (wanted and _drawing.acquire(blocking=False)):
        yield lambda done: None
        return
    try:
        import rich.console
        import rich.progress

        with rich.progress.Progress(
            console=rich.console.Console(stderr=True), redirect_stdout=False
        ) as bar:
            task = bar.add_task(title, total=total, completed=done)
            yield lambda done: bar.update(task, completed=done)
    finally:
        _drawing.release()


def tracked(title: str | None, results: Iterable[T], total: int) -> list[T]:
    """The results. With a title, a terminal shows a bar while they come in."""
    if title is None:
        return list(results)
    found = []
    with progress_bar(title, None, total) as report:
        for result in results:
            found.append(result)
            report(len(found))
    return found
