"""Options that once misread one another, and input that was converted wrongly: each
with its right answer."""

import functools

import array_api_strict
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from npri_jax._backends.common import thresholds
from tests.support.oracle import GINI as GINI_CASE
from tests.support.oracle import central_difference, definition, jackknife_error

GINI = npri.Gini()
THEIL = npri.Theil()
X = np.array([1.0, 2, 3, 5, 8, 40])
Z = np.arange(1.0, 41) ** 2
ROWS = np.arange(40)
COUNTS = [3, 1, 4, 2, 5, 6]


def assert_digits(found, expected):
    assert_allclose(found, expected, rtol=0, atol=5e-6)


def test_clusters_of_one_row_each_hold_its_count():
    assert_digits(
        npri.standard_error(GINI, X, counts=COUNTS, clusters=np.arange(6)), 0.16336
    )


def test_each_row_of_a_domains_sample_is_deleted_in_turn():
    assert_digits(npri.standard_error(GINI, Z, domain=ROWS % 8 == 0), 0.19879)


def test_a_stratified_domain_against_rs_jkn(outside_data):
    schools = pd.read_csv(outside_data("apistrat_scores.csv"))
    design = npri.Design(schools.pw, strata=schools.stype, fpc=schools.fpc)
    error = npri.standard_error(
        THEIL, schools.enroll, design=design, domain=schools.meals >= 95
    )
    assert_allclose(error, 0.037077, atol=5e-7)


def test_a_stratified_jackknife_that_is_linearized_says_so(monkeypatch):
    monkeypatch.setattr(thresholds, "deletes_each_unit", lambda *_: False)
    with pytest.warns(RuntimeWarning, match="linearized"):
        npri.standard_error(npri.MthGini(3), Z, strata=ROWS % 2)


@pytest.mark.slow
def test_rows_of_a_batch_are_surveys_of_their_own():
    clusters = ROWS // 2

    def error(weights):
        domain = np.isin(clusters, [0, 9, 10, 19])
        return npri.standard_error(
            THEIL, Z, method="delta", clusters=clusters, weights=weights, domain=domain
        )

    weights = np.array([clusters < 10, clusters >= 10], float)
    assert_digits(
        [error(weights), jax.jit(error)(weights), jax.vmap(error)(weights)],
        [[0.68890, 0.08504]] * 3,
    )


@pytest.mark.parametrize("method", ["percentile", "basic", "bca", "studentized"])
def test_the_interval_of_a_census_is_its_estimate(method):
    result = npri.confidence_interval(
        GINI, X, design=npri.Design(fpc=[6] * 6), method=method, n_resamples=19
    )
    assert_digits([result.low, result.high, *result.replicates], 0.72881)


def test_the_interval_of_nearly_a_census_holds_its_estimate():
    design = npri.Design(fpc=[0.999] * 40)
    result = npri.confidence_interval(
        GINI, Z, design=design, method="percentile", n_resamples=199
    )
    assert result.low < result.estimate < result.high


@pytest.mark.parametrize("fpc", [[400, 8], [0.01, 0.5]], ids=["sizes", "fractions"])
def test_population_sizes_imply_weights(fpc):
    sales = [10, 12, 15, 19, 40, 60, 90, 200]
    strata = np.repeat([0, 1], 4)
    design = npri.Design(strata=strata, fpc=np.repeat(fpc, 4))
    assert_digits(npri.estimate(GINI, sales, design=design, unbiased=False), 0.21868)
    weighted = npri.fit_gamma(sales, weights=np.repeat([100, 2], 4))
    assert_allclose(npri.fit_gamma(sales, design=design).shape, weighted.shape)


def test_a_decomposition_with_counts_takes_the_method_asked_for():
    result = npri.decompose(GINI, X, [0, 1] * 3, counts=COUNTS)
    assert result.method == "jackknife"
    expected = jackknife_error(
        functools.partial(definition, GINI_CASE), np.repeat(X, COUNTS)
    )
    assert_allclose(result.total.standard_error, expected)


