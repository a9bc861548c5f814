"""A verb on each group of its data."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Integer, PyTree

from npri_jax._api.calls.call import Call
from npri_jax._api.calls.uneven import completed, over_samples, refuse_invalid, stacked
from npri_jax._backends import catalogue as shortcuts
from npri_jax._base.arrays.library import Array, is_traced
from npri_jax._base.rounding import power_of_two
from npri_jax._base.target import Target
from npri_jax._core.samples.covariates import GROUPS
from npri_jax._core.samples.ragged import Ragged, by_group
from npri_jax._input.arguments import Arrays
from npri_jax._input.convert import Output
from npri_jax._input.domains import DomainRows, Members
from npri_jax._input.groups import Groups, check_groups
from npri_jax._input.request import shaped_rows
from npri_jax._input.surveys import Design, parsed_of

_FEW_GROUPS = 1000
"""So many take little time or memory, even if most are empty."""


def _shaped(call: Call, arrays: Arrays) -> tuple[DomainRows, int]:
    """All the rows, with their domain as a mask, and the axis that they came along."""
    _, rules = call.read_index()
    use = call.verb.use._replace(narrows=False)
    parsed = parsed_of(arrays.design)
    return shaped_rows(call.verb.name, arrays, parsed, call.given, rules, use)


def _with_one_design(arrays: Arrays) -> Arrays:
    """Clusters and strata as a `Design`, which numbers them once for all the groups."""
    has_labels = arrays.clusters is not None or arrays.strata is not None
    has_one_survey = arrays.weights is None or arrays.weights.ndim == 1
    if not (has_labels and has_one_survey):
        return arrays
    # The design need only know which rows have weight. Given the weights themselves,
    # it would refuse a bad one, which is a fault of that row's group alone.
    has_weight = None if arrays.weights is None else arrays.weights != 0
    design = Design(has_weight, arrays.clusters, arrays.strata)
    return arrays._replace(clusters=None, strata=None, design=design)


class _HostGroups:
    """Groups whose labels and values can both be seen."""

    def __init__(
        self, call: Call, arrays: Arrays, groups: Groups, rows: DomainRows, axis: int
    ) -> None:
        """`rows` and `axis` are what `_shaped` gives for these arrays."""
        self.call = call if groups.are_domains else call.without_design
        self.arrays = _with_one_design(arrays) if groups.are_domains else arrays
        self.groups = groups
        self.rows = rows
        self.axis = axis
        self.batch_axes = self.rows.whole.x.ndim - 1

    @functools.cached_property
    def _partition(self) -> tuple[Integer[Array, " n"], Ragged]:
        return by_group(self.groups.codes, self.groups.count)

    def _as_domain(self, number: int) -> Members | Bool[Array, "..."]:
        """A group's rows, as far as they are in the user's own domain."""
        mask = self.rows.mask
        if mask is not None and mask.ndim > 1:
            in_group = np.asarray(mask) & (self.groups.codes == number)
            return np.moveaxis(in_group, -1, self.axis)
        order, samples = self._partition
        positions = np.asarray(order[samples.span(number)])
        if mask is not None:
            positions = positions[np.asarray(mask)[positions]]
        return Members(positions, self.rows.whole.length, self.groups.name(number))

    def alone(self, call: Call, number: int) -> PyTree:
        """One group's result. Messages name its rows' places among all the rows."""
        return call.on(self.arrays._replace(domain=self._as_domain(number)))

    def _as_samples(self, numbers: Integer[Array, " groups"]) -> PyTree:
        whole = self.rows.whole
        mask = None if self.rows.mask is None else np.asarray(self.rows.mask)
        flat = Arrays(whole.x, whole.counts, whole.weights, whole.covariates, mask)
        # Only their own rows are put in order, as a shortcut may have left just a few.
        renumbered = np.full(self.groups.count + 1, -1, np.int32)
        renumbered[numbers] = np.arange(len(numbers))
        codes = renumbered[self.groups.codes]
        members = np.flatnonzero(codes >= 0)
        order, samples = by_group(codes[members], len(numbers))
        return over_samples(self.call, flat, members[order], samples)

    def results(self) -> PyTree:
        """With NaN for an invalid group."""
        call = self.call
        codes = self.groups.codes
        count = self.groups.count
        if self.groups.are_domains and count:
            alone = functools.partial(self.alone, call.lenient)
            return stacked(map(alone, range(count)), self.batch_axes)
        functional = call.bare_functional(self.arrays)
        x = self.rows.whole.x
        unbiased = call.given.is_unbiased
        found = shortcuts.HOST_GROUPS.find(
            Target.NUMPY, functional, x, codes, count, unbiased
        )
        if found is None:
            return self._as_samples(np.arange(count))
        return completed(found, self._as_samples)

    def refuse_invalid(self, results: PyTree) -> None:
        explain = functools.partial(self.alone, self.call)
        refuse_invalid(results, self.batch_axes, explain, self.groups.name)


def _longest(groups: Groups) -> int:
    """A bound on the groups' sizes, which seldom changes when the labels do."""
    length = len(groups.codes)
    if groups.are_domains or is_traced(groups.codes):
        return length
    sizes = np.bincount(groups.codes)[: groups.count]
    return min(length, power_of_two(int(sizes.max(initial=1))))


