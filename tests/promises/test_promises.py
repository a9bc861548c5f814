"""Programs written against a release keep working, with the same numbers. See also
test_checkpoints.py."""

import functools
import json
import math
import shutil

import pytest

from tests.promises import release
from tests.support.paths import DATA
from tests.support.processes import assert_same_table

RECORDS = sorted(DATA.glob("release-*.json"))
assert RECORDS
CORRECTED = {
    # Its jackknife did not delete clusters. test_surveys.py holds today's against R.
    ("release-73368ea", "survey intervals"): {"standard_error"},
    # Without clusters, its jackknife summed the rows' effects and did not delete the
    # rows. test_surveys.py holds today's against R.
    ("release-7271563", "a domain of rows"): {"standard_error"},
    ("release-7271563", "strata of rows"): {"standard_error"},
}
"""By release and result, the columns that were wrong."""
RENAMED = {("npri_jax.sample_size", "gamma"): "population"}
"""The parameters for which the changelog has an upgrade step."""

NEW_DEFAULTS = {
    ("npri_jax.confidence_interval", "method"): "'adaptive'",
    ("npri_jax.compare", "method"): "'adaptive'",
}
"""The changelog has the step that gives each old result back."""

NOW_REPEATABLE = {"analyze --strata"}
"""Given once, they mean what they did."""
RECORDED = [
    (path, name) for path in RECORDS for name in json.loads(path.read_text())["seeded"]
]
DRAWN_ANEW = {"SciPy's discrete laws"}
"""Their draws varied by machine, so only their true values are promised."""
RECORDED_POISSON = "empirical:123-deeeb4c4"
"""The name of the draws from poisson(3), where the records were made."""


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_released_calls_keep_their_meaning(released):
    current = release.interface()
    for name, before in released["interface"].items():
        assert name in current
        if before is None:
            continue
        before = [[RENAMED.get((name, old), old), *rest] for old, *rest in before]
        positional = [argument for argument in before if argument[1] != "KEYWORD_ONLY"]
        assert current[name][: len(positional)] == positional, name
        now = {parameter: rest for parameter, *rest in current[name]}
        for parameter, kind, default in before:
            kind_now, default_now = now.pop(parameter)
            default = NEW_DEFAULTS.get((name, parameter), default)
            # One that had to be given may gain a default, which no old call meets.
            assert kind_now == kind and default in (None, default_now), name
        assert all(default is not None for _, default in now.values()), name


def test_released_flags_remain(released):
    current = release.flags()
    for flag, (was_required, was_switch, was_repeatable, old_default) in released[
        "flags"
    ].items():
        is_required, is_switch, is_repeatable, default = current[flag]
        assert (is_switch, default) == (was_switch, old_default), flag
        assert was_required or not is_required, flag
        assert is_repeatable == was_repeatable or flag in NOW_REPEATABLE, flag
    assert not [
        flag
        for flag, (required, *_) in current.items()
        if required and flag not in released["flags"]
    ]


@functools.cache
def todays(name):
    return release.SEEDED[name]()


@pytest.mark.parametrize(
    ("path", "name"), RECORDED, ids=[f"{path.stem}-{name}" for path, name in RECORDED]
)
def test_seeded_results_stay_the_same(path, name):
    recorded = json.loads(path.read_text())["seeded"][name]
    columns = [
        column
        for column in recorded[0]
        if column not in CORRECTED.get((path.stem, name), ())
    ]
    if name in DRAWN_ANEW:
        columns = ["index", "n", "replicates", "true_value"]

    def promised(rows):
        return [{column: row[column] for column in columns} for row in rows]

    assert_same_table(promised(todays(name)), promised(recorded), rtol=1e-9)


def test_every_seeded_result_has_a_record():
    assert {name for _, name in RECORDED} == set(release.SEEDED)


@pytest.mark.slow
# A Poisson sample with a zero has no gamma fit.
@pytest.mark.filterwarnings("ignore:.*no finite result")
@pytest.mark.filterwarnings("ignore:The gamma-exact interval")
def test_a_checkpoint_of_7271563_opens_whole_and_extends(tmp_path):
    path = shutil.copy(DATA / "checkpoint-v2.json", tmp_path)
    table = json.loads((DATA / "checkpoint-v2-table.json").read_text())
    for row in table:
        row["population"] = row["population"].replace(RECORDED_POISSON, "poisson(3)")
        # It has no such interval; these were copies of the U-statistic's figures.
        if row["estimator"] == "plug-in":
            row |= dict.fromkeys(
                [
                    "coverage_gamma-exact",
                    "coverage_gamma-exact_mcse",
                    "width_gamma-exact",
                ],
                math.nan,
            )
            row["nonfinite_gamma-exact"] = 0
    opened = release.checkpointed_study(path, 1000)
    promised = [{column: row[column] for column in table[0]} for row in opened]
    assert_same_table(promised, table, rtol=1e-9)

    # The file has no misses by side, so they are made again. Its Poisson samples keep
    # the draws that the processor of that day gave them, which a new study has not.
    def same_draws(rows):
        return [row for row in rows if row["population"] != "poisson(3)"]

    for replicates in (1000, 3000):
        extended = release.checkpointed_study(path, replicates)
        fresh = release.checkpointed_study(None, replicates)
        assert_same_table(same_draws(extended), same_draws(fresh), rtol=1e-9)
    for old, new in zip(extended, fresh, strict=True):
        assert old["replicates"] == 3000
        assert abs(old["bias"] - new["bias"]) < 4 * math.sqrt(2) * new["bias_mcse"]
