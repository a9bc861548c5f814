"""`groups=`: each group gives what a call for that group alone gives."""

import functools
import itertools
import os
import subprocess
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import npri_jax as npri
from npri_jax._backends import switch
from tests.support import oracle

GINI = npri.Gini()
THEIL = npri.Theil()
EVERY_CASE = oracle.CASES
SIZES = 6, 7, 7, 9, 30


def table(sizes=SIZES, seed=0):
    """Values with ties, and their groups' numbers, in no order."""
    rng = np.random.default_rng(seed)
    ids = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return rng.gamma(2, size=len(ids)).round(1) + 0.1, ids


def one_by_one(verb, index, x, labels, **options):
    def of_label(label):
        own = {
            name: value[labels == label] if isinstance(value, np.ndarray) else value
            for name, value in options.items()
        }
        return verb(index, x[..., labels == label], **own)

    return jax.tree.map(lambda *a: np.array(a), *map(of_label, np.unique(labels)))


def assert_same(found, expected, tolerance=1e-10):
    pairs = zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True)
    for one, other in pairs:
        assert one.shape == other.shape
        assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def test_the_gini_of_each_group_is_its_definition():
    x, ids = table()

    def literal(own):
        distances = [abs(a - b) for a, b in itertools.combinations(own, 2)]
        return np.mean(distances) / (2 * own.mean())

    expected = [literal(x[ids == number]) for number in range(len(SIZES))]
    assert_allclose(npri.estimate(GINI, x, groups=ids), expected, rtol=1e-13)


@pytest.mark.parametrize("case", EVERY_CASE, ids=str)
def test_every_index_by_group(case):
    x, ids = table((case.order + 3, 11, 11, 12))
    for verb in (npri.estimate, npri.standard_error):
        expected = one_by_one(verb, case.index, x, ids)
        assert_same(verb(case.index, x, groups=ids), expected)


@pytest.mark.parametrize(
    "method",
    [
        "adaptive",
        "studentized",
        "bca",
        "delta",
        "parametric",
        "gamma-exact",
        "pareto-tail",
    ],
)
@pytest.mark.parametrize("with_counts", [False, True])
def test_a_groups_interval_has_the_resamples_of_its_own_call(method, with_counts):
    x, ids = table((17, 20, 31, 40))
    options = {"method": method, "n_resamples": 49, "key": 3}
    if with_counts:
        options["counts"] = np.arange(len(x)) % 3 + 1
    found = npri.confidence_interval(GINI, x, groups=ids, **options)
    assert_same(found, one_by_one(npri.confidence_interval, GINI, x, ids, **options))
    assert found.method == method


WORDS = np.array(["pear", "apple", "fig", "Zebra", "kiwi"])
LABELS = {
    "text": lambda ids: WORDS[ids],
    "list": lambda ids: WORDS[ids].tolist(),
    "objects": lambda ids: WORDS[ids].astype(object),
    "floats": lambda ids: 0.5 - ids,
    "far apart": lambda ids: (2 - ids) * 10**12,
    "with gaps": lambda ids: (3 * ids + 1).astype(np.uint8),
    "dates": lambda ids: np.datetime64("2020-01-09") - ids.astype("timedelta64[D]"),
    "pandas text": lambda ids: pd.Series(WORDS[ids]),
    "categories": lambda ids: pd.Categorical(WORDS[ids], [*WORDS, "unused"]),
    "nullable": lambda ids: pd.Series(7 - ids, dtype="Int64"),
    "polars": lambda ids: pl.Series(WORDS[ids], dtype=pl.Categorical),
    "arrow": lambda ids: pa.array(WORDS[ids]).dictionary_encode(),
    "jax": lambda ids: jnp.asarray(ids),
}


@pytest.mark.parametrize("kind", LABELS)
def test_results_are_in_the_order_of_unique(kind):
    x, ids = table()
    labels = LABELS[kind](ids)
    found = npri.estimate(GINI, x, groups=labels)
    assert type(found) is np.ndarray
    assert_same(found, one_by_one(npri.estimate, GINI, x, np.asarray(labels)))


