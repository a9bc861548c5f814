"""No work is lost, and no checkpoint is trusted or overwritten wrongly."""

import errno
import json
import math
import os
import shutil
import signal
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import npri_jax as npri
from tests.support.paths import DATA
from tests.support.processes import (
    assert_same_table,
    finish,
    saved_replicates,
    start,
    start_pair,
    table,
    wait_for_progress,
)

posix = pytest.mark.skipif(
    sys.platform == "win32", reason="uses POSIX signals and limits"
)
COMMAND = [
    "simulate",
    "--index",
    "gini",
    "--population",
    "gamma:3",
    "--n",
    "10",
    "--format",
    "json",
    "--replicates",
]
ENDLESS = 10**11


def study(
    path,
    n_replicates=5000,
    indices=("gini", "scv"),
    populations="gamma:3",
    key=0,
    **options,
):
    return npri.simulate(
        indices,
        populations,
        [5, 8],
        n_replicates=n_replicates,
        key=key,
        checkpoint=path,
        **options,
    ).rows()


def files_in(folder):
    """But for the lock's, which some versions of `filelock` leave behind."""
    return [name for name in os.listdir(folder) if name != "study.json.lock"]


def uninterrupted(replicates):
    return npri.simulate("gini", "gamma:3", 10, n_replicates=replicates, key=0).rows()


def test_more_replicates_extend_a_study(tmp_path):
    path = tmp_path / "study.json"
    assert study(path, 1001) == study(None, 1001)
    assert_same_table(study(path), study(None))
    written = path.stat().st_mtime_ns
    assert_same_table(study(path), study(None))
    assert path.stat().st_mtime_ns == written
    assert files_in(tmp_path) == ["study.json"]


@pytest.mark.slow
def test_a_version_1_file_opens_whole_and_extends(tmp_path):
    path = Path(shutil.copy(DATA / "checkpoint-v1.json", tmp_path))
    options = {
        "indices": [
            "gini",
            npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 0.5, name="root"),
        ],
        "intervals": "jackknife",
    }
    stored = json.loads(path.read_text())["progress"]["groups"][0]["sums"][0]
    assert study(path, 1000, **options)[0]["bias"] == stored[1] / stored[0]
    # The stored sums come from another build, which may round differently.
    assert_same_table(
        study(path, 1000, **options), study(None, 1000, **options), rtol=1e-9
    )
    assert_same_table(
        study(path, 3000, **options), study(None, 3000, **options), rtol=1e-9
    )
    assert json.loads(path.read_text())["version"] == 5


@pytest.mark.slow
def test_a_long_version_1_study_is_not_run_again(tmp_path, monkeypatch):
    monkeypatch.setattr("npri_jax._study.results.migration._REPLAYED", 0)
    path = Path(shutil.copy(DATA / "checkpoint-v1.json", tmp_path))
    root = npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 0.5, name="root")
    unknown = "missed_low_jackknife", "missed_high_jackknife", "width_jackknife_mcse"
    for count in (2000, 3000):  # the second opens a file of today that lacks the sums
        with pytest.warns(RuntimeWarning, match="did not count misses by side"):
            found = study(path, count, ["gini", root], intervals="jackknife")
        fresh = study(None, count, ["gini", root], intervals="jackknife")
        normal = [
            row
            | dict.fromkeys(unknown, math.nan)
            | {"empirical_se_mcse": row["empirical_se"] / (2 * count) ** 0.5}
            for row in fresh
        ]
        assert_same_table(found, normal, rtol=1e-9)


