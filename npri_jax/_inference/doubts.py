"""Warnings of errors and intervals that claim too much.

They are for host input alone, since traced values cannot be seen.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, cast_like
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.errors import warn
from npri_jax._core.protocol.optional import caveat_of
from npri_jax._core.samples.designs import Replicates, Units
from npri_jax._inference.deviations import least_observations
from npri_jax._inference.ways import Way
from npri_jax._input.request import Request

_ONE_CLUSTER = (
    "One cluster holds over half of the weight, so the others say little of its error."
)
_NO_ERROR = (
    "The values differ, yet no deletion moves the estimate, so its standard error is "
    "zero."
)


def _samples_of(request: Request) -> str:
    """The sample's name in a warning, which for a batch may be of some rows only."""
    is_batch = request.valid.size > 1
    return f"some samples of {request.name}" if is_batch else request.name


def warn_of_empty_replicates(request: Request, way: Way) -> None:
    design = request.design
    sample = request.sample
    if way != "replicate weights" or not request.output.on_host:
        return
    assert isinstance(design, Replicates)
    least = least_observations(request.functional, sample)
    with host_scope():
        has_estimate = design.has_estimate(sample, least)
    if not has_estimate.all():
        left_out = np.count_nonzero(~has_estimate, axis=-1).max()
        warn(
            f"Left out {left_out:,} of the {len(design.scales):,} replicates, under "
            f"which {_samples_of(request)} has no {request.label}. The others keep "
            "their scale, as in R, so the standard error may be too small."
        )


def _has_ruling_cluster(masses: Float[Array, "*batch units"]) -> bool:
    """From the clusters' masses. Among four or fewer, a half is no great share."""
    holds_most = 2 * masses.max(-1) > masses.sum(-1)
    has_several = (masses > 0).sum(-1) > 4
    return bool(np.any(holds_most & has_several))


def _doubt(
    request: Request,
    estimate: Float[Array, "*#batch"],
    error: Float[Array, "*#batch"],
    allows_for_no_error: bool,
) -> str | None:
    """The first reason that applies to some row."""
    sample = request.sample
    design = request.design
    if caveat := caveat_of(request.functional, sample):
        return caveat

    is_sampled: Array = np.ones((), bool)  # a census has no error, and rightly so
    if isinstance(design, Units) and (design.is_clustered or design.fpc is not None):
        masses = design.by_unit(sample.every_mass)
        if design.is_clustered and _has_ruling_cluster(masses):
            return _ONE_CLUSTER
        strata = design.counted(cast_like(masses > 0, masses))
        is_sampled = np.asarray(strata.unsampled.any(-1))

    if allows_for_no_error:
        return None
    least, greatest = request.functional.facts.range
    # A design's replicates that move nothing still round otherwise than the sample.
    rounding = 0 if design is None else 64 * np.finfo(float).eps * np.abs(estimate)
    is_point = (error <= rounding) & is_sampled & (least < greatest)
    # The first test spares the second a pass over the data.
    if np.any(is_point) and np.any(is_point & ~sample.is_constant):
        return _NO_ERROR
    return None


def warn_of_doubts(
    request: Request,
    estimate: Float[Array, "*#batch"],
    error: Float[Array, "*#batch"],
    allows_for_no_error: bool,
) -> None:
    """Where an interval cannot cover. An adaptive one allows for an error of zero."""
    if not request.output.on_host or not request.valid.size:
        return
    with host_scope():
        doubt = _doubt(request, estimate, error, allows_for_no_error)
    if doubt:
        where = _samples_of(request).rstrip(",")
        subject = f"Intervals and tests for {request.label} on {where}"
        warn(f"{subject} claim too much. {doubt}")