def test_labels_are_paired_with_the_data_by_their_index():
    x, ids = table()
    frame = pd.DataFrame({"x": x, "group": WORDS[ids]})
    shuffled = frame["group"].sample(frac=1, random_state=0)
    expected = frame.groupby("group")["x"].apply(functools.partial(npri.estimate, GINI))
    assert_allclose(npri.estimate(GINI, frame["x"], groups=shuffled), expected)


def test_a_batch_gains_a_last_axis():
    _, ids = table()
    x = np.random.default_rng(1).gamma(2, size=(2, 3, len(ids)))
    expected = np.moveaxis(one_by_one(npri.estimate, GINI, x, ids), 0, -1)
    assert_same(npri.estimate(GINI, x, groups=ids), expected)
    assert_same(
        npri.estimate(GINI, np.moveaxis(x, -1, 0), groups=ids, axis=0), expected
    )
    interval = npri.confidence_interval(
        GINI, x, groups=ids, method="studentized", n_resamples=9
    )
    assert interval.replicates.shape == (2, 3, len(SIZES), 9)
    each = np.broadcast_to(ids, x.shape)
    pooled = npri.estimate(GINI, x, groups=each, axis=None)
    assert_same(pooled, one_by_one(npri.estimate, GINI, x.ravel(), each.ravel()))


def designs(n):
    rng = np.random.default_rng(2)
    weights = rng.uniform(1, 3, n)
    clusters = np.arange(n) // 3
    factors = rng.choice([0.5, 1.5], (n, 8))
    return {
        "units": {"design": npri.Design(weights, clusters, clusters % 2, fpc=0.3)},
        "implied weights": {
            "design": npri.Design(strata=clusters % 2, fpc=100 + 900 * (clusters % 2))
        },
        "weights in a design": {"design": npri.Design(weights)},
        "replicates": {
            "design": npri.ReplicateDesign(
                weights, weights[:, None] * factors, kind="fay", rho=0.5
            )
        },
        "shorthand": {"weights": weights, "clusters": clusters},
        "counts in strata": {"strata": clusters % 2, "counts": 1 + clusters % 3},
    }


@pytest.mark.slow
@pytest.mark.parametrize("kind", designs(6))
def test_under_a_design_each_group_is_a_domain(kind, x64):
    x, ids = table()
    options = designs(len(x))[kind]
    masks = ids == np.arange(len(SIZES))[:, None]
    error = functools.partial(npri.standard_error, GINI, **options)
    expected = np.array([error(x, domain=mask) for mask in masks])
    assert_same(error(x, groups=ids), expected)
    traced = jax.jit(lambda x, ids: error(x, groups=ids, n_groups=len(SIZES)))
    assert_same(traced(x, ids), expected)
    if "design" in options:
        values = npri.estimate(GINI, x, domain=masks, **options)
        assert_same(npri.estimate(GINI, x, groups=ids, **options), values)


