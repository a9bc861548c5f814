"""`decompose_sources`."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from npri_jax._api.calls.batches import evaluate
from npri_jax._api.calls.call import Verb
from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._api.variance import ERROR_RULES, several_figures
from npri_jax._base.arrays.library import namespace
from npri_jax._base.arrays.parameters import LAST_AXIS, Data
from npri_jax._base.errors import warn
from npri_jax._core.samples.covariates import source_name
from npri_jax._indices.concentration.sources import FIGURES, GiniBySource
from npri_jax._inference.results import Part, SourceDecomposition, method_code
from npri_jax._inference.ways import ErrorMethod, is_jackknife
from npri_jax._input.arguments import Given
from npri_jax._input.request import Request
from npri_jax._input.rules import NanPolicy, OnInvalid, Use
from npri_jax._input.sources import read_sources
from npri_jax._input.surveys import Design, ReplicateDesign


def _unless_absent(concentration: Part, share: Part, request: Request) -> Part:
    """A source whose total is zero has no concentration, but keeps its other figures.

    The runner would take a NaN for a failure of the whole sample, so it comes only now.
    """
    # A total that is zero but for rounding gives a concentration of about 1 / eps.
    vast = 1 / (32 * float(np.finfo(share.estimate.dtype).eps))
    sizes = namespace(concentration.estimate).abs(concentration.estimate)
    is_absent = (share.estimate == 0) | (sizes > vast)
    if request.output.on_host and not request.rules.is_lenient and is_absent.any():
        number = np.nonzero(is_absent)[-1].min()
        warn(f"Source {number} has a total of zero, so its concentration is NaN.")
    xp = namespace(is_absent)
    return jax.tree.map(lambda a: xp.where(is_absent, np.nan, a), concentration)


def _decomposition(jackknife: bool, request: Request) -> SourceDecomposition:
    found, _, way = several_figures(request, jackknife)

    def figure(name: str, sources: int | slice) -> Part:
        place = FIGURES.index(name)
        return jax.tree.map(lambda a: a[..., sources, place], found)

    # The sum comes after the sources as one more, which contributes the whole Gini.
    total = figure("contribution", -1)
    each = slice(None, -1)
    share = figure("share", each)
    return SourceDecomposition(
        total=total,
        contribution=figure("contribution", each),
        share=share,
        concentration=_unless_absent(figure("concentration", each), share, request),
        marginal_effect=figure("marginal_effect", each),
        _method=method_code(way, total.estimate),
    )


@takes_foreign_arrays
def decompose_sources(
    sources: Data | Mapping[Any, Data],
    *,
    method: ErrorMethod = "jackknife",
    axis: int = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    clusters: Data | None = None,
    strata: Data | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    groups: Data | None = None,
    n_groups: int | None = None,
    allow_negative: bool = False,
) -> SourceDecomposition:
    """What each source of an income adds to the Gini of their sum.

    A source's contribution is its share of the total, times its concentration index
    when people are ranked by the sum. The contributions add up to the Gini. A marginal
    effect is the Gini's derivative in the log of the source's scale: 1% more of the
    source moves the Gini by a hundredth of it.

    Other arguments are as in `standard_error`, and describe the sum. A row that lacks
    one source is missing as a whole.

    Args:
        sources: A data frame or dict with a column for each source; or an array of
            shape (sources, observations), after any axes of a batch. A source may be
            negative, as taxes are.
        axis: Of an array's observations. The sources run along the last other axis.
        allow_negative: Whether the sum itself may be negative for some.

    Returns:
        The `total`, and the `contribution`, `share`, `concentration` and
        `marginal_effect`, whose last axis has the sources in their given order. Each
        has an `estimate` and a `standard_error`. The `method` is the way to the errors.

    Warns:
        RuntimeWarning: If a source's total is zero, so that its concentration is NaN;
            and where `standard_error` warns.

    Examples:
        >>> import npri_jax as npri
        >>> parts = npri.decompose_sources({"pay": [0, 2, 4, 14], "aid": [2, 1, 1, 0]})
        >>> float(parts.total.estimate.round(4)), parts.contribution.estimate.round(4)
        (0.5278, array([ 0.6111, -0.0833]))

    References:
        Lerman and Yitzhaki (1985), *Review of Economics and Statistics* 67.
    """
    jackknife = is_jackknife(method)
    read = read_sources(sources, axis)
    given = Given(
        axis=read.axis,
        counts=counts,
        weights=weights,
        unbiased=unbiased,
        nan_policy=nan_policy,
        on_invalid=on_invalid,
        design=design,
        domain=domain,
        groups=groups,
        n_groups=n_groups,
        allow_negative=allow_negative,
        clusters=clusters,
        strata=strata,
        covariates={source_name(k): own for k, own in enumerate(read.each)},
    )
    use = Use(method=method, with_design=True)
    run = functools.partial(_decomposition, jackknife)
    verb = Verb(ERROR_RULES, use, run, name="the sum of the sources")
    index = GiniBySource(len(read.each))
    return evaluate(verb, index, read.total(), given, read.original)
