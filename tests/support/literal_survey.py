"""What each verb should give under any options, computed the long way.

Rows are repeated by their counts, tuples are summed by `itertools` in `definition`,
units are deleted one by one, and derivatives are central differences. Nothing here
knows of a shortcut.
"""

import dataclasses
import itertools
import math

import numpy as np
from scipy import optimize, special

import npri_jax as npri
from npri_jax._indices.base import functional_of
from tests.support.literal_ranks import Measure
from tests.support.oracle import GINI, Case, definition


class Undefined(Exception):
    """There is no such figure, so the library must refuse the call or, under tracing,
    give NaN."""


@dataclasses.dataclass(frozen=True)
class Rows:
    """One sample as a user has it. Each field has an entry for each row, or is None if
    it was not given."""

    x: np.ndarray
    counts: np.ndarray | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None
    strata: np.ndarray | None = None
    fpc: np.ndarray | None = None
    domain: np.ndarray | None = None
    replicates: np.ndarray | None = None
    """Factors, with a column for each replicate."""
    groups: np.ndarray | None = None
    rank_by: np.ndarray | None = None
    splits: np.ndarray | None = None
    """The fractions of x that make its sources, with a column for each."""

    def take(self, positions):
        return Rows(
            **{
                name: None if column is None else column[positions]
                for name, column in vars(self).items()
            }
        )

    def repeated(self):
        if self.counts is None:
            return self
        positions = np.repeat(np.arange(len(self.x)), self.counts)
        return dataclasses.replace(self.take(positions), counts=None)

    @property
    def has_design(self):
        """Whether a row that is not analysed is still a sampling unit."""
        return any(
            column is not None
            for column in (self.clusters, self.strata, self.fpc, self.domain)
        )


@dataclasses.dataclass(frozen=True)
class Rules:
    """The options that are no columns."""

    case: Case | Measure
    estimator: str | None = None
    lonely: str = "raise"
    mse: bool = True
    replicate_scale: float = 0.3

    @property
    def is_u_statistic(self):
        return self.case.formula is None and self.estimator in (
            None,
            "u-statistic",
            "jackknife",
        )

    @property
    def is_of_rank(self):
        """Whether a `Measure` gives the value. A gamma fit takes the usual way."""
        return isinstance(self.case, Measure) and self.estimator != "gamma-mle"

    @property
    def is_smoothed(self):
        return self.is_of_rank and self.case.is_smoothed

    @property
    def least_n(self):
        """For an estimate from the whole sample."""
        own = 2 if self.estimator in ("gamma-mle", "gamma-umvue") else self.case.order
        return own + (self.estimator == "jackknife")


def _labels(column, length, default):
    return list(default(length) if column is None else column)


def _units(rows):
    """Each row's (stratum, cluster)."""
    strata = _labels(rows.strata, len(rows.x), np.zeros)
    return list(
        zip(strata, _labels(rows.clusters, len(rows.x), np.arange), strict=True)
    )


def _strata(units):
    """The distinct units of each stratum."""
    return {
        stratum: list(own)
        for stratum, own in itertools.groupby(sorted(set(units)), lambda unit: unit[0])
    }


def _drawn_fractions(rows, strata):
    if rows.fpc is None:
        return dict.fromkeys(strata, 0)
    stated = {
        stratum: fpc for (stratum, _), fpc in zip(_units(rows), rows.fpc, strict=True)
    }
    return {
        h: len(units) / stated[h] if rows.fpc.max() > 1 else stated[h]
        for h, units in strata.items()
    }


def observations(rows):
    """With a row for each observation, and a weight for each row."""
    if rows.replicates is not None and not (rows.weights @ rows.replicates).all():
        raise Undefined("a replicate of no weight")
    rows = rows.repeated()
    if rows.weights is not None:
        return rows
    units = _units(rows)
    fractions = _drawn_fractions(rows, _strata(units))
    return dataclasses.replace(
        rows, weights=np.array([1 / (fractions[stratum] or 1) for stratum, _ in units])
    )


def analysed(rows):
    """Which observations the estimate is of."""
    inside = True if rows.domain is None else rows.domain
    return inside & ~np.isnan(rows.x) & (rows.weights != 0)


def at_equality(case):
    if isinstance(case, Measure):  # one of the two that are indices
        return 0 if case.is_ranked else 1
    return definition(case, np.ones(case.order))


def _gamma_shape(x, w):
    gap = math.log(np.average(x, weights=w)) - np.average(np.log(x), weights=w)
    return optimize.brentq(
        lambda a: math.log(a) - special.digamma(a) - gap,
        1e-3,
        1e9,
        xtol=1e-14,
        rtol=1e-15,
    )


def has_estimate(rules, x):
    return len(x) >= (rules.case.order if rules.is_u_statistic else 1) and x.any()


