"""Reading a call in one pass: convert, check, and build the sample."""

from __future__ import annotations

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Integer, Num, Shaped, UInt

from npri_jax._base.arrays.library import Array, is_traced, on_host
from npri_jax._base.arrays.parameters import Data, working_type
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import InputError
from npri_jax._core.samples.covariates import RANK, is_amount
from npri_jax._core.samples.designs import Replicates, Survey, Units
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.base import Index, arrays_of
from npri_jax._input import checks
from npri_jax._input.arguments import Arrays, Given, convert
from npri_jax._input.checks import Places
from npri_jax._input.clean import Cleaned, clean_host, rescaled
from npri_jax._input.convert import Output, is_local
from npri_jax._input.design import (
    Labels,
    check_design,
    implied_weights,
    read_units,
    surveyed_units,
)
from npri_jax._input.domains import DomainRows, Members
from npri_jax._input.estimand import read_index
from npri_jax._input.groups import Groups
from npri_jax._input.rules import Rules, Use
from npri_jax._input.screening import Screened, counted_positions
from npri_jax._input.shapes import MAX_EXPANSION, raw_sample
from npri_jax._input.surveys import Parsed, labels_of, parsed_of

_ESTIMATE = Use()


class Request(NamedTuple):
    """A checked call."""

    name: str
    label: str
    """What is estimated, for messages."""
    functional: Any
    """The index's `Functional`, or None for a verb that takes no index."""
    raw: Sample
    """Observations along the last axis. Counts, weights and covariates are vectors,
    or have the shape of `x`."""
    axis: int
    rules: Rules
    output: Output
    design: Survey | None
    sample: Sample
    """Cleaned, for input that is computed on the host; otherwise `raw`."""
    valid: Bool[Array, "*#batch"]
    scale: Float[Array, "*#batch"]
    """What the rows of `sample` were divided by."""
    origins: Integer[Array, " length"] | None
    """Each position's place in the input, if a domain or counts have moved them."""
    input_length: int
    surveyed: Bool[Array, "*batch units"] | None = None
    """With `all_units`: by unit, whether it has weight, in the domain or outside."""
    groups: Groups | None = None
    """If the runner is to take `raw` apart by these. `sample` is then only a stand-in,
    as long as the largest group may be."""


def _as_numpy(values: Shaped[Array, "*shape"]) -> Num[Array, "*shape"]:
    """In float64, but for a covariate's codes."""
    return np.asarray(values, np.int32 if values.dtype == np.int32 else np.float64)


def shaped_rows(
    name: str, arrays: Arrays, parsed: Parsed, given: Given, rules: Rules, use: Use
) -> tuple[DomainRows, int]:
    """The rows, with the observations last, and the axis that they came along."""
    x = arrays.x if isinstance(arrays.x, jax.Array) else np.asarray(arrays.x, float)
    extras = {"counts": arrays.counts, "weights": arrays.weights, **arrays.covariates}
    numbers = {role: values for role, values in extras.items() if values is not None}
    if is_local(x) and all(map(is_local, numbers.values())):
        x = np.asarray(x, np.float64)
        for role, values in numbers.items():
            is_covariate = role in arrays.covariates
            numbers[role] = (
                _as_numpy(values) if is_covariate else np.asarray(values, float)
            )
    domain = arrays.domain
    kept = None
    if isinstance(domain, Members) and use.narrows and arrays.counts is None:
        kept = domain.positions
    elif domain is not None:
        numbers["domain"] = domain.mask() if isinstance(domain, Members) else domain
    whole, mask, axis = raw_sample(name, x, numbers, given.axis, rules)

    survey = parsed.survey
    if survey is not None and survey.length != whole.length:
        raise InputError(
            f"The design has {survey.length:,} rows, but {name} has {whole.length:,}."
        )
    weights = whole.weights
    if weights is None and isinstance(survey, Units):
        weights = implied_weights(survey, parsed.has_clusters, whole.counts)
    whole = dataclasses.replace(whole, weights=weights, unbiased=given.is_unbiased)
    rows = (
        DomainRows.of(whole, mask, use.narrows)
        if kept is None
        else DomainRows(whole, kept=kept)
    )
    return rows, axis


def _screened(raw: Sample, rules: Rules) -> Screened | None:
    """None for a traced sample, whose values cannot be seen."""
    with np.errstate(all="ignore"):
        return Screened.of(raw, rules) if on_host(raw) else None


def _check(name: str, raw: Sample, rules: Rules, places: Places) -> Screened | None:
    """Gives what the checks saw of a host sample, for its cleaning."""
    screened = _screened(raw, rules)
    if rules.is_lenient:
        return screened
    with np.errstate(all="ignore"):
        if screened is None:
            checks.check_known_parts(name, raw, rules, places)
        else:
            checks.check_sample(name, screened, rules, places)
    return screened


