"""Arguments keep their partners, and are converted with nothing lost."""

import subprocess
import sys

import dask.dataframe as dd
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri

GINI = npri.Gini()
CONCENTRATION = npri.Concentration()
RNG = np.random.default_rng(0)
X = RNG.lognormal(size=2000)
# A weight depends on its value, so a wrong pairing gives another figure.
PEOPLE = pd.DataFrame({"id": np.arange(len(X)), "x": X})
WEIGHTS = PEOPLE.assign(w=1 / (1 + X), k=(X > 1) * 1, c=PEOPLE.id // 5).drop(
    columns="x"
)


def reordered(how):
    left = dd.from_pandas(PEOPLE, 8)
    right = dd.from_pandas(WEIGHTS.sample(frac=1, random_state=0), 7, sort=False)
    merged = left.merge(right, on="id")
    return {
        "merged": merged,
        "shuffled": dd.from_pandas(PEOPLE.merge(WEIGHTS), 8).shuffle("c"),
        "sorted": merged.sort_values("c"),
    }[how]


CALLS = {
    "weights": lambda m: npri.estimate(GINI, m.x, weights=m.w),
    "groups": lambda m: npri.estimate(GINI, m.x, groups=m.k),
    "arrays": lambda m: npri.estimate(GINI, m.x.values, weights=m.w.values),
    "one array": lambda m: npri.estimate(GINI, m.x, weights=m.w.values),
    "summary": lambda m: npri.estimate(GINI, npri.summarize(m.x, m.w)),
    "summary of arrays": lambda m: npri.estimate(
        GINI, npri.summarize(m.x.values, m.w.values)
    ),
    "design": lambda m: npri.standard_error(GINI, m.x, design=npri.Design(m.w, m.c)),
    "decompose": lambda m: npri.decompose(GINI, m.x, m.k).between.estimate,
    "sources": lambda m: npri.decompose_sources({"x": m.x, "w": m.w}).share.estimate[0],
    "pairs": lambda m: npri.compare(GINI, m.x, m.w, weights=(m.w, m.x)).difference,
    "ranks": lambda m: npri.lorenz(m.x, 0.5, rank_by=m.w).estimate,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize(
    "how",
    [
        "merged",
        pytest.param("shuffled", marks=pytest.mark.slow),
        pytest.param("sorted", marks=pytest.mark.slow),
    ],
)
def test_the_columns_of_a_reordered_dask_frame_stay_together(how, call):
    in_memory = PEOPLE.merge(WEIGHTS)
    assert_allclose(CALLS[call](reordered(how)), CALLS[call](in_memory), rtol=1e-9)


def test_dask_series_are_paired_by_their_labels():
    x = dd.from_pandas(PEOPLE.x, 3)
    weights = dd.from_pandas(WEIGHTS.w[::-1], 3, sort=False)
    wanted = npri.estimate(GINI, X, weights=WEIGHTS.w)
    assert_allclose(npri.estimate(GINI, x, weights=weights), wanted, rtol=1e-12)
    assert_allclose(npri.estimate(GINI, npri.summarize(x, weights)), wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("abcd", "abce"), ("aabc", "abca")], ids=["differ", "repeat"]
)
def test_labels_that_cannot_be_paired_are_refused(ours, theirs):
    x = pd.Series([1.0, 2, 5, 9], list(ours))
    other = pd.Series([1, 1, 2, 2], list(theirs))
    for call in (
        lambda: npri.estimate(GINI, x, weights=other),
        lambda: npri.estimate(GINI, x, groups=other),
        lambda: npri.summarize(x, other),
        lambda: npri.compare(GINI, x, other, paired=True),
        lambda: npri.Design(x, other),
        lambda: npri.decompose_sources([x, other]),
    ):
        with pytest.raises(npri.InputError, match=r"align them.*pass plain arrays"):
            call()


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.table])
def test_a_frame_of_several_columns_needs_an_axis(frame):
    table = frame({"a": [1.0, 2, 5], "b": [2.0, 2, 4]})
    for call in (npri.estimate, npri.standard_error, npri.influence):
        with pytest.raises(npri.InputError, match="axis=0"):
            call(GINI, table)
    assert_allclose(npri.estimate(GINI, table, axis=0), [0.5, 0.25])


