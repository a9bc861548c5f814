"""The paper's definitions, written with itertools and nothing from the library's
numerics."""

import itertools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import npri_jax as npri
from npri_jax._indices.base import functional_of


class Case(NamedTuple):
    index: Any
    g: Any
    bound: float
    order: int = 2
    range: tuple = (0, 1)
    formula: Any = None
    """For an index with no kernel: its value from x / mean, and a function that
    averages."""
    takes_zeros: bool = True

    def __str__(self):
        return str(self.index)

    def usable(self, x):
        """With something else for zeros, if it refuses them."""
        return x if self.takes_zeros else np.where(np.equal(x, 0), 0.25, x)


def _entropy(a, b):
    return -sum(v * math.log(v / (a + b)) for v in (a, b) if v)


def _linear(a):
    return lambda *x: sum(c * v for c, v in zip(a, sorted(x), strict=True))


def power(p):
    return Case(
        npri.Power(p),
        lambda a, b: (a + b) * ((a / (a + b)) ** p + (b / (a + b)) ** p),
        max(1, 2 ** (1 - p)),
        range=(2 ** -abs(1 - p), 1),
    )


def asymmetric(t, u):
    bound = (t / (t + u)) ** t * (u / (t + u)) ** u
    return Case(
        npri.Asymmetric(t, u),
        lambda a, b: (a + b) * (a / (a + b)) ** t * (b / (a + b)) ** u,
        bound,
    )


def indicator(c):
    return Case(
        npri.Indicator(c),
        lambda a, b: (a + b) * (a / (a + b) <= c),
        1,
        range=(0, 0.5) if c < 0.5 else (0.5, 1),
    )


GINI = Case(npri.Gini(), lambda a, b: abs(a - b), 1)
SCV = Case(npri.SCV(), lambda a, b: (a - b) ** 2 / (a + b), 1)
SHANNON = Case(npri.Shannon(), _entropy, math.log(2))
PRODUCT = Case(npri.Product(), lambda a, b: a * b / (a + b), 0.25)
EXTENDED = Case(npri.ExtendedGini(4, 2, 3), _linear([0, -1, 1, 0]), 1, 4, (0, 0.5))
BUILT_IN = [
    GINI,
    Case(npri.MthGini(3), lambda *x: max(x) - min(x), 1, 3),
    EXTENDED,
    Case(
        npri.LinearOrderStatistic([-2, 0.5, 1.5], bound=1.5),
        _linear([-2, 0.5, 1.5]),
        1.5,
        3,
    ),
    SCV,
    power(1.7),
    SHANNON,
    PRODUCT,
    asymmetric(2.0, 1.5),
    indicator(0.3),
    Case(npri.Maximum(), max, 1, range=(0.5, 1)),
    Case(npri.Minimum(), min, 0.5),
    Case(npri.Linear(), lambda a, b: a, 1, range=(0.5, 0.5)),
]
CUSTOM_PAIR = Case(
    npri.Custom(lambda a, b: jnp.abs(a - b) * a / (a + b), 2, 1, name="pair"),
    lambda a, b: abs(a - b) * a / (a + b),
    1,
)
CUSTOM_TRIPLE = Case(
    npri.Custom(
        lambda a, b, c: a * jnp.maximum(b, c) / (a + b + c), 3, 0.25, name="triple"
    ),
    lambda a, b, c: a * max(b, c) / (a + b + c),
    0.25,
    3,
)


log = np.vectorize(mp.log, [object])


def _of_means(index, formula, takes_zeros=True, greatest=math.inf):
    return Case(
        index, None, 1, range=(0, greatest), formula=formula, takes_zeros=takes_zeros
    )


def entropy(a):
    return _of_means(
        npri.GeneralizedEntropy(a),
        lambda r, mean: (mean(r**a) - 1) / (a * (a - 1)),
        a > 0,
    )


THEIL = _of_means(npri.Theil(), lambda r, mean: mean(r * log(r + (r == 0))))
MEANS = [
    THEIL,
    _of_means(npri.MeanLogDeviation(), lambda r, mean: -mean(log(r)), False),
    entropy(2.5),
    entropy(-1),
    _of_means(npri.Atkinson(0.5), lambda r, mean: 1 - mean(r**0.5) ** 2, True, 1),
    _of_means(npri.Atkinson(1), lambda r, mean: 1 - mp.exp(mean(log(r))), False, 1),
    _of_means(npri.Atkinson(2), lambda r, mean: 1 - 1 / mean(1 / r), False, 1),
    _of_means(
        npri.CoefficientOfVariation(), lambda r, mean: mp.sqrt(mean((r - 1) ** 2))
    ),
]


def lorenz(r, mean, p):
    """The conjugate of the mean shortfall, which takes no sort."""
    return max(p * q - mean(np.maximum(q - r, 0)) for q in r) if 0 < p < 1 else p


def share(low, high):
    def formula(r, mean):
        return lorenz(r, mean, high) - lorenz(r, mean, low)

    bounds = (1 - low) * (high == 1), (high - low) / (1 - low)
    return Case(npri.Share(low, high), None, 1, range=bounds, formula=formula)


def share_ratio(index, bottom, top):
    """A ratio takes zeros, but not as many as the tests' samples hold."""

    def formula(r, mean):
        return (1 - lorenz(r, mean, 1 - top)) / lorenz(r, mean, bottom)

    return Case(
        index,
        None,
        1,
        range=(top / bottom, math.inf),
        formula=formula,
        takes_zeros=False,
    )


