"""Dask arrays and series: summarized chunk by chunk, or as an exact batch."""

import os
import signal
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import psutil
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._api.calls import batches
from npri_jax._base.arrays import dask_rows

GINI = npri.Gini()
X = np.random.default_rng(0).lognormal(10, 0.8, 60_000)
WEIGHTS = np.random.default_rng(1).lognormal(size=len(X))


def assert_same(found, wanted):
    assert type(found) is type(wanted)
    for own, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert type(own) is type(other)
        assert_allclose(own, other, rtol=1e-11, atol=1e-11)


def frame():
    return dd.from_pandas(pd.DataFrame({"x": X, "w": WEIGHTS}), npartitions=5)


# ---- Summaries


def test_an_array_or_a_series_has_the_summary_of_its_values():
    # So many chunks take two levels of merging.
    x = da.from_array(X, 1500)
    assert_same(npri.summarize(x), npri.summarize(X))
    assert_same(npri.summarize(frame().x), npri.summarize(X))
    assert_same(npri.summarize(x[x > 3e4]), npri.summarize(X[X > 3e4]))
    weighted = npri.summarize(X, WEIGHTS)
    assert_same(npri.summarize(x, da.from_array(WEIGHTS, 25_000)), weighted)
    assert_same(npri.summarize(x, WEIGHTS), weighted)
    assert_same(npri.summarize(X, da.from_array(WEIGHTS, 25_000)), weighted)
    rich = frame().query("x > 3e4")
    assert_same(
        npri.summarize(rich.x, rich.w), npri.summarize(X[X > 3e4], WEIGHTS[X > 3e4])
    )


