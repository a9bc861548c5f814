"""Any index, estimator, verb and set of options gives what the literal oracle does, or
a clear refusal.

A new option belongs in `Plan` and `draw_plan`, and in the oracle. For a longer run with
other draws, set NPRI_CROSSED to a number: each test then takes that many times its
examples.
"""

import dataclasses
import functools
import os
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, event, given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import npri_jax as npri
from tests.support import literal_ranks, oracle
from tests.support import literal_survey as literal
from tests.support.literal_ranks import CONCENTRATION, MEASURES, QUANTILE_RATIO, Measure
from tests.support.literal_survey import Rows, Rules, Statistic, Undefined, observations
from tests.support.oracle import GINI, HOOVER, MEANS, SCV, THEIL

TIMES = int(os.environ.get("NPRI_CROSSED", "1"))

BUILT_IN = [case for case in oracle.CASES if "custom" not in str(case)]
INDICES = [GINI] * 6 + [case for case in BUILT_IN if case.order < 4]
RARE_INDICES = [
    oracle.EXTENDED,
    oracle.CUSTOM_PAIR,
    oracle.CUSTOM_TRIPLE,
    *oracle.FUNCTIONALS,
]
"""They take long to sum by `itertools`, or to compile."""
TAKE_DEBTS = [
    *oracle.BUILT_IN[:4],
    oracle.S_GINI,
    *oracle.SHARES,
    oracle.PALMA,
    MEANS[-1],
]
HAVE_GAMMA_FORMS = [GINI, SCV, THEIL, HOOVER]
DECOMPOSE = [GINI, GINI, *MEANS[:3]]

