"""What an interval or a test was asked for, in a form that JAX can take as static."""

from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import jax
import numpy as np

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import one_of
from npri_jax._base.errors import InputError
from npri_jax._core.samples.designs import Survey
from npri_jax._inference.ways import Way

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]
Shared: TypeAlias = tuple[Array, Survey | None]
"""What all the rows of a batch share: the key and the design."""


class Recipe(NamedTuple):
    method: str
    way: Way
    """To the standard error."""
    tail: float
    """The probability beyond each limit."""
    resamples: int
    alternative: Alternative = "two-sided"
    size: int = 0
    """Of each resample, if it is less than the sample's."""


def tail_probability(
    confidence_level: Any, alternative: Alternative = "two-sided"
) -> float:
    """Checks both arguments, and gives the probability beyond each limit."""
    one_of("alternative", alternative, get_args(Alternative))
    is_two_sided = alternative == "two-sided"
    # Below a half, a single limit would lie on the wrong side of the estimate.
    least = 0 if is_two_sided else 0.5
    is_unusable = isinstance(confidence_level, str | jax.core.Tracer | None)
    if is_unusable or np.ndim(confidence_level) or not least < confidence_level < 1:
        raise InputError(
            f"confidence_level must be one plain number between {least} and 1, such "
            f"as 0.95; got {confidence_level!r}. For several levels, call once for "
            "each."
        )
    return (1 - float(confidence_level)) / (2 if is_two_sided else 1)
