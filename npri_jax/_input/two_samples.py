"""The arguments of a comparison: those of each sample, and those of their survey."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

import numpy as np
from jaxtyping import Shaped, UInt

from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.arrays.parameters import Data
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.samples.covariates import RANK
from npri_jax._core.samples.designs import Units
from npri_jax._indices.base import Index, arrays_of
from npri_jax._input.arguments import Arrays, Given, convert
from npri_jax._input.convert import Output, is_local, real_array
from npri_jax._input.design import check_design, with_surveyed
from npri_jax._input.labels import aligned, require_axis_of_frame
from npri_jax._input.request import Request, build
from npri_jax._input.rules import Rules, Use
from npri_jax._input.surveys import AnyDesign, labels_of

Relation: TypeAlias = Literal["independent", "joint"]
"""Joint samples are of one survey: they are paired, share a design, or are domains."""

_OF_EACH = ("counts", "weights", "clusters", "strata", "design", "domain", "rank_by")
"""The arguments that may be a pair: (x's, y's)."""
_OF_THE_ROWS = ("counts", "clusters", "strata")
"""Those on which joint samples must agree, since they say what the rows are."""


def _is_pair(value: Any) -> bool:
    is_two = isinstance(value, tuple | list) and len(value) == 2
    return is_two and not any(
        np.isscalar(v) or getattr(v, "ndim", 1) == 0 for v in value
    )


def relation_of(given: Given, paired: bool) -> Relation:
    """Whether the two samples are of one survey.

    They are if they are paired, share a design, or are domains with no other argument
    of their own.
    """
    others = [name for name in _OF_EACH if name != "domain"]
    pairs = [name for name in others if _is_pair(getattr(given, name))]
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

    A joint batch of two rows may have its weights, counts or ranks as a list of two
    rows. A tuple is always a pair.
    """

    def is_batch(name: str, value: object) -> bool:
        has_two_rows = len(shape) > 1 and shape[0] == 2
        if (
            relation != "joint"
            or name not in ("counts", "weights", "rank_by")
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


def _own(given: Given, split: list[str], side: int) -> Given:
    """One sample's arguments."""
    return given._replace(**{name: getattr(given, name)[side] for name in split})


def _require_the_same_rows(sides: list[Arrays], split: list[str]) -> None:
    shapes = [side.x.shape for side in sides]
    if shapes[0] != shapes[1]:
        raise InputError(
            "Paired samples, and two of one survey, must have one shape; x has "
            f"{shapes[0]} and y has {shapes[1]}."
        )
    for name in filter(split.__contains__, _OF_THE_ROWS):
        first, second = (getattr(side, name) for side in sides)
        if is_traced(first, second) or not np.array_equal(first, second):
            raise InputError(
                "Paired samples, and two of one survey, have the same rows. Give one "
                f"array of {name}, not a pair."
            )


def _with_like_weights(sides: list[Arrays], omits: bool) -> list[Arrays]:
    """Pairs' own weights get one shape, so that both describe the same units."""
    given = [side.weights for side in sides]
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


def _omit_pairs(
    x: Shaped[Array, "*shape"], y: Shaped[Array, "*shape"]
) -> list[Shaped[Array, "*shape"]]:
    """Leave out both members of a pair where either is missing."""
    if is_local(x) and is_local(y):
        # JAX would round the other to its own float type.
        x = np.asarray(x)
        y = np.asarray(y)
    xp = namespace(x, y)
    with numpy_rules():
        missing = (x != x) | (y != y)
        return [xp.where(missing, np.nan, values) for values in (x, y)]


def _without_incomplete_pairs(sides: list[Arrays]) -> list[Arrays]:
    """Both members count as missing where one lacks its value or its rank."""
    first, second = sides
    values = _omit_pairs(first.x, second.x)
    sides = [side._replace(x=own) for side, own in zip(sides, values, strict=True)]
    ranks = [side.covariates.get(RANK) for side in sides]
    if ranks[0] is None or ranks[1] is None:
        return sides
    if ranks[0].shape != ranks[1].shape:
        raise InputError(
            f"The ranks of pairs must have one shape, not {ranks[0].shape} and "
            f"{ranks[1].shape}."
        )

    def with_gaps_of(other: Shaped[Array, "*shape"], side: Arrays) -> Arrays:
        # NaN in its own ranks would turn whole numbers into floats, and round them.
        gaps = namespace(other).where(other != other, np.nan, 0.0)
        return side._replace(covariates={**side.covariates, "its pair's rank": gaps})

    return [with_gaps_of(ranks[1], sides[0]), with_gaps_of(ranks[0], sides[1])]


def _in_one_survey(
    requests: list[Request], strata: Shaped[Array, " n"] | None
) -> list[Request]:
    """A unit belongs to the survey of pairs if either member gives it some weight."""
    design = requests[0].design
    first, second = (request.surveyed for request in requests)
    if not isinstance(design, Units) or first is None or second is None:
        return requests
    with numpy_rules():
        design = with_surveyed(design, first | second)

    def checked(request: Request) -> Request:
        sample = request.sample
        valid = check_design(design, sample, request.valid, strata, request.rules)
        return request._replace(design=design, valid=valid)

    return list(map(checked, requests))


def _refuse_shared_clusters(sides: list[Arrays]) -> None:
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
        raise InputError(
            f"x and y are taken as independent, but share {shared:,} cluster labels. "
            "If they are parts of one survey, pass its whole design once, with "
            "domain=(x's mask, y's mask). If they are two surveys, give their "
            "clusters different labels, as by adding a number to those of one."
        )


def _with_domains(sides: list[Arrays], axis: int | None) -> list[Arrays]:
    """Two variables of one survey may each miss values of their own.

    Their rows must then be units, which a domain of all the rows makes them.
    """
    x = sides[0].x
    everyone = np.ones(x.shape[axis] if axis is not None and x.ndim else x.size, bool)
    return [
        side._replace(domain=everyone) if side.domain is None else side
        for side in sides
    ]


def _require_broadcast(requests: list[Request]) -> None:
    first, second = (request.raw.x.shape[:-1] for request in requests)
    try:
        np.broadcast_shapes(first, second)
    except ValueError:
        raise InputError(
            f"The batches of x and y must broadcast; they have shapes {first} and "
            f"{second}."
        ) from None


def read_two(
    index: Index,
    x: Data,
    y: Data,
    rules: Rules,
    given: Given,
    use: Use,
    paired: bool,
    key: UInt[Array, "2"] | None,
) -> list[Request]:
    """Convert and check both samples. A traced `key` makes the whole call traced."""
    relation = relation_of(given, paired)
    is_joint = relation == "joint"
    # An iterator can be read once, but both samples may need it.
    listed: dict[str, Any] = {
        name: list(value)
        for name, value in given._asdict().items()
        if isinstance(value, Iterator)
    }
    given = given._replace(**listed)
    if is_joint:
        y = aligned(x, given.axis, y=y)[0]
    require_axis_of_frame("x", x, given.axis)
    values = real_array("x", x)  # its shape tells a batch of two from a pair
    split = _split_arguments(given, relation, values.shape)
    own = [_own(given, split, side) for side in (0, 1)]
    sides = [
        convert("x", values, own[0], labelled_as=x),
        convert("y", y, own[1], labelled_as=x if is_joint else y),
    ]
    numbers = [side.numbers for side in sides], arrays_of(index)
    output = Output.of([x, y], numbers, (key, [side.context for side in sides]))

    if is_joint:
        _require_the_same_rows(sides, split)
    omits_pairs = paired and given.nan_policy == "omit"
    has_two_weights = is_joint and "weights" in split and given.design is None
    if has_two_weights:
        sides = _with_like_weights(sides, omits_pairs)
    if omits_pairs:
        sides = _without_incomplete_pairs(sides)
    if is_joint and not paired:
        sides = _with_domains(sides, given.axis)

    use = use._replace(
        all_units=use.all_units or is_joint, checks_design=not has_two_weights
    )
    requests = [
        build(index, side, rules, arguments, use, output, name)
        for name, side, arguments in zip("xy", sides, own, strict=True)
    ]
    _require_broadcast(requests)
    if not is_joint:
        _refuse_shared_clusters(sides)
    return _in_one_survey(requests, sides[0].strata) if has_two_weights else requests
