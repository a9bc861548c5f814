"""Errors for what the user can mend."""

import importlib.util


class InputError(ValueError):
    """Data, an argument or a file that cannot be used. The message gives the cause and the way out."""

    __module__ = "npri_jax"


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require(purpose: str, *modules: str) -> None:
    missing = [name for name in modules if importlib.util.find_spec(name) is None]
    if missing:
        raise MissingExtraError(
            f'{purpose} needs {", ".join(missing)}. In the npri-jax folder, run: pip install ".[all]" '
            f"(the extra npri-jax[all]); or run: pip install {' '.join(missing)}"
        )
