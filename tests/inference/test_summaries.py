"""`summarize`, and the verbs on its result. The raw data give the reference."""

import itertools
import math
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._backends.numpy import thresholds
from npri_jax._indices.base import functional_of
from tests.support import oracle
from tests.support.paths import DATA
from tests.support.processes import JOINING, finish, free_address, start_python

GINI = npri.Gini()
THEIL = npri.Theil()
RATIO = npri.QuantileRatio(0.9, 0.1)


def incomes(n, seed=0):
    return np.random.default_rng(seed).lognormal(10, 0.8, n)


def masses(n):
    rng = np.random.default_rng(1)
    return {"weights": rng.lognormal(0, 1, n), "counts": rng.integers(0, 4, n)}


def assert_same_summary(found, wanted, tolerance=1e-12):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for own, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert_allclose(own, other, rtol=tolerance, atol=tolerance)


# ---- Results


@pytest.mark.parametrize("case", oracle.tiered(oracle.CASES), ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_every_index_has_the_estimate_and_errors_of_the_raw_data(case, weighted):
    # A custom kernel takes all its tuples, and so gets few bins.
    is_kernel_of_ours = case not in (oracle.CUSTOM_PAIR, oracle.CUSTOM_TRIPLE)
    n = 20_000 if is_kernel_of_ours else 200
    x = incomes(n) if is_kernel_of_ours else np.random.default_rng(0).uniform(1, 1.5, n)
    options = masses(n) if weighted else {}
    summary = npri.summarize(x, **options)
    assert len(summary._bins) < np.count_nonzero(options.get("counts", x))
    tolerance = 5e-5 if str(case).startswith("indicator") else 1e-6
    for unbiased in (True, False):
        found = npri.estimate(case.index, summary, unbiased=unbiased)
        wanted = npri.estimate(case.index, x, unbiased=unbiased, **options)
        assert_allclose(found, wanted, rtol=0, atol=tolerance)
    # At this size, the jackknife of an index that gives only a value is linearized.
    has_jackknife = functional_of(case.index).facts.has_closed_effects
    methods = ["delta", "jackknife"] if has_jackknife else ["delta"]
    for method in methods:
        found = npri.standard_error(case.index, summary, method=method)
        wanted = npri.standard_error(case.index, x, method=method, **options)
        if weighted:
            # The heaviest weights' cubes matter a little, and a bin does not keep them.
            # Such terms are all the error of Linear, which is constant.
            assert_allclose(found, wanted, rtol=1e-2, atol=1e-6)
        else:
            assert_allclose(found, wanted, rtol=1e-3, atol=1e-14)


@pytest.mark.heavy
def test_a_custom_kernel_of_three_gets_coarser_bins_and_says_so():
    def spread(a, b, c):
        return jnp.maximum(jnp.maximum(a, b), c) - jnp.minimum(jnp.minimum(a, b), c)

    x = incomes(100_000) * (np.arange(100_000) > 50)
    with pytest.warns(RuntimeWarning, match="merged from 1,024 to 64 for each"):
        found = npri.confidence_interval(npri.Custom(spread, 3, 1), npri.summarize(x))
    wanted = npri.confidence_interval(npri.MthGini(3), x, method="jackknife")
    assert_allclose(found.estimate, wanted.estimate, rtol=0, atol=5e-6)
    assert_allclose(found.standard_error, wanted.standard_error, rtol=1e-3)


@pytest.mark.parametrize("index", [THEIL, npri.SCV(), npri.Atkinson(2)], ids=str)
def test_a_smooth_index_is_right_to_twelve_digits(index):
    x = incomes(100_000)
    assert_allclose(
        npri.estimate(index, npri.summarize(x)), npri.estimate(index, x), 1e-12
    )


@pytest.mark.parametrize("weighted", [False, True])
def test_intervals_and_curves(weighted):
    x = incomes(50_000)
    options = masses(len(x)) if weighted else {}
    summary = npri.summarize(x, **options)
    for method, tolerance in (("jackknife", 1e-6), ("adaptive", 1e-5)):
        asked = {"method": method, "confidence_level": 0.9}
        found = npri.confidence_interval(GINI, summary, **asked)
        wanted = npri.confidence_interval(GINI, x, **asked, **options)
        assert found.method == method
        assert_allclose(
            [found.low, found.high], [wanted.low, wanted.high], atol=tolerance
        )
    for generalized in (False, True):
        found = npri.lorenz(summary, [0.1, 0.5, 0.99, 1], generalized)
        wanted = npri.lorenz(x, [0.1, 0.5, 0.99, 1], generalized, **options)
        assert_allclose(found.estimate, wanted.estimate, rtol=1e-6)
        assert_allclose(found.standard_error, wanted.standard_error, 1e-3, 1e-12)


@pytest.mark.parametrize("estimator", ["jackknife", "gamma-mle", "gamma-umvue"])
def test_other_estimators(estimator):
    x = incomes(20_000)
    found = npri.estimate(GINI, npri.summarize(x), estimator=estimator)
    assert_allclose(found, npri.estimate(GINI, x, estimator=estimator), atol=1e-7)


def test_tied_values_stay_tied():
    """A pair on the Indicator's threshold would be split by the least spread."""
    x = np.random.default_rng(0).choice([0.1, 0.2, 0.7, 1e-3], 100_000)
    summary = npri.summarize(np.array_split(x, 3))
    values, counts = np.unique(x, return_counts=True)
    for index in (npri.Indicator(1 / 3), RATIO, GINI):
        wanted = npri.estimate(index, values, counts=counts)
        assert_allclose(npri.estimate(index, summary), wanted, rtol=1e-15)
    constant = npri.summarize([np.full(50_000, 0.1), [0.1] * 7])
    assert npri.estimate(GINI, constant) == 0
    assert npri.standard_error(THEIL, constant) == 0


def test_nearly_equal_values_keep_their_variance():
    x = 1234.5 + np.random.default_rng(0).normal(0, 1e-7, 100_000)
    cv = npri.estimate(npri.CoefficientOfVariation(), npri.summarize(x))
    assert_allclose(cv, (x - 1234.5).std() / x.mean(), rtol=1e-5)


@pytest.mark.parametrize("scale", [1e-300, 1e-310, 1e300])
@pytest.mark.parametrize("weight_scale", [None, 1e-250, 1e250])
def test_extreme_values_and_weights(scale, weight_scale):
    x = incomes(20_000) / 1e4
    x[:100] = 0
    weights = None if weight_scale is None else masses(len(x))["weights"]
    scaled = None if weights is None else weights * weight_scale
    summary = npri.summarize(x * scale, scaled)
    wanted = npri.estimate(GINI, x, weights=weights)
    # Subnormal floats have coarse bins.
    assert summary.error_bound(GINI) < (1e-7 if scale >= 1e-300 else 0.1)
    assert abs(npri.estimate(GINI, summary) - wanted) <= summary.error_bound(GINI)
    if scale >= 1e-300:
        error = npri.standard_error(GINI, x, weights=weights)
        assert_allclose(npri.standard_error(GINI, summary), error, rtol=1e-3)


def test_every_float_is_its_own_summary():
    finfo = np.finfo(float)
    edges = np.array([finfo.smallest_subnormal, finfo.tiny, 1, 1 + 2.0**-10, 3e300])
    around = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf), [finfo.max]]
    for value in np.concatenate(around):
        for sign in (1, -1):
            bins = npri.summarize([sign * value], allow_negative=True)._bins
            assert bins.values(bins.means) == sign * value


