"""A verb on many samples of unequal sizes, whose sizes are known.

Groups on the host are such samples, and so are the rows of a sparse matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import jax
import numpy as np
from jaxtyping import Bool, Float, Integer, PyTree, Shaped

from npri_jax._api.calls.call import Call
from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.control import stack_trees
from npri_jax._base.arrays.library import Array, is_traced, namespace
from npri_jax._base.errors import InputError
from npri_jax._base.target import Target
from npri_jax._core.protocol.functional import Functional
from npri_jax._core.samples.ragged import Ragged
from npri_jax._input.arguments import Arrays
from npri_jax._input.checks import LENIENT_WAY


def _joined(parts: Iterable[PyTree], axis: int) -> PyTree:
    """The results of some batches, along this axis of theirs."""
    return stack_trees(parts, lambda each: namespace(*each).concatenate(each, axis))


def stacked(results: Iterable[PyTree], axis: int) -> PyTree:
    """The results of single samples, along a new axis."""
    return stack_trees(results, lambda each: namespace(*each).stack(each, axis))


def _taken(
    arrays: Arrays,
    positions: Integer[Array, "*shape"],
    is_filled: Bool[Array, "*shape"] | None = None,
) -> Arrays:
    """The observations at these positions, of which only the filled ones count."""
    x = arrays.x[..., positions]

    def taken(values: Shaped[Array, "..."] | None) -> Shaped[Array, "..."] | None:
        if values is None:
            return None
        own = values[..., positions]
        # Only a vector may have fewer axes than the data.
        return own if own.ndim == 1 else namespace(own).broadcast_to(own, x.shape)

    assert arrays.domain is None or isinstance(arrays.domain, np.ndarray)
    domain = taken(arrays.domain)
    if is_filled is not None:
        domain = is_filled if domain is None else domain & is_filled
    counts = taken(arrays.counts)
    weights = taken(arrays.weights)
    covariates = jax.tree.map(taken, arrays.covariates)
    return Arrays(x, counts, weights, covariates, domain)


def _is_changed_by_padding(call: Call, functional: Functional, arrays: Arrays) -> bool:
    """Whether a sample in a padded batch could get other resamples than it would alone.

    Counts are written out for one sample at a time. And automatic effects give way to
    the delta method's at a length, which padding would reach sooner.
    """
    use = call.verb.use
    resamples = bool(use.repeat_below or use.repeat_for)
    has_counts = arrays.counts is not None
    if has_counts and functional.needs.each_row:
        return True
    return resamples and (has_counts or not functional.facts.has_closed_effects)


def over_samples(
    call: Call, arrays: Arrays, order: Integer[Array, " n"], samples: Ragged
) -> PyTree:
    """The results, with an axis for the samples after those of the batch.

    Args:
        arrays: With the observations last, and no design.
        order: Their positions, sample after sample.
        samples: Where each lies in that order.
    """
    call = call.lenient.along_last_axis.without_design
    functional, _ = call.read_index()
    axis = arrays.x.ndim - 1
    count = len(samples.sizes)

    def of_bucket(numbers: Integer[Array, " samples"]) -> PyTree:
        bucket = samples.only(numbers)
        # An empty vector has no position to pad with.
        length = max(int(bucket.sizes.max(initial=0)), min(len(order), 1))
        positions, is_filled = bucket.padded(length)
        mask = None if is_filled.all() else is_filled
        return call.on(_taken(arrays, order[positions], mask))

    if not count:
        return of_bucket(np.arange(0))
    buckets = None
    if not _is_changed_by_padding(call, functional, arrays):
        buckets = shortcuts.BUCKETS.find(Target.NUMPY, functional, samples)
    if buckets is None:
        each = (_taken(arrays, order[samples.span(number)]) for number in range(count))
        return stacked(map(call.on, each), axis)
    by_size = _joined(map(of_bucket, buckets), axis)
    places = np.argsort(np.concatenate(buckets))
    return jax.tree.map(lambda a: a.take(places, axis), by_size)


def completed(
    estimates: Float[Array, " samples"], of_numbers: Callable[[Array], Array]
) -> Float[Array, " samples"]:
    """A shortcut's estimates, with those that it left in doubt done the usual way."""
    doubted = np.flatnonzero(np.isnan(np.asarray(estimates)))
    if not len(doubted):
        return estimates
    estimates = np.array(estimates)
    estimates[doubted] = of_numbers(doubted)
    return estimates


def refuse_invalid(
    results: PyTree,
    axis: int,
    explain: Callable[[int], object],
    name: Callable[[int], str],
) -> None:
    """Raise the error of the first sample whose result is NaN, if it has one.

    Args:
        axis: Of the results, along which the samples lie.
        explain: Makes the call for one sample, under the user's own rules.
        name: What messages call a sample.
    """
    first = jax.tree.leaves(results)[0]
    if is_traced(first):
        return
    other_axes = tuple(other for other in range(first.ndim) if other != axis)
    failed = np.flatnonzero(np.isnan(np.asarray(first)).any(other_axes))
    # With nan_policy="propagate", a NaN need not be an error.
    for number in map(int, failed):
        try:
            explain(number)
        except InputError as error:
            raise InputError(
                f"{error} There is no result for {len(failed):,} of the "
                f"{first.shape[axis]:,}, the first being {name(number)}. {LENIENT_WAY}"
            ) from None
