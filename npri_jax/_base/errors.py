"""Errors and warnings for what the user can mend."""

import contextlib
import contextvars
import importlib.util
import os
import sys
import warnings
from collections.abc import Iterator

_collected: contextvars.ContextVar[list[str]] = contextvars.ContextVar("warnings")


class InputError(ValueError):
    """Data, an argument or a file that cannot be used. The message gives the cause and
    the way out.

    Examples:
        >>> import npri_jax as npri
        >>> try:
        ...     npri.estimate(npri.Gini(), [1, -2, 3])
        ... except npri.InputError as error:
        ...     print(str(error).partition(".")[0])
        x has 1 negative value, at position 1
    """

    __module__ = "npri_jax"


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Begins the message of an error in the data with the part that it was met in."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {place}: {error}") from None
    except TypeError as error:
        error.add_note(f"This was in {place}.")
        raise


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keeps back this thread's calls of `warn`. Python's own way is not by thread."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the user's own line."""
    if (messages := _collected.get(None)) is not None:
        messages.append(message)
        return
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame = sys._getframe()  # noqa: SLF001
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level += 1
        frame = frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def require(purpose: str, *modules: str) -> None:
    """Refuse this purpose if one of the optional modules is not installed."""
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise MissingExtraError(
            f"{purpose} needs {', '.join(missing)}. In the npri-jax folder, run: pip "
            'install ".[all]" '
            f"(the extra npri-jax[all]); or run: pip install {' '.join(missing)}"
        )
