"""Quantile ratios and the test of fit, on rounded values."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import stats

import npri_jax as npri
from benchmarks.coverage.common import SAMPLES, Row, covers, median_width

P90_P10 = npri.QuantileRatio(0.9, 0.1)
MEDIANS = np.linspace(30_000, 31_500, 7)
"""Coverage depends on where the quantiles fall between the steps."""


class Wages(NamedTuple):
    """Lognormal(0.7) wages. Each is rounded to one of the steps, with equal chances."""

    median: float
    steps: tuple[int, ...]

    def sample(self, rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        exact = rng.lognormal(np.log(self.median), 0.7, shape)
        step = rng.choice(self.steps, shape)
        return np.round(exact / step) * step

    def quantile(self, p: float) -> float:
        """Of the rounded wages. Every step is a multiple of the least."""
        values = np.arange(0, 10 * self.median, min(self.steps))
        exact = stats.lognorm(0.7, scale=self.median)
        at_most = [exact.cdf((values // step + 0.5) * step) for step in self.steps]
        return float(values[np.searchsorted(np.mean(at_most, axis=0), p)])


def quantile_ratio_row(steps: tuple[int, ...], n: int, samples: int = SAMPLES) -> Row:
    """The least coverage among the medians, and the width over the jackknife's."""
    rng = np.random.default_rng(n)
    adaptive, plain, ratios = [], [], []
    for median in MEDIANS:
        wages = Wages(median, steps)
        x = wages.sample(rng, (samples, n))
        truth = wages.quantile(0.9) / wages.quantile(0.1)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            found = npri.confidence_interval(P90_P10, x)
            woodruff = npri.confidence_interval(P90_P10, x, method="jackknife")
        adaptive.append(covers(found, truth))
        plain.append(covers(woodruff, truth))
        ratios.append(median_width(found) / median_width(woodruff))
    return {
        "rounded to": " or ".join(f"{step:,}" for step in steps),
        "n": n,
        "adaptive": min(adaptive),
        "Woodruff": min(plain),
        "ratio of widths": f"{np.median(ratios):.2f}",
    }


def quantile_ratios() -> Iterator[Row]:
    for steps in ((1,), (1000,), (1, 5000), (500, 5000)):
        for n in (100, 1000, 5000):
            yield quantile_ratio_row(steps, n)


def fit_row(step: float, n: int, samples: int = SAMPLES, n_resamples: int = 39) -> Row:
    """For Gamma(9) draws, by the test that rejects most often."""
    x = np.random.default_rng(n).gamma(9, size=(samples, n))
    rounded = np.maximum(np.round(x / step), 1) * step
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        # The rows of one call would share their resamples, and so their errors.
        fits = [
            npri.goodness_of_fit(row, n_resamples=n_resamples, key=key)
            for key, row in enumerate(rounded)
        ]
    pvalues = np.array([[fit.ks.pvalue, fit.cvm.pvalue, fit.ad.pvalue] for fit in fits])
    return {
        "rounded to": f"{step:g}",
        "n": n,
        "no p-value": 100 * float(np.mean(np.isnan(pvalues))),
        "rejected": 100 * float(np.mean(pvalues <= 0.05, axis=0).max()),
    }


def fits() -> Iterator[Row]:
    return (fit_row(step, n) for step in (0.01, 0.05, 1) for n in (50, 500))