def _cleaned(
    name: str, raw: Sample, screened: Screened | None, rules: Rules
) -> Cleaned:
    """A traced sample stays raw. The runner cleans it, a tile at a time."""
    if screened is None:
        return raw, np.ones((), bool), np.ones(())
    with np.errstate(all="ignore"):
        sample, valid, scale = clean_host(screened, rules)
        # Only now that the rows are scaled can their sums not overflow.
        if not rules.signed or np.all(sample.has_positive_mean):
            return sample, valid, scale
        if not rules.is_lenient:
            checks.check_totals(name, sample.has_positive_mean)
        spoiled = np.asarray(screened.spoiled | ~sample.has_positive_mean)
        return clean_host(screened._replace(spoiled=spoiled), rules)


def _stand_in_for_short(
    raw: Sample, rules: Rules
) -> tuple[Sample, Integer[Array, " length"]]:
    """For a batch that is too short to compute on, one whose values are all missing.

    Also gives the rows of the design that go with it. Any will do, as none is valid.
    """
    length = max(rules.minimum, 2)
    covariates: dict[str, Array] = {
        name: np.zeros(length, values.dtype) for name, values in raw.covariates.items()
    }
    x = np.full((*raw.x.shape[:-1], length), np.nan)
    stand_in = Sample(x, unbiased=raw.unbiased, covariates=covariates)
    return stand_in, np.zeros(length, np.int32)


def _need_to_repeat(
    rows: DomainRows, parsed: Parsed, labels: Labels, use: Use
) -> str | None:
    """Where each observation is a sampling unit of a design, it needs its own row."""
    has_units = (
        isinstance(parsed.survey, Units)
        or labels.strata is not None
        or (rows.has_domain and parsed.survey is None)
    )
    has_clusters = labels.clusters is not None or parsed.has_clusters
    if use.repeat_for is None and use.with_design and has_units and not has_clusters:
        return "A domain or a stratified design without clusters"
    return use.repeat_for


def _has_repeats(raw: Sample) -> bool:
    """A traced count may pass 1."""
    counts = raw.counts
    return counts is not None and (is_traced(counts) or bool(np.any(counts > 1)))


def _writing_out(index: str, use: Use) -> Use:
    """For an index to which a count is not the same as repeated rows."""
    if use.keeps_positions:
        raise InputError(f"{index} takes no counts here. Repeat the values.")
    return use._replace(repeat_for=index)


def _repeated(
    rows: DomainRows, parsed: Parsed, labels: Labels, use: Use
) -> tuple[DomainRows, Integer[Array, " length"]] | None:
    if rows.whole.counts is None:
        return None
    if need := _need_to_repeat(rows, parsed, labels, use):
        return rows.repeated(MAX_EXPANSION, need, use.narrows)
    if use.repeat_below:
        limit = max(use.repeat_below, 10 * rows.whole.length)
        return rows.repeated(limit, None, use.narrows)
    return None


def _survey(
    parsed: Parsed,
    labels: Labels,
    raw: Sample,
    origins: Integer[Array, " length"] | None,
    in_domain: bool,
) -> Survey | None:
    """A `Design`'s units serve as they are, unless counts add to them or empty them."""
    survey = parsed.survey
    if isinstance(survey, Replicates):
        return survey if origins is None else survey.take(origins)
    if survey is not None:
        if origins is None and raw.counts is None:
            return survey
        labels = Labels.of(survey, parsed.has_clusters)
    if labels.clusters is None and labels.strata is None and not in_domain:
        return None
    labels = labels if origins is None else jax.tree.map(lambda a: a[origins], labels)
    return read_units(
        labels, raw.length, counted_positions(raw), parsed.lonely, raw.repeats
    )


def _signed(numbers: Integer[Array, "*shape"]) -> Integer[Array, "*shape"]:
    """Unsigned integers less half their range, which is to flip the highest bit."""
    signed = numbers.view(f"i{numbers.dtype.itemsize}")
    return signed ^ np.iinfo(signed.dtype).min


def _in_the_same_order(
    ranks: Shaped[Array, "*shape"], dtype: np.dtype
) -> Num[Array, "*shape"]:
    """Ranks that can be traced. Rounding them to float32 could make ties."""
    if not on_host(ranks):
        # The sort takes signed keys of 32 bits or more. Narrower ones fit in float32.
        if ranks.dtype.itemsize < 4:
            return ranks.astype(np.float32)
        return _signed(ranks) if ranks.dtype.kind == "u" else ranks
    if dtype == np.float64 or ranks.dtype == np.int32:
        return ranks
    places = np.unique(ranks, return_inverse=True)[1].reshape(ranks.shape)
    # Successive bit patterns are successive floats, and they do not run out at 2²⁴.
    first = np.float32(1).view(np.int32)
    successive = (first + places).astype(np.int32).view(np.float32)
    return np.where(np.isnan(np.asarray(ranks)), np.float32(np.nan), successive)


