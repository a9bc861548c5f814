"""Warnings of errors and intervals that claim too much. Traced values cannot be
seen."""

import numpy as np

from npri_jax._errors import warn
from npri_jax._inference.deviations import least_observations
from npri_jax._inference.ways import Way
from npri_jax._input.request import Request
from npri_jax._numerics.backend import Array, host_scope
from npri_jax._protocol.optional import caveat_of
from npri_jax._samples.designs import Replicates, Units


def warn_of_empty_replicates(request: Request, way: Way) -> None:
    design = request.design
    sample = request.sample
    if way != "replicate weights" or not request.output.on_host:
        return
    assert isinstance(design, Replicates)
    with host_scope():
        has_estimate = design.has_estimate(
            sample, least_observations(request.functional, sample)
        )
    if not has_estimate.all():
        left_out = np.count_nonzero(~has_estimate, axis=-1).max()
        where = "some samples of " * (request.valid.size > 1) + request.name
        warn(
            f"Left out {left_out:,} of the {len(design.scales):,} replicates, under "
            f"which {where} has no {request.label}. The others keep their scale, as "
            "in R, so the standard error may be too small."
        )


def warn_of_doubts(request: Request, estimate: Array, error: Array) -> None:
    """Where no method covers."""
    functional = request.functional
    sample = request.sample
    design = request.design
    if not request.output.on_host or not request.valid.size:
        return
    with host_scope():
        doubt = caveat_of(functional, sample)
        is_sampled = np.ones((), bool)
        if isinstance(design, Units) and (
            design.is_clustered or design.fpc is not None
        ):
            masses = design.by_unit(np.ones_like(sample.x), sample.masses)
            is_sampled = np.asarray(
                design.counted(1.0 * (masses > 0)).unsampled.any(-1)
            )
            if np.any(
                (2 * masses.max(-1) > masses.sum(-1))
                & ((masses > 0).sum(-1) > 4)
                & design.is_clustered
            ):
                doubt = doubt or (
                    "One cluster holds over half of the weight, so the others say "
                    "little of its error."
                )
        # A design's replicates that move nothing still round otherwise than the full
        # sample does.
        rounding = 64 * np.finfo(float).eps * np.abs(estimate) * (design is not None)
        is_point = (
            (error <= rounding)
            & is_sampled
            & (functional.facts.range[0] < functional.facts.range[1])
        )
        if not doubt and np.any(is_point) and np.any(is_point & ~sample.is_constant):
            doubt = (
                "The values differ, yet no deletion moves the estimate, so its "
                "standard error is zero."
            )
    if doubt:
        where = (
            f"some samples of {request.name}"
            if request.valid.size > 1
            else request.name
        )
        warn(
            f"Intervals and tests for {request.label} on {where.rstrip(',')} claim "
            f"too much, by any method. {doubt}"
        )
