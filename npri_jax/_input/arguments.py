"""The arguments that every sample verb shares, and their conversion to arrays."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, get_args

import jax
import numpy as np
from jaxtyping import Bool, PyTree, Shaped

from npri_jax._base.arrays.foreign import plain_array
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import Data, one_of
from npri_jax._base.errors import InputError
from npri_jax._base.options import (
    ESTIMATORS,
    JACKKNIFE_REPLICATES,
    NEGATIVE,
    RANKS,
    REPLICATES,
    UNBIASED_FALSE,
    UNITS,
    WEIGHTS,
    Estimator,
    estimator_option,
)
from npri_jax._core.samples.covariates import RANK
from npri_jax._core.samples.designs import Replicates, Units
from npri_jax._input.convert import real_array
from npri_jax._input.domains import Members, read_domain
from npri_jax._input.groups import Groups, read_groups
from npri_jax._input.labels import aligned, require_axis_of_frame
from npri_jax._input.ranks import read_ranks
from npri_jax._input.rules import NanPolicy, OnInvalid
from npri_jax._input.surveys import AnyDesign, in_order_of, parsed_of

_NAN_POLICIES = get_args(NanPolicy)
_ON_INVALID = get_args(OnInvalid)
_TRUTH_VALUES = bool, np.bool_
_ROLES = "counts", "weights", "domain", "clusters", "strata", "groups"
"""The arguments that have an element for each observation, besides any covariates."""


class Given(NamedTuple):
    """What the user said of a sample."""

    axis: int | None = -1
    counts: Any = None
    weights: Any = None
    unbiased: bool = True
    nan_policy: NanPolicy = "raise"
    on_invalid: OnInvalid = "raise"
    design: Any = None
    domain: Any = None
    allow_negative: bool = False
    clusters: Any = None
    strata: Any = None
    estimator: Estimator | None = None
    covariates: dict[str, Any] | None = None
    """By name, whatever else must move with the values. Each is numbers."""
    groups: Any = None
    n_groups: int | None = None
    rank_by: Any = None

    @property
    def all_covariates(self) -> dict[str, Any]:
        ranks = {} if self.rank_by is None else {RANK: self.rank_by}
        return (self.covariates or {}) | ranks

    @property
    def is_unbiased(self) -> bool:
        """False if either `unbiased` or `estimator` asks for the plug-in estimate."""
        return bool(self.unbiased) and self.estimator != "plug-in"

    def options(self) -> dict[str, str]:
        """Those that `npri_jax._base.options` has rules for, in the user's own
        words."""
        chosen = {}
        design = parsed_of(self.design)
        if self.estimator is not None:
            chosen[estimator_option(self.estimator)] = f"estimator={self.estimator!r}"
        if not self.unbiased:
            chosen[UNBIASED_FALSE] = "unbiased=False"
        if self.allow_negative:
            chosen[NEGATIVE] = "allow_negative"
        if self.rank_by is not None:
            chosen[RANKS] = "rank_by"
        if self.weights is not None:
            chosen[WEIGHTS] = "weights"
        if self.clusters is not None or self.strata is not None:
            chosen[UNITS] = "strata" if self.clusters is None else "clusters"
        if design.weights is not None:
            chosen[WEIGHTS] = "a design's weights"
        if isinstance(design.survey, Units):
            chosen[UNITS] = "a design with more than weights"
        if isinstance(design.survey, Replicates):
            chosen[REPLICATES] = "a ReplicateDesign"
            if design.survey.is_jackknife:
                chosen[JACKKNIFE_REPLICATES] = "a jackknife's replicates"
        return chosen


class Arrays(NamedTuple):
    """One sample's arguments as arrays, in its rows' order and its own shape."""

    x: Shaped[Array, "..."]
    """NumPy float32 is not widened yet, since it sorts faster than float64."""
    counts: Shaped[Array, "..."] | None = None
    weights: Shaped[Array, "..."] | None = None
    """The design's, if there is one."""
    covariates: Mapping[str, Shaped[Array, "..."]] = {}
    domain: Bool[Array, "..."] | Members | None = None
    clusters: Shaped[Array, "..."] | None = None
    strata: Shaped[Array, "..."] | None = None
    design: AnyDesign | None = None
    groups: Groups | None = None

    @property
    def numbers(self) -> list[Shaped[Array, "..."] | None]:
        """Those that have a say in the results' float type and device."""
        return [self.x, self.counts, self.weights, self.covariates.get(RANK)]

    @property
    def context(self) -> PyTree:
        """Those that matter only when they are traced."""
        survey = self.design and parsed_of(self.design).survey
        codes = None if self.groups is None else self.groups.codes
        return self.covariates, self.domain, self.clusters, self.strata, survey, codes

    @property
    def has_only_values(self) -> bool:
        """Clusters, strata and groups do not count: they give no value a mass."""
        has_masses = self.counts is not None or self.weights is not None
        has_survey = self.domain is not None or self.design is not None
        return not (has_masses or has_survey or self.covariates)