def index_of(rules, x, w):
    """With no correction for bias. Too few observations, or only zeros, count as
    perfectly equal."""
    if not has_estimate(rules, x) or (
        x.min() == x.max() > 0 and not rules.is_u_statistic
    ):
        return at_equality(rules.case)
    if np.dot(x, w) <= 0:
        raise Undefined("no positive mean")
    # The gamma estimators have no sum to write out. Other tests hold them on plain
    # samples.
    if rules.estimator == "gamma-umvue":
        return float(npri.estimate(rules.case.index, x, estimator="gamma-umvue"))
    if rules.estimator == "gamma-mle":
        return float(
            npri.population_value(rules.case.index, npri.Gamma(_gamma_shape(x, w)))
        )
    value = definition(rules.case, x, w, unbiased=rules.is_u_statistic)
    if isinstance(rules.case.index, npri.ShareRatio | npri.Palma) and value < 0:
        raise Undefined("the poorest owe more than they have")
    return value


def measure_of(rules, rows, w):
    if rows.x.any() and np.dot(rows.x, w) <= 0:
        raise Undefined("no positive mean")
    value = rules.case.value(rows, w, rules.is_u_statistic)
    if np.isnan(value).any():
        raise Undefined("no positive denominator")
    return value


def parts_of(rules, x, w, groups):
    """The total, and the parts within and between the groups."""
    if not has_estimate(rules, x):
        return np.zeros(3)
    total = index_of(rules, x, w)
    means = np.array(
        [np.average(x[groups == group], weights=w[groups == group]) for group in groups]
    )
    between = index_of(rules, means, w)
    if rules.case is not GINI:
        return np.array([total, total - between, between])
    pairs = [
        (i, j)
        for i, j in itertools.product(range(len(x)), repeat=2)
        if i != j or not rules.is_u_statistic
    ]
    distances = math.fsum(
        w[i] * w[j] * abs(x[i] - x[j]) for i, j in pairs if groups[i] == groups[j]
    )
    within = (
        distances
        / math.fsum(w[i] * w[j] for i, j in pairs)
        / (2 * np.average(x, weights=w))
    )
    return np.array([total, within, between])


@dataclasses.dataclass(frozen=True)
class Statistic:
    """A figure of one sample, as a function of the factors that multiply its
    observations' weights."""

    rules: Rules
    rows: Rows
    """As `observations` gives them."""
    splits: bool = False

    def kept(self, factors):
        is_kept = analysed(self.rows) & (factors != 0)
        return self.rows.take(is_kept), (self.rows.weights * factors)[is_kept]

    def __call__(self, factors):
        rows, w = self.kept(factors)
        if self.rules.is_of_rank:
            return measure_of(self.rules, rows, w)
        return (
            parts_of(self.rules, rows.x, w, rows.groups)
            if self.splits
            else index_of(self.rules, rows.x, w)
        )

    def less_its_linear_part(self, factors):
        """What the delta method differentiates."""
        if (
            self.splits
            or self.rules.is_of_rank
            or not self.rules.is_u_statistic
            or at_equality(self.rules.case) == 0
        ):
            return self(factors)
        rows, w = self.kept(factors)
        linear = Case(None, lambda *x: sum(x), 1, self.rules.case.order)
        return self(factors) - at_equality(self.rules.case) * definition(
            linear, rows.x, w
        )

    def estimate(self, spare=0):
        """It needs `spare` observations beyond the least."""
        ones = np.ones(len(self.rows.x))
        x = self.kept(ones)[0].x
        if len(x) < self.rules.least_n + spare or not x.any():
            raise Undefined("too few observations, or only zeros")
        if self.rules.estimator != "jackknife":
            return self(ones)
        left = [self(ones - own) for own in np.eye(len(ones))[analysed(self.rows)]]
        return len(x) * self(ones) - (len(x) - 1) * np.mean(left)

    def reported(self, estimate):
        """Cut to the index's range, as the parts of a Gini are with their total."""
        rows, _ = self.kept(np.ones(len(self.rows.x)))
        index = self.rules.case.index
        is_by_source = not isinstance(index, npri.Index)
        facts = functional_of(GINI.index if is_by_source else index).facts
        bounds = facts.range_with_debts if rows.x.min() < 0 else facts.range
        if np.ndim(estimate) == 0:
            return np.clip(estimate, *bounds)
        whole = estimate[0]
        has_parts = self.splits or len(estimate) == 13
        if not has_parts or whole == np.clip(whole, *bounds):
            return estimate
        cut = estimate * np.clip(whole, *bounds) / whole
        cut[4:7] = estimate[4:7]  # the sources' shares
        return cut

    def slopes(self, step=1e-6):
        """In the log of each observation's weight."""
        ones = np.ones(len(self.rows.x))
        value = self.less_its_linear_part
        nothing = 0 * self(ones)
        if self.rules.is_smoothed:
            slopes = np.array([nothing] * len(ones))
            effects = self.rules.case.smoothed_effects(*self.kept(ones))
            slopes[analysed(self.rows)] = effects
            return slopes
        moves = zip(step * np.eye(len(ones)), analysed(self.rows), strict=True)
        return np.array(
            [
                (value(ones + m) - value(ones - m)) / (2 * step) if own else nothing
                for m, own in moves
            ]
        )