COMPARISONS = ["independent", "paired", "paired with two weights", "two domains"]
VERBS = [
    "estimate",
    "influence",
    "standard_error",
    "standard_error",
    "interval",
    "interval",
    "decompose",
    *COMPARISONS,
]
BOOTSTRAPS = ["studentized", "percentile", "basic", "bca"]
GAMMA_METHODS = ["parametric", "gamma-exact"]
MODEL_METHODS = [*GAMMA_METHODS, "pareto-tail"]
"""They take the observations as independent draws, so that a domain is a sample of its
own."""
GAMMA_ESTIMATORS = ["gamma-mle", "gamma-umvue"]
FACTORS = [0, 0.5, 1, 1.5, 2]
"""Each cluster has these in its replicates, in some order."""
SPLITS = np.array([[1, 1, -1], [0, 2, -1], [2, 0, -1], [0.5, 0.5, 0], [1, 0, 0]])
"""A value's sources, which add up to it with no rounding, so that its ties stay."""
SOURCE_FIGURES = ["contribution", "share", "concentration", "marginal_effect"]
FAULTS_OF_THE_CALL = "single sampling unit|replicate . have no positive total"
"""`on_invalid="nan"` does not excuse these."""
EXPECTED_WARNINGS = (
    "Intervals and tests|Left out .* replicates|Source . has a total of zero"
)


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to ask for. `seed` draws the data."""

    verb: str
    method: str
    case: oracle.Case | Measure = dataclasses.field(repr=False)
    index: str
    estimator: str | None
    counts: bool
    weights: bool
    clusters: str | None
    strata: bool
    fpc: str | None
    lonely: str
    domain: bool
    replicates: bool
    mse: bool
    missing: bool
    debts: bool
    as_design: bool
    """Whether weights, clusters and strata go in a `Design` when they need not."""
    batch: tuple[int, ...]
    varying: tuple[str, ...]
    """What differs between the rows of a batch, besides the values."""
    axis: int
    length: int | None
    """Of each sample, if it is to be long enough for the shortcuts and too long for the
    oracle."""
    seed: int

    @property
    def rules(self):
        return Rules(self.case, self.estimator, self.lonely, self.mse)

    @property
    def is_ranked(self):
        return isinstance(self.case, Measure) and self.case.is_ranked

    @property
    def has_units(self):
        return bool(self.clusters or self.strata or self.fpc)

    @property
    def uses_design(self):
        needs_one = self.fpc or self.replicates or self.lonely != "raise"
        return bool(
            needs_one
            or self.as_design
            or (self.has_units and self.verb in ("estimate", "influence"))
        )

    @property
    def error_method(self):
        return "delta" if self.method == "delta" else "jackknife"


def draw_plan(number, batches, lengths=(None,)):
    """Hypothesis draws this number alone. Its own choices would cluster near the
    simplest, and these must cross."""
    rng = np.random.default_rng(number)

    def pick(choices):
        return choices[rng.integers(len(choices))]

    def chance(probability):
        return bool(rng.random() < probability)

    verb = pick(VERBS)
    debts = chance(0.15)
    estimator = pick(
        [None] * 6
        + ["plug-in"] * 4
        + ["u-statistic", "jackknife", "gamma-mle", "gamma-umvue"]
    )
    case = pick(
        RARE_INDICES
        if chance(0.02) and None in lengths
        else TAKE_DEBTS
        if debts and chance(0.9)
        else INDICES
    )
    if verb == "decompose":
        case = pick(DECOMPOSE)
        estimator = pick([None, "plug-in"])
    elif estimator in GAMMA_ESTIMATORS:
        case = pick(HAVE_GAMMA_FORMS)
    own_methods = {
        "interval": ["adaptive"] * 5 + BOOTSTRAPS + MODEL_METHODS,
        "independent": ["adaptive", "adaptive", "studentized"],
        "paired": ["adaptive"],
        "two domains": ["adaptive"],
    }
    method = pick(["jackknife", "jackknife", "delta", *own_methods.get(verb, [])])
    if estimator == "gamma-umvue" and method == "delta":
        method = "jackknife"  # the oracle has no weights to differentiate it in
    if method in GAMMA_METHODS:
        case = pick(HAVE_GAMMA_FORMS)
    refuses_designs = (
        estimator in ("jackknife", "gamma-umvue") or method in MODEL_METHODS
    )
    is_plain = refuses_designs and chance(0.8)
    has_two_weights = verb == "paired with two weights"
    replicates = not is_plain and not has_two_weights and chance(0.2)
    may_have_units = not is_plain and not replicates
    strata = may_have_units and chance(0.5)
    plan = Plan(
        verb=verb,
        method=method,
        case=case,
        index=str(case),
        estimator=estimator,
        counts=chance(0.35),
        weights=has_two_weights or replicates or chance(0.2 if is_plain else 0.55),
        clusters=pick([None, None, "several rows", "several rows", "one row"])
        if may_have_units
        else None,
        strata=strata,
        fpc=pick([None, None, None, "sizes", "fractions"])
        if may_have_units and not has_two_weights
        else None,
        lonely=pick(["raise", "certainty", "adjust"])
        if strata and not has_two_weights
        else "raise",
        domain=verb == "two domains" or chance(0.4),
        replicates=replicates,
        mse=chance(0.5),
        missing=chance(0.3),
        debts=debts,
        as_design=not has_two_weights and not is_plain and chance(0.3),
        batch=pick(batches),
        varying=tuple(name for name in ("counts", "weights", "domain") if chance(0.5)),
        axis=pick([-1, -1, 0]),
        length=pick(lengths),
        seed=number,
    )
    # A design has one vector of weights.
    return dataclasses.replace(
        plan,
        varying=tuple(
            v for v in plan.varying if v != "weights" or not plan.uses_design
        ),
    )


def draw_rank_plan(number, batches, lengths=(None,)):
    """The same options, for a measure of rank."""
    plan = draw_plan(number, batches, lengths)
    rng = np.random.default_rng([number, 2])
    measure = MEASURES[rng.integers(len(MEASURES))]
    changes = {"case": measure, "index": str(measure)}
    if measure.is_ranked and rng.random() < 0.5:
        changes["varying"] = (*plan.varying, "rank_by")
    if measure.verb is not None:
        is_plug_in = measure.verb == "sources" and plan.estimator == "plug-in"
        changes["verb"] = measure.verb
        changes["method"] = plan.error_method
        changes["estimator"] = "plug-in" if is_plug_in else None
    elif plan.verb == "decompose":
        changes["verb"] = "standard_error"
    return dataclasses.replace(plan, **changes)


def _values(plan, rng, n):
    x = rng.gamma(2, size=n) + 0.05
    x[rng.integers(n)] = x[0]
    fits_a_gamma = plan.estimator in GAMMA_ESTIMATORS or plan.method in GAMMA_METHODS
    if plan.case.takes_zeros and not fits_a_gamma and rng.random() < 0.4:
        x[rng.integers(n, size=2)] = 0
    if plan.debts:
        x[rng.integers(n)] *= -0.7
    if plan.missing:
        x[rng.integers(n)] = np.nan
    return x


def _masses(plan, rng, n):
    """Those columns that may differ from row to row of a batch. Zeros take rows out of
    the survey."""
    return {
        "counts": rng.choice([0, 1, 2, 3], n, p=[0.1, 0.6, 0.2, 0.1])
        if plan.counts
        else None,
        "weights": rng.uniform(0.5, 3, n) * (rng.random(n) > 0.1)
        if plan.weights
        else None,
        "domain": rng.random(n) < 0.75 if plan.domain else None,
        "rank_by": rng.integers(-2, n // 2, n) / 3 if plan.is_ranked else None,
    }


def _survey(plan, rng):
    """A sample with all its columns."""
    n = plan.length or rng.integers(7, 9 if plan.case.order > 2 else 13)
    strata = (
        np.sort(rng.choice([3, 5, 8], n, p=[0.45, 0.45, 0.1])) if plan.strata else None
    )
    clusters = {
        None: None,
        "one row": rng.permutation(n),
        "several rows": rng.integers(0, 4 + n // 15, n),
    }[plan.clusters]
    by_stratum = {
        None: None,
        "sizes": rng.integers(4 * n, 9 * n, 9),
        "fractions": rng.choice([0.1, 0.5, 0.9, 1], 9),
    }
    fpc = (
        None
        if plan.fpc is None
        else by_stratum[plan.fpc][np.zeros(n, int) if strata is None else strata]
    )
    factors = np.array([rng.permutation(FACTORS) for _ in range(4)])[
        rng.integers(0, 4, n)
    ]
    return Rows(
        _values(plan, rng, n),
        clusters=clusters,
        strata=strata,
        fpc=fpc,
        replicates=factors if plan.replicates else None,
        groups=rng.integers(0, 3, n),
        **_masses(plan, rng, n),
        splits=rng.choice(SPLITS, n) if plan.verb == "sources" else None,
    )


def own_columns(plan):
    """Those that the two samples of one survey do not share. None for other verbs."""
    ranks = ["rank_by"] if "rank_by" in plan.varying else []
    return {
        "paired": ranks,
        "paired with two weights": ["weights", *ranks],
        "two domains": ["domain"],
    }.get(plan.verb)


def draw_batch(plan):
    """For each row of the batch, the samples that the verb takes: one, or two for a
    comparison."""
    rng = np.random.default_rng([plan.seed, 1])
    surveys = [_survey(plan, rng) for _ in range(1 + (plan.verb == "independent"))]

    if plan.verb == "independent" and plan.clusters:
        # Labels in common would mark the two as parts of one survey.
        surveys[1].clusters[:] += surveys[0].clusters.max() + 1

    def varied(rows, names):
        fresh = _masses(plan, rng, len(rows.x))
        return dataclasses.replace(
            rows,
            x=_values(plan, rng, len(rows.x)),
            **{name: fresh[name] for name in names},
        )

    own = own_columns(plan)
    second = None if own is None else varied(surveys[0], own)

    def samples():
        found = [varied(rows, plan.varying) for rows in surveys]
        if own is None:
            return found
        columns = {name: getattr(second, name) for name in own}
        other = dataclasses.replace(found[0], **columns)
        return [found[0], varied(other, [name for name in own if name in plan.varying])]

    return [samples() for _ in np.ndindex(plan.batch)]


def expected(plan, samples):
    """The verb's figures for one row of a batch, by the oracle."""
    rules = plan.rules
    first = samples[0]
    if plan.verb == "estimate":
        statistic = Statistic(rules, observations(first))
        return {"estimate": statistic.reported(statistic.estimate())}
    if plan.method == "parametric":
        return {
            "estimate": Statistic(
                Rules(plan.case, "gamma-mle"), observations(first)
            ).estimate(spare=1)
        }
    if plan.verb == "influence":
        return {"influence": literal.influence(rules, first, plan.method)}
    if plan.verb.startswith("paired"):  # a pair is omitted whole
        is_missing = np.isnan(samples[0].x + samples[1].x)
        samples = [
            dataclasses.replace(rows, x=np.where(is_missing, np.nan, rows.x))
            for rows in samples
        ]
    statistics = [
        Statistic(rules, observations(rows), plan.verb == "decompose")
        for rows in samples
    ]
    terms = list(zip([1, -1], statistics, strict=False))
    has_design = first.has_design and plan.method not in MODEL_METHODS
    if plan.verb == "independent":
        each = [
            literal.estimate_and_error([term], plan.error_method, has_design)
            for term in terms
        ]
        error = np.hypot(each[0][1], each[1][1])
    else:
        _, error = literal.estimate_and_error(terms, plan.error_method, has_design)
    estimate = sum(sign * own.reported(own.estimate()) for sign, own in terms)
    if plan.verb == "sources":
        # A source with no share has no concentration.
        _, _, shares, concentrations, _ = np.split(np.arange(13), [1, 4, 7, 10])
        absent = concentrations[estimate[shares] == 0]
        estimate[absent] = error[absent] = np.nan
    return {"standard_error": error} | (
        {} if plan.verb == "standard_error" else {"estimate": estimate}
    )


