"""The point estimate."""

from typing import Any

from npri_jax._indices.base import Index
from npri_jax._input.checks import Rules
from npri_jax._input.request import read
from npri_jax._numerics.backend import Array
from npri_jax._numerics.parameters import Key, key_words, one_of, whole_number
from npri_jax._sums.combinations import CombinationSums
from npri_jax._sums.incomplete import incomplete_average
from npri_jax._sums.ordering import level_ties, sort
from npri_jax._sums.sample import Sample
from npri_jax._verbs.execute import Task, execute, job_for, require_index


def arranged(index: Index, sample: Sample) -> Sample:
    """The sample as the index's tuned path needs it, for a result that is symmetric in the observations."""
    sample = level_ties(sample) if index._has_kinks else sample
    return sort(sample) if index._needs_order(sample) else sample


def _tuned(index: Index, sample: Sample, shared: None) -> Array:
    sample = arranged(index, sample)
    return index._sums(sample).average(sample) / (index.order * sample.mean)


def _by_combinations(index: Index, sample: Sample, shared: None) -> Array:
    sample = level_ties(sample)
    return CombinationSums(index._unit, index.order).average(sample) / (index.order * sample.mean)


def _incomplete(index: Index, sample: Sample, key: Array, n_terms: int) -> Array:
    sample = sort(level_ties(sample), break_ties=True)
    return incomplete_average(index._unit, index.order, sample, key, n_terms) / (index.order * sample.mean)


def estimate(
    index: Index,
    x: Any,
    *,
    axis: int | None = -1,
    counts: Any = None,
    weights: Any = None,
    unbiased: bool = True,
    nan_policy: str = "raise",
    method: str = "auto",
    n_terms: int | None = None,
    key: Key | None = None,
) -> Array:
    """Estimate an index: the U-statistic of its kernel, over m C times the sample mean.

    The estimator is unbiased under gamma populations and consistent under others (Vila, Saulo and
    Quintino, *Unbiased estimation of normalized scale-invariant indices under the gamma distribution*).

    Args:
        index: An index, such as `Gini()`.
        x: Non-negative observations. NumPy, lists, pandas and Polars give NumPy float64; JAX arrays give
            JAX arrays of their own type, under `jit`, `vmap` and `grad` too.
        axis: The axis of the observations; the others are a batch. None pools all.
        counts: Frequencies. The result is that of the repeated data.
        weights: Sampling weights. A tuple weighs the product of its members'; their scale is immaterial.
        unbiased: If False, the plug-in value, over tuples drawn with replacement, which PySAL, laeken
            and Stata report.
        nan_policy: "raise", "omit" or "propagate", for NaN and masked values, in counts and weights too.
        method: "auto" takes the fastest exact path, "combinations" sums the definition, and
            "incomplete" averages over random tuples, which is unbiased for the complete estimate.
        n_terms: For "incomplete": how many tuples; one million by default.
        key: For "incomplete": a seed or JAX key; 0 by default.

    Raises:
        ValueError: For negative, infinite, NaN, all-zero or too few values, and for a direct sum past the
            work limit. Under tracing, a bad row gives NaN instead.

    >>> float(npri.estimate(npri.Gini(), [2, 6, 20], counts=[4, 2, 1]).round(12))
    0.55
    """
    require_index(index)
    one_of("method", method, ("auto", "combinations", "incomplete"))
    if method != "incomplete" and (n_terms is not None or key is not None):
        raise ValueError(f'n_terms and key apply to method="incomplete" only, not to {method!r}.')
    words = key_words(0 if key is None else key) if method == "incomplete" else None
    request = read(
        x,
        Rules(index.order, str(index)),
        axis=axis,
        counts=counts,
        weights=weights,
        unbiased=unbiased,
        nan_policy=nan_policy,
        parameters=(index, index._closure),
        context=words,
    )
    job = job_for(request)
    if method == "auto":
        index._check(job)
        task = Task(_tuned)
    elif method == "combinations":
        index._check_direct(job)
        task = Task(_by_combinations)
    else:
        terms = whole_number("n_terms", 10**6 if n_terms is None else n_terms, 1)
        cleaned = request.cleaned
        if terms > 2**31 or (cleaned is not None and (cleaned.sample.size >= 2**32 - 1).any()):
            raise ValueError('method="incomplete" takes at most 2**31 terms, from fewer than 2**32 observations.')
        task = Task(_incomplete, (terms,))
    compiled = method != "auto" or index._prefers_compiled(job)
    return request.output.restore(execute(task, index, request, words, compiled)[0])
