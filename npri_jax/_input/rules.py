"""What a verb needs of each sample."""

from typing import Literal, NamedTuple, TypeAlias

NanPolicy: TypeAlias = Literal["raise", "omit", "propagate"]
OnInvalid: TypeAlias = Literal["raise", "nan"]

NO_GAMMA_ZEROS = (
    "A gamma population has no zeros: leave them out, or use a method that fits no "
    "gamma."
)

REPEATED_FOR_RESAMPLES = 5000
"""Counts up to this total are written out for a bootstrap. It decides which random
numbers a seed gives, so it must never change."""


class Rules(NamedTuple):
    """What a verb needs of each sample."""

    minimum: int
    """Observations. `read` adds those that the index needs."""
    purpose: str
    """What needs that many observations, for messages."""
    zeros: str = ""
    """Why zeros are refused, and the way out. Empty if they are not."""
    varied: bool = False
    """Whether a constant sample is refused."""
    nan_policy: NanPolicy = "raise"
    signed: bool = False
    """Whether values may be negative, so long as their mean is positive."""
    keeps_weightless: bool = False
    """Whether a traced observation of weight zero stays in the sums, which gives that
    weight its one-sided slope."""
    is_lenient: bool = False
    """Whether a sample that breaks a rule gives NaN, with no error and no gradient."""


class Use(NamedTuple):
    """What a verb will do with a sample, as far as that changes how it is read."""

    options: dict[str, str] | None = None
    """The verb's own options, as `npri_jax._base.options` takes them."""
    method: str | None = None
    """Of the standard error or the interval."""
    with_design: bool = False
    """Whether it needs the design's units, and not only its weights."""
    all_units: bool = False
    """Whether the design must keep the units that a domain misses."""
    checks_design: bool = True
    """If not, the caller completes the design and then calls `check_design`."""
    narrows: bool = True
    """Whether the rows outside a known domain may be taken out."""
    repeat_below: int = 0
    """If set, counts are written out up to this total, or to ten a row if more."""
    repeat_for: str | None = None
    """What cannot do without repeated data, if something cannot."""
    keeps_positions: bool = False
    """Whether it gives a result for each position, so that none may be repeated."""
