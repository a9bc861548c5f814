"""A sparse array gives what its dense form gives, and is never made dense."""

import functools
import tracemalloc

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import npri_jax as npri
from tests.support import oracle

GINI = npri.Gini()
THEIL = npri.Theil()


def dense(shape=(6, 14), share=0.7, seed=0):
    """Counts, as of words in documents."""
    rng = np.random.default_rng(seed)
    return rng.integers(1, 9, shape) * (rng.random(shape) < share)


@pytest.mark.slow
@pytest.mark.parametrize("case", oracle.CASES, ids=str)
def test_every_index(case):
    x = dense()
    x[0] += 1  # a row with nothing left out
    x[1] = 0
    for verb in (npri.estimate, npri.standard_error):
        lenient = functools.partial(verb, case.index, on_invalid="nan")
        expected = lenient(x)
        assert np.isfinite(expected[0])
        assert_allclose(lenient(sparse.csr_array(x)), expected, rtol=1e-9, atol=1e-12)


FORMATS = [
    getattr(sparse, f"{layout}_{kind}")
    for layout in ("csr", "csc", "coo", "lil", "dok", "bsr", "dia")
    for kind in ("array", "matrix")
]


@pytest.mark.parametrize("make", FORMATS)
@pytest.mark.parametrize("axis", [-1, 0, None])
def test_every_format_and_axis(make, axis):
    x = dense()
    for index in (GINI, THEIL):
        found = npri.estimate(index, make(x), axis=axis)
        expected = npri.estimate(index, x, axis=axis)
        assert type(found) is type(expected)
        assert_allclose(found, expected, rtol=1e-13, strict=True)


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.float32])
@pytest.mark.parametrize(("shape", "axis"), [((30,), -1), ((3, 20, 2), 1)])
def test_other_types_and_dimensions(dtype, shape, axis):
    x = dense(shape).astype(dtype)
    for options in ({}, {"unbiased": False}, {"estimator": "jackknife"}):
        found = npri.estimate(GINI, sparse.coo_array(x), axis=axis, **options)
        expected = npri.estimate(GINI, x, axis=axis, **options)
        assert_allclose(found, expected, rtol=1e-12, strict=True)


def test_an_entry_that_is_stored_twice_is_the_sum_and_the_input_is_kept():
    x = sparse.csr_array(([5.0, 1, -2, 0], [3, 0, 3, 1], [0, 4]), shape=(1, 5))
    assert_allclose(npri.estimate(GINI, x), npri.estimate(GINI, [[1, 0, 0, 3, 0]]))
    assert_array_equal(x.data, [5, 1, -2, 0])


@pytest.mark.parametrize(
    "method", ["adaptive", "studentized", "jackknife", "pareto-tail"]
)
def test_intervals(method):
    x = dense((3, 40))
    interval = functools.partial(
        npri.confidence_interval, GINI, method=method, n_resamples=49
    )
    found = interval(sparse.csr_array(x))
    for one, other in zip(*map(jax.tree.leaves, (found, interval(x))), strict=True):
        assert_allclose(one, other, rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.linspace(1, 3, 14)},
        {"counts": np.arange(14) % 3},
        {"domain": np.arange(14) > 2},
        {"clusters": np.arange(14) // 2},
        {"groups": np.arange(14) % 2},
        {"allow_negative": True},
    ],
    ids=lambda options: next(iter(options)),
)
def test_other_arguments(options):
    x = (
        dense(share=0.8, seed=1)
        - (np.arange(14) == 3) * options.get("allow_negative", 0) * 9
    )
    found = npri.standard_error(GINI, sparse.csc_array(x.T), axis=0, **options)
    assert_allclose(found, npri.standard_error(GINI, x, **options), strict=True)


def test_a_missing_entry_follows_nan_policy():
    x = np.array([[0, 1, np.nan, 4], [0, 0, 2, 3]])
    for policy in ("omit", "propagate"):
        found = npri.estimate(GINI, sparse.csr_array(x), nan_policy=policy)
        assert_allclose(found, npri.estimate(GINI, x, nan_policy=policy))


@pytest.mark.slow
def test_a_gradient_in_the_index(x64):
    def slope(x):
        return jax.grad(lambda p: npri.estimate(npri.Power(p), x).sum())(1.7)

    assert_allclose(slope(sparse.csr_array(dense())), slope(dense()), rtol=1e-10)


@pytest.mark.parametrize(
    ("index", "x", "options", "message"),
    [
        (GINI, [[1, 2, 0], [0, 3, -1]], {}, r"negative value, at position \(1, 2\)"),
        (GINI, [[1, 2], [0, 3], [np.nan, 1]], {"axis": 0}, r"position \(2, 0\)"),
        (GINI, [[1, 2], [0, 0], [0, 0]], {}, "all zero.*2 of the 3.*at position 1"),
        (GINI, [[0, 0]], {"axis": None}, "all zero"),
        (GINI, [[1], [2]], {}, "has 1 observation.*axis"),
        (GINI, [[1, 2]], {"axis": 2}, "out of range"),
        (npri.MeanLogDeviation(), [[1, 0, 0]], {}, "zeros in 2 of its 3 entries"),
        (GINI, [[1, 2]], {"weights": [[1, 2]]}, "weights must be one vector"),
        (GINI, [[1, 2]], {"weights": [1, 2], "axis": None}, "made dense"),
        (GINI, [[1, 2], [0, 0]], {"weights": [1, 2]}, "at position 1: x is all zero"),
    ],
)
def test_errors(index, x, options, message):
    with pytest.raises(npri.InputError, match=message):
        npri.estimate(index, sparse.csr_array(x), **options)


def test_memory_follows_the_stored_entries():
    """The dense form would take 16 terabytes."""
    rows = 2000
    length = 10**9
    columns = np.random.default_rng(0).integers(0, length // 5, (rows, 1)) * 5
    places = np.repeat(np.arange(rows), 5), (columns + np.arange(5)).ravel()
    x = sparse.coo_array((np.ones(5 * rows), places), shape=(rows, length))
    tracemalloc.start()
    ginis = npri.estimate(GINI, x)
    theils = npri.estimate(THEIL, x)
    errors = npri.standard_error(THEIL, x, method="delta")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6
    # Five equal values hold everything.
    assert_allclose(ginis, (length - 5) / (length - 1), rtol=1e-14)
    assert_allclose(theils, np.log(length / 5), rtol=1e-12)
    assert_allclose(errors, 1 / np.sqrt(5), rtol=1e-6)
