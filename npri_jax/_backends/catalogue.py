"""Every shortcut, by the job that it serves. This is the one place to look one up.

Each line names a family, a shortcut, and the targets that it serves. A job's `find`
tries those of one target in order, and gives None if the plain path must do.
tests/backends/test_shortcuts.py holds each of them equal to that path.
"""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np
from jax.tree_util import Partial

from npri_jax._backends.accelerator import ranks, stacks
from npri_jax._backends.accelerator.first_pass import mean_in_first_pass
from npri_jax._backends.common import (
    gradients,
    lines,
    replicates,
    routes,
    sums,
)
from npri_jax._backends.common.cluster_pairs import cluster_pairs
from npri_jax._backends.common.gamma_tables import gamma_tables
from npri_jax._backends.common.groups import of_ranks, of_sums
from npri_jax._backends.common.groups.programs import ErrorProgram, GroupProgram
from npri_jax._backends.common.thin_matrices import (
    ThinKernel,
    has_thin_factors,
    thin_matrices,
)
from npri_jax._backends.common.thresholds import SizeClass
from npri_jax._backends.cpu import columns, lanes, narrow_rows, rank_slopes
from npri_jax._backends.cpu import routes as cpu_routes
from npri_jax._backends.cpu.group_entropies import entropies_in_tiles
from npri_jax._backends.cpu.packed_keys import packed_keys
from npri_jax._backends.jobs import (
    Draws,
    Job,
    Line,
    OfColumns,
    OfStack,
    Purpose,
    RawRows,
    Shortcut,
)
from npri_jax._backends.numpy import (
    curves,
    rank_deletions,
    sorted_rows,
    sources,
    windows,
)
from npri_jax._backends.numpy import routes as numpy_routes
from npri_jax._backends.numpy.binning import bins_in_one_pass
from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.library import Array, T
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._core.samples.bins import Bins
from npri_jax._core.samples.ragged import Ragged
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.schemes import Scheme
from npri_jax._core.samples.sorting import Argsort
from npri_jax._core.samples.stack import Stack
from npri_jax._indices.concentration.index import RankConcentration
from npri_jax._indices.concentration.sources import Sources
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.entropies.generalized import AdditiveEntropy
from npri_jax._indices.estimators.corrected import Corrected, uncorrected
from npri_jax._indices.estimators.gamma import GammaEstimator
from npri_jax._indices.ginis.family import GiniKernel, SpacingKernel
from npri_jax._indices.kernels import Kernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.hoover import MeanDeviation
from npri_jax._indices.lorenz.points import LorenzPoints, PointsOfCurve
from npri_jax._indices.own.kernel_family import PairFunctionKernel, SmoothFunctionKernel
from npri_jax._indices.pairs.family import PairKernel, SmoothKernel
from npri_jax._indices.pairs.indicator import ThresholdKernel
from npri_jax._indices.quantiles.ratio import QuantileQuotient
from npri_jax._input.clean import Cleaned
from npri_jax._input.rules import Rules

_NUMPY = (Target.NUMPY,)
_CPU = (Target.CPU,)
_ACCELERATOR = (Target.ACCELERATOR,)
_XLA = _CPU + _ACCELERATOR
_ALL = _NUMPY + _XLA

_Smooth = SmoothKernel | SmoothFunctionKernel
_BuiltInPair = SmoothKernel | ThresholdKernel
_Linear = PlugIn | SpacingKernel | Shares | RankConcentration | GammaEstimator

# ---- One sample

FIRST_PASS: Job[[Sample, Cleaned], Sample] = Job(
    Shortcut(Entropy | MeanDeviation, mean_in_first_pass, _ACCELERATOR)
)
"""From a raw traced sample and its cleaning: the clean sample, with some sums done."""

_SUMS: Job[[Sample, Purpose], Functional] = Job(
    Shortcut(SpacingKernel, sums.spacings_by_pairs, _XLA),
    Shortcut(SpacingKernel, sums.weighted_spacing_rows, _ALL),
    Shortcut(GiniKernel, sums.gini_crossings, _ALL),
    Shortcut(PairFunctionKernel, sums.pairs_by_tuples, _CPU),
    Shortcut(PairKernel, sums.pairs_without_a_matrix, _XLA),
    Shortcut(_Smooth, sums.interpolation, _ALL),
    Shortcut(ThresholdKernel, sums.threshold_search, _ALL),
    Shortcut(MeanDeviation, sums.unsorted_deviation, _ALL),
    Shortcut(LorenzPoints, curves.falls_near_the_cut, _NUMPY),
)

ARGSORT: Job[[Sample], Argsort] = Job(Shortcut(Functional, packed_keys, _CPU))
"""What finds the order of a sample whose ties need none of their own."""

