"""Errors and warnings for what the user can mend."""

import importlib.util
import os
import sys
import warnings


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


def warn(message: str) -> None:
    """A `RuntimeWarning` that points at the user's own line."""
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back is not None and frame.f_code.co_filename.startswith(
        os.path.dirname(__file__) + os.sep
    ):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def require(purpose: str, *modules: str) -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise MissingExtraError(
            f"{purpose} needs {', '.join(missing)}. In the npri-jax folder, run: pip "
            'install ".[all]" '
            f"(the extra npri-jax[all]); or run: pip install {' '.join(missing)}"
        )
