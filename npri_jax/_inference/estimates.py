"""An estimate, its gradient, and each observation's effect on it."""

from __future__ import annotations

import dataclasses

import jax
import numpy as np
from jaxtyping import Float, Integer

from npri_jax._backends import catalogue as shortcuts
from npri_jax._backends.jobs import Purpose
from npri_jax._backends.runner.work import Gradient, Work, with_options
from npri_jax._base.arrays.library import Array, namespace, on_host
from npri_jax._core.protocol.effects import Effects, zero_where_idle
from npri_jax._core.protocol.functional import Functional, Needs, Statistic
from npri_jax._core.protocol.ranges import within_range
from npri_jax._core.protocol.reweighted import Reweighted
from npri_jax._core.samples.sample import Sample
from npri_jax._core.samples.sorting import (
    ascending,
    level_ties,
    needs_permutation,
    permuted,
    sort,
    ties_differ,
    unpermuted,
)


def bind(functional: Functional, sample: Sample, purpose: Purpose) -> Statistic:
    """The quickest statistic on a sorted sample."""
    quickest = shortcuts.quickest(functional, sample, purpose)
    if purpose != "resamples":
        return quickest.bind(sample)
    return Reweighted(quickest, quickest.bind(sample, resampling=True), sample)


def sorted_value(functional: Functional, sample: Sample) -> Float[Array, "*batch"]:
    """The estimate from a sorted sample."""
    return bind(functional, sample, "value").value(sample)


def _levelled(needs: Needs, sample: Sample) -> tuple[Sample, bool]:
    """The sample with its ties' gradients shared, and whether those ties need an order.

    At a kink, an observation's gradient must not depend on its place in the input.
    """
    if not needs.levelled_ties or on_host(sample.x):
        return sample, needs.ordered_ties
    return level_ties(sample), needs.ordered_ties or ties_differ(sample)


def _ordered(
    functional: Functional, sample: Sample, orders_ties: bool
) -> tuple[Sample, Integer[Array, "*batch length"]]:
    """The sample in the order that the functional needs, and the permutation to it."""
    by = functional.needs.order_by
    argsort = (
        None
        if orders_ties
        else shortcuts.ARGSORT.find(sample.target, functional, sample)
    )
    permutation = ascending(sample, orders_ties, by, argsort)
    return permuted(sample, permutation, by), permutation


def arranged(functional: Functional, sample: Sample) -> Sample:
    """For a result that is symmetric in the observations."""
    needs = functional.needs
    sample, orders_ties = _levelled(needs, sample)
    if not (needs.sorting or orders_ties):
        return sample
    if needs_permutation(sample, needs.order_by):
        return _ordered(functional, sample, orders_ties)[0]
    return sort(sample)


def in_order(
    functional: Functional, sample: Sample
) -> tuple[Sample, Integer[Array, "*batch length"]]:
    """The sample sorted, and the permutation that did it."""
    sample, orders_ties = _levelled(functional.needs, sample)
    return _ordered(functional, sample, orders_ties)


def point_estimate(
    functional: Functional, sample: Sample, shared: None = None
) -> Float[Array, "*batch"]:
    functional = shortcuts.quickest(functional, sample, "value")
    return functional.value_of(arranged(functional, sample))


def estimate_in_range(
    functional: Functional, sample: Sample, shared: None = None
) -> Float[Array, "*batch"]:
    return within_range(functional, sample, point_estimate(functional, sample))


def estimate_gradient(
    functional: Functional, sample: Sample, shared: None = None
) -> Float[Array, "*batch length"]:
    """Of each row's estimate, in that row's values. For JAX."""
    slopes = shortcuts.GRADIENT.find(sample.target, functional, sample)
    if slopes is not None:
        return slopes

    def total_of_rows(x: Float[Array, "*batch length"]) -> Float[Array, ""]:
        return point_estimate(functional, dataclasses.replace(sample, x=x)).sum()

    return jax.grad(total_of_rows)(sample.x)


def _quickest_estimate(
    functional: Functional, sample: Sample, shared: None, has_gradient: bool
) -> Float[Array, "*batch"]:
    found = shortcuts.ESTIMATE.find(sample.target, functional, sample, has_gradient)
    return point_estimate(functional, sample) if found is None else found


ESTIMATE = Work(
    with_options(_quickest_estimate, False),
    gradient=Gradient(
        estimate_gradient,
        beside=with_options(_quickest_estimate, True),
        differentiable=point_estimate,
    ),
    with_effects=False,
    is_estimate=True,
)


def unless_left_in_debt(
    deletions: Float[Array, "... length"], sample: Sample
) -> Float[Array, "... length"]:
    """The jackknife's effects, with NaN where a deletion leaves no positive mean."""
    if not sample.signed:
        return deletions
    amounts = sample.x if sample.weights is None else sample.x * sample.weights
    whole = sample.mean[..., None] * sample.total_mass
    holds_all = amounts >= whole * (1 - 16 * float(np.finfo(deletions.dtype).eps))
    has_debts = sample.x.min(-1, keepdims=True) < 0
    return namespace(deletions).where(holds_all & has_debts, np.nan, deletions)


def _effects(functional: Functional, sample: Sample, jackknife: bool) -> Effects:
    """The functional's own, under the rules that hold for every index."""
    estimate, values = functional.bind(sample).effects(sample, jackknife)
    estimate = within_range(functional, sample, estimate)
    if jackknife:
        values = unless_left_in_debt(values, sample)
    return Effects(estimate, zero_where_idle(values, sample))


def arranged_effects(
    functional: Functional, sample: Sample, jackknife: bool
) -> tuple[Sample, Effects]:
    """The sample in whichever order suits the functional, and effects in that order."""
    functional = shortcuts.quickest(functional, sample, "effects")
    sample = arranged(functional, sample)
    return sample, _effects(functional, sample, jackknife)


def sorted_effects(functional: Functional, sample: Sample, jackknife: bool) -> Effects:
    """Of a sorted sample."""
    return _effects(
        shortcuts.quickest(functional, sample, "effects"), sample, jackknife
    )


def effects_in_place(
    functional: Functional, sample: Sample, jackknife: bool
) -> Effects:
    """At the positions of the input."""
    functional = shortcuts.quickest(functional, sample, "effects")
    sample, orders_ties = _levelled(functional.needs, sample)
    if not (functional.needs.sorting or orders_ties):
        return _effects(functional, sample, jackknife)
    ordered, permutation = _ordered(functional, sample, orders_ties)
    estimate, values = _effects(functional, ordered, jackknife)
    return Effects(estimate, unpermuted(values, permutation))