FIGURE_VARIANCES: Job[[Sample, bool], tuple[Array, Array]] = Job(
    Shortcut(PointsOfCurve, curves.variances_by_stretch, _NUMPY),
    Shortcut(Sources, sources.variances_by_span, _NUMPY),
)
"""The figures of independent observations and their variances, the jackknife's if the
last argument says so."""

ESTIMATE: Job[[Sample, bool], Array] = Job(
    Shortcut(SpacingKernel, ranks.spacings_by_rank, _ACCELERATOR),
    Shortcut(Shares, ranks.shares_by_rank, _ACCELERATOR),
    Shortcut(RankConcentration, ranks.concentrations_by_rank, _ACCELERATOR),
)
"""Each row's, where JAX will not differentiate it. The last argument says whether its
`GRADIENT` is taken beside it."""

GRADIENT: Job[[Sample], Array] = Job(
    Shortcut(SpacingKernel | _BuiltInPair, gradients.slopes_by_pairs, _XLA),
    Shortcut(SmoothKernel, gradients.interpolated_slopes, _XLA),
    Shortcut(SpacingKernel, rank_slopes.spacing_slopes_by_rank, _CPU),
    Shortcut(Shares, rank_slopes.share_slopes_by_rank, _CPU),
    Shortcut(SpacingKernel, ranks.spacing_slopes_by_block, _ACCELERATOR),
    Shortcut(Shares, ranks.share_slopes_by_block, _ACCELERATOR),
    Shortcut(RankConcentration, ranks.concentration_slopes_by_block, _ACCELERATOR),
    Shortcut(QuantileQuotient, ranks.quantile_slopes_by_match, _ACCELERATOR),
)
"""Of each row's estimate in that row's values, for a JAX sample."""

SHAPE_ENDS: Job[[], bool] = Job(Shortcut(Functional, routes.monotone_ends, _ALL))
"""Whether the ends of an interval of gamma shapes spare a search within it."""

# ---- Many reweightings of one sample

_RESAMPLED: Job[[Sample, bool], tuple[Functional, Array]] = Job(
    Shortcut(_Smooth, thin_matrices, _ALL)
)

REPLICATES: Job[[Sample, Scheme], Array] = Job(
    Shortcut(GiniKernel, replicates.gini_deletion_sums, _ALL),
    Shortcut(GiniKernel, replicates.gini_replicate_products, _NUMPY),
    Shortcut(ThinKernel, replicates.thin_deletion_sums, _NUMPY),
    Shortcut(Entropy, replicates.entropy_sums, _ALL),
    Shortcut(Shares, windows.share_windows, _NUMPY),
    Shortcut(LorenzPoints, windows.curve_windows, _NUMPY),
    Shortcut(MeanDeviation, windows.deviation_windows, _NUMPY),
    Shortcut(RankConcentration, rank_deletions.concentration_deletion_sums, _NUMPY),
    Shortcut(Sources, rank_deletions.source_deletion_sums, _NUMPY),
)
"""Each replicate's estimate less the sample's, or NaN where it would lose digits."""

UNSORTED_REPLICATES: Job[[], bool] = Job(
    Shortcut(Entropy | GammaEstimator, replicates.any_order, _ALL)
)
"""Whether the sample need not be sorted for its replicates."""

RESAMPLE_CALLS: Job[[int, int], int] = Job(
    Shortcut(Functional, numpy_routes.resamples_on_threads, _NUMPY)
)
"""From a host sample's length and its resamples: the calls that share them."""

_COMPILED_RESAMPLES: Job[[], bool] = Job(
    Shortcut(
        _Linear | ThresholdKernel | ThinKernel,
        numpy_routes.compiled_resamples,
        _NUMPY,
    )
)

# ---- Many samples

_COMPILED_BATCH: Job[[int, int, bool], bool] = Job(
    Shortcut(_BuiltInPair, numpy_routes.compiled_pair_batch, _NUMPY),
    Shortcut(Functional, numpy_routes.compiled_rows, _NUMPY),
)

NUMPY_TILES: Job[[int, int], int] = Job(
    Shortcut(object, numpy_routes.numpy_tiles, _NUMPY)
)
"""From a host batch's rows and length: the rows in a tile."""

TRACED_TILES: Job[[int, int, bool], int] = Job(
    Shortcut(object, cpu_routes.traced_tiles, _CPU)
)
"""The same for a traced batch on a CPU, and whether it is taken row by row."""

DOMAINS_APART: Job[[], bool] = Job(Shortcut(object, numpy_routes.domains_apart, _NUMPY))
"""Whether a stack of masks over one host sample takes a call for each."""

