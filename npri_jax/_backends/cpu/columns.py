"""A study's estimates by code that is compiled once for every n.

Each shortcut runs on the host. It gives a pytree that estimates the samples in some
`Columns`, and whose arrays carry all that depends on n. Absolute accuracy is enough.
"""

from __future__ import annotations

import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Float, Integer

from npri_jax._backends.common.expansion import Expansion
from npri_jax._backends.common.gamma_tables import TabulatedEstimator, table_for
from npri_jax._backends.common.pair_forms import pair_form
from npri_jax._backends.common.rank_weights import rank_weights
from npri_jax._backends.cpu import thresholds
from npri_jax._backends.cpu.column_sums import (
    SERIES_LENGTHS,
    by_moments,
    by_pairs,
    deleting_by_pairs,
    deleting_by_ranks,
    in_products,
    linear_in_ranks,
)
from npri_jax._backends.cpu.thresholds import RANK_BLOCK
from npri_jax._backends.jobs import Draws, OfColumns
from npri_jax._base.arrays.library import Array, cast_like, namespace
from npri_jax._base.arrays.parameters import to_host
from npri_jax._base.numerics.elementary import log
from npri_jax._base.numerics.log_curves import read_curve
from npri_jax._core.protocol.functional import Range
from npri_jax._core.protocol.ranges import cut_to
from npri_jax._core.samples.columns import Columns
from npri_jax._core.sums.pairs import on_diagonal
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.estimators.gamma import WHOLE, GammaEstimator, log_gap
from npri_jax._indices.ginis.family import SpacingKernel
from npri_jax._indices.lorenz.bands import Shares
from npri_jax._indices.lorenz.hoover import MeanDeviation
from npri_jax._indices.pairs.family import PairKernel, SmoothKernel

_LEAST_FACTOR = 1e-60
"""A block of five values above this has a product that float64 can hold."""


def rank_columns(functional: SpacingKernel | Shares, draws: Draws) -> OfColumns:
    weights = rank_weights(functional, draws.n, draws.unbiased)
    return linear_in_ranks(*weights, draws.dtype)


def _takes_moments(kernel: PairKernel, n: int) -> bool:
    return thresholds.study_pair_method(n, pair_form(kernel).is_cheap) == "moments"


def moment_columns(kernel: SmoothKernel, draws: Draws) -> OfColumns | None:
    """By the shortest series that passes its error test, if one does."""
    if not (draws.unbiased and draws.least > 0 and _takes_moments(kernel, draws.n)):
        return None
    for count in SERIES_LENGTHS:
        series = Expansion.of(kernel, np.array(draws.least), np.array(1.0), count)
        if series.error <= 1e-13 * np.abs(series.coefficients).max():
            diagonal = on_diagonal(kernel, np.ones(()))
            return Partial(by_moments, in_products(series), diagonal)
    return None


def pair_columns(kernel: PairKernel, draws: Draws) -> OfColumns | None:
    if not draws.unbiased or draws.n > thresholds.XLA_DIRECT:
        return None
    return Partial(by_pairs, pair_form(to_host(kernel, draws.dtype)))


def _entropy_of(index: Entropy, columns: Columns) -> Float[Array, " lanes"]:
    mean = columns.mean()
    # The first block holds the least values, which set the shift.
    shift = index.shift_for(lambda: (columns.block(0) / mean).T).reshape(-1)
    phi_total = columns.total(lambda i: index.terms(columns.block(i) / mean, shift))
    return index.index_at(phi_total / cast_like(columns.n, mean), shift)


def entropy_columns(index: Entropy, draws: Draws) -> OfColumns:
    return Partial(_entropy_of, to_host(index, draws.dtype))


def _deviation_of(columns: Columns) -> Float[Array, " lanes"]:
    """Hoover's index."""
    mean = columns.mean()
    distances = columns.total(lambda i: jnp.abs(columns.block(i) - mean))
    return distances / (2 * cast_like(columns.n, mean) * mean)


def deviation_columns(index: MeanDeviation, draws: Draws) -> OfColumns:
    return Partial(_deviation_of)


def _gap_by_terms(columns: Columns) -> Float[Array, " lanes"]:
    """log(mean x) - mean(log x)."""
    return _entropy_of(log_gap(columns.buffer), columns)


def _gap_by_products(columns: Columns) -> Float[Array, " lanes"]:
    """The same, with one logarithm for the product of each block."""
    mean = columns.mean()

    def add_block(
        i: Integer[Array, ""], logs: Float[Array, " lanes"]
    ) -> Float[Array, " lanes"]:
        # The ones that fill the last block leave its product alone.
        rows = (columns.rows(i * RANK_BLOCK + k, 1)[0] for k in range(RANK_BLOCK))
        return logs + log(functools.reduce(operator.mul, rows))

    logs = columns.fold(add_block, namespace(mean).zeros_like(mean))
    return log(mean) - logs / cast_like(columns.n, mean)


def _gamma_estimate_of(
    gap: OfColumns,
    table: Float[Array, "..."],
    start: Float[Array, ""],
    at_equality: Float[Array, ""],
    columns: Columns,
) -> Float[Array, " lanes"]:
    excess = gap(columns) - start
    is_rounding = excess < 1e-14
    return namespace(excess).where(is_rounding, at_equality, read_curve(table, excess))


def gamma_columns(estimator: GammaEstimator, draws: Draws) -> OfColumns | None:
    if isinstance(estimator, TabulatedEstimator):
        table = estimator.tables[WHOLE]
    else:
        table = table_for(estimator, draws.n, WHOLE)
    if np.isnan(np.asarray(table)).any():
        return None
    start = estimator.start(np.asarray(float(draws.n)), WHOLE)
    constants = table, start, estimator.at_equality(table)
    can_multiply = draws.least > _LEAST_FACTOR and draws.dtype == np.float64
    gap = Partial(_gap_by_products if can_multiply else _gap_by_terms)
    return Partial(
        _gamma_estimate_of, gap, *(np.asarray(a, draws.dtype) for a in constants)
    )


def rank_deletions(functional: SpacingKernel | Shares, draws: Draws) -> OfColumns:
    """The mean of the estimates that lack one value."""
    weights = rank_weights(functional, draws.n - 1, unbiased=True)
    return deleting_by_ranks(*weights, functional.at_equality(np.ones(())), draws.dtype)


def pair_deletions(kernel: PairKernel, draws: Draws) -> OfColumns | None:
    """The same."""
    if _takes_moments(kernel, draws.n):
        return None
    at_equality = kernel.at_equality(np.ones(())).astype(draws.dtype)
    form = pair_form(to_host(kernel, draws.dtype))
    return Partial(deleting_by_pairs, form, at_equality)


def corrected_of(
    bounds: Range, whole: OfColumns, deleted: OfColumns, columns: Columns
) -> Float[Array, " lanes"]:
    """Quenouille's estimate, from the estimate and the mean of those deletions."""
    estimate = whole(columns)
    correction = cast_like(columns.n - 1, estimate) * (estimate - deleted(columns))
    return cut_to(bounds, estimate + correction)
