"""Errors for concrete input. Each gives the cause, how many values, the first position
and the way out."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from npri_jax._errors import InputError
from npri_jax._numerics.backend import Array

NanPolicy: TypeAlias = Literal["raise", "omit", "propagate"]
NO_GAMMA_ZEROS = (
    "A gamma population has no zeros: leave them out, or use a method that fits no "
    "gamma."
)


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


def _position(flags: Array, axis: int | None = None) -> str:
    """The first set flag. Its last axis was `axis` in the user's array."""
    if axis is not None and flags.ndim > 1:
        flags = np.moveaxis(np.asarray(flags), -1, axis)
    place = tuple(int(i) for i in np.unravel_index(np.argmax(flags), flags.shape))
    return str(place[0] if len(place) == 1 else place)


def refuse_values(name: str, flags: Array, axis: int, kind: str, advice: str) -> None:
    count = np.count_nonzero(flags)
    if count:
        values = (
            f"1 {kind} value, at"
            if count == 1
            else f"{count:,} {kind} values, the first at"
        )
        raise InputError(
            f"{name} has {values} position {_position(flags, axis)}. {advice}"
        )


def check_values(
    name: str, values: Array, axis: int, rules: Rules, padding: Array | bool = False
) -> tuple[float, float]:
    """Check data, counts or weights. Returns their least and greatest, which are NaN if
    any is."""
    least, greatest = (values.min(), values.max()) if values.size else (1.0, 1.0)
    if not (least >= 0 and greatest < np.inf):
        if rules.nan_policy == "raise":
            advice = 'Pass nan_policy="omit" to leave those observations out.'
            refuse_values(
                name,
                np.isnan(values) & np.logical_not(padding),
                axis,
                "NaN, missing or masked",
                advice,
            )
        refuse_values(
            name, np.isinf(values), axis, "infinite", "Remove or correct them."
        )
        is_data = name not in ("counts", "weights")
        advice = (
            "Only non-negative values have a meaning here: remove them, or set them "
            "to zero."
        )
        debts = " Some indices take debts, with allow_negative=True." * is_data
        refuse_values(
            name,
            (values < 0) & (not (rules.signed and is_data)),
            axis,
            "negative",
            advice + debts,
        )
    if name == "counts":
        advice = "Counts are frequencies; pass sampling weights as weights=."
        refuse_values(
            name,
            (values % 1 > 0) | (values > 2**53),
            axis,
            "fractional or oversized",
            advice,
        )
    return float(least), float(greatest)


def too_few(name: str, count: int, rules: Rules) -> str:
    has = "is empty" if count == 0 else f"has {count:,} observation{'s' * (count != 1)}"
    return f"{name} {has}, but {rules.purpose} needs at least {rules.minimum}."


def check_length(
    name: str, shape: tuple[int, ...], axis: int, rules: Rules, counted: bool
) -> None:
    if shape[axis] >= (1 if counted else rules.minimum):
        return
    hint = (
        f" Its shape is {shape} and samples run along axis={axis}: set axis to the "
        "one that holds the observations."
    )
    raise InputError(
        too_few(name, shape[axis], rules) + (hint if len(shape) > 1 else "")
    )


def _refuse_rows(flags: Array, complaint: str) -> None:
    """`complaint` speaks of one sample."""
    count = np.count_nonzero(flags)
    if count and flags.ndim:
        complaint = (
            f"In {count:,} of {flags.size:,} samples, the first at position "
            f"{_position(flags)}: {complaint}"
        )
    if count:
        raise InputError(complaint)


def check_means(name: str, means: Array) -> None:
    _refuse_rows(
        np.asarray(means <= 0),
        f"{name} has no positive mean, and an index divides by the mean.",
    )


def check_rows(
    name: str, x: Array, counts: Array | None, exempt: Array, axis: int, rules: Rules
) -> None:
    """Check each sample as a whole, over the positions with a positive count."""
    present = True if counts is None else counts > 0
    if counts is not None:
        size = counts.sum(-1)
        short = (size < rules.minimum) & ~exempt
        note = " Omitted values, and those of zero weight or count, do not count."
        _refuse_rows(
            short,
            too_few(name, int(size[short][0]) if short.any() else 0, rules) + note,
        )
    top = x.max(-1, where=present, initial=0)
    complaint = (
        f"{name} is all zero: an index divides by the mean, so at least one value "
        "must be positive."
    )
    _refuse_rows((top == 0) & ~exempt & (not rules.signed), complaint)
    if rules.zeros:
        refuse_values(
            name, (x == 0) & present & ~exempt[..., None], axis, "zero", rules.zeros
        )
    if rules.varied:
        constant = x.min(-1, where=present, initial=np.inf) == top
        complaint = f"{name} is constant, so the fitted gamma shape would be infinite."
        _refuse_rows(constant & ~exempt, complaint)
