"""The parts of an index within groups and between them, with their errors."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends.runner.resamples import over_numbers
from npri_jax._base.arrays.library import Array, namespace
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.optional import Decomposable
from npri_jax._core.protocol.ranges import shrinkage
from npri_jax._core.samples.designs import Survey
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import Removals, Scheme, scheme_of
from npri_jax._inference.deviations import (
    linear_deviations,
    scheme_deviations,
    unless_too_small,
)
from npri_jax._inference.estimates import in_order
from npri_jax._inference.results import Decomposition, Part, method_code
from npri_jax._inference.spread import design_spread, plain_spread
from npri_jax._inference.ways import Way, replicate_count


def decomposed(
    functional: Functional, sample: Sample, design: Survey | None, count: int, way: Way
) -> Decomposition:
    """Of one row, whose covariate "groups" numbers `count` groups."""
    assert isinstance(functional, Decomposable)
    xp = namespace(sample.x)
    sample, permutation = in_order(functional, sample)
    design = design and design.take(permutation)
    parts = functional.bind_parts(sample, count)
    effects = parts(sample, way == "delta")

    def changes(
        scheme: Scheme | Removals, replicates: int
    ) -> Float[Array, "parts replicates"]:
        """Of shape (parts, replicates)."""

        def estimates(numbers: Integer[Array, " some"]) -> Float[Array, "some parts"]:
            resample = scheme.resample(numbers)
            resample, is_too_small = unless_too_small(functional, sample, resample)
            values = resample.unless_in_debt(parts(resample, False).estimate)
            # Too few observations count as perfectly equal, so all their parts are
            # zero.
            is_equal = is_too_small | (resample.is_constant & ~(resample.mean < 0))
            return xp.where(is_equal, 0, values).T

        numbers = np.arange(replicates, dtype=np.int32)
        return (over_numbers(estimates, numbers, sample) - effects.estimate).T

    if design is None:
        values = effects.values
        if way != "delta":
            values = changes(Removals(sample), sample.length) * (1 / sample.n - 1)
        spread = plain_spread(values, sample)
    elif way == "delta":
        spread = design_spread(design, linear_deviations(effects, sample, design))
    else:
        scheme = scheme_of(design, sample)
        values = changes(scheme, replicate_count(design))
        found = scheme_deviations(functional, effects.estimate, values, scheme)
        spread = design_spread(design, found)
    estimates = effects.estimate * shrinkage(functional, sample, effects.estimate[0])
    total, within, between, *rest = map(Part, estimates, spread.standard_error)
    overlap = rest[0] if rest else None
    return Decomposition(
        total, within, between, overlap, method_code(way, total.estimate)
    )
