"""The measures of rank from their definitions, with loops and no running sums."""

import dataclasses
import itertools
import math
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import stats

import npri_jax as npri


def concentration(x, ranks, w, unbiased=True):
    """Over ordered pairs. Too few observations, or a total of zero, give zero."""
    pairs = [
        (i, j)
        for i, j in itertools.product(range(len(x)), repeat=2)
        if i != j or not unbiased
    ]
    amount = math.fsum(w * x)
    if not pairs or amount == 0:
        return 0.0
    distances = math.fsum(
        w[i] * w[j] * np.sign(ranks[i] - ranks[j]) * (x[i] - x[j]) for i, j in pairs
    )
    pair_weight = math.fsum(w[i] * w[j] for i, j in pairs)
    return distances / pair_weight / (2 * amount / math.fsum(w))


def by_source(sources, w, unbiased=True):
    """The Gini; then all contributions, shares, concentrations and marginal effects."""
    total = sum(sources)
    amount = math.fsum(w * total)
    gini = concentration(total, total, w, unbiased)
    shares = np.array([math.fsum(w * own) / (amount or math.inf) for own in sources])
    each = np.array([concentration(own, total, w, unbiased) for own in sources])
    return np.concatenate([[gini], shares * each, shares, each, shares * (each - gini)])


def parts_below(ranks, w, p):
    """By observation, how much of it lies in the lowest fraction p. Ties share."""
    cut = p * math.fsum(w)
    lower = np.array([math.fsum(w[ranks < rank]) for rank in ranks])
    tied = np.array([math.fsum(w[ranks == rank]) for rank in ranks])
    return np.clip((cut - lower) / tied, 0, 1)


def amount_below(x, ranks, w, p):
    return math.fsum(parts_below(ranks, w, p) * w * x)


def curve(x, ranks, w, fractions, generalized=False):
    base = math.fsum(w if generalized else w * x)
    if base == 0:
        return np.array(fractions)
    return np.array([amount_below(x, ranks, w, p) / base for p in fractions])


def quantile(x, w, p):
    """In exact fractions, with p read as it is written."""
    weights = np.array(list(map(Fraction, w.astype(float))))
    cut = Fraction(str(p)) * weights.sum()
    return min(value for value in x if weights[x <= value].sum() >= cut)


def _window(w, p):
    half = stats.norm.ppf(0.975) * math.sqrt(p * (1 - p) * (w @ w)) / w.sum()
    return max(p - half, 0), min(p + half, 1)


def _log_quantile_effects(x, w, p):
    low, high = _window(w, p)
    least, own, greatest = (quantile(x, w, level) for level in (low, p, high))
    rise = math.log(greatest / least) if least > 0 else (greatest - least) / own
    at_the_ends = (x == least) | (x == greatest)
    between = w[(x > least) & (x < greatest)].sum() + w[at_the_ends].sum() / 2
    return w * (p - parts_below(x, w, p)) * rise / between


def ratio_effects(x, w, top, bottom):
    """Woodruff's."""
    ratio = quantile(x, w, top) / quantile(x, w, bottom)
    on_top, on_bottom = (_log_quantile_effects(x, w, p) for p in (top, bottom))
    return ratio * (on_top - on_bottom)


def curve_effects(x, ranks, w, fractions, generalized=False):
    """Woodruff's, by (observation, point)."""
    on_base = w if generalized else w * x
    effects = []
    for p in fractions:
        low, high = _window(w, p)
        held = amount_below(x, ranks, w, high) - amount_below(x, ranks, w, low)
        usual = held / ((high - low) * w.sum())
        below = parts_below(ranks, w, p)
        height = amount_below(x, ranks, w, p) / on_base.sum()
        on_amount = w * (below * x + (p - below) * usual)
        effects.append((on_amount - height * on_base) / on_base.sum())
    return np.transpose(effects)


FRACTIONS = [0.27, 0.713]
QUANTILES = 0.813, 0.317


@dataclasses.dataclass(frozen=True)
class Measure:
    """What the crossed options take in place of a `Case`."""

    name: str
    index: Any = None
    verb: str | None = None
    """If it has one of its own."""
    is_ranked: bool = False
    generalized: bool = False
    is_smoothed: bool = False
    formula: Any = "plug-in"
    """None for a U-statistic, as in a `Case`."""
    takes_zeros: bool = True
    order: int = 2

    def __str__(self):
        return self.name

    def _ranks(self, rows):
        return rows.rank_by if self.is_ranked else rows.x

    def value(self, rows, w, unbiased):
        """NaN where there is none."""
        if self.verb == "sources":
            return by_source(rows.x * rows.splits.T, w, unbiased)
        if self.verb == "lorenz":
            return curve(rows.x, self._ranks(rows), w, FRACTIONS, self.generalized)
        if self.is_ranked:
            return concentration(rows.x, rows.rank_by, w, unbiased)
        top, bottom = (quantile(rows.x, w, p) for p in QUANTILES)
        return top / bottom if bottom > 0 else np.nan

    def smoothed_effects(self, rows, w):
        if self.verb == "lorenz":
            return curve_effects(rows.x, rows.rank_by, w, FRACTIONS, self.generalized)
        return ratio_effects(rows.x, w, *QUANTILES)


CONCENTRATION = Measure(
    "concentration", npri.Concentration(), is_ranked=True, formula=None
)
QUANTILE_RATIO = Measure(
    "quantile ratio",
    npri.QuantileRatio(*QUANTILES),
    is_smoothed=True,
    takes_zeros=False,
)
SOURCES = Measure("sources", verb="sources", formula=None)
CURVES = [
    Measure(
        f"curve, {is_ranked=}, {generalized=}",
        verb="lorenz",
        is_ranked=is_ranked,
        generalized=generalized,
        is_smoothed=is_ranked,
    )
    for is_ranked, generalized in itertools.product([False, True], repeat=2)
]
MEASURES = [*[CONCENTRATION] * 4, *[QUANTILE_RATIO] * 3, *[SOURCES] * 3, *CURVES]
