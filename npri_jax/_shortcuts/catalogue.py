"""Every shortcut, by the job that it serves. This is the one place to look one up.

A job's `find` tries its shortcuts in order, and gives None if the plain path must do.
tests/test_shortcuts.py holds each of them equal to that path.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial

from npri_jax._estimators.corrected import Corrected, uncorrected
from npri_jax._estimators.gamma import GammaEstimator
from npri_jax._families.concentration import RankConcentration
from npri_jax._families.curves import LorenzPoints, PointsOfCurve
from npri_jax._families.deviation import MeanDeviation
from npri_jax._families.functions import PairFunctionKernel, SmoothFunctionKernel
from npri_jax._families.kernels import Kernel
from npri_jax._families.masses import MassFunction
from npri_jax._families.means import Entropy
from npri_jax._families.pairs import PairKernel, SmoothKernel
from npri_jax._families.quantiles import QuantileQuotient
from npri_jax._families.shares import Shares
from npri_jax._families.sources import Sources
from npri_jax._families.spacings import GiniKernel, SpacingKernel
from npri_jax._families.threshold import ThresholdKernel
from npri_jax._numerics.backend import Array, T
from npri_jax._numerics.control import if_any
from npri_jax._protocol.functional import Functional
from npri_jax._run.thresholds import SizeClass
from npri_jax._samples.bins import Bins
from npri_jax._samples.ragged import Ragged
from npri_jax._samples.sample import Sample
from npri_jax._samples.schemes import Scheme
from npri_jax._samples.sorting import Argsort
from npri_jax._shortcuts import (
    columns,
    curves,
    gradients,
    lanes,
    lines,
    narrow_rows,
    rank_deletions,
    replicates,
    routes,
    segment_gini,
    sorted_rows,
    sources,
    sums,
    windows,
)
from npri_jax._shortcuts.binning import bins_in_one_pass
from npri_jax._shortcuts.gamma_tables import gamma_tables
from npri_jax._shortcuts.jobs import (
    Draws,
    Job,
    Line,
    OfColumns,
    Purpose,
    RawRows,
    Shortcut,
)
from npri_jax._shortcuts.packed_keys import packed_keys
from npri_jax._shortcuts.running_sums import running_sums_by_rows
from npri_jax._shortcuts.thin_matrices import ThinKernel, thin_matrices

_Smooth = SmoothKernel | SmoothFunctionKernel
_BuiltInPair = SmoothKernel | ThresholdKernel
_Linear = SpacingKernel | Shares | MeanDeviation | Entropy | GammaEstimator
_OfRank = RankConcentration | QuantileQuotient

# ---- One sample

_SUMS: Job[[Sample, Purpose], Functional] = Job(
    Shortcut(SpacingKernel, sums.spacings_by_pairs),
    Shortcut(SpacingKernel, sums.weighted_spacing_rows),
    Shortcut(GiniKernel, sums.gini_crossings),
    Shortcut(PairFunctionKernel, sums.pairs_by_tuples),
    Shortcut(PairKernel, sums.pairs_without_a_matrix),
    Shortcut(_Smooth, sums.interpolation),
    Shortcut(ThresholdKernel, sums.threshold_search),
    Shortcut(MeanDeviation, sums.unsorted_deviation),
    Shortcut(LorenzPoints, curves.falls_near_the_cut),
)

ARGSORT: Job[[Sample], Argsort] = Job(Shortcut(Functional, packed_keys))
"""What finds the order of a sample whose ties need none of their own."""

FIGURE_VARIANCES: Job[[Sample, bool], tuple[Array, Array]] = Job(
    Shortcut(PointsOfCurve, curves.variances_by_stretch),
    Shortcut(Sources, sources.variances_by_span),
)
"""The figures of independent observations and their variances, the jackknife's if the
last argument says so."""

GRADIENT: Job[[Sample], Array] = Job(
    Shortcut(SpacingKernel | _BuiltInPair, gradients.slopes_by_pairs),
    Shortcut(SmoothKernel, gradients.interpolated_slopes),
    Shortcut(SpacingKernel, gradients.spacing_slopes_by_rank),
    Shortcut(Shares, gradients.share_slopes_by_rank),
)
"""Of each row's estimate in that row's values, for a JAX sample."""

SHAPE_ENDS: Job[[], bool] = Job(Shortcut(Functional, routes.monotone_ends))
"""Whether the ends of an interval of gamma shapes spare a search within it."""

# ---- Many reweightings of one sample

_RESAMPLED: Job[[Sample, bool], tuple[Functional, Array]] = Job(
    Shortcut(_Smooth, thin_matrices)
)

REPLICATES: Job[[Sample, Scheme], Array] = Job(
    Shortcut(GiniKernel, replicates.gini_deletion_sums),
    Shortcut(GiniKernel, replicates.gini_replicate_products),
    Shortcut(ThinKernel, replicates.thin_deletion_sums),
    Shortcut(Entropy, replicates.entropy_sums),
    Shortcut(Shares, windows.share_windows),
    Shortcut(LorenzPoints, windows.curve_windows),
    Shortcut(MeanDeviation, windows.deviation_windows),
    Shortcut(RankConcentration, rank_deletions.concentration_deletion_sums),
    Shortcut(Sources, rank_deletions.source_deletion_sums),
)
"""Each replicate's estimate less the sample's, or NaN where it would lose digits."""

UNSORTED_REPLICATES: Job[[], bool] = Job(
    Shortcut(Entropy | GammaEstimator, replicates.any_order)
)
"""Whether the sample need not be sorted for its replicates."""

RESAMPLE_CALLS: Job[[int, int], int] = Job(
    Shortcut(Functional, routes.resamples_on_threads)
)
"""From a host sample's length and its resamples: the calls that share them."""

