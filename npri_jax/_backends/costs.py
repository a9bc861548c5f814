"""What an estimate costs by its quickest way, and the work that is refused."""

import math
import operator

import jax
import numpy as np

from npri_jax._backends.common import thresholds as common_thresholds
from npri_jax._backends.common.expansion import factored
from npri_jax._backends.cpu import thresholds as cpu_thresholds
from npri_jax._backends.numpy import thresholds as numpy_thresholds
from npri_jax._base.errors import InputError
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import sort
from npri_jax._core.sums.combinations import MAX_EVALUATIONS
from npri_jax._indices.concentration.index import RankConcentration
from npri_jax._indices.concentration.sources import Sources
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.estimators.corrected import Corrected
from npri_jax._indices.ginis.family import GiniKernel, SpacingKernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.hoover import MeanDeviation
from npri_jax._indices.lorenz.points import LorenzPoints
from npri_jax._indices.own.kernel_family import FunctionKernel, SmoothFunctionKernel
from npri_jax._indices.pairs.family import PairKernel, SmoothKernel


def cost_of(functional: Functional | None, length: int) -> int:
    """Roughly, the operations that one sample takes."""
    if isinstance(functional, Corrected):
        deletions = 2 if functional.facts.has_closed_effects else length
        return deletions * cost_of(functional.base, length)
    if isinstance(functional, FunctionKernel):
        return math.comb(length, functional.order) * functional.permutations
    is_short = length <= cpu_thresholds.PAIRED_SPACINGS
    is_short_pair = (
        isinstance(functional, SpacingKernel) and functional.order == 2 and is_short
    )
    if is_short_pair or isinstance(functional, PairKernel):
        return common_thresholds.pair_cost(length)
    return length


def _require_few_deletions(length: int, resamples: int) -> None:
    if length**2 * max(resamples, 1) > MAX_EVALUATIONS:
        times = f", in each of {resamples:,} resamples," if resamples else ""
        raise InputError(
            f"The jackknife estimator evaluates this index without each of {length:,} "
            f"observations{times} which is past the limit of "
            f'{MAX_EVALUATIONS:.1e} values. Use "plug-in", whose bias is of order 1 / '
            "n."
        )


def require_feasible(
    functional: Functional, sample: Sample, resamples: int = 0, deleting: bool = False
) -> None:
    """Refuse work that is past a limit. Only the sample's shape and kind are read."""
    if isinstance(functional, Corrected):
        if not functional.facts.has_closed_effects:
            _require_few_deletions(sample.length, resamples)
        require_feasible(functional.base, sample, resamples, deleting=True)
    elif isinstance(functional, SpacingKernel):
        functional.require_no_overflow(sample, deleting)
    elif isinstance(functional, FunctionKernel):
        is_linear = isinstance(functional, SmoothFunctionKernel)
        has_matrix = (
            functional.order == 2 and sample.length <= common_thresholds.FUNCTION_MATRIX
        )
        if not (is_linear or has_matrix):
            functional.check_direct(sample, resamples)


def deletes_quickly(functional: Functional, sample: Sample | None) -> bool:
    """Whether a shortcut will serve the jackknife of this sample, however many units.

    `sample` is None unless NumPy will run it. This decides whether the jackknife is
    exact, so it does not heed the switch.
    """
    if isinstance(functional, Entropy | GiniKernel):
        return True
    if sample is None:
        return False
    if isinstance(functional, SmoothKernel):
        places = np.ndindex(sample.x.shape[:-1])
        rows = (jax.tree.map(operator.itemgetter(place), sample) for place in places)
        return numpy_thresholds.factors_deletions(sample.length) and all(
            factored(functional, sort(row))[2] for row in rows
        )
    cuts_in_two = isinstance(functional, Shares | LorenzPoints | MeanDeviation)
    return cuts_in_two or isinstance(functional, RankConcentration | Sources)