def _for_tracing(raw: Sample, dtype: np.dtype) -> tuple[Sample, Float[Array, "*batch"]]:
    """In the working type, and what host values were divided by so as to fit in it."""
    scale: Array = np.ones(())
    covariates = raw.covariates
    if on_host(raw.x):
        x = raw.x
        counted = counted_positions(raw)
        if on_host(counted) and not np.all(counted):
            # A vast value that is no part of the sample must not set its scale.
            x = np.where(counted, x, np.nan)
        x, scale = rescaled(x)
        amounts = filter(is_amount, covariates)
        scaled = {name: covariates[name] / scale[..., None] for name in amounts}
        raw = dataclasses.replace(raw, x=x, covariates=covariates | scaled)
    exact = {name: a for name, a in covariates.items() if a.dtype == np.int32}
    if RANK in covariates:
        exact[RANK] = _in_the_same_order(covariates[RANK], dtype)
    with np.errstate(over="ignore"):
        raw, scale = jax.tree.map(lambda a: a.astype(dtype), (raw, scale))
    return dataclasses.replace(raw, covariates=raw.covariates | exact), scale


def build(
    index: Index | None,
    arrays: Arrays,
    rules: Rules,
    given: Given,
    use: Use,
    output: Output,
    name: str = "x",
) -> Request:
    """Check the converted arguments, and build the sample and its design."""
    functional, rules = read_index(index, rules, given, use, output)
    parsed = parsed_of(arrays.design)
    if not is_traced(parsed) and not on_host(parsed):
        parsed = jax.tree.map(np.asarray, parsed)

    # The checks come before any row moves, and name the user's own positions.
    rows, axis = shaped_rows(name, arrays, parsed, given, rules, use)
    input_length = rows.whole.length
    labels = Labels()
    if arrays.clusters is not None or arrays.strata is not None:
        counted = counted_positions(rows.whole)
        labels = Labels.read(
            input_length, arrays.clusters, arrays.strata, None, counted
        )
    if isinstance(arrays.domain, Members):
        name = f"{name}, within {arrays.domain.title},"
    elif rows.kept is not None:
        name = f"{name}, within its domain,"
    if rows.kept is not None:
        is_counted = rows.whole.counts is not None
        checks.check_length(name, rows.kept.shape, 0, rules, is_counted)
    raw = rows.within_domain()
    screened = _check(name, raw, rules, Places(axis, rows.kept, input_length))

    origins = None
    if (
        functional is not None
        and functional.needs.each_row
        and _has_repeats(rows.whole)
    ):
        use = _writing_out(f"{index}, which tells tied rows apart,", use)
    if expansion := _repeated(rows, parsed, labels, use):
        rows, origins = expansion
        raw = rows.within_domain()
        screened = _screened(raw, rules)
        # Traced values have had no check of their number until now.
        checks.check_length(name, raw.x.shape, -1, rules, counted=False)

    design = None
    if use.with_design and rows.whole.length:
        design = _survey(parsed, labels, rows.whole, origins, rows.has_domain)
    surveyed = None
    if use.all_units and isinstance(design, Units):
        surveyed = surveyed_units(design, counted_positions(rows.whole))
    if rows.kept is not None:
        origins = rows.kept if origins is None else origins[rows.kept]

    kept = rows.kept
    # Only lenient rules let a sample this short come so far.
    if checks.is_too_short(raw.length, rules, counted=raw.counts is not None):
        raw, kept = _stand_in_for_short(raw, rules)
        screened = _screened(raw, rules)
    if design is not None and kept is not None:
        design = design.take(kept)

    sample, valid, scale = _cleaned(name, raw, screened, rules)
    if use.checks_design:
        strata = labels_of(arrays.design).strata if arrays.design else labels.strata
        valid = check_design(design, sample, valid, strata, rules)
    if design is not None and not use.all_units:
        design = design.compacted()
    if not output.on_host:
        raw, scale = _for_tracing(raw, working_type(output.dtype))
        sample = raw
    return Request(
        name,
        "the gamma fit" if index is None else str(index),
        functional,
        raw,
        axis,
        rules,
        output,
        design,
        sample,
        valid,
        scale,
        origins,
        input_length,
        surveyed,
    )


def read(
    index: Index | None,
    x: Data,
    rules: Rules,
    given: Given,
    use: Use = _ESTIMATE,
    key: UInt[Array, "2"] | None = None,
    name: str = "x",
) -> Request:
    """One sample's request. A traced `key` makes the whole call traced."""
    arrays = convert(name, x, given)
    output = Output.of([x], (arrays.numbers, arrays_of(index)), (key, arrays.context))
    return build(index, arrays, rules, given, use, output, name)


def raise_for(request: Request) -> None:
    """Explain why input that lives on other devices was found invalid there."""
    raw = jax.tree.map(_as_numpy, request.raw)
    with host_scope():
        screened = _check(request.name, raw, request.rules, Places(request.axis))
        _cleaned(request.name, raw, screened, request.rules)
