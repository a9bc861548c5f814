"""A matrix of replicate weights: its checks, its scale, and that of its variance."""

from __future__ import annotations

import math
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Integer, Num, Shaped

from npri_jax._backends.numpy import thresholds
from npri_jax._base.arrays.last_axis import add_up, matmul
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_traced,
    namespace,
    stop_gradient,
)
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.arrays.spans import spans
from npri_jax._base.errors import InputError
from npri_jax._input.checks import refuse_values

Kind: TypeAlias = Literal["jk1", "jk2", "jkn", "brr", "fay", "sdr", "bootstrap"]
Form: TypeAlias = Literal["weights", "factors"]

_ROUNDING = 0.02
"""Published weights are rounded, so a factor may be off by this fraction."""


def variance_scale(kind: Kind | None, rho: float | None, count: int) -> float:
    if (kind == "fay") != (rho is not None):
        raise InputError(
            'rho, Fay\'s coefficient, is needed with kind="fay", and has no meaning '
            "with another kind."
        )
    if rho is None:
        scales = {
            "jk1": 1 - 1 / count,
            "brr": 1 / count,
            "sdr": 4 / count,
            "bootstrap": 1 / (count - 1),
        }
        return scales.get(kind or "", 1.0)
    if not 0 <= rho < 1:
        raise InputError(f"rho must be at least 0 and less than 1; got {rho}.")
    return 1 / (count * (1 - rho) ** 2)


def _totals(
    flags: Bool[Array, "*batch rows"], matrix: Shaped[Array, "rows replicates"]
) -> Float[Array, "*batch replicates"]:
    """Of each replicate, over the rows that `flags` marks."""
    xp = namespace(flags, matrix)
    matrix = xp.asarray(matrix)
    if matrix.dtype.kind != "f":
        matrix = matrix * 1.0
    # Each set of flags is a vector of its own. BLAS would first copy the tile for a
    # product of two matrices, and does not for a vector.
    vectors = cast_like(flags, matrix)[..., None, :]
    # NumPy takes a tile at a time. A larger product would wake BLAS's threads, which
    # can cost many times the product itself.
    height = thresholds.numpy_rows(matrix.shape[1])
    tiles = spans(max(len(matrix), 1), matrix, height)  # one, even with no rows
    totals = add_up(matmul(vectors[..., rows], matrix[rows]) for rows in tiles)
    return totals[..., 0, :]


class _Halves(NamedTuple):
    """The survey's rows of large weight, and then its others.

    The matrix may be large, and these totals give every check its figures in one pass.
    """

    sizes: Integer[np.ndarray, "2"]
    """The number of rows in each half."""
    weights: Float[np.ndarray, "2"]
    """Each half's total of the full sample's weights."""
    totals: Float[np.ndarray, "2 replicates"]
    """Each half's total of every replicate, of shape (2, replicates)."""

    @classmethod
    def of(
        cls,
        weights: Num[np.ndarray, " rows"],
        matrix: Shaped[np.ndarray, "rows replicates"],
    ) -> "_Halves":
        in_survey = weights > 0
        logs = np.log(weights, where=in_survey, out=np.zeros(len(weights)))
        mean_log = logs.sum() / max(int(in_survey.sum()), 1)
        is_heavy = in_survey & (logs > mean_log)
        members = np.stack([is_heavy, in_survey & ~is_heavy])
        sizes = np.array([np.count_nonzero(half) for half in members])
        own_totals = np.array([weights.compress(half).sum() for half in members])
        # An infinite entry gives NaN here, and is then refused.
        with np.errstate(invalid="ignore"):
            return cls(sizes, own_totals, np.asarray(_totals(members, matrix)))


def _chance_error(totals: Float[Array, " replicates"]) -> Float[Array, ""]:
    """Three standard errors of the mean of one figure for each replicate.

    That is the most by which it strays by chance.
    """
    return 3 * namespace(totals).std(totals, ddof=1) / math.sqrt(len(totals))


def _common_scale(
    weights: Num[Array, " rows"], totals: Float[Array, " replicates"]
) -> Float[Array, ""]:
    """How many times the weights the replicates are, on average, from their totals.

    It is exactly 1 if chance explains the difference.
    """
    xp = namespace(weights, totals)
    ratios = totals / xp.nansum(weights)
    mean = ratios.mean()
    is_rescaled = abs(xp.log(mean)) > _chance_error(ratios / mean) + _ROUNDING
    return stop_gradient(xp.where(is_rescaled, mean, 1))


