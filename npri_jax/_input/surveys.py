"""`Design` and `ReplicateDesign`."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, Self, final, get_args

import jax
import numpy as np
from jaxtyping import Shaped

from npri_jax._base.arrays.dask_rows import with_tables_loaded
from npri_jax._base.arrays.foreign import plain_array
from npri_jax._base.arrays.library import Array, Real, is_traced, namespace
from npri_jax._base.arrays.parameters import Data, checked_above, one_of
from npri_jax._base.arrays.tree import STATIC, Tree
from npri_jax._base.errors import InputError
from npri_jax._core.samples.designs import Lonely, Replicates, Survey, Units
from npri_jax._input.checks import check_values
from npri_jax._input.convert import real_array
from npri_jax._input.design import Labels, read_units
from npri_jax._input.labels import aligned, row_numbers
from npri_jax._input.replicates import (
    Form,
    Kind,
    full_replicates,
    stratified_scales,
    variance_scale,
)
from npri_jax._input.rules import Rules
from npri_jax._stored import stored


@stored
class Parsed(Tree):
    """A design's arrays."""

    weights: Shaped[Array, " n"] | None
    survey: Survey | None
    """None for weights alone."""
    has_clusters: bool = dataclasses.field(default=False, metadata=STATIC)
    lonely: Lonely = dataclasses.field(default="raise", metadata=STATIC)


