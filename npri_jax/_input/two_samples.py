"""The arguments of a comparison: which are of each sample, and which of the survey that
both come from."""

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias, cast

import numpy as np

from npri_jax._errors import InputError, warn
from npri_jax._indices import Index, arrays_of
from npri_jax._input.checks import Rules
from npri_jax._input.convert import Output, is_local, real_array
from npri_jax._input.design import check_design, with_surveyed
from npri_jax._input.domains import Members
from npri_jax._input.labels import aligned, warn_of_rows
from npri_jax._input.request import Given, Request, read
from npri_jax._input.surveys import AnyDesign, in_order_of, labels_of, parsed_of
from npri_jax._numerics.backend import Array, is_traced, namespace, numpy_rules
from npri_jax._numerics.foreign import plain_array
from npri_jax._samples.designs import Units

Relation: TypeAlias = Literal["independent", "joint"]
"""Joint samples are of one survey: they are paired, share a design, or are two
domains."""

_OF_EACH = ("counts", "weights", "clusters", "strata", "design", "domain")
"""The arguments that may be a pair: (x's, y's)."""
_OF_THE_ROWS = ("counts", "clusters", "strata")
"""Those on which joint samples must agree, since they say what the rows are."""


def _is_pair(value: Any) -> bool:
    is_two = isinstance(value, tuple | list) and len(value) == 2
    return is_two and not any(
        np.isscalar(v) or getattr(v, "ndim", 1) == 0 for v in value
    )


def relation_of(given: Given, paired: bool) -> Relation:
    """Two samples are of one survey if they are paired, share a design, or are domains
    with none of their own."""
    pairs = [name for name in _OF_EACH[:-1] if _is_pair(getattr(given, name))]
    is_joint = (
        paired
        or isinstance(given.design, AnyDesign)
        or (given.domain is not None and not pairs)
    )
    if is_joint and "design" in pairs:
        raise InputError("Paired samples are of one survey, so they take one design.")
    if paired and _is_pair(given.domain):
        raise InputError(
            "Two domains are not pairs: leave paired out. Their covariance is allowed "
            "for."
        )
    if is_joint:
        return "joint"
    for name in _OF_EACH:
        if getattr(given, name) is not None and not _is_pair(getattr(given, name)):
            raise InputError(
                f"For independent samples, {name} must be a pair: (x's, y's). Either "
                "may be None."
            )
    return "independent"


def _split_arguments(
    given: Given, relation: Relation, shape: tuple[int, ...]
) -> list[str]:
    """The names of those that are pairs.

    A joint batch of two rows may have its weights or counts as a list of two rows. A
    tuple is always a pair.
    """

    def is_batch(name: str, value: Any) -> bool:
        has_two_rows = len(shape) > 1 and shape[0] == 2
        if (
            relation != "joint"
            or name not in ("counts", "weights")
            or not (has_two_rows and isinstance(value, list))
        ):
            return False
        return all(np.ndim(row) == len(shape) - 1 for row in value)

    values = {name: getattr(given, name) for name in _OF_EACH}
    return [
        name
        for name, value in values.items()
        if _is_pair(value) and not is_batch(name, value)
    ]


def _own(given: Given, split: list[str], side: int, sample: Any) -> Given:
    """One sample's arguments, with their rows in its order."""
    own = {
        name: getattr(given, name)[side] if name in split else getattr(given, name)
        for name in _OF_EACH
    }
    design = own.pop("design")
    design = None if design is None else in_order_of(design, sample, given.axis)
    values = aligned(sample, given.axis, **own)
    arrays: list[Any] = [
        a if a is None or isinstance(a, Members) else plain_array(a) for a in values
    ]
    return given._replace(design=design, **dict(zip(own, arrays, strict=True)))


def _require_the_same_rows(sides: list[Given], split: list[str]) -> None:
    for name in filter(split.__contains__, _OF_THE_ROWS):
        first, second = (getattr(side, name) for side in sides)
        if is_traced(first, second) or not np.array_equal(first, second):
            raise InputError(
                "Paired samples, and two of one survey, have the same rows. Give one "
                f"array of {name}, not a pair."
            )


def _with_like_weights(sides: list[Given], omits: bool) -> list[Given]:
    """For pairs with weights of their own: two arrays of one shape, so that both
    describe the same units."""
    given = [
        None if side.weights is None else real_array("weights", side.weights)
        for side in sides
    ]
    known = [weights for weights in given if weights is not None]
    if not known:
        return sides
    if known[0].shape != known[-1].shape:
        raise InputError(
            f"The weights of pairs must have one shape, not {known[0].shape} and "
            f"{known[-1].shape}."
        )
    first, second = (
        np.ones(known[0].shape) if weights is None else weights for weights in given
    )
    both = _omit_pairs(first, second) if omits else [first, second]
    return [
        side._replace(weights=weights)
        for side, weights in zip(sides, both, strict=True)
    ]