def _seem_factors(weights: Num[np.ndarray, " rows"], halves: _Halves) -> bool:
    """Full weights grow with the rows' own, in proportion. Factors are all about 1."""
    in_survey = weights[weights > 0]
    if in_survey.max() < in_survey.min() * (1 + 1e-9):
        return False  # under equal weights, both readings give one answer
    sizes = halves.sizes
    heavy, light = halves.totals / sizes[:, None]
    if not (heavy.mean() > 0 and light.mean() > 0):
        return False
    # Logs of the heavy rows' mean over the light rows'. It is 0 for factors.
    heavy_weight, light_weight = halves.weights / sizes
    for_weights = math.log(heavy_weight / light_weight)
    seen = math.log(heavy.mean() / light.mean())
    by_chance = float(_chance_error(heavy / heavy.mean() - light / light.mean()))
    margin = max(by_chance, for_weights / 2)
    if for_weights - seen > margin:
        return True
    # Where the rows cannot tell, entries near 1 do, if the weights are not.
    totals = halves.totals.sum(0)
    are_near_one = 0.5 < totals.mean() / sizes.sum() < 2
    return bool(seen <= margin and are_near_one and _common_scale(weights, totals) != 1)


def _checked_totals(
    weights: Num[np.ndarray, " rows"],
    matrix: Shaped[np.ndarray, "rows replicates"],
    form: Form | None,
) -> Float[np.ndarray, " replicates"]:
    """Each replicate's total over the survey, if the matrix passes its checks."""
    halves = _Halves.of(weights, matrix)
    with np.errstate(invalid="ignore"):
        totals = halves.totals.sum(0)
    if not np.isfinite(totals).all():
        advice = "Give every row every weight."
        refuse_values("replicates", ~np.isfinite(matrix), "missing or infinite", advice)
    if (totals <= 0).any():
        raise InputError(
            f"The weights of replicate {int(np.argmax(totals <= 0))} have no positive "
            "total."
        )
    if form is None and _seem_factors(weights, halves):
        raise InputError(
            "The replicates do not grow with the weights, so they seem to be factors "
            "that multiply them. Say which they are, with the command's "
            "--replicate-form factors or --replicate-form weights, or a "
            "ReplicateDesign's form=."
        )
    if form != "factors" and (weights == 0).any():
        advice = (
            "A row outside the full sample cannot be in a replicate: set those to zero."
        )
        is_stray = (weights == 0) & matrix.any(1)
        refuse_values("weights", is_stray, "zero but replicated", advice)
    return totals


def full_replicates(
    weights: Num[Array, " rows"],
    matrix: Shaped[Array, "rows replicates"],
    form: Form | None,
) -> tuple[Shaped[Array, "rows replicates"], Float[Array, " rows"]]:
    """The checked replicates as weights, and the full sample's weights on their scale.

    No index depends on the scale of its weights, but the delta method's linear change
    in them does.
    """
    xp = namespace(weights, matrix)
    totals: Array | None = None
    if not is_traced(weights, matrix):
        totals = _checked_totals(np.asarray(weights), np.asarray(matrix), form)
    with numpy_rules():
        if form == "factors":
            matrix = matrix * namespace(weights).nan_to_num(weights)[:, None]
        if totals is None or form == "factors":
            totals = _totals(weights > 0, matrix)
        return matrix, weights * _common_scale(weights, xp.asarray(totals))


def stratified_scales(
    weights: Num[Array, " rows"], matrix: Shaped[Array, "rows replicates"]
) -> Float[np.ndarray, " replicates"]:
    """(n_h - 1) / n_h for each replicate of a stratified jackknife.

    A replicate deletes one of a stratum's n_h units, and multiplies the weights of the
    others by the inverse of that. So its factors are 0, 1 and that gain, unless the
    weights were calibrated afterwards.
    """
    advice = (
        "Give (n - 1) / n for each replicate, where n is the number of units in its "
        "stratum, with a ReplicateDesign's rscales= or the command's "
        "--replicate-rscales."
    )
    if is_traced(weights, matrix):
        raise InputError(
            f'kind="jkn" cannot read its strata from traced replicates. {advice}'
        )
    in_survey = np.asarray(weights) > 0
    scales = []
    for number, column in enumerate(np.asarray(matrix, float).T):
        factors = column[in_survey] / np.asarray(weights)[in_survey]
        kept = factors[factors != 0]
        has_gained = kept >= (1 + kept.max()) / 2
        gain = np.median(kept[has_gained]) if has_gained.any() else 0
        expected = np.where(has_gained, gain, 1)
        if (
            not 1 - _ROUNDING < gain < 2 + _ROUNDING
            or (abs(kept - expected) > _ROUNDING * expected).any()
        ):
            raise InputError(
                f"Replicate {number} does not show the size of its stratum, as kind "
                f"jkn needs. {advice}"
            )
        scales.append(1 / gain)
    return np.array(scales)