def is_refused(plan, batched=False, traced=False):
    """Whether the manual says that these options do not go together."""
    has_survey = plan.has_units or plan.replicates
    estimator = plan.estimator
    wants_error = plan.verb not in ("estimate", "influence")
    rows_are_units = (
        (plan.has_units or plan.domain) and not plan.clusters and not plan.replicates
    )
    repeats_rows = plan.method == "pareto-tail" or (
        wants_error and rows_are_units and plan.method not in GAMMA_METHODS
    )
    is_pareto_tail = plan.method == "pareto-tail"
    counts_are_one_vector = not traced and not (batched and "counts" in plan.varying)
    refused_estimators = {
        "parametric": ["u-statistic", "plug-in", "jackknife", "gamma-umvue"],
        "gamma-exact": ["plug-in"],
        "pareto-tail": GAMMA_ESTIMATORS,
    }
    return (
        (estimator == "u-statistic" and plan.case.formula is not None)
        or (estimator in ("jackknife", "gamma-umvue") and has_survey)
        or (estimator == "gamma-umvue" and plan.weights)
        or (
            plan.debts
            and (
                plan.case not in TAKE_DEBTS + MEASURES or estimator in GAMMA_ESTIMATORS
            )
        )
        or (plan.replicates and plan.method in BOOTSTRAPS[plan.verb == "interval" :])
        or (plan.method in MODEL_METHODS and (has_survey or plan.debts))
        or (plan.method in GAMMA_METHODS and (plan.weights or plan.uses_design))
        or estimator in refused_estimators.get(plan.method, [])
        or (plan.counts and repeats_rows and not counts_are_one_vector)
        or (plan.case is CONCENTRATION and plan.method in MODEL_METHODS)
        or (plan.case is CONCENTRATION and estimator in GAMMA_ESTIMATORS)
        or (plan.case is QUANTILE_RATIO and estimator in ("jackknife", "gamma-umvue"))
        or (plan.case is QUANTILE_RATIO and plan.rules.is_smoothed and is_pareto_tail)
    )