def _traced(call: Call, arrays: Arrays, groups: Groups) -> PyTree:
    """The runner takes the groups apart, within one compiled program."""
    if not groups.are_domains:
        call = call.without_design
    elif arrays.domain is None:
        # A domain of all the rows makes them units, as a group's own would.
        arrays = arrays._replace(domain=np.ones(len(groups.codes), bool))
    # As a covariate, the codes move with rows that are taken out or repeated.
    with_codes = {**arrays.covariates, GROUPS: groups.codes}
    request = call.request(arrays._replace(covariates=with_codes))
    covariates = dict(request.raw.covariates)
    groups = dataclasses.replace(groups, codes=covariates.pop(GROUPS))
    raw = dataclasses.replace(request.raw, covariates=covariates)
    # A verb's limits on work are for one sample, and so for the largest group.
    longest = max(_longest(groups), request.rules.minimum)
    largest = jax.tree.map(lambda a: a[..., :longest], raw)
    return call.verb.run(request._replace(raw=raw, sample=largest, groups=groups))


def _explain_on_host(
    call: Call, arrays: Arrays, groups: Groups, results: PyTree
) -> None:
    """Raise an invalid group's error, for concrete input on other devices."""
    first = jax.tree.leaves(results)[0]
    can_be_seen = not is_traced(first) and first.is_fully_addressable
    if can_be_seen and np.isnan(first).any():
        numbers: dict[str, Any] = {
            role: np.asarray(values, np.float64)
            for role in ("x", "counts", "weights")
            if (values := getattr(arrays, role)) is not None
        }
        numbers["covariates"] = jax.tree.map(np.asarray, arrays.covariates)
        call = dataclasses.replace(call, output=Output())
        arrays = arrays._replace(**numbers)
        rows, axis = _shaped(call, arrays)
        _HostGroups(call, arrays, groups, rows, axis).refuse_invalid(results)


def over_groups(call: Call, arrays: Arrays) -> PyTree:
    """The verb's result, with an axis for the groups after those of the batch."""
    assert arrays.groups is not None
    of_a_survey = arrays.design, arrays.clusters, arrays.strata, arrays.domain
    has_survey = any(part is not None for part in of_a_survey)
    groups = dataclasses.replace(
        arrays.groups, are_domains=has_survey and call.verb.use.with_design
    )
    arrays = arrays._replace(groups=None)

    rows, axis = _shaped(call, arrays)
    check_groups(groups, rows)

    are_mostly_empty = groups.count > max(2 * rows.whole.length, _FEW_GROUPS)
    if are_mostly_empty and not is_traced(groups.codes):
        return _spread_out(call, arrays, groups, rows, axis)
    return _of_each(call, arrays, groups, rows, axis)


def _spread_out(
    call: Call, arrays: Arrays, groups: Groups, rows: DomainRows, axis: int
) -> PyTree:
    """Where most groups are empty, the first of those is computed for them all."""
    has_rows = np.zeros(groups.count + 1, bool)
    has_rows[groups.codes] = True
    first_empty = has_rows.argmin()
    # The last code is that of the rows in no group, and must stay the last.
    has_rows[first_empty] = has_rows[-1] = True
    numbers = np.flatnonzero(has_rows)
    places = np.full(groups.count + 1, np.searchsorted(numbers, first_empty), np.int32)
    places[numbers] = np.arange(len(numbers))
    codes = places[groups.codes]
    few = Groups(codes, len(numbers) - 1, numbers[:-1], groups.are_domains)
    results = _of_each(call, arrays, few, rows, axis)
    return jax.tree.map(lambda a: a.take(places[:-1], rows.whole.x.ndim - 1), results)


def _of_each(
    call: Call, arrays: Arrays, groups: Groups, rows: DomainRows, axis: int
) -> PyTree:
    if not call.output.on_host:
        results = _traced(call, arrays, groups)
        if not call.is_lenient:
            _explain_on_host(call, arrays, groups, results)
        return results
    on_host = _HostGroups(call, arrays, groups, rows, axis)
    results = on_host.results()
    if not call.is_lenient:
        on_host.refuse_invalid(results)
    return results