@pytest.mark.parametrize("role", ["groups", "clusters", "strata"])
@pytest.mark.parametrize("gap", [float("nan"), np.float32("nan")])
def test_a_nan_among_texts_is_a_missing_label(role, gap):
    with pytest.raises(npri.InputError, match=f"{role} has 2 missing"):
        npri.standard_error(GINI, [1, 2, 3, 5], **{role: ["a", "a", gap, gap]})


class MaskedSubclass(np.ndarray):
    """As astropy's `Masked` is."""

    mask = np.array([0, 0, 1, 0, 0, 0], bool)


class MaskedWrapper:
    """As astropy's `CCDData` is."""

    mask = MaskedSubclass.mask

    def __array__(self, dtype=None, copy=None):
        return np.ma.MaskedArray([1.0, 2, 900, 4, 7, 12], self.mask)


@pytest.mark.parametrize(
    "x", [np.array([1.0, 2, 900, 4, 7, 12]).view(MaskedSubclass), MaskedWrapper()]
)
def test_any_array_keeps_its_mask(x):
    assert_allclose(npri.estimate(GINI, x, nan_policy="omit"), 27 / 52)
    assert_allclose(npri.estimate(GINI, [x, x], nan_policy="omit"), [27 / 52] * 2)
    assert npri.summarize(x, nan_policy="omit").n == 5
    with pytest.raises(npri.InputError, match="1 NaN, missing or masked"):
        npri.estimate(GINI, np.ones(6), weights=x)


def declared(cells, order):
    categorical = pd.Categorical(cells, order, ordered=True)
    arrow = pa.array(categorical)
    return [
        categorical,
        pd.Series(categorical),
        arrow,
        pa.chunked_array([arrow[:1], arrow[1:]]),
        pd.Series(arrow, dtype=pd.ArrowDtype(arrow.type)),
    ]


@pytest.mark.parametrize(
    "ranks",
    [
        *declared(["low", "mid", "high", None], ["low", "mid", "high"]),
        *declared([3, 2, 1, None], [3, 2, 1]),
        pd.qcut([10, 20, 30, np.nan], 3),
        pl.Series(["low", "mid", "high", None], dtype=pl.Enum(["low", "mid", "high"])),
        [2**60, 2**60 + 1, 2**60 + 2, None],
        pa.array([2**60, 2**60 + 1, 2**60 + 2, None]),
    ],
)
def test_ranks_keep_their_declared_and_exact_order(ranks):
    found = npri.estimate(
        CONCENTRATION, [1, 2, 9, 50], rank_by=ranks, nan_policy="omit"
    )
    assert_allclose(found, 2 / 3)


def test_large_integer_ranks_do_not_tie(x64):
    ranks = 2**60 + np.arange(3)
    x = np.array([1.0, 2, 9])

    def of(x, ranks):
        return npri.estimate(CONCENTRATION, x, rank_by=ranks)

    for found in (
        of(x, ranks),
        of(x, jnp.asarray(ranks)),
        jax.jit(of)(x, ranks),
        jax.jit(lambda x: of(x, ranks))(x.astype(np.float32)),
    ):
        assert_allclose(found, 2 / 3, rtol=1e-6)


LARGE = [2**60, 2**60, 2**60 + 1, 2**60 + 1, 7, 7, None]


@pytest.mark.parametrize(
    "labels",
    [
        pa.array(LARGE),
        pl.Series(LARGE),
        pd.Series(LARGE, dtype="Int64"),
        pd.Series(LARGE, dtype="int64[pyarrow]"),
        pd.Series(LARGE, dtype="Int64").astype("category"),
        [2**63, 2**63, 2**63 + 1, 2**63 + 1, -7, -7, -7],
        [*LARGE[:-1], np.nan],
    ],
)
def test_large_labels_stay_apart(labels):
    x = [1, 3, 1, 9, 4, 4, 4]
    has_label = np.arange(7) < 6
    found = npri.estimate(GINI, x, groups=labels, domain=has_label)
    assert_allclose(found, [0, 0.5, 0.8])
    errors = [
        npri.standard_error(GINI, x, clusters=own, weights=has_label * 1.0)
        for own in (labels, list("aabbccc"))
    ]
    assert_allclose(*errors)


