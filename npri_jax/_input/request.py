"""The arguments that every sample verb shares."""

import dataclasses
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import PyTree

from npri_jax._errors import InputError
from npri_jax._estimators import GAMMA_ESTIMATORS, Estimator, estimating
from npri_jax._families.protocol import Functional
from npri_jax._indices import Index, arrays_of, functional_of
from npri_jax._input import checks, domains
from npri_jax._input.checks import NO_GAMMA_ZEROS, NanPolicy, Rules
from npri_jax._input.clean import Cleaned, clean_host, padding_of, rescaled
from npri_jax._input.convert import Output, is_local, real_array
from npri_jax._input.design import (
    Labels,
    check_design,
    implied_weights,
    read_units,
    surveyed_units,
)
from npri_jax._input.labels import aligned, warn_of_rows
from npri_jax._input.shapes import MAX_EXPANSION, raw_sample, repeated
from npri_jax._input.surveys import Parsed, in_order_of, labels_of, parsed_of
from npri_jax._numerics.backend import (
    Array,
    host_scope,
    is_traced,
    namespace,
    numpy_rules,
    on_host,
)
from npri_jax._numerics.foreign import plain_array
from npri_jax._numerics.parameters import cast, one_of, working_type
from npri_jax._samples.designs import Replicates, Survey, Units
from npri_jax._samples.sample import Sample
from npri_jax._schedule import is_worth_a_table


class Given(NamedTuple):
    """What the user said of a sample."""

    axis: int | None = -1
    counts: Any = None
    weights: Any = None
    unbiased: bool = True
    nan_policy: NanPolicy = "raise"
    design: Any = None
    domain: Any = None
    allow_negative: bool = False
    clusters: Any = None
    strata: Any = None
    estimator: Estimator | None = None


class Request(NamedTuple):
    """A checked call."""

    name: str
    label: str
    """What is estimated, for messages."""
    functional: Any
    """The index's `Functional`, or None for a verb that takes no index."""
    raw: Sample
    """Observations along the last axis. Counts and weights are vectors, or have the
    shape of `x`."""
    axis: int
    rules: Rules
    output: Output
    design: Survey | None
    sample: Sample
    """Cleaned, for input that is computed on the host; otherwise `raw`."""
    valid: Array
    scale: Array
    """What the rows of `sample` were divided by."""
    origins: Array | None
    """Each position's place in the input, if a domain or counts have moved them."""
    input_length: int
    surveyed: Array | None = None
    """With `all_units`: by unit, whether it has some weight, within the domain or
    outside it."""


def _to_host(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda a: np.asarray(a, np.float64), arrays)


def raise_for(request: Request) -> None:
    """Explain why input that lives on other devices was found invalid there."""
    with host_scope():
        clean_host(request.name, _to_host(request.raw), request.axis, request.rules)


def _functional(
    index: Index, estimator: Estimator | None, output: Output, rules: Rules
) -> tuple[Functional, Rules]:
    functional = functional_of(index, None if output.on_host else output.dtype)
    if rules.signed:
        if (signed := functional.with_debts()) is None:
            raise InputError(
                f"{index} has no meaning for negative values. The Ginis, the shares, "
                "hoover and cv take allow_negative=True."
            )
        functional = signed
    functional = estimating(functional, estimator, index)
    if estimator in GAMMA_ESTIMATORS:
        rules = rules._replace(zeros=NO_GAMMA_ZEROS)
    refuses = not is_traced(functional.takes_zeros) and not functional.takes_zeros
    advice = (
        f"{index} is undefined at zero: leave those out, or use an index that takes "
        "zeros, such as theil or gini."
    )
    minimum, zeros = rules.minimum + functional.least_n, rules.zeros or advice * refuses
    return functional, rules._replace(
        minimum=minimum, purpose=f"{rules.purpose}{index}", zeros=zeros
    )