def test_each_chunk_is_computed_once():
    made = []

    def chunk(number):
        made.append(number)
        return pd.DataFrame({"x": X[number::4], "w": WEIGHTS[number::4]})

    rows = dd.from_map(chunk, range(4), meta={"x": float, "w": float})
    rows = rows.map_partitions(lambda part: part.copy())
    assert_same(npri.summarize(rows.x, rows.w), npri.summarize(X, WEIGHTS))
    assert sorted(made) == [0, 1, 2, 3]
    made.clear()
    both = rows.to_dask_array(lengths=[len(X) // 4] * 4)
    assert_same(npri.summarize(both[:, 0], both[:, 1]), npri.summarize(X, WEIGHTS))
    assert sorted(made) == [0, 1, 2, 3]


def test_an_xarray_is_summarized_by_its_chunks():
    xarray = pytest.importorskip("xarray")
    x = X.copy()
    x[-1] = -1
    with pytest.raises(npri.InputError, match="In chunk 2"):
        npri.summarize(xarray.DataArray(da.from_array(x, 20_000)))


def test_masks_and_nulls_are_missing():
    masked = da.ma.masked_greater(da.from_array(X, 20_000), 9e4)
    assert_same(npri.summarize(masked, nan_policy="omit"), npri.summarize(X[X <= 9e4]))
    assert_same(
        npri.estimate(GINI, masked, nan_policy="omit"), npri.estimate(GINI, X[X <= 9e4])
    )
    series = dd.from_pandas(pd.Series([1, None, 3], dtype="Int64"), 2)
    assert npri.summarize(series, nan_policy="omit").n == 2


def test_bad_input_names_its_chunk():
    x = X.copy()
    x[41_234] = np.nan
    with pytest.raises(
        npri.InputError, match=r"In chunk 2: x has 1 NaN.* position 1234"
    ):
        npri.summarize(da.from_array(x, 20_000))
    with pytest.raises(npri.InputError, match="one sample"):
        npri.summarize(da.ones((4, 4)))
    with pytest.raises(npri.InputError, match="one column of a data frame"):
        npri.summarize(frame())
    with pytest.raises(npri.InputError, match="weights has shape"):
        npri.summarize(da.ones(4), np.ones(5))
    with pytest.raises(npri.InputError, match="lengths of the chunks are not known"):
        npri.summarize(frame().x, WEIGHTS)


# ---- Exact results

BATCH = X.reshape(6, 100, 100)
BATCH_WEIGHTS = WEIGHTS.reshape(BATCH.shape)


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("chunks", [(2, 30, -1), (4, 40, 40)])
def test_a_batch_is_exact(axis, chunks):
    x = da.from_array(BATCH, chunks)
    assert_same(
        npri.estimate(GINI, x, axis=axis), npri.estimate(GINI, BATCH, axis=axis)
    )
    along = WEIGHTS[: BATCH.shape[axis]]
    for weights in (along, BATCH_WEIGHTS, BATCH_WEIGHTS[:, :, :] ** 2):
        wanted = npri.standard_error(npri.Theil(), BATCH, axis=axis, weights=weights)
        for form in (weights, da.from_array(weights, 50)):
            found = npri.standard_error(npri.Theil(), x, axis=axis, weights=form)
            assert_same(found, wanted)


@pytest.mark.slow
def test_every_verb_and_shape_of_result():
    rows = BATCH[0, :12]
    x = da.from_array(rows, (5, 60))
    groups = np.arange(100) % 3
    calls = [
        lambda x: npri.estimate(GINI, x, groups=groups),
        lambda x: npri.estimate(GINI, x, domain=rows > 1e4),
        lambda x: npri.estimate(GINI, x, weights=BATCH_WEIGHTS[:2, :12]),
        lambda x: npri.estimate(GINI, x, weights=BATCH_WEIGHTS[0, :1]),
        lambda x: npri.estimate(GINI, x, axis=None),
        lambda x: npri.estimate(GINI, x[x[:, 0] > 2e4]),
        lambda x: npri.estimate(GINI, x[:0]),
        lambda x: npri.lorenz(x, [0.2, 0.5]),
        lambda x: npri.confidence_interval(
            GINI, x, method="studentized", n_resamples=19, key=jax.random.key(1)
        ),
        lambda x: npri.standard_error(GINI, x, design=npri.Design(clusters=groups)),
        lambda x: jax.grad(lambda a: npri.estimate(npri.Atkinson(a), x).sum())(0.5),
    ]
    for call in calls:
        assert_same(call(x), call(rows))


def test_a_batch_is_never_whole(monkeypatch):
    shapes = []
    convert = batches.convert

    def watched(name, x, *rest, **more):
        shapes.append(x.shape)
        return convert(name, x, *rest, **more)

    monkeypatch.setattr(batches, "convert", watched)
    npri.estimate(GINI, da.from_array(BATCH[0], (25, -1)))
    assert shapes == [(25, 100)] * 4


def test_a_bad_row_names_its_block():
    rows = BATCH[0].copy()
    rows[57, 3] = -1
    x = da.from_array(rows, (25, -1))
    with pytest.raises(npri.InputError, match=r"block x\[50:75, :\]: .* \(7, 3\)"):
        npri.estimate(GINI, x)
    assert np.flatnonzero(np.isnan(npri.estimate(GINI, x, on_invalid="nan"))) == [57]


def test_one_sample_is_exact_and_says_when_it_loads_much(monkeypatch):
    for x in (da.from_array(X, 20_000), frame().x):
        assert npri.estimate(GINI, x) == npri.estimate(GINI, X)
        with monkeypatch.context() as patch:
            patch.setattr(dask_rows, "_LOADED_QUIETLY", len(X) - 1)
            with pytest.warns(
                RuntimeWarning, match=r"60,000 .* whole.* summarize\(x\)"
            ):
                npri.estimate(GINI, x)


# ---- Tables


@pytest.mark.parametrize("stream", [False, True])
def test_columns_in_a_dict_keep_what_is_missing(stream):
    incomes = np.ma.masked_greater([10, 20, 35, 50, 80, 130, 7000, 60.0], 1000)
    areas = pd.Series([*"aaaaaaa", None], dtype="category")
    columns = {
        "x": da.from_array(incomes, 3, asarray=False),
        "area": dd.from_pandas(areas, npartitions=2),
    }
    (row,) = npri.analyze(columns, "x", "gini", by="area", stream=stream).rows()
    assert (row["group"], row["n"]) == ("a", 6)
    assert_allclose(row["estimate"], npri.estimate(GINI, incomes.data[:6]), rtol=1e-12)


def test_columns_in_a_dict_say_when_they_load_much(monkeypatch):
    monkeypatch.setattr(dask_rows, "_LOADED_QUIETLY", len(X) - 1)
    with pytest.warns(RuntimeWarning, match="60,000 values is loaded whole"):
        npri.analyze({"x": frame().x}, indices="gini")


@pytest.mark.parametrize("stream", [False, True])
def test_analyze_refuses_a_dask_table_with_the_ways_out(stream):
    for table in (frame(), frame().x, da.from_array(X)):
        with pytest.raises(TypeError, match=r"Dask .* \.compute\(\).* summarize"):
            npri.analyze(table, "x", stream=stream)


# ---- A real cluster


def chunk_that_may_kill(number, marker):
    """The first worker to reach chunk 20 dies at once, with all that it holds."""
    if number == 20 and not Path(marker).exists():
        Path(marker).write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGKILL)
    return X[number::40]


def log_variance(x, p):
    logs = jnp.log(x)
    return p @ (logs - p @ logs) ** 2


@pytest.fixture
def client(tmp_path):
    import distributed

    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            local_directory=tmp_path,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.heavy
def test_on_a_cluster_that_loses_a_worker(client, tmp_path):
    workers = set(client.run(os.getpid).values())
    assert len(workers - {os.getpid()}) == 2
    processes = [psutil.Process(pid) for pid in (os.getpid(), *workers)]
    sockets = [own for process in processes for own in process.net_connections()]
    assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {"127.0.0.1"}
    marker = tmp_path / "killed"
    chunks = [dask.delayed(chunk_that_may_kill)(k, str(marker)) for k in range(40)]
    x = da.concatenate([da.from_delayed(own, (len(X) // 40,), float) for own in chunks])
    assert_same(npri.summarize(x), npri.summarize(X))
    assert int(marker.read_text()) in workers

    assert_same(npri.summarize(frame().x, frame().w), npri.summarize(X, WEIGHTS))
    with pytest.raises(npri.InputError, match=r"In chunk 1: .* negative .* position 2"):
        npri.summarize(da.from_array(np.array([1, 2, 3, 4, 5, -6]), 3))

    # Users' own indices reach the workers, and the workers' warnings reach the user.
    rows = da.from_array(BATCH[0], (50, -1))
    indices = (
        GINI,
        npri.CustomFunctional(log_variance),
        npri.Custom(jnp.minimum, 2, 0.5),
    )
    for index in indices:
        assert_same(npri.estimate(index, rows), npri.estimate(index, BATCH[0]))
    with pytest.warns(RuntimeWarning, match="Fewer than 2 observations lie beyond"):
        npri.confidence_interval(npri.QuantileRatio(0.999, 0.5), rows)
