"""The driver and its engines: what a cell's digits may depend on, and what compiles."""

import contextlib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri
from npri_jax._backends.accelerator import thresholds
from npri_jax._backends.runner.devices import DeviceLayout
from npri_jax._base.options import METHODS
from npri_jax._base.target import Target, compiling_for
from npri_jax._study.engine import driver
from npri_jax._study.engine.parts import parts_of
from npri_jax._study.plan.arguments import make_plan
from tests.support.drawn import replicates_of
from tests.support.processes import assert_same_table

RATIO = "quantile-ratio:0.8,0.2"
"""It takes the plain engine on every target."""
TARGETS = pytest.mark.parametrize("target", [Target.CPU, Target.ACCELERATOR], ids=str)


@pytest.fixture
def short_rounds(monkeypatch):
    """So that a small study has many rounds, and its parts take many turns."""
    monkeypatch.setattr(thresholds, "_STUDY_TILE", 2**11)
    monkeypatch.setattr(driver, "_LEG_OPERATIONS", 1)


def engines(target, indices, population="gamma:2", n=50, **options):
    plan = make_plan(indices, population, n, 1000, 0, **options)
    return [type(part.engine).__name__ for part in parts_of(plan, *plan.groups, target)]


def test_each_index_gets_the_engine_that_it_would_get_alone():
    indices = ["gini", RATIO, "theil"]
    assert engines(Target.CPU, indices) == ["ColumnEngine", "PlainEngine"]
    assert engines(Target.ACCELERATOR, indices) == ["StackEngine", "PlainEngine"]


@pytest.mark.parametrize(
    ("index", "options"),
    [
        ("gini", {"n": 2101}),
        ("gini", {"population": stats.poisson(0.1)}),  # a sample may be all zero
        ("gini", {"population": "gamma:0.01"}),  # its draws underflow
        ("gini", {"population": "gamma:0.5", "dtype": "float32"}),
        ("theil", {"population": "gamma:1e6"}),  # its one pass would cancel
        ("gini", {"intervals": "delta"}),
    ],
)
def test_a_stack_takes_only_what_it_keeps_right(index, options):
    assert engines(Target.ACCELERATOR, index, **options) == ["PlainEngine"]


@pytest.mark.slow
@TARGETS
def test_adding_an_index_changes_no_digit(target, short_rounds):
    def rows(indices):
        with compiling_for(target):
            return npri.simulate(
                indices, "gamma:2", 12, n_replicates=9001, key=0
            ).rows()

    indices = ["gini", RATIO, "theil", "scv"]
    assert rows(indices) == [row for index in indices for row in rows(index)]


@pytest.mark.slow
@TARGETS
def test_parts_that_take_turns_stop_and_resume_together(
    target, short_rounds, tmp_path, monkeypatch
):
    def rows(**options):
        with compiling_for(target):
            return npri.simulate(
                ["gini", RATIO], "gamma:2", 12, n_replicates=40_001, key=0, **options
            ).rows()

    expected = rows()
    reports = []

    def report(done):
        reports.append(done)
        if len(reports) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(
        "npri_jax._study.simulate.progress_bar",
        lambda *_: contextlib.nullcontext(report),
    )
    with pytest.raises(KeyboardInterrupt):
        rows(checkpoint=tmp_path / "study.json")
    assert rows(checkpoint=tmp_path / "study.json") == expected
    assert reports[0] < reports[1] <= reports[-1] == 40_001


@pytest.mark.slow
def test_the_host_fetches_an_accelerators_sums_once_in_many_rounds(
    short_rounds, monkeypatch
):
    fetched = []
    rounds = DeviceLayout.rounds

    def noting(*arguments):
        for sums in rounds(*arguments):
            fetched.append(sums.shape)
            yield sums

    expected = npri.simulate("gini", "gamma:2", 12, n_replicates=9001, key=0).rows()
    monkeypatch.setattr(DeviceLayout, "rounds", noting)
    with compiling_for(Target.ACCELERATOR):
        found = npri.simulate("gini", "gamma:2", 12, n_replicates=9001, key=0).rows()
    # A round has 30 tiles of 2 replicates, so these are 151 rounds.
    assert fetched == [(1, 5)] * 10
    assert_same_table(found, expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("intervals", [(), "jackknife"])
def test_an_accelerator_in_float32_has_the_same_draws(intervals):
    def figures(dtype):
        options = {
            "n_replicates": 300,
            "key": 0,
            "intervals": intervals,
            "dtype": dtype,
        }
        (row,) = npri.simulate("theil", "lognormal:1", 13, **options).rows()
        return row["bias"], row["rmse"], row.get("width_jackknife", 0)

    expected = figures("float64")
    with compiling_for(Target.ACCELERATOR):
        assert_allclose(figures("float32"), expected, rtol=0, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "index", "intervals", "most"),
    [
        # The draws, the estimates and the intervals. NumPy makes the sums.
        (Target.CPU, "gini", "jackknife", 3),
        # Those three, and the sums of two of them.
        (Target.ACCELERATOR, "scv", "jackknife", 5),
        # The draws with the estimates, and the sums.
        (Target.ACCELERATOR, "gini", (), 2),
    ],
)
def test_a_grid_of_sizes_compiles_what_one_size_does(
    target, index, intervals, most, compilations, compiled_procedures
):
    sizes = range(31, 100, 7)
    with compiling_for(target):
        npri.simulate(
            index, "gamma:2", sizes, n_replicates=40, key=0, intervals=intervals
        )
    assert 0 < compilations.count <= most


def test_a_long_study_is_not_padded(compiled_procedures):
    def lengths(replicates):
        plan = make_plan("theil", "gamma:2", [20, 200], replicates, 0, "delta")
        (part,) = parts_of(plan, plan.groups[0], Target.CPU)
        return part.engine.procedures[0].lengths

    assert (lengths(300), lengths(10**7)) == ((200,), (20,))


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [one for one in METHODS if one not in ("delta", "basic")]
)
def test_padding_changes_no_interval(method, compiled_procedures):
    """Against the verb in NumPy, on the study's own samples."""
    options = {"n_resamples": 39, "confidence_level": 0.8}
    study = npri.simulate(
        "gini", "gamma:2", [13, 20], n_replicates=6, key=0, intervals=method, **options
    )
    drawn = replicates_of("gini", "gamma:2", 13, 6)
    intervals = [
        npri.confidence_interval(npri.Gini(), x, method=method, key=key, **options)
        for x, key in zip(drawn.x, drawn.keys, strict=True)
    ]
    width = np.mean([one.high - one.low for one in intervals])
    assert study.rows()[0][f"width_{method}"] == pytest.approx(width, rel=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no finite result")
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_the_verbs_count_the_failures_that_the_programs_do(
    dtype, request, compilations
):
    """Some of these samples are all zero, and many are constant."""

    def rows(**options):
        population = stats.poisson(0.3)
        run = {"n_replicates": 700, "key": 0, "dtype": dtype}
        return npri.simulate("gini", population, 4, **run, **options).rows()

    rows()
    before = compilations.count
    methods = {"intervals": "delta", "versus": stats.poisson(9)}
    by_verbs = rows(**methods)
    assert compilations.count - before <= 1  # the second population's draws
    assert 0 < by_verbs[0]["nonfinite_delta"] == by_verbs[0]["nonfinite"]
    request.getfixturevalue("compiled_procedures")
    assert_same_table(by_verbs, rows(**methods), 1e-10 if dtype == "float64" else 1e-4)
