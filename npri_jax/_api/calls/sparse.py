"""A verb on each sample of a sparse array."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Integer, PyTree

from npri_jax._api.calls.call import Call
from npri_jax._api.calls.uneven import completed, over_samples, refuse_invalid, stacked
from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.library import Array
from npri_jax._base.errors import InputError, naming
from npri_jax._base.target import Target
from npri_jax._input.arguments import Arrays
from npri_jax._input.sparse import SparseRows

OfDense = Callable[[Call, Arrays], PyTree]


def _by_counts(call: Call, arrays: Arrays, rows: SparseRows) -> PyTree:
    """Each sample's zeros are one value with a count."""

    def of_numbers(numbers: Integer[Array, " samples"]) -> PyTree:
        values, counts, samples = rows.with_counts(numbers)
        order = np.arange(len(values))
        return over_samples(call, Arrays(values, counts), order, samples)

    functional = call.bare_functional(arrays)
    found = shortcuts.SPARSE_ROWS.find(
        Target.NUMPY,
        functional,
        rows.values,
        rows.stored,
        rows.length,
        call.given.is_unbiased,
    )
    if found is None:
        return of_numbers(np.arange(len(rows.stored.sizes)))
    return completed(found, of_numbers)


def _alone(call: Call, rows: SparseRows, number: int) -> PyTree:
    values, counts, _ = rows.with_counts(np.array([number]))
    return call.on(Arrays(values, counts))


def _require_vectors(arrays: Arrays, rows: SparseRows) -> None:
    if rows.axis is None and len(rows.shape) > 1:
        raise InputError(
            "With axis=None, a sparse x would have to be made dense for this index or "
            "for these other arguments. Pass its .toarray() if that fits in memory."
        )
    columns = {role: getattr(arrays, role) for role in ("counts", "weights", "domain")}
    for role, values in {**columns, **arrays.covariates}.items():
        if np.ndim(values) > 1:
            raise InputError(
                f"With a sparse x, {role} must be one vector, with a value for each of "
                f"the {rows.length:,} observations of a sample."
            )


def _row_by_row(
    call: Call, arrays: Arrays, rows: SparseRows, of_dense: OfDense
) -> PyTree:
    """One sample at a time is written out, so memory is that of a single one."""
    _require_vectors(arrays, rows)
    count = len(rows.stored.sizes)
    if not count:
        return of_dense(call, arrays._replace(x=np.zeros((0, rows.length))))

    def of_row(number: int) -> PyTree:
        # A lone sample needs no name.
        with naming(rows.name(number)) if rows.batch else contextlib.nullcontext():
            return of_dense(call, arrays._replace(x=rows.dense_row(number)))

    return stacked(map(of_row, range(count)), 0)


def over_sparse_rows(
    call: Call, arrays: Arrays, rows: SparseRows, of_dense: OfDense
) -> PyTree:
    """The verb's result, in the shape of the batch.

    Args:
        arrays: The other arguments, which describe one sample.
        of_dense: Makes the call on a sample that is written out.
    """
    call = call.along_last_axis
    functional, rules = call.read_index()
    # Zeros may be told apart by a weight or a label, or by an index that depends on
    # how ties are split. A count cannot then stand for them.
    others = arrays.clusters, arrays.strata, arrays.groups
    has_labels = any(labels is not None for labels in others)
    if has_labels or not arrays.has_only_values or functional.needs.ordered_ties:
        results = _row_by_row(call, arrays, rows, of_dense)
    elif call.is_lenient:
        results = _by_counts(call, arrays, rows)
    else:
        rows.check(rules)
        results = _by_counts(call, arrays, rows)
        if rows.batch:
            refuse_invalid(results, 0, lambda i: _alone(call, rows, i), rows.name)
        elif call.output.on_host and np.isnan(jax.tree.leaves(results)[0]).any():
            _alone(call, rows, 0)
    return jax.tree.map(lambda a: a.reshape(rows.batch + a.shape[1:]), results)
