"""The point estimate."""

from __future__ import annotations

from typing import Literal, TypeAlias, get_args

import numpy as np
from jaxtyping import Float

from npri_jax._api.calls.batches import evaluate
from npri_jax._api.calls.call import Verb
from npri_jax._api.calls.decorators import array_verb, each_domain
from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._backends.runner.execute import execute
from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base.arrays.library import Array
from npri_jax._base.arrays.parameters import (
    LAST_AXIS,
    Data,
    Key,
    key_words,
    one_of,
    whole_number,
)
from npri_jax._base.errors import InputError
from npri_jax._base.options import TUPLE_SUM, Estimator
from npri_jax._core.protocol.ranges import cut_to
from npri_jax._indices.base import Index, require_index
from npri_jax._indices.kernels import Kernel, by_combinations, by_random_tuples
from npri_jax._inference.estimates import ESTIMATE, estimate_in_range
from npri_jax._inference.summaries.summary import Summary
from npri_jax._input.arguments import Given
from npri_jax._input.request import Request
from npri_jax._input.rules import NanPolicy, OnInvalid, Rules, Use
from npri_jax._input.surveys import Design, ReplicateDesign

Method: TypeAlias = Literal["auto", "combinations", "incomplete"]
_METHODS = get_args(Method)
_RULES = Rules(0, "")


def _by_the_quickest_way(request: Request) -> Float[Array, "*batch"]:
    functional = request.functional
    functional.require_feasible(request.sample)
    if not functional.can_leave_range(request.sample):
        return execute(ESTIMATE, request)[0]
    if request.rules.signed:
        # The range then depends on each sample, which only the core sees.
        return execute(Work(estimate_in_range, with_effects=False), request)[0]
    return cut_to(functional.facts.range, execute(ESTIMATE, request)[0])


_QUICKEST = Verb(_RULES, Use(), _by_the_quickest_way, is_plain_estimate=True)


def _sum_over_tuples(request: Request, method: Method, n_terms: int | None) -> Work:
    """Over all of them, or over random ones. Refuses a sum that is past a limit."""
    kernel = request.functional
    sample = request.sample
    if not isinstance(kernel, Kernel):
        raise InputError(
            f"method={method!r} sums a kernel over tuples, and {request.label} has "
            "none. It takes linear time anyway."
        )
    if method == "combinations":
        kernel.check_direct(sample)
        return Work(by_combinations, terms=sample.length**kernel.order)
    terms = whole_number("n_terms", 10**6 if n_terms is None else n_terms, 1)
    # Tuples and observations are both numbered in 32 bits.
    has_too_many = request.output.on_host and np.any(sample.n >= 2**32 - 1)
    if terms > 2**31 or has_too_many:
        raise InputError(
            'method="incomplete" takes at most 2**31 terms, from fewer than 2**32 '
            "observations."
        )
    return Work(with_options(by_random_tuples, terms), terms=terms)