def test_debts():
    x = incomes(50_000) - 9000
    x[:10] = -0.0
    with pytest.raises(npri.InputError, match="allow_negative=True"):
        npri.summarize(x)
    summary = npri.summarize(x, allow_negative=True)
    for index in (GINI, npri.Share(0, 0.4), npri.CoefficientOfVariation()):
        wanted = npri.estimate(index, x, allow_negative=True)
        assert abs(npri.estimate(index, summary) - wanted) <= summary.error_bound(index)
        assert summary.error_bound(index) < 1e-6
    with pytest.raises(npri.InputError, match="holds negative values, for which theil"):
        npri.estimate(THEIL, summary)
    with pytest.raises(npri.InputError, match="the summary has no positive mean"):
        npri.estimate(GINI, npri.summarize([-5, 1, 2], allow_negative=True))


def test_a_trillion_observations():
    """The same values many times over have the same plug-in error, over √times."""
    x = incomes(100_000)
    times = 10**7
    summary = npri.summarize(x, counts=np.full(len(x), times))
    assert summary.n == 10**12
    for index in (GINI, THEIL, npri.Palma(), npri.Hoover(), npri.SCV()):
        wanted = npri.standard_error(index, x, method="delta", unbiased=False)
        found = npri.standard_error(index, summary)
        assert_allclose(found * math.sqrt(times), wanted, rtol=1e-3)


