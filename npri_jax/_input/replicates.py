"""A matrix of replicate weights: whether it holds weights or factors, its scale, and
that of its variance."""

import math
from typing import Literal, TypeAlias

import numpy as np

from npri_jax._errors import InputError
from npri_jax._input.checks import refuse_values
from npri_jax._numerics.arrays import matmul
from npri_jax._numerics.backend import (
    Array,
    frozen,
    is_traced,
    like,
    namespace,
    numpy_rules,
)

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


def _totals(flags: Array, matrix: Array) -> Array:
    """Of each replicate, over the rows that `flags` marks."""
    return matmul(like(flags, matrix), matrix)


def _chance_error(totals: Array) -> Array:
    """Three standard errors of the mean of one figure for each replicate.

    That is the most by which it strays by chance.
    """
    return 3 * totals.std(ddof=1) / math.sqrt(len(totals))


def common_scale(weights: Array, matrix: Array) -> Array:
    """How many times the weights the replicates are, on average; exactly 1, if chance
    explains the difference.

    No index depends on the scale of its weights, but the delta method's linear change
    in them does.
    """
    xp = namespace(weights, matrix)
    with numpy_rules():
        matrix = (
            xp.asarray(matrix) * 1.0 if matrix.dtype.kind != "f" else xp.asarray(matrix)
        )
        ratios = _totals(weights > 0, matrix) / xp.nansum(weights)
        mean = ratios.mean()
        is_rescaled = abs(xp.log(mean)) > _chance_error(ratios / mean) + _ROUNDING
        return frozen(xp.where(is_rescaled, mean, 1))


def _seem_factors(weights: np.ndarray, matrix: np.ndarray) -> bool:
    """Full weights are larger in the rows of large weight, in proportion. Factors are
    about 1 in every row."""
    in_survey = weights > 0
    logs = np.log(weights, where=in_survey, out=np.zeros(len(weights)))
    if np.ptp(logs[in_survey]) < 1e-9:
        return False  # under equal weights, both readings give one answer
    is_heavy = in_survey & (logs > logs[in_survey].mean())
    halves = np.stack([is_heavy, in_survey & ~is_heavy])
    sizes = halves.sum(1)
    heavy, light = _totals(halves, matrix) / sizes[:, None]
    if not (heavy.mean() > 0 and light.mean() > 0):
        return False
    # Logs of the heavy rows' mean over the light rows'. It is 0 for factors.
    for_weights = math.log(weights[halves[0]].mean() / weights[halves[1]].mean())
    seen = math.log(heavy.mean() / light.mean())
    margin = max(
        float(_chance_error(heavy / heavy.mean() - light / light.mean())),
        for_weights / 2,
    )
    if for_weights - seen > margin:
        return True
    # Where the rows cannot tell, entries near 1 do, if the weights are not.
    mean = float(sizes @ [heavy.mean(), light.mean()]) / sizes.sum()
    return (
        seen <= margin and 0.5 < mean < 2 and bool(common_scale(weights, matrix) != 1)
    )


def _check(weights: np.ndarray, matrix: np.ndarray, form: Form | None) -> None:
    totals = _totals(weights > 0, matrix)
    if not np.isfinite(totals).all():
        refuse_values(
            "replicates",
            ~np.isfinite(matrix),
            "missing or infinite",
            "Give every row every weight.",
        )
    if (totals <= 0).any():
        raise InputError(
            f"The weights of replicate {int(np.argmax(totals <= 0))} have no positive "
            "total."
        )
    if form is None and _seem_factors(weights, matrix):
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
        refuse_values(
            "weights", (weights == 0) & matrix.any(1), "zero but replicated", advice
        )


def full_replicates(weights: Array, matrix: Array, form: Form | None) -> Array:
    """The checked replicates, as weights."""
    if not is_traced(weights, matrix):
        known = np.asarray(matrix)
        _check(
            np.asarray(weights),
            known if known.dtype.kind == "f" else known.astype(float),
            form,
        )
    if form != "factors":
        return matrix
    with numpy_rules():
        return matrix * namespace(weights).nan_to_num(weights)[:, None]


def stratified_scales(weights: Array, matrix: Array) -> np.ndarray:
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
