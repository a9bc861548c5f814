"""The tools that measure an accelerator's programs, tried where there is none."""

import jax
import numpy as np
import pytest

from benchmarks import gpu
from benchmarks.jobs import SMALL, jobs
from benchmarks.kernels import Launches, launches
from npri_jax._base.target import Target, compiling_for

pytestmark = pytest.mark.every_platform

JOBS = jobs(SMALL)
PROGRAM = """
%fused (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} negate(%a)
}

%one (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  ROOT %b = f32[8]{0} fusion(%a), kind=kLoop, calls=%fused
}

%two (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  %b = f32[8]{0} copy(%a)
  ROOT %c = f32[8]{0} fusion(%b), kind=kLoop, calls=%fused
}

ENTRY %main (a: f32[8]) -> f32[8] {
  %a = f32[8]{0} parameter(0)
  %b = (pred[8]{0}, s64[2,4]{1,0}) sort(%a), to_apply=%fused
  %c = f32[8]{0} while(%a), condition=%one, body=%two, {"known_trip_count":{"n":"5"}}
  %d = f32[8]{0} conditional(%c), branch_computations={%two, %one}
  ROOT %e = f32[8]{0} conditional(%d), true_computation=%two, false_computation=%one
}
"""


def test_a_loop_counts_for_each_trip_and_a_branch_by_its_cheaper_side():
    assert launches(PROGRAM) == Launches(1 + 5 * 2 + 1 + 1, 8 + 64 + 12 * 32)


def test_a_peer_that_does_another_job_is_noticed():
    with pytest.raises(AssertionError):
        JOBS["gini, n = 16"].check(np.ones(3), np.array([1, 1, 1 + 1e-6]))


@pytest.mark.slow
@pytest.mark.parametrize("name", JOBS)
def test_plain_jax_does_the_same_job(name, x64):
    job = JOBS[name]
    arguments = job.arguments(np.float64)
    with compiling_for(Target.ACCELERATOR), jax.numpy_rank_promotion("allow"):
        ours = jax.jit(job.ours)(*arguments)
        with jax.numpy_dtype_promotion("standard"):
            job.check(ours, jax.jit(job.plain)(*arguments))


@pytest.mark.slow
def test_the_dry_run_of_the_races(capsys):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        gpu.main(["--dry-run"])
    lines = capsys.readouterr().out.splitlines()
    for name in ("gini study", "gradient, 20 groups", "bootstrap"):
        assert {line.split()[0] for line in lines if name in line} == {
            "float32",
            "float64",
        }