def test_a_version_2_file_knows_its_estimator_and_extends(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v2-estimator.json", tmp_path)

    def run(file, count, rank):
        estimators = ["plug-in", lambda x: x[rank] / x[-1]]
        return study(file, count, "gini", estimators=estimators)

    with pytest.raises(npri.InputError, match="lambda gives other values"):
        run(path, 3000, rank=2)
    for count in (1000, 3000):
        assert_same_table(run(path, count, 1), run(None, count, 1), rtol=1e-9)


def test_a_users_interval_cannot_take_over_a_version_1_method(tmp_path):
    def jackknife(x, key):
        return 0.0, 1.0

    path = shutil.copy(DATA / "checkpoint-v1.json", tmp_path)
    root = npri.Custom(lambda a, b: jnp.sqrt(a * b), 2, 0.5, name="root")
    with pytest.raises(npri.InputError, match="another study: it has functions"):
        study(path, 3000, ["gini", root], intervals=jackknife)


def jittered(x, key):
    centre = x.std() / x.mean() / 2 + 0.05 * jax.random.normal(key, dtype=x.dtype)
    return centre - 0.1, centre + 0.1


def by_clusters(x, y, key, clusters):
    share = x @ (clusters[0] == 0).astype(x.dtype) / x.sum()
    return share * jax.random.uniform(key, dtype=x.dtype)


def of_procedures(path, n_replicates):
    """The study of the stored checkpoints of versions 3 and 4, with all their
    fields."""
    return npri.simulate(
        "gini",
        "gamma:3",
        8,
        n_replicates=n_replicates,
        key=0,
        checkpoint=path,
        intervals=["delta", jittered],
        versus=("gamma:1", 12),
        tests=by_clusters,
        sampling=npri.ClusterSampling(2, 0.3),
    ).rows()


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_a_file_of_procedures_extends_to_the_uninterrupted_table(tmp_path, version):
    path = shutil.copy(DATA / f"checkpoint-v{version}.json", tmp_path)
    assert saved_replicates(Path(path)) == 301
    assert_same_table(of_procedures(path, 700), of_procedures(None, 700), rtol=1e-9)


def rejecting(chance):
    return lambda x, y, key: jnp.where(jax.random.uniform(key) < chance, 0, 1)


def widened_from(n):
    return lambda x, key: (0.0, 0.4 if len(x) < n else 0.5)


def test_a_study_of_estimators_extends(tmp_path):
    options = {"estimators": ["plug-in", "gamma-mle"], "indices": "gini"}
    study(tmp_path / "c", 1001, **options)
    assert_same_table(
        study(tmp_path / "c", **options), study(None, **options), rtol=1e-10
    )


class Uniform:
    def __init__(self, low):
        self.low = low

    def sample(self, key, shape):
        return jax.random.uniform(key, shape, minval=self.low)

    def population_value(self, index):
        return (1 - self.low) / (3 * (1 + self.low))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        ({}, {"key": 1}, "another study: it has key"),
        ({}, {"indices": "gini"}, "another study: it has indices"),
        ({}, {"populations": "gamma:3.5"}, "another study: it has populations"),
        ({}, {"dtype": "float32"}, "another study: it has dtype"),
        ({}, {"intervals": "delta"}, "another study: it has intervals"),
        ({}, {"estimators": "plug-in"}, "another study: it has estimators"),
        (
            {"estimators": lambda x: x[0] / x[1]},
            {"estimators": lambda x: x[0] / x[2]},
            "lambda gives other values",
        ),
        ({}, {"versus": "gamma:3"}, "another study: it has versus"),
        (
            {"indices": "gini", "versus": ["gamma:1", "gamma:3"]},
            {"indices": "gini", "versus": ["gamma:3", "gamma:1"]},
            "another study: it has versus",
        ),
        (
            {"versus": "gamma:3", "tests": rejecting(0.05)},
            {"versus": ("gamma:3", 5), "tests": rejecting(0.05)},
            "another study: it has versus",
        ),
        (
            {"versus": "gamma:3", "tests": rejecting(0.05)},
            {"versus": "gamma:3", "tests": rejecting(0.06)},
            "test lambda gives other values",
        ),
        (
            {"intervals": widened_from(100)},
            {"intervals": widened_from(8)},
            "interval lambda gives other values",
        ),
        (
            {"estimators": lambda x: x[0] / x[4]},
            {"estimators": lambda x: x[0] / x[-1]},  # the same at n = 5
            "estimator lambda gives other values",
        ),
        ({}, {"sampling": npri.ClusterSampling(1, 0)}, "it has sampling"),
        ({}, {"n_replicates": 100}, "already holds 5,000 replicates"),
        (
            {"indices": npri.Custom(lambda a, b: jnp.minimum(a, b), 2, 1)},
            {"indices": npri.Custom(lambda a, b: jnp.maximum(a, b), 2, 1)},
            "custom:lambda gives other values",
        ),
        (
            {"indices": "gini", "populations": Uniform(0)},
            {"indices": "gini", "populations": Uniform(0.1)},
            "Uniform gives other values",
        ),
    ],
)
def test_another_studys_checkpoint_is_refused(tmp_path, first, second, reason):
    path = tmp_path / "study.json"
    assert study(path, **first) == study(path, **first)
    before = path.read_bytes()
    with pytest.raises(npri.InputError, match=reason):
        study(path, **second)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: data[: len(data) // 2], "not whole JSON"),
        (lambda data: b"", "not whole JSON"),
        (lambda data: b"\xff\xfe\xfd", "not whole JSON"),
        (lambda data: b"[1, 2]", "no npri-jax checkpoint"),
        (lambda data: data.replace(b'"done": 5000', b'"done": 4000'), "checksum"),
        (
            lambda data: data.replace(b'"version": 5', b'"version": 6'),
            "format version 6",
        ),
    ],
)
def test_a_damaged_checkpoint_is_refused(tmp_path, damage, reason):
    path = tmp_path / "study.json"
    study(path)
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(npri.InputError, match=reason):
        study(path)
    assert path.read_bytes() == damaged