def resamples_debts(plan):
    """A resample may have no positive mean, which the oracle cannot foresee."""
    return plan.debts and plan.method in BOOTSTRAPS


def arguments(plan, rows, weight_scale=1):
    """One sample's columns, as the verbs take them."""
    weights = None if rows.weights is None else rows.weights * weight_scale
    columns = {"x": rows.x, "counts": rows.counts, "domain": rows.domain}
    if plan.replicates:
        # Its scale need not be that of the weights.
        matrix = rows.replicates * rows.weights[:, None]
        options = {
            "scale": plan.rules.replicate_scale,
            "mse": plan.mse,
            "form": "weights",
        }
        columns["design"] = npri.ReplicateDesign(weights, matrix, **options)
    elif plan.uses_design:
        columns["design"] = npri.Design(
            weights, rows.clusters, rows.strata, rows.fpc, plan.lonely
        )
    else:
        columns |= {
            "weights": weights,
            "clusters": rows.clusters,
            "strata": rows.strata,
        }
    columns |= {"rank_by": rows.rank_by, "splits": rows.splits}
    if "rank_by" in plan.varying and plan.verb != "two domains":
        # Some missing observations have their value, and lack their rank.
        lacks_rank = np.isnan(rows.x) & (rows.rank_by > 0)
        columns["x"] = np.where(lacks_rank, 1.5, rows.x)
        columns["rank_by"] = np.where(lacks_rank, np.nan, rows.rank_by)
    columns["groups"] = rows.groups if plan.verb == "decompose" else None
    return {name: column for name, column in columns.items() if column is not None}


def batch_arguments(plan, batch, axis):
    """For each sample, its columns over the whole batch. Those that do not vary stay
    vectors."""

    def stacked(side):
        by_row = [arguments(plan, samples[side]) for samples in batch]
        names = {"x", *plan.varying} & set(by_row[0])
        columns = {
            name: np.reshape([row[name] for row in by_row], (*plan.batch, -1))
            for name in names
        }
        return by_row[0] | {
            name: np.moveaxis(column, -1, axis) for name, column in columns.items()
        }

    return [stacked(side) for side in range(len(batch[0]))]


def figures_first(parts):
    """The estimates and errors of these results, joined along a first axis."""

    def joined(arrays):
        xp = jnp if isinstance(arrays[0], jax.Array) else np
        return xp.concatenate([xp.moveaxis(array, -1, 0) for array in arrays])

    return {
        name: joined([getattr(part, name) for part in parts])
        for name in ("estimate", "standard_error")
    }