VERBS = {
    "estimate": lambda x, **o: npri.estimate(GINI, x, **o),
    "theil": lambda x, **o: npri.estimate(npri.Theil(), x, **o),
    "error": lambda x, **o: npri.standard_error(GINI, x, **o),
    "interval": lambda x, **o: (
        npri.confidence_interval(GINI, x, method="delta", **o).high
    ),
    "influence": lambda x, **o: npri.influence(GINI, x, **o)[:4],
    "groups": lambda x, **o: npri.estimate(
        GINI, x, groups=[0, 1, 0, 1, 0][: len(x)], **o
    ),
    "lorenz": lambda x, **o: npri.lorenz(x, 0.5, **o).estimate,
    "fit": lambda x, **o: npri.fit_gamma(x, **o).shape,
}


@pytest.mark.parametrize("verb", VERBS)
@pytest.mark.parametrize("role", ["weights", "counts"])
def test_a_row_of_no_mass_is_no_part_of_the_sample(verb, role, x64):
    call = VERBS[verb]
    masses = np.array([1.0, 2, 1, 3, 0])
    wanted = call(np.array([1.0, 2, 5, 7]), **{role: masses[:4]})
    traced = jax.jit(lambda x, masses: call(x, **{role: masses}))
    for stray in (-9, np.inf, -np.inf, 1e308):
        x = np.array([1, 2, 5, 7, stray])
        assert_allclose(call(x, **{role: masses}), wanted, rtol=1e-12)
        assert_allclose(call(x, on_invalid="nan", **{role: masses}), wanted, rtol=1e-12)
        assert_allclose(traced(x, masses), wanted, rtol=1e-9)


def test_a_row_of_no_mass_needs_no_label_and_spoils_no_slope(x64):
    x = np.array([1.0, 2, 5, -9])
    weights = np.array([1.0, 1, 1, 0])
    assert npri.estimate(GINI, x, weights=weights) == pytest.approx(0.5)
    assert npri.estimate(GINI, npri.summarize(x, weights)) == pytest.approx(0.5)
    labels = ["a", "a", "a", None]
    assert_allclose(npri.estimate(GINI, x, weights=weights, groups=labels), [0.5])
    assert_allclose(
        npri.decompose(GINI, x, labels, weights=weights).within.estimate, 0.5
    )
    slopes = jax.grad(lambda x, w: npri.estimate(GINI, x, weights=w), (0, 1))(
        x, weights
    )
    assert np.isfinite(slopes).all()
    assert slopes[0][3] == 0


def test_a_total_that_is_zero_to_rounding_is_not_positive(x64):
    x = np.array([0.1, 0.2, -0.3])

    def gini(x, **options):
        return npri.estimate(GINI, x, allow_negative=True, **options)

    for data in (x, npri.summarize(x, allow_negative=True)):
        with pytest.raises(npri.InputError, match="no positive mean"):
            gini(data)
    assert np.isnan(gini(x, on_invalid="nan"))
    assert np.isnan(jax.jit(gini)(x))
    assert np.isnan(jax.jit(lambda x: gini(x, groups=np.zeros(3, int)))(x)).all()
    assert gini([0.1, 0.2, -0.29]) == pytest.approx(49)
    with pytest.warns(RuntimeWarning, match="Source 1 has a total of zero"):
        parts = npri.decompose_sources({"pay": [1, 2, 4], "transfers": x})
    assert np.isnan(parts.concentration.estimate[1])


@pytest.mark.heavy
def test_plot_is_imported_on_its_first_use():
    program = (
        "import sys, npri_jax as npri; assert 'matplotlib' not in sys.modules; "
        "assert callable(npri.plot.power)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
