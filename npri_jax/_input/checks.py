"""Errors for concrete input.

Each gives the cause, how many values, the first position and the way out.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple, Protocol, SupportsInt

import numpy as np
from jaxtyping import Bool, Integer, Shaped

from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import whole_number
from npri_jax._base.errors import InputError
from npri_jax._core.samples.sample import Sample
from npri_jax._input.convert import is_local
from npri_jax._input.rules import Rules
from npri_jax._input.screening import Screened, extent_of, is_no_count, padding_of


def position_text(place: Sequence[SupportsInt]) -> str:
    """As the user would index with it: a number, or a tuple for several axes."""
    numbers = tuple(map(int, place))
    return str(numbers[0] if len(numbers) == 1 else numbers)


class NamesPlaces(Protocol):
    def first(self, flags: Bool[Array, "..."]) -> str:
        """The position, in the user's array, of the first flag that is set."""


class Places(NamedTuple):
    """Where the checked values were in the user's array. Messages name that."""

    axis: int = -1
    """That the observations ran along."""
    positions: Integer[Array, " kept"] | None = None
    """Along that axis, if only these were kept."""
    length: int = 0
    """Of that axis, if only some were kept."""

    def first(self, flags: Bool[Array, "..."]) -> str:
        flags = np.asarray(flags)
        if self.positions is not None:
            kept = flags
            flags = np.zeros((*kept.shape[:-1], self.length), bool)
            flags[..., self.positions] = kept
        if flags.ndim > 1:
            flags = np.moveaxis(flags, -1, self.axis)
        return position_text(np.unravel_index(np.argmax(flags), flags.shape))


AS_GIVEN = Places()
LENIENT_WAY = 'Pass on_invalid="nan" to get NaN for them.'


def refuse_values(
    name: str,
    flags: Bool[Array, "..."],
    kind: str,
    advice: str,
    places: NamesPlaces = AS_GIVEN,
) -> None:
    count = np.count_nonzero(flags)
    if not count:
        return
    values = f"{count:,} {kind} values, the first at"
    if count == 1:
        values = f"1 {kind} value, at"
    raise InputError(f"{name} has {values} position {places.first(flags)}. {advice}")


def _refuse_missing(
    name: str,
    values: Shaped[Array, "..."],
    rules: Rules,
    places: NamesPlaces,
    padding: Bool[Array, "..."] | bool,
) -> None:
    values = np.asarray(values)
    if rules.nan_policy == "raise" and np.isnan(values).any():
        advice = 'Pass nan_policy="omit" to leave those observations out.'
        is_missing = np.isnan(values) & ~np.asarray(padding)
        refuse_values(name, is_missing, "NaN, missing or masked", advice, places)


def check_values(
    name: str,
    values: Shaped[Array, "..."],
    rules: Rules,
    places: NamesPlaces = AS_GIVEN,
    padding: Bool[Array, "..."] | bool = False,
    extent: tuple[float, float] | None = None,
) -> None:
    """Check data, counts or weights. Where there is `padding`, anything may stand."""

    def refuse(flags: Bool[Array, "..."], kind: str, advice: str) -> None:
        refuse_values(
            name, np.asarray(flags) & ~np.asarray(padding), kind, advice, places
        )

    least, greatest = extent or extent_of(values)
    # Those two clear nearly all input, with no array of flags.
    if not (least >= 0 and greatest < np.inf):
        _refuse_missing(name, values, rules, places, padding)
        refuse(np.isinf(np.asarray(values)), "infinite", "Remove or correct them.")
        advice = (
            "Only non-negative values have a meaning here: remove them, or set them "
            "to zero."
        )
        is_data = name not in ("counts", "weights")
        if is_data:
            advice += " Some indices take debts, with allow_negative=True."
        if not (is_data and rules.signed):
            refuse(values < 0, "negative", advice)
    if name == "counts":
        advice = "Counts are frequencies; pass sampling weights as weights=."
        refuse(is_no_count(values), "fractional or oversized", advice)


def too_few(name: str, count: int, rules: Rules) -> str:
    noun = "observation" if count == 1 else "observations"
    has = "is empty" if count == 0 else f"has {count:,} {noun}"
    return f"{name} {has}, but {rules.purpose} needs at least {rules.minimum}."


