"""From cluster and stratum labels to a design's units."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from npri_jax._errors import InputError
from npri_jax._input.checks import refuse_values
from npri_jax._input.codes import label_codes
from npri_jax._input.convert import missing_labels, real_array
from npri_jax._input.rules import Rules
from npri_jax._numerics.backend import Array, cast_like, is_traced, namespace, on_host
from npri_jax._numerics.foreign import plain_array
from npri_jax._numerics.parameters import Data
from npri_jax._numerics.scopes import numpy_rules
from npri_jax._samples.designs import Lonely, Strata, Survey, Units
from npri_jax._samples.sample import Sample


class Labels(NamedTuple):
    """What a design says of each position."""

    clusters: Array | None = None
    strata: Array | None = None
    fpc: Array | None = None

    @classmethod
    def read(
        cls, n: int, clusters: Data | None, strata: Data | None, fpc: Data | None = None
    ) -> "Labels":
        sizes = None if fpc is None else real_array("fpc", fpc)
        sizes = (
            sizes if sizes is None or sizes.ndim else namespace(sizes).full(n, sizes)
        )
        given = zip(cls._fields, (clusters, strata, sizes), strict=True)
        return cls(
            *(
                None if values is None else label_vector(name, values, n)
                for name, values in given
            )
        )

    @classmethod
    def of(cls, design: Units, has_clusters: bool) -> "Labels":
        strata = namespace(design.units, design.strata).asarray(design.strata)[
            design.units
        ]
        fpc = (
            None
            if design.fpc is None
            else namespace(design.fpc, strata).asarray(design.fpc)[strata]
        )
        return cls(design.units if has_clusters else None, strata, fpc)


def label_vector(name: str, values: Data, n: int) -> Array:
    """One label for each of n observations."""
    array = plain_array(values)
    if array.shape != (n,):
        raise InputError(
            f"{name} must be a vector of one label for each of the {n:,} "
            f"observations, not of shape {array.shape}."
        )
    if is_traced(array):
        return array
    missing = missing_labels(np.asanyarray(array))
    refuse_values(name, missing, "missing", "Give every observation a label.")
    return np.asarray(array)


def _nested(labels: Labels, n: int) -> tuple[Array, Array]:
    """Each position's unit and stratum. A label in two strata names two clusters."""
    xp = jnp if is_traced(labels[:2]) else np
    cluster = (
        xp.arange(n, dtype=np.int32)
        if labels.clusters is None
        else xp.asarray(label_codes(labels.clusters))
    )
    if labels.strata is None:
        return cluster, xp.zeros(n, np.int32)
    stratum = xp.asarray(label_codes(labels.strata))
    if xp is np:
        return label_codes(
            stratum * np.int64(cluster.max(initial=0) + 1) + cluster
        ), stratum
    ranked = jnp.lexsort([cluster, stratum])
    starts = (jnp.diff(cluster[ranked], prepend=-1) != 0) | (
        jnp.diff(stratum[ranked], prepend=-1) != 0
    )
    return (jnp.cumsum(starts) - 1)[jnp.argsort(ranked)].astype(np.int32), stratum


def _by_code(values: Array, codes: Array, count: int, fill: Array | float) -> Array:
    if is_traced(values, codes):
        values = jnp.asarray(values)
        return jnp.full(count, fill, values.dtype).at[codes].set(values)
    result = np.full(count, fill, values.dtype)
    result[codes] = values
    return result


def _stratum_name(labels: Labels, position: int) -> str:
    return (
        "the sample"
        if labels.strata is None
        else f"the stratum {str(labels.strata[position])!r}"
    )


def _check_fpc(labels: Labels, stratum: Array, fpc: Array, sizes: Array) -> None:
    assert labels.fpc is not None
    meaning = (
        "It is the number of units in the stratum's population, or else the fraction "
        "that was drawn."
    )
    refuse_values("fpc", ~(labels.fpc > 0), "zero or negative", meaning)
    problems = {"varies within": labels.fpc != fpc[stratum]}
    problems["is less than the number of units drawn from"] = (
        (fpc < sizes) & (fpc > 1).any()
    )[stratum]
    for problem, flags in problems.items():
        if flags.any():
            raise InputError(
                f"fpc {problem} {_stratum_name(labels, int(flags.argmax()))}. {meaning}"
            )


def read_units(
    labels: Labels,
    n: int,
    counted: Array | bool = True,
    lonely: Lonely = "raise",
    repeats: bool = False,
) -> Units:
    """The units of n positions.

    Args:
        counted: The positions that belong to the survey: all but those of zero weight
            or count. It may be a batch.
        repeats: Whether a position may stand for several observations.
    """
    if (
        all(label is None for label in labels)
        and not is_traced(counted)
        and np.ndim(counted) < 2
    ):
        size = np.array([np.count_nonzero(np.broadcast_to(counted, n))], np.int32)
        return Units(np.arange(n, dtype=np.int32), np.zeros(n, np.int32), size)
    units, stratum = _nested(labels, n)
    is_known = not is_traced(units)
    count = int(units.max(initial=0)) + 1 if is_known else n
    strata_count = (
        1
        if labels.strata is None
        else int(stratum.max(initial=0)) + 1
        if is_known
        else n
    )
    strata = _by_code(stratum, units, count, stratum.max(initial=0))
    fpc = (
        None if labels.fpc is None else _by_code(labels.fpc, stratum, strata_count, 1.0)
    )
    has_one_row_each = labels.clusters is None or (
        is_known and count == n and not repeats
    )
    design = Units(
        units,
        strata,
        np.zeros(strata_count, np.int32),
        fpc,
        lonely,
        is_clustered=not has_one_row_each,
    )
    design = with_surveyed(design, surveyed_units(design, counted))
    if fpc is not None and not is_traced(fpc, design.sizes):
        _check_fpc(
            labels,
            stratum,
            fpc,
            design.sizes.reshape(-1, strata_count).max(0, initial=0),
        )
    return design


