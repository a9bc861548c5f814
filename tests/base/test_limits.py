"""Sizes past any sense are refused at once, and those below the limits are cheap."""

import subprocess
import sys

import numpy as np
import pytest

import npri_jax as npri
from npri_jax._base import limits as _limits
from tests.support.paths import ROOT

CAPPED = """
import resource
import numpy as np
import npri_jax as npri

gini = npri.Gini()
x = np.arange(1.0, 101)
ids = np.arange(100) % 4
npri.simulate(gini, "gamma:1", 5, n_replicates=2, key=0)  # this starts XLA's threads

with open("/proc/self/statm") as sizes:
    mapped = int(sizes.read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**30, mapped + 2**30))
used = sum(resource.getrusage(resource.RUSAGE_SELF)[:2])
resource.setrlimit(resource.RLIMIT_CPU, (int(used) + 60, int(used) + 60))
"""
STUDY = "npri.simulate(gini, 'gamma:1', key=0, "
REFUSED = [
    "npri.estimate(gini, x, groups=ids, n_groups=10**12)",
    "npri.standard_error(gini, x, groups=ids, n_groups=10**8, on_invalid='nan')",
    "npri.confidence_interval(gini, x, n_resamples=10**10)",
    "npri.compare(gini, x, x, method='studentized', n_resamples=10**10)",
    "npri.goodness_of_fit(x, n_resamples=10**10)",
    "npri.analyze({'x': x}, resamples=10**10)",
    "npri.MthGini(10**9)",
    "npri.SGini(10**9)",
    "npri.ExtendedGini(10**9, 1, 2)",
    "npri.Custom(lambda *x: x[0], 10**9, 1)",
    "npri.ClusterSampling(10**12, 0.5)",
    STUDY + "sizes=1e10, n_replicates=10)",
    STUDY + "sizes=10, n_replicates=1e30)",
    STUDY + "sizes=10, n_replicates=10, versus=('gamma:1', 1e10))",
    STUDY + "sizes=10, n_replicates=10, intervals='basic', n_resamples=10**10)",
    "npri.sampling_distribution(gini, 'gamma:1', 10, n_replicates=10**12, key=0)",
    "npri.Gamma(1).sample(0, 10**12)",
]
ALLOWED = [
    f"npri.estimate(gini, x, groups=ids, n_groups={_limits.GROUPS}, on_invalid='nan')",
    f"npri.standard_error(gini, x, groups=ids, n_groups={_limits.GROUPS}, "
    "clusters=np.arange(100) // 8, on_invalid='nan')",
    f"npri.MthGini({_limits.ORDER})",
]


@pytest.mark.heavy
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_within_a_gigabyte_and_a_minute():
    refusals = [
        f"try:\n    {call}\nexcept npri.InputError as error:\n    print(error)"
        for call in REFUSED
    ]
    program = "\n".join([CAPPED, *refusals, *ALLOWED])
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    messages = done.stdout.splitlines()
    assert len(messages) == len(REFUSED)
    assert all("is limited to" in text or "at most" in text for text in messages)


def test_groups_that_are_mostly_empty_keep_their_places():
    x = np.array([[1.0, 3, 1, 9], [1, 9, 1, 3]])
    ids = [4000, 4000, 7, 7]
    found = npri.estimate(npri.Gini(), x, groups=ids, n_groups=5000, on_invalid="nan")
    np.testing.assert_allclose(found[:, [4000, 7]], [[0.5, 0.8], [0.8, 0.5]])
    assert np.isnan(found).sum() == 2 * 4998
    with pytest.raises(npri.InputError, match="the group '0'"):
        npri.estimate(npri.Gini(), x, groups=ids, n_groups=5000)


def test_the_manual_states_each_limit():
    page = (ROOT / "docs" / "options.md").read_text()
    for name in filter(str.isupper, vars(_limits)):
        assert f"{getattr(_limits, name):,}" in page, name