def _check_estimator(given: Given) -> None:
    name, parsed = given.estimator, parsed_of(given.design)
    has_units = (
        parsed.survey is not None
        or given.clusters is not None
        or given.strata is not None
    )
    if not given.unbiased and name not in (None, "plug-in"):
        raise InputError(
            'unbiased=False means estimator="plug-in", so it does not go with '
            f"estimator={name!r}."
        )
    if name == "gamma-umvue" and (
        has_units or given.weights is not None or parsed.weights is not None
    ):
        raise InputError(
            "gamma-umvue is for independent draws, so it takes no weights or design. "
            'Use "gamma-mle".'
        )
    if name == "jackknife" and has_units:
        raise InputError(
            "The jackknife estimator deletes independent observations. It takes "
            "weights, but no other design."
        )
    if name in GAMMA_ESTIMATORS and given.allow_negative:
        raise InputError(
            f"A gamma population has no negative values, so {name} does not go with "
            "allow_negative."
        )


def _checked(given: Given, rules: Rules) -> Rules:
    for flag, value in (
        ("unbiased", given.unbiased),
        ("allow_negative", given.allow_negative),
    ):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{flag} must be True or False, not {value!r}.")
    if given.design is not None and any(
        a is not None for a in (given.weights, given.clusters, given.strata)
    ):
        raise InputError(
            "weights, clusters and strata are shorthand for a Design. Give them, or "
            "design, not both."
        )
    _check_estimator(given)
    policy = one_of("nan_policy", given.nan_policy, get_args(NanPolicy))
    return rules._replace(nan_policy=policy, signed=bool(given.allow_negative))


def _clean(name: str, raw: Sample, axis: int, rules: Rules) -> Cleaned:
    with host_scope():
        if on_host(raw):
            return clean_host(name, raw, axis, rules)
        for role, values in zip(
            (name, "counts", "weights"), (raw.x, raw.counts, raw.weights), strict=True
        ):
            if values is not None and is_local(values):
                # A NaN may be padding, which traced counts or weights would show.
                padded = raw.counts is not None or raw.weights is not None
                checks.check_values(
                    role, np.asarray(values, np.float64), axis, rules, padded
                )
    return raw, np.ones((), bool), np.ones(())


def _counted(raw: Sample) -> Array | bool:
    """The positions that belong to the survey, in each row of a batch."""
    with numpy_rules():
        padding = padding_of(raw)
    return not padding if isinstance(padding, bool) else ~padding