@array_verb
@takes_foreign_arrays
@each_domain
def estimate(
    index: Index,
    x: Data | Summary,
    *,
    axis: int | None = LAST_AXIS,
    rank_by: Data | None = None,
    counts: Data | None = None,
    weights: Data | None = None,
    estimator: Estimator | None = None,
    unbiased: bool = True,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
    groups: Data | None = None,
    n_groups: int | None = None,
    allow_negative: bool = False,
    method: Method = "auto",
    n_terms: int | None = None,
    key: Key | None = None,
) -> Float[Array, "*batch"]:
    """Estimate an index: the U-statistic of its kernel, over m C times the sample mean.

    The estimator is unbiased under gamma populations and consistent under others.
    An index with no kernel, such as `Theil()`, is estimated by plug-in.

    Args:
        index: An index, such as `Gini()`.
        x: Non-negative observations. NumPy, lists, pandas and Polars give NumPy
            float64; JAX arrays give JAX arrays of their own type, under `jit`, `vmap`
            and `grad` too. PyTorch tensors give tensors that `backward()` reaches. In
            a `scipy.sparse` array, the entries that are not stored count as zeros. A
            Dask array of many samples is evaluated block by block. A `Summary` stands
            for a sample that does not fit in memory.
        axis: The axis of the observations; the others are a batch. None pools all.
        rank_by: For `Concentration`: a number for each observation, such as its income,
            by which the population is ranked. Only its order and its ties count.
        counts: Frequencies. The result is that of the repeated data.
        weights: Sampling weights. A tuple weighs the product of its members'; their
            scale is immaterial. Very unequal ones can take that formula past the
            index's range, and the estimate is then the end of the range.
        estimator: By default "u-statistic" for an index with a kernel, and else
            "plug-in".

            - "u-statistic": the mean over tuples of distinct observations.
            - "plug-in": the index of the sample taken as a population, which PySAL,
              laeken and Stata report.
            - "jackknife": the default estimate, less the jackknife's estimate of its
              bias. It takes no clusters.
            - "gamma-mle": the index of the maximum-likelihood gamma fit. It takes no
              zeros.
            - "gamma-umvue": the minimum-variance unbiased estimator under gamma, for
              indices with a closed form there. It takes no zeros or weights. Both gamma
              estimators are inconsistent under other populations.
        unbiased: False means `estimator="plug-in"`.
        nan_policy: "raise", "omit" or "propagate", for NaN and masked values, in ranks,
            counts and weights too.
        on_invalid: "raise" refuses a concrete sample that is empty, too short, all
            zero, negative or not finite. "nan" gives NaN for that row or group alone,
            with a gradient of zero.
        design: A `Design` or `ReplicateDesign`, in place of `weights`.
        domain: A mask of the rows to estimate on; the others may hold anything. A stack
            of masks gives a batch.
        groups: A label for each observation. The result gains a last axis, with an
            estimate for each label in the order of `np.unique(groups)`.
        n_groups: With it, `groups` are whole numbers from 0 to `n_groups` - 1, and some
            may be unused. Traced `groups` need it.
        allow_negative: Whether to admit debts, so long as the mean is positive. The
            Ginis, the shares, the measures of rank, `Hoover` and
            `CoefficientOfVariation` do; a Gini can then pass 1.
        method: "auto" takes the fastest exact path, "combinations" sums the definition,
            and "incomplete" averages over random tuples, which is unbiased for the
            complete estimate, but that it is kept within the index's range.
        n_terms: For "incomplete": how many tuples; one million by default.
        key: For "incomplete": a seed or JAX key; 0 by default.

    Returns:
        The estimate, or an array of them for a batch.

    Raises:
        InputError: For negative, infinite, NaN, all-zero or too few values, and for a
            direct sum past the work limit. Under tracing, a bad row gives NaN instead.

    Examples:
        >>> import npri_jax as npri
        >>> float(npri.estimate(npri.Gini(), [2, 6, 20], counts=[4, 2, 1]).round(12))
        0.55
        >>> npri.estimate(npri.Gini(), [1, 3, 5, 5], groups=["b", "b", "a", "a"])
        array([0. , 0.5])

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.

        Lehmann and Scheffé (1950), *Sankhyā* 10, for "gamma-umvue".
    """
    require_index(index)
    one_of("method", method, _METHODS)
    if method != "incomplete" and (n_terms is not None or key is not None):
        raise InputError(
            f'n_terms and key apply to method="incomplete" only, not to {method!r}.'
        )
    words = None
    if method == "incomplete":
        words = key_words(0 if key is None else key)
    given = Given(
        axis=axis,
        rank_by=rank_by,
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
        estimator=estimator,
    )
    if method == "auto":
        return evaluate(_QUICKEST, index, x, given)

    def by_tuples(request: Request) -> Float[Array, "*batch"]:
        work = _sum_over_tuples(request, method, n_terms)
        return execute(work, request, words, needs_jax=True)[0]

    use = Use({TUPLE_SUM: f"method={method!r}"})
    return evaluate(Verb(_RULES, use, by_tuples, words), index, x, given)