_FOR_SIZE: Job[[int, bool], Functional] = Job(
    Shortcut(GammaEstimator, gamma_tables, _ALL)
)

# ---- Estimates from host values that have not been checked
#
# These give NaN for a sample that may be invalid. Their last argument is `unbiased`.

HOST_ROWS: Job[[np.ndarray, bool], Array] = Job(
    Shortcut(GiniKernel, sorted_rows.ginis_of_rows, _NUMPY)
)

HOST_GROUPS: Job[[Array, Array, int, bool], Array] = Job(
    Shortcut(GiniKernel, sorted_rows.ginis_of_groups, _NUMPY)
)
"""From the values, their groups' codes and the number of groups."""

SPARSE_ROWS: Job[[Array, Ragged, int, bool], Array] = Job(
    Shortcut(GiniKernel, sorted_rows.ginis_of_sparse_rows, _NUMPY)
)
"""From the stored values, where each row's lie, and the length of a row."""

# ---- The same from a traced batch on a CPU

RAW_ESTIMATES: Job[[Sample], RawRows] = Job(
    Shortcut(GiniKernel, narrow_rows.ginis_by_columns, _CPU),
    Shortcut(GiniKernel, lanes.ginis_by_network, _CPU),
)

RAW_GRADIENTS: Job[[Sample], RawRows] = Job(
    Shortcut(GiniKernel, narrow_rows.slopes_by_columns, _CPU),
    Shortcut(GiniKernel, lanes.slopes_by_network, _CPU),
    Shortcut(GiniKernel, lanes.slopes_in_lanes, _CPU),
)

# ---- Samples of unequal sizes

BUCKETS: Job[[Ragged], list[np.ndarray]] = Job(
    Shortcut(Functional, numpy_routes.buckets_by_size, _NUMPY)
)
"""The numbers of the samples that share each padded batch."""

SIZE_CLASSES: Job[[int, int, int, int], list[SizeClass]] = Job(
    Shortcut(Functional, routes.classes_by_size, _XLA)
)
"""The padded batches that traced groups are sorted into."""

TRACED_GROUPS: Job[[Sample], GroupProgram] = Job(
    Shortcut(AdditiveEntropy, entropies_in_tiles, _CPU),
    Shortcut(Entropy, of_sums.entropies_by_segment, _XLA),
    Shortcut(MeanDeviation, of_sums.deviations_by_segment, _XLA),
    Shortcut(SpacingKernel, of_ranks.spacings_by_segment, _XLA),
    Shortcut(Shares, of_ranks.shares_by_segment, _XLA),
    Shortcut(RankConcentration, of_ranks.concentrations_by_segment, _XLA),
    Shortcut(QuantileQuotient, of_ranks.quantiles_by_segment, _XLA),
)
"""Each group's estimate and its gradient, for a raw traced sample of this kind."""

TRACED_GROUP_ERRORS: Job[[Sample, Rules, bool], ErrorProgram] = Job(
    Shortcut(Entropy, of_sums.entropy_errors_by_segment, _XLA),
    Shortcut(MeanDeviation, of_sums.deviation_errors_by_segment, _XLA),
    Shortcut(GiniKernel, of_ranks.gini_errors_by_segment, _XLA),
)
"""Each group's standard error, the jackknife's if the last argument says so."""

# ---- Summaries

BINS: Job[[Array], Bins] = Job(Shortcut(object, bins_in_one_pass, _NUMPY))
"""Of float64 values that have no counts or weights, and have not been checked."""

# ---- Studies

SHARED_LINE: Job[[], Line] = Job(Shortcut(SmoothKernel, lines.lines_of_the_scv, _XLA))
"""A host functional as a line in a cheaper one, which other indices may share."""

PLUG_IN_LINE: Job[[int], Line] = Job(Shortcut(Kernel, lines.plug_in_from_pairs, _XLA))
"""The plug-in value at this n, as a line in the U-statistic."""


SPARE_BUFFERS: Job[[], bool] = Job(Shortcut(object, cpu_routes.spare_buffers, _CPU))
"""Whether a study on a CPU keeps its buffers from call to call."""

_DELETIONS: Job[[Draws], OfColumns] = Job(
    Shortcut(SpacingKernel | Shares, columns.rank_deletions, _CPU),
    Shortcut(_BuiltInPair | PairFunctionKernel, columns.pair_deletions, _CPU),
)


def corrected_columns(estimator: Corrected, draws: Draws) -> OfColumns | None:
    # In float32, n times a difference of estimates would have few digits.
    if draws.dtype != np.float64:
        return None
    deleted = _DELETIONS.find(Target.CPU, estimator.base, draws)
    whole = deleted and COLUMNS.find(Target.CPU, estimator.base, draws)
    if whole is None:
        return None
    bounds = tuple(map(np.float64, estimator.facts.range))
    return Partial(columns.corrected_of, bounds, whole, deleted)