def _survey(
    parsed: Parsed, labels: Labels, raw: Sample, origins: Array | None, in_domain: bool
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
    return read_units(labels, raw.length, _counted(raw), parsed.lonely, raw.repeats)


def _sized(
    functional: Functional, sample: Sample, output: Output, with_errors: bool
) -> Functional:
    with numpy_rules():
        sized = functional.for_size(
            int(sample.n.max()) if on_host(sample) else sample.length, with_errors
        )
    return (
        sized
        if output.on_host
        else cast(
            sized, working_type(output.dtype), lambda a, to: namespace(a).asarray(a, to)
        )
    )


def read(
    index: Index | None,
    x: Any,
    rules: Rules,
    given: Given,
    *,
    name: str = "x",
    context: PyTree = None,
    repeat_below: int = 0,
    repeat_for: str | None = None,
    output: Output | None = None,
    for_variance: bool = False,
    all_units: bool = False,
    narrow: bool = True,
    checks_design: bool = True,
) -> Request:
    """Convert and check a sample.

    Counts are turned into repeated data if `repeat_below` is set and they total at most
    that or average at most ten; they must be if `repeat_for` names a reason. With
    `narrow`, a known domain's rows are taken out. `all_units` keeps the units of a
    design that a domain misses. Without `checks_design`, the caller completes the
    design and then calls `check_design`. `context` is whatever else has a say in where
    the call is computed.
    """
    rules, axis = _checked(given, rules), given.axis
    warn_of_rows(name, x, axis)
    parsed = parsed_of(
        None if given.design is None else in_order_of(given.design, x, axis)
    )
    roles = {
        role: getattr(given, role)
        for role in ("counts", "weights", "domain", "clusters", "strata")
    }
    counts, weights, domain, *labelled = aligned(x, axis, **roles)
    data, weights = real_array(name, x), parsed.weights if weights is None else weights
    extras = [
        None if a is None else real_array(role, a)
        for role, a in (("counts", counts), ("weights", weights))
    ]
    labelled = [None if a is None else plain_array(a) for a in labelled]
    kept: Array | None = None
    if isinstance(domain, domains.Members):
        kept, domain = (
            (domain.positions, None)
            if narrow and counts is None
            else (None, domain.mask())
        )
    domain = None if domain is None else domains.read_domain(domain)
    output = output or Output.of(
        [x],
        (data, extras, arrays_of(index)),
        (context, labelled, domain, parsed.survey),
    )
    functional, rules = (
        (None, rules)
        if index is None
        else _functional(index, given.estimator, output, rules)
    )
    if all(map(is_local, jax.tree.leaves((data, extras)))):
        data, extras = _to_host((data, extras))
    if not is_traced(parsed) and not on_host(parsed):
        parsed = jax.tree.map(np.asarray, parsed)
    raw, domain, last = raw_sample(name, data, [*extras, domain], axis, rules)
    if parsed.survey is not None and parsed.survey.length != raw.length:
        raise InputError(
            f"The design has {parsed.survey.length:,} rows, but {name} has "
            f"{raw.length:,}."
        )
    raw = dataclasses.replace(
        raw, unbiased=bool(given.unbiased) and given.estimator != "plug-in"
    )
    if raw.weights is None and isinstance(parsed.survey, Units):
        raw = dataclasses.replace(
            raw, weights=implied_weights(parsed.survey, parsed.has_clusters, raw.counts)
        )
    labels = Labels.read(raw.length, *labelled)

    length, in_domain, origins = (
        raw.length,
        domain is not None or kept is not None,
        None,
    )
    has_units = (
        isinstance(parsed.survey, Units)
        or labels.strata is not None
        or (in_domain and parsed.survey is None)
    )
    if (
        for_variance
        and has_units
        and labels.clusters is None
        and not parsed.has_clusters
    ):
        repeat_for = repeat_for or "A domain or a stratified design without clusters"
    if raw.counts is not None and (repeat_below or repeat_for):
        # At the user's positions.
        _clean(
            name, raw if domain is None else domains.masked(raw, domain), last, rules
        )
        limit = MAX_EXPANSION if repeat_for else max(repeat_below, 10 * raw.length)
        raw, origins = repeated(raw, limit, repeat_for) or (raw, None)
        domain = domain if domain is None or origins is None else domain[..., origins]
    design = _survey(parsed, labels, raw, origins, in_domain) if for_variance else None
    surveyed = (
        surveyed_units(design, _counted(raw))
        if all_units and isinstance(design, Units)
        else None
    )

    whole = raw
    if domain is not None and narrow and domain.ndim == 1 and not is_traced(domain):
        kept = np.flatnonzero(domain)
    if kept is not None:
        name = f"{name}, within its domain,"
        checks.check_length(name, kept.shape, 0, rules, counted=raw.counts is not None)
        raw, design = domains.narrowed(raw, kept), design and design.take(kept)
        origins = kept if origins is None else origins[kept]
    elif domain is not None:
        raw = domains.masked(raw, domain)
    try:
        sample, valid, scale = _clean(name, raw, last, rules)
    except InputError:
        if kept is not None:  # again, for the user's own positions
            _clean(
                name,
                domains.masked(
                    whole, domains.Members(np.asarray(kept), whole.length).mask()
                ),
                last,
                rules,
            )
        raise
    if checks_design:
        check_design(
            design,
            sample,
            valid,
            labels_of(given.design).strata if given.design else labels.strata,
        )
    if design is not None and not all_units:
        design = design.compacted()
    if not output.on_host:
        values, scale = rescaled(raw.x) if on_host(raw.x) else (raw.x, np.ones(()))
        raw, dtype = dataclasses.replace(raw, x=values), working_type(output.dtype)
        with np.errstate(over="ignore"):
            raw, scale = jax.tree.map(lambda a: a.astype(dtype), (raw, scale))
        sample = raw
    if (
        given.estimator in GAMMA_ESTIMATORS
        and functional
        and (repeat_below or is_worth_a_table(raw.x.size // raw.length))
    ):
        functional = _sized(functional, sample, output, for_variance)
    label = "the gamma fit" if index is None else str(index)
    return Request(
        name,
        label,
        functional,
        raw,
        last,
        rules,
        output,
        design,
        sample,
        valid,
        scale,
        origins,
        length,
        surveyed,
    )
