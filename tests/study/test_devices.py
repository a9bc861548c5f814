"""One device, four virtual devices and two processes give one table."""

import json
import os
import shlex
import subprocess
import sys

import pytest

import npri_jax as npri
from npri_jax._base.target import Target, compiling_for
from tests.study.test_checkpoints import by_clusters, jittered
from tests.support.processes import (
    JOINING,
    assert_same_table,
    finish,
    free_address,
    start,
    start_pair,
    start_python,
    table,
)

pytestmark = pytest.mark.slow
STUDY = shlex.split(
    "simulate --index gini --index scv --population gamma:3 --n 10 --seed 2 --format "
    "json"
)


@pytest.mark.parametrize(
    ("replicates", "intervals"), [(300_001, []), (701, ["percentile"])]
)
def test_the_layout_changes_nothing(replicates, intervals):
    options = {
        "n_replicates": replicates,
        "key": 2,
        "intervals": intervals,
        "n_resamples": 49,
    }
    expected = npri.simulate(["gini", "scv"], "gamma:3", 10, **options).rows()
    arguments = [
        *STUDY,
        "--replicates",
        replicates,
        "--resamples",
        49,
        *(f"--interval={m}" for m in intervals),
    ]
    assert_same_table(table(start(*arguments, devices=4)), expected)
    leader, follower = map(table, start_pair(*arguments))
    assert_same_table(leader, expected)
    assert follower is None


PROCEDURES = f"""{JOINING}
import json
from tests.study.test_devices import procedure_tables
print(json.dumps(procedure_tables()))
"""


def procedure_tables():
    run = {"n_replicates": 1301, "key": 2, "versus": ("gamma:1", 12)}
    independent = {"intervals": jittered, "tests": "jackknife"}
    clustered = {
        "intervals": "jackknife",
        "tests": by_clusters,
        "sampling": npri.ClusterSampling(2, 0.3),
    }
    resampled = {"tests": "studentized", "n_resamples": 39}
    studies = [
        npri.simulate("gini", "gamma:3", 8, **run, **options)
        for options in (independent, clustered, resampled)
    ]
    # Each device keeps its own sums, and two engines take turns.
    with compiling_for(Target.ACCELERATOR):
        indices = ["gini", "hoover"]
        studies.append(npri.simulate(indices, "gamma:3", 8, n_replicates=1301, key=2))
    one = [{"estimate": studies[-1].replicate(0, 1300).estimate}]
    return [one, *(study.rows() for study in studies)]


def test_users_functions_tests_and_clusters_agree_on_every_layout():
    expected = procedure_tables()
    address = free_address()
    processes = [start_python("-c", PROCEDURES, devices=4)]
    processes += [start_python("-c", PROCEDURES, address, i) for i in range(2)]
    for process in processes:
        status, output, errors = finish(process)
        assert status == 0, errors
        # Gloo announces its connections before the table.
        tables = json.loads(output.splitlines()[-1])
        for found, rows in zip(tables, expected, strict=True):
            assert_same_table(found, rows)


def test_processes_with_different_studies_stop():
    leader, follower = start_pair(*STUDY, second=["--seed", 3])
    status, _, errors = finish(follower)
    leader.kill()
    finish(leader)
    assert status == 2
    assert "Process 0 runs another study: it has key" in errors


SHARDED = """
import jax, numpy as np, npri_jax as npri
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
jax.config.update("jax_enable_x64", True)
custom = npri.Custom(lambda a, b, c: (a * b * c) ** (1 / 3), 3, 1)
jobs = [(npri.Gini(), 70), (npri.SCV(), 20), (npri.SCV(), 1600)]
jobs += [(npri.Indicator(0.3), 1600), (custom, 9)]
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("rows",), (kind,))
    for index, n in jobs:
        host = np.random.default_rng(0).gamma(2, size=(8, n))
        weights = np.arange(1.0, n + 1)
        x = jax.device_put(host, NamedSharding(mesh, P("rows")))
        run = lambda x: npri.estimate(index, x, weights=weights if n == 70 else None)
        compiled = jax.jit(run).lower(x).compile()
        for name in ("all-gather", "all-to-all"):
            assert name not in compiled.as_text(), (kind, index)
        for result in (run(x), compiled(x)):
            stays = result.sharding.is_equivalent_to(x.sharding, 1)
            assert stays, (kind, index, result.sharding)
            np.testing.assert_allclose(result, run(host), rtol=1e-12)
    columns = jax.device_put(host.T, NamedSharding(mesh, P(None, "rows")))
    errors = npri.standard_error(npri.Gini(), columns, axis=0)
    assert len(errors.sharding.device_set) == 4
    np.testing.assert_allclose(
        npri.estimate(npri.Gini(), columns), npri.estimate(npri.Gini(), host.T)
    )
    try:
        npri.estimate(npri.Gini(), -x)
    except ValueError as error:
        print(error)

square = jax.make_mesh((2, 2), ("a", "b"))
one = jax.sharding.Mesh(np.array(jax.devices()[3:]), ("d",))
with jax.set_mesh(square):
    meshes = square, one, None
    studies = [
        npri.simulate("gini", "gamma:1", 5, n_replicates=5000, key=0, mesh=m).rows()
        for m in meshes
    ]
assert studies[0] == studies[1] == studies[2]
"""


def test_a_sharded_batch_stays_sharded_and_any_mesh_serves():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    output = subprocess.check_output(
        [sys.executable, "-c", SHARDED], env=environment, text=True
    )
    assert output.count("72 negative values") == 2