_COMPILED_RESAMPLES: Job[[], bool] = Job(
    Shortcut(
        _Linear | _OfRank | ThresholdKernel | ThinKernel | MassFunction,
        routes.compiled_resamples,
    )
)

# ---- Many samples

_COMPILED_BATCH: Job[[int, int, bool], bool] = Job(
    Shortcut(_BuiltInPair, routes.compiled_pair_batch),
    Shortcut(Functional, routes.compiled_rows),
)

NUMPY_TILES: Job[[int, int], int] = Job(Shortcut(object, routes.numpy_tiles))
"""From a host batch's rows and length: the rows in a tile."""

TRACED_TILES: Job[[int, int, bool], int] = Job(Shortcut(object, routes.traced_tiles))
"""The same for a traced batch on a CPU, and whether it is taken row by row."""

DOMAINS_APART: Job[[], bool] = Job(Shortcut(object, routes.domains_apart))
"""Whether a stack of masks over one host sample takes a call for each."""

_FOR_SIZE: Job[[int, bool], Functional] = Job(Shortcut(GammaEstimator, gamma_tables))

# ---- Estimates from host values that have not been checked
#
# These give NaN for a sample that may be invalid. Their last argument is `unbiased`.

HOST_ROWS: Job[[np.ndarray, bool], Array] = Job(
    Shortcut(GiniKernel, sorted_rows.ginis_of_rows)
)

HOST_GROUPS: Job[[Array, Array, int, bool], Array] = Job(
    Shortcut(GiniKernel, sorted_rows.ginis_of_groups)
)
"""From the values, their groups' codes and the number of groups."""

SPARSE_ROWS: Job[[Array, Ragged, int, bool], Array] = Job(
    Shortcut(GiniKernel, sorted_rows.ginis_of_sparse_rows)
)
"""From the stored values, where each row's lie, and the length of a row."""

# ---- The same from a traced batch on a CPU

RAW_ESTIMATES: Job[[Sample], RawRows] = Job(
    Shortcut(GiniKernel, narrow_rows.ginis_by_columns),
    Shortcut(GiniKernel, lanes.ginis_by_network),
)

RAW_GRADIENTS: Job[[Sample], RawRows] = Job(
    Shortcut(GiniKernel, narrow_rows.slopes_by_columns),
    Shortcut(GiniKernel, lanes.slopes_by_network),
    Shortcut(GiniKernel, lanes.slopes_in_lanes),
)

# ---- Samples of unequal sizes

BUCKETS: Job[[Ragged], list[np.ndarray]] = Job(
    Shortcut(Functional, routes.buckets_by_size)
)
"""The numbers of the samples that share each padded batch."""

SIZE_CLASSES: Job[[int, int, int, int], list[SizeClass]] = Job(
    Shortcut(Functional, routes.classes_by_size)
)
"""The padded batches that traced groups are sorted into."""

TRACED_GROUPS: Job[[Sample, Array, int, bool, bool], Array] = Job(
    Shortcut(GiniKernel, segment_gini.ginis_by_segment)
)
"""Each group's estimate, from a raw traced sample."""