def influence(rules, rows, method):
    """By row."""
    statistic = Statistic(rules, observations(rows))
    statistic.estimate(spare=method == "jackknife")
    is_analysed = analysed(statistic.rows)
    w = statistic.rows.weights
    effects = statistic.slopes()
    ones = np.ones(len(w))
    if method == "jackknife" and not rules.is_smoothed:
        falls = [statistic(ones) - statistic(ones - own) for own in np.eye(len(w))]
        effects = np.array(falls) * (1 - 1 / is_analysed.sum())
    by_observation = np.where(
        is_analysed, effects * w[is_analysed].sum() / np.where(w == 0, 1, w), 0
    )
    counts = np.ones(len(rows.x), int) if rows.counts is None else rows.counts
    by_row = np.zeros(len(rows.x))
    by_row[np.repeat(np.arange(len(counts)), counts)] = by_observation
    is_asked_for = (counts > 0) & (True if rows.weights is None else rows.weights != 0)
    is_asked_for &= True if rows.domain is None else rows.domain
    return np.where(is_asked_for & np.isnan(rows.x), np.nan, by_row)


def _around(values, scales, centre=None):
    values = np.array(values)
    scales = np.array(scales)
    if not (scales > 0).any():
        return 0 * values.sum(0)
    centre = values[scales > 0].mean(0) if centre is None else centre
    return scales @ (values - centre) ** 2


def _replicate_variance(terms, method):
    rules = terms[0][1].rules
    rows = terms[0][1].rows
    for _, statistic in terms:
        factors = rows.replicates[analysed(statistic.rows)]
        if (factors == factors[0]).all():
            raise Undefined("one cluster")
    if method == "delta":
        slopes = sum(sign * statistic.slopes() for sign, statistic in terms)
        changes = (rows.replicates - 1).T @ slopes
    else:
        ones = np.ones(len(rows.x))
        usable = [
            f
            for f in rows.replicates.T
            if all(has_estimate(rules, own.kept(f)[0].x) for _, own in terms)
        ]
        changes = [
            sum(sign * (own(f) - own(ones)) for sign, own in terms) for f in usable
        ]
    if len(changes) < 2:
        raise Undefined("too few replicates")
    return _around(
        changes, [rules.replicate_scale] * len(changes), 0 if rules.mse else None
    )


def _design_variance(terms, method, has_design):
    rules = terms[0][1].rules
    rows = terms[0][1].rows
    in_survey = np.any(
        [
            own.rows.weights != 0 if has_design else analysed(own.rows)
            for _, own in terms
        ],
        axis=0,
    )
    units = _units(rows)
    strata = _strata(itertools.compress(units, in_survey))
    unsampled = {
        stratum: 1 - fraction
        for stratum, fraction in _drawn_fractions(rows, strata).items()
    }
    for _, statistic in terms:
        filled = set(itertools.compress(units, analysed(statistic.rows)))
        is_lone = any(
            len(strata[stratum]) == 1 and unsampled[stratum] > 0
            for stratum, _ in filled
        )
        if len(filled) < 2 or (is_lone and rules.lonely == "raise"):
            raise Undefined("a single unit")

    def members(unit):
        return np.array([own == unit for own in units])

    values = []
    scales = []
    variance = 0
    slopes = (
        sum(sign * statistic.slopes() for sign, statistic in terms)
        if method == "delta"
        else None
    )
    for stratum, own in strata.items():
        size = len(own)
        part = unsampled[stratum] * (size > 1 or rules.lonely != "certainty")
        if method == "delta":
            totals = [slopes[members(unit)].sum(0) for unit in own]
            variance += (
                _around(totals, [part * size / (size - 1)] * size)
                if size > 1
                else part * totals[0] ** 2
            )
            continue
        in_stratum = np.array([unit[0] == stratum for unit in units])
        for unit in own if part > 0 else ():
            factors = np.where(in_stratum, size / max(size - 1, 1), 1) * ~members(unit)
            values.append(sum(sign * statistic(factors) for sign, statistic in terms))
            scales.append(part * (1 - 1 / (size if size > 1 else len(strata))))
    return _around(values, scales) if values else variance


def estimate_and_error(terms, method, has_design):
    """Of a signed sum of statistics of one survey, each given as (sign, statistic)."""
    estimate = sum(sign * statistic.estimate(spare=1) for sign, statistic in terms)
    if terms[0][1].rows.replicates is not None:
        return estimate, np.sqrt(_replicate_variance(terms, method))
    if terms[0][1].rules.is_smoothed:
        method = "delta"  # whose slopes are then Woodruff's
    return estimate, np.sqrt(_design_variance(terms, method, has_design)) + 0 * estimate