def surveyed_units(design: Units, counted: Array | bool) -> Array:
    """By unit, whether it holds one of the `counted` positions."""
    xp = jnp if is_traced(design.units, counted) else np
    flags = xp.broadcast_to(
        xp.asarray(counted, np.float32), (*np.shape(counted)[:-1], design.length)
    )
    return design.by_unit(flags) > 0


def with_surveyed(design: Units, surveyed: Array) -> Units:
    """The design whose strata count these units. The rows of a batch share their sizes
    if those are known to agree."""
    sizes = design.by_stratum(surveyed.astype(np.int32)).astype(np.int32)
    if sizes.ndim > 1 and not is_traced(sizes):
        by_row = np.asarray(sizes).reshape(-1, design.stratum_count)
        sizes = by_row.max(0, initial=0) if (by_row == by_row[:1]).all() else sizes
    return design.with_sizes(sizes)


def implied_weights(
    design: Units, has_clusters: bool, counts: Array | None = None
) -> Array | None:
    """The weights of a survey that states its population but no weights: N_h / n_h, or
    1 over the fraction drawn.

    None if they are all equal, as they are in a single stratum. `design` is of all
    rows, each taken once.
    """
    if design.fpc is None or design.stratum_count == 1:
        return None
    xp = jnp if is_traced(design, counts) else np
    with numpy_rules():
        drawn = design.sizes
        if counts is not None:
            # A row with a missing count is still a row.
            times = xp.where(counts != counts, 1, xp.asarray(counts))
            by_unit = design.by_unit(times)
            drawn = design.by_stratum(
                cast_like(by_unit > 0, by_unit) if has_clusters else by_unit
            )
        fpc = xp.asarray(design.fpc)
        by_stratum = xp.where((fpc > 1).any(), fpc / xp.maximum(drawn, 1), 1 / fpc)
        return by_stratum[..., xp.asarray(design.strata)[design.units]]


def _refuse_lone_units(
    design: Units, strata: Strata, valid: Array, labels: Array | None
) -> None:
    """A variance needs two units in each stratum. `labels` name the strata."""
    if not np.any(strata.lacks_variance & valid):
        return
    is_lone = (
        (strata.size == 1)
        & (strata.filled > 0)
        & (strata.unsampled > 0)
        & np.expand_dims(valid, -1)
    )
    lone = is_lone.reshape(-1, design.stratum_count).any(0)
    label = (
        lone.argmax()
        if labels is None
        else labels[np.argmax(label_codes(labels) == lone.argmax())]
    )
    raise InputError(
        f"strata has {lone.sum():,} with a single sampling unit, the first labelled "
        f"{str(label)!r}. A stratum's "
        "variance needs two clusters or observations: merge such strata with others, "
        'or choose "certainty" '
        "or \"adjust\" with a Design's lonely= or the command's --lonely."
    )


def _in_two_clusters(
    valid: Array, is_in_one: Array, rules: Rules, evidence: str = ""
) -> Array:
    """The valid rows that are not in one cluster, which gives no variance."""
    if not rules.is_lenient and np.any(is_in_one & valid):
        raise InputError(
            f"All observations are in one cluster{evidence}; a standard error needs at "
            "least two."
        )
    return np.asarray(valid & ~is_in_one)


def check_design(
    design: Survey | None,
    sample: Sample,
    valid: Array,
    strata: Array | None,
    rules: Rules,
) -> Array:
    """Refuse a design that gives this sample no variance, as far as that is known.

    Lenient rules excuse a sample in one cluster. A stratum of one unit is a fault of
    the design and not of a sample, so it is always refused.

    Args:
        valid: By row of a batch. The others hold placeholders, which say nothing of the
            design, and will be NaN.
        strata: The user's labels.

    Returns:
        The rows that are still valid.
    """
    if design is None or not on_host(design):
        return valid
    if isinstance(design, Units):
        units = design.compacted()
        known = sample if on_host(sample) else Sample(np.ones(sample.length))
        by_stratum = units.counted(units.present(known))
        valid = _in_two_clusters(valid, by_stratum.filled.sum(-1) < 2, rules)
        _refuse_lone_units(units, by_stratum, valid, strata)
        return valid
    if not on_host(sample):
        return valid
    with np.errstate(all="ignore"):
        is_one_unit = design.is_one_unit(sample)
    evidence = ", for each replicate multiplies their weights by one factor"
    return _in_two_clusters(valid, is_one_unit, rules, evidence)
