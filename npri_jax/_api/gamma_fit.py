"""The gamma model of a sample: its fit, and tests of that fit."""

import numpy as np
from jaxtyping import Bool

from npri_jax._api.calls.interop import takes_foreign_arrays
from npri_jax._backends.runner.execute import execute
from npri_jax._backends.runner.work import Work, with_options
from npri_jax._base import limits as _limits
from npri_jax._base.arrays.library import Array, namespace, on_host
from npri_jax._base.arrays.parameters import (
    LAST_AXIS,
    Data,
    Key,
    key_words,
    whole_number,
)
from npri_jax._base.errors import warn
from npri_jax._inference.gamma_fit import fitted_parameters, tested_fit
from npri_jax._inference.results import FitTest, GoodnessOfFit
from npri_jax._input.arguments import Given
from npri_jax._input.request import read
from npri_jax._input.rules import NO_GAMMA_ZEROS, NanPolicy, OnInvalid, Rules, Use
from npri_jax._input.surveys import Design, ReplicateDesign
from npri_jax._populations import Gamma, fitted_gamma


@takes_foreign_arrays
def fit_gamma(
    x: Data,
    *,
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    weights: Data | None = None,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    design: Design | ReplicateDesign | None = None,
    domain: Data | None = None,
) -> Gamma:
    """The gamma population of maximum likelihood: its shape solves log α - ψ(α) =
    log(mean x) - mean(log x).

    With weights, the weighted likelihood is maximized. A batch gives arrays of
    parameters. Zeros and constant data are refused. Arguments are as in `estimate`.

    Args:
        x: Positive observations.

    Returns:
        The fitted `Gamma`.

    Examples:
        >>> import npri_jax as npri
        >>> fit = npri.fit_gamma([1, 2, 3, 10])
        >>> float(fit.shape.round(4)), float(fit.rate.round(4))
        (1.5238, 0.3809)

    References:
        Vila, Saulo and Quintino, *Unbiased estimation of normalized scale-invariant
        indices under the gamma distribution*.
    """
    rules = Rules(2, "a gamma fit", zeros=NO_GAMMA_ZEROS, varied=True)
    given = Given(
        axis=axis,
        counts=counts,
        weights=weights,
        nan_policy=nan_policy,
        on_invalid=on_invalid,
        design=design,
        domain=domain,
    )
    request = read(None, x, rules, given)
    (shape, rate), scale = execute(Work(fitted_parameters), request)
    return fitted_gamma(*request.output.restore((shape, rate / scale)))


def _unless_void(tests: list[FitTest], is_void: Bool[Array, "*batch"]) -> list[FitTest]:
    if on_host(is_void) and is_void.any():
        warn(
            "x has too many ties for a p-value. A gamma sample has none, so these "
            "tests would reject rounded or heaped data whatever their shape."
        )
    xp = namespace(is_void)
    return [
        FitTest(test.statistic, xp.where(is_void, np.nan, test.pvalue))
        for test in tests
    ]


@takes_foreign_arrays
def goodness_of_fit(
    x: Data,
    *,
    n_resamples: int = 4999,
    key: Key = 0,
    axis: int | None = LAST_AXIS,
    counts: Data | None = None,
    nan_policy: NanPolicy = "raise",
    on_invalid: OnInvalid = "raise",
    domain: Data | None = None,
) -> GoodnessOfFit:
    """Test whether a sample is gamma, by a parametric bootstrap that refits every
    resample.

    A p-value is (1 + the resamples that fit at least as badly) / (1 + `n_resamples`).
    There is no `weights` or `design`: the resamples are independent draws, which a
    weighted sample is not.

    Other arguments are as in `estimate`.

    Args:
        x: Positive observations.
        n_resamples: The samples drawn from the fit.
        key: A seed or JAX key.

    Returns:
        The `fit`, and the tests `ks`, `cvm` and `ad`. Their p-values are NaN for a
        sample with so many ties, as from rounding, that they would be too small.

    Warns:
        RuntimeWarning: For such a sample, unless it is a JAX array.

    Examples:
        >>> import npri_jax as npri
        >>> result = npri.goodness_of_fit(
        ...     npri.LogNormal(2).sample(0, 200), n_resamples=999
        ... )
        >>> float(result.ad.pvalue)
        0.001

    References:
        Stute, González Manteiga and Presedo Quindimil (1993), *Metrika* 40.
    """
    count = whole_number("n_resamples", n_resamples, 1, _limits.RESAMPLES)
    words = key_words(key)
    rules = Rules(3, "a test of fit", zeros=NO_GAMMA_ZEROS, varied=True)
    given = Given(
        axis=axis,
        counts=counts,
        nan_policy=nan_policy,
        on_invalid=on_invalid,
        domain=domain,
    )
    request = read(None, x, rules, given, Use(repeat_for="A test of fit"), words)
    work = Work(with_options(tested_fit, count), by_row=True, resamples=count)
    (shape, rate, tests, is_void), scale = execute(work, request, words)
    tests = _unless_void(tests, is_void > 0)
    fit, tests = request.output.restore(((shape, rate / scale), tests))
    return GoodnessOfFit(fitted_gamma(*fit), *tests)
