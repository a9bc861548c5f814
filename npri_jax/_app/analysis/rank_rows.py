"""The rows that `--deciles` and `--source` add."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from npri_jax import Gini, Index, Share, decompose_sources
from npri_jax._app.analysis.estimates import Calculator
from npri_jax._app.analysis.groups import GroupCopy, RowGroup
from npri_jax._app.analysis.pooling import pooled
from npri_jax._app.analysis.rows import RESULTS, Row, attempt, joined
from npri_jax._app.internals import FIGURES, ShareByRank, SourceDecomposition, in_range
from npri_jax._base.arrays.library import Array
from npri_jax._base.numerics.tails import t_quantile

TOTAL = "total"
"""The `part` of the row that has the Gini of the sources' sum."""


def _decile(number: int, is_ranked: bool) -> Index:
    ends = (number - 1) / 10, number / 10
    return ShareByRank(np.array(ends)) if is_ranked else Share(*ends)


def decile_rows(
    calculator: Calculator, whole: RowGroup, groups: list[RowGroup]
) -> list[Row]:
    """Each group's ten shares, which add up to 1, with their intervals."""
    settings = dataclasses.replace(calculator.settings, estimator=None)
    # Of the same class, since a stream has a calculator of its own.
    plain = type(calculator)(settings, calculator.unresampled_method, calculator.column)
    is_ranked = settings.choice.rank_by is not None
    shares = {number: _decile(number, is_ranked) for number in range(1, 11)}
    if len(groups) > 1:
        for share in shares.values():
            plain.prepare(share, whole, len(groups))
    return [
        joined(plain.row(share, group), {"part": f"decile {number}"})
        for group in groups
        for number, share in shares.items()
    ]


def _decomposed(calculator: Calculator, copy: GroupCopy) -> SourceDecomposition:
    settings = calculator.settings
    arguments = copy.arguments()
    del arguments["x"]
    return decompose_sources(
        dict(enumerate(map(copy.column, copy.survey.sources))),
        method=calculator.error_method,
        unbiased=settings.estimator != "plug-in",
        allow_negative=settings.choice.negative == "keep",
        **arguments,
    )


def _with_interval(
    calculator: Calculator,
    group: RowGroup,
    estimates: list[Float[Array, ""]],
    errors: list[Float[Array, ""]],
) -> Row:
    """One figure, from its estimate and its error in each imputation."""
    if np.isnan(np.asarray(estimates)).any():
        return {"note": "the source's total is zero"}
    mean, spread = pooled(estimates, errors, min(copy.df for copy in group.copies))
    half = t_quantile(calculator.tail, spread.df) * spread.standard_error
    side = calculator.settings.alternative
    limits = in_range((-np.inf, np.inf), mean, mean - half, mean + half, side)
    figures = mean, spread.standard_error, *limits
    return dict(zip(RESULTS, map(float, figures), strict=True))


def source_rows(
    calculator: Calculator, group: RowGroup, names: Sequence[str]
) -> list[Row]:
    """The Gini of the sources' sum, and then each source's figures."""
    gini = Gini()
    blank = calculator.blank(gini, group) | {"interval": None}
    blank["estimator"] = calculator.estimator_name(gini)

    def compute() -> Row:
        # The source's own row says so, by its name.
        warnings.filterwarnings("ignore", "Source .* has a total of zero")
        return {"results": [_decomposed(calculator, copy) for copy in group.copies]}

    found = attempt(compute)
    results = found.get("results", [])
    total_row = blank | {"part": TOTAL, "source": None, "note": found["note"]}
    if not results:
        return [total_row]

    def row(figure: str, place: int | tuple[()]) -> Row:
        parts = [getattr(result, figure) for result in results]
        estimates = [part.estimate[place] for part in parts]
        errors = [part.standard_error[place] for part in parts]
        about = {"interval": results[0].method, "part": figure}
        return about | _with_interval(calculator, group, estimates, errors)

    # The total is one number, which the empty index selects.
    rows = [total_row | row(TOTAL, ())]
    for number, name in enumerate(names):
        for figure in FIGURES:
            rows.append(joined(blank, row(figure, number), {"source": name}))
    return rows