def call_sources(plan, x, splits, **options):
    along_the_axis = [1] * x.ndim
    along_the_axis[options["axis"]] = -1
    with np.errstate(invalid="ignore"), jax.numpy_rank_promotion("allow"):
        sources = {k: x * own.reshape(along_the_axis) for k, own in enumerate(splits.T)}
    found = npri.decompose_sources(
        sources, method=plan.method, unbiased=plan.estimator is None, **options
    )
    total = jax.tree.map(lambda a: a[..., None], found.total)
    return figures_first([total, *(getattr(found, name) for name in SOURCE_FIGURES)])


def call(plan, sides, axis=-1, nan_policy="omit", **more):
    """The verb's figures, by the library."""
    index = plan.case.index
    columns = dict(sides[0])
    options = {
        "axis": axis,
        "allow_negative": plan.debts,
        "nan_policy": nan_policy if plan.missing else "raise",
        **more,
    }
    if plan.verb == "sources":
        return call_sources(plan, **columns, **options)
    if plan.verb == "lorenz":
        options |= {"generalized": plan.case.generalized, "method": plan.method}
        points = npri.lorenz(p=literal_ranks.FRACTIONS, **columns, **options)
        return figures_first([points])
    if plan.verb == "decompose":
        found = npri.decompose(
            index,
            method=plan.method,
            unbiased=plan.estimator is None,
            **columns,
            **options,
        )
        parts = [found.total, found.within, found.between]
        return {
            name: [getattr(part, name) for part in parts]
            for name in ("estimate", "standard_error")
        }
    options["estimator"] = plan.estimator
    if plan.verb == "estimate":
        return {"estimate": npri.estimate(index, **columns, **options)}
    options["method"] = plan.method
    if plan.verb in ("influence", "standard_error"):
        return {plan.verb: getattr(npri, plan.verb)(index, **columns, **options)}
    if plan.verb == "interval":
        found = npri.confidence_interval(index, n_resamples=19, **columns, **options)
        return {
            name: getattr(found, name)
            for name in ("estimate", "standard_error", "low", "high")
        }
    own = own_columns(plan)
    columns |= {
        name: (sides[0][name], sides[1][name])
        for name in (set(columns) - {"x"} if own is None else own)
    }
    if plan.verb == "independent" and set(columns) == {"x", "domain"}:
        columns["weights"] = (None, None)  # two domains alone would be of one survey
    options |= {"paired": plan.verb.startswith("paired"), "n_resamples": 19}
    found = npri.compare(index, y=sides[1]["x"], **columns, **options)
    return {"estimate": found.difference} | {
        n: getattr(found, n) for n in ("standard_error", "low", "high", "pvalue")
    }


