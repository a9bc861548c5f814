"""Errors for what the user can mend."""


class InputError(ValueError):
    """Data, an argument or a file that cannot be used. The message gives the cause and the way out."""

    __module__ = "npri_jax"


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""
