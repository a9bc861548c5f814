"""Cluster and stratum labels, as numbers."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from npri_jax._errors import InputError
from npri_jax._input.checks import refuse_values
from npri_jax._input.convert import missing_labels
from npri_jax._numerics.backend import Array, is_traced, namespace


class Design(NamedTuple):
    """A stratified sample of units: clusters or, without them, single observations."""

    units: Array
    """Each position's unit. The units of one stratum are numbered consecutively."""
    strata: Array
    """Each unit's stratum. Some units may have no observations."""


def label_array(name: str, array: Array | None, n: int) -> Array | None:
    if array is None:
        return None
    if array.shape != (n,):
        raise InputError(
            f"{name} must be a vector of one label for each of the {n:,} observations, not of shape {array.shape}."
        )
    if is_traced(array):
        return array
    array = np.asanyarray(array)
    refuse_values(name, missing_labels(array), -1, "missing", "Give every observation a label.")
    return np.asarray(array)


def _codes(labels: Array) -> Array:
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1]
    if labels.dtype != object:
        return np.unique(labels, return_inverse=True)[1]
    rank = {label: i for i, label in enumerate(sorted(set(labels), key=lambda label: (isinstance(label, str), label)))}
    return np.fromiter(map(rank.__getitem__, labels), np.int64, len(labels))


def read_design(clusters: Array | None, strata: Array | None, n: int) -> Design | None:
    """Clusters are nested in strata: one label in two strata names two clusters."""
    if clusters is None and strata is None:
        return None
    xp = jnp if is_traced(clusters, strata) else np
    cluster = xp.arange(n) if clusters is None else xp.asarray(_codes(clusters))
    stratum = xp.zeros(n, np.int32) if strata is None else xp.asarray(_codes(strata))
    ranked = xp.lexsort([cluster, stratum])
    starts = (xp.diff(cluster[ranked], prepend=-1) != 0) | (xp.diff(stratum[ranked], prepend=-1) != 0)
    units = (xp.cumsum(starts) - 1)[xp.argsort(ranked)].astype(np.int32)
    if namespace(units) is np:
        return Design(units, stratum[ranked][starts].astype(np.int32))
    return Design(units, jnp.full(n, stratum.max(), np.int32).at[units].set(stratum.astype(np.int32)))


def check_design(design: Design, present: Array | None, strata: Array | None) -> None:
    """A stratum's variance needs two units."""
    for row in [slice(None)] if present is None else present.reshape(-1, len(design.units)):
        units = design.units[row]
        lonely = np.bincount(design.strata[np.unique(units)]) == 1
        if lonely.any() and strata is None:
            raise InputError("All observations are in one cluster; a standard error needs at least two.")
        if lonely.any() and strata is not None:
            label = strata[row][np.argmax(lonely[design.strata[units]])]
            raise InputError(
                f"strata has {lonely.sum():,} with a single sampling unit, the first labelled {str(label)!r}. "
                "A stratum's variance needs two clusters or observations: merge such strata with others."
            )