# ---- Summaries

BINS: Job[[Array], Bins] = Job(Shortcut(object, bins_in_one_pass))
"""Of float64 values that have no counts or weights, and have not been checked."""

# ---- Studies

SHARED_LINE: Job[[], Line] = Job(
    Shortcut(SpacingKernel, lines.lines_of_the_gini),
    Shortcut(SmoothKernel, lines.lines_of_the_scv),
    Shortcut(SmoothKernel, lines.square_roots),
)
"""A host functional as a line in a cheaper one, which other indices may share."""

PLUG_IN_LINE: Job[[int], Line] = Job(Shortcut(Kernel, lines.plug_in_from_pairs))
"""The plug-in value at this n, as a line in the U-statistic."""

SPARE_BUFFERS: Job[[], bool] = Job(Shortcut(object, routes.spare_buffers))
"""Whether a study on a CPU keeps its buffers from call to call."""

OWN_PROGRAM: Job[[int], ClosedJaxpr] = Job(Shortcut(ClosedJaxpr, running_sums_by_rows))
"""A user's traced function, for a CPU that takes this many replicates side by side."""

_DELETIONS: Job[[Draws], OfColumns] = Job(
    Shortcut(SpacingKernel | Shares, columns.rank_deletions),
    Shortcut(_BuiltInPair | PairFunctionKernel, columns.pair_deletions),
)


def corrected_columns(estimator: Corrected, draws: Draws) -> OfColumns | None:
    # In float32, n times a difference of estimates would have few digits.
    if draws.dtype != np.float64:
        return None
    deleted = _DELETIONS.find(estimator.base, draws)
    whole = deleted and COLUMNS.find(estimator.base, draws)
    return None if whole is None else Partial(columns.corrected_of, whole, deleted)


COLUMNS: Job[[Draws], OfColumns] = Job(
    Shortcut(SpacingKernel | Shares, columns.rank_columns),
    Shortcut(SmoothKernel, columns.held_pair_columns),
    Shortcut(SmoothKernel, columns.moment_columns),
    Shortcut(_BuiltInPair | PairFunctionKernel, columns.pair_columns),
    Shortcut(Entropy, columns.entropy_columns),
    Shortcut(MeanDeviation, columns.deviation_columns),
    Shortcut(GammaEstimator, columns.gamma_columns),
    Shortcut(Corrected, corrected_columns),
)
"""A study's estimates, by code that is compiled once for every n."""


def names() -> set[str]:
    """Of all the shortcuts."""
    jobs = [job for job in globals().values() if isinstance(job, Job)]
    return {shortcut.name for job in jobs for shortcut in job.shortcuts}


# The jackknife estimator sums what its base does, so these look through it.


def quickest(functional: Functional, sample: Sample, purpose: Purpose) -> Functional:
    """This functional, or one that equals it on this sample and is quicker."""
    if isinstance(functional, Corrected):
        # Even its value takes its base's effects.
        own_purpose = "effects" if purpose == "value" else purpose
        base = quickest(functional.base, sample, own_purpose)
        return dataclasses.replace(functional, base=base)
    return _SUMS.find(functional, sample, purpose) or functional


def with_quick_resamples(
    functional: Functional,
    sample: Sample,
    run: Callable[[Functional], T],
    is_rough: bool = False,
) -> T:
    """`run` of this functional, or of its equal on this sorted row's resamples.

    If `is_rough`, six digits are enough.
    """
    found = _RESAMPLED.find(uncorrected(functional), sample, is_rough)
    if found is None:
        return run(functional)
    quick, is_accurate = found
    if isinstance(functional, Corrected):
        quick = dataclasses.replace(functional, base=quick)
    return if_any(~is_accurate, lambda: run(functional), lambda: run(quick))


def compiles_resamples(functional: Functional) -> bool:
    """Whether XLA should take the calls that share a host sample's resamples."""
    return bool(_COMPILED_RESAMPLES.find(uncorrected(functional)))


def compiles_batch(
    functional: Functional, rows: int, length: int, by_row: bool
) -> bool:
    """Whether XLA should take a host batch that NumPy could."""
    return bool(_COMPILED_BATCH.find(uncorrected(functional), rows, length, by_row))


def for_size(functional: Functional, n: int, with_effects: bool = False) -> Functional:
    """This functional, or one that equals it and is quicker over many samples of n."""
    return _FOR_SIZE.find(functional, n, with_effects) or functional
