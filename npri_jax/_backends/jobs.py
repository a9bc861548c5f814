"""What a shortcut is, how one is found, and what the jobs take and give."""

from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, ParamSpec, TypeAlias, TypeVar

import numpy as np
from jaxtyping import PyTree

from npri_jax._backends import switch
from npri_jax._base.arrays.library import Array
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.columns import Columns
from npri_jax._core.samples.stack import Stack

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Shortcut(NamedTuple):
    family: Any
    """The class of the functionals that it serves, or a union of classes."""
    attempt: Callable[..., Any]
    """Of such a functional and the job's arguments; None where it does not apply."""
    targets: tuple[Target, ...]
    """Those that it was written for. No other is offered it."""

    @property
    def name(self) -> str:
        return self.attempt.__name__


class Job(Generic[Arguments, Result]):
    """Something that the library does plainly, and the shortcuts to it."""

    def __init__(self, *shortcuts: Shortcut) -> None:
        self.shortcuts = shortcuts

    def find(
        self,
        target: Target,
        functional: object,
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result | None:
        """What the first shortcut that applies gives; None for the plain path."""
        for shortcut in self.shortcuts:
            serves = target in shortcut.targets and isinstance(
                functional, shortcut.family
            )
            if serves and switch.is_on(shortcut.name):
                found = shortcut.attempt(functional, *args, **kwargs)
                if found is not None:
                    switch.note_taken(shortcut.name)
                    return found
        return None


Purpose: TypeAlias = Literal["value", "effects", "resamples"]
"""What a statistic will be asked for. Resamples are many reweightings of one row."""


class RawRows(NamedTuple):
    """A job on a traced batch of values that have not been checked."""

    of_tile: Callable[[Array], PyTree]
    """From some rows to what the runner's own function would give for them."""
    height: int
    """The rows in a tile."""


OfColumns: TypeAlias = Callable[[Columns], Array]
OfStack: TypeAlias = Callable[[Stack, list[Array]], Array]
"""From where the samples lie, and their values, to the estimates of each tile."""


class Draws(NamedTuple):
    """What is known of a study's samples."""

    n: int
    least: float
    """The values lie between this and 1."""
    dtype: np.dtype
    unbiased: bool = True


class Line(NamedTuple):
    """An estimate is `scale` × the functional's + `offset`."""

    functional: Functional
    scale: float = 1.0
    offset: float = 0.0