def check_axis(name: str, shape: tuple[int, ...], axis: int) -> None:
    if whole_number("axis", axis, -len(shape)) >= len(shape):
        raise InputError(f"axis={axis} is out of range for {name} of shape {shape}.")


def is_too_short(length: int, rules: Rules, counted: bool) -> bool:
    """If the positions are `counted`, one may stand for enough observations."""
    return length < (1 if counted else rules.minimum)


def check_length(
    name: str, shape: tuple[int, ...], axis: int, rules: Rules, counted: bool
) -> None:
    if rules.is_lenient or not is_too_short(shape[axis], rules, counted):
        return
    hint = (
        f" Its shape is {shape} and samples run along axis={axis}: set axis to the "
        "one that holds the observations."
    )
    raise InputError(
        too_few(name, shape[axis], rules) + (hint if len(shape) > 1 else "")
    )


def _refuse_rows(flags: Bool[Array, "..."], complaint: str) -> None:
    """`complaint` speaks of one sample."""
    count = np.count_nonzero(flags)
    if count and flags.ndim:
        complaint = (
            f"In {count:,} of {flags.size:,} samples, the first at position "
            f"{AS_GIVEN.first(flags)}: {complaint} {LENIENT_WAY}"
        )
    if count:
        raise InputError(complaint)


def check_totals(name: str, are_positive: Bool[Array, "*batch"]) -> None:
    _refuse_rows(
        ~np.asarray(are_positive),
        f"{name} has no positive mean, beyond rounding, and an index divides by the "
        "mean.",
    )


def _check_rows(name: str, screened: Screened, rules: Rules, places: Places) -> None:
    """Check each sample as a whole, over the positions with a positive count."""
    x = screened.raw.x
    counts = screened.counts
    exempt = screened.spoiled
    present = True if counts is None else counts > 0
    if counts is not None:
        size = counts.sum(-1)
        short = (size < rules.minimum) & ~exempt
        note = " Omitted values, and those of zero weight or count, do not count."
        first_size = int(size[short][0]) if short.any() else 0
        _refuse_rows(short, too_few(name, first_size, rules) + note)
    top = x.max(-1, where=present, initial=0)
    complaint = (
        f"{name} is all zero: an index divides by the mean, so at least one value "
        "must be positive."
    )
    _refuse_rows((top == 0) & ~exempt & (not rules.signed), complaint)
    if rules.zeros:
        is_zero = (x == 0) & present & ~exempt[..., None]
        refuse_values(name, is_zero, "zero", rules.zeros, places)
    if rules.varied:
        constant = x.min(-1, where=present, initial=np.inf) == top
        complaint = f"{name} is constant, so the fitted gamma shape would be infinite."
        _refuse_rows(constant & ~exempt, complaint)


def check_sample(name: str, screened: Screened, rules: Rules, places: Places) -> None:
    """Refuse a host sample that breaks one of the rules."""
    raw = screened.raw
    padding = padding_of(raw)
    check_values(name, raw.x, rules, places, padding, screened.extent)
    for role, values in (("counts", raw.counts), ("weights", raw.weights)):
        if values is not None:
            check_values(role, values, rules, places, padding)
    for role, values in raw.covariates.items():
        _refuse_missing(role, values, rules, places, padding)
    has_zeros = screened.extent[0] == 0
    if screened.counts is not None or has_zeros or rules.varied:
        _check_rows(name, screened, rules, places)


def check_known_parts(name: str, raw: Sample, rules: Rules, places: Places) -> None:
    """Of a traced sample, check the arrays that are concrete."""

    def padding_beside(role: str) -> Bool[Array, "..."] | bool:
        """Traced counts or weights may make any position padding."""
        masses = {"counts": raw.counts, "weights": raw.weights}
        others = [a for own, a in masses.items() if own != role and a is not None]
        if not all(map(is_local, others)):
            return True
        return functools.reduce(
            operator.or_, (np.asarray(a) == 0 for a in others), False
        )

    for role, values in (
        (name, raw.x),
        ("counts", raw.counts),
        ("weights", raw.weights),
    ):
        if values is not None and is_local(values):
            known = np.asarray(values, np.float64)
            check_values(role, known, rules, places, padding_beside(role))
    for role, values in raw.covariates.items():
        if is_local(values):
            padding = padding_beside(role)
            _refuse_missing(role, np.asarray(values), rules, places, padding)
