"""From cluster and stratum labels to a design's units."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer, Num, Shaped

from npri_jax._base.arrays.foreign import plain_array
from npri_jax._base.arrays.library import (
    Array,
    cast_like,
    is_traced,
    namespace,
    on_host,
)
from npri_jax._base.arrays.parameters import Data
from npri_jax._base.arrays.scopes import numpy_rules
from npri_jax._base.errors import InputError
from npri_jax._core.samples.designs import Lonely, Strata, Survey, Units
from npri_jax._core.samples.sample import Sample
from npri_jax._input.checks import refuse_values
from npri_jax._input.codes import label_codes
from npri_jax._input.convert import missing_labels, real_array
from npri_jax._input.rules import Rules
from npri_jax._input.screening import in_some_sample
from npri_jax._stored import stored


@stored
class Labels(NamedTuple):
    """What a design says of each position."""

    clusters: Shaped[Array, " n"] | None = None
    strata: Shaped[Array, " n"] | None = None
    fpc: Shaped[Array, " n"] | None = None

    @classmethod
    def read(
        cls,
        n: int,
        clusters: Data | None,
        strata: Data | None,
        fpc: Data | None = None,
        counted: Bool[Array, "... n"] | bool = True,
    ) -> Labels:
        """From the user's arguments. A single fpc serves all n positions."""
        sizes = None if fpc is None else real_array("fpc", fpc)
        if sizes is not None and sizes.ndim == 0:
            sizes = namespace(sizes).full(n, sizes)

        def checked(name: str, values: Data | None) -> Shaped[Array, " n"] | None:
            return None if values is None else label_vector(name, values, n, counted)

        return cls(
            checked("clusters", clusters),
            checked("strata", strata),
            checked("fpc", sizes),
        )

    @classmethod
    def of(cls, design: Units, has_clusters: bool) -> Labels:
        """Those from which this design could be read again."""
        xp = namespace(design.units, design.strata)
        strata = xp.asarray(design.strata)[design.units]
        fpc = None
        if design.fpc is not None:
            fpc = namespace(design.fpc, strata).asarray(design.fpc)[strata]
        return cls(design.units if has_clusters else None, strata, fpc)


def label_vector(
    name: str, values: Data, n: int, counted: Bool[Array, "... n"] | bool = True
) -> Shaped[Array, " n"]:
    """One label for each of n observations. Only the `counted` ones need theirs."""
    array = plain_array(values)
    if array.shape != (n,):
        raise InputError(
            f"{name} must be a vector of one label for each of the {n:,} "
            f"observations, not of shape {array.shape}."
        )
    if is_traced(array):
        return array
    missing = missing_labels(np.asanyarray(array))
    if not missing.any():
        return np.asarray(array)
    is_needed = in_some_sample(counted) | missing.all()
    refuse_values(
        name, missing & is_needed, "missing", "Give every observation a label."
    )
    # A row of no weight changes nothing in whichever unit it is put.
    return np.asarray(array)[np.where(missing, missing.argmin(), np.arange(n))]


def _nested(
    labels: Labels, n: int
) -> tuple[Integer[Array, " n"], Integer[Array, " n"]]:
    """Each position's unit and stratum. A label in two strata names two clusters."""
    xp = jnp if is_traced(labels.clusters, labels.strata) else np
    if labels.clusters is None:
        cluster = xp.arange(n, dtype=np.int32)
    else:
        cluster = xp.asarray(label_codes(labels.clusters))
    if labels.strata is None:
        return cluster, xp.zeros(n, np.int32)

    stratum = xp.asarray(label_codes(labels.strata))
    if xp is np:
        cluster_count = np.int64(cluster.max(initial=0) + 1)
        return label_codes(stratum * cluster_count + cluster), stratum

    # JAX may lack the 64 bits that such a product needs, so the pairs are sorted.
    order = jnp.lexsort([cluster, stratum])
    is_new_cluster = jnp.diff(cluster[order], prepend=-1) != 0
    is_new_stratum = jnp.diff(stratum[order], prepend=-1) != 0
    sorted_units = jnp.cumsum(is_new_cluster | is_new_stratum) - 1
    return sorted_units[jnp.argsort(order)].astype(np.int32), stratum


def _by_code(
    values: Shaped[Array, " n"],
    codes: Integer[Array, " n"],
    count: int,
    fill: Shaped[Array, ""] | float,
) -> Shaped[Array, " count"]:
    """For each code, the value at its positions, or `fill` if it has none."""
    if is_traced(values, codes):
        values = jnp.asarray(values)
        return jnp.full(count, fill, values.dtype).at[codes].set(values)
    result = np.full(count, fill, values.dtype)
    result[codes] = values
    return result


def _stratum_name(labels: Labels, position: int) -> str:
    if labels.strata is None:
        return "the sample"
    return f"the stratum {str(labels.strata[position])!r}"