SURVEYS = {
    "no design": {},
    "clusters": {"clusters": np.arange(sum(SIZES)) // 3},
    "strata": {"strata": np.arange(sum(SIZES)) % 2},
    "a domain": {"domain": np.arange(sum(SIZES)) != 5},
    "two domains": {"domain": np.arange(sum(SIZES)) != np.array([[5], [6]])},
}


@pytest.mark.parametrize("kind", SURVEYS)
def test_a_bad_weight_spoils_only_its_own_group(kind, x64):
    x, ids = table()
    error = functools.partial(
        npri.standard_error, GINI, n_groups=len(SIZES), method="delta", **SURVEYS[kind]
    )
    lenient = functools.partial(error, on_invalid="nan")
    traced = jax.jit(lambda x, weights, ids: lenient(x, weights=weights, groups=ids))
    weights = np.linspace(1, 2, len(x))
    expected = error(x, weights=weights, groups=ids)
    expected[..., ids[0]] = np.nan
    for bad in (-1, np.inf, np.nan):
        weights[0] = bad
        assert_same(lenient(x, weights=weights, groups=ids), expected)
        assert_same(traced(x, weights, ids), expected)
        with pytest.raises(npri.InputError, match=r"weights has .* position \(?0"):
            error(x, weights=weights, groups=ids)


def test_a_bad_count_is_refused_where_it_hides_the_size_of_the_survey():
    x, ids = table()
    counts = np.append(-1, np.full(len(x) - 1, 2))
    error = functools.partial(
        npri.standard_error, GINI, x, counts=counts, groups=ids, on_invalid="nan"
    )
    is_spoiled = np.arange(len(SIZES)) == ids[0]
    assert_array_equal(np.isnan(error()), is_spoiled)
    assert_array_equal(np.isnan(error(**SURVEYS["clusters"])), is_spoiled)
    with pytest.raises(npri.InputError, match="counts has 1 negative value"):
        error(**SURVEYS["strata"])


def test_rows_outside_a_domain_need_no_label():
    x, ids = table()
    kept = np.arange(len(x)) % 7 > 0
    labels = np.where(kept, WORDS[ids].astype(object), None)
    x[~kept] = -1
    expected = one_by_one(npri.estimate, GINI, x[kept], labels[kept])
    assert_same(npri.estimate(GINI, x, groups=labels, domain=kept), expected)
    with pytest.raises(npri.InputError, match="groups has 9 missing values, the first"):
        npri.estimate(GINI, x, groups=labels)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([1, 2, 3], {"groups": list("aab")}, "the group 'b', has 1 observation.*1 of"),
        ([1, 2, 0, 0], {"groups": list("aabb")}, "'b', is all zero.*on_invalid"),
        ([1, 2, 3, -1], {"groups": list("abab")}, "negative value, at position 3"),
        ([1, 2, np.nan, 4], {"groups": list("abab")}, "NaN.* at position 2"),
        ([1, 2], {"groups": [0, 0], "n_groups": 2}, "the group '1', is empty"),
        ([1, 2, 3], {"groups": [0, 0, 2], "n_groups": 2}, "out-of-range.*position 2"),
        ([1, 2, 3], {"groups": [0, -1, 0], "n_groups": 1}, "out-of-range.*position 1"),
        ([1, 2, 3], {"groups": [0, 0, 0.5], "n_groups": 1}, "whole numbers from 0"),
        ([1, 2], {"groups": ["0", "0"], "n_groups": 1}, "Leave n_groups out"),
        ([1, 2], {"n_groups": 1}, "needs groups"),
        ([1, 2], {"groups": [0, 0], "n_groups": 1.5}, "n_groups must be a whole"),
        ([1, 2, 3], {"groups": [0, 0]}, "one label for each of the 3"),
        ([[1, 2]], {"groups": [[0, 0]]}, "must be a vector"),
        ([1, 2, 3], {"groups": [0, 0, np.nan]}, "1 missing value, at position 2"),
        ([1, 2, 3], {"groups": pd.Series(["a", None, "a"])}, "missing.*position 1"),
        ([1, 2, 3], {"groups": pd.Categorical(["a", "a", None])}, "missing.*tion 2"),
    ],
)
def test_errors_name_the_group_and_the_users_own_position(x, options, message):
    for index in (GINI, THEIL):
        with pytest.raises(npri.InputError, match=message):
            npri.estimate(index, x, **options)


def test_traced_ids_need_their_number_and_whole_values():
    x = jnp.ones(4)
    with pytest.raises(npri.InputError, match="need n_groups"):
        jax.jit(lambda ids: npri.estimate(GINI, x, groups=ids))(jnp.zeros(4, int))
    with pytest.raises(TypeError, match="must be integers"):
        jax.jit(lambda ids: npri.estimate(GINI, x, groups=ids, n_groups=1))(x)


def test_a_missing_value_follows_nan_policy_within_its_group():
    x = [1, 3, np.nan, 2, 6]
    ids = list("aaabb")
    for index in (GINI, npri.Maximum()):
        value = npri.estimate(index, [1, 3])
        by_policy = functools.partial(npri.estimate, index, x, groups=ids)
        assert_allclose(by_policy(nan_policy="omit"), [value, value])
        assert_allclose(by_policy(nan_policy="propagate"), [np.nan, value])


