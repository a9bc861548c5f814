"""How programs are laid out for an accelerator, and where work goes. No accelerator
runs here."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import npri_jax as npri
from benchmarks.loops import Loop, loops
from benchmarks.procedures import delta, rough_test
from benchmarks.programs import programs
from npri_jax._backends.accelerator import thresholds
from npri_jax._base.arrays import threads
from npri_jax._base.target import Target, compiling_for
from tests.support.oracle import CUSTOM_TRIPLE
from tests.support.processes import assert_same_table

pytestmark = pytest.mark.every_platform

PROGRAMS = programs()


def lowered_loops(function, shape, platform):
    traced = jax.jit(function).trace(jax.ShapeDtypeStruct(shape, np.float64))
    return loops(traced.lower(lowering_platforms=(platform,)).as_text("hlo"))


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_each_step_fills_an_accelerator_and_never_branches(name, x64):
    program = PROGRAMS[name]
    for loop in lowered_loops(program.function, program.shape, "cuda"):
        assert (
            min(2**19, program.job) <= loop.width <= 4 * thresholds.step_elements()
        ), loop
        assert not loop.branches


def test_the_reader_finds_narrow_steps_and_branches(x64):
    def stepwise(x):
        return jax.lax.map(
            lambda row: jax.lax.cond(row[0] > 0, jnp.sin, jnp.cos, 2 * row), x
        )

    assert lowered_loops(stepwise, (7, 30), "cuda") == [Loop(7, 30, True)]
    program = PROGRAMS["custom pair, n = 1e5"]
    assert any(
        loop.branches and loop.width < 2**18
        for loop in lowered_loops(program.function, program.shape, "cpu")
    )


def test_a_studys_tile_follows_its_replicates_and_its_cost():
    def width(replicates, cost=50):
        return thresholds.study_width(50, replicates, cost, 0)

    assert width(5000) == 8192
    assert 2**20 <= 50 * width(10**9) <= 2**25
    assert width(5000, cost=10**7) < 500


@pytest.mark.slow
@pytest.mark.parametrize("intervals", [(), ("studentized", "delta")])
def test_a_study_laid_out_for_an_accelerator_gives_the_same_table(intervals, retraced):
    def study():
        indices = [
            "mth-gini:3",
            "shannon",
            "theil",
            *[CUSTOM_TRIPLE.index] * bool(intervals),
        ]
        return npri.simulate(
            indices,
            "gamma:2",
            12,
            n_replicates=301,
            key=0,
            intervals=intervals,
            n_resamples=19,
        ).rows()

    expected = study()
    retraced(thresholds, step_elements=lambda: 2**14, _STUDY_TILE=2**11)
    with compiling_for(Target.ACCELERATOR):
        assert_same_table(study(), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [None, npri.ClusterSampling(3, 0.4)], ids=str)
def test_procedures_laid_out_for_an_accelerator_give_the_same_table(sampling, retraced):
    def study():
        return npri.simulate(
            "gini",
            "gamma:2",
            18,
            n_replicates=301,
            key=0,
            intervals=delta,
            versus=("gamma:1", 21),
            tests=["studentized", rough_test],
            n_resamples=39,
            sampling=sampling,
        ).rows()

    expected = study()
    retraced(thresholds, step_elements=lambda: 2**14, _STUDY_TILE=2**11)
    with compiling_for(Target.ACCELERATOR):
        assert_same_table(study(), expected, rtol=1e-10)


def test_host_input_never_asks_for_the_default_accelerator():
    index = npri.Custom(lambda a, b: jnp.abs(a - b), 2, 1)
    x = np.random.default_rng(0).gamma(2, size=(64, 9))
    with jax.default_device("gpu"):  # there is none, so to use it would be an error
        with pytest.raises(RuntimeError):
            jnp.ones(3)
        found = npri.estimate(index, x), npri.population_value(index, npri.LogNormal(1))
    np.testing.assert_allclose(found[0], npri.estimate(npri.Gini(), x))
    np.testing.assert_allclose(found[1], 0.5204998778)


PLACED = """
import jax, jax.numpy as jnp, numpy as np, npri_jax as npri
from npri_jax._base.arrays.threads import threaded
from npri_jax._backends.runner.devices import DeviceLayout
first, second = jax.devices()
study = lambda: npri.simulate("gini", "gamma:1", 5, n_replicates=9, key=0).device
with jax.default_device(second):
    x = jnp.arange(5.0)
    assert list(threaded(lambda _: jnp.ones(1).device, range(4))) == [second] * 4
    assert (DeviceLayout(None).devices, study()) == ([second], "cpu")
assert npri.estimate(npri.Gini(), x).device == second
assert npri.estimate(npri.Gini(), jax.device_put(x, second)).committed
assert study() == "2 × cpu"
"""


@pytest.mark.slow
def test_work_stays_where_it_was_put():
    environment = os.environ | {
        "JAX_NUM_CPU_DEVICES": "2",
        "JAX_PLATFORMS": "cpu",
        "NPRI_NUM_THREADS": "2",
    }
    subprocess.run([sys.executable, "-c", PLACED], env=environment, check=True)


def test_threads_follow_the_quota_and_the_setting(monkeypatch):
    monkeypatch.delenv("NPRI_NUM_THREADS", raising=False)
    monkeypatch.setattr(threads, "_available_cores", lambda: 1)
    assert threads.core_count() == 1
    monkeypatch.setenv("NPRI_NUM_THREADS", "5")
    assert threads.core_count() == 5
    monkeypatch.setenv("NPRI_NUM_THREADS", "0")
    with pytest.raises(npri.InputError, match="NPRI_NUM_THREADS must be"):
        npri.confidence_interval(npri.Gini(), [1, 2, 3], method="studentized")
