"""`decompose`."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Integer

from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._api.variance import ERROR_RULES
from npri_jax._backends.common import thresholds
from npri_jax._backends.runner.execute import execute
from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base.arrays.foreign import plain_array
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.arrays.parameters import LAST_AXIS, Data
from npri_jax._base.errors import InputError, warn
from npri_jax._core.protocol.optional import Decomposable
from npri_jax._core.samples.covariates import GROUPS
from npri_jax._core.samples.designs import Replicates
from npri_jax._indices.base import Index, functional_to_inspect, require_index
from npri_jax._inference.decomposition import decomposed
from npri_jax._inference.doubts import warn_of_empty_replicates
from npri_jax._inference.results import Decomposition
from npri_jax._inference.ways import ErrorMethod, Way, is_jackknife, replicate_count
from npri_jax._input.arguments import Given
from npri_jax._input.checks import refuse_values
from npri_jax._input.codes import label_codes
from npri_jax._input.groups import read_groups
from npri_jax._input.labels import aligned
from npri_jax._input.request import Request, read
from npri_jax._input.rules import NanPolicy, OnInvalid, Use
from npri_jax._input.screening import counted_positions, in_some_sample
from npri_jax._input.surveys import Design, ReplicateDesign

_COST = 4
"""Of a decomposition, in estimates."""


def _group_codes(groups: Data) -> tuple[Integer[Array, " n"], Bool[Array, " n"] | None]:
    """Each label's number from 0 and, if they are concrete, which are missing."""
    labels = plain_array(groups)
    if is_traced(labels) and labels.ndim == 1:
        return label_codes(labels), None
    known = read_groups(labels, n_groups=None)
    is_missing = known.codes == known.count
    # Such a row is refused later, unless it is outside the domain. Any code will do.
    return np.where(is_missing, np.int32(0), known.codes), is_missing


def _require_labels(request: Request, is_missing: Bool[Array, " n"]) -> None:
    """A row needs none if it has no weight, or is outside the domain."""
    length = request.raw.length
    is_counted = np.broadcast_to(in_some_sample(counted_positions(request.raw)), length)
    origins = np.arange(length) if request.origins is None else request.origins
    # A sample that is too short has a stand-in, of another length.
    needed = origins[is_counted] if len(origins) == length else origins
    is_needed = np.isin(np.arange(len(is_missing)), needed)
    advice = "Give every observation a label."
    refuse_values("groups", is_missing & is_needed, "missing", advice)


def _way(request: Request, jackknife: bool) -> Way:
    design = request.design
    length = request.sample.length
    if not jackknife:
        return "delta"
    if isinstance(design, Replicates):
        return "replicate weights"
    units = length if design is None else len(design.strata)
    if thresholds.deletes_each_unit(units, _COST * length):
        return "jackknife"
    warn(
        f"Decomposing {request.label} again without each of {units:,} units would "
        "take too long, so the errors are "
        'those of the delta method. method="delta" asks for them with no warning.'
    )
    return "delta"


@takes_foreign_arrays
def decompose(
    index: Index,
    x: Data,
    groups: Data,
    *,
    method: ErrorMethod = "jackknife",
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    allow_negative: bool = False,
) -> Decomposition:
    """How much of an index lies within groups, and how much between them.

    The part between is the index that would be left if everyone had their group's mean.
    A generalized entropy is that plus a weighted sum of the groups' own. The Gini has a
    third part, for groups whose values overlap.

    Other arguments are as in `standard_error`.

    Args:
        x: The observations.
        index: `Gini()`, `Theil()`, `MeanLogDeviation()` or a `GeneralizedEntropy`.
        groups: A label for each observation.
        method: As in `standard_error`. The jackknife decomposes again without each
            unit. Where that would take too long, as past 2,048 rows with no clusters,
            the delta method takes its place.

    Returns:
        The `total`, `within`, `between` and `overlap`, each with its `estimate` and
        `standard_error`.

    Warns:
        RuntimeWarning: If the delta method took the jackknife's place, which the
            result's `method` also says.

    Examples:
        >>> import npri_jax as npri
        >>> parts = npri.decompose(npri.Theil(), [1, 2, 3, 4, 10, 16], list("aaabbb"))
        >>> [
        ...     float(part.estimate.round(4))
        ...     for part in (parts.total, parts.within, parts.between)
        ... ]
        [0.3642, 0.1216, 0.2426]

    References:
        Shorrocks (1980), *Econometrica* 48.

        Pyatt (1976), *Economic Journal* 86.
    """
    index = require_index(index)
    if not isinstance(functional_to_inspect(index), Decomposable):
        raise InputError(
            f"{index} is no sum of parts within and between groups. Decompose gini, "
            "theil, mld or entropy."
        )
    jackknife = is_jackknife(method)
    codes, is_missing = _group_codes(aligned(x, axis, groups=groups)[0])
    given = Given(
        axis=axis,
        counts=counts,
        weights=weights,
        unbiased=unbiased,
        nan_policy=nan_policy,
        on_invalid=on_invalid,
        design=design,
        domain=domain,
        allow_negative=allow_negative,
        clusters=clusters,
        strata=strata,
        covariates={GROUPS: codes},
    )
    request = read(index, x, ERROR_RULES, given, Use(method=method, with_design=True))
    if is_missing is not None and is_missing.any():
        _require_labels(request, is_missing)
    survey = request.design
    count = len(codes) if is_traced(codes) else int(codes.max(initial=0)) + 1
    way = _way(request, jackknife)
    replicates = request.sample.length if survey is None else replicate_count(survey)
    work = Work(
        with_options(decomposed, count, way),
        by_row=True,
        resamples=0 if way == "delta" else replicates,
    )
    result = execute(work, request, survey)[0]
    warn_of_empty_replicates(request, way)
    return request.output.restore(result)