@pytest.mark.parametrize("index", [GINI, THEIL], ids=str)
def test_no_rows_and_no_groups(index):
    nothing = functools.partial(npri.estimate, index, [], groups=[], on_invalid="nan")
    assert nothing().shape == (0,)
    assert_array_equal(nothing(n_groups=2), [np.nan] * 2)


TRACED_SIZES = 0, 1, 3, 4, 0, 3, 60, 3, 5, 14, 3, 3
"""They fall in three classes of sizes."""


def traced_table():
    x, ids = table(TRACED_SIZES)
    x[ids == 3] *= 1e200
    x[np.flatnonzero(ids == 8)[0]] = -1
    x[np.flatnonzero(ids == 10)[0]] = np.nan
    x[ids == 11] = 0
    # As in a segment sum, these are in no group.
    return np.append(x, [np.nan, 5]), np.append(ids, [-1, len(TRACED_SIZES)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("index", "options"),
    [
        (GINI, {}),
        (GINI, {"unbiased": False, "nan_policy": "omit"}),
        (GINI, {"weights": np.linspace(1, 2, sum(TRACED_SIZES) + 2)}),
        (THEIL, {}),
        (npri.Share(0.5, 1), {}),
        (oracle.GINI_OF_MASSES.index, {}),
        (oracle.CUSTOM_PAIR.index, {}),
    ],
    ids=["gini", "plug-in", "weighted", "theil", "share", "masses", "custom"],
)
def test_traced_groups_and_their_gradient(index, options, x64):
    x, ids = traced_table()
    count = len(TRACED_SIZES)
    of_groups = functools.partial(
        npri.estimate, index, n_groups=count, on_invalid="nan", **options
    )

    def loss(x, ids):
        values = of_groups(x, groups=ids)
        # The square sends NaN back to each invalid group.
        return jnp.nanmean(values**2), values

    slopes, values = jax.jit(jax.grad(loss, has_aux=True))(x, ids)
    in_range = (ids >= 0) & (ids < count)

    def on_host(x):
        return of_groups(x, groups=ids, domain=in_range)

    assert_same(values, on_host(x))
    assert np.isnan(values[np.array([0, 1, 4, 8, 11])]).all()
    is_counted = in_range & np.isfinite(values)[ids % count] & ~np.isnan(x)
    assert_array_equal(np.asarray(slopes)[~is_counted], 0)
    # Tied values move together, so that no kink is crossed.
    direction = np.nan_to_num(x * np.sin(7 * x / np.where(ids == 3, 1e200, 1)))
    ahead, behind = (np.nanmean(on_host(x + h * direction) ** 2) for h in (1e-6, -1e-6))
    assert_allclose(np.asarray(slopes) @ direction, (ahead - behind) / 2e-6, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("index", [GINI, THEIL], ids=str)
def test_by_default_an_invalid_traced_group_spoils_its_own_gradient(index, x64):
    x = np.array([1.0, 2, 4, -1, 3, 7])
    ids = np.array([0, 0, 0, 1, 1, 5])

    def first(x, ids):
        return npri.estimate(index, x, groups=ids, n_groups=3)[0]

    slopes = jax.jit(jax.grad(first))(x, ids)
    expected = jax.grad(functools.partial(npri.estimate, index))(x[:3])
    assert_allclose(slopes, [*expected, np.nan, np.nan, 0])


def test_tied_values_of_a_group_share_their_gradient(x64):
    x, ids = table((9, 40))
    slopes = jax.grad(lambda x: npri.estimate(GINI, x, groups=WORDS[ids]).sum())(x)
    for number in range(2):
        own = jax.grad(functools.partial(npri.estimate, GINI))(x[ids == number])
        assert_allclose(np.asarray(slopes)[ids == number], own, atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("index", [GINI, THEIL], ids=str)
def test_second_derivatives_and_vmap_over_ids(index, x64):
    x = np.random.default_rng(4).gamma(2, size=(2, 12))
    ids = np.array([[0] * 9 + [1] * 3, [2, 1] * 6])
    of_groups = functools.partial(npri.estimate, index, n_groups=3, on_invalid="nan")
    mapped = jax.jit(jax.vmap(lambda x, ids: of_groups(x, groups=ids)))(x, ids)
    assert_same(mapped, np.array([of_groups(x[i], groups=ids[i]) for i in range(2)]))
    hessian = jax.jit(jax.hessian(lambda x: of_groups(x, groups=ids[0])[0]))(x[0])
    expected = jax.jit(jax.hessian(functools.partial(npri.estimate, index)))(x[0, :9])
    assert_same(hessian, np.pad(expected, (0, 3)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "jackknife", "studentized"])
def test_traced_intervals_by_group(method, x64):
    x, ids = table((5, 0, 6, 4, 40))
    interval = functools.partial(
        npri.confidence_interval,
        GINI,
        n_groups=5,
        method=method,
        n_resamples=49,
        on_invalid="nan",
    )
    traced = jax.jit(lambda x, ids: interval(x, groups=ids))(x, ids)
    assert_same(traced, interval(x, groups=ids), 1e-8)


@pytest.mark.heavy
def test_a_long_group_keeps_its_digits_in_float32():
    x, ids = table((10**6, 3, 50))
    x = (x + 100).astype(np.float32)
    traced = jax.jit(lambda x, ids: npri.estimate(GINI, x, groups=ids, n_groups=3))
    assert_allclose(traced(x, ids), one_by_one(npri.estimate, GINI, x, ids), rtol=3e-6)


@pytest.mark.heavy
@pytest.mark.parametrize("index", [GINI, THEIL], ids=str)
def test_memory_is_linear_however_unequal_the_groups(index, x64):
    x, ids = table((10**6, *[3] * 10**5))
    tracemalloc.start()
    errors = npri.standard_error(index, x, groups=ids)
    values = npri.estimate(index, x, groups=ids)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 25 * x.nbytes
    for number in (0, 7):
        assert_allclose(values[number], npri.estimate(index, x[ids == number]))
        assert_allclose(errors[number], npri.standard_error(index, x[ids == number]))

    def compiled_for(x, ids):
        """The program, and its scratch memory in multiples of the data."""
        by_group = functools.partial(npri.estimate, index, n_groups=ids.max() + 1)
        total = jax.value_and_grad(lambda x, ids: by_group(x, groups=ids).sum())
        compiled = jax.jit(total).lower(x, ids).compile()
        return compiled, compiled.memory_analysis().temp_size_in_bytes / x.nbytes

    compiled, multiple = compiled_for(x, ids)
    _, of_a_sixteenth = compiled_for(*table((10**6 // 16, *[3] * (10**5 // 16))))
    assert multiple < 1.1 * of_a_sixteenth
    assert_allclose(compiled(x, ids)[0], values.sum())


def test_analyze_gives_its_groups_one_call_and_a_bad_one_its_note():
    x, ids = table((1, 2, 8, 9, 30))
    frame = pd.DataFrame({"x": x, "group": ids, "w": np.linspace(1, 2, len(x))})
    with switch.recording() as taken:
        rows = npri.analyze(
            frame, "x", indices="gini", by="group", weights="w", interval="jackknife"
        ).rows()
    assert "buckets_by_size" in taken
    assert "too few observations" in rows[0]["note"]
    assert "too few observations for an interval" in rows[1]["note"]
    for number in (2, 3, 4):
        own = frame[ids == number]
        alone = npri.confidence_interval(
            GINI, own["x"], weights=own["w"], method="jackknife"
        )
        for name in ("estimate", "standard_error", "low", "high"):
            assert_allclose(rows[number][name], getattr(alone, name), rtol=1e-12)


@pytest.mark.heavy
def test_an_invalid_group_on_several_devices_is_explained():
    program = """
import jax, numpy as np, npri_jax as npri
mesh = jax.sharding.Mesh(np.array(jax.devices()), "rows")
sharding = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("rows"))
x = jax.device_put(np.array([1.0, 2, 3, 4]), sharding)
npri.estimate(npri.Gini(), x, groups=list("aaab"))
"""
    devices = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    failed = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | devices,
        capture_output=True,
        text=True,
    )
    assert "InputError: x, within the group 'b', has 1 observation" in failed.stderr