TOP_SHARE = share(0.71, 1)
HOOVER = _of_means(npri.Hoover(), lambda r, mean: mean(abs(r - 1)) / 2, True, 1)
SHARES = [
    TOP_SHARE,
    share(0.22, 0.63),
    share_ratio(npri.ShareRatio(0.31, 0.23), 0.31, 0.23),
    HOOVER,
]
PALMA = share_ratio(npri.Palma(), 0.4, 0.1)
S_GINI = Case(npri.SGini(3), lambda *x: sum(x) - 3 * min(x), 1, 3)


def _pieces(r, mean):
    """Of the Lorenz curve: each one's slope, its two ends, and its height at the
    first."""
    for slope in set(r):
        start, stop = (mean(1.0 * flags) for flags in (r < slope, r <= slope))
        if start != stop:
            yield slope, start, stop, mean(r * (r < slope))


def _bonferroni(r, mean):
    """1 - ∫ L / p, where L = intercept + slope × p along each piece."""
    integral = 0
    for slope, start, stop, height in _pieces(r, mean):
        integral += slope * (stop - start)
        if start > 0:
            integral += (height - slope * start) * mp.log(stop / start)
    return 1 - integral


def _zenga(r, mean):
    """∫ (p - L) / (p (1 - L)), by the antiderivative along each piece."""
    integral = 0
    for slope, start, stop, height in _pieces(r, mean):
        intercept = height - slope * start
        if start > 0:
            integral -= intercept / (1 - intercept) * mp.log(stop / start)
        if (above := mean(r * (r > slope))) > 0:
            run = mp.log((1 - height) / above) / slope if slope else stop - start
            integral += (1 - slope / (1 - intercept)) * run
    return integral


BONFERRONI = _of_means(npri.Bonferroni(), _bonferroni, greatest=1)
ZENGA = _of_means(npri.Zenga(), _zenga, greatest=1)


def gini_of_masses(x, p):
    ranks = jnp.cumsum(p) - p / 2
    return 2 * (p * x) @ ranks / (p @ x) - 1


def theil_of_masses(x, p):
    r = x / (p @ x)
    return p @ (r * jnp.log(jnp.where(r > 0, r, 1)))


def log_variance(x, p):
    logs = jnp.log(x)
    return p @ (logs - p @ logs) ** 2


LOG_VARIANCE = _of_means(
    npri.CustomFunctional(log_variance, range=(0, math.inf)),
    lambda r, mean: mean((log(r) - mean(log(r))) ** 2),
    takes_zeros=False,
)
GINI_OF_MASSES = _of_means(
    npri.CustomFunctional(gini_of_masses, range=(0, 1), takes_zeros=True),
    lambda r, mean: mean([mean(abs(r - one)) for one in r]) / 2,
    greatest=1,
)
FUNCTIONALS = [LOG_VARIANCE, GINI_OF_MASSES]
KERNELS = [*BUILT_IN, CUSTOM_PAIR, CUSTOM_TRIPLE]
CASES = [*KERNELS, *MEANS, *SHARES, PALMA, S_GINI, BONFERRONI, ZENGA, *FUNCTIONALS]
FAMILIES = [GINI, EXTENDED, SCV, indicator(0.3), CUSTOM_PAIR, CUSTOM_TRIPLE, THEIL]
"""One index for each way of summing."""

ONE_OF_EACH = list({type(functional_of(c.index)): c for c in CASES[::-1]}.values())[
    ::-1
]
"""The first index of each class of functional. Costly properties are crossed with
these, so an index that brings its own mathematics meets them all."""


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def tiered(cases):
    """Custom kernels take several times as long to trace, so their cases go to the slow
    tier."""
    return [slow(case) if "custom" in str(case) else case for case in cases]


def definition(case, x, weights=None, unbiased=True):
    """Over ordered tuples, which averages the kernel over the orders of its
    arguments."""
    x = [float(v) for v in x]
    w = [1.0] * len(x) if weights is None else [float(v) for v in weights]
    if case.formula is not None:

        def average(values):
            return mp.fdot(values, w) / mp.fsum(w)

        with mp.workdps(60):
            ratios = (
                np.array(x, object) / average(x)
                if min(x) < max(x)
                else np.array([mp.mpf(1)] * len(x))
            )
            return float(case.formula(ratios, average))
    positions = range(len(x))
    tuples = (
        itertools.permutations(positions, case.order)
        if unbiased
        else itertools.product(positions, repeat=case.order)
    )
    terms = []
    masses = []
    for chosen in tuples:
        values = [x[i] for i in chosen]
        masses.append(math.prod(w[i] for i in chosen))
        terms.append(masses[-1] * case.g(*values) if any(values) else 0.0)
    mean = math.fsum(a * b for a, b in zip(x, w, strict=True)) / math.fsum(w)
    return math.fsum(terms) / math.fsum(masses) / (case.order * case.bound * mean)


def jackknife_error(estimator, x, weights=None):
    n = len(x)
    left = np.array(
        [
            estimator(
                np.delete(x, i), None if weights is None else np.delete(weights, i)
            )
            for i in range(n)
        ]
    )
    return math.sqrt((n - 1) * np.var(left))


def central_difference(function, x, step=1e-6):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.array(
        [(function(x + move) - function(x - move)) / (2 * step) for move in moves]
    ).reshape(x.shape)


def reported(index, estimate):
    """The formula's value, or the end of the index's range that it has passed."""
    return np.clip(estimate, *functional_of(index).facts.range)
