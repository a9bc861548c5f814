"""Designs, domains and replicate weights, against R and against literal deletions."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import npri_jax as npri
from npri_jax._backends.common import thresholds as common_thresholds
from npri_jax._backends.numpy import thresholds as numpy_thresholds
from tests.support.oracle import (
    CASES,
    FAMILIES,
    GINI,
    MEANS,
    SCV,
    SHANNON,
    SHARES,
    THEIL,
    TOP_SHARE,
    definition,
    tiered,
)
from tests.support.paths import DATA

SURVEY, FIGURES = (
    pd.read_csv(DATA / "survey" / f"{name}.csv") for name in ("survey", "figures")
)
X = SURVEY.income.to_numpy(float)
INSIDE = SURVEY.inside.to_numpy(bool)
REPLICATES = SURVEY.filter(like="rep")
DESIGNS = {
    "weights": npri.Design(SURVEY.weight),
    "rows": npri.Design(SURVEY.weight, strata=SURVEY.merged),
    "implied": npri.Design(strata=SURVEY.merged, fpc=100 * SURVEY.merged**2),
    "clusters": npri.Design(SURVEY.weight, SURVEY.psu),
    "strata": npri.Design(SURVEY.weight, SURVEY.psu, SURVEY.merged),
    "fpc": npri.Design(SURVEY.weight, SURVEY.psu, SURVEY.stratum, SURVEY["size"]),
    "certainty": npri.Design(
        SURVEY.weight, SURVEY.psu, SURVEY.stratum, lonely="certainty"
    ),
    "adjust": npri.Design(SURVEY.weight, SURVEY.psu, SURVEY.stratum, lonely="adjust"),
    "Fay": npri.ReplicateDesign(SURVEY.weight, REPLICATES, kind="fay", rho=0.3),
    "BRR": npri.ReplicateDesign(SURVEY.weight, REPLICATES, kind="brr"),
    "bootstrap": npri.ReplicateDesign(
        SURVEY.weight, REPLICATES, kind="bootstrap", mse=False
    ),
    "successive-difference": npri.ReplicateDesign(
        SURVEY.weight, REPLICATES, kind="sdr"
    ),
}
STATISTICS = {
    "gini": npri.Gini(),
    "ustat": npri.Gini(),
    "theil": npri.Theil(),
    "top": npri.Share(0.8, 1),
    "scv": npri.SCV(),
}


def ours(row, x, design, inside, other):
    index = STATISTICS.get(row.statistic, npri.Theil())
    options = {
        "design": design,
        "method": row.method,
        "unbiased": row.statistic == "ustat",
    }
    if row.part == "difference":
        result = npri.compare(index, x, x, domain=(inside, other), **options)
        return result.difference, result.standard_error
    options["domain"] = inside if row.part == "domain" else None
    if row.statistic == "between":
        result = npri.decompose(index, x, SURVEY.group, **options).between
    else:
        result = npri.confidence_interval(index, x, **options)
    return result.estimate, result.standard_error


@pytest.mark.parametrize("name", DESIGNS)
def test_figures_of_rs_survey_package(name):
    rows = FIGURES[FIGURES.design == name]
    assert len(rows) >= 2
    for row in rows.itertuples():
        found = ours(row, X, DESIGNS[name], INSIDE, SURVEY.group == "a")
        assert_allclose(found, [row.value, row.se], rtol=1e-10, err_msg=str(row))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fpc", "adjust", "Fay", "weights"])
def test_the_same_with_everything_traced(name, x64):
    rows = FIGURES[(FIGURES.design == name) & (FIGURES.part != "all")].drop_duplicates(
        "statistic"
    )
    for row in [
        *rows.itertuples(),
        *FIGURES[FIGURES.design == name].tail(2).itertuples(),
    ][:: 3 if name == "fpc" else 1]:
        found = jax.jit(ours, static_argnums=0)(
            row, X, DESIGNS[name], INSIDE, (SURVEY.group == "a").to_numpy()
        )
        assert_allclose(found, [row.value, row.se], rtol=1e-10, err_msg=str(row))


def literal_jackknife(value, weights, clusters, strata):
    replicates = []
    scales = []
    for h, c in sorted(set(zip(strata, clusters, strict=True))):
        size = len(set(clusters[strata == h]))
        replicates.append(
            value(
                weights * np.where(strata == h, (clusters != c) * size / (size - 1), 1)
            )
        )
        scales.append(1 - 1 / size)
    return np.sqrt(scales @ (np.array(replicates) - np.mean(replicates)) ** 2)


SMALL = np.random.default_rng(0).gamma(2, size=(2, 11))
CLUSTERS = np.array([0, 0, 1, 2, 2, 0, 1, 1, 2, 3, 3])
STRATA = np.repeat([0, 1], [5, 6])


@pytest.mark.parametrize("case", tiered(CASES), ids=str)
def test_every_index_under_each_kind_of_design(case):
    (x, w), mask = SMALL, np.arange(11) != 2

    def value(weights):
        return definition(
            case, x[mask & (weights != 0)], weights[mask & (weights != 0)]
        )

    error = npri.standard_error(
        case.index, x, weights=w, clusters=CLUSTERS, strata=STRATA, domain=mask
    )
    assert_allclose(
        error, literal_jackknife(value, w, CLUSTERS, STRATA), rtol=1e-10, atol=1e-15
    )
    factors = np.random.default_rng(1).uniform(0.5, 1.5, (11, 3))
    factors[4, 0], factors[np.argmin(w), 1] = (
        0,
        -0.1 * (case.formula is None or case in MEANS),
    )
    design = npri.ReplicateDesign(w, w[:, None] * factors, scale=0.7)
    result = npri.confidence_interval(
        case.index, x, design=design, domain=mask, method="jackknife"
    )
    assert_allclose(
        result.replicates, [value(w * own) for own in factors.T], rtol=1e-11
    )
    assert_allclose(
        result.standard_error**2,
        0.7 * np.sum((result.replicates - value(w)) ** 2),
        rtol=1e-9,
        atol=1e-28,
    )
    assert result.method == "replicate weights"


def test_a_share_under_negative_weights_follows_the_curve():
    design = npri.ReplicateDesign(
        np.ones(5), [[1, 1], [-0.5, 1], [2, 1], [1.5, 1], [1, 1]], scale=1
    )
    result = npri.confidence_interval(
        npri.Share(0.6, 1), [1, 2, 3, 4, 10], design=design
    )
    assert_allclose(result.replicates, [14 / 22, 14 / 20])


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [GINI, THEIL, *MEANS[3:], *SHARES, SCV, SHANNON], ids=str
)
@pytest.mark.parametrize("giant", [1, 1e20, 1e-20])
def test_many_replicates_take_a_shortcut_to_the_same_error(
    case, giant, x64, monkeypatch
):
    rng = np.random.default_rng(0)
    x = rng.gamma(2, size=500)
    w = rng.uniform(1, 3, 500)
    clusters = rng.geometric(0.02, 500)
    x[0] *= giant
    matrix = w[:, None] * rng.poisson(1, (500, 9))
    counts = rng.integers(0, 3, 500) + (np.arange(500) == 0)
    designs = [
        npri.ReplicateDesign(w, own, kind="bootstrap")
        for own in (matrix, np.asfortranarray(matrix))
    ]
    designs.append(npri.Design(w, clusters, clusters % 7))

    def error(x, design, **options):
        return npri.standard_error(
            case.index, x, design=design, domain=np.arange(500) < 400, **options
        )

    def every():
        return [
            error(x, one, **options)
            for one in designs
            for options in ({"counts": counts}, {"unbiased": False})
        ]

    if giant > 1 and case in (GINI, THEIL):
        assert_allclose(
            jax.jit(error)(x, designs[-1]), error(x, designs[-1]), rtol=1e-9
        )
    found = every()
    monkeypatch.setattr(common_thresholds, "sums_replicates", lambda *_: False)
    monkeypatch.setattr(numpy_thresholds, "is_worth_a_window", lambda _: False)
    monkeypatch.setattr(numpy_thresholds, "factors_resamples", lambda *_: False)
    assert_allclose(found, every(), rtol=1e-9)


def test_a_linearized_jackknife_says_so(monkeypatch):
    monkeypatch.setattr(common_thresholds, "deletes_each_unit", lambda *_: False)
    options = {"weights": SURVEY.weight, "clusters": SURVEY.psu}
    with pytest.warns(RuntimeWarning, match="linearized"):
        error = npri.standard_error(npri.SCV(), X, **options)
    effects = (
        npri.influence(npri.SCV(), X, weights=SURVEY.weight, method="jackknife")
        * SURVEY.weight
        / SURVEY.weight.sum()
    )
    assert_allclose(error, np.sqrt(15 * effects.groupby(SURVEY.psu).sum().var()))
    assert (
        npri.confidence_interval(npri.SCV(), X, method="jackknife", **options).method
        == "linearized jackknife"
    )
    assert (
        npri.compare(npri.SCV(), X, X**2, paired=True, **options).method
        == "linearized jackknife"
    )
    assert (
        npri.confidence_interval(npri.Gini(), X, method="jackknife", **options).method
        == "jackknife"
    )
    monkeypatch.undo()
    assert (
        common_thresholds.deletes_each_unit(128, 10**8),
        common_thresholds.deletes_each_unit(200, 10**6),
    ) == (True, False)


def test_the_small_faulty_surveys():
    data = pd.read_csv(DATA / "faults" / "domain.csv")
    options = {"unbiased": False, "method": "delta"}
    design = npri.Design(clusters=data.psu, strata=data.stratum)
    masks = data[["a", "b"]].to_numpy().T == 1
    assert_allclose(
        npri.standard_error(
            GINI.index, data.income, design=design, domain=masks, **options
        ),
        [0.11053, 0.08467],
        atol=5e-6,
    )
    missing = data.income.where(masks[0])
    assert_allclose(
        npri.standard_error(
            GINI.index, missing, design=design, nan_policy="omit", **options
        ),
        0.11053,
        atol=5e-6,
    )
    data = pd.read_csv(DATA / "faults" / "lonely_psu.csv")
    design = npri.Design(clusters=data.psu, strata=data.stratum, lonely="certainty")
    assert_allclose(
        npri.standard_error(GINI.index, data.income, design=design, **options),
        0.06403,
        atol=5e-6,
    )


@pytest.mark.slow
def test_what_lies_outside_a_domain_is_not_read(x64):
    x = np.where(INSIDE, X, np.resize([-1, 0, np.nan, np.inf], len(X)))
    design = DESIGNS["strata"]

    def error(x, mask):
        return npri.standard_error(
            npri.MeanLogDeviation(), x, design=design, domain=mask
        )

    expected = error(X, INSIDE)
    assert_allclose(
        [
            error(x, INSIDE),
            jax.jit(error)(x, INSIDE),
            error(np.stack([x, x]), np.stack([INSIDE] * 2))[1],
        ],
        expected,
    )
    assert not jax.grad(error)(x, INSIDE)[~INSIDE].any()
    values = npri.influence(npri.Gini(), x, design=design, domain=INSIDE)
    assert_allclose(
        values[INSIDE],
        npri.influence(
            npri.Gini(), X[INSIDE], weights=SURVEY.weight[INSIDE].to_numpy()
        ),
    )
    assert not values[~INSIDE].any()
    assert (
        npri.fit_gamma(x, design=design, domain=INSIDE).shape
        == npri.fit_gamma(X[INSIDE], weights=SURVEY.weight[INSIDE]).shape
    )
    with pytest.raises(
        npri.InputError,
        match=f"1 negative value, at position {np.flatnonzero(INSIDE)[-1]}",
    ):
        error(np.where(np.arange(len(X)) == np.flatnonzero(INSIDE)[-1], -1, x), INSIDE)


@pytest.mark.parametrize("name", ["weights", "rows", "strata", "BRR"])
def test_counts_repeat_the_rows_of_a_design(name):
    counts = 1 + np.arange(len(X)) % 3
    data = SURVEY.loc[SURVEY.index.repeat(counts)].reset_index()
    design = {
        "weights": lambda: npri.Design(data.weight),
        "rows": lambda: npri.Design(data.weight, strata=data.merged),
        "strata": lambda: npri.Design(data.weight, data.psu, data.merged),
        "BRR": lambda: npri.ReplicateDesign(
            data.weight, data.filter(like="rep"), kind="brr"
        ),
    }[name]()
    expected = npri.standard_error(
        npri.Gini(), data.income, design=design, domain=data.inside
    )
    assert_allclose(
        npri.standard_error(
            npri.Gini(), X, counts=counts, design=DESIGNS[name], domain=INSIDE
        ),
        expected,
    )


@pytest.mark.parametrize("name", ["strata", "Fay"])
def test_a_design_is_paired_with_the_data_by_labels(name):
    x = SURVEY.income.sort_values()
    design = DESIGNS[name]
    expected = npri.standard_error(npri.Gini(), X, design=design, domain=INSIDE)
    assert_allclose(
        npri.standard_error(npri.Gini(), x, design=design, domain=SURVEY.inside == 1),
        expected,
    )
    expected = npri.compare(npri.Gini(), X, X**2, design=design).standard_error
    assert_allclose(
        npri.compare(npri.Gini(), x, SURVEY.income**2, design=design).standard_error,
        expected,
    )
    shuffled = npri.ReplicateDesign(SURVEY.weight, REPLICATES[::-1], kind="brr")
    assert_allclose(error_under(shuffled), error_under(DESIGNS["BRR"]), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("lonely", ["certainty", "adjust"])
@pytest.mark.parametrize("fpc", [None, 0.6])
def test_the_bootstrap_has_the_designs_variance(lonely, fpc, x64):
    rng = np.random.default_rng(0)
    clusters = np.arange(1200) // 3
    x = rng.gamma(20, size=400)[clusters] * rng.gamma(50, size=1200)
    mask = clusters % 3 > 0
    design = npri.Design(
        rng.uniform(1, 2, 1200),
        clusters,
        np.where(clusters < 20, clusters, clusters // 20 + 20),
        fpc,
        lonely,
    )

    def interval(x, mask, method="studentized"):
        return npri.confidence_interval(
            npri.Gini(), x, design=design, domain=mask, n_resamples=2000, method=method
        )

    result = interval(x, mask)
    linear = interval(x, mask, method="jackknife")
    assert result.method == "studentized"
    assert_allclose(
        result.replicates.std(), linear.standard_error, rtol=4 / np.sqrt(2 * 2000)
    )
    assert_allclose(
        [result.low, result.high],
        [linear.low, linear.high],
        atol=0.6 * linear.standard_error,
    )  # second-order terms
    if (lonely, fpc) == ("adjust", 0.6):
        assert_allclose(jax.jit(interval)(x, mask).high, result.high, rtol=1e-9)


def test_degrees_of_freedom():
    def freedom(**options):
        result = npri.confidence_interval(npri.Gini(), X, method="jackknife", **options)
        g = result.estimate
        t = (
            (special.logit(result.high) - special.logit(g))
            * g
            * (1 - g)
            / result.standard_error
        )
        return [
            df
            for df in range(1, 80)
            if np.isclose(stats.t.ppf(0.975, df), t, rtol=1e-9)
        ]

    assert freedom(design=DESIGNS["strata"]) == [15 - 4]
    assert freedom(
        design=DESIGNS["strata"], domain=SURVEY.psu.isin([1, 2, 3, 6, 7])
    ) == [4]
    assert freedom(design=DESIGNS["BRR"]) == [REPLICATES.shape[1] - 1]
    assert freedom(
        design=npri.ReplicateDesign(
            SURVEY.weight, REPLICATES, rscales=np.ones(REPLICATES.shape[1]), df=30
        )
    ) == [30]


def test_the_delta_method_under_replicate_weights():
    effects = (
        npri.influence(npri.Gini(), X, weights=SURVEY.weight) / SURVEY.weight.sum()
    )
    moves = effects @ (REPLICATES.to_numpy() - SURVEY.weight.to_numpy()[:, None])
    assert_allclose(
        npri.standard_error(npri.Gini(), X, design=DESIGNS["BRR"], method="delta"),
        np.sqrt(np.mean(moves**2)),
    )


def test_independent_samples_that_share_clusters_are_refused():
    a = SURVEY[INSIDE]
    b = SURVEY[~INSIDE]
    with pytest.raises(npri.InputError, match=r"share .* cluster labels.*domain="):
        npri.compare(npri.Gini(), a.income, b.income, clusters=(a.psu, b.psu))
    with pytest.raises(npri.InputError, match=r"share .* cluster labels"):
        npri.compare(
            npri.Gini(),
            a.income,
            b.income,
            design=(npri.Design(clusters=a.psu), npri.Design(clusters=b.psu)),
        )
    relabelled = npri.compare(
        npri.Gini(), a.income, b.income, clusters=(a.psu, b.psu + 100)
    )
    each = [
        npri.standard_error(npri.Gini(), own.income, clusters=own.psu) for own in (a, b)
    ]
    assert_allclose(relabelled.standard_error, np.hypot(*each))
    shorthand = npri.compare(
        npri.Gini(),
        X,
        X,
        weights=SURVEY.weight,
        clusters=SURVEY.psu,
        domain=(INSIDE, ~INSIDE),
    )
    assert (
        shorthand.low
        == npri.compare(
            npri.Gini(), X, X, design=DESIGNS["clusters"], domain=(INSIDE, ~INSIDE)
        ).low
    )


def test_two_variables_of_one_survey_each_miss_their_own_values():
    design = DESIGNS["strata"]
    other = (SURVEY.group == "a").to_numpy()
    holed = npri.compare(
        npri.Gini(),
        np.where(INSIDE, X, np.nan),
        np.where(other, X, np.nan),
        design=design,
        nan_policy="omit",
    )
    assert_allclose(
        holed.low,
        npri.compare(npri.Gini(), X, X, design=design, domain=(INSIDE, other)).low,
    )


W = SURVEY.weight.to_numpy()
R = REPLICATES.to_numpy()


def error_under(design=None, **options):
    return npri.standard_error(npri.Gini(), X, design=design, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: error_under(DESIGNS["strata"], weights=W), "not both"),
        (lambda: error_under(npri.Design(clusters=[1, 2, 3])), "The design has 3 rows"),
        (
            lambda: error_under(
                npri.Design(W, SURVEY.psu, "s" + SURVEY.stratum.astype(str))
            ),
            "labelled 's5'.*lonely=",
        ),
        (lambda: error_under(DESIGNS["strata"], domain=SURVEY.psu == 3), "one cluster"),
        (lambda: error_under(domain=SURVEY.psu), "A domain is a mask"),
        (lambda: error_under(domain=X < 0), "within its domain, is empty"),
        (
            lambda: npri.Design(W, SURVEY.psu, fpc=SURVEY["size"]),
            "fpc varies within the sample",
        ),
        (
            lambda: npri.Design(W, SURVEY.psu, SURVEY.stratum, 3),
            "less than the number of units drawn from the stratum '3'",
        ),
        (lambda: npri.Design(W, fpc=0), "zero or negative"),
        (lambda: npri.Design(-W), "negative"),
        (lambda: npri.Design(W, lonely="average"), "lonely must be one of"),
        (lambda: npri.ReplicateDesign(W, R), "give kind"),
        (lambda: npri.ReplicateDesign(W, R, kind="fay"), "rho"),
        (lambda: npri.ReplicateDesign(W, R.T, kind="brr"), "a row for each"),
        (
            lambda: npri.ReplicateDesign(W, R / W[:, None], kind="brr"),
            "seem to be factors",
        ),
        (
            lambda: npri.ReplicateDesign(
                W, np.where(R[3, 2] == R, np.nan, R), kind="brr"
            ),
            "missing or infinite",
        ),
        (
            lambda: npri.ReplicateDesign(W * INSIDE, R, kind="brr"),
            "zero but replicated",
        ),
        (lambda: npri.ReplicateDesign(W, R, rscales=[1, 2]), "one for each replicate"),
        (
            lambda: npri.confidence_interval(
                npri.Gini(), X, design=DESIGNS["BRR"], method="bca"
            ),
            "does not go with a ReplicateDesign",
        ),
        (
            lambda: npri.compare(
                npri.Gini(), X, X, design=DESIGNS["strata"], method="studentized"
            ),
            "independent",
        ),
        (lambda: npri.decompose(npri.Atkinson(1), X, SURVEY.group), "no sum of parts"),
        (
            lambda: npri.decompose(npri.Gini(), X, SURVEY.group.where(INSIDE)),
            "groups has .* missing",
        ),
    ],
)
def test_bad_designs(call, message):
    with pytest.raises(npri.InputError, match=message):
        call()


def gini_by_pairs(x, w, groups, unbiased):
    means = (
        pd.Series(w * x).groupby(groups).transform("sum")
        / pd.Series(w).groupby(groups).transform("sum")
    ).to_numpy()
    pairs = np.outer(w, w) - unbiased * np.diag(w * w)
    total, between = (
        pairs / (2 * pairs.sum() * np.average(x, weights=w)) * abs(v[:, None] - v)
        for v in (x, means)
    )
    within = total[groups[:, None] == groups].sum()
    return np.array(
        [total.sum(), within, between.sum(), total.sum() - within - between.sum()]
    )


def entropy_by_groups(x, w, groups, alpha):
    def entropy(x, w):
        return npri.estimate(npri.GeneralizedEntropy(alpha), x, weights=w)

    parts = [(x[groups == g], w[groups == g]) for g in set(groups)]
    means, masses = np.transpose(
        [(np.average(a, weights=b), b.sum()) for a, b in parts]
    )
    shares = masses / w.sum() * (means / np.average(x, weights=w)) ** alpha
    return np.array(
        [
            entropy(x, w),
            shares @ [entropy(*part) for part in parts],
            entropy(means, masses),
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "oracle", "option"),
    [(npri.Gini(), gini_by_pairs, True), (npri.Gini(), gini_by_pairs, False)]
    + [(npri.GeneralizedEntropy(a), entropy_by_groups, a) for a in (-1, 0, 1, 2)],
    ids=["gini", "plug-in gini", "-1", "0", "1", "2"],
)
def test_decompositions(index, oracle, option, x64):
    groups, psu, strata = (
        SURVEY[name].to_numpy() for name in ("group", "psu", "merged")
    )

    def parts(w):
        return oracle(X[w > 0], w[w > 0], groups[w > 0], option)

    def found(x, method, groups=groups, design=DESIGNS["strata"]):
        result = npri.decompose(
            index, x, groups, design=design, method=method, unbiased=option is not False
        )
        named = [
            getattr(result, name) for name in ("total", "within", "between", "overlap")
        ]
        return [
            [getattr(part, name) for part in named if part]
            for name in ("estimate", "standard_error")
        ]

    by_deletion = [
        literal_jackknife(lambda w, k=k: parts(w)[k], W, psu, strata)
        for k in range(len(parts(W)))
    ]
    assert_allclose(found(X, "jackknife"), [parts(W), by_deletion], rtol=1e-9)
    slopes = [
        (parts(W * (1 + 1e-5 * (psu == c))) - parts(W * (1 - 1e-5 * (psu == c)))) / 2e-5
        for c in range(1, 16)
    ]
    totals = pd.DataFrame(slopes).groupby(
        SURVEY.groupby("psu").merged.first().to_numpy()
    )
    assert_allclose(
        found(X, "delta")[1],
        np.sqrt(totals.var().mul(totals.size(), axis=0).sum()),
        rtol=1e-7,
    )
    assert_allclose(
        found(X, "jackknife", design=None)[1][0],
        npri.standard_error(index, X, unbiased=option is not False),
    )
    if option in (True, 2):
        traced = jax.jit(lambda x, groups: found(x, "delta", groups))(
            np.stack([X, X]), pd.factorize(groups)[0]
        )
        assert_allclose(np.array(traced)[..., 1], found(X, "delta"), rtol=1e-10)


def test_a_large_decomposition_names_its_method():
    x = np.random.default_rng(0).gamma(2, size=5000)
    with pytest.warns(RuntimeWarning, match="those of the delta method"):
        assert npri.decompose(npri.Theil(), x, x > 1).method == "delta"
    separate = npri.decompose(npri.Gini(), x[:50], x[:50] > 1)
    assert (separate.method, separate.overlap.estimate) == (
        "jackknife",
        pytest.approx(0, abs=1e-15),
    )


@pytest.mark.parametrize("case", [*tiered(FAMILIES[1:5:2]), TOP_SHARE], ids=str)
@pytest.mark.slow
def test_a_batch_under_a_design_equals_single_calls(case, x64):
    batch = np.random.default_rng(0).gamma(2, size=(70, len(X)))
    for design in (DESIGNS["fpc"], DESIGNS["Fay"]):
        expected = [
            npri.standard_error(case.index, row, design=design, domain=INSIDE)
            for row in batch[:2]
        ]
        assert_allclose(
            npri.standard_error(case.index, batch, design=design, domain=INSIDE)[:2],
            expected,
            rtol=1e-10,
        )
        single = jax.jit(
            jax.vmap(
                lambda x, design=design: npri.standard_error(
                    case.index, x, design=design, domain=INSIDE
                )
            )
        )
        assert_allclose(single(np.float32(batch[:2])), expected, rtol=2e-4)