def test_a_quantile_that_is_known_to_within_a_bin_still_has_an_error():
    # An even grid, whose quantiles and density are known: P90 / P10 is 1.9 / 1.1.
    x = np.linspace(1, 2, 2**18)
    n = 10**12
    summary = npri.summarize(x, counts=np.full(len(x), n // len(x)))
    ratio = 1.9 / 1.1
    of_logs = 0.09 / 1.9**2 + 0.09 / 1.1**2 - 2 * 0.01 / (1.9 * 1.1)
    interval = npri.confidence_interval(RATIO, summary)
    assert interval.low < ratio < interval.high
    assert_allclose(interval.estimate, ratio, rtol=1e-5)
    assert_allclose(interval.standard_error, ratio * math.sqrt(of_logs / n), rtol=0.01)


@pytest.mark.parametrize("index", [GINI, RATIO, npri.Indicator(0.3)], ids=str)
@pytest.mark.parametrize("method", ["adaptive", "jackknife"])
def test_an_interval_allows_for_the_bins(index, method):
    """With so many observations, the bins' error is far more than the sampling's."""
    x = incomes(20_000)
    counts = np.full(len(x), 10**10)
    found = npri.confidence_interval(
        index, npri.summarize(x, counts=counts), method=method
    )
    exact = npri.estimate(index, x, counts=counts)
    assert found.low <= exact <= found.high < found.low + 0.01 * exact


def test_values_that_share_a_bin_do_not_give_a_point():
    x = np.random.default_rng(0).uniform(1000, 1000.4, 200_000)
    found = npri.confidence_interval(GINI, npri.summarize(x))
    assert found.low < npri.estimate(GINI, x) < found.high < 1e-3


def test_an_interval_has_a_slope_in_a_parameter(x64):
    x = incomes(2000)

    def high(aversion, data):
        return npri.confidence_interval(npri.Atkinson(aversion), data).high

    slope = jax.jit(jax.grad(lambda aversion: high(aversion, npri.summarize(x))))(0.5)
    assert_allclose(slope, (high(0.501, x) - high(0.499, x)) / 0.002, rtol=1e-3)


def test_the_error_of_heaped_values_does_not_depend_on_their_unit():
    rng = np.random.default_rng(0)
    exact = rng.lognormal(10.3, 0.7, 20_000)
    heaps = np.maximum(np.round(exact / 5000), 1) * 5000
    x = np.where(rng.uniform(size=len(exact)) < 0.4, heaps, exact)
    errors = [npri.standard_error(RATIO, npri.summarize(c * x)) for c in (1, 3, 100)]
    assert_allclose(errors, npri.standard_error(RATIO, x), rtol=0.02)


# ---- Adding up


def test_summaries_add_up_in_any_order():
    x = incomes(60_000)
    options = masses(len(x))
    cuts = [slice(0, 7), slice(7, 7), slice(7, 30_000), slice(30_000, None)]
    parts = [
        npri.summarize(x[cut], **{k: a[cut] for k, a in options.items()})
        for cut in cuts
    ]
    whole = npri.summarize(x, **options)
    assert whole.n == options["counts"].sum()
    assert_allclose(whole.total, math.fsum(x * options["counts"] * options["weights"]))
    for order in itertools.permutations(parts):
        assert_same_summary(sum(order), whole)
    assert_same_summary((parts[0] + parts[2]) + (parts[1] + parts[3]), whole)


def test_n_and_the_total_of_whole_numbers_are_exact():
    x = np.random.default_rng(0).zipf(1.7, 100_000).clip(max=10**9)
    summary = npri.summarize(np.array_split(x, 9))
    assert (summary.n, summary.total) == (len(x), x.sum())
    assert type(summary.n) is int


def test_observations_with_no_weight_have_one_of_1():
    mixed = npri.summarize([1, 2]) + npri.summarize([3, 10], weights=[2, 5])
    wanted = oracle.definition(oracle.GINI, [1, 2, 3, 10], [1, 1, 2, 5])
    assert_allclose(npri.estimate(GINI, mixed), wanted)
    with pytest.raises(TypeError):
        mixed + 1


# ---- Input


def test_every_form_of_input_gives_the_same(tmp_path):
    x = incomes(20_000).round()
    wanted = npri.summarize(x)
    chunks = np.array_split(x, 4)
    np.save(tmp_path / "x.npy", x.astype(">i4"))
    buffer = np.empty(len(chunks[0]))

    def refilled():
        for chunk in chunks:
            buffer[:] = chunk
            yield buffer

    forms = [
        x.tolist(),
        iter(x.tolist()),
        x[::-1],
        x.astype(np.float32),
        jnp.asarray(x),
        pd.Series(x),
        pl.Series(x),
        np.load(tmp_path / "x.npy", mmap_mode="r"),
        chunks,
        tuple(chunks),
        [chunk.tolist() for chunk in chunks],
        map(pd.Series, chunks),
        refilled(),
    ]
    for form in forms:
        assert_same_summary(npri.summarize(form), wanted)


def test_weights_come_in_pairs_or_by_label():
    x = incomes(1000)
    weights = masses(len(x))["weights"]
    wanted = npri.summarize(x, weights)
    pairs = zip(np.split(x, 4), np.split(weights, 4), strict=True)
    assert_same_summary(npri.summarize(pairs), wanted)
    assert_same_summary(npri.summarize(pd.Series(x), pd.Series(weights)[::-1]), wanted)


@pytest.mark.slow
def test_chunks_and_long_arrays_take_bounded_memory():
    def peak(x):
        tracemalloc.start()
        try:
            assert npri.summarize(x).n == 2**25
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    whole_size = 8 * 2**25
    assert peak(incomes(2**18, seed) for seed in range(2**7)) < whole_size / 10
    on_one_thread = pytest.MonkeyPatch.context()
    with on_one_thread as patch:
        patch.setenv("NPRI_NUM_THREADS", "1")
        assert peak(np.broadcast_to(np.int8(3), 2**25)) < whole_size / 5


def test_missing_values():
    x = np.ma.masked_greater([1, 2, np.nan, 3, 999, 10], 100)
    with pytest.raises(npri.InputError, match=r"2 NaN, .* the first at position 2"):
        npri.summarize(x)
    omitted = npri.summarize(x, nan_policy="omit")
    assert_same_summary(omitted, npri.summarize([1, 2, 3, 10]))
    # A weight of zero excuses a NaN, and a missing weight is a missing observation.
    assert npri.summarize([1, np.nan], weights=[1, 0]).n == 1
    assert npri.summarize([1, 2], weights=[1, np.nan], nan_policy="omit").n == 1
    for others in ([], [5]), ([1, 2, 3], []):
        spoiled = npri.summarize([np.nan], nan_policy="propagate")
        spoiled = npri.summarize(others[0]) + spoiled + npri.summarize(others[1])
        interval = npri.confidence_interval(GINI, spoiled)
        figures = interval.low, spoiled.total, spoiled.error_bound(GINI)
        assert np.isnan([*figures, npri.estimate(RATIO, spoiled)]).all()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([[1, 2], [3, -4, 5]], {}, "In chunk 1: x has 1 negative value, at position 1"),
        ([[1], ([2, 3], [1, np.inf])], {}, "In chunk 1: weights has 1 infinite value"),
        ([([2, 3], [1])], {}, r"In chunk 0: weights has shape \(1,\)"),
        ([1, 2], {"counts": [1, 0.5]}, "counts has 1 fractional .* position 1"),
        ([1, 2], {"counts": [2**53, 1]}, r"fewer than 2\*\*53"),
        ([1, 2], {"weights": [1e308, 1e308]}, "past the largest float"),
        (np.ones((2, 3)), {}, "one sample, but x has shape"),
        (5, {}, "one sample"),
        (([1, 2], [3, 4]), {}, "two chunks, or values and their weights"),
        ([(1, 2), (3, 4)], {}, "a value and its weight"),
        ([[1, 2], [3]], {"weights": [1, 1, 1]}, "give each its own weights"),
        ([1, 2], {"nan_policy": "drop"}, "nan_policy"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.summarize(x, **options)


@pytest.mark.parametrize("x", ["incomes.csv", None, {"a": 1}, [[1, 2], ["a"]]])
def test_input_of_another_type(x):
    with pytest.raises((TypeError, npri.InputError), match="x "):
        npri.summarize(x)


@pytest.mark.parametrize("bad", [-1.0, np.inf, np.nan, -np.nan])
def test_a_bad_value_in_a_long_array_has_its_own_position(bad, monkeypatch):
    monkeypatch.setattr(thresholds, "SUMMARY_PIECE", 20_000)
    x = incomes(70_000)
    x[45_678] = bad
    with pytest.raises(npri.InputError, match=r"40000 to 59999: .* position 45678"):
        npri.summarize(x)


# ---- What a summary cannot give

FEW = npri.summarize([0, 0, 2, 3, 10])


@pytest.mark.parametrize(
    ("options", "way_out"),
    [
        ({"method": "studentized"}, 'Use "adaptive"'),
        ({"method": "bca"}, 'Use "adaptive"'),
        ({"method": "pareto-tail"}, 'Use "adaptive"'),
        ({"clusters": [1, 1, 2, 2]}, "clusters. That needs the raw data"),
        ({"strata": [1, 1, 2, 2]}, "strata. That needs the raw data"),
        ({"rank_by": [1, 2, 3, 4]}, "rank_by. That needs the raw data"),
        ({"design": npri.Design([1, 1, 2, 2])}, "Give its weights to summarize"),
        ({"weights": [1, 1, 2, 2]}, "Give them to summarize"),
        ({"counts": [1, 1, 2, 2]}, "Give them to summarize"),
        ({"domain": np.ones((2, 4), bool)}, "rows of the domain alone"),
        ({"groups": [1, 1, 2, 2]}, "each apart"),
        ({"method": "gamma-exact"}, "The summary has 2 zero values"),
    ],
)
def test_what_needs_the_rows_is_refused_with_the_way_out(options, way_out):
    with pytest.raises(npri.InputError, match=way_out):
        npri.confidence_interval(GINI, FEW, **options)


def test_other_refusals():
    with pytest.raises(npri.InputError, match="second variable"):
        npri.estimate(npri.Concentration(), FEW)
    with pytest.raises(npri.InputError, match=r"has 2 zero values\. mld is undefined"):
        npri.estimate(npri.MeanLogDeviation(), FEW)
    with pytest.raises(npri.InputError, match=r"has 2 zero values\. mld is undefined"):
        FEW.error_bound(npri.MeanLogDeviation())
    with pytest.raises(npri.InputError, match="no error bound for scv"):
        FEW.error_bound(npri.SCV())
    for verb in (npri.influence, lambda index, x: npri.compare(index, x, x)):
        with pytest.raises(TypeError, match="not a Summary: pass the raw data"):
            verb(GINI, FEW)
    for x, complaint in (
        ([], "is empty"),
        ([4], "has 1 observation"),
        ([0, 0], "is all"),
    ):
        with pytest.raises(npri.InputError, match=f"the summary {complaint}"):
            npri.estimate(GINI, npri.summarize(x))
        assert np.isnan(npri.estimate(GINI, npri.summarize(x), on_invalid="nan"))


# ---- JAX and pickle


def test_a_summary_is_a_pytree_that_can_be_traced(x64):
    x = incomes(2000) - 5000
    summary = npri.summarize(x, masses(len(x))["weights"], allow_negative=True)
    error = jax.jit(lambda own: npri.standard_error(GINI, own))(summary)
    assert_allclose(error, npri.standard_error(GINI, summary), rtol=1e-10)
    assert_same_summary(jax.device_put(summary) + summary, summary + summary)
    with pytest.raises(npri.InputError, match="outside jit"):
        jax.jit(lambda own: own + own)(summary)
    with pytest.raises(npri.InputError, match="cannot be traced"):
        jax.jit(npri.summarize)(x)


@pytest.mark.slow
def test_a_gradient_reaches_the_index_in_float32():
    x = incomes(2000)
    summary = npri.summarize(x)

    def slope(data):
        return jax.grad(lambda a: npri.estimate(npri.GeneralizedEntropy(a), data))(0.5)

    assert_allclose(slope(summary), slope(x), rtol=1e-3)
    traced = jax.jit(lambda own: npri.estimate(GINI, own))(summary)
    assert_allclose(traced, npri.estimate(GINI, x), rtol=1e-5)
    with pytest.raises(npri.InputError, match="not narrowed to float32"):
        jax.device_put(summary).error_bound(GINI)


def test_a_pickle_of_version_1_opens():
    stored = DATA / "summary-v1.pickle"
    summary = pickle.loads(stored.read_bytes())
    made_from = npri.summarize(
        [-1, 0, 3.001, 3.0011, 40], [1, 2, 3, 4, 5], None, "raise", True
    )
    assert_same_summary(summary, made_from)
    assert_same_summary(pickle.loads(pickle.dumps(summary)), made_from, 0)
    assert b"npri_jax._" not in pickle.dumps(summary)
    with pytest.raises(npri.InputError, match="later release"):
        summary.__setstate__({"version": 2})


SHARDED = f"""{JOINING}
from tests.inference.test_summaries import check_shards
check_shards()
"""


def check_shards():
    """On four devices, of one process or of two."""
    from npri_jax._inference.summaries import shards

    mesh = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("a", "b"))
    x = incomes(80_000).astype(np.float32)
    weights = masses(len(x))["weights"].astype(np.float32)

    def laid_out(values, *axes):
        sharding = jax.NamedSharding(mesh, jax.P(axes or None))
        return jax.make_array_from_callback(values.shape, sharding, values.__getitem__)

    lengths = []
    of_array = shards.of_array

    def watched(vectors, *rest):
        lengths.append(len(vectors.x))
        return of_array(vectors, *rest)

    shards.of_array = watched
    sharded = laid_out(x, "a", "b")
    assert_same_summary(npri.summarize(sharded), npri.summarize(x))
    assert lengths == [len(x) // 4] * jax.local_device_count()
    # JAX keeps the host copy of an array that it has gathered.
    assert sharded._npy_value is None
    wanted = npri.summarize(x, weights)
    for axes in ("a", "b"), ("a",), ("b",), ():
        assert_same_summary(npri.summarize(laid_out(x, *axes), weights), wanted)
    assert_same_summary(npri.summarize(sharded, laid_out(weights, "b")), wanted)
    x[70_001] = -1
    with pytest.raises(npri.InputError, match=r"shard on device .* position 70001"):
        npri.summarize(laid_out(x, "a", "b"))


@pytest.mark.slow
def test_a_sharded_array_is_summarized_shard_by_shard():
    address = free_address()
    processes = [start_python("-c", SHARDED, devices=4)]
    processes += [start_python("-c", SHARDED, address, i, devices=2) for i in range(2)]
    for process in processes:
        status, _, errors = finish(process)
        assert status == 0, errors