COLUMNS: Job[[Draws], OfColumns] = Job(
    Shortcut(SpacingKernel | Shares, columns.rank_columns, _CPU),
    Shortcut(SmoothKernel, columns.moment_columns, _CPU),
    Shortcut(_BuiltInPair | PairFunctionKernel, columns.pair_columns, _CPU),
    Shortcut(Entropy, columns.entropy_columns, _CPU),
    Shortcut(MeanDeviation, columns.deviation_columns, _CPU),
    Shortcut(GammaEstimator, columns.gamma_columns, _CPU),
    Shortcut(Corrected, corrected_columns, _CPU),
)
"""A study's estimates, by code that is compiled once for every n."""

STACKS: Job[[Draws, Stack], OfStack] = Job(
    Shortcut(SpacingKernel | Shares, stacks.rank_stacks, _ACCELERATOR),
    Shortcut(AdditiveEntropy, stacks.entropy_stacks, _ACCELERATOR),
)
"""The same on an accelerator."""

PADDED_SIZE: Job[[int, Mapping[int, int], int], int] = Job(
    Shortcut(object, routes.padded_sizes, _XLA)
)
"""The size of a study's grid that samples of n are padded to, so that one program
serves both. It is told the cost at each size, and how much it may add."""

STUDY_BY_VERBS: Job[[int], bool] = Job(
    Shortcut(_Linear, cpu_routes.procedures_in_numpy, _CPU)
)
"""Whether an interval or a test over so many values in all is left to its verb."""

CLUSTER_DELETIONS: Job[[int, int], Callable[[Sample], tuple[Array, Array]]] = Job(
    Shortcut(SpacingKernel | PairKernel, cluster_pairs, _XLA)
)
"""From n and the size of `EqualClusters`: a function of a batch, which gives each row's
estimate, and how the deletion of each cluster changes that."""


def every_shortcut() -> list[Shortcut]:
    jobs = [job for job in globals().values() if isinstance(job, Job)]
    return [shortcut for job in jobs for shortcut in job.shortcuts]


def names() -> set[str]:
    """Of all the shortcuts."""
    return {shortcut.name for shortcut in every_shortcut()}


# The jackknife estimator sums what its base does, so these look through it.


def quickest(functional: Functional, sample: Sample, purpose: Purpose) -> Functional:
    """This functional, or one that equals it on this sample and is quicker."""
    if isinstance(functional, Corrected):
        # Even its value takes its base's effects.
        own_purpose = "effects" if purpose == "value" else purpose
        base = quickest(functional.base, sample, own_purpose)
        return dataclasses.replace(functional, base=base)
    return _SUMS.find(sample.target, functional, sample, purpose) or functional


def with_quick_resamples(
    functional: Functional,
    sample: Sample,
    run: Callable[[Functional], T],
    is_rough: bool = False,
) -> T:
    """`run` of this functional, or of its equal on this sorted row's resamples.

    If `is_rough`, six digits are enough.
    """
    found = _RESAMPLED.find(sample.target, uncorrected(functional), sample, is_rough)
    if found is None:
        return run(functional)
    quick, is_accurate = found
    if isinstance(functional, Corrected):
        quick = dataclasses.replace(functional, base=quick)
    return if_any(~is_accurate, lambda: run(functional), lambda: run(quick))


def compiles_resamples(functional: Functional) -> bool:
    """Whether XLA should take the calls that share a host sample's resamples."""
    return bool(_COMPILED_RESAMPLES.find(Target.NUMPY, uncorrected(functional)))


def compiles_batch(
    functional: Functional, rows: int, length: int, by_row: bool
) -> bool:
    """Whether XLA should take a host batch that NumPy could."""
    return bool(
        _COMPILED_BATCH.find(
            Target.NUMPY, uncorrected(functional), rows, length, by_row
        )
    )


def for_size(functional: Functional, n: int, with_effects: bool = False) -> Functional:
    """This functional, or one that equals it and is quicker over many samples of n."""
    # The tables are made before the job has a target, and every target can read them.
    return _FOR_SIZE.find(Target.NUMPY, functional, n, with_effects) or functional


def deletes_quickly(functional: Functional, sample: Sample | None) -> bool:
    """Whether a shortcut will serve the jackknife of this sample, however many units.

    `sample` is None unless NumPy will run it. This decides whether the jackknife is
    exact, so it follows what the functional declares, and does not heed the switch.
    """
    way = functional.unit_deletions
    if sample is None:
        return way == "by sums"
    if way == "by factors":
        return has_thin_factors(functional, sample)
    return way != "literal"
