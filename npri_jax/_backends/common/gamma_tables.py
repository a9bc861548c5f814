"""Gamma estimators for many samples of one size, from tables over the log gap."""

from __future__ import annotations

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from npri_jax._base.arrays.control import if_any
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    namespace,
    on_host,
    stop_gradient,
)
from npri_jax._base.arrays.parameters import to_host
from npri_jax._base.arrays.scopes import host_scope
from npri_jax._base.numerics.log_curves import read_curve, tabulate_curve
from npri_jax._core.protocol.functional import Functional
from npri_jax._indices.estimators.gamma import DELETED, FITTED, WHOLE, GammaEstimator


class TabulatedEstimator(GammaEstimator):
    size: Float[Array, ""]
    tables: tuple[Float[Array, "..."], ...]
    """Of the estimates WHOLE, DELETED and FITTED at that size, or of the first."""

    def past_start(
        self, n: Float[Array, "*#shape"], which: int, excess: Float[Array, "*#shape"]
    ) -> Float[Array, "*#shape"]:
        compute = functools.partial(super().past_start, n, which, excess)
        if which >= len(self.tables):
            return compute()
        xp = namespace(excess)
        serves = (n == self.size) | (not self.is_unbiased)
        # A table is NaN beyond its ends, and in the panels that failed their test.
        known = xp.where(serves, read_curve(self.tables[which], excess), np.nan)
        is_unknown = xp.isnan(stop_gradient(known))
        return if_any(
            is_unknown, lambda: xp.where(is_unknown, compute(), known), lambda: known
        )


def _table(estimator: GammaEstimator, n: int, which: int) -> Float[Array, "..."]:
    """In the library and type of the index's parameters."""
    floats = (
        leaf
        for leaf in jax.tree.leaves(estimator.base)
        if isinstance(leaf, jax.Array) and leaf.dtype.kind == "f"
    )
    reference = next(floats, np.ones(()))
    at_gaps = functools.partial(estimator.computed, cast_like(n, reference), which)
    return tabulate_curve(at_gaps, reference)


@functools.lru_cache(maxsize=512)
def _kept_table(
    structure: Any, leaves: tuple[Any, ...], n: int, which: int
) -> Float[Array, "..."]:
    values = [
        np.frombuffer(data, kind).reshape(shape)[()] for shape, kind, data in leaves
    ]
    with host_scope():
        return _table(jax.tree.unflatten(structure, values), n, which)


def table_for(estimator: GammaEstimator, n: int, which: int) -> Float[Array, "..."]:
    """A host estimator's tables are kept, under the bytes of its parameters."""
    if not on_host(estimator):
        return _table(estimator, n, which)
    leaves, structure = jax.tree.flatten(to_host(estimator))
    key = tuple((a.shape, a.dtype.str, a.tobytes()) for a in map(np.asarray, leaves))
    # The maximum-likelihood estimate has one table for every n.
    return _kept_table(structure, key, n if estimator.is_unbiased else 2, which)


def gamma_tables(
    estimator: GammaEstimator, n: int, with_effects: bool
) -> Functional | None:
    if estimator.needs.callers_trace:
        return None
    wanted = [WHOLE]
    if estimator.is_unbiased and with_effects:
        wanted += [DELETED, FITTED]
    return TabulatedEstimator(
        estimator.base,
        estimator.is_unbiased,
        np.asarray(float(n)),
        tuple(table_for(estimator, n, which) for which in wanted),
        facts=estimator.facts,
    )