def outcome(compute, refusal=npri.InputError):
    """The figures, or None for a refusal. Any other exception, or an unexpected
    warning, fails the test."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", EXPECTED_WARNINGS, RuntimeWarning)
        try:
            return compute()
        except refusal:
            return None


def on_host(plan, samples, weight_scale=1):
    return outcome(
        lambda: call(plan, [arguments(plan, rows, weight_scale) for rows in samples])
    )


def row_of(plan, figures, number, axis):
    """One row's part of a batch's figures."""
    place = np.unravel_index(number, plan.batch)

    def own(name, values):
        if name == "influence":
            return np.moveaxis(np.asarray(values), axis, -1)[place]
        return np.asarray(values)[(..., *place)]

    return {name: own(name, values) for name, values in figures.items()}


def assert_same(found, wanted, what, with_limits=True, tolerance=1e-8):
    assert (found is None) == (wanted is None), (
        f"{what}: only one of the two is refused"
    )
    for name in wanted or ():
        is_limit = name in ("low", "high", "pvalue")
        # It would magnify the rounding of a zero.
        is_noise = name == "pvalue" and wanted["standard_error"] < 1e-6
        if (with_limits or not is_limit) and not is_noise:
            assert_allclose(
                found[name],
                wanted[name],
                tolerance,
                tolerance,
                err_msg=f"{what}: {name}",
            )


def assert_literal(plan, samples, found):
    if is_refused(plan):
        assert found is None
        return
    wanted = outcome(lambda: expected(plan, samples), Undefined)
    if found is None and resamples_debts(plan):
        return
    # Central differences have six digits at a kink.
    assert_same(
        found, wanted, "the oracle", tolerance=1e-5 if plan.method == "delta" else 1e-8
    )
    for name in {"low", "high", "pvalue"} & set(found or ()):
        assert not np.isnan(found[name]), name


def draws_follow_the_rows(plan):
    """Whether a bootstrap's random numbers go to the rows by their numbers: the same
    law, but other limits."""
    return (
        plan.method in BOOTSTRAPS
        and (plan.has_units or plan.domain)
        and not plan.clusters
    )


def crossed(examples, shard, batches, lengths=(None,), draw=draw_plan):
    """Failures are not shrunk, since a smaller seed is no simpler."""
    options = {
        "phases": [Phase.generate],
        "suppress_health_check": list(HealthCheck),
        "derandomize": False,
    }

    plans = st.integers(0, 2**32 - 1).map(lambda number: draw(number, batches, lengths))

    def decorate(test):
        return seed(1000 * TIMES + shard)(
            settings(max_examples=examples * TIMES, **options)(given(plans)(test))
        )

    return decorate


def has_a_missing_observation(rows):
    complete = observations(dataclasses.replace(rows, x=np.zeros(len(rows.x))))
    return np.isnan(rows.repeated().x[literal.analysed(complete)]).any()


def has_an_empty_replicate(rows):
    """A `ReplicateDesign` refuses it. If only counts of zero empty it, a verb leaves it
    out with a warning."""
    return rows.replicates is not None and not (rows.weights @ rows.replicates).all()


def check_one_sample(plan):
    (samples,) = draw_batch(plan)
    found = on_host(plan, samples)
    event("refused" if found is None else "computed")
    if plan.length is None:
        assert_literal(plan, samples, found)

    if found and any(map(has_a_missing_observation, samples)):
        sides = [arguments(plan, rows) for rows in samples]
        spoiled = outcome(lambda: call(plan, sides, nan_policy="propagate"))
        # The other sample of a comparison keeps its omitted pairs now, and may be
        # refused for them.
        assert spoiled is not None or plan.verb in COMPARISONS
        assert all(np.isnan(figure).all() for figure in (spoiled or {}).values()), (
            spoiled
        )

    written_out = [rows.repeated() for rows in samples]
    repeated = on_host(plan, written_out)
    if any(map(has_an_empty_replicate, written_out)):
        assert repeated is None
    elif plan.verb != "influence":  # which has a value for each row
        assert_same(repeated, found, "repeated rows")

    rng = np.random.default_rng(plan.seed)
    orders = [rng.permutation(len(rows.x)) for rows in samples]
    orders = orders if plan.verb == "independent" else orders[:1] * len(orders)
    shuffled = on_host(
        plan, [rows.take(order) for rows, order in zip(samples, orders, strict=True)]
    )
    moved = (
        {"influence": found["influence"][orders[0]]}
        if found and plan.verb == "influence"
        else found
    )
    assert_same(
        shuffled, moved, "another order", with_limits=not draws_follow_the_rows(plan)
    )

    factor = 10.0 ** rng.choice([-150, -3, 5, 150])
    scaled = on_host(plan, [dataclasses.replace(r, x=r.x * factor) for r in samples])
    if scaled and plan.verb == "lorenz" and plan.case.generalized:
        scaled = {name: figure / factor for name, figure in scaled.items()}
    assert_same(scaled, found, "scaled values")
    assert_same(
        on_host(plan, samples, 10.0 ** rng.choice([-100, -3, 4, 100])),
        found,
        "scaled weights",
    )


def check_a_batch(plan):
    batch = draw_batch(plan)
    together = outcome(
        lambda: call(plan, batch_arguments(plan, batch, plan.axis), plan.axis)
    )
    alone = [on_host(plan, samples) for samples in batch[:4]]
    event("refused" if together is None else "computed")
    resamples_differ = (
        plan.method in BOOTSTRAPS and plan.counts and "counts" in plan.varying
    )
    if resamples_differ and resamples_debts(plan):
        return
    assert (together is None) == (None in alone or is_refused(plan, batched=True))
    for number, wanted in enumerate(alone if together else ()):
        assert_same(
            row_of(plan, together, number, plan.axis),
            wanted,
            f"row {number}",
            not resamples_differ,
        )


def check_tracing(plan):
    """Every array and design is an argument of the compiled function."""
    batch = draw_batch(plan)
    sides = outcome(lambda: batch_arguments(plan, batch, -1))
    if sides is None:
        return
    maps = plan.batch != () and plan.axis == 0

    def function(sides):
        return call(plan, sides)

    if maps:
        function = jax.vmap(
            function,
            (
                [
                    {
                        name: 0 if name in ("x", *plan.varying) else None
                        for name in sides[0]
                    }
                ]
                * len(sides),
            ),
            -1,
        )
    with jax.enable_x64(True):
        traced = outcome(lambda: jax.jit(function)(sides))
    event("refused" if traced is None else "vmap" if maps else "jit")
    assert (traced is None) == is_refused(plan, traced=True)
    if resamples_debts(plan):
        return
    for number, samples in enumerate(batch if traced else ()):
        found = row_of(plan, traced, number, 0 if maps else -1)
        wanted = on_host(plan, samples)
        if wanted is None:
            last = found.get(
                "standard_error", found.get("influence", found.get("estimate"))
            )
            assert not np.isfinite(last).all(), (
                "what the host refuses has a finite result under tracing"
            )
        else:
            assert_same(
                found,
                wanted,
                f"row {number}",
                with_limits=not (plan.method in BOOTSTRAPS and plan.counts),
            )


def lenient_outcome(compute):
    """The figures, or None for a fault of the call or the design, which is no row's."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", EXPECTED_WARNINGS, RuntimeWarning)
        try:
            return compute()
        except npri.InputError as error:
            assert re.search(FAULTS_OF_THE_CALL, str(error)), error
            return None


