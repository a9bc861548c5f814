"""Estimators that assume a gamma population.

Each is a function of n and of the log gap, log(mean x) - mean(log x).
"""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.library import Array, Real, cast_like, is_double, namespace
from npri_jax._base.arrays.tree import STATIC
from npri_jax._base.numerics.best_unbiased import GammaForm, best_unbiased
from npri_jax._base.numerics.elementary import or_one
from npri_jax._base.numerics.log_curves import interpolated_by_row
from npri_jax._base.numerics.special import gamma_shape
from npri_jax._core.protocol.effects import Effects
from npri_jax._core.protocol.functional import Facts, Functional, Needs, Statistic
from npri_jax._core.protocol.optional import gamma_form_of
from npri_jax._core.samples.sample import Sample
from npri_jax._indices.entropies.family import Entropy
from npri_jax._indices.estimators.wrapper import Wrapper
from npri_jax._populations import GammaLaw

WHOLE, DELETED, FITTED = range(3)
"""The estimate for n observations, for n - 1, and in the limit, which is the
maximum-likelihood one. The first two are the numbers of observations that are gone."""

_FAILURE = (
    "Either the index is infinite at the fitted gamma shape, or gamma-umvue "
    "cannot be had to nine digits, as for a large exponent in a tiny sample."
)


def log_gap(reference: Float[Array, "..."]) -> Entropy:
    """It is the mean log deviation."""
    return Entropy(cast_like(0.0, reference), is_logarithmic=True, facts=Facts())


class GammaEstimator(Wrapper, Statistic):
    """The index at the maximum-likelihood shape, or its best unbiased estimator."""

    is_unbiased: bool = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, base: Functional, is_unbiased: bool) -> "GammaEstimator":
        facts = dataclasses.replace(
            base.facts,
            takes_zeros=False,
            least_n=2,
            is_u_statistic=False,
            effects="closed form",
            failure=_FAILURE,
        )
        return cls(base, is_unbiased, facts=facts)

    @property
    def needs(self) -> Needs:
        callers_trace = self.base.needs.callers_trace
        return Needs(sorting=False, levelled_ties=False, callers_trace=callers_trace)

    def bind(self, sample: Sample, resampling: bool = False) -> "GammaEstimator":
        return self

    def _form(self, which: int) -> GammaForm | None:
        """None where the estimate is the index at the fitted shape."""
        if not self.is_unbiased or which == FITTED:
            return None
        form = gamma_form_of(self.base)
        assert not isinstance(form, str)
        return form

    def start(self, n: Float[Array, "*#shape"], which: int) -> Real:
        """The gap up to which the estimate is that of equality."""
        form = self._form(which)
        return 0 if form is None or form.delay is None else form.delay / (n - which)

    def computed(
        self, n: Float[Array, "*#shape"], which: int, excess: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """The estimate at each gap that is this far past the start."""
        form = self._form(which)
        if form is None:
            return self.base.under(GammaLaw(gamma_shape(excess))).value()
        return best_unbiased(form, excess + self.start(n, which), n - which)

    def past_start(
        self, n: Float[Array, "*#shape"], which: int, excess: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        """The same, where the gaps of one row lie close together."""
        return interpolated_by_row(functools.partial(self.computed, n, which), excess)

    def _at(
        self, gap: Float[Array, "*#shape"], n: Float[Array, "*#shape"], which: int
    ) -> Float[Array, "*#shape"]:
        """`gap` and `n` have a trailing axis."""
        xp = namespace(gap)
        # The maximum-likelihood estimate is one function of the gap at every n.
        which = which if self.is_unbiased else WHOLE
        excess = gap - self.start(n, which)
        values = self.past_start(n, which, or_one(excess))
        values = xp.where(xp.isfinite(excess), values, np.nan)
        return xp.where(excess <= 0, self.at_equality(gap), values)

    def value(self, sample: Sample) -> Float[Array, "*batch"]:
        gap = log_gap(sample.x).value(sample)[..., None]
        return self._at(gap, sample.n, WHOLE if sample.unbiased else FITTED)[..., 0]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        n = sample.n
        gap, on_gap = log_gap(sample.x).effects(sample, jackknife)
        gap = gap[..., None]
        if jackknife:
            estimate = self._at(gap, n, WHOLE)
            deleted = self._at(gap - on_gap * (n / (n - 1)), n, DELETED)
            return Effects(estimate[..., 0], (estimate - deleted) * (1 - 1 / n))
        # The slope in log(gap), by a five-point difference, which NumPy can take too.
        step = 0.003 if is_double(gap) else 0.1
        values = self._at(
            gap * cast_like(np.exp(step * np.arange(-2, 3)), gap), n, WHOLE
        )
        changes = (values - values[..., 2:3]) * cast_like([1, -8, 0, 8, -1], gap)
        slope = changes.sum(-1, keepdims=True) / (12 * step)
        return Effects(values[..., 2], on_gap * (slope / or_one(gap)))