def _omit_pairs(x: Array, y: Array) -> list[Array]:
    """Leave out both members of a pair where either is missing."""
    if is_local(x) and is_local(y):
        # JAX would round the other to its own float type.
        x, y = np.asarray(x), np.asarray(y)
    xp = namespace(x, y)
    with numpy_rules():
        missing = (x != x) | (y != y)
        return [xp.where(missing, np.nan, values) for values in (x, y)]


def _in_one_survey(requests: list[Request], strata: Array | None) -> list[Request]:
    """A unit belongs to the survey of pairs if either member gives it some weight."""
    design = requests[0].design
    first, second = (request.surveyed for request in requests)
    if not isinstance(design, Units) or first is None or second is None:
        return requests
    with numpy_rules():
        design = with_surveyed(design, first | second)
    for request in requests:
        check_design(design, request.sample, request.valid, strata)
    return [request._replace(design=design) for request in requests]


def _warn_of_shared_clusters(sides: list[Given]) -> None:
    labels: list[Any] = [
        labels_of(side.design)[:2] if side.design else (side.clusters, side.strata)
        for side in sides
    ]
    if is_traced(labels) or labels[0][0] is None or labels[1][0] is None:
        return
    width = 1 + all(strata is not None for _, strata in labels)
    first, second = (
        set(zip(*(np.ravel(a).tolist() for a in own[:width]), strict=False))
        for own in labels
    )
    if shared := len(first & second):
        warn(
            f"x and y are taken as independent, but share {shared:,} cluster labels. "
            "If they are parts of one survey, pass its whole design once, with "
            "domain=(x's mask, y's mask). If not, label them apart."
        )


def read_two(
    index: Index,
    x: Any,
    y: Any,
    rules: Rules,
    given: Given,
    paired: bool,
    words: Array | None,
) -> list[Request]:
    """Convert and check both samples. `words` is the key, if they are to be
    resampled."""
    relation = relation_of(given, paired)
    is_joint = relation == "joint"
    omits_pairs = paired and given.nan_policy == "omit"
    once = {
        name: list(value)
        for name, value in given._asdict().items()
        if isinstance(value, Iterator)
    }
    given = given._replace(**cast(Any, once))  # both samples may read them
    y = aligned(x, given.axis, y=y)[0] if is_joint else y
    warn_of_rows("x", x, given.axis)
    warn_of_rows("y", y, given.axis)
    data = [real_array("x", x), real_array("y", y)]
    if is_joint and data[0].shape != data[1].shape:
        raise InputError(
            "Paired samples, and two of one survey, must have one shape; x has "
            f"{data[0].shape} and y has {data[1].shape}."
        )

    split = _split_arguments(given, relation, data[0].shape)
    sides = [
        _own(given, split, i, sample)
        for i, sample in enumerate((x, x if is_joint else y))
    ]
    masses = [
        (side.counts, side.weights, parsed_of(side.design).weights) for side in sides
    ]
    context = (
        words,
        [(side.clusters, side.strata, side.design, side.domain) for side in sides],
    )
    output = Output.of([x, y], (data, masses, arrays_of(index)), context)
    has_two_weights = is_joint and "weights" in split and given.design is None
    if is_joint:
        _require_the_same_rows(sides, split)
    if has_two_weights:
        sides = _with_like_weights(sides, omits_pairs)
    if omits_pairs:
        data = _omit_pairs(*data)
    # Each may miss values of its own, so the rows must be units.
    if is_joint and not paired:
        whole = np.ones(
            data[0].shape[given.axis]
            if given.axis is not None and data[0].ndim
            else data[0].size,
            bool,
        )
        sides = [
            side._replace(domain=whole) if side.domain is None else side
            for side in sides
        ]

    resamples = words is not None
    options: dict[str, Any] = {
        "all_units": is_joint or resamples,
        "repeat_below": 5000 * resamples,
        "checks_design": not has_two_weights,
    }
    requests = [
        read(
            index,
            values,
            rules,
            side,
            name=name,
            output=output,
            for_variance=True,
            **options,
        )
        for name, values, side in zip("xy", data, sides, strict=True)
    ]
    batches = [request.raw.x.shape[:-1] for request in requests]
    if any(
        a != b and 1 not in (a, b)
        for a, b in zip(*(reversed(batch) for batch in batches), strict=False)
    ):
        raise InputError(
            f"The batches of x and y must broadcast; they have shapes {batches[0]} "
            f"and {batches[1]}."
        )
    if not is_joint:
        _warn_of_shared_clusters(sides)
    return _in_one_survey(requests, sides[0].strata) if has_two_weights else requests