def assert_same_or_nan(found, wanted, what, with_limits=True):
    """What is refused alone is NaN among others."""
    if wanted is not None:
        assert_same(found, wanted, what, with_limits)
        return
    last = found.get("standard_error", found.get("influence", found.get("estimate")))
    assert np.isnan(last).all(), what


def check_invalid_rows(plan):
    """The first row has an infinite value, and others may be invalid by chance."""
    if is_refused(plan, batched=True) or resamples_debts(plan):
        return
    batch = draw_batch(plan)
    batch[0][0].x[:] = np.inf
    together = lenient_outcome(
        lambda: call(plan, batch_arguments(plan, batch, -1), on_invalid="nan")
    )
    resamples_differ = plan.counts and "counts" in plan.varying
    for number, samples in enumerate(batch if together else ()):
        found = row_of(plan, together, number, -1)
        wanted = on_host(plan, samples)
        assert_same_or_nan(found, wanted, f"row {number}", not resamples_differ)


GROUP_COUNT = 3


def of_one_sample(plan):
    """With one of the verbs that take groups and sparse arrays."""
    if plan.verb in ("estimate", "standard_error", "interval", "lorenz", "sources"):
        return plan
    method = plan.method if plan.method in ("jackknife", "delta") else "jackknife"
    return dataclasses.replace(plan, verb="standard_error", method=method)


def group_alone(plan, rows, number):
    """As a domain under a design, and otherwise as a sample of its own."""
    is_member = rows.groups == number
    if plan.uses_design or plan.has_units or plan.domain:
        domain = is_member if rows.domain is None else is_member & rows.domain
        as_domain = dataclasses.replace(plan, domain=True)
        return as_domain, dataclasses.replace(rows, domain=domain)
    return plan, rows.take(np.flatnonzero(is_member))


def check_groups(plan, traced=False):
    plan = of_one_sample(plan)
    ((rows,),) = draw_batch(plan)
    alone = [group_alone(plan, rows, number) for number in range(GROUP_COUNT)]
    if is_refused(alone[0][0], traced=traced) or resamples_debts(plan):
        return

    def by_group(columns):
        return call(plan, [columns], n_groups=GROUP_COUNT, on_invalid="nan")

    function = jax.jit(by_group) if traced else by_group
    with jax.enable_x64(True):
        together = lenient_outcome(
            lambda: function(arguments(plan, rows) | {"groups": rows.groups})
        )
    event("refused" if together is None else "computed")
    with_limits = not (traced and plan.method in BOOTSTRAPS and plan.counts)
    for number, (own_plan, own_rows) in enumerate(alone if together else ()):
        found = {name: figure[..., number] for name, figure in together.items()}
        wanted = on_host(own_plan, [own_rows])
        assert_same_or_nan(found, wanted, f"group {number}", with_limits)
        if wanted is not None and not traced and plan.case.order == 2:
            assert_literal(own_plan, [own_rows], found)


TRACED_GROUPS = functools.partial(check_groups, traced=True)


def check_a_sparse_batch(plan):
    plan = dataclasses.replace(of_one_sample(plan), varying=())
    if plan.verb == "sources":  # which takes no sparse array
        return
    sides = outcome(lambda: batch_arguments(plan, draw_batch(plan), plan.axis))
    if sides is None:
        return
    stored = [sides[0] | {"x": sparse.coo_array(sides[0]["x"])}]
    found, wanted = (
        outcome(lambda s=s: call(plan, s, plan.axis)) for s in (stored, sides)
    )
    event("refused" if wanted is None else "computed")
    assert_same(found, wanted, "sparse")