def test_paired_samples_may_have_weights_of_their_own():
    y = np.array([2.0, 3, 4, 5, 7, 20])
    weights = [1, 1, 1, 1, 1, 5]
    for pair in ((weights, weights[::-1]), [weights, weights[::-1]]):
        result = npri.compare(GINI, X, y, paired=True, weights=pair)
        assert result.difference.shape == ()
        assert_digits(result.difference, -0.02596)
    rows = [weights, weights[::-1]]  # beside a batch of two, a list is that batch's
    batch = npri.compare(GINI, [X, X], [y, y], paired=True, weights=rows)
    assert_allclose(
        batch.difference,
        [npri.compare(GINI, X, y, paired=True, weights=row).difference for row in rows],
    )
    assert (
        npri.compare(GINI, X, y, paired=True, counts=(COUNTS, COUNTS)).difference.shape
        == ()
    )
    for name in ("counts", "clusters", "strata"):
        with pytest.raises(npri.InputError, match=f"one array of {name}"):
            npri.compare(GINI, X, y, paired=True, **{name: (COUNTS, COUNTS[::-1])})


@pytest.mark.heavy
def test_two_domains_of_very_different_sizes(outside_data):
    people = pd.read_csv(outside_data("eusilc.csv"))
    design = npri.Design(people.rb050, people.db030, people.db040)
    domains = (people.age >= 70, people.age < 70)
    result = npri.compare(
        npri.SGini(3), people.eqIncome, people.eqIncome, design=design, domain=domains
    )
    assert_allclose(
        [result.difference, result.standard_error], [0.0076775, 0.0096733], atol=5e-8
    )


@pytest.mark.parametrize(
    ("patient_limit", "method"), [(40, "jackknife"), (10, "linearized jackknife")]
)
def test_two_domains_take_one_way(monkeypatch, patient_limit, method):
    def compare():
        return npri.compare(
            npri.SGini(3), Z, Z, clusters=ROWS % 10, domain=(ROWS < 8, ROWS >= 8)
        )

    def limit_at(usual, patient):
        return lambda units, length, is_patient=False: (
            length <= (patient if is_patient else usual)
        )

    monkeypatch.setattr(
        thresholds, "deletes_each_unit", limit_at(*[40 * (method == "jackknife")] * 2)
    )
    expected = compare()
    monkeypatch.setattr(thresholds, "deletes_each_unit", limit_at(10, patient_limit))
    assert (compare().method, compare().standard_error) == (
        method,
        expected.standard_error,
    )


@pytest.mark.slow
def test_a_compiled_host_batch_with_clusters():
    batch = np.random.default_rng(0).gamma(2, size=(16, 1100))
    clusters = np.arange(1100) // 10
    found = npri.standard_error(npri.SCV(), batch, clusters=clusters)
    assert_allclose(
        found[:2],
        [npri.standard_error(npri.SCV(), row, clusters=clusters) for row in batch[:2]],
    )


def test_a_batch_keeps_the_exact_jackknife_of_its_rows(monkeypatch):
    monkeypatch.setattr(thresholds, "deletes_each_unit", lambda *_: False)
    batch = np.random.default_rng(0).gamma(2, size=(2, 300))
    clusters = np.arange(300) // 3
    found = npri.standard_error(npri.SCV(), batch, clusters=clusters)
    assert_allclose(
        found,
        [npri.standard_error(npri.SCV(), row, clusters=clusters) for row in batch],
    )