def check_keywords(given: Given) -> None:
    flags = {"unbiased": given.unbiased, "allow_negative": given.allow_negative}
    for flag, value in flags.items():
        if not isinstance(value, _TRUTH_VALUES):
            raise TypeError(f"{flag} must be True or False, not {value!r}.")
    shorthand = given.weights, given.clusters, given.strata
    if given.design is not None and any(a is not None for a in shorthand):
        raise InputError(
            "weights, clusters and strata are shorthand for a Design. Give them, or "
            "design, not both."
        )
    one_of("nan_policy", given.nan_policy, _NAN_POLICIES)
    one_of("on_invalid", given.on_invalid, _ON_INVALID)
    if given.estimator is not None:
        one_of("estimator", given.estimator, ESTIMATORS)


def _covariate(name: str, values: Any) -> Shaped[Array, "..."]:
    """Codes in int32 stay as they are, so that they can serve as indices."""
    if name == RANK:
        return read_ranks(name, values)
    is_plain = type(values) is np.ndarray or isinstance(values, jax.Array)
    return values if is_plain and values.dtype == np.int32 else real_array(name, values)


def convert(
    name: str, x: Data | None, given: Given, labelled_as: Data | None = None
) -> Arrays:
    """Pair the rows by their labels, and convert each argument.

    The labels are those of x, or those of `labelled_as`, whose order x already has.
    """
    check_keywords(given)
    require_axis_of_frame(name, x, given.axis)
    values = real_array(name, x, keeps_single=True)
    covariates = given.all_covariates
    columns = {role: getattr(given, role) for role in _ROLES} | covariates
    present = {role: value for role, value in columns.items() if value is not None}
    design = given.design
    if not present and design is None and given.n_groups is None:
        return Arrays(values)

    leader = x if labelled_as is None else labelled_as
    if design is not None:
        design = in_order_of(design, leader, given.axis)
    columns.update(zip(present, aligned(leader, given.axis, **present), strict=True))

    def numbers(role: str) -> Shaped[Array, "..."] | None:
        return None if columns[role] is None else real_array(role, columns[role])

    def labels(role: str) -> Shaped[Array, "..."] | None:
        return None if columns[role] is None else plain_array(columns[role])

    domain = columns["domain"]
    if domain is not None and not isinstance(domain, Members):
        domain = read_domain(domain)
    groups = None
    if given.groups is not None or given.n_groups is not None:
        pooled_shape = values.shape if given.axis is None else None
        groups = read_groups(columns["groups"], given.n_groups, pooled_shape)
    return Arrays(
        x=values,
        counts=numbers("counts"),
        weights=numbers("weights") if design is None else parsed_of(design).weights,
        covariates={role: _covariate(role, columns[role]) for role in covariates},
        domain=domain,
        clusters=labels("clusters"),
        strata=labels("strata"),
        design=design,
        groups=groups,
    )