def with_no_design(plan):
    """A summary refuses those, and ranks, which test_summaries.py sees to."""
    plan = of_one_sample(plan)
    return dataclasses.replace(
        plan,
        clusters=None,
        strata=False,
        fpc=None,
        lonely="raise",
        domain=False,
        replicates=False,
        as_design=False,
    )


def check_summary(plan):
    """So few values have a bin each, and then a summary loses nothing."""
    if plan.is_ranked or plan.verb == "sources":
        return
    plan = with_no_design(plan)
    ((rows,),) = draw_batch(plan)
    # Rounding keeps two values from one bin, and tied ones get the same weight.
    x = np.minimum(rows.x.round(2), 7)
    _, firsts, ties = np.unique(x, return_index=True, return_inverse=True)
    weights = None if rows.weights is None else rows.weights[firsts[ties]]
    rows = dataclasses.replace(rows, x=x, weights=weights)
    rules = {"nan_policy": "omit", "allow_negative": plan.debts}
    parts = np.array_split(np.random.default_rng(plan.seed).permutation(len(x)), 3)
    summary = sum(
        npri.summarize(**arguments(plan, rows.take(part)), **rules) for part in parts
    )
    found = outcome(lambda: call(plan, [{"x": summary}]))
    event("refused" if found is None else "computed")
    if plan.method in [*BOOTSTRAPS, "pareto-tail"] and plan.verb == "interval":
        assert found is None
    else:
        assert_literal(plan, [rows], found)
        assert_same(found, on_host(plan, [rows]), "the raw data")


@pytest.mark.parametrize("draw", [draw_plan, draw_rank_plan])
def test_a_summary_of_few_values_is_literal(draw):
    crossed(60, 40, [()], draw=draw)(check_summary)()


@pytest.mark.parametrize("shard", [0, *map(oracle.slow, range(1, 4))])
def test_one_sample_is_literal_and_indifferent_to_order_and_scale(shard):
    crossed(110, shard, [()])(check_one_sample)()


@pytest.mark.slow
@pytest.mark.parametrize("shard", range(4, 6))
def test_a_batch_is_a_loop_over_its_rows(shard):
    crossed(150, shard, [(1,), (2,), (2,), (3,), (2, 2)])(check_a_batch)()


@pytest.mark.slow
@pytest.mark.parametrize("shard", range(6, 10))
def test_host_input_jit_and_vmap_agree(shard):
    crossed(8, shard, [(), (2,), (2,)])(check_tracing)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "examples", "batches", "lengths"),
    [
        (check_invalid_rows, 120, [(3,)], [None]),
        (check_groups, 80, [()], [None, None, 24]),
        (check_a_sparse_batch, 100, [(), (2,), (2, 2)], [None]),
        (TRACED_GROUPS, 14, [()], [24]),
    ],
    ids=["invalid rows", "groups", "sparse", "traced groups"],
)
def test_other_kinds_of_batch(check, examples, batches, lengths):
    crossed(examples, 11, batches, lengths)(lambda plan: check(plan))()


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("check", "examples", "batches"),
    [
        (check_one_sample, 60, [()]),
        (check_a_batch, 20, [(2,), (17,)]),
        (check_tracing, 6, [(), (2,)]),
    ],
    ids=["one sample", "a batch", "tracing"],
)
def test_the_same_equalities_where_the_shortcuts_begin(check, examples, batches):
    crossed(examples, 10, batches, lengths=[300, 300, 1100])(check)()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("check", "examples", "batches", "lengths"),
    [
        pytest.param(check_one_sample, 250, [()], [None], id="one sample"),
        pytest.param(check_a_batch, 120, [(1,), (2,), (2, 2)], [None], id="a batch"),
        pytest.param(check_invalid_rows, 60, [(3,)], [None], id="invalid rows"),
        pytest.param(check_groups, 50, [()], [None, None, 24], id="groups"),
        pytest.param(check_a_sparse_batch, 50, [(), (2,)], [None], id="sparse"),
        pytest.param(check_tracing, 24, [(), (2,), (2,)], [None], id="tracing"),
        pytest.param(TRACED_GROUPS, 10, [()], [24], id="traced groups"),
        pytest.param(check_one_sample, 40, [()], [300], id="long samples"),
    ],
)
def test_measures_of_rank(check, examples, batches, lengths):
    crossed(examples, 12, batches, lengths, draw_rank_plan)(lambda plan: check(plan))()