@pytest.mark.parametrize(
    "options", [{"clusters": np.arange(8) // 2}, {}], ids=["clusters", "rows"]
)
def test_a_paired_comparison_fails_as_the_standard_error_does(options):
    v = np.array([0.0, 0, 0, 1, 2, 3, 4, 5])
    for x, y, name in ((v, v + 1, "x"), (v + 1, v, "y")):
        with pytest.raises(
            npri.InputError,
            match=f"No finite result for palma on {name}. A ratio of shares",
        ):
            npri.compare(npri.Palma(), x, y, paired=True, **options)


@pytest.mark.slow
def test_several_domains_with_any_kind_of_input():
    masks = np.array([ROWS % 2 == 0, ROWS % 2 == 1])
    expected = npri.standard_error(GINI, Z, domain=masks, clusters=ROWS // 4)
    assert_allclose(
        npri.standard_error(GINI, iter(Z), domain=masks, clusters=ROWS // 4), expected
    )
    assert_allclose(
        npri.standard_error(GINI, Z, domain=masks, clusters=iter(ROWS // 4)), expected
    )
    foreign = npri.standard_error(
        GINI, array_api_strict.asarray(Z), domain=masks, clusters=ROWS // 4
    )
    assert foreign.__array_namespace__() is array_api_strict
    assert_allclose(np.from_dlpack(foreign), expected)

    def low(key):
        return npri.confidence_interval(
            GINI, Z, domain=masks, key=key, method="percentile", n_resamples=19
        ).low

    assert_allclose(jax.jit(low)(jax.random.key(3)), low(3), rtol=1e-5)


@pytest.mark.slow
def test_a_study_leaves_empty_what_confidence_interval_refuses():
    options = {
        "estimators": ["u-statistic", "plug-in"],
        "intervals": ["gamma-exact"],
        "n_replicates": 64,
        "key": 0,
    }
    with pytest.warns(RuntimeWarning, match="no interval of the estimator plug-in"):
        own, plug_in = npri.simulate("gini", "gamma:3", 8, **options).rows()
    assert own["coverage_gamma-exact"] > 0.8
    assert np.isnan(
        [plug_in[f"{name}_gamma-exact"] for name in ("coverage", "width")]
    ).all()


@pytest.mark.parametrize(
    "weights", [None, [0, 1, 2, 1, 3, 0]], ids=["plain", "weightless ends"]
)
def test_slopes_at_the_ends_of_the_lorenz_curve_are_one_sided(weights, x64):
    def share(low, high):
        return npri.estimate(npri.Share(low, high), X, weights=weights)

    present = X if weights is None else X[1:-1]
    mean = np.average(X, weights=weights)
    assert_allclose(
        jax.grad(share, (0, 1))(0.0, 1.0), [-present[0] / mean, present[-1] / mean]
    )


@pytest.mark.slow
def test_the_same_under_a_population(x64):
    def share(low, high):
        return npri.population_value(npri.Share(low, high), stats.uniform(1, 2))

    assert_allclose(jax.grad(share, (0, 1))(0.0, 1.0), [-1 / 2, 3 / 2])
    assert_allclose(
        jax.jacfwd(
            lambda low: npri.population_value(npri.Share(low, 1), npri.Pareto(3))
        )(0.0),
        -2 / 3,
    )


@pytest.mark.slow
def test_a_replicate_that_is_left_out_does_not_reach_the_gradient(x64):
    factors = np.array(
        [
            [0, 1, 2, 1],
            [0, 2, 1, 1],
            [0, 1, 1, 2],
            [2, 1, 0, 1],
            [2, 0, 1, 1],
            [2, 1, 1, 0.0],
        ]
    )
    design = npri.ReplicateDesign(np.ones(6), factors, kind="bootstrap")

    def error(x):
        return npri.standard_error(GINI, x, design=design, domain=np.arange(6) < 3)

    with pytest.warns(RuntimeWarning, match="Left out 1 of the 4"):
        assert_allclose(jax.grad(error)(X), central_difference(error, X), atol=1e-8)


MASKED = np.ma.masked_greater([10, 20, 35, 50, 80, 130, 99999], 1000)
CODED = pa.chunked_array(
    [pa.array([1, 2]).dictionary_encode(), pa.array([None, 40]).dictionary_encode()]
)


@pytest.mark.parametrize(
    "x", [[MASKED, MASKED], ([MASKED], [list(MASKED)]), [MASKED, jnp.ones(7)]]
)
def test_masks_within_lists_are_kept(x):
    first = np.ravel(npri.estimate(GINI, x, nan_policy="omit"))[0]
    assert_digits(first, 0.48923)


@pytest.mark.parametrize(
    "column",
    [
        CODED,
        pd.Series(pd.arrays.ArrowExtensionArray(CODED)),
        pl.Series([1, 2, None, 40], dtype=pl.Int128),
    ],
    ids=["arrow", "pandas", "polars"],
)
def test_a_null_stays_missing(column):
    assert_digits(npri.estimate(GINI, column, nan_policy="omit"), 0.90698)
    assert_digits(npri.estimate(GINI, [column, column], nan_policy="omit"), 0.90698)
    assert_digits(
        npri.analyze({"x": column}, indices="gini", interval="delta").rows()[0][
            "estimate"
        ],
        0.90698,
    )
    with pytest.raises(
        npri.InputError, match="clusters has 1 missing value, at position 2"
    ):
        npri.standard_error(GINI, X[:4], clusters=column)
    with pytest.raises(npri.InputError, match=r"missing value.*position 2"):
        npri.Empirical(column)


def test_tables_of_those_columns():
    assert_digits(
        npri.estimate(
            GINI, pa.table({"a": CODED, "b": CODED}), axis=0, nan_policy="omit"
        ),
        0.90698,
    )
    ids = [2**100 + k // 2 for k in range(6)]  # as floats they would all be equal
    frame = pl.DataFrame(
        {"x": X.astype(int), "id": ids}, schema={"x": pl.Int128, "id": pl.Int128}
    )
    expected = npri.standard_error(GINI, X, clusters=np.arange(6) // 2)
    assert_allclose(
        npri.standard_error(GINI, frame["x"], clusters=frame["id"]), expected
    )
    assert_allclose(
        npri.analyze(frame, "x", "gini", clusters="id").rows()[0]["standard_error"],
        expected,
    )


@pytest.mark.parametrize("jit_comes_first", [False, True])
@pytest.mark.parametrize("reach", ["closure", "jitted helper", "attribute"])
def test_a_kernels_arrays_leave_no_trace(reach, jit_comes_first):
    tenths = np.array([0.1, -0.1])

    def distance(a, b, weights=None):
        return 10 * jnp.abs(
            (jnp.stack([a, b]) * (tenths if weights is None else weights)).sum()
        )

    class Holder:
        def __init__(self):
            self.weights = np.array([0.1, -0.1])

        def __call__(self, a, b):
            return distance(a, b, self.weights)

    helper = jax.jit(distance)
    kernel = {
        "closure": distance,
        "jitted helper": lambda a, b: helper(a, b),
        "attribute": Holder(),
    }[reach]
    users = jax.jit(lambda a, b: kernel(a, b))
    with jax.numpy_dtype_promotion("standard"):
        if jit_comes_first:
            users(1.0, 2.0)
        index = npri.Custom(kernel, 2, 1)
        assert_allclose(npri.estimate(index, X), npri.estimate(GINI, X), rtol=1e-14)
        assert_allclose(jax.jit(lambda a, b: kernel(b, a))(1.0, 3.0), 2, rtol=1e-6)


def test_a_studys_own_functions_leave_no_trace():
    ranks = np.linspace(-1, 1, 10)
    means = np.full(1, 2.0)

    def gini(x):
        return (x * ranks).mean() / x.mean()

    class Exponential:
        def sample(self, key, shape):
            return jax.random.exponential(key, shape) * means

        def population_value(self, index):
            return 0.5

    population = Exponential()
    with jax.numpy_dtype_promotion("standard"):
        options = {"n_replicates": 64, "key": 0, "estimators": ["u-statistic", gini]}
        own, users = npri.simulate("gini", population, 10, **options).rows()
        assert_allclose(users["bias"], own["bias"], rtol=1e-12)
        assert jax.jit(gini)(jnp.arange(1.0, 11)).dtype == np.float32
        assert (
            jax.jit(lambda key: population.sample(key, (3,)))(jax.random.key(0)).dtype
            == np.float32
        )


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (
            stats.rv_discrete(values=([14.3, 22.2, 26.1, 58.9], [0.4, 0.3, 0.2, 0.1])),
            0.24125,
        ),
        (
            stats.rv_discrete(values=([14, 21.9, 25.8, 58.6], [0.4, 0.3, 0.2, 0.1]))(
                loc=0.3
            ),
            0.24125,
        ),
        (stats.poisson(3, loc=0.1), 0.30843),
        (stats.poisson(3, 0.1), 0.30843),
        (stats.Binomial(n=10, p=0.3), 0.26778),
    ],
)
def test_discrete_laws(law, expected):
    assert_digits(npri.population_value(GINI, law), expected)


@pytest.mark.slow
@pytest.mark.parametrize("a", [2.5, 4])
def test_a_power_tail_against_the_zeta_function(a):
    law = stats.zipf(a)
    mean = mp.zeta(a - 1) / mp.zeta(a)
    theil = -mp.zeta(a - 1, derivative=1) / mp.zeta(a - 1) - mp.log(mean)
    # The mean of the lesser of two draws is the sum of the squared chances of reaching
    # each k.
    lesser = mp.nsum(lambda k: (mp.zeta(a, k) / mp.zeta(a)) ** 2, [1, mp.inf])
    found = [npri.population_value(index, law) for index in (THEIL, GINI)]
    assert_allclose(found, [float(theil), float(1 - lesser / mean)], rtol=1e-9)


def test_a_power_tail_has_only_its_own_moments():
    assert_allclose(
        npri.population_value(npri.CoefficientOfVariation(), stats.zipf(4)),
        stats.zipf(4).std() / stats.zipf(4).mean(),
    )
    with pytest.raises(npri.InputError, match=r"X\^3 is infinite under zipf\(4\)"):
        npri.population_value(npri.GeneralizedEntropy(3), stats.zipf(4))
    with pytest.raises(npri.InputError, match=r"X\^2 is infinite"):
        npri.asymptotic_variance(GINI, stats.zipf(3))
    single = npri.population_value(npri.Atkinson(jnp.float32(0.5)), stats.zipf(4))
    assert_allclose(
        single, npri.population_value(npri.Atkinson(0.5), stats.zipf(4)), rtol=1e-4
    )
    with pytest.raises(npri.InputError, match="no finite mean"):
        npri.population_value(GINI, stats.zipf(2))


def test_a_histogram_with_an_empty_bin():
    law = stats.rv_histogram(([1, 0, 2], [0, 1, 2, 3]), density=False)
    # Within a bin two draws are 1/3 apart, and across, 2.
    mean = 11 / 6
    distance = (1 / 9 + 4 / 9) / 3 + 4 / 9 * 2
    assert_allclose(npri.population_value(GINI, law), distance / (2 * mean), rtol=1e-10)
    assert_allclose(
        npri.population_value(npri.Share(0, 2 / 3), law),
        (1 / 6 + 2.25 / 3) / mean,
        rtol=1e-10,
    )
    ours = npri.sampling_distribution("hoover", law, 5, n_replicates=4000, key=0)
    assert (
        stats.ks_2samp(
            ours, npri.estimate(npri.Hoover(), law.rvs((4000, 5), random_state=0))
        ).pvalue
        > 1e-3
    )


def test_a_discrete_law_has_a_readable_label():
    (row,) = npri.simulate("gini", stats.poisson(3), 10, n_replicates=64, key=0).rows()
    assert row["population"] == "poisson(3)"
    replicates = npri.sampling_distribution(
        "gini", stats.poisson(3), 10, n_replicates=64, key=0
    )
    assert_allclose(replicates.mean() - row["true_value"], row["bias"])


def test_a_row_with_a_missing_value_is_nan_even_where_counts_empty_a_stratum():
    complete = np.array([1.0, 4, 2, 7, 3, 9, 5])
    batch = np.array([complete, [1.0, np.nan, 2, 7, 3, 9, 5]])
    survey = {
        "counts": [1, 2, 1, 0, 1, 1, 2],
        "clusters": np.arange(7),
        "strata": [0, 0, 0, 1, 2, 2, 2],
    }
    errors = npri.standard_error(npri.Gini(), batch, nan_policy="propagate", **survey)
    assert_allclose(
        errors,
        [npri.standard_error(npri.Gini(), complete, **survey), np.nan],
        rtol=1e-12,
    )