def _check_fpc(
    labels: Labels,
    stratum: Integer[Array, " n"],
    fpc: Shaped[Array, " strata"],
    sizes: Integer[Array, " strata"],
) -> None:
    assert labels.fpc is not None
    meaning = (
        "It is the number of units in the stratum's population, or else the fraction "
        "that was drawn."
    )
    refuse_values("fpc", ~(labels.fpc > 0), "zero or negative", meaning)

    are_sizes = (fpc > 1).any()
    is_too_small = (fpc < sizes) & are_sizes
    problems = {
        "varies within": labels.fpc != fpc[stratum],
        "is less than the number of units drawn from": is_too_small[stratum],
    }
    for problem, flags in problems.items():
        if flags.any():
            raise InputError(
                f"fpc {problem} {_stratum_name(labels, int(flags.argmax()))}. {meaning}"
            )


def read_units(
    labels: Labels,
    n: int,
    counted: Bool[Array, "*batch n"] | bool = True,
    lonely: Lonely = "raise",
    repeats: bool = False,
) -> Units:
    """The units of n positions.

    Args:
        counted: The positions that belong to the survey: all but those of zero weight
            or count. It may be a batch.
        repeats: Whether a position may stand for several observations.
    """
    has_no_labels = all(label is None for label in labels)
    if has_no_labels and not is_traced(counted) and np.ndim(counted) < 2:
        # Each position is a unit of the one stratum.
        size = np.array([np.count_nonzero(np.broadcast_to(counted, n))], np.int32)
        return Units(np.arange(n, dtype=np.int32), np.zeros(n, np.int32), size)

    units, stratum = _nested(labels, n)
    is_known = not is_traced(units)

    def number_of(codes: Integer[Array, " n"]) -> int:
        """If the codes are traced, there must be room for one at each position."""
        return int(codes.max(initial=0)) + 1 if is_known else n

    unit_count = number_of(units)
    stratum_count = 1 if labels.strata is None else number_of(stratum)
    # Spare units go to the last stratum, which keeps the numbering consecutive.
    strata = _by_code(stratum, units, unit_count, stratum.max(initial=0))
    fpc = None
    if labels.fpc is not None:
        fpc = _by_code(labels.fpc, stratum, stratum_count, 1.0)

    has_one_row_each = is_known and unit_count == n and not repeats
    is_clustered = labels.clusters is not None and not has_one_row_each
    no_sizes = np.zeros(stratum_count, np.int32)
    design = Units(units, strata, no_sizes, fpc, lonely, is_clustered=is_clustered)
    design = with_surveyed(design, surveyed_units(design, counted))

    if fpc is not None and not is_traced(fpc, design.sizes):
        largest_sizes = design.sizes.reshape(-1, stratum_count).max(0, initial=0)
        _check_fpc(labels, stratum, fpc, largest_sizes)
    return design


def surveyed_units(
    design: Units, counted: Bool[Array, "*batch n"] | bool
) -> Bool[Array, "*batch units"]:
    """By unit, whether it holds one of the `counted` positions."""
    xp = jnp if is_traced(design.units, counted) else np
    shape = (*np.shape(counted)[:-1], design.length)
    flags = xp.broadcast_to(xp.asarray(counted, np.float32), shape)
    return design.by_unit(flags) > 0


def with_surveyed(design: Units, surveyed: Bool[Array, "*batch units"]) -> Units:
    """The design whose strata count these units.

    The rows of a batch share their sizes if those are known to agree.
    """
    sizes = design.by_stratum(surveyed.astype(np.int32)).astype(np.int32)
    if sizes.ndim > 1 and not is_traced(sizes):
        by_row = np.asarray(sizes).reshape(-1, design.stratum_count)
        sizes = by_row.max(0, initial=0) if (by_row == by_row[:1]).all() else sizes
    return design.with_sizes(sizes)


def implied_weights(
    design: Units, has_clusters: bool, counts: Num[Array, "... n"] | None = None
) -> Float[Array, "... n"] | None:
    """The weights of a survey that states its population, but gives no weights.

    They are N_h / n_h, or 1 over the fraction drawn. The result is None if they are all
    equal, as they are in a single stratum. `design` is of all rows, each taken once.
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
    design: Units,
    strata: Strata,
    valid: Bool[Array, "*batch"],
    labels: Shaped[Array, " rows"] | None,
) -> None:
    """A variance needs two units in each stratum. `labels` name the strata."""
    if not np.any(strata.lacks_variance & valid):
        return
    has_one_unit = (strata.size == 1) & (strata.filled > 0)
    is_lone = has_one_unit & (strata.unsampled > 0) & np.expand_dims(valid, -1)
    lone = is_lone.reshape(-1, design.stratum_count).any(0)
    first = lone.argmax()
    label = first if labels is None else labels[np.argmax(label_codes(labels) == first)]
    raise InputError(
        f"strata has {lone.sum():,} with a single sampling unit, the first labelled "
        f"{str(label)!r}. A stratum's "
        "variance needs two clusters or observations: merge such strata with others, "
        'or choose "certainty" '
        "or \"adjust\" with a Design's lonely= or the command's --lonely."
    )


def _in_two_clusters(
    valid: Bool[Array, "*#batch"],
    is_in_one: Bool[Array, "*#batch"],
    rules: Rules,
    evidence: str = "",
) -> Bool[Array, "*#batch"]:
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
    valid: Bool[Array, "*#batch"],
    strata: Shaped[Array, " rows"] | None,
    rules: Rules,
) -> Bool[Array, "*#batch"]:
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
