"""Estimators that assume a gamma population. Each is a function of n and the log gap,
log(mean x) - mean(log x)."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax.tree_util import Partial

from npri_jax._estimators.wrapper import Wrapper
from npri_jax._families.means import Entropy
from npri_jax._families.protocol import Effects
from npri_jax._numerics.backend import (
    STATIC,
    Array,
    frozen,
    host_scope,
    if_any,
    is_double,
    like,
    namespace,
    on_host,
)
from npri_jax._numerics.best_unbiased import GammaForm, best_unbiased
from npri_jax._numerics.curves import at_many, from_table, tabulated
from npri_jax._numerics.elementary import log, or_one
from npri_jax._numerics.parameters import to_host
from npri_jax._numerics.special import gamma_shape
from npri_jax._populations import GammaLaw
from npri_jax._samples.columns import Columns
from npri_jax._samples.sample import Sample
from npri_jax._schedule import RANK_BLOCK, Structure

_WHOLE, _DELETED, _FITTED = range(3)
"""The estimate for n observations, for n - 1, and in the limit, which is the
maximum-likelihood one."""


def _log_gap(reference: Array) -> Entropy:
    """It is the mean log deviation."""
    return Entropy(like(0.0, reference))


class GammaEstimator(Wrapper):
    """The index at the maximum-likelihood shape or, if `is_unbiased`, its
    minimum-variance unbiased estimator."""

    is_unbiased: bool = dataclasses.field(default=False, metadata=STATIC)
    size: Array | None = None
    tables: tuple[Array | None, ...] = (None, None, None)
    """Of the three estimates in samples of that size."""
    has_kinks = False
    least_n = 2
    structure: ClassVar[Structure] = "means"
    failure = (
        "Either the index is infinite at the fitted gamma shape, or gamma-umvue "
        "cannot be had to nine digits, as for a large exponent in a tiny sample."
    )

    def bind(self, sample: Sample, resampling: bool = False) -> "GammaEstimator":
        return self

    def needs_sorting(self, sample: Sample) -> bool:
        return False

    def _form(self, which: int) -> GammaForm | None:
        form = self.base.gamma_form() if self.is_unbiased and which != _FITTED else None
        assert not isinstance(form, str)
        return form

    def _start(self, n: Array, which: int) -> Any:
        """The gap up to which the estimate is that of equality."""
        form = self._form(which)
        return 0 if form is None or form.delay is None else form.delay / (n - which)

    def _computed(self, n: Array, which: int, excess: Array) -> Array:
        """At a gap that is this far past the start."""
        form = self._form(which)
        if form is None:
            return self.base.population_value(GammaLaw(gamma_shape(excess)))
        return best_unbiased(form, excess + self._start(n, which), n - which)

    def _at(self, gap: Array, n: Array, which: int) -> Array:
        """`gap` and `n` have a trailing axis."""
        xp, which = namespace(gap), which if self.is_unbiased else _WHOLE
        excess, table = gap - self._start(n, which), self.tables[which]

        def computed() -> Array:
            return at_many(functools.partial(self._computed, n, which), or_one(excess))

        if table is None:
            values = computed()
        else:
            known = xp.where(
                (n == self.size) | (not self.is_unbiased),
                from_table(table, or_one(excess)),
                np.nan,
            )
            values = if_any(
                xp.isnan(frozen(known)),
                lambda: xp.where(xp.isnan(known), computed(), known),
                lambda: known,
            )
        return xp.where(excess <= 0, self.at_equality(gap), values + 0 * excess)

    def value(self, sample: Sample) -> Array:
        gap = _log_gap(sample.x).value(sample)[..., None]
        return self._at(gap, sample.n, _WHOLE if sample.unbiased else _FITTED)[..., 0]

    def effects(self, sample: Sample, jackknife: bool) -> Effects:
        (gap, on_gap), n = _log_gap(sample.x).effects(sample, jackknife), sample.n
        gap = gap[..., None]
        if jackknife:
            estimate = self._at(gap, n, _WHOLE)
            deleted = self._at(gap - on_gap * (n / (n - 1)), n, _DELETED)
            return Effects(estimate[..., 0], (estimate - deleted) * (1 - 1 / n))
        step = 0.003 if is_double(gap) else 0.1
        values = self._at(gap * like(np.exp(step * np.arange(-2, 3)), gap), n, _WHOLE)
        slope = ((values - values[..., 2:3]) * like([1, -8, 0, 8, -1], gap)).sum(
            -1, keepdims=True
        ) / (12 * step)
        return Effects(values[..., 2], on_gap * (slope / or_one(gap)))

    def _table(self, n: int, which: int) -> Array:
        leaves = jax.tree.leaves(self.base)
        reference = next(
            (
                leaf
                for leaf in leaves
                if isinstance(leaf, jax.Array) and leaf.dtype.kind == "f"
            ),
            np.ones(()),
        )
        return tabulated(
            functools.partial(self._computed, like(n, reference), which), reference
        )

    def for_size(self, n: int, with_errors: bool = False) -> "GammaEstimator":
        if self.hides_tracers:
            return self
        wanted = range(3 if self.is_unbiased and with_errors else 1)
        if on_host(self):
            leaves, structure = jax.tree.flatten(to_host(self))
            key = (
                structure,
                tuple(
                    (np.shape(a), np.asarray(a).dtype.str, np.asarray(a).tobytes())
                    for a in leaves
                ),
            )
            tables = [
                _host_table(*key, n if self.is_unbiased else 2, which)
                for which in wanted
            ]
        else:
            tables = [self._table(n, which) for which in wanted]
        return dataclasses.replace(
            self, size=np.asarray(float(n)), tables=(*tables, None, None)[:3]
        )

    def for_columns(self, n: int, least: float, dtype: np.dtype) -> Partial | None:
        table = self.for_size(n).tables[_WHOLE]
        if table is None or np.isnan(table).any():
            return None
        arrays = (
            table,
            self._start(np.asarray(float(n)), _WHOLE),
            self.at_equality(table),
        )
        gap = (
            _gap_by_products if least > 1e-60 and dtype == np.float64 else _gap_by_terms
        )
        return Partial(
            _of_columns, Partial(gap), *(np.asarray(a, dtype) for a in arrays)
        )


@functools.lru_cache(maxsize=512)
def _host_table(structure: Any, leaves: tuple[Any, ...], n: int, which: int) -> Array:
    estimator = jax.tree.unflatten(
        structure,
        [np.frombuffer(data, kind).reshape(shape)[()] for shape, kind, data in leaves],
    )
    with host_scope():
        return estimator._table(n, which)  # noqa: SLF001


def _gap_by_terms(columns: Columns) -> Array:
    return _log_gap(columns.buffer).of_columns(columns)


def _gap_by_products(columns: Columns) -> Array:
    """With one logarithm for each block, whose product cannot underflow."""
    mean = columns.mean()

    def add(i: Array, logs: Array) -> Array:
        return logs + log(
            functools.reduce(
                operator.mul,
                (columns.rows(i * RANK_BLOCK + k, 1)[0] for k in range(RANK_BLOCK)),
            )
        )

    return log(mean) - columns.fold(add, 0 * mean) / like(columns.n, mean)


def _of_columns(
    gap: Callable[[Columns], Array],
    table: Array,
    start: Array,
    at_equality: Array,
    columns: Columns,
) -> Array:
    excess = gap(columns) - start
    return namespace(excess).where(
        excess < 1e-14, at_equality, from_table(table, excess)
    )
