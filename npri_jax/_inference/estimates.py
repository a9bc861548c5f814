"""An estimate, its gradient, and each observation's effect on it."""

import dataclasses

import jax
import numpy as np

from npri_jax._numerics.backend import Array, namespace, on_host
from npri_jax._protocol.effects import Effects, zero_where_idle
from npri_jax._protocol.functional import Functional, Needs, Statistic
from npri_jax._run.work import Work
from npri_jax._samples.sample import Sample
from npri_jax._samples.sorting import (
    ascending,
    level_ties,
    permuted,
    sort,
    ties_differ,
    unpermuted,
)
from npri_jax._shortcuts import catalogue as shortcuts
from npri_jax._shortcuts.jobs import Purpose


def bind(functional: Functional, sample: Sample, purpose: Purpose) -> Statistic:
    """The quickest statistic on a sorted sample."""
    quickest = shortcuts.quickest(functional, sample, purpose)
    return quickest.bind(sample, resampling=purpose == "resamples")


def sorted_value(functional: Functional, sample: Sample) -> Array:
    """The estimate from a sorted sample."""
    return bind(functional, sample, "value").value(sample)


def _levelled(needs: Needs, sample: Sample) -> tuple[Sample, bool]:
    """The sample with its ties' gradients shared, and whether those ties need an order.

    At a kink, an observation's gradient must not depend on its place in the input.
    """
    if not needs.levelled_ties or on_host(sample.x):
        return sample, needs.ordered_ties
    return level_ties(sample), needs.ordered_ties or ties_differ(sample)


def _arranged(needs: Needs, sample: Sample) -> Sample:
    """For a result that is symmetric in the observations."""
    sample, orders_ties = _levelled(needs, sample)
    return sort(sample, orders_ties) if needs.sorting or orders_ties else sample


def in_order(functional: Functional, sample: Sample) -> tuple[Sample, Array]:
    """The sample sorted, and the permutation that did it."""
    sample, orders_ties = _levelled(functional.needs, sample)
    permutation = ascending(sample, orders_ties)
    return permuted(sample, permutation), permutation


def point_estimate(
    functional: Functional, sample: Sample, shared: None = None
) -> Array:
    functional = shortcuts.quickest(functional, sample, "value")
    sample = _arranged(functional.needs, sample)
    return functional.bind(sample).value(sample)


def estimate_gradient(
    functional: Functional, sample: Sample, shared: None = None
) -> Array:
    """Of each row's estimate, in that row's values. For JAX."""
    slopes = shortcuts.GRADIENT.find(functional, sample)
    if slopes is not None:
        return slopes

    def total_of_rows(x: Array) -> Array:
        return point_estimate(functional, dataclasses.replace(sample, x=x)).sum()

    return jax.grad(total_of_rows)(sample.x)


ESTIMATE = Work(
    point_estimate, gradient=estimate_gradient, with_effects=False, is_estimate=True
)


def _holds_the_total(sample: Sample, dtype: np.dtype) -> Array:
    """Among debts, the positions whose deletion would leave no positive mean."""
    amounts = sample.x if sample.weights is None else sample.x * sample.weights
    whole = sample.mean[..., None] * sample.total_mass
    holds_all = amounts >= whole * (1 - 16 * float(np.finfo(dtype).eps))
    has_debts = sample.x.min(-1, keepdims=True) < 0
    return holds_all & has_debts


def _effects(statistic: Statistic, sample: Sample, jackknife: bool) -> Effects:
    """The statistic's, under the rules that hold for every index."""
    estimate, values = statistic.effects(sample, jackknife)
    if jackknife and sample.signed:
        is_undefined = _holds_the_total(sample, values.dtype)
        values = namespace(values).where(is_undefined, np.nan, values)
    return Effects(estimate, zero_where_idle(values, sample))


def arranged_effects(
    functional: Functional, sample: Sample, jackknife: bool
) -> tuple[Sample, Effects]:
    """The sample in whichever order suits the functional, and effects in that order."""
    functional = shortcuts.quickest(functional, sample, "effects")
    sample = _arranged(functional.needs, sample)
    return sample, _effects(functional.bind(sample), sample, jackknife)


def sorted_effects(functional: Functional, sample: Sample, jackknife: bool) -> Effects:
    """Of a sorted sample."""
    return _effects(bind(functional, sample, "effects"), sample, jackknife)


def effects_in_place(
    functional: Functional, sample: Sample, jackknife: bool
) -> Effects:
    """At the positions of the input."""
    functional = shortcuts.quickest(functional, sample, "effects")
    sample, orders_ties = _levelled(functional.needs, sample)
    if not (functional.needs.sorting or orders_ties):
        return _effects(functional.bind(sample), sample, jackknife)
    permutation = ascending(sample, orders_ties)
    ordered = permuted(sample, permutation)
    estimate, values = _effects(functional.bind(ordered), ordered, jackknife)
    return Effects(estimate, unpermuted(values, permutation))