def test_a_full_disk_leaves_the_last_save(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = tmp_path / "study.json"
    study(path, 1000)
    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"Cannot save the checkpoint.*No space left"):
            study(path)
    assert (path.read_bytes(), files_in(tmp_path)) == (before, ["study.json"])
    assert_same_table(study(path), study(None))


@posix
@pytest.mark.heavy
def test_killed_runs_resume_within_a_cell_on_any_layout(tmp_path):
    path = tmp_path / "study.json"
    arguments = *COMMAND, ENDLESS, "--checkpoint", path

    process = start(*arguments)
    wait_for_progress(process, path)
    status, _, errors = finish(start(*arguments))
    assert (status, "in use by another run" in errors) == (2, True)
    process.send_signal(signal.SIGINT)
    status, _, errors = finish(process)
    assert (status, "resumes" in errors, "Traceback" in errors) == (130, True, False)

    process = start(*arguments, devices=4)
    wait_for_progress(process, path, saved_replicates(path))
    process.kill()
    finish(process)

    leader, follower = start_pair(*arguments)
    wait_for_progress(leader, path, saved_replicates(path))
    for process in (leader, follower):
        process.terminate()
    status, _, errors = finish(leader)
    finish(follower)
    assert (status, "resumes" in errors, "Traceback" in errors) == (143, True, False), (
        errors
    )

    leader, follower = start_pair(*arguments)
    wait_for_progress(leader, path, saved_replicates(path))
    follower.kill()
    finish(follower)
    status, output, errors = finish(leader)
    assert (status, output, "Lost contact" in errors, "Traceback" in errors) == (
        1,
        "",
        True,
        False,
    ), errors

    total = saved_replicates(path) + 12_345
    assert_same_table(
        table(start(*COMMAND, total, "--checkpoint", path)), uninterrupted(total)
    )
    assert files_in(tmp_path) == ["study.json"]


def test_a_discrete_law_that_was_rounded_otherwise_resumes(tmp_path):
    path = tmp_path / "study.json"

    def run(population, count=10, **options):
        return npri.simulate(
            "gini", population, 5, n_replicates=count, key=0, **options
        )

    def two_values(chance):
        return stats.rv_discrete(values=([1, 2], [chance, 1 - chance]))

    # An earlier release saved such a law as this Empirical.
    listed = npri.Empirical([1, 2], [0.25, 0.75])
    run(listed, checkpoint=path)
    for other in stats.randint(1, 7), two_values(0.26):
        with pytest.raises(npri.InputError, match="another study"):
            run(other, checkpoint=path)
    for count in 20, 30:
        (row,) = run(two_values(np.nextafter(0.25, 1)), count, checkpoint=path).rows()
        assert row["bias"] == pytest.approx(run(listed, count).rows()[0]["bias"])