class AnyDesign:
    """Checked and numbered once, for any number of calls.

    It is a pytree, so it can be an argument under `jit`.
    """

    _parsed: Parsed
    _labels: Labels = Labels()
    _rows: Any = None
    """The rows' numbers, under the labels that pandas or xarray gave them."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls, lambda design: ([design._parsed], None), cls._of
        )

    @classmethod
    def _of(cls, _: None, children: Any) -> Self:
        design = object.__new__(cls)
        (design._parsed,) = children
        return design


def _checked_rscales(rscales: Data | None, count: int) -> Shaped[Array, "..."]:
    """One number for all the replicates, or one for each."""
    each = np.ones(count) if rscales is None else real_array("rscales", rscales)
    has_the_shape = each.shape in ((), (count,))
    are_usable = is_traced(each) or np.all((each >= 0) & (each < math.inf))
    if not (has_the_shape and are_usable):
        raise InputError(
            f"rscales must be {count} finite numbers that are not negative, one "
            "for each replicate."
        )
    return each


def _weights(weights: Data | None) -> Shaped[Array, " n"] | None:
    if weights is None:
        return None
    array = real_array("weights", weights)
    if array.ndim != 1:
        raise InputError(
            f"A design's weights must be a vector, not of shape {array.shape}."
        )
    if not is_traced(array):
        # What a missing weight means is for each call's nan_policy to say.
        check_values("weights", np.asarray(array), Rules(0, "", nan_policy="omit"))
    return array


@final
class Design(AnyDesign):
    """A survey's design: strata of sampling units, with weights. Every sample verb
    takes it as `design=`.

    Variances are those of R's survey package for `svydesign` with one stage.

    Args:
        weights: Sampling weights. A row of weight zero is no part of the survey.
        clusters: Each row's first-stage unit. Clusters nest in strata. By default each
            row is a unit.
        strata: Each row's stratum.
        fpc: The finite-population correction: for each row, or once for all, the number
            of units in its stratum's population or, if no value passes 1, the fraction
            of them that was drawn. By default units count as drawn with replacement.
            Without `weights`, it implies them: each stratum's population over its
            sample.
        lonely: For a stratum of one unit. "raise" refuses it, "certainty" gives it no
            variance, and "adjust" centres it on the grand mean, which errs on the large
            side.

    Examples:
        >>> import npri_jax as npri
        >>> design = npri.Design([2, 1, 1, 3, 1, 2], clusters=list("aabbcc"), fpc=30)
        >>> x = [4, 9, 2, 7, 20, 5]
        >>> float(npri.standard_error(npri.Gini(), x, design=design).round(4))
        0.0996

    References:
        Lumley (2010), *Complex Surveys*.
    """

    def __init__(
        self,
        weights: Data | None = None,
        clusters: Data | None = None,
        strata: Data | None = None,
        fpc: Data | None = None,
        lonely: Lonely = "raise",
    ) -> None:
        lonely = one_of("lonely", lonely, get_args(Lonely))
        weights, clusters, strata, fpc = with_tables_loaded(
            weights, clusters, strata, fpc
        )
        weights, *labels = aligned(
            None, -1, weights=weights, clusters=clusters, strata=strata, fpc=fpc
        )
        self._rows = row_numbers(weights, *labels)
        masses = _weights(weights)
        arrays = [None if value is None else plain_array(value) for value in labels]
        if all(array is None for array in arrays):
            self._parsed = Parsed(masses, None)
            return

        lengths = [len(a) for a in (masses, *arrays) if a is not None and a.ndim]
        if not lengths:
            raise InputError(
                "A Design cannot tell the number of rows from single numbers. Give "
                "fpc for each row."
            )
        n = lengths[0]
        in_survey = True if masses is None else masses != 0
        cluster_labels, stratum_labels, sizes = arrays
        self._labels = Labels.read(n, cluster_labels, stratum_labels, sizes, in_survey)
        units = read_units(self._labels, n, in_survey, lonely)
        self._parsed = Parsed(masses, units, clusters is not None, lonely)

    def __repr__(self) -> str:
        units = self._parsed.survey
        parts = []
        if isinstance(units, Units):
            parts.append(f"{len(units.units):,} rows")
            parts.append(f"{len(units.strata):,} units")
            parts.append(f"{len(units.sizes):,} strata")
        if self._parsed.weights is not None:
            parts.append("weights")
        if isinstance(units, Units) and units.fpc is not None:
            parts.append("fpc")
        return f"Design({', '.join(parts)})"


@final
class ReplicateDesign(AnyDesign):
    """A survey that comes with replicate weights. Every sample verb takes it as
    `design=`.

    The variance is `scale` × Σ `rscales`[r] × (the estimate under replicate r - a
    centre)², as in R's `svrepdesign`.

    Args:
        weights: The full-sample weights.
        replicates: An array of shape (n, R), on any scale. Entries may be zero or
            negative.
        kind: It sets `scale`: "jk1", (R - 1) / R; "jk2" and "jkn", 1; "brr", 1 / R;
            "fay", 1 / (R (1 - ρ)²); "sdr", 4 / R, as for the ACS and CPS; "bootstrap",
            1 / (R - 1).
        rho: Fay's ρ.
        scale: In place of the kind's.
        rscales: One for each replicate, as a stratified jackknife has. By default 1, or
            for "jkn" what the replicates show of their strata's sizes.
        df: The degrees of freedom of intervals. By default R - 1, or R less the strata
            that "jkn" has found.
        mse: Whether the centre is the full-sample estimate, and not the replicates'
            mean.
        form: Whether the replicates are full "weights", or "factors" that multiply
            `weights`. By default they are weights, and are refused if they look like
            factors.

    Examples:
        >>> import numpy as np
        >>> import npri_jax as npri
        >>> without_each = 4 / 3 * (1 - np.eye(4))  # the plain jackknife
        >>> design = npri.ReplicateDesign(
        ...     np.ones(4), without_each, kind="jk1", mse=False
        ... )
        >>> x = [1, 2, 3, 10]
        >>> float(npri.standard_error(npri.Gini(), x, design=design).round(4))
        0.2389

    References:
        Wolter (2007), *Introduction to Variance Estimation*.
    """

    def __init__(
        self,
        weights: Data,
        replicates: Data,
        *,
        kind: Kind | None = None,
        rho: float | None = None,
        scale: float | None = None,
        rscales: Data | None = None,
        df: float | None = None,
        mse: bool = True,
        form: Form | None = None,
    ) -> None:
        form = None if form is None else one_of("form", form, get_args(Form))
        kind = None if kind is None else one_of("kind", kind, get_args(Kind))
        if kind is None and scale is None and rscales is None:
            raise InputError(
                "Say how the replicates were made: give kind "
                f"({', '.join(get_args(Kind))}) or scale."
            )
        weights, replicates = with_tables_loaded(weights, replicates)
        self._rows = row_numbers(weights, replicates)
        base = _weights(weights)
        matrix = real_array("replicates", replicates)
        has_columns = matrix.ndim == 2 and matrix.shape[1] >= 2
        if base is None or not has_columns or len(matrix) != len(base):
            raise InputError(
                "replicates must have a row for each of the weights, and at least two "
                f"columns; its shape is {matrix.shape}."
            )

        (order,) = aligned(weights, -1, replicates=row_numbers(replicates))
        if order is not None:
            order = np.asarray(order)
            # The matrix may be large, so it is copied only if its rows must move.
            matrix = matrix if (order[1:] > order[:-1]).all() else matrix[order]
        matrix, rescaled = full_replicates(base, matrix, form)
        count = matrix.shape[1]
        if kind == "jkn" and rscales is None:
            rscales = stratified_scales(rescaled, matrix)
            # A stratum of n units has n replicates of scale (n - 1) / n, and as many
            # degrees of freedom as their sum.
            df = round(rscales.sum()) if df is None else df
        each = _checked_rscales(rscales, count)
        common: Real = variance_scale(kind, rho, count)
        if scale is not None:
            common = checked_above("scale", scale)
        scales = namespace(each).broadcast_to(each, (count,)) * common
        freedom = checked_above("df", count - 1 if df is None else df)
        is_jackknife = kind in ("jk1", "jk2", "jkn")
        # A jackknife's scale is (n - 1) / n. The other kinds' fall as one over their
        # number of replicates.
        has_large_scale = not is_traced(scales) and np.asarray(scales).max() >= 0.5
        survey = Replicates(
            matrix,
            rescaled,
            scales,
            freedom,
            mse=bool(mse),
            is_jackknife=is_jackknife,
            looks_like_jackknife=bool(kind is None and has_large_scale),
        )
        self._parsed = Parsed(base, survey)

    def __repr__(self) -> str:
        assert isinstance(self._parsed.survey, Replicates)
        rows, replicates = np.shape(self._parsed.survey.weights)
        return f"ReplicateDesign({rows:,} rows, {replicates:,} replicates)"


def parsed_of(design: object) -> Parsed:
    if design is not None and not isinstance(design, AnyDesign):
        raise TypeError(
            "design must be a Design or a ReplicateDesign, not a "
            f"{type(design).__name__}."
        )
    return Parsed(None, None) if design is None else design._parsed


def in_order_of(design: Any, x: Data | None, axis: int | None) -> AnyDesign:
    """The design, with its rows in the order of x's labels."""
    parsed = parsed_of(design)
    (moved,) = aligned(x, axis, design=design._rows)
    if moved is design._rows:
        return design
    order = np.asarray(moved)
    weights = parsed.weights
    survey = parsed.survey
    weights = None if weights is None else weights[order]
    survey = survey and survey.take(order)
    ordered = design._of(
        None, [dataclasses.replace(parsed, weights=weights, survey=survey)]
    )
    ordered._labels = design._labels
    return ordered


def labels_of(design: object) -> Labels:
    """As the user gave them, if it still has them."""
    return design._labels if isinstance(design, AnyDesign) else Labels()
