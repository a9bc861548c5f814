"""Intervals from their textbook formulas, on the resamples that a seed stands for."""

import functools
import math

import numpy as np
from jax.extend.random import threefry_2x32
from scipy import special, stats

from tests.support.oracle import Case, central_difference, definition, jackknife_error

LEVELS = np.array([0.1, 0.9])
"""Of an 80% interval, which few resamples resolve and the index's range seldom cuts."""


def resamples(x, seed, count):
    """Threefry words at (pair of draws, resample), under the key of the second stream,
    pick among the sorted values."""
    n = len(x)
    key = threefry_2x32(np.array([0, seed], np.uint32), np.array([2, 0], np.uint32))
    counters = np.array(
        np.meshgrid(np.arange((n + 1) // 2), np.arange(count)), np.uint32
    )
    words = np.asarray(threefry_2x32(key, counters.ravel()), np.uint64).reshape(
        counters.shape
    )
    return np.sort(x)[np.moveaxis(words, 0, -1).reshape(count, -1)[:, :n] * n >> 32]


def _symmetric(estimate, error, n, low, high):
    half = stats.t.ppf(LEVELS, n - 1) * error
    if high == math.inf:
        return low + (estimate - low) * np.exp(half / (estimate - low))
    place = (estimate - low) / (high - low)
    return low + (high - low) * special.expit(
        special.logit(place) + half / ((high - low) * place * (1 - place))
    )


def limits(case, x, seed, count):
    @functools.cache
    def value(*sample):
        return definition(case, sample)

    def error(sample):
        return jackknife_error(lambda rest, _: value(*sorted(rest)), sample)

    def centred(w):
        linear = definition(Case(None, lambda *v: sum(v), 1, case.order), x, w)
        return definition(case, x, w) - value(*[1] * 4) * linear * (case.g is not None)

    n = len(x)
    estimate = value(*x)
    centre = definition(case, x, unbiased=False)
    drawn = resamples(x, seed, count)
    replicates = np.array([value(*sorted(sample)) for sample in drawn])
    deleted = np.array([value(*np.delete(x, i)) for i in range(n)])
    skew = ((deleted.mean() - deleted) ** 3).sum() / (6 * (n * deleted.var()) ** 1.5)
    bias = stats.norm.ppf(
        np.mean(
            np.where(np.isclose(replicates, centre, 1e-13, 0), 0.5, replicates < centre)
        )
    )
    z = bias + stats.norm.ppf(LEVELS)
    with np.errstate(divide="ignore"):
        pivots = np.clip(
            (replicates - centre) / np.array(list(map(error, drawn))), -1e9, 1e9
        )
    found = {
        "percentile": np.quantile(replicates, LEVELS),
        "basic": estimate - np.quantile(replicates - centre, LEVELS[::-1]),
        "bca": estimate
        + np.quantile(replicates - centre, stats.norm.cdf(bias + z / (1 - skew * z))),
        "studentized": estimate - error(x) * np.quantile(pivots, LEVELS[::-1]),
        "jackknife": _symmetric(estimate, error(x), n, *case.range),
        "delta": _symmetric(
            estimate,
            stats.sem(n * central_difference(centred, np.ones(n), 1e-5)),
            n,
            *case.range,
        ),
    }
    return {method: np.clip(ends, *case.range) for method, ends in found.items()}
